"""The offset between two boxes cut from one micrograph. Where they overlap, even their noise is the same."""

from __future__ import annotations

from functools import lru_cache
from typing import Callable

import numpy as np
from scipy import fft

from shrec_scipion.core.workers import Workers

Reader = Callable[[np.ndarray], np.ndarray]

# The correlation peak is shaped to a Gaussian this wide, which three samples locate exactly.
PEAK_WIDTH_PX = 0.8
# In standard deviations of the correlation of unrelated images: passed by chance in 1 pair of 100,000.
LEAST_PEAK_SIGMA = 6.0
# The least peak, as a share of what identical pixels would give. Shared signal alone stays far below.
LEAST_LIKENESS = 0.4
PAIRS_PER_TASK = 16


def measure_offsets(read: Reader, pairs: np.ndarray, workers: Workers, label: str = "") -> np.ndarray:
    """(m, 2) x and y, in pixels, from the first box's centre to the second's. NaN if they share nothing.

    Args:
        read: gives the (k, box, box) images at (k,) indices.
        pairs: (m, 2) indices.
    """

    def measure(start: int) -> list[np.ndarray]:
        indices, places = np.unique(pairs[start : start + PAIRS_PER_TASK], return_inverse=True)
        phases = [_phases(image) for image in read(indices)]
        return [_offset(phases[first], phases[second]) for first, second in places.reshape(-1, 2)]

    parts = workers.map(measure, range(0, len(pairs), PAIRS_PER_TASK), label)
    return np.array([offset for part in parts for offset in part]).reshape(-1, 2)


@lru_cache(maxsize=4)
def _weights(box_px: int) -> tuple[np.ndarray, float]:
    """The filter for each image, which makes a peak of 1 from equal images, and the noise under it."""
    squared = fft.fftfreq(box_px)[:, None] ** 2 + fft.fftfreq(box_px) ** 2
    product = np.exp(-2 * np.pi**2 * PEAK_WIDTH_PX**2 * squared)
    # The axes carry the steps at the box's edges, which are in the same place in every image.
    product[0], product[:, 0] = 0, 0
    product /= product.mean()
    noise = float(np.sqrt((product**2).sum())) / box_px**2
    return np.sqrt(product[:, : box_px // 2 + 1]).astype(np.float32), noise


def _phases(image: np.ndarray) -> np.ndarray:
    # Phase correlation: without amplitudes, the shared noise outweighs the periodic layer lines.
    transform = fft.rfft2(image)
    return transform * (_weights(len(image))[0] / np.maximum(np.abs(transform), np.float32(1e-30)))


def _offset(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    box = len(first)
    correlation = fft.irfft2(first * second.conj(), (box, box))
    y, x = np.unravel_index(correlation.argmax(), correlation.shape)
    height, near = correlation[y, x], np.arange(-1, 2)
    samples = np.array(
        [correlation[y].take(x + near, mode="wrap"), correlation[:, x].take(y + near, mode="wrap")]
    )
    if height < LEAST_PEAK_SIGMA * _weights(box)[1] or samples.min() <= 0:
        return np.full(2, np.nan)
    before, top, after = np.log(samples).T
    fraction = (before - after) / np.minimum(2 * (before - 2 * top + after), -1e-6)
    whole = _unwrap(first, second, int(x), int(y), float(height))
    shared = np.prod(1 - np.abs(whole) / box)
    return whole + fraction if height >= LEAST_LIKENESS * shared else np.full(2, np.nan)


def _unwrap(first: np.ndarray, second: np.ndarray, x: int, y: int, height: float) -> np.ndarray:
    """A circular correlation gives the offset modulo the box. Choose the one whose overlap really matches."""
    box = len(first)
    nearest = (np.array([x, y]) + box // 2) % box - box // 2
    if height > 0.5:  # No other choice overlaps by more than half.
        return nearest
    product = fft.irfft2(first, (box, box)) * np.roll(fft.irfft2(second, (box, box)), (y, x), (0, 1))
    parts = {
        (offset_x, offset_y): product[rows, columns].sum()
        for offset_x, columns in ((x, slice(x, None)), (x - box, slice(x)))
        for offset_y, rows in ((y, slice(y, None)), (y - box, slice(y)))
    }
    return np.array(max(parts, key=parts.__getitem__))
