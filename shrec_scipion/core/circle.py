"""The segments on their circle, for the methods that find poses without an embedding."""

from __future__ import annotations

from typing import Sequence

import numpy as np
from scipy import ndimage

from shrec_scipion.core.engines.lattice.lattice import Lattice
from shrec_scipion.core.engines.lattice.pieces import Band
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.tracks import at_segments
from shrec_scipion.core.types import Strip, Symmetry, Track

RESOLUTION_ANGSTROM, MOST_LINES = 9.0, 30
# The standard deviation of the stretch of filament that makes one point.
WINDOW_ANGSTROM = 60.0


def circle_of_segments(
    strips: Sequence[Strip], tracks: Sequence[Track], symmetry: Symmetry, radius_angstrom: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each segment in turn: the complex value of the strongest layer line, and its phase in degrees.

    The values are measured in the images and the phases come from the tracks. Good poses give a ring whose
    colours, the phases, go once round.
    """
    pitch = -symmetry.cn * symmetry.twist_deg / 360
    lattice = Lattice(np.array([symmetry.cn, 0]), np.array([pitch, 1]) / symmetry.rise_angstrom)
    indices = np.r_[lattice.lines(radius_angstrom, RESOLUTION_ANGSTROM), [[1, 0]]]
    orders, heights = indices @ lattice.orders, indices @ lattice.heights
    coarse = np.argsort(np.hypot(orders / (2 * np.pi * radius_angstrom), heights))[:MOST_LINES]
    band = Band(radius_angstrom, max(RESOLUTION_ANGSTROM, 2.1 * strips[0].pixel_angstrom))
    columns, waves = [], []
    for strip, track in zip(strips, tracks):
        columns.append(band.columns(strip).conj() if track.reversed else band.columns(strip))
        turns = np.outer(track.rot_deg / 360, orders[coarse]) + np.outer(
            track.height_angstrom, heights[coarse]
        )
        waves.append(unit_phasors(2 * np.pi * (turns % 1)))
    profiles = np.sum([wave.conj().T @ data for wave, data in zip(waves, columns)], axis=0)
    line = int(np.argmax((np.abs(profiles) ** 2).sum(axis=1)))
    values, phases = [], []
    for strip, data, wave in zip(strips, columns, waves):
        local = (data @ profiles[line].conj()) * wave[:, line].conj()
        local = ndimage.gaussian_filter1d(local, WINDOW_ANGSTROM / strip.pixel_angstrom)
        phases.append(at_segments(strip, np.unwrap(np.angle(wave[:, line]))))
        values.append(at_segments(strip, local) * np.exp(1j * phases[-1]))
    points = np.concatenate(values)
    return points / (np.median(np.abs(points)) + 1e-30), np.degrees(np.concatenate(phases)) % 360
