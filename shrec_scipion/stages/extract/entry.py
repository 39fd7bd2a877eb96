"""From micrographs and picks to a RELION project of helical segments."""

from __future__ import annotations

import hashlib
import logging
import os
import tempfile
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

import numpy as np

from shrec_scipion import __version__
from shrec_scipion.core import extraction as cutting
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.extraction import Sizes
from shrec_scipion.core.filaments.ctf import wavelength_angstrom
from shrec_scipion.core.picks.lines import length_angstrom
from shrec_scipion.core.records import RecordedOptions
from shrec_scipion.core.types import NONE, Contradiction, Result
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.io.columns import read_ctf
from shrec_scipion.io.folder import output_folder
from shrec_scipion.io.limits import check_limits, check_option
from shrec_scipion.io.micrographs import MICROGRAPH_PIXEL
from shrec_scipion.runtime import progress
from shrec_scipion.runtime.workers import start_workers
from shrec_scipion.stages.extract import space
from shrec_scipion.stages.extract.cutter import Cutter
from shrec_scipion.stages.extract.options import Extraction
from shrec_scipion.stages.extract.picked import NoSegments, Picked, load_picked, without_repeats
from shrec_scipion.stages.segments.load import load_particles
from shrec_scipion.stages.segments.straighten import Straightener
from shrec_scipion.stages.segments.width import SUBJECT

log = logging.getLogger(__name__)

# The diameter is measured on about this much filament, from no more than this many micrographs.
TRIAL_ANGSTROM, TRIAL_MICROGRAPHS = 30_000.0, 12
# The boxes of the trials, in turn, and the widest filament that each is trusted with, in Å. Small ones
# come first, because a large one takes in the neighbours.
TRIAL_BOXES_ANGSTROM = {400.0: 180.0, 800.0: 560.0, 1600.0: 1600.0}
TRIAL_PIXEL_ANGSTROM, TRIAL_SPACING_SHARE = 4.0, 0.25


def extract(
    star: Path | str,
    out: Path | str,
    extraction: Extraction | None = None,
    diameter_angstrom: float | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Cut segments from the micrographs in `star`, into `out/particles.star` and the stacks that it names."""
    extraction = extraction or Extraction()
    check_option("diameter", diameter_angstrom)
    with start_workers(threads) as workers:
        picked = load_picked(Path(star), extraction)
        return extract_picked(picked, Path(out), extraction, diameter_angstrom, workers, overwrite)


def extract_picked(
    picked: Picked,
    out: Path,
    extraction: Extraction,
    diameter_angstrom: float | None,
    workers: Workers,
    overwrite: bool,
    may_recut: bool = False,
) -> Result:
    """`extract`, for input that has been read. A stopped run keeps the stacks that it had finished.

    With `may_recut`, the disk must also have room for the segments at the micrographs' own pixel.
    """
    stamp = fingerprint(picked, extraction, diameter_angstrom)
    with ExitStack() as stack:
        work = workers.from_leader(
            lambda: stack.enter_context(output_folder(out, overwrite, stamp, picked.inputs()))
        )
        diameter, contradictions = workers.from_leader(
            lambda: _checked_diameter(picked, extraction, diameter_angstrom, work.path, workers)
        )
        sizes = _sizes(picked, extraction, diameter)
        cutter = Cutter(without_repeats(picked, sizes.diameter_angstrom), sizes, extraction.invert)
        rows = workers.from_leader(cutter.rows_with_segments)
        workers.from_leader(lambda: _claim_space(cutter, rows, work.checkpoints, may_recut))
        blank = cutter.write_stacks(rows, work.checkpoints, workers)

        def finish() -> Result:
            result = cutter.result(rows, blank, extraction.keep_going)
            result.contradictions += contradictions
            result.notes += [each.note for each in contradictions]
            result.options = RecordedOptions(
                input=str(picked.table.path), output=str(out), **asdict(extraction), fingerprint=stamp
            )
            if result.verdict != NONE:
                cutter.write_table([row for row in rows if row not in blank], work.path)
                os.replace(work.checkpoints / results.SEGMENTS, work.path / results.SEGMENTS)
            results.write_result(work.path, result)
            # The files must be in place before any other rank goes on to read them.
            stack.close()
            return result

        return workers.from_leader(finish)


def fingerprint(picked: Picked, extraction: Extraction, diameter_angstrom: float | None) -> str:
    """Changes whenever the segments could."""
    states = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in picked.inputs()]
    return hashlib.sha256(ascii((__version__, extraction, diameter_angstrom, states)).encode()).hexdigest()


def _sizes(picked: Picked, asked: Extraction, diameter: float) -> Sizes:
    spread = 0.0
    if picked.lines:
        ctf = read_ctf(picked.table, np.array(list(picked.lines)), [])
        spread = float(np.median(wavelength_angstrom(ctf.voltage_kv) * ctf.defocus_u_angstrom))
    sizes = cutting.choose_sizes(
        diameter, spread, asked.box_angstrom, asked.pixel_angstrom, asked.spacing_angstrom
    )
    if sizes.box_angstrom < diameter:
        raise InputError(
            f"A box of {sizes.box_angstrom:g} Å cannot hold a filament that is {diameter:.0f} Å wide."
        )
    coarsest = picked.table.optics.numbers(MICROGRAPH_PIXEL).max()
    if sizes.spacing_angstrom < 2 * coarsest:
        raise InputError(
            f"A spacing of {sizes.spacing_angstrom:g} Å is less than two pixels of the micrographs."
        )
    check_limits("The segments", "box", sizes.box_angstrom / max(sizes.pixel_angstrom, coarsest))
    check_limits("The segments", "pixel size", sizes.pixel_angstrom)
    log.info("Extracting with %s", sizes)
    return sizes


def _checked_diameter(
    picked: Picked, asked: Extraction, stated: float | None, scratch: Path, workers: Workers
) -> tuple[float, list[Contradiction]]:
    """The diameter that sets the box, from a trial extraction of a few micrographs of the whole session.

    It is the `stated` one, in Å, unless the box that would follow is too small for what the images show.
    """
    if stated and asked.box_angstrom:
        return stated, []
    progress.step("Measuring the diameter")
    diameter = stated
    contradictions: list[Contradiction] = []
    for box, widest in TRIAL_BOXES_ANGSTROM.items():
        if stated and stated > widest:
            continue
        sizes = Sizes(box, box, max(TRIAL_PIXEL_ANGSTROM, box / 200), TRIAL_SPACING_SHARE * box)
        found = _trial(Cutter(picked, sizes, asked.invert), stated, scratch, workers)
        if found is None:
            break
        diameter, contradictions = found
        log.info("In a box of %g Å the diameter is %g Å", box, diameter)
        if diameter <= widest:
            break
    if diameter is None:
        raise NoSegments(
            f"{picked.table.path}: the diameter cannot be measured, for the micrographs are blank or no pick "
            f"is {min(TRIAL_BOXES_ANGSTROM) / 2:g} Å from their edge. Check the pixel size, or give the "
            "diameter."
        )
    return (stated, []) if stated and stated >= diameter else (diameter, contradictions)


def _trial(
    cutter: Cutter, stated: float | None, scratch: Path, workers: Workers
) -> tuple[float, list[Contradiction]] | None:
    """The diameter in the cutter's boxes, and how it contradicts the stated one. None if none can be cut."""
    lines, length = cutter.picked.lines, 0.0
    rows: list[int] = []
    for row in np.random.default_rng(0).permutation(list(lines)).tolist():
        if length < TRIAL_ANGSTROM and len(rows) < TRIAL_MICROGRAPHS and len(cutter.places(row).tube):
            rows, length = [*rows, row], length + sum(map(length_angstrom, lines[row]))
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        blank = cutter.write_stacks(rows, Path(folder), workers)
        if len(blank) == len(rows):
            return None
        cutter.write_table([row for row in rows if row not in blank], Path(folder))
        trial = Straightener(load_particles(Path(folder, results.PARTICLES), workers), workers, stated)
    diameter = trial.diameter_angstrom if stated else float(np.ceil(trial.diameter_angstrom))
    return diameter, [each for each in trial.contradictions if each.subject == SUBJECT]


def _claim_space(cutter: Cutter, rows: list[int], folder: Path, may_recut: bool) -> None:
    """For the segments of these micrographs and, if they may be cut again, for that too."""
    if not rows:
        return
    count, finest = sum(len(cutter.places(row).tube) for row in rows), cutter.table.pixel_angstrom[rows].min()
    cut_px, box_px = cutter.sizes.grid(finest)
    needed, full_px = space.stack_bytes(count, box_px), min(cut_px, cutting.LARGEST_FULL_BOX_PX)
    statement = f"The {count:,} segments take {space.size_words(needed)}."
    advice = "Make room, or cut fewer segments with a larger --spacing."
    if may_recut and full_px > cutting.PIXEL_TOLERANCE * box_px:
        more = space.stack_bytes(count, full_px) + space.map_bytes(full_px)
        needed += more
        statement += (
            f" Once the symmetry is found, polishing at {finest * cut_px / full_px:.3g} Å a pixel takes "
            f"{space.size_words(more)} more."
        )
        advice += " With --no-polish, only the binned ones are cut."
    space.claim_space(folder, needed, statement, advice)
    progress.step("Cutting the segments")
