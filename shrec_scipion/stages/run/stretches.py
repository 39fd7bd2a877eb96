"""The sample, stretch by stretch: each is of one kind, or is unexplained filament, or is ice."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from itertools import groupby
from typing import Any, Sequence

import numpy as np

from shrec_scipion.core.align.tracking import BATCH_ANGSTROM
from shrec_scipion.core.filaments.widths import diameters_angstrom
from shrec_scipion.core.model.sample import batches
from shrec_scipion.core.types import LEFT, RIGHT, Kind, Poses, Result, Symmetry
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import population
from shrec_scipion.report.words import amyloid_crossover_angstrom
from shrec_scipion.stages.run.tracked import ICE, Reading, reasons_of
from shrec_scipion.stages.segments.straighten import Straightener

# An unexplained filament is of an unsolved kind if their widths agree to this share, as flattened tubes do.
SAME_WIDTH_SHARE = 0.1
# Widths are measured among at most so many strips at once, since every pair of them is compared.
POOLED_STRIPS = 200


@dataclass(frozen=True)
class Stretch:
    """A filament, or a part of one that differs in kind from the next. What was not measured is NaN.

    Attributes:
        segments: (k,) indices into `Segments`.
        kind: its place in `Result.kinds`, from 1. It is 1 in a pure sample, and 0 for no kind.
        reason: why the result has no poses for it. Empty for the kind that was posed.
        fit, polarity, tilt_deg: as in `Reading`. Twist and tilt have the result's hand.
    """

    segments: np.ndarray
    filament: int
    kind: int
    reason: str
    diameter_angstrom: float = math.nan
    fit: float = math.nan
    rise_angstrom: float = math.nan
    twist_deg: float = math.nan
    polarity: float = math.nan
    tilt_deg: float = math.nan
    crossover_angstrom: float = math.nan

    @property
    def class_number(self) -> int:
        """Its kind, with ice set apart from the rest that is in none."""
        return population.ICE if self.reason == ICE else self.kind


def stretches_of(readings: Sequence[Reading], searched: Result, hand: str) -> list[Stretch]:
    """In the order of the segments. `searched` is the right-handed result whose models made the readings."""
    others = [
        (number, kind.symmetry)
        for number, kind in enumerate(searched.kinds, 1)
        if kind.symmetry and not kind.solved
    ]
    solved = next((number for number, kind in enumerate(searched.kinds, 1) if kind.solved), 1)
    models, sign = [(solved, searched.symmetry), *others], -1 if hand == LEFT else 1

    reasons = reasons_of(readings)
    of_kinds = [searched.kinds[number - 1].diameter_angstrom for number, _ in others]
    usual = dict(enumerate([searched.measurements.get("diameter_angstrom"), *of_kinds]))

    def stretch(each: Reading, reason: str, diameter: float) -> Stretch:
        plain = Stretch(each.layout.segments, each.layout.filament, 0, reason, diameter)
        if each.model is None:
            return replace(plain, kind=_unsolved_kind(diameter, searched.kinds))
        number, symmetry = models[each.model]
        assert symmetry
        twist = symmetry.twist_deg + each.excess_twist_deg_per_angstrom * symmetry.rise_angstrom
        own = Symmetry(symmetry.rise_angstrom * (1 + each.excess_rise_share), twist, symmetry.cn)
        return replace(
            plain,
            kind=number,
            fit=each.fit,
            rise_angstrom=own.rise_angstrom,
            twist_deg=sign * twist,
            crossover_angstrom=amyloid_crossover_angstrom(own) or math.nan,
            polarity=each.polarity,
            tilt_deg=sign * each.tilt_deg,
        )

    parts = sorted(
        map(stretch, readings, reasons, _diameters(readings, reasons, usual)),
        key=lambda each: each.segments.min(),
    )
    runs = groupby(parts, lambda each: (each.filament, each.kind, each.reason))
    return [_joined(list(run)) for _, run in runs]


def without_model(straightener: Straightener, workers: Workers) -> list[Stretch]:
    """Every filament as ice or as unexplained, for a run that found no helix."""

    def read(filaments: np.ndarray) -> list[Reading]:
        return list(map(Reading.of, straightener.strips(filaments)))

    order = straightener.order
    tasks = [order[run] for run in batches(straightener.lengths_angstrom[order], BATCH_ANGSTROM)]
    readings = [each for part in workers.map(read, tasks, "Measuring the filaments") for each in part]
    stretches = stretches_of(readings, Result("", "", ""), RIGHT)
    # Ice is known by being fainter than the filaments, which takes a sample that has some.
    return (
        stretches
        if straightener.shows_filament
        else [Stretch(each.segments, each.filament, 0, ICE) for each in stretches]
    )


def of_poses(filament: np.ndarray, poses: Poses | None, dropped: dict[str, np.ndarray]) -> list[Stretch]:
    """For a method that does not sort: a filament is of kind 1 if it has poses. `filament` is (n,)."""
    reasons = np.full(len(filament), "not posed", object)
    for reason, segments in dropped.items():
        reasons[np.asarray(segments, int)] = reason
    posed = set() if poses is None else set(filament[poses.segments].tolist())
    members = np.split(np.argsort(filament, kind="stable"), np.cumsum(np.bincount(filament))[:-1])
    return [
        Stretch(own, number, int(number in posed), "" if number in posed else reasons[own[0]])
        for number, own in enumerate(members)
    ]


def _diameters(
    readings: Sequence[Reading], reasons: Sequence[str], usual: dict[int, float | None]
) -> np.ndarray:
    """(f,) in Å, and NaN for ice. Each kind is measured from the `usual` diameter of its model."""
    diameters = np.full(len(readings), np.nan)
    for model in {each.model for each in readings}:
        own = [index for index, each in enumerate(readings) if each.model == model and reasons[index] != ICE]
        for part in np.array_split(own, math.ceil(len(own) / POOLED_STRIPS)) if own else ():
            diameters[part] = diameters_angstrom(
                [readings[index].layout for index in part], None if model is None else usual[model]
            )
    return diameters


def _unsolved_kind(diameter_angstrom: float, kinds: Sequence[Kind]) -> int:
    """The number of the unsolved kind whose width is nearest, or 0 if none is near."""
    misfits = [
        (abs(diameter_angstrom / kind.diameter_angstrom - 1), number)
        for number, kind in enumerate(kinds, 1)
        if kind.symmetry is None
    ]
    return min((each for each in misfits if each[0] <= SAME_WIDTH_SHARE), default=(0, 0))[1]


def _joined(parts: list[Stretch]) -> Stretch:
    """Neighbouring parts that are alike. A long filament is tracked in several."""
    weights = [len(each.segments) for each in parts]
    measured = [each.name for each in fields(Stretch) if each.default is math.nan]
    means: dict[str, Any] = {
        name: float(np.average([getattr(each, name) for each in parts], 0, weights)) for name in measured
    }
    means["polarity"] = float(np.sign(means["polarity"]))
    return replace(parts[0], segments=np.concatenate([each.segments for each in parts]), **means)
