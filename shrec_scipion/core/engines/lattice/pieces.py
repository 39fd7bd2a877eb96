"""Strips cut into overlapping pieces, short enough for a lattice to hold, and their whitened transforms.

A piece's transform is taken at heights Z >= 0, along the axis, and at frequencies V of either sign, across
it. Turning a piece by 180° conjugates it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np
from scipy import fft, ndimage, special

from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import Strip

# Longer pieces sharpen the lines, but twist and rise wander within them.
PIECE_ANGSTROM = 420.0
# Below this height a line cannot be told from the equator within one piece.
LOWEST_HEIGHT = 1 / PIECE_ANGSTROM
# Taking the nearest height on a grid this much finer than a line's width loses under 1 % of its power.
OVERSAMPLING = 8
END_TAPER_ANGSTROM = 30.0
# The noise is read from the dimmest part of each ring, which the layer lines do not reach.
NOISE_QUANTILE = 0.25
# The mean power weighs each strip by its squared CTF, plus this.
LEAST_EMPHASIS = 0.05
# Thon rings are measured over this many line widths.
RIPPLE_WIDTHS = 16


@dataclass(frozen=True)
class Band:
    """The part of each strip that is read: rows within a distance of the axis, up to a resolution."""

    half_height_angstrom: float
    resolution_angstrom: float

    @property
    def across(self) -> np.ndarray:
        """(v,) the frequencies V, in 1/Å, symmetric about 0."""
        count = int(2 * self.half_height_angstrom / self.resolution_angstrom)
        return np.arange(-count, count + 1) / (2 * self.half_height_angstrom)

    def columns(self, strip: Strip) -> np.ndarray:
        """(length, v) each column's transform, less the strip's mean, which carries no angle."""
        half = self.half_columns(strip)
        return np.concatenate([half[:, :0:-1].conj(), half], axis=1)

    def half_columns(self, strip: Strip) -> np.ndarray:
        """`columns` for V >= 0 alone."""
        rows = (np.arange(len(strip.image)) - len(strip.image) // 2) * strip.pixel_angstrom
        inside = np.clip((self.half_height_angstrom - np.abs(rows)) / strip.pixel_angstrom + 0.5, 0, 1)
        phase = -2 * np.pi * np.outer(rows, self.across[self.across >= 0])
        waves = unit_phasors(phase) * inside[:, None].astype(np.float32)
        half = (strip.image.T @ waves.view(np.float32)).view(np.complex64)
        half -= half[strip.covered].mean(axis=0)
        half[~strip.covered] = 0
        return half


@dataclass(frozen=True)
class Noise:
    """The noise's power in one column, against the size of the frequency in 1/Å."""

    frequencies: np.ndarray
    power: np.ndarray

    def whitener(self, heights: np.ndarray, band: Band) -> np.ndarray:
        """(z, v) factors that give the noise unit variance. They are 0 beyond the resolution."""
        size = np.hypot(heights[:, None], band.across)
        inside = size * band.resolution_angstrom <= 1
        return (inside / np.sqrt(np.interp(size, self.frequencies, self.power))).astype(np.float32)


@dataclass(frozen=True)
class Pieces:
    """p pieces of f strips, those of one strip together.

    Attributes:
        spectra: (p, z, v) whitened transforms about each piece's centre, times `transfer`.
        transfer: (f, z, v) the size of the CTF, over the noise's standard deviation.
        windows: (p, size) the transform of each piece's weights, in FFT order, on the grid of `heights`.
        starts: (f + 1,) where each strip's pieces begin.
        centre_angstrom, spread_angstrom: (p,) mean and standard deviation of the weights along the strip.
    """

    spectra: np.ndarray
    transfer: np.ndarray
    windows: np.ndarray
    starts: np.ndarray
    centre_angstrom: np.ndarray
    spread_angstrom: np.ndarray
    heights: np.ndarray
    band: Band

    @property
    def strip(self) -> np.ndarray:
        """(p,) the strip of each piece."""
        return np.repeat(np.arange(len(self.transfer)), np.diff(self.starts))

    @property
    def columns(self) -> np.ndarray:
        """(p,) how many columns each piece counts for."""
        return self.windows[:, 0].real

    def per_strip(self, values: np.ndarray) -> np.ndarray:
        """Sums of (p, ...) values over each strip's pieces."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def index(self, heights: np.ndarray) -> np.ndarray:
        """The nearest places of `heights` on the grid."""
        return np.clip(np.rint(heights / self.heights[1]).astype(int), 0, len(self.heights) - 1)


@dataclass(frozen=True)
class MeasuredPieces(Pieces):
    """Pieces, and what their mean shows.

    Attributes:
        power: (z, v) mean whitened power, where the CTF passes any; noise alone gives 1.
        independent: how many pieces of equal weight would give a mean as steady as `power`.
    """

    power: np.ndarray
    independent: float
    noise: Noise


def _weights(strip: Strip) -> np.ndarray:
    """(k, length) raised cosines that add up to 1 wherever the strip is covered, but for its ends."""
    length = len(strip.covered)
    count = max(1, round(length * strip.pixel_angstrom / PIECE_ANGSTROM))
    place = np.clip((np.arange(length) + 0.5) * count / length - 0.5, 0, count - 1)
    weights = np.cos(np.pi / 2 * np.clip(place - np.arange(count)[:, None], -1, 1)) ** 2
    inside = ndimage.distance_transform_edt(np.r_[False, strip.covered, False])[1:-1] * strip.pixel_angstrom
    weights *= np.sin(np.pi / 2 * np.minimum(inside / END_TAPER_ANGSTROM, 1)) ** 2
    weights[weights <= 1e-4] = 0
    held = weights.sum(axis=1)
    return weights[held > 0.1 * held.max()].astype(np.float32)


def _measure_noise(power: np.ndarray, heights: np.ndarray, band: Band, independent: float) -> Noise:
    step = 1 / band.half_height_angstrom
    clear = heights > 2 * LOWEST_HEIGHT
    ring = np.rint(np.hypot(heights[clear, None], band.across) / step).astype(int)
    rings = np.arange(ring.min(), int(1 / band.resolution_angstrom / step) + 1)
    levels = np.array([np.quantile(power[clear][ring == number], NOISE_QUANTILE) for number in rings])
    levels /= special.gammaincinv(independent, NOISE_QUANTILE) / independent
    levels = np.maximum(levels, 1e-6 * levels.max() + 1e-30)
    return Noise(rings * step, np.exp(ndimage.gaussian_filter1d(np.log(levels), 1.0, mode="nearest")))


def _without_rings(power: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Whitened power, less the ripple that follows the mean squared CTF. Few micrographs leave much."""
    inside = (power > 0).astype(np.float32)

    def local_mean(values: np.ndarray) -> np.ndarray:
        size = (RIPPLE_WIDTHS * OVERSAMPLING, 3)
        return ndimage.uniform_filter(values * inside, size) / (ndimage.uniform_filter(inside, size) + 1e-6)

    ripple = pattern - local_mean(pattern)
    # Clipping keeps true lines from setting the slope.
    level = np.clip(power, 0.5, 1.5)
    slope = local_mean(ripple * (level - local_mean(level))) / (local_mean(ripple**2) + 1e-4)
    return power / np.clip(1 + slope * ripple, 0.5, 2).astype(np.float32)


def _grid(pixel_angstrom: float, band: Band) -> tuple[int, np.ndarray]:
    """The length of a piece's transform, and the (z,) heights of it that are kept."""
    size = fft.next_fast_len(int(OVERSAMPLING * PIECE_ANGSTROM / pixel_angstrom))
    span = size * pixel_angstrom
    return size, np.arange(int(span / band.resolution_angstrom) + 1) / span


def _transform(strip: Strip, band: Band, weights: np.ndarray, centres: np.ndarray, out: np.ndarray) -> None:
    """Put into (k, z, v) `out` the transforms of the pieces with these weights, about these columns."""
    size, middle = _grid(strip.pixel_angstrom, band)[0], len(band.across) // 2
    columns, rows = band.half_columns(strip).T, np.arange(out.shape[1])
    for spectrum, weight, centre in zip(out, weights, centres):
        used = np.flatnonzero(weight)
        padded = np.zeros((middle + 1, size), np.complex64)
        padded[:, used - centre] = columns[:, used] * weight[used]
        half = fft.ifft(padded, norm="forward", overwrite_x=True)
        # The image is real, so the transform at -V is the conjugate of that at -Z.
        spectrum[:, middle:] = half[:, : len(rows)].T
        spectrum[:, :middle] = half[:0:-1].take(-rows, axis=1).conj().T


def _raw_pieces(strips: Sequence[Strip], band: Band, workers: Workers) -> Pieces:
    """Pieces whose spectra and transfer are as in the images."""
    pixel = strips[0].pixel_angstrom
    size, heights = _grid(pixel, band)
    weights = [_weights(strip) for strip in strips]
    starts = np.r_[0, np.cumsum([len(rows) for rows in weights])]
    windows = np.zeros((starts[-1], size), np.float32)
    centres, spreads = np.zeros(starts[-1], int), np.zeros(starts[-1])
    for piece, weight in enumerate(row for rows in weights for row in rows):
        used = np.flatnonzero(weight)
        centres[piece] = round(used @ weight[used] / weight.sum())
        spreads[piece] = np.sqrt((used - centres[piece]) ** 2 @ weight[used] / weight.sum())
        windows[piece, used - centres[piece]] = weight[used]
    spectra = np.empty((starts[-1], len(heights), len(band.across)), np.complex64)

    def fill(number: int) -> np.ndarray:
        span = slice(*starts[number : number + 2])
        _transform(strips[number], band, weights[number], centres[span], spectra[span])
        return np.abs(strips[number].ctf.evaluate(-heights[:, None], band.across))

    transfer = np.array(workers.on_threads(fill, range(len(strips))))
    windows = fft.ifft(windows, norm="forward")
    return Pieces(spectra, transfer, windows, starts, centres * pixel, spreads * pixel, heights, band)


def _whiten(pieces: Pieces, noise: Noise) -> None:
    """Turn raw pieces, in place, into those that `Pieces` describes."""
    whitener = noise.whitener(pieces.heights, pieces.band)
    for transfer, start, stop in zip(pieces.transfer, pieces.starts, pieces.starts[1:]):
        transfer *= whitener
        pieces.spectra[start:stop] *= (transfer * whitener).astype(np.complex64)


def cut_pieces(strips: Sequence[Strip], band: Band, noise: Noise) -> Pieces:
    """The pieces of these strips, under a known noise."""
    pieces = _raw_pieces(strips, band, Workers())
    _whiten(pieces, noise)
    return pieces


def measure_pieces(strips: Sequence[Strip], band: Band, workers: Workers) -> MeasuredPieces:
    """The pieces of these strips, with their mean power and the noise that it shows."""
    pieces = _raw_pieces(strips, band, workers)
    emphasis = pieces.transfer**2 + np.float32(LEAST_EMPHASIS)
    power = np.zeros(emphasis.shape[1:], np.float32)
    for weight, start, stop in zip(emphasis, pieces.starts, pieces.starts[1:]):
        parts = pieces.spectra[start:stop].view(np.float32)
        squares = np.einsum("pzv,pzv->zv", parts, parts)
        power += (squares[:, ::2] + squares[:, 1::2]) * weight
    energy = (np.abs(pieces.windows) ** 2).mean(axis=1)
    total = np.tensordot(pieces.per_strip(energy), emphasis, 1)
    independent = float(np.median(total**2 / np.tensordot(pieces.per_strip(energy**2), emphasis**2, 1)))
    power /= total
    noise = _measure_noise(power, pieces.heights, band, independent)
    thon_rings = np.tensordot(pieces.per_strip(energy), emphasis**2, 1) / total
    power = _without_rings(power * noise.whitener(pieces.heights, band) ** 2, thon_rings)
    _whiten(pieces, noise)
    return MeasuredPieces(**vars(pieces), power=power, independent=independent, noise=noise)
