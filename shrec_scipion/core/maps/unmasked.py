"""Half maps with no mask, as the EMDB and RELION's post-processing want them.

The model has density only within a tube. Outside it, a half map gets the back-projection of what the model
left unexplained on its layer lines. That is the solvent's noise, and any protein that the tube cut off.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from shrec_scipion.core.helix.bessel import SAMPLES_PER_FRINGE, quarter_turns
from shrec_scipion.core.maps.density import Density
from shrec_scipion.core.maps.fsc import ratio
from shrec_scipion.core.maps.halves import Halves

# Where the images give less than this share of a line's mean weight, the back-projection is damped.
DAMPING = 0.1


class UnmaskedHalf:
    """The unfiltered map of half 0 or 1. It is small until its `volume` is asked for."""

    def __init__(self, halves: Halves, half: int, box_px: int, pixel_angstrom: float) -> None:
        model, self._box_px, self._pixel = halves.models[0], box_px, pixel_angstrom
        beyond_corners = (box_px // 2 + 1) * pixel_angstrom * np.sqrt(2)
        self._solvent = Density(model, _unexplained(halves, half), beyond_corners)
        self._tube, self._radius = (
            Density(model, halves.unfiltered[half]),
            model.basis.density.support_angstrom,
        )

    def volume(self) -> np.ndarray:
        """The cubic map."""
        box, pixel = self._box_px, self._pixel
        volume, across = (
            self._solvent.volume(box, box, pixel),
            central(box, 2 * int(self._radius / pixel) + 1),
        )
        grid = (np.arange(box)[across] - box // 2) * pixel
        tube = self._tube.volume(box, len(grid), pixel)
        np.copyto(volume[:, across, across], tube, where=np.hypot(grid[:, None], grid) < self._radius)
        return volume


def central(box_px: int, width_px: int) -> slice:
    """The part of a box that is so wide at most, and has the same centre."""
    width_px = min(width_px, box_px)
    start = box_px // 2 - width_px // 2
    return slice(start, start + width_px)


def _unexplained(halves: Halves, half: int) -> np.ndarray:
    """(l, samples) the weighted mean of what the half's images hold beyond its least-squares transforms."""
    start, equations = halves.observed[half]
    change = halves.plain_rings[half] - start.rings
    residual, weight = np.zeros_like(halves.unfiltered[half]), np.zeros(halves.unfiltered[half].shape)
    for step, own in equations.weight.items():
        residual += equations.data[step] - own * start.basis.transforms(change, start.orders, step)
        weight += own
    if start.dihedral:
        turns = quarter_turns(start.orders)
        residual = (residual * turns.conj()).real * turns
    # A strip gives values up to one fringe apart, and none between them.
    weight = ndimage.gaussian_filter1d(weight, SAMPLES_PER_FRINGE / 2, axis=1)
    weight += DAMPING * weight.mean(axis=1, keepdims=True)
    return residual * ratio(np.ones(weight.shape), weight).astype(np.float32)
