"""The data on the lines of one lattice, and their products with a model."""

from __future__ import annotations

import numpy as np

from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.lattice.bessel import BesselBasis, LineShapes
from shrec_scipion.core.lattice.lattice import Lattice
from shrec_scipion.core.lattice.pieces import Pieces

# Two lines are treated as overlapping when that can change a piece's likelihood by this many nats.
OVERLAP_NATS = 0.2


def conjugate_where(reversed_: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, changed in place to their conjugates where their leading axes are reversed."""
    sign = np.where(reversed_, -1, 1).astype(np.float32)
    values.imag *= sign.reshape(sign.shape + (1,) * (values.ndim - sign.ndim))
    return values


class Lines:
    """l lines on the p pieces of f strips. A view is a polarity and a tilt; each strip is given w of them.

    Attributes:
        indices: (l, 2) the lines' (h, k).
        rows: (f, l) after `read`, their places on the grid of heights.
        data, transfer: (p, l, v) and (f, l, v), after `read`.
        across_angstrom, shift_cost: (p,) and (f,), the shifts that the next `read` undoes, and their price.
    """

    def __init__(self, pieces: Pieces, basis: BesselBasis, lattice: Lattice, indices: np.ndarray) -> None:
        self.pieces, self.basis, self.indices, self.strip = pieces, basis, indices, pieces.strip
        self.orders, self.heights = indices @ lattice.orders, indices @ lattice.heights
        self.spans = [slice(start, stop) for start, stop in zip(pieces.starts, pieces.starts[1:])]
        self.across_angstrom, self.shift_cost = np.zeros(len(self.strip)), np.zeros(len(self.spans))

    def read(self, rates: np.ndarray) -> None:
        """Read each strip's lines where its (f, 2) rates, the heights of the two basic lines, put them."""
        self.rows = self.pieces.index(rates @ self.indices.T)
        self.data = self.shifted_data(0)
        self.transfer = self.pieces.transfer[np.arange(len(rates))[:, None], self.rows]

    def shifted_data(self, rows: int) -> np.ndarray:
        """(p, l, v) the data, this many rows of the grid above each line."""
        where = np.clip(self.rows + rows, 0, len(self.pieces.heights) - 1)[self.strip]
        data = self.pieces.spectra[np.arange(len(where))[:, None], where]
        if self.across_angstrom.any():
            data *= unit_phasors(2 * np.pi * np.outer(self.across_angstrom, self.pieces.band.across))[:, None]
        return data

    def shapes(self, tilts_rad: np.ndarray) -> LineShapes:
        """The lines at (t,) tilts."""
        return LineShapes(self.basis, self.orders, self.heights, tilts_rad)

    def seen(self, profiles: np.ndarray, tilts_rad: np.ndarray) -> np.ndarray:
        """(f, w, l, v) the lines with these profiles at (f, w) tilts, before the CTF."""
        return self.shapes(tilts_rad.ravel()).seen(profiles).reshape(*tilts_rad.shape, len(self.indices), -1)

    def with_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """(l + q, 2) the indices of the lines, then of the beats between (q, 2) pairs of them."""
        return np.r_[self.indices, self.indices[pairs[:, 0]] - self.indices[pairs[:, 1]]]

    def overlapping(self, power: np.ndarray) -> np.ndarray:
        """(q, 2) the pairs that matter most, given each line's (l, v) power in one column."""
        rows = np.median(self.rows, axis=0).astype(int)
        window = np.abs(self.pieces.windows[:, : len(self.pieces.heights)]).mean(axis=0)
        size = np.sqrt(power)
        effect = np.triu(window[np.abs(rows[:, None] - rows)] * (size @ size.T), 1).ravel()
        chosen = np.argsort(-effect)[: 2 * len(rows)]
        return np.column_stack(np.divmod(chosen[effect[chosen] > OVERLAP_NATS], len(rows)))

    def overlaps(self, pairs: np.ndarray, reversed_: np.ndarray, rows: int = 0) -> np.ndarray:
        """(p, w, q) what each piece's window lets the second line of a pair add to the first."""
        gap = (self.rows[:, pairs[:, 0]] - self.rows[:, pairs[:, 1]] + rows)[self.strip]
        window = np.take_along_axis(self.pieces.windows, gap, axis=1)
        return conjugate_where(reversed_[self.strip], np.repeat(window[:, None], reversed_.shape[1], axis=1))

    def terms(
        self, seen: np.ndarray, reversed_: np.ndarray, pairs: np.ndarray, slope_rows: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's (p, w, l + q) terms, as `phases.locate` takes them, and its (f, w, l) energies.

        A piece's log likelihood is the series of its terms less its columns times the sum of the energies.
        With `slope_rows`, the terms are the difference between that many rows above and below.
        """
        data, overlaps = self.data, self.overlaps(pairs, reversed_, slope_rows)
        if slope_rows:
            data = self.shifted_data(slope_rows) - self.shifted_data(-slope_rows)
            overlaps -= self.overlaps(pairs, reversed_, -slope_rows)
        facing = conjugate_where(~reversed_, seen.copy())
        match = np.empty((len(data), *seen.shape[1:3]), np.complex64)
        for span, model in zip(self.spans, facing):
            match[span] = (data[span].transpose(1, 0, 2) @ model.transpose(1, 2, 0)).transpose(1, 2, 0)
        model = seen * self.transfer[:, None]
        energy = np.einsum("fwlv,fwlv->fwl", model.view(np.float32), model.view(np.float32))
        cross = np.einsum("fwqv,fwqv->fwq", model[:, :, pairs[:, 0]].conj(), model[:, :, pairs[:, 1]])
        terms = [conjugate_where(reversed_[self.strip], match), -cross[self.strip] * overlaps]
        return np.concatenate(terms, axis=2), energy
