"""The coverage of an event study: its leads, their average, and its tests of trends and groups."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd

from docs.replication.coverage import percent
from docs.replication.studies import Cell, Runner
from te_match import MatchPanel, MatchWarning, NotApplicableError
from te_match.analyses.panel.trends import DriftBeforeEvents, TrendsNotParallel
from tests.designs.panels import CASES, LINEAR, N_PERIODS, PRESET, Case, draw, mean_effect

FIRST_LEAD = -3
# The last has no covariates, and takes all candidates.
_ANALYSES: list[dict[str, Any]] = [PRESET, LINEAR, {}]


def random_case(fewest: int, most: int, rng: np.random.Generator) -> Case:
    """A panel and an analysis of it, with a number of events between these limits."""

    def between(low: int, high: int) -> int:
        return round(low * (high / low) ** rng.random())

    n_events = between(fewest, most)
    n_untreated = between(25, 250)
    n_regions = int(rng.integers(2, 4))
    last_lead = int(rng.integers(1, 5))
    options = dict(_ANALYSES[rng.integers(len(_ANALYSES))])
    covariates = "x1 + x2" if options else "1"
    options["balanced"] = bool(rng.random() < 0.5)
    if n_untreated >= 20 * n_regions and rng.random() < 0.6:
        options["exact"] = "region"
    periods = range(3, N_PERIODS - last_lead) if options["balanced"] else range(1, N_PERIODS)
    # The cohort of period 6 has every lead.
    cohorts = {6, *rng.choice(periods, rng.integers(1, 8), replace=False).tolist()}
    return Case(
        n_events,
        n_untreated,
        options,
        tuple(sorted(cohorts)),
        covariates,
        last_lead,
        serial_correlation=rng.uniform(0, 0.9),
        region_shares=tuple(rng.dirichlet([6] * n_regions)),
        region_noise=tuple(np.exp(rng.uniform(-0.4, 0.4, n_regions))),
        noise_spread=rng.uniform(0, 0.4),
        has_heavy_tails=bool(rng.random() < 0.3),
    )


ROWS: dict[str, Case | Callable[[np.random.Generator], Case]] = {
    **CASES,
    "Drawn at random, 10 to 30 events": partial(random_case, 10, 30),
    "Drawn at random, 30 to 150 events": partial(random_case, 30, 150),
}


def panels(run: Runner) -> Iterator[Cell]:
    for number, (row, case) in enumerate(ROWS.items()):
        print("panels", row, flush=True)
        runs = joblib.Parallel(run.n_jobs)(
            joblib.delayed(covered)(case, [number, n]) for n in range(run.n_runs)
        )
        for (table, column), events in pd.DataFrame(runs).items():
            yield "panels", table, row, column, *percent(events.dropna().astype(bool))


def covered(row: Any, seed: list[int]) -> dict[tuple[str, str], bool | None]:
    """By table and column. None stands for an interval or a test that could not be made."""
    rng = np.random.default_rng(seed)
    case = row if isinstance(row, Case) else row(rng)
    data = draw(case, rng)
    leads = range(FIRST_LEAD, case.last_lead + 1)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", MatchWarning)
        model = MatchPanel.from_formula(
            f"y ~ d | {case.covariates}",
            data,
            unit="unit",
            time="time",
            leads=leads,
            **case.options,
        )
        n_before = len(raised)
        effects = model.fit()
        alarms = [w for w in raised[n_before:] if not _is_about_trends(w.message)]
        # Less its cohort's true mean, every event has the same expected effect.
        alike = model.with_outcome("I(y - cohort_effect)").fit()
        regions = effects.subgroups("region")
        tests = {
            "Regions": _passes(regions.equality_pvalue),
            "Cohorts": _passes(alike.subgroups("time").equality_pvalue),
            "Trends": _passes(effects.pretrend_pvalue),
            "Trends in each region": _passes(regions.pretrend_pvalue),
            "Cohorts' means": _means_pass(alike),
            "No other warning": not alarms,
        }
        tables = {"intervals": _intervals_hold(case, effects), "tests": tests}
    return {(name, column): v for name, table in tables.items() for column, v in table.items()}


def _is_about_trends(warning: Any) -> bool:
    notes = getattr(warning, "_notes", ())
    return any(isinstance(note, TrendsNotParallel | DriftBeforeEvents) for note in notes)


def _intervals_hold(case: Case, effects: Any) -> dict[str, bool | None]:
    anticipation = case.options.get("anticipation", 0)

    def effect_at(lead: int) -> float:
        """The mean over the cohorts that have this lead, which are equally likely."""
        cohorts = np.array(case.cohorts)
        has_it = (cohorts + min(lead, -1 - anticipation) >= 0) & (cohorts + lead < N_PERIODS)
        return float(mean_effect(cohorts[has_it], lead, anticipation).mean())

    def holds(ends: pd.DataFrame, value: Any) -> bool | None:
        inside = ((ends[0] <= value) & (value <= ends[1]))[ends[0].notna()]
        return bool(inside.all()) if len(inside) else None

    truth = effects.params.index.to_series().map(effect_at)
    ends = effects.conf_int()
    try:
        average = holds(effects.average().conf_int(), truth.loc[0:].mean())
    except NotApplicableError:
        average = None
    leads = {"First lead": FIRST_LEAD, "Lead 0": 0, "Last lead": case.last_lead}
    return {
        **{name: holds(ends.reindex([lead]), effect_at(lead)) for name, lead in leads.items()},
        "Average": average,
        "All leads at once": holds(effects.conf_int(simultaneous=True), truth),
    }


def _means_pass(effects: Any) -> bool | None:
    try:
        return _passes(effects.average().subgroups("time").equality_pvalue)
    except NotApplicableError:
        return None


def _passes(pvalue: float) -> bool | None:
    return None if np.isnan(pvalue) else bool(pvalue >= 0.05)
