"""The Fourier-Bessel transform of a layer line (Cochran, Crick and Vand 1952; Klug, Crick and Wyckoff 1958).

A line's density is a(r) exp(i (n azimuth + 2 pi Z z)). It is held as `rings`, the values of a(r) r on thin
rings, and its `transform` at the distance R from the meridian is

    G(R) = (-i)^|n| sum over rings of a(r) r J_|n|(2 pi R r).

A filament that is tilted out of the image plane by w shows, at the frequency V across its axis,

    G(hypot(V, W)) exp(i n atan2(V, W)),    W = Z tan w.

The order n shows in three ways: in how far from the meridian the line begins, in whether its two sides are in
phase (even n) or opposed (odd n), and in the phase difference that tilt adds (DeRosier and Moore 1970).
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import fft, ndimage, sparse

from shrec_scipion.core.filaments.profile import RadialDensity
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.workers import ALONE, Workers

# Rings per resolution length. Nyquist sampling needs two.
RINGS_PER_PERIOD = 2.2
# Samples of G(R) for each 1 / diameter. Linear interpolation between them errs by under 2 %.
SAMPLES_PER_FRINGE = 8
# Flattening is tabulated in steps of this fraction of the resolution.
FLATTENING_STEP = 0.2
# Radii that the profile shows empty keep this share of the prior variance.
EMPTY_VARIANCE = 0.003
# The prior on a line's signal-to-noise ratio is uniform over these values.
SIGNAL_LEVELS = np.logspace(-1, 7, 17)
# That ratio is at most this many times its estimate from the line's total power.
LARGEST_EXCESS = 10.0
# Tilt grids are spaced so that one step changes a typical line's phase at the near wall by this much.
TILT_STEP_RAD = 0.7
# The largest and the typical out-of-plane tilt of filaments on an untilted stage.
LARGEST_TILT_RAD, TYPICAL_TILT_RAD = np.radians(20), np.radians(5)
# About as far as a stage tilts.
STEEPEST_TILT_RAD = np.radians(60)
# This many values are worked on at once, which keeps them in the processor's cache.
BLOCK = 1 << 18
# So many lines are solved by one worker at a time.
LINES_A_TASK = 24
# A wide tube at a fine pixel has Bessel tables of hundreds of MB. The cache is emptied beyond this size.
TABLES_BYTES = 500e6

# The terms in t, t³ and so on of Chebyshev's fit to 2 arctan(t).
_ARCTAN_SERIES = (
    np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(lambda t: 2 * np.arctan(t), 11))
)[1::2].astype(np.float32)


def bessel_table(largest_order: int, x: np.ndarray, cubic: Any = 0.0) -> np.ndarray:
    """(largest_order + 1, *x.shape) float32 J_n(x), as the Fourier coefficients of exp(i x sin t).

    Args:
        x: 2 pi R r, of any shape and not negative.
        cubic: 2 pi R d for a ring flattened by d. It adds `cubic` sin³ t to the phase. Broadcasts with x.
    """
    flat, cubic = (each.ravel().astype(np.float32) for each in np.broadcast_arrays(x, cubic))
    reach = float(np.max(flat + 1.2 * np.abs(cubic)))
    # J_n(x) has died away by n = x + 5 x^(1/3), and nothing lower may alias onto the orders kept.
    size = fft.next_fast_len(
        int(largest_order + max(reach + 5 * np.cbrt(reach), largest_order)) + 8, real=True
    )
    sines = np.sin(2 * np.pi * np.arange(size) / size).astype(np.float32)
    table = np.empty((largest_order + 1, len(flat)), np.float32)
    for start in range(0, len(flat), BLOCK // size):
        block = slice(start, start + BLOCK // size)
        phase = np.column_stack([flat[block], cubic[block]]) @ np.array([sines, sines**3])
        # The cosine holds the even orders and the sine the odd, so their sum holds them all.
        spectrum = fft.rfft(np.sin(phase + np.float32(np.pi / 4)))[:, : largest_order + 1]
        table[:, block] = (spectrum.real - spectrum.imag).T
    table *= np.float32(np.sqrt(2) / size)
    return table.reshape(-1, *np.shape(x))


def first_maximum(order: Any) -> Any:
    """Roughly the x at which J_n(x) first peaks (Abramowitz and Stegun 9.5.16, first two terms)."""
    return np.abs(order) + 0.8086 * np.cbrt(np.abs(order))


def tilt_step_rad(radius_angstrom: float, height_per_angstrom: float) -> float:
    """The step in tilt needed to sample a line at this height, on a tube of this radius."""
    return min(
        TILT_STEP_RAD / (2 * np.pi * radius_angstrom * height_per_angstrom + 1e-9), TYPICAL_TILT_RAD / 2
    )


def tilt_grid(step_rad: float, largest_rad: float = LARGEST_TILT_RAD) -> np.ndarray:
    """Evenly spaced tilts in radians, symmetric about 0 and within ±`largest_rad`."""
    count = int(largest_rad / step_rad)
    return np.arange(-count, count + 1) * step_rad


def tilt_log_prior(
    tilts_rad: np.ndarray, step_rad: Any = 1.0, spread_rad: float = TYPICAL_TILT_RAD
) -> np.ndarray:
    """The log prior of a bin `step_rad` wide at each tilt. It is Student's t with 4 degrees of freedom."""
    return np.log(0.375 * step_rad / spread_rad) - 2.5 * np.log1p((tilts_rad / spread_rad) ** 2 / 4)


@dataclass(frozen=True)
class Equations:
    """The log likelihood of l lines' transforms G: the sum of Re(G* data) - weight |G|² / 2.

    `data` and `weight` each map a step of flattening to an (l, samples) array. Equations add up over strips.
    """

    data: dict[int, np.ndarray]
    weight: dict[int, np.ndarray]

    def __add__(self, other: Equations) -> Equations:
        def both(ours: dict[int, np.ndarray], theirs: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
            return {
                **ours,
                **{step: ours[step] + new if step in ours else new for step, new in theirs.items()},
            }

        return Equations(both(self.data, other.data), both(self.weight, other.weight))

    def flattened_by(self, steps: int) -> Equations:
        """The equations if every filament were flatter by this many steps."""
        return Equations(
            *({step + steps: v for step, v in each.items()} for each in (self.data, self.weight))
        )


class RingBasis:
    """The radial sampling of one kind of filament, with tables of Bessel functions up to one resolution.

    A tube that is flattened in the ice keeps its circumference. Its wall then moves sideways by
    d cos³(azimuth), where d is its *flattening* and the azimuth is counted from the image plane.
    The rings lie at `radii_angstrom`, and G(R) is sampled at the R in `samples`, in 1/Å.
    """

    def __init__(self, density: RadialDensity, resolution_angstrom: float) -> None:
        self.density, self.resolution_angstrom = density, resolution_angstrom
        self.radius_angstrom, support = density.radius_angstrom, density.support_angstrom
        count = int(RINGS_PER_PERIOD * support / resolution_angstrom) + 1
        self.radii_angstrom = (np.arange(count) + 0.5) * support / count
        self.sample_step = 1 / (2 * support * SAMPLES_PER_FRINGE)
        self.samples = np.arange(int(1 / resolution_angstrom / self.sample_step) + 3) * self.sample_step
        self.highest_order = int(2 * np.pi * support / resolution_angstrom) + 1
        self.flattening_step_angstrom = FLATTENING_STEP * resolution_angstrom
        self._tables: dict[int, np.ndarray] = {}

    @staticmethod
    def of(density: RadialDensity, resolution_angstrom: float) -> RingBasis:
        """A cached basis: equal arguments give the same object, so its tables are computed once."""
        key = (
            density.radii_angstrom.tobytes(),
            density.density.tobytes(),
            density.radius_angstrom,
            resolution_angstrom,
        )
        return _BASES.setdefault(key, RingBasis(density, resolution_angstrom))

    def __reduce__(self) -> tuple:
        return RingBasis.of, (self.density, self.resolution_angstrom)

    def table(self, step: int = 0) -> np.ndarray:
        """(orders, samples, rings) J_n(2 pi R r), for a tube that is flattened by this many steps."""
        if step not in self._tables:
            if sum(table.nbytes for table in self._tables.values()) > TABLES_BYTES:
                self._tables = {}
            turn = 2 * np.pi * self.samples[:, None]
            cubic = turn * step * self.flattening_step_angstrom
            self._tables[step] = bessel_table(self.highest_order, turn * self.radii_angstrom, cubic)
        return self._tables[step]

    def step_of(self, flattening_angstrom: float) -> int:
        """The nearest whole number of steps to this flattening."""
        return round(flattening_angstrom / self.flattening_step_angstrom)

    def variance(self, flattening_angstrom: float = 0.0, radial: RadialDensity | None = None) -> np.ndarray:
        """(rings,) the prior variance, in proportion to each ring's mass in `radial` or in our density.

        That density was measured on tubes with this flattening, which look wider than they are.
        """
        seen = self.radii_angstrom + 0.75 * flattening_angstrom
        radial = radial or self.density
        density = np.interp(seen, radial.radii_angstrom, radial.density, right=0)
        variance = (ndimage.gaussian_filter1d(density, 0.7) + EMPTY_VARIANCE) * self.radii_angstrom
        return (variance / variance.sum()).astype(np.float32)

    def transforms(self, rings: np.ndarray, orders: np.ndarray, step: int = 0) -> np.ndarray:
        """(l, samples) G(R) from (l, rings), for (l,) Bessel orders and a `step` of flattening."""
        return self._times(rings * quarter_turns(orders), orders, self.table(step))

    def onto_rings(self, transforms: np.ndarray, orders: np.ndarray, step: int = 0) -> np.ndarray:
        """The adjoint of `transforms`: from (l, samples) to (l, rings)."""
        return (
            self._times(transforms, orders, self.table(step).transpose(0, 2, 1))
            * quarter_turns(orders).conj()
        )

    def normal_matrices(self, weight: dict[int, np.ndarray], orders: np.ndarray) -> np.ndarray:
        """(l, rings, rings) each line's normal matrix Jᵀ diag(weight) J, from `Equations.weight`."""
        normal = np.zeros((len(orders), *[len(self.radii_angstrom)] * 2), np.float32)
        for step, weights in weight.items():
            table, roots = self.table(step), np.sqrt(np.maximum(weights, 0), dtype=np.float32)
            ends = roots.shape[1] - np.argmax(roots[:, ::-1] > 0, axis=1)
            for total, order, root, end in zip(normal, self._rows(orders), roots, ends):
                scaled = table[order, :end] * root[:end, None]
                total += scaled.T @ scaled
        return normal

    def solve(self, equations: Equations, orders: np.ndarray, flattening_angstrom: float = 0.0) -> Posterior:
        """The posterior of the rings under (l,) Bessel orders, ignoring any overlap between lines."""
        data = [self.onto_rings(values, orders, step) for step, values in equations.data.items()]
        normal = self.normal_matrices(equations.weight, orders)
        return Posterior(normal, sum(data[1:], data[0]), self.variance(flattening_angstrom))

    def _rows(self, orders: np.ndarray) -> np.ndarray:
        return np.minimum(np.abs(orders), self.highest_order)

    def _times(self, values: np.ndarray, orders: np.ndarray, table: np.ndarray) -> np.ndarray:
        parts = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(len(values), -1, 2)
        product = np.empty((len(values), table.shape[1], 2), np.float32)
        for order, part, out in zip(self._rows(orders), parts, product):
            np.matmul(table[order], part, out=out)
        return product.view(np.complex64)[..., 0]


_BASES: WeakValueDictionary[tuple, RingBasis] = WeakValueDictionary()


def quarter_turns(orders: np.ndarray) -> np.ndarray:
    """(l, 1) the factor (-i)^|n| of a Hankel transform."""
    return np.array([1, -1j, -1, 1j], np.complex64)[np.abs(orders) % 4, None]


class Posterior:
    """Each line's rings under a normal prior of a given radial shape, scaled to maximise the line's evidence.

    Attributes:
        normal, data: (l, rings, rings) and (l, rings), the normal equations.
        rings: (l, rings) the posterior mean.
        gain: (l,) each line's log likelihood over that of noise, with its rings integrated out.
        cost: (l,) the Occam penalty: the log likelihood at `rings`, less `gain`.
        prior_variance: (l, rings) of the real part, and of the imaginary part.
    """

    def __init__(
        self, normal: np.ndarray, data: np.ndarray, variance: np.ndarray, workers: Workers = ALONE
    ) -> None:
        """The log likelihood of rings a is Re(a* data) - a* normal a / 2. `variance` is (rings,)."""
        self.normal, self.data, self._spread = normal, data, np.sqrt(variance)
        scaled = normal * np.outer(self._spread, self._spread)
        precision, self._axes = np.zeros(data.shape), np.zeros_like(normal)
        # A line of high order does not depend on the inner rings, so they are left out of the eigenproblem.
        diagonal = np.einsum("ljj->lj", scaled)
        unseen = np.argmax(diagonal > 1e-5 * diagonal.max(axis=1, keepdims=True), axis=1) // 6 * 6
        groups = [
            (own, first)
            for first in np.unique(unseen)
            for own in np.array_split(
                np.flatnonzero(unseen == first), 1 + np.sum(unseen == first) // LINES_A_TASK
            )
        ]
        solved = workers.map(
            lambda group: tuple(np.linalg.eigh(scaled[group[0], group[1] :, group[1] :])), groups
        )
        for (own, first), (values, axes) in zip(groups, solved):
            precision[own, first:], self._axes[own, first:, first:] = values, axes
        self._precision = np.maximum(precision, 0)
        squared = np.abs(self._along_axes(data)).astype(float) ** 2
        levels = SIGNAL_LEVELS[:, None, None] / (self._precision[:, -1:] + 1e-30)
        shrunk = levels / (1 + levels * self._precision)
        evidence = (squared * shrunk / 2 - np.log1p(levels * self._precision)).sum(axis=2)
        # A far wider prior would let the faint tails of the Bessel functions fit errors of the model.
        plain = squared.sum(axis=1) / ((self._precision**2).sum(axis=1) + 1e-60)
        evidence[1:][levels[1:, :, 0] > LARGEST_EXCESS * plain] = -np.inf
        best = evidence.argmax(axis=0), np.arange(len(data))
        self._shrunk, self.prior_variance = shrunk[best], levels[best] * variance
        self.gain = np.logaddexp.reduce(evidence, axis=0) - np.log(len(SIGNAL_LEVELS))
        self.cost = (squared * self._shrunk * (1 - self._shrunk * self._precision / 2)).sum(
            axis=1
        ) - self.gain
        self.rings = self.mean_for(data)

    def mean_for(self, data: np.ndarray) -> np.ndarray:
        """The (l, rings) posterior mean for other (l, rings) data, under the same prior."""
        return times_blocks(self._axes, self._along_axes(data) * self._shrunk) * self._spread

    def times(self, signs: np.ndarray) -> Posterior:
        """The posterior for the data times these (l, 1) signs."""
        other = copy(self)
        other.data, other.rings = self.data * signs, self.rings * signs
        return other

    def _along_axes(self, data: np.ndarray) -> np.ndarray:
        return times_blocks(self._axes.transpose(0, 2, 1), data * self._spread)


def times_blocks(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(l, j, j) real matrices times (l, j) complex vectors."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(*values.shape, 2)
    return (blocks @ parts).view(np.complex64)[..., 0]


class Slices:
    """Where central sections at t tilts cut the transforms of l lines, at v frequencies V >= 0.

    Attributes:
        turn: (t, l, v) the phase factor exp(i n atan2(V, W)). At -V it is the conjugate.
    """

    def __init__(self, basis: RingBasis, orders: np.ndarray, depth: np.ndarray, across: np.ndarray) -> None:
        """`orders` is (l,). In 1/Å, `across` is (v,) V and `depth` is W, (t, l, 1) or (t, l, v)."""
        depth, across = depth.astype(np.float32), across.astype(np.float32)
        size = np.sqrt(across**2 + depth**2)
        # atan2(V, W) = pi / 2 - 2 arctan(tangent). A polynomial is faster than NumPy's arctangent.
        tangent = depth / (size + across + np.float32(1e-20))
        squared, angle = tangent * tangent, np.full_like(tangent, _ARCTAN_SERIES[-1])
        for term in _ARCTAN_SERIES[-2::-1]:
            angle *= squared
            angle += term
        self.turn = unit_phasors(
            orders[:, None].astype(np.float32) * (np.float32(np.pi / 2) - angle * tangent)
        )
        self._count = count = len(basis.samples)
        place = np.minimum(size * np.float32(1 / basis.sample_step), np.float32(count - 1.001))
        below = np.floor(place)
        self._share, self._below = (
            place - below,
            below.astype(np.intp) + count * np.arange(len(orders))[:, None],
        )

    @staticmethod
    def at_tilts(
        basis: RingBasis, orders: np.ndarray, heights: np.ndarray, tilts_rad: np.ndarray, across: np.ndarray
    ) -> Slices:
        """The sections at (t,) tilts through lines of (l,) orders and heights. Frequencies are in 1/Å."""
        return Slices(basis, orders, np.multiply.outer(np.tan(tilts_rad), heights)[..., None], across)

    def sample(self, transforms: np.ndarray) -> np.ndarray:
        """(t, l, v) G(hypot(V, W)), interpolated from (l, samples) transforms."""
        flat = transforms.ravel()
        low = flat.take(self._below)
        return low + (flat[1:].take(self._below) - low) * self._share

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `sample`: from real or complex (t, l, v) values to (l, samples)."""
        if not np.iscomplexobj(values):
            return (self._adjoint @ values.ravel().astype(np.float32, copy=False)).reshape(-1, self._count)
        parts = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(-1, 2)
        return (self._adjoint @ parts).view(np.complex64).reshape(-1, self._count)

    @cached_property
    def _adjoint(self) -> sparse.csc_matrix:
        rows = np.stack([self._below, self._below + 1], axis=-1, dtype=np.int32, casting="unsafe").ravel()
        shares = np.stack([1 - self._share, self._share], axis=-1).ravel()
        starts = np.arange(0, len(rows) + 1, 2, dtype=np.int32)
        return sparse.csc_matrix((shares, rows, starts), (self.turn.shape[1] * self._count, self.turn.size))
