"""A filament's pose along its length, and the poses of its segments that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.filaments.curves import Path
from shrec_scipion.core.geometry import origin_from_offsets, wrap
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.types import Poses, Strip, Symmetry

KNOT_ANGSTROM = 60.0
# The work on a track grows with the cube of its knots, so longer strips are cut.
LONGEST_STRIP_ANGSTROM = 3600.0


@dataclass(frozen=True)
class Track:
    """The pose of the helix at k evenly spaced knots along a strip.

    Attributes:
        sense: 1 if z falls along the strip, as at psi 0, and -1 if the filament points the other way.
        along_angstrom: (k,) the knots' distances from the strip's column 0.
        rot_rad, height_angstrom: (k,) the strip shows the map at this rot, where its axis has this z. Neither
            is wrapped. On an ideal helix rot is constant.
        tilt_rad: (k,) out of the image plane: RELION's tilt less 90°.
        across_angstrom: (k,) how far the axis lies from the strip's middle row, towards higher rows.
        fits: (k,) False where the model does not fit, as at a crossing, an end or a break.
        flattening_angstrom: how much further out the walls lie than those of a round tube.
        contrast: the filament's amplitude relative to the model's.
        polarity_lead: the log likelihood of this sense over that of the other.
        defocus_angstrom: (k,) the defocus of the axis, relative to the strip's CTF. None until refined.
    """

    sense: int
    along_angstrom: np.ndarray
    rot_rad: np.ndarray
    height_angstrom: np.ndarray
    tilt_rad: np.ndarray
    across_angstrom: np.ndarray
    fits: np.ndarray
    flattening_angstrom: float = 0.0
    contrast: float = 1.0
    polarity_lead: float = 0.0
    defocus_angstrom: np.ndarray | None = None

    @staticmethod
    def steady(strip: Strip, sense: int = 1) -> Track:
        """The track of an untilted, ideal helix on the strip's middle row."""
        length = len(strip.covered) * strip.pixel_angstrom
        count = max(3, round(length / KNOT_ANGSTROM))
        along, zeros = (np.arange(count) + 0.5) * length / count, np.zeros(count)
        return Track(sense, along, zeros, -sense * (along - length / 2), zeros, zeros, np.ones(count, bool))

    @property
    def spacing_angstrom(self) -> float:
        return float(self.along_angstrom[1] - self.along_angstrom[0])

    def at(self, values: np.ndarray, along_angstrom: np.ndarray) -> np.ndarray:
        """Interpolate (k,) values at the knots to these positions, and extrapolate beyond the ends."""
        place = (along_angstrom - self.along_angstrom[0]) / self.spacing_angstrom
        below = np.clip(place.astype(int), 0, len(values) - 2)
        return values[below] + (place - below) * (values[below + 1] - values[below])

    def knots_of(self, along_angstrom: np.ndarray) -> np.ndarray:
        """The knot that is nearest to each place."""
        return np.clip((along_angstrom / self.spacing_angstrom).astype(int), 0, len(self.fits) - 1)

    def moved(self, rot_rad: np.ndarray | float, height_angstrom: np.ndarray | float) -> Track:
        """The track with rot and height increased by these amounts, each a scalar or (k,)."""
        return replace(
            self, rot_rad=self.rot_rad + rot_rad, height_angstrom=self.height_angstrom + height_angstrom
        )

    def reindexed(self, old: Lattice, new: Lattice) -> Track:
        """The track on the `new` lattice that keeps the phases of the `old` one's basic lines."""
        rot, height = np.linalg.solve(new.to_phases, old.to_phases @ [self.rot_rad, self.height_angstrom])
        return replace(self, rot_rad=rot, height_angstrom=height)

    def mirrored(self) -> Track:
        """The track under which the other hand of the helix gives the same projection."""
        return replace(self, rot_rad=-self.rot_rad, tilt_rad=-self.tilt_rad)


def split_strips(strips: Sequence[Strip]) -> list[Strip]:
    """The strips, with each that is too long for one track cut into equal parts."""
    parts: list[Strip] = []
    for strip in strips:
        count = int(np.ceil(len(strip.covered) * strip.pixel_angstrom / LONGEST_STRIP_ANGSTROM))
        parts += filter(
            None, cut_strip(strip, np.linspace(0, len(strip.covered), count + 1)[1:-1].astype(int))
        )
    return parts


def cut_strip(strip: Strip, cuts_px: np.ndarray) -> list[Strip | None]:
    """The c + 1 parts between (c,) rising columns. A part that holds no segment's centre is None."""
    edges = np.r_[0, cuts_px, len(strip.covered)].astype(int)
    part = np.searchsorted(cuts_px * strip.pixel_angstrom, strip.along_angstrom)

    def between(start: int, stop: int, own: np.ndarray) -> Strip | None:
        if not (own.any() and strip.covered[start:stop].any()):
            return None
        by_column = {
            name: getattr(strip, name)[..., start:stop] for name in ("image", "covered", "sideways_angstrom")
        }
        by_segment = {
            name: getattr(strip, name)[own]
            for name in ("segments", "across_angstrom", "psi_deg", "defocus_angstrom")
        }
        by_column["path_angstrom"] = strip.path_angstrom[start:stop]
        along = strip.along_angstrom[own] - start * strip.pixel_angstrom
        return replace(strip, along_angstrom=along, **by_column, **by_segment)

    return [
        between(start, stop, part == number) for number, (start, stop) in enumerate(zip(edges, edges[1:]))
    ]


def on_own_axis(layout: Strip, track: Track) -> tuple[Strip, Track]:
    """The same poses, with the layout's path moved onto the track's axis. The image is not changed.

    A strip that is stitched along that path needs no second interpolation to make it straight.
    """
    across, slope = _axis_at_segments(layout, track)
    shift = track.at(track.across_angstrom, np.arange(len(layout.covered)) * layout.pixel_angstrom)
    normals = Path(layout.path_angstrom, layout.pixel_angstrom).normals
    moved = replace(
        layout,
        across_angstrom=layout.across_angstrom - across,
        psi_deg=layout.psi_deg - np.degrees(slope),
        sideways_angstrom=layout.sideways_angstrom + shift,
        path_angstrom=layout.path_angstrom + shift[:, None] * normals,
    )
    return moved, replace(track, across_angstrom=0 * track.across_angstrom)


def _axis_at_segments(strip: Strip, track: Track) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the offset of the track's axis at each segment, and its slope."""
    slopes = np.gradient(track.across_angstrom, track.spacing_angstrom)
    return track.at(track.across_angstrom, strip.along_angstrom), track.at(slopes, strip.along_angstrom)


def fitting_segments(strip: Strip, track: Track) -> np.ndarray:
    """(n,) True for the strip's segments whose track fits within half a knot spacing of their centre."""
    reach = np.array([[-0.5], [0.5]]) * KNOT_ANGSTROM
    return track.fits[track.knots_of(strip.along_angstrom + reach)].all(axis=0)


def poses_of_track(strip: Strip, track: Track, symmetry: Symmetry, confidence: np.ndarray) -> Poses:
    """RELION poses for the strip's `fitting_segments`, each centred on its nearest subunit.

    Args:
        symmetry: that of the model to which the track refers.
        confidence: (k,) from 0 to 1 at each knot, as in `Followed`.
    """

    def at_segments(values: np.ndarray) -> np.ndarray:
        return track.at(values, strip.along_angstrom)

    height, tilt = at_segments(track.height_angstrom), at_segments(track.tilt_rad)
    subunit = np.rint(height / symmetry.rise_angstrom)
    rot = np.degrees(at_segments(track.rot_rad)) - subunit * symmetry.twist_deg
    along = -(height - subunit * symmetry.rise_angstrom) * np.cos(tilt)
    offset, slope = _axis_at_segments(strip, track)
    psi = wrap(strip.psi_deg - np.degrees(slope) + 90 * (1 - track.sense))
    origin = origin_from_offsets(psi, along, track.sense * (strip.across_angstrom - offset))
    kept = fitting_segments(strip, track)
    sure = np.clip(at_segments(confidence), 0, 1)
    refocus = (
        0 * sure
        if track.defocus_angstrom is None
        else at_segments(track.defocus_angstrom) - strip.defocus_angstrom
    )
    return Poses(
        *(
            each[kept]
            for each in (strip.segments, wrap(rot), 90 + np.degrees(tilt), psi, origin, sure, refocus)
        )
    )


def join_poses(parts: Sequence[Poses]) -> Poses:
    """The poses of all the parts, in order. There must be at least one part."""
    return Poses(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Poses)))
