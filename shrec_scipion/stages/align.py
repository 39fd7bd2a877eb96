"""From segments to straight, centred filaments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Iterable

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.filaments import axis
from shrec_scipion.core.filaments.ctf import Ctf
from shrec_scipion.core.filaments.curves import Path, path_near
from shrec_scipion.core.filaments.radial import RadialDensity, radial_density
from shrec_scipion.core.filaments.tiles import (
    TILE_REACH,
    WORKING_PIXEL_ANGSTROM,
    TileSpectra,
    axis_direction,
    choose_tiles,
    working_box,
)
from shrec_scipion.core.geometry import axis_frame, psi_of_direction
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import Segments, Strip

if TYPE_CHECKING:
    from shrec_scipion.stages.load import Particles

# The mean profile is taken from about this much filament, and from no more than this many.
SAMPLE_ANGSTROM, SAMPLE_FILAMENTS = 60_000.0, 200
# Solvent kept on each side. It holds the signal that the CTF has spread, and any loose outer domain.
MARGIN_ANGSTROM, MARGIN_SHARE = 40.0, 0.16
# A stated diameter is questioned when the measured one differs by this factor.
DIAMETER_DOUBT = 1.3


@dataclass(frozen=True)
class _Rough:
    """A filament along its picks: its usable segments, those that are its tiles, and their profiles."""

    segments: np.ndarray
    tiled: np.ndarray
    path: Path
    ctf: Ctf
    blocks: axis.Blocks


def check_diameter(segments: Segments, diameter_angstrom: float | None, source: str) -> None:
    """Refuse a diameter that the images cannot hold."""
    span = segments.box_px * segments.pixel_angstrom
    if diameter_angstrom is not None and diameter_angstrom > span:
        raise InputError(
            f"{source}: the diameter, {diameter_angstrom:g} Å, is wider than the images' box, {span:.0f} Å."
        )


class Straightener:
    """Learns the mean profile from a sample of filaments, then makes the strip of any on demand.

    Attributes:
        diameter_angstrom: the stated one, or else the measured one.
        profile: (height,) the CTF-corrected mean profile.
        order: all filament numbers, long ones first, and mixed so that any first few are a fair sample.
    """

    def __init__(
        self,
        particles: Particles,
        workers: Workers,
        diameter_angstrom: float | None = None,
        finest_pixel_angstrom: float = WORKING_PIXEL_ANGSTROM,
    ) -> None:
        self._particles, self._workers = particles, workers
        segments = particles.segments
        check_diameter(segments, diameter_angstrom, "The input")
        self._span = segments.box_px * segments.pixel_angstrom
        self._box = working_box(segments.box_px, segments.pixel_angstrom, finest_pixel_angstrom)
        self._rough_box = working_box(self._box, self._span / self._box, axis.PROFILE_PIXEL_ANGSTROM)
        self._kept: dict[int, Strip | None] = {}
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
        self._learn_profile(diameter_angstrom)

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
        path = rough.path.shifted(axis.follow(rough.blocks, self._templates, columns))
        image, covered = spectra.tiles(self._box).stitch(path, self._height_px)
        along, across, tangents = path.locate(self._particles.segments.position_angstrom[rough.segments])
        order = np.argsort(along, kind="stable")
        return Strip(
            image * np.float32(self._contrast),
            covered,
            self.pixel_angstrom,
            rough.ctf,
            int(filament),
            rough.segments[order],
            along[order],
            across[order],
            psi_of_direction(tangents[order]),
        )

    def members(self, filament: int) -> np.ndarray:
        """The indices of a filament's segments."""
        return self._members[self._starts[filament] : self._starts[filament + 1]]

    def _lengths(self) -> np.ndarray:
        positions = self._particles.segments.position_angstrom[self._members]
        low, high = (extreme.reduceat(positions, self._starts[:-1]) for extreme in (np.minimum, np.maximum))
        reach = 2 * TILE_REACH * self._span
        return np.minimum(np.hypot(*(high - low).T) + reach, self.sizes * reach)

    def _readable(self, filament: int) -> np.ndarray:
        members = self.members(filament)
        return members[self._particles.images.are_sound(members)]

    def _course(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points near the axis, and its rough direction."""
        segments = self._particles.segments
        positions, psi = segments.position_angstrom[members], segments.psi_deg[members]
        centred = positions - positions.mean(axis=0)
        direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        if np.ptp(centred @ direction) > TILE_REACH * self._span / 2:
            return positions, direction * (1 if (positions[-1] - positions[0]) @ direction > 0 else -1)
        if np.isfinite(psi).any():
            doubled = np.exp(2j * np.radians(psi[np.isfinite(psi)])).mean()
            direction = axis_frame(np.degrees(np.angle(doubled)) / 2)[0]
        else:
            direction = axis_direction(self._particles.images.read(members[:1])[0], segments.pixel_angstrom)
        # An earlier alignment helps across the axis only: along it, it has moved segments onto class views.
        normal = direction[::-1] * (-1, 1)
        across = np.mean((centred - segments.origin_angstrom[members]) @ normal)
        across = np.clip(across, -self._span / 4, self._span / 4)
        return positions.mean(axis=0) + np.outer(centred @ direction, direction) + across * normal, direction

    def _spectra(self, chosen: np.ndarray) -> TileSpectra:
        segments, images = self._particles.segments, self._particles.images.read(chosen)
        centres = segments.position_angstrom[chosen]
        return TileSpectra.from_images(
            images, segments.pixel_angstrom, self._box, segments.ctf[chosen], centres
        )

    def _rough(self, members: np.ndarray) -> tuple[_Rough, TileSpectra]:
        segments = self._particles.segments
        points, direction = self._course(members)
        path = path_near(points, direction, TILE_REACH * self._span, self.pixel_angstrom)
        chosen = members[choose_tiles(path.locate(segments.position_angstrom[members])[0], self._span)]
        spectra = self._spectra(chosen)
        ctf = segments.ctf[int(chosen[len(chosen) // 2])].aligned(psi_of_direction(direction))
        box = self._rough_box
        coarse = Path.through(path.points, self._span / box)
        blocks = axis.Blocks.of(*spectra.tiles(box).stitch(coarse, box), coarse.step_angstrom, ctf)
        return _Rough(members, chosen, path, ctf, blocks), spectra

    def _learn_profile(self, stated_diameter: float | None) -> None:
        def rough_of(filament: int) -> _Rough | None:
            members = self._readable(filament)
            return self._rough(members)[0] if len(members) else None

        chosen = self.first(SAMPLE_ANGSTROM)[:SAMPLE_FILAMENTS].tolist()
        roughs = self._workers.map(rough_of, chosen, "Measuring the profile")
        self._sampled = {filament: rough for filament, rough in zip(chosen, roughs) if rough}
        sample = [rough.blocks for rough in self._sampled.values()]
        if not sample:
            raise InputError("The images are blank: there is no filament to measure.")
        self._templates, frequencies = axis.find_templates(sample, self._workers), sample[0].frequencies
        common, *others = self._templates

        def density(template: axis.Template, sign: int) -> RadialDensity:
            weight = 2 * template.weight / template.variance
            return radial_density(sign * template.equator, weight, frequencies, 0.48 * self._span)

        self._contrast = 1
        if axis.shows_a_filament(sample):
            self._contrast = min((1, -1), key=lambda sign: density(common, sign).implausibility)
            measured = 2 * density(common, self._contrast).radius_angstrom
        else:
            measured = stated_diameter or self._span / 2
            self.notes.append("No filament stands out in the mean profile, so the diameter was not measured.")
        if self._contrast < 0:
            self.notes.append("The filaments are dark on a light ground. The map has protein positive.")
        self.diameter_angstrom = stated_diameter or measured
        if max(measured / self.diameter_angstrom, self.diameter_angstrom / measured) > DIAMETER_DOUBT:
            self.notes.append(
                f"The mean profile is {measured:.0f} Å wide, not the stated {self.diameter_angstrom:g} Å."
            )
        widths = [2 * density(other, self._contrast).radius_angstrom for other in others]
        widest = max(self.diameter_angstrom, measured, *widths)
        half_px = int(
            np.ceil((widest / 2 + max(MARGIN_ANGSTROM, MARGIN_SHARE * widest)) / self.pixel_angstrom)
        )
        self._height_px = min(2 * half_px, self._box)
        across = (np.arange(self._height_px) - self._height_px // 2) * self.pixel_angstrom
        self.profile = np.cos(2 * np.pi * np.outer(across, frequencies)) @ common.equator
        self.profile *= 2 * self._contrast / self._rough_box
        self.plots = {"profile": self.profile, "profile_across_angstrom": across}
