"""Refining poses, defocus, rise and twist at the images' own pixel, with the half-sets kept apart.

A sample of filaments is held in memory while the resolution is raised step by step. Any others are then read
in batches, so that memory does not grow with their number: once if the sample's map is a good enough guide,
and otherwise twice. The last fit goes to Nyquist, so that the half maps are unfiltered.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from operator import add
from typing import Callable, NamedTuple, Sequence

import numpy as np

from shrec_scipion.core.align.depth import DepthVote, depth_vote, refocused, with_stated_defocus
from shrec_scipion.core.align.fit import observe, solve_lines, without_empty_lines
from shrec_scipion.core.align.follow import Followed, follow
from shrec_scipion.core.align.refine import mean_drift
from shrec_scipion.core.filaments.ctf import defocus_rate
from shrec_scipion.core.helix.bessel import Equations, RingBasis
from shrec_scipion.core.maps.halves import (
    CONJUGATE_STEPS,
    Halves,
    Pair,
    can_be_kept_apart,
    half_of,
    learnt_by_both,
    with_all_lines,
)
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample, batches, count_within
from shrec_scipion.core.model.track import Track, on_own_axis
from shrec_scipion.core.model.view import Noise, View, mean_defocus
from shrec_scipion.core.settings import setting
from shrec_scipion.core.types import Strip
from shrec_scipion.core.verdict.hand import Depth
from shrec_scipion.core.workers import Workers
from shrec_scipion.stages.run.pose import Posing
from shrec_scipion.stages.run.restitch import Restitcher

log = logging.getLogger(__name__)

# The noise is measured on so many strips.
NOISE_STRIPS = 8


@dataclass(frozen=True)
class PolishSettings:
    """How far and how often the tracks are refined."""

    sample_columns: int = setting(60_000, "pixels along the filaments", "So much is held in memory.")
    step: float = setting(1.3, "ratio", "Each fit's resolution is this much finer than the last one's.")
    guiding_fsc: float = setting(
        0.7, "correlation", "Below this, finer shells would add little to the tracks, and much to the work."
    )
    finest_guide_px: float = setting(2.5, "pixels", "Tracks follow no finer detail than this.")
    final_rounds: int = setting(2, "rounds", "On the sample, once the resolution has stopped improving.")
    guide_steps: int = setting(
        1, "conjugate gradients", "In each fit but the last, which the next goes on from."
    )
    guiding_share: float = setting(
        0.5, "of the strips", "If the sample is this much, a map of all would guide the tracks no better."
    )
    linear_rad: float = setting(
        1.0, "radians", "A step that turns the finest detail by less has converged, and needs no second."
    )
    batch_angstrom: float = setting(20_000.0, "Å", "So much filament is one task for a worker.")
    tasks_at_once: int = setting(8, "tasks", "Or one a worker. Their sums are held in memory together.")
    normal_bytes: float = setting(
        3e8, "bytes", "Of a half's normal matrices. It limits the resolution of wide tubes with a long rise."
    )


POLISH = PolishSettings()


@dataclass
class Progress:
    """What a stopped run goes on from.

    Attributes:
        resolution_angstrom: up to which the tracks follow the half maps.
        finest_angstrom: up to which a map can be fitted: Nyquist, unless memory forbids that.
        rounds_left, passes: the rounds that are still due, and the passes over all filaments that are done.
        seen: for each half, the (l, 2) indices of the lines that guide the next pass.
    """

    posing: Posing
    resolution_angstrom: float
    finest_angstrom: float
    rounds_left: int
    passes: int = 0
    seen: list[np.ndarray] = field(default_factory=list)

    @staticmethod
    def after(posing: Posing, searched_angstrom: float, pixel_angstrom: float) -> Progress:
        """From a posing against a model of this resolution, for images of this pixel. It is taken over."""
        model, tracked = posing.models[0], posing.tracked
        tracked.layouts, tracked.tracks = map(list, zip(*map(on_own_axis, tracked.layouts, tracked.tracks)))
        # Both the number of lines and the square of the number of rings grow as 1 / resolution².
        size = 4 * model.rings.size * model.rings.shape[1] / POLISH.normal_bytes
        posed = model.basis.resolution_angstrom
        finest = max(2 * pixel_angstrom, posed * min(size, 1) ** 0.25)
        return Progress(posing, max(searched_angstrom, finest), finest, POLISH.final_rounds)


class _Sums(NamedTuple):
    """What some filaments give in a pass. `equations` and `means` are by half."""

    followed: list[Followed]
    votes: list[DepthVote]
    equations: list[Equations]
    means: list[list[np.ndarray]]

    @staticmethod
    def empty() -> _Sums:
        return _Sums([], [], [Equations({}, {}), Equations({}, {})], [[], []])

    def joined(self, other: _Sums) -> _Sums:
        return _Sums(
            self.followed + other.followed,
            self.votes + other.votes,
            list(map(add, self.equations, other.equations)),
            list(map(add, self.means, other.means)),
        )


class Polisher:
    """`save` is called with the progress after each round and each pass."""

    def __init__(
        self, stitcher: Restitcher, progress: Progress, workers: Workers, save: Callable[[Progress], None]
    ) -> None:
        self._stitcher, self._progress, self._workers, self._save = stitcher, progress, workers, save
        self._posing, layouts = progress.posing, progress.posing.tracked.layouts
        self._box_angstrom = stitcher.box_px * stitcher.pixel_angstrom
        self._finest_guide = max(POLISH.finest_guide_px * stitcher.pixel_angstrom, progress.finest_angstrom)
        self._count = count_within(layouts, POLISH.sample_columns * stitcher.pixel_angstrom)
        self._held = workers.map(stitcher.strip, layouts[:NOISE_STRIPS])
        self._noise = Noise.of(self._held)

    def polish(self) -> Halves:
        """The half maps, up to `finest_angstrom`. The posing is brought up to date."""
        progress, layouts = self._progress, self._posing.tracked.layouts
        if progress.rounds_left or self._count == len(layouts):
            sample = self._sample()
            self._rounds_on(sample)
            if self._count == len(layouts):
                return self._fit(sample, progress.finest_angstrom)
            del sample
        if not progress.passes and self._needs_better_guide:
            halves = self._pass(max(progress.resolution_angstrom / POLISH.step, self._finest_guide))
            progress.passes, progress.seen = 1, [model.indices for model in halves.seen]
            progress.resolution_angstrom = self._guiding_angstrom(halves)
            self._save(progress)
        return self._pass(progress.finest_angstrom)

    @property
    def _needs_better_guide(self) -> bool:
        """Whether a first pass over all filaments is worth its reading of the images."""
        # A pass ignores the overlaps of crowded lines, and only the next one takes them out.
        if self._posing.models[0].is_bunched or self._progress.rounds_left:
            return True
        is_small = self._count < POLISH.guiding_share * len(self._posing.tracked.layouts)
        return is_small and self._progress.resolution_angstrom > self._finest_guide

    @property
    def _depth(self) -> int:
        return self._posing.depth.sign if self._posing.depth else 0

    @property
    def _hand_is_open(self) -> bool:
        """Finer detail shows the depth far better than the search's did."""
        return bool(self._posing.depth and not self._posing.depth.is_settled)

    def _sample(self) -> Sample:
        tracked = self._posing.tracked
        if self._stitcher.has_ctf:
            tracked.tracks = list(map(with_stated_defocus, tracked.layouts, tracked.tracks))
        later = tracked.layouts[NOISE_STRIPS : self._count]
        self._held += self._workers.map(self._stitcher.strip, later, "Stitching at full resolution")
        return Sample(self._held[: self._count], self._workers, self._noise)

    def _rounds_on(self, sample: Sample) -> None:
        progress = self._progress
        while progress.rounds_left and can_be_kept_apart(sample.strips):
            resolution = progress.resolution_angstrom
            halves = self._fit(sample, resolution, POLISH.guide_steps)
            if halves.correlation(self._box_angstrom).ends_above(POLISH.guiding_fsc) and (
                resolution > self._finest_guide
            ):
                progress.resolution_angstrom = max(resolution / POLISH.step, self._finest_guide)
            else:
                progress.rounds_left -= 1
            self._follow(sample, halves)
            shown = {"reached": f"A sample of the filaments is aligned to {resolution:.1f} Å"}
            log.info("Polished the sample's %d strips to %.2f Å", len(sample.strips), resolution, extra=shown)
            progress.seen = [model.indices for model in halves.seen]
            self._save(progress)

    def _follow(self, sample: Sample, halves: Halves) -> None:
        """One step on the sample's tracks. In the last round they also vote on the hand, if that is open."""
        tracks, seen = self._posing.tracked.tracks[: self._count], halves.seen
        views = sample.views(seen[0].basis.resolution_angstrom, tracks)
        is_voting = self._hand_is_open and not self._progress.rounds_left

        def improved(index: int) -> tuple[Followed, list[DepthVote]]:
            followed = _improved(views[index], seen, tracks[index])
            return followed, [self._vote(sample.strips[index], seen, followed.track)] if is_voting else []

        found = self._workers.map(improved, range(len(views)), "Polishing")
        self._learn(halves.models, [each for each, _ in found], [one for _, votes in found for one in votes])

    def _fit(self, sample: Sample, resolution_angstrom: float, steps: int = CONJUGATE_STEPS) -> Halves:
        sample.forget_views()
        sample.depth = self._depth
        models = with_all_lines(self._posing.models, self._basis(resolution_angstrom))
        return Halves.fit(sample, models, self._posing.tracked.tracks[: self._count], steps)

    def _basis(self, resolution_angstrom: float) -> RingBasis:
        return RingBasis.of(self._posing.models[0].basis.density, resolution_angstrom)

    def _guiding_angstrom(self, halves: Halves) -> float:
        found = halves.correlation(self._box_angstrom).resolution_angstrom(POLISH.guiding_fsc) or np.inf
        return min(max(found, self._finest_guide), self._progress.resolution_angstrom)

    def _vote(self, strip: Strip, models: Pair, track: Track) -> DepthVote:
        model = models[half_of(strip)]
        return depth_vote(View(strip, self._noise, model.basis.resolution_angstrom, track, 1), model, track)

    def _learn(self, models: Pair, followed: Sequence[Followed], votes: Sequence[DepthVote]) -> None:
        """Take over the new tracks of the first strips, and the lattice and the depth that they show."""
        posing, hold = self._posing, self._posing.drift_covariance is None
        posing.drift_covariance = None if hold else mean_drift(models[0], followed)[1]
        posing.models, tracks = learnt_by_both(models, followed, hold)
        rest = posing.tracked.tracks[len(tracks) :]
        posing.tracked.tracks = tracks + [
            track.reindexed(models[0].lattice, posing.models[0].lattice) for track in rest
        ]
        if votes:
            depth = posing.depth = Depth.of(votes)
            log.info("The depth term is %.2f ± %.2f, in %d strips", depth.size, depth.error, len(votes))

    def _pass(self, map_angstrom: float) -> Halves:
        """Refine every track against its half's model, and refit both models up to this resolution."""
        progress, layouts = self._progress, self._posing.tracked.layouts
        models = with_all_lines(self._posing.models, self._basis(map_angstrom))
        guides = with_all_lines(self._posing.models, self._basis(progress.resolution_angstrom))
        if progress.seen:
            guides = list(map(_only_lines, guides, progress.seen))
        # A task's sums are large, and half as large if all its strips are of one half-set.
        order = np.argsort(list(map(half_of, layouts)), kind="stable")
        lengths = [layouts[index].length_angstrom for index in order]
        tasks = [order[run] for run in batches(lengths, POLISH.batch_angstrom)]
        at_once = max(POLISH.tasks_at_once, self._workers.ranks * self._workers.threads)
        total = _Sums.empty()
        for start in range(0, len(tasks), at_once):
            label = f"Polishing all filaments, part {start // at_once + 1} of {-(-len(tasks) // at_once)}"
            for part in self._workers.map(
                lambda indices: self._sums(indices, guides, models), tasks[start : start + at_once], label
            ):
                total = total.joined(part)
        fits = self._workers.map(
            lambda half: solve_lines(models[half], total.equations[half], total.means[half]), (0, 1)
        )
        followed = [total.followed[place] for place in np.argsort(order)]
        self._learn([model for model, _ in fits], followed, total.votes)
        shown = {"reached": f"All filaments are aligned to {progress.resolution_angstrom:.1f} Å"}
        log.info("Polished all %d strips to %.2f Å", len(layouts), progress.resolution_angstrom, extra=shown)
        observed = list(zip(models, total.equations))
        return Halves(self._posing.models, [posterior for _, posterior in fits], observed)

    def _sums(self, indices: np.ndarray, guides: Pair, models: Pair) -> _Sums:
        tracked, is_first, sums = self._posing.tracked, self._progress.passes == 0, _Sums.empty()
        is_hopeless = self._posing.depth and self._posing.depth.is_hopeless(len(tracked.tracks))
        filled = list(map(without_empty_lines, models))
        for index in indices:
            strip = (
                self._held[index] if index < len(self._held) else self._stitcher.strip(tracked.layouts[index])
            )
            track = tracked.tracks[index]
            view = View(strip, self._noise, guides[0].basis.resolution_angstrom, track, self._depth)
            followed = _improved(view, guides, track)
            # Tracks from outside the sample have seen only the search's resolution so far.
            is_new = is_first and index >= self._count
            if is_new and _phase_change_rad(view, guides[0], track, followed.track) > POLISH.linear_rad:
                followed = _improved(view, guides, followed.track)
            sums.followed.append(followed)
            track, half = followed.track, half_of(strip)
            if is_first and self._hand_is_open and not is_hopeless:
                sums.votes.append(self._vote(strip, guides, track))
            view = View(strip, self._noise, models[0].basis.resolution_angstrom, track, self._depth)
            equations, mean = observe(view, models[half], track, filled[half])
            sums.equations[half] += equations
            sums.means[half] += mean
        return sums


def _only_lines(model: HelixModel, indices: np.ndarray) -> HelixModel:
    """With those of its lines that are among the (l, 2) `indices`, or are their opposites."""
    kept = set(map(tuple, np.r_[indices, -indices].tolist()))
    return model.only(np.array([tuple(index) in kept for index in model.indices.tolist()]))


def _phase_change_rad(view: View, model: HelixModel, before: Track, after: Track) -> float:
    """The root mean square by which a step has turned the phases of the view's finest detail."""
    radius, resolution = model.basis.radius_angstrom, view.resolution_angstrom
    shifts_angstrom = [
        radius * (after.rot_rad - before.rot_rad),
        radius * (after.tilt_rad - before.tilt_rad),
        after.height_angstrom - before.height_angstrom,
        after.across_angstrom - before.across_angstrom,
    ]
    squares = np.square(shifts_angstrom).sum(axis=0) * (2 * np.pi / resolution) ** 2
    refocus = (mean_defocus(after) - mean_defocus(before)) * defocus_rate(view.strip.ctf) / resolution**2
    return float(np.sqrt(squares.mean() + refocus**2))


def _improved(view: View, models: Pair, track: Track) -> Followed:
    model = models[half_of(view.strip)]
    return follow(view, model, track if view.strip.is_flipped else refocused(view, model, track))
