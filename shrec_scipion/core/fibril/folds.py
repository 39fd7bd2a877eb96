"""From the scan to the cross-sections worth weighing: each likely crossover, under each likely symmetry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.fibril.course import Follower
from shrec_scipion.core.fibril.disc import solve
from shrec_scipion.core.fibril.profiles import Profiles
from shrec_scipion.core.fibril.scan import TRIAL_RATIO, Pieces, Trial, scan_crossovers
from shrec_scipion.core.fibril.twist import Twist, fibril_equations, refine_twist
from shrec_scipion.core.parallel.workers import Workers

LARGEST_FOLD = 6

# A crossover, or a symmetry, is refined if its evidence reaches this share of the best before that. A
# symmetry has more to gain, since it moves the axis.
LIKELY_CROSSOVER, LIKELY_FOLD, MOST_CROSSOVERS = 0.85, 0.7, 3

# The scan is repeated if the axes were off by this share of the radius: a sixth of its finest wave.
RESCAN_SHIFT = 0.05

# Whether each round searches for the courses afresh: without symmetry, and then with it.
FREE_ROUNDS, SYMMETRIC_ROUNDS = (True, False, True, False), (False, False)


@dataclass(frozen=True)
class Weighed:
    """A twist, and its (3,) evidence in nats over a round tube: of all members, and of each half alone."""

    twist: Twist
    evidence: np.ndarray


def weigh_sections(
    filaments: Sequence[Profiles], trials: Sequence[Trial], stated_cn: int | None, workers: Workers
) -> list[Weighed]:
    """The refined sections, best first. There are none if no filament follows any."""
    free = _free_twists(filaments, trials, workers)
    if not free:
        return []
    twists: list[Twist | None] = []
    for twist in free:
        start = (twist.section, twist.rate.mean)
        for fold in _likely_folds(filaments, twist, stated_cn):
            twists.append(refine_twist(filaments, *start, fold, SYMMETRIC_ROUNDS, workers, twist.courses))
    reference = max(free, key=lambda twist: len(twist.members))
    weighed = workers.map(
        lambda twist: _weigh(filaments, twist, reference), [each for each in twists if each]
    )
    # All must be measured from the same tube, so the one that fits best is taken.
    tube = np.max([tube for _, tube in weighed], axis=0) if weighed else 0
    results = [replace(each, evidence=each.evidence - tube) for each, _ in weighed]
    return sorted(results, key=lambda each: -each.evidence[0])


def _free_twists(filaments: Sequence[Profiles], trials: Sequence[Trial], workers: Workers) -> list[Twist]:
    """The distinct crossovers that the scan leads to, refined with no symmetry."""
    free: list[Twist] = []

    def refine(peaks: Sequence[Trial]) -> None:
        for peak in peaks:
            if all(_differ(peak.rate, other.rate.mean) for other in free):
                twist = refine_twist(filaments, peak.section, peak.rate, 1, FREE_ROUNDS, workers)
                if twist and all(_differ(twist.rate.mean, other.rate.mean) for other in free):
                    free.append(twist)

    refine(_peaks(trials))
    if free:
        shifts = np.concatenate([free[0].courses[index].shift_angstrom for index in free[0].members])
        radius = trials[0].section.radius_angstrom
        # The scan took the strips' axes as true. Where they were far from it, so may its peaks be.
        if shifts.std() > RESCAN_SHIFT * radius:
            centred = workers.map(lambda profiles: _on_its_mass(profiles, trials), filaments)
            refine(_peaks(scan_crossovers(Pieces(centred, radius), workers)[0]))
    return free


def _on_its_mass(profiles: Profiles, trials: Sequence[Trial]) -> Profiles:
    """The profiles centred by matching the round part of the best section, which favours no crossover."""
    best = max(trials, key=lambda trial: trial.evidence)
    section = replace(best.section, coefficients=best.section.coefficients * (best.section.modes.orders == 0))
    return replace(profiles, spectra=Follower(profiles, section, best.rate).search().centred(profiles))


def _peaks(trials: Sequence[Trial]) -> list[Trial]:
    """The best trial, and other local maxima that come near it."""
    evidence = np.r_[-np.inf, [trial.evidence for trial in trials], -np.inf]
    highest = (evidence[1:-1] >= evidence[:-2]) & (evidence[1:-1] > evidence[2:])
    peaks = sorted((trials[index] for index in np.flatnonzero(highest)), key=lambda trial: -trial.evidence)
    return [peak for peak in peaks[:MOST_CROSSOVERS] if peak.evidence >= LIKELY_CROSSOVER * peaks[0].evidence]


def _differ(rate: float, other: float) -> bool:
    return bool(abs(np.log(rate / other)) > np.log(TRIAL_RATIO) / 2)


def _likely_folds(filaments: Sequence[Profiles], twist: Twist, stated_cn: int | None) -> list[int]:
    modes = twist.section.modes
    equations = fibril_equations(filaments, twist.courses, twist.members, twist.section.radius_angstrom)
    tube = solve(modes, equations, modes.orders == 0, real=True).evidence
    folds = range(1, LARGEST_FOLD + 1)
    gains = [solve(modes, equations, modes.orders % fold == 0, real=True).evidence - tube for fold in folds]
    likely = {fold for fold, gain in zip(folds, gains) if gain >= LIKELY_FOLD * max(gains)}
    # Two protofilaments are so common that they are always weighed, as is what the user states.
    return sorted(likely | {1, 2, stated_cn or 1})


def _weigh(filaments: Sequence[Profiles], twist: Twist, reference: Twist) -> tuple[Weighed, np.ndarray]:
    """The evidence over noise for the twist, and for a round tube on its axes.

    It is taken on the stretches that fit the reference, or leaving one out would swing the comparison.
    """
    modes, members = twist.section.modes, reference.members
    courses = [replace(own, fits=other.fits) for own, other in zip(twist.courses, reference.courses)]
    parts = (members, members[::2], members[1::2])
    halves = [fibril_equations(filaments, courses, part, twist.section.radius_angstrom) for part in parts[1:]]
    equations = (halves[0] + halves[1], *halves)
    evidence, tube = (
        np.array([solve(modes, each, allowed, real=True).evidence for each in equations])
        for allowed in (modes.orders % twist.fold == 0, modes.orders == 0)
    )
    angle_costs, axis_costs = (
        np.array([sum(courses[index].costs[curve] for index in part) for part in parts]) for curve in (0, 1)
    )
    return Weighed(twist, evidence - angle_costs - axis_costs), tube - axis_costs
