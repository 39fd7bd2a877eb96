"""What a paper and a deposition need of a result."""

from __future__ import annotations

from shrec_scipion import __version__
from shrec_scipion.core.types import CONFIDENT, NONE, Contradiction, Result
from shrec_scipion.relion.commands import point_group
from shrec_scipion.report import words
from shrec_scipion.report.hand import hand_caveat, hand_evidence
from shrec_scipion.report.reasons import listed
from shrec_scipion.report.words import BY_RELION, Fact

CITATION = (
    "Shapira and Shkolnisky, “SHREC: A Spectral Embedding-Based Approach for Ab-Initio Reconstruction of "
    "Helical Molecules” (arXiv:2603.12307, 2026)"
)
PROCEDURES = {
    "spectral": "The segments were aligned, Wiener-filtered and embedded with a graph Laplacian, and each "
    "one's angle about the axis was read from its place in the embedding.",
    "lattice": "The segments of each filament were stitched and straightened. The layer lines were indexed "
    "by comparing Fourier-Bessel models, and the poses were taken from the phases of the lines.",
    "fibril": "The segments of each filament were stitched and straightened, and one twisting cross-section "
    "was fitted to all filaments.",
    "map": "It was resampled in cylindrical coordinates, and the symmetry was taken from the Bessel "
    "orders and heights of the peaks in its transform.",
    "averages": "The images were turned upright, and their layer lines were indexed by comparing "
    "Fourier-Bessel models that allow for tilt.",
}
RELION_STEPS = {
    "refine": "The segments were refined in two independent half-sets with RELION's helical auto-refinement",
    "postprocess": "The half maps were masked and post-processed with RELION",
}
GIVEN = {
    "symmetry": "the symmetry",
    "cn": "Cn",
    "diameter": "the diameter",
    "rise": "limits on the rise",
    "twist": "limits on the twist",
}


def methods(result: Result) -> str:
    """A paragraph that claims only what the result holds."""
    found, program = result.measurements, f"scipion-em-shrec {__version__}"
    if result.method in BY_RELION:
        step = RELION_STEPS.get(result.method, "The data were processed with RELION")
        sentences = [f"{step}, run by {program}.", _imposed(result)]
    else:
        sentences = [f"{_subject(result)} analysed with {program}, which builds on {CITATION}."]
        sentences += [_picking(result), PROCEDURES.get(result.method, "")]
        sentences += [_prior_knowledge(result), _finding(result)]
    sentences += map(_contradicted, result.contradictions)
    if len(result.kinds) > 1:
        share = sum(kind.share for kind in result.kinds if kind.solved)
        sentences.append(
            f"The filaments were sorted into {len(result.kinds)} kinds, of which this one has {share:.0%} of "
            "the segments."
        )
    if result.verdict != NONE and "segments_posed" in found:
        sentences.append(f"{found['segments_posed']:,.0f} segments were given a pose.")
    if found.get("polished"):
        sentences.append(
            f"Poses, defocus and map were then refined at {found['pixel_angstrom']:g} Å a pixel, in boxes of "
            f"{found['box_px']:.0f} pixels, with the helical symmetry imposed."
        )
    sentences += [_resolution(result), _sharpening(result), _model(result), _hand(result)]
    return " ".join(filter(None, sentences))


def deposition(result: Result) -> list[Fact]:
    """The fields of an EMDB entry for a helical reconstruction that this result can fill."""
    if not result.candidates or result.method == "averages":
        return []
    entry, found = result.candidates[result.chosen], result.measurements
    twist_caveats = [
        _sign(result),
        "With a seam the map has no such symmetry: say so in the details." * entry.seam,
    ]
    fields = [
        Fact(
            "Rotation per subunit, Δφ (°)",
            f"{entry.symmetry.twist_deg:.3f}",
            " ".join(filter(None, twist_caveats)),
        ),
        Fact(
            "Rise per subunit, Δz (Å)",
            f"{entry.symmetry.rise_angstrom:.3f}",
            "Assumed, not measured." * entry.rise_assumed,
        ),
        Fact("Axial symmetry", point_group(entry)),
    ]
    if used := found.get("segments_in_map", found.get("segments_posed")):
        fields.append(Fact("Number of segments used", f"{used:.0f}"))
    if "resolution_angstrom" in found:
        fields += [
            Fact("Resolution (Å)", f"{found['resolution_angstrom']:.1f}", words.resolution_caveat(result)),
            Fact("Resolution method", f"FSC {words.fsc_threshold(result)} cut-off"),
        ]
    if found.get("polished"):
        fields.append(Fact("Voxel size (Å)", f"{found['pixel_angstrom']:g}"))
    return fields


def _sign(result: Result) -> str:
    if not result.hand_measured:
        return "The sign is assumed, since the hand was not measured."
    if result.measurements.get("hand_from_protein"):
        return "The sign is that of the hand which the α-helices show."
    return f"The sign is that of the measured hand. {hand_evidence(result)}"


def _subject(result: Result) -> str:
    found = result.measurements
    if "segments" in found:
        filaments = f" from {found['filaments']:,.0f} filaments" if "filaments" in found else ""
        return f"{found['segments']:,.0f} segments{filaments} were"
    return {"map": "The map was", "averages": "The class averages were"}.get(result.method, "The data were")


def _picking(result: Result) -> str:
    """Of picks that were given, the result does not know how they were made."""
    if not result.measurements.get("traced_length_angstrom"):
        return ""
    return "The filaments were traced automatically, with profiles that were learnt from the micrographs."


def _prior_knowledge(result: Result) -> str:
    given = {name.split("_")[0] for name, value in result.options.items() if value is not None}
    told = [text for name, text in GIVEN.items() if name in given]
    return f"The program was given {listed(told)}." if told else "No symmetry was given beforehand."


def _contradicted(contradiction: Contradiction) -> str:
    outcome = "and the analysis went by the images" if contradiction.is_mended else "which was not resolved"
    return f"The images contradicted {contradiction.subject}, {outcome}."


def _symmetry(result: Result) -> str:
    entry = result.candidates[result.chosen]
    twist = words.with_error(entry.symmetry.twist_deg, entry.twist_error_deg)
    rise = f"an assumed rise of {entry.symmetry.rise_angstrom:.2f}"
    rise = rise if entry.rise_assumed else f"a rise of {words.rise_words(entry)}"
    name = words.specimen_name(entry)
    return f"{point_group(entry)}, with {rise} Å and a twist of {twist}°" + f" ({name})" * bool(name)


def _finding(result: Result) -> str:
    if not result.candidates:
        return words.headline(result) + "."
    if result.chosen:
        return f"The candidate ranked {result.chosen + 1} was chosen: {_symmetry(result)}."
    if result.verdict == CONFIDENT:
        return f"The symmetry found was {_symmetry(result)}."
    return f"The best candidate was {_symmetry(result)}, but the data did not establish it."


def _imposed(result: Result) -> str:
    if not result.candidates or result.candidates[result.chosen].seam:
        return "No helical symmetry was imposed."
    return f"The symmetry imposed was {_symmetry(result)}."


def _resolution(result: Result) -> str:
    found = result.measurements
    if "resolution_angstrom" not in found:
        return ""
    is_masked = found.get("polished") or result.method == "postprocess"
    mask = "within a soft mask and corrected for it by phase randomisation" if is_masked else "with no mask"
    value, are_apart = f"{found['resolution_angstrom']:.1f} Å", found.get("halves_apart") != 0
    curve = f"The Fourier shell correlation of the half maps, {mask},"
    if words.is_resolution_bound(result):
        limit = "the sampling limit" if words.is_at_nyquist(result) else "the finest detail that was fitted"
        text = f"{curve} stayed above {words.fsc_threshold(result)} up to {limit}, {value}"
    else:
        text = f"{curve} gave a resolution of {value} at {words.fsc_threshold(result)}"
    return text + ("." if are_apart else "; the half-sets were not posed independently.")


def _sharpening(result: Result) -> str:
    found = result.measurements
    b_factor = found.get("b_factor_angstrom2", found.get("bfactor_angstrom2"))
    return f"The map was sharpened with a B-factor of {b_factor:.0f} Å²." if b_factor else ""


def _model(result: Result) -> str:
    reached = result.measurements.get("model_resolution_angstrom")
    return f"The FSC between the map and the atomic model reached {reached:.1f} Å at 0.5." if reached else ""


def _hand(result: Result) -> str:
    if result.verdict == NONE or result.method == "map":
        return ""
    return hand_caveat(result) if result.hand_measured else "The hand was not determined."
