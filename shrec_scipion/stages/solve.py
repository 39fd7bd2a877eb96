"""Finding the symmetry: which method, on how many filaments, and which kind of a mixture."""

from __future__ import annotations

from typing import Callable, Sequence

import numpy as np

from shrec_scipion.core.engines.lattice.kinds import Group, search_kinds
from shrec_scipion.core.engines.lattice.peaks import CERTAIN_SIGMA
from shrec_scipion.core.engines.lattice.search import LatticeSearch
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.search import Limits, Search
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Kind, Result, Strip
from shrec_scipion.stages.align import Straightener
from shrec_scipion.stages.options import Options
from shrec_scipion.stages.solution import Solution

# The length of filament that is searched first, about 2,500 segments, and if that leaves a doubt.
SAMPLES_ANGSTROM = (100_000.0, 400_000.0)
# A fibril's twist shows only in lines further apart than this; subunits give finer ones.
SUBUNIT_LINE_ANGSTROM = 45.0
STRENGTH = {NONE: 0, AMBIGUOUS: 1, CONFIDENT: 2}


def solve(straightener: Straightener, options: Options, workers: Workers) -> Solution:
    """Search as few filaments as the verdict needs."""
    for length in SAMPLES_ANGSTROM:
        filaments = straightener.first(length)
        strips = straightener.kept_strips(filaments)
        solution = _solve_strips(strips, straightener.diameter_angstrom / 2, options, workers)
        if (
            solution.result.verdict == CONFIDENT
            or solution.final
            or len(filaments) == straightener.filament_count
        ):
            break
    if options.kind > max(1, len(solution.result.kinds)) and solution.models:
        found = max(1, len(solution.result.kinds))
        raise InputError(f"Kind {options.kind} was asked for, but the sample shows only {found}.")
    solution.result.measurements["segments_searched"] = sum(len(strip.segments) for strip in strips)
    return solution


def _solve_strips(strips: Sequence[Strip], radius: float, options: Options, workers: Workers) -> Solution:
    limits = Limits(options.cn, options.rise_angstrom, options.twist_deg)
    finder = LatticeSearch(strips, radius, workers)

    def lattice() -> Solution:
        return _of_groups(search_kinds(finder, strips, radius, limits, workers), strips, options.kind)

    def fibril() -> Solution:
        from shrec_scipion.core.fibril import search_fibril

        return _of_search(search_fibril(strips, radius, limits, workers), "fibril", strips, radius)

    methods: dict[str, Callable[[], Solution]] = {"lattice": lattice, "fibril": fibril}
    if options.method != "auto":
        solution = methods[options.method]()
        solution.result.method_reason = "It was asked for."
    else:
        subunits = any(p.sigma > CERTAIN_SIGMA and p.height * SUBUNIT_LINE_ANGSTROM > 1 for p in finder.peaks)
        solution = _better_of(*((lattice, fibril) if subunits else (fibril, lattice)), subunits)
    solution.plots = {**finder.plots, **solution.plots}
    return solution


def _better_of(likely: Callable[[], Solution], other: Callable[[], Solution], subunits: bool) -> Solution:
    """The answer of the method that the power spectrum suggests, unless it has none and the other has."""
    first = likely()
    seen = (
        "shows layer lines of distinct subunits" if subunits else "shows no layer lines of distinct subunits"
    )
    first.result.method_reason = f"The power spectrum {seen}."
    if first.result.verdict == CONFIDENT or (subunits and first.result.verdict == AMBIGUOUS):
        return first
    second = other()
    if STRENGTH[second.result.verdict] > STRENGTH[first.result.verdict]:
        second.result.method_reason = f"The {first.result.method} method was tried first, and did less well."
        return second
    if first.result.verdict == NONE:
        first.result.method_reason += f" The {second.result.method} method found nothing either."
        first.result.notes.append(f"By the {second.result.method} method: {second.result.reason}")
    return first


def _of_search(search: Search, method: str, strips: Sequence[Strip], radius_angstrom: float) -> Solution:
    measurements = {**search.measurements, "diameter_angstrom": 2 * radius_angstrom}
    result = Result(search.verdict, search.reason, method, candidates=search.candidates, notes=search.notes)
    result.measurements = measurements
    return Solution(result, strips[0].pixel_angstrom, search.models, plots=search.plots, final=search.final)


def _of_groups(groups: Sequence[Group], strips: Sequence[Strip], kind: int) -> Solution:
    chosen = groups[min(kind, len(groups)) - 1]
    solution = _of_search(chosen.search, "lattice", strips, chosen.radius_angstrom)
    if len(groups) == 1:
        return solution
    sizes = np.array([sum(len(strips[index].segments) for index in group.members) for group in groups])
    solution.other_kinds = [group.model for group in groups if group is not chosen]
    solution.result.kinds = [
        Kind(
            float(size / sizes.sum()),
            len(group.members),
            2 * group.radius_angstrom,
            group.search.verdict,
            group.model.symmetry,
            group is chosen,
        )
        for group, size in zip(groups, sizes)
    ]
    solution.result.notes.append(
        f"The sample holds {len(groups)} kinds of filament. This result is for kind {kind} alone; "
        "run again with another kind to solve that one."
    )
    return solution
