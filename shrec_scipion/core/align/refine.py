"""Refining one hypothesis, by fitting the tracks and the layer lines in turn."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Callable, Sequence

import numpy as np

from shrec_scipion.core.align.fit import Posed, fit_lines
from shrec_scipion.core.align.follow import Followed
from shrec_scipion.core.align.ribbon import as_ribbon
from shrec_scipion.core.align.tracking import doubtful, follow_all
from shrec_scipion.core.helix.bessel import Posterior
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.prior import Flexibility
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View

log = logging.getLogger(__name__)

# A fit has converged when a round gains less than this fraction of the layer lines' evidence.
SETTLED = 0.003
# Flattening follows the ice's thickness, which varies, so its spread is at least this share of its mean.
# Tubes that are all equally flat would look much like round ones with higher Bessel orders.
LEAST_FLATTENING_SPREAD = 0.4
# All further rounds are assumed to gain less than this many times what the last one did.
HOPELESS = 10.0
# One step moves the lattice's lines by no more than about this, in 1/Å.
LARGEST_MOVE = 1 / 1000
# Conjugate-gradient steps for the first fit of the lines, which may start from zero.
FIRST_CONJUGATE_STEPS = 6
# The prior shrinks fitted lines, so the strips show at least their full amplitude, give or take a little.
OVERSHOT_LIKENESS = 0.95
# Tracks are taken to skip twist if their median drift is this many standard errors from zero.
SKIPPING_SIGMA = 3.0


@dataclass(frozen=True)
class Fit:
    """A model, and how each strip of a sample follows it.

    Attributes:
        gain, cost: (l,) as in `Posterior`.
        drift_covariance: (2, 2) of the mean `Step.drift`, which gives the errors of twist and rise.
        unsettled: the evidence that the last round gained. More rounds might gain about as much again.
    """

    model: HelixModel
    followed: list[Followed]
    gain: np.ndarray
    cost: np.ndarray
    drift_covariance: np.ndarray
    unsettled: float = 0.0

    @property
    def tracks(self) -> list[Track]:
        return [each.track for each in self.followed]

    @property
    def members(self) -> np.ndarray:
        """(f,) True for the strips that show the helix."""
        return np.array([each.shows_helix for each in self.followed])

    @property
    def support(self) -> np.ndarray:
        """(f,) each strip's contribution to the evidence."""
        return np.array([each.support for each in self.followed])

    @property
    def evidence(self) -> float:
        """The log likelihood over that of noise, with everything that was fitted integrated out."""
        return float(self.support.sum() - self.cost.sum())

    @property
    def line_evidence(self) -> float:
        """Roughly, the evidence over a smooth tube that has only an equator."""
        return float(sum(max(each.line_gain, 0) for each in self.followed) - self.cost[1:].sum())


@dataclass(frozen=True)
class Schedule:
    """How much effort `refine` spends. In a round each track takes one step, and the lines are refitted.

    Attributes:
        rounds: the largest number of rounds.
        placing_rounds: the rounds, counted from 0, in which doubtful strips are placed again. So are all
            of an amyloid's.
        judging_rounds: the rounds that decide which stretches of each strip fit.
        to_beat: refinement stops early once this evidence is out of reach.
        tolerance: it has converged when a round gains less evidence than this. By default see `SETTLED`.
    """

    rounds: int = 4
    placing_rounds: Sequence[int] = ()
    judging_rounds: Sequence[int] = ()
    to_beat: float = -np.inf
    tolerance: float | None = None

    def compares(self, number: int) -> bool:
        """Whether this round's evidence covers the same stretches as the last round's and the next's."""
        return not {number - 1, number} & set(self.judging_rounds)

    def ends_at(self, number: int, fit: Fit, last: Fit | None, has_strips_to_place: bool) -> bool:
        """Whether to stop after this round, which has given `fit`."""
        is_hopeless = fit.evidence + HOPELESS * fit.unsettled < self.to_beat
        if number == self.rounds - 1 or (is_hopeless and number not in self.judging_rounds):
            return True
        pending = (*self.judging_rounds, *(self.placing_rounds if has_strips_to_place else ()))
        if last is None or max(pending, default=0) > number or not self.compares(number):
            return False
        return fit.evidence - last.evidence < (self.tolerance or SETTLED * fit.line_evidence)


def refine(
    sample: Sample,
    model: HelixModel,
    start: Fit | None = None,
    tracks: Sequence[Track | None] | None = None,
    schedule: Schedule | None = None,
    pay: Callable[[HelixModel], bool] = lambda model: True,
) -> Fit | None:
    """Refit the tracks and the lines in turn, until they converge.

    Args:
        sample: the strips.
        model: the lattice and its lines. Their rings may be empty if there is a `start`.
        start: a fit of the same strips, to whose tracks the lines are first fitted.
        tracks: where to begin instead of the start's tracks. A strip that has none is placed.
        schedule: by default, four plain rounds.
        pay: charges a round to the search's budget. Refinement stops soon after it returns False.

    Returns:
        None if no strip shows the model.
    """
    schedule, workers = schedule or Schedule(), sample.workers
    known = list(tracks or (start.tracks if start else [None] * len(sample.strips)))
    views, fit, posterior = sample.views(model.basis.resolution_angstrom, known), None, None
    unsure, overlap, is_ribbon = np.zeros(len(known), bool), False, as_ribbon(model) is not None
    if start is not None:
        unsure = doubtful(sample.strips, start.model, start.followed)
        posed = [(views[i], known[i]) for i in np.flatnonzero(start.members)]
        model, posterior = fit_lines(model, posed, workers, FIRST_CONJUGATE_STEPS)
    for number in range(schedule.rounds):
        seen = model.seen(posterior.gain) if posterior else model
        # An amyloid's strip can fit well with one stretch in a wrong view, and is quick to place.
        afresh = (unsure | is_ribbon) & (number in schedule.placing_rounds)
        is_judged = number in schedule.judging_rounds
        followed, can_go_on = follow_all(seen, views, known, workers, afresh, is_judged), pay(model)
        if not any(each.shows_helix for each in followed):
            return None
        unsure = doubtful(sample.strips, model, followed)
        if posterior is not None:
            overlap |= _has_overshot(followed)
            last, fit = fit, _after_round(model, followed, posterior, fit, start)
            if not can_go_on or schedule.ends_at(number, fit, last, is_ribbon or bool(unsure.any())):
                return _better_round(last, fit) if last and schedule.compares(number) else fit
        model, moved = learnt_from(model, followed)
        known, views = list(moved), sample.views(model.basis.resolution_angstrom, moved)
        model, posterior = fit_lines(model, _showing(views, moved, followed), workers, overlap=overlap)
    return fit


def _has_overshot(followed: Sequence[Followed]) -> bool:
    """Whether lines that were just fitted to these strips are stronger than the strips show them.

    Lines that overlap, and are each solved alone, count their common signal twice. Left to itself, that
    error grows from round to round until no strip shows the model.
    """
    return bool(np.median([each.likeness for each in followed if each.shows_helix]) < OVERSHOT_LIKENESS)


def _showing(views: Sequence[View], tracks: Sequence[Track], followed: Sequence[Followed]) -> Posed:
    return [(view, track) for view, track, each in zip(views, tracks, followed) if each.shows_helix]


def _after_round(
    model: HelixModel, followed: list[Followed], posterior: Posterior, last: Fit | None, start: Fit | None
) -> Fit:
    shown = [each for each in followed if each.shows_helix]
    fit = Fit(model, followed, posterior.gain, posterior.cost, mean_drift(model, shown)[1])
    log.debug("A round of %s: evidence %.0f on %d strips", model.symmetry.unsigned, fit.evidence, len(shown))
    if last:
        return replace(fit, unsettled=abs(fit.evidence - last.evidence))
    # In the first round, the gain still to come is estimated from the tracks' own steps. Lines that were
    # fitted from nothing can be so far off that strips are lost, and the next round may bring those back.
    lost = (
        sum(start.followed[i].line_gain for i in np.flatnonzero(start.members & ~fit.members)) if start else 0
    )
    return replace(fit, unsettled=sum(abs(each.step.gain) for each in shown) / 3 + lost)


def _better_round(last: Fit, fit: Fit) -> Fit:
    """The better of two rounds. A loss means that a few strips oscillate, so the fit has converged."""
    if fit.evidence >= last.evidence:
        return fit
    # But if most strips were lost, refinement has broken down, and the model may be far from its best.
    is_broken = 2 * fit.members.sum() < last.members.sum()
    return replace(last, unsettled=last.line_evidence if is_broken else 0.0)


def learnt_from(
    model: HelixModel, followed: Sequence[Followed], hold_lattice: bool = False
) -> tuple[HelixModel, list[Track]]:
    """Update the model's lattice, scale and flexibility from what the strips show.

    Args:
        followed: the strips under this model. At least one must show the helix.
        hold_lattice: keep rise and twist as they are.

    Returns:
        The new model, and every strip's track converted to it.
    """
    shown = [each for each in followed if each.shows_helix]
    lattice = model.lattice if hold_lattice else mean_drift(model, shown)[0]
    usual = float(np.median([each.track.contrast for each in shown]))
    tracks = [
        replace(each.track.reindexed(model.lattice, lattice), contrast=each.track.contrast / usual)
        for each in followed
    ]
    flexibility = _flattening(model.flexibility.learnt([each.step for each in shown]), shown)
    subunits = model.subunits and lattice.rebased(np.rint(model.lattice.indices_of(model.subunits)))
    rings = model.rings * np.float32(usual)
    return replace(model, lattice=lattice, rings=rings, flexibility=flexibility, subunits=subunits), tracks


def mean_drift(model: HelixModel, shown: Sequence[Followed]) -> tuple[Lattice, np.ndarray]:
    """The lattice on which these strips have no mean `Step.drift`, and that mean's (2, 2) covariance."""
    information = np.sum([each.step.drift_information for each in shown], axis=0)
    pull = np.sum([each.step.drift_pull for each in shown], axis=0)
    # A weak prior keeps the rise unchanged where only one family of lines is seen.
    lattice = model.lattice.reduced(model.basis.radius_angstrom)
    moves = lattice.to_phases / (2 * np.pi * LARGEST_MOVE)
    covariance = np.linalg.inv(information + moves.T @ moves)
    return model.lattice.drifted(*covariance @ pull), covariance


def skipped_twist(tracks: Sequence[Track]) -> float:
    """The tracks' median drift of rot along z, in rad/Å, or 0 if it is not significant.

    A slow helix has a false optimum in which the model squeezes its views into part of a turn, and every
    track jumps over the rest. The prior treats each jump as a break, so the twist comes out too small.
    """
    drifts = np.array([np.polyfit(track.height_angstrom, track.rot_rad, 1)[0] for track in tracks])
    usual = np.median(drifts)
    # The standard error of a normal sample's median, from its median deviation.
    error = 1.86 * np.median(np.abs(drifts - usual)) / np.sqrt(len(drifts))
    return float(usual) if abs(usual) > SKIPPING_SIGMA * error and len(drifts) > SKIPPING_SIGMA else 0.0


def with_steady_twist(fit: Fit, turn: float | None = None) -> tuple[HelixModel, list[Track]]:
    """A restart for `refine`: empty lines on a lattice of corrected twist, and tracks of constant rot.

    `turn` is the drift of rot, in rad/Å, that the lattice absorbs. By default it is the `skipped_twist`.
    """
    old = fit.model.lattice
    if turn is None:
        turn = skipped_twist([each.track for each in fit.followed if each.shows_helix])
    lattice = old.drifted(turn)
    tracks = [track.reindexed(old, lattice) for track in fit.tracks]
    tracks = [replace(track, rot_rad=0 * track.rot_rad + track.rot_rad.mean()) for track in tracks]
    flexibility = replace(
        fit.model.flexibility, twist_wander=Flexibility.twist_wander, twist_spread=Flexibility.twist_spread
    )
    bare = replace(fit.model.only(np.zeros(len(fit.gain), bool)), lattice=lattice, flexibility=flexibility)
    return bare.with_lines(), tracks


def _flattening(flexibility: Flexibility, shown: Sequence[Followed]) -> Flexibility:
    """`flexibility` with the maximum-likelihood mean and spread of the strips' flattenings."""
    values, information = np.array([each.flattening for each in shown]).T
    spreads = np.r_[0, np.geomspace(0.2, 20, 21)][:, None]
    weights = 1 / (1 / information + spreads**2)
    means = (weights @ values / weights.sum(axis=1))[:, None]
    best = (weights * (values - means) ** 2 - np.log(weights)).sum(axis=1).argmin()
    mean = float(means[best, 0])
    spread = max(float(spreads[best, 0]), LEAST_FLATTENING_SPREAD * abs(mean))
    return replace(flexibility, flattening_angstrom=mean, flattening_spread_angstrom=spread)
