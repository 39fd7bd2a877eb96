"""Smooth curves through noisy points, and the paths that filaments take across a micrograph."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterable, Sequence

import numpy as np
from scipy import interpolate
from scipy.linalg import lapack

from shrec_scipion.core.workers import ALONE, Workers

# The values that `Stiffness.likeliest` tries: from a flexible phage to a microtubule.
PERSISTENCE_LENGTHS_ANGSTROM = tuple(np.geomspace(1e4, 1e8, 9))
SCATTERS_ANGSTROM = (0.1, 0.3, 1.0, 2.0, 4.0, 8.0, 16.0)
# The (period, amplitude) of a swing. It keeps its phase for this many periods.
SWINGS_ANGSTROM = ((1.0, 0.0), *((p, a) for p in np.geomspace(200, 2000, 14) for a in (3.0, 12.0)))
COHERENT_PERIODS = 3.0
# Beyond this many standard deviations a point counts less and less.
OUTLIER_SIGMA = 3.0
# Closer picks than this are averaged before a path is put through them.
PICK_SPACING_ANGSTROM = 50.0


@dataclass(frozen=True)
class Points:
    """(k,) sideways positions measured at sorted distances along a filament, and the variance of each."""

    along_angstrom: np.ndarray
    sideways_angstrom: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Stiffness:
    """A Gaussian process for points measured along a filament: its axis, plus what only looks like it.

    Attributes:
        persistence_angstrom: the axis is a worm-like chain, whose direction has variance length / this.
        scatter_angstrom: an error of each point, beyond its own variance.
        swing_angstrom: period and amplitude. The mass of a lopsided helix circles its axis, and takes
            the points with it.
    """

    persistence_angstrom: float = 1e6
    scatter_angstrom: float = 1.0
    swing_angstrom: tuple[float, float] = SWINGS_ANGSTROM[0]

    @staticmethod
    def likeliest(filaments: Sequence[Points], swings: bool = True, workers: Workers = ALONE) -> Stiffness:
        """The maximum-likelihood stiffness, by a search along each parameter in turn."""
        best = Stiffness()
        grids: dict[str, Sequence] = {
            "scatter_angstrom": SCATTERS_ANGSTROM,
            "persistence_angstrom": PERSISTENCE_LENGTHS_ANGSTROM,
        }
        # A swing that is longer than the filaments cannot be told from a bend, and bends are the commoner.
        length = np.quantile([np.ptp(points.along_angstrom) for points in filaments], 0.75)
        seen = [each for each in SWINGS_ANGSTROM if each[0] <= length or not each[1]]
        steps = [*grids.items(), *([("swing_angstrom", seen)] if swings else []), *grids.items()]
        for name, values in steps:
            trials = [replace(best, **{name: value}) for value in values]
            costs = workers.map(lambda trial: sum(trial._cost(points) for points in filaments), trials)
            best = trials[int(np.argmin(costs))]
        return best

    def smooth(self, points: Points, wanted_angstrom: np.ndarray) -> np.ndarray:
        """The likeliest axis, at the wanted distances. Stray points are given less weight."""
        along, noise = points.along_angstrom, points.variance + self.scatter_angstrom**2
        signal, widened = self._axis(along, along, along[0]) + self._swing(along), noise
        for _ in range(3):
            weights = np.linalg.solve(signal + np.diag(widened), points.sideways_angstrom)
            widened = np.maximum(noise, (widened * weights / OUTLIER_SIGMA) ** 2)
        if len(along) == 1:
            return np.full(len(wanted_angstrom), points.sideways_angstrom[0])
        # Between the points the mean is a natural cubic spline, and beyond them a straight line.
        spline = interpolate.CubicSpline(
            along, self._axis(along, along, along[0]) @ weights, bc_type="natural"
        )
        inside = np.clip(wanted_angstrom, along[0], along[-1])
        return spline(inside) + spline(inside, 1) * (wanted_angstrom - inside)

    def _axis(self, first: np.ndarray, second: np.ndarray, start: float) -> np.ndarray:
        """The covariance of an integrated random walk that starts anywhere, in any direction."""
        a, b = first[:, None] - start, second - start
        near, far = np.minimum(a, b), np.maximum(a, b)
        return near**2 * (3 * far - near) / (6 * self.persistence_angstrom) + a * b + 1e6

    def _swing(self, along: np.ndarray) -> np.ndarray | float:
        period, amplitude = self.swing_angstrom
        if not amplitude:
            return 0.0
        turns = (along[:, None] - along) / period
        return amplitude**2 / 2 * np.cos(2 * np.pi * turns) * np.exp(-np.abs(turns) / COHERENT_PERIODS / 2)

    def _cost(self, points: Points) -> float:
        """The negative log likelihood, with heavy tails so that a crossing does not decide."""
        along = points.along_angstrom
        covariance = self._axis(along, along, along[0]) + self._swing(along)
        covariance.flat[:: len(along) + 1] += points.variance + self.scatter_angstrom**2
        factor = lapack.dpotrf(covariance, lower=1)[0]
        surprises = lapack.dtrtrs(factor, points.sideways_angstrom, lower=1)[0] / OUTLIER_SIGMA
        return float(OUTLIER_SIGMA**2 / 2 * np.log1p(surprises**2).sum() + np.log(factor.diagonal()).sum())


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

    @property
    def sideways_angstrom(self) -> np.ndarray:
        """(length,) the integral of the path's direction: a curve with its bends, towards its normals."""
        direction = np.unwrap(np.arctan2(*self.tangents.T[::-1]))
        return np.cumsum(direction - direction.mean()) * self.step_angstrom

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


def path_near(picks: np.ndarray, direction: np.ndarray, reach_angstrom: float, step_angstrom: float) -> Path:
    """A smooth path through (k, 2) picks in order, which runs on for `reach_angstrom` past both ends.

    It may bend any way. Picks that lie too close together to show their direction take the given one.
    """
    groups, start = [0], picks[0]
    for pick in picks[1:]:
        is_far = np.hypot(*(pick - start)) > PICK_SPACING_ANGSTROM
        groups.append(groups[-1] + is_far)
        start = pick if is_far else start
    means = np.column_stack([np.bincount(groups, side) / np.bincount(groups) for side in picks.T])
    if np.ptp(picks @ direction) < reach_angstrom / 2 or len(means) == 1:
        means = picks.mean(axis=0) + np.outer((0, 1), direction)
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(means, axis=0).T))]
    sides = [Points(along, side - side[0], np.zeros(len(along))) for side in means.T]
    stiffness = Stiffness.likeliest(sides, swings=False) if len(along) > 4 else Stiffness(1e8)
    beyond = 2 * reach_angstrom + PICK_SPACING_ANGSTROM
    dense = np.arange(-beyond, along[-1] + beyond, step_angstrom)
    points = means[0] + np.column_stack([stiffness.smooth(side, dense) for side in sides])
    path = Path.through(points, step_angstrom)
    places = path.locate(picks)[0]
    first, last = (
        (places.min() - reach_angstrom) / step_angstrom,
        (places.max() + reach_angstrom) / step_angstrom,
    )
    return Path(path.points[max(int(first), 0) : int(last) + 2], step_angstrom)
