"""The rungs: how the density varies along the axis within one spacing of the strands.

In the frame that turns with the fibril, the density is the section plus the real part of
`rungs(x, y) * exp(2 pi i z / spacing)`. A strip at tilt 90 + w sees the rungs' transform along a line that
misses the origin by tan(w) / spacing, so the band gives the tilt as well as the height along the axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.fibril.band import RUNG_ZERO, Band
from shrec_scipion.core.fibril.disc import Equations, disc_modes
from shrec_scipion.core.fibril.smoothing import CurvePrior, improve_curve, weighted_slope
from shrec_scipion.core.geometry import unit_phasors

# Slants out of the plane, w. One step moves the line by about a third of the finest detail that a wide
# fibril has.
SLANTS_RAD, SLANT_SPREAD_RAD = np.radians(np.arange(-20.0, 20.5, 1.0)), np.radians(7.0)

# One filament's spacing is expected within this share of the mean, and in step over about this length.
SPACING_SPREAD, COHERENT_ANGSTROM = 0.004, 900.0
PHASE_WANDERS_RAD = (0.3, 2.0, 12.0)

# With no model, the meridional line is sought within this share of the strongest, in steps this much finer
# than 1 / length.
BLIND_REACH, BLIND_OVERSAMPLING = 0.025, 3

# The first guess at the phase is a running mean that holds at least this many nats of signal.
PHASE_NATS = 6.0


@dataclass(frozen=True)
class Rungs:
    """The (p,) coefficients of `disc_modes(RUNG_ZERO)`, for a fibril of this spacing and rate of twist."""

    coefficients: np.ndarray
    radius_angstrom: float
    spacing_angstrom: float
    rate: float

    def transforms(self, across_per_angstrom: np.ndarray, slant_rad: np.ndarray) -> np.ndarray:
        """(..., p, v) what each mode adds to a band at each slant."""
        modes, scale = disc_modes(RUNG_ZERO), 2 * np.pi * self.radius_angstrom
        heights = 1 / self.spacing_angstrom - modes.distinct_orders * self.rate / (2 * np.pi)
        depth = np.multiply.outer(np.tan(slant_rad), heights)[..., None]
        return modes.transforms(scale * across_per_angstrom, scale * depth)

    def views(self, across_per_angstrom: np.ndarray) -> np.ndarray:
        """(slants, orders, v) the harmonics at each of SLANTS_RAD."""
        transforms = self.transforms(across_per_angstrom, SLANTS_RAD)
        return disc_modes(RUNG_ZERO).by_order(transforms * self.coefficients[:, None])


@dataclass(frozen=True)
class Register:
    """How one band views the rungs: it is exp(i phase) times the sum of exp(i n angle) harmonics.

    Attributes:
        phase_rad: (b,) what the band's carrier leaves of 2 pi z / spacing.
        turn_rad: added to the section's angle, where the section has a symmetry that the rungs lack.
        gain, cost: the log likelihood over that of noise, and the price of the phase and the slant, in nats.
        slope, slope_variance: of the phase, per Å.
    """

    slant_rad: float
    phase_rad: np.ndarray
    turn_rad: float = 0.0
    gain: float = 0.0
    cost: float = 0.0
    slope: float = 0.0
    slope_variance: float = np.inf

    def frequency_per_angstrom(self, band: Band) -> float:
        """Where the meridional line lies in the image: 1 / (spacing cos w)."""
        return 1 / band.spacing_angstrom - band.sense * self.slope / (2 * np.pi)

    def renumbered(self, band: Band, orders: int) -> Register:
        """The same lines, with every order taken as lower by `orders`."""
        phase = self.phase_rad + orders * (band.angle_rad + self.turn_rad)
        return replace(self, phase_rad=phase, slope=self.slope + orders * band.sense * band.rate)


def find_register(band: Band, rungs: Rungs, views: np.ndarray, turns: int = 1) -> Register:
    """The best slant and phase, at the best of `turns` angles evenly spaced round the axis."""
    orders = disc_modes(RUNG_ZERO).distinct_orders
    present = views.any(axis=(0, 2))
    orders, views = orders[present], views[:, present]
    power = (np.abs(views) ** 2).sum(axis=1) @ band.mean_power
    flat = views.reshape(len(views), -1).conj()
    registers = []
    for turn in 2 * np.pi * np.arange(turns) / turns:
        waves = unit_phasors(-np.outer(band.angle_rad + turn, orders)) * band.weight[:, None]
        match = flat @ (waves[:, :, None] * band.weighted[:, None]).reshape(len(waves), -1).T
        registers.append(replace(_follow_phase(band, rungs, match, power), turn_rad=turn))
    return max(registers, key=lambda register: register.gain - register.cost)


def rung_equations(band: Band, register: Register, rungs: Rungs) -> Equations:
    """One band's share of the equations for the rungs, each order under its own CTF."""
    modes = disc_modes(RUNG_ZERO)
    orders, index = modes.distinct_orders, modes.order_index
    along = orders * band.rate / (2 * np.pi) - register.frequency_per_angstrom(band)
    transfer = np.abs(band.ctf.evaluate(along[:, None], band.across_per_angstrom)) * band.gain
    design = rungs.transforms(band.across_per_angstrom, np.array(register.slant_rad)) * transfer[index]
    waves = unit_phasors(np.outer(orders, band.angle_rad + register.turn_rad) + register.phase_rad)
    weighted = waves.conj() * band.weight
    normal = design.conj() @ design.T
    normal *= (weighted @ waves.T)[index][:, index]
    return Equations(normal, (design.conj() * (weighted @ band.spectra)[index]).sum(axis=1))


def blind_register(band: Band, rungs: Rungs) -> Register:
    """The slant and the steady phase under which the band looks most like the rungs of anything at all.

    The coefficients of `rungs` are not used. The register's `gain` is the evidence for that.
    """
    modes, length = disc_modes(RUNG_ZERO), band.weight.sum() * band.step_angstrom
    reach = int(BLIND_REACH / band.spacing_angstrom * BLIND_OVERSAMPLING * length) + 1
    slopes = 2 * np.pi * np.arange(-reach, reach + 1) / (BLIND_OVERSAMPLING * length)
    carriers = unit_phasors(-np.outer(band.along_angstrom, slopes))
    transforms = rungs.transforms(band.across_per_angstrom, SLANTS_RAD)
    strengths, powers = [], []
    for order in modes.distinct_orders:
        own = transforms[:, modes.orders == order].conj()
        # Along one line the modes of an order are not independent, least of all at a steep slant.
        strength, mixes = np.linalg.eigh((own * band.mean_power) @ own.conj().transpose(0, 2, 1))
        lines = (band.weighted.T * (unit_phasors(-order * band.angle_rad) * band.weight)) @ carriers
        powers.append(np.abs(mixes.conj().transpose(0, 2, 1) @ own @ lines) ** 2)
        strengths.append(np.maximum(strength, 0) * band.weight.sum())
    strength, power = np.concatenate(strengths, axis=1), np.concatenate(powers, axis=1)
    evidence = np.full((len(SLANTS_RAD), len(slopes)), -np.inf)
    for variance in np.geomspace(0.3, 300, 6) / (strength.mean() + 1e-30):
        shrunk = (variance / (1 + variance * strength))[:, None].astype(np.float32) @ power
        evidence = np.maximum(evidence, shrunk[:, 0] - np.log1p(variance * strength).sum(axis=1)[:, None])
    slant, slope = np.unravel_index(np.argmax(evidence - _slant_cost(SLANTS_RAD)[:, None]), evidence.shape)
    phase = slopes[slope] * band.along_angstrom
    return Register(
        SLANTS_RAD[slant], phase, gain=evidence[slant, slope], slope=slopes[slope], slope_variance=1.0
    )


def _follow_phase(band: Band, rungs: Rungs, match: np.ndarray, power: np.ndarray) -> Register:
    """From the (slants, b) complex match of each profile with the model, and its (slants,) power."""
    along, step = band.along_angstrom, band.step_angstrom
    expected = (
        2
        * np.pi
        * band.sense
        * (1 / band.spacing_angstrom - 1 / (rungs.spacing_angstrom * np.cos(SLANTS_RAD)))
    )
    spread = 2 * np.pi * SPACING_SPREAD / rungs.spacing_angstrom
    standing = -power * band.weight.sum() - _slant_cost(SLANTS_RAD)

    pieces = np.array_split(match, int(np.ceil(len(along) * step / COHERENT_ANGSTROM)), axis=1)
    size = fft.next_fast_len(4 * pieces[0].shape[1])
    slopes = 2 * np.pi * fft.fftfreq(size, step)
    scores = 2 * np.sum([np.abs(fft.fft(piece, size)) for piece in pieces], axis=0) + standing[:, None]
    scores -= ((slopes - expected[:, None]) / spread) ** 2 / 2
    slant, best = np.unravel_index(scores.argmax(), scores.shape)

    width = max(COHERENT_ANGSTROM / 8 / step, PHASE_NATS / (power[slant] + 1e-30) / np.sqrt(2 * np.pi))
    steady = slopes[best] * along
    local = ndimage.gaussian_filter1d(
        match[slant] * np.exp(-1j * steady), min(width, len(along)), mode="constant"
    )
    phase = steady + np.unwrap(np.angle(local))
    information = 2 * power[slant] * band.weight
    prior = CurvePrior(expected[slant], spread, PHASE_WANDERS_RAD)
    for _ in range(2):
        gradient = 2 * (match[slant] * np.exp(-1j * phase)).imag
        slope, variance = weighted_slope(along, phase + gradient / (information + 1e-9), information)
        phase, cost = improve_curve(phase, gradient, information, step, prior)

    totals = 2 * np.abs(match @ np.exp(-1j * phase)) + standing
    slant_rad = _peak(SLANTS_RAD, totals, int(slant))
    gain = float(2 * (match[slant] @ np.exp(-1j * phase)).real - power[slant] * band.weight.sum())
    return Register(slant_rad, phase, 0.0, gain, cost + float(_slant_cost(slant_rad)), slope, variance)


def _slant_cost(slant_rad: np.ndarray | float) -> np.ndarray:
    """Nats, for one cell of SLANTS_RAD under a normal prior."""
    cells = np.sqrt(2 * np.pi) * SLANT_SPREAD_RAD / (SLANTS_RAD[1] - SLANTS_RAD[0])
    return np.log(cells) + np.square(slant_rad / SLANT_SPREAD_RAD) / 2


def _peak(places: np.ndarray, values: np.ndarray, index: int) -> float:
    """The top of the parabola through the values about `index`, within one step of it."""
    index = min(max(index, 1), len(places) - 2)
    before, here, after = values[index - 1 : index + 2]
    curvature = min(before - 2 * here + after, -1e-9)
    return float(places[index] + np.clip((before - after) / (2 * curvature), -1, 1) * (places[1] - places[0]))
