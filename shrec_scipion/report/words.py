"""A result in words and table cells. Everything here is plain text; the page escapes it."""

from __future__ import annotations

import math

from shrec_scipion import __version__
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Candidate, Result

CITATION = (
    "Shapira and Shkolnisky, “SHREC: A Spectral Embedding-Based Approach for Ab-Initio Reconstruction of "
    "Helical Molecules”"
)
# Label and format of the measurements that head the page.
FACTS = {
    "segments": ("Segments", "{:,.0f}"),
    "segments_posed": ("With a pose", "{:,.0f}"),
    "filaments": ("Filaments", "{:,.0f}"),
    "images": ("Images", "{:,.0f}"),
    "diameter_angstrom": ("Diameter", "{:.0f} Å"),
    "crossover_angstrom": ("Crossover", "{:.0f} Å"),
    "pitch_angstrom": ("Pitch", "{:.1f} Å"),
    "explained_share": ("Detail explained", "{:.0%}"),
    "resolution_angstrom": ("Resolution", "{:.1f} Å"),
    "pixel_angstrom": ("Pixel", "{:.4g} Å"),
}
PROCEDURES = {
    "spectral": "The segments were aligned, Wiener-filtered and embedded with a graph Laplacian, and each "
    "one's angle about the axis was read from its place in the embedding.",
    "lattice": "The segments of each filament were stitched and straightened. Its layer lines were indexed "
    "by comparing Fourier-Bessel models, and the poses were taken from the phases of the lines.",
    "fibril": "The segments of each filament were stitched and straightened, and one twisting cross-section "
    "was fitted to all filaments.",
    "map": "It was resampled in cylindrical coordinates, and the symmetry was taken from the Bessel "
    "orders and heights of the peaks in its transform.",
    "averages": "The images were turned upright, and their layer lines were indexed by comparing "
    "Fourier-Bessel models that allow for tilt.",
}


def headline(result: Result) -> str:
    """The answer in one line."""
    if result.verdict == NONE:
        return (
            "No circle of views was found" if result.method == "spectral" else "No helical symmetry was found"
        )
    if not result.candidates:
        if result.method != "spectral":
            return "The symmetry is not determined"
        return (
            "The views lie on a circle" if result.verdict == CONFIDENT else "The circle of views is unclear"
        )
    chosen = result.candidates[result.chosen]
    text = str(chosen.symmetry) + (" (rise assumed)" if chosen.rise_assumed else "")
    if result.chosen:
        return f"Candidate {result.chosen + 1}, by your choice: {text}"
    return f"Best guess: {text}" if result.verdict == AMBIGUOUS else text


def facts(result: Result) -> list[tuple[str, str]]:
    """The measurements that a reader wants first, as (label, value)."""
    found = result.measurements
    return [(label, form.format(found[name])) for name, (label, form) in FACTS.items() if name in found]


def hand_caveat(result: Result) -> str:
    """What the result does and does not say about the hand."""
    if result.verdict == NONE:
        return ""
    if result.method == "map":
        return (
            "The twist has the hand of this map; positive is right-handed. A map made from projections alone "
            "may be the mirror image of the specimen."
        )
    shown = ""
    if result.symmetry:
        # Not by the twist's sign: a right-handed fibril's two-fold screw is near -180°.
        shown = f" The {result.options.get('hand', 'right')}-handed form is shown."
    return (
        f"Projections cannot tell a helix from its mirror image.{shown} Settle the hand from α-helices or "
        "side chains in a refined map, or by tomography or shadowing."
    )


def with_error(value: float, error: float) -> str:
    """A value and its error, both to the error's second digit, and to four decimals at most."""
    if not error > 0:
        return f"{value:.3f}"
    decimals = min(4, max(0, 1 - math.floor(math.log10(error))))
    return f"{value:.{decimals}f} ± {max(error, 10**-decimals):.{decimals}f}"


def candidate_rows(result: Result) -> list[list[str]]:
    """The cells of the table of candidates."""
    return [[str(number), *_cells(entry)] for number, entry in enumerate(result.candidates, 1)]


def _cells(entry: Candidate) -> list[str]:
    symmetry = entry.symmetry
    return [
        f"C{symmetry.cn}",
        _rise(entry),
        with_error(symmetry.twist_deg, entry.twist_error_deg),
        f"{360 / abs(symmetry.twist_deg):.2f}" if symmetry.twist_deg else "∞",
        f"{entry.evidence:,.0f}" if abs(entry.evidence) >= 100 else f"{entry.evidence:.3g}",
        "{:.3f} to {:.3f}".format(*entry.rise_range_angstrom),
        "{:.2f} to {:.2f}".format(*entry.twist_range_deg),
    ]


def _rise(entry: Candidate) -> str:
    rise = entry.symmetry.rise_angstrom
    return f"{rise:.2f} (assumed)" if entry.rise_assumed else with_error(rise, entry.rise_error_angstrom)


def dropped_rows(result: Result) -> list[tuple[str, str, str]]:
    """Reason, count and share of what was left out, most first."""
    total = result.measurements.get("segments")
    rows = sorted(result.dropped.items(), key=lambda row: -row[1])
    return [
        (reason[:1].upper() + reason[1:], f"{count:,}", f"{100 * count / total:.1f} %" if total else "")
        for reason, count in rows
        if count
    ]


def methods_paragraph(result: Result) -> str:
    """A paragraph for a paper's methods section, which claims only what the result holds."""
    found = result.measurements
    subject = {"map": "The map was", "averages": "The class averages were"}.get(
        result.method, "The data were"
    )
    if "segments" in found:
        filaments = f" from {found['filaments']:,.0f} filaments" if "filaments" in found else ""
        subject = f"{found['segments']:,.0f} segments{filaments} were"
    sentences = [f"{subject} analysed with scipion-em-shrec {__version__}, which builds on {CITATION}."]
    sentences += [PROCEDURES.get(result.method, ""), _prior_knowledge(result), _finding(result)]
    if result.verdict != NONE and "segments_posed" in found:
        sentences.append(f"{found['segments_posed']:,.0f} segments were given a pose.")
    if "resolution_angstrom" in found:
        sentences.append(
            f"The symmetrised map reached {found['resolution_angstrom']:.1f} Å (FSC of half maps = 0.143)."
        )
    if result.verdict != NONE and result.method != "map":
        sentences.append("The hand was not determined.")
    return " ".join(sentence for sentence in sentences if sentence)


def _prior_knowledge(result: Result) -> str:
    names = {
        "cn": "Cn",
        "diameter": "the diameter",
        "rise": "limits on the rise",
        "twist": "limits on the twist",
    }
    given = {name.split("_")[0] for name, value in result.options.items() if value is not None}
    told = [words for name, words in names.items() if name in given]
    return f"The program was given {' and '.join(told)}." if told else "No symmetry was given beforehand."


def _finding(result: Result) -> str:
    if not result.candidates:
        return headline(result) + "."
    entry = result.candidates[result.chosen]
    twist = with_error(entry.symmetry.twist_deg, entry.twist_error_deg)
    rise = (
        f"an assumed rise of {entry.symmetry.rise_angstrom:.2f}"
        if entry.rise_assumed
        else f"a rise of {_rise(entry)}"
    )
    text = f"C{entry.symmetry.cn}, with {rise} Å and a twist of {twist}°"
    if result.chosen:
        return f"The candidate ranked {result.chosen + 1} was chosen: {text}."
    if result.verdict == CONFIDENT:
        return f"The symmetry found was {text}."
    return f"The best candidate was {text}, but the data did not establish it."
