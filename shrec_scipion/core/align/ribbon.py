"""The global search for an amyloid's track: first its cross-section, then its rungs.

An amyloid's layer lines come in two bunches, and within a bunch they overlap. So no few of them can stand for
the rest, as `Placer` assumes. But each bunch answers a question of its own. The equator does not depend on
the tilt, and gives the azimuth and the axis. With those held, the cross-β line gives the tilt and the height.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import repeat

import numpy as np

from shrec_scipion.core.align.piecewise import (
    JUMP_COST,
    PIECE_SPACING_ANGSTROM,
    PiecewisePlacer,
    Scored,
    best_chain_on_grid,
    extended,
    jump_costs,
    pieces_of,
)
from shrec_scipion.core.filaments.curves import Points, Stiffness, best_chain
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.helix.amyloid import is_cross_beta
from shrec_scipion.core.helix.bessel import Slices
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.prior import AXIS_SLOPE, WANDER_ANGSTROM
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View

# The cross-section is matched to this resolution. Its axis and its outer wall move in quarters of that.
SECTION_ANGSTROM = 8.0
STEP_ANGSTROM = SECTION_ANGSTROM / 4
# The axis is sought within this share of the radius from the strip's middle row.
LARGEST_SHIFT = 0.4
# Columns are summed over this length, in which a typical amyloid's outer wall moves by about one step.
BIN_ANGSTROM = 12.0
# The rungs' phase is tried at so many points.
RUNG_PHASES = 16


def as_ribbon(model: HelixModel) -> HelixModel | None:
    """An amyloid's model, with the section's first line and the cross-β line as basic lines. Else None."""
    rows = model.lattice.coarsest(model.basis.radius_angstrom)
    fold, order = rows @ model.lattice.orders
    if not (model.is_bunched and fold):
        return None
    rows[1] -= round(order / fold) * rows[0]
    ribbon = model.rebased(rows)
    has_rungs = is_cross_beta(ribbon.lattice.heights[1]) and ribbon.indices.any(axis=0).all()
    return ribbon if has_rungs else None


def section_profiles(model: HelixModel, phases: np.ndarray, across: np.ndarray) -> np.ndarray:
    """(a, v) the transforms of the cross-section's projections, at a sense of 1.

    Args:
        model: its first basic line is the section's.
        phases: (a,) of that line.
        across: (v,) frequencies in 1/Å.
    """
    own, basis = model.indices[:, 1] == 0, model.basis
    cut = Slices.at_tilts(basis, model.orders[own], model.heights[own], np.zeros(1), across)
    lines = cut.sample(model.transforms(basis.step_of(model.flexibility.flattening_angstrom))[own])[0]
    waves = unit_phasors(np.outer(phases, model.indices[own, 0]))[..., None]
    return (cut.turn[0] * (lines * waves).real).sum(axis=1)


class RibbonPlacer(PiecewisePlacer):
    """Places strips against all the lines of a model from `as_ribbon`.

    The section's phase, that of the first basic line, is sampled at `a` points.
    """

    def __init__(self, model: HelixModel, view: View) -> None:
        basis, fold = model.basis, abs(model.lattice.orders[0])
        count = int(2 * np.pi * basis.radius_angstrom / fold / STEP_ANGSTROM)
        self._phases = 2 * np.pi * np.arange(count) / count
        self._transforms = model.transforms(basis.step_of(model.flexibility.flattening_angstrom))
        super().__init__(model, view, abs(model.lattice.heights[1]))
        reach = int(LARGEST_SHIFT * basis.radius_angstrom / STEP_ANGSTROM)
        self._shifts = np.arange(-reach, reach + 1) * STEP_ANGSTROM

        across = self._across[self._across * SECTION_ANGSTROM < 1]
        self._profiles = section_profiles(model, self._phases, across)

    def _try_tilts(self, tilts_rad: np.ndarray) -> None:
        model, self._tilts = self.model, tilts_rad
        own, height = np.abs(model.indices[:, 1]) == 1, model.lattice.heights[1]
        across = self._across[np.hypot(height, self._across) * model.basis.resolution_angstrom < 1]
        cut = Slices.at_tilts(model.basis, model.orders[own], model.heights[own], tilts_rad, across)
        harmonics, sides = model.indices[own].T
        values = cut.sample(self._transforms[own])
        values = np.where(sides[:, None] > 0, values, values.conj())
        # A steep tilt moves the bunch beyond the resolution.
        values[abs(height) * model.basis.resolution_angstrom > np.cos(tilts_rad)] = 0
        lines = np.concatenate([values * cut.turn.conj(), values * cut.turn], axis=2)
        # (a, t, 2 v) the cross-β bunch, at -V and then at V.
        self._rungs = np.tensordot(unit_phasors(np.outer(self._phases, harmonics * sides)), lines, (1, 1))
        self._rung_power = np.add(*np.split(np.abs(self._rungs) ** 2, 2, axis=2))

    def _scored_tracks(self, view: View, start: Track, sideways: bool) -> Scored:
        """The axis is always sought afresh, since that costs little."""
        strip = _BinnedStrip(view, start)
        found = []
        for sense in (1, -1):
            section_gain, phases, axis = self._section_along(strip, sense)
            rung_gain, track = self._with_rungs(strip, replace(start, sense=sense), phases, axis)
            found.append((section_gain + rung_gain, track))
        return sorted(found, key=lambda pair: -pair[0])

    def _section_along(self, strip: _BinnedStrip, sense: int) -> tuple[float, np.ndarray, Points]:
        """The best chain's log likelihood, the section's (p,) unwrapped phase in each piece, and the axis."""
        view, count, lattice = strip.view, self._profiles.shape[1], self.model.lattice
        across, power = self._across[:count], view.transfer_at(np.zeros(1))[0, :count] ** 2
        # Within one piece the section is confused with the background.
        columns = (strip.windows @ strip.fill).max()
        trust = 1 / (1 + columns * power * np.interp(across, *self.model.background))
        profiles = self._profiles if sense > 0 else self._profiles.conj()
        ramps = unit_phasors(2 * np.pi * np.outer(self._shifts, across)) * trust.astype(np.float32)
        data = strip.summed(strip.data[:, :count])[:, None] * ramps
        scores = data.view(np.float32) @ np.ascontiguousarray(profiles).view(np.float32).T
        scores -= np.outer(strip.fill, np.abs(profiles) ** 2 @ (power * trust) / 2)[:, None]

        # Each bin's scores are moved to the phase that the section would have at the strip's start.
        twist = -2 * np.pi * sense * lattice.heights[0] * np.mean(1 / np.cos(self._tilts))
        places = np.rint(twist * strip.bins_angstrom / self._phases[1]).astype(int)
        places = (places[:, None, None] + np.arange(len(self._phases))) % len(self._phases)
        scores = np.tensordot(strip.windows, np.take_along_axis(scores, places, axis=2), 1)
        spread = self._phase_spreads()[0]
        shifts, phases, gain = best_chain_on_grid(
            scores,
            jump_costs(self._shifts, np.hypot(AXIS_SLOPE * PIECE_SPACING_ANGSTROM, STEP_ANGSTROM)),
            jump_costs(self._phases, np.hypot(spread, self._phases[1]), 2 * np.pi),
        )
        axis = Points(strip.centres_angstrom, self._shifts[shifts], np.zeros(len(shifts)))
        return gain, np.unwrap(self._phases[phases]) + twist * strip.centres_angstrom, axis

    def _with_rungs(
        self, strip: _BinnedStrip, start: Track, phases: np.ndarray, axis: Points
    ) -> tuple[float, Track]:
        """The cross-β line's log likelihood, and the whole track, for the result of `_section_along`."""
        view, centres, count = strip.view, strip.centres_angstrom, self._rung_power.shape[2]
        stiffness = Stiffness(WANDER_ANGSTROM / self.model.flexibility.bend**2, STEP_ANGSTROM / 2)
        offsets = stiffness.smooth(axis, view.along_angstrom)
        data = strip.data[:, :count] * unit_phasors(2 * np.pi * np.outer(offsets, self._across[:count]))
        data = np.concatenate([data, data.conj()][:: start.sense], axis=1)

        # A tilted filament is foreshortened, which raises its line. The bins take out the mean of that.
        heights = self.model.lattice.heights[1] / np.cos(self._tilts)
        rates = -2 * np.pi * start.sense * heights
        data = strip.summed(data * unit_phasors(rates.mean() * view.along_angstrom % (2 * np.pi))[:, None])
        twist = -2 * np.pi * start.sense * self.model.lattice.heights[0]
        at_bins = (
            extended(strip.bins_angstrom, centres, phases - twist * centres) + twist * strip.bins_angstrom
        )
        azimuths = np.rint(at_bins / self._phases[1]).astype(int) % len(self._phases)
        match = (self._rungs[azimuths] @ data[..., None])[..., 0] / 2
        match *= unit_phasors(np.outer(strip.bins_angstrom, rates - rates.mean()))
        match = strip.windows @ match * np.exp(-1j * np.outer(centres, rates))
        power = np.einsum("atv,tv->at", self._rung_power, view.transfer_at(heights)[:, :count] ** 2)
        energy = strip.windows * strip.fill @ power[azimuths] / 8

        chain = self._chain_tilts(np.abs(match) - energy)
        pieces, tilt = np.arange(len(chain)), np.interp(start.along_angstrom, centres, self._tilts[chain])
        height = -start.sense * start.spacing_angstrom * np.cumsum(1 / np.cos(tilt))
        height -= height.mean()
        ideal = 2 * np.pi * np.outer(self.model.lattice.heights, start.at(height, centres))
        trials = 2 * np.pi * np.arange(RUNG_PHASES) / RUNG_PHASES
        scores = (match[pieces, chain, None] * np.exp(1j * (ideal[1][:, None] + trials))).real
        jumps = jump_costs(trials, np.hypot(self._phase_spreads()[1], trials[1]), 2 * np.pi)
        best = best_chain(scores, repeat(np.minimum(jumps, JUMP_COST)))
        moves = np.linalg.solve(self.model.lattice.to_phases, [phases - ideal[0], np.unwrap(trials[best])])
        rot, slip = (extended(start.along_angstrom, centres, each) for each in moves)
        across = stiffness.smooth(axis, start.along_angstrom)
        track = replace(
            start, rot_rad=rot, height_angstrom=height + slip, tilt_rad=tilt, across_angstrom=across
        )
        return float(scores[pieces, best].sum() - energy[pieces, chain].sum()), track


class _BinnedStrip:
    """The columns of a strip that fit, in b short bins and p pieces.

    Attributes:
        data: (u, v) the matched-filtered strip, about its own middle row.
        fill: (b,) the number of columns in each bin.
        windows: (p, b) each bin's weight in each piece.
    """

    def __init__(self, view: View, track: Track) -> None:
        along, count = view.along_angstrom, view.frequency_count
        used = (view.covered & (track.fits | ~track.fits.any())[track.knots_of(along)]).astype(np.float32)
        ramp = unit_phasors(-2 * np.pi * np.outer(view.axis_angstrom, view.across[:count]))
        self.view, self.data = view, view.matched[:, :count] * ramp * used[:, None]
        self._starts = np.arange(0, len(along), max(1, round(BIN_ANGSTROM / view.step_angstrom)))
        sizes = self.summed(np.ones_like(used))
        self.fill, self.bins_angstrom = self.summed(used), self.summed(along) / sizes
        self.centres_angstrom, windows = pieces_of(view)
        self.windows = self.summed(windows.T).T / sizes

    def summed(self, columns: np.ndarray) -> np.ndarray:
        """From (u, ...) to (b, ...)."""
        return np.add.reduceat(columns, self._starts)
