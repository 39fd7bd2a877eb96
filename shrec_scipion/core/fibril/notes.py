"""A fibril's symmetry in words, and the other ways in which people write it."""

from __future__ import annotations

from shrec_scipion.core.fibril.model import FibrilModel


def describe(model: FibrilModel) -> str:
    """The start of a sentence."""
    symmetry = model.symmetry
    steps = model.form.fold // symmetry.cn
    stacking = f"a {steps}-fold screw" if steps > 1 else f"C{symmetry.cn} symmetry"
    return f"An amyloid with a crossover of {model.crossover_angstrom:.0f} Å and {stacking} ({symmetry})"


def related_forms(model: FibrilModel) -> list[str]:
    """Sentences that hold for either hand."""
    symmetry, spacing = model.symmetry, model.spacing_angstrom
    slow = 180 * spacing / model.crossover_angstrom
    rise, twist = symmetry.rise_angstrom, symmetry.twist_deg
    notes = [
        "Most amyloids whose hand is known are left-handed. That form of this one has a twist of "
        f"{-twist:.2f}° at a rise of {rise:.3f} Å, and the right-handed form {twist:.2f}°."
    ]
    if model.form.residue:
        notes.append(
            f"A twist of {-twist:.2f}° at {rise:.3f} Å implies {-slow:.2f}° at {spacing:.3f} Å: "
            "the same fibril, with its protofilaments not related to each other."
        )
    elif model.form.fold == 2:
        notes.append(
            "Were the two protofilaments staggered by half a rung, the left-handed form would be C1, "
            f"{180 - slow / 2:.2f}° at {spacing / 2:.3f} Å. Only the 4.8 Å line tells the two apart."
        )
    return notes
