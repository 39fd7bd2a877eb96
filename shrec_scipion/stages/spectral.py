"""The spectral method on a set of particles: denoise, embed and assign."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Callable

import numpy as np

from shrec_scipion.core.engines.spectral import angles, pictures
from shrec_scipion.core.engines.spectral.model import Denoiser, Embedder, Placed
from shrec_scipion.core.engines.spectral.options import SpectralOptions
from shrec_scipion.core.engines.spectral.windows import aligned_segment
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.geometry import origin_from_offsets, wrap
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import NONE, Poses, Result, Strip
from shrec_scipion.stages.align import Straightener
from shrec_scipion.stages.load import Particles
from shrec_scipion.stages.outcome import Outcome

# Layer lines and polarity are learnt from at least this much filament, if there is that much.
SAMPLE_ANGSTROM = 60_000.0
FEWEST_SEGMENTS = 10
MOST_PLOTTED = 20_000
BLANK, NO_LINES = "blank", "no layer lines"

HAND_NOTE = (
    "Projections do not show the hand. The angles make the helix that the circle follows right-handed, "
    "which may mirror the map."
)


@dataclass
class Progress:
    """What the steps so far have found. `placed` holds every segment that was not dropped."""

    denoiser: Denoiser
    placed: Placed | None = None
    line: int = -1
    dropped: dict[str, np.ndarray] = field(default_factory=dict)
    plots: dict[str, Any] = field(default_factory=dict)
    measurements: dict[str, float] = field(default_factory=dict)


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
        filaments = straightener.order[: max(enough, len(straightener.first(SAMPLE_ANGSTROM)))].tolist()
        self._kept = dict(zip(filaments, workers.map(self._read, filaments, "Straightening filaments")))
        self._sample = [strip for strips in self._kept.values() for strip in strips]
        count = sum(len(strip.segments) for strip in self._sample)
        if count < FEWEST_SEGMENTS:
            raise InputError(
                f"The spectral method needs {FEWEST_SEGMENTS} segments or more; there are {count}."
            )

    def denoise(self) -> Progress:
        """Learn the layer lines, the polarity and the Wiener filter."""
        segments, radius = self._particles.segments, self._straightener.diameter_angstrom / 2
        box = segments.box_px * segments.pixel_angstrom
        denoiser = Denoiser.fit(self._sample, radius, box, self._options, self._workers)
        plots = pictures.of_denoising(denoiser, self._sample)
        return Progress(denoiser, plots=plots, measurements={"noise_components": denoiser.wiener.components})

    def orient(self, progress: Progress) -> Progress:
        """Give every segment its axis and polarity, and no angle."""
        return self._place_all(progress, Placed.of)

    def embed(self, progress: Progress) -> Progress:
        """Embed the landmarks, and place every segment among them."""
        landmarks = progress.denoiser.landmarks(self._sample, self._options.landmarks, self._workers)
        embedder = Embedder.fit(progress.denoiser, landmarks, self._options, self._workers)
        graph = embedder.graph
        sizes = {
            "landmarks": len(graph.features),
            "neighbours": graph.neighbours,
            "bandwidth": graph.bandwidth,
        }
        progress = replace(
            progress,
            line=embedder.line,
            plots={**progress.plots, **pictures.of_embedding(embedder, landmarks)},
            measurements={**progress.measurements, **sizes},
        )
        return self._place_all(progress, embedder.place)

    def _read(self, filament: int) -> list[Strip]:
        """The filament's strip; or, without the axis repair, one strip for each of its segments."""
        if self._options.uses("axis"):
            strip = self._straightener.strip(filament)
            return [strip] if strip else []
        segments, members = self._particles.segments, self._straightener.members(filament)
        images = (self._particles.images.read(members[at : at + 1])[0] for at in range(len(members)))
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
    particles: Particles, straightener: Straightener, cn: int, options: SpectralOptions, workers: Workers
) -> Outcome:
    """All three steps. The result has no candidates, and its verdict is about the circle."""
    steps = Spectral(particles, straightener, options, workers)
    return assign(particles, steps.embed(steps.denoise()), cn)


def assign(particles: Particles, progress: Progress, cn: int) -> Outcome:
    """Angles, confidences and the verdict, from an embedding."""
    placed, denoiser = progress.placed, progress.denoiser
    measurements, plots = {**progress.measurements, "cn": cn}, dict(progress.plots)
    if placed is None:
        reason = "There is no circle: no filament shows the layer lines that the sample seemed to have."
        return Outcome(Result(NONE, reason, "spectral", measurements=measurements), None, plots)
    found = angles.assign(placed.point, placed.phasor, denoiser.lines, progress.line, denoiser.agreement, cn)
    result = Result(
        found.verdict, found.reason, "spectral", measurements={**measurements, **found.measurements}
    )
    plots.update(embedding_plots(particles, placed, cn), angle_averages_deg=plots["angle_averages_deg"] / cn)
    if denoiser.without:
        result.notes.append(f"These repairs to the paper's method were off: {', '.join(denoiser.without)}.")
    if found.verdict == NONE:
        return Outcome(result, None, plots, {BLANK: progress.dropped[BLANK]})
    result.notes.append(HAND_NOTE)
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


def embedding_plots(particles: Particles, placed: Placed, cn: int) -> dict[str, np.ndarray]:
    """The embedding of the first filaments, with what it may be coloured by."""
    shown, point, segments = placed.segments[:MOST_PLOTTED], placed.point[:MOST_PLOTTED], particles.segments
    ctf = segments.ctf[shown]
    return {
        "embedding": np.column_stack([point.real, point.imag]),
        "embedding_angle_deg": np.angle(point, deg=True) % 360 / cn,
        "embedding_filament": segments.filament[shown],
        "embedding_class": segments.class_number[shown],
        "embedding_defocus_angstrom": (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2,
        "embedding_along_angstrom": placed.along_angstrom[:MOST_PLOTTED],
    }
