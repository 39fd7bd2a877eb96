"""The `shrec` command. Each module here adds its own subcommands and imports its stages only to run them.

Nothing that this file imports at its top may import NumPy: see `load_fast_blas`.
"""

from __future__ import annotations

import argparse
from contextlib import nullcontext
from typing import Sequence

from shrec_scipion import __version__
from shrec_scipion.cli.failure import report_failure
from shrec_scipion.cli.locale import print_in_any_locale
from shrec_scipion.cli.streams import patient_streams
from shrec_scipion.runtime.blas import load_fast_blas
from shrec_scipion.runtime.log import verbosely
from shrec_scipion.runtime.memory import keep_freed_memory
from shrec_scipion.runtime.stopping import stopping_on_signals


def build_parser() -> argparse.ArgumentParser:
    """The parser of every subcommand. Each sets `action`, a function of the parsed arguments."""
    from shrec_scipion.cli import (
        compare,
        demo,
        deposit,
        extract,
        relion,
        run,
        select,
        spectral,
        symmetry,
        trace,
    )

    parser = argparse.ArgumentParser(
        prog="shrec",
        description="From cryo-EM micrographs or segments of helical filaments to their symmetry and a map.",
        epilog="Try `shrec demo` first. Most work needs only `shrec run`, and then `shrec deposit`.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (run, trace, extract, select, compare, deposit, demo, symmetry, spectral, relion):
        module.add_commands(commands)
    for command in commands.choices.values():
        command.add_argument(
            "--verbose", action="store_true", help="print each step, as shrec.log records it"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 for any verdict, 2 for bad input, 1 for a failure."""
    print_in_any_locale()
    parsed = argparse.Namespace(output=None)
    try:
        with patient_streams():
            load_fast_blas()
            keep_freed_memory()
            parsed = build_parser().parse_args(arguments)
            _act(parsed)
    except (Exception, KeyboardInterrupt) as error:
        return report_failure(error, parsed.output)
    return 0


def _act(parsed: argparse.Namespace) -> None:
    from shrec_scipion.runtime.workers import launched_ranks

    # An MPI rank that waits for another runs no handler, so it must be left to die of the signal.
    is_rank = launched_ranks() > 1 and not getattr(parsed, "is_relion_step", False)
    with nullcontext() if is_rank else stopping_on_signals(), verbosely(parsed.verbose):
        parsed.action(parsed)
