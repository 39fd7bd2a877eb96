"""Starting the workers of a run: its threads, its display of progress and, under `mpirun`, its ranks."""

from __future__ import annotations

import logging
import os
from contextlib import contextmanager
from typing import Any, Iterator

from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.core.workers import Progress, Workers
from shrec_scipion.runtime.blas import serial_blas
from shrec_scipion.runtime.forks import can_fork, forked
from shrec_scipion.runtime.progress import displayed
from shrec_scipion.runtime.ranks import Ranks

# Where Open MPI, MPICH and its kin, and Slurm's srun tell a process how many there are.
WORLD_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# Each fork holds the table and the sample of filaments. More cores than this allows are used by threads.
MOST_FORKS, BYTES_A_FORK = 32, 3e9
# More than any one machine has cores.
MOST_THREADS = 4096


def launched_ranks() -> int:
    """How many processes the MPI launcher started; 1 without one."""
    sizes = (os.environ.get(name, "") for name in WORLD_SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


def default_threads() -> int:
    """The cores that this process may use; 1 under MPI, where the ranks take the cores."""
    if launched_ranks() > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def start_workers(threads: int | None = None) -> Iterator[Workers]:
    """Workers with this many threads in each process. BLAS keeps to the thread that calls it.

    The block runs in every rank: each of MPI's or, on Linux, a forked process for each thread. Only the
    leader goes on after it, or raises the error of any rank. So whatever writes belongs in `from_leader`.
    """
    threads = default_threads() if threads is None else threads
    if not 1 <= threads <= MOST_THREADS:
        raise InputError(f"The number of threads must be from 1 to {MOST_THREADS:,}, not {threads}.")
    with serial_blas(), displayed() as display:
        if launched_ranks() > 1:
            with _together(Ranks(_world(), threads, display.counting)) as ranks:
                yield ranks
        elif threads > 1 and can_fork():
            with _forked_ranks(threads, display.counting) as ranks:
                yield ranks
        else:
            yield Workers(threads, display.counting)


@contextmanager
def _forked_ranks(threads: int, progress: Progress) -> Iterator[Ranks]:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    size = min(threads, MOST_FORKS, max(2, int(memory / BYTES_A_FORK)))
    with forked(size) as forks:
        ranks = Ranks(forks, threads // size, progress, spare_thread=forks.rank < threads % size)
        if ranks.is_leader:
            yield ranks
            return
        logging.disable()
        try:
            yield ranks
        except Exception as error:
            ranks.part(ranks.fault(error, "Worker"))
        else:
            ranks.part()


def _world() -> Any:
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"MPI needs mpi4py and an MPI library ({error}). "
            "Install the plugin's `mpi` extra, or run one process."
        ) from error
    if MPI.COMM_WORLD.size != launched_ranks():
        raise InputError(
            f"{launched_ranks()} processes were started, but mpi4py sees {MPI.COMM_WORLD.size}. "
            "Use the launcher of the MPI library that mpi4py loads."
        )
    # Unlike the plain communicator, this one carries messages of over 2 GB.
    return pkl5.Intracomm(MPI.COMM_WORLD)


@contextmanager
def _together(ranks: Ranks) -> Iterator[Ranks]:
    if not ranks.is_leader:
        logging.disable()
    try:
        try:
            yield ranks
        except Exception as error:
            fault = ranks.fault(error, "MPI rank")
            ranks.part(fault)
            raise fault from None
        except BaseException as error:
            ranks.part(error)
            raise
        ranks.part()
    except ShrecError:
        if ranks.is_leader:
            raise
    if not ranks.is_leader:
        # Even after an error: the launcher kills all ranks once one fails, and the leader has yet to speak.
        raise SystemExit(0)
