"""Following one filament against a cross-section: its angle, its axis, and the stretches that fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shrec_scipion.core.fibril.profiles import Profiles
from shrec_scipion.core.fibril.scan import FAINTEST
from shrec_scipion.core.fibril.section import COARSE_ZERO, Section
from shrec_scipion.core.fibril.smoothing import CurvePrior, best_path, improve_curve, weighted_slope
from shrec_scipion.core.geometry import unit_phasors

# One filament's rate of twist is expected within this share of the mean, and to hold for about this far.
RATE_SPREAD, RATE_MEMORY_ANGSTROM = 0.12, 500.0
ANGLE_WANDERS_RAD = tuple(np.radians([3.0, 12.0, 48.0]))
AXIS_PRIOR = CurvePrior(slope=0.0, slope_spread=0.03, wanders=(2.0, 12.0, 72.0))

# The first search has this many angles and offsets of the axis, and takes this many profiles at a step.
ANGLES, SHIFTS, PROFILES_A_STEP = 72, 21, 6
CELL_RAD = 2 * np.pi / ANGLES

# Strips are centred on their mass, which a lopsided fibril swings round its axis. So that search reaches this
# share of the radius to each side, and expects this slope.
LARGEST_SHIFT, ROUGH_SLOPE = 0.7, 0.04

# Both senses are refined unless the first search prefers one by this many nats.
CLEAR_SENSE = 30.0

# A stretch is judged over about this length. It does not fit if noise would fall short by this many
# standard deviations, or if it holds other matter with this share of the fibril's own power.
JUDGED_ANGSTROM, MISFIT_SIGMA, FOREIGN_POWER = 50.0, 4.0, 0.3

# A filament is of this kind if it shows this share of the change with angle that the section predicts.
LEAST_LIKENESS = 0.6


@dataclass(frozen=True)
class Course:
    """How one strip views the cross-section. Arrays are (b,), one value a profile.

    Attributes:
        sense: 1, or -1 if the strip is reversed. The angle then falls along it, and is half a turn on
            from the true one, which is what turning a profile over amounts to.
        shift_angstrom: where the axis lies across the strip.
        contrast: the filament's scale, 1 for a usual one.
        likeness: how much it shows of the section's change with angle; 1 for all of it.
        gain, costs: its log likelihood over that of noise, and the prices of its angle and its axis, in nats.
        rate, rate_variance: its own rate of twist, in radians an Å.
        sense_lead: nats by which this sense beat the other.
    """

    sense: int
    angle_rad: np.ndarray
    shift_angstrom: np.ndarray
    fits: np.ndarray
    contrast: float = 1.0
    likeness: float = 1.0
    gain: float = 0.0
    costs: tuple[float, float] = (0.0, 0.0)
    rate: float = 0.0
    rate_variance: float = np.inf
    sense_lead: float = 0.0

    @property
    def score(self) -> float:
        return self.gain - sum(self.costs)

    @property
    def shows_fibril(self) -> bool:
        return self.contrast >= FAINTEST and self.likeness >= LEAST_LIKENESS and bool(self.fits.any())

    @property
    def true_angle_rad(self) -> np.ndarray:
        """The angle at which the strip shows the section once it is turned the right way round."""
        return self.angle_rad - np.pi * (self.sense < 0)

    def centred(self, profiles: Profiles) -> np.ndarray:
        """The spectra with the axis moved to the middle."""
        ramp = unit_phasors(2 * np.pi * np.outer(self.shift_angstrom, profiles.across_per_angstrom))
        return profiles.spectra * ramp


class Follower:
    """One filament's profiles, and a cross-section as that filament's CTF shows it."""

    def __init__(self, profiles: Profiles, section: Section, rate: float) -> None:
        self.profiles = profiles.within(section.radius_angstrom, section.largest_zero)
        harmonics = section.harmonics(self.profiles.across_per_angstrom) * self.profiles.transfer
        present = harmonics.any(axis=1) | (section.modes.distinct_orders == 0)
        self.orders, self.harmonics = section.modes.distinct_orders[present], harmonics[present]
        self.rate, self.radius_angstrom = rate, section.radius_angstrom

    def search(self, known: Course | None = None) -> Course:
        """The best course over all angles, axes and both senses. A `known` one says what to leave out."""
        count = len(self.profiles.fill)
        start = known or Course(1, np.zeros(count), np.zeros(count), np.ones(count, bool))
        rough = sorted(self._rough_courses(start), key=lambda course: -course.gain)
        lead = rough[0].gain - rough[1].gain
        if lead > CLEAR_SENSE:
            return replace(self.improve(rough[0], steps=2), sense_lead=lead)
        worse, best = sorted(
            (self.improve(course, steps=2) for course in rough), key=lambda course: course.score
        )
        return replace(best, sense_lead=best.score - worse.score)

    def improve(self, course: Course, steps: int = 1) -> Course:
        """The course after Newton steps on its angle and its axis, judged afresh."""
        for _ in range(steps):
            course = self._step(course)
        return self._judged(course)

    def _step(self, course: Course) -> Course:
        profiles, weight = self.profiles, self.profiles.fill * course.fits
        waves = unit_phasors(np.outer(course.angle_rad, self.orders)) * max(course.contrast, FAINTEST)
        model = waves @ self.harmonics
        residual = course.centred(profiles) - model

        turning = waves @ (self.harmonics * (1j * self.orders[:, None]).astype(np.complex64))
        gradient, information = 2 * weight * _dot(turning, residual), 2 * weight * _dot(turning, turning)
        prior = CurvePrior(course.sense * self.rate, RATE_SPREAD * self.rate, ANGLE_WANDERS_RAD)
        angle, angle_cost = improve_curve(
            course.angle_rad, gradient, information, profiles.step_angstrom, prior
        )
        # The rate comes from each profile's own best angle, so the prior does not pull it to the mean.
        own_angles = course.angle_rad + gradient / (information + 1e-9)
        slope, variance = weighted_slope(profiles.along_angstrom, own_angles, information)

        residual = residual - turning * (angle - course.angle_rad).astype(np.float32)[:, None]
        moving = model * (-2j * np.pi * profiles.across_per_angstrom).astype(np.complex64)
        gradient, information = 2 * weight * _dot(moving, residual), 2 * weight * _dot(moving, moving)
        axis = course.shift_angstrom + profiles.wobble_angstrom
        axis, cost = improve_curve(axis, gradient, information, profiles.step_angstrom, AXIS_PRIOR)
        return replace(
            course,
            angle_rad=angle,
            shift_angstrom=axis - profiles.wobble_angstrom,
            costs=(angle_cost, cost),
            rate=course.sense * slope,
            rate_variance=variance,
        )

    def _judged(self, course: Course) -> Course:
        fill, seen = self.profiles.fill, course.centred(self.profiles)
        model = unit_phasors(np.outer(course.angle_rad, self.orders)) @ self.harmonics
        match, power = fill * _dot(model, seen), fill * _dot(model, model)
        scale = max(_share(match, power, course.fits), FAINTEST)
        fits = self._present(scale * match, scale**2 * power) & self._alone(seen - scale * model, scale)
        contrast = _share(match, power, fits)
        mean = self.harmonics[self.orders == 0]
        change = model - mean
        likeness = _share(fill * _dot(change, seen / scale - mean), fill * _dot(change, change), fits)
        gain = contrast * float(match @ fits)
        return replace(course, fits=fits, contrast=contrast, likeness=likeness, gain=gain)

    def _local_means(self, *values: np.ndarray) -> tuple[np.ndarray, float]:
        """Running means of (b,) values, and how many profiles each amounts to."""
        width = JUDGED_ANGSTROM / self.profiles.step_angstrom
        return ndimage.gaussian_filter1d(values, width), 2 * np.sqrt(np.pi) * width

    def _present(self, match: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Where the fibril is not clearly missing, as it is past an end or in a break."""
        (match, power), count = self._local_means(match, power)
        return (match > power / 2) | (power - match < MISFIT_SIGMA * np.sqrt(power / (2 * count)))

    def _alone(self, residual: np.ndarray, scale: float) -> np.ndarray:
        """Where no other matter lies over it. That shows at the same frequencies as the fibril."""
        fill, own = self.profiles.fill, (np.abs(self.harmonics) ** 2).sum(axis=0)
        weight = np.sqrt(own / (own.max() + 1e-30))
        (left, share), count = self._local_means(fill * (np.abs(residual) ** 2 @ weight), fill)
        usual = np.median(left[fill > 0] / share[fill > 0]) if fill.any() else 0.0
        noise = np.sqrt(share * (weight @ weight) / count)
        allowed = np.maximum(FOREIGN_POWER * scale**2 * (own @ weight) * share, MISFIT_SIGMA * noise)
        return left - usual * share < allowed

    def _rough_courses(self, start: Course) -> list[Course]:
        """The best course of each sense on a grid of axes and angles, at the resolution of the scan."""
        profiles, rows = self.profiles, np.arange(len(self.profiles.fill))
        shifts = np.linspace(-1, 1, SHIFTS) * LARGEST_SHIFT * self.radius_angstrom
        scores = self._scores(start, shifts)
        distance = PROFILES_A_STEP * profiles.step_angstrom
        spreads = (
            ROUGH_SLOPE * distance / (shifts[1] - shifts[0]),
            RATE_SPREAD * self.rate * np.sqrt(RATE_MEMORY_ANGSTROM * distance) / CELL_RAD,
        )
        middles = rows[::PROFILES_A_STEP] + (PROFILES_A_STEP - 1) / 2
        courses = []
        for sense in (1, -1):
            # Profiles are summed in the frame that turns steadily, so that the sum is not blurred.
            steady = sense * self.rate * profiles.along_angstrom
            cells = (np.arange(ANGLES) + np.rint(steady / CELL_RAD).astype(int)[:, None]) % ANGLES
            steps = np.add.reduceat(scores[rows[:, None], cells], rows[::PROFILES_A_STEP]).transpose(0, 2, 1)
            path, total = best_path(
                steps - np.square(shifts / shifts[-1], dtype=np.float32)[:, None], spreads
            )
            angle = steady + CELL_RAD * np.interp(rows, middles, path[:, 1])
            shift = np.interp(rows, middles, shifts[path[:, 0] % SHIFTS])
            courses.append(replace(start, sense=sense, angle_rad=angle, shift_angstrom=shift, gain=total))
        return courses

    def _scores(self, course: Course, shifts_angstrom: np.ndarray) -> np.ndarray:
        """(b, angles, shifts) the log likelihood of each profile."""
        coarse = self.profiles.within(self.radius_angstrom, COARSE_ZERO)
        across = coarse.across_per_angstrom
        turns = unit_phasors(np.outer(np.arange(ANGLES) * CELL_RAD, self.orders))
        views = turns @ self.harmonics[:, : len(across)] * max(course.contrast, FAINTEST)
        moved = (views[:, None] * unit_phasors(-2 * np.pi * np.outer(shifts_angstrom, across))).reshape(
            -1, len(across)
        )
        weight = (coarse.fill * course.fits)[:, None]
        seen = np.hstack([coarse.spectra.real, coarse.spectra.imag, np.ones_like(weight)]) * weight
        expected = np.hstack([2 * moved.real, 2 * moved.imag, -_dot(moved, moved)[:, None]])
        return (seen @ expected.T).reshape(len(seen), ANGLES, SHIFTS)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(b,) the real inner product of each pair of rows."""
    return (first.real * second.real + first.imag * second.imag).sum(axis=1)


def _share(match: np.ndarray, power: np.ndarray, where: np.ndarray) -> float:
    """The least-squares scale of a model, from its match with the data and its own power."""
    return float(match @ where / (power @ where + 1e-30))
