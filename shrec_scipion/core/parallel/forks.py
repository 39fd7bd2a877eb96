"""Working on many items in forked processes, which share the caller's memory but not its interpreter lock.

Most of our numerics are short NumPy calls, between which threads wait for each other.
"""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Callable, Sequence

from shrec_scipion.core.errors import ShrecError

# From <linux/prctl.h>.
PR_SET_PDEATHSIG = 1
# Short items travel in bundles, of which each process gets about this many.
BUNDLES_PER_PROCESS = 64

_function_of_index: Callable[[int], Any]


def can_fork() -> bool:
    """Another thread could hold a lock for ever in the copy, and only Linux ends copies with their parent."""
    if sys.platform != "linux" or threading.active_count() > 1 or multiprocessing.current_process().daemon:
        return False
    try:
        multiprocessing.get_context("fork").Lock()
    except (OSError, ImportError):
        # Some containers have no shared memory.
        return False
    return True


def map_in_forks(
    function: Callable[[Any], Any], items: Sequence[Any], processes: int, advance: Callable[[], Any]
) -> list[Any]:
    """`function` of each item, in order. Only the values are pickled, so any closure will do."""
    processes, values = min(processes, len(items)), []
    inherited = (lambda index: function(items[index]), os.getpid())
    bundle = 1 + len(items) // (BUNDLES_PER_PROCESS * processes)
    try:
        with ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _begin, inherited) as pool:
            for value in pool.map(_call, range(len(items)), chunksize=bundle):
                values.append(value)
                advance()
    except BrokenProcessPool as error:
        raise ShrecError(
            "A worker process was killed, most likely for want of memory. Try fewer threads."
        ) from error
    return values


def _begin(function_of_index: Callable[[int], Any], parent: int) -> None:
    global _function_of_index
    _function_of_index = function_of_index
    # A collection would write to every inherited object, and so copy the pages that they lie on.
    gc.freeze()
    # Ctrl-C is for the parent to answer. An orphan would keep its lock on the output folder.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)


def _call(index: int) -> Any:
    return _function_of_index(index)
