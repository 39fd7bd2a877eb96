"""A helical density as layer lines.

The density is the real part of a sum, over lines, of a(r) exp(i (n phi + 2 pi Z z)). Each a(r) is held as
`rings`, the weights of thin rings within the tube, or as its Hankel transform G(R) of order n.
"""

from __future__ import annotations

import numpy as np

from shrec_scipion.core.bessel_table import bessel_table
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.types import Symmetry

# J_n(x) is looked up at the nearest multiple of this, which is wrong by less than 1 % of its envelope.
BESSEL_STEP = 0.02

# Samples of G(R) for each 1 / diameter, the finest detail that it has. The nearest sample is used.
OVERSAMPLING = 12

# Rings for each period of the finest wave. Two is the least that can hold it.
RINGS_PER_PERIOD = 2.5

# Samples of a(r) for each voxel, between which the map is interpolated linearly.
RADII_PER_VOXEL = 8

# The most lines whose planes are in memory at once during synthesis.
LINES_AT_ONCE = 64


class LayerLines:
    """The lines that a symmetry allows within a resolution limit, one of each conjugate pair.

    Attributes:
        orders, z_per_angstrom: (lines,) n, never negative, and Z. Line 0 is the equator.
        r_per_angstrom: (samples,) the R at which transforms are held. The frequencies across a strip
            that is `width_angstrom` wide are among them.
        frequency_per_angstrom: (lines, samples) the length of (R, Z).
    """

    def __init__(
        self, symmetry: Symmetry, radius_angstrom: float, limit_per_angstrom: float, width_angstrom: float
    ) -> None:
        self.radius_angstrom, self.limit_per_angstrom = radius_angstrom, limit_per_angstrom
        self.orders, self.z_per_angstrom = _allowed_lines(symmetry, radius_angstrom, limit_per_angstrom)
        self.r_step = 1 / (width_angstrom * np.ceil(OVERSAMPLING * 2 * radius_angstrom / width_angstrom))
        self.r_per_angstrom = np.arange(int(limit_per_angstrom / self.r_step) + 2) * self.r_step
        self.frequency_per_angstrom = np.hypot(self.z_per_angstrom[:, None], self.r_per_angstrom)
        count = int(RINGS_PER_PERIOD * limit_per_angstrom * radius_angstrom) + 1
        radii = (np.arange(count) + 0.5) * radius_angstrom / count
        largest_x = 2 * np.pi * self.r_per_angstrom[-1] * radius_angstrom
        self._table = bessel_table(self.orders.max(), largest_x, BESSEL_STEP)
        self._lookup = self._bessel_index(radii)
        # With this factor, rings of equal variance make a density of even variance.
        self._ring_scale = np.sqrt(radii / radius_angstrom).astype(np.float32)
        self.by_order = [(n, np.flatnonzero(self.orders == n)) for n in np.unique(self.orders)]
        self.ring_count = count

    def __len__(self) -> int:
        return len(self.orders)

    def basis(self, order: int) -> np.ndarray:
        """(samples, rings): the transform of each ring."""
        return self._table[order].take(self._lookup) * self._ring_scale

    def transforms(self, rings: np.ndarray) -> np.ndarray:
        """(lines, rings) to (lines, samples)."""
        result = np.empty((len(self), len(self.r_per_angstrom)), np.complex64)
        for order, lines in self.by_order:
            result[lines] = _times_real(rings[lines], self.basis(order).T)
        return result

    def onto_rings(self, transforms: np.ndarray) -> np.ndarray:
        """The adjoint of `transforms`."""
        result = np.empty((len(self), self.ring_count), np.complex64)
        for order, lines in self.by_order:
            result[lines] = _times_real(transforms[lines], self.basis(order))
        return result

    def synthesise(self, transforms: np.ndarray, box_px: int, pixel_angstrom: float) -> np.ndarray:
        """The (box, box, box) float32 map of (lines, samples) transforms. It is zero outside the tube."""
        grid = (np.arange(box_px) - box_px // 2) * pixel_angstrom
        radius = np.hypot(grid[:, None], grid)
        rows, columns = np.nonzero(radius < self.radius_angstrom)
        azimuth = np.arctan2(grid[rows], grid[columns]).astype(np.float32)
        step = pixel_angstrom / RADII_PER_VOXEL
        profiles = self._profiles(transforms, np.arange(int(self.radius_angstrom / step) + 2) * step)
        place = radius[rows, columns] / step
        below, fraction = place.astype(int), (place % 1).astype(np.float32)
        tube = np.zeros((box_px, len(rows)), np.float32)
        for block in np.array_split(np.arange(len(self)), 1 + len(self) // LINES_AT_ONCE):
            planes = profiles[block].take(below, 1) * (1 - fraction)
            planes += profiles[block].take(below + 1, 1) * fraction
            planes *= unit_phasors(np.outer(self.orders[block].astype(np.float32), azimuth))
            waves = unit_phasors(2 * np.pi * np.outer(grid, self.z_per_angstrom[block]))
            tube += np.hstack([waves.real, -waves.imag]) @ np.vstack([planes.real, planes.imag])
        volume, places = np.zeros((box_px,) * 3, np.float32), rows * box_px + columns
        for section, values in zip(volume.reshape(box_px, -1), tube):
            section[places] = values
        return volume

    def _profiles(self, transforms: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(lines, radii) a(r): the inverse Hankel transforms, cut off at the resolution limit."""
        measure = 2 * np.pi * self.r_per_angstrom * self.r_step
        weights = (measure * (self.frequency_per_angstrom <= self.limit_per_angstrom)).astype(np.float32)
        lookup = self._bessel_index(np.minimum(radii, self.radius_angstrom))
        profiles = np.empty((len(self), len(radii)), np.complex64)
        for order, lines in self.by_order:
            profiles[lines] = _times_real(transforms[lines] * weights[lines], self._table[order].take(lookup))
        return profiles

    def _bessel_index(self, radii: np.ndarray) -> np.ndarray:
        return np.rint(2 * np.pi * np.outer(self.r_per_angstrom, radii) / BESSEL_STEP).astype(np.intp)


def _allowed_lines(symmetry: Symmetry, radius: float, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Orders and heights by the selection rule, Z = (m - n twist / 360) / rise, lowest order first."""
    turns = symmetry.twist_deg / 360
    orders = np.arange(0, int(2 * np.pi * radius * limit) + 1, symmetry.cn)[:, None]
    reach = int(limit * symmetry.rise_angstrom) + 1
    steps = np.rint(orders * turns) + np.arange(-reach, reach + 1)
    heights = (steps - orders * turns) / symmetry.rise_angstrom
    # J_n(2 pi R r) is next to nothing until 2 pi R r reaches n.
    seen = (np.hypot(orders / (2 * np.pi * radius), heights) < limit) & ((orders > 0) | (steps >= 0))
    return np.broadcast_to(orders, seen.shape)[seen], heights[seen]


def _times_real(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`values @ matrix` for complex values, without making a complex copy of the real matrix."""
    product = np.vstack([values.real, values.imag]) @ matrix
    return product[: len(values)] + 1j * product[len(values) :]
