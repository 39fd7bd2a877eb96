"""How the rungs stack: their spacing, and which turns of the section need a shift along the axis.

The 4.8 Å line is a comb of lines, one for each order, 1 / (2 crossover) apart. All orders are there for C1,
the even ones for C2, and the odd ones for a two-fold screw. Which tooth is order 0 is not given: it is the
numbering under which the lines best look like the transform of something within the fibril's radius.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Sequence

import numpy as np

from shrec_scipion.core.fibril.band import RUNG_ZERO, Band
from shrec_scipion.core.fibril.disc import Equations, disc_modes, solve
from shrec_scipion.core.fibril.profiles import longest_within
from shrec_scipion.core.fibril.rungs import (
    SLANT_SPREAD_RAD,
    Register,
    Rungs,
    blind_register,
    find_register,
    rung_equations,
)
from shrec_scipion.core.fibril.smoothing import Population, population
from shrec_scipion.core.parallel.workers import Workers

# The first rungs come from the best of a few long filaments, and are grown on this much filament.
SEEDS, TRIED_SEEDS, GROWING_ROUNDS = 8, 3, 3
GROWN_ANGSTROM, GROWN_FILAMENTS = 30_000.0, 60

# Numberings this close to the best so far are tried, and the best may move this many times.
NEAR_ORDERS, MOST_MOVES = 2, 3

# Filaments are in register if the evidence comes to this many nats for each, if the common rungs explain
# this share of what the seeds show on their own, and if less than this share of them is steeply tilted.
REGISTER_NATS, LEAST_EXPLAINED, MOST_STEEP = 3.0, 0.6, 1 / 3

# There are two ways of stacking if this many seeds show a line of so many nats on their own, of which the
# common rungs explain less than this share.
MIXED_SEEDS, STRONG_NATS, STRANGE_SHARE = 2, 30.0, 0.3


class Form(NamedTuple):
    """Rungs whose orders are all `residue` modulo `fold`: (1, 0) is C1, (2, 0) C2, (2, 1) a screw."""

    fold: int
    residue: int

    def turns(self, section_fold: int) -> int:
        """How many angles must be tried, of those between which the section cannot choose."""
        return section_fold if self.fold < section_fold else 1

    def includes(self, other: Form) -> bool:
        """Whether any rungs of the other form are of this one too."""
        return other.fold % self.fold == 0 and other.residue % self.fold == self.residue


FREE = Form(1, 0)


@dataclass(frozen=True)
class Stacking:
    """Rungs of one form, and the registers of the bands against them.

    Attributes:
        spacing: of the rungs, in Å.
        evidence: (3,) nats over noise: of all bands, of the even ones alone and of the odd ones alone.
        mixed: some filaments have a strong line that these rungs do not explain, or only at another spacing.
    """

    rungs: Rungs
    form: Form
    spacing: Population
    registers: list[Register]
    evidence: np.ndarray
    mixed: bool = False


def forms_within(section_fold: int) -> list[Form]:
    """Every form whose mean along the axis may have this symmetry, the most symmetric first."""
    folds = [fold for fold in range(section_fold, 0, -1) if section_fold % fold == 0]
    return [Form(fold, residue) for fold in folds for residue in reversed(range(fold))]


def find_stackings(
    bands: Sequence[Band], section_fold: int, radius_angstrom: float, rate: float, workers: Workers
) -> list[Stacking]:
    """Each form under its best numbering, and the winner under its next best. Best first.

    The bands come longest first. There are no stackings if they cannot be put in register.
    """
    lengths = [band.weight.sum() * band.step_angstrom for band in bands]
    few = bands[: max(SEEDS, len(longest_within(lengths, GROWN_ANGSTROM, GROWN_FILAMENTS)))]
    nothing = np.zeros(len(disc_modes(RUNG_ZERO).orders), np.complex64)
    empty = Rungs(nothing, radius_angstrom, bands[0].spacing_angstrom, rate)
    blind = workers.map(lambda band: blind_register(band, empty), bands[:SEEDS])
    rungs, registers = _grow(few, blind, empty, section_fold, workers)
    forms = forms_within(section_fold)

    def try_numbering(orders: int) -> list[tuple[float, Rungs, Form]]:
        renumbered = [register.renumbered(band, orders) for band, register in zip(few, registers)]
        spaced = replace(rungs, spacing_angstrom=measure_spacing(few, renumbered).mean)
        equations = _summed(few, renumbered, spaced)
        solutions = [solve(disc_modes(RUNG_ZERO), equations, _allowed(form)) for form in forms]
        return [
            (s.evidence, replace(spaced, coefficients=s.coefficients), f) for s, f in zip(solutions, forms)
        ]

    trials: dict[int, list[tuple[float, Rungs, Form]]] = {}
    best = 0
    for _ in range(MOST_MOVES):
        untried = [each for each in range(best - NEAR_ORDERS, best + NEAR_ORDERS + 1) if each not in trials]
        trials.update(zip(untried, workers.map(try_numbering, untried)))
        best = max(trials, key=lambda orders: max(trial[0] for trial in trials[orders]))
    by_form = [sorted(row, key=lambda trial: -trial[0]) for row in zip(*trials.values())]
    by_form.sort(key=lambda row: -row[0][0])
    # Each is judged on registers of its own, so that none gains from having been found first.
    finalists = [
        _judge(bands, start, form, section_fold, workers)
        for _, start, form in [*(row[0] for row in by_form), by_form[0][1]]
    ]
    finalists.sort(key=lambda stacking: -stacking.evidence[0])
    if not _in_register(finalists[0], blind):
        return []
    strangers = sum(
        alone.gain > STRONG_NATS and shared.gain < STRANGE_SHARE * alone.gain
        for alone, shared in zip(blind, finalists[0].registers)
    )
    # A C2 filament half fits a screw's rungs one tooth of the comb away, and seems to have another spacing.
    spacing = finalists[0].spacing
    tooth_angstrom = spacing.mean**2 * rate / (2 * np.pi)
    mixed = bool(strangers >= MIXED_SEEDS or spacing.spread > tooth_angstrom / 2)
    return [replace(each, mixed=mixed) for each in finalists]


def fit_rungs(bands: Sequence[Band], registers: Sequence[Register], last: Rungs, form: Form) -> Rungs:
    """The rungs that these registers give, at the spacing and the rate of the last ones."""
    solution = solve(disc_modes(RUNG_ZERO), _summed(bands, registers, last), _allowed(form))
    return replace(last, coefficients=solution.coefficients)


def measure_spacing(bands: Sequence[Band], registers: Sequence[Register]) -> Population:
    """The spacing of the rungs in Å, from each filament's line and slant."""
    frequencies = np.array(
        [register.frequency_per_angstrom(band) for band, register in zip(bands, registers)]
    )
    spacings = 1 / (frequencies * np.cos([register.slant_rad for register in registers]))
    variances = np.array([register.slope_variance for register in registers]) / (2 * np.pi * frequencies) ** 2
    return population(spacings, variances * spacings**2)


def _grow(
    bands: Sequence[Band], blind: Sequence[Register], empty: Rungs, turns: int, workers: Workers
) -> tuple[Rungs, list[Register]]:
    """Rungs with every order allowed, in some numbering: from one filament, and then from all."""

    def fitted(used: Sequence[Band], registers: Sequence[Register]) -> Rungs:
        spaced = replace(empty, spacing_angstrom=measure_spacing(used, registers).mean)
        return fit_rungs(used, registers, spaced, FREE)

    def foresight(seed: int) -> float:
        """How well one filament's rungs explain the other seeds."""
        others = [band for index, band in enumerate(bands[: len(blind)]) if index != seed] or [bands[seed]]
        registers = _register_all(others, fitted([bands[seed]], [blind[seed]]), turns, workers)
        return sum(register.gain - register.cost for register in registers)

    seed = max(np.argsort([-register.gain for register in blind])[:TRIED_SEEDS], key=foresight)
    used, registers = [bands[seed]], [blind[seed]]
    for _ in range(GROWING_ROUNDS):
        rungs = fitted(used, registers)
        used, registers = list(bands), _register_all(bands, rungs, turns, workers)
    return rungs, registers


def _in_register(stacking: Stacking, blind: Sequence[Register]) -> bool:
    """Whether the rungs are real, and not a fit to noise or to part of the line."""
    registers = stacking.registers
    explained = sum(register.gain for register in registers[: len(blind)])
    steep = np.mean([abs(register.slant_rad) > 2 * SLANT_SPREAD_RAD for register in registers])
    return bool(
        stacking.evidence[0] > REGISTER_NATS * max(len(registers), SEEDS)
        and explained > LEAST_EXPLAINED * sum(register.gain for register in blind)
        and steep < MOST_STEEP
    )


def _judge(bands: Sequence[Band], start: Rungs, form: Form, section_fold: int, workers: Workers) -> Stacking:
    registers = _register_all(bands, start, form.turns(section_fold), workers)
    spacing = measure_spacing(bands, registers)
    rungs = replace(start, spacing_angstrom=spacing.mean)
    halves = workers.map(lambda half: _summed(bands[half::2], registers[half::2], rungs), (0, 1))
    solutions = [
        solve(disc_modes(RUNG_ZERO), each, _allowed(form)) for each in (halves[0] + halves[1], *halves)
    ]
    costs = [sum(register.cost for register in part) for part in (registers, registers[::2], registers[1::2])]
    evidence = np.array([solution.evidence for solution in solutions]) - costs
    return Stacking(
        replace(rungs, coefficients=solutions[0].coefficients), form, spacing, registers, evidence
    )


def _register_all(bands: Sequence[Band], rungs: Rungs, turns: int, workers: Workers) -> list[Register]:
    views = rungs.views(bands[0].across_per_angstrom)
    return workers.map(lambda band: find_register(band, rungs, views, turns), bands)


def _summed(bands: Sequence[Band], registers: Sequence[Register], rungs: Rungs) -> Equations:
    size = len(rungs.coefficients)
    total = Equations(np.zeros((size, size), np.complex64), np.zeros(size, np.complex64))
    for band, register in zip(bands, registers):
        total += rung_equations(band, register, rungs)
    return total


def _allowed(form: Form) -> np.ndarray:
    return disc_modes(RUNG_ZERO).orders % form.fold == form.residue
