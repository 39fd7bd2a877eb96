"""From strips of one kind to ranked lattices and a verdict."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from shrec_scipion.core.engines.lattice.bessel import BesselBasis
from shrec_scipion.core.engines.lattice.explore import Explorer
from shrec_scipion.core.engines.lattice.fit import Fit, Fitter
from shrec_scipion.core.engines.lattice.model import LatticeModel
from shrec_scipion.core.engines.lattice.orders import LineOrders, judge_orders
from shrec_scipion.core.engines.lattice.peaks import Peak, find_peaks
from shrec_scipion.core.engines.lattice.pieces import Band, measure_pieces
from shrec_scipion.core.engines.lattice.verdict import (
    CONFIDENT_SIGMA,
    CONFIRMING_NATS,
    Judgement,
    as_candidate,
    judge,
    lead_sigma,
    off_row_gain,
    right_handed,
    unexplained,
)
from shrec_scipion.core.filaments.radial import density_of_strips
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.search import Limits, Search
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Strip

# Finer lines than this add little to a comparison of lattices, and strips near Nyquist are not exact.
FINEST_ANGSTROM, FINEST_PX = 6.0, 2.15
# Rows read beyond the wall, for the signal that the CTF has spread.
SOLVENT_ANGSTROM = 25.0
JUDGED_PEAKS, KEPT_PEAKS = 8, 2
# Lattices tried at first, and when those leave a doubt.
FIRST_SHORTLIST, WIDE_SHORTLIST = 10, 40
# A rival speaks for a strip when it fits it better by this many nats plus this share.
DEFECTION_NATS, DEFECTION_SHARE = 10.0, 0.05


def _is_a_net(fits: Sequence[Fit]) -> bool:
    """Whether the best fit has lines in two directions."""
    return bool(fits) and off_row_gain(fits[0]) >= CONFIRMING_NATS / 5


class LatticeSearch:
    """The layer lines of some strips, found at once, and the search for their lattice, made on request.

    Attributes:
        defectors: (f,) after `run`, True for the strips that another lattice fits clearly better.
    """

    def __init__(self, strips: Sequence[Strip], radius_angstrom: float, workers: Workers) -> None:
        pixel = strips[0].pixel_angstrom
        half_height = min(radius_angstrom + SOLVENT_ANGSTROM, len(strips[0].image) * pixel / 2)
        self._strips, self._radius = strips, radius_angstrom
        band = Band(half_height, max(FINEST_ANGSTROM, FINEST_PX * pixel))
        self.pieces = measure_pieces(strips, band, workers)
        self.peaks = find_peaks(self.pieces)
        self.defectors = np.zeros(len(strips), bool)
        self.best: Fit | None = None

    @property
    def plots(self) -> dict[str, np.ndarray]:
        """The power spectrum and its lines."""
        return {
            "power": self.pieces.power,
            "power_z_per_angstrom": self.pieces.heights,
            "power_r_per_angstrom": self.pieces.band.across,
            "layer_line_z_per_angstrom": np.array([peak.height for peak in self.peaks]),
            "layer_line_sigma": np.array([peak.sigma for peak in self.peaks]),
        }

    def run(self, limits: Limits, workers: Workers) -> Search:
        """Ranked candidates, their models and the verdict."""
        if not self.peaks:
            return Search(NONE, "The power spectrum shows no layer line above the noise.", plots=self.plots)
        basis = BesselBasis(density_of_strips(self._strips), self._radius, self.pieces.band)

        def indexed(peaks: Sequence[Peak]) -> list[LineOrders]:
            return workers.map(
                lambda peak: judge_orders(self.pieces, basis, peak), peaks, "Indexing layer lines"
            )

        fitter, lines = Fitter(self.pieces, basis), indexed(self.peaks[:JUDGED_PEAKS])
        explorer = Explorer(fitter, lines, workers)
        fits = explorer.explore(FIRST_SHORTLIST)
        if not _is_a_net(fits) and len(self.peaks) > JUDGED_PEAKS:
            # A slow helix can own all the strong lines. Its subunits then show in those that it misses.
            missed = unexplained(fits[0], self.peaks[JUDGED_PEAKS:], self.pieces) if fits else []
            fainter = (missed or self.peaks[JUDGED_PEAKS:])[: JUDGED_PEAKS - KEPT_PEAKS]
            # Only the lowest lines of a family can span the lattice with another.
            lowest = sorted(lines, key=lambda line: line.peak.height)[:KEPT_PEAKS]
            explorer = Explorer(fitter, lowest + indexed(fainter), workers)
            fits = explorer.explore(FIRST_SHORTLIST)
        if not fits or judge(fits, self.peaks, self.pieces).verdict != CONFIDENT:
            fits = explorer.explore(WIDE_SHORTLIST)
        if fits and not limits.admit(fits[0].lattice.symmetry):
            fits = explorer.explore(FIRST_SHORTLIST, lambda lattice: limits.admit(lattice.symmetry))
        if not _is_a_net(fits):
            reason = (
                f"There is a layer line at {1 / self.peaks[0].height:.1f} Å, but no second family of lines "
                "to make a lattice with it; more filaments or a finer pixel may show one."
            )
            return Search(NONE, reason, plots=self.plots)
        rivals = np.max([fit.placement.log_odds for fit in fits + explorer.rough], axis=0)
        own = np.maximum(fits[0].placement.log_odds, 0)
        self.defectors, self.best = rivals > own + DEFECTION_NATS + DEFECTION_SHARE * own, fits[0]
        fits, judgement = self._within(limits, fits)
        return Search(
            judgement.verdict,
            judgement.reason,
            [as_candidate(fit) for fit in fits],
            [LatticeModel.from_fit(fit, basis, self.pieces.noise) for fit in fits],
            measurements={
                "lead_sigma": judgement.lead_sigma,
                "search_resolution_angstrom": self.pieces.band.resolution_angstrom,
            },
            plots=self.plots,
            final=judgement.final,
        )

    def _within(self, limits: Limits, fits: list[Fit]) -> tuple[list[Fit], Judgement]:
        """The fits that the user allows, unless the data are clearly against all of them."""
        allowed = [fit for fit in fits if limits.admit(fit.lattice.symmetry)]
        free = judge(fits, self.peaks, self.pieces)
        if allowed and allowed[0] is fits[0]:
            if len(allowed) == 1 or free.verdict == CONFIDENT:
                return (fits if len(allowed) == 1 else allowed), free
            return allowed, judge(allowed, self.peaks, self.pieces)
        name = right_handed(fits[0].lattice).symmetry
        lead = lead_sigma(fits[0], allowed[0], self.pieces.band.resolution_angstrom) if allowed else np.inf
        if lead >= CONFIDENT_SIGMA:
            reason = (
                f"The data contradict the limits that you gave: {name} lies outside them and fits better "
                "than any lattice within them, so it is listed first."
            )
            return fits, Judgement(AMBIGUOUS, reason, free.lead_sigma)
        reason = (
            f"{right_handed(allowed[0].lattice).symmetry} is the best within your limits, but {name}, "
            "outside them, fits slightly better; more filaments would separate them."
        )
        return [*allowed, fits[0]], Judgement(AMBIGUOUS, reason, 0.0)
