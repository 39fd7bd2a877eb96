"""How the numerics share out their work. These workers are threads; `runtime.ranks` adds processes."""

from __future__ import annotations

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, Callable, ContextManager, Iterable, Iterator, Sequence, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")
# Given a label and a count, it yields the function to call when an item is done.
Progress = Callable[[str, int], ContextManager[Callable[[], Any]]]


@contextmanager
def no_progress(label: str, count: int) -> Iterator[Callable[[], Any]]:
    """The `Progress` that shows nothing."""
    yield lambda: None


class Workers:
    """Runs a function on many items. The answer never depends on how many workers there are.

    Attributes:
        threads, ranks: each of the `ranks` processes has so many threads.
        cores: those of the run on this machine. A step of one or two long tasks may use them all.
    """

    def __init__(self, threads: int = 1, progress: Progress = no_progress) -> None:
        self.threads = self.cores = threads
        self.ranks = 1
        self._progress = progress
        self._thread = threading.local()

    @property
    def is_leader(self) -> bool:
        """Whether this process is the one that prints and writes files."""
        return True

    def map(self, function: Callable[[Item], Value], items: Iterable[Item], label: str = "") -> list[Value]:
        """`function` of each item, in order. A `label` marks long work, and names it to the user.

        A `map` inside `function` runs serially. Only what `function` returns reaches other processes.
        """
        if self._is_busy():
            return [function(item) for item in items]
        return self._share_out(function, list(items), label)

    def on_threads(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """`map` within this process, for work that fills shared arrays. Every rank does all of it."""
        if self._is_busy():
            return [function(item) for item in items]
        return Workers._share_out(self, function, list(items), "")

    def each_once(self, function: Callable[[Item], None], items: Sequence[Item]) -> None:
        """Call `function` exactly once on each item. Use it to write files: `map` may do an item twice."""
        self.on_threads(function, items)

    def from_leader(self, function: Callable[[], Value]) -> Value:
        """Run `function` in the leader only, and give every rank its value. A `map` in it uses threads."""
        return function()

    def _is_busy(self) -> bool:
        return getattr(self._thread, "busy", False)

    def _work(self, function: Callable[[Item], Value], item: Item) -> Value:
        self._thread.busy = True
        try:
            return function(item)
        finally:
            self._thread.busy = False

    def _share_out(self, function: Callable[[Item], Value], items: Sequence[Item], label: str) -> list[Value]:
        work = partial(self._work, function)

        def counted(item: Item) -> Value:
            value = work(item)
            advance()
            return value

        with (self._progress if label else no_progress)(label, len(items)) as advance:
            if self.threads == 1 or len(items) < 2:
                return [counted(item) for item in items]
            with ThreadPoolExecutor(self.threads) as pool:
                return list(pool.map(counted, items))


# For callers that have no workers to give.
ALONE = Workers()
