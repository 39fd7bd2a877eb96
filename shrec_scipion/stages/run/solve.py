"""Finding the symmetry of each kind of filament in the sample."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from shrec_scipion.core.align.statistics import crossover_angstrom
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.geometry import mirror_symmetry
from shrec_scipion.core.maps.pictures import model_power
from shrec_scipion.core.measurements import Measurements
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.track import split_strips
from shrec_scipion.core.records import RecordedOptions
from shrec_scipion.core.search.amyloid import FIBRIL
from shrec_scipion.core.search.base import Limits
from shrec_scipion.core.search.conclude import is_amyloid
from shrec_scipion.core.search.entry import SEARCH, Answer, Search
from shrec_scipion.core.search.kinds.family import family_numbers
from shrec_scipion.core.search.kinds.groups import Group, Input, Sorting
from shrec_scipion.core.search.kinds.settings import KINDS
from shrec_scipion.core.search.kinds.sorter import Sorter
from shrec_scipion.core.search.pairs.settings import LATTICE
from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.core.search.slow.settings import SLOW
from shrec_scipion.core.settings import described
from shrec_scipion.core.types import CONFIDENT, LEFT, NONE, Kind, Result, Strip, Symmetry, Trial
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.core.verdict.settings import VERDICT
from shrec_scipion.core.workers import Workers
from shrec_scipion.io.models import Models
from shrec_scipion.relion.helix import hand_of
from shrec_scipion.report import notes
from shrec_scipion.stages.run.options import ALL_KINDS, Options
from shrec_scipion.stages.run.solution import Solution, judged
from shrec_scipion.stages.segments.straighten import Straightener


def mapped_sample(straightener: Straightener, workers: Workers) -> Sample:
    """The strips that are sorted into kinds and make the first map."""
    filaments = straightener.first(SEARCH.mapped_angstrom)
    straightener.look_again_at_ice(filaments)
    return Sample(split_strips(straightener.kept_strips(filaments)), workers)


def solve(straightener: Straightener, options: Options, workers: Workers) -> list[Solution]:
    """The solution of the kind that was asked for, or of each."""
    given = options.symmetry and Symmetry(*options.symmetry[:2], int(options.symmetry[2]))
    limits = Limits.around(given) if given else Limits(options.cn, options.rise_angstrom, options.twist_deg)
    search = Search(options.method, limits, workers, options.effort)
    solutions = _search_and_sort(straightener, search, options)
    for solution in solutions:
        result, solution.is_fresh = solution.result, True
        result.trace = [
            _right_handed(trial, straightener.diameter_angstrom)
            for budget in search.budgets
            for trial in budget.trace
        ]
        is_told = result.judgement is not None and result.judgement.is_cut_short
        if not is_told and any(budget.is_exhausted for budget in search.budgets):
            result.notes.append(notes.SORTING_CUT_SHORT)
    return solutions


def _right_handed(trial: Trial, diameter_angstrom: float) -> Trial:
    """The search fits either hand, and a solution is right-handed."""
    if trial.symmetry and hand_of(trial.symmetry, diameter_angstrom) == LEFT:
        return replace(trial, symmetry=mirror_symmetry(trial.symmetry))
    return trial


def _search_and_sort(straightener: Straightener, search: Search, options: Options) -> list[Solution]:
    def first(length_angstrom: float) -> list[Strip]:
        count = max(len(straightener.first(length_angstrom)), SEARCH.fewest_filaments)
        return straightener.kept_strips(straightener.order[:count])

    def straighten_apart(filaments: np.ndarray) -> list[Strip]:
        straightener.guide_by_own_profile(filaments)
        return straightener.kept_strips(filaments)

    given, sample = search.limits.symmetry, mapped_sample(straightener, search.workers)
    source = Input(
        first, straightener.diameter_angstrom / 2, straightener.widest_radius_angstrom, straighten_apart
    )
    asked = 0 if options.kind == ALL_KINDS else int(options.kind) - 1
    sorting = Sorter(sample, search, source, asked).sort()
    if not sorting.solved:
        return [_solution(sorting.unsolved[0].answer, given, options)]
    count = len(sorting.solved)
    if asked >= count:
        raise InputError(
            f"Kind {options.kind} was asked for, but the sample shows only {count} with a symmetry."
        )
    solutions = [_of_kind(sorting, asked, given, options)]
    for index in range(1, count) if options.kind == ALL_KINDS else ():
        # Polishing the first kind may straighten the filaments again, so the others are tracked afresh.
        solutions.append(replace(_of_kind(sorting, index, None, options), followed=[]))
    return solutions


def _solution(answer: Answer, given: Symmetry | None, options: Options) -> Solution:
    finding, survey, chosen = answer.finding, answer.survey, answer.finding.chosen
    lines, spectrum = survey.layer_lines, survey.spectrum
    measurements = Measurements(
        diameter_angstrom=2 * (finding.models[0].basis if finding.models else survey).radius_angstrom,
        segments_searched=sum(len(strip.segments) for strip in survey.strips),
        budget_share=round(answer.budget.spent / answer.budget.allowed, 3),
    )
    if lines:
        measurements["repeat_angstrom"] = 1 / lines[0].height
    measurements.update(finding.measurements)
    plots = survey.plots
    plots.update(finding.plots)
    if finding.fits:
        views, tracks = survey.views(finding.fits[0].model.basis), finding.fits[0].tracks
        plots["candidate_power"] = model_power(
            finding.models, views, tracks, spectrum.heights, spectrum.band.half
        )
    result = Result(
        "",
        "",
        answer.method,
        notes.method_reason(options.method if answer.was_told else AUTO, answer.tried),
        finding.candidates,
    )
    result = replace(
        result,
        measurements=measurements,
        settings=_settings(answer),
        options=RecordedOptions(options.recorded()),
    )
    if (
        finding.candidates
        and finding.candidates[chosen].seam
        and len(survey.strips) < 2 * VERDICT.fewest_filaments
    ):
        result.notes.append(notes.FEW_FOR_A_SEAM)
    if given and finding.candidates and Limits.around(given).admit(finding.candidates[chosen].symmetry):
        result.notes.append(notes.given_symmetry(given, finding.candidates[chosen].symmetry, chosen))
    return Solution(
        judged(result, finding.judgement, chosen), Models(survey.pixel_angstrom, finding.models), plots
    )


def _of_kind(sorting: Sorting, index: int, given: Symmetry | None, options: Options) -> Solution:
    groups, order = sorting.solved, [index, *(each for each in range(len(sorting.solved)) if each != index)]
    total, unexplained = sorting.filament_segments, sorting.unexplained_share
    solution = _solution(_judged_in_sample(groups[index].answer, unexplained), given, options)
    solution.models.other_kinds = [groups[each].model for each in order[1:]]
    solution.followed = [sorting.followed[each] for each in order] if sorting.followed else []
    if len(groups) + len(sorting.unsolved) == 1:
        return solution
    kinds = solution.result.kinds
    for group, family in zip(groups, family_numbers([group.model for group in groups])):
        finding = _judged_in_sample(group.answer, unexplained).finding
        best = finding.candidates[0]
        kind = replace(
            _unsolved_kind(group, total),
            verdict=finding.judgement.verdict,
            symmetry=best.symmetry,
            solved=group is groups[index],
            crossover_angstrom=crossover_angstrom(group.model) if is_amyloid(group.model) else None,
            protofilaments=best.protofilaments.count if best.protofilaments else None,
            family=family,
            state_of=next(
                (number for number, each in enumerate(groups, 1) if each.strips is group.state_of), None
            ),
        )
        kinds.append(kind)
    kinds += [_unsolved_kind(group, total) for group in sorting.unsolved]
    solution.result.notes.append(notes.mixture(len(kinds), index + 1, options.kind == ALL_KINDS))
    return solution


def _unsolved_kind(group: Group, all_segments: int) -> Kind:
    filaments, diameter = {strip.filament for strip in group.strips}, 2 * group.answer.survey.radius_angstrom
    return Kind(group.segments / all_segments, len(filaments), diameter, NONE, None, False)


def _judged_in_sample(answer: Answer, unexplained_share: float) -> Answer:
    """A symmetry that fits only some filaments may be a false one, which happens to suit their views."""
    if unexplained_share < KINDS.unexplained_share or answer.finding.judgement.verdict != CONFIDENT:
        return answer
    return answer.judged(Judgement(Cause.UNEXPLAINED_FILAMENTS, share=unexplained_share))


def _settings(answer: Answer) -> dict[str, Any]:
    own = FIBRIL if answer.method == "fibril" else LATTICE
    settings = {answer.method: own, "search": SEARCH, "slow": SLOW, "kinds": KINDS, "verdict": VERDICT}
    return {name: described(each) for name, each in settings.items()}
