"""Where each box lay in its micrograph. Tables give this in pixels whose size they often get wrong."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from shrec_scipion.core.picks.chains import Chains, steps, sum_along
from shrec_scipion.core.picks.overlap import Reader, measure_offsets
from shrec_scipion.core.picks.trace import STRAY_ANGSTROM
from shrec_scipion.core.workers import Workers

SAMPLED_PAIRS = 36
# The n-th nearest boxes are compared: the nearest is sure to overlap, the others give a longer baseline.
PARTNER_RANKS = (1, 4, 10)
# The largest rms error of `measure_offsets`, in x or y.
OFFSET_ERROR_PX = 0.08

# Programs disagree on which axis is x and on which way y runs. RELION's way is first.
ORIENTATIONS = np.array(
    [np.diag([x, y])[::order] for order in (1, -1) for x in (1, -1) for y in (1, -1)], dtype=float
)
# How a coordinate becomes the centre of a box. RELION's way is first.
ROUNDINGS: tuple[Callable[[np.ndarray], np.ndarray], ...] = (np.floor, np.rint, np.ceil, np.asarray)


@dataclass(frozen=True)
class Calibration:
    """How coordinates become positions, in the images' x and y.

    Attributes:
        is_exact: False if the boxes lie only near where this says, so that each must be measured.
    """

    pixel_angstrom: float
    orientation: int = 0
    rounding: int = 0
    is_exact: bool = True

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        """(n, 2) in Å, from (n, 2) in pixels of the micrograph."""
        return ROUNDINGS[self.rounding](coordinates) @ ORIENTATIONS[self.orientation] * self.pixel_angstrom


def sample_pairs(coordinates: np.ndarray, micrograph: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A few (m, 2) pairs of near boxes, spread evenly over the indices `among`."""
    coordinates, micrograph = np.floor(coordinates[among]), micrograph[among]
    has_company = np.flatnonzero(np.bincount(micrograph)[micrograph] > 1)
    pairs = set()
    for turn, first in enumerate(spread(has_company, SAMPLED_PAIRS)):
        others = np.flatnonzero(micrograph == micrograph[first])
        distances = np.linalg.norm(coordinates[others] - coordinates[first], axis=1)
        rank = min(PARTNER_RANKS[turn % len(PARTNER_RANKS)], len(others) - 1)
        pairs.add((first, others[np.argsort(distances, kind="stable")[rank]]))
    return among[np.array(sorted(pairs), np.intp).reshape(-1, 2)]


def spread(values: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the values, evenly spaced."""
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]


def calibrate(
    coordinates: np.ndarray,
    pairs: np.ndarray,
    offsets_px: np.ndarray,
    pixel_angstrom: float,
    likely_pixels_angstrom: Callable[[float], list[float]],
) -> Calibration | None:
    """The pixel size, axes and rounding that explain the measured offsets. None if most stay unexplained.

    Args:
        coordinates: (n, 2) from the table, in pixels of the micrograph.
        pairs, offsets_px: (m, 2) indices of boxes, and their (m, 2) offsets from `measure_offsets`.
        pixel_angstrom: that of the images.
        likely_pixels_angstrom: gives exact values near a measured one. The first that fits is preferred.
    """
    # Equal images, as in a stack of copies, tell nothing of the scale.
    overlap = (np.linalg.norm(offsets_px, axis=1) > 0.5) & steps(coordinates, pairs).any(axis=1)
    if overlap.sum() < max(len(pairs) / 6, 1):
        return None
    pairs, offsets = pairs[overlap], offsets_px[overlap] * pixel_angstrom
    moves = steps(coordinates, pairs)
    scale = np.median(np.linalg.norm(offsets, axis=1) / np.linalg.norm(moves, axis=1))
    misses = np.linalg.norm(moves @ ORIENTATIONS * scale - offsets, axis=2)
    # Rounding moves a box by up to a pixel in x and in y, and spoils the first scale a little.
    is_near = misses < 2 * max(scale, pixel_angstrom) + 0.05 * np.linalg.norm(offsets, axis=1)
    orientation = int(is_near.sum(axis=1).argmax())
    kept = is_near[orientation]
    # Masked boxes all match at about no offset, which that tolerance would accept.
    is_vague = np.median(misses[orientation]) > np.median(np.linalg.norm(offsets, axis=1)) / 2
    if kept.mean() <= 0.5 or is_vague:
        return None

    ends, offsets = coordinates[pairs[kept]], offsets[kept]
    fits = []
    for rounding in range(len(ROUNDINGS)):
        moves = np.diff(Calibration(1.0, orientation, rounding).apply(ends), axis=1)[:, 0]
        scale = float((moves * offsets).sum() / max((moves**2).sum(), 1e-9))
        errors = [
            (np.sqrt(np.mean((moves * s - offsets) ** 2)), s) for s in (*likely_pixels_angstrom(scale), scale)
        ]
        # A likely value wins unless it fits clearly worse than the free one.
        allowed = max(1.2 * errors[-1][0], OFFSET_ERROR_PX * pixel_angstrom / 2)
        fits.append((*next(fit for fit in errors if fit[0] <= allowed), rounding))
    exact = [fit for fit in fits if fit[0] < OFFSET_ERROR_PX * pixel_angstrom]
    _, scale, rounding = (exact or sorted(fits))[0]
    return Calibration(scale, orientation, rounding, bool(exact))


def measure_along(
    position_angstrom: np.ndarray,
    chains: Chains,
    wanted: np.ndarray,
    read: Reader,
    pixel_angstrom: float,
    workers: Workers,
) -> np.ndarray:
    """The (n, 2) positions, with the steps between `wanted` neighbours as their images show them."""
    links = chains.links()
    links = links[wanted[links].all(axis=1)]
    offsets = measure_offsets(read, links, workers, "Measuring overlaps") * pixel_angstrom
    corrections = np.zeros_like(position_angstrom)
    misses = offsets - steps(position_angstrom, links)
    # A large miss is a match of the helix with its own repeat, which happens only without noise.
    is_plausible = np.linalg.norm(misses, axis=1) < STRAY_ANGSTROM
    corrections[links[is_plausible, 1]] = misses[is_plausible]
    order = chains.order()
    return position_angstrom + sum_along(corrections[order], order, chains.filament)


def positions_from_order(
    pairs: np.ndarray, count: int, read: Reader, pixel_angstrom: float, workers: Workers
) -> tuple[np.ndarray, np.ndarray] | None:
    """Positions from the images alone, if most of the (m, 2) pairs of successive indices overlap.

    Returns:
        (count, 2) positions and the (count,) numbers of the runs within which they can be compared.
    """
    sample = measure_offsets(read, spread(pairs, SAMPLED_PAIRS), workers)
    if not len(pairs) or np.isfinite(sample[:, 0]).mean() < 0.25:
        return None
    offsets = np.full((count, 2), np.nan)
    offsets[pairs[:, 1]] = measure_offsets(read, pairs, workers, "Measuring overlaps") * pixel_angstrom
    run = np.isnan(offsets[:, 0]).cumsum() - 1
    return sum_along(np.nan_to_num(offsets), np.arange(count), run), run
