"""The whole way from a STAR file to an output folder: `run`, and `pose` for a symmetry already found."""

from __future__ import annotations

import hashlib
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Iterator, Sequence

from shrec_scipion import __version__
from shrec_scipion.core.engines.spectral.options import FINEST_PIXEL_ANGSTROM
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.filaments.tiles import WORKING_PIXEL_ANGSTROM
from shrec_scipion.core.geometry import mirror_map, mirror_poses, mirror_result
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.search import with_candidate
from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.io.folder import Work, output_folder
from shrec_scipion.stages.align import Straightener, check_diameter
from shrec_scipion.stages.load import Particles, load_particles
from shrec_scipion.stages.options import Options
from shrec_scipion.stages.outcome import Outcome
from shrec_scipion.stages.pose import pose_all
from shrec_scipion.stages.publish import publish
from shrec_scipion.stages.solution import Solution, read_solution, write_models, write_solution
from shrec_scipion.stages.solve import solve
from shrec_scipion.stages.workers import start_workers

# A model reads images on its own grid. Finer ones are binned to it; coarser ones lack its finest lines.
PIXEL_TOLERANCE = 1.05


def run(star: Path | str, out: Path | str, options: Options | None = None) -> Result:
    """Find the symmetry of the particles in `star`, and write their poses, a map and a report into `out`.

    A run that was stopped after the search continues from there. Bad input raises `InputError`.
    """
    star, out, options, began = Path(star), Path(out), options or Options(), time.perf_counter()
    with start_workers(options.threads) as workers:
        particles = load_particles(star, workers)
        check_diameter(particles.segments, options.diameter_angstrom, str(star))
        fingerprint = workers.from_leader(lambda: _fingerprint(star, particles, options))
        with _working_folder(workers, out, options.overwrite, fingerprint, [star]) as work:
            pixel = FINEST_PIXEL_ANGSTROM if options.method == "spectral" else WORKING_PIXEL_ANGSTROM
            straightener = Straightener(particles, workers, options.diameter_angstrom, pixel)
            solution = None
            if options.method == "spectral":
                from shrec_scipion.stages.spectral import run_spectral

                outcome = run_spectral(particles, straightener, options.cn or 1, options.spectral, workers)
            else:
                solution = _solve_or_continue(work, straightener, options, workers)
                outcome = Outcome(solution.result, plots=solution.plots)
                if solution.models:
                    outcome = pose_all(particles.segments, straightener, solution, workers)
            recorded = {**options.recorded(), "input": str(star), "output": str(out)}
            outcome = _finished(outcome, straightener, recorded, began)
            return workers.from_leader(lambda: _write(work.path, particles, outcome, solution, workers))


def pose(
    star: Path | str,
    source: Path | str,
    out: Path | str,
    candidate: int = 1,
    hand: str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Pose the particles in `star` under a candidate, counted from 1, of the finished run in `source`.

    They can be any particles of that specimen. The hand stays that of the run unless it is given.
    """
    star, source, out, began = Path(star), Path(source), Path(out), time.perf_counter()
    with start_workers(threads) as workers:
        solution = read_solution(source)
        earlier = solution.result
        if not 1 <= candidate <= len(earlier.candidates):
            raise InputError(f"{source} has candidates 1 to {len(earlier.candidates)}, and no {candidate}.")
        hand = Options(hand=hand or earlier.options["hand"]).hand
        if earlier.options["hand"] == "left":
            solution.result, solution.plots = mirror_result(earlier), _mirror_plots(solution.plots)
        solution.result = with_candidate(solution.result, candidate)
        particles = load_particles(star, workers)
        diameter = earlier.measurements["diameter_angstrom"]
        check_diameter(particles.segments, diameter, str(star))
        if particles.segments.pixel_angstrom > PIXEL_TOLERANCE * solution.pixel_angstrom:
            raise InputError(
                f"{star} has pixels of {particles.segments.pixel_angstrom:g} Å, and the model in {source} "
                f"needs {solution.pixel_angstrom:.3g} Å or finer. Run the search on these particles."
            )
        with _working_folder(workers, out, overwrite, "", [star, source / results.RESULT]) as work:
            straightener = Straightener(particles, workers, diameter, solution.pixel_angstrom)
            outcome = pose_all(particles.segments, straightener, solution, workers)
            recorded = {**earlier.options, "hand": hand, "input": str(star), "output": str(out)}
            outcome = _finished(outcome, straightener, {**recorded, "from": str(source)}, began)
            return workers.from_leader(lambda: _write(work.path, particles, outcome, solution, workers))


@contextmanager
def _working_folder(
    workers: Workers, out: Path, overwrite: bool, fingerprint: str, inputs: Sequence[Path]
) -> Iterator[Work]:
    """`output_folder`, which under MPI the leader alone holds."""
    with ExitStack() as stack:
        yield workers.from_leader(
            lambda: stack.enter_context(output_folder(out, overwrite, fingerprint, inputs))
        )


def _fingerprint(star: Path, particles: Particles, options: Options) -> str:
    """Changes whenever the search could give another answer."""
    digest = hashlib.sha256(repr((__version__, options.recorded())).encode())
    with open(star, "rb") as file:
        for block in iter(lambda: file.read(1 << 20), b""):
            digest.update(block)
    for stack in particles.table.stacks:
        status = Path(stack.path).stat()
        digest.update(repr((status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def _solve_or_continue(
    work: Work, straightener: Straightener, options: Options, workers: Workers
) -> Solution:
    def saved() -> Solution | None:
        try:
            return read_solution(work.checkpoints)
        except InputError:
            return None

    solution = workers.from_leader(saved)
    if solution is not None:
        solution.result.notes.append("This run continued from the search of one that was stopped.")
        return solution
    found = solve(straightener, options, workers)
    if found.models:
        workers.from_leader(lambda: write_solution(work.checkpoints, found))
    return found


def _finished(outcome: Outcome, straightener: Straightener, options: dict[str, Any], began: float) -> Outcome:
    """The outcome in the hand asked for, with what every method reports."""
    measurements = {"diameter_angstrom": straightener.diameter_angstrom, **outcome.result.measurements}
    measurements["seconds"] = round(time.perf_counter() - began, 1)
    notes = straightener.notes + outcome.result.notes
    options = {**outcome.result.options, **options}
    result = replace(outcome.result, options=options, measurements=measurements, notes=notes)
    outcome = replace(outcome, result=result, plots={**outcome.plots, **straightener.plots})
    if options["hand"] == "right":
        return outcome
    return replace(
        outcome,
        plots=_mirror_plots(outcome.plots),
        result=mirror_result(result),
        poses=None if outcome.poses is None else mirror_poses(outcome.poses),
        maps=tuple(mirror_map(volume) for volume in outcome.maps),
    )


def _mirror_plots(plots: dict[str, Any]) -> dict[str, Any]:
    """Only a fibril's cross-section has a hand."""
    return {name: mirror_map(value) if name == "cross_section" else value for name, value in plots.items()}


def _write(
    folder: Path, particles: Particles, outcome: Outcome, solution: Solution | None, workers: Workers
) -> Result:
    if solution is not None and outcome.result.candidates:
        write_models(folder, solution)
    return publish(folder, particles, outcome, workers)
