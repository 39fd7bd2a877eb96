"""The sentences that a run adds to its result's notes."""

from __future__ import annotations

from typing import Sequence

from shrec_scipion.core.measurements import Measurements
from shrec_scipion.core.records import Note, NoteKind
from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.core.types import Symmetry

FEW_FOR_A_SEAM = (
    "With so few filaments, some may be out of register with the seam, which would blur the two kinds of "
    "subunit in the map. Use a dozen or more."
)
SORTING_CUT_SHORT = (
    "Some filaments fit poorly, and the search for other kinds ran out of budget. The sample may hold a kind "
    "that is not listed. More effort lets that search finish."
)
CONTINUED = "This run continued from the search of one that was stopped."
POLISHING_CONTINUED = "The polishing continued from that of a run that was stopped."
CIRCLE_HAND = (
    "The spectral method does not measure the hand. The angles make the helix that the circle follows "
    "right-handed, which may mirror the map."
)
SUITS = {
    "lattice": "The power spectrum shows layer lines that no amyloid has.",
    "fibril": "The power spectrum shows no strong layer line that an amyloid would lack.",
}


def method_reason(asked: str, tried: Sequence[str]) -> str:
    if asked != AUTO:
        return "It was asked for."
    if len(tried) > 1:
        return f"The {' and '.join(tried[:-1])} method was tried first, and found nothing."
    return SUITS.get(tried[0], "It suits the power spectrum best.")


def given_symmetry(given: Symmetry, refined: Symmetry, index: int) -> str:
    rank = (
        f"It is candidate {index + 1}." if index else "No symmetry that the search found fits clearly better."
    )
    return (
        f"You gave {given}, which was refined to a rise of {refined.rise_angstrom:.3f} Å and a twist of "
        f"±{abs(refined.twist_deg):.2f}°. {rank}"
    )


def mixture(count: int, number: int, has_all: bool) -> Note:
    others = "each other kind has a folder of its own" if has_all else "--kind all solves every kind"
    text = f"The sample holds {count} kinds of filament. This result is for kind {number} alone; {others}."
    return Note.of(NoteKind.MIXTURE, text)


def repairs_off(names: Sequence[str]) -> str:
    return f"These repairs to the paper's method were off: {', '.join(names)}."


def hand_contradicted(measured: str, by_protein: bool) -> str:
    if by_protein:
        return (
            f"The map's α-helices show the {measured}-handed form, and the other was asked for. In the map "
            "that was written they are left-handed, which no protein's are. To mirror it, set --hand to "
            f"{measured} and run `shrec polish`."
        )
    return (
        f"The images show the {measured}-handed form, and the other was asked for. Check whether your images "
        "are mirrored."
    )


def mirroring_contradicted(was_stated: bool, variable: str) -> str:
    """`variable` is the facility's setting."""
    if was_stated:
        finding, flag, value = "not mirrored, although they were stated to be", "--no-mirrored", 0
    else:
        finding, flag, value = "mirrored, by the camera or by a converter", "--mirrored", 1
    return (
        f"These images are {finding}: that is what the α-helices and the defocus through the filaments show "
        "together. This result follows the α-helices. A run that resolves none would get the wrong hand, so "
        f"for images that were recorded and converted in the same way, give {flag}. Your facility can "
        f"confirm this on a helix of known hand, and set {variable}={value}."
    )


def mirroring_doubted(was_stated: bool, sigma: float) -> str:
    suspicion = "not mirrored, although they were stated to be" if was_stated else "mirrored"
    return (
        f"The defocus through the filaments suggests, by {sigma:.1f} standard errors, that the images are "
        f"{suspicion}. That is no proof, and more filaments may settle it. This result follows the "
        "α-helices either way."
    )


def of_measurements(found: Measurements) -> list[str]:
    """What a reader must know of these figures."""
    notes = []
    if found.get("halves_apart") == 0:
        notes.append("There are too few filaments to pose the half-sets apart, so the FSC is optimistic.")
    if "segments_in_map" in found and not {"resolution_angstrom", "halves_agree_angstrom"} & set(found):
        notes.append(
            "The half maps do not agree even on their strongest layer line, so the map has no resolution."
        )
    if "anisotropy_share" in found:
        action = "The polishing allowed for it." if found.get("polished") else "Polishing allows for it."
        notes.append(
            f"The magnification differs by {found['anisotropy_share']:.2%} between directions, beyond what "
            f"the optics table says. {action}"
        )
    if found.get("axis_centred") == 0:
        notes.append(
            f"The axis is {found['axis_tilt_deg']:.1f}° from z and passes "
            f"{found['axis_offset_angstrom']:.1f} Å from the centre "
            "of the box. RELION wants it along z, through the centre."
        )
    return notes
