"""What the benchmarks share: a process for each measurement, and the printing of tables."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

from tests.benchmarks import workloads as w

MILLION = 1_000_000
SCORE = {"metric": "propensity"}


def alone(function, *args, **kwargs):
    """Call in a fresh process, so that peak memory is this call's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **kwargs).result()


def table(*header):
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def duration(seconds):
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


@cache
def plain_fit():
    return alone(w.time_fit, (MILLION,))
