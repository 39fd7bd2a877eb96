"""A fibril under one symmetry, against which any strip can be posed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import gcd
from typing import Any, Sequence

import numpy as np

from shrec_scipion.core.fibril.band import Band, cut_band, per_column
from shrec_scipion.core.fibril.course import CLEAR_SENSE, Course, Follower
from shrec_scipion.core.fibril.disc import solve
from shrec_scipion.core.fibril.profiles import Profiles, cut_profiles
from shrec_scipion.core.fibril.rungs import Register, Rungs, find_register
from shrec_scipion.core.fibril.section import Section
from shrec_scipion.core.fibril.stacking import Form, fit_rungs
from shrec_scipion.core.fibril.twist import fibril_equations
from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import Strip, Symmetry, Track

# A lead of this many nats gives a confidence of 0.76, and twice as many 0.96.
CONFIDENCE_NATS = 4.0


def stacked_symmetry(form: Form, spacing_angstrom: float, twist_rad_per_angstrom: float) -> Symmetry:
    """The helical symmetry of rungs of this form: the turn of the section that needs the least shift."""
    cn = gcd(form.fold, form.residue)
    rise = spacing_angstrom * cn / form.fold
    turns = next(turns for turns in range(form.fold) if (turns * form.residue + cn) % form.fold == 0)
    twist = np.degrees(twist_rad_per_angstrom * rise) + 360 * turns / form.fold
    return Symmetry(float(rise), float(wrap(twist, 360 / cn)), cn)


@dataclass(frozen=True)
class _Posed:
    profiles: Profiles
    course: Course
    band: Band | None = None
    register: Register | None = None


@dataclass(frozen=True)
class FibrilModel:
    """A cross-section with a `section_fold`-fold axis, and rungs of some `form` if the images showed them.

    The twist is right-handed in that the section turns that way. A two-fold screw then has a twist a little
    past 180 degrees, which is written as a little short of -180.
    """

    section: Section
    section_fold: int
    form: Form
    spacing_angstrom: float
    twist_rad_per_angstrom: float
    rung_coefficients: np.ndarray | None = None

    @property
    def symmetry(self) -> Symmetry:
        return stacked_symmetry(self.form, self.spacing_angstrom, self.twist_rad_per_angstrom)

    @property
    def crossover_angstrom(self) -> float:
        """The length over which the section turns by 180 degrees."""
        return float(np.pi / self.twist_rad_per_angstrom)

    @property
    def rungs(self) -> Rungs | None:
        if self.rung_coefficients is None:
            return None
        radius = self.section.radius_angstrom
        return Rungs(self.rung_coefficients, radius, self.spacing_angstrom, self.twist_rad_per_angstrom)

    def tracks(self, strips: Sequence[Strip], workers: Workers) -> list[Track | None]:
        """One for each strip; None where the strip does not show this fibril."""
        views: dict[tuple[int, float], np.ndarray] = {}

        def track(strip: Strip) -> Track | None:
            posed = self._pose(strip, views)
            return self.track(strip, posed.profiles, posed.course, posed.register) if posed else None

        return workers.map(track, strips)

    def track(self, strip: Strip, profiles: Profiles, course: Course, register: Register | None) -> Track:
        """A course and a register as a track. With no register, heights are right only up to a shift."""
        along = profiles.along_angstrom
        height, angle, slant = -course.sense * along, course.true_angle_rad, 0.0
        confidence = np.tanh(course.sense_lead / CONFIDENCE_NATS)
        if register:
            height = height + register.phase_rad * self.spacing_angstrom / (2 * np.pi)
            angle, slant = angle + register.turn_rad, register.slant_rad
            # A filament whose rungs lie at a zero of the CTF still has a sound angle.
            confidence *= (1 + np.tanh(max(register.gain - register.cost, 0) / CONFIDENCE_NATS)) / 2
        fits = per_column(strip, along, course.fits.astype(float)) > 0.5
        return Track(
            reversed=course.sense < 0,
            tilt_deg=90 + float(np.degrees(slant)),
            rot_deg=np.degrees(per_column(strip, along, angle + self.twist_rad_per_angstrom * height)),
            height_angstrom=per_column(strip, along, height),
            across_angstrom=per_column(strip, along, course.shift_angstrom),
            confidence=confidence * fits,
            fits=fits,
        )

    def refitted(self, strips: Sequence[Strip], workers: Workers) -> FibrilModel:
        """The section and the rungs fitted to these strips alone, in the same frame."""
        views: dict[tuple[int, float], np.ndarray] = {}
        posed = [each for each in workers.map(lambda strip: self._pose(strip, views), strips) if each]
        if not posed:
            return self
        filaments, courses = [each.profiles for each in posed], [each.course for each in posed]
        equations = fibril_equations(filaments, courses, np.arange(len(posed)), self.section.radius_angstrom)
        modes = self.section.modes
        solution = solve(modes, equations, modes.orders % self.section_fold == 0, real=True)
        model = replace(self, section=replace(self.section, coefficients=solution.coefficients))
        bands = [each.band for each in posed if each.band]
        if self.rungs is None or not bands:
            return model
        registers = [each.register for each in posed if each.register]
        return replace(
            model, rung_coefficients=fit_rungs(bands, registers, self.rungs, self.form).coefficients
        )

    def arrays(self) -> dict[str, Any]:
        """All that `from_arrays` needs."""
        rungs = {} if self.rung_coefficients is None else {"rungs": self.rung_coefficients}
        return {
            "section": self.section.coefficients,
            "radius_angstrom": self.section.radius_angstrom,
            "largest_zero": self.section.largest_zero,
            "folds": np.array([self.section_fold, *self.form]),
            "spacing_angstrom": self.spacing_angstrom,
            "twist_rad_per_angstrom": self.twist_rad_per_angstrom,
            **rungs,
        }

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> FibrilModel:
        """The model whose `arrays` these are."""
        section_fold, fold, residue = (int(value) for value in arrays["folds"])
        return FibrilModel(
            Section(arrays["section"], float(arrays["radius_angstrom"]), float(arrays["largest_zero"])),
            section_fold,
            Form(fold, residue),
            float(arrays["spacing_angstrom"]),
            float(arrays["twist_rad_per_angstrom"]),
            arrays.get("rungs"),
        )

    def _pose(self, strip: Strip, views: dict[tuple[int, float], np.ndarray]) -> _Posed | None:
        """`views` remembers the rungs' views for each grid, which cost more than posing a strip."""
        profiles = cut_profiles(strip)
        follower = Follower(profiles, self.section, self.twist_rad_per_angstrom)
        course = follower.search()
        if course.sense_lead < CLEAR_SENSE or not course.fits[profiles.fill > 0].all():
            # The first search had a rough axis, and could be led astray by what is now left out.
            course = follower.search(course)
        course = follower.improve(course)
        if not course.shows_fibril:
            return None
        rungs = self.rungs
        if rungs is None or 2 * strip.pixel_angstrom >= self.spacing_angstrom:
            return _Posed(profiles, course)
        band = cut_band(strip, profiles, course, self.spacing_angstrom, self.section.radius_angstrom)
        grid = (len(strip.image), strip.pixel_angstrom)
        if grid not in views:
            views[grid] = rungs.views(band.across_per_angstrom)
        register = find_register(band, rungs, views[grid], self.form.turns(self.section_fold))
        return _Posed(profiles, course, band, register)
