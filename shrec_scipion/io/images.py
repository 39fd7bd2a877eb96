"""The images of a particle table, read on demand and served on one grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Iterator

import numpy as np

from shrec_scipion.core.filaments.tiles import clip_hot_pixels
from shrec_scipion.core.resample import resampling_matrix
from shrec_scipion.io.mrc import MrcFile

# Pixel sizes this close move the edge of the largest box by a tenth of a pixel at most.
SAME_PIXEL_TOLERANCE = 1e-4
# With a norm beyond this an image is garbage, and its power spectrum would overflow float32.
LARGEST_VALUE = 1e12


@dataclass(frozen=True)
class Images:
    """n images. No file stays open and nothing is cached, so any number of threads can read.

    Attributes:
        stack, number: (n,) which of `stacks` holds each image, and where, from 0.
        stored_pixel_angstrom: (n,) the pixel size in the stack.
        pixel_angstrom, box_px: the grid that is served.
        negated: (n,) the images that are served with their contrast inverted, if any are.
    """

    stacks: list[MrcFile]
    stack: np.ndarray
    number: np.ndarray
    stored_pixel_angstrom: np.ndarray
    pixel_angstrom: float
    box_px: int
    negated: np.ndarray | None = None

    @staticmethod
    def on_common_grid(
        stacks: list[MrcFile], stack: np.ndarray, number: np.ndarray, stored_pixel_angstrom: np.ndarray
    ) -> Images:
        """Served with the coarsest pixel and the largest even box that every image fills."""
        pixel = float(stored_pixel_angstrom.max())
        side_px = np.array([file.shape[2] for file in stacks])[stack] * (stored_pixel_angstrom / pixel)
        box = int(side_px.min() * (1 + SAME_PIXEL_TOLERANCE)) // 2 * 2
        return Images(stacks, stack, number, stored_pixel_angstrom, pixel, box)

    def __len__(self) -> int:
        return len(self.stack)

    def take(self, indices: Any) -> Images:
        """Some of the images, on the same grid."""
        return replace(
            self,
            stack=self.stack[indices],
            number=self.number[indices],
            stored_pixel_angstrom=self.stored_pixel_angstrom[indices],
            negated=None if self.negated is None else self.negated[indices],
        )

    def read(self, indices: Any) -> np.ndarray:
        """(k, box, box) float32. Hot pixels are clipped. An image that is blank or holds NaN is zeros."""
        if not isinstance(indices, slice):
            indices = np.atleast_1d(indices) if np.size(indices) else slice(0)
        wanted = self.take(indices)
        images = np.zeros((len(wanted), self.box_px, self.box_px), np.float32)
        for place, image in wanted._sound_images():
            images[place] = self._regrid(clip_hot_pixels(image), float(wanted.stored_pixel_angstrom[place]))
        if wanted.negated is not None:
            images[wanted.negated] *= -1
        return images

    def are_sound(self, indices: np.ndarray) -> np.ndarray:
        """(k,) False for the images that are blank or hold NaN."""
        sound = np.zeros(len(indices), bool)
        sound[[place for place, _ in self.take(indices)._sound_images()]] = True
        return sound

    def _sound_images(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each with its index, as stored, in the order of the files."""
        order = np.lexsort((self.number, self.stack))
        starts = np.flatnonzero(np.diff(self.stack[order], prepend=-1))
        for places in np.split(order, starts)[1:]:
            for section, place in zip(
                self.stacks[self.stack[places[0]]].sections(self.number[places]), places
            ):
                image = section.astype(np.float32, copy=False)
                if _is_sound(image):
                    yield place, image

    def _regrid(self, image: np.ndarray, stored_pixel_angstrom: float) -> np.ndarray:
        step_px = self.pixel_angstrom / stored_pixel_angstrom
        if step_px - 1 > SAME_PIXEL_TOLERANCE:
            matrix = resampling_matrix(len(image), self.box_px, step_px)
            return matrix @ image @ matrix.T
        start = len(image) // 2 - self.box_px // 2
        return image[start : start + self.box_px, start : start + self.box_px]


def _is_sound(image: np.ndarray) -> bool:
    """One pass over a good image: NaN spoils its sum of squares, and its middle row shows that it varies."""
    flat, middle = image.ravel(), image[len(image) // 2]
    with np.errstate(over="ignore", invalid="ignore"):
        is_finite = np.dot(flat, flat) < LARGEST_VALUE**2
    return bool(is_finite and (middle.min() < middle.max() or flat.min() < flat.max()))
