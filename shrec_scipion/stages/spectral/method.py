"""The spectral method on a set of particles: denoise, embed and assign."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import Any, Callable

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.geometry import in_hand, mirror_poses, origin_from_offsets, wrap
from shrec_scipion.core.measurements import Measurements, Plots
from shrec_scipion.core.methods.spectral import angles, pictures
from shrec_scipion.core.methods.spectral.engine import SpectralEngine
from shrec_scipion.core.methods.spectral.model import Denoiser, Placed
from shrec_scipion.core.methods.spectral.options import SpectralOptions
from shrec_scipion.core.methods.spectral.settings import SPECTRAL
from shrec_scipion.core.methods.spectral.windows import Window, aligned_segment
from shrec_scipion.core.search.base import Finding
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.settings import described
from shrec_scipion.core.types import LEFT, NONE, Poses, Result, Strip
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.core.workers import Workers
from shrec_scipion.report import notes
from shrec_scipion.stages.run.options import Options
from shrec_scipion.stages.run.outcome import MOST_PLOTTED, Outcome, embedding_colours
from shrec_scipion.stages.run.solution import judged
from shrec_scipion.stages.segments.load import Particles
from shrec_scipion.stages.segments.straighten import Straightener

log = logging.getLogger(__name__)

FEWEST_SEGMENTS = 10
BLANK, NO_LINES = "blank", "no layer lines"


@dataclass
class Progress:
    """What the steps so far have found. `placed` holds every segment that was not dropped."""

    denoiser: Denoiser
    placed: Placed | None = None
    line: int = -1
    dropped: dict[str, np.ndarray] = field(default_factory=dict)
    plots: Plots = field(default_factory=lambda: Plots())
    measurements: Measurements = field(default_factory=lambda: Measurements())


class Spectral:
    """The two steps that read images. They hold a sample of the filaments, and stream the rest."""

    def __init__(
        self, particles: Particles, straightener: Straightener, options: SpectralOptions, workers: Workers
    ) -> None:
        self._particles, self._straightener = particles, straightener
        self._options, self._workers = options, workers
        if not options.uses("axis"):
            self._class_psi_deg = particles.table.numbers("rlnAnglePsi")[particles.rows]
            if not np.isfinite(self._class_psi_deg).all():
                raise InputError("Without the axis repair the particles need a 2D alignment (rlnAnglePsi).")
        enough = np.searchsorted(np.cumsum(straightener.sizes[straightener.order]), options.landmarks) + 1
        filaments = straightener.order[
            : max(enough, len(straightener.first(SPECTRAL.sample_angstrom)))
        ].tolist()
        self._kept = dict(zip(filaments, workers.map(self._read, filaments, "Straightening filaments")))
        self._sample = [strip for strips in self._kept.values() for strip in strips]
        count = sum(len(strip.segments) for strip in self._sample)
        if count < FEWEST_SEGMENTS:
            raise InputError(
                f"The spectral method needs {FEWEST_SEGMENTS} segments or more; there are {count}."
            )
        segments = particles.segments
        self._engine = SpectralEngine(options, segments.box_px * segments.pixel_angstrom)

    def search(self, cn: int) -> Progress:
        """Both steps at once."""
        finding = self._engine.search(self._survey(), cn)
        assert finding.circle
        return self._embedded(self._denoised(finding.circle.denoiser), finding)

    def denoise(self) -> Progress:
        """Learn the layer lines, the polarity and the Wiener filter."""
        return self._denoised(self._engine.denoise(self._survey()))

    def orient(self, progress: Progress) -> Progress:
        """Give every segment its axis and polarity, and no angle."""
        return self._place_all(progress, Placed.of)

    def embed(self, progress: Progress) -> Progress:
        """Embed the landmarks, and place every segment among them."""
        if progress.denoiser.window != Window.for_strip(self._sample[0], self._engine.box_angstrom):
            log.info("An earlier version measured another diameter, so the Wiener filter is found again")
            again = self.denoise()
            progress = replace(progress, denoiser=again.denoiser)
            progress.plots.update(again.plots)
            progress.measurements.update(again.measurements)
            progress.measurements.update(self._straightener.measurements)
        return self._embedded(progress, self._engine.embed(progress.denoiser, self._sample, 1, self._workers))

    def _survey(self) -> Survey:
        return Survey(self._sample, self._straightener.diameter_angstrom / 2, self._workers)

    def _denoised(self, denoiser: Denoiser) -> Progress:
        measurements = Measurements(noise_components=denoiser.wiener.components)
        if len(denoiser.lines):
            measurements["repeat_angstrom"] = float(1 / denoiser.lines.height[0])
        return Progress(
            denoiser, plots=pictures.of_denoising(denoiser, self._sample), measurements=measurements
        )

    def _embedded(self, progress: Progress, finding: Finding) -> Progress:
        assert finding.circle
        progress.plots.update(finding.plots)
        progress.measurements.update(finding.measurements)
        return self._place_all(replace(progress, line=finding.circle.line), finding.circle.place)

    def _read(self, filament: int) -> list[Strip]:
        """The filament's strip; or, without the axis repair, one strip for each of its segments."""
        if self._options.uses("axis"):
            strip = self._straightener.strip(filament)
            return [strip] if strip else []
        segments, members = self._straightener.segments, self._straightener.members(filament)
        images = (
            self._straightener.contrast * self._particles.images.read(members[at : at + 1])[0]
            for at in range(len(members))
        )
        pixel, psi, origin = segments.pixel_angstrom, self._class_psi_deg, segments.origin_angstrom
        return [
            aligned_segment(image, pixel, segments.ctf[index], psi[index], origin[index], index)
            for index, image in zip(members, images)
            if image.any()
        ]

    def _place_all(self, progress: Progress, place: Callable[[Strip], Placed]) -> Progress:
        def work(filament: int) -> tuple[list[Placed], list[np.ndarray]]:
            strips = self._kept[filament] if filament in self._kept else self._read(filament)
            oriented = [progress.denoiser.oriented(strip) for strip in strips]
            lost = [strip.segments for strip, turned in zip(strips, oriented) if turned is None]
            return [place(strip) for strip in oriented if strip], lost

        answers = self._workers.map(work, self._straightener.order.tolist(), "Placing segments")
        parts = [part for placed, _ in answers for part in placed]
        placed = Placed.join(parts) if parts else None
        lost = np.concatenate([np.zeros(0, int), *(each for _, lost in answers for each in lost)])
        seen = np.r_[lost, placed.segments] if placed else lost
        blank = np.setdiff1d(np.arange(len(self._particles.segments)), seen)
        return replace(progress, placed=placed, dropped={BLANK: blank, NO_LINES: lost})


def run_spectral(
    particles: Particles, straightener: Straightener, options: Options, workers: Workers
) -> Outcome:
    """All three steps. The result has no candidates, and its verdict is about the circle of all segments."""
    cn = options.cn or 1
    outcome = assign(particles, Spectral(particles, straightener, options.spectral, workers).search(cn), cn)
    outcome.result.settings = settings_of(options.spectral)
    if options.hand != LEFT:
        return outcome
    return replace(
        outcome, result=in_hand(outcome.result, LEFT), poses=outcome.poses and mirror_poses(outcome.poses)
    )


def settings_of(options: SpectralOptions) -> dict[str, Any]:
    """For `Result.settings`."""
    return {"spectral": {**described(options), **described(SPECTRAL)}}


def assign(particles: Particles, progress: Progress, cn: int) -> Outcome:
    """Angles, confidences and the verdict, from an embedding."""
    placed, denoiser, plots = progress.placed, progress.denoiser, progress.plots.copy()
    result = Result("", "", "spectral", measurements=progress.measurements.copy())
    result.measurements["cn"] = cn
    if placed is None:
        return Outcome(judged(result, Judgement(Cause.NO_CIRCLE)), None, plots)
    found = angles.assign(placed.point, placed.phasor, denoiser.lines, progress.line, denoiser.agreement, cn)
    log.info(
        "The circle of %d segments: %s; %s",
        len(placed.point),
        found.judgement.cause.label,
        found.measurements,
    )
    result = judged(result, found.judgement)
    result.measurements.update(found.measurements)
    plots.update(embedding_plots(particles, placed, cn))
    plots["angle_averages_deg"] = plots["angle_averages_deg"] / cn
    if denoiser.without:
        result.notes.append(notes.repairs_off(denoiser.without))
    if result.verdict == NONE:
        return Outcome(result, None, plots, {BLANK: progress.dropped[BLANK]})
    result.notes.append(notes.CIRCLE_HAND)
    return Outcome(
        result, poses_of(particles, progress, found.rot_deg, found.confidence), plots, progress.dropped
    )


def poses_of(
    particles: Particles, progress: Progress, rot_deg: Any = 0.0, confidence: Any = 0.0
) -> Poses | None:
    """Side views of the placed segments, at these angles."""
    placed = progress.placed
    if placed is None:
        return None
    zeros = np.zeros(len(placed.segments))
    if "axis" in progress.denoiser.without:
        origins = particles.segments.origin_angstrom[placed.segments]
    else:
        origins = origin_from_offsets(placed.psi_deg, zeros, placed.across_angstrom)
    return Poses(
        placed.segments, zeros + rot_deg, zeros + 90, wrap(placed.psi_deg), origins, zeros + confidence
    )


def embedding_plots(particles: Particles, placed: Placed, cn: int) -> Plots:
    """The embedding of the first filaments, with what it may be coloured by."""
    point = placed.point[:MOST_PLOTTED]
    plots = embedding_colours(
        particles.segments, placed.segments[:MOST_PLOTTED], placed.along_angstrom[:MOST_PLOTTED]
    )
    plots.update(
        Plots(
            embedding=np.column_stack([point.real, point.imag]),
            embedding_angle_deg=np.angle(point, deg=True) % 360 / cn,
        )
    )
    return plots
