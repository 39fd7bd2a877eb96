"""What the global searches for a strip's track share: its pieces, and the tilts that are tried."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from itertools import repeat
from typing import Iterator, List, Tuple

import numpy as np

from shrec_scipion.core.filaments.curves import best_chain
from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.helix.bessel import (
    LARGEST_TILT_RAD,
    STEEPEST_TILT_RAD,
    tilt_grid,
    tilt_log_prior,
    tilt_step_rad,
)
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.prior import WANDER_ANGSTROM
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View

# The spacing of the pieces, and the half-width of each one's cos² window, in units of that spacing.
PIECE_SPACING_ANGSTROM, PIECE_REACH = 220.0, 1.5
# The cap on the penalty, in log likelihood, for a jump of phase between pieces. It allows for breaks.
JUMP_COST = 15.0
# The other polarity is kept too if it trails by less than CLOSE_COST + CLOSE_SHARE × the best log likelihood.
CLOSE_COST, CLOSE_SHARE = 10.0, 0.03

# The log likelihood and the track of each polarity, the better first.
Scored = List[Tuple[float, Track]]


class PiecewisePlacer(ABC):
    """Finds strips' tracks with no prior pose."""

    def __init__(self, model: HelixModel, view: View, typical_height: float) -> None:
        """Any one `view` gives the frequencies. The lines' `typical_height`, in 1/Å, sets the tilt step."""
        self.model, self._across, flexibility = model, view.across[: view.frequency_count], model.flexibility
        step = tilt_step_rad(model.basis.radius_angstrom, typical_height)
        reach = 4 * np.hypot(flexibility.tilt_spread, 1.5 * flexibility.tilt_wander) + step
        self._tilt_step, self._typical_height = step, typical_height
        self._tilts = tilt_grid(step, min(reach, LARGEST_TILT_RAD))
        self._try_tilts(self._tilts)

    def tracks(self, view: View, start: Track | None = None, sideways: bool = False) -> list[Track]:
        """The likeliest track, followed by that of the other polarity if it comes close.

        Args:
            start: supplies the flattening, the stretches that fit and a guess at the axis, but no poses.
            sideways: also try shifts of the whole axis, which a neighbour or a lopsided section can bias.
        """
        start = start or self._unbent(Track.steady(view.strip))
        (best, first), (other, second) = self._scored_tracks(view, start, sideways)
        first = replace(first, polarity_lead=float(best - other))
        return [first] if best - other > CLOSE_COST + CLOSE_SHARE * abs(best) else [first, second]

    @property
    def reach_rad(self) -> float:
        """The largest tilt that is tried."""
        return float(np.abs(self._tilts).max())

    def steeper(self) -> Iterator[PiecewisePlacer]:
        """Placers for the steeper tilts that this one leaves out, in bands that limit the memory used."""
        radius, tilts = self.model.basis.radius_angstrom, [self.reach_rad]
        while tilts[-1] < STEEPEST_TILT_RAD:
            # The steeper the tilt, the further a change of it moves the near wall and a piece's ends.
            lever = np.hypot(radius, np.sin(tilts[-1]) * PIECE_SPACING_ANGSTROM / 2) / np.cos(tilts[-1]) ** 2
            tilts.append(tilts[-1] + tilt_step_rad(lever, self._typical_height))
        count = int(np.ceil(len(tilts) / len(tilt_grid(self._tilt_step))))
        for band in np.array_split(tilts, count):
            for side in (1, -1):
                placer = copy(self)
                placer._try_tilts(side * band)
                yield placer

    @abstractmethod
    def _try_tilts(self, tilts_rad: np.ndarray) -> None:
        """Set `_tilts`, and all that depends on them."""

    @abstractmethod
    def _scored_tracks(self, view: View, start: Track, sideways: bool) -> Scored:
        """The arguments are those of `tracks`."""

    def _unbent(self, track: Track) -> Track:
        """The track on the strip's middle row, with the usual flattening."""
        flattening = self.model.flexibility.flattening_angstrom
        return replace(track, across_angstrom=0 * track.across_angstrom, flattening_angstrom=flattening)

    def _chain_tilts(self, gains: np.ndarray) -> np.ndarray:
        """(p,) the index of each piece's tilt, from its (p, t) log likelihoods."""
        flexibility = self.model.flexibility
        spread = np.hypot(
            flexibility.tilt_wander * np.sqrt(PIECE_SPACING_ANGSTROM / WANDER_ANGSTROM), self._tilt_step / 2
        )
        prior = tilt_log_prior(self._tilts, spread_rad=max(flexibility.tilt_spread, self._tilt_step)) / len(
            gains
        )
        return best_chain(gains + prior, repeat(jump_costs(self._tilts, spread)))

    def _phase_spreads(self) -> np.ndarray:
        """(2,) how much the basic lines' phases stray from one piece to the next, in radians."""
        flexibility, walk = self.model.flexibility, np.sqrt(PIECE_SPACING_ANGSTROM / WANDER_ANGSTROM)
        steps = (
            np.hypot(flexibility.twist_wander * walk, flexibility.twist_spread * PIECE_SPACING_ANGSTROM),
            np.hypot(flexibility.rise_wander * walk, flexibility.rise_spread * PIECE_SPACING_ANGSTROM),
        )
        return np.linalg.norm(self.model.lattice.to_phases * steps, axis=1)


def jump_costs(values: np.ndarray, spread: float, period: float | None = None) -> np.ndarray:
    """(s, s) the penalty for a step between any two of the (s,) values, if steps have this spread."""
    steps = np.subtract.outer(values, values)
    return (0.5 * ((wrap(steps, period) if period else steps) / spread) ** 2).astype(np.float32)


def best_chain_on_grid(
    scores: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The (p,) rows and columns of the best path through (p, m, n) scores, and its total score.

    `first` and `second` are the `jump_costs` of the rows and of the columns.
    """
    totals = [scores[0]]
    for score in scores[1:]:
        # A step's penalty is a sum over the two directions, so each can be maximised in turn.
        reached = ((totals[-1] - first[:, :, None]).max(axis=1)[:, None] - second).max(axis=2)
        totals.append(score + np.maximum(reached, totals[-1].max() - JUMP_COST))
    chain = [int(totals[-1].argmax())]
    for total in totals[-2::-1]:
        row, column = divmod(chain[-1], len(second))
        chain.append(int((total - np.minimum(first[row, :, None] + second[column], JUMP_COST)).argmax()))
    rows, columns = np.divmod(chain[::-1], len(second))
    return rows, columns, float(totals[-1].max())


def pieces_of(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The (p,) centres of the pieces, each on a column, and their (p, u) weights, which add up to about 1."""
    along = view.along_angstrom
    count = max(1, round(along[-1] / PIECE_SPACING_ANGSTROM))
    centres = along[((np.arange(count) + 0.5) * len(along) / count).astype(int)]
    distance = (along - centres[:, None]) / (PIECE_REACH * PIECE_SPACING_ANGSTROM)
    windows = np.where(np.abs(distance) < 1, np.cos(np.pi / 2 * distance) ** 2, 0) / (
        PIECE_REACH if count > 1 else 1
    )
    return centres, windows.astype(np.float32)


def extended(wanted: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp`, but carried on past the ends with the mean slope."""
    slope = (values[-1] - values[0]) / max(known[-1] - known[0], 1e-6)
    return np.interp(wanted, known, values - slope * known) + slope * wanted
