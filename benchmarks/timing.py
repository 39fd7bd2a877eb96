"""Timing a command, and saying on what."""

from __future__ import annotations

import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Sequence

import psutil
from data import DataSet

from shrec_scipion.core.simulate import Scores, same_symmetry
from shrec_scipion.core.types import Poses, Result
from shrec_scipion.io import results

MEMORY_INTERVAL_SECONDS = 0.5


@dataclass(frozen=True)
class Run:
    """One `shrec run`. `peak_gb` is that of all its processes together."""

    seconds: float
    peak_gb: float
    result: Result
    right: bool
    scores: Scores | None
    poses: Poses | None

    def __str__(self) -> str:
        words = [f"{self.seconds:.1f} s", f"{self.peak_gb:.2f} GB", self.result.verdict]
        if self.result.candidates:
            words.append(f"{self.result.symmetry} ({'right' if self.right else 'WRONG'})")
        if self.scores:
            words.append(describe(self.scores, lattice=bool(self.result.candidates)))
        return ", ".join(words)


def describe(scores: Scores, lattice: bool = True) -> str:
    """The scores that bear on a method."""
    error = (
        f"lattice error {scores.lattice_angstrom:.2f} Å"
        if lattice
        else f"{scores.within_6_deg:.0%} within 6°"
    )
    return f"{scores.covered:.0%} posed, polarity {scores.polarity:.2f}, {error}"


def measure(words: Sequence[Any]) -> tuple[float, float]:
    """The seconds that a command takes, and the peak memory in GB of it and its children."""
    began, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, words)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        while True:
            # The proportional size counts once what forked processes share.
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in family))
            with suppress(subprocess.TimeoutExpired):
                errors = process.communicate(timeout=MEMORY_INTERVAL_SECONDS)[1]
                break
    if process.returncode:
        raise SystemExit(errors.decode())
    return time.perf_counter() - began, peak / 1e9


def time_shrec(data: DataSet, threads: int, ranks: int = 1, options: Sequence[Any] = ()) -> Run:
    """Run the command as a user would, from its start to its report."""
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "out"
        words = [
            *launcher,
            sys.executable,
            "-m",
            "shrec_scipion",
            "run",
            data.star,
            "-o",
            out,
            "--threads",
            threads,
        ]
        seconds, peak_gb = measure([*words, *options])
        result, posed = results.read_result(out), out / results.PARTICLES
        poses = data.read_poses(posed) if posed.exists() else None
    scores = data.score(poses) if poses else None
    return Run(seconds, peak_gb, result, same_symmetry(result.symmetry, data.project.symmetry), scores, poses)


def print_machine() -> None:
    """The hardware, and how busy it is: figures from a busy machine mean little."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    print(
        f"{name}, {os.cpu_count()} cores, {memory:.0f} GB, load {os.getloadavg()[0]:.1f}, "
        f"Python {platform.python_version()}",
        flush=True,
    )
