"""The helical net of a symmetry, and the layer lines that it diffracts into.

A wave exp(i (n azimuth + 2 pi Z z)) has the symmetry when Cn divides n and Z = (m - n twist / 360) / rise
for a whole m. So a line with Z > 0 and n < 0 comes from right-handed helices.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.types import Candidate, Symmetry

# Symmetries are one if they differ by less than these shares of the rise and of a turn of the Cn axis.
SAME_RISE_SHARE, SAME_TWIST_SHARE = 0.015, 0.004
# RELION's local search may stretch the net by this much, and shear it by this much.
SEARCH_STRETCH, SEARCH_SHEAR = 0.03, 0.1
SEARCH_SIGMAS = 3
# The spacing of an amyloid's strands, and a twist over it beyond which a helix is hardly an amyloid.
CROSS_BETA_ANGSTROM, FASTEST_FIBRIL_DEG = 4.75, 3.0


def first_maximum(order: Any) -> Any:
    """About where the Bessel function J_n peaks (Abramowitz and Stegun 9.5.16, to its second term)."""
    size = np.abs(order)
    return size + 0.8086 * np.cbrt(size)


def layer_lines(symmetry: Symmetry, radius_angstrom: float, limit_per_angstrom: float) -> tuple[Any, Any]:
    """Orders n and heights Z >= 0 of the waves on a wall of this radius, longest first, up to a frequency.

    Of two opposite waves one is listed, and the constant one is not.
    """
    top = int(2 * np.pi * radius_angstrom * limit_per_angstrom) // symmetry.cn
    order = symmetry.cn * np.arange(-top, top + 1)[:, None]
    lowest = (-order * symmetry.twist_deg / 360) % 1
    height = (
        lowest + np.arange(int(limit_per_angstrom * symmetry.rise_angstrom) + 1)
    ) / symmetry.rise_angstrom
    order, height = (values.ravel() for values in np.broadcast_arrays(order, height))
    frequency = np.hypot(order / (2 * np.pi * radius_angstrom), height)
    kept = np.flatnonzero((frequency <= limit_per_angstrom) & ((height > 0) | (order > 0)))
    kept = kept[np.argsort(frequency[kept], kind="stable")]
    return order[kept], height[kept]


def net_points(symmetry: Symmetry, half_length_angstrom: float) -> tuple[Any, Any]:
    """Azimuths (degrees, from -180) and heights (Å) of the copies of a subunit that lies at (0, 0)."""
    reach = int(half_length_angstrom / symmetry.rise_angstrom)
    step, turn = np.meshgrid(np.arange(-reach, reach + 1), np.arange(symmetry.cn))
    azimuth = wrap(step * symmetry.twist_deg + turn * 360 / symmetry.cn)
    return azimuth.ravel(), (step * symmetry.rise_angstrom).ravel()


def spanned_by(orders: Any, heights_per_angstrom: Any) -> Symmetry | None:
    """The densest net that has both of two waves, or None if they run the same way."""
    (first, second), heights = (int(order) for order in orders), np.asarray(heights_per_angstrom)
    cn, area = math.gcd(first, second), abs(first * heights[1] - second * heights[0])
    if area < 1e-9:
        return None
    # The whole-number mixture of the two waves that has order Cn.
    a = pow(first // cn, -1, abs(second) // cn) if second else first // cn
    b = (cn - a * first) // second if second else 0
    rise = cn / area
    twist = -360 * rise * (a * heights[0] + b * heights[1]) / cn
    return Symmetry(float(rise), float(wrap(twist, 360 / cn)), cn)


def same_net(first: Symmetry, second: Symmetry) -> bool:
    """Whether two symmetries, with their hands, are one within what a local search mends."""
    period = 360 / first.cn
    return (
        first.cn == second.cn
        and abs(first.rise_angstrom / second.rise_angstrom - 1) < SAME_RISE_SHARE
        and abs(wrap(first.twist_deg - second.twist_deg, period)) < SAME_TWIST_SHARE * period
    )


def as_candidate(
    symmetry: Symmetry,
    evidence: float,
    errors: tuple[float, float],
    radius_angstrom: float,
    rise_assumed: bool = False,
) -> Candidate:
    """A candidate with search ranges that cover its errors of rise (Å) and twist (°), yet keep its net."""
    rise, twist = symmetry.rise_angstrom, symmetry.twist_deg
    # RELION refuses a range of rises wider than a third of the rise.
    stretch = min(max(SEARCH_SIGMAS * errors[0], SEARCH_STRETCH * rise), rise / 4)
    shear = max(SEARCH_SIGMAS * errors[1], math.degrees(SEARCH_SHEAR * rise / radius_angstrom))
    ranges = (rise - stretch, rise + stretch), (twist - shear, twist + shear)
    return Candidate(symmetry, evidence, *errors, *ranges, rise_assumed)


def fibril_forms(rate_deg_per_angstrom: float, spacing_angstrom: float) -> list[Symmetry]:
    """C1, C2 and the two-fold screw of a fibril that twists at this rate. They differ only at `spacing`."""
    twist = float(rate_deg_per_angstrom * spacing_angstrom)
    screw = Symmetry(spacing_angstrom / 2, float(wrap(twist / 2 + 180)))
    return [Symmetry(spacing_angstrom, twist), Symmetry(spacing_angstrom, twist, 2), screw]
