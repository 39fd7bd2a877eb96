"""From the tracks of strips to the poses of their segments."""

from __future__ import annotations

from dataclasses import fields
from typing import Sequence

import numpy as np
from scipy import ndimage

from shrec_scipion.core.geometry import origin_from_offsets, wrap
from shrec_scipion.core.types import Poses, Strip, Symmetry, Track

# Damage this close to a segment's centre lies in the part that a refinement uses.
DAMAGE_MARGIN_ANGSTROM = 40.0


def at_segments(strip: Strip, values: np.ndarray) -> np.ndarray:
    """(k,) values at the strip's segments, from (length,) values at its columns."""
    return np.interp(strip.along_angstrom, np.arange(len(values)) * strip.pixel_angstrom, values)


def poses_of_track(strip: Strip, track: Track, symmetry: Symmetry) -> Poses:
    """The poses of the strip's segments that fit, each centred on its nearest subunit."""
    height = at_segments(strip, track.height_angstrom)
    subunit = np.rint(height / symmetry.rise_angstrom)
    rot = at_segments(strip, track.rot_deg) - subunit * symmetry.twist_deg
    along = -(height - subunit * symmetry.rise_angstrom) * np.sin(np.radians(track.tilt_deg))
    across = strip.across_angstrom - at_segments(strip, track.across_angstrom)
    slope = at_segments(strip, np.gradient(track.across_angstrom, strip.pixel_angstrom))
    psi = wrap(strip.psi_deg - np.degrees(slope) + 180 * track.reversed)
    origin = origin_from_offsets(psi, along, -across if track.reversed else across)
    window = 2 * int(DAMAGE_MARGIN_ANGSTROM / strip.pixel_angstrom) + 1
    kept = at_segments(strip, ndimage.minimum_filter1d(track.fits | ~strip.covered, window)) > 0.5
    tilt, confidence = np.full(len(psi), track.tilt_deg), at_segments(strip, track.confidence)
    return Poses(*(each[kept] for each in (strip.segments, wrap(rot), tilt, psi, origin, confidence)))


def join_poses(parts: Sequence[Poses]) -> Poses:
    """One set of poses from at least one."""
    return Poses(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Poses)))


def poses_from_tracks(strips: Sequence[Strip], tracks: Sequence[Track], symmetry: Symmetry) -> Poses:
    """`poses_of_track` for several strips."""
    return join_poses([poses_of_track(strip, track, symmetry) for strip, track in zip(strips, tracks)])
