"""Sharing out work between threads."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Iterable, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


class Workers:
    """Runs a function on many items. The answer never depends on how many workers there are."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads

    @property
    def is_leader(self) -> bool:
        """Whether this process is the one that prints and writes files."""
        return True

    def map(self, function: Callable[[Item], Value], items: Iterable[Item], label: str = "") -> list[Value]:
        """`function` of each item, in order. A `label` names the work on a progress bar."""
        if self.threads == 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, items))
