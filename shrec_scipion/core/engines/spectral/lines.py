"""The layer lines of a set of filaments: their heights, parities, strengths and rough Bessel orders."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np
from scipy import ndimage, signal, special

from shrec_scipion.core.engines.spectral.pieces import (
    PIECE_ANGSTROM,
    RIM_ANGSTROM,
    Pieces,
    across_basis,
    finest_frequency,
    tube_rows,
)
from shrec_scipion.core.filaments.radial import RadialDensity
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import Strip

MOST_LINES = 16
# A line stands this many standard deviations above its surroundings.
LEAST_SIGMA = 8.0
# Weaker peaks than this share of the strongest may be the side lobes of a piece's taper.
SIDE_LOBE = 0.01
# The order of a line with less than this share of the strongest one's power is not relied on.
STRONG = 0.1
# The relative error of an order, which is that of the radius at which the line's density lies.
ORDER_ERROR = 0.2
# The share of a line's power that no Bessel model is expected to explain.
MODEL_ERROR = 0.03
# Density at radii this close is alike.
RADIAL_DETAIL_ANGSTROM = 4.0
# Filaments in thin ice lie about this far out of the plane.
TILTS_DEG = (1.0, 3.0, 6.0)


@dataclass(frozen=True)
class Lines:
    """l layer lines, strongest first, on r frequencies across the axis.

    Attributes:
        height: (l,) in 1/Å.
        parity: (l,) 0 for even orders and 1 for odd.
        strength: (l,) the power of the line in a piece over that of the noise in one coefficient.
        order: (l,) the size of the Bessel order that fits best.
        noise: (l, r) the standard deviation of the noise.
    """

    height: np.ndarray
    parity: np.ndarray
    strength: np.ndarray
    order: np.ndarray
    noise: np.ndarray

    def __len__(self) -> int:
        return len(self.height)

    def lowest(self) -> int:
        """The index of the strong line of lowest order above 0.

        Every order is a multiple of Cn, so that is the likeliest to be Cn itself.
        """
        turning = (self.order > 0) & (self.strength >= STRONG * self.strength[self.order > 0].max(initial=0))
        if not turning.any():
            return 0
        return int(np.argmax(turning & (self.order <= (1 + ORDER_ERROR) * self.order[turning].min())))


def find_lines(
    strips: Sequence[Strip], radius_angstrom: float, density: RadialDensity, workers: Workers
) -> Lines:
    """The lines that stand out of the noise. Their polarity need not be known."""
    pixel, rows = strips[0].pixel_angstrom, tube_rows(strips[0], radius_angstrom)
    frequencies = across_basis(rows.stop - rows.start, pixel)[0]
    length = min(PIECE_ANGSTROM, float(np.median([strip.covered.sum() for strip in strips])) * pixel)
    # The scan starts clear of what is left of the equator.
    heights = np.arange(1.5 / length, finest_frequency(pixel), 1 / (3 * length))
    if len(heights) < 3:
        return Lines(
            np.zeros(0), np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros((0, len(frequencies)))
        )
    moments, transfer, count = _moments(workers.map(lambda s: Pieces.of(s, radius_angstrom, heights), strips))
    power, frequency = np.einsum("zprr->zpr", moments).real, np.hypot(heights[:, None], frequencies)
    noise = _noise(power, frequency, finest_frequency(pixel))
    moments /= (noise[:, :, None] * noise[:, None])[:, None]
    largest = np.linalg.eigvalsh(moments)[..., -1]

    top = largest.max(axis=1) + 1e-12
    # The largest eigenvalue of noise alone: the Marchenko-Pastur edge, and the Tracy-Widom spread about it.
    root = 1 + np.sqrt(len(frequencies) / count)
    spread = root * (1 / np.sqrt(count) + 1 / np.sqrt(len(frequencies))) ** (1 / 3) / np.sqrt(count)
    least = max(LEAST_SIGMA * spread, SIDE_LOBE * (top.max() - root**2))
    # A disordered wall raises all heights alike, and its scatter with them.
    prominence = max(np.log1p(LEAST_SIGMA * spread / root**2), LEAST_SIGMA / 2 / np.sqrt(count))
    peaks = signal.find_peaks(np.log(top), height=np.log(root**2 + least), prominence=prominence, wlen=25)[0]
    peaks = peaks[np.argsort(-top[peaks], kind="stable")][:MOST_LINES]

    parity = largest[peaks].argmax(axis=1)
    before, apex, after = (np.log(top[peaks + step]) for step in (-1, 0, 1))
    height = heights[peaks] + (heights[1] - heights[0]) * (before - after) / (2 * (before - 2 * apex + after))
    order = [
        _order(moments[at, odd].real, heights[at], odd, transfer[at] / noise[at], count, frequencies, density)
        for at, odd in zip(peaks, parity)
    ]
    return Lines(height, parity, top[peaks] - root**2, np.array(order, int), noise[peaks])


def _moments(pieces: Sequence[Pieces]) -> tuple[np.ndarray, np.ndarray, float]:
    """The pieces' (z, 2, r, r) mean outer products, their (z, r) rms CTF, and their effective number."""
    values = np.concatenate([piece.values for piece in pieces]).transpose(1, 2, 3, 0)
    transfer = np.sqrt(np.mean([piece.transfer**2 for piece in pieces], axis=0))
    # Pieces that overlap by half share a tenth of their noise's power with each neighbour.
    count = values.shape[-1] / 1.2
    moments = np.array([each @ each.conj().transpose(0, 2, 1) for each in values]) / values.shape[-1]
    return moments, transfer, count


def _noise(power: np.ndarray, frequency: np.ndarray, finest: float) -> np.ndarray:
    """(z, r) the noise's standard deviation: the median of the (z, 2, r) power in rings of `frequency`.

    The corner beyond `finest` takes the last ring's value, as rescaled images have no power there.
    """
    count = max(6, frequency.shape[1] // 2)
    ring = np.floor(count * frequency / finest).astype(int)
    rings = np.unique(ring[ring < count])
    level = np.array(ndimage.median(power, np.broadcast_to(ring[:, None], power.shape), rings))
    centres = ndimage.mean(frequency, ring, rings)
    return np.sqrt(np.interp(frequency, centres, level) + 1e-12).astype(np.float32)


def _order(
    moment: np.ndarray,
    height: float,
    parity: int,
    transfer: np.ndarray,
    count: float,
    frequencies: np.ndarray,
    density: RadialDensity,
) -> int:
    """The order n under which the (r, r) whitened moment is likeliest.

    A line of order n is a sum of J_n(2πRr) over the radii r that hold mass, with random weights.
    """
    values, vectors = np.linalg.eigh(moment)
    # The real and the imaginary part of the line's profile.
    power = np.maximum(values[-2:] - (1 + np.sqrt(len(values) / count)) ** 2, 1e-6)
    profile = vectors[:, -2:] * np.sqrt(power / power.sum())
    error = MODEL_ERROR / len(values) + 1 / (count * power.sum())

    inside = density.radii_angstrom <= density.radius_angstrom + RIM_ANGSTROM
    radii = density.radii_angstrom[inside]
    # Density varies most where protein fills only part of the ring.
    weight = np.sqrt(radii * np.sqrt(density.density[inside] + MODEL_ERROR**2))
    prior = np.outer(weight, weight) * np.exp(-0.5 * ((radii[:, None] - radii) / RADIAL_DETAIL_ANGSTROM) ** 2)
    # A tilted view cuts the line off its centre, which fills in the meridian and turns the phase.
    miss = height * np.sin(np.radians(TILTS_DEG))[:, None]
    argument = 2 * np.pi * np.hypot(frequencies, miss)[..., None] * radii
    centre = np.sum(frequencies * (profile**2).sum(axis=1))
    orders = np.arange(parity, 2 * np.pi * centre * radii[-1] + 3, 2).astype(int)
    grid, costs = np.arange(0, argument.max() + 0.2, 0.2), []
    for order in orders:
        waves = np.interp(argument, grid, special.jv(order, grid))
        waves *= (transfer * np.cos(order * np.arctan2(miss, frequencies)))[..., None]
        covariance = (waves @ prior @ waves.transpose(0, 2, 1)).sum(axis=0)
        covariance = covariance / np.trace(covariance) + error * np.eye(len(values))
        misfit = np.sum(profile * np.linalg.solve(covariance, profile))
        costs.append(np.linalg.slogdet(covariance)[1] + len(values) * np.log(misfit))
    return int(orders[np.argmin(costs)])
