"""Time MatchArms beside MatchATE on the same rows, and print its table for docs/performance.md."""

import time
import warnings

import numpy as np

from te_match import MatchArms, MatchATE, MatchWarning
from tests.benchmarks import workloads as w
from tests.benchmarks.tables import MILLION, SCORE, alone, duration, row, table

N_ARMS = 3


def time_both(shape, options):
    """CPU seconds for the whole call of MatchATE and of MatchArms, and the peak memory in GiB.

    The third arm is half of the controls, chosen by a covariate.
    """
    warnings.simplefilter("ignore", MatchWarning)
    data = w.make_data(*shape)
    covariates = " + ".join(w.covariates_of(data))
    is_third = np.random.default_rng(1).logistic(size=len(data)) < data["x0"] / 2
    data["arm"] = np.where(data["d"] == 1, 1, 2 * is_third)
    seconds = []
    for model, treatment in ((MatchATE, "d"), (MatchArms, "arm")):
        started = time.process_time()
        model.from_formula(f"y ~ {treatment} | {covariates}", data, **options).fit().summary_frame()
        seconds.append(time.process_time() - started)
    return *seconds, w.peak_memory()


def arms():
    """The aim is a ratio of at most 1.5 for each arm beyond the first."""
    table("1,000,000 rows", "`MatchATE`", "Three arms", "Ratio for each further arm", "Peak memory")
    for name, shape, options in (
        ("5 covariates", (MILLION,), {}),
        ("One covariate", (MILLION, 1), {}),
        ("Propensity score", (MILLION,), SCORE),
        ("The preset", (MILLION,), {"preset": "recommended"}),
    ):
        two, three, peak = alone(time_both, shape, options)
        ratio = three / two / (N_ARMS - 1)
        row(name, duration(two), duration(three), f"{ratio:.2f}", f"{peak:.2f} GiB")
