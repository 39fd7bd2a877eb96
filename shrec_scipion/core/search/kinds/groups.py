"""What the sorting into kinds takes, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Callable, Sequence

import numpy as np

from shrec_scipion.core.align.follow import Followed
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.search.entry import Answer
from shrec_scipion.core.types import Strip


@dataclass(frozen=True)
class Group:
    """One kind: its strips, and the answer of their search.

    Attributes:
        state_of: if it is a kind's rarer state, the `strips` of the commoner one.
    """

    answer: Answer
    strips: list[Strip]
    state_of: list[Strip] | None = None

    @property
    def model(self) -> HelixModel:
        return self.answer.finding.models[0]

    @property
    def segments(self) -> int:
        return sum(len(strip.segments) for strip in self.strips)


@dataclass(frozen=True)
class Sorting:
    """What a sample holds.

    Attributes:
        solved, unsolved: the kinds with a symmetry and those without, each largest first. If none is solved,
            `unsolved` has at least the first search's answer.
        followed: (solved, f) each strip's fit under each kind. Empty if strips were cut anew.
        filament_segments: how many segments lie on filament, and not on ice.
        unexplained_share: the share of those that fit no solved kind well.
    """

    solved: list[Group]
    unsolved: list[Group]
    followed: list[list[Followed]] = field(default_factory=list)
    filament_segments: int = 0
    unexplained_share: float = 0.0


@dataclass(frozen=True)
class Input:
    """The whole input, of which the sample is the first part.

    Attributes:
        first, radius_angstrom: as for `Search.until`. A pure sample is searched with these.
        widest_radius_angstrom: a profile that is wider has taken in its neighbours.
        straighten_apart: makes the strips of some filaments again, by a profile learnt from them alone.
    """

    first: Callable[[float], Sequence[Strip]]
    radius_angstrom: float
    widest_radius_angstrom: float
    straighten_apart: Callable[[np.ndarray], list[Strip]]
