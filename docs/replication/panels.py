"""The coverage of an event study: its leads, their average, and its tests of trends and groups."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from docs.replication.coverage import percent
from docs.replication.studies import Cell, Runner
from te_match import MatchPanel, MatchWarning

N_PERIODS = 14
LEADS = range(-3, 4)
_SERIAL_CORRELATION = 0.6
# The periods in which events have the whole window, and a few cohorts of which only one has it.
_INNER_PERIODS = tuple(range(3, 11))
_FOUR_COHORTS = (2, 6, 11, 13)


class Case(NamedTuple):
    n_events: int
    n_untreated: int
    options: dict[str, Any]
    cohorts: tuple[int, ...] = _INNER_PERIODS
    # Without covariates in the formula, trends do not depend on them.
    covariates: str = "x1 + x2"


_PRESET = {"preset": "recommended"}
_LINEAR = {"n_neighbors": 4, "bias_adjust": True}
_UNBALANCED = {"balanced": False}
CASES = {
    "10 events, 40 others, preset": Case(10, 40, _PRESET),
    "20 events, 30 others, linear": Case(20, 30, _LINEAR),
    "Unbalanced, 120 and 200, preset": Case(120, 200, _PRESET | _UNBALANCED, _FOUR_COHORTS),
    "Unbalanced, 120 and 200, linear, anticipation": Case(
        120, 200, _LINEAR | _UNBALANCED | {"anticipation": 1}, _FOUR_COHORTS
    ),
    "Unbalanced, 30 and 40, all candidates": Case(30, 40, _UNBALANCED, tuple(range(1, 14)), "1"),
    "80 events, 200 others, preset": Case(80, 200, _PRESET),
}


def panels(run: Runner) -> Iterator[Cell]:
    for number, (row, case) in enumerate(CASES.items()):
        print("panels", row, flush=True)
        runs = joblib.Parallel(run.n_jobs)(
            joblib.delayed(covered)(case, [number, n]) for n in range(run.n_runs)
        )
        for column, events in pd.DataFrame(runs).items():
            yield "panels", "", row, column, *percent(events.dropna().astype(bool))


def mean_effect(start: Any, lead: Any, anticipation: int) -> Any:
    """It grows with the lead, and is larger in the earlier cohorts."""
    size = np.where(lead >= 0, 1 + lead / 2, 0.5 * (lead >= -anticipation))
    return size * (1.5 - start / N_PERIODS)


def draw(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """A staggered panel, with a shock in each period and two regions that do not differ."""
    n_units = case.n_events + case.n_untreated
    time = np.arange(N_PERIODS)
    x1, x2, level, response = rng.standard_normal((4, n_units, 1))
    # Units with higher covariates are likelier to be treated.
    ranking = np.argsort(-(0.5 * x1 + 0.4 * x2).ravel() - rng.gumbel(size=n_units))
    start = np.full((n_units, 1), 10 * N_PERIODS)
    start[ranking[: case.n_events], 0] = rng.choice(case.cohorts, case.n_events)
    noise = rng.standard_normal((n_units, N_PERIODS))
    for period in time[1:]:
        noise[:, period] *= np.sqrt(1 - _SERIAL_CORRELATION**2)
        noise[:, period] += _SERIAL_CORRELATION * noise[:, period - 1]
    trend = (case.covariates != "1") * (0.3 * x1 + 0.2 * x2) * time
    effect = mean_effect(start, time - start, case.options.get("anticipation", 0))
    shocks = 5 * rng.standard_normal(N_PERIODS)
    unit = np.arange(n_units)[:, None]
    columns = {
        "unit": unit,
        "region": unit % 2,
        "time": time,
        "x1": x1,
        "x2": x2,
        "d": 1 * (time >= start),
        "y": level + x1 + shocks + trend + effect * (1 + 0.3 * response) + noise,
    }
    return pd.DataFrame({k: np.broadcast_to(v, noise.shape).ravel() for k, v in columns.items()})


def covered(case: Case, seed: list[int]) -> dict[str, bool | None]:
    warnings.simplefilter("ignore", MatchWarning)
    data = draw(case, np.random.default_rng(seed))
    effects = MatchPanel.from_formula(
        f"y ~ d | {case.covariates}", data, unit="unit", time="time", leads=LEADS, **case.options
    ).fit()
    anticipation = case.options.get("anticipation", 0)

    def effect_at(lead: int) -> float:
        """The mean over the cohorts that have this lead, which are equally likely."""
        cohorts = np.array(case.cohorts)
        has_it = (cohorts + min(lead, -1 - anticipation) >= 0) & (cohorts + lead < N_PERIODS)
        return float(mean_effect(cohorts[has_it], lead, anticipation).mean())

    def holds(ends: pd.DataFrame, value: Any) -> pd.Series:
        return (ends[0] <= value) & (value <= ends[1])

    def passes(pvalue: float) -> bool | None:
        return None if np.isnan(pvalue) else bool(pvalue >= 0.05)

    truth = effects.params.index.to_series().map(effect_at)
    each = holds(effects.conf_int(), truth)
    return {
        **{f"Lead {lead}": bool(each[lead]) for lead in (-3, 0, 3)},
        "Average": bool(holds(effects.average().conf_int(), truth.loc[0:].mean()).item()),
        "All leads at once": bool(holds(effects.conf_int(simultaneous=True), truth).all()),
        "Trends": passes(effects.pretrend_pvalue),
        "Groups": passes(_group_pvalue(effects, case)),
    }


def _group_pvalue(effects: Any, case: Case) -> float:
    """The test that regions are equal; or, with large cohorts, that those differ as they do."""
    if case.cohorts != _FOUR_COHORTS:
        return float(effects.subgroups("region").equality_pvalue)
    cohorts = effects.subgroups("time")
    start, lead = cohorts.params.index.to_frame().to_numpy().T
    rows = np.flatnonzero(lead >= 0)
    rows = rows[np.argsort(lead[rows], kind="stable")]
    differences = np.diff(np.eye(len(lead))[rows], axis=0)[np.diff(lead[rows]) == 0]
    truth = differences @ mean_effect(start, lead, 0)
    return float(cohorts.wald_test((differences, truth)).pvalue)
