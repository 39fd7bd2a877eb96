"""A second test of the images' phase flipping, for filaments whose equator is too faint for the first."""

from __future__ import annotations

import logging

import numpy as np

from shrec_scipion.core.align.flipping import gain_from_flipping
from shrec_scipion.core.align.tracking import track_strips
from shrec_scipion.core.verdict.settings import VERDICT
from shrec_scipion.core.workers import Workers
from shrec_scipion.stages.run.solution import Solution
from shrec_scipion.stages.run.solve import mapped_sample
from shrec_scipion.stages.segments.flipping_check import flipped_after_all, other_cause
from shrec_scipion.stages.segments.straighten import FLIPPING_LEAD, Straightener

log = logging.getLogger(__name__)

# So many strips are asked. They must span several defoci.
TESTED_STRIPS = 24
# Each wrong CTF that is tried costs a fit, so the steps are 12 %. They pass near 200 kV for 300, and back.
FACTORS = 1.127 ** np.r_[-9:0, 1:10]


def correct_flipping(solution: Solution, straightener: Straightener, workers: Workers) -> bool:
    """Whether the layer lines contradict the table, and the straightener now follows them. Asks only once."""
    if abs(straightener.flipping_lead) >= FLIPPING_LEAD or not solution.models.candidates:
        return False
    straightener.flipping_lead = -FLIPPING_LEAD
    chosen, whole = solution.result.chosen, mapped_sample(straightener, workers)
    sample = whole.part(range(min(TESTED_STRIPS, len(whole.strips))))
    model = solution.models.candidates[chosen]
    known = solution.followed[0][:TESTED_STRIPS] if solution.followed and not chosen else []
    followed = known or track_strips(sample, model)
    shown = np.flatnonzero([each.shows_helix for each in followed])
    if len(shown) < VERDICT.fewest_filaments:
        return False
    sample, tracks = sample.part(shown), [followed[index].track for index in shown]

    def gain(factors: np.ndarray | None, chosen: np.ndarray) -> float:
        return gain_from_flipping(sample.part(chosen), model, [tracks[index] for index in chosen], factors)

    lead = gain(None, np.arange(len(tracks)))
    log.info("The layer lines gain %.0f if the phase flipping is not as stated", lead)
    if lead <= VERDICT.confirming_evidence:
        return False
    if found := other_cause(gain, [strip.ctf for strip in sample.strips], FACTORS):
        straightener.contradictions.append(found)
        return False
    is_changed = straightener.doubt_flipping()
    if is_changed and straightener.phase_flipped:
        straightener.contradictions += flipped_after_all(straightener.contradictions)
    return is_changed
