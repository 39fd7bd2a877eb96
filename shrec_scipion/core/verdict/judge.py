"""The verdict on ranked fits."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.align.refine import Fit, skipped_twist
from shrec_scipion.core.helix.amyloid import CROSSOVER_RANGE_ANGSTROM, is_cross_beta
from shrec_scipion.core.helix.forms import slowest_family
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.core.verdict.compare import extra_share, is_within, lead_over, stack_alike
from shrec_scipion.core.verdict.residual import Residual
from shrec_scipion.core.verdict.settings import VERDICT

log = logging.getLogger(__name__)


def second_family_gain(fit: Fit) -> float:
    """The gain of the layer lines that lie off the strongest row through the origin of the (n, Z) plane.

    One row alone is a family of continuous helices, which fixes a pitch but no rise.
    """
    gain, indices = fit.gain[1:].clip(0), fit.model.indices[1:]
    in_row = np.outer(indices[:, 0], indices[:, 1]) == np.outer(indices[:, 1], indices[:, 0])
    return float(gain.sum() - (in_row @ gain).max(initial=0))


def is_lattice(fit: Fit) -> bool:
    """Whether the fit has significant layer lines in two directions, as is needed to fix a rise."""
    return second_family_gain(fit) > VERDICT.confirming_evidence / 5


def symmetry_errors(
    model: HelixModel, drift_covariance: np.ndarray, tracks: Sequence[Track]
) -> tuple[float, float]:
    """The standard errors of rise (Å) and twist (°), mainly from the scatter between filaments.

    Args:
        drift_covariance: (2, 2) as in `Fit`.
        tracks: those of the strips that show the helix.
    """
    symmetry, (turn, stretch) = model.symmetry, np.sqrt(np.diag(drift_covariance))
    turn = np.hypot(turn, skipped_twist(tracks) * model.is_bunched)
    # Tilt stretches every line alike, so an error in it moves the rise alone.
    tilts = np.concatenate([track.tilt_rad for track in tracks])
    stretch = np.hypot(stretch, VERDICT.prior_error * np.mean(1 / np.cos(tilts) - 1))
    return float(stretch * symmetry.rise_angstrom), float(np.degrees(turn) * symmetry.rise_angstrom)


def errors_of(fit: Fit) -> tuple[float, float]:
    """The fit's standard errors of rise (Å) and twist (°)."""
    return symmetry_errors(
        fit.model, fit.drift_covariance, [each.track for each in fit.followed if each.shows_helix]
    )


def turns_unevenly(fit: Fit) -> bool:
    """Whether a slow helix's tracks jump or scatter so much that they leave its twist in doubt."""
    return fit.model.is_bunched and errors_of(fit)[1] > _twist_limit_deg(fit.model)


def _twist_limit_deg(model: HelixModel) -> float:
    """The largest standard error, in degrees per subunit, that is accepted for a slow twist."""
    slow_deg = (
        abs(slowest_family(model.lattice, model.basis.radius_angstrom)[1]) * model.symmetry.rise_angstrom
    )
    return max(VERDICT.twist_error * slow_deg, VERDICT.straight_twist_deg)


def judge(fits: Sequence[Fit], residual: Residual, needs_rival: bool = True) -> Judgement:
    """The verdict on the first fit. Absolute tests come first: a lead means little if all fits are wrong.

    Args:
        fits: of the same strips, best first.
        residual: what the first leaves unexplained.
        needs_rival: False if the user's limits may have removed every rival.
    """
    best, count = fits[0], int(fits[0].members.sum())
    if residual.share < VERDICT.explained_share:
        spacings = tuple(1 / line.height for line in residual.missed[:3])
        return Judgement(Cause.UNEXPLAINED_LINES, share=residual.share, spacings_angstrom=spacings)
    if count < VERDICT.fewest_filaments:
        return Judgement(Cause.FEW_FILAMENTS, count=count)
    if min(np.sort(best.gain[1:].clip(0))[:-2].sum(), second_family_gain(best)) < VERDICT.confirming_evidence:
        return Judgement(Cause.FEW_LINES)
    judgement = _against_rivals(fits, needs_rival)
    if judgement.cause is not Cause.CONFIRMED:
        return judgement
    if any(_is_split(best, rival) for rival in fits[1:]):
        return Judgement(Cause.MIXED)
    return _slow_doubt(best) or replace(judgement, share=float(np.nan_to_num(residual.share)), count=count)


def _against_rivals(fits: Sequence[Fit], needs_rival: bool) -> Judgement:
    """The relative test. If one lattice is a sublattice of the other, the extra lines are judged first."""
    best, leads = fits[0], {}
    for number, rival in enumerate(fits[1:], 2):
        whole, part = (best, rival) if is_within(rival, best) else (rival, best)
        share = extra_share(whole, part.model.lattice) if is_within(part, whole) else np.inf
        if VERDICT.alike_share < share < VERDICT.unlike_share:
            return Judgement(Cause.ALIKE_SUBUNITS, share=share, rivals=(number,))
        if share > VERDICT.alike_share:
            leads[number] = lead_over(best, rival)
    log.info("Leads, by candidate: %s", leads)
    sigma = min((lead.sigma for lead in leads.values()), default=0.0)
    close = {number: lead for number, lead in leads.items() if lead.sigma < VERDICT.lead_sigma}
    if not close and (leads or not needs_rival):
        return Judgement(Cause.CONFIRMED, sigma)
    is_final = any(lead.bias > 2 * lead.noise for lead in close.values())
    return Judgement(Cause.INSEPARABLE_RIVAL if is_final else Cause.CLOSE_RIVAL, sigma, rivals=tuple(close))


def _is_split(best: Fit, rival: Fit) -> bool:
    """Whether many of an amyloid's filaments clearly prefer another stacking, which tilt can mimic."""
    fold = slowest_family(best.model.lattice, best.model.basis.radius_angstrom)[0]
    against = np.sum((rival.support - best.support > VERDICT.clear_vote) & best.members & rival.members)
    is_many = against >= max(VERDICT.fewest_filaments / 2, VERDICT.dissent_share * best.members.sum())
    is_rival = not (is_within(best, rival) or is_within(rival, best) or stack_alike(best, rival))
    return bool(is_many and is_rival and is_cross_beta(best.model.lattice.subunits_per_angstrom / fold))


def _slow_doubt(fit: Fit) -> Judgement | None:
    """Why a slow twist is in doubt, or None. It is close to no twist, so needs long filaments that agree."""
    model = fit.model
    fold, rate_deg = slowest_family(model.lattice, model.basis.radius_angstrom)
    if fold * abs(rate_deg) / 360 > LOWEST_HEIGHT:
        return None
    # A single protofilament's axis shows only through its twist, and a misplaced axis hides some twist.
    usual_length = np.median([np.ptp(track.along_angstrom) for track in fit.tracks])
    if model.is_straight_row and abs(rate_deg) * usual_length < 90:
        return Judgement(Cause.STRAIGHT_STACK)
    slow_deg, error_deg = abs(rate_deg) * model.symmetry.rise_angstrom, errors_of(fit)[1]
    if error_deg > _twist_limit_deg(model):
        return Judgement(
            Cause.SHORT_FILAMENTS,
            share=error_deg / max(slow_deg, 1e-9),
            length_angstrom=360 / fold / max(abs(rate_deg), 1e-6),
        )
    spread = np.degrees(model.flexibility.twist_spread) / max(abs(rate_deg), 1e-9)
    # Any spread is large beside a twist near zero, as in microtubules. So only amyloid-like twists count.
    if spread > VERDICT.twist_spread and abs(rate_deg) * CROSSOVER_RANGE_ANGSTROM[1] > 180:
        return Judgement(Cause.MIXED, share=spread)
    return None
