"""Smooth curves along one filament: its angle, the offset of its axis and the phase of its rungs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Sequence

import numpy as np
from scipy.linalg import lapack

# A curve's `wander` is how far it typically strays from its tangent over this distance.
WANDER_ANGSTROM = 1000.0


@dataclass(frozen=True)
class CurvePrior:
    """The slope is near `slope`, per Å, and drifts at random. The data pick one of the `wanders`."""

    slope: float
    slope_spread: float
    wanders: Sequence[float]


def improve_curve(
    curve: np.ndarray, gradient: np.ndarray, information: np.ndarray, step_angstrom: float, prior: CurvePrior
) -> tuple[np.ndarray, float]:
    """One Newton step on a (b,) curve, given the slope and curvature of each sample's log likelihood.

    Returns the new curve and its cost in nats: the log likelihood less this is the marginal one.
    """
    count = len(curve)
    slope_precision = 1 / ((count - 1) * (prior.slope_spread * step_angstrom) ** 2)
    slopes, bends = np.diff(curve) - prior.slope * step_angstrom, np.diff(curve, 2)
    fixed = slope_precision * _penalty_bands(count, (-1, 1))
    # The small addition holds the curve still where no sample says anything.
    fixed[0] += information + 1e-4
    pull = gradient - slope_precision * np.convolve(slopes, (-1, 1))
    bending, unbending = _penalty_bands(count, (1, -2, 1)), np.convolve(bends, (1, -2, 1))
    best = (-np.inf, curve, 0.0)
    for wander in prior.wanders:
        stiffness = (WANDER_ANGSTROM / step_angstrom) ** 3 / (3 * wander**2)
        factor, move, _ = lapack.dpbsv(fixed + stiffness * bending, pull - stiffness * unbending, lower=1)
        moved = slopes + move[1:] - move[:-1]
        bent = moved[1:] - moved[:-1]
        penalty = slope_precision * (moved @ moved) + stiffness * (bent @ bent)
        prior_volume = (count - 2) * np.log(stiffness) + np.log((count - 1) * slope_precision)
        cost = (penalty - prior_volume) / 2 + np.log(factor[0]).sum()
        value = move @ (gradient - information * move / 2) - cost
        if value > best[0]:
            best = (value, curve + move, float(cost))
    return best[1], best[2]


def best_path(scores: np.ndarray, spreads: tuple[float, float]) -> tuple[np.ndarray, float]:
    """The random walk on a torus that collects the most of (steps, rows, columns) log likelihoods.

    `spreads` are those of one step, in cells. Returns the (steps, 2) cells, not wrapped, and the total.
    """
    moves = []
    for cells, spread in zip(scores.shape[1:], spreads):
        reach = min(int(3 * spread) + 1, cells // 2)
        jumps = np.arange(-reach, reach + 1)
        prices = ((jumps / spread) ** 2 / 2).astype(np.float32)
        moves.append((jumps, (np.arange(cells) - jumps[:, None]) % cells, prices))
    (row_jumps, row_sources, row_prices), (column_jumps, column_sources, column_prices) = moves
    totals = [scores[0]]
    for step in scores[1:]:
        # The price of a jump is a sum over the two directions, so they can be taken in turn.
        reached = (totals[-1][row_sources] - row_prices[:, None, None]).max(axis=0)
        totals.append(step + (reached.T[column_sources] - column_prices[:, None, None]).max(axis=0).T)
    path = [np.array(np.unravel_index(totals[-1].argmax(), scores.shape[1:]))]
    for total in totals[-2::-1]:
        row, column = path[-1] % scores.shape[1:]
        options = (
            total[row_sources[:, row, None], column_sources[:, column]] - row_prices[:, None] - column_prices
        )
        down, along = divmod(int(options.argmax()), len(column_jumps))
        path.append(path[-1] - (row_jumps[down], column_jumps[along]))
    return np.array(path[::-1]), float(totals[-1].max())


def weighted_slope(along: np.ndarray, values: np.ndarray, information: np.ndarray) -> tuple[float, float]:
    """The slope of the least-squares line, and its variance."""
    information = information + 1e-12
    centred = along - np.average(along, weights=information)
    precision = information @ centred**2
    return float((information * centred) @ values / precision), float(1 / precision)


@dataclass(frozen=True)
class Population:
    """The mean of a quantity over filaments, its standard error, and its true spread between them."""

    mean: float
    error: float
    spread: float


def population(values: np.ndarray, variances: np.ndarray) -> Population:
    """Pools measurements of known variance whose true values also differ. Far outliers are left out."""
    centred = values - np.median(values)
    scatter = (1.4826 * np.median(np.abs(centred))) ** 2
    kept = centred**2 <= 16 * (scatter + variances)
    values, variances = values[kept], variances[kept]
    spreads = np.linspace(0, 2 * values.std(), 100)[:, None]
    weights = 1 / (variances + spreads**2)
    totals = weights.sum(axis=1)
    means = weights @ values / totals
    # Restricted maximum likelihood, which does not understate the spread of a few filaments.
    misfits = (weights * (values - means[:, None]) ** 2 - np.log(weights)).sum(axis=1) + np.log(totals)
    best = misfits.argmin()
    return Population(float(means[best]), float(totals[best] ** -0.5), float(spreads[best, 0]))


@lru_cache(maxsize=256)
def _penalty_bands(count: int, stencil: tuple[int, ...]) -> np.ndarray:
    """D'D for the differences D with this stencil, as (3, count) lower bands."""
    bands, rows = np.zeros((3, count)), count - len(stencil) + 1
    for first, value in enumerate(stencil):
        for offset, other in enumerate(stencil[first:]):
            bands[offset, first : first + rows] += value * other
    return bands
