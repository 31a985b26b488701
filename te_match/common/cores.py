"""How many threads the work may use."""

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

# joblib and Dask set the first three in their worker processes.
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_THREAD_LIMIT",
    "VECLIB_MAXIMUM_THREADS",
    "LOKY_MAX_CPU_COUNT",
)


def usable_cores() -> int:
    """The number of cores that this process may use, within any limit set on its threads."""
    if _shares_a_process_with_other_tasks():
        return 1
    allowed = getattr(os, "sched_getaffinity", None)
    limits = [len(allowed(0)) if allowed else os.cpu_count() or 1]
    for name in _THREAD_LIMITS:
        # OpenMP takes a list, with one number for each level of nesting.
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            limits.append(int(value))
    return min(limits)


def _shares_a_process_with_other_tasks() -> bool:
    """Whether this is a Dask or joblib task that no variable limits. Neither is imported here."""
    dask_thread = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    if hasattr(dask_thread, "execution_state"):
        return True
    active_backend = getattr(sys.modules.get("joblib.parallel"), "get_active_backend", None)
    in_joblib = active_backend is not None and bool(active_backend()[0].nesting_level)
    return in_joblib and "OMP_NUM_THREADS" not in os.environ


class _SharedLimit:
    """A context manager that keeps BLAS to one thread, and that several threads may hold at once.

    BLAS has one limit for the whole process, so the last thread to leave restores the original.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._limits: list[Any] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Keep BLAS to one thread within a ``with`` block.

        BLAS is the linear algebra library behind numpy, and it has one limit on threads for the
        whole process. Each entry to the block pushes the limit that it found on to a stack, and
        each exit restores the top of the stack, so the original limit comes back last in whatever
        order the threads leave.
        """
        with self._lock:
            self._limits.append(_blas().limit(limits=1))
        try:
            yield
        finally:
            with self._lock:
                self._limits.pop().restore_original_limits()


one_blas_thread = _SharedLimit()


@contextmanager
def threads(most: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A ``map`` over at most so many threads, each of which keeps BLAS to one."""
    n_threads = min(most, usable_cores())
    with one_blas_thread(), ThreadPoolExecutor(max(n_threads, 1)) as pool:
        yield pool.map if n_threads > 1 else map


@cache
def _blas() -> Any:
    """The controller of the BLAS libraries that are loaded, which is slow to find."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
