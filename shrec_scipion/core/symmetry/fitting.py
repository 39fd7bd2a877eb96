"""Symmetries that account for a list of waves.

The primitive symmetry is the one with the fewest layer lines that still has one for nearly every wave. A
multiple of it has lines to spare, and a false one leaves waves over.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any, Iterator

import numpy as np
from scipy import special

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.symmetry.net import same_net, spanned_by
from shrec_scipion.core.symmetry.waves import Waves
from shrec_scipion.core.types import Symmetry

# A wave is on a line if it is within this many cycles of it over the wall's length.
TOLERANCE_CYCLES = 0.5
# Under a Hann window, lines closer than this many cycles merge.
FEWEST_RISES = 3
PAIRED_WAVES = 14
REFINED = 12
# A net's subgroups of these indices are tried as rivals.
PRIMES = (2, 3, 5)


@dataclass(frozen=True)
class Fit:
    """A symmetry against the waves.

    Attributes:
        explained: (k,) which waves lie on its lines.
        share: their part of the total weight.
        score: in nats, how much better than by chance it places a wave.
        support, support_count: the weight and the number of the waves that it explains and its best
            denser rival does not. Near zero, the waves do not pin this symmetry down.
    """

    symmetry: Symmetry
    explained: np.ndarray
    share: float
    score: float
    support: float
    support_count: int


def rank_symmetries(waves: Waves, length_angstrom: float, cn: int | None = None) -> list[Fit]:
    """The symmetries that the waves span, best first. With `cn`, only those of that order."""
    fits: list[Fit] = []

    def consider(symmetries: Any) -> None:
        wanted = [each for each in symmetries if cn in (None, each.cn) and _seen(each, length_angstrom)]
        fresh = [_judge(each, waves, length_angstrom) for each in wanted]
        tried: list[Symmetry] = []
        for fit in sorted(fresh, key=lambda fit: -fit.score):
            if len(tried) < REFINED and not any(same_net(fit.symmetry, other) for other in tried):
                tried.append(fit.symmetry)
                fit = _judge(_refined(fit.symmetry, waves, length_angstrom), waves, length_angstrom)
                if fit.support_count and _seen(fit.symmetry, length_angstrom):
                    fits.append(fit)
        fits.sort(key=lambda fit: -fit.score)

    consider(_from_pairs(waves, length_angstrom))
    for _ in range(2):
        consider([rival for fit in _distinct(fits)[:3] for rival in subgroups(fit.symmetry)])
    return _distinct(fits)


def subgroups(symmetry: Symmetry) -> Iterator[Symmetry]:
    """The symmetries that keep every second, third or fifth subunit."""
    rise, twist, cn = symmetry.rise_angstrom, symmetry.twist_deg, symmetry.cn
    for prime in PRIMES:
        yield Symmetry(prime * rise, wrap(prime * twist, 360 / cn), cn)
        for turn in range(prime if cn % prime == 0 else 0):
            yield Symmetry(rise, wrap(twist + turn * 360 / cn, 360 * prime / cn), cn // prime)


def supergroups(symmetry: Symmetry) -> Iterator[Symmetry]:
    """The symmetries with two or three subunits in the place of each."""
    rise, twist, cn = symmetry.rise_angstrom, symmetry.twist_deg, symmetry.cn
    for prime in PRIMES[:2]:
        yield Symmetry(rise, wrap(twist, 360 / cn / prime), cn * prime)
        for turn in range(prime):
            yield Symmetry(rise / prime, wrap((twist + turn * 360 / cn) / prime, 360 / cn), cn)


def standard_errors(fit: Fit, waves: Waves, length_angstrom: float) -> tuple[float, float]:
    """Of rise (Å) and twist (degrees), from how the explained waves scatter about their lines."""
    symmetry, waves = fit.symmetry, waves[fit.explained]
    cycles = _cycles(symmetry, waves)
    design = (
        np.column_stack([waves.height_per_angstrom, waves.order / 360]) * np.sqrt(waves.contrast)[:, None]
    )
    scatter = np.sum(waves.contrast * wrap(cycles, 1) ** 2) / max(len(waves) - 2, 1)
    # Few waves can agree by luck. Noise moves a peak by about its width over the root of its contrast.
    least = (symmetry.rise_angstrom / length_angstrom) ** 2 / len(waves)
    rise, twist = np.sqrt(np.diag(np.linalg.pinv(design.T @ design)) * max(scatter, least))
    return float(rise), float(twist)


def strongest_family(waves: Waves, length_angstrom: float) -> tuple[float, float]:
    """The slope Z / n, in 1/Å, on which most weight lies, and that weight. It is -1 / pitch."""
    turning = waves[waves.order > 0]
    if not len(turning):
        return 0.0, 0.0
    order, height = turning.order, turning.height_per_angstrom
    on = np.abs(np.outer(height / order, order) - height) < TOLERANCE_CYCLES / length_angstrom
    best = on[np.argmax(on @ turning.weight)]
    weight = turning.weight * best
    return float((weight * order) @ height / ((weight * order) @ order)), float(weight.sum())


def _from_pairs(waves: Waves, length_angstrom: float) -> Iterator[Symmetry]:
    """What two waves span. A fibril's heavy waves are all of one family, so others are sought out too."""
    slope, _ = strongest_family(waves, length_angstrom)
    apart = np.abs(waves.height_per_angstrom - slope * waves.order) > 2 * TOLERANCE_CYCLES / length_angstrom
    family = np.flatnonzero(~apart)
    lowest = family[np.argsort(waves.order[family], kind="stable")[:2]]
    chosen = sorted({*family[: PAIRED_WAVES // 2], *lowest, *np.flatnonzero(apart)[:PAIRED_WAVES]})
    for first, second in itertools.combinations(chosen, 2):
        pair = waves[[first, second]]
        symmetry = spanned_by(pair.order, pair.height_per_angstrom)
        if symmetry:
            yield symmetry


def _seen(symmetry: Symmetry, length_angstrom: float) -> bool:
    return 0 < symmetry.rise_angstrom <= length_angstrom / FEWEST_RISES


def _cycles(symmetry: Symmetry, waves: Waves) -> np.ndarray:
    """How many cycles each wave advances under one rise and twist: a whole number on a line."""
    return waves.height_per_angstrom * symmetry.rise_angstrom + waves.order * symmetry.twist_deg / 360


def _misses(symmetry: Symmetry, waves: Waves, length_angstrom: float) -> np.ndarray:
    """Each wave's distance from its nearest line, in tolerances."""
    miss = np.abs(wrap(_cycles(symmetry, waves), 1)) * length_angstrom / symmetry.rise_angstrom
    return np.where(waves.order % symmetry.cn == 0, miss / TOLERANCE_CYCLES, np.inf)


def _refined(symmetry: Symmetry, waves: Waves, length_angstrom: float) -> Symmetry:
    """Least squares on the waves that are near lines, which draws in more of them at each round."""
    for reach in (1.5, 1.0, 0.7, 0.5):
        weight = np.sqrt(waves.contrast * np.exp(-((_misses(symmetry, waves, length_angstrom) / reach) ** 2)))
        scale = np.array([symmetry.rise_angstrom, 1.0])
        design = np.column_stack([waves.height_per_angstrom, waves.order / 360]) * weight[:, None] * scale
        step = scale * np.linalg.lstsq(design, wrap(_cycles(symmetry, waves), 1) * weight, rcond=1e-4)[0]
        twist = wrap(symmetry.twist_deg - step[1], 360 / symmetry.cn)
        symmetry = Symmetry(float(abs(symmetry.rise_angstrom - step[0])), float(twist), symmetry.cn)
    return symmetry


def _judge(symmetry: Symmetry, waves: Waves, length_angstrom: float) -> Fit:
    explained = _misses(symmetry, waves, length_angstrom) < 1
    share = min(float(waves.weight[explained].sum() / waves.weight.sum()), 1.0)
    chance = 2 * TOLERANCE_CYCLES * symmetry.rise_angstrom / length_angstrom / symmetry.cn
    score = special.rel_entr(share, chance) + special.rel_entr(1 - share, 1 - chance) if share > chance else 0
    return Fit(symmetry, explained, share, float(score), *_support(symmetry, waves[explained]))


def _support(symmetry: Symmetry, waves: Waves) -> tuple[float, int]:
    """The least weight, and the least number, of these waves that any denser net would lose."""
    around, along = waves.order // symmetry.cn, np.rint(_cycles(symmetry, waves)).astype(int)
    # Indices that share a large factor mark a denser net too.
    common = int(
        np.gcd.reduce((np.outer(around[:8], along) - np.outer(along[:8], around)).ravel(), initial=0)
    )
    if common != 1:
        return 0.0, 0
    rules = [(1, 0, prime) for prime in PRIMES] + [(k, 1, prime) for prime in PRIMES for k in range(prime)]
    lost = np.array([(a * around + b * along) % prime != 0 for a, b, prime in rules])
    return float((lost @ waves.weight).min()), int(lost.sum(axis=1).min())


def _distinct(fits: list[Fit]) -> list[Fit]:
    kept: list[Fit] = []
    for fit in fits:
        if math.isfinite(fit.score) and not any(same_net(fit.symmetry, other.symmetry) for other in kept):
            kept.append(fit)
    return kept
