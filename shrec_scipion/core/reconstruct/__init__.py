"""The symmetrised, CTF-corrected map of filaments whose tracks are known, by Fourier-Bessel synthesis.

`lines` says which layer lines a symmetry allows, `views` how one strip sees them, `fit` solves for them,
and `fsc` compares two halves. `docs/fibril.md` has the equations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.reconstruct.fit import fit_lines, merge_fits
from shrec_scipion.core.reconstruct.fsc import figure_of_merit, resolution_angstrom, shell_correlation
from shrec_scipion.core.reconstruct.lines import LayerLines
from shrec_scipion.core.reconstruct.views import View
from shrec_scipion.core.types import Strip, Symmetry, Track

__all__ = ["Maps", "reconstruct", "section_picture", "support_radius"]

# A diameter read off the mean profile misses the thinnest outer parts, so the map reaches further.
RADIUS_FACTOR, RADIUS_MARGIN_ANGSTROM = 1.1, 8.0

# Filaments are cut into stretches for the halves if one half would hold less than this share.
SMALLEST_HALF = 0.2


@dataclass(frozen=True)
class Maps:
    """Cubic float32 maps, (z, y, x), with the axis along z through `box // 2` and protein positive.

    The halves are unfiltered, as RELION's post-processing wants them; `full` is weighted by their FSC.
    """

    full: np.ndarray
    half1: np.ndarray
    half2: np.ndarray
    fsc: np.ndarray
    fsc_per_angstrom: np.ndarray
    resolution_angstrom: float


def reconstruct(
    strips: Sequence[Strip],
    tracks: Sequence[Track],
    symmetry: Symmetry,
    radius_angstrom: float,
    box_px: int,
    pixel_angstrom: float,
    workers: Workers,
) -> Maps:
    """The maps on a grid of `box_px` voxels of `pixel_angstrom`, which need not be the strips' grid."""
    radius = min(_support(strips, tracks, radius_angstrom), box_px * pixel_angstrom / 2)
    lines = _lines(strips[0], symmetry, radius, pixel_angstrom)
    fits = [
        fit_lines(lines, half, workers) for half in _halves(_views(strips, tracks), box_px * pixel_angstrom)
    ]
    half1, half2 = (lines.transforms(fit.rings) for fit in fits)
    shells = np.arange(box_px // 2 + 1) / (box_px * pixel_angstrom)
    correlation = shell_correlation(lines, half1, half2, shells)
    merit = np.interp(lines.frequency_per_angstrom, shells, figure_of_merit(correlation))
    full = lines.transforms(merge_fits(fits)) * merit.astype(np.float32)
    volumes = workers.map(lambda each: lines.synthesise(each, box_px, pixel_angstrom), (full, half1, half2))
    resolution = resolution_angstrom(correlation, shells, lines.limit_per_angstrom)
    return Maps(volumes[0], volumes[1], volumes[2], correlation.fsc, shells, resolution)


def section_picture(
    strips: Sequence[Strip],
    tracks: Sequence[Track],
    twist_deg_per_angstrom: float,
    fold: int,
    radius_angstrom: float,
    workers: Workers,
) -> np.ndarray:
    """A fibril's cross-section, averaged along its twist: a square as high as the strips, on their pixel."""
    height_px, pixel = len(strips[0].image), strips[0].pixel_angstrom
    # A rise of one pixel puts every line but the section's beyond Nyquist.
    smooth = Symmetry(pixel, twist_deg_per_angstrom * pixel, fold)
    lines = _lines(strips[0], smooth, _support(strips, tracks, radius_angstrom), pixel)
    rings = fit_lines(lines, _views(strips, tracks), workers).rings
    return lines.synthesise(lines.transforms(rings), height_px, pixel)[height_px // 2].copy()


def support_radius(strip: Strip, radius_angstrom: float) -> float:
    """How far from the axis, in Å, density is allowed for a filament of this measured radius."""
    reach = RADIUS_FACTOR * radius_angstrom + RADIUS_MARGIN_ANGSTROM
    return min(reach, len(strip.image) * strip.pixel_angstrom / 2)


def _support(strips: Sequence[Strip], tracks: Sequence[Track], radius_angstrom: float) -> float:
    """The radius was measured from the strips' middle, and the tracks' axis may lie away from that."""
    swing = np.sqrt(2) * np.median(np.abs(np.concatenate([track.across_angstrom for track in tracks])))
    return support_radius(strips[0], radius_angstrom + float(swing))


def _lines(strip: Strip, symmetry: Symmetry, radius_angstrom: float, pixel_angstrom: float) -> LayerLines:
    limit = 0.5 / max(strip.pixel_angstrom, pixel_angstrom)
    return LayerLines(symmetry, radius_angstrom, limit, len(strip.image) * strip.pixel_angstrom)


def _views(strips: Sequence[Strip], tracks: Sequence[Track]) -> list[View]:
    views = [view for view in map(View, strips, tracks) if view.used.sum() > 1]
    if not views:
        raise ValueError("A map needs at least one stretch of filament that fits")
    return views


def _halves(views: list[View], box_angstrom: float) -> list[list[View]]:
    """Even and odd filaments, or alternate stretches where that would leave a half nearly empty."""
    halves = [[view for view in views if view.strip.filament % 2 == half] for half in (0, 1)]
    columns = [sum(int(view.used.sum()) for view in half) for half in halves]
    if min(columns) >= SMALLEST_HALF * sum(columns):
        return halves
    # A strip holds each pixel of the micrograph once, so its stretches share no noise.
    halves = [[], []]
    for view in views:
        used = np.flatnonzero(view.used)
        pairs = max(1, int(len(used) * view.strip.pixel_angstrom / (2 * box_angstrom)))
        stretch = np.zeros(len(view.used), int)
        stretch[used] = np.arange(len(used)) * 2 * pairs // len(used)
        for half in (0, 1):
            track = replace(view.track, fits=view.used & (stretch % 2 == half))
            halves[half].append(View(view.strip, track))
    return halves
