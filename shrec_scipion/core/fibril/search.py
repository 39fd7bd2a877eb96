"""The whole method, from strips to ranked symmetries."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np

from shrec_scipion.core.fibril.band import cut_band
from shrec_scipion.core.fibril.folds import Weighed, weigh_sections
from shrec_scipion.core.fibril.model import FibrilModel
from shrec_scipion.core.fibril.notes import describe, related_forms
from shrec_scipion.core.fibril.profiles import Profiles, cut_profiles, longest_within
from shrec_scipion.core.fibril.scan import Pieces, scan_crossovers
from shrec_scipion.core.fibril.spectrum import RUNG_RANGE_ANGSTROM, Line, strongest_lines
from shrec_scipion.core.fibril.stacking import find_stackings, forms_within
from shrec_scipion.core.fibril.verdict import (
    MODEL_ERROR,
    SAME_CROSSOVER,
    Hypothesis,
    contradiction,
    doubt,
    is_decisive,
    rank,
)
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.reconstruct import section_picture, support_radius
from shrec_scipion.core.search import Limits, Search
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Strip

# The section is fitted to at most this much filament, and the rungs to less: they need fewer to be known.
SECTION_ANGSTROM, SECTION_FILAMENTS = 100_000.0, 250
RUNG_ANGSTROM, RUNG_FILAMENTS = 50_000.0, 120

# What is taken when the images do not show the rungs, and how far real fibrils stray from it.
USUAL_SPACING_ANGSTROM, USUAL_SPREAD_ANGSTROM = 4.75, 0.05

# A twisting section must beat a round tube and a straight ribbon by this many nats.
DETECTION_NATS = 30.0

# The most sections on which rungs are stacked.
MOST_SECTIONS = 3


def search_fibril(
    strips: Sequence[Strip], radius_angstrom: float, limits: Limits, workers: Workers
) -> Search:
    """Crossover, rise, twist and Cn of a slowly twisting fibril. The strips share one height and pixel."""
    lengths = [strip.covered.sum() * strip.pixel_angstrom for strip in strips]
    # The first are as good as any, and choosing the longest could favour one kind of a mixture.
    count = min(int(np.searchsorted(np.cumsum(lengths), SECTION_ANGSTROM)) + 1, SECTION_FILAMENTS)
    strips = [strip for strip in strips[:count] if strip.covered.any()]
    if not strips:
        return Search(NONE, "There is no filament to search.")
    rung_line, lattice_line = strongest_lines(strips, radius_angstrom, workers)
    if lattice_line.found and lattice_line.sigma > rung_line.sigma:
        spacing = lattice_line.spacing_angstrom
        return Search(NONE, f"A layer line at {spacing:.1f} Å shows a lattice of subunits, not an amyloid.")
    disc_radius = support_radius(strips[0], radius_angstrom)
    filaments = workers.map(cut_profiles, strips)
    sections, why_not = _sections(filaments, disc_radius, limits, workers)
    if not sections:
        note = f"There is a line at {rung_line.spacing_angstrom:.2f} Å, as an amyloid has."
        return Search(NONE, why_not, notes=[note] if rung_line.found else [])
    hypotheses = [
        hypothesis
        for section in _contenders(sections, limits)
        for hypothesis in _stack(strips, filaments, section, rung_line, workers)
    ]
    ranked = _distinct(rank(hypotheses, limits))
    best = ranked[0]
    clash = contradiction(ranked, limits)
    reason = clash or _missing(best, strips[0].pixel_angstrom, lattice_line) or doubt(ranked, limits)
    return Search(
        AMBIGUOUS if reason else CONFIDENT,
        reason or f"{describe(best.model)}; two halves of the filaments each prefer it to every rival.",
        [hypothesis.candidate() for hypothesis in ranked],
        [hypothesis.model for hypothesis in ranked],
        _notes(best, sections, len(strips)),
        _measurements(best),
        _plots(best, strips, filaments, radius_angstrom, workers),
    )


def _sections(
    filaments: Sequence[Profiles], disc_radius: float, limits: Limits, workers: Workers
) -> tuple[list[Weighed], str]:
    """The sections that twist, best first, or else why there are none."""
    featureless = "The filaments look the same all along: nothing twists slowly, as a fibril does."
    trials, straight = scan_crossovers(Pieces(filaments, disc_radius), workers)
    best = max(trial.evidence for trial in trials)
    if best < DETECTION_NATS:
        return [], featureless
    if best - straight.evidence < max(DETECTION_NATS, MODEL_ERROR * best):
        return [], "The filaments differ from each other, but none is seen to twist along its length."
    sections = weigh_sections(filaments, trials, limits.cn, workers)
    # A bent tube passes the scan, whose axes are fixed. It has no such evidence once they are followed.
    if not sections or sections[0].evidence[0] < DETECTION_NATS:
        return [], featureless
    return sections, ""


def _contenders(sections: Sequence[Weighed], limits: Limits) -> list[Weighed]:
    """The best section, and those that it does not rule out or that the user's Cn calls for."""
    best, chosen = sections[0], [sections[0]]
    for section in sections[1:]:
        alike = [
            each
            for each in chosen
            if abs(each.twist.rate.mean / section.twist.rate.mean - 1) < SAME_CROSSOVER
        ]
        # Its forms are among those of a more symmetric section that fits better.
        if any(each.twist.fold % section.twist.fold == 0 for each in alike):
            continue
        stated = section.twist.fold == limits.cn and all(each.twist.fold % limits.cn for each in chosen)
        if stated or not is_decisive(best.evidence - section.evidence, best.evidence[0], False):
            chosen.append(section)
    return chosen[:MOST_SECTIONS]


def _stack(
    strips: Sequence[Strip], filaments: Sequence[Profiles], section: Weighed, line: Line, workers: Workers
) -> list[Hypothesis]:
    """The ways to stack rungs on one section."""
    twist, radius = section.twist, section.twist.section.radius_angstrom
    spacing = line.spacing_angstrom if line.found else USUAL_SPACING_ANGSTROM
    bare = [
        FibrilModel(twist.section, twist.fold, form, spacing, twist.rate.mean)
        for form in forms_within(twist.fold)
    ]
    # Without a register the line's place is blurred by the tilts and the orders, by about as much.
    unregistered = [
        Hypothesis(model, section, np.zeros(3), USUAL_SPREAD_ANGSTROM, not line.found) for model in bare
    ]
    if not line.found:
        return unregistered
    lengths = [filaments[index].length_angstrom for index in twist.members]
    chosen = twist.members[longest_within(lengths, RUNG_ANGSTROM, RUNG_FILAMENTS)]
    bands = workers.map(
        lambda i: cut_band(strips[i], filaments[i], twist.courses[i], spacing, radius), chosen
    )
    stackings = find_stackings(bands, twist.fold, radius, twist.rate.mean, workers)
    if not stackings:
        return unregistered
    # A tilted filament is foreshortened, so it seems to twist faster than it does.
    rate = twist.rate.mean * float(np.mean(np.cos([each.slant_rad for each in stackings[0].registers])))
    return [
        Hypothesis(
            FibrilModel(
                twist.section, twist.fold, each.form, each.spacing.mean, rate, each.rungs.coefficients
            ),
            section,
            each.evidence,
            each.spacing.error,
            assumed=False,
            mixed=each.mixed,
        )
        for each in stackings
    ]


def _distinct(ranked: Sequence[Hypothesis]) -> list[Hypothesis]:
    """Without those that repeat a better one: the same form, crossover and numbering of the lines."""
    kept: list[Hypothesis] = []
    for hypothesis in ranked:
        model = hypothesis.model
        tooth = 1 / (2 * model.crossover_angstrom)
        if not any(
            other.form == model.form
            and abs(other.crossover_angstrom / model.crossover_angstrom - 1) < SAME_CROSSOVER
            and abs(1 / other.spacing_angstrom - 1 / model.spacing_angstrom) < tooth / 2
            for other in (each.model for each in kept)
        ):
            kept.append(hypothesis)
    return kept


def _missing(best: Hypothesis, pixel_angstrom: float, lattice_line: Line) -> str:
    """What the images lack, or hold besides, for an amyloid's symmetry to be read from them."""
    found = f"A fibril with a crossover of {best.model.crossover_angstrom:.0f} Å"
    if best.section.evidence[0] < DETECTION_NATS * len(best.section.twist.members):
        return f"{found} fits best, but each filament shows so little of it that even this may be wrong."
    if best.assumed and 2 * pixel_angstrom > RUNG_RANGE_ANGSTROM[0]:
        return (
            f"{found}, but a pixel of {pixel_angstrom:.2f} Å is too coarse for the 4.8 Å line, so the "
            "rise is assumed; extract again at 2.1 Å or finer."
        )
    if best.assumed:
        return f"{found}, but the images show no 4.8 Å line, so the rise is assumed and it may be no amyloid."
    if best.model.rungs is None:
        return f"{found}, but its 4.8 Å line is too weak to put the filaments in register."
    if lattice_line.found:
        return f"{found}, but a line at {lattice_line.spacing_angstrom:.1f} Å says that its repeat is longer."
    return ""


def _notes(best: Hypothesis, sections: Sequence[Weighed], searched: int) -> list[str]:
    notes = related_forms(best.model)
    twist = best.section.twist
    two_fold = [each.evidence[0] for each in sections if each.twist.fold == 2]
    if twist.fold == 1 and two_fold:
        share = max(0.0, max(two_fold) / best.section.evidence[0])
        notes.append(
            f"The cross-section has no two-fold axis: with one it keeps {share:.0%} of its evidence. "
            "C2 and a two-fold screw both need one."
        )
    if len(twist.members) < searched:
        notes.append(f"Of the {searched} filaments searched, {len(twist.members)} show this cross-section.")
    return notes


def _measurements(best: Hypothesis) -> dict[str, float]:
    crossover, rate = best.model.crossover_angstrom, best.section.twist.rate
    spacing = {} if best.assumed else {"rung_spacing_angstrom": best.model.spacing_angstrom}
    return {
        "crossover_angstrom": crossover,
        "crossover_error_angstrom": crossover * rate.error / rate.mean,
        "crossover_spread_angstrom": crossover * rate.spread / rate.mean,
        **spacing,
    }


def _plots(
    best: Hypothesis, strips: Sequence[Strip], filaments: Sequence[Profiles], radius: float, workers: Workers
) -> dict[str, Any]:
    twist, model = best.section.twist, best.model
    lengths = [filaments[index].length_angstrom for index in twist.members]
    chosen = twist.members[longest_within(lengths, RUNG_ANGSTROM, RUNG_FILAMENTS)]
    tracks = [model.track(strips[i], filaments[i], twist.courses[i], None) for i in chosen]
    turn = float(np.degrees(model.twist_rad_per_angstrom))
    picture = section_picture([strips[i] for i in chosen], tracks, turn, twist.fold, radius, workers)
    rates = np.array([twist.courses[index].rate for index in twist.members])
    return {
        "cross_section": picture,
        "cross_section_pixel_angstrom": strips[0].pixel_angstrom,
        "filament_crossover_angstrom": model.crossover_angstrom * twist.rate.mean / rates[rates > 0],
    }
