"""The cross-section, the rate of twist and the courses of all filaments, refined together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.fibril.course import Course, Follower
from shrec_scipion.core.fibril.disc import Equations, disc_modes, solve
from shrec_scipion.core.fibril.profiles import Profiles
from shrec_scipion.core.fibril.section import FINE_ZERO, Section, order_differences, section_equations
from shrec_scipion.core.fibril.smoothing import Population, population
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.parallel.workers import Workers

# Rounds are added until the rate changes by less than this share of itself.
SETTLED, MOST_EXTRA_ROUNDS, STEPS_TO_GO = 0.002, 8, 5


@dataclass(frozen=True)
class Twist:
    """A cross-section with a `fold`-fold axis, and how the filaments turn it.

    Attributes:
        rate: of twist, in radians an Å of the image.
        members: indices of the filaments that the section was fitted to.
    """

    section: Section
    fold: int
    rate: Population
    courses: list[Course]
    members: np.ndarray


def refine_twist(
    filaments: Sequence[Profiles],
    section: Section,
    rate: float,
    fold: int,
    rounds: Sequence[bool],
    workers: Workers,
    courses: Sequence[Course] | None = None,
) -> Twist | None:
    """Alternates between courses and section. None if no filament shows the section.

    Each of the `rounds` says whether the courses are searched for afresh or only improved.
    """
    known: list[Course | None] = list(courses) if courses else [None] * len(filaments)
    modes, radius, change = disc_modes(FINE_ZERO), section.radius_angstrom, 0.0
    for step, afresh in enumerate([*rounds, *[False] * MOST_EXTRA_ROUNDS]):
        if step >= len(rounds) and abs(change) < SETTLED * rate:
            break
        found = _follow_all(filaments, known, section, rate, afresh, workers)
        members = np.flatnonzero([course.shows_fibril for course in found])
        if len(members) == 0:
            return None
        found = _rescaled(found, members)
        if fold == 1:
            found, moved = _recentred(filaments, found, members)
            # The disc must still hold the mass, and a strip's width is one over its lowest frequency.
            radius = min(radius + moved, 0.5 / filaments[0].across_per_angstrom[0])
        equations = fibril_equations(filaments, found, members, radius)
        section = Section(
            solve(modes, equations, modes.orders % fold == 0, real=True).coefficients, radius, FINE_ZERO
        )
        rates = population(*np.array([(found[i].rate, found[i].rate_variance) for i in members]).T)
        # A rate fitted to noise can be anything, and the next round needs a positive one.
        change = float(np.clip(rates.mean, rate / 2, 2 * rate)) - rate
        known, rate = list(found), rate + change
    # A rate that is still creeping has several more such steps to go.
    error = float(np.hypot(rates.error, STEPS_TO_GO * change))
    return Twist(section, fold, Population(rate, error, rates.spread), found, members)


def fibril_equations(
    filaments: Sequence[Profiles], courses: Sequence[Course], members: np.ndarray, radius_angstrom: float
) -> Equations:
    """The equations for the fine cross-section, from the filaments that `members` indexes."""
    modes = disc_modes(FINE_ZERO)
    largest = modes.orders[-1]
    across = filaments[0].within(radius_angstrom, FINE_ZERO).across_per_angstrom
    matched = np.zeros((2 * largest + 1, len(across)), complex)
    overlap = np.zeros((len(order_differences(modes)), len(across)), complex)
    for index in members:
        profiles, course = filaments[index].within(radius_angstrom, FINE_ZERO), courses[index]
        weight, transfer = profiles.fill * course.fits, profiles.transfer * course.contrast
        waves = unit_phasors(np.outer(order_differences(modes), course.angle_rad % (2 * np.pi))) * weight
        turns = np.concatenate([waves[largest:0:-1], waves[: largest + 1].conj()])
        matched += turns @ course.centred(profiles) * transfer
        overlap += np.outer(waves.sum(axis=1), transfer**2)
    return section_equations(modes, 2 * np.pi * radius_angstrom * across, matched, overlap)


def _follow_all(
    filaments: Sequence[Profiles],
    known: Sequence[Course | None],
    section: Section,
    rate: float,
    afresh: bool,
    workers: Workers,
) -> list[Course]:
    def follow(index: int) -> Course:
        follower, course = Follower(filaments[index], section, rate), known[index]
        return follower.search(course) if afresh or course is None else follower.improve(course)

    return workers.map(follow, range(len(filaments)))


def _rescaled(courses: Sequence[Course], members: np.ndarray) -> list[Course]:
    """The courses with the members' median contrast set to 1."""
    usual = float(np.median([courses[index].contrast for index in members]))
    return [replace(course, contrast=course.contrast / usual) for course in courses]


def _recentred(
    filaments: Sequence[Profiles], courses: Sequence[Course], members: np.ndarray
) -> tuple[list[Course], float]:
    """The courses about the point of the section that runs straightest, and how far off that is, in Å.

    Any other point circles the true axis, so the axes found for it swing in step with the angle. Only a
    section with no symmetry leaves that open, and alternating steps would mend it very slowly.
    """

    def swings(course: Course) -> np.ndarray:
        return np.column_stack([np.cos(course.angle_rad), np.sin(course.angle_rad)])

    normals, rights = [], []
    for index in members:
        profiles, course = filaments[index], courses[index]
        weight = np.sqrt(profiles.fill * course.fits)[:, None]
        columns = np.column_stack([swings(course), course.shift_angstrom + profiles.wobble_angstrom]) * weight
        # An even bend is the filament's own.
        bends = np.linalg.qr(np.vander(np.linspace(-1, 1, len(weight)), 3) * weight)[0]
        columns -= bends @ (bends.T @ columns)
        normals.append(columns[:, :2].T @ columns[:, :2])
        rights.append(columns[:, :2].T @ columns[:, 2])
    # One profile's worth of belief in the present centre holds it where the filaments are too short to tell.
    inverse = np.linalg.inv(np.sum(normals, axis=0) + np.eye(2))
    offset = inverse @ np.sum(rights, axis=0)
    variance = np.sum(((np.array(rights) - np.array(normals) @ offset) @ inverse) ** 2)
    offset *= max(0.0, 1 - variance / (offset @ offset + 1e-30))
    moved = [replace(each, shift_angstrom=each.shift_angstrom - swings(each) @ offset) for each in courses]
    return moved, float(np.hypot(*offset))
