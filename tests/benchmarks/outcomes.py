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
    "`log_hazard_ratio(until=5)`": lambda model: _competing(model).log_hazard_ratio(until=5),
    "`risk(5)`, competing events": lambda model: _competing(model).risk(5),
    "`risk(5)`, delayed entry too": lambda model: _competing(model, entry="entry").risk(5),
    "`median()`": lambda model: _competing(model).median(),
    "`quantiles(0.5)`": lambda model: model.fit().quantiles(0.5),
    "`curves()`": lambda model: model.survival("time", "event").curves(),
}


def _competing(model, **options):
    return model.survival("time", "status", cause=1, **options)


def time_statistic(name, rows):
    """Seconds to match and then compute it, those of matching alone, and the peak memory in GiB.

    Every time is distinct, and about half are events.
    """
    warnings.simplefilter("ignore", MatchWarning)
    data = w.make_data(rows)
    rng = np.random.default_rng(1)
    formula = "y ~ d | " + " + ".join(w.covariates_of(data))
    lifetime = 8 * rng.exponential(size=rows) * np.exp(0.3 * data["d"] - 0.5 * data["x0"])
    censoring = rng.uniform(0, 15, rows)
    data = data.assign(time=np.minimum(lifetime, censoring), event=lifetime <= censoring)
    data["status"] = data["event"] * rng.choice([1, 2], rows, p=[0.7, 0.3])
    data["entry"] = data["time"] * np.maximum(rng.uniform(-1, 1, rows), 0)
    started = time.perf_counter()
    model = MatchATET.from_formula(formula, data)
    matched = time.perf_counter()
    STATISTICS[name](model)
    return time.perf_counter() - started, matched - started, w.peak_memory()


def outcomes():
    table("1,000,000 rows, 5 covariates", "With matching", "In plain fits", "After", "Peak memory")
    for name in STATISTICS:
        seconds, matching, peak = alone(time_statistic, name, MILLION)
        in_fits = f"{seconds / plain_fit()[0]:.1f}"
        after = duration(seconds - matching)
        row(name, duration(seconds), in_fits, after, f"{peak:.2f} GiB")
