"""Sorting a mixed sample into kinds of filament, each with a lattice of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np

from shrec_scipion.core.engines.lattice.explore import SAME_HEIGHT
from shrec_scipion.core.engines.lattice.model import POOR_MATCH, LatticeModel
from shrec_scipion.core.engines.lattice.search import LatticeSearch
from shrec_scipion.core.engines.lattice.verdict import CONFIRMING_NATS
from shrec_scipion.core.filaments.radial import density_of_strips
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.search import Limits, Search
from shrec_scipion.core.types import CONFIDENT, Strip

MOST_KINDS = 4
# Fewer strips than this, or a smaller share of the segments, are left out and not searched.
FEWEST_STRIPS, SMALLEST_SHARE = 3, 0.04


@dataclass(frozen=True)
class Group:
    """Some of the strips, by index, their outer radius, and what the search made of them."""

    members: np.ndarray
    radius_angstrom: float
    search: Search

    @property
    def model(self) -> LatticeModel:
        """That of the best candidate."""
        model = self.search.models[0]
        assert isinstance(model, LatticeModel)
        return model


def likeliest_kind(models: Sequence[LatticeModel], strips: Sequence[Strip], workers: Workers) -> np.ndarray:
    """(f,) the index of the model that fits each strip best; -1 where none beats noise."""
    odds = np.array([model.log_odds(strips, workers)[0] for model in models])
    return np.where(odds.max(axis=0) > 0, odds.argmax(axis=0), -1)


def _strangers(finder: LatticeSearch, group: Group, strips: Sequence[Strip], workers: Workers) -> np.ndarray:
    """The members that the group's best lattice fits poorly, or worse than another does."""
    assert finder.best is not None
    placement = finder.best.placement
    suspects = finder.defectors | (placement.log_odds < POOR_MATCH * placement.expected)
    if suspects.sum() < FEWEST_STRIPS:
        return group.members[:0]
    # The search misses some steep filaments, which the finished model finds.
    odds, expected = group.model.log_odds([strips[index] for index in group.members[suspects]], workers)
    found_since = odds > np.maximum(2 * placement.log_odds[suspects], POOR_MATCH * expected)
    return group.members[suspects][~found_since]


def search_kinds(
    finder: LatticeSearch, strips: Sequence[Strip], radius_angstrom: float, limits: Limits, workers: Workers
) -> list[Group]:
    """The kinds among the strips that `finder` was made from, largest first. A pure sample has one."""
    sizes = np.array([len(strip.segments) for strip in strips])

    def search(members: np.ndarray, within: Limits) -> tuple[LatticeSearch, Group]:
        chosen = [strips[index] for index in members]
        radius = density_of_strips(chosen).radius_angstrom
        own_finder = LatticeSearch(chosen, radius, workers)
        return own_finder, Group(members, radius, own_finder.run(within, workers))

    groups = [Group(np.arange(len(strips)), radius_angstrom, finder.run(limits, workers))]
    first_strangers = np.zeros(0, int)
    while groups[-1].search.models and len(groups) < MOST_KINDS:
        rest = _strangers(finder, groups[-1], strips, workers)
        if len(rest) < FEWEST_STRIPS or sizes[rest].sum() < SMALLEST_SHARE * sizes.sum():
            break
        first_strangers = rest if len(groups) == 1 else first_strangers
        finder, other = search(rest, Limits())
        if not other.search.models or not _is_another_kind(other, groups, strips, workers):
            break
        groups.append(other)
    if len(groups) > 1:
        kind = likeliest_kind([group.model for group in groups], strips, workers)
        members = [np.flatnonzero(kind == number) for number in range(len(groups))]
        members = sorted(
            (each for each in members if len(each) >= FEWEST_STRIPS), key=lambda m: -sizes[m].sum()
        )
        # Each kind is judged again on its own strips, so that no answer is a blend.
        again = [search(each, Limits() if number else limits)[1] for number, each in enumerate(members)]
        return [group for group in again if group.search.models] or groups[:1]
    if groups[0].search.verdict != CONFIDENT and 0 < len(first_strangers) <= len(strips) - FEWEST_STRIPS:
        cleaned = search(np.setdiff1d(groups[0].members, first_strangers), limits)[1]
        # Leaving out the strips that disagree must not manufacture a lead: only ice may go.
        if cleaned.search.models and not finder.peaks:
            return [cleaned]
    return groups


def _is_another_kind(other: Group, known: Sequence[Group], strips: Sequence[Strip], workers: Workers) -> bool:
    """Whether its lattice is new, and fits its strips better than the known ones do, its own cost paid."""
    if any(other.model.lattice.matches(group.model.lattice, SAME_HEIGHT) for group in known):
        return False
    own = [strips[index] for index in other.members]
    before = np.max([group.model.log_odds(own, workers)[0] for group in known], axis=0)
    return bool(other.search.candidates[0].evidence > np.maximum(before, 0).sum() + CONFIRMING_NATS)
