"""Options and argument types that several commands share."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any


def positive_int(text: str) -> int:
    """An argparse type: a whole number from 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1, not {text!r}")
    return int(text)


def positive_float(text: str) -> float:
    """An argparse type: a finite number above 0."""
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number above 0, not {text!r}")


def add_output_options(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Add `-o` (as `output`; required unless it has a default) and `--overwrite`."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        required=default is None,
        default=default,
        help="the folder to write" + (f" (default: {default})" if default else ""),
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a result that OUT already holds")


def add_thread_options(parser: argparse.ArgumentParser) -> None:
    """Add `--threads`. It is None when not given, which `start_workers` takes as its default."""
    parser.add_argument(
        "--threads",
        type=positive_int,
        metavar="N",
        help="threads in each process (default: one a core, or 1 under mpirun)",
    )


def add_switch(parser: Any, name: str, meaning: str, default: str) -> None:
    """`--name` and `--no-name`. With neither, the value is None."""
    key = name.replace("-", "_")
    parser.add_argument(
        f"--{name}", dest=key, action="store_const", const=True, help=f"{meaning} (default: {default})"
    )
    parser.add_argument(f"--no-{name}", dest=key, action="store_const", const=False, help="the opposite")
