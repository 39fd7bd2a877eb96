"""The segments of a run: read from a particle file, or first cut from the micrographs that a table lists."""

from __future__ import annotations

import shutil
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Iterator

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.types import NONE, Result
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.io.columns import read_ctf
from shrec_scipion.io.folder import CRYOSPARC_FILES, SORTING_FILES, InUse, check_output, refuse_inputs
from shrec_scipion.io.inputs import names_needed
from shrec_scipion.io.integrity import read_whole_result
from shrec_scipion.io.micrographs import MicrographTable, lists_micrographs, read_micrograph_table
from shrec_scipion.io.pick_files import NoPicks
from shrec_scipion.io.traces import PICKS
from shrec_scipion.report.words import plain_notes
from shrec_scipion.stages.extract.entry import extract_picked, fingerprint
from shrec_scipion.stages.extract.options import Extraction
from shrec_scipion.stages.extract.picked import NoSegments, Picked, read_picked
from shrec_scipion.stages.extract.space import NoSpace
from shrec_scipion.stages.run.options import ALL_KINDS, Options
from shrec_scipion.stages.run.traced import TRACED, trace_once, write_no_filaments
from shrec_scipion.stages.segments.load import Particles, load_particles
from shrec_scipion.stages.segments.width import SUBJECT

# Inside the output folder. The segments wait here until the result is written, and outlive a stopped run.
PENDING = ".shrec-extracted"
# Among a run's checkpoints: the segments that were cut again, and take the place of the binned ones.
RECUT = "recut"


@contextmanager
def open_segments(
    star: Path, out: Path, options: Options, extraction: Extraction | None, workers: Workers
) -> Iterator[Particles | Result]:
    """The segments for a run that writes `out`. If they were extracted, `move_extraction` must follow.

    Micrographs that have no picks are traced. If they show no filament, `out` is written here, and its result
    is given in place of segments.
    """
    extraction = extraction or Extraction()
    if not lists_micrographs(star):
        if extraction != Extraction() and star.exists():
            raise InputError(
                f"{star} is not a table of micrographs, so picks and extraction do not apply to it."
            )
        yield load_particles(star, workers)
        return

    table, picked = read_micrograph_table(star, needs_defocus=None), None
    try:
        picked = read_picked(table, extraction)
    except NoPicks:
        if extraction.pick_scale is not None:
            raise
        # Tracing is long, so a CTF that cannot be used is refused before it.
        read_ctf(table, np.flatnonzero(list(map(bool, table.files))), [])
    with _pending(out, options, (picked or table).inputs(), workers) as pending:
        if picked:
            yield _extracted(picked, pending, options, extraction, workers)
        else:
            yield _traced(table, out, options, extraction, workers)


def may_recut(options: Options, extraction: Extraction | None) -> bool:
    """Whether the user leaves a run free to polish at the micrographs' own pixel."""
    has_pixel = extraction is not None and extraction.pixel_angstrom is not None
    return not has_pixel and options.polish is not False and options.method != "spectral"


@contextmanager
def _pending(out: Path, options: Options, inputs: list[Path], workers: Workers) -> Iterator[Path]:
    """The folder for the segments. It is removed at the end, unless a later run can go on from it."""
    is_new = workers.from_leader(lambda: _check_output(out, options, inputs))
    try:
        yield out / PENDING
    except InputError as error:
        if workers.is_leader and not isinstance(error, InUse):
            # A full disk costs no finished work.
            if not (isinstance(error, NoSpace) and (out / PENDING / results.RESULT).exists()):
                shutil.rmtree(out / PENDING, ignore_errors=True)
            with suppress(OSError):
                if is_new:
                    out.rmdir()
        raise
    if workers.is_leader:
        shutil.rmtree(out / PENDING, ignore_errors=True)


def _traced(
    table: MicrographTable, out: Path, options: Options, extraction: Extraction, workers: Workers
) -> Particles | Result:
    """The segments along the traces or, if there are none, the result that says so."""
    pending = out / PENDING
    found = trace_once(table, pending, extraction.keep_going, workers)
    if found.verdict != NONE:
        # The tracing has already refused a table with too many micrographs missing.
        own = replace(extraction, picks=(str(pending / TRACED / PICKS),), pick_scale=1, keep_going=True)
        try:
            picked = read_picked(table, own)
            notes = [found.reason, *found.notes, *picked.notes]
            particles = _extracted(replace(picked, notes=notes), pending, options, own, workers)
            return replace(particles, traced_length_angstrom=found.measurements["traced_length_angstrom"])
        except NoSegments:
            if extraction.box_angstrom:
                raise
            found.reason += " All are too short, or too near the edge, to give a segment."
    return workers.from_leader(lambda: write_no_filaments(found, table, out, options.overwrite))


def _extracted(
    picked: Picked, folder: Path, options: Options, extraction: Extraction, workers: Workers
) -> Particles:
    """The segments, which are cut into `folder` unless a stopped run has left them there."""
    diameter = options.diameter_angstrom
    result = workers.from_leader(lambda: _finished(folder, fingerprint(picked, extraction, diameter)))
    result = result or extract_picked(
        picked, folder, extraction, diameter, workers, True, may_recut(options, extraction)
    )
    if result.verdict == NONE:
        raise NoSegments(f"{picked.table.path}: {result.reason}")
    particles = load_particles(folder / results.PARTICLES, workers)
    # The run checks a stated diameter again, on the final segments.
    contradictions = [each for each in result.contradictions if each.subject != SUBJECT]
    return replace(
        particles,
        notes=[*plain_notes(result), result.reason, *particles.notes],
        extracted=folder,
        contradictions=(*contradictions, *particles.contradictions),
    )


def other_outputs(options: Options, is_cryosparc: bool = False) -> list[str]:
    """Patterns for what a run with these options writes besides the usual files."""
    return [
        *SORTING_FILES,
        *([f"{results.KIND}[0-9]*"] if options.kind == ALL_KINDS else []),
        *([results.SHARPENED, results.MASK] if options.polish else []),
        *(CRYOSPARC_FILES if is_cryosparc else []),
    ]


def _check_output(out: Path, options: Options, inputs: list[Path]) -> bool:
    """Refuse an unfit folder before anything is extracted. Returns whether it is yet to be made."""
    check_output(out, options.overwrite, inputs, [results.SEGMENTS, *other_outputs(options)])
    if out.exists():
        refuse_inputs(out, [PENDING], names_needed(out, inputs))
    return not out.exists()


def _finished(pending: Path, stamp: str) -> Result | None:
    """The extraction that a stopped run left, if it is of the same input."""
    try:
        result = read_whole_result(pending, needed=[results.PARTICLES])
    except InputError:
        return None
    return result if result.options.fingerprint == stamp and (pending / results.SEGMENTS).exists() else None
