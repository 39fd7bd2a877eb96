"""Writing an outcome as the files of an output folder."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.io.maps import write_map
from shrec_scipion.report.page import write_report
from shrec_scipion.stages.hand_over import hand_over
from shrec_scipion.stages.load import Particles, write_dropped
from shrec_scipion.stages.outcome import Outcome


def publish(folder: Path, particles: Particles, outcome: Outcome, workers: Workers) -> Result:
    """Write everything, and return the result as written: with the input's notes, counts and drops."""

    def write(name: str) -> None:
        write_map(folder / name, outcome.maps[name](), particles.segments.pixel_angstrom)

    result = workers.from_leader(lambda: _write_tables(folder, particles, outcome))
    workers.each_once(write, list(outcome.maps))
    write_report(folder, workers)
    return result


def _write_tables(folder: Path, particles: Particles, outcome: Outcome) -> Result:
    segments = particles.segments
    steps = np.diff(particles.track_angstrom)[np.diff(segments.filament) == 0]
    measurements = {
        **outcome.result.measurements,
        "segments": len(particles.table.rows),
        "segments_posed": 0 if outcome.poses is None else len(outcome.poses),
        "filaments": int(segments.filament.max()) + 1,
        "pixel_angstrom": segments.pixel_angstrom,
        "box_px": segments.box_px,
        "spacing_angstrom": float(np.median(np.abs(steps))) if len(steps) else 0.0,
    }
    dropped = write_dropped(particles, outcome.dropped, folder / results.DROPPED)
    notes = list(dict.fromkeys(particles.notes + outcome.result.notes))
    result = replace(outcome.result, measurements=measurements, dropped=dropped, notes=notes)
    result = hand_over(folder, particles, outcome.poses, result)
    results.write_arrays(folder / results.PLOTS, outcome.plots)
    results.write_result(folder, result)
    return result
