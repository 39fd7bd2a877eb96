"""Layer lines seen in power alone, with no model: the rungs' line, and any that no amyloid has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.fibril.scan import SHORTEST_CROSSOVER_ANGSTROM
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import Strip

# Cross-β strands lie 4.7 to 4.9 Å apart. The range allows for tilt and for a pixel size that is off.
RUNG_RANGE_ANGSTROM = (4.4, 5.2)

# The lines of a lattice are sought between these spacings. Longer ones merge with the crossover's.
LATTICE_RANGE_ANGSTROM = (5.6, 100.0)

# All in 1/Å: the bins along the axis; the half width of the band across it; the width of the running
# median that gives the background, and the standard deviation of the lines sought.
BIN, ACROSS, BACKGROUND_WIDTH, LINE_WIDTH = 0.001, 1 / 14, 0.041, 0.0015

# A line is there if noise would fall short of it by this many standard deviations.
LINE_SIGMA = 6.0


@dataclass(frozen=True)
class Line:
    """The strongest peak in a range, and its height over the background in standard deviations."""

    spacing_angstrom: float
    sigma: float

    @property
    def found(self) -> bool:
        return self.sigma >= LINE_SIGMA


def strongest_lines(strips: Sequence[Strip], radius_angstrom: float, workers: Workers) -> tuple[Line, Line]:
    """The best line where the rungs would lie, and the best where a fibril has none."""
    power, count = np.sum(workers.map(lambda strip: _binned_power(strip, radius_angstrom), strips), axis=0)
    spacing = 1 / (BIN * (np.arange(len(power)) + 0.5))
    seen = count > 0
    spacing, mean, count = spacing[seen], power[seen] / count[seen], count[seen]
    if not mean.any():
        return Line(0.0, 0.0), Line(0.0, 0.0)
    background = ndimage.median_filter(mean, round(BACKGROUND_WIDTH / BIN), mode="nearest")
    excess = (mean / (background + 1e-6 * mean.max()) - 1) * np.sqrt(count)
    width = LINE_WIDTH / BIN
    sigma = ndimage.gaussian_filter1d(excess, width) * np.sqrt(2 * np.sqrt(np.pi) * width)
    # Where the background is rougher than counting explains, a line must stand out of that too.
    sigma /= max(1.0, 1.4826 * np.median(np.abs(sigma)))

    def strongest(low: float, high: float) -> Line:
        inside = np.flatnonzero((spacing >= low) & (spacing <= high))
        if len(inside) == 0:
            return Line(0.0, 0.0)
        best = inside[sigma[inside].argmax()]
        return Line(float(spacing[best]), float(sigma[best]))

    return strongest(*RUNG_RANGE_ANGSTROM), strongest(*LATTICE_RANGE_ANGSTROM)


def _binned_power(strip: Strip, radius_angstrom: float) -> np.ndarray:
    """(2, bins): the summed power near the meridian at each height, and the count of independent values."""
    pixel, middle = strip.pixel_angstrom, len(strip.image) // 2
    half = min(middle, int(radius_angstrom / pixel) + 1)
    rows = strip.image[middle - half : middle + half]
    rows = (rows - rows.sum(axis=1, keepdims=True) / max(strip.covered.sum(), 1)) * strip.covered
    length = fft.next_fast_len(rows.shape[1], real=True)
    along, across = fft.rfftfreq(length, pixel), np.abs(fft.fftfreq(len(rows), pixel))[:, None]
    near = across[:, 0] < ACROSS
    power = np.abs(fft.fft(fft.rfft(rows, length), axis=0)[near]) ** 2
    # A twisting section fills a wedge about the equator: order n lies at n / (2 crossover).
    outside = across[near] * radius_angstrom * np.pi / SHORTEST_CROSSOVER_ANGSTROM < along / 2
    bins, size = (along / BIN).astype(int), int(0.5 / pixel / BIN) + 1
    total = np.bincount(bins, (power * outside).sum(axis=0), size) / length
    return np.array([total, np.bincount(bins, outside.sum(axis=0), size) * strip.covered.sum() / length])
