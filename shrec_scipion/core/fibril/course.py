"""Following one filament against a cross-section: its angle, its axis, and the stretches that fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shrec_scipion.core.fibril.profiles import Profiles
from shrec_scipion.core.fibril.scan import FAINTEST
from shrec_scipion.core.fibril.section import Section
from shrec_scipion.core.fibril.smoothing import CurvePrior, best_path, improve_curve, weighted_slope
from shrec_scipion.core.reconstruct.lines import unit_phasor

# One filament's rate of twist is expected within this share of the mean, and to hold for about this far.
RATE_SPREAD, RATE_MEMORY_ANGSTROM = 0.12, 500.0
ANGLE_WANDERS_RAD = np.radians([3.0, 12.0, 48.0])
AXIS_PRIOR = CurvePrior(slope=0.0, slope_spread=0.03, wanders=(2.0, 12.0, 72.0))

# The first search has this many angles and offsets of the axis, and takes this many profiles at a step.
ANGLES, SHIFTS, PROFILES_A_STEP = 90, 9, 6
CELL_RAD = 2 * np.pi / ANGLES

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
    def shows_fibril(self) -> bool:
        return self.contrast >= FAINTEST and self.likeness >= LEAST_LIKENESS and bool(self.fits.any())

    @property
    def true_angle_rad(self) -> np.ndarray:
        """The angle at which the strip shows the section once it is turned the right way round."""
        return self.angle_rad - np.pi * (self.sense < 0)

    def centred(self, profiles: Profiles) -> np.ndarray:
        """The spectra with the axis moved to the middle."""
        ramp = unit_phasor(2 * np.pi * np.outer(self.shift_angstrom, profiles.across_per_angstrom))
        return profiles.spectra * ramp


class Follower:
    """One filament's profiles, and a cross-section as that filament's CTF shows it."""

    def __init__(self, profiles: Profiles, section: Section, rate: float) -> None:
        self.profiles = profiles.within(section.radius_angstrom, section.largest_zero)
        harmonics = section.harmonics(self.profiles.across_per_angstrom) * self.profiles.transfer
        present = harmonics.any(axis=1) | (section.modes.distinct_orders == 0)
        self.orders, self.harmonics = section.modes.distinct_orders[present], harmonics[present]
        self.rate = rate

    def search(self, known: Course | None = None) -> Course:
        """The best course over all angles and both senses, on the axis of a `known` course if given."""
        start = known or self._rough_axis()
        scores = self._scores(start.centred(self.profiles), start)
        paths = {sense: self._best_angles(scores, sense) for sense in (1, -1)}
        lead = abs(paths[1][1] - paths[-1][1])
        senses = sorted(paths, key=lambda sense: -paths[sense][1])[: 1 if lead > CLEAR_SENSE else 2]
        courses = [self.improve(replace(start, sense=s, angle_rad=paths[s][0]), steps=2) for s in senses]
        if len(courses) == 2:
            scores_by_sense = [course.gain - sum(course.costs) for course in courses]
            lead = abs(scores_by_sense[0] - scores_by_sense[1])
            courses = [courses[int(np.argmax(scores_by_sense))]]
        return replace(courses[0], sense_lead=lead)

    def improve(self, course: Course, steps: int = 1) -> Course:
        """The course after Newton steps on its angle and its axis, judged afresh."""
        for _ in range(steps):
            course = self._step(course)
        return self._judged(course)

    def _step(self, course: Course) -> Course:
        profiles, weight = self.profiles, self.profiles.fill * course.fits
        waves = unit_phasor(np.outer(course.angle_rad, self.orders)) * max(course.contrast, FAINTEST)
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
        model = unit_phasor(np.outer(course.angle_rad, self.orders)) @ self.harmonics
        match, power = fill * _dot(model, seen), fill * _dot(model, model)
        scale = max(_share(match, power, course.fits), FAINTEST)
        residual = seen - scale * model
        fits = self._fitting(scale * match, scale**2 * power, fill * _dot(residual, residual))
        contrast = _share(match, power, fits)
        mean = self.harmonics[self.orders == 0]
        change = model - mean
        likeness = _share(fill * _dot(change, seen / scale - mean), fill * _dot(change, change), fits)
        gain = contrast * float(match @ fits)
        return replace(course, fits=fits, contrast=contrast, likeness=likeness, gain=gain)

    def _fitting(self, match: np.ndarray, power: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Where the fibril is there, and nothing else is."""
        width = JUDGED_ANGSTROM / self.profiles.step_angstrom
        fill, samples = self.profiles.fill, 2 * np.sqrt(np.pi) * width
        match, power, residual, share = ndimage.gaussian_filter1d([match, power, residual, fill], width)
        missing = power / 2 - match > 0
        missing &= power - match > MISFIT_SIGMA * np.sqrt(power / (2 * samples))
        usual = np.median(residual[fill > 0] / share[fill > 0]) if fill.any() else 0.0
        noise = np.sqrt(share * len(self.profiles.transfer) / samples)
        foreign = residual - usual * share > FOREIGN_POWER * power + MISFIT_SIGMA * noise
        return ~(missing | foreign) & (share > 0)

    def _scores(self, spectra: np.ndarray, course: Course) -> np.ndarray:
        """(..., b, angles) the log likelihood of (..., b, v) spectra at every angle."""
        turns = unit_phasor(np.outer(self.orders, np.arange(ANGLES) * CELL_RAD))
        views = max(course.contrast, FAINTEST) * self.harmonics.T @ turns
        match = np.concatenate([spectra.real, spectra.imag], axis=-1) @ np.vstack([views.real, views.imag])
        return (2 * match - (np.abs(views) ** 2).sum(axis=0)) * (self.profiles.fill * course.fits)[:, None]

    def _steps(self, scores: np.ndarray, sense: int) -> np.ndarray:
        """(..., steps, angles) the scores summed over a few profiles, in the frame that turns steadily."""
        steady = np.rint(sense * self.rate * self.profiles.along_angstrom / CELL_RAD).astype(int)
        rows = np.arange(len(steady))
        turned = scores[..., rows[:, None], (np.arange(ANGLES) + steady[:, None]) % ANGLES]
        return np.add.reduceat(turned, rows[::PROFILES_A_STEP], axis=-2)

    def _between_steps(self, values: np.ndarray) -> np.ndarray:
        rows = np.arange(len(self.profiles.fill))
        return np.interp(rows, rows[::PROFILES_A_STEP] + (PROFILES_A_STEP - 1) / 2, values)

    def _best_angles(self, scores: np.ndarray, sense: int) -> tuple[np.ndarray, float]:
        distance = PROFILES_A_STEP * self.profiles.step_angstrom
        spread = RATE_SPREAD * self.rate * np.sqrt(RATE_MEMORY_ANGSTROM * distance)
        path, total = best_path(self._steps(scores, sense), spread / CELL_RAD)
        return sense * self.rate * self.profiles.along_angstrom + CELL_RAD * self._between_steps(path), total

    def _rough_axis(self) -> Course:
        """A course with no angles yet, whose axis lies where the profiles best match any view at all."""
        count, across = len(self.profiles.fill), self.profiles.across_per_angstrom
        course = Course(1, np.zeros(count), np.zeros(count), np.ones(count, bool))
        cell = 1 / (4 * across[-1])
        shifts = (np.arange(SHIFTS) - SHIFTS // 2) * cell
        moved = self.profiles.spectra * unit_phasor(2 * np.pi * np.outer(shifts, across))[:, None]
        scores = self._scores(moved, course)
        steps = np.maximum(*(self._steps(scores, sense).max(axis=-1) for sense in (1, -1))).T
        spread = AXIS_PRIOR.slope_spread * PROFILES_A_STEP * self.profiles.step_angstrom
        path, _ = best_path(steps - (shifts / shifts[-1]) ** 2, spread / cell)
        return replace(course, shift_angstrom=self._between_steps(shifts[path % SHIFTS]))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(b,) the real inner product of each pair of rows."""
    return (first.real * second.real + first.imag * second.imag).sum(axis=1)


def _share(match: np.ndarray, power: np.ndarray, where: np.ndarray) -> float:
    """The least-squares scale of a model, from its match with the data and its own power."""
    return float(match @ where / (power @ where + 1e-30))
