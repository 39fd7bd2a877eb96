"""The layer lines that stand out in the mean power spectrum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from shrec_scipion.core.engines.lattice.pieces import LOWEST_HEIGHT, OVERSAMPLING, MeasuredPieces

# A spectrum has a few thousand independent places, so noise alone reaches about 4 standard deviations.
CERTAIN_SIGMA, POSSIBLE_SIGMA = 6.0, 4.0
# The background at each V is the dim part of this many line widths around each height.
BACKGROUND_WIDTHS = 12
# However many pieces there are, Thon rings leave the background uneven by about this share.
BACKGROUND_ERROR = 0.02
# A peak must be this many times what a stronger line spills onto it.
SPILL_MARGIN = 3.0


@dataclass(frozen=True)
class Peak:
    """A layer line. Frequencies are in 1/Å.

    Attributes:
        sigma: its height above the noise, in standard deviations.
        strength: its power over the noise's, summed along it.
        onset: how far from the meridian it begins.
    """

    height: float
    sigma: float
    strength: float
    onset: float


def excess_power(pieces: MeasuredPieces) -> np.ndarray:
    """(z, v) power over the local background, less 1, for V from 0 up: both sides averaged."""
    middle = pieces.power.shape[1] // 2
    folded = (pieces.power[:, middle:] + pieces.power[:, middle::-1]) / 2
    coarse = folded[:: OVERSAMPLING // 2]
    # Low-passed images have a step in their noise, which is no line: so the brighter side counts.
    size, reach = (BACKGROUND_WIDTHS * 2 + 1, 1), BACKGROUND_WIDTHS * 3 // 4
    sides = [ndimage.percentile_filter(coarse, 25, size, origin=(shift, 0)) for shift in (-reach, reach)]
    dim = ndimage.gaussian_filter1d(np.maximum(*sides), 2, axis=0).repeat(OVERSAMPLING // 2, axis=0)
    dim /= special.gammaincinv(2 * pieces.independent, 0.25) / (2 * pieces.independent)
    return np.where(folded > 0, folded / np.maximum(dim[: len(folded)], 1) - 1, 0)


def _significance(excess: np.ndarray, independent: float) -> np.ndarray:
    """(z,) standard deviations above noise of the brightest stretch of each row, short or long."""
    best = np.zeros(len(excess))
    for width in (2, 4, 8):
        mean = 1 + ndimage.uniform_filter1d(excess, width, axis=1, mode="constant")
        # The cube root of a mean of exponential variables is close to normal.
        count = 1 / (1 / ((2 * width - 1) * independent) + BACKGROUND_ERROR**2)
        best = np.maximum(best, (np.cbrt(mean.max(axis=1)) - 1 + 1 / (9 * count)) * 3 * np.sqrt(count))
    return best


def find_peaks(pieces: MeasuredPieces) -> list[Peak]:
    """The layer lines, strongest first. There are none unless one is beyond doubt."""
    excess = excess_power(pieces)
    sigma = _significance(excess, pieces.independent)
    smooth = ndimage.gaussian_filter1d(excess, 0.8, axis=1)
    strength = 2 * np.maximum(smooth - 0.5 / np.sqrt(pieces.independent), 0).sum(axis=1)
    spill = (np.abs(pieces.windows) ** 2).sum(axis=0)[: len(excess)]
    spill = np.maximum.accumulate(spill[::-1])[::-1] / spill[0]
    tops = 1 + np.flatnonzero((strength[1:-1] > strength[:-2]) & (strength[1:-1] >= strength[2:]))
    tops = tops[(sigma[tops] > POSSIBLE_SIGMA) & (pieces.heights[tops] > LOWEST_HEIGHT)]
    peaks: list[Peak] = []
    spilled = np.zeros(len(excess))
    for top in tops[np.argsort(-strength[tops])]:
        if strength[top] < SPILL_MARGIN * spilled[top]:
            continue
        spilled += strength[top] * spill[np.maximum(np.abs(np.arange(len(excess)) - top) - 2, 0)]
        below, here, above = strength[top - 1 : top + 2]
        height = (top + (below - above) / (2 * (below - 2 * here + above))) * pieces.heights[1]
        onset = np.argmax(smooth[top] > max(0.25 * smooth[top].max(), 0)) / (
            2 * pieces.band.half_height_angstrom
        )
        peaks.append(Peak(float(height), float(sigma[top]), float(here), float(onset)))
    return peaks if any(peak.sigma > CERTAIN_SIGMA for peak in peaks) else []
