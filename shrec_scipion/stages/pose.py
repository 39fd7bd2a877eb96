"""Posing every segment against one candidate's model, and the map that follows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Sequence

import numpy as np

from shrec_scipion.core.circle import circle_of_segments
from shrec_scipion.core.engines.lattice.kinds import likeliest_kind
from shrec_scipion.core.engines.lattice.model import LatticeModel
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.reconstruct import reconstruct
from shrec_scipion.core.search import Model
from shrec_scipion.core.tracks import join_poses, poses_of_track
from shrec_scipion.core.types import NONE, Poses, Segments, Strip, Track
from shrec_scipion.stages.align import Straightener
from shrec_scipion.stages.outcome import Outcome
from shrec_scipion.stages.solution import Solution

# Lengths of filament: that makes the map, that the half-sets' models are fitted to, and of one task.
MAP_ANGSTROM, REFIT_ANGSTROM, TASK_ANGSTROM = 200_000.0, 100_000.0, 25_000.0
# With fewer filaments in a half, its own model would be too noisy to pose them.
FEWEST_IN_HALF = 3
PLOTTED_STRIPS = 100

BLANK = "blank"
OTHER_KIND = "another kind of filament"
NO_HELIX = "ice, or a filament that does not show this helix"
MISFIT = "a stretch that fits nothing, such as a crossing, an end or a break"


@dataclass(frozen=True)
class _Posed:
    """The poses of some strips' segments, and the segments left out, by reason."""

    poses: list[Poses]
    dropped: list[tuple[str, np.ndarray]]


class _Poser:
    """Poses strips of the solved kind, each half-set against a model that has seen that half alone."""

    def __init__(self, solution: Solution, workers: Workers) -> None:
        self._solution, self._workers = solution, workers
        self.model = solution.models[solution.result.chosen]
        self._halves: list[Model] = [self.model, self.model]

    def fit_halves(self, strips: Sequence[Strip]) -> bool:
        """Returns whether there were enough filaments to do so."""
        halves = [[strip for strip in strips if strip.filament % 2 == half] for half in (0, 1)]
        if min(len(half) for half in halves) < FEWEST_IN_HALF:
            return False
        self._halves = [self.model.refitted(half, self._workers) for half in halves]
        return True

    def of_this_kind(self, strips: Sequence[Strip]) -> tuple[list[Strip], list[tuple[str, np.ndarray]]]:
        """The strips that no other kind fits better, and the segments of the rest."""
        best = self._solution.models[0]
        if not (strips and self._solution.other_kinds and isinstance(best, LatticeModel)):
            return list(strips), []
        foreign = likeliest_kind([best, *self._solution.other_kinds], strips, self._workers) > 0
        others = [(OTHER_KIND, strip.segments) for strip, other in zip(strips, foreign) if other]
        return [strip for strip, other in zip(strips, foreign) if not other], others

    def follow(self, strips: Sequence[Strip]) -> tuple[list[tuple[Strip, Track]], _Posed]:
        """The strips that show the helix with their tracks, and the poses that these give."""
        followed, posed = [], _Posed([], [])
        for half, model in enumerate(self._halves):
            own = [strip for strip in strips if strip.filament % 2 == half]
            for strip, track in zip(own, model.tracks(own, self._workers) if own else []):
                if track is None or not (track.fits & strip.covered).any():
                    posed.dropped.append((NO_HELIX, strip.segments))
                    continue
                followed.append((strip, track))
                posed.poses.append(poses_of_track(strip, track, self.model.symmetry))
                posed.dropped.append((MISFIT, np.setdiff1d(strip.segments, posed.poses[-1].segments)))
        return followed, posed


def pose_all(segments: Segments, straightener: Straightener, solution: Solution, workers: Workers) -> Outcome:
    """Poses for all segments, in one pass with bounded memory, and a map from the first of them."""
    poser, result = _Poser(solution, workers), solution.result
    first = straightener.first(MAP_ANGSTROM)
    strips, foreign = poser.of_this_kind(straightener.kept_strips(first))
    fitted = set(straightener.first(REFIT_ANGSTROM).tolist())
    notes = []
    if not poser.fit_halves([strip for strip in strips if strip.filament in fitted]):
        notes.append("There are too few filaments to fit the half-sets apart, so the FSC is optimistic.")
    followed, posed = poser.follow(strips)

    def pose_later(filaments: np.ndarray) -> _Posed:
        own, others = poser.of_this_kind(straightener.strips(filaments))
        later = poser.follow(own)[1]
        return _Posed(later.poses, later.dropped + others)

    rest = straightener.order[len(first) :]
    task = (np.cumsum(straightener.lengths_angstrom[rest]) // TASK_ANGSTROM).astype(int)
    tasks = np.split(rest, np.flatnonzero(np.diff(task)) + 1) if len(rest) else []
    parts = [posed, _Posed([], foreign), *workers.map(pose_later, tasks, "Posing the other filaments")]
    if not any(len(poses) for poses in posed.poses):
        reason = f"No filament fits {poser.model.symmetry} well enough to be posed."
        return Outcome(
            replace(result, verdict=NONE, reason=reason, candidates=[], chosen=0), plots=solution.plots
        )

    poses = join_poses([poses for part in parts for poses in part.poses])
    dropped = _by_reason([entry for part in parts for entry in part.dropped], poses, len(segments))
    radius = result.measurements["diameter_angstrom"] / 2
    mapped, tracks = [strip for strip, _ in followed], [track for _, track in followed]
    grid = (segments.box_px, segments.pixel_angstrom)
    maps = reconstruct(mapped, tracks, poser.model.symmetry, radius, *grid, workers)
    measurements = {
        **result.measurements,
        "resolution_angstrom": maps.resolution_angstrom,
        "segments_in_map": sum(len(poses) for poses in posed.poses),
    }
    plots = {**solution.plots, "fsc": maps.fsc, "fsc_per_angstrom": maps.fsc_per_angstrom}
    plots.update(
        _circle_plots(segments, mapped[:PLOTTED_STRIPS], tracks[:PLOTTED_STRIPS], poser.model, radius)
    )
    result = replace(result, notes=result.notes + notes, measurements=measurements)
    return Outcome(result, poses, plots, dropped, (maps.full, maps.half1, maps.half2))


def _by_reason(entries: list[tuple[str, np.ndarray]], poses: Poses, count: int) -> dict[str, np.ndarray]:
    """Segments that are in no strip had no image to read."""
    seen = np.zeros(count, bool)
    seen[poses.segments] = True
    dropped = {}
    for reason in dict(entries):
        dropped[reason] = np.concatenate([indices for why, indices in entries if why == reason])
        seen[dropped[reason]] = True
    return {**dropped, BLANK: np.flatnonzero(~seen)}


def _circle_plots(
    segments: Segments, strips: list[Strip], tracks: list[Track], model: Model, radius_angstrom: float
) -> dict[str, Any]:
    points, phases = circle_of_segments(strips, tracks, model.symmetry, radius_angstrom)
    shown = np.concatenate([strip.segments for strip in strips])
    ctf = segments.ctf[shown]
    return {
        "embedding": np.column_stack([points.real, points.imag]),
        "embedding_angle_deg": phases,
        "embedding_filament": segments.filament[shown],
        "embedding_class": segments.class_number[shown],
        "embedding_defocus_angstrom": (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2,
        "embedding_along_angstrom": np.concatenate([strip.along_angstrom for strip in strips]),
    }
