"""The transform of an upright view, its noise, and the layer lines that stand out of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage, signal, special

from shrec_scipion.core.symmetry.upright import View

# Heights are sampled this many times as finely as the length resolves.
PADDING = 6
# The noise is a low quantile of the power over this many resolved heights, so that lines do not raise it.
NOISE_HEIGHTS, NOISE_QUANTILE = 17, 0.3
# Bending, flattening and the spread of views in a class put this share of a line's power off any model.
MISFIT = 0.1
# A twisting fibril's own power stays below the slope Z / R = 2 pi radius / pitch, which is seldom more.
FIBRIL_SLOPE = 0.6
# Closer to the equator than this many resolved heights, the mask's shading hides any line.
EQUATOR_HEIGHTS = 2.0
LINE_SIGMAS = 5.5


@dataclass(frozen=True)
class Spectrum:
    """(Z, R) arrays of one view. Z runs from 0 up and R is centred; both are in 1/Å.

    Attributes:
        values: the transform of the view less its mean row, over the root of noise and misfit.
        gain: the root of the mean signal power, in the same units.
        fibril_gain: the same if all the signal is in lines that crowd the equator.
        over_noise: the power over the noise alone.
        length_angstrom: the window's sum; one over it is the resolution in Z.
        overlap: how much of a line the window spreads to each distance in `z`.
    """

    z: np.ndarray
    r: np.ndarray
    values: np.ndarray
    gain: np.ndarray
    fibril_gain: np.ndarray
    over_noise: np.ndarray
    length_angstrom: float
    overlap: np.ndarray

    def shifted(self, across_angstrom: float) -> Spectrum:
        """The spectrum about an axis that far to the side."""
        ramp = np.exp(2j * np.pi * self.r * across_angstrom).astype(np.complex64)
        return replace(self, values=self.values * ramp) if across_angstrom else self

    def rows(self, table: np.ndarray, heights: Any) -> np.ndarray:
        """The rows of one of the tables at any heights. A negative one is the conjugate at -R."""
        place = np.minimum(np.abs(heights) / self.z[1], len(self.z) - 1.001)
        low = place.astype(int)
        share = (place - low).astype(np.float32)[:, None]
        rows = table[low] * (1 - share) + table[low + 1] * share
        return np.where(np.asarray(heights)[:, None] < 0, rows[:, ::-1].conj(), rows)


def transform(view: View, pixel_angstrom: float, rows: int, columns: int) -> Spectrum:
    """On the grid of a view of `rows` by `columns` pixels, an odd number, which no view's length exceeds."""
    length, width = view.image.shape
    window = signal.windows.tukey(length + 2, 0.5)[1:-1]
    image = (view.image - np.average(view.image, axis=0, weights=window)) * window[:, None]
    image = image * signal.windows.tukey(width + 2, 0.15)[1:-1]
    z = np.arange(PADDING * rows // 2 + 1) / (PADDING * rows * pixel_angstrom)
    r = fft.fftshift(fft.fftfreq(columns, pixel_angstrom))
    centring = np.exp(2j * np.pi * z * pixel_angstrom * (length - 1) / 2)
    across = np.exp(-2j * np.pi * np.outer(np.arange(width) - width // 2, r * pixel_angstrom))
    values = (fft.rfft(image, PADDING * rows, axis=0) * centring[:, None]) @ across
    overlap = (fft.rfft(window, PADDING * rows) * centring).real / window.sum()

    resolved = PADDING * rows / window.sum()
    power = np.abs(values) ** 2
    noise = _noise(power, resolved) + 1e-6 * power.mean() + np.finfo(np.float32).tiny
    # Level across each line's width, so that the weighting does not change the line's shape.
    nearby = ndimage.maximum_filter1d(
        ndimage.gaussian_filter1d(power, 1.5, axis=1), int(4 * resolved), axis=0
    )
    nearby = ndimage.gaussian_filter1d(nearby, resolved, axis=0)
    total = noise + MISFIT * nearby
    strength = _by_resolution(power - noise, z, r, z * window.sum() * pixel_angstrom > EQUATOR_HEIGHTS)
    in_fan = ndimage.gaussian_filter1d(2 * power[z < FIBRIL_SLOPE * r[-1]].sum(axis=0) / resolved, 2.0)
    # RELION cuts an average off at its resolution. That step would pass for a line against the lower side.
    highest = ndimage.maximum_filter1d(noise, int(NOISE_HEIGHTS * resolved), axis=0)
    return Spectrum(
        z,
        r,
        (values / np.sqrt(total)).astype(np.complex64),
        np.sqrt(np.maximum(strength, 0.05 * noise) / total).astype(np.float32),
        np.sqrt(in_fan / total).astype(np.float32),
        (power / highest).astype(np.float32),
        float(window.sum() * pixel_angstrom),
        overlap,
    )


def line_sigmas(spectrum: Spectrum) -> np.ndarray:
    """For each height, by how many standard deviations it is a line, judged outside a fibril's fan."""
    z, r = spectrum.z[:, None], np.abs(spectrum.r)
    best = np.zeros(len(z))
    # A line of low order is short, and one of high order long: try windows of doubling width.
    for reach in r.max() / 2 ** np.arange(5):
        inside = (r <= reach) & (z > FIBRIL_SLOPE * r + (EQUATOR_HEIGHTS + 1) / spectrum.length_angstrom)
        cells = np.maximum(inside.sum(axis=1), 1)
        mean = (spectrum.over_noise * inside).sum(axis=1) / cells
        # The two sides of a line are alike, and the noise itself is known only roughly.
        best = np.maximum(best, _gamma_sigmas(mean, 1 / (2 / cells + 1 / (2 * NOISE_HEIGHTS))))
    return best


def find_lines(sigmas: np.ndarray, spectrum: Spectrum) -> np.ndarray:
    """Indices into `z` of the peaks of `line_sigmas` that noise and side lobes do not explain, best first."""
    resolved = 1 / (spectrum.length_angstrom * spectrum.z[1])
    peaks = signal.find_peaks(sigmas, LINE_SIGMAS, distance=max(1, 2 * resolved), prominence=LINE_SIGMAS / 2)[
        0
    ]
    return peaks[np.argsort(-sigmas[peaks], kind="stable")]


def _noise(power: np.ndarray, resolved: float) -> np.ndarray:
    """Taken along Z at each R, since the noise of an average of overlapping segments is streaked."""
    step = max(1, round(resolved))
    coarse = (power + power[:, ::-1])[step // 2 :: step] / 2
    low = ndimage.percentile_filter(coarse, 100 * NOISE_QUANTILE, (NOISE_HEIGHTS, 3), mode="reflect")
    # The mean of two sides is a gamma variable of shape 2.
    level = np.log(low / (special.gammaincinv(2, NOISE_QUANTILE) / 2) + np.finfo(np.float32).tiny)
    level = ndimage.gaussian_filter(level, (2, 1), mode="nearest")
    places = np.meshgrid((np.arange(len(power)) - step // 2) / step, np.arange(power.shape[1]), indexing="ij")
    return np.exp(ndimage.map_coordinates(level, places, order=1, mode="nearest"))


def _by_resolution(values: np.ndarray, z: np.ndarray, r: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each cell's value replaced by the mean of the chosen rows at about its frequency."""
    frequency = np.hypot(z[:, None], r) / (r[1] - r[0])
    band = np.rint(frequency).astype(int)
    sums, counts = (
        np.bincount(band[rows].ravel(), part[rows].ravel(), band.max() + 1) for part in (values, band >= 0)
    )
    mean = ndimage.gaussian_filter1d(sums, 2.0) / np.maximum(ndimage.gaussian_filter1d(counts, 2.0), 1e-9)
    return np.interp(frequency, np.arange(len(mean)), mean)


def _gamma_sigmas(mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Wilson and Hilferty's normal score of a gamma variable whose mean should be 1."""
    return (np.cbrt(mean) - 1 + 1 / (9 * shape)) * 3 * np.sqrt(shape)
