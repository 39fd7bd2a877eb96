"""From segments to straight, centred filaments."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Iterable

import numpy as np

from shrec_scipion.core.align.flipping import Equators
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.filaments import axis
from shrec_scipion.core.filaments.ctf import PHASE_FLIPPED, RAW, Ctf
from shrec_scipion.core.filaments.curves import Path, Stiffness, path_near
from shrec_scipion.core.filaments.guides import Guide, Guides
from shrec_scipion.core.filaments.neighbours import lattice_extent
from shrec_scipion.core.filaments.profile import Profile
from shrec_scipion.core.filaments.tiles import (
    TILE_REACH,
    TILE_SPACING,
    WORKING_PIXEL_ANGSTROM,
    TileSpectra,
    axis_direction,
    choose_tiles,
    working_box,
)
from shrec_scipion.core.geometry import axis_frame, psi_of_direction
from shrec_scipion.core.maps.pictures import raw_filament
from shrec_scipion.core.measurements import Measurements, Plots
from shrec_scipion.core.types import Contradiction, Strip
from shrec_scipion.core.workers import Workers
from shrec_scipion.io.images import Images
from shrec_scipion.stages.segments.flipping_check import other_cause
from shrec_scipion.stages.segments.width import (
    check_diameter,
    checked_width,
    measured_radii,
    unmeasured_width,
)

if TYPE_CHECKING:
    from shrec_scipion.stages.segments.load import Particles

log = logging.getLogger(__name__)

# The mean profile is taken from about this much filament, and from no more than this many.
SAMPLE_ANGSTROM, SAMPLE_FILAMENTS = 60_000.0, 200
# Solvent kept on each side. It holds the signal that the CTF has spread, and any loose outer domain.
MARGIN_ANGSTROM, MARGIN_SHARE = 40.0, 0.16
# A filament with less than this share of the usual profile is ice, or of another width.
FAINT_SHARE = 0.5
# The log likelihood by which the images must contradict what is said of their phase flipping.
FLIPPING_LEAD = 15.0


@dataclass(frozen=True)
class _Rough:
    """A filament along its picks: its usable segments, those that are its tiles, and their profiles."""

    segments: np.ndarray
    tiled: np.ndarray
    path: Path
    ctf: Ctf
    blocks: axis.Blocks


class Straightener:
    """Learns the mean profile from a sample of filaments, then makes the strip of any on demand.

    Attributes:
        diameter_angstrom: as stated if the images allow that, or else as measured.
        widest_radius_angstrom: no kind is wider. A profile that is has taken in its neighbours.
        contrast, phase_flipped: as stated, or else as measured.
        shows_filament: False if no filament stands out in the images.
        order: all filament numbers, long ones first, and mixed so that any first few are a fair sample.
        notes: sentences on what was measured or questioned.
        contradictions: what was stated, and these images contradict.
    """

    def __init__(
        self,
        particles: Particles,
        workers: Workers,
        diameter_angstrom: float | None = None,
        finest_pixel_angstrom: float = WORKING_PIXEL_ANGSTROM,
        contrast: int | None = None,
        phase_flipped: bool | None = None,
    ) -> None:
        """`contrast` is 1 for bright protein and -1 for dark. What is None is measured."""
        self.images, self.segments, self._workers = particles.images, particles.segments, workers
        segments = self.segments
        check_diameter(segments, diameter_angstrom, "The input")
        self._span = segments.box_px * segments.pixel_angstrom
        self._box = working_box(segments.box_px, segments.pixel_angstrom, finest_pixel_angstrom)
        self._rough_box = working_box(self._box, self._span / self._box, axis.PROFILE_PIXEL_ANGSTROM)
        self._kept: dict[int, Strip | None] = {}
        self._has_looked_again = False
        self.pixel_angstrom = self._span / self._box
        self.sizes = np.bincount(segments.filament)
        self.filament_count = len(self.sizes)
        self._members = np.argsort(segments.filament, kind="stable")
        self._starts = np.r_[0, np.cumsum(self.sizes)]
        self.lengths_angstrom = self._lengths()
        mixed = np.random.default_rng(0).permutation(self.filament_count)
        short = self.lengths_angstrom[mixed] < np.median(self.lengths_angstrom) / 2
        self.order = mixed[np.argsort(short, kind="stable")]
        self.notes: list[str] = []
        self.contradictions: list[Contradiction] = list(particles.contradictions)
        self.flipping_lead, self._is_flipping_stated = -np.inf, phase_flipped is not None
        self._learn_flipping(phase_flipped)
        self._learn_profile(diameter_angstrom, contrast, particles.stated_contrast or 1)
        if self._width.contradiction:
            self.contradictions.append(self._width.contradiction)

    @property
    def phase_flipped(self) -> bool:
        """Whether all the images, as stored, are phase-flipped."""
        return bool(np.all(self.segments.ctf.state == PHASE_FLIPPED))

    @property
    def measurements(self) -> Measurements:
        return Measurements(
            diameter_angstrom=self.diameter_angstrom,
            contrast=self.contrast,
            phase_flipped=int(self.phase_flipped),
        )

    def first(self, length_angstrom: float) -> np.ndarray:
        """The first filaments of `order`, enough to add up to this length."""
        total = np.cumsum(self.lengths_angstrom[self.order])
        return self.order[: np.searchsorted(total, length_angstrom) + 1]

    def strips(self, filaments: Iterable[int], label: str = "Straightening filaments") -> list[Strip]:
        """The strips of these filaments. One whose images are all blank has none."""
        return [strip for strip in self._workers.map(self.strip, filaments, label) if strip is not None]

    def kept_strips(self, filaments: np.ndarray) -> list[Strip]:
        """`strips`, kept in memory for the next caller."""
        new = [filament for filament in filaments.tolist() if filament not in self._kept]
        self._kept.update(zip(new, self._workers.map(self.strip, new, "Straightening filaments")))
        return [strip for strip in (self._kept[filament] for filament in filaments) if strip is not None]

    def guide_by_own_profile(self, filaments: np.ndarray) -> None:
        """From now on, find these filaments' axes by a profile learnt from them alone, if they show one."""
        chosen = filaments[:SAMPLE_FILAMENTS].tolist()
        sample = self._workers.map(lambda each: self._rough(self._readable(each))[0].blocks, chosen)
        if axis.shows_a_filament(sample):
            self._guides.learn(filaments.tolist(), sample, self._kept, self.contrast, self._workers)
            for filament in filaments.tolist():
                self._kept.pop(filament, None)

    def look_again_at_ice(self, filaments: np.ndarray) -> None:
        """Among thick filaments, thin ones can pass for ice until they are centred by their own profile."""
        if self._has_looked_again:
            return
        self._has_looked_again, strips = True, self.kept_strips(filaments)
        usual = np.quantile([strip.profile_amplitude for strip in strips] or [0.0], 0.75)
        faint = [strip.filament for strip in strips if strip.profile_amplitude < FAINT_SHARE * usual]
        if len(faint) >= axis.FEWEST_FILAMENTS:
            self.guide_by_own_profile(np.array(faint))

    def forget_strips(self) -> None:
        self._kept.clear()

    def strip(self, filament: int) -> Strip | None:
        """One filament's strip, from its segments that are not blank."""
        if filament in self._sampled:
            rough, spectra = self._sampled[filament], self._spectra(self._sampled[filament].tiled)
        else:
            members = self._readable(filament)
            if len(members) == 0:
                return None
            rough, spectra = self._rough(members)
        columns = np.arange(len(rough.path.points)) * self.pixel_angstrom
        blocks, guide = rough.blocks, self._guides.of(filament, rough.blocks)
        points = axis.best_match(blocks, guide.templates)
        offsets = guide.stiffness.smooth(points, columns) - rough.path.sideways_angstrom
        path = rough.path.shifted(offsets)
        at_blocks = np.interp(blocks.along_angstrom, columns, offsets)
        centred = blocks.centred(at_blocks)
        mean_row = np.average(centred.real, 0, blocks.fill * axis.soundness(centred, blocks.fill))
        image, covered = spectra.tiles(self._box).stitch(
            path, self._height_px, self._magnification(rough.tiled)
        )
        along, across, tangents = path.locate(self.segments.positions_of(rough.segments))
        order = np.argsort(along, kind="stable")
        return Strip(
            image * np.float32(self.contrast),
            covered,
            self.pixel_angstrom,
            rough.ctf,
            int(filament),
            rough.segments[order],
            along[order],
            across[order],
            psi_of_direction(tangents[order]),
            path.sideways_angstrom,
            np.array([blocks.frequencies, self.contrast * mean_row]),
            path.points,
            self.segments.ctf[rough.segments[order]].defocus_angstrom - rough.ctf.defocus_angstrom,
            profile_amplitude=axis.amplitude(blocks, guide.templates, at_blocks) * self.shows_filament,
        )

    def offsets_to_axis(self) -> np.ndarray:
        """(n, 2) x and y in Å, from each segment's centre to its filament's fitted axis. 0 if it is blank."""

        def offsets_of(filament: int) -> tuple[np.ndarray, np.ndarray]:
            strip = self._kept.get(filament) or self.strip(filament)
            if strip is None:
                return np.zeros(0, int), np.zeros((0, 2))
            return strip.segments, -strip.across_angstrom[:, None] * axis_frame(strip.psi_deg)[1]

        offsets = np.zeros((len(self.segments), 2))
        for members, own in self._workers.map(offsets_of, range(self.filament_count), "Fitting the axes"):
            offsets[members] = own
        return offsets

    def use_images(self, images: Images, position_angstrom: np.ndarray) -> None:
        """Go on with the same segments, cut again on a finer grid at these (n, 2) places.

        The strips that are kept stay as they are, so that their tracks still hold.
        """
        self.images = images
        self.segments = replace(
            self.segments,
            pixel_angstrom=images.pixel_angstrom,
            box_px=images.box_px,
            position_angstrom=position_angstrom,
        )
        for strip in filter(None, list(self._kept.values())):
            path = Path(strip.path_angstrom, strip.pixel_angstrom)
            along, across, _ = path.locate(self.segments.positions_of(strip.segments))
            self._kept[strip.filament] = replace(strip, along_angstrom=along, across_angstrom=across)

    def members(self, filament: int) -> np.ndarray:
        """The indices of a filament's segments."""
        return self._members[self._starts[filament] : self._starts[filament + 1]]

    def _lengths(self) -> np.ndarray:
        positions = self.segments.position_angstrom[self._members]
        low, high = (extreme.reduceat(positions, self._starts[:-1]) for extreme in (np.minimum, np.maximum))
        reach = 2 * TILE_REACH * self._span
        return np.minimum(np.hypot(*(high - low).T) + reach, self.sizes * reach)

    def _readable(self, filament: int) -> np.ndarray:
        members = self.members(filament)
        return members[self.images.are_sound(members)]

    def _magnification(self, members: np.ndarray) -> np.ndarray:
        return self.segments.optics_of(members[0]).magnification

    def _course(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points near the axis, and its rough direction."""
        segments = self.segments
        positions, psi = self.segments.positions_of(members), segments.psi_deg[members]
        centred = positions - positions.mean(axis=0)
        direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        if np.ptp(centred @ direction) > TILE_REACH * self._span / 2:
            return positions, direction * (1 if (positions[-1] - positions[0]) @ direction > 0 else -1)
        if np.isfinite(psi).any():
            doubled = np.exp(2j * np.radians(psi[np.isfinite(psi)])).mean()
            direction = axis_frame(np.degrees(np.angle(doubled)) / 2)[0]
        else:
            direction = axis_direction(self.images.read(members[:1])[0], segments.pixel_angstrom)
        # An earlier alignment helps across the axis only: along it, it has moved segments onto class views.
        normal = direction[::-1] * (-1, 1)
        across = np.mean((centred - segments.origin_angstrom[members]) @ normal)
        across = np.clip(across, -self._span / 4, self._span / 4)
        return positions.mean(axis=0) + np.outer(centred @ direction, direction) + across * normal, direction

    def _spectra(self, chosen: np.ndarray) -> TileSpectra:
        return TileSpectra.of(self.images.read(chosen), self.segments, chosen, self._box)

    def _rough(self, members: np.ndarray) -> tuple[_Rough, TileSpectra]:
        segments = self.segments
        points, direction = self._course(members)
        path = path_near(points, direction, TILE_REACH * self._span, self.pixel_angstrom)
        chosen = members[
            choose_tiles(path.locate(self.segments.positions_of(members))[0], TILE_SPACING * self._span)
        ]
        spectra = self._spectra(chosen)
        ctf = segments.ctf[int(chosen[len(chosen) // 2])].aligned(psi_of_direction(direction))
        box = self._rough_box
        coarse = Path.through(path.points, self._span / box)
        blocks = axis.Blocks.of(
            *spectra.tiles(box).stitch(coarse, box, self._magnification(chosen)), coarse, ctf
        )
        return _Rough(members, chosen, path, ctf, blocks), spectra

    def _sample(self) -> list[axis.Blocks]:
        """Measure the profiles of the first filaments, and find the one that they share."""

        def rough_of(filament: int) -> _Rough | None:
            members = self._readable(filament)
            return self._rough(members)[0] if len(members) else None

        chosen = self.first(SAMPLE_ANGSTROM)[:SAMPLE_FILAMENTS].tolist()
        roughs = self._workers.map(rough_of, chosen, "Measuring the profile")
        self._sampled = {filament: rough for filament, rough in zip(chosen, roughs) if rough}
        sample = [rough.blocks for rough in self._sampled.values()]
        if not sample:
            raise InputError("The images are blank: there is no filament to measure.")
        self._templates = [axis.common_template(sample, self._workers)]
        return sample

    def _set_flipped(self, flipped: bool) -> None:
        state = self.segments.ctf.state
        state = np.where(np.isin(state, (RAW, PHASE_FLIPPED)), PHASE_FLIPPED if flipped else RAW, state)
        self.segments = replace(self.segments, ctf=replace(self.segments.ctf, state=state))

    def _learn_flipping(self, stated: bool | None) -> None:
        """RELION's extraction can flip phases and leave no mark in the table, so the images are asked."""
        if stated is not None:
            self._set_flipped(stated)
        sample, states = self._sample(), np.unique(self.segments.ctf.state).tolist()
        if states not in ([RAW], [PHASE_FLIPPED]):
            return
        lead = self.flipping_lead = axis.flipping_lead(sample, self._templates[0])
        log.info("Log likelihood that the images' phase flipping is not as stated: %.0f", lead)
        if lead < FLIPPING_LEAD:
            return
        ctfs = [rough.ctf for rough in self._sampled.values()]
        if found := other_cause(Equators(sample, ctfs, self._templates[0]).gain, ctfs):
            self.contradictions.append(found)
        else:
            self._contradict_flipping()

    def doubt_flipping(self) -> bool:
        """Take the phase flipping to be the opposite of the table's. False if the user stated it."""
        if not self._contradict_flipping():
            return False
        # These notes were given once already.
        notes = self.notes.copy()
        self.forget_strips()
        self._learn_profile(self.diameter_angstrom, self.contrast, self.contrast)
        self.notes = notes
        return True

    def _contradict_flipping(self) -> bool:
        self.flipping_lead = max(self.flipping_lead, FLIPPING_LEAD)
        seen = "are not phase-flipped" if self.phase_flipped else "are already phase-flipped"
        if self._is_flipping_stated:
            self.notes.append(f"The images look as if they {seen}, against what was stated.")
            return False
        self.notes.append(f"The images {seen}, though the table says otherwise. They were treated so.")
        self._set_flipped(not self.phase_flipped)
        self._sample()
        return True

    def _learn_profile(
        self, stated_diameter: float | None, stated_contrast: int | None, likelier: int
    ) -> None:
        sample = [rough.blocks for rough in self._sampled.values()]
        offsets = self._workers.map(
            lambda each: axis.smooth_offsets(each, axis.best_match(each, self._templates), Stiffness()),
            sample,
        )
        images = [each.centred_image(offset) for each, offset in zip(sample, offsets)]
        lattice = lattice_extent(images, sample[0].pixel_angstrom)
        # Beside neighbours, profiles differ so much that other widths cannot be told from them.
        if lattice.contact_angstrom is None:
            self._templates = axis.templates_by_width(sample, self._templates[0], self._workers)
        is_seen = self.shows_filament = axis.shows_a_filament(sample)
        self._learn_contrast(
            stated_contrast, self._templates[0].profile.contrast if is_seen else None, likelier
        )
        profiles = [template.profile.times(self.contrast) for template in self._templates]
        if is_seen:
            radii = measured_radii(profiles, lattice)
            log.info("Radii %s Å; %s", radii, lattice)
            self._width = checked_width(stated_diameter, radii, profiles[0], lattice)
        else:
            self._width = unmeasured_width(stated_diameter, self._span)
            radii = [self._width.diameter_angstrom / 2] * len(profiles)
        self.diameter_angstrom = self._width.diameter_angstrom
        if self._width.note:
            self.notes.append(self._width.note)
        radii[0] = max(radii[0], self.diameter_angstrom / 2)
        widths = [one for each, radius in zip(self._templates, radii) for one in each.widths(radius)]
        guide = Guide.of(sample, widths, self._workers)
        self._guides, self._has_looked_again = Guides(guide), False
        self.widest_radius_angstrom = max(radii) * (1 + axis.WIDTH_RANGE)
        log.info("Diameters %s Å, contrast %d, %s", 2 * np.array(radii), self.contrast, guide.stiffness)
        reach = max(radii) + max(MARGIN_ANGSTROM, 2 * MARGIN_SHARE * max(radii))
        self._height_px = min(2 * int(np.ceil(reach / self.pixel_angstrom)), self._box)
        self._draw(profiles[0])

    def _learn_contrast(self, stated: int | None, seen: int | None, likelier: int) -> None:
        """`seen` is None if no filament stands out."""
        self.contrast = stated or seen or likelier
        if seen and seen != self.contrast:
            look = "bright" if seen > 0 else "dark"
            self.notes.append(
                f"The filaments look {look}, against what was stated. The map may be a negative."
            )
        elif seen == -1:
            self.notes.append("The filaments are dark on a light ground. The map has protein positive.")

    def _draw(self, profile: Profile) -> None:
        across = (np.arange(self._height_px) - self._height_px // 2) * self.pixel_angstrom
        values = np.interp(np.abs(across), profile.across_angstrom, profile.values)
        self.plots = Plots(profile=values / (np.ptp(values) or 1), profile_across_angstrom=across)
        self.plots.update(raw_filament(self.strip(self.order[0])))
