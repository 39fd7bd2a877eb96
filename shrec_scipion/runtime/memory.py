"""Setting up the C library's allocator for work that makes and drops many arrays of a few megabytes."""

from __future__ import annotations

import ctypes
import platform

# From glibc's `malloc.h`.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
# Arrays up to this size come from the heap. It is the most that glibc allows.
LARGEST_ON_HEAP_BYTES = 32 << 20
# So much free memory stays in the heap, and is not given back to the system.
KEPT_FREE_BYTES = 128 << 20


def keep_freed_memory() -> None:
    """Have glibc reuse freed memory. Otherwise the kernel clears it anew, for a twentieth of a run's time.

    It holds for the whole process, so only the command asks for it, and never the Python API.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, LARGEST_ON_HEAP_BYTES)
        mallopt(M_TRIM_THRESHOLD, KEPT_FREE_BYTES)
