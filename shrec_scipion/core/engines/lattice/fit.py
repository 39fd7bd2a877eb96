"""Fitting the full Fourier-Bessel model of one lattice, and its evidence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shrec_scipion.core.engines.lattice.bessel import BesselBasis, LineShapes, Profiles
from shrec_scipion.core.engines.lattice.lattice import Lattice
from shrec_scipion.core.engines.lattice.lines import Lines
from shrec_scipion.core.engines.lattice.peaks import excess_power
from shrec_scipion.core.engines.lattice.pieces import LOWEST_HEIGHT, MeasuredPieces
from shrec_scipion.core.engines.lattice.rates import Rates, refit_rates
from shrec_scipion.core.engines.lattice.shifts import refit_shifts
from shrec_scipion.core.engines.lattice.shortlist import Seed
from shrec_scipion.core.engines.lattice.steps import Placement, gather, place, refit_profiles, refit_tilts
from shrec_scipion.core.parallel.workers import Workers

# A fit has settled when a round gains less than this share of its evidence.
SETTLED = 0.0005
# So many lines fit in the processor's cache.
LINES_AT_ONCE = 32


@dataclass(frozen=True)
class Detail:
    """How closely a lattice is fitted: the most lines and rounds, and how many rounds scan all tilts."""

    lines: int
    rounds: int
    scans: int


ROUGH, FAIR, FINE = Detail(12, 4, 4), Detail(36, 5, 2), Detail(100, 6, 1)


@dataclass(frozen=True)
class Fit:
    """A lattice, the (l, 2) indices and the profiles of its lines, and where they put the strips.

    `shifts` is what `refit_shifts` returns.
    """

    lattice: Lattice
    indices: np.ndarray
    profiles: Profiles
    rates: Rates
    placement: Placement
    shifts: tuple[np.ndarray, np.ndarray]

    @property
    def evidence(self) -> float:
        """Nats for this model against noise, its parameters paid for."""
        return float(self.placement.support.sum() - self.profiles.cost.sum())


class Fitter:
    """Fits lattices to one set of pieces."""

    def __init__(self, pieces: MeasuredPieces, basis: BesselBasis) -> None:
        self.pieces, self.basis = pieces, basis
        self.excess = excess_power(pieces)

    def start(self, seed: Seed) -> Fit:
        """A rough fit, from nothing but two lines that were each fitted alone."""
        indices = self._brightest(seed.lattice, ROUGH.lines)
        others = indices[~(indices[:, None] == seed.indices).all(axis=2).any(axis=1)]
        lines = Lines(self.pieces, self.basis, seed.lattice, np.r_[seed.indices, others])
        rates = Rates.even(seed.lattice.heights, len(self.pieces.transfer))
        lines.read(rates.each)
        # Each line chose by itself which way is forward, so try the second both ways.
        trials = np.zeros((2, len(lines.indices), self.basis.size), np.complex64)
        trials[:, :2] = seed.profiles
        trials[1, 1] = trials[1, 1].conj()
        placement = max((place(lines, trial) for trial in trials), key=lambda placed: placed.support.sum())
        return self._iterate(lines, seed.lattice, rates, placement, ROUGH)

    def resume(
        self, fit: Fit, detail: Detail, orders: np.ndarray | None = None, rows: np.ndarray | None = None
    ) -> Fit:
        """A fit that starts from another's poses.

        Args:
            orders: (2,) other orders for the two basic lines.
            rows: (2, 2) the (h, k) of two lines that span another lattice: a part of this one or, if they are
                fractions, one that holds it.
        """
        lattice = Lattice(fit.lattice.orders if orders is None else orders, fit.lattice.heights)
        rows = np.eye(2, dtype=int) if rows is None else rows
        rows = lattice.rebased(rows).shortest(self.basis.radius_angstrom) @ rows
        lattice, rates = lattice.rebased(rows), fit.rates.rebased(rows)
        lines = Lines(self.pieces, self.basis, lattice, self._brightest(lattice, detail.lines))
        lines.across_angstrom, lines.shift_cost = fit.shifts
        lines.read(rates.each)
        placement = fit.placement.on_lines(lines.indices, fit.placement.phases @ rows.T)
        return self._iterate(lines, lattice, rates, placement, detail)

    def reindexed_gains(self, fit: Fit, choices: np.ndarray, workers: Workers) -> np.ndarray:
        """The evidence for (c, 2) other orders of the two basic lines, with the poses held fixed."""
        lines = Lines(self.pieces, self.basis, fit.lattice, fit.indices)
        lines.across_angstrom, lines.shift_cost = fit.shifts
        lines.read(fit.rates.each)
        tilts, sums, weights = gather(lines, fit.placement, fit.profiles.values)
        # Many choices give a line the same order, so each line is solved once for each order.
        line = np.tile(np.arange(len(fit.indices)), len(choices))
        trials, which = np.unique(np.c_[line, (choices @ fit.indices.T).ravel()], axis=0, return_inverse=True)
        line, order = trials.T

        def gain_of(start: int) -> np.ndarray:
            own, orders = (each[start : start + LINES_AT_ONCE] for each in (line, order))
            shapes = LineShapes(self.basis, orders, lines.heights[own], tilts)
            return shapes.solve(sums[:, own], weights[:, own]).gain

        gain = np.concatenate(workers.map(gain_of, range(0, len(line), LINES_AT_ONCE)))
        return gain[which].reshape(len(choices), -1).sum(axis=1)

    def _brightest(self, lattice: Lattice, count: int) -> np.ndarray:
        """The indices of the lines with the most power where their order allows any; coarse ones on a tie."""
        radius, band = self.basis.radius_angstrom, self.basis.band
        indices = lattice.lines(radius, band.resolution_angstrom)
        indices = indices[indices @ lattice.heights > LOWEST_HEIGHT]
        heights, onset = indices @ lattice.heights, np.abs(indices @ lattice.orders) / (2 * np.pi * radius)
        beyond = band.across[band.across >= 0] - onset[:, None] + 0.5 / radius
        envelope = (beyond > 0) / (1 + np.abs(beyond) * radius / 3) ** 2
        power = (self.excess[self.pieces.index(heights)] * envelope).sum(axis=1) / envelope.sum(axis=1).clip(
            1
        )
        coarseness = 1 - np.hypot(heights, onset) * band.resolution_angstrom
        return indices[np.argsort(-(power + coarseness / np.sqrt(self.pieces.independent)))[:count]]

    def _iterate(
        self, lines: Lines, lattice: Lattice, rates: Rates, placement: Placement, detail: Detail
    ) -> Fit:
        best, values = None, None
        for round_number in range(detail.rounds):
            profiles = refit_profiles(lines, placement, values)
            values = profiles.values
            # A start from another fit has one view a strip, and the scan adds the second.
            placement = place(lines, values, placement, scan=round_number < detail.scans)
            shifts = lines.across_angstrom, lines.shift_cost
            fit = Fit(
                Lattice(lattice.orders, rates.heights), lines.indices, profiles, rates, placement, shifts
            )
            settled = best is not None and fit.evidence < best.evidence + SETTLED * abs(best.evidence)
            best = fit if best is None or fit.evidence > best.evidence else best
            if settled or round_number == detail.rounds - 1 or not placement.held.any():
                break
            placement = refit_tilts(lines, values, placement)
            rates = refit_rates(lines, values, placement, rates)
            if detail is not ROUGH:
                lines.across_angstrom, lines.shift_cost = refit_shifts(lines, values, placement)
            lines.read(rates.each)
        assert best is not None
        return best
