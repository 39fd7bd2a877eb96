"""RELION's refinement as text for a POSIX shell: in the report, and as the script of an export."""

from __future__ import annotations

import shlex
from typing import Sequence

from shrec_scipion import __version__
from shrec_scipion.relion.commands import FEWEST_REFINE_RANKS
from shrec_scipion.relion.programs import HOME_VARIABLE, SHARING_CORES

SCRIPT = "refine.sh"
LINE_LENGTH = 72


def shell_lines(*commands: Sequence[str]) -> str:
    """The commands, quoted, each continued on a new line before a flag when a line has grown long."""
    return "\n".join(map(_wrapped, commands))


def refine_lines(command: Sequence[str], program_folder: str = "") -> str:
    """What runs a `refine_command` by hand. `program_folder` is shell text."""
    folder = command[command.index("--o") + 1].rpartition("/")[0]
    settings = " ".join(f"{name}={value}" for name, value in SHARING_CORES.items())
    return (
        f"{_wrapped(['mkdir', '-p', folder])}\n{settings} \\\n"
        f"mpirun -n {FEWEST_REFINE_RANKS} {program_folder}{command[0]}_mpi \\\n    {_wrapped(command[1:])}"
    )


def refine_script(command: Sequence[str]) -> str:
    """The same, to lie in the folder from which the command's paths start."""
    lines = refine_lines(command, f'"${{{HOME_VARIABLE}:+${HOME_VARIABLE}/bin/}}"')
    return (
        f"#!/bin/sh\n# Helical Refine3D, written by shrec {__version__}.\n"
        f"# Arguments go to RELION and override those below, as in: sh {SCRIPT} --j 8 --gpu\n"
        f'set -e\ncd "$(dirname "$0")"\n{lines} "$@"\n'
    )


def _wrapped(words: Sequence[str]) -> str:
    lines = [shlex.quote(words[0])]
    for word in words[1:]:
        if word.startswith("--") and len(lines[-1]) > LINE_LENGTH:
            lines.append(f"    {shlex.quote(word)}")
        else:
            lines[-1] += f" {shlex.quote(word)}"
    return " \\\n".join(lines)
