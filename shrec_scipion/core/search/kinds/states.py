"""States: stretches of one filament that differ in twist or in rise, as actin does where a partner binds.

The tracks measure how far each stretch drifts from the kind's mean lattice. Two explanations of those drifts
compete in `levels`: two levels between which they switch, and one level about which they vary smoothly, along
a filament or between filaments. Smooth variation is never called a state. A twist so far off that the
tracks are lost in it is found by trying other twists on those stretches.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import repeat
from typing import Sequence

import numpy as np
from scipy import linalg

from shrec_scipion.core.align.follow import Followed
from shrec_scipion.core.align.piecewise import PIECE_SPACING_ANGSTROM
from shrec_scipion.core.align.tracking import BATCH_ANGSTROM, follow_all, track_strips
from shrec_scipion.core.filaments.curves import best_chain
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.prior import OUTLIER_SIGMA, WANDER_ANGSTROM, Flexibility, Step
from shrec_scipion.core.model.sample import Sample, count_within
from shrec_scipion.core.model.track import KNOT_ANGSTROM, Track, cut_strip
from shrec_scipion.core.search.kinds.levels import FEWEST_CURVES, two_levels
from shrec_scipion.core.search.kinds.members import differs_by_view
from shrec_scipion.core.search.kinds.settings import KINDS
from shrec_scipion.core.types import Strip

log = logging.getLogger(__name__)

TURN, STRETCH = 0, 1
# Errors of magnification and of tilt can give rises that differ by up to LEAST_STRETCH, as a share. No track
# could follow a change of LARGEST_STRETCH.
LEAST_STRETCH, LARGEST_STRETCH = 0.01, 0.15
# Some views of a slow helix can bias its track by this many times the resolution. A state must move it more.
VIEW_BIAS = 2.0
# The price of a switch when knots are labelled: one in about 3,000 Å.
SWITCH_COST = 4.0
# Far twists are tried in so many steps each way. One step turns a basic line by a radian in each piece.
FAR_STEPS = 12


def slips(track: Track) -> tuple[np.ndarray, np.ndarray]:
    """The (k,) z of the knots in Å, and (2, k) how far rot (rad) and height (Å) are off the lattice."""
    tilts = (track.tilt_rad[1:] + track.tilt_rad[:-1]) / 2
    travelled = -track.sense * track.spacing_angstrom * np.cumsum(np.r_[0, 1 / np.cos(tilts)])
    return travelled, np.array([track.rot_rad, track.height_angstrom - travelled])


def drifts(track: Track) -> np.ndarray:
    """(2, k - 1) the drift of rot (rad/Å) and of height (Å/Å) along z, between knots."""
    travelled, curves = slips(track)
    return np.diff(curves) / np.diff(travelled)


def find_states(model: HelixModel, sample: Sample, followed: Sequence[Followed]) -> list[HelixModel]:
    """The model on the lattices of its two states, or an empty list if one state explains its strips."""
    if not followed:
        return []
    swing = VIEW_BIAS * model.basis.resolution_angstrom / KNOT_ANGSTROM * differs_by_view(model)
    curves, variances = zip(*(_measured(each.step) for each in followed))
    heights = _less_anisotropy([each[STRETCH] for each in curves], sample.strips)
    tests = [
        (
            [each[TURN] for each in curves],
            [each[TURN] for each in variances],
            swing / model.basis.radius_angstrom,
        ),
        (heights, [each[STRETCH] for each in variances], swing),
    ]
    turns, stretches = sample.workers.map(lambda test: two_levels(*test), tests)
    if turns is not None:
        return [_drifted(model, turn, 0.0) for turn in turns]
    if _is_often_lost(followed) and (turn := _far_turn(model, sample, followed)):
        return [model, _drifted(model, turn, 0.0)]
    if stretches is not None and np.ptp(stretches) > LEAST_STRETCH:
        return [_drifted(model, 0.0, stretch) for stretch in stretches]
    return []


def may_hide_a_state(model: HelixModel, followed: Sequence[Followed]) -> bool:
    """Whether the tracks are often lost, and turn so unevenly that they could slip by a whole subunit.

    They then cannot show a second twist, and wrong Bessel orders may be fitting the lines of both.
    """
    wander = model.flexibility.twist_wander * np.sqrt(PIECE_SPACING_ANGSTROM / WANDER_ANGSTROM)
    return _is_often_lost(followed) and bool(OUTLIER_SIGMA * wander * _basic_order(model) > np.pi)


def _is_often_lost(followed: Sequence[Followed]) -> bool:
    return _lost_share(followed) > KINDS.lost_share


def _lost_share(*followed: Sequence[Followed]) -> float:
    """The share of the knots that fit under none of the models. Each argument has one model's fits."""
    fits = [np.concatenate([[], *(each.track.fits for each in own)]) for own in followed]
    return float(np.sum(~np.any(fits, axis=0)) / max(len(fits[0]), 1))


def _basic_order(model: HelixModel) -> int:
    """The higher Bessel order of the two coarsest lines, whose phases the tracks follow."""
    return int(np.abs(model.lattice.reduced(model.basis.radius_angstrom).orders).max())


def _far_turn(model: HelixModel, sample: Sample, followed: Sequence[Followed]) -> float | None:
    """The drift of rot, in rad/Å, that fits the stretches where the tracks are lost. None if 0 will do."""
    lost = [
        part
        for strip, each in zip(sample.strips, followed)
        for part, fits in _runs(
            strip, each.track.along_angstrom[1:] - each.track.spacing_angstrom / 2, each.track.fits
        )
        if not fits and part.length_angstrom > PIECE_SPACING_ANGSTROM
    ]
    if len({strip.filament for strip in lost}) < FEWEST_CURVES:
        return None
    lost = lost[: count_within(lost, BATCH_ANGSTROM)]
    views = Sample(lost, sample.workers, sample.noise).views(model.basis.resolution_angstrom)

    def gains_under(turn: float) -> list[float]:
        fits = follow_all(_stiff(_drifted(model, turn, 0.0)), views, [None] * len(views), sample.workers)
        return [each.line_gain * each.shows_helix for each in fits]

    turns = np.arange(-FAR_STEPS, FAR_STEPS + 1) / (_basic_order(model) * PIECE_SPACING_ANGSTROM)
    gains = np.array(sample.workers.map(gains_under, turns, "Trying other twists"))
    totals = gains.sum(axis=1)
    log.info("Gain of %d lost stretches, by twist: %s", len(lost), totals.round().tolist())
    # Dirt and crossings lose tracks too, but most of them do not fit one other twist better.
    is_better = gains[totals.argmax()] > KINDS.better_fit * gains[FAR_STEPS]
    return float(turns[totals.argmax()]) if is_better.mean() > 0.5 else None


def _stiff(model: HelixModel) -> HelixModel:
    """Without the wander that it has learnt from tracks through two states."""
    usual = {name: getattr(Flexibility, name) for name in ("twist_wander", "rise_wander", "twist_spread")}
    return replace(model, flexibility=replace(model.flexibility, **usual))


def _measured(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """(2, k) the `slips`, scaled so that their steps are drifts; and their variances.

    The prior rounds a track's corners, so each knot is taken where its own columns put it. One that does not
    fit, as under a crossing, counts as unseen.
    """
    travelled, curves = slips(step.track)
    apart = np.diff(travelled).mean()
    precision = np.maximum(step.precision * step.track.fits, 1e-9)
    return (curves + step.misfit * step.track.fits) / apart, 1 / precision / apart**2


def _less_anisotropy(heights: Sequence[np.ndarray], strips: Sequence[Strip]) -> list[np.ndarray]:
    """Uneven magnification makes the rise depend on the filament's direction, so that part is taken out."""
    doubled = np.array([np.exp(2j * np.radians(strip.psi_deg)).mean() for strip in strips])
    design = np.column_stack([doubled.real, doubled.imag, np.ones(len(strips))])
    slopes = [np.polyfit(np.arange(len(each)), each, 1)[0] for each in heights]
    # The cutoff keeps this solvable when all filaments point the same way.
    terms = linalg.lstsq(design, slopes, 1e-2)[0]
    return [each - slope * np.arange(len(each)) for each, slope in zip(heights, design[:, :2] @ terms[:2])]


def _drifted(model: HelixModel, turn: float, stretch: float) -> HelixModel:
    subunits = model.subunits and model.subunits.drifted(turn, stretch)
    return replace(model, lattice=model.lattice.drifted(turn, stretch), subunits=subunits)


def cut_at_switches(sample: Sample, first: HelixModel, second: HelixModel) -> list[tuple[Strip, int]]:
    """The strips' parts that are in one state, each with that state: 0 or 1, or -1 if it shows neither."""
    step, farthest = _drift_between(first, second), np.pi / (_basic_order(first) * PIECE_SPACING_ANGSTROM)
    followed = [] if abs(step[TURN]) > farthest else track_strips(sample, _midway(first, step))
    # A far twist that lies beyond a straight stack has the lattice of a near one's mirror image.
    if not followed or _is_often_lost(followed):
        own = [track_strips(sample, _stiff(each)) for each in (first, second)]
        if not followed or _lost_share(followed) - _lost_share(*own) > KINDS.lost_share:
            return _cut_by_own_tracks(sample.strips, own, max(abs(step[TURN]), farthest))
    # Of the twist and the rise, the one that moves the wall more tells the states apart.
    axis = int(np.argmax(np.abs(step) * (first.basis.radius_angstrom, 1)))
    parts = []
    for strip, each in zip(sample.strips, followed):
        position = drifts(each.track)[axis] / step[axis]
        parts += _parts(strip, each.track, position) if each.shows_helix else [(strip, -1)]
    return parts


def _midway(first: HelixModel, step: np.ndarray) -> HelixModel:
    """The model at half the (2,) `step` in turn and stretch, and loose enough to follow both states."""
    wander = np.abs(step) / 2 * np.sqrt(KNOT_ANGSTROM * WANDER_ANGSTROM)
    known = first.flexibility
    loose = replace(
        known,
        twist_wander=float(np.hypot(known.twist_wander, wander[TURN])),
        rise_wander=float(np.hypot(known.rise_wander, wander[STRETCH])),
        twist_spread=float(np.hypot(known.twist_spread, step[TURN] / 2)),
        rise_spread=float(np.hypot(known.rise_spread, step[STRETCH] / 2)),
    )
    return replace(_drifted(first, *step / 2), flexibility=loose)


def _cut_by_own_tracks(
    strips: Sequence[Strip], followed: Sequence[Sequence[Followed]], apart: float
) -> list[tuple[Strip, int]]:
    """For twists so far `apart`, in rad/Å, that no one track follows both: each model's holds in its own.

    Args:
        followed: (2, f) each strip's fit under each state's model.
    """
    parts: list[tuple[Strip, int]] = []
    for strip, *both in zip(strips, *followed):
        first, second = (
            each.shows_helix
            & each.track.fits[1:]
            & each.track.fits[:-1]
            & (np.abs(drifts(each.track)[TURN]) < apart / 2)
            for each in both
        )
        is_shown = any(each.shows_helix for each in both)
        parts += _parts(strip, Track.steady(strip), (1.0 * second - first) / 2) if is_shown else [(strip, -1)]
    return parts


def can_be_states(first: HelixModel, second: HelixModel) -> bool:
    """Whether one filament could have both lattices: with one Cn, and rises that are near."""
    ours, theirs = first.symmetry, second.symmetry
    return ours.cn == theirs.cn and abs(np.log(ours.rise_angstrom / theirs.rise_angstrom)) < LARGEST_STRETCH


def _drift_between(first: HelixModel, second: HelixModel) -> np.ndarray:
    """(2,) the turn and the stretch that take the first lattice to the second, in the nearer hand."""
    own, radius = first.lattice.reduced(first.basis.radius_angstrom), first.basis.radius_angstrom
    nearest = min(
        (each.rebased(np.rint(each.indices_of(own))) for each in (second.lattice, second.lattice.mirrored())),
        key=lambda each: np.abs(each.on_wall(radius) - own.on_wall(radius)).sum(),
    )
    return np.linalg.solve(
        np.column_stack([own.orders / (2 * np.pi), own.heights]), nearest.heights - own.heights
    )


def _parts(strip: Strip, track: Track, position: np.ndarray) -> list[tuple[Strip, int]]:
    """`position`, (k - 1,), is the drift between knots, which is -1/2 in state 0 and 1/2 in state 1."""
    variance = max(float(np.mean(np.diff(position) ** 2)) / 2, 1 / SWITCH_COST)
    odds = np.clip(position, -1, 1) / variance * track.fits[1:] * track.fits[:-1]
    labels = best_chain(np.column_stack([0 * odds, odds]), repeat(SWITCH_COST * (1 - np.eye(2))))
    return _runs(strip, track.along_angstrom[1:-1], labels)


def _runs(strip: Strip, between_angstrom: np.ndarray, labels: np.ndarray) -> list[tuple[Strip, int]]:
    """The strip's parts with one label each, from (n,) labels and the (n - 1,) places between them."""
    switches = np.flatnonzero(np.diff(labels))
    parts = cut_strip(strip, (between_angstrom[switches] / strip.pixel_angstrom).astype(int))
    return [(part, int(label)) for part, label in zip(parts, labels[np.r_[0, switches + 1]]) if part]
