"""`result.json`, which holds a run's conclusions, and the archives of arrays that lie beside it."""

from __future__ import annotations

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from shrec_scipion import __version__
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.types import Candidate, Kind, Result, Symmetry

FORMAT = 1

RESULT = "result.json"
PARTICLES = "particles.star"
DROPPED = "dropped.star"
MAP = "map.mrc"
HALF_MAPS = ("half1.mrc", "half2.mrc")
PLOTS = "plots.npz"
REPORT = "report.html"


def write_result(folder: Path, result: Result) -> None:
    """Write `result.json` into `folder`."""
    content = {"format": FORMAT, "version": __version__, **asdict(result)}
    for entry in content["candidates"] + content["kinds"]:
        symmetry = entry.pop("symmetry")
        if symmetry:
            entry.update(rise=symmetry["rise_angstrom"], twist=symmetry["twist_deg"], cn=symmetry["cn"])
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=_plain)
    (folder / RESULT).write_text(text + "\n", encoding="utf-8")


def read_result(folder: Path) -> Result:
    """The result of the finished run in `folder`."""
    path = Path(folder) / RESULT
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        _check_format(path, content.pop("format"))
        del content["version"]
        content["candidates"] = [_candidate(entry) for entry in content["candidates"]]
        content["kinds"] = [Kind(symmetry=_pop_symmetry(entry), **entry) for entry in content["kinds"]]
        return Result(**content)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Is this the folder of a finished run?") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged, or was not written by shrec: {error!r}") from error


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write an .npz archive that carries the format's version."""
    with open(path, "wb") as file:
        np.savez(file, format=FORMAT, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """What `write_arrays` wrote. Pickled objects are refused, so no file can run code."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            _check_format(path, archive["format"].item())
            return {name: archive[name] for name in archive.files if name != "format"}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from error


def _check_format(path: Path, found: int) -> None:
    if found > FORMAT:
        raise InputError(f"{path} has format {found}, and this shrec reads up to {FORMAT}. Upgrade shrec.")


def _pop_symmetry(entry: dict[str, Any]) -> Symmetry | None:
    return Symmetry(entry.pop("rise"), entry.pop("twist"), entry.pop("cn")) if "rise" in entry else None


def _candidate(entry: dict[str, Any]) -> Candidate:
    symmetry = Symmetry(entry.pop("rise"), entry.pop("twist"), entry.pop("cn"))
    for name in ("rise_range_angstrom", "twist_range_deg"):
        entry[name] = tuple(entry[name])
    return Candidate(symmetry, **entry)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, (np.generic, np.ndarray)) else str(value)
