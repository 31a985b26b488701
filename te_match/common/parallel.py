"""Run numbered random jobs, with the same results however they are spread over workers."""

import sys
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from te_match.common.checks import DefaultNumber, check_flag
from te_match.common.cores import one_blas_thread
from te_match.common.progress import Progress
from te_match.exceptions import OptionError

Result = TypeVar("Result")
Seed = int | np.random.Generator | None

_TASKS_PER_WORKER = 16
# It gives way to ``joblib.parallel_config``.
UNSET_JOBS: int = DefaultNumber(1)


def check_run_options(rng: Any, n_jobs: Any, progress: Any) -> None:
    """Raise OptionError unless the seed, the number of workers and the flag are valid or None."""
    is_seed = isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0
    if not (rng is None or is_seed or isinstance(rng, np.random.Generator)):
        raise OptionError(f"rng must be a non-negative int or a numpy Generator; got {rng!r}.")
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a non-zero integer (-1: every core); got {n_jobs!r}.")
    if progress is not None:
        check_flag("progress", progress)


def run_seeded(
    job: Callable[[int, np.random.Generator], Result],
    n_calls: int,
    *,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """The results of ``job(number, generator)`` for each number below ``n_calls``, in order.

    Each call has its own random stream, spawned from ``rng`` and the call's number, so the results
    do not depend on ``n_jobs``, the number of joblib workers. ``progress`` says whether to show a
    bar titled ``label``; None shows one only if the work proves slow.
    """
    entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    results: list[Result] = []
    with Progress(label, n_calls, progress) as bar:
        for finished in _run_in_batches(job, n_calls, entropy, n_jobs):
            results += finished
            bar.advance(len(finished))
    return results


def _run_in_batches(
    job: Callable[[int, np.random.Generator], Result],
    n_calls: int,
    entropy: list[int],
    n_jobs: int | None,
) -> Iterator[list[Result]]:
    """Yield the results of the job's ``n_calls`` calls in order, a batch at a time.

    The batches go to joblib's workers if there are several workers or a Dask cluster, and otherwise
    each call runs here as a batch of its own. ``entropy`` seeds the calls' random streams. An
    ``n_jobs`` that the user did not set leaves the choice to ``joblib.parallel_config``.
    """
    if n_jobs is None or isinstance(n_jobs, DefaultNumber):
        # Nobody can have configured joblib without importing it, which is slow.
        n_jobs = None if "joblib" in sys.modules else 1
    if n_jobs != 1:
        import joblib

        n_workers = joblib.effective_n_jobs(n_jobs)
        backend, _ = joblib.parallel.get_active_backend()
        # A cluster with a single worker should still get the work.
        if n_workers > 1 or type(backend).__name__.startswith("Dask"):
            # Several calls to a task, so that the job's data are shipped only a few times.
            batch_size = max(1, n_calls // (_TASKS_PER_WORKER * max(n_workers, 1)))
            return_as = "generator" if backend.supports_return_generator else "list"
            batches = (
                range(start, min(start + batch_size, n_calls))
                for start in range(0, n_calls, batch_size)
            )
            yield from joblib.Parallel(n_jobs=n_jobs, return_as=return_as)(
                joblib.delayed(_run_range)(job, batch, entropy) for batch in batches
            )
            return
    for number in range(n_calls):
        yield _run_range(job, range(number, number + 1), entropy)


def _run_range(
    job: Callable[[int, np.random.Generator], Result], numbers: range, entropy: list[int]
) -> list[Result]:
    """The job's result for each number, with a generator seeded by ``entropy`` and that number."""
    # How BLAS rounds depends on its number of threads, which joblib and Dask change in workers.
    with one_blas_thread():
        return [
            job(number, np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))
            for number in numbers
        ]
