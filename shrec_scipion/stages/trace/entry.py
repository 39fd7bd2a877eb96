"""From bare micrographs to picks. The templates are learnt on a few, and then each is traced by itself."""

from __future__ import annotations

import hashlib
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Sequence

import numpy as np

from shrec_scipion import __version__
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.picks.lines import length_angstrom
from shrec_scipion.core.records import RecordedOptions
from shrec_scipion.core.tracing.field import Field, prepare
from shrec_scipion.core.tracing.follow import Template
from shrec_scipion.core.tracing.learn import Example, find_examples, is_enough, learn_templates
from shrec_scipion.core.tracing.search import find_traces
from shrec_scipion.core.types import AMBIGUOUS, NONE, Result
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results, traces
from shrec_scipion.io.folder import output_folder
from shrec_scipion.io.limits import check_option
from shrec_scipion.io.micrographs import MicrographTable, read_micrograph_table
from shrec_scipion.runtime.workers import start_workers

log = logging.getLogger(__name__)

METHOD = "trace"
# Learning takes this many micrographs at a time, from the whole session, and stops at the second number.
LEARNING_BATCH, MOST_LEARNT = 8, 48
# The report shows this many micrographs.
SHOWN = 8
# Time and memory grow with the area. A square of this side takes a few GB.
LARGEST_FIELD_ANGSTROM = 30_000.0
UNREADABLE = "Blank, too small or holding NaN"


def trace(
    micrographs: Path | str,
    out: Path | str,
    threads: int | None = None,
    overwrite: bool = False,
    keep_going: bool = False,
    spacing_angstrom: float | None = None,
    earlier: Path | str | None = None,
) -> Result:
    """Trace the filaments of every micrograph, into `out/picks.star`. The verdict is none if there are none.

    Args:
        micrographs: a STAR file of micrographs. It needs no CTF.
        keep_going: go on however many micrographs cannot be used.
        spacing_angstrom: the distance between picks along a filament; 30 Å if None.
        earlier: the folder of an earlier tracing of this sample, whose templates are used again.
    """
    check_option("spacing", spacing_angstrom)
    with start_workers(threads) as workers:
        table = read_micrograph_table(Path(micrographs), needs_defocus=False)
        return trace_table(table, Path(out), workers, overwrite, keep_going, spacing_angstrom, earlier)


def trace_table(
    table: MicrographTable,
    out: Path,
    workers: Workers,
    overwrite: bool = False,
    keep_going: bool = False,
    spacing_angstrom: float | None = None,
    earlier: Path | str | None = None,
) -> Result:
    """`trace`, for a table that has been read. Every rank of `workers` must call this.

    A stopped run keeps its templates and the micrographs that it had finished.
    """
    table.fault_notes(table.faults, keep_going)
    _check_sizes(table, spacing_angstrom)
    spacing = spacing_angstrom or traces.SPACING_ANGSTROM
    given = None if earlier is None else Path(earlier, traces.TEMPLATES)
    templates = None if given is None else traces.read_templates(given)
    rows, stamp = [row for row, file in enumerate(table.files) if file], fingerprint(table, given)
    with ExitStack() as stack:
        work = workers.from_leader(
            lambda: stack.enter_context(
                output_folder(out, overwrite, stamp, _inputs(table, given), traces.FILES)
            )
        )
        used = _learn(table, rows, work.checkpoints, workers) if templates is None else templates
        lengths = workers.map(lambda row: _trace_one(table, row, used, work.checkpoints), rows, "Tracing")

        def finish() -> Result:
            faults = {**table.faults, **{row: UNREADABLE for row, one in zip(rows, lengths) if one is None}}
            traced = {row: one for row, one in zip(rows, lengths) if one is not None}
            result = _result(traced, used, table.notes + table.fault_notes(faults, keep_going))
            result.options = RecordedOptions(
                input=str(table.path), output=str(out), spacing_angstrom=spacing, fingerprint=stamp
            )
            lines = ((row, traces.read_lines(work.checkpoints, row)[0]) for row in traced)
            traces.write_picks(work.path, table, lines, spacing)
            traces.write_templates(work.path / traces.TEMPLATES, used)
            _write_report(work.path, work.checkpoints, result, table, traced, used)
            results.write_result(work.path, result)
            # The files must be in place before any other rank goes on to read them.
            stack.close()
            return result

        return workers.from_leader(finish)


def fingerprint(table: MicrographTable, templates: Path | None = None) -> str:
    """Changes whenever the traces could. A finished tracing has it in `Result.options`."""
    states = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in _inputs(table, templates)]
    return hashlib.sha256(ascii((__version__, METHOD, states)).encode()).hexdigest()


def _inputs(table: MicrographTable, templates: Path | None) -> list[Path]:
    return [table.path, *(file.path for file in table.files if file), *filter(None, [templates])]


def _check_sizes(table: MicrographTable, spacing_angstrom: float | None) -> None:
    if spacing_angstrom and spacing_angstrom < table.pixel_angstrom.max():
        raise InputError(f"A spacing of {spacing_angstrom:g} Å is less than a pixel of {table.path}.")
    for row, file in enumerate(table.files):
        if file and (side := table.field_angstrom(row).max()) > LARGEST_FIELD_ANGSTROM:
            raise InputError(
                f"{table.path}: {table.names[row]} is {side / 1e4:.1f} µm across, and at most "
                f"{LARGEST_FIELD_ANGSTROM / 1e4:g} µm can be traced. Is its pixel size of "
                f"{table.pixel_angstrom[row]:g} Å right?"
            )


def _field(table: MicrographTable, row: int) -> Field | None:
    file = table.files[row]
    assert file
    try:
        (micrograph,) = file.sections([0])
    except InputError as error:
        log.warning("%s", error)
        return None
    return prepare(micrograph, table.pixel_angstrom[row])


def _learn(table: MicrographTable, rows: list[int], checkpoints: Path, workers: Workers) -> list[Template]:
    def examples_of(row: int) -> list[Example]:
        field = _field(table, row)
        return find_examples(field) if field else []

    saved = checkpoints / traces.TEMPLATES
    if workers.from_leader(saved.exists):
        return workers.from_leader(lambda: traces.read_templates(saved))
    mixed = np.random.default_rng(0).permutation(rows)[:MOST_LEARNT].tolist()
    examples: list[list[Example]] = []
    while len(examples) < len(mixed) and not is_enough(examples):
        batch = mixed[len(examples) : len(examples) + LEARNING_BATCH]
        examples += workers.map(examples_of, batch, "Learning what the filaments look like")
    templates = learn_templates(examples)
    log.info(
        "Widths from %d micrographs: %s Å", len(examples), [round(one.width_angstrom) for one in templates]
    )
    workers.from_leader(lambda: traces.write_templates(saved, templates))
    return templates


def _trace_one(
    table: MicrographTable, row: int, templates: Sequence[Template], checkpoints: Path
) -> np.ndarray | None:
    """(2, templates) the number of filaments and their length in Å. None if the micrograph is of no use."""
    if not traces.has_lines(checkpoints, row):
        field = _field(table, row)
        if field is None:
            return None
        found = find_traces(field, templates)
        lines = [field.in_micrograph(one.axis) for one in found]
        traces.write_lines(checkpoints, row, lines, [one.kind for one in found])
    lines, kinds = traces.read_lines(checkpoints, row)
    lengths = [length_angstrom(line * table.pixel_angstrom[row]) for line in lines]
    return np.array([np.bincount(kinds, weights, len(templates)) for weights in (None, lengths)])


def _result(traced: dict[int, np.ndarray], templates: Sequence[Template], notes: list[str]) -> Result:
    filaments, length = sum(traced.values(), np.zeros((2, len(templates)))).sum(axis=1)
    reason = f"No filament was found on {len(traced):,} micrographs. Any under 1,000 Å long may be missed."
    result = Result(NONE, reason, METHOD, notes=notes)
    result.measurements = {
        "micrographs": len(traced),
        "filaments": int(filaments),
        "traced_length_angstrom": float(length),
    }
    if filaments:
        result.verdict = AMBIGUOUS
        result.reason = (
            f"{int(filaments):,} filaments, {length / 1e4:,.1f} µm in all, were traced on "
            f"{sum(one.any() for one in traced.values()):,} of {len(traced):,} micrographs."
        )
    elif not templates and len(traced) > MOST_LEARNT:
        result.reason = f"No filament was found on {MOST_LEARNT} micrographs from all over the session."
        notes.append(
            f"The other {len(traced) - MOST_LEARNT:,} were not searched. If only a few have filaments, trace "
            "those first, and then all with --from."
        )
    return result


def _write_report(
    folder: Path,
    checkpoints: Path,
    result: Result,
    table: MicrographTable,
    traced: dict[int, np.ndarray],
    templates: Sequence[Template],
) -> None:
    from shrec_scipion.report.traces import picture_of, write_trace_report

    by_length = sorted(traced, key=lambda row: -traced[row][1].sum())
    shown = [by_length[round(place)] for place in np.linspace(0, len(traced) - 1, min(SHOWN, len(traced)))]
    pictures = [
        picture_of(table.names[row], field, *traces.read_lines(checkpoints, row))
        for row in shown
        if (field := _field(table, row))
    ]
    totals = sum(traced.values(), np.zeros((2, len(templates))))
    write_trace_report(folder, result, [one.width_angstrom for one in templates], totals, pictures)
