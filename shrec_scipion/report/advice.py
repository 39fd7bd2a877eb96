"""What to do after each verdict, with commands that can be pasted into a shell."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from pathlib import Path

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.types import AMBIGUOUS, NONE, Result
from shrec_scipion.io import results
from shrec_scipion.relion.commands import Alignment, refine_command
from shrec_scipion.relion.helix import Helix

# Refine3D needs one rank to lead and one for each half set.
REFINE_LAUNCHER = ("mpirun", "-n", "3", "relion_refine_mpi")
LINE_LENGTH = 72


@dataclass(frozen=True)
class Step:
    """A sentence, and perhaps lines for a POSIX shell."""

    text: str
    command: str = ""


def next_steps(result: Result) -> list[Step]:
    """The steps, in order."""
    if result.method in ("map", "averages"):
        return _after_symmetry(result)
    if result.verdict == NONE:
        return [
            Step("Look at the profile. If it shows no filament, check the picks and the pixel size."),
            Step("If the band misses the filament's edges, run again with --diameter."),
            Step(
                "If the filament is there but shows no lines, add more and longer filaments, in thinner ice."
            ),
        ]
    out = _path_word(result.options.get("output", "."))
    steps = _after_spectral(result, out) if result.method == "spectral" else _after_search(result, out)
    if len(result.kinds) > 1:
        steps.append(Step("To solve another kind of filament, run again with --kind and its number."))
    return steps


def _after_spectral(result: Result, out: str) -> list[Step]:
    doubt = [
        Step("The circle is unclear, so treat the angles as rough. Try --method auto, or more segments.")
    ]
    model = _beside(out, "model")
    return [
        *(doubt if result.verdict == AMBIGUOUS else []),
        Step(
            "Make a first map with RELION's Class3D, from a cylinder and near these angles.",
            _lines(["shrec", "initial-model", "--from", out, "-o", model]),
        ),
        Step(
            "Read the rise and twist from that map.",
            _lines(["shrec", "symmetry", f"{model}/{results.MAP}", "-o", _beside(out, "symmetry")]),
        ),
    ]


def _after_search(result: Result, out: str) -> list[Step]:
    steps = []
    if result.verdict == AMBIGUOUS and len(result.candidates) > 1:
        rival, star = (
            "1" if result.chosen else "2",
            _path_word(result.options.get("input", results.PARTICLES)),
        )
        other = _beside(out, f"candidate{rival}")
        steps.append(
            Step(
                "The symmetry is not settled. Make poses and a map for the nearest rival too, and refine "
                "both. Only the right one will show secondary structure.",
                _lines(["shrec", "pose", star, "--from", out, "--candidate", rival, "-o", other]),
            )
        )
    refined = _beside(out, "refined")
    steps.append(
        Step(
            "Refine with RELION from these poses and this map, then mask and sharpen.",
            _lines(
                ["shrec", "refine", "--from", out, "-o", refined],
                ["shrec", "postprocess", "--from", refined, "-o", _beside(out, "sharpened")],
            ),
        )
    )
    return [*steps, *_relion_step(result, out), Step("Check the hand in the refined map.")]


def _relion_step(result: Result, out: str) -> list[Step]:
    found, folder = result.measurements, _beside(out, "Refine3D")
    if not result.candidates or not {"box_px", "pixel_angstrom", "diameter_angstrom"} <= set(found):
        return []
    try:
        sizes = (found["pixel_angstrom"], found["diameter_angstrom"], found.get("spacing_angstrom", 0.0))
        files = (f"{out}/{results.PARTICLES}", f"{out}/{results.MAP}", f"{folder}/run")
        helix = Helix(round(found["box_px"]), *sizes)
        words = refine_command(helix, result.candidates[result.chosen], Alignment(), *files)
    except InputError as error:
        return [Step(str(error))]
    command = _lines(["mkdir", "-p", folder], [*REFINE_LAUNCHER, *words[1:]])
    return [Step("Or run RELION yourself, from the project's folder.", command)]


def _after_symmetry(result: Result) -> list[Step]:
    run = _lines(["shrec", "run", "particles.star", "-o", "shrec"])
    segments = Step("The segments themselves say much more. Run on their STAR file.", run)
    if result.verdict == NONE:
        return [Step("Check that the pictures show a helix, and that the pixel size is right."), segments]
    if not result.candidates:
        return [segments]
    entry = result.candidates[result.chosen]
    flags = {
        "sym": f"C{entry.symmetry.cn}",
        "helical_rise_initial": f"{entry.symmetry.rise_angstrom:.4f}",
        "helical_rise_min": f"{entry.rise_range_angstrom[0]:.4f}",
        "helical_rise_max": f"{entry.rise_range_angstrom[1]:.4f}",
        "helical_twist_initial": f"{entry.symmetry.twist_deg:.3f}",
        "helical_twist_min": f"{entry.twist_range_deg[0]:.3f}",
        "helical_twist_max": f"{entry.twist_range_deg[1]:.3f}",
    }
    words = ["--helix", "--helical_symmetry_search"]
    words += [word for name, value in flags.items() for word in (f"--{name}", value)]
    steps = [Step("Give RELION's helical refinement the first candidate and its ranges.", _lines(words))]
    if result.verdict == AMBIGUOUS:
        steps.append(Step("Try the rivals too. Only the right one will show secondary structure."))
    return [segments, *steps] if result.method == "averages" else steps


def _lines(*commands: list[str]) -> str:
    return "\n".join(_wrapped(words) for words in commands)


def _wrapped(words: list[str]) -> str:
    """The quoted words, continued on a new line before a flag when a line has grown long."""
    lines = [shlex.quote(words[0])]
    for word in words[1:]:
        if word.startswith("--") and len(lines[-1]) > LINE_LENGTH:
            lines.append(f"    {shlex.quote(word)}")
        else:
            lines[-1] += f" {shlex.quote(word)}"
    return " \\\n".join(lines)


def _path_word(path: object) -> str:
    """The path, so written that no program takes it for a flag."""
    text = str(Path(str(path)))
    return f"./{text}" if text.startswith("-") else text


def _beside(out: str, suffix: str) -> str:
    return f"{out}_{suffix}" if Path(out).name not in ("", "..") else suffix
