"""Functions on the disc that holds a fibril's cross-section, and their Bayesian fit.

A mode is J_n(j r / a) exp(i n phi), where j is a zero of J_n and a is the disc's radius. Its transform peaks
at the frequency j / (2 pi a), so a limit on j is a limit on resolution. A symmetry allows only some orders n,
and the evidence says whether the others are needed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from shrec_scipion.core.geometry import unit_phasors

# Transforms are looked up at the nearest multiple of this in x = 2 pi R a.
X_STEP = 0.04

# Modes whose zeros are about this close share one prior variance.
PRIOR_WIDTH = 3.0

# The least prior variance of a mode, in units of its noise's.
SMALLEST_PRIOR = 0.02


@dataclass(frozen=True)
class Modes:
    """All p modes with zeros up to a limit, sorted by order from -largest to largest."""

    orders: np.ndarray
    zeros: np.ndarray
    table: np.ndarray

    @property
    def distinct_orders(self) -> np.ndarray:
        return np.arange(self.orders[0], self.orders[-1] + 1)

    @property
    def order_index(self) -> np.ndarray:
        """(p,) each mode's place in `distinct_orders`."""
        return self.orders - self.orders[0]

    def transforms(self, across: np.ndarray, depth: np.ndarray | float = 0.0) -> np.ndarray:
        """(..., p, v) each mode's transform along a line that passes `depth` from the origin.

        Both are in units of x. `across` is (v,); `depth` is a number, or (..., orders, 1).
        """
        orders = self.distinct_orders[:, None]
        depth = depth + np.zeros(orders.shape)
        turn = unit_phasors(orders * np.arctan2(across, depth) - np.abs(orders) * np.pi / 2)
        sample = np.minimum(np.rint(np.hypot(across, depth) / X_STEP).astype(int), self.table.shape[1] - 1)
        rows = np.arange(len(self.orders))[:, None]
        return self.table[rows, sample[..., self.order_index, :]] * turn[..., self.order_index, :]

    def by_order(self, values: np.ndarray) -> np.ndarray:
        """(..., p, v) summed over the modes of each order: (..., orders, v)."""
        return np.add.reduceat(values, np.searchsorted(self.orders, self.distinct_orders), axis=-2)


@lru_cache(maxsize=None)
def disc_modes(largest_zero: float) -> Modes:
    """About largest_zero ** 2 / 4 modes, each of unit norm."""
    # The offset keeps the samples off x = j, where the formula is 0 / 0.
    x = np.arange(0, 1.5 * largest_zero, X_STEP) + 1e-6
    zeros, tables = [], []
    for order in range(int(largest_zero)):
        found = special.jn_zeros(order, int((largest_zero - order) / np.pi) + 1)
        found = found[found < largest_zero, None]
        if len(found) == 0:
            break
        zeros.append(found[:, 0])
        tables.append(2 * found * special.jv(order, x) / (found**2 - x**2))
    orders = np.arange(1 - len(zeros), len(zeros))
    table = np.concatenate([tables[abs(n)] for n in orders]).astype(np.float32)
    table[:, -1] = 0
    counts = [len(zeros[abs(n)]) for n in orders]
    return Modes(np.repeat(orders, counts), np.concatenate([zeros[abs(n)] for n in orders]), table)


def reachable(frequency_per_angstrom: np.ndarray, radius_angstrom: float, largest_zero: float) -> np.ndarray:
    """Which frequencies lie safely below the finest mode's. Modes of one order are pi apart."""
    return 2 * np.pi * radius_angstrom * np.abs(frequency_per_angstrom) < largest_zero - np.pi / 2


@dataclass(frozen=True)
class Equations:
    """The log likelihood of coefficients c, over that of zero, is 2 Re(c* right) - c* normal c."""

    normal: np.ndarray
    right: np.ndarray

    def __add__(self, other: Equations) -> Equations:
        return Equations(self.normal + other.normal, self.right + other.right)


@dataclass(frozen=True)
class Solution:
    """(p,) posterior means, and the log of the marginal likelihood over that of no signal."""

    coefficients: np.ndarray
    evidence: float


def solve(modes: Modes, equations: Equations, allowed: np.ndarray, real: bool = False) -> Solution:
    """The `allowed` modes, under a prior whose variance depends on frequency alone.

    So a hypothesis that allows more orders expects as much power in them as in the rest, and pays if it is
    not there. With `real`, the function is a density: it has half as many free numbers, and its mean
    around the axis has a prior of its own.
    """
    normal = equations.normal[np.ix_(allowed, allowed)].astype(np.complex128)
    right, zeros = equations.right[allowed], modes.zeros[allowed]
    weight = normal.diagonal().real + 1e-6 * normal.diagonal().real.max() + 1e-30
    group = (modes.orders[allowed] == 0) & real
    kernel = np.exp(-0.5 * ((zeros[:, None] - zeros) / PRIOR_WIDTH) ** 2) * (group[:, None] == group)

    def prior_variance(unshrunk: np.ndarray) -> np.ndarray:
        total = kernel @ weight
        excess = kernel @ (weight * np.abs(unshrunk) ** 2 - 1)
        return np.maximum(excess, SMALLEST_PRIOR * kernel.sum(axis=1)) / total

    # The first estimate takes the modes as independent. The second is free of what leaks between them.
    variance = prior_variance(right / weight)
    coefficients, _ = _posterior(normal, right, variance)
    variance = prior_variance(coefficients * (1 + 1 / (weight * variance)))
    coefficients, evidence = _posterior(normal, right, variance)
    everything = np.zeros(len(allowed), np.complex64)
    everything[allowed] = coefficients
    return Solution(everything, evidence / 2 if real else evidence)


def _posterior(normal: np.ndarray, right: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, float]:
    spread = np.sqrt(variance)
    scaled = normal * np.outer(spread, spread)
    # The sums were made in float32, whose rounding must not leave a negative eigenvalue.
    scaled[np.diag_indices(len(right))] = scaled.diagonal().real * (1 + 1e-5) + 1
    factor = linalg.cho_factor(scaled, overwrite_a=True, check_finite=False)
    coefficients = spread * linalg.cho_solve(factor, spread * right, check_finite=False)
    return coefficients, float(
        np.vdot(right, coefficients).real - 2 * np.log(factor[0].diagonal().real).sum()
    )
