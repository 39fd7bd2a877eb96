"""Posing every segment against one candidate's model: the tracks, the half-sets' models and the depth."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.align import statistics
from shrec_scipion.core.align.depth import DepthVote, depth_vote, with_stated_defocus
from shrec_scipion.core.align.follow import Followed
from shrec_scipion.core.align.refine import mean_drift
from shrec_scipion.core.align.tracking import BATCH_ANGSTROM
from shrec_scipion.core.filaments.profile import shows_profile
from shrec_scipion.core.helix.bessel import RingBasis
from shrec_scipion.core.maps import pictures
from shrec_scipion.core.maps.halves import (
    Halves,
    Pair,
    can_be_kept_apart,
    follow_halves,
    learnt_by_both,
    with_all_lines,
)
from shrec_scipion.core.maps.independence import SHARED_NOISE_FSC, without_shared_noise
from shrec_scipion.core.measurements import Measurements, Plots
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample, batches, count_within
from shrec_scipion.core.model.track import fitting_segments, split_strips
from shrec_scipion.core.model.view import Noise, View
from shrec_scipion.core.search.conclude import is_amyloid
from shrec_scipion.core.search.entry import SEARCH
from shrec_scipion.core.search.kinds.members import strangers, track_kinds
from shrec_scipion.core.search.kinds.settings import KINDS
from shrec_scipion.core.search.kinds.states import cut_at_switches
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.verdict.hand import Depth
from shrec_scipion.core.workers import Workers
from shrec_scipion.io.models import Models
from shrec_scipion.stages.run.restitch import Restitcher
from shrec_scipion.stages.run.solution import Solution
from shrec_scipion.stages.run.solve import mapped_sample
from shrec_scipion.stages.run.tracked import Tracked
from shrec_scipion.stages.segments.straighten import Straightener

log = logging.getLogger(__name__)

# The figures are made from so much filament.
PICTURED_ANGSTROM = 60_000.0
# So many strips vote on the hand at first. Their number doubles until it is settled.
FIRST_VOTERS = 12


@dataclass
class Posing:
    """All that posing finds, for a right-handed model.

    Attributes:
        models: each half-set's, with every line that the strips hold.
        mapped: how many of the tracked strips, from the first, they were fitted to.
        depth: None if the images have no CTF.
        magnification: (2, 2) what the strips show to be uneven, if anything.
        drift_covariance: as in `Fit`, if the lattice was refined.
    """

    tracked: Tracked
    models: Pair
    mapped: int
    depth: Depth | None = None
    magnification: np.ndarray | None = None
    drift_covariance: np.ndarray | None = None
    measurements: Measurements = field(default_factory=lambda: Measurements())
    plots: Plots = field(default_factory=lambda: Plots())


def pose_all(
    straightener: Straightener, solution: Solution, hold_lattice: bool, workers: Workers
) -> tuple[Posing, Halves] | None:
    """Tracks for all filaments, in bounded memory, and half maps from the first. None if none fits."""
    whole, chosen = mapped_sample(straightener, workers), solution.result.chosen
    models, model = solution.models, solution.models.candidates[chosen]

    if models.other_kinds and not solution.is_fresh:
        whole = _with_strangers_apart(straightener, whole, [model, *models.other_kinds])
    whole = _cut_into_states(whole, solution)
    has_states = any(kind.state_of for kind in solution.result.kinds)

    def tracked_in(
        sample: Sample, known: Sequence[list[Followed]] = ()
    ) -> tuple[Tracked, np.ndarray, list[Followed]]:
        followed = (
            known if known and not chosen else track_kinds(sample, [model, *models.other_kinds], has_states)
        )
        tracked, kept = Tracked.of(sample.strips, followed)
        return tracked, kept, [followed[0][index] for index in kept]

    tracked, kept, followed = tracked_in(whole, solution.followed)
    if not any(fitting_segments(*each).any() for each in zip(tracked.layouts, tracked.tracks)):
        return None
    pair: Pair = [model, model]
    sample, covariance = whole.part(kept), None
    if can_be_kept_apart(sample.strips):
        halves = Halves.fit(sample, with_all_lines(pair, model.basis), tracked.tracks)
        box = straightener.segments.box_px * straightener.segments.pixel_angstrom
        is_in_doubt = not halves.correlation(box).stays_above(SHARED_NOISE_FSC)
        if is_in_doubt and (tracks := without_shared_noise(sample, *halves.merged, followed)):
            halves = Halves.fit(sample, halves.models, tracks)
            tracked.tracks = [each.track for each in follow_halves(sample, halves.seen, tracks)]
            halves = Halves.fit(sample, halves.models, tracked.tracks)
        pair = halves.seen
        followed = follow_halves(sample, pair, tracked.tracks)
        covariance = None if hold_lattice else mean_drift(model, followed)[1]
        pair, tracked.tracks = learnt_by_both(pair, followed, hold_lattice)
    finest = RingBasis.of(model.basis.density, 2 * straightener.pixel_angstrom)
    halves = Halves.fit(sample, with_all_lines(pair, finest), tracked.tracks)
    posing = Posing(tracked, halves.models, len(kept), drift_covariance=covariance)
    posing.magnification = statistics.anisotropy(sample.strips, followed)
    _describe(posing, halves.merged[0].seen(halves.merged[1]), sample, followed, model)
    straightener.plots.update(pictures.raw_filament(sample.strips[0]))
    posing.depth = _measure_depth(
        restitcher(straightener, model, straightener.pixel_angstrom), halves, tracked, workers
    )

    def later(filaments: np.ndarray) -> Tracked:
        strips = split_strips(straightener.strips(filaments))
        if not strips:
            return Tracked()
        part = _cut_into_states(Sample(strips, workers, whole.noise), solution)
        tracked, kept, _ = tracked_in(part)
        tracks = [track.reindexed(model.lattice, pair[0].lattice) for track in tracked.tracks]
        return replace(tracked, tracks=[each.track for each in follow_halves(part.part(kept), pair, tracks)])

    rest = straightener.order[len(straightener.first(SEARCH.mapped_angstrom)) :]
    tasks = [rest[run] for run in batches(straightener.lengths_angstrom[rest], BATCH_ANGSTROM)]
    posing.tracked = sum(workers.map(later, tasks, "Posing the other filaments"), tracked)
    return posing, halves


def _with_strangers_apart(straightener: Straightener, sample: Sample, models: Sequence[HelixModel]) -> Sample:
    """The sample, with the filaments that fit no kind straightened by their own profile, as the sorting does.

    That has to be repeated when a run goes on from a saved search.
    """
    is_stranger = strangers(sample.strips, models, track_kinds(sample, models)) & shows_profile(sample.strips)
    filament = np.array([strip.filament for strip in sample.strips])
    whole = np.setdiff1d(filament[is_stranger], filament[~is_stranger])
    if len(whole) < KINDS.fewest_filaments:
        return sample
    straightener.guide_by_own_profile(whole)
    return mapped_sample(straightener, sample.workers)


def _cut_into_states(sample: Sample, solution: Solution) -> Sample:
    """The sample with its strips cut wherever they switch between two states of one kind."""
    kinds, models = solution.result.kinds, list(solution.models.other_kinds)
    if not any(kind.state_of for kind in kinds):
        return sample
    models.insert([kind.solved for kind in kinds].index(True), solution.models.candidates[0])
    for kind, model in zip(kinds, models):
        if kind.state_of:
            parts = cut_at_switches(sample, models[kind.state_of - 1], model)
            sample = Sample([strip for strip, _ in parts], sample.workers, sample.noise)
    return sample


def restitcher(straightener: Straightener, model: HelixModel, pixel_angstrom: float) -> Restitcher:
    support = model.basis.density.support_angstrom
    return Restitcher(
        straightener.images, straightener.segments, straightener.contrast, support, pixel_angstrom
    )


def scaled_models(models: Models, straightener: Straightener, workers: Workers) -> Models:
    """The models with an equator and on the strips' scale, which those of format 1 lack."""
    if models.is_scaled:
        return models
    strips = straightener.kept_strips(straightener.first(2 * BATCH_ANGSTROM))

    def scaled(model: HelixModel) -> HelixModel:
        return Survey(strips, model.basis.radius_angstrom, workers).scaled(model)

    return Models(
        models.pixel_angstrom, list(map(scaled, models.candidates)), list(map(scaled, models.other_kinds))
    )


def _describe(
    posing: Posing, merged: HelixModel, sample: Sample, followed: Sequence[Followed], searched: HelixModel
) -> None:
    """Record how the filaments vary, and the pictures that set them beside the model."""
    for describe in (statistics.spreads, statistics.crossovers)[: 1 + is_amyloid(searched)]:
        measurements, plots = describe(merged, followed)
        posing.measurements.update(measurements)
        posing.plots.update(plots)
    posing.measurements["halves_apart"] = int(can_be_kept_apart(sample.strips))
    count = count_within(sample.strips, PICTURED_ANGSTROM)
    tracks = posing.tracked.tracks[:count]
    views = sample.part(range(count)).views(merged.basis.resolution_angstrom, tracks)
    posing.plots.update(pictures.averages(merged, views, tracks, sample.workers))
    points, phases = pictures.circle(merged, views, tracks, sample.workers)
    posing.plots.update(
        Plots(embedding=np.column_stack([points.real, points.imag]), embedding_angle_deg=phases)
    )


def _measure_depth(stitcher: Restitcher, halves: Halves, tracked: Tracked, workers: Workers) -> Depth | None:
    """The filaments' votes on the hand, until more would change nothing."""
    if not stitcher.has_ctf:
        return None
    model = halves.merged[0].seen(halves.merged[1])
    noise = Noise.of(first := workers.map(stitcher.strip, tracked.layouts[:4]), workers)

    def vote(index: int) -> DepthVote:
        strip = first[index] if index < len(first) else stitcher.strip(tracked.layouts[index])
        track = with_stated_defocus(strip, tracked.tracks[index])
        return depth_vote(View(strip, noise, model.basis.resolution_angstrom, track, depth=1), model, track)

    votes: list[DepthVote] = []
    while True:
        voters = range(len(votes), min(max(FIRST_VOTERS, 2 * len(votes)), len(tracked.tracks)))
        votes += workers.map(vote, voters, "Measuring the depth")
        depth = Depth.of(votes)
        log.info(
            "The depth term is %.2f ± %.2f of a right-handed helix's, in %d strips",
            depth.size,
            depth.error,
            len(votes),
        )
        if depth.is_settled or len(votes) == len(tracked.tracks) or depth.is_hopeless(len(tracked.tracks)):
            return depth
