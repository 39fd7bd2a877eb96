"""The relative test: how far one fit leads another."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Sequence

import numpy as np

from shrec_scipion.core.align.refine import Fit
from shrec_scipion.core.align.ribbon import as_ribbon
from shrec_scipion.core.helix.lattice import Lattice, on_lattice
from shrec_scipion.core.model.spectrum import PIECE_ANGSTROM
from shrec_scipion.core.verdict.settings import VERDICT

log = logging.getLogger(__name__)

# Basic lines of the same orders are the same lines if their heights are this close, in 1/Å.
SAME_HEIGHT = 0.25 / PIECE_ANGSTROM
# Trying other Bessel orders moves a cross-β bunch by fewer than this many of its lines.
MOVED_LINES = 3


def is_same(first: Fit, second: Fit) -> bool:
    """Whether two fits have the same lattice, in either hand."""
    radius = first.model.basis.radius_angstrom
    return first.model.lattice.reduced(radius).matches(second.model.lattice.reduced(radius), SAME_HEIGHT)


def is_within(part: Fit, whole: Fit) -> bool:
    """Whether the lattice of `part` is a proper sublattice of that of `whole`, with more subunits."""
    lattice = part.model.lattice.reduced(part.model.basis.radius_angstrom)
    is_denser = lattice.subunits_per_angstrom > 1.5 * whole.model.lattice.subunits_per_angstrom
    return is_denser and whole.model.lattice.holds(lattice, SAME_HEIGHT)


def stack_alike(first: Fit, second: Fit) -> bool:
    """Whether two amyloids differ only in which line of the cross-β bunch lies on the meridian.

    That changes the rise by a few tenths of a per cent, which each filament's tilt can make up.
    """
    ours, theirs = (as_ribbon(each.model) for each in (first, second))
    if ours is None or theirs is None:
        return False
    (twist, rungs), (other_twist, other_rungs) = (np.abs(each.lattice.heights) for each in (ours, theirs))
    return bool(
        _stagger(ours.lattice) == _stagger(theirs.lattice)
        and abs(twist - other_twist) < 2 * VERDICT.twist_error * twist
        and abs(rungs - other_rungs) < MOVED_LINES * twist
    )


def _stagger(lattice: Lattice) -> tuple[int, int]:
    """An amyloid's fold, and the cross-β line's order modulo that, in the left-handed form."""
    fold, order = lattice.orders * np.where(lattice.heights < 0, -1, 1)
    return int(abs(fold)), int(order * np.sign(fold) % abs(fold))


def extra_share(fit: Fit, part: Lattice) -> float:
    """The gain of the fit's lines outside the sublattice `part`, as a fraction of the gain of those in it.

    An amyloid's cross-β line can be far weaker than the lines near its equator. So the ratio is also taken
    over the lines far from the equator alone, and the larger of the two is returned.
    """
    model, gain = fit.model, fit.gain[1:]
    part = part.reduced(model.basis.radius_angstrom)
    part = part if model.lattice.holds(part, 2 * SAME_HEIGHT, either_hand=False) else part.mirrored()
    shared = on_lattice(model.indices[1:], np.rint(model.lattice.indices_of(part)))
    far = np.abs(model.heights[1:]) * model.basis.resolution_angstrom > 0.5
    return max(
        float(gain[band & ~shared].sum() / (gain[band & shared].clip(0).sum() + VERDICT.confirming_evidence))
        for band in (far, far | ~far)
    )


def ranked(fits: Sequence[Fit]) -> list[Fit]:
    """The best fit of each lattice, best first. One whose extra lines gain little follows its sublattice."""
    distinct: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.evidence):
        if not any(is_same(fit, other) for other in distinct):
            distinct.append(fit)
    between = np.sqrt(VERDICT.alike_share * VERDICT.unlike_share)

    def standing(fit: Fit) -> float:
        parts = [
            each
            for each in distinct
            if is_within(each, fit) and extra_share(fit, each.model.lattice) < between
        ]
        return min(fit.evidence, max((standing(each) - 1e-3 for each in parts), default=np.inf))

    return sorted(distinct, key=lambda fit: -standing(fit))


@dataclass(frozen=True)
class Lead:
    """One fit's lead in evidence over another, with its random and its systematic error.

    Attributes:
        noise: from the scatter between filaments. Relative to the lead, it shrinks with more filaments.
        bias: what errors of the model and of the prior could contribute. More filaments do not reduce it.
        voters, agreeing: how many filaments voted, and how many of them for the leader.
    """

    evidence: float
    noise: float
    bias: float
    voters: int
    agreeing: int

    @property
    def sigma(self) -> float:
        """The lead in standard errors: Student's t as a normal deviate, since filaments may be few."""
        if self.evidence <= 0 or np.isinf(self.noise):
            return 0.0
        freedom = self.voters - 1
        by_noise = np.sqrt(freedom * np.log1p((self.evidence / self.noise) ** 2 / freedom))
        return float(1 / np.hypot(1 / by_noise, self.bias / self.evidence))


def votes(winner: Fit, rival: Fit) -> np.ndarray:
    """The winner's log likelihood less the rival's, for each strip that shows either helix."""
    return (winner.support - rival.support)[winner.members | rival.members]


def lead_over(winner: Fit, rival: Fit) -> Lead:
    """The winner's lead over a fit of the same strips. Each strip votes with its own log likelihood ratio."""
    own, price = votes(winner, rival), float(rival.cost.sum() - winner.cost.sum())
    # Under noise, a log likelihood ratio has a variance of twice its mean. Its square root has a constant
    # variance of 1/2, and keeps one strong filament from outvoting many.
    shares = own + price / max(len(own), 1)
    roots = np.sign(shares) * np.sqrt(np.abs(shares))
    lead = float(shares.sum())
    steadiness = (
        np.sqrt(len(own)) * roots.mean() / np.sqrt(max(roots.var(ddof=1), 0.5)) if len(own) > 1 else 0.0
    )
    noise = lead / steadiness if steadiness * lead > 0 else np.inf
    ours, theirs = winner.model, rival.model
    same = np.abs(ours.orders)[:, None] == np.abs(theirs.orders)
    same &= np.abs(np.abs(ours.heights)[:, None] - np.abs(theirs.heights)) < SAME_HEIGHT
    disputed = winner.gain.clip(0) @ ~same.any(axis=1)
    # Model errors favour lower Bessel orders, so they count only when the winner has the lower ones.
    is_freer = (
        np.abs(ours.orders[1:]) @ winner.gain[1:].clip(0) / winner.gain[1:].clip(1e-9).sum()
        < np.abs(theirs.orders[1:]) @ rival.gain[1:].clip(0) / rival.gain[1:].clip(1e-9).sum()
    )
    model_error = VERDICT.model_error * disputed * is_freer
    log.debug(
        "Model, prior and unsettled errors: %.0f, %.0f, %.0f",
        model_error,
        VERDICT.prior_error * price,
        rival.unsettled,
    )
    bias = np.linalg.norm([model_error, VERDICT.prior_error * price, rival.unsettled])
    return Lead(lead, float(noise), float(bias), len(own), int(np.sum(own > 0)))
