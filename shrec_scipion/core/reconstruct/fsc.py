"""The Fourier shell correlation of two half maps, taken from their layer lines.

The lines of order 0 are the map's mean around the axis. That comes out the same whatever the angles and
the twist, so it is left out wherever the resolution is decided.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from shrec_scipion.core.reconstruct.lines import LayerLines

THRESHOLD = 0.143

# Shells are pooled over this many times 1 / diameter. A helix has few independent values in a thin shell,
# and none in the gaps between its layer lines.
POOLING = 2.0


@dataclass(frozen=True)
class Correlation:
    """`fsc` and its standard `error` are (shells,). The helix is strongest in shell `strongest`."""

    fsc: np.ndarray
    error: np.ndarray
    strongest: int


def shell_correlation(
    lines: LayerLines, half1: np.ndarray, half2: np.ndarray, shells_per_angstrom: np.ndarray
) -> Correlation:
    """The FSC of two (lines, samples) transforms on evenly spaced shells that start at 0."""
    step, diameter = shells_per_angstrom[1], 2 * lines.radius_angstrom
    shell = np.minimum(np.rint(lines.frequency_per_angstrom / step).astype(int), len(shells_per_angstrom) - 1)
    # A sample stands for a ring in Fourier space.
    measure = lines.r_per_angstrom * (lines.frequency_per_angstrom <= lines.limit_per_angstrom)
    window = np.ones(2 * round(float(POOLING / (2 * diameter * step))) + 1)

    def pooled(values: np.ndarray, which: np.ndarray) -> np.ndarray:
        total = np.bincount(shell[which].ravel(), values[which].ravel(), len(shells_per_angstrom))
        return ndimage.convolve1d(total, window, mode="constant")

    products = [(a * b.conj()).real * measure for a, b in ((half1, half2), (half1, half1), (half2, half2))]
    helical = np.array([pooled(product, lines.orders > 0) for product in products])
    round_part = np.array([pooled(product, lines.orders == 0) for product in products])
    strongest = int(helical[0].argmax())
    # Short of the first strong line there is little but the mean, and the curve shows that.
    cross, power1, power2 = helical + round_part * (np.arange(len(shells_per_angstrom)) < strongest)
    fsc = _ratio(cross, np.sqrt(power1 * power2)) * (
        shells_per_angstrom < lines.limit_per_angstrom + step / 2
    )
    # Samples within 1 / diameter of each other are one complex value, which is two real ones.
    variance = pooled(products[1] * products[2], lines.orders > 0) / (2 * diameter * lines.r_step)
    return Correlation(fsc, np.sqrt(_ratio(variance, power1 * power2)) * (1 - fsc**2), strongest)


def resolution_angstrom(
    correlation: Correlation, shells_per_angstrom: np.ndarray, limit_per_angstrom: float
) -> float:
    """The last shell, from the strongest on, before the FSC less its standard error falls to 0.143."""
    failing = np.flatnonzero((correlation.fsc - correlation.error)[correlation.strongest :] < THRESHOLD)
    if len(failing) == 0:
        return 1 / limit_per_angstrom
    # If even the strongest shell fails, the halves agree on nothing smaller than the box.
    last = correlation.strongest + failing[0] - 1 if failing[0] else 1
    return float(1 / min(shells_per_angstrom[max(last, 1)], limit_per_angstrom))


def figure_of_merit(correlation: Correlation) -> np.ndarray:
    """(shells,) the expected correlation of the full map with the truth, by which it is weighted."""
    fsc = np.clip(correlation.fsc, 0, 1)
    return np.sqrt(2 * fsc / (1 + fsc))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
