"""Work stealing between MPI ranks: each does its own items, then the next rank's from the far end.

Cores and disks differ in speed, so equal shares end at different times. On starting an item, a rank notifies
the one other rank that could take it. Nobody waits for that message: if it comes late, the item is done
twice, with the same answer.
"""

from __future__ import annotations

from typing import Any, Iterator

import numpy as np

# Every MPI library has at least this many tags.
TAGS = 32768


class Share:
    """One rank's part in one round of work. Only the thread that made it may use it."""

    def __init__(self, communicator: Any, count: int, serial: int) -> None:
        """Share `count` items. `serial` numbers the round, to tell its messages from other rounds'."""
        self._communicator, self._serial, self._tag = communicator, serial, serial % TAGS
        rank, size = communicator.rank, communicator.size
        self._previous, self._next = (rank - 1) % size, (rank + 1) % size
        self.own, self._theirs = range(rank, count, size), range(self._next, count, size)
        self._taken: set[int] = set()
        self._sent: list[tuple[Any, np.ndarray]] = []

    def __iter__(self) -> Iterator[int]:
        """Indices of items. Drawing one claims it, so draw the next only when ready to start it."""
        # A rank begins its first item at once, so that one is never free.
        for indices, rival in ((self.own, self._previous), (self._theirs[:0:-1], self._next)):
            for index in indices:
                self._read_news()
                if index in self._taken:
                    break
                news = np.array([self._serial, index], np.int64)
                self._sent.append((self._communicator.Isend(news, rival, self._tag), news))
                yield index

    def close(self, begun: list[list[int]]) -> None:
        """Receive and complete all pending messages. `begun` has the indices that each rank started."""
        rank, size = self._communicator.rank, self._communicator.size
        due = {index for index in begun[self._previous] if index % size == rank}
        due |= {index for index in begun[self._next] if index % size == self._next}
        while not due <= self._taken:
            self._receive()
        for request, _ in self._sent:
            request.Wait()

    def _read_news(self) -> None:
        # Open MPI's probe returns before it polls for new messages, so probe twice.
        while self._communicator.Iprobe(tag=self._tag) or self._communicator.Iprobe(tag=self._tag):
            self._receive()

    def _receive(self) -> None:
        news = np.empty(2, np.int64)
        self._communicator.Recv(news, tag=self._tag)
        if news[0] == self._serial:
            self._taken.add(int(news[1]))
