"""Time a cohort that is matched at its dates of treatment, beside a plain fit of as many rows."""

import time
import warnings

import numpy as np

from te_match import MatchCohort, MatchWarning
from tests.benchmarks import workloads as w
from tests.benchmarks.tables import MILLION, alone, duration, plain_fit, row, table

# How the cohort is drawn, and the model's options.
CASES = {
    "365 dates": ({}, {}),
    "Every date distinct": ({"whole_days": False}, {}),
    "Every date distinct, each person seen for 1% of the time": (
        {"whole_days": False, "span": 36_500},
        {},
    ),
    "365 dates, on age and sex alone": ({"is_discrete": True}, {}),
    "365 dates, greedy pairs on the score": ({}, {"metric": "propensity", "replace": False}),
}


def make_cohort(n_people, whole_days=True, span=0, is_discrete=False):
    """People who enter over ``span`` days. A tenth are treated within a year, the frail sooner."""
    rng = np.random.default_rng(0)
    data = w.make_data(n_people).drop(columns=["y", "d"])
    frailty = np.exp(0.5 * data["x0"].to_numpy())
    life = 1 + rng.exponential(2000 / frailty)
    wait = 365 * rng.random(n_people) ** frailty
    if whole_days:
        life = np.floor(life)
        wait = np.floor(wait)
    is_treated = np.zeros(n_people, dtype=bool)
    is_treated[
        np.argsort(rng.exponential(1 / frailty) + 1e9 * (wait >= life))[: n_people // 10]
    ] = 1
    if is_discrete:
        data = data[[]].assign(age=(50 + 12 * data["x0"]).round(), sex=1 * (data["x1"] > 0))
    entry = span * rng.random(n_people)
    columns = {
        "d": is_treated,
        "entry": entry,
        "at": np.where(is_treated, entry + wait, np.nan),
        "exit": entry + np.minimum(life, 365),
        "died": life < 365,
    }
    return "~ d | " + " + ".join(data), data.assign(**columns)


def time_cohort(name, n_people):
    """Seconds to match and estimate the risk by day 180, and the peak memory in GiB."""
    warnings.simplefilter("ignore", MatchWarning)
    how, options = CASES[name]
    formula, data = make_cohort(n_people, **how)
    started = time.perf_counter()
    cohort = MatchCohort.from_formula(
        formula, data, entry="entry", exit="exit", treated_at="at", **options
    )
    cohort.survival("exit", "died").risk(180)
    return time.perf_counter() - started, w.peak_memory()


def treatment_dates():
    table("1,000,000 people, 100,000 treated", "With matching", "In plain fits", "Peak memory")
    for name in CASES:
        seconds, peak = alone(time_cohort, name, MILLION)
        row(name, duration(seconds), f"{seconds / plain_fit()[0]:.1f}", f"{peak:.2f} GiB")
