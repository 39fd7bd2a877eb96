"""Layer lines and candidate symmetries from 2D class averages. `docs/symmetry.md` has the method.

The verdict is never `confident`. A Bessel order is read from how far a line's peak lies from the meridian,
so an error in the radius or a flattened tube shifts it, and in every average alike.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from shrec_scipion.core.search import Search
from shrec_scipion.core.symmetry.bessel import LineModel
from shrec_scipion.core.symmetry.indexing import Indexer
from shrec_scipion.core.symmetry.net import CROSS_BETA_ANGSTROM, as_candidate, fibril_forms
from shrec_scipion.core.symmetry.spectrum import Spectrum, find_lines, line_sigmas, transform
from shrec_scipion.core.symmetry.upright import View, stand_upright
from shrec_scipion.core.types import AMBIGUOUS, NONE

# Images are binned to about this pixel, which keeps an amyloid's 4.8 Å line, and to at most this side.
WORKING_PIXEL_ANGSTROM, LARGEST_SIDE = 2.1, 640
# Filaments bend, so a longer one is cut into pieces.
LONGEST_ANGSTROM = 900.0
MOST_IMAGES, VIEWS_INDEXED = 200, 3
# Views whose radius differs by more than this share from the clearest one's show something else.
SAME_RADIUS_SHARE = 0.15
# Lines are indexed to this resolution, or to this many steps across the diameter if that is coarser.
FINEST_ANGSTROM, STEPS_ACROSS, FIBRIL_STEPS_ACROSS = 8.0, 22, 9
CROSS_BETA_RANGE_ANGSTROM = (4.55, 5.0)
CROSSOVERS_ANGSTROM = np.geomspace(200, 3000, 34)
# The evidence in nats below which a twisting cross-section is not seen.
LEAST_FIBRIL_EVIDENCE = 20.0


def symmetry_from_averages(
    images: np.ndarray, pixel_angstrom: float, cn: int | None = None, diameter_angstrom: float | None = None
) -> Search:
    """Search (k, y, x) images of one kind of filament, at any angles. Twists are right-handed."""
    factor = max(1, int(WORKING_PIXEL_ANGSTROM / pixel_angstrom), -(-max(images.shape[1:]) // LARGEST_SIDE))
    pixel = pixel_angstrom * factor
    views = _views(images[:MOST_IMAGES], factor, pixel, diameter_angstrom)
    if not views:
        return Search(NONE, "No image shows a filament that is longer than it is wide.")
    views, spectra = _clearest_first(views, pixel)
    radius = float(np.median([view.radius_px for view in views[:VIEWS_INDEXED]])) * pixel
    profile = np.mean([view.profile for view in views[:VIEWS_INDEXED]], axis=0)
    sigmas = np.sum([line_sigmas(spectrum) for spectrum in spectra[:VIEWS_INDEXED]], axis=0)
    sigmas /= min(len(spectra), VIEWS_INDEXED)
    lines = find_lines(sigmas, spectra[0])
    heights = spectra[0].z[lines]

    coarse = heights[heights < 1 / CROSS_BETA_RANGE_ANGSTROM[1]]
    if len(coarse) == 1:
        search = Search(
            AMBIGUOUS, f"One layer line is seen, at {1 / coarse[0]:.1f} Å, and a symmetry takes two."
        )
    elif len(coarse):
        finest = max(FINEST_ANGSTROM, 2 * radius / STEPS_ACROSS, 2.1 * pixel)
        search = _lattice(spectra[:VIEWS_INDEXED], LineModel(profile, pixel, radius, 1 / finest), heights, cn)
    else:
        finest = max(2 * radius / FIBRIL_STEPS_ACROSS, 2.1 * pixel)
        search = _fibril(spectra[:VIEWS_INDEXED], LineModel(profile, pixel, radius, 1 / finest), heights, cn)
    used = sorted({view.number for view in views[:VIEWS_INDEXED]})
    if len(images) > 1:
        search.notes.append(f"Of {len(images)} images the clearest were used: {', '.join(map(str, used))}.")
    search.measurements.update(
        images=len(images), diameter_angstrom=2 * radius, pixel_angstrom=pixel_angstrom
    )
    search.plots = _plots(views, profile, pixel, heights)
    search.plots.update(layer_line_z_per_angstrom=heights, layer_line_sigma=sigmas[lines])
    return search


def _views(images: np.ndarray, factor: int, pixel: float, diameter_angstrom: float | None) -> list[View]:
    rows, columns = (side // factor for side in images.shape[1:])
    views = []
    for number, image in enumerate(images, 1):
        small = (
            image[: rows * factor, : columns * factor]
            .reshape(rows, factor, columns, factor)
            .mean(axis=(1, 3))
        )
        view = stand_upright(small.astype(float), number, diameter_angstrom and diameter_angstrom / 2 / pixel)
        if view:
            pieces = int(np.ceil(len(view.image) * pixel / max(LONGEST_ANGSTROM, 6 * view.radius_px * pixel)))
            views += [replace(view, image=piece) for piece in np.array_split(view.image, pieces)]
    return views


def _clearest_first(views: list[View], pixel: float) -> tuple[list[View], list[Spectrum]]:
    """The views as wide as the clearest, by the strength of their lines, with spectra on one grid."""
    clarity = []
    for view in views:
        spectrum = transform(view, pixel, *view.image.shape)
        clarity.append(np.log(np.maximum(spectrum.over_noise, 1)).sum() / view.image.size)
    ranked = [views[index] for index in np.argsort(clarity, kind="stable")[::-1]]
    ranked = [view for view in ranked if abs(view.radius_px / ranked[0].radius_px - 1) <= SAME_RADIUS_SHARE]
    rows, columns = np.max([view.image.shape for view in ranked[:VIEWS_INDEXED]], axis=0)
    return ranked, [transform(view, pixel, rows, columns) for view in ranked[:VIEWS_INDEXED]]


def _lattice(spectra: list[Spectrum], model: LineModel, heights: np.ndarray, cn: int | None) -> Search:
    indexer = Indexer(spectra, model, heights)
    found = [each for each in indexer.search(cn) if each.evidence > 0]
    spacings = ", ".join(f"{1 / height:.1f}" for height in np.sort(heights[:4]))
    seen = f"The strongest layer lines are at {spacings} Å"
    if not found:
        return Search(AMBIGUOUS, f"{seen}, but no symmetry{f' with C{cn}' if cn else ''} indexes the images.")
    if not indexer.is_spanned(found[0].symmetry):
        return Search(AMBIGUOUS, f"{seen}, but they come from one family of helices, which gives no rise.")
    found = [each for each in found if indexer.is_spanned(each.symmetry)]
    candidates = [
        as_candidate(each.symmetry, each.evidence, indexer.errors(each), model.radius_angstrom)
        for each in found
    ]
    reason = f"{seen}; {found[0].symmetry} fits best, but averages alone cannot fix the Bessel orders."
    tilt = float(np.mean(np.abs(found[0].tilts_deg)))
    return Search(AMBIGUOUS, reason, candidates, measurements={"tilt_deg": tilt})


def _fibril(spectra: list[Spectrum], model: LineModel, heights: np.ndarray, cn: int | None) -> Search:
    spectra = [model.cropped(spectrum) for spectrum in spectra]
    scans = np.array(
        [
            [
                [model.fibril_evidence(each, length, order) for length in CROSSOVERS_ANGSTROM]
                for order in (1, 2)
            ]
            for each in spectra
        ]
    )
    total = scans.sum(axis=0)
    form, best = np.unravel_index(np.argmax(total), total.shape)
    low, high = CROSS_BETA_RANGE_ANGSTROM
    spacing = next((1 / height for height in heights if low < 1 / height < high), None)
    if total[form, best] < LEAST_FIBRIL_EVIDENCE or best in (0, len(CROSSOVERS_ANGSTROM) - 1):
        if spacing:
            return Search(
                AMBIGUOUS, f"The {spacing:.2f} Å line of an amyloid is there, but no twist is seen."
            )
        return Search(NONE, "The images show no layer line and no even twist.")
    before, top, after = total[form, best - 1 : best + 2]
    ratio = CROSSOVERS_ANGSTROM[1] / CROSSOVERS_ANGSTROM[0]
    crossover = float(
        CROSSOVERS_ANGSTROM[best] * ratio ** ((before - after) / (2 * (before - 2 * top + after)))
    )
    single, paired, screw = fibril_forms(180 / crossover, spacing or CROSS_BETA_ANGSTROM)
    forms = [(paired, total[1].max()), (screw, total[1].max()), (single, total[0].max())]
    share = max(np.log(ratio) / 2, np.std(np.log(CROSSOVERS_ANGSTROM[scans[:, form].argmax(axis=1)])))
    candidates = []
    for symmetry, evidence in sorted(forms, key=lambda entry: -entry[1]):
        rise = symmetry.rise_angstrom
        errors = (
            rise * rise / spectra[0].length_angstrom / 2 if spacing else 0.0,
            share * 180 / crossover * rise,
        )
        if cn in (None, symmetry.cn):
            candidates.append(
                as_candidate(symmetry, float(evidence), errors, model.radius_angstrom, not spacing)
            )
    rise_words = (
        f"the {spacing:.2f} Å line gives the spacing, but averages cannot tell C2 from a two-fold screw"
        if spacing
        else f"no line shows the rise, so an amyloid's {CROSS_BETA_ANGSTROM} Å is assumed"
    )
    reason = f"A fibril with a crossover of about {crossover:.0f} Å; {rise_words}."
    return Search(AMBIGUOUS, reason, candidates, measurements={"crossover_angstrom": crossover})


def _plots(views: list[View], profile: np.ndarray, pixel: float, heights: np.ndarray) -> dict[str, Any]:
    shown = views[:VIEWS_INDEXED]
    rows, columns = np.max([view.image.shape for view in shown], axis=0)
    spectra = [transform(view, pixel, rows, 3 * columns) for view in shown]
    z, r = spectra[0].z, spectra[0].r
    top = max(1 / FINEST_ANGSTROM, 1.1 * heights.max(initial=0))
    power = np.mean([spectrum.over_noise for spectrum in spectra], axis=0)
    images = np.zeros((len(shown), rows, columns), np.float32)
    for image, view in zip(images, shown):
        top_row, left = (np.array([rows, columns]) - view.image.shape) // 2
        image[top_row : top_row + view.image.shape[0], left : left + view.image.shape[1]] = view.image
    near = np.abs(np.arange(len(profile)) - len(profile) // 2) <= 0.75 * columns
    return {
        "views": images,
        "view_number": np.array([view.number for view in shown]),
        "view_pixel_angstrom": pixel,
        "power": power[z <= top][:, np.abs(r) <= 1 / FINEST_ANGSTROM],
        "power_z_per_angstrom": z[z <= top],
        "power_r_per_angstrom": r[np.abs(r) <= 1 / FINEST_ANGSTROM],
        "profile": profile[near],
        "profile_across_angstrom": (np.flatnonzero(near) - len(profile) // 2) * pixel,
    }
