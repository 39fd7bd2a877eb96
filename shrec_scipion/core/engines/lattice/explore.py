"""The search among lattices: rough fits of a shortlist, a climb through their neighbours, and a final."""

from __future__ import annotations

import itertools
from typing import Callable, Sequence

import numpy as np

from shrec_scipion.core.engines.lattice.fit import FAIR, FINE, Fit, Fitter
from shrec_scipion.core.engines.lattice.lattice import Lattice
from shrec_scipion.core.engines.lattice.orders import LineOrders
from shrec_scipion.core.engines.lattice.pieces import LOWEST_HEIGHT
from shrec_scipion.core.engines.lattice.shortlist import HEIGHT_ERROR, LARGEST_RISE_ANGSTROM, shortlist
from shrec_scipion.core.parallel.workers import Workers

Admit = Callable[[Lattice], bool]

# How many fits go on to each next step, and the share of the best evidence that they need for it.
PROMOTED, FINALISTS, CONTENDER = 3, 4, 0.6
LONGEST_CLIMB = 8
ORDER_STEPS = np.array(list(itertools.product(range(-2, 3), repeat=2)))
# A part of the lattice that holds this share of the gain is tried alone.
SUBLATTICE_SHARE = 0.85
# Extra lines always absorb some model error, so twice as many must add this share of the evidence.
DOUBLING_PRICE = 0.01
SAME_HEIGHT = 3 * HEIGHT_ERROR


def sublattices(primes: Sequence[int] = (2, 3, 5)) -> list[np.ndarray]:
    """(2, 2) bases of every sublattice that keeps one line in any of these numbers."""
    return [
        np.array(rows) for p in primes for rows in [[[p, 0], [0, 1]], *([[1, j], [0, p]] for j in range(p))]
    ]


def superlattices(lattice: Lattice) -> list[np.ndarray]:
    """(2, 2) bases of every lattice that holds this one and has two or three times the lines."""
    bases = [np.linalg.inv(rows).T for rows in sublattices((2, 3))]
    return [rows for rows in bases if np.allclose(rows @ lattice.orders, lattice.rebased(rows).orders)]


def ranked(fits: Sequence[Fit]) -> list[Fit]:
    """The best fit of each lattice, best first. One that only adds idle lines to another is left out."""
    distinct: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.evidence):
        if not any(fit.lattice.matches(other.lattice, SAME_HEIGHT) for other in distinct):
            distinct.append(fit)

    def idle(fit: Fit, part: Fit) -> bool:
        doublings = np.log2(part.lattice.cell / fit.lattice.cell)
        gained = fit.evidence - part.evidence > DOUBLING_PRICE * doublings * abs(part.evidence)
        return doublings > 0.5 and not gained and fit.lattice.holds(part.lattice, SAME_HEIGHT)

    return [fit for fit in distinct if not any(idle(fit, part) for part in distinct)]


class Explorer:
    """Keeps every fit made on one set of pieces, so that a wider search repeats none."""

    def __init__(self, fitter: Fitter, lines: Sequence[LineOrders], workers: Workers) -> None:
        self._fitter, self._lines, self._workers = fitter, lines, workers
        self._started: list[Lattice] = []
        self._climbed: list[Fit] = []
        self.rough: list[Fit] = []
        self._fair: list[Fit] = []
        self._fine: list[tuple[Fit, Fit]] = []

    def explore(self, count: int, admit: Admit = lambda lattice: True) -> list[Fit]:
        """Try the `count` likeliest lattices that `admit` allows. Returns all finalists so far, ranked."""
        seeds = shortlist(self._lines, self._fitter.basis, count, admit)
        seeds = [seed for seed in seeds if _is_new(seed.lattice, self._started)]
        self._started += [seed.lattice for seed in seeds]
        self.rough += self._workers.map(self._fitter.start, seeds, "Trying lattices")
        leaders = [fit for fit in _leaders(self.rough, admit, PROMOTED) if self._untried(fit.lattice)]
        self._fair += self._workers.map(
            lambda fit: self._fitter.resume(fit, FAIR), leaders, "Refining the leaders"
        )
        for _ in range(LONGEST_CLIMB):
            best = _leaders(self._fair, admit, 1)
            if not best or any(best[0] is fit for fit in self._climbed):
                break
            self._climb(best[0], admit)
            if _leaders(self._fair, admit, 1)[0] is best[0]:
                self._fill_in(best[0], admit)
        finalists = _leaders(self._fair, admit, FINALISTS, at_least=2)
        finalists = [fit for fit in finalists if not any(fit is done for done, _ in self._fine)]
        fine = self._workers.map(lambda fit: self._fitter.resume(fit, FINE), finalists, "Comparing the best")
        self._fine += zip(finalists, fine)
        return ranked([fit for _, fit in self._fine if fit.evidence > 0])

    def _untried(self, lattice: Lattice) -> bool:
        return _is_new(lattice, [fit.lattice for fit in self._fair])

    def _climb(self, fit: Fit, admit: Admit) -> None:
        """Keep the poses, and try the nearby Bessel orders and the parts of the lattice."""
        self._climbed.append(fit)
        choices = np.r_[fit.lattice.orders + ORDER_STEPS, [fit.lattice.orders * (1, -1)]]
        lattices = [Lattice(orders, fit.lattice.heights) for orders in choices]
        allowed = [
            one.cell * LARGEST_RISE_ANGSTROM > 1 and admit(one) and self._untried(one) for one in lattices
        ]
        choices = choices[allowed]
        moves: list[tuple[np.ndarray | None, np.ndarray | None]] = []
        if len(choices):
            best = np.argsort(-self._fitter.reindexed_gains(fit, choices, self._workers))[:PROMOTED]
            moves += [(orders, None) for orders in choices[best]]
        gain = np.maximum(fit.profiles.gain, 0)
        for rows in sublattices():
            place = fit.indices @ np.linalg.inv(rows)
            kept = np.abs(place - np.rint(place)).max(axis=1) < 1e-6
            part = fit.lattice.rebased(rows)
            if gain[kept].sum() > SUBLATTICE_SHARE * gain.sum() and admit(part) and self._untried(part):
                moves.append((None, rows))
        moves = [move for move in moves if self._has_lines(fit, *move)]
        self._fair += self._workers.map(
            lambda move: self._fitter.resume(fit, FAIR, *move), moves, "Trying their neighbours"
        )

    def _fill_in(self, fit: Fit, admit: Admit) -> None:
        """Try lines between the fit's own. Where lines crowd, half of them can cover every peak."""
        wholes = [(rows, fit.lattice.rebased(rows)) for rows in superlattices(fit.lattice)]
        bases = [
            rows
            for rows, whole in wholes
            if whole.cell * LARGEST_RISE_ANGSTROM > 1 and admit(whole) and self._untried(whole)
        ]
        filled = self._workers.map(
            lambda rows: self._fitter.resume(fit, FAIR, rows=rows), bases, "Trying lines between"
        )
        # Extra lines that gain less could be absorbing model error.
        self._fair += [whole for whole in filled if SUBLATTICE_SHARE * whole.evidence > fit.evidence]

    def _has_lines(self, fit: Fit, orders: np.ndarray | None, rows: np.ndarray | None) -> bool:
        lattice = Lattice(fit.lattice.orders if orders is None else orders, fit.lattice.heights)
        lattice, basis = lattice if rows is None else lattice.rebased(rows), self._fitter.basis
        indices = lattice.lines(basis.radius_angstrom, basis.band.resolution_angstrom)
        return np.count_nonzero(indices @ lattice.heights > LOWEST_HEIGHT) >= 2


def _is_new(lattice: Lattice, known: Sequence[Lattice]) -> bool:
    return not any(lattice.matches(other, SAME_HEIGHT) for other in known)


def _leaders(fits: Sequence[Fit], admit: Admit, count: int, at_least: int = 1) -> list[Fit]:
    best = ranked([fit for fit in fits if fit.evidence > 0 and admit(fit.lattice)])[:count]
    return best[:at_least] + [fit for fit in best[at_least:] if fit.evidence > CONTENDER * best[0].evidence]
