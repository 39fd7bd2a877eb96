"""What a command says when it has a result."""

from __future__ import annotations

from pathlib import Path

from shrec_scipion.core.types import Result
from shrec_scipion.io.results import REPORT


def print_result(result: Result, out: Path) -> None:
    """The verdict, the candidates, what was left out and the notes."""
    print(f"{result.verdict}: {result.reason}")
    for number, entry in enumerate(result.candidates, 1):
        print(f"  {number}. {entry.symmetry}" + (" (rise assumed)" if entry.rise_assumed else ""))
    for number, kind in enumerate(result.kinds, 1):
        size = f"{kind.share:.0%} of the segments, {kind.diameter_angstrom:.0f} Å wide"
        print(f"Kind {number}: {size}, {kind.symmetry} ({kind.verdict})")
    for reason, count in result.dropped.items():
        print(f"Left out: {count} segments ({reason}).")
    for note in result.notes:
        print(note)
    print(f"Report: {out / REPORT}")
