"""The output folder: one run at a time, and a result that appears whole or not at all."""

from __future__ import annotations

import errno
import fcntl
import os
import shutil
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Iterable, Iterator

from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.io import results

LOCK = ".shrec-lock"
UNFINISHED = ".shrec-unfinished"

# What a run may leave. `result.json` is first: a folder without it never counts as finished.
RESULT_FILES = (
    results.RESULT,
    results.PARTICLES,
    results.DROPPED,
    results.MAP,
    *results.HALF_MAPS,
    results.PLOTS,
    results.REPORT,
    "model.npz",
    "spectral.npz",
)
# What RELION's steps leave besides. Beside any other result, a file of such a name is the user's.
RELION_FILES = {
    "initial-model": ("relion.log", "model.star"),
    "classify": ("relion.log", "model.star", "class[0-9][0-9][0-9].mrc"),
    "refine": ("relion.log", "model.star"),
    "mask": ("relion.log", "mask.mrc"),
    "postprocess": ("relion.log", "mask.mrc"),
}


@dataclass(frozen=True)
class Work:
    """Two folders: `path` for the result, and `checkpoints` for what a stopped run can continue from."""

    path: Path
    checkpoints: Path


@contextmanager
def output_folder(
    out: Path, overwrite: bool = False, fingerprint: str = "", inputs: Iterable[Path] = ()
) -> Iterator[Work]:
    """Lock `out`, and move into it what the block writes, if the block ends well.

    An earlier result stays until then. Checkpoints outlive a failure, and are offered again to a run with
    the same `fingerprint`. The files in `inputs` are never replaced, whatever `overwrite` says.
    """
    out, inputs = Path(out), list(inputs)
    is_new = _create(out)
    unfinished = out / UNFINISHED
    work = Work(unfinished / "result", unfinished / "checkpoints")
    try:
        with _locked(out):
            _check_replaceable(out, RESULT_FILES, overwrite, inputs)
            try:
                _prepare(work, fingerprint)
                yield work
                _move_in(work.path, out, overwrite, inputs)
                shutil.rmtree(unfinished, ignore_errors=True)
            finally:
                shutil.rmtree(work.path, ignore_errors=True)
                if not any(work.checkpoints.glob("*")):
                    shutil.rmtree(unfinished, ignore_errors=True)
    except OSError as error:
        cause = error.strerror or str(error)
        raise ShrecError(f"{error.filename or out}: {cause}. No new result was written to {out}.") from error
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()


def _create(out: Path) -> bool:
    try:
        is_new = not out.exists()
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        kind = ShrecError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"{out} cannot be the output folder: {error.strerror}.") from error
    return is_new


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """The system holds the lock, so it ends with the process however that ends."""
    path = out / LOCK
    with open(path, "ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file between our opening and locking it.
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            raise InputError(
                f"{out} is in use by another run. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            # Some cluster file systems are mounted without locks; a run there goes unguarded.
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def _check_replaceable(out: Path, names: Iterable[str], overwrite: bool, inputs: list[Path]) -> None:
    present = [out / name for name in names if os.path.lexists(out / name)]
    for path in present:
        for source in (Path(source).resolve() for source in inputs):
            if path.resolve() in (source, *source.parents):
                raise InputError(
                    f"{path} is an input, and the result would replace it. Choose another folder."
                )
    if present and not overwrite:
        what = "a result" if present[0].name == results.RESULT else present[0].name
        raise InputError(f"{out} already holds {what}. Choose another folder, or give --overwrite.")


def _prepare(work: Work, fingerprint: str) -> None:
    stamp, content = work.path.parent / "fingerprint", os.fsencode(fingerprint)
    shutil.rmtree(work.path, ignore_errors=True)
    if not (fingerprint and stamp.exists() and stamp.read_bytes() == content):
        shutil.rmtree(work.checkpoints, ignore_errors=True)
    work.path.mkdir(parents=True)
    work.checkpoints.mkdir(exist_ok=True)
    stamp.write_bytes(content)


def _earlier_relion_files(out: Path, inputs: list[Path]) -> list[str]:
    """Those of the result in `out`, but for any that the new run reads."""
    try:
        patterns = RELION_FILES.get(results.read_result(out).method, ())
    except InputError:
        return []
    read = {Path(source).resolve() for source in inputs}
    return [path.name for pattern in patterns for path in out.glob(pattern) if path.resolve() not in read]


def _move_in(source: Path, out: Path, overwrite: bool, inputs: list[Path]) -> None:
    names = sorted((path.name for path in source.iterdir()), key=lambda name: name == results.RESULT)
    _check_replaceable(out, names, overwrite, inputs)
    for name in names:
        # A network disk may report that it is full only now.
        if (source / name).is_file():
            with open(source / name, "rb") as file:
                os.fsync(file.fileno())
    replaced = source.parent / "replaced"
    shutil.rmtree(replaced, ignore_errors=True)
    replaced.mkdir()
    for name in (*RESULT_FILES, *_earlier_relion_files(out, inputs), *names):
        if overwrite and os.path.lexists(out / name):
            os.replace(out / name, replaced / name)
    for name in names:
        os.replace(source / name, out / name)
