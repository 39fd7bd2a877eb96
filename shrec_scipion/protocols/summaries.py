"""A result in the few lines of Scipion's Summary tab, where *stars* make bold."""

from __future__ import annotations

from shrec_scipion.core.types import CONFIDENT, Result

RIVALS_SHOWN = 3


def summarise(result: Result, shows_verdict: bool) -> list[str]:
    """The verdict first, then the symmetry, the counts and the notes."""
    lines = [f"Verdict: *{result.verdict}*. {result.reason}" if shows_verdict else result.reason]
    if result.symmetry:
        lines.append(f"Symmetry: *{result.symmetry}*")
    if shows_verdict and (result.verdict != CONFIDENT or result.chosen):
        listed = enumerate(result.candidates[: RIVALS_SHOWN + 1])
        lines += [f"Candidate {index + 1}: {one.symmetry}" for index, one in listed if index != result.chosen]
    for number, kind in enumerate(result.kinds, 1):
        state = f"{kind.symmetry or 'no symmetry found'}{' (solved here)' if kind.solved else ''}"
        lines.append(f"Kind {number}: {kind.share:.0%}, {kind.diameter_angstrom:.0f} Å wide, {state}")
    measured = result.measurements
    facts = {
        "segments_posed": "{:,.0f} segments posed",
        "diameter_angstrom": "diameter {:.0f} Å",
        "crossover_angstrom": "crossover {:.0f} Å",
        "resolution_angstrom": "resolution {:.1f} Å (FSC 0.143)",
        "bfactor_angstrom2": "B-factor {:.0f} Å²",
    }
    known = [text.format(measured[name]) for name, text in facts.items() if measured.get(name)]
    if known:
        line = ", ".join(known)
        lines.append(f"{line[0].upper()}{line[1:]}.")
    if result.dropped:
        lines.append(f"Left out: {', '.join(f'{count:,} ({why})' for why, count in result.dropped.items())}.")
    return lines + result.notes


def summarise_kind(result: Result, number: int) -> list[str]:
    """Another kind of a mixture, which was solved in the same run."""
    return [f"*Kind {number}*", *summarise(result, True)]
