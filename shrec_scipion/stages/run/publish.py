"""Writing an outcome as the files of an output folder."""

from __future__ import annotations

import html
from dataclasses import replace
from pathlib import Path
from typing import Iterable, cast

import numpy as np

from shrec_scipion.core.measurements import Measurements, Plots
from shrec_scipion.core.types import Result
from shrec_scipion.core.verdict.cause import Cause
from shrec_scipion.core.workers import ALONE, Workers
from shrec_scipion.io import results
from shrec_scipion.io.folder import CRYOSPARC_FILES
from shrec_scipion.io.maps import write_map
from shrec_scipion.report.page import write_report
from shrec_scipion.stages.run import setbacks
from shrec_scipion.stages.run.examples import places
from shrec_scipion.stages.run.forecast import add_forecast
from shrec_scipion.stages.run.hand_over import hand_over
from shrec_scipion.stages.run.outcome import Outcome
from shrec_scipion.stages.run.population import write_population
from shrec_scipion.stages.segments.load import Particles, write_dropped

OF_THE_IMAGES = ("power", "layer_line_z", "layer_line_sigma", "profile", "raw_filament", "example_")
OF_THE_MAP = ("resolution_", "b_factor_", "segments_in_map")


def publish(folder: Path, particles: Particles, outcome: Outcome, workers: Workers) -> Result:
    """Write everything, and return the result as written: with the input's notes, counts and drops."""

    def write(name: str) -> None:
        write_map(folder / name, outcome.maps[name](), particles.segments.pixel_angstrom)

    def write_tables() -> Result:
        if failures:
            _remove(folder, outcome.maps)
        return _write_tables(folder, particles, _without_maps(outcome, failures) if failures else outcome)

    failures: list[str] = []
    with setbacks.surviving(setbacks.MAPS, failures, workers):
        workers.each_once(write, list(outcome.maps))
    return with_report(folder, workers.from_leader(write_tables), workers)


def with_report(folder: Path, result: Result, workers: Workers = ALONE) -> Result:
    """Add the report to a folder that holds `result`. If that fails, the result says so in a note."""
    failures: list[str] = []
    with setbacks.surviving(setbacks.REPORT, failures, workers):
        write_report(folder, workers)
    if failures:
        result = replace(result, notes=failures + result.notes)
        workers.from_leader(lambda: _write_with_plain_report(folder, result))
    return result


def _write_with_plain_report(folder: Path, result: Result) -> None:
    results.write_result(folder, result)
    candidates = [f"{number}. {each.symmetry}" for number, each in enumerate(result.candidates, 1)]
    lines = [f"{result.verdict}: {result.reason}", *candidates, *result.notes]
    page = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>shrec</title>\n'
    page += "".join(f"<p>{html.escape(line)}</p>\n" for line in lines)
    (folder / results.REPORT).write_text(page, encoding="utf-8", errors="replace")


def _without_maps(outcome: Outcome, failures: list[str]) -> Outcome:
    kept = {
        name: value for name, value in outcome.result.measurements.items() if not name.startswith(OF_THE_MAP)
    }
    result = replace(
        outcome.result, measurements=cast(Measurements, kept), notes=failures + outcome.result.notes
    )
    plots = cast(Plots, {name: array for name, array in outcome.plots.items() if not name.startswith("fsc")})
    return replace(outcome, result=result, plots=plots, maps={})


def _remove(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)


def _handed_over(folder: Path, particles: Particles, outcome: Outcome, result: Result) -> Result:
    failures: list[str] = []
    with setbacks.surviving(setbacks.TABLES, failures):
        return hand_over(folder, particles, outcome.poses, result)
    _remove(folder, (results.PARTICLES, *CRYOSPARC_FILES))
    measurements: Measurements = {**result.measurements, "segments_posed": 0}
    return hand_over(
        folder, particles, None, replace(result, measurements=measurements, notes=failures + result.notes)
    )


def _write_tables(folder: Path, particles: Particles, outcome: Outcome) -> Result:
    segments = particles.segments
    steps = np.diff(particles.track_angstrom)[np.diff(segments.filament) == 0]
    measurements: Measurements = {
        **outcome.result.measurements,
        "segments": len(particles.table.rows),
        "segments_posed": 0 if outcome.poses is None else len(outcome.poses),
        "filaments": int(segments.filament.max()) + 1,
        "pixel_angstrom": segments.pixel_angstrom,
        "box_px": segments.box_px,
        "spacing_angstrom": float(np.median(np.abs(steps))) if len(steps) else 0.0,
    }
    if particles.traced_length_angstrom:
        measurements["traced_length_angstrom"] = particles.traced_length_angstrom
    dropped = write_dropped(particles, outcome.dropped, folder / results.DROPPED)
    notes = list(dict.fromkeys(particles.notes + outcome.result.notes))
    result = replace(outcome.result, measurements=measurements, dropped=dropped, notes=notes)
    result = _handed_over(folder, particles, outcome, result)
    result.population = write_population(folder, particles, outcome, measurements["spacing_angstrom"])
    plots = outcome.plots.copy()
    if result.judgement and result.judgement.cause is Cause.NOT_POSED:
        # They may come from the run whose model was tried, and would show a map that was not made.
        plots = cast(Plots, {name: array for name, array in plots.items() if name.startswith(OF_THE_IMAGES)})
    with setbacks.surviving(setbacks.FIGURES, result.notes):
        plots.update(places(particles, outcome))
    with setbacks.surviving(setbacks.FIGURES, result.notes):
        add_forecast(result, plots)
    results.write_arrays(folder / results.PLOTS, plots)
    results.write_result(folder, result)
    return result
