"""The mean power spectrum of strips, cut into overlapping pieces within which the lattice is coherent.

A piece's transform is taken at heights Z >= 0, along the axis, and at frequencies V of either sign, across
it. Turning a piece by 180° conjugates it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, Sequence

import numpy as np
from scipy import fft, ndimage, special

from shrec_scipion.core.model.view import View
from shrec_scipion.core.workers import Workers

# Longer pieces sharpen the lines, but twist and rise wander within them.
PIECE_ANGSTROM = 420.0
# Below this height a line cannot be told from the equator within one piece.
LOWEST_HEIGHT = 1 / PIECE_ANGSTROM
# Samples of the power spectrum per layer-line width.
OVERSAMPLING = 4
END_TAPER_ANGSTROM = 30.0
# In the mean power, each strip's weight is its squared CTF plus this floor.
LEAST_EMPHASIS = 0.05
# Windows along Z, in layer-line widths, for fitting the Thon rings' ripple and for the local background.
RIPPLE_WIDTHS, BACKGROUND_WIDTHS = 16, 12
# The background is estimated from this quantile of the power, which layer lines hardly affect.
DIM = 0.25


@dataclass(frozen=True)
class Band:
    """The part of each strip that is read: the rows within a distance of the axis, up to a resolution."""

    half_height_angstrom: float
    resolution_angstrom: float

    @property
    def half(self) -> np.ndarray:
        """The frequencies V >= 0, in 1/Å."""
        width = 2 * self.half_height_angstrom
        return np.arange(int(width / self.resolution_angstrom) + 1) / width

    @property
    def across(self) -> np.ndarray:
        """(v,) the frequencies V, symmetric about 0."""
        return np.r_[-self.half[:0:-1], self.half]

    def columns(self, view: View, image: np.ndarray) -> np.ndarray:
        """A (u, v) `View.whitened` image, cropped to the band and resampled at `half`. Its noise is 1."""
        across, width = view.across[: image.shape[1], None], 2 * self.half_height_angstrom
        # The frequency 0 is real, and has no opposite to share its variance with.
        scale = np.sqrt(width * across[1] / np.where(across > 0, 2, 4))
        near, far = (
            (np.sinc(width * (across + side * self.half)) * scale).astype(np.float32) for side in (-1, 1)
        )
        return image.real @ (near + far) + 1j * (image.imag @ (near - far))

    def heights(self, step_angstrom: float, oversampling: int) -> tuple[int, np.ndarray]:
        """The FFT length of a piece whose columns are this far apart, and the (z,) heights in 1/Å."""
        size = fft.next_fast_len(int(oversampling * PIECE_ANGSTROM / step_angstrom))
        span = size * step_angstrom
        return size, np.arange(int(span / self.resolution_angstrom) + 1) / span


def piece_weights(used: np.ndarray, step_angstrom: float) -> np.ndarray:
    """(pieces, u) raised-cosine windows. They sum to 1 where the (u,) `used` is True, but taper at gaps."""
    count = max(1, round(len(used) * step_angstrom / PIECE_ANGSTROM))
    place = np.clip((np.arange(len(used)) + 0.5) * count / len(used) - 0.5, 0, count - 1)
    weights = np.cos(np.pi / 2 * np.clip(place - np.arange(count)[:, None], -1, 1)) ** 2
    inside = ndimage.distance_transform_edt(np.r_[False, used, False])[1:-1] * step_angstrom
    weights *= np.sin(np.pi / 2 * np.minimum(inside / END_TAPER_ANGSTROM, 1)) ** 2
    weights[weights <= 1e-4] = 0
    held = weights.sum(axis=1)
    return weights[held > 0.1 * held.max()].astype(np.float32)


def piece_transforms(
    columns: np.ndarray, weights: np.ndarray, size: int, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (pieces, rows, v) transforms of pieces about their centres, and their windows' (pieces, size).

    Args:
        columns: (u, V >= 0) from `Band.columns`. Its mean profile, which holds no azimuth, is subtracted.
        weights: (pieces, u) from `piece_weights`.
        size, rows: the FFT length, and how many heights to keep.
    """
    total, middle = weights.sum(axis=0), columns.shape[1] - 1
    columns = np.vstack([(columns - total @ columns / total.sum()).T, np.ones(len(total), np.complex64)])
    padded = np.zeros((len(weights), len(columns), size), np.complex64)
    for piece, weight in zip(padded, weights):
        used = np.flatnonzero(weight)
        piece[:, used - round(used @ weight[used] / weight.sum())] = columns[:, used] * weight[used]
    half = fft.ifft(padded, norm="forward", overwrite_x=True)
    spectra = np.empty((len(weights), rows, 2 * middle + 1), np.complex64)
    spectra[..., middle:] = half[:, :-1, :rows].transpose(0, 2, 1)
    # The image is real, so the transform at -V is the conjugate of that at -Z.
    spectra[..., :middle] = half[:, middle:0:-1].take(-np.arange(rows), axis=2).conj().transpose(0, 2, 1)
    return spectra, half[:, -1].copy()


@dataclass(frozen=True)
class PowerSpectrum:
    """The mean whitened power of pieces.

    Attributes:
        power: (z, v) at `heights` and the band's `across`. Noise alone gives 1.
        excess: (z, V >= 0) the power averaged over ±V, divided by the local background, less 1.
        independent: the effective number of independent pieces in the mean.
        spill: (z,) spectral leakage: the largest fraction of a line's power that lands so many rows away.
    """

    power: np.ndarray
    excess: np.ndarray
    heights: np.ndarray
    band: Band
    independent: float
    spill: np.ndarray

    @staticmethod
    def of(
        views: Sequence[View],
        radius_angstrom: float,
        workers: Workers,
        whitened: Callable[[int], np.ndarray] | None = None,
    ) -> PowerSpectrum:
        """The mean power spectrum of views that share one resolution.

        Args:
            radius_angstrom: only the rows within this distance of the axis are read.
            whitened: from a view's index, a whitened (u, v) image to use in its place, such as a residual.
        """
        width = 1 / views[0].across[1]
        band = Band(min(radius_angstrom, width / 2), views[0].resolution_angstrom)
        size, heights = band.heights(views[0].step_angstrom, OVERSAMPLING)
        inside = np.hypot(heights[:, None], band.across) * band.resolution_angstrom <= 1

        def sums(index: int) -> tuple[np.ndarray, np.ndarray]:
            view = views[index]
            image = whitened(index) if whitened else view.whitened()
            weights = piece_weights(view.covered, view.step_angstrom)
            spectra, windows = piece_transforms(band.columns(view, image), weights, size, len(heights))
            parts = np.einsum("pzv,pzv->zv", spectra.view(np.float32), spectra.view(np.float32))
            power = parts[:, ::2] + parts[:, 1::2]
            emphasis = view.strip.ctf.evaluate(-heights[:, None], band.across) ** 2 + np.float32(
                LEAST_EMPHASIS
            )
            energy = (weights**2).sum(axis=1)
            terms = (power, energy.sum(), energy.sum() * emphasis, (energy @ energy) * emphasis)
            return np.array([emphasis * term for term in terms]), (
                np.abs(windows[:, : len(heights)]) ** 2
            ).sum(axis=0)

        parts = workers.map(sums, range(len(views)))
        power, total, thon_rings, squares = np.sum([part[0] for part in parts], axis=0)
        spill = np.sum([part[1] for part in parts], axis=0)
        independent = float(np.median(total**2 / squares))
        power = _without_rings(power / total * inside, thon_rings / total)
        spill = np.maximum.accumulate(spill[::-1])[::-1] / spill[0]
        return PowerSpectrum(power, _excess(power, independent), heights, band, independent, spill)

    def rows(self, heights: np.ndarray | float) -> np.ndarray:
        """The row nearest to each of these heights, which are in 1/Å and of either sign."""
        return np.minimum(np.rint(np.abs(heights) / self.heights[1]).astype(int), len(self.heights) - 1)


def _without_rings(power: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Whitened power without the Thon rings that remain in it. `pattern` is the mean squared CTF."""
    inside = (power > 0).astype(np.float32)

    def local_mean(values: np.ndarray) -> np.ndarray:
        size = (RIPPLE_WIDTHS * OVERSAMPLING, 3)
        return ndimage.uniform_filter(values * inside, size) / (ndimage.uniform_filter(inside, size) + 1e-6)

    ripple = pattern - local_mean(pattern)
    # Clipping keeps true layer lines from biasing the regression.
    level = np.clip(power, 0.5, 1.5)
    slope = local_mean(ripple * (level - local_mean(level))) / (local_mean(ripple**2) + 1e-4)
    return power / np.clip(1 + slope * ripple, 0.5, 2).astype(np.float32)


def _excess(power: np.ndarray, independent: float) -> np.ndarray:
    middle, every = power.shape[1] // 2, OVERSAMPLING // 2
    folded = (power[:, middle:] + power[:, middle::-1]) / 2
    # The background is the higher of those above and below, so that a low-pass filter's edge is no line.
    size, reach = (BACKGROUND_WIDTHS * 2 + 1, 1), BACKGROUND_WIDTHS * 3 // 4
    sides = [
        ndimage.percentile_filter(folded[::every], 100 * DIM, size, origin=(shift, 0))
        for shift in (-reach, reach)
    ]
    dim = ndimage.gaussian_filter1d(np.maximum(*sides), 2, axis=0).repeat(every, axis=0)
    dim /= special.gammaincinv(2 * independent, DIM) / (2 * independent)
    return np.where(folded > 0, folded / np.maximum(dim[: len(folded)], 1) - 1, 0)
