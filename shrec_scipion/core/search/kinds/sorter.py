"""Finding every kind of filament in a sample.

1. Filaments whose mean profiles fall into separate groups are never pooled. Amyloids are grouped by the whole
   sequence of their profiles. Each group is searched by itself. If its filaments then disagree about the best
   lattice, it is split by their votes, and each part searched.
2. The filaments that no known kind fits well, the *strangers*, get a search of their own. Its
   winner is a new kind if it fits them clearly better than the known kinds do. That is repeated.
   A kind's worst filaments are searched too, if a tube of its family fits them better.
3. Every filament goes to its best kind. A kind that was found among others is searched again on its own
   filaments, so that no answer is a blend.
4. A kind whose twist or rise switches between two values is split into its two states.

A pure sample has one group and no strangers, and so takes one search.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import combinations
from typing import Callable

import numpy as np

from shrec_scipion.core.filaments.profile import Profile, shows_profile
from shrec_scipion.core.filaments.widths import profile_groups
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT
from shrec_scipion.core.model.track import split_strips
from shrec_scipion.core.search.amyloid import shows_amyloid
from shrec_scipion.core.search.base import Finding, Limits
from shrec_scipion.core.search.entry import SEARCH, Answer, Search, first_of
from shrec_scipion.core.search.kinds.family import hidden_relatives
from shrec_scipion.core.search.kinds.found import Found
from shrec_scipion.core.search.kinds.groups import Group, Input, Sorting
from shrec_scipion.core.search.kinds.members import (
    by_lattice,
    likeliest_kind,
    near_in_profile,
    shows_few_views,
    strangers,
    taken_by_outsiders,
    unlikeness,
)
from shrec_scipion.core.search.kinds.settings import KINDS
from shrec_scipion.core.search.kinds.states import (
    can_be_states,
    cut_at_switches,
    find_states,
    may_hide_a_state,
)
from shrec_scipion.core.search.kinds.windows import window_groups
from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.core.types import CONFIDENT, Strip
from shrec_scipion.core.verdict.compare import SAME_HEIGHT

log = logging.getLogger(__name__)

# Two kinds are first compared on so many filaments of each.
PROBED = 6
# The input's radius, which the user may have stated, holds for a kind with this share of the sample.
MOST_OF = 0.75


class Sorter:
    """Finds the kinds in one sample. Every mask in it is (f,), over the sample's strips."""

    def __init__(self, sample: Sample, search: Search, source: Input, wanted: int = 0) -> None:
        """The user's method and limits, in `search`, apply to the `wanted` kind, counted from 0 by size."""
        self._wanted = wanted
        self._sample, self._strips, self._input = sample, sample.strips, source
        self._asked, self._free = search, replace(search, method=AUTO, limits=Limits())
        self._sizes = np.array([len(strip.segments) for strip in sample.strips])
        self._filament = np.array([strip.filament for strip in sample.strips])
        self._is_filament = shows_profile(sample.strips)
        first = source.first(SEARCH.samples_angstrom[0])
        self._is_amyloid = shows_amyloid(search.survey(first, source.radius_angstrom))
        self._groups: list[np.ndarray] = []
        self._kinds: list[Found] = []
        self._unsolved: list[tuple[Answer, np.ndarray]] = []
        self._searches = 0
        # False once a long filament, straightened again, falls into another number of strips.
        self._is_cut_alike = True

    def sort(self) -> Sorting:
        """The kinds, each with the answer on its own strips."""
        self._groups = self._by_profile()
        done = self._search(self._groups[0], 1.0)
        for group in self._groups[1:]:
            done = done | self._search(group, 1.0)
        if not self._kinds:
            return Sorting([], [Group(answer, self._chosen(chosen)) for answer, chosen in self._unsolved])
        self._try_all_kinds(self._strangers())
        while self._searches < KINDS.most_searches and self._is_large(left := self._strangers() & ~done):
            done = done | self._search(left, KINDS.effort)
            self._try_all_kinds(self._strangers())
        self._try_near_kinds()
        self._look_for_relatives()
        self._pool_twins()
        self._search_each_alone()
        return self._sorting()

    def _by_profile(self) -> list[np.ndarray]:
        """The groups that are large enough to search, largest first. A single one holds every strip."""
        filaments, groups = np.flatnonzero(self._is_filament), []
        if self._is_amyloid and len(filaments):
            radius = self._input.widest_radius_angstrom
            groups = self._large_groups(window_groups(self._sample.part(filaments), radius))
        # Short amyloids have too few windows to compare, and may still differ in their mean profiles.
        if len(groups) < 2 or sum(map(self._share, groups)) < MOST_OF:
            groups = self._large_groups(profile_groups(self._chosen(self._is_filament)))
        log.info("The profiles fall into groups of %s strips", [int(each.sum()) for each in groups])
        if len(groups) < 2:
            return [np.ones(len(self._strips), bool)]
        return sorted(groups, key=lambda group: -self._sizes @ group)

    def _large_groups(self, of_filaments: np.ndarray) -> list[np.ndarray]:
        """From the group's number of each strip that is a filament, to a mask for each large group."""
        numbers = np.full(len(self._strips), -1)
        numbers[self._is_filament] = of_filaments
        return [numbers == each for each in range(numbers.max() + 1) if self._is_large(numbers == each)]

    def _search(self, group: np.ndarray, effort: float, passed_over: np.ndarray | bool = False) -> np.ndarray:
        """Look for new kinds in the group. Returns the strips that need not be searched again.

        `passed_over` is as in `Found`.
        """
        log.info("Searching %d of %d strips", group.sum(), len(group))
        if self._searches or (self._is_amyloid and not group.all()):
            self._straighten_apart(group)
        search = self._free if self._searches or self._wanted else self._asked
        search = replace(search, effort=effort * search.effort, stops_at_mixture=True)
        answer = self._searched(group, search, _has_model)
        if not (self._searches or group.all()) and any(map(shows_few_views, answer.finding.fits[:1])):
            # The groups of profiles may be no more than views of one kind, which a search needs together.
            self._groups = [np.ones(len(group), bool)]
            if self._is_amyloid:
                self._straighten_apart(self._groups[0])
            return self._search(self._groups[0], effort)
        self._searches += 1
        if not answer.finding.models:
            self._unsolved.append((answer, group))
            return group
        parts = list(filter(self._is_large, by_lattice(self._sample, group, answer.finding.fits)))
        if len(parts) > 1 and self._searches + len(parts) <= KINDS.most_searches:
            parts.sort(key=lambda part: -self._sizes @ part)
            done = np.any([self._search(part, effort, passed_over | group & ~part) for part in parts], axis=0)
            if self._kinds:
                return done
        found = replace(Found.of(self._sample, answer, group), passed_over=passed_over)
        is_kept, shown = self._admit(found), ~strangers(self._strips, [found.model], [found.followed])
        return shown if shown.any() and (is_kept or answer.is_partial) else group

    def _try_near_kinds(self) -> None:
        """A group may have held filaments of a relative, which its model fits well enough to hide them."""
        if len(self._kinds) > 1:
            near = near_in_profile(self._strips, [kind.model for kind in self._kinds]) & self._is_filament
            self._kinds = [kind.tried_on(self._sample, each) for kind, each in zip(self._kinds, near)]

    def _look_for_relatives(self) -> None:
        """Search among each kind's worst strips, if they prefer another lattice. Each strip is asked once."""
        asked = np.zeros(len(self._strips), bool)
        cleared: list[HelixModel] = []
        while self._searches < KINDS.most_searches:
            left = [kind for kind in self._kinds if not any(kind.model is model for model in cleared)]
            if not left:
                return
            kind, own, count = left[0], self._owners() == self._kinds.index(left[0]), len(self._kinds)
            members, hidden = np.flatnonzero(own), own & ~asked
            followed = [kind.followed[index] for index in members]
            hidden[members] &= hidden_relatives(self._sample.part(members), kind.model, followed)
            if self._is_large(hidden):
                asked |= hidden
                self._search(hidden, KINDS.effort, own & ~hidden)
                self._try_all_kinds(self._strangers())
                self._try_near_kinds()
            # A kind that has given up one relative may hold another.
            if len(self._kinds) <= count:
                cleared.append(kind.model)

    def _straighten_apart(self, group: np.ndarray) -> None:
        """Find the axes of the group's filaments again, since they were centred as the commonest kind is."""
        whole = np.setdiff1d(self._filament[group], self._filament[~group])
        if len(whole) < KINDS.fewest_filaments:
            return
        strips, is_new = list(self._strips), np.zeros(len(group), bool)
        for strip in self._input.straighten_apart(whole):
            places, parts = np.flatnonzero(self._filament == strip.filament), split_strips([strip])
            if len(parts) != len(places):
                self._is_cut_alike = False
                continue
            is_new[places] = True
            for place, part in zip(places, parts):
                strips[place] = part
        self._sample, self._strips = self._sample.with_strips(strips), strips
        self._kinds = [kind.untried_on(self._sample, is_new) for kind in self._kinds]

    def _admit(self, found: Found) -> bool:
        """Keep it as a kind if it fits enough strips clearly better than the known kinds do."""
        if not self._kinds:
            self._kinds = [found]
            return True
        self._try_like_kinds(found, _probed(found.searched))
        if not (found.is_sound and found.is_new(self._kinds)):
            self._try_like_kinds(found, found.searched)
            self._leave_unsolved(found)
            return False
        for kind in self._kinds:
            if (kind.searched & found.searched).any():
                # The new model may just fit this known kind better. If it wins its strips, it replaces it.
                probed = _probed(kind.wins([found]) & ~self._strangers())
                found = found.tried_on(self._sample, probed)
                if not np.any(kind.wins([found]) & probed):
                    found = found.tried_on(self._sample, kind.gains > 0)
        self._kinds = [*(kind for kind in self._kinds if kind.stands_apart([found])), found]
        return True

    def _leave_unsolved(self, found: Found) -> None:
        """Strips on a known kind's lattice are poor ones of that kind. Others are a kind of their own."""
        if not any(kind.has_lattice_of(found) for kind in self._kinds):
            self._unsolved.append(
                (found.answer, found.gains > 0 if found.answer.is_partial else found.searched)
            )

    def _try_like_kinds(self, found: Found, chosen: np.ndarray) -> None:
        """Fit the chosen strips under the known kinds that have its lattice, or the nearest profile."""
        nearest = unlikeness([found.answer.survey.profile], [kind.model for kind in self._kinds]).argmin()
        self._kinds = [
            kind.tried_on(self._sample, chosen) if number == nearest or kind.has_lattice_of(found) else kind
            for number, kind in enumerate(self._kinds)
        ]

    def _try_all_kinds(self, chosen: np.ndarray) -> None:
        self._kinds = [kind.tried_on(self._sample, chosen) for kind in self._kinds]

    def _pool_twins(self) -> None:
        """Two kinds with one lattice are one, if a model of both fits each nearly as well as its own.

        A model from a few faint filaments, or from some views only, can fit those alone. The rest of their
        kind then look new.
        """
        for pair in combinations(self._kinds.copy(), 2):
            is_sure = all(_is_confident(kind.answer.finding) for kind in pair)
            if not (
                pair[0].has_lattice_of(pair[1], SAME_HEIGHT if is_sure else LOWEST_HEIGHT)
                and set(pair) <= set(self._kinds)
            ):
                continue
            owned = [self._owners() == self._kinds.index(kind) for kind in pair]
            chosen = owned[0] | owned[1]
            # Filaments of true twins may well disagree at first, so their search must go on to its end.
            search = replace(self._free, stops_at_mixture=not pair[1].has_lattice_of(pair[0], LOWEST_HEIGHT))
            answer = self._searched(chosen, search, _has_model) if chosen.any() else None
            if answer and answer.finding.models and not answer.is_partial:
                pooled = Found.of(self._sample, answer, chosen).tried_on(self._sample, self._strangers())
                if all(
                    kind.gains @ own < KINDS.better_fit * (pooled.gains @ own)
                    for kind, own in zip(pair, owned)
                ):
                    self._kinds = [*(kind for kind in self._kinds if kind not in pair), pooled]

    def _search_each_alone(self) -> None:
        """Give every kind its final answer, and drop those that do not then hold up."""
        owner = self._owners()
        owned = [(kind, owner == number) for number, kind in enumerate(self._kinds)]
        owned.sort(key=lambda each: -self._sizes @ each[1])
        self._kinds = [
            self._alone(kind, own, self._search_for(place)) for place, (kind, own) in enumerate(owned)
        ]
        for kind in self._kinds[:0:-1]:
            # Two rough models of one kind may have ended at the same place.
            own = kind.gains > 0
            others = [
                each.tried_on(self._sample, own) if each.has_lattice_of(kind) else each
                for each in self._kinds
                if each is not kind
            ]
            if not (kind.is_sound and kind.stands_apart(others)) or any(map(kind.repeats, others)):
                self._kinds = others
                self._leave_unsolved(kind)
        if len(self._kinds) < len(owned):
            # The others take over its strips, on which they have not been judged.
            self._search_each_alone()

    def _search_for(self, place: int) -> Search:
        return self._asked if place == self._wanted else self._free

    def _alone(self, kind: Found, own: np.ndarray, search: Search) -> Found:
        """The kind, searched afresh on its `own` strips if it was found among others, or on more of them."""
        is_afresh = kind.answer.is_partial or kind.answer.was_told != search.is_told
        if own.any() and (len(self._kinds) > 1 or self._is_large(self._strangers())):
            read = np.isin(self._filament, [strip.filament for strip in kind.answer.survey.strips])
            is_blend = (~own & read & self._is_filament).sum() > KINDS.mixture_share * read.sum()
            chosen, is_afresh = own, is_afresh or is_blend
        else:
            # The sample has proved pure, so a search of one group of profiles would waste the others.
            chosen = np.ones(len(own), bool)
            is_afresh = is_afresh or not (kind.searched.all() or _is_confident(kind.answer.finding))
        is_afresh |= np.sum(chosen & kind.passed_over) >= KINDS.fewest_filaments
        answer = self._searched(chosen, search, _is_confident, None if is_afresh else kind.answer)
        if not answer.finding.models:
            return replace(kind, answer=kind.answer.in_doubt() if is_afresh else kind.answer)
        if answer.finding.models[0] is kind.model:
            return replace(kind, answer=answer)
        found = replace(Found.of(self._sample, answer, chosen), passed_over=kind.passed_over & ~chosen)
        return found.tried_on(self._sample, kind.tried & (self._strangers() | kind.passed_over))

    def _sorting(self) -> Sorting:
        is_stranger, unsolved = self._strangers(), []
        left = is_stranger.copy()
        for answer, chosen in self._unsolved:
            if self._is_a_kind(answer, chosen) and self._is_large(chosen & left):
                own = chosen & left
                if self._is_profile_group(chosen):
                    own |= taken_by_outsiders(chosen, self._owners(), left)
                unsolved.append(Group(answer, self._chosen(own)))
                self._kinds = [kind.untried_on(self._sample, own) for kind in self._kinds]
                left, is_stranger = left & ~chosen, is_stranger | own
        best = likeliest_kind([kind.followed for kind in self._kinds])
        groups = [
            each for number, kind in enumerate(self._kinds) for each in self._states(kind, best == number)
        ]
        order = np.argsort([-group.segments for group in groups], kind="stable")
        solved = [self._as_told(groups[index], place) for place, index in enumerate(order)]
        is_unchanged = len(groups) == len(self._kinds) and all(
            one is groups[i] for one, i in zip(solved, order)
        )
        total = int(self._sizes @ (self._is_filament | (best >= 0)))
        return Sorting(
            solved,
            sorted(unsolved, key=lambda group: -group.segments),
            [self._kinds[index].followed for index in order] if is_unchanged and self._is_cut_alike else [],
            total,
            float(self._sizes @ is_stranger / max(total, 1)),
        )

    def _as_told(self, group: Group, place: int) -> Group:
        """The group, searched again if it lacked the user's limits, or had those meant for another kind."""
        search = replace(self._search_for(place), known=[group.model])
        if group.answer.was_told == search.is_told or not group.strips:
            return group
        answer = search.until(_is_confident, first_of(group.strips), group.answer.survey.radius_angstrom)
        return replace(group, answer=answer if answer.finding.models else group.answer.in_doubt())

    def _is_a_kind(self, unsolved: Answer, chosen: np.ndarray) -> bool:
        """Whether strips with no lattice have layer lines or a profile of their own, as a kind has."""
        return self._is_profile_group(chosen) or bool(unsolved.survey.layer_lines)

    def _is_profile_group(self, chosen: np.ndarray) -> bool:
        return len(self._groups) > 1 and any(chosen is group for group in self._groups)

    def _states(self, kind: Found, own: np.ndarray) -> list[Group]:
        """The kind's two states, the commoner first, or else the kind itself."""
        whole, good = Group(kind.answer, self._chosen(own)), np.flatnonzero(own & ~self._strangers())
        followed, doubted = [kind.followed[i] for i in good], replace(whole, answer=kind.answer.in_doubt())
        if not kind.answer.finding.fits:
            return [whole]
        if not (models := find_states(kind.model, self._sample.part(good), followed)):
            return [doubted if may_hide_a_state(kind.model, followed) else whole]
        parts, states = cut_at_switches(self._sample.part(np.flatnonzero(own)), *models), []
        for number, model in enumerate(models):
            strips, search = (
                [strip for strip, state in parts if state == number],
                replace(self._free, known=[model]),
            )
            answer = strips and search.until(
                _is_confident, first_of(strips), kind.answer.survey.radius_angstrom
            )
            if not (answer and answer.finding.models):
                return [doubted]
            states.append(Group(answer, strips))
        common, rare = sorted(states, key=lambda group: -group.segments)
        if not can_be_states(common.model, rare.model):
            # A blend of two twists can mimic other Bessel orders, so either may be wrong.
            return [doubted]
        return [common, replace(rare, state_of=common.strips)]

    def _searched(
        self,
        chosen: np.ndarray,
        search: Search,
        is_enough: Callable[[Finding], bool],
        earlier: Answer | None = None,
    ) -> Answer:
        if chosen.all():
            return search.until(is_enough, self._input.first, self._input.radius_angstrom, earlier)
        search = replace(search, known=[kind.model for kind in self._kinds])
        strips, radius = self._chosen(chosen), Profile.of_strips(self._chosen(chosen)).radius_angstrom
        if radius > self._input.widest_radius_angstrom or self._share(chosen) > MOST_OF:
            radius = self._input.radius_angstrom
        return search.until(is_enough, first_of(strips), radius, earlier)

    def _strangers(self) -> np.ndarray:
        """The strips that have a filament's profile, and that no known kind fits well."""
        models, followed = [kind.model for kind in self._kinds], [kind.followed for kind in self._kinds]
        return self._is_filament & strangers(self._strips, models, followed)

    def _owners(self) -> np.ndarray:
        """(f,) each strip's kind, or -1 for ice and strangers."""
        return np.where(self._strangers(), -1, likeliest_kind([kind.followed for kind in self._kinds]))

    def _chosen(self, mask: np.ndarray) -> list[Strip]:
        return [self._strips[index] for index in np.flatnonzero(mask)]

    def _share(self, mask: np.ndarray) -> float:
        return float(self._sizes @ mask / max(self._sizes @ self._is_filament, 1))

    def _is_large(self, mask: np.ndarray) -> bool:
        return (
            len({*self._filament[mask]}) >= KINDS.fewest_filaments
            and self._share(mask) >= KINDS.smallest_share
        )


def _probed(mask: np.ndarray) -> np.ndarray:
    return mask & (np.cumsum(mask) <= PROBED)


def _has_model(finding: Finding) -> bool:
    return bool(finding.models)


def _is_confident(finding: Finding) -> bool:
    return finding.judgement.verdict == CONFIDENT
