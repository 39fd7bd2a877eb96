"""What a reader must know of a figure in this one result. Each function gives a sentence, or nothing."""

from __future__ import annotations

from shrec_scipion.core.types import CONFIDENT, NONE
from shrec_scipion.report import words
from shrec_scipion.report.lines import IN_PART, TOO_FINE, indexed_lines, is_fitted
from shrec_scipion.report.reasons import listed
from shrec_scipion.report.source import Source

LINES_NAMED = 6
# An average of fewer stretches than this is mostly noise.
FEWEST_AVERAGED = 10
BUNCHED = (
    "So slow a twist crowds the lines into bands, and a label may mark a mere ripple in one. Compare the "
    "bands' shapes."
)


def of_lines(source: Source, candidate: int | None = None) -> str:
    if not source.has("layer_line_z_per_angstrom"):
        return "No layer line stands above the noise."
    if not source.candidate_count:
        return "No symmetry was found that explains these lines."
    number = source.candidate(candidate)[0]
    if not is_fitted(source, number):
        return (
            "No fit to these lines is on record. Each has the lowest order that the symmetry allows at its "
            "height, and rings mark where the allowed lines would first peak."
        )
    lines = [line for line in indexed_lines(source, number) if not line.is_faint and line.state != TOO_FINE]
    missed = [line.spacing for line in lines if line.is_missed]
    named = missed if len(missed) <= LINES_NAMED else [*missed[:LINES_NAMED], "more"]
    partly = sum(line.state == IN_PART for line in lines)
    counts = [
        f"{len(missed)} unexplained ({listed(named)})" * bool(missed),
        f"{partly} explained only in part" * bool(partly),
    ]
    text = listed(list(filter(None, counts)))
    text = text and f"Of the {len(lines)} clear lines that were tested, this symmetry leaves {text}."
    return f"{text} {BUNCHED}".strip() if source.measured("crossover_angstrom") else text


def of_lattice(source: Source, candidate: int | None = None) -> str:
    if not source.candidate_count:
        return ""
    number = source.candidate(candidate)[0]
    if source.has_model(number) or source.has_wall(number):
        return ""
    drawn = "This candidate's density is not on record, so only its lattice is drawn."
    has_models = source.result is not None and source.result.method != "averages"
    return drawn + " Pose the segments under it to see its map." * has_models


def of_candidates(source: Source) -> str:
    if source.has_model(source.candidate_count):
        return ""
    if source.has("wall"):
        return "Here each candidate's lattice is drawn on the wall of the one map."
    return "The rivals' densities are not on record, so only their lattices are drawn."


def of_phases(source: Source, colour: str = "") -> str:
    is_fibril = source.measured("crossover_angstrom")
    return "An amyloid's layer lines overlap, so expect no clean ring." * bool(is_fibril)


def of_map(source: Source) -> str:
    result = source.result
    if result is None or result.method == "map" or result.verdict == CONFIDENT or not result.candidates:
        return ""
    return "The symmetry is not confirmed, and this map was made with it. Do not build on it yet."


def of_fsc(source: Source) -> str:
    return words.resolution_caveat(source.result) if source.result else ""


def of_averages(source: Source) -> str:
    is_few = source.plots["posed_average_counts"].min() < FEWEST_AVERAGED
    return "So few stretches went into an average that it is mostly noise." * bool(is_few)


def of_spreads(source: Source) -> str:
    is_doubtful = source.result is not None and source.result.verdict != CONFIDENT
    return "These were measured under a symmetry that is not confirmed." * is_doubtful


def of_hand(source: Source) -> str:
    if source.result is None or source.result.verdict == NONE:
        return ""
    found = source.result.measurements
    if "images_mirrored" in found:
        is_misled = found["images_mirrored"] != bool(source.result.options.mirrored)
        return (
            "These votes are for the wrong hand, since the mirroring of the images was not as assumed."
            * is_misled
        )
    if source.result.hand_measured and not found.get("hand_from_protein"):
        return ""
    if source.result.verdict != CONFIDENT:
        return "Under a symmetry that is not confirmed, the votes do not decide the hand."
    return "These votes did not decide the hand that is shown."
