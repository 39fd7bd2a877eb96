"""The seeds that index the power spectrum: any two layer lines, with their orders, span a lattice."""

from __future__ import annotations

import logging
from functools import cached_property
from typing import Sequence

from shrec_scipion.core.model.layer_lines import LayerLine
from shrec_scipion.core.model.sample import count_within
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.pairs.explore import Admit, Explorer
from shrec_scipion.core.search.pairs.fit import Fitter, RoughFit
from shrec_scipion.core.search.pairs.orders import LineOrders, judge_orders
from shrec_scipion.core.search.pairs.pieces import Pieces
from shrec_scipion.core.search.pairs.settings import LATTICE
from shrec_scipion.core.search.standing import Standing
from shrec_scipion.core.verdict.compare import SAME_HEIGHT

log = logging.getLogger(__name__)

# What the budget is charged for one rough fit, in rounds of the full model.
ROUNDS_A_LATTICE = 0.5


def strongest_lines(standing: Standing) -> list[Hypothesis]:
    """The best lattices that pairs of the strongest layer lines span."""
    return _indexer(standing).best(LATTICE.first_shortlist)


def more_pairs(standing: Standing) -> list[Hypothesis]:
    """Like `strongest_lines`, with a longer shortlist and the lines that the leader leaves unexplained."""
    missed = standing.residual(standing.leader).missed if standing.leader else []
    return _indexer(standing).best(LATTICE.wide_shortlist, missed)


def pairs_within_limits(standing: Standing) -> list[Hypothesis]:
    """Like `strongest_lines`, among the lattices that the user's limits allow."""
    limits = standing.limits
    return _indexer(standing).best(LATTICE.first_shortlist, admit=lambda each: limits.admit(each.symmetry))


def has_rough_fits(standing: Standing) -> bool:
    """Whether pairs of lines have been tried. A leader can come from another seed first."""
    return bool(_indexer(standing).found)


def close_seconds(standing: Standing) -> list[Hypothesis]:
    """The rough fits that came close to the best, and that no move has tried since.

    Other orders are scanned with the leader's tilts held, and wrong orders can have bent those far.
    """
    return runners_up(standing, LATTICE.close_share)


def runners_up(standing: Standing, share: float = LATTICE.runner_up_share) -> list[Hypothesis]:
    """The next best rough fits. These ignore bending, which makes them underrate high Bessel orders."""
    indexer, radius = _indexer(standing), standing.basis.radius_angstrom
    fits = sorted(indexer.found, key=lambda fit: -fit.evidence)
    tried, chosen = [fit.model.lattice.reduced(radius) for fit in standing.fits], []
    for fit in fits:
        lattice = fit.lattice.reduced(radius)
        is_new = not any(lattice.matches(each, 2 * SAME_HEIGHT) for each in tried)
        if is_new and fit.evidence > share * fits[0].evidence:
            tried.append(lattice)
            chosen.append(fit)
    return [indexer.hypothesis(fit) for fit in chosen[: LATTICE.promoted]]


def _indexer(standing: Standing) -> _Indexer:
    return standing.kept("indexer", None, lambda: _Indexer(standing))


class _Indexer:
    """Keeps what these seeds share, so that no line is judged and no lattice is fitted twice.

    Attributes:
        found: every lattice that came out of a shortlist.
    """

    def __init__(self, standing: Standing) -> None:
        self._standing, self._survey, self._basis = standing, standing.survey, standing.basis
        self._explorers: dict[tuple[LayerLine, ...], Explorer] = {}
        self._judged: dict[LayerLine, LineOrders] = {}
        self._proposed: list[RoughFit] = []
        self.found: list[RoughFit] = []

    @cached_property
    def _fitter(self) -> Fitter:
        survey = self._survey
        views = survey.views(self._basis)[: count_within(survey.sample.strips, LATTICE.indexed_angstrom)]
        pieces = Pieces.of(views, survey.density.support_angstrom, survey.workers)
        return Fitter(pieces, self._basis, survey.spectrum)

    def hypothesis(self, fit: RoughFit) -> Hypothesis:
        return Hypothesis(self._survey.with_equator(self._fitter.model(fit)), promise=fit.evidence)

    def best(
        self, count: int, missed: Sequence[LayerLine] = (), admit: Admit = lambda lattice: True
    ) -> list[Hypothesis]:
        """The best of a shortlist of `count` lattices, and a close second unless it only reindexes that."""
        lines = self._paired_lines(missed)
        if len(lines) < 2:
            return []
        self._standing.spend(count * ROUNDS_A_LATTICE)
        fits = self._explorer(lines).explore(count, admit)
        log.info(
            "Lattices of pairs: %s", [(each.lattice.symmetry.unsigned, round(each.evidence)) for each in fits]
        )
        self.found += fits
        # Other orders of the same lines are left to the move that tries them.
        seconds = [
            fit
            for fit in fits[1 : 2 * LATTICE.promoted]
            if fit.evidence > LATTICE.contender * fits[0].evidence
            and not any(fit.lattice.matches(each, 2 * SAME_HEIGHT) for each in fits[0].lattice.reindexings())
        ]
        fresh = [fit for fit in fits[:1] + seconds[:1] if not any(fit is known for known in self._proposed)]
        self._proposed += fresh
        return [self.hypothesis(fit) for fit in fresh]

    def _paired_lines(self, missed: Sequence[LayerLine]) -> list[LayerLine]:
        lines = self._survey.lines_within(self._basis)[: LATTICE.indexed_lines]
        fainter = [
            line
            for line in missed
            if all(abs(line.height - each.height) > LOWEST_HEIGHT / 2 for each in lines)
        ]
        if not fainter:
            return lines
        # The strong lines may all be harmonics of one family. Pair its lowest two with the missed ones.
        return sorted(lines, key=lambda line: line.height)[:2] + fainter[: LATTICE.indexed_lines - 2]

    def _explorer(self, lines: Sequence[LayerLine]) -> Explorer:
        pieces, workers = self._fitter.pieces, self._survey.workers
        new = [line for line in lines if line not in self._judged]
        orders = workers.map(
            lambda line: judge_orders(pieces, self._basis, line), new, "Indexing layer lines"
        )
        self._judged.update(zip(new, orders))
        explorer = Explorer(self._fitter, [self._judged[line] for line in lines], workers)
        return self._explorers.setdefault(tuple(lines), explorer)
