"""Stitching a filament from a few of its segments, the tiles, so that no pixel counts twice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.filaments.ctf import RAW
from shrec_scipion.core.filaments.curves import Path
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.types import Segments

# The finest detail that any method reads is the 4.8 Å line of amyloids.
WORKING_PIXEL_ANGSTROM = 2.0
# As shares of the box: tiles lie up to TILE_SPACING apart, and are used up to TILE_REACH from their centres.
# Further out, the CTF has moved signal out of the box.
TILE_SPACING, TILE_REACH = 0.5, 0.35
# Linear interpolation on a grid this much finer, with its blur undone, misplaces 1 % of the power at Nyquist.
OVERSAMPLING = 2
# Neighbouring tiles are blended over this many pixels.
BLEND_PX = 6
# Images are scaled so that their power in this band, in 1/Å, is 1. It is mostly noise, at any pixel size.
SCALING_BAND = (1 / 30, 1 / 12)
# A pixel is hot if it lies this many standard deviations from its neighbours. Noise does so once in 1e9.
HOT_SIGMA = 6.0
# The share of normal noise that lies within one standard deviation.
WITHIN_ONE_SIGMA = 0.683
# A constant square of side BLANK_PX marks a blank area. Its edge counts as a step if it is higher than
# STEP_SIGMA standard deviations of the rest of the image.
BLANK_PX, STEP_SIGMA = 5, 2.0
# A ramp is taken out if it makes this share of an image's standard deviation. Noise and filaments make less.
STEEP_RAMP = 0.3
# A floor for the scale, as a share of the mean amplitude, in case a filter has emptied the scaling band.
EMPTY_BAND = 0.01
# The band in which a filament's equator stands out most, in 1/Å.
EQUATOR_BAND = (1 / 150, 1 / 15)


def working_box(box_px: int, pixel_angstrom: float, working_pixel_angstrom: float) -> int:
    """The box of images after they are cropped in Fourier space to the working pixel, if theirs is finer."""
    return min(box_px, 2 * int(np.ceil(box_px * pixel_angstrom / working_pixel_angstrom / 2 - 1e-6)))


def clip_hot_pixels(image: np.ndarray) -> np.ndarray:
    """The image, or a copy in which each lone outlying pixel has the median of its neighbours."""
    sample = image.ravel()[:: 1 + image.size // 1024 | 1]
    middle = np.sort(sample)[len(sample) // 2]
    # Pixels at the median are left out: under a mask, or with few grey levels, they would hide the noise.
    deviations = np.abs(sample[sample != middle] - middle)
    limit = HOT_SIGMA * np.quantile(deviations, WITHIN_ONE_SIGMA) if len(deviations) else 0
    if not limit or max(image.max() - middle, middle - image.min()) <= limit:
        return image
    rows, columns = np.divmod(
        np.flatnonzero((image > middle + limit) | (image < middle - limit)), image.shape[1]
    )
    # If over 1 % of the pixels are outliers, they are signal in an image with little noise.
    if not 0 < len(rows) <= image.size // 100:
        return image
    near_rows, near_columns = (
        np.pad(np.arange(size), 2, "reflect")[own[:, None] + np.arange(5)]
        for size, own in zip(image.shape, (rows, columns))
    )
    around = np.median(image[near_rows[:, :, None], near_columns[:, None]], (1, 2))
    hot = np.abs(image[rows, columns] - around) > limit
    if not hot.any():
        return image
    clipped = image.copy()
    clipped[rows[hot], columns[hot]] = around[hot]
    return clipped


def levelled(image: np.ndarray) -> np.ndarray:
    """The image less its mean, with no step into a blank area and no steep ramp.

    Either would outweigh the filament, and the Fourier transform would spread it over all frequencies.
    """
    image = _without_step(image)
    image = image - np.float32(image.mean(dtype=float))
    ramp = np.linspace(-1, 1, len(image), dtype=np.float32)
    down, along = (image.mean(axis=axis) @ ramp / (ramp @ ramp) for axis in (1, 0))
    if np.hypot(down, along) * ramp.std() <= STEEP_RAMP * image.std():
        return image
    return image - down * ramp[:, None] - along * ramp


def _without_step(image: np.ndarray) -> np.ndarray:
    """Fill a blank area with the level of the pixels beside it, if the two differ much."""
    ends = (slice(BLANK_PX), slice(-BLANK_PX, None))
    # A mask, or the edge of a micrograph, always includes a corner of the box.
    for level in {image[y, x].min() for y in ends for x in ends if np.ptp(image[y, x]) == 0}:
        blank = ndimage.grey_opening(image == level, BLANK_PX)
        beside = image[ndimage.maximum_filter(blank, BLANK_PX) & ~blank]
        if len(beside) and abs(np.median(beside) - level) > STEP_SIGMA * image[~blank].std():
            image = np.where(image == level, np.median(beside), image)
    return image


def choose_tiles(along_angstrom: np.ndarray, spacing_angstrom: float) -> np.ndarray:
    """Indices, in order, of the fewest of the (n,) places that span the filament at this spacing or less."""
    order = np.argsort(along_angstrom, kind="stable")
    places, chosen = along_angstrom[order], [0]
    while chosen[-1] < len(places) - 1:
        furthest = np.searchsorted(places, places[chosen[-1]] + spacing_angstrom, side="right") - 1
        chosen.append(max(int(furthest), chosen[-1] + 1))
    return order[chosen]


def axis_direction(image: np.ndarray, pixel_angstrom: float) -> np.ndarray:
    """The unit vector (x, y) along the filament in one image: at right angles to its equator."""
    box = len(image)
    grid = np.arange(box) - box // 2
    window = np.cos(np.pi / 2 * np.minimum(np.hypot(grid[:, None], grid) / (box / 2), 1))
    power = np.abs(fft.fftshift(fft.fft2((image - image.mean()) * window, (2 * box, 2 * box)))) ** 2
    radii = np.linspace(*EQUATOR_BAND, box // 2).clip(max=0.45 / pixel_angstrom) * 2 * box * pixel_angstrom
    angles = np.radians(np.arange(0, 180, 0.5))
    where = [box + np.outer(np.cos(angles), radii), box - np.outer(np.sin(angles), radii)]
    spokes = ndimage.map_coordinates(power, where, order=1)
    best = angles[np.argmax((spokes / (np.median(spokes, axis=0) + 1e-20)).sum(axis=1))]
    return np.array([np.cos(best), np.sin(best)])


def _interpolate(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bilinear values, and 0 outside the image. SciPy's are slower, being in double precision."""
    size, flat, left, top = len(image), image.ravel(), np.floor(x), np.floor(y)
    inside = (np.minimum(left, top) >= 0) & (np.maximum(left, top) < size - 1)
    corner = ((top * size + left) * inside).astype(np.intp)
    a, b, c, d = (flat[offset:].take(corner) for offset in (0, 1, size, size + 1))
    upper, lower = a + (b - a) * (x - left), c + (d - c) * (x - left)
    return (upper + (lower - upper) * (y - top)) * inside


@dataclass(frozen=True)
class TileSpectra:
    """The (k, 2 h + 1, h + 1) transforms of k tiles about their centres, with power 1 in `SCALING_BAND`."""

    values: np.ndarray
    span_angstrom: float
    centres: np.ndarray

    @staticmethod
    def of(
        images: np.ndarray, segments: Segments, chosen: np.ndarray, cropped_px: int, flipped: bool = True
    ) -> TileSpectra:
        """Transform one filament's tiles, and correct them for the optics.

        Args:
            images: (k, box, box), those of the (k,) rows `chosen` of `segments`.
            cropped_px: the box after cropping in Fourier space.
            flipped: True gives phase-flipped tiles, and False the microscope's own phases.
        """
        pixel_angstrom, ctf, optics = (
            segments.pixel_angstrom,
            segments.ctf[chosen],
            segments.optics_of(chosen[0]),
        )
        box, half = images.shape[-1], (cropped_px - 1) // 2
        rows, columns, span = np.r_[: half + 1, -half:0][:, None], np.arange(half + 1), box * pixel_angstrom
        images = np.array([levelled(image) for image in images])
        values = fft.fft(fft.rfft(images, axis=2)[:, :, : half + 1], axis=1)[:, rows[:, 0]]
        each, (x, y) = ctf[:, None, None], (columns / span, rows / span)
        if not np.array_equal(optics.magnification, np.eye(2)):
            # RELION gives the CTF at the specimen's frequencies.
            x, y = (x * row[0] + y * row[1] for row in optics.magnification.T)
        if flipped:
            values *= each.flipping_filter(x, y)
        elif np.any(ctf.state != RAW):
            values *= each.unflipping_filter(x, y)
        if optics.mtf is not None or any(optics.beam_tilt_mrad):
            values *= optics.correction(columns / span, rows / span, ctf[0])
        # Centre the origin, and drop the corners of the transform, which would alias when a tile is rotated.
        values *= unit_phasors(2 * np.pi * ((rows + columns) * (box // 2) / box % 1)) * (
            np.hypot(columns, rows) <= half + 0.5
        )
        values[:, 0, 0] = 0
        frequency = np.hypot(columns, rows) / span
        top = min(SCALING_BAND[1], half / span)
        band = (frequency <= top) & (frequency > top * SCALING_BAND[0] / SCALING_BAND[1])
        # The median ignores layer lines. For noise it is ln 2 times the mean.
        amplitude = max(np.median(np.abs(values[:, band])), EMPTY_BAND * np.abs(values[0]).mean())
        scale = amplitude * span / np.sqrt(np.log(2))
        return TileSpectra(values / np.float32(scale or 1), span, segments.positions_of(chosen))

    def tiles(self, cropped_px: int) -> Tiles:
        """The tiles in real space, oversampled, and low-passed to the Nyquist of a box of `cropped_px`."""
        half = (cropped_px - 1) // 2
        size = fft.next_fast_len(OVERSAMPLING * (2 * half + 2), real=True)
        rows, columns = np.r_[: half + 1, -half:0], np.arange(half + 1)

        def sharpening(index: np.ndarray) -> np.ndarray:
            return np.exp(-2j * np.pi * index * (size // 2) / size) / np.sinc(index / size) ** 2

        factors = np.outer(sharpening(rows), sharpening(columns))
        factors *= np.hypot(columns, rows[:, None]) <= half + 0.5
        padded = np.zeros((len(self.values), size, half + 1), np.complex64)
        padded[:, rows] = self.values[:, rows, : half + 1] * factors.astype(np.complex64)
        padded = fft.ifft(padded, axis=1, norm="forward", overwrite_x=True)
        return Tiles(fft.irfft(padded, size, axis=2, norm="forward"), self.span_angstrom / size, self.centres)


@dataclass(frozen=True)
class Tiles:
    """(k, size, size) images, sharpened for interpolation, and their (k, 2) centres in Å."""

    images: np.ndarray
    pixel_angstrom: float
    centres: np.ndarray

    def stitch(
        self, path: Path, height_px: int, magnification: np.ndarray, normals: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (height, length) image along `path`, and which columns the tiles cover.

        The (2, 2) `magnification` takes a distance in the specimen, as (x, y), to one in the images.
        The columns run along the (length, 2) `normals`, if not along the path's own.
        """
        size, step = self.images.shape[-1], path.step_angstrom
        normals = (path.normals if normals is None else normals) @ magnification.T
        centres = path.locate(self.centres)[0] / step
        reach = TILE_REACH * size * self.pixel_angstrom / step
        joins = np.r_[-np.inf, (centres[1:] + centres[:-1]) / 2, np.inf]
        across = (np.arange(height_px, dtype=np.float32) - height_px // 2)[:, None] * (
            step / self.pixel_angstrom
        )
        columns = np.arange(len(path.points))
        image, total = np.zeros((height_px, len(columns)), np.float32), np.zeros(len(columns), np.float32)
        for index, centre in enumerate(centres):
            inside = np.minimum(columns - joins[index], joins[index + 1] - columns)
            weight = np.clip(0.5 + inside / BLEND_PX, 0, 1) * (np.abs(columns - centre) <= reach)
            used = np.flatnonzero(weight)
            if len(used) == 0:
                continue
            axis = (
                path.points[used] - self.centres[index]
            ) @ magnification.T / self.pixel_angstrom + size // 2
            x, y = (np.float32(axis[:, side]) + across * np.float32(normals[used, side]) for side in (0, 1))
            image[:, used[0] : used[-1] + 1] += _interpolate(self.images[index], x, y) * np.float32(
                weight[used]
            )
            total[used] += weight[used]
        return image / np.maximum(total, 1e-6), total > 0
