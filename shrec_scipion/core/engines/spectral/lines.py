"""The layer lines of a set of filaments: their heights, parities, strengths and rough Bessel orders."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from shrec_scipion.core.engines.lattice.orders import judge_orders
from shrec_scipion.core.engines.lattice.pieces import Pieces as LinePieces
from shrec_scipion.core.engines.spectral.pieces import (
    across_basis,
    finest_frequency,
    tube_rows,
)
from shrec_scipion.core.engines.spectral.settings import SPECTRAL
from shrec_scipion.core.engines.survey import Survey

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lines:
    """l layer lines, strongest first, on r frequencies across the axis.

    Attributes:
        height: (l,) in 1/Å.
        parity: (l,) 0 for even orders and 1 for odd.
        strength: (l,) as in `LayerLine`.
        order: (l,) the size of the Bessel order that fits best.
        noise: (l, r) the standard deviation of the noise.
    """

    height: np.ndarray
    parity: np.ndarray
    strength: np.ndarray
    order: np.ndarray
    noise: np.ndarray

    def __len__(self) -> int:
        return len(self.height)

    def lowest(self) -> int:
        """The index of the strong line of lowest order above 0.

        Every order is a multiple of Cn, so that is the likeliest to be Cn itself.
        """
        turning = (self.order > 0) & (
            self.strength >= SPECTRAL.strong_share * self.strength[self.order > 0].max(initial=0)
        )
        if not turning.any():
            return 0
        return int(
            np.argmax(turning & (self.order <= (1 + SPECTRAL.order_error) * self.order[turning].min()))
        )


def lines_of(survey: Survey) -> Lines:
    """The survey's certain layer lines, each with the order that fits it best."""
    pixel, rows = survey.pixel_angstrom, tube_rows(survey.strips[0], survey.radius_angstrom)
    found = [
        line for line in survey.layer_lines if line.is_certain and line.height < finest_frequency(pixel)
    ][: SPECTRAL.most_lines]
    heights, orders = np.array([line.height for line in found]), np.zeros(0, int)
    if found:
        basis = survey.basis(SPECTRAL.resolution_angstrom)
        pieces = LinePieces.of(survey.views(basis), survey.density.support_angstrom, survey.workers)
        judged = survey.workers.map(
            lambda line: judge_orders(pieces, basis, line), found, "Indexing layer lines"
        )
        orders = np.array([each.orders[each.probability.argmax()] for each in judged])
    log.info(
        "Layer lines: %s",
        [f"{1 / each.height:.1f} Å, {each.sigma:.0f} sd, order {n}" for each, n in zip(found, orders)],
    )
    frequency = np.hypot(heights[:, None], across_basis(rows.stop - rows.start, pixel)[0])
    noise = np.sqrt(survey.sample.noise.at(frequency)) / np.float32(pixel)
    return Lines(heights, orders % 2, np.array([line.strength for line in found]), orders, noise)
