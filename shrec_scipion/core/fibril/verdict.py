"""Weighing a fibril's possible symmetries, and saying how sure the best one is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np

from shrec_scipion.core.fibril.folds import Weighed
from shrec_scipion.core.fibril.model import FibrilModel
from shrec_scipion.core.fibril.scan import LONGEST_CROSSOVER_ANGSTROM, SHORTEST_CROSSOVER_ANGSTROM
from shrec_scipion.core.search import Limits
from shrec_scipion.core.types import Candidate

# Each half of the filaments must by itself give the winner this lead, in nats.
NOISE_NATS = 10.0

# This share of the evidence may be owed to what the model lacks, such as a flattened or mixed fibril.
MODEL_ERROR = 0.1

# A confident answer needs this many filaments, a twist known to this share of itself, and crossovers that
# spread by less than this share. More than that is two kinds of fibril.
FEWEST_FILAMENTS, LARGEST_TWIST_ERROR, LARGEST_SPREAD = 6, 0.02, 0.15

# Crossovers within this share of each other are one.
SAME_CROSSOVER = 0.05

# RELION's ranges reach this many standard errors, and at least these shares of rise and slow twist.
RANGE_SIGMA, RISE_RANGE, TWIST_RANGE = 4.0, 0.01, 0.05


@dataclass(frozen=True)
class Hypothesis:
    """A section, and one way to stack rungs on it.

    Attributes:
        rung_evidence: (3,) like the section's. Zeros if the filaments could not be put in register.
        assumed: the spacing was not seen.
        mixed: some filaments have other rungs.
    """

    model: FibrilModel
    section: Weighed
    rung_evidence: np.ndarray
    spacing_error_angstrom: float
    assumed: bool
    mixed: bool = False

    @property
    def evidence(self) -> np.ndarray:
        return self.section.evidence + self.rung_evidence

    def beats(self, rival: Hypothesis) -> bool:
        """Whether its lead is beyond noise and model error."""
        same_section = self.section is rival.section
        at_stake = self.rung_evidence[0] if same_section else self.evidence[0]
        crossovers = self.model.crossover_angstrom / rival.model.crossover_angstrom
        looser = rival.model.form != self.model.form and rival.model.form.includes(self.model.form)
        return is_decisive(
            self.evidence - rival.evidence, at_stake, looser and abs(crossovers - 1) < SAME_CROSSOVER
        )

    def candidate(self) -> Candidate:
        symmetry, rate = self.model.symmetry, self.section.twist.rate
        rise, twist = symmetry.rise_angstrom, symmetry.twist_deg
        rise_share = self.spacing_error_angstrom / self.model.spacing_angstrom
        slow = 180 * rise / self.model.crossover_angstrom
        twist_error = slow * float(np.hypot(rate.error / rate.mean, rise_share))
        rise_reach = rise * max(RANGE_SIGMA * rise_share, RISE_RANGE)
        twist_reach = max(RANGE_SIGMA * twist_error, slow * max(TWIST_RANGE, rate.spread / rate.mean))
        # A range across zero would hold both hands.
        twist_reach = min(twist_reach, slow / 2)
        return Candidate(
            symmetry,
            float(self.evidence[0]),
            rise * rise_share,
            twist_error,
            (rise - rise_reach, rise + rise_reach),
            (twist - twist_reach, twist + twist_reach),
            self.assumed,
        )


def is_decisive(lead: np.ndarray, at_stake: float, rival_is_looser: bool) -> bool:
    """Whether a (3,) lead, of all filaments and of each half, settles the matter.

    Errors in the model help whichever side has more freedom. So they cannot be why a symmetry beats the
    lack of it, but they can be why anything else wins.
    """
    return bool(lead.min() > NOISE_NATS and (rival_is_looser or lead[0] > MODEL_ERROR * at_stake))


def rank(hypotheses: Sequence[Hypothesis], limits: Limits) -> list[Hypothesis]:
    """Best first, but those within the limits before the rest."""
    return sorted(hypotheses, key=lambda each: (not limits.admit(each.model.symmetry), -each.evidence[0]))


def contradiction(ranked: Sequence[Hypothesis], limits: Limits) -> str:
    """A sentence if the images are at odds with what the user stated, and otherwise nothing."""
    best = max(ranked, key=lambda each: each.evidence[0])
    if not limits.admit(ranked[0].model.symmetry):
        return f"Nothing within the stated limits fits; the images show {best.model.symmetry}."
    if not limits.admit(best.model.symmetry) and best.beats(ranked[0]):
        return f"The images contradict the stated limits: {best.model.symmetry} fits clearly better."
    return ""


def doubt(ranked: Sequence[Hypothesis], limits: Limits) -> str:
    """Why the first is not certain, as a sentence; nothing if it is."""
    best = ranked[0]
    twist, crossover = best.section.twist, best.model.crossover_angstrom
    if len(twist.members) < FEWEST_FILAMENTS:
        return f"Only {len(twist.members)} of the filaments show the fibril, too few for a cross-check."
    if best.mixed:
        return f"Some filaments fit {best.model.symmetry}, but others seem to stack differently."
    if not SHORTEST_CROSSOVER_ANGSTROM < crossover < LONGEST_CROSSOVER_ANGSTROM:
        return f"The crossover, about {crossover:.0f} Å, is outside the range that was searched."
    if twist.rate.spread > LARGEST_SPREAD * twist.rate.mean:
        share = twist.rate.spread / twist.rate.mean
        return f"The crossovers of the filaments spread by {share:.0%}, so they may be of several kinds."
    if twist.rate.error > LARGEST_TWIST_ERROR * twist.rate.mean:
        share = twist.rate.error / twist.rate.mean
        return f"The crossover is known only to {share:.0%}; more or longer filaments would settle it."
    for rival in ranked[1:]:
        if limits.admit(rival.model.symmetry) and not best.beats(rival):
            return (
                f"{best.model.symmetry} does not clearly beat {rival.model.symmetry}; "
                "more filaments, or a refinement under each, would separate them."
            )
    return ""
