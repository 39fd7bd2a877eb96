"""The control of the search: one best-first queue of hypotheses, fed by seeds and moves, under one budget.

A *hypothesis* is a lattice that is worth fitting. It comes from a *source*: a *seed* reads it off the images,
and a *move* makes it from a fit that is already known. The search repeats two steps:

1. While the queue holds hypotheses, fit the most promising one.
2. When it is empty, go down the list of sources, and refill it from the first that has something to offer.

It ends when no source has anything left, or when the budget is spent. No numerics are done here: the
`Scorer` does them, so the control can be tested with a made-up one. `plan` lists the sources.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, Callable, Generic, Protocol, Sequence, TypeVar

from shrec_scipion.core.types import Symmetry, Trial

if TYPE_CHECKING:
    from shrec_scipion.core.align.refine import Fit
    from shrec_scipion.core.search.fitter import Hypothesis

log = logging.getLogger(__name__)

# What can become of a hypothesis, in the words of the trace.
LEADS, TRAILS = "leads", "trails the leader"
NOT_SHOWN = "dropped: no filament shows it"
OVERTAKEN = "dropped: the leader that it was to challenge was overtaken first"
TOO_COSTLY = "dropped: beyond the budget"
NOT_NEEDED = "dropped: the search stopped before its turn"
NOTHING_NEW = "had nothing new to propose"
OUT_OF_BUDGET = "ran out, so no more seeds or moves were asked"


@dataclass
class Budget:
    """The work that a search may do, and the record of how it was spent.

    Work is counted and never timed, so that a search gives the same answer on any machine. `fitter` defines
    its unit.

    Attributes:
        is_exhausted: something that the search wanted to do was left undone. Some work may still be left,
            for cheaper hypotheses, until the budget `is_spent`.
    """

    allowed: float
    spent: float = 0.0
    is_exhausted: bool = False
    trace: list[Trial] = field(default_factory=list)

    @property
    def is_spent(self) -> bool:
        return self.spent > self.allowed

    def affords(self, work: float) -> bool:
        """Whether so much is left. If not, the search counts as cut short."""
        is_affordable = self.spent + work <= self.allowed
        self.is_exhausted |= not is_affordable
        return is_affordable

    def pay(self, work: float) -> bool:
        """Count work that has been done, and say whether the search may go on."""
        self.spent += work
        self.is_exhausted |= self.is_spent
        return not self.is_spent


class Scorer(Protocol):
    """What the queue needs of the numerics. `standing.Standing` is the real one."""

    @property
    def leader(self) -> Fit | None:
        """The best fit so far."""

    @property
    def level(self) -> tuple[int, float]:
        """How many filaments the fits are made on, and to what resolution in Å."""

    def is_same(self, first: Fit, second: Fit) -> bool:
        """Whether two fits are of one lattice."""

    def least_work(self, hypothesis: Hypothesis) -> float:
        """What the shortest fit of it would cost."""

    def fit(self, hypothesis: Hypothesis, source: str) -> Fit | None:
        """Fit it, pay for that, and rank it among the others. None if no filament shows it."""


State = TypeVar("State", bound=Scorer)


class Asked(Enum):
    """How often a source is asked."""

    ONCE = "once in a search"
    FOR_EACH_LEADER = "once for each lattice that leads"
    ALWAYS = "whenever the queue is empty, so it must never repeat itself"


@dataclass(frozen=True)
class Source(Generic[State]):
    """A seed or a move.

    Attributes:
        name: for the trace. Sources of one name count as one, so that one can stand twice in a plan.
        propose: its hypotheses, given how the search stands. It may give none.
        when: whether it is called for now. One that is not will be considered again later.
    """

    name: str
    propose: Callable[[State], Sequence[Hypothesis]]
    asked: Asked = Asked.ONCE
    when: Callable[[State], bool] = lambda state: True


class Queue(Generic[State]):
    """One search of one sample at one resolution. The fits collect in the `scorer`."""

    def __init__(self, scorer: State, budget: Budget, challenged: Fit | None = None) -> None:
        """`challenged` is a leader on which an earlier search has already tried every move."""
        self._scorer, self._budget, self._challenged = scorer, budget, challenged
        self._waiting: list[tuple[Hypothesis, str]] = []
        # For each source's name, the leaders at the times that it was asked.
        self._asked: dict[str, list[Fit | None]] = {}
        # The sources that have proposed more than the budget could pay for.
        self._priced_out: set[str] = set()

    def run(self, sources: Sequence[Source[State]], until: Callable[[State], bool] = lambda _: False) -> None:
        """Search until the sources or the budget run out, or `until` holds. Earlier sources have priority."""
        while not until(self._scorer) and (self._waiting or self._refill(sources)):
            best = max(range(len(self._waiting)), key=lambda index: self._waiting[index][0].promise)
            self._try(*self._waiting.pop(best))
        while self._waiting:
            hypothesis, source = self._waiting.pop(0)
            self._record(source, NOT_NEEDED, hypothesis.model.symmetry)

    def _refill(self, sources: Sequence[Source[State]]) -> bool:
        for source in sources:
            if self._budget.is_spent:
                self._record("the budget", OUT_OF_BUDGET)
                return False
            if not (self._is_due(source) and source.when(self._scorer)):
                continue
            self._asked.setdefault(source.name, []).append(self._scorer.leader)
            self._waiting = [(each, source.name) for each in source.propose(self._scorer)]
            if self._waiting:
                return True
            if source.asked is not Asked.ALWAYS:
                self._record(source.name, NOTHING_NEW)
        return False

    def _is_due(self, source: Source[State]) -> bool:
        earlier = self._asked.get(source.name, [])
        if source.asked is Asked.FOR_EACH_LEADER:
            done = [*earlier, self._challenged] if self._challenged else earlier
            return not any(self._leads(each) for each in done)
        return source.name not in self._priced_out if source.asked is Asked.ALWAYS else not earlier

    def _leads(self, fit: Fit | None) -> bool:
        """Whether this fit's lattice is the leader's. None leads while there is no fit at all."""
        leader = self._scorer.leader
        return leader is fit if leader is None or fit is None else self._scorer.is_same(leader, fit)

    def _try(self, hypothesis: Hypothesis, source: str) -> None:
        symmetry = hypothesis.model.symmetry
        if hypothesis.challenges and not self._leads(hypothesis.challenges):
            self._record(source, OVERTAKEN, symmetry)
        elif not self._budget.affords(self._scorer.least_work(hypothesis)):
            self._record(source, TOO_COSTLY, symmetry)
            self._priced_out.add(source)
        elif fit := self._scorer.fit(hypothesis, source):
            self._record(source, LEADS if self._leads(fit) else TRAILS, fit.model.symmetry, fit.evidence)
        else:
            self._record(source, NOT_SHOWN, symmetry)

    def _record(
        self, source: str, outcome: str, symmetry: Symmetry | None = None, evidence: float | None = None
    ) -> None:
        trial = Trial(source, outcome, symmetry, evidence, *self._scorer.level, round(self._budget.spent, 1))
        self._budget.trace.append(trial)
        leader, share = (
            self._scorer.leader,
            self._budget.spent / max(self._budget.allowed, self._budget.spent, 1),
        )
        shown = {
            "leader": leader and leader.model.symmetry,
            "reached": f"{share:.0%} of the allowed work is used",
        }
        log.info("%s", trial, extra=shown)
