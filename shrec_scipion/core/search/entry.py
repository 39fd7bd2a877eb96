"""The search from end to end: which plan suits the images, and how far to raise the effort while in doubt.

A tie is first tried again at the resolution and radius that suit the images. If a doubt is left that
more filaments could end, more are read. All of that is paid from one budget. `queue` has the control, and
`plan` the seeds.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import Callable, Sequence

from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import count_within
from shrec_scipion.core.search import limits as within
from shrec_scipion.core.search.amyloid import Ribbon, find_ribbon, subunit_line
from shrec_scipion.core.search.base import Finding, Limits
from shrec_scipion.core.search.conclude import conclude, with_given
from shrec_scipion.core.search.detail import compared_again
from shrec_scipion.core.search.kinds.members import is_mixture
from shrec_scipion.core.search.moves import MOVES
from shrec_scipion.core.search.pairs.settings import LATTICE
from shrec_scipion.core.search.plan import LATTICE_PLAN, TWIST_PLAN
from shrec_scipion.core.search.queue import Budget, Queue, Source
from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.core.search.settling import SETTLE, SETTLE_LEADER
from shrec_scipion.core.search.standing import Standing
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.settings import setting
from shrec_scipion.core.types import Strip
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.core.verdict.judge import is_lattice
from shrec_scipion.core.workers import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SearchSettings:
    """How much of the sample is read, and how much work is done. 10 µm is about 2,500 segments."""

    samples_angstrom: tuple[float, ...] = setting(
        (45_000.0, 130_000.0, 400_000.0), "Å", "Each is searched only if the one before leaves a doubt."
    )
    fewest_filaments: int = setting(24, "filaments", "They vote, so even the first sample has so many.")
    mapped_angstrom: float = setting(200_000.0, "Å", "So much is sorted into kinds, and makes the first map.")
    budget: float = setting(
        1200.0, "rounds on 1 µm of filament", "At an effort of 1. An ordinary lattice takes a tenth of it."
    )


SEARCH = SearchSettings()
# Fewer strips than this many times the last search's would not change its verdict.
WORTHWHILE_GROWTH = 1.2
# A search that starts from the earlier leader needs at least this share of the earlier one's steps.
REPEATED_SHARE = 0.5
# Every search gets this share of its budget, which is twice what an ordinary lattice takes.
LEAST_SHARE = 0.2


@dataclass(frozen=True)
class Answer:
    """What a search found.

    Attributes:
        tried: the methods that were considered. The last is the one that gave the finding.
        budget: with the trace. A search of more strips goes on spending it.
        is_partial: the search stopped early, because many filaments are plainly of another kind than the
            leader. Its verdict means nothing until the kinds have been sorted and searched one by one.
        was_told: the search had a method or limits from the user.
    """

    finding: Finding
    survey: Survey
    tried: tuple[str, ...]
    budget: Budget
    is_partial: bool = False
    was_told: bool = False

    @property
    def method(self) -> str:
        return self.tried[-1]

    def judged(self, judgement: Judgement) -> Answer:
        return replace(self, finding=replace(self.finding, judgement=judgement))

    def in_doubt(self) -> Answer:
        """This answer, for strips that are known to be mixed and could not be sorted."""
        return self.judged(Judgement(Cause.MIXED))


@dataclass(frozen=True)
class Search:
    """What is asked: `auto`, `lattice` or `fibril`; the user's limits; and a factor on the budget.

    Each search that it starts has a budget of its own. They collect in `budgets`, which copies share.

    Attributes:
        known: the models of kinds that have been found. They and their relatives are tried first.
        stops_at_mixture: give a partial answer as soon as the leader shows the strips to be of several kinds.
        surveyed: the last `survey`, which copies share too.
    """

    method: str
    limits: Limits
    workers: Workers
    effort: float = 1.0
    budgets: list[Budget] = field(default_factory=list)
    known: Sequence[HelixModel] = ()
    stops_at_mixture: bool = False
    surveyed: dict[tuple, Survey] = field(default_factory=dict)

    @property
    def is_told(self) -> bool:
        """Whether the user has named a method or set limits."""
        return (self.method, self.limits) != (AUTO, Limits())

    def survey(self, strips: Sequence[Strip], radius_angstrom: float | None) -> Survey:
        """The survey of these strips. It is not made again for a search that follows at once."""
        key = (radius_angstrom, *map(id, strips))
        if key not in self.surveyed:
            self.surveyed.clear()
            self.surveyed[key] = Survey(strips, radius_angstrom, self.workers)
        return self.surveyed[key]

    def once(
        self, strips: Sequence[Strip], radius_angstrom: float | None, earlier: Answer | None = None
    ) -> Answer:
        """Search these strips.

        Args:
            strips: straightened filaments, protein bright.
            radius_angstrom: of the protein. It is measured if it is None.
            earlier: the answer on fewer of these strips, to go on from.
        """
        survey = self.survey(strips, radius_angstrom)
        # A search leaves its work in the survey, and the next one must start afresh.
        self.surveyed.clear()
        lines = [f"{1 / line.height:.1f} Å, {line.sigma:.0f} sd" for line in survey.layer_lines]
        log.info("Layer lines in %d strips: %s", len(strips), lines)
        if earlier is None:
            self.budgets.append(Budget(self.effort * SEARCH.budget * share_left(self.budgets)))
        budget = earlier.budget if earlier else self.budgets[-1]
        is_lattice = self.method == "lattice" or (self.method == AUTO and subunit_line(survey) is not None)
        ribbon = Judgement(Cause.NO_LINES) if is_lattice else find_ribbon(survey)
        tried: tuple[str, ...] = ("lattice",) if is_lattice else ("fibril",)
        standing = self._standing(survey, 0.0, budget)
        if isinstance(ribbon, Ribbon):
            finding = self._amyloid(standing, ribbon)
        elif survey.layer_lines and self.method != "fibril":
            standing = self._standing(survey, LATTICE.resolution_angstrom, budget)
            finding, tried = self._lattice(standing, earlier), tuple(dict.fromkeys((*tried, "lattice")))
        else:
            finding = self._with_given(Finding(ribbon), standing)
        answer = Answer(finding, survey, tried, budget, self._is_mixture(standing), self.is_told)
        log.info("After %.0f units of work: %s", budget.spent, finding.judgement)
        return _cut_short(answer) if budget.is_exhausted else answer

    def until(
        self,
        is_enough: Callable[[Finding], bool],
        first: Callable[[float], Sequence[Strip]],
        radius_angstrom: float | None,
        answer: Answer | None = None,
    ) -> Answer:
        """Search ever more strips, until the finding is enough or more could not change it.

        Args:
            is_enough: whether a finding ends the search.
            first: gives the first strips, up to a length in Å.
            radius_angstrom: as for `once`.
            answer: one to go on from.
        """
        for length in SEARCH.samples_angstrom:
            if answer is None:
                answer = self.once(first(length), radius_angstrom)
                continue
            if (
                answer.is_partial
                or is_enough(answer.finding)
                or not answer.finding.judgement.may_pass_with_more
            ):
                break
            strips = first(length)
            growth = len(strips) / len(answer.survey.strips)
            if growth > WORTHWHILE_GROWTH:
                # The same search of more strips costs that much more, and half a search is no use.
                if not answer.budget.affords(answer.budget.spent * growth * REPEATED_SHARE):
                    return _cut_short(answer)
                wider = self.once(strips, radius_angstrom, answer)
                answer = _cut_short(answer) if wider.budget.is_exhausted and answer.finding.models else wider
        assert answer is not None
        return answer

    def _standing(self, survey: Survey, resolution_angstrom: float, budget: Budget) -> Standing:
        return Standing(survey, survey.basis(resolution_angstrom), budget, self.limits, self.known)

    def _is_mixture(self, standing: Standing) -> bool:
        leader = standing.leader
        if not self.stops_at_mixture or leader is None or not is_lattice(leader):
            return False
        is_settled = any(
            entry.source in (SETTLE, SETTLE_LEADER) for entry in standing.entries if entry.fit is leader
        )
        return standing.kept(
            "mixture", standing.fits, lambda: is_mixture(standing.sample.strips, standing.fits, is_settled)
        )

    def _lattice(self, standing: Standing, earlier: Answer | None) -> Finding:
        queue, is_done = Queue(standing, standing.budget), False
        if earlier and earlier.finding.fits:
            standing.earlier = earlier.finding.fits[0].model
            if earlier.finding.judgement.doubts_slow_twist:
                queue.run(TWIST_PLAN)
                judgement = standing.judgement()
                is_done = bool(
                    judgement and (judgement.cause is Cause.CONFIRMED or judgement.doubts_slow_twist)
                )
        if not is_done:
            queue.run(LATTICE_PLAN, self._is_mixture)
        if not standing.lattices:
            spacings = tuple(1 / line.height for line in standing.survey.layer_lines if line.is_certain)[:3]
            return self._with_given(
                Finding(Judgement(Cause.NO_LATTICE, spacings_angstrom=spacings)), standing
            )
        return self._concluded(standing)

    def _amyloid(self, standing: Standing, ribbon: Ribbon) -> Finding:
        if ribbon.rungs:
            seed: Source[Standing] = Source("stackings of an amyloid", ribbon.stackings)
            Queue(standing, standing.budget).run([seed, *MOVES, *within.SOURCES], self._is_mixture)
        if standing.lattices:
            return self._concluded(standing)
        return self._with_given(ribbon.unstacked(standing.survey, self.limits), standing)

    def _concluded(self, standing: Standing) -> Finding:
        judgement = standing.judgement()
        if judgement and judgement.is_a_tie and not self._is_mixture(standing):
            standing = compared_again(standing) or standing
        return with_given(conclude(standing), standing)

    def _with_given(self, finding: Finding, standing: Standing) -> Finding:
        """A finding that has no fits, with the symmetry that the user gave if any strip shows that."""
        if self.limits.symmetry and not any(self.limits.admit(each.symmetry) for each in finding.candidates):
            Queue(standing, standing.budget).run(within.GIVEN)
        return with_given(finding, standing)


def share_left(budgets: Sequence[Budget]) -> float:
    """The share of its usual budget that a search gets, after the searches that had these.

    It halves for each whole budget that was spent by searches that ran out. So a sample that defeats the
    search costs a few budgets, and not one for each of its groups.
    """
    wasted = sum(budget.spent for budget in budgets if budget.is_exhausted)
    return max(0.5 ** (wasted / max(budgets[0].allowed, budgets[0].spent)), LEAST_SHARE) if wasted else 1.0


def first_of(strips: Sequence[Strip]) -> Callable[[float], Sequence[Strip]]:
    """A `first` for `Search.until`."""
    return lambda length: strips[: max(count_within(strips, length), SEARCH.fewest_filaments)]


def _cut_short(answer: Answer) -> Answer:
    return answer.judged(answer.finding.judgement.cut_short())
