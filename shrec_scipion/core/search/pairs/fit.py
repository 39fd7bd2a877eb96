"""The rough Fourier-Bessel fit of one lattice to the pieces, and its evidence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shrec_scipion.core.helix.bessel import RingBasis
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT, PowerSpectrum
from shrec_scipion.core.search.pairs.lines import Lines
from shrec_scipion.core.search.pairs.pieces import Pieces, Profiles
from shrec_scipion.core.search.pairs.rates import Rates, refit_rates
from shrec_scipion.core.search.pairs.shortlist import Seed
from shrec_scipion.core.search.pairs.steps import Placement, gather, place, refit_profiles, refit_tilts
from shrec_scipion.core.workers import Workers

# A fit has settled when a round gains less than this share of its evidence.
SETTLED = 0.003


@dataclass(frozen=True)
class Detail:
    """The effort of a fit: at most these `lines` and `rounds`. The first `scans` rounds try all tilts."""

    lines: int
    rounds: int
    scans: int


ROUGH, FAIR = Detail(lines=12, rounds=4, scans=4), Detail(lines=32, rounds=4, scans=2)


@dataclass(frozen=True)
class RoughFit:
    """A lattice, the (l, 2) indices, profiles and heights of its lines, and the strips' poses."""

    lattice: Lattice
    indices: np.ndarray
    profiles: Profiles
    rates: Rates
    placement: Placement

    @property
    def evidence(self) -> float:
        """The log likelihood over that of noise, with the profiles integrated out."""
        return float(self.placement.support.sum() - self.profiles.cost.sum())


class Fitter:
    """Fits lattices to one set of pieces."""

    def __init__(self, pieces: Pieces, basis: RingBasis, spectrum: PowerSpectrum) -> None:
        self.pieces, self.basis, self._spectrum = pieces, basis, spectrum

    def start(self, seed: Seed) -> RoughFit:
        """A rough fit, from nothing but two lines that were each fitted alone."""
        indices = self._brightest(seed.lattice, ROUGH.lines)
        others = indices[~(indices[:, None] == seed.indices).all(axis=2).any(axis=1)]
        lines = Lines(self.pieces, self.basis, seed.lattice, np.r_[seed.indices, others])
        rates = Rates.even(seed.lattice.heights, len(self.pieces.transfer))
        lines.read(rates.each)
        # Each line was fitted alone, so their relative polarity is unknown. Try both.
        trials = np.zeros((2, len(lines.indices), len(self.basis.samples)), np.complex64)
        trials[:, :2] = seed.profiles
        trials[1, 1] = trials[1, 1].conj()
        placement = max((place(lines, trial) for trial in trials), key=lambda placed: placed.support.sum())
        return self._iterate(lines, seed.lattice, rates, placement, ROUGH)

    def resume(
        self, fit: RoughFit, detail: Detail, orders: np.ndarray | None = None, rows: np.ndarray | None = None
    ) -> RoughFit:
        """A fit that starts from another's poses.

        Args:
            orders: (2,) other orders for the two basic lines.
            rows: (2, 2) the (h, k) of two lines that span a sublattice or, if fractional, a superlattice.
        """
        lattice = Lattice(fit.lattice.orders if orders is None else orders, fit.lattice.heights)
        rows = np.eye(2, dtype=int) if rows is None else rows
        rows = lattice.rebased(rows).coarsest(self.basis.radius_angstrom) @ rows
        lattice, rates = lattice.rebased(rows), fit.rates.rebased(rows)
        lines = Lines(self.pieces, self.basis, lattice, self._brightest(lattice, detail.lines))
        lines.read(rates.each)
        placement = fit.placement.on_lines(lines.indices, fit.placement.phases @ rows.T)
        return self._iterate(lines, lattice, rates, placement, detail)

    def reindexed_gains(self, fit: RoughFit, choices: np.ndarray, workers: Workers) -> np.ndarray:
        """The evidence for (c, 2) other orders of the two basic lines, with the poses held fixed."""
        lines = Lines(self.pieces, self.basis, fit.lattice, fit.indices)
        lines.read(fit.rates.each)
        tilts, sums, weights = gather(lines, fit.placement, fit.profiles.values)
        return (
            lines.shapes(tilts)
            .sums(sums, weights)
            .gains(self.basis, choices @ fit.indices.T, workers)
            .sum(axis=1)
        )

    def model(self, fit: RoughFit) -> HelixModel:
        """The fit's lines, with an empty equator."""
        rings = np.r_[0 * fit.profiles.rings[:1], fit.profiles.rings]
        return HelixModel(fit.lattice, np.r_[[[0, 0]], fit.indices], rings, self.basis)

    def _brightest(self, lattice: Lattice, count: int) -> np.ndarray:
        """(count, 2) the (h, k) of the lines with most power past their onset. Ties go to coarser lines."""
        radius, spectrum = self.basis.radius_angstrom, self._spectrum
        indices = lattice.lines(radius, self.basis.resolution_angstrom)
        indices = indices[indices @ lattice.heights > LOWEST_HEIGHT]
        heights, onset = indices @ lattice.heights, np.abs(indices @ lattice.orders) / (2 * np.pi * radius)
        beyond = spectrum.band.half - onset[:, None] + 0.5 / radius
        envelope = (beyond > 0) / (1 + np.abs(beyond) * radius / 3) ** 2
        power = (spectrum.excess[spectrum.rows(heights)] * envelope).sum(axis=1) / envelope.sum(axis=1).clip(
            1
        )
        coarseness = 1 - np.hypot(heights, onset) * self.basis.resolution_angstrom
        return indices[np.argsort(-(power + coarseness / np.sqrt(spectrum.independent)))[:count]]

    def _iterate(
        self, lines: Lines, lattice: Lattice, rates: Rates, placement: Placement, detail: Detail
    ) -> RoughFit:
        best, values = None, None
        for round_number in range(detail.rounds):
            profiles = refit_profiles(lines, placement, values)
            values = profiles.values
            # Poses taken from another fit have one view for each strip. The scan adds a second.
            placement = place(lines, values, placement, scan=round_number < detail.scans)
            fit = RoughFit(Lattice(lattice.orders, rates.heights), lines.indices, profiles, rates, placement)
            settled = best is not None and fit.evidence < best.evidence + SETTLED * abs(best.evidence)
            best = fit if best is None or fit.evidence > best.evidence else best
            if settled or round_number == detail.rounds - 1 or not placement.held.any():
                break
            placement = refit_tilts(lines, values, placement)
            rates = refit_rates(lines, values, placement, rates)
            lines.read(rates.each)
        assert best is not None
        return best
