"""What to do after each verdict, with commands that can be pasted into a shell."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.filaments.ctf import PHASE_FLIPPED
from shrec_scipion.core.types import AMBIGUOUS, NONE, Result
from shrec_scipion.io import results
from shrec_scipion.relion.commands import (
    SUBUNIT_ANGSTROM,
    Alignment,
    point_group,
    refine_command,
    symmetry_words,
)
from shrec_scipion.relion.helix import Helix
from shrec_scipion.relion.recorded import DARK, recorded_contrast, recorded_ctf_state
from shrec_scipion.relion.shell import SCRIPT, refine_lines
from shrec_scipion.relion.shell import shell_lines as _lines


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
    steps += _relion_step(result, out) + _cryosparc_step(result, out)
    return [*steps, Step("Check the hand in the refined map.")]


def _relion_step(result: Result, out: str) -> list[Step]:
    found = result.measurements
    if not result.candidates or not {"box_px", "pixel_angstrom", "diameter_angstrom"} <= set(found):
        return []
    try:
        sizes = (found["pixel_angstrom"], found["diameter_angstrom"], found.get("spacing_angstrom", 0.0))
        files = (f"{out}/{results.PARTICLES}", f"{out}/{results.MAP}", f"{_beside(out, 'Refine3D')}/run")
        helix, alignment = (
            Helix(round(found["box_px"]), *sizes),
            Alignment(ctf_state=recorded_ctf_state(result)),
        )
        command = refine_command(helix, result.candidates[result.chosen], alignment, *files)
    except InputError as error:
        return [Step(str(error))]
    if found.get("relion_ready"):
        return [Step("Or run RELION yourself, from the folder where shrec ran.", refine_lines(command))]
    project = _beside(out, "relion")
    text = (
        "Or run RELION yourself. The first line writes the segments and the map as RELION needs them, with "
        "a script that runs relion_refine_mpi."
    )
    return [
        Step(text, _lines(["shrec", "export", "--from", out, "-o", project], ["sh", f"{project}/{SCRIPT}"]))
    ]


def _cryosparc_step(result: Result, out: str) -> list[Step]:
    if not result.candidates:
        return []
    candidate, found = result.candidates[result.chosen], result.measurements
    symmetry = candidate.symmetry
    lowpass = min(max(Alignment().lowpass_angstrom, found.get("resolution_angstrom", 0)), SUBUNIT_ANGSTROM)
    # Each segment stands for the filament up to the next, as far as its own box shows that.
    own_angstrom = min(
        found.get("spacing_angstrom", 0), found.get("box_px", 0) * found.get("pixel_angstrom", 0) / 2
    )
    fields = {
        "Helical twist estimate (degrees)": f"{symmetry.twist_deg:.3f}",
        "Helical rise estimate (A)": f"{symmetry.rise_angstrom:.4f}",
        "Point group symmetry": point_group(candidate),
        "Maximum symmetry order to apply": max(1, round(own_angstrom / symmetry.rise_angstrom)),
        "Initial lowpass resolution (A)": f"{lowpass:.0f}",
    }
    if found.get("cryosparc"):
        particles = f"{out}/{results.CS_GROUP} with Import Result Group"
    else:
        sign = "dark on light" if recorded_contrast(result) == DARK else "light on dark"
        particles = f"{out}/{results.PARTICLES} with Import Particle Stack (the data are {sign})"
    if recorded_ctf_state(result) == PHASE_FLIPPED:
        particles = "these segments, extracted again without phase flipping"
    text = (
        f"Or refine in cryoSPARC. Import {particles}, and {out}/{results.MAP} with Import 3D Volumes. Give "
        "both to Helical Refinement, with "
        + "; ".join(f"{name}: {value}" for name, value in fields.items())
        + "."
    )
    return [Step(text)]


def _after_symmetry(result: Result) -> list[Step]:
    run = _lines(["shrec", "run", "particles.star", "-o", "shrec"])
    segments = Step("The segments themselves say much more. Run on their STAR file.", run)
    if result.verdict == NONE:
        return [Step("Check that the pictures show a helix, and that the pixel size is right."), segments]
    if not result.candidates:
        return [segments]
    words = symmetry_words(result.candidates[result.chosen])
    steps = [Step("Give RELION's helical refinement the first candidate and its ranges.", _lines(words))]
    if result.verdict == AMBIGUOUS:
        steps.append(Step("Try the rivals too. Only the right one will show secondary structure."))
    return [segments, *steps] if result.method == "averages" else steps


def _path_word(path: object) -> str:
    """The path, so written that no program takes it for a flag."""
    text = str(Path(str(path)))
    return f"./{text}" if text.startswith("-") else text


def _beside(out: str, suffix: str) -> str:
    return f"{out}_{suffix}" if Path(out).name not in ("", "..") else suffix
