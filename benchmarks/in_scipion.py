"""Scipion's own share of a large run: the processor time of each protocol's process, without `shrec run`."""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from data import data_set
from timing import print_machine

POLL_SECONDS = 0.5


def new_project(home: Path) -> Any:
    """A project in a Scipion of its own. Scipion reads its variables when it is first imported."""
    (home / "config").mkdir()
    (home / "config" / "hosts.conf").write_text("[localhost]\nPARALLEL_COMMAND = %_(COMMAND)s\n")
    (home / "data" / "projects").mkdir(parents=True)
    config = str(home / "config" / "scipion.conf")
    os.environ.update(
        PATH=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        SCIPION_HOME=str(home),
        SCIPION_USER_DATA=str(home / "data"),
        SCIPION_CONFIG=config,
        SCIPION_LOCAL_CONFIG=config,
        SCIPION_DOMAIN="pwem",
        SCIPION_NOTIFY="False",
    )
    from pyworkflow.project import Manager

    project = Manager().createProject("benchmark")
    os.chdir(project.path)
    return project


def time_protocol(project: Any, protocol: Any) -> None:
    """Run it as the GUI does, and print what its own process used."""
    project.launchProtocol(protocol)
    seconds = peak_gb = 0.0
    # The launcher's shell may or may not have replaced itself with Python.
    launched = psutil.Process(protocol.getPid())
    with suppress(psutil.NoSuchProcess):
        while launched.status() != psutil.STATUS_ZOMBIE:
            for process in (launched, *launched.children()):
                if any(word.endswith("pw_protocol_run.py") for word in process.cmdline()):
                    seconds = max(seconds, sum(process.cpu_times()[:2]))
                    peak_gb = max(peak_gb, process.memory_info().rss / 1e9)
            time.sleep(POLL_SECONDS)
    project._updateProtocol(protocol)
    if not protocol.isFinished():
        raise SystemExit(f"{protocol}: {protocol.getErrorMessage()}")
    count = protocol.outputParticles.getSize()
    print(f"{protocol.getClassLabel()}: {count} particles, {seconds:.0f} s, {peak_gb:.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=200_000)
    parser.add_argument("--box", type=int, default=128)
    arguments = parser.parse_args()

    print_machine()
    data = data_set("rod", arguments.segments, arguments.box)
    with tempfile.TemporaryDirectory() as scratch:
        project = new_project(Path(scratch))
        protocols = project.getDomain().getProtocols()
        imported = project.newProtocol(protocols["ProtShrecImport"], starFile=str(data.star))
        time_protocol(project, imported)
        solved = project.newProtocol(protocols["ProtShrecAbInitio"], numberOfThreads=2)
        solved.inputParticles.set(imported)
        solved.inputParticles.setExtended("outputParticles")
        time_protocol(project, solved)


if __name__ == "__main__":
    main()
