"""The global search for a strip's track: every polarity, tilt, azimuth and height, piece by piece.

A piece's azimuth and height are equivalent to the phases of the two basic lines, a point on a torus. Each
piece is scored on a grid of tilts and phases. Viterbi's algorithm then chains the tilts, and then the phases.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from shrec_scipion.core.align.piecewise import (
    PIECE_REACH,
    PIECE_SPACING_ANGSTROM,
    PiecewisePlacer,
    Scored,
    best_chain_on_grid,
    extended,
    jump_costs,
    pieces_of,
)
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.helix.bessel import (
    Slices,
)
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.projection import Projection
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View

# Placing uses the strongest lines that together hold POWER_SHARE of the power, up to about MOST_LINES.
POWER_SHARE, MOST_LINES = 0.9, 64
# Each phase is sampled at POINTS_PER_TURN per period of a typical line, rounded up to one of GRID_SIZES.
POINTS_PER_TURN, GRID_SIZES = 8, np.array([1, 8, 12, 16, 24, 32, 48, 64, 96, 128])
# Sideways shifts of the axis reach about LARGEST_SHIFT of the radius, in steps of about SHIFT_STEP of a
# typical wavelength across the filament. There are at most MOST_SHIFTS to each side.
LARGEST_SHIFT, SHIFT_STEP, MOST_SHIFTS = 0.25, 0.2, 4


class Placer(PiecewisePlacer):
    """Places strips against a model's strongest lines. Any one `view` gives the frequency grid."""

    def __init__(self, model: HelixModel, view: View) -> None:
        basis, flexibility, across = model.basis, model.flexibility, view.across[: view.frequency_count]
        model = (
            model.rebased(model.lattice.coarsest(basis.radius_angstrom))
            if model.indices.any(axis=0).all()
            else model
        )
        level = Slices.at_tilts(basis, model.orders, model.heights, np.zeros(1), across)
        inside = np.hypot(model.heights[:, None], across) * basis.resolution_angstrom < 1
        power = (
            np.abs(level.sample(model.transforms(basis.step_of(flexibility.flattening_angstrom)))[0]) ** 2
            * inside
        ).sum(axis=1)[1:]
        ranked = np.argsort(-power)
        count = np.searchsorted(np.cumsum(power[ranked]), POWER_SHARE * power.sum()) + 1
        # Faint lines can be all that fixes one of the two phases, so some of them stay.
        chosen = ranked[: min(max(count, MOST_LINES // 4), MOST_LINES)]
        for along in (0, 1):
            chosen = np.union1d(chosen, ranked[model.indices[1:][ranked, along] != 0][: MOST_LINES // 6])
        self.model = model.only(np.isin(np.arange(len(model.indices)) - 1, chosen))
        indices, power = self.model.indices[1:], power[chosen].astype(float) + 1e-30

        typical = np.sqrt(power @ indices**2 / (power @ (indices != 0) + 1e-60))
        self._shape = GRID_SIZES[
            np.minimum(np.searchsorted(GRID_SIZES, POINTS_PER_TURN * typical), len(GRID_SIZES) - 1)
        ]
        self._phases = np.indices(self._shape).reshape(2, -1).T * 2 * np.pi / self._shape
        self._turns = unit_phasors(self._phases @ indices.T)
        heights = np.abs(self.model.heights[1:])
        height = np.sqrt(power @ heights**4 / (power @ heights**2 + 1e-60))
        super().__init__(self.model, view, height)
        along_lines = (
            np.abs(self._slices(basis.step_of(flexibility.flattening_angstrom))[len(self._tilts) // 2]) ** 2
        ).sum(axis=0)
        shift = SHIFT_STEP / np.sqrt(np.average(np.tile(self._across, 2) ** 2, weights=along_lines + 1e-30))
        count = int(np.clip(LARGEST_SHIFT * basis.radius_angstrom / shift, 1, MOST_SHIFTS))
        self._shifts = np.linspace(-1, 1, 2 * count + 1) * max(
            count * shift, min(LARGEST_SHIFT * basis.radius_angstrom, 1.5 * count * shift)
        )

    def _try_tilts(self, tilts_rad: np.ndarray) -> None:
        model, self._tilts = self.model, tilts_rad
        self._cuts = Slices.at_tilts(
            model.basis, model.orders[1:], model.heights[1:], tilts_rad, self._across
        )
        self._seen: dict[int, np.ndarray] = {}

    def _scored_tracks(self, view: View, start: Track, sideways: bool) -> Scored:
        found = self._both_ways(view, start)
        if not sideways:
            return found
        plain = self._unbent(start)
        moved = [
            self._both_ways(view, replace(plain, across_angstrom=plain.across_angstrom + shift))
            for shift in self._shifts
        ]
        return max([found, *moved], key=lambda pair: pair[0][0])

    def _both_ways(self, view: View, start: Track) -> Scored:
        model = self.model
        equator = Projection(
            view, model.only(np.zeros(len(model.indices), bool)), replace(start, contrast=1.0)
        )
        data = equator.residual()[:, : len(self._across)] * equator.used[:, None]
        centres, windows = pieces_of(view)
        windows *= equator.used
        seen = self._slices(equator.step)
        heights, length = model.heights[1:], windows.sum(axis=1)
        # Lines near the equator are down-weighted: within one piece they are confused with the background.
        ratio = (
            length.max()
            * view.transfer_at(np.zeros(1))[0, : len(self._across)] ** 2
            * np.interp(self._across, *model.background)
        )
        trust = (1 / (1 + np.outer(_overlap(heights) ** 2, ratio))).astype(np.float32)
        transfer = np.tile(view.transfer_at(heights)[:, : len(self._across)] * np.sqrt(trust), 2)
        match = self._match(view, data, centres, windows, seen * np.tile(trust, 2))
        own_energy = (np.abs(seen) ** 2 * transfer**2).sum(axis=(1, 2)) / 8
        shared_energy = self._shared_energy(seen[len(seen) // 2] * transfer)
        basis = np.concatenate([self._turns.real, -self._turns.imag], axis=1).T

        def scores(terms: np.ndarray, lengths: np.ndarray) -> np.ndarray:
            values = np.concatenate([terms.real, terms.imag], axis=-1) @ basis
            values -= lengths[..., None] * shared_energy
            return values

        by_tilt = scores(match, length[:, None]).max(axis=-1) - length[:, None] * own_energy
        found = []
        for sense, terms, gains in zip((1, -1), match, by_tilt):
            chain = self._chain_tilts(gains)
            tilt = np.interp(start.along_angstrom, centres, self._tilts[chain])
            height = -sense * start.spacing_angstrom * np.cumsum(1 / np.cos(tilt))
            track = replace(
                start, sense=sense, tilt_rad=tilt, height_angstrom=height - height.mean(), rot_rad=0 * tilt
            )
            advance = unit_phasors(
                2 * np.pi * (np.outer(track.at(track.height_angstrom, centres), heights) % 1)
            )
            phases, gain = self._chain_phases(scores(terms[np.arange(len(chain)), chain] * advance, length))
            offsets = np.linalg.solve(model.lattice.to_phases, phases.T)
            moved = track.moved(*(extended(start.along_angstrom, centres, each) for each in offsets))
            found.append((gain - length @ own_energy[chain], moved))
        return sorted(found, key=lambda pair: -pair[0])

    def _slices(self, step: int) -> np.ndarray:
        """(t, l, 2 v) each line at -V, and then at V."""
        if step not in self._seen:
            values = self._cuts.sample(self.model.transforms(step)[1:])
            self._seen[step] = np.concatenate(
                [values * self._cuts.turn.conj(), values * self._cuts.turn], axis=2
            )
        return self._seen[step]

    def _match(
        self, view: View, data: np.ndarray, centres: np.ndarray, windows: np.ndarray, seen: np.ndarray
    ) -> np.ndarray:
        """(2, p, t, l) each line's correlation with each of p pieces, in both polarities, at its centre."""
        reach = PIECE_REACH * PIECE_SPACING_ANGSTROM * 1.5
        # With this padding, taking the nearest frequency loses only a few per cent of a line's power.
        size = fft.next_fast_len(int(4 * reach / view.step_angstrom))
        padded = np.zeros((size, len(centres), data.shape[1]), np.complex64)
        for piece, (centre, window) in enumerate(zip(centres, windows)):
            used = np.flatnonzero(window)
            padded[used - round(centre / view.step_angstrom), piece] = data[used] * window[used, None]
        spectra = fft.fft(padded, axis=0, overwrite_x=True)
        # A tilted filament is foreshortened, which raises its lines.
        rows = np.rint(
            np.outer(1 / np.cos(self._tilts), self.model.heights[1:]) * size * view.step_angstrom
        ).astype(int)
        match = np.empty((2 * len(centres), *rows.shape), np.complex64)
        kinds = np.unique(rows[:, np.abs(rows[0]).argmax()], return_inverse=True)[1]
        for kind in range(kinds.max() + 1):
            own = np.flatnonzero(kinds == kind)
            row = rows[own[np.argsort(np.abs(self._tilts[own]))[len(own) // 2]]]
            lines = np.concatenate([spectra[row % size], spectra[-row % size].conj()], axis=2)
            both = np.concatenate([lines, lines.conj()], axis=1)
            match[:, own] = (both @ seen[own].transpose(1, 2, 0)).transpose(1, 2, 0)
        return match.reshape(2, len(centres), *rows.shape) / 2

    def _shared_energy(self, level: np.ndarray) -> np.ndarray:
        """(points,) at each point of the torus, what overlapping lines add to half a column's energy."""
        heights, count = self.model.heights[1:], len(self._across)
        opposite = np.roll(level, count, axis=1).conj()
        alike = (level.conj() @ level.T) * _overlap(heights[:, None] - heights) * (1 - np.eye(len(level)))
        facing = (opposite.conj() @ level.T) * _overlap(heights[:, None] + heights)
        turns = self._turns
        total = (turns.conj() @ alike.astype(np.complex64) + turns @ facing.astype(np.complex64)) * turns
        return total.real.sum(axis=1) / 8

    def _chain_phases(self, scores: np.ndarray) -> tuple[np.ndarray, float]:
        """The (p, 2) unwrapped phases of the best path through (p, points) scores, and its total score."""
        spreads = np.hypot(self._phase_spreads(), np.pi / self._shape)
        grids = [2 * np.pi * np.arange(size) / size for size in self._shape]
        jumps = [jump_costs(grid, spread, 2 * np.pi) for grid, spread in zip(grids, spreads)]
        *chains, total = best_chain_on_grid(scores.reshape(-1, *self._shape), *jumps)
        return np.unwrap([grid[chain] for grid, chain in zip(grids, chains)]).T, total


def _overlap(frequency: np.ndarray) -> np.ndarray:
    """The transform of a piece's weights, as a share of their sum."""
    cycles = 2 * PIECE_REACH * PIECE_SPACING_ANGSTROM * frequency
    return np.sinc(cycles) + (np.sinc(cycles - 1) + np.sinc(cycles + 1)) / 2
