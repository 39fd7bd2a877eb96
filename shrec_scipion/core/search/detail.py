"""Settling a tie, by comparing the leader and its close rivals again on terms that suit the images better.

The resolution may become finer or coarser. Finer layer lines tell Bessel orders apart better. But lines
beyond the images' detail hold only noise, and their price falls hardest on the lattice that has the most.

The radius may grow. The mean profile can miss a thin outer tail, and that favours the lattice with the
lower Bessel orders, which explains the same layer lines by matter at a smaller radius.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np

from shrec_scipion.core.align.fit import fit_lines
from shrec_scipion.core.align.refine import Fit
from shrec_scipion.core.filaments.profile import RESOLUTION_ANGSTROM
from shrec_scipion.core.helix.bessel import Posterior
from shrec_scipion.core.search.fitter import Hypothesis, closely
from shrec_scipion.core.search.limits import allowed
from shrec_scipion.core.search.moves import MOVES, has_leader
from shrec_scipion.core.search.queue import Queue, Source
from shrec_scipion.core.search.standing import Standing
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.verdict.compare import lead_over
from shrec_scipion.core.verdict.settings import VERDICT

# Resolutions that differ by less than this factor hold much the same lines.
WORTHWHILE_RATIO = 1.2
# So many of the best fits are always compared again, and so is any other that the leader has not beaten.
CARRIED = 3
# The profile is blurred, and places the filament's edge no better than this.
EDGE_STEP_ANGSTROM = RESOLUTION_ANGSTROM / 2
# Inverting the profile to another radius moves the evidence by up to half this log likelihood, by chance.
CLEAR_EDGE_GAIN = 20.0


def finest_line_angstrom(fit: Fit) -> float:
    """The resolution beyond which a fit's layer lines, taken together, lose evidence."""
    onsets = fit.model.onsets[1:]
    order = np.argsort(onsets)
    return float(1 / onsets[order[np.cumsum(fit.gain[1:][order]).argmax()]])


def resolution_for(standing: Standing, fits: Sequence[Fit]) -> float | None:
    """The resolution at which to compare these fits again, in Å. None if the present one suits the images.

    No fit's lines are cut off, nor any that the power spectrum shows, so the choice favours none of them.
    """
    survey, present = standing.survey, standing.basis.resolution_angstrom
    seen = [1 / line.height for line in survey.layer_lines if line.is_certain]
    finest = min([*map(finest_line_angstrom, fits), *seen])
    # A layer line goes on outwards from where it begins.
    wanted = finest / WORTHWHILE_RATIO
    wanted = survey.finest_angstrom if wanted < present else wanted
    return wanted if max(wanted / present, present / wanted) > WORTHWHILE_RATIO else None


def reaches_further(survey: Survey, wider: Survey, fits: Sequence[Fit]) -> bool:
    """Whether the `wider` survey's radial density is the better prior for the layer lines of these fits.

    A lattice of too high orders would gain from any wider prior, so all of them must gain.
    """
    gains = [_gain_from_prior(survey, wider, fit) for fit in fits]
    return min(gains) > 0 and max(gains) > CLEAR_EDGE_GAIN


def _gain_from_prior(survey: Survey, wider: Survey, fit: Fit) -> float:
    model = fit.model
    views = survey.sample.views(model.basis.resolution_angstrom, fit.tracks)
    posed = [(view, track) for view, track, shown in zip(views, fit.tracks, fit.members) if shown]
    lines = fit_lines(model, posed, survey.workers)[1]
    variance = model.basis.variance(model.flexibility.flattening_angstrom, wider.density)
    return float(Posterior(lines.normal, lines.data, variance).gain.sum() - lines.gain.sum())


def compared_again(standing: Standing) -> Standing | None:
    """The leader and its close rivals, fitted again at a better resolution or radius. None if neither is."""
    survey, (leader, *others) = standing.survey, standing.lattices
    tied = [fit for fit in others if lead_over(leader, fit).sigma < VERDICT.lead_sigma]
    kept = [*others[: CARRIED - 1], *tied, *allowed(standing.limits, others)[:1]]
    rivals = [fit for fit in others if any(fit is each for each in kept)]
    resolution, wider = resolution_for(standing, [leader, *rivals]), survey.widened(EDGE_STEP_ANGSTROM)
    standing.spend(len(tied) + 1, len(leader.gain))
    if reaches_further(survey, wider, [leader, *tied]):
        survey = wider
    elif resolution is None:
        return None
    basis = survey.basis(resolution or standing.basis.resolution_angstrom)
    again = Standing(survey, basis, standing.budget, standing.limits)

    def carried(fit: Fit) -> Hypothesis:
        model = survey.with_equator(fit.model.on_basis(again.basis)).with_lines()
        # A first round on new terms can be far off, so a tied rival gets as many rounds as the leader.
        to_beat = None if any(fit is each for each in tied) else again.leader
        return Hypothesis(model, None, fit, [closely(fit, to_beat)], fit.evidence)

    sources: list[Source[Standing]] = [
        Source("the leader, to settle a tie", lambda _: [carried(leader)]),
        Source("its rivals, to settle a tie", lambda _: list(map(carried, rivals)), when=has_leader),
    ]
    Queue(again, standing.budget, challenged=leader).run(sources + MOVES)
    # A rival that could not be fitted again has not been beaten.
    is_complete = sum(entry.source in (sources[0].name, sources[1].name) for entry in again.history) > len(
        rivals
    )
    return again if is_complete and again.lattices and not standing.budget.is_exhausted else None
