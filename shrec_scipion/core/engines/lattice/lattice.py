"""A helical symmetry, seen as the lattice of its layer lines.

A line of Bessel order n at height Z exists when n twist / 360 + Z rise is whole and Cn divides n. Any two
lines that span the rest fix the symmetry; line (h, k) is h times the first plus k times the second.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.types import Symmetry


@dataclass(frozen=True)
class Lattice:
    """Two layer lines: (2,) whole orders and (2,) heights in 1/Å, each of either sign."""

    orders: np.ndarray
    heights: np.ndarray

    @property
    def cell(self) -> float:
        """The area that each line has to itself, in orders times 1/Å. It equals Cn / rise."""
        return float(abs(self.orders[0] * self.heights[1] - self.orders[1] * self.heights[0]))

    @property
    def symmetry(self) -> Symmetry:
        """The twist is the smallest of its equivalent forms."""
        first, second = (int(order) for order in self.orders)
        cn = math.gcd(first, second)
        rise = cn / self.cell
        # The line of order Cn, by Bézout's identity.
        h = pow(first // cn, -1, abs(second) // cn) if second else first // cn
        k = (cn - h * first) // second if second else 0
        height = h * self.heights[0] + k * self.heights[1]
        return Symmetry(rise, float(wrap(-360 * height * rise / cn, 360 / cn)), cn)

    def rebased(self, rows: np.ndarray) -> Lattice:
        """The lattice spanned by the two lines whose (h, k) are the rows. They may lie between ours."""
        return Lattice(np.rint(rows @ self.orders).astype(int), rows @ self.heights)

    def _waves(self, radius_angstrom: float) -> np.ndarray:
        return np.column_stack([self.orders / (2 * np.pi * radius_angstrom), self.heights])

    def shortest(self, radius_angstrom: float) -> np.ndarray:
        """(2, 2) the (h, k) of the two longest waves on the wall, by Lagrange's reduction."""
        rows, waves = np.eye(2, dtype=int), self._waves(radius_angstrom)
        while True:
            rows = rows[np.argsort(np.linalg.norm(rows @ waves, axis=1))]
            short, long = rows @ waves
            step = round(short @ long / (short @ short))
            if step == 0:
                return rows
            rows[1] -= step * rows[0]

    def lines(self, radius_angstrom: float, resolution_angstrom: float) -> np.ndarray:
        """(l, 2) the (h, k) of every line above the equator that reaches this resolution."""
        waves = self._waves(radius_angstrom)
        reach = np.ceil(np.linalg.norm(np.linalg.inv(waves), axis=0) / resolution_angstrom).astype(int)
        indices = np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1].reshape(2, -1).T
        inside = np.linalg.norm(indices @ waves, axis=1) * resolution_angstrom < 1
        return indices[inside & (indices @ self.heights > 0)]

    def holds(self, other: Lattice, tolerance: float) -> bool:
        """Whether the other's lines, or their mirror images, are ours too, to `tolerance` in height."""
        ours = np.array([self.orders, self.heights])
        for hand in (1, -1):
            rows = np.rint(np.linalg.solve(ours, np.array([hand * other.orders, other.heights]))).T
            same_orders = np.array_equal(rows @ self.orders, hand * other.orders)
            if same_orders and np.abs(rows @ self.heights - other.heights).max() < tolerance:
                return True
        return False

    def matches(self, other: Lattice, tolerance: float) -> bool:
        """Whether the two are one lattice, or mirror images."""
        return self.holds(other, tolerance) and other.holds(self, tolerance)
