"""Rough fits of a shortlist of lattices, then hill climbing from the best to related lattices."""

from __future__ import annotations

from typing import Callable, Sequence

import numpy as np

from shrec_scipion.core.helix.lattice import Lattice, on_lattice, sublattices, superlattices
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT
from shrec_scipion.core.search.pairs.fit import FAIR, Fitter, RoughFit
from shrec_scipion.core.search.pairs.orders import LineOrders
from shrec_scipion.core.search.pairs.settings import LATTICE
from shrec_scipion.core.search.pairs.shortlist import HEIGHT_ERROR, shortlist
from shrec_scipion.core.workers import Workers

Admit = Callable[[Lattice], bool]

LONGEST_CLIMB = 8
SAME_HEIGHT = 3 * HEIGHT_ERROR


def ranked(fits: Sequence[RoughFit]) -> list[RoughFit]:
    """The best fit of each lattice, best first, without superlattices whose extra lines gain too little."""
    distinct: list[RoughFit] = []
    for fit in sorted(fits, key=lambda fit: -fit.evidence):
        if fit.evidence > 0 and _is_new(fit.lattice, [other.lattice for other in distinct]):
            distinct.append(fit)

    def idle(fit: RoughFit, part: RoughFit) -> bool:
        doublings = np.log2(part.lattice.subunits_per_angstrom / fit.lattice.subunits_per_angstrom)
        gained = fit.evidence - part.evidence > LATTICE.doubling_price * doublings * part.evidence
        return doublings > 0.5 and not gained and fit.lattice.holds(part.lattice, SAME_HEIGHT)

    return [fit for fit in distinct if not any(idle(fit, part) for part in distinct)]


class Explorer:
    """Keeps every fit made on one set of pieces, so that a wider search repeats none."""

    def __init__(self, fitter: Fitter, lines: Sequence[LineOrders], workers: Workers) -> None:
        self._fitter, self._lines, self._workers = fitter, lines, workers
        self._started: list[Lattice] = []
        self._climbed: list[RoughFit] = []
        self._rough: list[RoughFit] = []
        self._fair: list[RoughFit] = []

    def explore(self, count: int, admit: Admit = lambda lattice: True) -> list[RoughFit]:
        """Try the `count` likeliest lattices that `admit` allows. Returns the best of those, ranked."""

        def leaders(fits: Sequence[RoughFit]) -> list[RoughFit]:
            return ranked([fit for fit in fits if admit(fit.lattice)])

        basis = self._fitter.basis

        def is_wanted(lattice: Lattice) -> bool:
            return admit(lattice) and lattice.shows_at(basis.radius_angstrom, basis.resolution_angstrom)

        seeds = shortlist(self._lines, basis, count, is_wanted)
        seeds = [seed for seed in seeds if _is_new(seed.lattice, self._started)]
        self._started += [seed.lattice for seed in seeds]
        self._rough += self._workers.map(self._fitter.start, seeds, "Trying lattices")
        best = leaders(self._rough)[: LATTICE.promoted]
        best = [
            fit
            for fit in best
            if self._untried(fit.lattice)
            and fit.evidence > (1 - 5 * (1 - LATTICE.contender)) * best[0].evidence
        ]
        self._fair += self._workers.map(
            lambda fit: self._fitter.resume(fit, FAIR), best, "Refining the leaders"
        )
        for _ in range(LONGEST_CLIMB):
            best = leaders(self._fair)
            if not best or any(best[0] is fit for fit in self._climbed):
                break
            self._climb(best[0], admit)
            if leaders(self._fair)[0] is best[0]:
                self._fill_in(best[0], admit)
        return leaders(self._fair)

    def _untried(self, lattice: Lattice) -> bool:
        return _is_new(lattice, [fit.lattice for fit in self._fair])

    def _is_worth_trying(self, lattice: Lattice, admit: Admit) -> bool:
        if not lattice.is_searchable:
            return False
        basis = self._fitter.basis
        if not lattice.shows_at(basis.radius_angstrom, basis.resolution_angstrom):
            return False
        heights = lattice.lines(basis.radius_angstrom, basis.resolution_angstrom) @ lattice.heights
        return np.count_nonzero(heights > LOWEST_HEIGHT) >= 2 and admit(lattice) and self._untried(lattice)

    def _climb(self, fit: RoughFit, admit: Admit) -> None:
        """From this fit's poses, try nearby Bessel orders, and the sublattices that keep most of its gain."""
        self._climbed.append(fit)
        choices = np.array(
            [each.orders for each in fit.lattice.reindexings() if self._is_worth_trying(each, admit)]
        )
        moves: list[tuple[np.ndarray | None, np.ndarray | None]] = []
        if len(choices):
            best = np.argsort(-self._fitter.reindexed_gains(fit, choices, self._workers))[
                : LATTICE.promoted - 1
            ]
            moves += [(orders, None) for orders in choices[best]]
        gain = np.maximum(fit.profiles.gain, 0)
        for rows in sublattices():
            holds_most = gain[on_lattice(fit.indices, rows)].sum() > LATTICE.sublattice_share * gain.sum()
            if holds_most and self._is_worth_trying(fit.lattice.rebased(rows), admit):
                moves.append((None, rows))
        self._fair += self._workers.map(
            lambda move: self._fitter.resume(fit, FAIR, *move), moves, "Trying their neighbours"
        )

    def _fill_in(self, fit: RoughFit, admit: Admit) -> None:
        """Try superlattices. Where lines are crowded, half of the true ones can match every peak seen."""
        bases = [
            rows
            for rows in superlattices(fit.lattice)
            if self._is_worth_trying(fit.lattice.rebased(rows), admit)
        ]
        filled = self._workers.map(
            lambda rows: self._fitter.resume(fit, FAIR, rows=rows), bases, "Trying lines between"
        )
        # A small gain from the extra lines could be just model error.
        self._fair += [whole for whole in filled if LATTICE.sublattice_share * whole.evidence > fit.evidence]


def _is_new(lattice: Lattice, known: Sequence[Lattice]) -> bool:
    return not any(lattice.matches(other, SAME_HEIGHT) for other in known)
