"""Time rates and survey strata, and print their table for docs/performance.md."""

import time
import warnings

import numpy as np

from te_match import MatchATET, MatchWarning
from tests.benchmarks import workloads as w
from tests.benchmarks.tables import MILLION, alone, duration, plain_fit, row, table

# The model's options, and then what is asked of the design.
ANALYSES = {
    "A rate": ({}, lambda design: design.with_outcome("events", exposure="years").fit()),
    "A rate, with `contrasts()`": (
        {},
        lambda design: design.with_outcome("events", exposure="years").fit().contrasts(),
    ),
    "1,000 survey strata of 2 clusters": (
        {"cluster": "psu", "survey_strata": "stratum"},
        lambda design: design.with_outcome("y").fit(),
    ),
}


def time_analysis(name, rows):
    """Seconds to match and then analyse, and the peak memory in GiB."""
    warnings.simplefilter("ignore", MatchWarning)
    data = w.make_data(rows)
    formula = "~ d | " + " + ".join(w.covariates_of(data))
    rng = np.random.default_rng(1)
    data["years"] = rng.uniform(0.1, 5, rows)
    data["events"] = rng.poisson(data["years"] * np.exp(0.3 * data["x0"] - 2))
    data["stratum"] = rng.integers(1000, size=rows)
    data["psu"] = rng.integers(2, size=rows)
    options, analyse = ANALYSES[name]
    started = time.perf_counter()
    analyse(MatchATET.from_formula(formula, data, **options))
    return time.perf_counter() - started, w.peak_memory()


def cohorts():
    table("1,000,000 rows, 5 covariates", "With matching", "In plain fits", "Peak memory")
    for name in ANALYSES:
        seconds, peak = alone(time_analysis, name, MILLION)
        row(name, duration(seconds), f"{seconds / plain_fit()[0]:.1f}", f"{peak:.2f} GiB")
