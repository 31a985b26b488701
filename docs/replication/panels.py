"""The coverage of an event study: its leads, their average and the test of trends."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from docs.replication.coverage import percent
from docs.replication.studies import Cell, Runner
from te_match import MatchPanel, MatchWarning

N_PERIODS, LEADS = 14, range(-3, 4)
# The periods in which an event has its whole window.
_EVENT_PERIODS = np.arange(3, 11)
_SERIAL_CORRELATION = 0.6


class Case(NamedTuple):
    n_events: int
    n_untreated: int
    # The share of those other units that start treatment too late to be an event.
    late_share: float = 0.0
    # Whether trends depend on the covariates, so that an analysis has to match on them.
    is_confounded: bool = True
    covariates: str = "x1 + x2"
    options: tuple[tuple[str, Any], ...] = (("preset", "recommended"),)


_LINEAR = (("n_neighbors", 4), ("bias_adjust", True))
CASES = {
    "10 events, 40 other units": Case(10, 40),
    "10 events, 200 other units": Case(10, 200),
    "20 events, 30 other units": Case(20, 30),
    "80 events, 200 other units": Case(80, 200),
    "20 events, 30 others, linear regression": Case(20, 30, options=_LINEAR),
    "10 events, 40 others, all candidates": Case(10, 40, 0, False, "1", ()),
    "10 events, 40 others, one neighbour": Case(10, 40, 0, False, options=()),
}


def panels(run: Runner) -> Iterator[Cell]:
    for number, (row, case) in enumerate(CASES.items()):
        print("panels", row, flush=True)
        runs = joblib.Parallel(run.n_jobs)(
            joblib.delayed(_covered)(case, [number, n]) for n in range(run.n_runs)
        )
        for column, events in pd.DataFrame(runs).items():
            yield "panels", "", row, column, *percent(events)


def draw(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """A staggered panel. The effect at a lead f of 0 or more is 1 + f / 2 on average."""
    n_units, time = case.n_events + case.n_untreated, np.arange(N_PERIODS)
    x1, x2, level, response = rng.standard_normal((4, n_units, 1))
    # Units with higher covariates are likelier to be treated.
    ranking = np.argsort(-(0.5 * x1 + 0.4 * x2).ravel() - rng.gumbel(size=n_units))
    start = np.full((n_units, 1), np.inf)
    start[ranking[: case.n_events], 0] = rng.choice(_EVENT_PERIODS, case.n_events)
    noise = rng.standard_normal((n_units, N_PERIODS))
    for period in time[1:]:
        noise[:, period] *= np.sqrt(1 - _SERIAL_CORRELATION**2)
        noise[:, period] += _SERIAL_CORRELATION * noise[:, period - 1]
    trend = case.is_confounded * (0.3 * x1 + 0.2 * x2) * time
    effect = (time >= start) * (1 + np.maximum(time - start, 0) / 2) * (1 + 0.3 * response)
    columns = {
        "unit": np.arange(n_units)[:, None],
        "time": time,
        "x1": x1,
        "x2": x2,
        "d": 1 * (time >= start),
        "y": level + x1 + rng.standard_normal(N_PERIODS) + trend + effect + noise,
    }
    return pd.DataFrame({k: np.broadcast_to(v, noise.shape).ravel() for k, v in columns.items()})


def analyse(case: Case, seed: list[int]) -> Any:
    warnings.simplefilter("ignore", MatchWarning)
    data, formula = draw(case, np.random.default_rng(seed)), f"y ~ d | {case.covariates}"
    return MatchPanel.from_formula(
        formula, data, unit="unit", time="time", leads=LEADS, **dict(case.options)
    ).fit()


def _covered(case: Case, seed: list[int]) -> dict[str, bool]:
    effects = analyse(case, seed)
    leads = effects.params.index
    truth = pd.Series((leads >= 0) * (1 + leads / 2), leads)

    def holds(ends: pd.DataFrame, value: Any) -> pd.Series:
        return (ends[0] <= value) & (value <= ends[1])

    each = holds(effects.conf_int(), truth)
    return {
        **{f"Lead {lead}": bool(each[lead]) for lead in (-3, 0, 3)},
        "Average": bool(holds(effects.average().conf_int(), truth.loc[0:].mean()).item()),
        "All leads at once": bool(holds(effects.conf_int(simultaneous=True), truth).all()),
        "Trend test passes": not effects.pretrend_pvalue < 0.05,
    }
