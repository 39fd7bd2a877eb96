"""The cross-section: the fibril's density, averaged along the axis in the frame that turns with it.

A profile seen at angle a is the sum over orders n of exp(i n a) times that order's `harmonics`. The angle
grows along a strip that is not reversed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shrec_scipion.core.fibril.disc import Equations, Modes, disc_modes

# The limits of the modes while the crossover is scanned and afterwards: 120 and 500 modes. Angles are
# as well defined for a wide fibril as for a thin one at the same limit, and the cost is the same.
COARSE_ZERO, FINE_ZERO = 23.0, 46.0


@dataclass(frozen=True)
class Section:
    """The (p,) coefficients of `disc_modes(largest_zero)` on a disc of `radius_angstrom`."""

    coefficients: np.ndarray
    radius_angstrom: float
    largest_zero: float

    @property
    def modes(self) -> Modes:
        return disc_modes(self.largest_zero)

    def harmonics(self, across_per_angstrom: np.ndarray) -> np.ndarray:
        """(orders, v) the share of each of `modes.distinct_orders` in the transform of a profile."""
        transforms = self.modes.transforms(2 * np.pi * self.radius_angstrom * across_per_angstrom)
        return self.modes.by_order(transforms * self.coefficients[:, None])


def order_differences(modes: Modes) -> np.ndarray:
    """Every difference of two orders that is not negative."""
    return np.arange(2 * modes.orders[-1] + 1)


def section_equations(
    modes: Modes, across_x: np.ndarray, matched: np.ndarray, overlap: np.ndarray
) -> Equations:
    """The equations for a real cross-section, from sums over profiles at angles a.

    Args:
        across_x: (v,) positive frequencies, times 2 pi and the disc's radius.
        matched: (orders, v) the sum of exp(-i n a) * transfer * profile.
        overlap: (differences, v) the sum of exp(i d a) * transfer ** 2. Filaments of finite length do not
            see all angles equally, and this is how their orders mix.
    """
    transforms = modes.transforms(across_x)
    right = (transforms.conj() * matched[modes.order_index]).sum(axis=1)
    overlap = np.concatenate([overlap[:0:-1].conj(), overlap]).astype(np.complex64)
    rows = [
        transforms[modes.orders == n].conj() @ (transforms * overlap[modes.orders - n + len(overlap) // 2]).T
        for n in modes.distinct_orders
    ]
    normal = np.concatenate(rows)
    # The negative frequencies say the same of the opposite orders.
    opposite = np.lexsort((modes.zeros, -modes.orders))
    return Equations(normal + normal[np.ix_(opposite, opposite)].conj(), right + right[opposite].conj())
