"""Refining poses, defocus, rise and twist at the images' own pixel, with the half-sets kept apart.

A sample of filaments is held in memory while the resolution is raised step by step. Any others are then read
in batches, twice over, so that memory does not grow with their number.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from operator import add
from typing import Callable, Sequence

import numpy as np

from shrec_scipion.core.helix.bessel import Equations, RingBasis
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.reconstruct.depth import refocused, with_stated_defocus
from shrec_scipion.core.reconstruct.fit import observe, solve_lines
from shrec_scipion.core.reconstruct.follow import Followed, follow
from shrec_scipion.core.reconstruct.halves import (
    Halves,
    Pair,
    can_be_kept_apart,
    half_of,
    learnt_by_both,
    with_all_lines,
)
from shrec_scipion.core.reconstruct.refine import mean_drift
from shrec_scipion.core.reconstruct.sample import Sample, batches, count_within
from shrec_scipion.core.reconstruct.track import Track
from shrec_scipion.core.reconstruct.view import Noise, View
from shrec_scipion.core.settings import setting
from shrec_scipion.stages.pose import Posing
from shrec_scipion.stages.restitch import Restitcher

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PolishSettings:
    """How far and how often the tracks are refined."""

    sample_columns: int = setting(90_000, "pixels along the filaments", "So much is held in memory.")
    step: float = setting(
        1.3, "ratio", "Each round's resolution is at most this much finer than the last one's."
    )
    trusted_fsc: float = setting(
        0.25, "correlation", "Tracks follow a half map only as far as its FSC stays above this."
    )
    final_rounds: int = setting(2, "rounds", "On the sample, once the resolution has stopped improving.")
    passes: int = setting(2, "passes", "Over all filaments, if the sample is not all.")
    batch_angstrom: float = setting(40_000.0, "Å", "So much filament is one task for a worker.")
    tasks_at_once: int = setting(8, "tasks", "Their sums are held in memory together.")


POLISH = PolishSettings()


@dataclass
class Progress:
    """What a stopped run goes on from: the rounds on the sample that are still due, and the passes that are done."""

    posing: Posing
    resolution_angstrom: float
    rounds_left: int = POLISH.final_rounds
    passes: int = 0


class Polisher:
    """`save` is called with the progress after each round."""

    def __init__(
        self, stitcher: Restitcher, progress: Progress, workers: Workers, save: Callable[[Progress], None]
    ) -> None:
        self._stitcher, self._progress, self._workers, self._save = stitcher, progress, workers, save
        self._posing, layouts = progress.posing, progress.posing.tracked.layouts
        self._depth = self._posing.depth.sign if self._posing.depth else 0
        self._nyquist_angstrom, self._box_angstrom = (
            2 * stitcher.pixel_angstrom,
            stitcher.box_px * stitcher.pixel_angstrom,
        )
        self._count = count_within(layouts, POLISH.sample_columns * stitcher.pixel_angstrom)
        self._noise = Noise.of(workers.map(stitcher.strip, layouts[:8]))

    def polish(self) -> Halves:
        """The half maps, up to Nyquist. The posing is brought up to date."""
        progress, layouts = self._progress, self._posing.tracked.layouts
        if progress.passes == 0:
            strips = self._workers.map(
                self._stitcher.strip, layouts[: self._count], "Stitching at the full resolution"
            )
            sample = Sample(strips, self._workers, self._noise, self._depth)
            self._rounds_on(sample)
            if self._count == len(layouts):
                return self._fit(sample, self._nyquist_angstrom)
            if progress.passes == 0:
                self._posing.models = self._fit(
                    sample, max(progress.resolution_angstrom / POLISH.step, self._nyquist_angstrom)
                ).models
            del sample, strips
        while True:
            is_last = progress.passes == POLISH.passes - 1
            halves = self._pass(
                self._nyquist_angstrom
                if is_last
                else max(progress.resolution_angstrom / POLISH.step, self._nyquist_angstrom),
                is_last,
            )
            if is_last:
                return halves
            progress.passes, progress.resolution_angstrom = (
                progress.passes + 1,
                self._trusted_angstrom(halves),
            )
            self._save(progress)

    def _rounds_on(self, sample: Sample) -> None:
        progress, posing = self._progress, self._posing
        if sample.strips[0].is_flipped is False:
            posing.tracked.tracks = list(
                map(with_stated_defocus, posing.tracked.layouts, posing.tracked.tracks)
            )
        while progress.rounds_left and can_be_kept_apart(sample.strips):
            halves = self._fit(sample, progress.resolution_angstrom)
            tracks, seen = posing.tracked.tracks[: self._count], halves.seen
            views = sample.views(progress.resolution_angstrom, tracks)
            followed = self._workers.map(
                lambda i, v=views, s=seen, t=tracks: _improved(v[i], s, t[i]), range(len(views)), "Polishing"
            )
            del views
            self._learn(halves.models, followed)
            trusted = self._trusted_angstrom(halves)
            log.info("Polished at %.2f Å; the halves agree to %.2f Å", progress.resolution_angstrom, trusted)
            if (
                trusted < 1.03 * progress.resolution_angstrom
                and progress.resolution_angstrom > 1.1 * self._nyquist_angstrom
            ):
                progress.resolution_angstrom = max(
                    progress.resolution_angstrom / POLISH.step, 1.05 * self._nyquist_angstrom
                )
            else:
                progress.rounds_left, progress.resolution_angstrom = (
                    progress.rounds_left - 1,
                    max(trusted / 1.05, progress.resolution_angstrom),
                )
            self._save(progress)

    def _fit(self, sample: Sample, resolution_angstrom: float) -> Halves:
        sample.forget_views()
        models = with_all_lines(self._posing.models, self._basis(resolution_angstrom))
        return Halves.fit(sample, models, self._posing.tracked.tracks[: self._count])

    def _basis(self, resolution_angstrom: float) -> RingBasis:
        return RingBasis.of(self._posing.models[0].basis.density, resolution_angstrom)

    def _trusted_angstrom(self, halves: Halves) -> float:
        found = halves.correlation(self._box_angstrom).resolution_angstrom(POLISH.trusted_fsc)
        return found or self._progress.resolution_angstrom

    def _learn(self, models: Pair, followed: Sequence[Followed]) -> None:
        """Take over the new tracks of the first strips, and the lattice that they show."""
        posing, hold = self._posing, self._posing.drift_covariance is None
        posing.drift_covariance = None if hold else mean_drift(models[0], followed)[1]
        posing.models, tracks = learnt_by_both(models, followed, hold)
        rest = posing.tracked.tracks[len(tracks) :]
        posing.tracked.tracks = tracks + [
            track.reindexed(models[0].lattice, posing.models[0].lattice) for track in rest
        ]

    def _pass(self, resolution_angstrom: float, is_last: bool) -> Halves:
        """Refine every track against its half's model, and refit both models to this resolution."""
        tracked, trusted = self._posing.tracked, self._progress.resolution_angstrom
        models, guides = (
            with_all_lines(self._posing.models, self._basis(each)) for each in (resolution_angstrom, trusted)
        )

        def of_batch(indices: np.ndarray) -> tuple[list[Followed], list[Equations], list[list[np.ndarray]]]:
            followed, equations, means = [], [Equations({}, {})] * 2, [[], []]
            for index in indices:
                strip, track = self._stitcher.strip(tracked.layouts[index]), tracked.tracks[index]
                view, half = View(strip, self._noise, trusted, track, self._depth), half_of(strip)
                if index >= self._count and self._progress.passes == 0:
                    track = _improved(view, guides, track).track
                followed.append(_improved(view, guides, track))
                view = View(strip, self._noise, resolution_angstrom, followed[-1].track, self._depth)
                own, mean = observe(view, models[half], followed[-1].track)
                equations[half], means[half] = equations[half] + own, means[half] + mean
            return followed, equations, means

        tasks = batches([layout.length_angstrom for layout in tracked.layouts], POLISH.batch_angstrom)
        followed, equations, means = [], [Equations({}, {})] * 2, [[], []]
        for start in range(0, len(tasks), POLISH.tasks_at_once):
            for part in self._workers.map(
                of_batch,
                tasks[start : start + POLISH.tasks_at_once],
                f"Polishing all filaments, from {len(followed) + 1}",
            ):
                followed += part[0]
                equations, means = list(map(add, equations, part[1])), list(map(add, means, part[2]))
        fits = list(map(solve_lines, models, equations, means))
        self._learn([model for model, _ in fits], followed)
        return Halves(self._posing.models, [posterior for _, posterior in fits])


def _improved(view: View, models: Pair, track: Track) -> Followed:
    model = models[half_of(view.strip)]
    return follow(view, model, track if view.strip.is_flipped else refocused(view, model, track))
