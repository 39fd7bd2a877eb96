"""A result in words and table cells. Everything here is plain text; the page escapes it."""

from __future__ import annotations

import math
from typing import Any, Mapping, NamedTuple, Sequence

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.helix.amyloid import CROSSOVER_RANGE_ANGSTROM, LARGEST_FOLD, is_cross_beta
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.maps.fsc import THRESHOLD
from shrec_scipion.core.types import (
    AMBIGUOUS,
    CONFIDENT,
    NONE,
    Candidate,
    Contradiction,
    Kind,
    Result,
    Starts,
    Symmetry,
)
from shrec_scipion.core.verdict.compare import SAME_HEIGHT
from shrec_scipion.relion.commands import point_group

# The steps whose results come from RELION, which tests neither a symmetry nor a hand.
BY_RELION = ("initial-model", "classify", "refine", "mask", "postprocess", "flip", "export")
# A resolution within this many pixels is the Nyquist limit. The last shell of a small, odd box is at 2.1.
NYQUIST_PX = 2.1
# Version 0.2 did not record whether the FSC fell. Within this many pixels it is taken not to have.
LAST_SHELL_PX = 2.02
# A map that is coarser than this share of the diameter shows no subunits.
BLURRED_SHARE = 0.25
# Named apart from the forecast's "B-factor of the data".
SHARPENING = "Sharpening B-factor"
# A B-factor is fitted from 10 Å on. Short of this, the slope is mostly that of the protein's own shape.
COARSEST_B_FACTOR_ANGSTROM = 6.0
# Helices of a longer pitch count as straight.
STRAIGHT_ANGSTROM = 100_000.0
# Label and format of the measurements that head the page.
FACTS = {
    "segments": ("Segments", "{:,.0f}"),
    "segments_posed": ("With a pose", "{:,.0f}"),
    "subunits_expanded": ("Expanded particles", "{:,.0f}"),
    "filaments": ("Filaments", "{:,.0f}"),
    "images": ("Images", "{:,.0f}"),
    "pixel_angstrom": ("Pixel", "{:.4g} Å"),
    "diameter_angstrom": ("Diameter", "{:.0f} Å"),
    "crossover_angstrom": ("Crossover", "{:.0f} Å"),
}


class Fact(NamedTuple):
    """A figure, and what a reader must know before quoting it."""

    term: str
    value: str
    caveat: str = ""


def symmetry_name(candidate: Candidate) -> str:
    """As "D2, rise 4.750 Å, twist 1.20°"."""
    symmetry = candidate.symmetry
    return f"{point_group(candidate)}, rise {symmetry.rise_angstrom:.3f} Å, twist {symmetry.twist_deg:.2f}°"


def specimen_name(candidate: Candidate) -> str:
    """As "13_3 microtubule with a seam". Empty for a helix that has no such name."""
    rows, seam = candidate.protofilaments, " with a seam" * candidate.seam
    if rows and rows.is_microtubule:
        return f"{rows.count}_{rows.starts} microtubule{seam}"
    return f"{rows.count} protofilaments{seam}" if rows and seam else f"helix{seam}" if seam else ""


def candidate_name(candidate: Candidate) -> str:
    """The symmetry, with what qualifies it."""
    remarks = filter(None, [specimen_name(candidate), "rise assumed" * candidate.rise_assumed])
    return symmetry_name(candidate) + "".join(f" ({remark})" for remark in remarks)


def kind_name(kind: Kind) -> str:
    """Its symmetry and, after a semicolon, what tells it from the others."""
    sizes = [f"{kind.diameter_angstrom:.0f} Å wide"]
    if kind.crossover_angstrom:
        sizes.append(f"crossover {kind.crossover_angstrom:.0f} Å")
    elif kind.protofilaments:
        sizes.append(f"{kind.protofilaments} protofilaments")
    return f"{kind.symmetry or 'no symmetry found'}; {', '.join(sizes)}"


def amyloid_crossover_angstrom(symmetry: Symmetry) -> float | None:
    """The length of half a turn, if the symmetry is an amyloid's: rungs 4.75 Å apart that twist slowly.

    A rung may take several steps, as in a two-fold screw. This needs no measurement, so it also serves
    the results of RELION's steps.
    """
    for steps in range(1, LARGEST_FOLD + 1):
        rung_angstrom = steps * symmetry.rise_angstrom
        turn_deg = abs(float(wrap(steps * symmetry.twist_deg, 360 / symmetry.cn)))
        crossover = 180 * rung_angstrom / turn_deg if turn_deg else math.inf
        if is_cross_beta(1 / rung_angstrom) and crossover >= CROSSOVER_RANGE_ANGSTROM[0]:
            return crossover
    return None


def is_amyloid(result: Result) -> bool:
    """Whether the chosen symmetry is an amyloid's."""
    return bool(result.symmetry and amyloid_crossover_angstrom(result.symmetry))


def headline(result: Result) -> str:
    """The answer in one line."""
    if result.verdict == NONE:
        return (
            "No circle of views was found" if result.method == "spectral" else "No helical symmetry was found"
        )
    if not result.candidates:
        if result.method != "spectral":
            return "No symmetry was given" if result.method in BY_RELION else "The symmetry is not determined"
        return (
            "The views lie on a circle" if result.verdict == CONFIDENT else "The circle of views is unclear"
        )
    text = candidate_name(result.candidates[result.chosen])
    if result.chosen:
        return f"Candidate {result.chosen + 1}, by your choice: {text}"
    if result.verdict == AMBIGUOUS:
        return f"{'Unconfirmed' if result.method in BY_RELION else 'Best guess'}: {text}"
    return text


def other_forms(result: Result) -> str:
    """The chosen symmetry as pitch, subunits a turn, n-start helices and protofilaments."""
    if not result.candidates:
        return ""
    candidate = result.candidates[result.chosen]
    symmetry = candidate.symmetry
    crossover = result.measurements.get("crossover_angstrom") or amyloid_crossover_angstrom(symmetry)
    if not crossover:
        return _lattice_forms(candidate)
    if crossover > STRAIGHT_ANGSTROM:
        return "The fibril is straight."
    screw = " The step is a two-fold screw, whose twist has the opposite sign to the fibril's hand."
    text = f"The fibril is {result.hand}-handed as shown, and makes half a turn in {crossover:.0f} Å."
    return text + screw * (symmetry.cn == 1 and abs(symmetry.twist_deg) > 150)


def _lattice_forms(candidate: Candidate) -> str:
    sentences, rows = [], candidate.protofilaments
    if candidate.pitch_angstrom:
        sentences.append(
            f"Pitch {candidate.pitch_angstrom:.1f} Å, with {candidate.subunits_per_turn:.2f} subunits a turn."
        )
    if rows and (rows.is_microtubule or candidate.seam):
        sentences.append(
            f"{rows.count} protofilaments have a subunit every {rows.repeat_angstrom:.2f} Å, and turn by "
            f"{rows.supertwist_deg:.2f}° in that length. A {rows.starts}-start helix crosses them, with a "
            f"step of {rows.step_rise_angstrom:.3f} Å and {rows.step_twist_deg:.2f}°."
        )
    elif candidate.starts:
        sentences.append(f"Neighbouring subunits form {'; '.join(map(_starts, candidate.starts))}.")
    if candidate.seam:
        sentences.append("Rise and twist hold everywhere but across the seam.")
    if candidate.dihedral:
        sentences.append("A two-fold axis lies across the filament, so it has no polarity.")
    return " ".join(sentences)


def _starts(family: Starts) -> str:
    if family.pitch_angstrom is None or abs(family.pitch_angstrom) > STRAIGHT_ANGSTROM:
        return f"{family.count} straight rows"
    hand = "right" if family.pitch_angstrom > 0 else "left"
    return f"a {hand}-handed {family.count}-start helix (pitch {abs(family.pitch_angstrom):.0f} Å)"


def is_resolution_bound(result: Result) -> bool:
    """Whether the FSC ends above its threshold, so that the resolution is only a bound."""
    found = result.measurements
    at_nyquist = found.get("resolution_angstrom", math.inf) <= LAST_SHELL_PX * found.get("pixel_angstrom", 0)
    return bool(found.get("resolution_is_bound", at_nyquist))


def is_at_nyquist(result: Result) -> bool:
    """Whether the map goes as far as the pixel allows. An unpolished map of fine images ends sooner."""
    found = result.measurements
    return found.get("resolution_angstrom", math.inf) <= NYQUIST_PX * found.get("pixel_angstrom", 0)


def _bound_caveat(result: Result) -> str:
    """What ended the curve, if the FSC never fell."""
    if not is_resolution_bound(result):
        return ""
    agree = "The half maps still agree at"
    if is_at_nyquist(result):
        return f"{agree} the limit set by the pixel size."
    can_polish = result.method not in BY_RELION and not result.measurements.get("polished")
    return f"{agree} the finest detail that was fitted." + " Polishing goes further." * can_polish


def _standard_caveat(result: Result) -> str:
    """Why RELION and the EMDB will read another resolution from the same half maps, if they will."""
    standard = result.measurements.get("resolution_standard_angstrom")
    if standard is None:
        return ""
    why = (
        "counts the mean density around the axis, which agrees whatever the poses"
        if standard < result.measurements["resolution_angstrom"]
        else "ends at its first dip, and the half maps agree again beyond that"
    )
    return f"Read from the layer lines. The standard FSC gives {standard:.1f} Å, because it {why}."


def fsc_threshold(result: Result | None) -> float:
    return result.measurements.get("fsc_threshold", THRESHOLD) if result else THRESHOLD


def resolution_words(resolution_angstrom: float, is_bound: bool, threshold: float = THRESHOLD) -> str:
    if is_bound:
        return f"{resolution_angstrom:.1f} Å or better: the FSC stays above {threshold}"
    return f"{resolution_angstrom:.1f} Å at an FSC of {threshold}"


def resolution_caveat(result: Result) -> str:
    """Why the resolution should not be taken at its word, if it should not."""
    found = result.measurements
    if "halves_agree_angstrom" in found:
        return "The images clearly favour another symmetry. A wrong symmetry can score as well as the right."
    if "resolution_angstrom" not in found:
        return "The half maps do not agree, so do not trust the map." * ("segments_in_map" in found)
    if found["resolution_angstrom"] > BLURRED_SHARE * found.get("diameter_angstrom", math.inf):
        return "Too coarse to show subunits: do not trust the map."
    caveats = [
        _bound_caveat(result),
        f"Read at an FSC of {fsc_threshold(result)}: with no CTF, both half maps can be wrong alike."
        * (fsc_threshold(result) > THRESHOLD),
        _standard_caveat(result),
        "Optimistic: the half-sets were posed together." * (found.get("halves_apart") == 0),
        "A wrong symmetry can score as well." * (result.verdict != CONFIDENT),
    ]
    return " ".join(filter(None, caveats))


def facts(result: Result) -> list[Fact]:
    """The measurements that a reader wants first."""
    found: Mapping[str, Any] = result.measurements
    listed = [Fact(term, form.format(found[name])) for name, (term, form) in FACTS.items() if name in found]
    if b_factor := found.get("b_factor_angstrom2", found.get("bfactor_angstrom2")):
        is_coarse = found.get("resolution_angstrom", 0) > COARSEST_B_FACTOR_ANGSTROM
        caveat = "Unreliable at this resolution: the map may be over-sharpened." * is_coarse
        listed.append(Fact(SHARPENING, f"{b_factor:.0f} Å²", caveat))
    if "explained_share" in found:
        term = "Detail explained" if result.method == "map" else "Lines explained"
        listed.append(Fact(term, f"{found['explained_share']:.0%}", "By candidate 1." * bool(result.chosen)))
    if "resolution_angstrom" in found:
        value = f"{found['resolution_angstrom']:.1f} Å" + " or better" * is_resolution_bound(result)
        listed.append(Fact("Resolution", value, resolution_caveat(result)))
    if "local_resolution_angstrom" in found:
        best, worst = (found[f"local_resolution_{end}_angstrom"] for end in ("best", "worst"))
        caveat = "It can read better than the whole map's, since a small window holds less solvent."
        listed.append(Fact("Local resolution", f"{best:.1f} to {worst:.1f} Å in 90% of the protein", caveat))
    if "model_resolution_angstrom" in found:
        listed.append(Fact("Map and model", f"{found['model_resolution_angstrom']:.1f} Å at an FSC of 0.5"))
    return listed


def with_error(value: float, error: float) -> str:
    """A value and its error, both to the error's second digit, and to four decimals at most."""
    if not error > 0:
        return f"{value:.3f}"
    decimals = min(4, max(0, 1 - math.floor(math.log10(error))))
    return f"{value:.{decimals}f} ± {max(error, 10**-decimals):.{decimals}f}"


def rise_words(entry: Candidate) -> str:
    rise = entry.symmetry.rise_angstrom
    return f"{rise:.2f} (assumed)" if entry.rise_assumed else with_error(rise, entry.rise_error_angstrom)


def candidate_table(result: Result, leads_sigma: Any = ()) -> dict[str, list[str]]:
    """The columns by heading. `leads_sigma` is the first candidate's lead over each, if that is on record."""
    entries = result.candidates
    columns = {
        "Candidate": [str(number) for number in range(1, len(entries) + 1)],
        "Point group": [point_group(each) + ", seam" * each.seam for each in entries],
        "Rise (Å)": list(map(rise_words, entries)),
        "Twist (°)": [with_error(each.symmetry.twist_deg, each.twist_error_deg) for each in entries],
        **(_fibril_columns(entries) if is_amyloid(result) else _lattice_columns(entries)),
        **_ranking_column(entries, leads_sigma),
    }
    return {heading: cells for heading, cells in columns.items() if any(cells)}


def _fibril_columns(entries: Sequence[Candidate]) -> dict[str, list[str]]:
    """An amyloid is known by its crossover. The pitch of its two-fold screw would be two rises."""
    crossovers = [amyloid_crossover_angstrom(each.symmetry) for each in entries]
    return {"Crossover (Å)": [f"{each:.0f}".replace("inf", "∞") if each else "" for each in crossovers]}


def _lattice_columns(entries: Sequence[Candidate]) -> dict[str, list[str]]:
    return {
        "Pitch (Å)": [f"{each.pitch_angstrom:.1f}" if each.pitch_angstrom else "∞" for each in entries],
        "Subunits a turn": [
            f"{each.subunits_per_turn:.2f}" if each.subunits_per_turn else "∞" for each in entries
        ],
        "Starts": [", ".join(str(family.count) for family in each.starts) for each in entries],
    }


def _ranking_column(entries: Sequence[Candidate], leads_sigma: Any) -> dict[str, list[str]]:
    if len(entries) < 2:
        return {}
    if len(leads_sigma) != len(entries):
        scores = [each.evidence for each in entries]
        return {"Score": [f"{score:,.0f}" if abs(score) >= 100 else f"{score:.3g}" for score in scores]}
    rivals = zip(entries[1:], leads_sigma[1:])
    behind = [f"{lead:.1f} σ" + "*" * _is_nested(each, entries[0]) for each, lead in rivals]
    return {"Behind the first by": ["", *behind]}


def _is_nested(one: Candidate, other: Candidate) -> bool:
    """Whether one symmetry is the other with every second or third subunit told apart, and so on."""
    part, whole = sorted(
        (Lattice.of(each.symmetry) for each in (one, other)), key=lambda x: -x.subunits_per_angstrom
    )
    is_denser = part.subunits_per_angstrom > 1.5 * whole.subunits_per_angstrom
    return is_denser and not (one.seam or other.seam) and whole.holds(part, SAME_HEIGHT)


def dropped_rows(result: Result) -> list[tuple[str, str, str]]:
    """Reason, count and share of what was left out, most first."""
    total = result.measurements.get("segments")
    rows = sorted(result.dropped.items(), key=lambda row: -row[1])
    return [
        (reason[:1].upper() + reason[1:], f"{count:,}", f"{100 * count / total:.1f} %" if total else "")
        for reason, count in rows
        if count
    ]


def contradiction_heading(contradiction: Contradiction) -> str:
    """The sentence that stands, in bold, before a contradiction's note."""
    outcome = ", so the run went by the images" * contradiction.is_mended
    return f"The images contradict {contradiction.subject}{outcome}."


def plain_notes(result: Result) -> list[str]:
    """The notes but for those of the contradictions, which are shown beside the verdict."""
    shown = {each.note for each in result.contradictions}
    return [note for note in result.notes if note not in shown]


def verdict_colour(result: Result) -> str:
    """The verdict whose colour the page takes. It is never green while a contradiction stands."""
    is_in_doubt = not all(each.is_mended for each in result.contradictions)
    return AMBIGUOUS if is_in_doubt and result.verdict == CONFIDENT else result.verdict
