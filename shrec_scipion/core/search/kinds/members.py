"""Which strips belong to a kind of filament, and which are *strangers* to it."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from shrec_scipion.core.align.follow import Followed
from shrec_scipion.core.align.refine import Fit
from shrec_scipion.core.align.tracking import contrasts, follow_all, track_strips
from shrec_scipion.core.filaments.profile import Profile, shows_profile
from shrec_scipion.core.filaments.widths import own_profiles, shapes
from shrec_scipion.core.helix.forms import slowest_family
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.search.kinds.settings import KINDS
from shrec_scipion.core.search.slow.straight import HIGHEST_CN
from shrec_scipion.core.types import Strip
from shrec_scipion.core.verdict.compare import is_within, stack_alike
from shrec_scipion.core.verdict.settings import VERDICT

# A strip is first tried under each kind whose profile is at most this many times as far from its own as the
# nearest kind's is.
NEAR_PROFILE = 2.5


def likeliest_kind(followed: Sequence[Sequence[Followed]]) -> np.ndarray:
    """(f,) the kind whose layer lines fit each strip best, or -1 if the strip shows none.

    Args:
        followed: (kinds, f) each strip's fit under each kind's model.
    """
    gains = np.array([[each.line_gain * each.shows_helix for each in kind] for kind in followed])
    return np.where(gains.max(axis=0) > 0, gains.argmax(axis=0), -1)


def matches(strips: Sequence[Strip], model: HelixModel, followed: Sequence[Followed]) -> np.ndarray:
    """(f,) how much of the model's layer lines each of one kind's strips has, for its contrast. 1 is all."""
    return np.array([each.likeness for each in followed]) / contrasts(strips, model, followed)


def strangers(
    strips: Sequence[Strip], models: Sequence[HelixModel], followed: Sequence[Sequence[Followed]]
) -> np.ndarray:
    """(f,) True for strips that show no kind, or match their best kind far worse than its good strips do.

    Args:
        followed: (kinds, f) each strip's fit under each of the `models`.
    """
    kind = likeliest_kind(followed)
    is_stranger = kind < 0
    for number, (model, fits) in enumerate(zip(models, followed)):
        if len(own := np.flatnonzero(kind == number)):
            match = matches([strips[index] for index in own], model, [fits[index] for index in own])
            error = np.array([fits[index].likeness_error for index in own])
            is_stranger[own] = match + 2 * error < KINDS.stranger_match * np.quantile(match, 0.75)
    return is_stranger


def taken_by_outsiders(group: np.ndarray, owners: np.ndarray, is_stranger: np.ndarray) -> np.ndarray:
    """(f,) the strips of a group of profiles that have gone to another group's kind, if most have not.

    A relative's model can fit some views of an unsolved tube. Their width still shows where they belong.

    Args:
        owners: (f,) each strip's kind, or -1.
    """
    if 2 * np.sum(group & is_stranger) <= group.sum():
        return np.zeros(len(group), bool)
    outsiders = [
        each for each in range(owners.max() + 1) if 2 * np.sum(group[owners == each]) < np.sum(owners == each)
    ]
    return group & np.isin(owners, outsiders)


def is_mixture(strips: Sequence[Strip], fits: Sequence[Fit], is_settled: bool) -> bool:
    """Whether many filaments plainly follow the first of these fits, and many others plainly do not.

    Until a fit is settled, it poses some filaments of its own kind wrongly. So only those count against it
    that follow a rival, and they must be so many that it could not be confident anyway.
    """
    leader, is_filament = fits[0], shows_profile(strips)
    is_other = strangers(strips, [leader.model], [leader.followed]) & is_filament & is_settled
    for rival in fits[1:]:
        is_other |= _followers(rival, leader, 1 - 1 / KINDS.better_fit)
    counts = np.sum(is_other), np.sum(leader.members & ~is_other)
    share = KINDS.mixture_share if is_settled else KINDS.unexplained_share
    return bool(min(counts) >= max(KINDS.fewest_filaments, share * is_filament.sum()))


def differs_by_view(model: HelixModel) -> bool:
    """Whether it twists slowly and has few protofilaments, so that its side views look unlike each other."""
    return model.is_bunched and slowest_family(model.lattice, model.basis.radius_angstrom)[0] <= HIGHEST_CN


def shows_few_views(fit: Fit) -> bool:
    """Whether a filament twists so little that it shows under half of the profiles that its section has.

    Filaments of that one kind then differ in profile, and in the lattice that they prefer.
    """
    fold, rate_deg = slowest_family(fit.model.lattice, fit.model.basis.radius_angstrom)
    turn_deg = abs(rate_deg) * np.median([np.ptp(track.along_angstrom) for track in fit.tracks])
    # Opposite views have the same profile.
    return differs_by_view(fit.model) and bool(turn_deg < 180 / np.lcm(fold, 2))


def by_lattice(sample: Sample, group: np.ndarray, fits: Sequence[Fit]) -> list[np.ndarray]:
    """The (f,) `group` in parts, by the lattice that each strip fits best. Whole, unless the vote is split.

    Tubes of one family can have their layer lines at much the same heights, and so can two amyloids. One
    model then fits all their strips fairly well, and only the choice between lattices tells them apart.

    Args:
        fits: of a search of the group, best first.
    """
    rivals = [fit for fit in fits[1:] if _followers(fit, fits[0]).sum() >= KINDS.fewest_filaments]
    if not rivals or shows_few_views(fits[0]):
        return [group]
    part, best = sample.part(np.flatnonzero(group)), np.full(len(group), -1)
    views, unplaced = part.views(fits[0].model.basis.resolution_angstrom), [None] * len(part.strips)
    models = [fit.model.seen(fit.gain) for fit in (fits[0], *rivals)]
    best[group] = likeliest_kind([follow_all(model, views, unplaced, sample.workers) for model in models])
    return [best == number for number in range(len(models))]


def _followers(rival: Fit, leader: Fit, share: float = KINDS.clear_preference) -> np.ndarray:
    """(f,) True for the strips that prefer the rival by this share of their gain, and by more than noise."""
    if is_within(leader, rival) or stack_alike(leader, rival):
        # It has all the leader's lines, or nearly the same ones, so a strip's vote says nothing of its kind.
        return np.zeros(len(leader.followed), bool)
    (theirs, their_length), (ours, our_length) = (
        np.array([(max(each.line_gain, 0), each.track.fits.mean()) for each in fit.followed]).T
        for fit in (rival, leader)
    )
    # The leader may have left out a crossing that the rival has kept.
    ours = ours * np.maximum(their_length / np.maximum(our_length, 1e-9), 1)
    return rival.members & (theirs - ours > np.maximum(VERDICT.clear_vote, share * theirs))


def profile_of(model: HelixModel) -> Profile:
    """The model's own mean projection."""
    basis = model.basis
    equator = model.transforms(basis.step_of(model.flexibility.flattening_angstrom))[0].real[2::2]
    return Profile.of_equator(equator, np.ones(len(equator)), basis.samples[2::2])


def unlikeness(profiles: Sequence[Profile], models: Sequence[HelixModel]) -> np.ndarray:
    """(kinds, p) how far each profile's shape is from each model's: 0 if alike, and 2 if unrelated."""
    known = list(map(profile_of, models))
    widest = max(model.basis.radius_angstrom for model in models)
    radius = min(widest, *(each.across_angstrom[-1] for each in (*known, *profiles)))
    return 2 - 2 * shapes(known, radius) @ shapes(profiles, radius).T


def near_in_profile(strips: Sequence[Strip], models: Sequence[HelixModel]) -> np.ndarray:
    """(kinds, f) True for the kinds whose profile is among the nearest to each strip's."""
    apart = unlikeness(own_profiles(strips), models)
    return apart <= NEAR_PROFILE * apart.min(axis=0)


def tracked_where(
    sample: Sample,
    model: HelixModel,
    wanted: np.ndarray,
    known: Sequence[Followed] | None = None,
    steep: bool = False,
) -> list[Followed]:
    """Each strip's fit under the model. Those that are not `wanted`, (f,), keep the `known` one, or none."""
    followed = list(known or map(Followed.untried, sample.strips))
    chosen = np.flatnonzero(wanted)
    for index, each in zip(chosen, track_strips(sample.part(chosen), model, steep) if len(chosen) else ()):
        followed[index] = each
    return followed


def track_kinds(
    sample: Sample, models: Sequence[HelixModel], has_states: bool = False
) -> list[list[Followed]]:
    """(kinds, f) each strip's fit under the kinds with a profile like its own, or if none fits, all.

    If the sample `has_states`, all are tried, since two states differ in profile only by their errors.
    """
    if len(models) == 1 or has_states:
        return [track_strips(sample, model) for model in models]
    is_near = near_in_profile(sample.strips, models)
    followed = [tracked_where(sample, model, near) for model, near in zip(models, is_near)]
    again = strangers(sample.strips, models, followed) & shows_profile(sample.strips)
    return [tracked_where(sample, *each) for each in zip(models, again & ~is_near, followed)]
