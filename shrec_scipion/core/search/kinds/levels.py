"""Whether curves rise at two distinct slopes, or at one that varies smoothly.

A curve is a track's azimuth or height at each knot. Its slope has three parts: a mean, a white noise that
makes the curve wander, and a smooth part that is correlated from knot to knot. The rival model adds two
levels, between which the slope switches at random. Both likelihoods come from one Kalman filter, which for
two levels is the interacting multiple model filter (Blom and Bar-Shalom 1988). It sums over where the
switches lie, so states are found even if their stretches are too short to be seen one by one.
"""

from __future__ import annotations

import logging
from itertools import product
from typing import NamedTuple, Sequence

import numpy as np
from scipy import optimize, special

from shrec_scipion.core.model.prior import OUTLIER_SIGMA

log = logging.getLogger(__name__)

# Two levels must gain this log likelihood beyond their price.
CLEAR_GAIN = 10.0
# Their price for each curve. An even spread between curves is smooth, yet can beat a Gaussian of its variance
# by the difference of their entropies.
EVEN_GAIN = float(np.log(np.pi * np.e / 6) / 2)
# The rarer level needs SMALLEST_SHARE of the length. Each must reach the chance SURE in FEWEST_CURVES curves.
SMALLEST_SHARE, FEWEST_CURVES, SURE = 0.05, 6, 0.9
# The levels are at least so many standard deviations of the smooth part apart.
LEAST_GAP = 6.0
# A slope is remembered for at least so many knots. A briefer one cannot be told from a jump of the track.
SHORTEST_MEMORY = 3.0
# A knot with no data gets this variance. A larger one would cost the filter its precision.
UNSEEN_VARIANCE = 1e6

# The unknowns of one level, and three more for two. Slopes are in units of their scatter from knot to knot.
#   MEAN            the mean slope
#   NOISE           the log of a factor on the stated errors
#   WANDER, SMOOTH  the log standard deviations of those parts. With two levels, SMOOTH is in gap / LEAST_GAP
#   MEMORY, DWELL   the log of the knots after which the smooth part, and the level, is forgotten
#   GAP, ODDS       the log of the levels' difference, and of the odds on the upper one
MEAN, NOISE, WANDER, SMOOTH, MEMORY, GAP, ODDS, DWELL = range(8)
_MEMORIES, _ODDS = (np.log(SHORTEST_MEMORY), 10.0), special.logit(1 - SMALLEST_SHARE)
BOUNDS = [(-5, 5), (-2, 2), (-5, 1), (-5, 0.5), _MEMORIES, (-2, 3), (-_ODDS, _ODDS), _MEMORIES]


class _Padded(NamedTuple):
    """f curves, padded to the k knots of the longest. All are (k, f)."""

    values: np.ndarray
    variances: np.ndarray
    is_held: np.ndarray

    @staticmethod
    def of(curves: Sequence[np.ndarray], variances: Sequence[np.ndarray]) -> _Padded:
        lengths = np.array(list(map(len, curves)))
        is_held = np.arange(lengths.max())[:, None] < lengths
        padded = _Padded(np.zeros(is_held.shape), np.ones(is_held.shape), is_held)
        padded.values.T[is_held.T] = np.concatenate(curves)
        padded.variances.T[is_held.T] = np.concatenate(variances)
        return padded


def two_levels(
    curves: Sequence[np.ndarray], variances: Sequence[np.ndarray], least_swing: float = 0.0
) -> np.ndarray | None:
    """The (2,) steps from knot to knot between which curves switch, the commoner first. None if one will do.

    Args:
        curves, variances: each is (k,), for its own k of at least 2.
        least_swing: a mean stretch of either level must take a curve this far from its mean slope's line.
    """
    if len(curves) < 2 * FEWEST_CURVES:
        return None
    slopes = np.concatenate([np.diff(each) for each in curves])
    middle = np.median(slopes)
    # A standard deviation that ignores a few jumps, and takes in the rarest level.
    tail = SMALLEST_SHARE / 2
    unit = np.ptp(np.quantile(slopes, [tail, 1 - tail])) / (2 * special.ndtri(1 - tail)) + 1e-12
    data = _Padded.of(
        [(each - each[0] - middle * np.arange(len(each))) / unit for each in curves],
        [np.minimum(each / unit**2, UNSEEN_VARIANCE) for each in variances],
    )
    one, smooth = _likeliest(data, np.array(list(product([0], [0], (-3.5, -2, -0.5), (-2, -0.5), (2, 6)))))
    two, switching = max((_likeliest(data, starts) for starts in _starts_of_two(one)), key=lambda fit: fit[1])
    if switching - smooth > CLEAR_GAIN:
        # One level must not lose just because its fit stopped at a poorer optimum.
        smooth = max(smooth, _likeliest(data, np.array([[*two[:SMOOTH], one[SMOOTH], two[DWELL]]]))[1])
    share, gain = special.expit(two[ODDS]), switching - smooth - EVEN_GAIN * len(curves)
    levels = middle + unit * (two[MEAN] + np.exp(two[GAP]) * (np.array([0, 1]) - share))
    swing = np.ptp(levels) * np.exp(two[DWELL])
    log.info("Two levels of drift, %s, with a swing of %.2g, gain %.0f over one", levels, swing, gain)
    is_sure = _filtered(two[None], data)[1][0] > SURE
    if gain < CLEAR_GAIN or swing < least_swing or is_sure.sum(axis=1).min() < FEWEST_CURVES:
        return None
    return levels[::-1] if share > 0.5 else levels


def _starts_of_two(one: np.ndarray) -> list[np.ndarray]:
    """Two sets of (n, 8) starts, whose levels explain one level's smooth part, or else its wander.

    Short stretches of a far level look like wander.
    """
    smooth, brief = [], []
    for odds, wander in product(np.linspace(-_ODDS, _ODDS, 7), (one[WANDER], -0.5)):
        to_gap = -np.log(special.expit(odds) * special.expit(-odds)) / 2
        smooth.append((one[MEAN], one[NOISE], wander, -0.5, 3, one[SMOOTH] + to_gap, odds, one[MEMORY]))
        brief.append((one[MEAN], one[NOISE], wander - 1, -0.5, 3, one[WANDER] + to_gap, odds, _MEMORIES[0]))
    return [np.array(smooth), np.array(brief)]


def _likeliest(data: _Padded, starts: np.ndarray) -> tuple[np.ndarray, float]:
    """The unknowns and their log likelihood, from the best of (n, p) starts."""
    bounds, nudge = BOUNDS[: starts.shape[1]], 1e-5
    starts = starts.astype(float).clip(*np.transpose(bounds))
    likelihoods, count = _filtered(starts, data)[0], data.is_held.sum()

    def cost(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        here, *near = -_filtered(unknowns + nudge * np.eye(len(bounds) + 1, len(bounds), -1), data)[0] / count
        return here, (np.array(near) - here) / nudge

    found = optimize.minimize(
        cost,
        starts[likelihoods.argmax()],
        jac=True,
        bounds=bounds,
        options={"ftol": 0.02 / count, "maxfun": 40},
    )
    return found.x, -found.fun * count


def _filtered(unknowns: np.ndarray, data: _Padded) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) log likelihoods, and the (n, levels, f) largest chance of each level along each curve.

    Args:
        unknowns: (n, 5) for one level, or (n, 8) for two.
    """
    own, (values, variances, is_held) = unknowns.T[:, :, None, None], data
    noise, wander, smooth = np.exp(2 * own[NOISE : SMOOTH + 1])
    # `kept` is the smooth part's correlation between knots; `stays` the chance of no new draw of the level.
    kept, levels, shares, stays = np.exp(-np.exp(-own[MEMORY])), own[MEAN], np.ones((1, 1, 1)), 1.0
    if len(own) > GAP:
        shares = special.expit(own[ODDS] * np.array([[-1], [1]]))
        levels = levels + np.exp(own[GAP]) * (np.array([[0], [1]]) - shares[:, 1:])
        smooth, stays = (
            np.minimum(smooth, 1) * np.exp(2 * own[GAP]) / LEAST_GAP**2,
            np.exp(-np.exp(-own[DWELL])),
        )
    # Under each level: its chance, the curve's value and smooth slope, and their (co)variances vv, vs and ss.
    chance, value, slope, vv, vs, ss = np.broadcast_arrays(
        shares, values[0], 0.0, noise * variances[0], 0.0, smooth
    )
    total, surest = np.zeros(len(unknowns)), np.zeros(chance.shape)
    for seen, variance, is_seen in zip(values[1:], variances[1:], is_held[1:]):
        if len(own) > GAP:
            # Each level takes in the estimate of the other, by the chance of a switch from there.
            arriving = (1 - stays) * shares * chance[:, ::-1]
            chance = stays * chance + (1 - stays) * shares
            other = arriving / chance
            dv, ds = value[:, ::-1] - value, slope[:, ::-1] - slope
            value, slope = value + other * dv, slope + other * ds
            vv, vs, ss = (
                each + other * (each[:, ::-1] - each + (1 - other) * apart)
                for each, apart in ((vv, dv * dv), (vs, dv * ds), (ss, ds * ds))
            )
        # Where a track is lost, it may come back a whole subunit away.
        astray = wander + UNSEEN_VARIANCE * (variance >= UNSEEN_VARIANCE)
        value, vv, vs = value + slope + levels, vv + 2 * vs + ss + astray, kept * (vs + ss)
        slope, ss = kept * slope, kept**2 * ss + (1 - kept**2) * smooth
        error, spread = seen - value, vv + noise * variance
        # A gross error is a jump of the track. It moves the value, and says little about the slope.
        widened = np.maximum(spread, (error / OUTLIER_SIGMA) ** 2)
        vv, chance = vv + widened - spread, chance * np.exp(-(error**2) / (2 * widened)) / np.sqrt(widened)
        likelihood = chance.sum(axis=1, keepdims=True)
        total, chance = total + np.log(likelihood[:, 0]) @ is_seen, chance / likelihood
        surest = np.maximum(surest, chance * is_seen)
        value, slope = value + vv / widened * error, slope + vs / widened * error
        vv, vs, ss = vv - vv**2 / widened, vs - vv * vs / widened, ss - vs**2 / widened
    return total, surest
