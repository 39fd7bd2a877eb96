"""Searching for the symmetries that index the layer lines of class averages."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Iterable, Iterator, Sequence

import numpy as np
from scipy import signal

from shrec_scipion.core.geometry import mirror_symmetry, wrap
from shrec_scipion.core.symmetry.bessel import APART_HEIGHTS, SOFT_EDGE, LineModel
from shrec_scipion.core.symmetry.fitting import FEWEST_RISES, subgroups, supergroups
from shrec_scipion.core.symmetry.net import layer_lines, same_net, spanned_by
from shrec_scipion.core.symmetry.spectrum import EQUATOR_HEIGHTS, Spectrum
from shrec_scipion.core.types import Symmetry

TILT_STEP_DEG = 1.5
TILTS_DEG = TILT_STEP_DEG * np.arange(-8, 9)
TILT_SPREAD_DEG = 6.0
HEIGHT_STEPS, MOST_STEPS = 6, 4
# The axis is moved sideways in steps of this share of the finest spacing, up to this many either way.
SHIFT_STEP_CYCLES, SHIFT_STEPS = 0.1, 4
# Nets are drawn through pairs of this many lines, each under this many of its likeliest orders.
SEED_LINES, SEED_ORDERS = 5, 8
# How many nets go on to each step: nudged, scored exactly, climbed, and climbed to the top.
NUDGED, SHORTLIST, CLIMBED, FINALISTS = 400, 60, 9, 5
# The nudges, in resolved heights. They are fine because a line's move is a multiple of its waves'.
NUDGES = np.array(list(itertools.product(np.linspace(-0.4, 0.4, 9), repeat=2)))
# Proteins do not pack closer on a wall than one in this area. A net of more coefficients than this would fit
# any image.
SMALLEST_CELL_ANGSTROM2, MOST_COEFFICIENTS = 150.0, 2800


@dataclass(frozen=True)
class Indexing:
    """A right-handed symmetry, the evidence of all views, and each view's tilt and shift across the axis."""

    symmetry: Symmetry
    tilts_deg: tuple[float, ...]
    evidence: float
    shifts_angstrom: tuple[float, ...]


class Indexer:
    """Compares symmetries on some views of one filament."""

    def __init__(self, spectra: Sequence[Spectrum], model: LineModel, lines_per_angstrom: np.ndarray) -> None:
        self.model = model
        self.spectra = [_centred(model.cropped(spectrum), model, lines_per_angstrom) for spectrum in spectra]
        self.length = float(np.median([spectrum.length_angstrom for spectrum in spectra]))
        self.heights = np.arange(0, model.limit_per_angstrom, 1 / (HEIGHT_STEPS * self.length))
        tables = np.array([model.single_lines(each, self.heights, TILTS_DEG) for each in self.spectra])
        tables[..., self.heights * self.length < EQUATOR_HEIGHTS] = 0
        # (order, height, view, tilt)
        self.tables = np.ascontiguousarray(tables.transpose(2, 3, 0, 1))
        self.best_over_tilts = self.tables.max(axis=3).sum(axis=2)

    def search(self, cn: int | None = None) -> list[Indexing]:
        """The best symmetries, best first. With `cn`, only those of that order."""
        found: list[Indexing] = []
        climbed: list[Indexing] = []
        symmetries: Iterable[Symmetry] = self._seeds()
        for share in (1, 3):
            wanted = [each for each in symmetries if cn in (None, each.cn) and self._plausible(each)]
            rough = sorted(
                (self._rough(each) for each in dict.fromkeys(wanted)), key=lambda each: -each.evidence
            )
            rough = [self._rough(each.symmetry, NUDGES) for each in rough[: NUDGED // share]]
            rough = _distinct(rough, found, SHORTLIST // share)
            fresh = _distinct([self._exact(each.symmetry, each) for each in rough])
            found += fresh
            climbed = _distinct(climbed + [self._climbed(each, 1.0) for each in fresh[: CLIMBED // share]])
            symmetries = [rival for each in climbed[:3] for rival in self._neighbours(each.symmetry)]
        return _distinct([self._climbed(each, 0.4) for each in climbed[:FINALISTS]])

    def is_spanned(self, symmetry: Symmetry) -> bool:
        """Whether two of the net's waves lie within reach. If only one does, its rise is arbitrary."""
        orders, heights = self._main_waves(symmetry)
        frequency = np.hypot(orders[1] / (2 * np.pi * self.model.radius_angstrom), heights[1])
        return bool(frequency < (1 - SOFT_EDGE) * self.model.limit_per_angstrom)

    def errors(self, best: Indexing) -> tuple[float, float]:
        """Of rise (Å) and twist (°): how far each can move, the other following, for a loss of one nat."""
        orders, heights = self._main_waves(best.symmetry)
        step, moves = 0.1 / self.length, []
        for change in step * np.eye(2):
            ends = [self._through(orders, heights + sign * change, best) for sign in (1, -1)]
            loss = max(best.evidence - (ends[0].evidence + ends[1].evidence) / 2, 0.1)
            rise = ends[0].symmetry.rise_angstrom - ends[1].symmetry.rise_angstrom
            twist = wrap(ends[0].symmetry.twist_deg - ends[1].symmetry.twist_deg, 360 / best.symmetry.cn)
            moves.append(np.array([rise, twist]) / 2 / np.sqrt(loss))
        rise, twist = np.hypot(*moves)
        # A tilt that is off by a step of its grid stretches the view.
        tilt, slack = np.radians(np.mean(np.abs(best.tilts_deg))), np.radians(TILT_STEP_DEG)
        return float(np.hypot(rise, best.symmetry.rise_angstrom * (tilt + slack / 2) * slack)), float(twist)

    def _seeds(self) -> Iterator[Symmetry]:
        """The nets through pairs of strong lines. One height may hold two orders."""
        table = self.best_over_tilts[self.model.top_order :]
        best = table.max(axis=0)
        peaks = signal.find_peaks(best, 0, distance=HEIGHT_STEPS)[0]
        waves = []
        for peak in peaks[np.argsort(-best[peaks], kind="stable")[:SEED_LINES]]:
            waves += [(order, self.heights[peak]) for order in np.argsort(-table[:, peak])[:SEED_ORDERS]]
        for (first, low), (second, high) in itertools.combinations_with_replacement(waves, 2):
            for sign in (1, -1):
                symmetry = spanned_by((first, sign * second), (low, high))
                if symmetry:
                    yield symmetry

    def _neighbours(self, symmetry: Symmetry) -> Iterator[Symmetry]:
        """Nets with the same main heights under nearby orders, and nets with more or fewer lines."""
        yield from subgroups(symmetry)
        yield from supergroups(symmetry)
        orders, heights = self._main_waves(symmetry)
        for first, second, sign in itertools.product(range(-2, 3), range(-2, 3), (1, -1)):
            rival = spanned_by((orders[0] + first, sign * orders[1] + second), heights)
            if rival:
                yield rival

    def _main_waves(self, symmetry: Symmetry) -> tuple[np.ndarray, np.ndarray]:
        """Orders and heights of the two longest waves that span the net (Lagrange's reduction)."""
        scale = np.array([1 / (2 * np.pi * self.model.radius_angstrom), 1])
        first = np.array([symmetry.cn, -symmetry.cn * symmetry.twist_deg / 360 / symmetry.rise_angstrom])
        second = np.array([0, 1 / symmetry.rise_angstrom])
        while True:
            first, second = sorted((first, second), key=lambda wave: float(np.hypot(*(wave * scale))))
            steps = round((first * scale**2) @ second / ((first * scale**2) @ first))
            if steps == 0:
                return np.rint([first[0], second[0]]).astype(int), np.array([first[1], second[1]])
            second = second - steps * first

    def _plausible(self, symmetry: Symmetry) -> bool:
        cell = 2 * np.pi * self.model.radius_angstrom * symmetry.rise_angstrom / symmetry.cn
        lines = np.pi / 2 * self.model.limit_per_angstrom**2 * cell
        repeats = symmetry.rise_angstrom * FEWEST_RISES <= self.length
        return bool(
            repeats and cell >= SMALLEST_CELL_ANGSTROM2 and lines * len(self.model.radii) <= MOST_COEFFICIENTS
        )

    def _rough(self, symmetry: Symmetry, shifts: np.ndarray | None = None) -> Indexing:
        """By the sum of single lines, at the best of some (k, 2) shifts of the two main waves' heights.

        Of overlapping lines of one parity only the best counts.
        """
        order, height = layer_lines(symmetry, self.model.radius_angstrom, self.heights[-1])
        near = np.abs(height[:, None] - height) * self.length < APART_HEIGHTS / 2
        rivals = near & ((order[:, None] - order) % 2 == 0)
        row, column = order + self.model.top_order, np.rint(height / self.heights[1]).astype(int)
        strength = self.best_over_tilts[row, column]
        hidden = (rivals & (strength[:, None] < strength)).any(axis=1)
        columns = column[None]
        if shifts is not None:
            main = np.array(self._main_waves(symmetry))
            moves = shifts / self.length @ np.linalg.solve(main, np.array([order, height]))
            columns = np.clip(
                np.rint((height + moves) / self.heights[1]).astype(int), 0, len(self.heights) - 1
            )
        lines = self.tables[row, columns]
        lines[:, hidden] = np.minimum(lines[:, hidden], 0)
        totals = lines.sum(axis=1) + _tilt_prior(TILTS_DEG)
        best = int(np.argmax(totals.max(axis=2).sum(axis=1)))
        tilts = TILTS_DEG[totals[best].argmax(axis=1)]
        if shifts is not None:
            symmetry = spanned_by(main[0], main[1] + shifts[best] / self.length) or symmetry
        return _right_handed(
            Indexing(symmetry, tuple(tilts), float(totals[best].max(axis=1).sum()), (0.0,) * len(tilts))
        )

    def _view_evidence(self, view: int, symmetry: Symmetry, tilt_deg: float, shift_angstrom: float) -> float:
        spectrum = self.spectra[view].shifted(shift_angstrom)
        return self.model.evidence(spectrum, symmetry, tilt_deg) + float(_tilt_prior(tilt_deg))

    def _exact(self, symmetry: Symmetry, start: Indexing) -> Indexing:
        """This symmetry, at the tilts and shifts of `start`."""
        views = enumerate(zip(start.tilts_deg, start.shifts_angstrom))
        total = sum(self._view_evidence(view, symmetry, *place) for view, place in views)
        return replace(start, symmetry=symmetry, evidence=total)

    def _through(self, orders: np.ndarray, heights: np.ndarray, start: Indexing) -> Indexing:
        return self._exact(spanned_by(orders, heights) or start.symmetry, start)

    def _climbed(self, best: Indexing, size: float) -> Indexing:
        """After a few steps uphill in each view's tilt and shift, and in the two main waves' heights."""
        best = self._moved_views(best, size)
        orders, heights = self._main_waves(best.symmetry)
        for change in size / (HEIGHT_STEPS * self.length) * np.array([[1, 1], [1, -1]]) / np.sqrt(2):
            for sign in (1, -1):
                start = best
                for _ in range(MOST_STEPS):
                    moved = self._through(orders, heights + sign * change, best)
                    if moved.evidence <= best.evidence:
                        break
                    best, heights = moved, heights + sign * change
                if best is not start:
                    break
        return _right_handed(best)

    def _moved_views(self, best: Indexing, size: float) -> Indexing:
        tilts, shifts, symmetry, total = list(best.tilts_deg), list(best.shifts_angstrom), best.symmetry, 0.0
        nudge, turn = size * SHIFT_STEP_CYCLES / self.model.limit_per_angstrom, size * TILT_STEP_DEG / 2
        for view, (tilt, shift) in enumerate(zip(best.tilts_deg, best.shifts_angstrom)):
            evidence, shifts[view] = max(
                (self._view_evidence(view, symmetry, tilt, trial), trial)
                for trial in (shift, shift - nudge, shift + nudge)
            )
            for trial in (tilt + turn, tilt - turn):
                # A lone view's lines must stay where they are seen, so the rise follows its tilt.
                factor = np.cos(np.radians(trial)) / np.cos(np.radians(tilt)) if len(tilts) == 1 else 1.0
                moved = replace(best.symmetry, rise_angstrom=float(best.symmetry.rise_angstrom / factor))
                found = self._view_evidence(view, moved, trial, shifts[view])
                if found > evidence:
                    evidence, tilts[view], symmetry = found, trial, moved
                    break
            total += evidence
        return Indexing(symmetry, tuple(tilts), total, tuple(shifts))


def _centred(spectrum: Spectrum, model: LineModel, lines_per_angstrom: np.ndarray) -> Spectrum:
    """About the axis that best suits the lines, each under its own best order. An ångström matters."""
    shifts = SHIFT_STEP_CYCLES / model.limit_per_angstrom * np.arange(-SHIFT_STEPS, SHIFT_STEPS + 1)
    tables = [
        model.single_lines(spectrum.shifted(shift), lines_per_angstrom, TILTS_DEG[::2]) for shift in shifts
    ]
    totals = np.max(tables, axis=2).sum(axis=2) + _tilt_prior(TILTS_DEG[::2])
    return spectrum.shifted(shifts[np.argmax(totals.max(axis=1))])


def _tilt_prior(tilt_deg: np.ndarray | float) -> np.ndarray | float:
    return -0.5 * (tilt_deg / TILT_SPREAD_DEG) ** 2


def _right_handed(found: Indexing) -> Indexing:
    """The mirror image of a helix gives the same view at the opposite tilt."""
    if found.symmetry.twist_deg >= 0:
        return found
    tilts = tuple(-tilt for tilt in found.tilts_deg)
    return replace(found, symmetry=mirror_symmetry(found.symmetry), tilts_deg=tilts)


def _distinct(found: list[Indexing], known: Sequence[Indexing] = (), most: int = SHORTLIST) -> list[Indexing]:
    kept: list[Indexing] = []
    for each in sorted(found, key=lambda each: -each.evidence):
        if len(kept) < most and not any(same_net(each.symmetry, other.symmetry) for other in (*kept, *known)):
            kept.append(each)
    return kept
