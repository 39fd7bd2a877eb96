"""Each average is stood upright and read as one short, clean filament, by the engines that read segments.

The verdict is never `confident`. A class mixes views and tilts, and an error in the radius or a flattened
tube shifts the Bessel orders of every average alike.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from shrec_scipion.core.engines.auto import Search
from shrec_scipion.core.engines.averages.upright import Upright, stand_upright
from shrec_scipion.core.engines.base import Finding, Limits
from shrec_scipion.core.engines.conclude import is_amyloid
from shrec_scipion.core.engines.registry import AUTO
from shrec_scipion.core.filaments.ctf import NO_CTF, Ctf
from shrec_scipion.core.filaments.tiles import WORKING_PIXEL_ANGSTROM
from shrec_scipion.core.measurements import Measurements, Plots
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.reconstruct.statistics import crossover_angstrom
from shrec_scipion.core.types import Strip
from shrec_scipion.core.verdict.cause import Cause, Judgement

LARGEST_SIDE_PX = 640
# Averages whose radius differs by more than this share from the usual one show something else.
SAME_RADIUS_SHARE = 0.15
SHOWN = 10


def symmetry_from_averages(
    images: np.ndarray,
    pixel_angstrom: float,
    cn: int | None = None,
    diameter_angstrom: float | None = None,
    workers: Workers | None = None,
) -> Finding:
    """Search (k, y, x) images of one kind of filament, at any angles. Twists are right-handed."""
    factor = max(
        1, int(1.05 * WORKING_PIXEL_ANGSTROM / pixel_angstrom), -(-max(images.shape[1:]) // LARGEST_SIDE_PX)
    )
    pixel, (rows, columns), workers = (
        pixel_angstrom * factor,
        (side // factor for side in images.shape[1:]),
        workers or Workers(),
    )

    def upright(index: int) -> Upright | None:
        small = (
            images[index, : rows * factor, : columns * factor]
            .reshape(rows, factor, columns, factor)
            .mean(axis=(1, 3))
        )
        return stand_upright(
            small.astype(float), index + 1, diameter_angstrom and diameter_angstrom / 2 / pixel
        )

    found = [
        each for each in workers.map(upright, range(len(images)), "Standing the averages upright") if each
    ]
    if not found:
        return Finding(Judgement(Cause.NO_FILAMENT))
    radii = np.array([each.radius_px for each in found])
    is_alike = np.abs(radii / radii[:, None] - 1) <= SAME_RADIUS_SHARE
    found = [each for each, is_usual in zip(found, is_alike[is_alike.sum(axis=1).argmax()]) if is_usual]
    radius = float(np.median([each.radius_px for each in found])) * pixel
    strips = [_strip(each, max(other.image.shape[1] for other in found) + 1, pixel) for each in found]
    answer = Search(AUTO, Limits(cn), workers).once(strips, radius)
    finding = answer.finding
    spacings = tuple(1 / line.height for line in answer.survey.layer_lines[:3])
    finding.measurements = Measurements(
        images=len(images),
        images_used=len(found),
        diameter_angstrom=2 * radius,
        pixel_angstrom=pixel_angstrom,
    )
    if spacings:
        finding.measurements["repeat_angstrom"] = spacings[0]
    finding.plots.update(answer.survey.plots)
    finding.plots.update(_pictures(found, strips, pixel))
    if not finding.candidates:
        return replace(
            finding,
            judgement=Judgement(Cause.AVERAGES_NO_LATTICE, spacings_angstrom=spacings)
            if spacings
            else finding.judgement,
        )
    if not is_amyloid(finding.models[0]):
        return replace(finding, judgement=Judgement(Cause.AVERAGES))
    crossover = finding.measurements["crossover_angstrom"] = crossover_angstrom(finding.models[0])
    rungs = () if finding.candidates[0].rise_assumed else (min(spacings),)
    return replace(
        finding,
        judgement=Judgement(Cause.AVERAGES_FIBRIL, length_angstrom=crossover, spacings_angstrom=rungs),
    )


def _strip(upright: Upright, height_px: int, pixel_angstrom: float) -> Strip:
    """The average as a filament with no segments and no CTF."""
    length, width = upright.image.shape
    above = height_px // 2 - width // 2
    image = np.pad(upright.image.T, ((above, height_px - width - above), (0, 0)), "edge")
    return Strip.of_image(image / image.std(), pixel_angstrom, Ctf(0.0, 0.0, state=NO_CTF), upright.number)


def _pictures(found: list[Upright], strips: list[Strip], pixel_angstrom: float) -> Plots:
    length, width = max(len(strip.covered) for strip in strips[:SHOWN]), len(strips[0].image)
    images = np.zeros((len(strips[:SHOWN]), length, width), np.float32)
    for image, strip in zip(images, strips):
        start = (length - len(strip.covered)) // 2
        image[start : start + len(strip.covered)] = strip.image.T
    profile = np.mean([each.profile for each in found], axis=0)
    across = np.arange(len(profile)) - len(profile) // 2
    near = np.abs(across) <= 0.75 * width
    return Plots(
        views=images,
        view_number=np.array([each.number for each in found[:SHOWN]]),
        view_pixel_angstrom=pixel_angstrom,
        profile=profile[near],
        profile_across_angstrom=across[near] * pixel_angstrom,
    )
