"""How sure we are of the best lattice, and the words for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.engines.lattice.fit import Fit
from shrec_scipion.core.engines.lattice.lattice import Lattice
from shrec_scipion.core.engines.lattice.peaks import CERTAIN_SIGMA, Peak
from shrec_scipion.core.engines.lattice.pieces import LOWEST_HEIGHT, PIECE_ANGSTROM, Pieces
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, Candidate, Symmetry

# The lead over every rival, in standard errors, that `confident` needs.
CONFIDENT_SIGMA = 4.0
# However many filaments there are, model error can shift this share of the evidence in dispute.
MODEL_ERROR = 0.002
UNMENDED_AXIS = 0.25
# Lines beyond the two that span a lattice are its only test. Together they must gain this many nats.
CONFIRMING_NATS = 100.0
# A peak is unexplained when the model puts less than this share of its power there.
EXPLAINED_SHARE = 0.3
# Unexplained peaks may hold this share of all squared strengths. Squares discount the faint ripples that
# phase-flipping in a small box leaves at high resolution.
UNEXPLAINED_ALLOWED = 0.05
# RELION's local search should cover this many errors, and at least these shares of a line's spacing.
RANGE_SIGMA, LEAST_RANGE = 5.0, 0.02


@dataclass(frozen=True)
class Judgement:
    """A verdict, its reason, and the smallest lead over a rival, in standard errors.

    It is `final` if more filaments would not make it `confident`.
    """

    verdict: str
    reason: str
    lead_sigma: float
    final: bool = False


def right_handed(fit_lattice: Lattice) -> Lattice:
    """The lattice, or its mirror image, whichever has a positive twist."""
    return (
        fit_lattice
        if fit_lattice.symmetry.twist_deg >= 0
        else replace(fit_lattice, orders=-fit_lattice.orders)
    )


def model_error(winner: Fit, rival: Fit, resolution_angstrom: float) -> float:
    """Nats that model error could move, on the lines to which the rival gives another order or height."""
    orders, heights = winner.indices @ winner.lattice.orders, winner.indices @ winner.lattice.heights
    same_order = np.abs(orders)[:, None] == np.abs(rival.indices @ rival.lattice.orders)
    same_height = np.abs(heights[:, None] - rival.indices @ rival.lattice.heights) < 0.25 / PIECE_ANGSTROM
    disputed = np.maximum(winner.profiles.gain, 0) * ~(same_order & same_height).any(axis=1)
    # An axis that was off by some amount between pieces is still off by a part of it within them.
    axis_error = UNMENDED_AXIS * max(fit.shifts[0].std() for fit in (winner, rival))
    power = np.abs(winner.profiles.values) ** 2
    phase = 2 * np.pi * axis_error * np.linspace(0, 1 / resolution_angstrom, power.shape[1])
    return float(disputed @ np.hypot(MODEL_ERROR, power @ phase**2 / (power.sum(axis=1) + 1e-30)))


def _leads(winner: Fit, rival: Fit, resolution_angstrom: float) -> tuple[float, float]:
    """The winner's lead, in units of the filaments' disagreement on it and in units of model error."""
    votes = winner.placement.support - rival.placement.support
    votes = votes[np.maximum(winner.placement.log_odds, rival.placement.log_odds) > 0]
    lead = winner.evidence - rival.evidence
    if len(votes) < 2 or lead <= 0:
        return 0.0, 0.0
    votes += (lead - votes.sum()) / len(votes)
    # Noise gives a log likelihood ratio a variance of twice its mean. Its root has a steady one, 1/2, and
    # one loud filament cannot then speak for many.
    votes = np.sign(votes) * np.sqrt(np.abs(votes))
    if votes.mean() <= 0:
        return 0.0, 0.0
    # Few filaments give an unsure variance: Student's t, as a normal deviate by Wallace's approximation.
    freedom = len(votes) - 1
    sigma = np.sqrt(
        freedom * np.log1p(len(votes) * votes.mean() ** 2 / max(votes.var(ddof=1), 0.5) / freedom)
    )
    return float(sigma), lead / (model_error(winner, rival, resolution_angstrom) + 1e-30)


def lead_sigma(winner: Fit, rival: Fit, resolution_angstrom: float) -> float:
    """The winner's lead in standard errors: from how far the filaments agree on it, and from model error."""
    noise, model = _leads(winner, rival, resolution_angstrom)
    return float(1 / np.hypot(1 / noise, 1 / model)) if noise else 0.0


def _outlasts_more_data(winner: Fit, rival: Fit, resolution_angstrom: float) -> bool:
    """Whether model error, which grows with the data as the lead does, would keep this rival close."""
    noise, model = _leads(winner, rival, resolution_angstrom)
    # The true lead may exceed the measured one by a few of its standard errors.
    return noise >= CONFIDENT_SIGMA and model * (1 + CONFIDENT_SIGMA / noise) < CONFIDENT_SIGMA


def unexplained(fit: Fit, peaks: Sequence[Peak], pieces: Pieces) -> list[Peak]:
    """The certain peaks on which the model puts little power."""
    gain = np.maximum(fit.profiles.gain, 0)
    heights = fit.indices @ fit.rates.heights
    spread = np.einsum("la,ab,lb->l", fit.indices, fit.rates.spread, fit.indices)
    width = np.sqrt((0.5 / PIECE_ANGSTROM) ** 2 + spread + (0.005 * heights) ** 2)
    missed = []
    for peak in peaks:
        power = gain @ np.exp(-0.5 * ((heights - peak.height) / width) ** 2) / len(pieces.spectra)
        if peak.sigma > CERTAIN_SIGMA and power < EXPLAINED_SHARE * peak.strength:
            missed.append(peak)
    return missed


def off_row_gain(fit: Fit) -> float:
    """Nats gained by the lines that lie off the best single row through the origin.

    One row alone is a smooth coil or a fibril: it fixes a pitch, and no rise.
    """
    gain = np.maximum(fit.profiles.gain, 0)
    in_row = np.outer(fit.indices[:, 0], fit.indices[:, 1]) == np.outer(fit.indices[:, 1], fit.indices[:, 0])
    return float(gain.sum() - (in_row @ gain).max())


def _stacks_its_orders(fit: Fit, pieces: Pieces) -> bool:
    """Whether lines of nearby orders share a height. Such a lattice mimics others, so may miss nothing."""
    indices = fit.lattice.lines(pieces.band.half_height_angstrom, 4 * pieces.band.resolution_angstrom)
    return bool((indices @ fit.lattice.heights < LOWEST_HEIGHT).any())


def twists_slowly(symmetry: Symmetry) -> bool:
    """Whether the line of order Cn is lost in the equator.

    Every order then shares its height with the next, and the profile is lopsided, which pulls the axis aside.
    A lattice of lower orders at the same heights can win by any margin.
    """
    return symmetry.cn * abs(symmetry.twist_deg) / 360 / symmetry.rise_angstrom < LOWEST_HEIGHT


def judge(fits: Sequence[Fit], peaks: Sequence[Peak], pieces: Pieces) -> Judgement:
    """The verdict on the first of the ranked fits."""
    best, name = fits[0], right_handed(fits[0].lattice).symmetry
    leads = [lead_sigma(best, rival, pieces.band.resolution_angstrom) for rival in fits[1:]]
    lead = min(leads, default=0.0)
    missed = unexplained(best, peaks, pieces)
    strong = sum(peak.strength**2 for peak in missed) > UNEXPLAINED_ALLOWED * sum(
        p.strength**2 for p in peaks
    )
    if strong or (len(missed) > 1 and _stacks_its_orders(best, pieces)):
        spacings = ", ".join(f"{1 / peak.height:.1f}" for peak in missed[:3])
        reason = (
            f"{name} fits best, but leaves the layer lines at {spacings} Å unexplained; "
            "the sample may be mixed, or not a plain helix."
        )
    elif min(np.sort(np.maximum(best.profiles.gain, 0))[:-2].sum(), off_row_gain(best)) < CONFIRMING_NATS:
        reason = f"{name} fits best, but too few layer lines show to confirm it; more filaments would."
    elif twists_slowly(name):
        reason = (
            f"{name} fits best, but it twists so slowly that its layer lines overlap, and another Cn or "
            "twist can look alike; more filaments would not separate them, but an end view would show Cn."
        )
        return Judgement(AMBIGUOUS, reason, lead, final=True)
    elif lead < CONFIDENT_SIGMA:
        close = [fit for fit, sigma in zip(fits[1:], leads) if sigma < CONFIDENT_SIGMA]
        rivals = "; ".join(str(right_handed(fit.lattice).symmetry) for fit in close) or "lattices not fitted"
        final = any(_outlasts_more_data(best, fit, pieces.band.resolution_angstrom) for fit in close)
        remedy = (
            "more filaments would not separate them, so refine each in RELION"
            if final
            else "more filaments, a finer pixel or refining each in RELION would separate them"
        )
        reason = f"{name} leads by only {lead:.1f} standard errors (rivals: {rivals}); {remedy}."
        return Judgement(AMBIGUOUS, reason, lead, final)
    else:
        reason = (
            f"{name} explains the layer lines and leads every rival by {lead:.1f} standard errors or more."
        )
        return Judgement(CONFIDENT, reason, lead)
    return Judgement(AMBIGUOUS, reason, lead)


def as_candidate(fit: Fit) -> Candidate:
    """The right-handed symmetry, with errors carried over from the heights of the two basic lines."""
    lattice = right_handed(fit.lattice)
    symmetry = lattice.symmetry
    # Each line obeys n twist / 360 + Z rise = m, so a change of Z moves (twist / 360, rise) as follows.
    response = -symmetry.rise_angstrom * np.linalg.inv(np.column_stack([lattice.orders, lattice.heights]))
    twist_error, rise_error = np.sqrt(np.diag(response @ fit.rates.error @ response.T)) * (360, 1)
    # Tilt stretches every line alike, so an error in it moves the rise alone.
    stretch = np.average(
        1 / np.cos(fit.placement.tilt_rad[:, 0]) - 1, weights=fit.placement.share[:, 0] + 1e-9
    )
    rise_error = np.hypot(rise_error, 0.2 * stretch * symmetry.rise_angstrom)
    rise_reach = max(RANGE_SIGMA * rise_error, LEAST_RANGE * symmetry.rise_angstrom)
    twist_reach = max(RANGE_SIGMA * twist_error, LEAST_RANGE * 360 / np.abs(lattice.orders).sum())
    return Candidate(
        symmetry,
        fit.evidence,
        float(rise_error),
        float(twist_error),
        (symmetry.rise_angstrom - float(rise_reach), symmetry.rise_angstrom + float(rise_reach)),
        (symmetry.twist_deg - float(twist_reach), symmetry.twist_deg + float(twist_reach)),
    )
