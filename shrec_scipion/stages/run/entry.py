"""From segments to an output folder: `run`, and `pose` and `polish` for a symmetry already found."""

from __future__ import annotations

import hashlib
import os
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Iterator, Sequence, cast

from shrec_scipion import __version__
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.extraction import PIXEL_TOLERANCE
from shrec_scipion.core.filaments.tiles import WORKING_PIXEL_ANGSTROM
from shrec_scipion.core.measurements import Measurements
from shrec_scipion.core.methods.spectral.options import FINEST_PIXEL_ANGSTROM
from shrec_scipion.core.records import NoteKind, kind_of
from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.core.types import CONFIDENT, RIGHT, Result
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.io.folder import Work, output_folder
from shrec_scipion.io.inputs import files_of_result, files_of_table
from shrec_scipion.io.limits import check_width
from shrec_scipion.relion.recorded import BRIGHT, DARK
from shrec_scipion.report import notes
from shrec_scipion.runtime import progress
from shrec_scipion.runtime.workers import start_workers
from shrec_scipion.stages.extract.options import Extraction
from shrec_scipion.stages.run import setbacks
from shrec_scipion.stages.run.flipping import correct_flipping
from shrec_scipion.stages.run.full_size import at_full_size, micrographs_of
from shrec_scipion.stages.run.hand_over import move_extraction
from shrec_scipion.stages.run.job import Job
from shrec_scipion.stages.run.options import ALL_KINDS, Options
from shrec_scipion.stages.run.solution import Solution, judged, read_solution, write_solution
from shrec_scipion.stages.run.solve import solve
from shrec_scipion.stages.run.source import RECUT, may_recut, open_segments, other_outputs
from shrec_scipion.stages.run.traced import keep_picks
from shrec_scipion.stages.segments.load import Particles
from shrec_scipion.stages.segments.optics_check import checked_straightener
from shrec_scipion.stages.segments.straighten import Straightener
from shrec_scipion.stages.segments.width import SUBJECT as DIAMETER
from shrec_scipion.stages.segments.width import check_diameter


def run(
    star: Path | str, out: Path | str, options: Options | None = None, extraction: Extraction | None = None
) -> Result:
    """Find the symmetry of the particles in `star`, and write their poses, a map and a report into `out`.

    If `star` lists micrographs, segments are first cut from them, as `extraction` says, along their picks or
    else along traces. Binned segments are cut again at the micrographs' own pixel for the polishing.
    A run that was stopped after the search continues from there. Bad input raises `InputError`.
    """
    star, out, options, began = Path(star), Path(out), options or Options(), time.perf_counter()
    with start_workers(options.threads) as workers, open_segments(
        star, out, options, extraction, workers
    ) as opened:
        if isinstance(opened, Result):
            return opened
        particles = opened
        check_width(star, options.diameter_angstrom, particles.segments.pixel_angstrom)
        check_diameter(particles.segments, options.diameter_angstrom, str(star))
        fingerprint = workers.from_leader(lambda: _fingerprint([star], particles, options.recorded()))
        with _working_folder(workers, out, options, fingerprint, particles, [star]) as work:
            pixel = FINEST_PIXEL_ANGSTROM if options.method == "spectral" else WORKING_PIXEL_ANGSTROM
            # A stated contrast is that of the user's micrographs, which extraction may have inverted.
            is_inverted = particles.extracted is not None and (extraction or Extraction()).invert
            particles, straightener = _straightener(
                particles, options, options.diameter_angstrom, pixel, workers, is_inverted
            )
            recorded = {**options.recorded(), "input": str(star), "output": str(out)}
            job = Job(particles, straightener, options, recorded, work, workers, began)
            if options.method == "spectral":
                from shrec_scipion.stages.spectral.method import run_spectral

                return job.write(run_spectral(particles, straightener, options, workers))
            solutions = _solve_or_continue(job)
            if particles.extracted and solutions[0].models.candidates:
                is_wanted = options.polish or CONFIDENT in (each.result.verdict for each in solutions)
                job = at_full_size(job, star, is_wanted and may_recut(options, extraction))
            return _finish_each(job, solutions)


def _finish_each(job: Job, solutions: list[Solution]) -> Result:
    """Write the folder of every kind that was solved, and return the first one's result."""
    written: list[Result] = []
    for number, solution in enumerate(solutions, 1):
        is_worth = solution.result.verdict == CONFIDENT and _is_finer(job.particles, solution)
        own = job if number == 1 else job.of_kind(number, written[0])
        written.append(own.finish(solution, is_worth if job.options.polish is None else job.options.polish))
    return written[0]


def pose(
    star: Path | str,
    source: Path | str,
    out: Path | str,
    candidate: int = 1,
    hand: str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    polish: bool | None = None,
    extraction: Extraction | None = None,
) -> Result:
    """Pose the particles in `star` under a candidate, counted from 1, of the finished run in `source`.

    They can be any particles of that specimen, or its micrographs, as for `run`. The hand and the symmetry
    stay those of the run, unless a hand is given. `polish` None polishes if the images are finer than the
    search's.
    """
    return _from_run(
        Path(star),
        Path(source),
        Path(out),
        candidate,
        Options(polish=polish, threads=threads, overwrite=overwrite),
        hand,
        True,
        extraction,
    )


def polish(
    source: Path | str,
    out: Path | str,
    star: Path | str | None = None,
    hand: str | None = None,
    mirrored: bool | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    extraction: Extraction | None = None,
) -> Result:
    """Refine the chosen candidate of the run in `source` at the images' own pixel, and sharpen its map.

    `star` is that run's input unless it is given, and may list micrographs, as for `run`. Segments that a run
    has binned are cut again. The hand is measured again, unless that run was told one.
    """
    earlier = results.read_result(Path(source))
    recorded_input = earlier.options.input or ""
    if star is None and not os.path.isfile(recorded_input):
        raise InputError(
            f"The input of {source}, {recorded_input}, is not found from here. Give the particles."
        )
    mirrored = earlier.options.mirrored if mirrored is None else mirrored
    options = Options(polish=True, mirrored=mirrored, threads=threads, overwrite=overwrite)
    star, hand = Path(star or recorded_input), hand or _told_hand(earlier)
    return _from_run(star, Path(source), Path(out), earlier.chosen + 1, options, hand, False, extraction)


def _from_run(
    star: Path,
    source: Path,
    out: Path,
    candidate: int,
    options: Options,
    hand: str | None,
    hold_lattice: bool,
    extraction: Extraction | None,
) -> Result:
    began = time.perf_counter()
    with start_workers(options.threads) as workers, ExitStack() as stack:
        solution, earlier = read_solution(source)
        _check_can_go_on(source, earlier, candidate)
        told = _told_of_images(earlier, star)
        keeps_mirrored = hold_lattice and earlier.options.mirrored is not None
        mirrored = earlier.options.mirrored if keeps_mirrored else options.mirrored
        options = replace(options, hand=hand or earlier.hand, mirrored=mirrored, **told)
        diameter = earlier.measurements["diameter_angstrom"]
        opened = stack.enter_context(
            open_segments(star, out, replace(options, diameter_angstrom=diameter), extraction, workers)
        )
        if isinstance(opened, Result):
            return opened
        particles, micrographs = opened, micrographs_of(star, opened, earlier)
        if micrographs and not particles.extracted:
            # These are the segments that the earlier run has cut, so they were picked as it says.
            traced = earlier.measurements.get("traced_length_angstrom", 0.0)
            particles = replace(particles, traced_length_angstrom=traced)
        check_diameter(particles.segments, diameter, str(star))
        if particles.segments.pixel_angstrom > PIXEL_TOLERANCE * solution.models.pixel_angstrom:
            raise InputError(
                f"{star} has pixels of {particles.segments.pixel_angstrom:g} Å, and the model in {source} "
                f"needs {solution.models.pixel_angstrom:.3g} Å or finer. Run the search on these particles."
            )
        recorded = _recorded_again(earlier, options, hand, micrographs)
        recorded.update({"input": str(star), "output": str(out), "from": str(source)})
        read = [star, source / results.RESULT]
        fingerprint = workers.from_leader(
            lambda: _fingerprint(read, particles, (recorded, candidate, hold_lattice))
        )
        with _working_folder(workers, out, options, fingerprint, particles, files_of_result(source)) as work:
            particles, straightener = _straightener(
                particles, options, diameter, solution.models.pixel_angstrom, workers
            )
            # The diameter is the earlier run's, and no statement of the user's.
            straightener.contradictions = [
                each for each in straightener.contradictions if each.subject != DIAMETER
            ]
            assert solution.result.judgement
            solution.result = judged(
                _of_search_alone(solution.result), solution.result.judgement, candidate - 1
            )
            # The hand of one candidate says nothing of another's.
            known = (
                earlier.hand,
                earlier.hand_measured
                and earlier.chosen == candidate - 1
                and mirrored == earlier.options.mirrored,
            )
            job = Job(particles, straightener, options, recorded, work, workers, began, known, hold_lattice)
            is_wanted = may_recut(options, extraction) and bool(options.polish or particles.extracted)
            job = at_full_size(job, micrographs, is_wanted)
            return job.finish(
                solution, _is_finer(job.particles, solution) if options.polish is None else options.polish
            )


def _recorded_again(
    earlier: Result, options: Options, hand: str | None, micrographs: Path | None
) -> dict[str, Any]:
    """The earlier run's options, with what this one changes."""
    kept = {name: value for name, value in earlier.options.items() if name not in ("search", "micrographs")}
    kept.update(hand=hand or _told_hand(earlier), mirrored=options.mirrored, polish=options.polish)
    return {**kept, "micrographs": str(micrographs)} if micrographs else kept


def _check_can_go_on(source: Path, earlier: Result, candidate: int) -> None:
    if not 1 <= candidate <= len(earlier.candidates):
        raise InputError(f"{source} has candidates 1 to {len(earlier.candidates)}, and no {candidate}.")
    if "diameter_angstrom" not in earlier.measurements:
        raise InputError(f"{source / results.RESULT} is damaged: it lacks the diameter.")


def _told_of_images(earlier: Result, star: Path) -> dict[str, Any]:
    """What the earlier run was told of its images, if these are the same."""
    if str(star) != earlier.options.input:
        return {}
    if earlier.options.micrographs:
        # That run cut these segments itself, and so knew.
        return {"phase_flipped": bool(earlier.measurements.get("phase_flipped"))}
    return {"contrast": earlier.options.contrast, "phase_flipped": earlier.options.phase_flipped}


def _told_hand(earlier: Result) -> str:
    """0.2, whose options have no `mirrored`, recorded right when it was told nothing."""
    hand = earlier.options.hand
    return AUTO if hand == RIGHT and earlier.options.mirrored is None else hand


def _of_search_alone(result: Result) -> Result:
    """Without what was measured on that run's own poses and map."""
    kept = {name: value for name, value in result.measurements.items() if name in OF_THE_SEARCH}
    return replace(
        result,
        measurements=cast(Measurements, kept),
        notes=[note for note in result.notes if kind_of(note) is NoteKind.MIXTURE],
    )


OF_THE_SEARCH = (
    "diameter_angstrom",
    "segments_searched",
    "search_resolution_angstrom",
    "lead_sigma",
    "explained_share",
    "repeat_angstrom",
    "budget_share",
    "alpha_helix_sigma",  # of the specimen, so it holds for other particles too
)


def _is_finer(particles: Particles, solution: Solution) -> bool:
    return particles.segments.pixel_angstrom * PIXEL_TOLERANCE < solution.models.pixel_angstrom


def _straightener(
    particles: Particles,
    options: Options,
    diameter_angstrom: float | None,
    pixel_angstrom: float,
    workers: Workers,
    is_inverted: bool = False,
) -> tuple[Particles, Straightener]:
    """The particles with the CTFs that their images show, and their straightener."""
    progress.step("Measuring the filaments")
    contrast = {AUTO: None, "bright": BRIGHT, "dark": DARK}[options.contrast]
    contrast = -contrast if contrast and is_inverted else contrast
    flipped = options.phase_flipped
    if flipped is None and particles.extracted is not None:
        # Our own extraction flips no phases.
        flipped = particles.is_flipped
    return checked_straightener(
        particles,
        workers,
        flipped,
        lambda checked: Straightener(checked, workers, diameter_angstrom, pixel_angstrom, contrast, flipped),
    )


@contextmanager
def _working_folder(
    workers: Workers, out: Path, options: Options, fingerprint: str, particles: Particles, read: list[Path]
) -> Iterator[Work]:
    """`output_folder`, which under MPI the leader alone holds. `read` are inputs besides the particles."""

    def enter() -> Work:
        inputs = [*read, *files_of_table(particles.table)]
        names = other_outputs(options, is_cryosparc=bool(particles.table.cs_fields))
        return stack.enter_context(output_folder(out, options.overwrite, fingerprint, inputs, names))

    def hand_on(work: Work) -> None:
        is_recut = (work.checkpoints / RECUT / results.PARTICLES).exists()
        if extracted := work.checkpoints / RECUT if is_recut else particles.extracted:
            move_extraction(extracted, work.path)
        if particles.extracted:
            keep_picks(particles.extracted, work.path)

    with ExitStack() as stack:
        work = workers.from_leader(enter)
        yield work
        # Only now, since every kind reads its images from where they were extracted.
        workers.from_leader(lambda: hand_on(work))


def _fingerprint(files: Sequence[Path], particles: Particles, choices: Any) -> str:
    """Changes whenever the work could give another answer."""
    digest = hashlib.sha256(repr((__version__, choices)).encode(errors="replace"))
    for path in files:
        with open(path, "rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    for stack in particles.table.stacks:
        status = Path(stack.path).stat()
        digest.update(repr((status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def _solve_or_continue(job: Job) -> list[Solution]:
    folder, workers = job.work.checkpoints, job.workers

    def saved() -> list[Solution]:
        try:
            first = read_solution(folder)[0]
            count = 1 + len(first.models.other_kinds) * (job.options.kind == ALL_KINDS)
            return [
                first,
                *(read_solution(folder / f"{results.KIND}{number}")[0] for number in range(2, count + 1)),
            ]
        except InputError:
            return []

    def save() -> None:
        for number, solution in reversed(list(enumerate(solutions, 1))):
            write_solution(folder if number == 1 else folder / f"{results.KIND}{number}", solution)

    solutions = workers.from_leader(saved)
    for solution in solutions:
        solution.result.notes.append(notes.CONTINUED)
    if not solutions:
        progress.step("Searching for the symmetry")
        solutions = solve(job.straightener, job.options, workers)
        is_changed = False
        with setbacks.surviving(setbacks.FLIPPING, solutions[0].result.notes, workers):
            is_changed = correct_flipping(solutions[0], job.straightener, workers)
        if is_changed:
            solutions = solve(job.straightener, job.options, workers)
        if solutions[0].models.candidates:
            workers.from_leader(save)
    return solutions
