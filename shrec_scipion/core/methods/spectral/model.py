"""The denoising and the embedding. Each is learnt from a sample of filaments, then applied to any strip."""

from __future__ import annotations

import logging
from dataclasses import dataclass, fields, replace
from typing import Any, Sequence

import numpy as np

from shrec_scipion.core.methods.spectral import windows
from shrec_scipion.core.methods.spectral.denoise import Wiener
from shrec_scipion.core.methods.spectral.embed import Graph, Reduction
from shrec_scipion.core.methods.spectral.lines import Lines, lines_of
from shrec_scipion.core.methods.spectral.options import SpectralOptions
from shrec_scipion.core.methods.spectral.pieces import across_basis, tube_rows, without_equator
from shrec_scipion.core.methods.spectral.polarity import (
    Observed,
    Polarity,
    fit_polarity,
    polarity_agreement,
    turned_over,
)
from shrec_scipion.core.methods.spectral.settings import SPECTRAL
from shrec_scipion.core.methods.spectral.windows import Window
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.types import Strip
from shrec_scipion.core.workers import Workers

log = logging.getLogger(__name__)

# Segments are cut and placed this many at a time, which bounds the memory of a very long filament.
BATCH = 256
# This many images give each value of a power spectrum to 3 %.
WIENER_SEGMENTS = 1000


@dataclass(frozen=True)
class Denoiser:
    """From a strip to aligned, denoised images of its segments.

    Attributes:
        agreement: see `polarity_agreement`; 0.5 if the polarity is not corrected.
        without: the names of the `options.REPAIRS` that are switched off.
    """

    radius_angstrom: float
    window: Window
    lines: Lines
    polarity: Polarity
    agreement: float
    wiener: Wiener
    without: tuple[str, ...]

    @staticmethod
    def fit(survey: Survey, box_angstrom: float, options: SpectralOptions) -> Denoiser:
        """Learn the layer lines, the polarity and the Wiener filter from the survey's strips."""
        strips, radius_angstrom, workers = survey.strips, survey.radius_angstrom, survey.workers
        lines = lines_of(survey)
        polarity, agreement = Polarity(lines.noise, np.zeros((0, 3), int), np.zeros(0)), 0.5
        if len(lines):
            observed = workers.map(lambda strip: Observed.of(strip, radius_angstrom, lines), strips)
            polarity = fit_polarity(observed, lines)
            if options.uses("polarity"):
                agreement = polarity_agreement([o for o in observed if not polarity.is_absent(o)], lines)
            odds = np.sort([abs(polarity.log_odds(each)) for each in observed])
            log.info(
                "Polarity: two halves agree on %.2f; the lowest log-odds are %s", agreement, odds[:8].round()
            )
        window = Window.for_strip(strips[0], box_angstrom)
        blank = Wiener(np.zeros(window.shape), np.zeros(window.shape), 0)
        denoiser = Denoiser(radius_angstrom, window, lines, polarity, agreement, blank, options.without)

        sample = denoiser.landmarks(strips, min(options.landmarks, WIENER_SEGMENTS), workers)
        images = np.concatenate(workers.map(lambda strip: window.cut(denoiser._prepared(strip)), sample))
        wiener = Wiener.fit(images, options.noise_components)
        log.info(
            "Wiener filter: %d images of %s, %d components of signal",
            len(images),
            window.shape,
            wiener.components,
        )
        return replace(denoiser, wiener=wiener)

    def oriented(self, strip: Strip) -> Strip | None:
        """The strip pointing the common way, or None if it lacks the layer lines of the others."""
        if not len(self.lines) or "polarity" in self.without:
            return strip
        observed = Observed.of(strip, self.radius_angstrom, self.lines)
        if self.polarity.is_absent(observed):
            return None
        return strip if self.polarity.log_odds(observed) >= 0 else turned_over(strip)

    def landmarks(self, strips: Sequence[Strip], most: int, workers: Workers) -> list[Strip]:
        """The strips, oriented, with a seeded choice of no more than `most` of their segments."""
        kept = [strip for strip in workers.map(self.oriented, strips) if strip is not None] or list(strips)
        ends = np.cumsum([len(strip.segments) for strip in kept])
        chosen = np.split(np.random.default_rng(0).permutation(ends[-1]) < most, ends[:-1])
        return [with_segments(strip, mask) for strip, mask in zip(kept, chosen) if mask.any()]

    def denoised(self, strip: Strip) -> np.ndarray:
        """(k, rows, columns) Wiener-filtered images of an oriented strip's segments."""
        return self.wiener.apply(self.window.cut(self._prepared(strip)))

    def for_embedding(self, strip: Strip) -> np.ndarray:
        """Like `denoised`, but with only the layer line of lowest order left in the images."""
        strip = self._prepared(strip)
        if len(self.lines) and "layer-line" not in self.without:
            line = self.lines.lowest()
            strip = windows.only_line(strip, self.lines.height[line], self.lines.parity[line])
        return self.wiener.apply(self.window.cut(strip))

    def line_phasors(self, strip: Strip) -> np.ndarray:
        """(k, l) each line's matched filter about each segment. Noise alone gives a mean square of 1.

        The phasors are independent of the embedding, so they can be used to check it.
        """
        lines, pixel = self.lines, strip.pixel_angstrom
        image = without_equator(strip)[tube_rows(strip, self.radius_angstrom)]
        frequencies, basis = across_basis(len(image), pixel)
        model = self.polarity.profiles * np.abs(strip.ctf.evaluate(lines.height[:, None], frequencies))
        model = model / lines.noise
        model = model.conj() / lines.noise / (np.linalg.norm(model, axis=1, keepdims=True) + 1e-20)
        columns = pixel * np.arange(image.shape[1])
        matched = np.einsum("lr,lry->ly", model, basis[lines.parity]) @ image
        matched *= np.exp(-2j * np.pi * np.outer(lines.height, columns))
        distance = (columns - strip.along_angstrom[:, None]) / windows.REACH_ANGSTROM
        taper = np.exp(-0.5 * distance**2) * strip.covered
        taper /= np.linalg.norm(taper, axis=1, keepdims=True) + 1e-20
        return taper @ matched.T * np.exp(2j * np.pi * np.outer(strip.along_angstrom, lines.height))

    def _prepared(self, strip: Strip) -> Strip:
        if "ctf" in self.without:
            strip = windows.unflipped(strip)
        return strip if "equator" in self.without else windows.flattened(strip, self.radius_angstrom)


@dataclass(frozen=True)
class Placed:
    """m segments. The first four fields are those of their oriented strips.

    Attributes:
        point: (m,) complex: the place in the embedding, where a clean circle has radius 1.
        phasor: (m,) `Denoiser.line_phasors` of the line that the circle follows.
    """

    segments: np.ndarray
    along_angstrom: np.ndarray
    across_angstrom: np.ndarray
    psi_deg: np.ndarray
    point: np.ndarray
    phasor: np.ndarray

    @staticmethod
    def of(strip: Strip, point: Any = 0j, phasor: Any = 0j) -> Placed:
        """The segments of one strip."""
        zeros = np.zeros(len(strip.segments), np.complex64)
        geometry = strip.along_angstrom, strip.across_angstrom, strip.psi_deg
        return Placed(strip.segments, *geometry, zeros + point, zeros + phasor)

    @staticmethod
    def join(parts: Sequence[Placed]) -> Placed:
        """All of these, in order."""
        return Placed(
            *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Placed))
        )


@dataclass(frozen=True)
class Embedder:
    """From a strip to its segments' places on the circle.

    `line` is the layer line that the circle follows best, or -1 if there are none. The graph's coordinates
    are turned so that their angle is that line's phase, which grows along the strip.
    """

    denoiser: Denoiser
    reduction: Reduction
    graph: Graph
    line: int

    @staticmethod
    def fit(
        denoiser: Denoiser, landmarks: Sequence[Strip], options: SpectralOptions, workers: Workers
    ) -> tuple[Embedder, np.ndarray]:
        """Embed the segments of `Denoiser.landmarks`. Also gives their phasors on the circle's line."""
        images = np.concatenate(workers.map(denoiser.for_embedding, landmarks, "Denoising"))
        reduction = Reduction.fit(images, options.pixel_share, options.components)
        least = SPECTRAL.least_bandwidth if options.uses("bandwidth") else 0.0
        graph = Graph.fit(reduction.apply(images), options.neighbours, options.bandwidth, least)
        log.info(
            "Graph of %d segments: k %d, ε %.3g, eigenvalues %s",
            len(images),
            graph.neighbours,
            graph.bandwidth,
            graph.eigenvalues[:5].round(3),
        )
        if not len(denoiser.lines):
            return Embedder(denoiser, reduction, graph, -1), np.zeros(len(images))

        phasors = np.concatenate(workers.map(denoiser.line_phasors, landmarks))
        turns = np.array([graph.turn, graph.turn.conj()])
        coherence = np.exp(-1j * np.angle(turns @ graph.coordinates.T)) @ np.exp(1j * np.angle(phasors))
        way, line = np.unravel_index(np.abs(coherence).argmax(), coherence.shape)
        log.info(
            "The circle's coherence with each line: %s",
            (np.abs(coherence).max(axis=0) / len(images)).round(2),
        )
        turn = turns[way] * np.exp(1j * np.angle(coherence[way, line]))
        return Embedder(denoiser, reduction, replace(graph, turn=turn), int(line)), phasors[:, line]

    def place(self, strip: Strip) -> Placed:
        """Place the segments of a strip from `Denoiser.oriented` on the circle."""
        parts = []
        for start in range(0, len(strip.segments), BATCH):
            part = with_segments(strip, slice(start, start + BATCH))
            point = self.graph.place(self.reduction.apply(self.denoiser.for_embedding(part)))
            phasor = self.denoiser.line_phasors(part)[:, self.line] if self.line >= 0 else 0j
            parts.append(Placed.of(part, point, phasor))
        return Placed.join(parts)


def with_segments(strip: Strip, chosen: np.ndarray | slice) -> Strip:
    """The same strip image, listing only the chosen segments."""
    names = ("segments", "along_angstrom", "across_angstrom", "psi_deg", "defocus_angstrom")
    return replace(strip, **{name: getattr(strip, name)[chosen] for name in names})
