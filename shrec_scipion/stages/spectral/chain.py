"""The spectral method as three commands, each of which goes on from the folder of the one before."""

from __future__ import annotations

import zlib
from contextlib import ExitStack, contextmanager
from dataclasses import MISSING, asdict, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Callable, Iterator, cast

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.measurements import Plots
from shrec_scipion.core.methods.spectral.denoise import Wiener
from shrec_scipion.core.methods.spectral.lines import Lines
from shrec_scipion.core.methods.spectral.model import Denoiser, Placed
from shrec_scipion.core.methods.spectral.options import EMBED_REPAIRS, FINEST_PIXEL_ANGSTROM, SpectralOptions
from shrec_scipion.core.methods.spectral.polarity import Polarity
from shrec_scipion.core.methods.spectral.windows import Window
from shrec_scipion.core.records import RecordedOptions
from shrec_scipion.core.types import AMBIGUOUS, Result
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.io.folder import output_folder
from shrec_scipion.io.inputs import files_of_result, files_of_table
from shrec_scipion.io.integrity import read_whole_result
from shrec_scipion.io.limits import check_option, check_width
from shrec_scipion.runtime.workers import start_workers
from shrec_scipion.stages.run.outcome import Outcome
from shrec_scipion.stages.run.publish import publish
from shrec_scipion.stages.segments.load import Particles, load_particles
from shrec_scipion.stages.segments.straighten import Straightener
from shrec_scipion.stages.segments.width import check_diameter
from shrec_scipion.stages.spectral import method as spectral

STATE = results.SPECTRAL_STATE
STORED_TYPES: dict[str, Any] = {
    kind.__name__: kind for kind in (Denoiser, Lines, Placed, Polarity, Wiener, Window)
}
DENOISED = "The segments are aligned and their Wiener filter is found; `shrec embed` goes on from here."
EMBEDDED = "The segments are embedded; `shrec assign` gives their angles and a verdict."


@dataclass
class _Chain:
    """All that a step inherits. `notes` are those of the alignment."""

    star: Path
    particles: Particles
    diameter_angstrom: float | None
    options: SpectralOptions
    progress: spectral.Progress
    notes: list[str]


def denoise(
    star: Path,
    out: Path,
    diameter_angstrom: float | None = None,
    options: SpectralOptions | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Align the particles in `star`, decide their polarity and find their Wiener filter."""
    options = options or SpectralOptions()
    with start_workers(threads) as workers:
        particles = load_particles(star, workers)
        check_width(star, diameter_angstrom, particles.segments.pixel_angstrom)
        check_diameter(particles.segments, diameter_angstrom, str(star))
        with _writing(workers, out, overwrite, particles) as write:
            straightener = Straightener(particles, workers, diameter_angstrom, FINEST_PIXEL_ANGSTROM)
            steps = spectral.Spectral(particles, straightener, options, workers)
            progress = steps.orient(steps.denoise())
            progress.plots.update(straightener.plots)
            progress.measurements.update(straightener.measurements)
            chain = _Chain(
                Path(star).resolve(), particles, diameter_angstrom, options, progress, straightener.notes
            )
            return write(chain, _unjudged(chain, "denoise", DENOISED))


def embed(
    source: Path,
    out: Path,
    options: SpectralOptions | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Embed the segments of the denoising in `source`. Only the embedding's part of `options` counts."""
    options = options or SpectralOptions()
    with start_workers(threads) as workers:
        chain = _read(source, "denoise", workers)
        earlier = chain.options
        off = tuple(dict.fromkeys(earlier.without + tuple(set(options.without) & set(EMBED_REPAIRS))))
        chain.options = replace(
            options, noise_components=earlier.noise_components, landmarks=earlier.landmarks, without=off
        )
        chain.progress.denoiser = replace(chain.progress.denoiser, without=off)
        with _writing(workers, out, overwrite, chain.particles, Path(source)) as write:
            straightener = Straightener(
                chain.particles, workers, chain.diameter_angstrom, FINEST_PIXEL_ANGSTROM
            )
            steps = spectral.Spectral(chain.particles, straightener, chain.options, workers)
            chain.progress = steps.embed(chain.progress)
            outcome = _unjudged(chain, "embed", EMBEDDED)
            if chain.progress.placed:
                outcome.plots.update(spectral.embedding_plots(chain.particles, chain.progress.placed, 1))
            return write(chain, outcome)


def assign(
    source: Path, out: Path, cn: int = 1, threads: int | None = None, overwrite: bool = False
) -> Result:
    """Give the segments of the embedding in `source` their angles, and judge the circle."""
    check_option("Cn", cn)
    with start_workers(threads) as workers:
        chain = _read(source, "embed", workers)
        with _writing(workers, out, overwrite, chain.particles, Path(source)) as write:
            outcome = spectral.assign(chain.particles, chain.progress, cn)
            outcome.result.options = RecordedOptions(method="spectral", cn=cn)
            return write(chain, outcome)


def _unjudged(chain: _Chain, step: str, reason: str) -> Outcome:
    progress = chain.progress
    result = Result(AMBIGUOUS, reason, step, measurements=progress.measurements)
    return Outcome(
        result, spectral.poses_of(chain.particles, progress), progress.plots.copy(), progress.dropped
    )


@contextmanager
def _writing(
    workers: Workers, out: Path, overwrite: bool, particles: Particles, source: Path | None = None
) -> Iterator[Callable[[_Chain, Outcome], Result]]:
    """Hold the output folder, in the leader alone, and give the function that fills it."""

    def write(chain: _Chain, outcome: Outcome) -> Result:
        result, progress = outcome.result, chain.progress
        result.notes = chain.notes + result.notes
        result.settings = spectral.settings_of(chain.options)
        result.options.update(
            input=str(chain.star),
            output=str(out),
            hand="right",
            diameter_angstrom=chain.diameter_angstrom,
            spectral=asdict(chain.options),
        )
        if result.method != "spectral":
            state = {"checksum": _checksum(chain.particles), "line": progress.line, **progress.dropped}
            state.update(_flatten("denoiser", progress.denoiser), **_flatten("placed", progress.placed))
            workers.from_leader(lambda: results.write_arrays(work.path / STATE, state))
        return publish(work.path, chain.particles, outcome, workers)

    inputs = [*files_of_table(particles.table), *(files_of_result(source) if source else ())]
    with ExitStack() as stack:
        work = workers.from_leader(lambda: stack.enter_context(output_folder(out, overwrite, inputs=inputs)))
        yield write


def _read(source: Path, step: str, workers: Workers) -> _Chain:
    source = Path(source)
    result = read_whole_result(source, needed=(STATE, results.PLOTS))
    if result.method != step:
        raise InputError(f"{source} was not written by `shrec {step}`: its method is {result.method}.")
    state, plots = results.read_arrays(source / STATE), results.read_arrays(source / results.PLOTS)
    try:
        star, diameter = Path(result.options["input"]), result.options["diameter_angstrom"]
        options = SpectralOptions(**result.options["spectral"])
        placed = _rebuild("Placed", "placed", state) if "placed.segments" in state else None
        dropped = {reason: state[reason] for reason in (spectral.BLANK, spectral.NO_LINES)}
        denoiser, line, checksum = (
            _rebuild("Denoiser", "denoiser", state),
            int(state["line"]),
            state["checksum"],
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged: {error!r}") from error
    particles = load_particles(star, workers)
    if _checksum(particles) != checksum:
        raise InputError(f"{star} has changed since {source} was made from it. Run `shrec denoise` again.")
    progress = spectral.Progress(denoiser, placed, line, dropped, cast(Plots, plots), result.measurements)
    return _Chain(
        star, particles, diameter, replace(options, without=denoiser.without), progress, result.notes
    )


def _checksum(particles: Particles) -> int:
    """Of what tells the segments apart; the order of the rows does not count."""
    segments, numbers = particles.segments, particles.table.number[particles.rows]
    facts = (numbers, segments.filament, segments.position_angstrom, segments.ctf.defocus_u_angstrom)
    return zlib.crc32(np.rint(np.column_stack(facts)).astype(np.int64).tobytes())


def _flatten(name: str, value: Any) -> dict[str, Any]:
    """The leaves of nested dataclasses, by dotted name, so that they can be stored without pickling."""
    if not is_dataclass(value):
        return {} if value is None else {name: value}
    parts = (_flatten(f"{name}.{field.name}", getattr(value, field.name)) for field in fields(value))
    return {key: leaf for part in parts for key, leaf in part.items()}


def _rebuild(annotation: str, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `_flatten`, for a value whose type is written so."""
    if annotation in STORED_TYPES:
        kind = STORED_TYPES[annotation]
        # A field that has a default may be absent from an earlier version's file.
        stored = [
            each
            for each in fields(kind)
            if each.default_factory is MISSING or f"{name}.{each.name}" in arrays
        ]
        return kind(**{each.name: _rebuild(str(each.type), f"{name}.{each.name}", arrays) for each in stored})
    if annotation == "np.ndarray":
        return arrays[name]
    return tuple(arrays[name].tolist()) if arrays[name].ndim else arrays[name].item()
