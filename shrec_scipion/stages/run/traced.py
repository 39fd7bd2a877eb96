"""The picks of a run that was given none, or its verdict if tracing finds nothing."""

from __future__ import annotations

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.measurements import Plots
from shrec_scipion.core.records import RecordedOptions
from shrec_scipion.core.types import NONE, Result
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results, traces
from shrec_scipion.io.folder import output_folder
from shrec_scipion.io.micrographs import MicrographTable
from shrec_scipion.runtime import progress
from shrec_scipion.stages.run.examples import MICROGRAPHS_SHOWN, micrograph_pictures
from shrec_scipion.stages.run.publish import with_report
from shrec_scipion.stages.trace import entry as tracing

# The tracing's folder, inside that of the extraction.
TRACED = "traced"


def trace_once(table: MicrographTable, extracted: Path, keep_going: bool, workers: Workers) -> Result:
    """Trace the micrographs inside the extraction's folder, unless a stopped run has done so."""
    folder = extracted / TRACED

    def finished() -> Result | None:
        with suppress(InputError):
            result = results.read_result(folder)
            if result.options.fingerprint == tracing.fingerprint(table) and (folder / traces.PICKS).exists():
                return result
        return None

    progress.step("Tracing the filaments")
    return workers.from_leader(finished) or tracing.trace_table(table, folder, workers, True, keep_going)


def keep_picks(extracted: Path, result_folder: Path) -> None:
    """Put the traced picks, if there are any, beside the result's segments."""
    if (picks := extracted / TRACED / traces.PICKS).exists():
        shutil.copyfile(picks, result_folder / results.SEGMENTS / traces.PICKS)


def write_no_filaments(traced: Result, table: MicrographTable, out: Path, overwrite: bool) -> Result:
    """End a run that has nothing to search with the verdict none, and a report that shows its micrographs."""
    result = replace(
        traced,
        verdict=NONE,
        judgement=Judgement(Cause.NOT_TRACED),
        options=RecordedOptions(input=traced.options.input, output=str(out)),
    )
    files = [file for file in table.files if file]
    shown = files[:: len(files) // MICROGRAPHS_SHOWN or 1][:MICROGRAPHS_SHOWN]
    plots, nothing = micrograph_pictures(shown), np.zeros(0, int)
    plots.update(Plots(place_xy=np.zeros((0, 2)), place_micrograph=nothing, place_fate=nothing))
    plots["place_micrograph_names"] = np.array([file.path.name for file in shown], str)
    plots["place_reasons"] = np.zeros(0, str)
    with output_folder(out, overwrite, inputs=table.inputs()) as work:
        results.write_arrays(work.path / results.PLOTS, plots)
        results.write_result(work.path, result)
        return with_report(work.path, result)
