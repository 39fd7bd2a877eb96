"""Whole MRC files: maps, and stacks of class averages."""

from __future__ import annotations

from itertools import chain
from pathlib import Path
from typing import Iterable

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from shrec_scipion.core.errors import InputError
from shrec_scipion.io.limits import LARGEST_MAP_VOXELS, check_limits
from shrec_scipion.io.mrc import MrcFile, open_mrc

# Headers that give the sides of a voxel to three digits still pass as square.
SQUARE_TOLERANCE = 0.005


def read_map(path: Path, pixel: float | None = None) -> tuple[np.ndarray, float]:
    """A float32 array, (z, y, x) or (y, x) if there is one section, and its pixel size in Å.

    `pixel` overrides the header's, and is needed if the header has none.
    """
    file = open_mrc(path)
    sections, rows, columns = file.shape
    if file.sections_present < sections:
        raise InputError(f"{path} is cut short: it holds {file.sections_present} of {sections} sections.")
    if sections * rows * columns > LARGEST_MAP_VOXELS:
        raise InputError(f"{path} has more than {LARGEST_MAP_VOXELS:,} voxels. Bin it first.")
    pixel = _header_pixel_angstrom(file) if pixel is None else pixel
    check_limits(path, "pixel size", np.nan_to_num(pixel))

    volume = np.empty(file.shape, np.float32)
    for number, section in enumerate(file.sections(range(sections))):
        if not np.isfinite(section).all():
            raise InputError(f"{path} holds values that are not numbers, first in section {number + 1}.")
        volume[number] = section
    volume = np.ascontiguousarray(volume.transpose([2 - file.axes.index(axis) for axis in (3, 2, 1)]))
    return (volume[0] if len(volume) == 1 else volume), float(pixel)


def write_map(path: Path, volume: np.ndarray, pixel: float, first_voxel: Iterable[int] = (0, 0, 0)) -> None:
    """Write float32 with a pixel size in Å. A name that ends in .mrcs is marked as a stack of images.

    `first_voxel` is the (z, y, x) index at which a viewer places the map's corner.
    """
    is_volume = volume.ndim == 3 and Path(path).suffix != ".mrcs"
    _write_sections(path, volume.reshape(-1, *volume.shape[-2:]), pixel, is_volume, first_voxel)


def write_stack(path: Path, images: Iterable[np.ndarray], pixel: float) -> None:
    """Write at least one image as a float32 stack, with only one in memory at a time."""
    _write_sections(path, images, pixel, False, (0, 0, 0))


def _write_sections(
    path: Path, images: Iterable[np.ndarray], pixel: float, is_volume: bool, first_voxel: Iterable[int]
) -> None:
    """mrcfile makes the header. Its own statistics would take a second copy of a large map."""
    images, moments = iter(images), []
    first = next(images)
    with mrcfile.new(path, np.zeros(first.shape, np.float32), overwrite=True) as start:
        start.voxel_size = pixel
        start.header.nzstart, start.header.nystart, start.header.nxstart = first_voxel
        # mrcfile's own label holds the time, which would make equal maps differ.
        start.header.label[0] = b"Written by shrec"
    with open(path, "r+b") as file:
        header = np.frombuffer(file.read(HEADER_DTYPE.itemsize), HEADER_DTYPE).copy()
        for image in (np.ascontiguousarray(one, np.float32) for one in chain([first], images)):
            file.write(image.data)
            with np.errstate(all="ignore"):
                moments.append((image.min(), image.max(), image.mean(), image.var()))
        lowest, highest, mean, variance = np.nan_to_num(np.array(moments)).astype(float).T
        header["nz"], header["dmin"], header["dmax"] = len(moments), lowest.min(), highest.max()
        header["dmean"], header["rms"] = mean.mean(), np.sqrt(variance.mean() + mean.var())
        if is_volume:
            header["ispg"], header["mz"], header["cella"]["z"] = 1, len(moments), len(moments) * pixel
        file.seek(0)
        file.write(header.tobytes())


def _header_pixel_angstrom(file: MrcFile) -> float:
    # Stacks often hold nonsense for z, so only x and y are compared.
    x, y = file.pixel_angstrom[:2]
    if not x:
        raise InputError(f"{file.path} has no pixel size in its header. Give it with --pixel.")
    if y and abs(y / x - 1) > SQUARE_TOLERANCE:
        raise InputError(
            f"{file.path} has pixels of {x:g} by {y:g} Å. If the header is wrong, give the size with --pixel."
        )
    return x
