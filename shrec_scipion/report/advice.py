"""The one piece of advice that follows from a verdict's cause, with commands to paste into a shell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.filaments.ctf import PHASE_FLIPPED
from shrec_scipion.core.records import NoteKind
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Result
from shrec_scipion.core.verdict.cause import Cause, Judgement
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
from shrec_scipion.report.hand import hand_marks
from shrec_scipion.report.reasons import COMPARE, REFINE, RUN_AGAIN, WORDS, advice_of
from shrec_scipion.report.words import BY_RELION

CRYOSPARC_TURN = (
    "Turn both by 90° about z with Volume Alignment Tools: cryoSPARC wants the two-fold axis on y, and this "
    "map has it on x."
)
# By default cryoSPARC symmetrises the map from 8 Å on, and holds each segment within half a rise.
CRYOSPARC_SEAM_FIELDS = {
    "Maximum symmetry order to apply": 1,
    "Resolution to begin real-space symmetrization": 0,
    "Limit shifts along the helical axis": "off",
}
CRYOSPARC_SEAM = "The defaults would average across the seam, and move segments out of register with it."


@dataclass(frozen=True)
class Step:
    """A sentence, and perhaps lines for a POSIX shell."""

    text: str
    command: str = ""


def advice(result: Result) -> str:
    """What to do, in a sentence or two."""
    return _advised(result)[0]


def next_steps(result: Result) -> list[Step]:
    """The ways to do it. There are none if the advice is to change the input and run again."""
    then, out = _advised(result)[1], _path_word(result.options.output or ".")
    if then == RUN_AGAIN:
        return []
    if result.method in BY_RELION:
        return _after_relion(result, out)
    if result.method in ("map", "averages"):
        return _after_symmetry(result)
    if result.method == "spectral":
        return _after_spectral(out)
    if result.measurements.get("segments_posed") == 0:
        # A late step failed, so there is nothing to refine.
        return []
    rival = _rival_step(result, out) if then == COMPARE else []
    paper = paper_step(result)
    verb = "Or refine further" if paper else "Refine"
    refine = Step(f"{verb} with RELION from these poses and this map, then sharpen.", _refine_lines(out))
    return [*paper, refine, *_relion_step(result, out), *_cryosparc_step(result, out), *rival]


def paper_step(result: Result) -> list[Step]:
    """How to deposit the map. Empty unless it is finished, and its symmetry is sure."""
    found, out = result.measurements, _path_word(result.options.output or ".")
    is_finished = found.get("polished") and "resolution_angstrom" in found and result.method not in BY_RELION
    if not is_finished or result.verdict != CONFIDENT or _advised(result)[1] == RUN_AGAIN:
        return []
    words = ["shrec", "deposit", out, "-o", _beside(out, "deposition")]
    return [Step("The map is finished. Write the files that a paper and the EMDB need.", _lines(words))]


def _advised(result: Result) -> tuple[str, str]:
    """The advice, and what the commands after it should do."""
    if result.method in BY_RELION:
        return _of_relion(result)
    # Version 0.2 recorded no cause.
    earlier = {CONFIDENT: Cause.EARLIER_CONFIDENT, AMBIGUOUS: Cause.EARLIER_AMBIGUOUS, NONE: Cause.NO_LINES}
    words = advice_of(replace(result, judgement=result.judgement or Judgement(earlier[result.verdict])))
    assert words
    # The search's doubt may come from the wrong input, so no other advice is worth following first.
    if not all(each.is_mended for each in result.contradictions):
        words = WORDS[Cause.INPUT_CONTRADICTED]
    return words.advice, words.then


def _of_relion(result: Result) -> tuple[str, str]:
    if result.has_note(NoteKind.RANGE_EDGE):
        return "Widen the range that the search ran into, and refine again.", RUN_AGAIN
    if result.method == "refine":
        return "Mask and sharpen the map, to see what detail it holds.", REFINE
    if result.verdict != CONFIDENT:
        return "Look for secondary structure in the map. If it has none, doubt the symmetry.", RUN_AGAIN
    if result.hand_measured:
        return "Check that the map shows the detail that its resolution promises.", RUN_AGAIN
    return f"Settle the hand from {hand_marks(result)}.", REFINE


def _after_relion(result: Result, out: str) -> list[Step]:
    if result.method == "refine":
        words = ["shrec", "postprocess", "--from", out, "-o", _beside(out, "sharpened")]
        return [Step("Run RELION's post-processing.", _lines(words))]
    words = ["shrec", "flip", "--from", out, "-o", _beside(out, "flipped")]
    return [Step("If the hand is wrong, mirror the map.", _lines(words))]


def _after_symmetry(result: Result) -> list[Step]:
    """RELION's flags for the chosen candidate and, if it is in doubt, for the nearest rival."""
    indices = [result.chosen, int(not result.chosen)][: 1 + (result.verdict != CONFIDENT)]
    return [
        Step(
            f"For candidate {index + 1}, give RELION's helical refinement these flags.",
            _lines(symmetry_words(result.candidates[index])),
        )
        for index in indices
        if index < len(result.candidates)
    ]


def _after_spectral(out: str) -> list[Step]:
    model = _beside(out, "model")
    return [
        Step(
            "Make a first map with RELION's Class3D, from a cylinder and near these angles.",
            _lines(["shrec", "initial-model", "--from", out, "-o", model]),
        ),
        Step(
            "Read the rise and twist from that map.",
            _lines(["shrec", "symmetry", f"{model}/{results.MAP}", "-o", _beside(out, "symmetry")]),
        ),
    ]


def _rival_step(result: Result, out: str) -> list[Step]:
    """For each rival that the verdict names, or else the nearest. An amyloid's open stacking needs all."""
    named = result.judgement.rivals if result.judgement else ()
    listed = [number for number in named if number <= len(result.candidates)]
    is_open = result.judgement is not None and result.judgement.cause is Cause.WEAK_CROSS_BETA
    numbers = (
        [1] if result.chosen else listed or range(2, len(result.candidates) + 1)[: None if is_open else 1]
    )
    star, steps = _path_word(result.options.input or results.PARTICLES), []
    for number in numbers:
        other = _beside(out, f"candidate{number}")
        pose = _lines(["shrec", "pose", star, "--from", out, "--candidate", str(number), "-o", other])
        steps.append(Step(f"Do the same under candidate {number}.", f"{pose}\n{_refine_lines(other)}"))
    return steps


def _refine_lines(out: str) -> str:
    refined = _beside(out, "refined")
    return _lines(
        ["shrec", "refine", "--from", out, "-o", refined],
        ["shrec", "postprocess", "--from", refined, "-o", _beside(out, "sharpened")],
    )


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
    copies = max(1, round(own_angstrom / symmetry.rise_angstrom))
    fields = {
        "Helical twist estimate (degrees)": f"{symmetry.twist_deg:.3f}",
        "Helical rise estimate (A)": f"{symmetry.rise_angstrom:.4f}",
        "Point group symmetry": point_group(candidate),
        "Maximum symmetry order to apply": copies,
        "Initial lowpass resolution (A)": f"{lowpass:.0f}",
    }
    if candidate.seam:
        fields.update(CRYOSPARC_SEAM_FIELDS)
    if found.get("cryosparc"):
        particles = f"{out}/{results.CS_GROUP} with Import Result Group"
    else:
        sign = "dark on light" if recorded_contrast(result) == DARK else "light on dark"
        particles = f"{out}/{results.PARTICLES} with Import Particle Stack (the data are {sign})"
    if recorded_ctf_state(result) == PHASE_FLIPPED:
        particles = "these segments, extracted again without phase flipping"
    sentences = [
        f"Or refine in cryoSPARC. Import {particles}, and {out}/{results.MAP} with Import 3D Volumes.",
        # With an even n, a two-fold axis lies on y as well.
        CRYOSPARC_TURN * (candidate.dihedral and symmetry.cn % 2 == 1),
        "Give both to Helical Refinement, with",
        "; ".join(f"{name}: {value}" for name, value in fields.items()) + ".",
        CRYOSPARC_SEAM * candidate.seam,
    ]
    return [Step(" ".join(filter(None, sentences)))]


def _path_word(path: object) -> str:
    """The path, so written that no program takes it for a flag."""
    text = str(Path(str(path)))
    return f"./{text}" if text.startswith("-") else text


def _beside(out: str, suffix: str) -> str:
    return f"{out}_{suffix}" if Path(out).name not in ("", "..") else suffix
