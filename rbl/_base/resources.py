"""What a call may use: threads and memory."""

import ctypes
import math
import os
from collections.abc import Callable
from functools import cache

from rbl._base import cgroups

_MOST_THREADS = 1024
_WORTH_SHARING = 8e6  # flops, below which a kernel starts no thread
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_BLAS_THREAD_GETTERS = (
    "scipy_openblas_get_num_threads",
    "openblas_get_num_threads",
    "MKL_Get_Max_Threads",
)


def thread_count() -> int:
    """Return how many threads a kernel may start now.

    `RBL_NUM_THREADS` decides if set. Otherwise it is the smallest of the cores this process may
    use, its container's CPU quota, the usual variables, and the live limit on SciPy's BLAS, which
    threadpoolctl sets.
    """
    if own := os.environ.get("RBL_NUM_THREADS"):
        if not own.isdecimal() or int(own) < 1:
            raise ValueError(f"RBL_NUM_THREADS must be a positive integer, got {own!r}")
        return min(int(own), _MOST_THREADS)
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, _quota_threads()]
    for variable in _THREAD_VARIABLES:
        outermost = os.environ.get(variable, "").partition(",")[0]
        if outermost.isdecimal() and int(outermost) > 0:
            limits.append(int(outermost))
    if getter := _blas_thread_getter():
        limits.append(getter())
    return max(1, min(limits))


def threads_for(flops: float) -> int:
    """Return `thread_count()`, or 1 at once for work too small to share."""
    return thread_count() if flops > _WORTH_SHARING else 1


def require_memory(what: str, n_bytes: float) -> None:
    """Refuse work that needs more than the machine has, before any of it is allocated."""
    if n_bytes > _memory_size():
        raise MemoryError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, "
            f"and this machine has {_memory_size() / 2**30:,.1f} GiB"
        )


@cache
def _blas_thread_getter() -> Callable[[], int] | None:
    from scipy.linalg import cython_blas

    # A symbol lookup on an extension's handle also searches the libraries that it links.
    library = ctypes.CDLL(cython_blas.__file__)
    return next((getattr(library, n) for n in _BLAS_THREAD_GETTERS if hasattr(library, n)), None)


@cache
def _quota_threads() -> int:
    """Round the quota up, so that none of it goes unused."""
    return math.ceil(min(cgroups.cpu_quota(), _MOST_THREADS))


@cache
def _memory_size() -> float:
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), cgroups.memory_limit())
