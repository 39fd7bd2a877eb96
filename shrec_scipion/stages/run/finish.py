"""From a posing to an outcome: the hand, the poses, the maps and their resolution."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import Callable

import numpy as np

from shrec_scipion.core.maps.halves import Halves
from shrec_scipion.core.maps.pictures import of_candidates
from shrec_scipion.core.measurements import Measurements, Plots
from shrec_scipion.core.search.conclude import candidate_of, is_amyloid
from shrec_scipion.core.types import LEFT, Poses, Result, Segments
from shrec_scipion.core.verdict.judge import symmetry_errors
from shrec_scipion.core.workers import Workers
from shrec_scipion.io.models import Models
from shrec_scipion.stages.run import setbacks
from shrec_scipion.stages.run.maps import maps_of
from shrec_scipion.stages.run.outcome import MOST_PLOTTED, Outcome, embedding_colours, of_search_alone
from shrec_scipion.stages.run.pose import Posing
from shrec_scipion.stages.run.solution import Solution


def with_refined_symmetry(solution: Solution, posing: Posing) -> Solution:
    """With the chosen candidate's rise and twist, and their errors, as all the mapped filaments give them."""
    if posing.drift_covariance is None:
        return solution
    result, models = solution.result, solution.models
    refined, old = posing.models[0], result.candidates[result.chosen]
    model = replace(models.candidates[result.chosen], lattice=refined.lattice, subunits=refined.subunits)
    rise_error, twist_error = symmetry_errors(model, posing.drift_covariance, posing.tracked.tracks)
    errors = (old.rise_error_angstrom if old.rise_assumed else rise_error, twist_error)
    candidates, kept = result.candidates.copy(), models.candidates.copy()
    candidates[result.chosen], kept[result.chosen] = (
        candidate_of(model, old.evidence, errors, old.rise_assumed),
        model,
    )
    kinds = [replace(kind, symmetry=candidates[0].symmetry) if kind.solved else kind for kind in result.kinds]
    return replace(
        solution,
        result=replace(result, candidates=candidates, kinds=kinds),
        models=replace(models, candidates=kept),
    )


def outcome_of(
    result: Result,
    solution: Solution,
    posing: Posing,
    halves: Halves,
    segments: Segments,
    is_polished: bool,
    workers: Workers,
) -> Outcome:
    """All in the result's hand."""
    tracked = posing.tracked
    failures: list[str] = []
    if result.hand == LEFT:
        halves, tracked = (
            halves.mirrored(),
            replace(tracked, tracks=[track.mirrored() for track in tracked.tracks]),
        )
    poses = tracked.poses(halves.models[0].symmetry)
    plots = of_search_alone(solution.plots)
    plots.update(posing.plots)
    with setbacks.surviving(setbacks.FIGURES, failures, workers):
        plots.update(_model_pictures(result, solution.models, halves, workers))
    with setbacks.surviving(setbacks.FIGURES, failures, workers):
        plots.update(_pose_plots(result, posing, poses, segments))

    maps: dict[str, Callable[[], np.ndarray]] = {}
    measurements, curves = Measurements(), Plots()
    # If polishing gives no map, the caller falls back on the search's.
    with nullcontext() if is_polished else setbacks.surviving(setbacks.MAPS, failures, workers):
        maps, measurements, curves = maps_of(halves, segments, is_polished, workers)
    mapped = np.concatenate(
        [layout.segments for layout in tracked.layouts[: None if is_polished else posing.mapped]]
    )
    measurements.update(posing.measurements)
    measurements.update(
        Measurements(segments_in_map=int(np.isin(mapped, poses.segments).sum()), polished=int(is_polished))
    )
    if posing.magnification is not None:
        measurements["anisotropy_share"] = float(np.ptp(np.linalg.eigvalsh(posing.magnification)))
    if pitch := result.candidates[result.chosen].pitch_angstrom:
        measurements["pitch_angstrom"] = pitch
    plots.update(curves)
    result = replace(
        result,
        measurements=Measurements(**{**result.measurements, **measurements}),
        notes=failures + result.notes,
    )
    return Outcome(result, poses, plots, tracked.dropped_by_reason(poses, len(segments)), maps)


def _model_pictures(result: Result, models: Models, halves: Halves, workers: Workers) -> Plots:
    """Of each candidate and each kind, in the result's hand."""
    is_left = result.hand == LEFT
    plots = of_candidates([model.mirrored() if is_left else model for model in models.candidates], workers)
    kinds = [model.mirrored() if is_left else model for model in models.other_kinds]
    if kinds:
        solved = next(index for index, kind in enumerate(result.kinds) if kind.solved)
        kinds.insert(solved, halves.merged[0])
        each = of_candidates(kinds, workers)
        plots.update(
            Plots(
                kind_sections=each["candidate_sections"],
                kind_section_pixel_angstrom=each["candidate_section_pixel_angstrom"],
            )
        )
    if is_amyloid(halves.models[0]):
        plots["cross_section"] = plots["candidate_sections"][result.chosen]
        plots["cross_section_pixel_angstrom"] = plots["candidate_section_pixel_angstrom"]
    return plots


def _pose_plots(result: Result, posing: Posing, poses: Poses, segments: Segments) -> Plots:
    plots = Plots(pose_rot_deg=poses.rot_deg[:MOST_PLOTTED], pose_tilt_deg=poses.tilt_deg[:MOST_PLOTTED])
    if posing.depth:
        plots["hand_votes"] = posing.depth.votes * np.sign(
            posing.depth.size * result.measurements["depth_size"]
        )
    pictured = (
        np.concatenate([getattr(layout, name) for layout in posing.tracked.layouts])
        for name in ("segments", "along_angstrom")
    )
    plots.update(embedding_colours(segments, *(each[: len(posing.plots["embedding"])] for each in pictured)))
    return plots
