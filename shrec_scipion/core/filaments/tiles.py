"""Stitching a filament from a few of its segments, the tiles, so that no pixel counts twice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.filaments.ctf import Ctf
from shrec_scipion.core.filaments.curves import Path
from shrec_scipion.core.geometry import unit_phasors

# The finest detail that any method reads is the 4.8 Å line of amyloids.
WORKING_PIXEL_ANGSTROM = 2.0
# As shares of the box. Far from a segment's centre the CTF has moved signal out of the box.
TILE_SPACING, TILE_REACH = 0.5, 0.35
# Linear interpolation on a grid this much finer, with its blur undone, misplaces 1 % of the power at Nyquist.
OVERSAMPLING = 2
SEAM_PX = 6
# The band in which a filament's equator stands out most, in 1/Å.
EQUATOR_BAND = (1 / 150, 1 / 15)


def working_box(box_px: int, pixel_angstrom: float, working_pixel_angstrom: float) -> int:
    """The box of images after they are cropped in Fourier space to the working pixel, if theirs is finer."""
    return min(box_px, 2 * int(np.ceil(box_px * pixel_angstrom / working_pixel_angstrom / 2 - 1e-6)))


def choose_tiles(along_angstrom: np.ndarray, box_angstrom: float) -> np.ndarray:
    """Indices of the fewest segments that cover a filament, both ends included, in order along it."""
    order = np.argsort(along_angstrom, kind="stable")
    places, chosen = along_angstrom[order], [0]
    while chosen[-1] < len(places) - 1:
        furthest = np.searchsorted(places, places[chosen[-1]] + TILE_SPACING * box_angstrom, side="right") - 1
        chosen.append(max(int(furthest), chosen[-1] + 1))
    return order[chosen]


def axis_direction(image: np.ndarray, pixel_angstrom: float) -> np.ndarray:
    """The unit vector (x, y) along the filament in one image: square to its spectrum's brightest spoke."""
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
    """(k, 2 h + 1, h + 1) phase-flipped transforms about the centres of images that have unit sd."""

    values: np.ndarray
    span_angstrom: float
    centres: np.ndarray

    @staticmethod
    def from_images(
        images: np.ndarray, pixel_angstrom: float, cropped_px: int, ctf: Ctf, centres: np.ndarray
    ) -> TileSpectra:
        """Those of (k, box, box) images with these (k, 2) centres in Å, cropped in Fourier space."""
        box, half = images.shape[-1], (cropped_px - 1) // 2
        rows, columns, span = np.r_[: half + 1, -half:0][:, None], np.arange(half + 1), box * pixel_angstrom
        values = fft.fft(fft.rfft(images, axis=2)[:, :, : half + 1], axis=1)[:, rows[:, 0]]
        values *= ctf[:, None, None].flipping_filter(columns / span, rows / span)
        # The corners would fold back into the band when a tile is turned.
        values *= unit_phasors(2 * np.pi * ((rows + columns) * (box // 2) / box % 1)) * (
            np.hypot(columns, rows) <= half + 0.5
        )
        values[:, 0, 0] = 0
        parts = np.ascontiguousarray(values).view(np.float32)
        sd = np.sqrt(2 * np.median(np.einsum("kyx,kyx->k", parts, parts)))
        return TileSpectra(values / np.float32(sd or 1), span, centres)

    def tiles(self, cropped_px: int) -> Tiles:
        """The images, with no detail finer than a box of this many pixels holds."""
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
    """(k, size, size) phase-flipped images, sharpened for interpolation, and their (k, 2) centres in Å."""

    images: np.ndarray
    pixel_angstrom: float
    centres: np.ndarray

    def stitch(self, path: Path, height_px: int) -> tuple[np.ndarray, np.ndarray]:
        """The (height, length) image along `path`, and which columns the tiles cover."""
        size, step, normals = self.images.shape[-1], path.step_angstrom, path.normals
        centres = path.locate(self.centres)[0] / step
        reach = TILE_REACH * size * self.pixel_angstrom / step
        seams = np.r_[-np.inf, (centres[1:] + centres[:-1]) / 2, np.inf]
        across = (np.arange(height_px, dtype=np.float32) - height_px // 2)[:, None] * (
            step / self.pixel_angstrom
        )
        columns = np.arange(len(path.points))
        image, total = np.zeros((height_px, len(columns)), np.float32), np.zeros(len(columns), np.float32)
        for index, centre in enumerate(centres):
            inside = np.minimum(columns - seams[index], seams[index + 1] - columns)
            weight = np.clip(0.5 + inside / SEAM_PX, 0, 1) * (np.abs(columns - centre) <= reach)
            used = np.flatnonzero(weight)
            if len(used) == 0:
                continue
            axis = (path.points[used] - self.centres[index]) / self.pixel_angstrom + size // 2
            x, y = (np.float32(axis[:, side]) + across * np.float32(normals[used, side]) for side in (0, 1))
            image[:, used[0] : used[-1] + 1] += _interpolate(self.images[index], x, y) * np.float32(
                weight[used]
            )
            total[used] += weight[used]
        return image / np.maximum(total, 1e-6), total > 0
