"""A run's maps, with their FSC and the resolution that is stated."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

import numpy as np
from scipy import fft

from shrec_scipion.core.filaments.ctf import NO_CTF
from shrec_scipion.core.maps import masked, sharpen
from shrec_scipion.core.maps.density import Density
from shrec_scipion.core.maps.fsc import THRESHOLD, UNCORRECTED_THRESHOLD, Correlation
from shrec_scipion.core.maps.halves import Halves
from shrec_scipion.core.maps.unmasked import UnmaskedHalf
from shrec_scipion.core.measurements import Measurements, Plots
from shrec_scipion.core.types import Segments
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results

# The map's peak is taken from so many of its sections.
PEAK_SECTIONS = 16


def maps_of(
    halves: Halves, segments: Segments, is_polished: bool, workers: Workers
) -> tuple[dict[str, Callable[[], np.ndarray]], Measurements, Plots]:
    """What makes each map, by file name, with the resolution and the FSC."""
    box, pixel, model = segments.box_px, segments.pixel_angstrom, halves.models[0]
    correlation = halves.correlation(box * pixel)
    half_maps = workers.map(lambda half: UnmaskedHalf(halves, half, box, pixel), (0, 1))
    if is_polished:
        mask, standard, correlation = _within_mask(halves, half_maps, correlation, segments, workers)
    threshold = UNCORRECTED_THRESHOLD if np.all(segments.ctf.state == NO_CTF) else THRESHOLD
    measurements = Measurements(half_maps_end_angstrom=model.basis.resolution_angstrom)
    plots = Plots(fsc_per_angstrom=correlation.per_angstrom, fsc=correlation.fsc, fsc_error=correlation.error)
    if resolution := correlation.resolution_angstrom(threshold):
        is_bound = int(correlation.stays_above(threshold))
        measurements.update(
            Measurements(
                resolution_angstrom=resolution, resolution_is_bound=is_bound, fsc_threshold=threshold
            )
        )
    weighted = halves.weighted(box * pixel, correlation.figure_of_merit)
    # RELION's Class3D blurs its first map if the reference is faint, so all maps share a peak of about 1.
    peak = np.abs(Density(model, weighted).volume(PEAK_SECTIONS, box, pixel)).max() or 1

    def volume(transforms: np.ndarray) -> np.ndarray:
        return Density(model, transforms / peak).volume(box, box, pixel)

    def half_map(half: int) -> np.ndarray:
        return half_maps[half].volume() / peak

    maps: dict[str, Callable[[], np.ndarray]] = {
        name: partial(half_map, half) for half, name in enumerate(results.HALF_MAPS)
    }
    maps[results.MAP] = partial(volume, weighted)
    if is_polished:
        maps[results.MASK] = partial(masked.widened, mask, box)
        add_standard_fsc(standard, measurements, plots)
        resolution = measurements.get("resolution_angstrom")
        if resolution and (b_factor := sharpen.b_factor(halves, box * pixel, resolution)) is not None:
            measurements["b_factor_angstrom2"] = -b_factor
            weights = sharpen.sharpening(correlation, b_factor, resolution)
            maps[results.SHARPENED] = partial(volume, halves.weighted(box * pixel, weights))
    return maps, measurements, plots


def _within_mask(
    halves: Halves, half_maps: list[UnmaskedHalf], unmasked: Correlation, segments: Segments, workers: Workers
) -> tuple[np.ndarray, masked.Curves, Correlation]:
    """The narrowed mask, and within it the standard FSC and the helical one."""
    model, box_px, pixel_angstrom = halves.merged[0], segments.box_px, segments.pixel_angstrom
    width = masked.mask_width_px(model.basis.density.support_angstrom, box_px, pixel_angstrom)
    coarse = model.only(np.abs(model.heights) * masked.MASK_RESOLUTION_ANGSTROM < 1)
    mask = masked.soft_mask(Density(coarse).volume(box_px, width, pixel_angstrom), pixel_angstrom)
    tasks: list[Callable[[], Any]] = [
        partial(masked.masked_fsc, map(UnmaskedHalf.volume, half_maps), mask, pixel_angstrom),
        partial(masked.helical_fsc, model, halves.unfiltered, unmasked, mask, pixel_angstrom),
    ]

    def measured(task: Callable[[], Any]) -> Any:
        with fft.set_workers(workers.cores):
            return task()

    standard, helical = workers.map(measured, tasks, "Measuring the resolution")
    return mask, standard, helical


def add_standard_fsc(standard: masked.Curves, measurements: Measurements, plots: Plots) -> None:
    """Add it to the helical FSC and resolution that these hold, and put it in their place if they agree."""
    standard = standard.first(len(plots["fsc"]))
    plots.update(Plots(fsc_unmasked=standard.unmasked, fsc_randomised=standard.randomised))
    reading = standard.resolution_angstrom(measurements.get("fsc_threshold", THRESHOLD))
    helical = measurements.get("resolution_angstrom")
    if reading and helical and masked.readings_agree(reading, helical):
        is_bound = int(reading == 1 / standard.per_angstrom[-1])
        measurements.update(Measurements(resolution_angstrom=reading, resolution_is_bound=is_bound))
        plots["fsc"] = standard.corrected
        plots.pop("fsc_error", None)
    else:
        plots["fsc_standard"] = standard.corrected
        if reading and helical:
            measurements["resolution_standard_angstrom"] = reading
