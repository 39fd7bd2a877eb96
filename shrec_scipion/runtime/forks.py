"""Ranks on one machine without MPI: forked copies of this process, which go on through the same program.

Most of our numerics are short NumPy calls, between which threads would wait for Python's lock. Forking anew
for each step would cost as much as most steps take.
"""

from __future__ import annotations

import ctypes
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, Iterator

import numpy as np

from shrec_scipion.core.errors import ShrecError

# From <linux/prctl.h>.
PR_SET_PDEATHSIG = 1
# Only this many items of one `map` can be taken over by another rank.
MOST_SHARED = 1 << 20


def can_fork() -> bool:
    """Whether forking is safe: no other thread could hold a lock, and Linux kills forks with their parent."""
    return sys.platform == "linux" and threading.active_count() == 1


class Forks:
    """What `Ranks` needs of an MPI communicator. The first rank has a pipe to each of the others."""

    def __init__(self, rank: int, size: int, pipes: list[Connection], begun: np.ndarray) -> None:
        self.rank, self.size, self._pipes, self.begun = rank, size, pipes, begun

    def allgather(self, value: Any) -> list[Any]:
        """Every rank's value. Its own is pickled too, so that all ranks continue with identical objects."""
        blocks = [pickle.dumps(value, pickle.HIGHEST_PROTOCOL)]
        try:
            if self.rank:
                self._pipes[0].send_bytes(blocks[0])
                blocks = [
                    blocks[0] if rank == self.rank else self._pipes[0].recv_bytes()
                    for rank in range(self.size)
                ]
            else:
                blocks += [pipe.recv_bytes() for pipe in self._pipes]
                for rank, pipe in enumerate(self._pipes, 1):
                    for block in blocks[:rank] + blocks[rank + 1 :]:
                        pipe.send_bytes(block)
        except (EOFError, OSError) as error:
            raise ShrecError(
                "A worker process was killed, most likely for want of memory. Try fewer threads."
            ) from error
        return [pickle.loads(block) for block in blocks]


class ForkShare:
    """`Share` for forks. Shared memory records the round in which each item was last started."""

    def __init__(self, forks: Forks, count: int, serial: int) -> None:
        self._forks, self._count, self._serial = forks, count, serial
        self.own = range(forks.rank, count, forks.size)

    def __iter__(self) -> Iterator[int]:
        rank, size, begun = self._forks.rank, self._forks.size, self._forks.begun
        others = (
            range((rank + step) % size, min(self._count, MOST_SHARED), size)[:0:-1] for step in range(1, size)
        )
        for indices in (self.own, *others):
            for index in indices:
                if index < MOST_SHARED:
                    if begun[index] == self._serial:
                        continue
                    begun[index] = self._serial
                yield index

    def close(self, begun: list[list[int]]) -> None:
        """Forks send no messages about items, so there is nothing to wait for."""


@contextmanager
def forked(size: int) -> Iterator[Forks]:
    """`size` processes run the block. Only the caller goes on after it, and the forks never outlive it."""
    begun, parent = np.frombuffer(mmap.mmap(-1, 4 * MOST_SHARED), np.int32), os.getpid()
    pipes: list[Connection] = []
    children: list[int] = []
    try:
        for rank in range(1, size):
            ours, theirs = multiprocessing.Pipe()
            pipes.append(ours)
            if child := os.fork():
                children.append(child)
                theirs.close()
                continue
            try:
                _become_worker(parent, pipes)
                yield Forks(rank, size, [theirs], begun)
            finally:
                os._exit(0)
        yield Forks(0, size, pipes, begun)
    finally:
        for child in children:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        for pipe in pipes:
            pipe.close()


def _become_worker(parent: int, parents_pipes: list[Connection]) -> None:
    for pipe in parents_pipes:
        pipe.close()
    # Only the parent handles Ctrl-C.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)
