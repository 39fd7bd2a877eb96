"""A fitted lattice, against which any strip can be posed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Mapping, Sequence

import numpy as np

from shrec_scipion.core.engines.lattice.bessel import LARGEST_TILT_RAD, BesselBasis, LineShapes
from shrec_scipion.core.engines.lattice.fit import Fit
from shrec_scipion.core.engines.lattice.follow import View, follow
from shrec_scipion.core.engines.lattice.lattice import Lattice
from shrec_scipion.core.engines.lattice.lines import Lines
from shrec_scipion.core.engines.lattice.pieces import PIECE_ANGSTROM, Band, Noise, cut_pieces
from shrec_scipion.core.engines.lattice.rates import Rates, refit_rates
from shrec_scipion.core.engines.lattice.shifts import refit_shifts
from shrec_scipion.core.engines.lattice.steps import Placement, gather, place, refit_tilts
from shrec_scipion.core.engines.lattice.verdict import right_handed
from shrec_scipion.core.filaments.radial import RadialDensity
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import Strip, Symmetry, Track

BATCH_ANGSTROM = 25_000.0
# A strip whose log odds are under this share of those expected is tried again as a steep one.
POOR_MATCH = 0.4
# Lines that lose nats are noise, and only slow the work.
LEAST_GAIN = 1.0


def batches(strips: Sequence[Strip]) -> list[Sequence[Strip]]:
    """Runs of strips of about equal length. They depend on the strips alone, never on the workers."""
    total = np.cumsum([len(strip.covered) * strip.pixel_angstrom for strip in strips])
    count = 2 * int(np.ceil(total[-1] / BATCH_ANGSTROM / 2))
    edges = np.unique(np.r_[0, np.searchsorted(total, total[-1] * np.arange(1, count) / count), len(strips)])
    return [strips[start:stop] for start, stop in zip(edges, edges[1:])]


@dataclass(frozen=True)
class LatticeModel:
    """The (l, 2) indices and (l, size) profiles of a right-handed lattice's lines, and what reads them."""

    lattice: Lattice
    indices: np.ndarray
    profiles: np.ndarray
    spread: np.ndarray
    basis: BesselBasis
    noise: Noise

    @staticmethod
    def from_fit(fit: Fit, basis: BesselBasis, noise: Noise) -> LatticeModel:
        """A mirror image has the same profiles under opposite orders, so only the lattice changes hand."""
        kept = fit.profiles.gain >= min(LEAST_GAIN, np.sort(fit.profiles.gain)[-2:][0])
        values = fit.profiles.values[kept]
        return LatticeModel(
            right_handed(fit.lattice), fit.indices[kept], values, fit.rates.spread, basis, noise
        )

    @property
    def symmetry(self) -> Symmetry:
        return self.lattice.symmetry

    def arrays(self) -> dict[str, Any]:
        """What `from_arrays` needs."""
        basis = self.basis
        return {
            "orders": self.lattice.orders,
            "heights": self.lattice.heights,
            "indices": self.indices,
            "profiles": self.profiles,
            "spread": self.spread,
            "density": np.array([basis.density.radii_angstrom, basis.density.density]),
            "sizes": np.array(
                [basis.radius_angstrom, basis.band.half_height_angstrom, basis.band.resolution_angstrom]
            ),
            "noise": np.array([self.noise.frequencies, self.noise.power]),
        }

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> LatticeModel:
        """The model that gave these arrays."""
        radius, half_height, resolution = arrays["sizes"].tolist()
        density = RadialDensity(arrays["density"][0], arrays["density"][1], 0.0)
        return LatticeModel(
            Lattice(arrays["orders"], arrays["heights"]),
            arrays["indices"],
            arrays["profiles"],
            arrays["spread"],
            BesselBasis(density, radius, Band(half_height, resolution)),
            Noise(*arrays["noise"]),
        )

    def place(self, strips: Sequence[Strip]) -> tuple[Lines, Placement, Rates]:
        """Each strip's likeliest views, at its own rates."""
        pieces = cut_pieces(strips, self.basis.band, self.noise)
        lines = Lines(pieces, self.basis, self.lattice, self.indices)
        rates = replace(Rates.even(self.lattice.heights, len(strips)), spread=self.spread)
        lines.read(rates.each)
        placement = place(lines, self.profiles)
        poor = placement.log_odds < POOR_MATCH * placement.expected
        if poor.any():
            stretches, odds = self._stretches(), [placement.log_odds]
            for stretch in stretches[1:]:
                lines.read(rates.each * stretch)
                odds.append(np.where(poor, place(lines, self.profiles).log_odds, -np.inf))
            rates = replace(rates, each=rates.each * stretches[np.argmax(odds, axis=0), None])
            lines.read(rates.each)
            placement = place(lines, self.profiles)
        for round_number in range(2):
            placement = refit_tilts(lines, self.profiles, placement)
            rates = refit_rates(lines, self.profiles, placement, rates, hold=True)
            lines.across_angstrom, lines.shift_cost = refit_shifts(lines, self.profiles, placement)
            lines.read(rates.each)
            placement = place(lines, self.profiles, placement, scan=round_number == 0)
        return lines, placement, rates

    def log_odds(self, strips: Sequence[Strip], workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        """For each strip, the nats for this model against noise, and those of a perfect match."""

        def of_batch(batch: Sequence[Strip]) -> np.ndarray:
            placement = self.place(batch)[1]
            return np.array([placement.log_odds, placement.expected])

        odds, expected = np.concatenate(workers.map(of_batch, batches(strips), "Sorting filaments"), axis=1)
        return odds, expected

    def tracks(self, strips: Sequence[Strip], workers: Workers) -> list[Track | None]:
        """One for each strip; None where the strip does not show this helix."""
        parts = workers.map(self._tracks, batches(strips) if strips else [], "Posing filaments")
        return [track for part in parts for track in part]

    def refitted(self, strips: Sequence[Strip], workers: Workers) -> LatticeModel:
        """The profiles fitted again to these strips alone."""

        def of_batch(batch: Sequence[Strip]) -> tuple[np.ndarray, ...]:
            lines, placement, _ = self.place(batch)
            return gather(lines, placement, self.profiles)

        parts = workers.map(of_batch, batches(strips), "Fitting a half-set")
        tilts, sums, weights = (np.concatenate(part) for part in zip(*parts))
        orders, heights = self.indices @ self.lattice.orders, self.indices @ self.lattice.heights
        shapes = LineShapes(self.basis, orders, heights, tilts)
        return replace(self, profiles=shapes.solve(sums, weights).values) if len(tilts) else self

    def _stretches(self) -> np.ndarray:
        """Factors on the heights, up to that of the steepest tilt, that leave no gap for the main lines."""
        power = (np.abs(self.profiles) ** 2).sum(axis=1)
        height = np.average(self.indices @ self.lattice.heights, weights=power + 1e-30)
        return np.arange(1, 1 / np.cos(LARGEST_TILT_RAD), 0.7 / PIECE_ANGSTROM / height)

    def _tracks(self, strips: Sequence[Strip]) -> list[Track | None]:
        lines, placement, rates = self.place(strips)
        seen = lines.seen(self.profiles, placement.tilt_rad[:, :1])[:, 0] * lines.transfer
        sure = (placement.share * (placement.reversed == placement.reversed[:, :1])).sum(axis=1)
        tracks: list[Track | None] = []
        for number, strip in enumerate(strips):
            own = np.arange(*lines.pieces.starts[number : number + 2])
            sound = own[placement.held[own, 0] > placement.share[number, 0] / 2]
            if placement.log_odds[number] <= 0 or len(sound) == 0:
                tracks.append(None)
                continue
            view = View(
                bool(placement.reversed[number, 0]),
                float(placement.tilt_rad[number, 0]),
                seen[number],
                rates.each[number],
                lines.pieces.centre_angstrom[sound],
                lines.across_angstrom[sound],
                placement.phases[sound],
                placement.density[sound],
                float(sure[number]),
            )
            tracks.append(
                follow(strip, view, self.lattice, self.indices, self.spread, self.basis.band, self.noise)
            )
        return tracks
