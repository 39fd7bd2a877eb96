"""Families of tubes: one sheet of protein, rolled up in several ways.

The members share a surface lattice, and differ in the vector that closes it round the tube, as microtubules
of 13 and 14 protofilaments do (Chrétien and Wade 1991). So once one member is known, the others are a short
list: each has whole Bessel orders near the first one's, and those fix its radius and its lines' heights.
"""

from __future__ import annotations

from typing import Iterator, Sequence

import numpy as np

from shrec_scipion.core.align.follow import Followed
from shrec_scipion.core.filaments.profile import brightness
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.layer_lines import strengths
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.prior import Flexibility
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.kinds.members import differs_by_view, profile_of
from shrec_scipion.core.search.kinds.settings import KINDS
from shrec_scipion.core.search.queue import Budget
from shrec_scipion.core.search.standing import Standing
from shrec_scipion.core.search.survey import Survey

# The orders of the basic lines are changed by up to this much, and the sheet turns by up to this angle.
REACH, LARGEST_TURN_DEG = 4, 20.0
# A relative's radius is foretold to within this share. Flattening changes the measured one.
RADIUS_ERROR = 0.03
# Relatives are ranked by the power at the heights of so many of their strongest lines. So many are fitted.
RANKED_LINES, FITTED = 6, 2
# The sheet gives a little as it bends, so a relative's lines may lie this far from their places, in 1/Å.
HEIGHT_ERROR = LOWEST_HEIGHT / 2


def wall_radius_angstrom(model: HelixModel) -> float:
    """The mean radius of the density that makes the layer lines."""
    power = (np.abs(model.rings[1:]) ** 2).sum(axis=0) + 1e-30
    return float(power @ model.basis.radii_angstrom / power.sum())


def rolled_up(lattice: Lattice, radius_angstrom: float) -> Iterator[tuple[Lattice, float]]:
    """The tubes with the surface lattice that this one has at this radius, itself too, and their radii."""
    around, along = lattice.on_wall(radius_angstrom).T
    for step in np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1).T:
        orders = lattice.orders + step
        # The new circumference, as a vector in the sheet, holds whole numbers of both basic waves.
        x, y = np.linalg.solve(np.column_stack([around, -along]), orders / (2 * np.pi))
        turn = np.arctan2(y, x)
        if orders.any() and abs(turn) < np.radians(LARGEST_TURN_DEG):
            yield Lattice(orders, around * np.sin(turn) + along * np.cos(turn)), float(np.hypot(x, y))


def relatives(standing: Standing) -> list[Hypothesis]:
    """The seed: those relatives of the known kinds that have the strips' width and strongest layer line."""
    survey, ranked = standing.survey, []
    lines, power = survey.lines_within(standing.basis), strengths(survey.spectrum)
    for known in standing.known if lines else ():
        model, radius = _reduced(known), wall_radius_angstrom(known)
        wider = survey.profile.shift_from(profile_of(known))
        strongest = model.indices[1 + np.argsort(-np.linalg.norm(model.transforms()[1:], axis=1))]
        for lattice, own_radius in rolled_up(model.lattice, radius):
            heights = np.abs(strongest[:RANKED_LINES] @ lattice.heights)
            error = (own_radius - radius - wider) / (RADIUS_ERROR * model.basis.radius_angstrom)
            if abs(error) < 1 and np.any(np.abs(heights - lines[0].height) < HEIGHT_ERROR):
                score = power[survey.spectrum.rows(heights[heights > LOWEST_HEIGHT])].sum() * (1 - error**2)
                ranked.append((score, lattice, model, wider))
    chosen: list[Hypothesis] = []
    for score, lattice, model, wider in sorted(ranked, key=lambda each: -each[0]):
        is_new = not any(lattice.matches(each.model.lattice, HEIGHT_ERROR) for each in chosen)
        if is_new and len(chosen) < FITTED:
            chosen.append(Hypothesis(_moved_outwards(standing, model, lattice, wider), promise=score))
    return chosen


def hidden_relatives(sample: Sample, model: HelixModel, followed: Sequence[Followed]) -> np.ndarray:
    """(f,) True for the strips that fit their kind worst, if a relative of it fits them clearly better.

    A rare tube with one strand more can have the same layer lines and nearly the same width. It then fits too
    well to be a stranger, and is too rare to put its own lattice among the rivals.

    Args:
        sample, followed: the kind's strips, and their fits under its `model`.
    """
    count, nothing = KINDS.fewest_filaments, np.zeros(len(followed), bool)
    if len(followed) < 2 * count or differs_by_view(model):
        return nothing
    match = np.array([each.likeness for each in followed]) / np.abs(brightness(sample.strips))
    worst = np.argsort(match)[: max(count, round(KINDS.smallest_share * len(match)))]
    survey = Survey(sample.part(worst).strips, model.basis.radius_angstrom, sample.workers, sample.noise)
    standing = Standing(survey, survey.basis(model.basis.resolution_angstrom), Budget(np.inf), known=[model])
    hypotheses, own = relatives(standing), _reduced(model).lattice
    if all(each.model.lattice.matches(own, HEIGHT_ERROR) for each in hypotheses):
        return nothing
    for each in hypotheses:
        standing.fit(each, "relatives of a known kind")
    best, needed = standing.leader, (1 + KINDS.clear_preference) * sum(followed[i].line_gain for i in worst)
    if best is None or best.line_evidence < needed or best.model.lattice.matches(own, HEIGHT_ERROR):
        return nothing
    return match <= max(match[worst].max(), (match[worst].mean() + np.median(match)) / 2)


def family_numbers(models: Sequence[HelixModel]) -> list[int | None]:
    """For each model, a number from 1 that it shares with its relatives. None if it has none."""
    first = list(range(len(models)))
    for later, model in enumerate(models):
        related = [first[index] for index in range(later) if are_related(models[index], model)]
        first = [min(related) if related and each in (*related, later) else each for each in first]
    shared = [each for each in dict.fromkeys(first) if first.count(each) > 1]
    return [shared.index(each) + 1 if each in shared else None for each in first]


def are_related(first: HelixModel, second: HelixModel) -> bool:
    """Whether they are two tubes of one surface lattice, whose widths differ as their orders demand."""
    radius, wider = wall_radius_angstrom(first), profile_of(second).shift_from(profile_of(first))
    own = _reduced(first).lattice
    return any(
        abs(other_radius - radius - wider) < RADIUS_ERROR * first.basis.radius_angstrom
        and (lattice.orders != own.orders).any()
        and lattice.matches(_reduced(second).lattice, HEIGHT_ERROR)
        for lattice, other_radius in rolled_up(own, radius)
    )


def _reduced(model: HelixModel) -> HelixModel:
    model = model.of_subunits()
    return model.rebased(model.lattice.coarsest(wall_radius_angstrom(model)))


def _moved_outwards(
    standing: Standing, model: HelixModel, lattice: Lattice, by_angstrom: float
) -> HelixModel:
    """The model's wall on another lattice, at a larger radius. That is near enough to pose filaments on."""
    old, new = model.basis.radii_angstrom, standing.basis.radii_angstrom
    # A ring holds the mass of a shell, which grows with its thickness and its radius.
    scale = new[0] / old[0] * (1 + by_angstrom / wall_radius_angstrom(model))
    rings = np.array([np.interp(new - by_angstrom, old, each, left=0, right=0) for each in model.rings])
    flexibility = Flexibility(flattening_angstrom=model.flexibility.flattening_angstrom)
    moved = HelixModel(
        lattice, model.indices, (scale * rings).astype(np.complex64), standing.basis, flexibility
    )
    return standing.survey.with_equator(moved)
