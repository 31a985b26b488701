"""Time the survival statistics and quantiles, and print their table for docs/performance.md."""

import time
import warnings

import numpy as np

from te_match import MatchATET, MatchWarning
from tests.benchmarks import workloads as w
from tests.benchmarks.tables import MILLION, alone, duration, plain_fit, row, table

STATISTICS = {
    "`at(5)`": lambda model: model.survival("time", "event").at(5),
    "`restricted_mean(5)`": lambda model: model.survival("time", "event").restricted_mean(5),
    "`log_hazard_ratio()`": lambda model: model.survival("time", "event").log_hazard_ratio(),
    "`quantiles(0.5)`": lambda model: model.fit().quantiles(0.5),
    "`curves()`": lambda model: model.survival("time", "event").curves(),
}


def time_statistic(name, rows):
    """Seconds to match and then compute it, those of matching alone, and the peak memory in GiB.

    Every time is distinct, and about half are events.
    """
    warnings.simplefilter("ignore", MatchWarning)
    data, rng = w.make_data(rows), np.random.default_rng(1)
    formula = "y ~ d | " + " + ".join(w.covariates_of(data))
    lifetime = 8 * rng.exponential(size=rows) * np.exp(0.3 * data["d"] - 0.5 * data["x0"])
    censoring = rng.uniform(0, 15, rows)
    data = data.assign(time=np.minimum(lifetime, censoring), event=lifetime <= censoring)
    started = time.perf_counter()
    model = MatchATET.from_formula(formula, data)
    matched = time.perf_counter()
    STATISTICS[name](model)
    return time.perf_counter() - started, matched - started, w.peak_memory()


def outcomes():
    table("1,000,000 rows, 5 covariates", "With matching", "In plain fits", "After", "Peak memory")
    for name in STATISTICS:
        seconds, matching, peak = alone(time_statistic, name, MILLION)
        in_fits, after = f"{seconds / plain_fit()[0]:.1f}", duration(seconds - matching)
        row(name, duration(seconds), in_fits, after, f"{peak:.2f} GiB")
