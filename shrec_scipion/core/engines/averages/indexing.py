"""The search for the lattices that index the layer lines of class averages.

Lattices are drawn through pairs of strong lines and scored roughly, as sums of single lines. The best get
their full evidence, and are refined together with each average's tilt and axis.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Iterable, Iterator, Sequence

import numpy as np
from scipy import signal

from shrec_scipion.core.engines.averages.evidence import APART_HEIGHTS, SOFT_EDGE, LineModel
from shrec_scipion.core.engines.averages.settings import AVERAGES
from shrec_scipion.core.engines.averages.spectrum import EQUATOR_HEIGHTS, Spectrum
from shrec_scipion.core.engines.map.fitting import FEWEST_RISES, is_same_symmetry
from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.helix.lattice import Lattice, sublattices, superlattices
from shrec_scipion.core.types import Symmetry

TILT_STEP_DEG = 1.5
TILTS_DEG = TILT_STEP_DEG * np.arange(-8, 9)
# Steps for each resolved height, which is one over an average's length; and the most that a refinement takes.
HEIGHT_STEPS, MOST_STEPS = 6, 4
# The axis is moved sideways in steps of this share of the resolution, up to this many either way.
SHIFT_STEP, SHIFT_STEPS = 0.1, 4
# Lattices are drawn through pairs of this many lines, each under this many of its likeliest orders.
SEED_LINES, SEED_ORDERS = 5, 8
# How many lattices go on to each step: adjusted roughly, given their full evidence, refined, and listed.
ADJUSTED, SHORTLIST, REFINED, FINALISTS = 400, 60, 9, 5
# The rough adjustments of the two basic lines, in resolved heights. Line (h, k) moves by multiples of them.
ADJUSTMENTS = np.array(list(itertools.product(np.linspace(-0.4, 0.4, 9), repeat=2)))
# A lattice with more coefficients than this would fit any image.
MOST_COEFFICIENTS = 2800


@dataclass(frozen=True)
class Indexing:
    """A right-handed, reduced lattice; its evidence in all averages; and each one's tilt and axis."""

    lattice: Lattice
    evidence: float
    tilts_deg: tuple[float, ...]
    shifts_angstrom: tuple[float, ...]

    @cached_property
    def symmetry(self) -> Symmetry:
        return self.lattice.symmetry


class Indexer:
    """Compares lattices on some averages of one kind of filament, whose layer lines lie at `heights`."""

    def __init__(self, spectra: Sequence[Spectrum], model: LineModel, heights: np.ndarray) -> None:
        self.model = model
        self.spectra = [_centred(model.cropped(spectrum), model, heights) for spectrum in spectra]
        self.length = float(np.median([spectrum.length_angstrom for spectrum in spectra]))
        self.heights = np.arange(0, 1 / model.resolution_angstrom, 1 / (HEIGHT_STEPS * self.length))

    def search(self, cn: int | None = None) -> list[Indexing]:
        """The best lattices, best first. With `cn`, only those of that order."""
        found: list[Indexing] = []
        refined: list[Indexing] = []
        lattices: Iterable[Lattice] = self._seeds()
        # The second round tries the rivals of the first one's winners, and is smaller.
        for fewer in (1, 3):
            wanted = {each.symmetry: each for each in lattices if self._is_plausible(each)}
            rough = [self._rough(each) for symmetry, each in wanted.items() if cn in (None, symmetry.cn)]
            rough.sort(key=lambda each: -each.evidence)
            rough = [self._rough(each.lattice, ADJUSTMENTS) for each in rough[: ADJUSTED // fewer]]
            rough = _distinct(rough, found, SHORTLIST // fewer)
            fresh = _distinct([self._moved(each, np.zeros(2)) for each in rough])
            found += fresh
            refined = _distinct(refined + [self._refined(each, 1.0) for each in fresh[: REFINED // fewer]])
            lattices = [rival for each in refined[:3] for rival in _rivals(each.lattice)]
        return _distinct([self._refined(each, 0.4) for each in refined[:FINALISTS]])

    def rank(self, lattices: Iterable[Lattice]) -> list[Indexing]:
        """Lattices that were found in other averages, refined on these and best first."""
        views, found = range(len(self.spectra)), []
        for lattice in lattices:
            table = np.array(
                [[self._in_view(view, lattice, tilt, 0.0) for tilt in TILTS_DEG] for view in views]
            )
            tilts = tuple(TILTS_DEG[table.argmax(axis=1)])
            start = Indexing(lattice, float(table.max(axis=1).sum()), tilts, (0.0,) * len(views))
            found.append(self._refined(self._refined(start, 1.0), 0.4))
        return _distinct(found)

    def is_spanned(self, lattice: Lattice) -> bool:
        """Whether both basic lines lie within the resolution. If only one does, the rise is arbitrary."""
        finer = np.linalg.norm(lattice.on_wall(self.model.radius_angstrom), axis=1).max()
        return bool(finer * self.model.resolution_angstrom < 1 - SOFT_EDGE)

    def errors(self, best: Indexing) -> tuple[float, float]:
        """Of rise (Å) and twist (°), from the curvature of the evidence in the two basic heights."""
        moves = []
        for change in 0.1 / self.length * np.eye(2):
            up, down = self._moved(best, change), self._moved(best, -change)
            loss = max(best.evidence - (up.evidence + down.evidence) / 2, 0.1)
            rise = up.symmetry.rise_angstrom - down.symmetry.rise_angstrom
            twist = wrap(up.symmetry.twist_deg - down.symmetry.twist_deg, 360 / best.symmetry.cn)
            moves.append(np.array([rise, twist]) / 2 / np.sqrt(loss))
        rise, twist = np.hypot(*moves)
        # A tilt w shortens the view by cos w, and w is known to about a step of its grid.
        tilt, slack = np.radians(np.mean(np.abs(best.tilts_deg))), np.radians(TILT_STEP_DEG)
        return float(np.hypot(rise, best.symmetry.rise_angstrom * (tilt + slack / 2) * slack)), float(twist)

    @cached_property
    def _singles(self) -> np.ndarray:
        """(order, height, average, tilt) the evidence of single lines."""
        tables = np.array([self.model.single_lines(each, self.heights, TILTS_DEG) for each in self.spectra])
        tables[..., self.heights * self.length < EQUATOR_HEIGHTS] = 0
        return np.ascontiguousarray(tables.transpose(2, 3, 0, 1))

    @cached_property
    def _best_singles(self) -> np.ndarray:
        """(order, height) the same, at each average's best tilt and summed."""
        return self._singles.max(axis=3).sum(axis=2)

    def _seeds(self) -> Iterator[Lattice]:
        """The lattices through pairs of strong lines. One height may hold two orders."""
        table = self._best_singles[self.model.top_order :]
        best = table.max(axis=0)
        peaks = signal.find_peaks(best, 0, distance=HEIGHT_STEPS)[0]
        lines = [
            (order, self.heights[peak])
            for peak in peaks[np.argsort(-best[peaks], kind="stable")[:SEED_LINES]]
            for order in np.argsort(-table[:, peak])[:SEED_ORDERS]
        ]
        for (first, low), (second, high) in itertools.combinations_with_replacement(lines, 2):
            for sign in (1, -1):
                yield Lattice(np.array([first, sign * second]), np.array([low, high]))

    def _is_plausible(self, lattice: Lattice) -> bool:
        if lattice.subunits_per_angstrom * self.length < 1:
            return False
        cell = 2 * np.pi * self.model.radius_angstrom / lattice.subunits_per_angstrom
        lines = np.pi / 2 * cell / self.model.resolution_angstrom**2
        return (
            lattice.symmetry.rise_angstrom * FEWEST_RISES <= self.length
            and cell >= AVERAGES.smallest_cell_angstrom2
            and lines * len(self.model.radii) <= MOST_COEFFICIENTS
        )

    def _rough(self, lattice: Lattice, adjustments: np.ndarray = ADJUSTMENTS[:1] * 0) -> Indexing:
        """By the sum of single lines, at the best of some (k, 2) adjustments of the basic heights.

        Of overlapping lines of one parity only the best counts.
        """
        lattice = lattice.reduced(self.model.radius_angstrom)
        indices, changes = self.model.lines(lattice), adjustments / self.length
        order, height = indices @ lattice.orders, indices @ lattice.heights

        def column(heights: np.ndarray) -> np.ndarray:
            return np.clip(np.rint(heights / self.heights[1]).astype(int), 0, len(self.heights) - 1)

        row = order + self.model.top_order
        near = np.abs(height[:, None] - height) * self.length < APART_HEIGHTS / 2
        strength = self._best_singles[row, column(height)]
        hidden = (near & ((order[:, None] - order) % 2 == 0) & (strength[:, None] < strength)).any(axis=1)
        lines = self._singles[row, column(height + changes @ indices.T)]
        lines[:, hidden] = np.minimum(lines[:, hidden], 0)
        totals = lines.sum(axis=1) + _tilt_prior(TILTS_DEG)
        best = int(np.argmax(totals.max(axis=2).sum(axis=1)))
        tilts, evidence = tuple(TILTS_DEG[totals[best].argmax(axis=1)]), float(totals[best].max(axis=1).sum())
        adjusted = Lattice(lattice.orders, lattice.heights + changes[best])
        return _right_handed(Indexing(adjusted, evidence, tilts, (0.0,) * len(tilts)))

    def _in_view(self, view: int, lattice: Lattice, tilt_deg: float, shift_angstrom: float) -> float:
        spectrum = self.spectra[view].shifted(shift_angstrom)
        return self.model.evidence(spectrum, lattice, tilt_deg) + float(_tilt_prior(tilt_deg))

    def _moved(self, start: Indexing, change: np.ndarray) -> Indexing:
        """With the (2,) change of the basic heights, and the full evidence."""
        lattice = Lattice(start.lattice.orders, start.lattice.heights + change)
        views = enumerate(zip(start.tilts_deg, start.shifts_angstrom))
        total = sum(self._in_view(view, lattice, *place) for view, place in views)
        return replace(start, lattice=lattice, evidence=total)

    def _refined(self, best: Indexing, size: float) -> Indexing:
        """After a few steps uphill, of this relative size, in the tilts, the axes and the basic heights."""
        best = self._with_moved_views(best, size)
        for change in size / (HEIGHT_STEPS * self.length) * np.array([[1, 1], [1, -1]]) / np.sqrt(2):
            for sign in (1, -1):
                start = best
                for _ in range(MOST_STEPS):
                    moved = self._moved(best, sign * change)
                    if moved.evidence <= best.evidence:
                        break
                    best = moved
                if best is not start:
                    break
        return _right_handed(best)

    def _with_moved_views(self, best: Indexing, size: float) -> Indexing:
        tilts, shifts, lattice, total = list(best.tilts_deg), list(best.shifts_angstrom), best.lattice, 0.0
        step, turn = size * SHIFT_STEP * self.model.resolution_angstrom, size * TILT_STEP_DEG / 2
        for view, (tilt, shift) in enumerate(zip(best.tilts_deg, best.shifts_angstrom)):
            evidence, shifts[view] = max(
                (self._in_view(view, lattice, tilt, trial), trial)
                for trial in (shift, shift - step, shift + step)
            )
            for trial in (tilt + turn, tilt - turn):
                # A lone average's lines must stay where they are seen, so the rise follows its tilt.
                factor = np.cos(np.radians(trial)) / np.cos(np.radians(tilt)) if len(tilts) == 1 else 1.0
                moved = Lattice(lattice.orders, lattice.heights * factor)
                found = self._in_view(view, moved, trial, shifts[view])
                if found > evidence:
                    evidence, tilts[view], lattice = found, trial, moved
                    break
            total += evidence
        return Indexing(lattice, total, tuple(tilts), tuple(shifts))


def _rivals(lattice: Lattice) -> list[Lattice]:
    """Lattices with more or fewer lines, and those with the same basic heights under nearby orders."""
    bases = [*sublattices(), *superlattices(lattice, (2, 3, 5))]
    opposed = Lattice(lattice.orders * (1, -1), lattice.heights)
    return [*map(lattice.rebased, bases), *lattice.reindexings(), *opposed.reindexings()]


def _centred(spectrum: Spectrum, model: LineModel, heights: np.ndarray) -> Spectrum:
    """About the axis that best suits the lines, each under its own best order. An ångström matters."""
    shifts = SHIFT_STEP * model.resolution_angstrom * np.arange(-SHIFT_STEPS, SHIFT_STEPS + 1)
    tables = [model.single_lines(spectrum.shifted(shift), heights, TILTS_DEG[::2]) for shift in shifts]
    totals = np.max(tables, axis=2).sum(axis=2) + _tilt_prior(TILTS_DEG[::2])
    return spectrum.shifted(shifts[np.argmax(totals.max(axis=1))])


def _tilt_prior(tilt_deg: np.ndarray | float) -> np.ndarray | float:
    return -0.5 * (tilt_deg / AVERAGES.tilt_spread_deg) ** 2


def _right_handed(found: Indexing) -> Indexing:
    """The mirror image of a helix gives the same view at the opposite tilt."""
    if found.symmetry.twist_deg >= 0:
        return found
    tilts = tuple(-tilt for tilt in found.tilts_deg)
    return replace(found, lattice=found.lattice.mirrored(), tilts_deg=tilts)


def _distinct(found: list[Indexing], known: Sequence[Indexing] = (), most: int = SHORTLIST) -> list[Indexing]:
    """The best of these that differ from each other and from the known ones."""
    kept: list[Indexing] = []
    for each in sorted(found, key=lambda each: -each.evidence):
        if len(kept) == most:
            break
        if not any(is_same_symmetry(each.symmetry, other.symmetry) for other in (*kept, *known)):
            kept.append(each)
    return kept
