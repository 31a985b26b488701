"""Time te_match beside its peers, and print the tables of docs/performance.md."""

import argparse
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy

from te_match.inference.registry import METHODS, option_names
from tests.benchmarks import workloads as w

MILLION = 1_000_000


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


def peers():
    table("Data", "te_match", "Matching", "MatchIt", "Bare search")
    for name, shape in (("20,000 rows, 5 covariates", (20_000,)), ("NSW with CPS", ("nsw",))):
        ours, _ = alone(w.time_fit, shape)
        theirs = [w.time_r("Matching", shape), w.time_r("MatchIt", shape)]
        cells = [
            f"{duration(t)} ({t / ours:,.0f} times)" if t > 0 else "not installed" for t in theirs
        ]
        row(name, duration(ours), *cells, duration(alone(w.time_bare_search, shape)))


def scale():
    table("Rows", "Covariates", "te_match", "Bare search", "Ratio", "Peak memory")
    for shape in ((500, 5), (50_000, 20), (MILLION, 1), (MILLION, 5), (10 * MILLION, 5)):
        (ours, peak), bare = alone(w.time_fit, shape), alone(w.time_bare_search, shape)
        sizes = [f"{size:,}" for size in shape]
        row(*sizes, duration(ours), duration(bare), f"{ours / bare:.2f}", f"{peak:.2f} GiB")


def designs():
    table("1,000,000 rows", "te_match", "Ratio to the plain fit", "Peak memory")
    plain = None
    for name, shape, options in (
        ("5 covariates (the plain fit)", (MILLION,), {}),
        ("Three dummies", (MILLION, 3, "dummies"), {}),
        ("10,000 strata", (MILLION, 5, "strata"), {"exact": "stratum"}),
        ("`caliper=0.25`", (MILLION,), {"caliper": 0.25}),
        ("`caliper=0.1`", (MILLION,), {"caliper": 0.1}),
        ('`caliper={"x0": 0.1}`', (MILLION,), {"caliper": {"x0": 0.1}}),
        ("Propensity score", (MILLION,), {"metric": "propensity"}),
        ("Bias adjustment", (MILLION,), {"bias_adjust": True}),
    ):
        seconds, peak = alone(w.time_fit, shape, model_options=options)
        plain = plain or seconds
        row(name, duration(seconds), f"{seconds / plain:.2f}", f"{peak:.2f} GiB")


def draws():
    table("Method", "999 draws", "In plain fits", "Extra memory for 9,999 draws")
    for name, method in METHODS.items():
        if "n_resamples" in option_names(method):
            shape = (20_000, 1 if name.startswith("block") else 5)
            fit, _ = alone(w.time_fit, shape)
            seconds, _ = alone(w.time_fit, shape, name, n_resamples=999, rng=0, progress=False)
            growth = alone(w.memory_growth, shape, name)
            row(f"`{name}`", duration(seconds), f"{seconds / fit:.1f}", f"{growth:z.1f} MiB")


def assignment():
    table("Without replacement", "Rows", "Optimal", "Greedy")
    for name, shape, options in (
        ("5 covariates", (20_000,), {}),
        ("Propensity score", (20_000,), {"metric": "propensity"}),
        ("NSW with CPS", ("nsw",), {}),
    ):
        times = [
            alone(w.time_fit, shape, model_options=options | {"replace": False, "assignment": how})[
                0
            ]
            for how in ("optimal", "greedy")
        ]
        row(name, f"{len(w.make_data(*shape)):,}", *map(duration, times))


def imports():
    print(f"\n`import te_match` adds {duration(w.time_import())} to pandas and scipy.spatial.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, scale, designs, draws, assignment, imports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"numpy {np.__version__}, scipy {scipy.__version__}"
    )
    for part in chosen:
        parts[part]()
