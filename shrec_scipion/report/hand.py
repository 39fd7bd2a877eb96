"""What a result says about the hand, and about the known filament that it resembles."""

from __future__ import annotations

from shrec_scipion.core.geometry import other_hand
from shrec_scipion.core.helix.known import Resemblance, resemblance
from shrec_scipion.core.types import NONE, Result
from shrec_scipion.report.words import BY_RELION, is_amyloid

DEPTH = "the difference in defocus between the near and the far side of the filaments"


def hand_status(result: Result) -> str:
    """The hand and how far it is known, in a few words."""
    if result.method == "map":
        return "that of the map"
    return f"{result.hand}, " + ("measured" if result.hand_measured else "assumed and not measured")


def hand_evidence(result: Result) -> str:
    """What a measured hand rests on, in whole sentences."""
    found, mirrored = result.measurements, result.options.mirrored
    if found.get("hand_from_protein"):
        text = (
            "True α-helices match this map better than its mirror image, by "
            f"{abs(found['alpha_helix_sigma']):.1f} standard errors."
        )
        if "images_mirrored" not in found:
            return text
        if found["images_mirrored"]:
            return (
                f"{text} {DEPTH.capitalize()} gives the other hand, so the images are mirrored. The map and "
                "the twist have the specimen's hand."
            )
        return f"{text} {DEPTH.capitalize()} agrees, so the images are not mirrored."
    # RELION's steps take the hand from an earlier run, and do not record what that was told.
    if mirrored is None:
        return (
            "The hand comes from an earlier run. Unless that run saw α-helices, it rests on what was stated "
            "about whether the images are mirrored, which was not tested."
        )
    state = "mirrored, as was stated" if mirrored else "not mirrored by the camera or a converter"
    return f"The hand comes from {DEPTH}. This holds only if the images are {state}, which was not tested."


def hand_caveat(result: Result) -> str:
    """What the result does and does not say about the hand."""
    if result.verdict == NONE:
        return ""
    if result.method == "map":
        return (
            "The twist has the hand of this map; positive is right-handed. A map made from projections alone "
            "may be the mirror image of the specimen."
        )
    if result.hand_measured:
        return f"The twist was measured as {result.hand}-handed. {hand_evidence(result)}"
    rows = result.candidates[result.chosen].protofilaments if result.candidates else None
    if rows and rows.is_microtubule:
        known = f"Not measured, but a microtubule's {rows.starts}-start helix is known to be left-handed"
        if rows.step_twist_deg < 0:
            return f"{known}, as it is here."
        return f"{known}, so this is the mirror image. To mirror it, {_way_to_mirror(result)}."
    # Not by the twist's sign: a right-handed fibril's two-fold screw is near -180°.
    shown = f" The {result.hand}-handed form is shown." if result.symmetry else ""
    shown += " An amyloid's core has no α-helix to tell the hand by." * is_amyloid(result)
    return (
        f"Not determined: the specimen may be the mirror image, with the opposite twist.{shown} Settle it "
        f"from {hand_marks(result)}, or by tomography or shadowing."
    )


def hand_marks(result: Result) -> str:
    """What shows the hand in a map. An amyloid has no α-helices, and its β-strands fit either hand."""
    if is_amyloid(result):
        return "the backbone's carbonyl groups in a map better than about 3 Å"
    return "α-helices, which must be right-handed, in a map of about 4 Å or better"


def known_filament(result: Result) -> str:
    """The hint that the lattice is a well-known filament's. Empty if it is none's."""
    match = resemblance(result)
    if not match:
        return ""
    known, theirs = match.known, match.known.symmetry
    named = (
        f"{known.name} (C{theirs.cn}, rise {theirs.rise_angstrom:g} Å, twist {theirs.twist_deg:g}°; "
        f"{known.source})"
    )
    if match.true_pixel_angstrom:
        text = (
            f"The twist is that of {named}, and the rise and the width would match too if the pixel were "
            f"{match.true_pixel_angstrom:.4g} Å and not {result.measurements['pixel_angstrom']:.4g} Å. If "
            "that is your specimen, check the pixel size."
        )
    else:
        text = f"The lattice matches that of {named}."
    if is_amyloid(result):
        text += " Many amyloid folds share this lattice, so compare the cross-section too."
    return f"{text} {_published_hand(result, match)}"


def _published_hand(result: Result, match: Resemblance) -> str:
    if match.same_hand:
        return "This result has the published hand."
    text = "This result has the opposite hand."
    if result.hand_measured and result.measurements.get("hand_from_protein"):
        return f"{text} Since its α-helices decided that, this may be another specimen."
    if result.hand_measured:
        return f"{text} If that is your specimen, check whether the images are mirrored."
    if result.method == "averages":
        return text
    return f"{text} If that is your specimen, {_way_to_mirror(result)}."


def _way_to_mirror(result: Result) -> str:
    """Polishing is the way for our own maps, since a flipped map cannot be deposited."""
    if result.method in ("map", "averages", *BY_RELION):
        return "use `shrec flip`"
    return f"set --hand to {other_hand(result.hand)} and run `shrec polish`"
