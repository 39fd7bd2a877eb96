"""Strips of one kind of filament, with their noise spectrum and a cache of their views."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import Noise, View
from shrec_scipion.core.types import Strip
from shrec_scipion.core.workers import Workers


class Sample:
    """Strips that share one noise spectrum, measured on them unless given. `depth` is as in `View`."""

    def __init__(
        self, strips: Sequence[Strip], workers: Workers, noise: Noise | None = None, depth: int = 0
    ) -> None:
        self.strips, self.workers, self.depth = list(strips), workers, depth
        self.noise = noise or Noise.of(self.strips, workers)
        self._views: dict[tuple[int, float], View] = {}

    def part(self, indices: Sequence[int] | np.ndarray) -> Sample:
        """The sample of the strips at these indices. It keeps their cached views."""
        part = Sample([self.strips[index] for index in indices], self.workers, self.noise, self.depth)
        place = {index: number for number, index in enumerate(indices)}
        part._views = {
            (place[index], key): view for (index, key), view in self._views.items() if index in place
        }
        return part

    def with_strips(self, strips: Sequence[Strip]) -> Sample:
        """The sample with some of its strips replaced. It keeps the noise, and the others' views."""
        other = Sample(strips, self.workers, self.noise, self.depth)
        other._views = {key: view for key, view in self._views.items() if view.strip is strips[key[0]]}
        return other

    def views(self, resolution_angstrom: float, tracks: Sequence[Track | None] | None = None) -> list[View]:
        """A view of each strip. The latest at each resolution is cached, and reused while it `suits`.

        Args:
            resolution_angstrom: the finest spacing that the views hold.
            tracks: one for each strip, along which it is straightened. None leaves a strip as it is.
        """
        known = tracks or [None] * len(self.strips)

        def view_of(index: int) -> View:
            kept = self._views.get((index, resolution_angstrom))
            if kept is not None and kept.suits(known[index]):
                return kept
            return View(self.strips[index], self.noise, resolution_angstrom, known[index], self.depth, index)

        views = list(map(view_of, range(len(self.strips))))
        self._views.update(((index, resolution_angstrom), view) for index, view in enumerate(views))
        return views

    def forget_views(self) -> None:
        self._views.clear()


def count_within(strips: Sequence[Strip], length_angstrom: float) -> int:
    """How many strips, from the first on, add up to this length; all of them if they fall short."""
    total = np.cumsum([strip.length_angstrom for strip in strips])
    return min(int(np.searchsorted(total, length_angstrom)) + 1, len(strips))


def batches(lengths_angstrom: Sequence[float] | np.ndarray, batch_angstrom: float) -> list[np.ndarray]:
    """Consecutive indices, in batches of about `batch_angstrom` each, whatever the number of workers."""
    total = np.cumsum(lengths_angstrom)
    if len(total) == 0:
        return []
    count = 2 * int(np.ceil(total[-1] / batch_angstrom / 2))
    runs = np.split(np.arange(len(total)), np.searchsorted(total, total[-1] * np.arange(1, count) / count))
    return [run for run in runs if len(run)]
