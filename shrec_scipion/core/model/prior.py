"""How much filaments bend, tilt and vary in their twist and rise: the prior on a track.

Each term is normally distributed, with a standard deviation that is learnt from the sample. So a stiff,
regular specimen is held to its lattice, and a flexible one is allowed to deviate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Sequence

import numpy as np
from scipy import linalg

from shrec_scipion.core.helix.bessel import LARGEST_TILT_RAD, STEEPEST_TILT_RAD, TYPICAL_TILT_RAD
from shrec_scipion.core.model.track import Track

# A wander is the standard deviation of a random walk after this length.
WANDER_ANGSTROM = 1000.0
# Beyond this many standard deviations the penalty grows only logarithmically, which tolerates breaks.
OUTLIER_SIGMA = 3.0
# Standard deviations of the axis' mean offset from the strip's middle row, and of its slope.
AXIS_OFFSET_ANGSTROM, AXIS_SLOPE = 5.0, 0.02
# A learnt standard deviation stays above LEAST_SHARE of its default. One update changes it by at most the
# factor LARGEST_CHANGE.
LEAST_SHARE, LARGEST_CHANGE = 0.02, 4.0
# MacKay's update converges slowly, so its factor is raised to this power.
OVER_RELAXATION = 1.4
LEARNT = ("twist_wander", "rise_wander", "tilt_wander", "bend", "tilt_spread", "twist_spread", "rise_spread")


@dataclass(frozen=True)
class Flexibility:
    """The prior's standard deviations. The defaults, where a fit starts, suit a flexible filament.

    Attributes:
        twist_wander, tilt_wander, bend: in radians, of the azimuth, the tilt and the direction in the image.
        rise_wander: in Å, of the height.
        tilt_spread: in radians, between filaments.
        twist_spread: in radians per Å, between filaments.
        rise_spread: as a share of the rise, between filaments.
        flattening_angstrom, flattening_spread_angstrom: the mean and the spread between filaments.
    """

    twist_wander: float = float(np.radians(8))
    rise_wander: float = 1.0
    tilt_wander: float = float(np.radians(2))
    bend: float = 0.05
    tilt_spread: float = float(TYPICAL_TILT_RAD)
    twist_spread: float = float(np.radians(5) / WANDER_ANGSTROM)
    rise_spread: float = 0.003
    flattening_angstrom: float = 0.0
    flattening_spread_angstrom: float = 1.0

    def learnt(self, steps: Sequence[Step]) -> Flexibility:
        """Updated from one step per strip: sum of squares over well-determined terms (MacKay 1992)."""
        squares, counts = np.sum([step.statistics for step in steps], axis=0)
        # One pseudo-observation at the present value keeps it unchanged where the data say nothing.
        factors = np.clip(
            ((squares + 1) / (counts + 1)) ** (OVER_RELAXATION / 2), 1 / LARGEST_CHANGE, LARGEST_CHANGE
        )
        sizes = {
            name: max(getattr(self, name) * float(factor), LEAST_SHARE * getattr(Flexibility, name))
            for name, factor in zip(LEARNT, factors)
        }
        return replace(self, **sizes)


@dataclass(frozen=True)
class Step:
    """A Gauss-Newton step on one track.

    Attributes:
        gain: the log likelihood that the step is expected to gain.
        cost: the Occam penalty of the track's parameters.
        statistics: (2, learnt) the sums of squares and the counts that `Flexibility.learnt` needs.
        drift: (2,) the steady drift of rot (rad/Å) and of height (Å/Å) along z. It is minus the filament's
            excess twist and its relative stretch.
        drift_information: (2, 2) this filament's Fisher information on the sample's mean drift.
        drift_pull: (2,) the gradient of its log likelihood with respect to that mean.
        covariance: (k, 2, 2) of rot and height at each knot.
        misfit, precision: (2, k) how far each knot's own columns would move its rot and its height if there
            were no prior, and the inverse variance of that.
    """

    track: Track
    gain: float
    cost: float
    statistics: np.ndarray
    drift: np.ndarray
    drift_information: np.ndarray
    drift_pull: np.ndarray
    covariance: np.ndarray
    misfit: np.ndarray
    precision: np.ndarray


@lru_cache(maxsize=64)
def _differences(knots: int) -> tuple[np.ndarray, np.ndarray]:
    """The square matrix from the unknowns to the prior's terms, and the kind of each term.

    The unknowns are rot, height, tilt and axis at each knot, then the steady drifts of rot and height.
    The kinds are numbered as in `LEARNT`, followed by the means of rot, height and axis, and the axis' slope.
    """
    eye = np.eye(4 * knots + 2)
    rot, height, tilt, axis = eye[:-2].reshape(4, knots, -1)
    groups = [
        np.diff(rot, axis=0) - eye[-2],
        np.diff(height, axis=0) - eye[-1],
        np.diff(tilt, axis=0),
        np.diff(axis, 2, axis=0),
        tilt.mean(axis=0),
        eye[-2],
        eye[-1],
        *(each.mean(axis=0) for each in (rot, height, axis)),
        (axis[-1] - axis[0]) / (knots - 1),
    ]
    kinds = np.repeat(np.arange(len(groups)), [len(np.atleast_2d(group)) for group in groups])
    return np.vstack(groups), kinds


def _with_foreshortening(matrix: np.ndarray, kinds: np.ndarray, track: Track) -> np.ndarray:
    """The matrix of `_differences`, with the coupling of tilt to height that a steep track has.

    At 45° half a degree of tilt stretches a filament by 1 %, which would otherwise be taken for its rise.
    Near the image plane the stretch is of second order in the tilt, and is left to the next step.
    """
    if abs(track.tilt_rad.mean()) <= LARGEST_TILT_RAD:
        return matrix
    tilt, matrix = (track.tilt_rad[1:] + track.tilt_rad[:-1]) / 2, matrix.copy()
    rows, first = np.flatnonzero(kinds == LEARNT.index("rise_wander")), 2 * len(track.tilt_rad)
    for end in (0, 1):
        matrix[rows, first + end + np.arange(len(tilt))] = (
            track.sense * track.spacing_angstrom * np.tan(tilt) / np.cos(tilt) / 2
        )
    return matrix


def improve_track(
    track: Track,
    gradient: np.ndarray,
    information: np.ndarray,
    path_angstrom: np.ndarray,
    flexibility: Flexibility,
    cell: tuple[float, float],
) -> Step:
    """One Gauss-Newton step towards the most probable track under the prior `flexibility`.

    Args:
        gradient, information: (k, 4) and (k, 4, 4), of the log likelihood in rot, height, tilt and axis.
        path_angstrom: (k,) the sideways shifts that straightened the strip. They count as bending too.
        cell: the periods of rot (rad) and height (Å), which set the width of the prior on their means.
    """
    knots, spacing = len(gradient), track.spacing_angstrom
    matrix, kinds = _differences(knots)
    walk, falls = np.sqrt(spacing / WANDER_ANGSTROM), -track.sense * spacing
    sizes = np.array([getattr(flexibility, name) for name in LEARNT])
    sizes *= (walk, walk, walk, walk * spacing, 1, spacing, spacing)
    spread = np.r_[sizes, np.array(cell) / np.sqrt(2 * np.pi), AXIS_OFFSET_ANGSTROM, AXIS_SLOPE * spacing][
        kinds
    ]

    # A tilted filament is foreshortened. Rot and height are taken relative to their present means.
    expected = np.cumsum(np.r_[0, falls / np.cos((track.tilt_rad[1:] + track.tilt_rad[:-1]) / 2)])
    rot, slip = (each - each.mean() for each in (track.rot_rad, track.height_angstrom - expected))
    steady = np.array([np.sort(np.diff(each))[knots // 2 - 1] for each in (rot, slip)])
    terms = matrix @ np.r_[rot, slip, track.tilt_rad, track.across_angstrom, steady]
    terms[kinds == LEARNT.index("bend")] += np.diff(path_angstrom, 2)
    matrix = _with_foreshortening(matrix, kinds, track)
    trust = 1 / np.maximum(1, (terms / spread / OUTLIER_SIGMA) ** 2)
    scaled = matrix * (np.sqrt(trust) / spread)[:, None]

    normal, places = linalg.blas.dsyrk(1.0, scaled.T, lower=1), np.arange(4 * knots).reshape(4, knots).T
    # The information was summed in float32, whose rounding must not leave a negative eigenvalue.
    normal[places[:, :, None], places[:, None]] += information * (1 + 1e-4 * np.eye(4))
    factor = linalg.cholesky(normal, lower=True, overwrite_a=True, check_finite=False)
    inverse = linalg.lapack.dtrtri(factor, lower=1)[0]
    change = inverse.T @ (
        inverse @ (np.r_[gradient.T.ravel(), 0, 0] - scaled.T @ (np.sqrt(trust) * terms / spread))
    )
    moves, terms = change[places], (terms + matrix @ change) / spread
    roots = linalg.blas.dtrmm(1.0, inverse, scaled.T, lower=1).T

    squares = terms**2
    penalty = np.minimum(squares, OUTLIER_SIGMA**2) * (1 + np.log(np.maximum(1, squares / OUTLIER_SIGMA**2)))
    counted = (np.minimum(squares, OUTLIER_SIGMA**2), 1 - np.einsum("ij,ij->i", roots, roots))
    drifts = np.searchsorted(kinds, [LEARNT.index("twist_spread"), LEARNT.index("rise_spread")])
    weight = np.sqrt(trust[drifts]) / spread[drifts] * falls
    pose_roots = inverse.T[places[:, :2]]
    moved = replace(
        track.moved(moves[:, 0], moves[:, 1]),
        tilt_rad=np.clip(track.tilt_rad + moves[:, 2], -STEEPEST_TILT_RAD, STEEPEST_TILT_RAD),
        across_angstrom=track.across_angstrom + moves[:, 3],
    )
    drift = terms[drifts] * spread[drifts] / falls
    precision = np.einsum("kaa->ak", information)[:2]
    pull = (gradient - np.einsum("kab,kb->ka", information, moves)).T[:2]
    return Step(
        moved,
        float(np.sum(moves * gradient) - np.sum(moves[:, None] @ information @ moves[..., None]) / 2),
        float(penalty.sum() / 2 + np.log(spread * factor.diagonal()).sum()),
        np.array([np.bincount(kinds, each)[: len(LEARNT)] for each in counted]),
        drift,
        np.outer(weight, weight) * (np.eye(2) - roots[drifts] @ roots[drifts].T),
        weight**2 * drift,
        pose_roots @ pose_roots.transpose(0, 2, 1),
        pull / np.maximum(precision, 1e-9),
        precision,
    )
