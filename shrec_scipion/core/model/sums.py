"""Layer lines summed in phase, with their Bessel orders still open.

Once the phases of the two basic lines are known along every filament, the data on each line can be summed
coherently without knowing its order. Other orders and flattenings are then tried quickly on the sums alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np

from shrec_scipion.core.helix.bessel import Equations, Posterior, RingBasis, Slices
from shrec_scipion.core.model.projection import Projection
from shrec_scipion.core.workers import Workers

# So many lines fit in the processor's cache.
LINES_AT_ONCE = 48


@dataclass(frozen=True)
class LineSums:
    """Coherent sums of l lines, in t groups of one tilt and flattening, at v frequencies V >= 0.

    A line with the values S(V) and S(-V) has the log likelihood
    Re(S(V)* right + S(-V)* left) - weight |S|² / 2.

    Attributes:
        right, left, weight: (t, l, v).
        heights, across, tilts_rad: (l,) Z and (v,) V in 1/Å, and (t,) each group's tilt.
        steps: (t,) each group's flattening, in the steps of a `RingBasis`.
    """

    right: np.ndarray
    left: np.ndarray
    weight: np.ndarray
    heights: np.ndarray
    across: np.ndarray
    tilts_rad: np.ndarray
    steps: np.ndarray

    @staticmethod
    def of_both_sides(
        sums: np.ndarray, weights: np.ndarray, heights: np.ndarray, across: np.ndarray, tilts_rad: np.ndarray
    ) -> LineSums:
        """From (t, l, V of either sign) terms of the log likelihood 2 Re(S* sums) - weights |S|²."""
        middle = len(across) - 1
        once = np.where(across > 0, 2, 1).astype(np.float32)
        right, left = sums[..., middle:] * once, sums[..., middle::-1] * once
        weight = (weights[..., middle:] + weights[..., middle::-1]) * once
        return LineSums(right, left, weight, heights, across, tilts_rad, np.zeros(len(tilts_rad), int))

    @staticmethod
    def of_projection(projection: Projection, lines: np.ndarray) -> LineSums:
        """The sums in one strip of the model's lines with these indices, less the other lines' signal."""
        model, contrast = projection.model, np.float32(projection.track.contrast)
        residual = projection.without_background(projection.residual())[0]
        weight = projection.weights()[:, lines] * contrast**2
        sums, slices = (
            projection.sums(residual) * contrast,
            projection.slices(model.transforms(projection.step)),
        )
        cosines, sines = (
            sums[:, rows] + weight * slices[:, rows] for rows in (lines, lines + len(model.indices))
        )
        right, left = ((cosines - 1j * sines) / 2, (cosines + 1j * sines).conj() / 2)[
            :: projection.track.sense
        ]
        steps = np.full(len(weight), projection.step)
        return LineSums(
            right, left, weight, model.heights[lines], projection.view.across, projection.tilts_rad, steps
        )

    @staticmethod
    def joined(parts: Sequence[LineSums], tilt_step_rad: float) -> LineSums:
        """All the parts together. Groups of equal flattening and within a step in tilt are merged."""
        names = ("right", "left", "weight", "tilts_rad", "steps")
        right, left, weight, tilts, steps = (
            np.concatenate([getattr(part, name) for part in parts]) for name in names
        )
        keys, group = np.unique(np.c_[steps, np.rint(tilts / tilt_step_rad)], axis=0, return_inverse=True)
        order = np.argsort(group, kind="stable")
        starts, size = np.searchsorted(group[order], np.arange(len(keys))), weight.sum(axis=(1, 2)) + 1e-30
        right, left, weight, tilts, size = (
            np.add.reduceat(each[order], starts) for each in (right, left, weight, tilts * size, size)
        )
        return LineSums(
            right, left, weight, parts[0].heights, parts[0].across, tilts / size, keys[:, 0].astype(int)
        )

    def equations(
        self, basis: RingBasis, orders: np.ndarray, lines: np.ndarray | slice = slice(None)
    ) -> Equations:
        """The normal equations of the chosen `lines`, given one Bessel order for each."""
        total = Equations({}, {})
        for step in np.unique(self.steps).tolist():
            own = slice(None) if self.steps.min() == self.steps.max() else self.steps == step
            cut = Slices.at_tilts(basis, orders, self.heights[lines], self.tilts_rad[own], self.across)
            data = self.right[own][:, lines] * cut.turn.conj() + self.left[own][:, lines] * cut.turn
            total += Equations({step: cut.spread(data)}, {step: cut.spread(self.weight[own][:, lines])})
        return total

    def solve(self, basis: RingBasis, orders: np.ndarray) -> Posterior:
        """The likeliest rings under these (l,) orders."""
        return basis.solve(self.equations(basis, orders), orders)

    def gains(
        self,
        basis: RingBasis,
        choices: np.ndarray,
        workers: Workers,
        more_steps: int = 0,
        flattening_angstrom: float = 0.0,
    ) -> np.ndarray:
        """(c, l) each line's evidence under each choice of Bessel orders.

        Args:
            choices: (c, l) an order for every line, in each of c trials.
            more_steps: every tube is taken as this many steps flatter than it was summed.
            flattening_angstrom: the sample's mean flattening before that, which the radial prior needs.
        """
        # Many choices give a line the same order, so each line is solved once for each order.
        line = np.tile(np.arange(choices.shape[1]), len(choices))
        trials, which = np.unique(np.c_[line, choices.ravel()], axis=0, return_inverse=True)
        flattening = flattening_angstrom + more_steps * basis.flattening_step_angstrom

        def gain_of(start: int) -> np.ndarray:
            lines, orders = trials[start : start + LINES_AT_ONCE].T
            return basis.solve(
                self.equations(basis, orders, lines).flattened_by(more_steps), orders, flattening
            ).gain

        return np.concatenate(workers.map(gain_of, range(0, len(trials), LINES_AT_ONCE)))[which].reshape(
            choices.shape
        )
