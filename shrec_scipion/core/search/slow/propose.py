"""The seeds for slow helices: fit the twisting cross-section, then take the rise from another layer line."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.moves import MOVES
from shrec_scipion.core.search.queue import Queue, Source
from shrec_scipion.core.search.settling import is_contender
from shrec_scipion.core.search.slow.repeat import repeat_lines, stackings
from shrec_scipion.core.search.slow.section import find_sections
from shrec_scipion.core.search.slow.settings import SLOW
from shrec_scipion.core.search.slow.straight import HIGHEST_CN, may_be_straight, straight_stacks
from shrec_scipion.core.search.standing import Standing
from shrec_scipion.core.verdict.compare import ranked
from shrec_scipion.core.verdict.judge import is_lattice

# What the budget is charged, in rounds of refinement: for the scan for cross-sections, for finding the rise
# of one section, and for posing straight filaments.
SCAN_ROUNDS, STACKING_ROUNDS, STRAIGHT_ROUNDS = 10, 3, 40
BAR = "the leader, coarsely"


def slow_helices(standing: Standing, leader: HelixModel | None = None) -> list[Hypothesis]:
    """The slow helices that have not been proposed yet.

    Those with far more layer lines than `leader` are left out: they are slow to fit, and would only mimic it.
    """
    return _screened(standing, _unproposed(standing, _stacked_sections(standing, True, leader)))


def any_slow_helices(standing: Standing) -> list[Hypothesis]:
    """`slow_helices`, or failing that, those whose cross-section includes the lowest strong layer line."""
    found = _stacked_sections(standing, True, None) or _stacked_sections(standing, False, None)
    return _screened(standing, _unproposed(standing, found))


def with_twice_the_rise(standing: Standing) -> list[Hypothesis]:
    """The slow helices not yet proposed, with those whose rise is that of a weak line at half the height."""
    return _screened(
        standing, _unproposed(standing, _stacked_sections(standing, True, None, with_halves=True))
    )


def straight_stack(standing: Standing, height: float, highest_cn: int) -> list[Hypothesis]:
    """The likeliest untwisted stacks, up to `highest_cn`, whose first layer line is at `height`, in 1/Å."""
    standing.spend(STRAIGHT_ROUNDS)
    return straight_stacks(standing.survey, height, standing.basis, highest_cn)


def _stacked_sections(
    standing: Standing, below_repeat: bool, leader: HelixModel | None, with_halves: bool = False
) -> list[Hypothesis]:
    survey, basis, found = standing.survey, standing.basis, []
    sections, lines = find_sections(survey, below_repeat), survey.lines_within(basis)
    standing.kept("paid for sections", sections, partial(standing.spend, SCAN_ROUNDS))
    for section in sections:
        # A section that twists faster has resolved layer lines, which `pairs` indexes if there are two.
        if abs(section.model.lattice.heights[0]) < 1.5 * LOWEST_HEIGHT or len(lines) < 2:
            for line in repeat_lines(section, lines, with_halves):
                stacked = survey.once((id(section), line), partial(stackings, survey, section, line, basis))
                standing.kept("paid for stackings", stacked, partial(standing.spend, STACKING_ROUNDS))
                found += stacked
    found = [each for each in found if not (leader and each.model.lattice.could_mimic(leader.lattice))]
    if (
        sections
        and may_be_straight(sections[0].model, leader)
        and (repeats := repeat_lines(sections[0], lines))
    ):
        height = min(line.height for line in repeats)
        found += survey.once(("straight", height), partial(straight_stack, standing, height, HIGHEST_CN))
    return found


def _unproposed(standing: Standing, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    proposed: list[Hypothesis] = standing.kept("slow helices", None, list)
    new = [each for each in hypotheses if not any(each is known for known in proposed)]
    proposed += new
    return new


def _screened(standing: Standing, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    """A long rise gives many lines and a slow fit, so compare such hypotheses coarsely and keep the best."""
    basis = standing.basis
    counts = [len(each.model.with_lines().indices) for each in hypotheses]
    coarser = min(np.sqrt(max(counts, default=0) / SLOW.screened_lines), SLOW.coarsest_ratio)
    if coarser < SLOW.finest_ratio:
        return hypotheses
    coarse = Standing(
        standing.survey, standing.survey.basis(coarser * basis.resolution_angstrom), standing.budget
    )
    entrants = [replace(each, model=each.model.on_basis(coarse.basis)) for each in hypotheses]
    sources: list[Source[Standing]] = [Source("slow helices, coarsely", lambda _: entrants)]
    leader = standing.leader
    if leader and is_lattice(leader):
        # The leader takes part, so that no work is spent on slow helices that are far behind it.
        model = leader.model.only(leader.model.onsets * coarse.basis.resolution_angstrom < 1)
        bar = Hypothesis(model.on_basis(coarse.basis), None, leader)
        sources.insert(0, Source(BAR, lambda _: [bar]))
    Queue(coarse, standing.budget, challenged=leader).run([*sources, *MOVES])
    best = [each.fit for each in coarse.entries if each.source != BAR and is_lattice(each.fit)]
    best = [fit for fit in ranked(best)[:1] if is_contender(fit, coarse.fits[0])]
    return (
        [Hypothesis(fit.model.on_basis(basis), fit.tracks) for fit in best] if coarse.lattices else hypotheses
    )
