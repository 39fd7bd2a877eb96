"""Choosing among the poses that only a part of the layer lines tells apart.

If subunits are alike but not equal, the strong lines are those of the lattice that counts them as one. They
leave a filament in one of a few registers: for a microtubule, with its seam at any protofilament and either
tubulin first. The other lines then choose.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from shrec_scipion.core.helix.lattice import Lattice, on_lattice, registers
from shrec_scipion.core.reconstruct.model import HelixModel
from shrec_scipion.core.reconstruct.projection import Projection, dot
from shrec_scipion.core.reconstruct.track import Track
from shrec_scipion.core.reconstruct.view import View

# So many of the strongest lines that differ between registers choose.
MOST_LINES = 96


class Registers:
    """The registers of a model, whose lattice holds `part`."""

    def __init__(self, model: HelixModel, part: Lattice) -> None:
        shared = on_lattice(model.indices, np.rint(model.lattice.indices_of(part)))
        power = (np.abs(model.transforms()) ** 2).sum(axis=1) * ~shared
        strongest = np.isin(np.arange(len(power)), np.argsort(-power)[:MOST_LINES]) & (power > 0)
        self._shared, self._telling = model.only(shared), model.only(strongest)
        self._telling = replace(
            self._telling, rings=self._telling.rings * (np.arange(len(self._telling.rings)) > 0)[:, None]
        )
        self.moves = registers(model.lattice, part)
        phases = self.moves @ np.array([self._telling.orders, 2 * np.pi * self._telling.heights])
        self._cosines, self._sines = (
            each(phases).astype(np.float32)[:, None, :, None] for each in (np.cos, np.sin)
        )

    def scores(self, view: View, track: Track) -> np.ndarray:
        """(k,) the log likelihood of the track in each register, up to a constant."""
        rest, own = Projection(view, self._shared, track), Projection(view, self._telling, track)
        sums = own.sums(rest.without_background(rest.residual())[0])
        first, second = np.split(
            own.slices(self._telling.transforms(own.step)) * np.float32(track.contrast), 2, axis=1
        )
        moved = np.concatenate(
            [first * self._cosines + second * self._sines, second * self._cosines - first * self._sines],
            axis=2,
        )
        # Lines at one height interfere, so the model's power differs between registers too.
        passed = np.concatenate(moved * np.tile(own.transfer, (2, 1)), axis=2)
        images = own.image(passed).reshape(len(own.used), len(moved), -1)
        return dot(moved, sums).sum(axis=(1, 2)) - own.used @ dot(images, images) / 2

    def best(self, view: View, track: Track) -> Track:
        """The track in its likeliest register."""
        return track.moved(*self.moves[self.scores(view, track).argmax()])
