"""What a layer line of a given Bessel order can look like.

A line of order n at height Z, on a filament tilted out of the plane by w, reads

    G(R) exp(i n (atan2(V, Z tan w) - pi / 2)),   R = hypot(V, Z tan w),

and its profile G is a sum of J_n(2 pi R r) over the radii r that hold mass.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from shrec_scipion.core.bessel_table import bessel_table
from shrec_scipion.core.engines.lattice.pieces import Band
from shrec_scipion.core.filaments.radial import RadialDensity
from shrec_scipion.core.geometry import unit_phasors

# Profiles are tabulated this much finer than V, so that the nearest entry will do.
TABLE_OVERSAMPLING = 12
ARGUMENT_STEP = 0.04
# Radii that the equator shows empty keep this share of the prior variance, out to a margin past the edge.
EMPTY_VARIANCE, MARGIN_ANGSTROM = 0.003, 10.0
# A line's signal-to-noise ratio is unknown: each of these is equally likely.
SIGNAL_LEVELS = np.logspace(-1, 7, 17)
# Shapes with less prior variance than this share of the likeliest's are left out.
NEGLIGIBLE_VARIANCE = 1e-4
# Lines are solved together when their numbers of shapes round up to one multiple of this.
SHAPES_STEP = 8
# From one scanned tilt to the next, the tube's near wall moves by this phase of a line.
TILT_STEP_RAD = 0.7
LARGEST_TILT_RAD, TYPICAL_TILT_RAD = np.radians(20), np.radians(5)

# The terms in t, t³ and so on of Chebyshev's fit to 2 arctan(t).
_ARCTAN_SERIES = (
    np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(lambda t: 2 * np.arctan(t), 11))
)[1::2].astype(np.float32)


def tilt_grid(radius_angstrom: float, height: float) -> np.ndarray:
    """Tilts, in radians, close enough together to catch a line at this height."""
    step = min(TILT_STEP_RAD / (2 * np.pi * radius_angstrom * height), TYPICAL_TILT_RAD / 2)
    count = int(LARGEST_TILT_RAD / step)
    return np.arange(-count, count + 1) * step


def tilt_log_prior(tilts_rad: np.ndarray, step_rad: Any = 1.0) -> np.ndarray:
    """The log probability of a step about each tilt: Student's t with 4 degrees of freedom, for its tails."""
    return np.log(0.375 * step_rad / TYPICAL_TILT_RAD) - 2.5 * np.log1p(
        (tilts_rad / TYPICAL_TILT_RAD) ** 2 / 4
    )


def _twice_arctan(tangent: np.ndarray) -> np.ndarray:
    """2 arctan of float32 values in [-1, 1], to 1e-5 radians. NumPy's own is several times slower."""
    squared, total = tangent * tangent, np.full_like(tangent, _ARCTAN_SERIES[-1])
    for term in _ARCTAN_SERIES[-2::-1]:
        total *= squared
        total += term
    return total * tangent


class BesselBasis:
    """For each order, the shapes that a profile is a sum of, scaled so that their weights have unit prior."""

    def __init__(self, density: RadialDensity, radius_angstrom: float, band: Band) -> None:
        self.density, self.radius_angstrom, self.band = density, radius_angstrom, band
        self.step = 1 / (2 * band.half_height_angstrom * TABLE_OVERSAMPLING)
        self.size = int(1 / band.resolution_angstrom / self.step) + 2
        spacing = band.resolution_angstrom / 2.2
        radii = np.arange(spacing / 2, radius_angstrom + MARGIN_ANGSTROM, spacing)
        variance = (np.interp(radii, density.radii_angstrom, density.density) + EMPTY_VARIANCE) * radii
        self.inner_radius_angstrom = float(radii[np.searchsorted(np.cumsum(variance), 0.1 * variance.sum())])
        self._scale = np.sqrt(variance / variance.sum()).astype(np.float32)
        arguments = 2 * np.pi * np.outer(np.arange(self.size) * self.step, radii)
        self._place = np.rint(arguments / ARGUMENT_STEP).astype(int)
        self.highest_order = int(arguments.max()) + 4
        self._bessel = bessel_table(self.highest_order, arguments.max(), ARGUMENT_STEP)
        self._shapes: dict[int, np.ndarray] = {}

    def shapes(self, order: int) -> np.ndarray:
        """(size, k) profiles of this order, at R = 0, `step`, 2 `step` and so on, likeliest first."""
        order = min(abs(order), self.highest_order)
        if order not in self._shapes:
            rings = self._bessel[order][self._place] * self._scale
            variance, mixtures = np.linalg.eigh(rings.T @ rings)
            kept = variance >= NEGLIGIBLE_VARIANCE * variance[-1]
            self._shapes[order] = rings @ mixtures[:, kept][:, ::-1]
        return self._shapes[order]


@dataclass(frozen=True)
class Profiles:
    """The profiles of l lines: (l, size) values, and (l,) what each gains and costs, in nats.

    `gain` is the evidence for the line with the poses held fixed. `cost` is the price of its parameters,
    which is to be taken from any likelihood that uses these values.
    """

    values: np.ndarray
    gain: np.ndarray
    cost: np.ndarray


class LineShapes:
    """l lines, of these orders and heights, as they are seen at each of t tilts."""

    def __init__(
        self, basis: BesselBasis, orders: np.ndarray, heights: np.ndarray, tilts_rad: np.ndarray
    ) -> None:
        depth = (np.tan(tilts_rad)[:, None, None] * heights[:, None]).astype(np.float32)
        # Only V >= 0 is held: the other side has the same R, and the opposite angle.
        across = basis.band.across[basis.band.across >= 0].astype(np.float32)
        size = np.sqrt(across**2 + depth**2)
        place = np.minimum(size * np.float32(1 / basis.step) + np.float32(0.5), basis.size - 1)
        self._place = place.astype(np.intp) + basis.size * np.arange(len(orders))[:, None]
        angle = _twice_arctan(depth / (size + (across + np.float32(1e-20))))
        self._turn = unit_phasors(-orders[:, None].astype(np.float32) * angle)
        self._parity = np.where(orders % 2, -1, 1).astype(np.complex64)[:, None]
        self._basis, self._orders, self._middle = basis, orders, len(across) - 1

    def seen(self, values: np.ndarray) -> np.ndarray:
        """(t, l, v) the lines with these (l, size) profiles, before the CTF."""
        left = (values * self._parity).take(self._place) * self._turn.conj()
        return np.concatenate([left[..., :0:-1], values.take(self._place) * self._turn], axis=2)

    def solve(self, sums: np.ndarray, weights: np.ndarray) -> Profiles:
        """The likeliest profiles.

        Args:
            sums: (t, l, v) data in phase, times the transfer.
            weights: (t, l, v) the squared transfer, summed over the same columns.
        """
        count, size = len(self._orders), self._basis.size
        place, middle = self._place.ravel(), self._middle
        straight, folded = sums[..., middle:] * self._turn.conj(), weights[..., middle:].copy()
        straight[..., 1:] += sums[..., middle - 1 :: -1] * self._turn[..., 1:] * self._parity
        folded[..., 1:] += weights[..., middle - 1 :: -1]
        real, imaginary, weight = (
            np.bincount(place, part.ravel(), count * size).reshape(count, size, 1).astype(np.float32)
            for part in (straight.real, straight.imag, folded)
        )
        data = np.concatenate([real, imaginary], axis=2)
        each = [self._basis.shapes(order) for order in self._orders]
        values, (gain, cost) = np.empty((count, size), np.complex64), np.empty((2, count))
        # High orders have few shapes, and the work grows with the cube of their number.
        widths = np.array([-(-one.shape[1] // SHAPES_STEP) * SHAPES_STEP for one in each])
        for width in np.unique(widths):
            own = np.flatnonzero(widths == width)
            shapes = np.zeros((len(own), size, width), np.float32)
            for padded, line in zip(shapes, own):
                padded[:, : each[line].shape[1]] = each[line]
            values[own], gain[own], cost[own] = _likeliest_sums(shapes, data[own], weight[own])
        return Profiles(values, gain, cost)


def _likeliest_sums(shapes: np.ndarray, data: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of `Profiles`, for (l, size, k) shapes, (l, size, 2) data and (l, size, 1) weights."""
    transposed = shapes.transpose(0, 2, 1)
    precision, axes = np.linalg.eigh(transposed @ (shapes * weight))
    precision = np.maximum(precision, 0).astype(float)
    projected = axes.transpose(0, 2, 1) @ (transposed @ data)
    squared = (projected.astype(float) ** 2).sum(axis=2)

    variance = SIGNAL_LEVELS[:, None, None] / (precision[:, -1:] + 1e-12)
    shrunk = variance / (1 + variance * precision)
    evidence = (squared * shrunk - np.log1p(variance * precision)).sum(axis=2)
    shrunk = shrunk[evidence.argmax(axis=0), np.arange(len(shapes))]
    gain = np.logaddexp.reduce(evidence, axis=0) - np.log(len(SIGNAL_LEVELS))
    likelihood = (squared * shrunk * (2 - shrunk * precision)).sum(axis=1)
    values = shapes @ (axes @ (projected * shrunk[..., None].astype(np.float32)))
    return values.view(np.complex64)[..., 0], gain, likelihood - gain
