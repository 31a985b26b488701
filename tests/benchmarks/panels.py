"""Time a panel beside a plain fit of as many rows."""

import warnings

import numpy as np
import pandas as pd

from te_match import MatchPanel, MatchWarning
from tests.benchmarks import workloads as w
from tests.benchmarks.tables import alone, duration, row, table

N_UNITS, N_PERIODS = 100_000, 20
UNBALANCED_PRESET = {"preset": "recommended", "balanced": False}
UNBALANCED_SCORE = {"metric": "propensity", "balanced": False}


def make_panel(n_units=N_UNITS, n_periods=N_PERIODS, covariates=5):
    """Shuffled rows with normal covariates. A quarter of the units start treatment, at any time."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((covariates, n_units, 1))
    x = x + 0.3 * rng.standard_normal((covariates, n_units, n_periods))
    is_treated = rng.random(n_units) < 1 / (1 + np.exp(1.15 - 0.5 * x[0, :, 0]))
    start = np.where(is_treated, rng.integers(1, n_periods, n_units), n_periods)
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    d, x = 1 * (time >= start[unit]), x.reshape(covariates, -1)
    y = x.sum(axis=0) + d + rng.standard_normal(len(d))
    columns = {"unit": unit, "time": time, "y": y, "d": d} | {f"x{n}": v for n, v in enumerate(x)}
    return pd.DataFrame(columns).sample(frac=1, random_state=0, ignore_index=True)


def whole_call(data, leads, covariates="x0 + x1 + x2 + x3 + x4", **options):
    warnings.simplefilter("ignore", MatchWarning)
    return lambda: MatchPanel.from_formula(
        f"y ~ d | {covariates}", data, unit="unit", time="time", leads=leads, **options
    ).fit()


def time_panel(leads, **options):
    """Seconds for the whole call, and the process's peak memory in GiB, the data included."""
    return w.median_seconds(whole_call(make_panel(), leads, **options)), w.peak_memory()


def panels():
    n_rows = N_UNITS * N_PERIODS
    table(f"{N_UNITS:,} units over {N_PERIODS} periods", "te_match", "In plain fits", "Peak memory")
    plain, peak = alone(w.time_fit, (n_rows,))
    row(f"The plain fit of {n_rows:,} rows", duration(plain), "1.0", f"{peak:.2f} GiB")
    for name, leads, options in (
        ("`leads=[0]`", [0], {}),
        ("`leads=range(-4, 5)`, which is eight leads", range(-4, 5), {}),
        ("The same with `balanced=False`", range(-4, 5), {"balanced": False}),
        ("The same on a propensity score", range(-4, 5), UNBALANCED_SCORE),
        ("Eight leads with all candidates", range(-4, 5), {"covariates": "1"}),
        ('Eight leads with `preset="recommended"`', range(-4, 5), {"preset": "recommended"}),
        ("The preset with `balanced=False`", range(-4, 5), UNBALANCED_PRESET),
    ):
        seconds, peak = alone(time_panel, leads, **options)
        row(name, duration(seconds), f"{seconds / plain:.1f}", f"{peak:.2f} GiB")
