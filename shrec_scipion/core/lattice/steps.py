"""The two steps of expectation-maximisation under one lattice: place the pieces, then refit the lines."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from shrec_scipion.core.lattice.bessel import BesselBasis, LineShapes, tilt_log_prior, unit_phasors
from shrec_scipion.core.lattice.lattice import Lattice
from shrec_scipion.core.lattice.orders import unknown_phase
from shrec_scipion.core.lattice.phases import locate
from shrec_scipion.core.lattice.pieces import Pieces

# Prior odds that a strip is ice or another kind, and that one piece of a good strip is damaged.
STRAY_STRIP, STRAY_PIECE = 0.25, 0.01
# Every tilt is tried on this many of the strongest lines; the best few are then tried on all.
SCANNED_LINES = 14
# Two lines are treated as overlapping when that can change a piece's likelihood by this many nats.
OVERLAP_NATS = 0.2


@dataclass(frozen=True)
class Placement:
    """Where f strips and their p pieces lie. Each strip keeps its w likeliest views, best first.

    Attributes:
        reversed, tilt_rad, share: (f, w) the views, and their probabilities.
        log_odds: (f,) nats for the model against noise, for each strip.
        phases: (p, 2) under the best view.
        density: (p, a, b) their probabilities, on a grid over the torus that starts at `phases`.
        expected: (f,) the log odds of a strip that matched the model exactly.
        pairs: (q, 2) the lines that overlap.
        moments: (p, w, l + q) the mean phase factor of each line, then of each pair, times `held`.
        held: (p, w) the probability that the piece has this view and is sound.
    """

    reversed: np.ndarray
    tilt_rad: np.ndarray
    share: np.ndarray
    log_odds: np.ndarray
    phases: np.ndarray
    density: np.ndarray
    expected: np.ndarray
    pairs: np.ndarray
    moments: np.ndarray
    held: np.ndarray

    @property
    def support(self) -> np.ndarray:
        """(f,) each strip's share in the evidence. One that the model does not fit adds nothing."""
        return np.logaddexp(self.log_odds, np.log(STRAY_STRIP)) - np.log1p(STRAY_STRIP)

    def on_lines(self, indices: np.ndarray, phases: np.ndarray) -> Placement:
        """The best views and these phases, taken as certain, for other lines."""
        held = self.held[:, :1]
        moments = unit_phasors(-phases @ indices.T)[:, None] * held[..., None]
        best = {name: getattr(self, name)[:, :1] for name in ("reversed", "tilt_rad", "share")}
        return replace(self, **best, phases=phases, pairs=np.zeros((0, 2), int), moments=moments, held=held)


def conjugate_where(reversed_: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, changed in place to their conjugates where their leading axes are reversed."""
    sign = np.where(reversed_, -1, 1).astype(np.float32)
    values.imag *= sign.reshape(sign.shape + (1,) * (values.ndim - sign.ndim))
    return values


class Lines:
    """The data on l lines of a lattice, and the steps that use them."""

    def __init__(
        self, pieces: Pieces, basis: BesselBasis, lattice: Lattice, indices: np.ndarray, tilts_rad: np.ndarray
    ) -> None:
        self.pieces, self.indices, self.tilts_rad = pieces, indices, tilts_rad
        self.shapes = LineShapes(basis, indices @ lattice.orders, indices @ lattice.heights, tilts_rad)
        self._strip = pieces.strip

    def read(self, rates: np.ndarray) -> None:
        """Read each strip's lines at the heights that its (f, 2) rates, those of the two basic lines, imply."""
        self.rows = self.pieces.index(rates @ self.indices.T)
        self.data = self.shifted_data(0)
        self.transfer = self.pieces.transfer[np.arange(len(rates))[:, None], self.rows]

    def shifted_data(self, rows: int) -> np.ndarray:
        """(p, l, v) the data, this many rows of the grid above each line."""
        where = np.clip(self.rows + rows, 0, len(self.pieces.heights) - 1)[self._strip]
        return self.pieces.spectra[np.arange(len(where))[:, None], where]

    def tilt_index(self, tilt_rad: np.ndarray) -> np.ndarray:
        """The nearest places on the grid of tilts."""
        place = np.rint((tilt_rad - self.tilts_rad[0]) / (self.tilts_rad[1] - self.tilts_rad[0]))
        return np.clip(place.astype(int), 0, len(self.tilts_rad) - 1)

    def overlaps(self, pairs: np.ndarray, reversed_: np.ndarray, rows: int = 0) -> np.ndarray:
        """(p, w, q) what each piece's window lets the second line of a pair add to the first."""
        gap = (self.rows[:, pairs[:, 0]] - self.rows[:, pairs[:, 1]] + rows)[self._strip]
        window = np.take_along_axis(self.pieces.windows, gap, axis=1)
        return conjugate_where(reversed_[self._strip], np.repeat(window[:, None], reversed_.shape[1], axis=1))

    def match(self, data: np.ndarray, seen: np.ndarray, reversed_: np.ndarray) -> np.ndarray:
        """(p, w, l) the products of the data with the (f, w, l, v) lines as each view sees them."""
        facing = conjugate_where(~reversed_, seen.copy())
        match = np.empty((len(data), *seen.shape[1:3]), np.complex64)
        for strip, (start, stop) in enumerate(zip(self.pieces.starts, self.pieces.starts[1:])):
            product = data[start:stop].transpose(1, 0, 2) @ facing[strip].transpose(1, 2, 0)
            match[start:stop] = product.transpose(1, 2, 0)
        return conjugate_where(reversed_[self._strip], match)

    def _overlapping(self, power: np.ndarray) -> np.ndarray:
        """(q, 2) the pairs that matter most, given each line's (l, v) power in one column."""
        rows = np.median(self.rows, axis=0).astype(int)
        window = np.abs(self.pieces.windows[:, : len(self.pieces.heights)]).mean(axis=0)
        size = np.sqrt(power)
        effect = np.triu(window[np.abs(rows[:, None] - rows)] * (size @ size.T), 1).ravel()
        chosen = np.argsort(-effect)[: 2 * len(rows)]
        return np.column_stack(np.divmod(chosen[effect[chosen] > OVERLAP_NATS], len(rows)))

    def _views(
        self, seen: np.ndarray, strongest: np.ndarray, earlier: Placement | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(f, w) polarities and tilt indices worth a full trial, by a scan that gives each line its own phase."""
        data, seen = self.data[:, strongest].transpose(1, 0, 2), seen[:, strongest].transpose(1, 2, 0)
        cost = (self.transfer[:, strongest] ** 2).reshape(len(self.transfer), -1) @ (
            np.abs(seen) ** 2
        ).reshape(-1, len(self.tilts_rad))
        cost = cost * self.pieces.per_strip(self.pieces.columns)[:, None] - tilt_log_prior(self.tilts_rad)
        gains = [unknown_phase(data @ facing)[0].sum(axis=0) for facing in (seen.conj(), seen.copy())]
        scores = np.stack([self.pieces.per_strip(gain) - cost for gain in gains], axis=1)
        tilts = scores.argmax(axis=2)
        reversed_ = np.tile([False, True], (len(tilts), 1))
        if earlier is not None:
            near = self.tilt_index(earlier.tilt_rad[:, :1]) + np.array([0, -1, 1])
            tilts = np.c_[tilts, np.clip(near, 0, len(self.tilts_rad) - 1)]
            reversed_ = np.c_[reversed_, earlier.reversed[:, [0, 0, 0]]]
        return reversed_, tilts

    def place(self, profiles: np.ndarray, earlier: Placement | None = None) -> Placement:
        """The expectation step, for (l, size) profiles. Tilts near `earlier` ones are tried as well."""
        pieces, every_tilt = self.pieces, self.shapes.seen(profiles)
        power = np.abs(every_tilt[len(every_tilt) // 2]) ** 2 * (self.transfer**2).mean(axis=0)
        strongest = np.argsort(-power.sum(axis=1))[:SCANNED_LINES]
        reversed_, tilts = self._views(every_tilt, strongest[power[strongest].any(axis=1)], earlier)
        seen, pairs = every_tilt[tilts], self._overlapping(power)
        match = self.match(self.data, seen, reversed_)
        seen *= self.transfer[:, None]
        energy = np.einsum("fwlv,fwlv->fw", seen.view(np.float32), seen.view(np.float32))
        cross = np.einsum("fwqv,fwqv->fwq", seen[:, :, pairs[:, 0]].conj(), seen[:, :, pairs[:, 1]])
        terms = np.concatenate([match, -cross[self._strip] * self.overlaps(pairs, reversed_)], axis=2)
        indices = np.r_[self.indices, self.indices[pairs[:, 0]] - self.indices[pairs[:, 1]]]
        torus = locate(terms.reshape(-1, len(indices)), indices)

        count = tilts.shape[1]
        piece_odds = torus.log_mean.reshape(-1, count) - energy[self._strip] * pieces.columns[:, None]
        sound_or_not = np.logaddexp(piece_odds, np.log(STRAY_PIECE))
        score = pieces.per_strip(sound_or_not) + tilt_log_prior(self.tilts_rad)[tilts] - np.log(2)
        name = 2 * tilts + reversed_
        score[np.tril(name[:, :, None] == name[:, None], -1).any(axis=2)] = -np.inf
        log_odds = np.logaddexp.reduce(score, axis=1)
        best = np.argsort(-score, axis=1, kind="stable")[:, :2]
        score, reversed_, tilts = (
            np.take_along_axis(each, best, axis=1) for each in (score, reversed_, tilts)
        )
        share = np.exp(score - np.logaddexp(np.logaddexp.reduce(score, axis=1), np.log(STRAY_STRIP))[:, None])
        rows = np.arange(len(piece_odds))[:, None] * count + best[self._strip]
        held = (share[self._strip] * np.exp(piece_odds - sound_or_not).ravel()[rows]).astype(np.float32)
        held[held < 1e-6] = 0
        moments = torus.moments(indices, rows.ravel()).reshape(*rows.shape, -1) * held[..., None]
        return Placement(
            reversed_,
            self.tilts_rad[tilts],
            share,
            log_odds,
            torus.phases[rows[:, 0]],
            torus.density[rows[:, 0]],
            np.take_along_axis(energy, best, axis=1)[:, 0] * pieces.per_strip(pieces.columns),
            pairs,
            moments,
            held,
        )

    def gather(self, placement: Placement, profiles: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The arguments of `LineShapes.solve`: each line in phase, less what `profiles` put on it from others."""
        count, pairs = len(self.indices), placement.pairs
        tilts = self.tilt_index(placement.tilt_rad)
        factors = conjugate_where(placement.reversed[self._strip], placement.moments[..., :count].copy())
        sums = np.empty((*tilts.shape, *self.data.shape[1:]), np.complex64)
        for strip, (start, stop) in enumerate(zip(self.pieces.starts, self.pieces.starts[1:])):
            product = factors[start:stop].transpose(2, 1, 0) @ self.data[start:stop].transpose(1, 0, 2)
            sums[strip] = product.transpose(1, 0, 2)
        columns = self.pieces.per_strip(placement.held * self.pieces.columns[:, None])
        used = np.nonzero(columns > 1e-3 * columns.max())
        sums, transfer = conjugate_where(placement.reversed, sums)[used], self.transfer[used[0]]
        if len(pairs) and profiles is not None:
            overlap = placement.moments[..., count:] * self.overlaps(pairs, placement.reversed)
            overlap = self.pieces.per_strip(overlap)[used]
            mixing = np.zeros((len(sums), count, count), np.complex64)
            mixing[:, pairs[:, 0], pairs[:, 1]], mixing[:, pairs[:, 1], pairs[:, 0]] = overlap, overlap.conj()
            sums -= transfer * (mixing @ (self.shapes.seen(profiles)[tilts[used]] * transfer))
        return sums, transfer**2 * columns[used][:, None, None], tilts[used]
