"""`shrec run` and `shrec pose`."""

from __future__ import annotations

from typing import Any


def add_commands(commands: Any) -> None:
    """Add this module's subcommands."""
