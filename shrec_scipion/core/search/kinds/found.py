"""A kind while the sorting goes on, and the test of whether it differs from the others."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.align.follow import Followed
from shrec_scipion.core.helix.forms import slowest_family
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.search.entry import Answer
from shrec_scipion.core.search.kinds.family import are_related
from shrec_scipion.core.search.kinds.members import differs_by_view, tracked_where
from shrec_scipion.core.search.kinds.settings import KINDS
from shrec_scipion.core.verdict.cause import Cause
from shrec_scipion.core.verdict.compare import SAME_HEIGHT
from shrec_scipion.core.verdict.settings import VERDICT

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Found:
    """A search's answer, and how its best model fits the f strips of the whole sample.

    Attributes:
        searched: (f,) the strips among which the search could choose.
        tried: (f,) those that were fitted under the model. Fitting is slow, so it is done only as needed.
        passed_over: (f,) those that were kept from the search because they preferred another lattice. If
            they prove to be of this kind, it must be judged again, with their votes counted.
    """

    answer: Answer
    searched: np.ndarray
    tried: np.ndarray
    followed: list[Followed]
    passed_over: np.ndarray | bool = False

    @staticmethod
    def of(sample: Sample, answer: Answer, searched: np.ndarray) -> Found:
        """With the `searched` strips fitted. The answer must have a model."""
        followed = tracked_where(sample, answer.finding.models[0], searched, steep=not answer.is_partial)
        return Found(answer, searched, searched, followed)

    def tried_on(self, sample: Sample, wanted: np.ndarray) -> Found:
        """With the (f,) `wanted` strips fitted too."""
        followed = tracked_where(sample, self.model, wanted & ~self.tried, self.followed)
        return replace(self, tried=self.tried | wanted, followed=followed)

    def untried_on(self, sample: Sample, changed: np.ndarray) -> Found:
        """Without its fits to the (f,) `changed` strips."""
        pairs = zip(sample.strips, self.followed, changed)
        followed = [Followed.untried(strip) if is_changed else each for strip, each, is_changed in pairs]
        return replace(self, tried=self.tried & ~changed, followed=followed)

    @property
    def model(self) -> HelixModel:
        return self.answer.finding.models[0]

    @property
    def gains(self) -> np.ndarray:
        """(f,) the log likelihood that its layer lines gain on each strip, or 0."""
        return np.array([each.line_gain * each.shows_helix for each in self.followed])

    @property
    def is_sound(self) -> bool:
        """Whether its model may explain the layer lines. A wrong one could split a pure sample by chance."""
        return self.answer.is_partial or self.answer.finding.judgement.cause is not Cause.UNEXPLAINED_LINES

    def has_lattice_of(self, other: Found, tolerance: float = SAME_HEIGHT) -> bool:
        """Whether all the other's lines are ours too, to within `tolerance` in their heights, in 1/Å."""
        lattice = other.model.lattice.reduced(other.model.basis.radius_angstrom)
        return self.model.lattice.holds(lattice, tolerance)

    def wins(self, others: Sequence[Found]) -> np.ndarray:
        """(f,) True for the strips that it fits clearly better than all the others do."""
        return self.gains > self._to_beat(others)

    def _to_beat(self, others: Sequence[Found]) -> np.ndarray:
        """(f,) the gain that is clearly better than any of the others'."""
        return np.max([self._margin_over(each) * each.gains for each in others], axis=0)

    def _margin_over(self, other: Found) -> float:
        """The factor by which it must fit a strip better. It is least where its width speaks for it too."""
        has_views = differs_by_view(self.model) or differs_by_view(other.model)
        if has_views or self.has_lattice_of(other) or other.has_lattice_of(self):
            # Two models of one kind can differ much, by the views that each has seen.
            return KINDS.better_fit
        return 1 + KINDS.clear_preference if are_related(other.model, self.model) else KINDS.better_lattice

    def stands_apart(self, others: Sequence[Found]) -> bool:
        """Whether it keeps enough strips of its own beside the others."""
        return bool(self.wins(others).sum() >= KINDS.fewest_filaments)

    def repeats(self, other: Found) -> bool:
        """Whether it has the other's symmetry, and too few filaments to show that its structure differs.

        A few filaments that were centred or posed wrongly fit a model of their own better than their kind's.
        """
        ours, theirs = (
            abs(slowest_family(each.lattice, each.basis.radius_angstrom)[1])
            for each in (self.model, other.model)
        )
        is_alike = self.has_lattice_of(other) and other.has_lattice_of(self)
        is_few = self.wins([other]).sum() < VERDICT.fewest_filaments
        return bool(is_few and is_alike and abs(ours - theirs) < VERDICT.twist_spread * theirs)

    def is_new(self, known: Sequence[Found]) -> bool:
        """Whether it wins enough strips that the known kinds were tried on, by more than its lines cost."""
        won = self.wins(known) & np.any([each.tried for each in known], axis=0)
        ours, needed = self.gains @ won, self._to_beat(known) @ won
        cost = sum(fit.cost[1:].sum() for fit in self.answer.finding.fits[:1])
        price = cost * ours / (self.gains.sum() + 1e-9)
        log.info("It wins %d strips, gains %.0f, needs %.0f and costs %.0f", won.sum(), ours, needed, price)
        # An amyloid whose stacking is unknown has no fit to take a price from, so it must win more strips.
        fewest = KINDS.fewest_filaments if self.answer.finding.fits else VERDICT.fewest_filaments
        return bool(won.sum() >= fewest and ours - price > needed)
