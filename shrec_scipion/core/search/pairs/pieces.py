"""The transforms of all pieces at all heights, from which the lines of any lattice are read at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np

from shrec_scipion.core.helix.bessel import Equations, Posterior, RingBasis, Slices
from shrec_scipion.core.model.spectrum import Band, piece_transforms, piece_weights
from shrec_scipion.core.model.sums import LineSums
from shrec_scipion.core.model.view import View
from shrec_scipion.core.workers import Workers

# Taking the nearest height on a grid this much finer than a line's width loses under 1 % of its power.
OVERSAMPLING = 8


@dataclass(frozen=True)
class Pieces:
    """p pieces of f strips, in the order of the strips.

    A line S(V) at height Z has the log likelihood 2 Re(S* spectra) - columns |S transfer|² in a piece.

    Attributes:
        spectra: (p, z, v) whitened transforms about each piece's centre, times `transfer`.
        transfer: (f, z, v) the size of the CTF, over the noise's standard deviation.
        windows: (p, size) the transform of each piece's weights, in FFT order, on the grid of `heights`.
        starts: (f + 1,) where each strip's pieces begin.
        spread_angstrom: (p,) the standard deviation of the weights along the strip.
    """

    spectra: np.ndarray
    transfer: np.ndarray
    windows: np.ndarray
    starts: np.ndarray
    spread_angstrom: np.ndarray
    heights: np.ndarray
    band: Band

    @staticmethod
    def of(views: Sequence[View], radius_angstrom: float, workers: Workers) -> Pieces:
        """Cut these strips into pieces, and transform the rows within `radius_angstrom` of the axis."""
        step = views[0].step_angstrom
        band = Band(min(radius_angstrom, 0.5 / views[0].across[1]), views[0].resolution_angstrom)
        size, heights = band.heights(step, OVERSAMPLING)
        weights = [piece_weights(view.covered, step) for view in views]
        starts = np.r_[0, np.cumsum([len(each) for each in weights])]
        spectra = np.empty((starts[-1], len(heights), len(band.across)), np.complex64)
        frequency = np.hypot(heights[:, None], band.across)
        scale = np.sqrt(step * band.half[1] / 4 / views[0].noise.at(frequency), dtype=np.float32)
        scale *= frequency * band.resolution_angstrom <= 1

        def fill(index: int) -> tuple[np.ndarray, np.ndarray]:
            view, own = views[index], slice(*starts[index : index + 2])
            spectra[own], windows = piece_transforms(
                band.columns(view, view.whitened()), weights[index], size, len(heights)
            )
            transfer = np.abs(view.strip.ctf.evaluate(-heights[:, None], band.across)) * scale
            spectra[own] *= transfer
            return transfer, windows

        transfer, windows = zip(*workers.on_threads(fill, range(len(views))))
        spreads = [
            np.sqrt(np.cov(np.arange(len(row)), aweights=row, ddof=0)) * step
            for rows in weights
            for row in rows
        ]
        return Pieces(
            spectra, np.array(transfer), np.concatenate(windows), starts, np.array(spreads), heights, band
        )

    @property
    def strip(self) -> np.ndarray:
        """(p,) the strip of each piece."""
        return np.repeat(np.arange(len(self.transfer)), np.diff(self.starts))

    @property
    def columns(self) -> np.ndarray:
        """(p,) each piece's effective number of columns: the sum of its weights."""
        return self.windows[:, 0].real

    def per_strip(self, values: np.ndarray) -> np.ndarray:
        """Sums of (p, ...) values over each strip's pieces."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def index(self, heights: np.ndarray) -> np.ndarray:
        """The index of the nearest grid height for each of `heights`, in 1/Å."""
        return np.clip(np.rint(heights / self.heights[1]).astype(int), 0, len(self.heights) - 1)


@dataclass(frozen=True)
class Profiles:
    """l lines' (l, samples) transforms, and their rings, gain and cost as in `Posterior`."""

    values: np.ndarray
    rings: np.ndarray
    gain: np.ndarray
    cost: np.ndarray

    @staticmethod
    def of(posterior: Posterior, basis: RingBasis, orders: np.ndarray) -> Profiles:
        return Profiles(
            basis.transforms(posterior.rings, orders), posterior.rings, posterior.gain, posterior.cost
        )


class LineShapes:
    """l lines, of these orders and heights, as they are seen on both sides of the meridian at t tilts."""

    def __init__(
        self, basis: RingBasis, band: Band, orders: np.ndarray, heights: np.ndarray, tilts_rad: np.ndarray
    ) -> None:
        self._basis, self._orders, self._places = basis, orders, (heights, band.half, tilts_rad)
        self._cut = Slices.at_tilts(basis, orders, heights, tilts_rad, band.half)

    def seen(self, transforms: np.ndarray) -> np.ndarray:
        """(t, l, v) the lines with these (l, samples) transforms, before the CTF."""
        values, turn = self._cut.sample(transforms), self._cut.turn
        return np.concatenate([(values * turn.conj())[..., :0:-1], values * turn], axis=2)

    def sums(self, sums: np.ndarray, weights: np.ndarray) -> LineSums:
        """From (t, l, v) spectra, summed with their phases aligned, and their summed squared transfer."""
        return LineSums.of_both_sides(sums, weights, *self._places)

    def solve(self, sums: np.ndarray, weights: np.ndarray) -> Profiles:
        """The likeliest profiles. The arguments are as for the method `sums`."""
        folded, cut = self.sums(sums, weights), self._cut
        data = cut.spread(folded.right * cut.turn.conj() + folded.left * cut.turn)
        posterior = self._basis.solve(Equations({0: data}, {0: cut.spread(folded.weight)}), self._orders)
        return Profiles.of(posterior, self._basis, self._orders)
