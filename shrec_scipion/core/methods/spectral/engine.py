"""The spectral method from end to end: denoise the segments, embed them on a circle, and judge it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Sequence

from shrec_scipion.core.measurements import Measurements
from shrec_scipion.core.methods.spectral import angles, pictures
from shrec_scipion.core.methods.spectral.model import Denoiser, Embedder
from shrec_scipion.core.methods.spectral.options import SpectralOptions
from shrec_scipion.core.methods.spectral.windows import LONGEST_WINDOW_ANGSTROM, WINDOW_SHARE
from shrec_scipion.core.search.base import Finding
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.types import Strip
from shrec_scipion.core.workers import Workers


@dataclass(frozen=True)
class SpectralEngine:
    """The method with a user's options. `box_angstrom` is the side of the segments' box."""

    settings: SpectralOptions = field(default_factory=SpectralOptions)
    box_angstrom: float = LONGEST_WINDOW_ANGSTROM / WINDOW_SHARE

    def search(self, survey: Survey, cn: int) -> Finding:
        """Both steps on the survey's strips, for a helix with this Cn."""
        return self.embed(self.denoise(survey), survey.strips, cn, survey.workers)

    def denoise(self, survey: Survey) -> Denoiser:
        return Denoiser.fit(survey, self.box_angstrom, self.settings)

    def embed(self, denoiser: Denoiser, strips: Sequence[Strip], cn: int, workers: Workers) -> Finding:
        """Embed a subset of the strips' segments. `Finding.circle` can then place all the others."""
        landmarks = denoiser.landmarks(strips, self.settings.landmarks, workers)
        embedder, phasors = Embedder.fit(denoiser, landmarks, self.settings, workers)
        graph = embedder.graph
        found = angles.assign(
            graph.coordinates @ graph.turn, phasors, denoiser.lines, embedder.line, denoiser.agreement, cn
        )
        measurements = Measurements(
            landmarks=len(graph.features), neighbours=graph.neighbours, bandwidth=graph.bandwidth
        )
        return Finding(
            found.judgement,
            measurements=measurements,
            plots=pictures.of_embedding(embedder, landmarks),
            circle=embedder,
        )
