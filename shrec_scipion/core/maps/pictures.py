"""The arrays behind the figures that compare the images with a model. `docs/files.md` describes each."""

from __future__ import annotations

from typing import Sequence

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.geometry import unit_phasors, wrap
from shrec_scipion.core.helix.bessel import Slices
from shrec_scipion.core.helix.lattice import on_lattice
from shrec_scipion.core.maps.density import Density
from shrec_scipion.core.measurements import Plots
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.projection import Projection
from shrec_scipion.core.model.spectrum import PIECE_ANGSTROM
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View
from shrec_scipion.core.types import Strip, Symmetry
from shrec_scipion.core.workers import ALONE, Workers

# A cross-section is the mean of a slab this thick: two of an amyloid's rungs.
SLAB_ANGSTROM = 9.5
SECTION_PX, WALL_PX = 112, (128, 256)
# The number of averages. Each takes the views within a rotation that moves the wall by this distance.
AVERAGES, AVERAGE_REACH_ANGSTROM = 3, 3.0
# The standard deviation of the Gaussian window along the filament that gives one point of `circle`.
CIRCLE_WINDOW_ANGSTROM = 60.0
# The picture of a filament is at most this many times as long as it is wide.
RAW_ASPECT = 8


def raw_filament(strip: Strip | None) -> Plots:
    """The middle of one strip, as it was stitched."""
    if strip is None:
        return Plots()
    length = RAW_ASPECT * len(strip.image)
    start = max(0, (len(strip.covered) - length) // 2)
    return Plots(
        raw_filament=strip.image[:, start : start + length], raw_filament_pixel_angstrom=strip.pixel_angstrom
    )


def of_candidates(models: Sequence[HelixModel], workers: Workers = ALONE) -> Plots:
    """Each model's cross-section and unrolled wall, all on one scale and at the first one's radius."""
    densities = workers.map(Density, models)
    support = max(model.basis.density.support_angstrom for model in models)
    telling = Density(_telling(models[0])) if models[0].subunits else densities[0]
    radius, pixel = telling.wall_radius_angstrom, 2 * support / SECTION_PX
    step = max(2 * np.pi * radius / WALL_PX[1], 3 * models[0].symmetry.rise_angstrom / WALL_PX[0])
    heights = (np.arange(WALL_PX[0]) - WALL_PX[0] // 2) * step
    return Plots(
        candidate_sections=np.array(
            workers.map(lambda each: each.volume(1, SECTION_PX, pixel, SLAB_ANGSTROM)[0], densities)
        ),
        candidate_section_pixel_angstrom=pixel,
        candidate_walls=np.array(workers.map(lambda each: each.wall(radius, heights, WALL_PX[1]), densities)),
        candidate_wall_radius_angstrom=radius,
        candidate_wall_step_angstrom=step,
    )


def _telling(model: HelixModel) -> HelixModel:
    """Only the lines that tell unlike subunits apart. They give the radius at which a seam shows best."""
    assert model.subunits
    return model.only(~on_lattice(model.indices, np.rint(model.lattice.indices_of(model.subunits))))


def model_power(
    models: Sequence[HelixModel],
    views: Sequence[View],
    tracks: Sequence[Track],
    heights: np.ndarray,
    across: np.ndarray,
) -> np.ndarray:
    """(models, z, v) the whitened power spectrum that each model predicts for these strips, up to scale.

    `heights` is (z,) and `across` is (v,), both in 1/Å.
    """
    tilts = np.quantile(np.abs(np.concatenate([track.tilt_rad for track in tracks])), (0.17, 0.5, 0.83))
    transfer = np.mean([view.strip.ctf.evaluate(-heights[:, None], across) ** 2 for view in views], axis=0)
    transfer = transfer / views[0].noise.at(np.hypot(heights[:, None], across))
    powers = []
    for model in models:
        cut = Slices.at_tilts(model.basis, model.orders, model.heights, tilts, across)
        lines = (
            np.abs(cut.sample(model.transforms(model.basis.step_of(model.flexibility.flattening_angstrom))))
            ** 2
        )
        # A piece's weights are a squared cosine, which gives a line about this width.
        shapes = sum(
            np.exp(-((1.8 * PIECE_ANGSTROM * (heights[:, None] - side * model.heights[1:])) ** 2))
            for side in (1, -1)
        )
        inside = np.hypot(heights[:, None], across) * model.basis.resolution_angstrom < 1
        powers.append(shapes @ lines.mean(axis=0)[1:] * transfer * inside)
    return np.array(powers, np.float32)


def averages(
    model: HelixModel, views: Sequence[View], tracks: Sequence[Track], workers: Workers = ALONE
) -> Plots:
    """Class averages made from the poses, and the model's matching images. Each view has one track."""
    symmetry, step, support = model.symmetry, views[0].step_angstrom, model.basis.density.support_angstrom
    reach = int(max(1.3 * support, symmetry.rise_angstrom) / step)
    sector = 2 * np.pi / symmetry.cn
    tolerance = max(AVERAGE_REACH_ANGSTROM / model.basis.radius_angstrom, sector / 60)
    subunits = [_subunits(symmetry, view, track) for view, track in zip(views, tracks)]
    wanted = _fullest_views(np.concatenate([azimuths for _, azimuths in subunits]), sector, tolerance)

    def summed(strip: int) -> tuple[np.ndarray, np.ndarray]:
        view, track, (columns, azimuths) = views[strip], tracks[strip], subunits[strip]
        sums, counts = (
            np.zeros((AVERAGES, 2, 2 * reach + 1, view.frequency_count), np.complex64),
            np.zeros(AVERAGES, int),
        )
        projection = Projection(view, model, track)
        image = projection.model_image()
        both = np.array([projection.centred(view.whitened()), view.whitened() - view.whitened(image)])
        # A strip of the other polarity is rotated by 180°.
        both = both if track.sense > 0 else both[:, ::-1].conj()
        is_whole = (
            ndimage.minimum_filter1d(projection.used[:: track.sense], 2 * reach + 3, mode="constant") > 0
        )
        is_near = np.abs(wrap(azimuths - wanted[:, None], sector)) < tolerance
        for which, index in zip(*np.nonzero(is_near & is_whole[columns.astype(int)])):
            start, share = int(columns[index]) - reach, columns[index] % 1
            sums[which] += (
                both[:, start : start + 2 * reach + 1] * (1 - share)
                + both[:, start + 1 : start + 2 * reach + 2] * share
            )
            counts[which] += 1
        return sums, counts

    sums, counts = (np.sum(each, axis=0) for each in zip(*workers.map(summed, range(len(views)))))
    # The whitening is undone, so that the pictures look like class averages.
    means = _in_rows(sums / np.maximum(counts, 1)[:, None, None, None], views[0], 1.15 * support)[counts > 0]
    return Plots(
        posed_averages=means[:, 0],
        model_averages=means[:, 1],
        posed_average_counts=counts[counts > 0],
        posed_average_pixel_angstrom=step,
    )


def _subunits(symmetry: Symmetry, view: View, track: Track) -> tuple[np.ndarray, np.ndarray]:
    """The column of each subunit, with z falling along the strip, and its rot in radians."""
    height, rot = (
        track.at(each, view.along_angstrom)[:: track.sense] for each in (track.height_angstrom, track.rot_rad)
    )
    subunits = np.arange(
        np.ceil(height.min() / symmetry.rise_angstrom), height.max() / symmetry.rise_angstrom
    )
    columns = np.interp(-subunits * symmetry.rise_angstrom, -height, np.arange(len(height)))
    azimuths = np.interp(columns, np.arange(len(rot)), rot) - subunits * np.radians(symmetry.twist_deg)
    return columns, azimuths


def _fullest_views(azimuths: np.ndarray, sector: float, tolerance: float) -> np.ndarray:
    """The commonest azimuth in each of `AVERAGES` parts of the sector. A straight stack has few views."""
    # Views half a turn apart are mirror images.
    span = min(sector, np.pi)
    choices = np.linspace(0, span, max(AVERAGES, int(2 * span / tolerance)), endpoint=False)
    counts = [np.sum(np.abs(wrap(azimuths - choice, sector)) < tolerance) for choice in choices]
    parts = np.array_split(np.arange(len(choices)), AVERAGES)
    return np.array([choices[max(part, key=counts.__getitem__)] for part in parts])


def circle(
    model: HelixModel, views: Sequence[View], tracks: Sequence[Track], workers: Workers = ALONE
) -> tuple[np.ndarray, np.ndarray]:
    """For each segment, the strongest layer line's complex value and its predicted phase in degrees.

    The values are measured in the images and the phases come from the tracks. With good poses the values lie
    on a ring, and the phase goes once round it.
    """
    line = 1 + int(np.argmax((np.abs(model.transforms()[1:]) ** 2).sum(axis=1)))
    alone = model.only(np.arange(len(model.indices)) == line)

    def measured(strip: int) -> tuple[np.ndarray, np.ndarray]:
        view, track = views[strip], tracks[strip]
        projection, along = Projection(view, alone, track), view.strip.along_angstrom
        data = projection.matched - view.covered @ projection.matched / view.covered.sum()
        products = projection.products(projection.slices(alone.transforms(projection.step)), data)
        local = (products[:, 1] + 1j * products[:, 3]) * (
            projection.waves[:, 1] - 1j * projection.waves[:, 3]
        )
        local = ndimage.gaussian_filter1d(local, CIRCLE_WINDOW_ANGSTROM / view.step_angstrom)
        phase = alone.orders[1] * track.rot_rad + 2 * np.pi * alone.heights[1] * track.height_angstrom
        phase = track.at(phase, along) % (2 * np.pi)
        return np.interp(along, view.along_angstrom, local) * unit_phasors(phase), phase

    points, phases = (np.concatenate(each) for each in zip(*workers.map(measured, range(len(views)))))
    return points / (np.median(np.abs(points)) + 1e-30), np.degrees(phases)


def _in_rows(images: np.ndarray, view: View, half_width_angstrom: float) -> np.ndarray:
    """(..., u, rows) from whitened (..., u, v) images, on square pixels."""
    across = view.across[: view.frequency_count]
    reach = int(min(half_width_angstrom, 0.5 / across[1]) / view.step_angstrom)
    rows = np.arange(-reach, reach + 1) * view.step_angstrom
    along = fft.fftfreq(images.shape[-2], view.step_angstrom)[:, None]
    images = fft.ifft(fft.fft(images, axis=-2) * np.sqrt(view.noise.at(np.hypot(along, across))), axis=-2)
    return (images @ np.exp(2j * np.pi * np.outer(across, rows))).real.astype(np.float32)
