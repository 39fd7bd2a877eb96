"""Workers in several processes: forks of one, or the ranks of an MPI job."""

from __future__ import annotations

import pickle
import traceback
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Callable, Iterable, Sequence

from shrec_scipion.core.errors import ShrecError, WorkerFault
from shrec_scipion.core.workers import Item, Progress, Value, Workers, no_progress
from shrec_scipion.runtime.forks import Forks, ForkShare
from shrec_scipion.runtime.log import RANK_TRACEBACK
from shrec_scipion.runtime.shares import Share

# The attribute of an error that says in which rank it was raised.
RANK = "shrec_rank"


class Ranks(Workers):
    """Workers in several processes that all run the same program and all get every answer.

    Ranks synchronise only through one `allgather`, which also carries errors. So a rank that fails, wherever
    it is in the program, stops the others at their next exchange and leaves none of them waiting.
    """

    def __init__(
        self, communicator: Any, threads: int, progress: Progress, spare_thread: bool = False
    ) -> None:
        """`communicator` is one of mpi4py's, or `Forks`.

        `threads` is the same in all ranks, since work may be divided by it. A rank that has a `spare_thread`
        uses one more in `map`.
        """
        super().__init__(threads, progress if communicator.rank == 0 else no_progress)
        self.ranks = communicator.size
        self._communicator, self._is_forked = communicator, isinstance(communicator, Forks)
        self.cores = threads * self.ranks if self._is_forked else threads
        self._spare_thread, self._alone, self._parted = spare_thread, False, False
        self._rounds = 0

    @property
    def is_leader(self) -> bool:
        return bool(self._communicator.rank == 0)

    def from_leader(self, function: Callable[[], Value]) -> Value:
        if self._alone or self._is_busy():
            return function()
        self._alone = True
        try:
            return self._meet("from_leader", function if self.is_leader else lambda: None)[0]
        finally:
            self._alone = False

    def each_once(self, function: Callable[[Item], None], items: Sequence[Item]) -> None:
        if self._alone or self._is_busy():
            self.on_threads(function, items)
        else:
            self._meet(
                "each_once", lambda: self.on_threads(function, items[self._communicator.rank :: self.ranks])
            )

    def part(self, error: BaseException | None = None) -> None:
        """The last exchange, which every rank must call, with its `error` if any. Raises any rank's error."""
        if error is not None and not isinstance(error, ShrecError) and not self._is_forked:
            error = ShrecError(f"MPI rank {self._communicator.rank} failed: {error!r}")
        if not self._parted:
            self._exchange("end", None, error)

    def fault(self, error: Exception, kind_of_rank: str) -> ShrecError:
        """What the other ranks are told of an error that ends this one."""
        if isinstance(error, ShrecError):
            return error
        self._mark(error)
        message = f"{kind_of_rank} {getattr(error, RANK)} failed: {error!r}"
        fault = ShrecError(message) if isinstance(error, OSError) else WorkerFault(message)
        vars(fault).update({name: value for name, value in vars(error).items() if name.startswith("shrec_")})
        return fault

    def _mark(self, error: Exception) -> Exception:
        """Record the rank and the traceback, which pickling would lose, of the error being handled."""
        vars(error).setdefault(RANK, self._communicator.rank)
        vars(error).setdefault(RANK_TRACEBACK, f"In rank {self._communicator.rank}: {traceback.format_exc()}")
        return error

    def _share_out(self, function: Callable[[Item], Value], items: Sequence[Item], label: str) -> list[Value]:
        if self._alone:
            return super()._share_out(function, items, label)
        self._rounds += 1
        share = (ForkShare if self._is_forked else Share)(self._communicator, len(items), self._rounds)

        def counted(index: int) -> Value:
            value = self._work(function, items[index])
            if index in share.own:
                advance()
            return value

        threads = self.threads + self._spare_thread
        with (self._progress if label else no_progress)(label, len(share.own)) as advance:
            parts = self._meet(f"map of {len(items)}", lambda: _when_free(counted, share, threads))
        share.close([list(part) for part in parts])
        values = {index: value for part in parts for index, value in part.items()}
        return [values[index] for index in range(len(items))]

    def _meet(self, purpose: str, work: Callable[[], Any]) -> list[Any]:
        try:
            value = work()
        except Exception as error:
            # The caller may handle it and go on, so every rank must see it at the same place.
            shared = error if isinstance(error, ShrecError) else self._mark(_picklable(error))
            return self._exchange(purpose, None, shared)
        return self._exchange(purpose, value, None)

    def _exchange(self, purpose: str, value: Any, error: BaseException | None) -> list[Any]:
        purposes, values, errors = zip(*self._communicator.allgather((purpose, value, error)))
        in_step = len(set(purposes)) == 1
        self._parted = "end" in purposes or not in_step
        for found in errors:
            if found is not None:
                raise found
        if not in_step:
            raise ShrecError(f"The ranks are out of step {purposes}. Do they all see the same files?")
        return list(values)


def _when_free(function: Callable[[int], Value], indices: Iterable[int], threads: int) -> dict[int, Value]:
    """`function` by index. The next index is drawn only once a thread is free for it."""
    if threads == 1:
        return {index: function(index) for index in indices}
    futures: dict[int, Future[Value]] = {}
    running: set[Future[Value]] = set()
    with ThreadPoolExecutor(threads) as pool:
        for index in indices:
            futures[index] = pool.submit(function, index)
            running.add(futures[index])
            if len(running) == threads:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                if any(future.exception() for future in done):
                    break
    return {index: future.result() for index, future in futures.items()}


def _picklable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return MemoryError(str(error)) if isinstance(error, MemoryError) else RuntimeError(repr(error))
    return error
