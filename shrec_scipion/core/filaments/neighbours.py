"""Where a filament ends and a neighbour that lies against it begins.

The mean profile may show no gap between them. The layer lines do: a helix's two sides are in phase or
opposed on every line, whereas the neighbours to its left and right have nothing to do with each other.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np
from scipy import fft, ndimage

PIECE_ANGSTROM = 420.0
# With fewer filaments, chance agreement between neighbours does not average out.
FEWEST_FILAMENTS = 6
# A row and its mirror row agree if they correlate by this many standard errors. The filament ends at the
# first gap of this width between rows that agree.
AGREEING_SIGMA, WIDEST_GAP_ANGSTROM = 4.0, 25.0
# Rows that hold this share of all agreement are surely inside the filament.
INSIDE_SHARE = 0.99
# A neighbour is there if the layer lines' power rises again by this share of the filament's own.
NEIGHBOUR_POWER = 0.3


@dataclass(frozen=True)
class LatticeExtent:
    """Radii that the layer lines show, in Å.

    Attributes:
        ordered_angstrom: holds the helically ordered density. None if the images show too little of it.
        contact_angstrom: where the filament meets neighbours. None if none touch it.
    """

    ordered_angstrom: float | None = None
    contact_angstrom: float | None = None


def lattice_extent(images: Sequence[np.ndarray], pixel_angstrom: float) -> LatticeExtent:
    """From (height, length) images of straightened, centred filaments."""
    if len(images) < FEWEST_FILAMENTS:
        return LatticeExtent()
    length, middle = int(PIECE_ANGSTROM / pixel_angstrom), len(images[0]) // 2
    agreements, powers, counts = [], [], []
    for image in images:
        image = np.pad(
            image - image.mean(axis=1, keepdims=True), ((0, 0), (0, max(0, length - image.shape[1])))
        )
        pieces = np.lib.stride_tricks.sliding_window_view(image, length, axis=1)[:, :: length // 2]
        lines = fft.rfft(pieces * np.hanning(length).astype(np.float32))[..., 2:]
        right, left = lines[middle : 2 * middle], lines[middle:0:-1]
        agreements.append((right * left.conj()).real.sum(axis=1))
        powers.append((np.abs(right) ** 2 + np.abs(left) ** 2).sum(axis=1) / 2)
        counts.append(pieces.shape[1])
    power, shares = np.sum(powers, axis=0), np.array(counts) / sum(counts)
    # The noise at each height is what the heights around it hold.
    noise = ndimage.median_filter(power, (3, 15), mode="reflect") + 1e-30
    each, excess = np.array(agreements) / noise, power / noise - 1
    # Cross terms between different filaments only: noise and chance agreement of neighbours average to 0.
    shared = (each.sum(axis=0) ** 2 - (each**2).sum(axis=0)).sum(axis=1)
    error = np.sqrt(2 * ((each**2).sum(axis=0) ** 2).sum(axis=1))
    # Next to the axis the two sides are the same pixels.
    agrees = 2 + np.flatnonzero((shared > AGREEING_SIGMA * error)[2:])
    agrees = agrees[: 1 + np.argmax(np.r_[np.diff(agrees), np.inf] * pixel_angstrom > WIDEST_GAP_ANGSTROM)]
    if len(agrees) < 2:
        return LatticeExtent()
    inside = agrees[np.searchsorted(np.cumsum(shared[agrees]), INSIDE_SHARE * shared[agrees].sum())] + 1
    # Neighbours have the lines that most filaments have. A few tubes of a wider kind have others.
    usual = np.median((np.array(powers) / noise)[:, :inside].mean(axis=1) / shares[:, None], axis=0)
    on_lines = ndimage.gaussian_filter1d(excess @ np.maximum(usual - 1, 0) ** 2, 1.0)
    # The layer lines' power has a minimum where the two walls touch.
    contact = inside - 1 + int(np.argmin(on_lines[inside - 1 : 7 * inside // 5 + 2]))
    rise = on_lines[contact : 2 * contact].max() - on_lines[contact]
    is_touched = rise > NEIGHBOUR_POWER * on_lines[:inside].mean()
    return LatticeExtent(float(inside * pixel_angstrom), contact * pixel_angstrom if is_touched else None)
