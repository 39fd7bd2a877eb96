"""What a command says when it has a result."""

from __future__ import annotations

from pathlib import Path

from shrec_scipion.core.types import NONE, Result
from shrec_scipion.io.results import REPORT
from shrec_scipion.report import advice, hand, shares, words


def print_result(result: Result, out: Path) -> None:
    """The verdict and what the sample holds first, and the advice last."""
    print(f"{shares.verdict_words(result)}: {result.reason}")
    if sample := shares.sample_line(result):
        print(f"Sample: {sample}")
    for number in range(1, len(result.kinds) + 1):
        print(shares.kind_line(result, number))
    if result.kinds:
        print(f"Candidates for kind {shares.solved_number(result)}:")
    for number, entry in enumerate(result.candidates, 1):
        is_chosen = number - 1 == result.chosen > 0
        print(f"  {number}. {words.candidate_name(entry)}" + " (chosen)" * is_chosen)
    if forms := words.other_forms(result):
        print(forms)
    if result.candidates and result.verdict != NONE:
        print(f"Hand: {hand.hand_caveat(result)}")
    if known := hand.known_filament(result):
        print(f"Hint: {known}")
    for fact in words.facts(result):
        if fact.term in ("Resolution", words.SHARPENING):
            print(f"{fact.term}: {fact.value}. {fact.caveat}".rstrip())
    for reason, count in result.dropped.items():
        print(f"Left out: {count} segments ({reason}).")
    for note in result.notes:
        print(note)
    print(f"What to do: {advice.advice(result)}")
    for step in advice.paper_step(result):
        print(step.text, f"  {step.command}", sep="\n")
    print(f"Report: {out / REPORT}")
