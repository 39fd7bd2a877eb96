"""What the waves of a map allow one to say."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from shrec_scipion.core.search import Search
from shrec_scipion.core.symmetry.fitting import Fit, rank_symmetries, standard_errors, strongest_family
from shrec_scipion.core.symmetry.net import (
    CROSS_BETA_ANGSTROM,
    FASTEST_FIBRIL_DEG,
    as_candidate,
    fibril_forms,
)
from shrec_scipion.core.symmetry.seam import step_beside_seam
from shrec_scipion.core.symmetry.waves import Waves
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Candidate

CANDIDATES_LISTED = 5
# A rival with less than this share of the best score would only be clutter.
WORTH_LISTING = 0.6
# Weights are in bands of resolution. Lighter waves than this, unless they are many, are no helix.
LEAST_WEIGHT, MANY_WAVES = 0.25, 4
# Any two waves span some net. To be sure of one takes this many, with this share of the weight, that
# every denser net would lose. As many waves that only a sparser net explains make it a pseudo-symmetry.
SUPPORT_COUNT, SUPPORT_SHARE = 3, 0.03
CONFIDENT_SHARE = 0.7
# A pseudo-symmetry has up to this many subunits in the place of one.
MOST_ALIKE = 5
# In nats a wave: half of what a net of twice the rise loses.
LEAST_LEAD = math.log(2) / 2
# Less of a turn than this from end to end is a straight stack, or merely an oval.
LEAST_TURN_DEG = 5.0
# With less of a turn than this, a C1 net could be a denser one seen about the wrong axis.
PLAIN_TURN_DEG = 30.0


@dataclass(frozen=True)
class Reading:
    """What a map shows about one axis: its `wall_power`, the waves in that, and their symmetries."""

    power: np.ndarray
    pixel_angstrom: float
    radius_angstrom: float
    length_angstrom: float
    waves: Waves
    fits: list[Fit]

    @property
    def explained_weight(self) -> float:
        """That of the best net, or of the best single family of helices if that is more."""
        net = self.fits[0].share * self.waves.weight.sum() if self.fits else 0.0
        return max(float(net), strongest_family(self.waves, self.length_angstrom)[1])

    @property
    def plain_repeat(self) -> bool:
        """Whether the best net is a shift with hardly a turn, which holds about any axis."""
        best = self.fits[0].symmetry
        return (
            best.cn == 1 and abs(best.twist_deg) * self.length_angstrom < PLAIN_TURN_DEG * best.rise_angstrom
        )

    def candidate(self, fit: Fit) -> Candidate:
        errors = standard_errors(fit, self.waves, self.length_angstrom)
        return as_candidate(fit.symmetry, fit.score, errors, self.radius_angstrom)


def conclude(reading: Reading) -> Search:
    """The verdict, its reason and the candidates."""
    best = reading.fits[0] if reading.fits else None
    if reading.explained_weight < LEAST_WEIGHT and not (best and best.explained.sum() >= MANY_WAVES):
        return Search(NONE, "No turn and shift maps this density onto itself, beyond its cylindrical mean.")
    slope, family_weight = strongest_family(reading.waves, reading.length_angstrom)
    # One stray peak beside a fibril's family would give it a rise.
    least_support = 2 if 360 * abs(slope) * CROSS_BETA_ANGSTROM <= FASTEST_FIBRIL_DEG else 1
    off_family = (
        np.abs(reading.waves.height_per_angstrom - slope * reading.waves.order) * reading.length_angstrom > 1
    )
    if (
        not best
        or np.sum(best.explained & off_family) < least_support
        or reading.waves.weight[best.explained].sum() < (1 - SUPPORT_SHARE) * family_weight
    ):
        return _one_family(reading, slope)
    others = reading.fits[1:]
    twin = next((fit for fit in others if _is_exact_form(fit, best) or _is_pseudo_form(fit, best)), None)
    rivals = [fit for fit in others if fit is not twin and fit.score > WORTH_LISTING * best.score]
    fits = [best, *([twin] if twin else []), *rivals]
    candidates = [reading.candidate(fit) for fit in fits[:CANDIDATES_LISTED]]
    search = Search(
        *_verdict(reading, twin),
        candidates,
        measurements={"explained_share": best.share},
    )
    return _with_seam(search, reading)


def under_given_cn(free: Search, reading: Reading, cn: int) -> Search:
    """Put the candidates of the user's Cn first, and say that the map prefers another."""
    best = free.candidates[0]
    given = [entry for entry in free.candidates if entry.symmetry.cn == cn and entry.rise_assumed]
    if not given and best.symmetry.cn % cn == 0:
        given = [replace(best, symmetry=replace(best.symmetry, cn=cn))]
    if not given:
        given = [
            reading.candidate(fit) for fit in rank_symmetries(reading.waves, reading.length_angstrom, cn)
        ]
    others = [entry for entry in free.candidates if entry.symmetry.cn != cn]
    reason = f"C{cn} was given, but the map is better described by {best.symmetry}."
    candidates = (given[:2] + others)[:CANDIDATES_LISTED]
    return replace(
        free, verdict=AMBIGUOUS, reason=free.reason if best.rise_assumed else reason, candidates=candidates
    )


def _is_exact_form(fit: Fit, best: Fit) -> bool:
    index = (fit.symmetry.rise_angstrom / fit.symmetry.cn) / (best.symmetry.rise_angstrom / best.symmetry.cn)
    gained = np.sum(fit.explained & ~best.explained)
    return bool(
        index < MOST_ALIKE + 0.5 and gained >= SUPPORT_COUNT and fit.share > best.share + SUPPORT_SHARE
    )


def _is_pseudo_form(fit: Fit, best: Fit) -> bool:
    """Whether this denser net would pass but for the best one, whose extra lines may be the map's flaws."""
    is_denser = not (fit.explained & ~best.explained).any() and _is_exact_form(best, fit)
    return is_denser and fit.share >= CONFIDENT_SHARE * best.share and fit.support_count >= SUPPORT_COUNT


def _verdict(reading: Reading, twin: Fit | None) -> tuple[str, str]:
    fits, waves = reading.fits, reading.waves
    best = fits[0]
    explains = f"{best.symmetry} explains {100 * best.share:.0f} % of the map's regular detail"
    if twin:
        rival = f"{twin.symmetry} explains {100 * twin.share:.0f} %"
        return AMBIGUOUS, f"{explains}, and {rival}: the subunits may be alike but not all equal."
    if reading.plain_repeat:
        return (
            AMBIGUOUS,
            f"{explains}, but so plain a repeat holds about any axis and may hide a smaller step.",
        )
    if best.share < CONFIDENT_SHARE:
        return AMBIGUOUS, f"The best symmetry leaves much over: {explains}."
    if best.support_count < SUPPORT_COUNT or best.support < SUPPORT_SHARE * waves.weight.sum():
        return AMBIGUOUS, f"{explains}, but few layer lines bear it out; a sharper map would."
    if len(fits) > 1 and best.score - fits[1].score < LEAST_LEAD:
        return (
            AMBIGUOUS,
            f"{explains}, but {fits[1].symmetry} does nearly as well; a sharper map would part them.",
        )
    return CONFIDENT, f"{explains}, on {best.explained.sum()} layer lines, and has no near rival."


def _with_seam(search: Search, reading: Reading) -> Search:
    net = search.candidates[0]
    step = step_beside_seam(net.symmetry, reading.power, reading.radius_angstrom, reading.pixel_angstrom)
    if step is None:
        return search
    steps = round(step.rise_angstrom / net.symmetry.rise_angstrom)
    reason = f"Two kinds of subunit alternate and meet at a seam: {step} holds everywhere but there."
    if steps == 1:
        return replace(search, verdict=AMBIGUOUS, reason=reason)
    errors = (steps * net.rise_error_angstrom, steps * net.twist_error_deg)
    candidates = [as_candidate(step, net.evidence, errors, reading.radius_angstrom), *search.candidates]
    reason = f"{reason[:-1]}, and the second candidate holds if the two kinds count as one."
    return replace(search, verdict=AMBIGUOUS, reason=reason, candidates=candidates[:CANDIDATES_LISTED])


def _one_family(reading: Reading, slope: float) -> Search:
    """The map shows continuous helices, which fix the ratio of twist to rise and neither one."""
    length, waves, rate_deg = reading.length_angstrom, reading.waves, -360 * slope
    if abs(rate_deg) * length < LEAST_TURN_DEG:
        return Search(NONE, "The density neither twists nor repeats along its axis.")
    pitch = f"{'right' if rate_deg > 0 else 'left'}-handed helices of pitch {1 / abs(slope):.1f} Å"
    reason = f"The map shows {pitch}, but no subunits along them, so it does not give the rise"
    if abs(rate_deg) * CROSS_BETA_ANGSTROM > FASTEST_FIBRIL_DEG:
        return Search(AMBIGUOUS, f"{reason}.", measurements={"pitch_angstrom": 1 / abs(slope)})
    on = np.abs(waves.height_per_angstrom - slope * waves.order) < 1 / length
    paired = waves.weight[on & (waves.order % 2 == 1)].sum() < SUPPORT_SHARE * waves.weight[on].sum()
    single, *pairs = fibril_forms(rate_deg, CROSS_BETA_ANGSTROM)
    forms = pairs if paired else [single]
    candidates = [as_candidate(form, 0.0, (0.0, 0.0), reading.radius_angstrom, True) for form in forms]
    reason += f"; the candidates assume an amyloid's {CROSS_BETA_ANGSTROM} Å."
    return Search(AMBIGUOUS, reason, candidates, measurements={"crossover_angstrom": 0.5 / abs(slope)})
