"""Smooth curves through noisy points, and the paths that filaments take across a micrograph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterable

import numpy as np
from scipy.interpolate import BSpline

# A filament is taken as smooth over this length. A shorter wobble is its own helical structure.
SHORTEST_BEND_ANGSTROM = 350.0
# Beyond this many standard deviations a point counts less and less.
OUTLIER_SIGMA = 3.0


def _bases(x: np.ndarray, low: float, high: float) -> list[np.ndarray]:
    """Design matrices of ever more flexible curves on [low, high]: polynomials, then cubic splines."""
    unit = np.clip((x - low) / (high - low), 0, 1)
    most_spans = (high - low) / SHORTEST_BEND_ANGSTROM
    bases = [np.vander(unit, terms) for terms in range(1, 4 if most_spans > 1.5 else 3)]
    spans = 1
    while spans + 2 <= most_spans:
        knots = np.r_[0, 0, 0, np.linspace(0, 1, spans + 1), 1, 1, 1]
        bases.append(BSpline(knots, np.eye(spans + 3), 3)(unit))
        spans *= 2
    return bases


def smooth_curve(x: np.ndarray, y: np.ndarray, variance: np.ndarray, wanted_x: np.ndarray) -> np.ndarray:
    """The simplest curve that the sorted points (x, y) call for, at `wanted_x`. All are in Å.

    `variance` is the least that each y can be wrong by; it grows if the points scatter more.
    """
    weight = 1 / variance
    if len(x) > 4:
        between = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / np.maximum(x[2:] - x[:-2], 1e-6)
        # The median of a squared normal variable is 0.455, and this difference has 1.5 times the variance.
        weight = weight / max(1.0, np.median((y[1:-1] - between) ** 2 * weight[1:-1]) / (1.5 * 0.455))
    everywhere = np.r_[x, wanted_x]
    best_cost, best = np.inf, np.zeros(len(wanted_x))
    for basis in _bases(everywhere, everywhere.min(), everywhere.max() + 1e-6):
        design, terms = basis[: len(x)], basis.shape[1]
        if terms > max(min(2, len(x)), len(x) // 2):
            break
        trust = weight
        for _ in range(3):
            # The penalty on neighbouring coefficients only bridges gaps, where no point holds the curve.
            bridge = np.diff(np.eye(terms), 2, axis=0) * (terms > 3) * 1e-2
            normal = design.T @ (design * trust[:, None]) + bridge.T @ bridge + 1e-12 * np.eye(terms)
            coefficients = np.linalg.solve(normal, design.T @ (trust * y))
            misfit = weight * (y - design @ coefficients) ** 2 / OUTLIER_SIGMA**2
            trust = weight / (1 + misfit)
        cost = OUTLIER_SIGMA**2 * np.log1p(misfit).sum() + terms * (2 + np.log(len(x)))
        if cost < best_cost:
            best_cost, best = cost, basis[len(x) :] @ coefficients
    return best


def best_chain(scores: np.ndarray, jumps: Iterable[np.ndarray]) -> np.ndarray:
    """Viterbi's (k,) states with the highest sum of (k, s) scores, less an (s, s) cost at each step."""
    total, origins, states = scores[0], [], np.arange(scores.shape[1])
    for score, jump in zip(scores[1:], jumps):
        options = total - jump
        origins.append(options.argmax(axis=1))
        total = score + options[states, origins[-1]]
    chain = [int(total.argmax())]
    for origin in reversed(origins):
        chain.append(origin[chain[-1]])
    return np.array(chain[::-1])


@dataclass(frozen=True)
class Path:
    """A curve in a micrograph: (length, 2) points, as x and y in Å, one `step_angstrom` apart."""

    points: np.ndarray
    step_angstrom: float

    @staticmethod
    def through(points: np.ndarray, step_angstrom: float) -> Path:
        """The path along closely spaced points."""
        distance = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
        even = np.arange(0, distance[-1], step_angstrom)
        return Path(np.column_stack([np.interp(even, distance, side) for side in points.T]), step_angstrom)

    @property
    def tangents(self) -> np.ndarray:
        """(length, 2) unit vectors along the path."""
        change = np.gradient(self.points, axis=0)
        return change / np.hypot(*change.T)[:, None]

    @property
    def normals(self) -> np.ndarray:
        """(length, 2) unit vectors across the path, as in `geometry.axis_frame`."""
        return self.tangents[:, ::-1] * (-1, 1)

    def shifted(self, across_angstrom: np.ndarray) -> Path:
        """The path that lies a (length,) distance to the side of this one."""
        return Path.through(self.points + across_angstrom[:, None] * self.normals, self.step_angstrom)

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For (k, 2) positions: the distances along and across the path, and its tangents there."""
        centred, wanted = self.points - self.points[0], positions - self.points[0]
        nearest = np.argmin((centred**2).sum(axis=1) - 2 * wanted @ centred.T, axis=1)
        offset, tangents = wanted - centred[nearest], self.tangents[nearest]
        along = nearest * self.step_angstrom + (offset * tangents).sum(axis=1)
        return along, offset[:, 1] * tangents[:, 0] - offset[:, 0] * tangents[:, 1], tangents


def path_near(positions: np.ndarray, direction: np.ndarray, reach_angstrom: float, step: float) -> Path:
    """A smooth path through (k, 2) positions that lie roughly along the unit vector `direction`.

    It runs on for `reach_angstrom` past both ends.
    """
    frame = np.array([direction, (-direction[1], direction[0])])
    middle = positions.mean(axis=0)
    x, y = frame @ (positions - middle).T
    order = np.argsort(x, kind="stable")
    dense = np.arange(x.min() - reach_angstrom, x.max() + reach_angstrom + step, step)
    side = smooth_curve(x[order], y[order], np.full(len(x), step**2), dense)
    return Path.through(middle + np.column_stack([dense, side]) @ frame, step)
