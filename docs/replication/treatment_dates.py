"""The coverage and bias of matching at the date of treatment, when the frail are treated sooner."""

import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import optimize

from docs.replication.coverage import percent
from docs.replication.studies import Cell, Runner
from te_match import MatchCohort, MatchWarning

# Treatment may start until time 1, everyone's follow-up ends at 2, and the risks are at 1.
_END = 2.0
_ANALYSES: dict[str, dict[str, Any]] = {
    "one neighbour": {},
    "preset": {"preset": "recommended"},
}


class Design(NamedTuple):
    """The hazards of treatment and of the event at a frailty of 1, and the treatment's effect."""

    uptake: float
    hazard: float
    ratio: float
    # Whether x changes at time 0.5, in start-stop rows.
    changes: bool = False
    n_people: int = 1500


DESIGNS = {
    "Hazard ratio 0.5": Design(0.3, 0.25, 0.5),
    "No effect, a covariate changes": Design(0.3, 0.25, 1.0, changes=True),
    "Half of 600 are treated": Design(0.8, 0.25, 0.5, n_people=600),
}


def treatment_dates(run: Runner) -> Iterator[Cell]:
    for name in DESIGNS:
        for analysis in _ANALYSES:
            runs = _runs(run, f"{name}, {analysis}", _covered, name, analysis)
            for column, events in runs.items():
                yield "treatment dates", "coverage", f"{name}, {analysis}", column, *percent(events)
    for name in list(DESIGNS)[:2]:
        runs = _runs(run, name, _errors, name)
        for column, errors in runs.items():
            yield "treatment dates", "bias", name, column, 100 * errors.mean(), 100 * errors.sem()


def _runs(run: Runner, label: str, one_run: Any, *setting: Any) -> pd.DataFrame:
    print(label, flush=True)
    return pd.DataFrame(
        joblib.Parallel(run.n_jobs)(
            joblib.delayed(one_run)(np.random.default_rng([*label.encode(), number]), *setting)
            for number in range(run.n_runs)
        )
    )


def _waiting_time(
    rng: np.random.Generator, since: Any, early: np.ndarray, late: np.ndarray
) -> np.ndarray:
    """When something happens, from ``since`` on, whose hazard goes from early to late at 0.5."""
    exposure = rng.exponential(size=len(early))
    before = np.maximum(0.5 - since, 0)
    is_early = exposure < early * before
    return since + np.where(is_early, exposure / early, before + (exposure - early * before) / late)


def _lives(rng: np.random.Generator, n: int, design: Design) -> pd.DataFrame:
    """Each person's covariates, date of treatment, and time of the event with and without it."""
    x, z = rng.standard_normal((2, n))
    sex = rng.integers(2, size=n)
    later_x = 0.7 * x + 0.7 * rng.standard_normal(n) + 0.3 if design.changes else x
    frailty = np.exp(0.6 * np.array([x, later_x]) + 0.3 * z + 0.3 * sex - 0.3)
    untreated = _waiting_time(rng, 0.0, *(design.hazard * frailty))
    at = _waiting_time(rng, 0.0, *(design.uptake * frailty))
    treated = _waiting_time(rng, at, *(design.ratio * design.hazard * frailty))
    at[at >= np.minimum(untreated, 1)] = np.nan
    columns = {"x": x, "later_x": later_x, "z": z, "sex": sex, "at": at}
    return pd.DataFrame(columns | {"untreated": untreated, "treated": treated})


def draw_cohort(rng: np.random.Generator, design: Design) -> pd.DataFrame:
    """Start-stop rows, which are cut at time 0.5 and at the start of treatment."""
    n = design.n_people
    people = _lives(rng, n, design).rename_axis("id").reset_index()
    life = people["treated"].where(people["at"].notna(), people["untreated"])
    end = np.minimum(life, _END)
    change = np.full(n, 0.5 if design.changes else _END)
    cuts = np.minimum(np.sort([0 * end, change, people["at"].fillna(_END), end], axis=0), [end])
    rows = pd.concat(
        [people.assign(entry=cuts[k], exit=cuts[k + 1], life=life) for k in range(3)],
        ignore_index=True,
    ).query("entry < exit")
    return rows.assign(
        x=rows["x"].where(rows["entry"] < 0.5, rows["later_x"]),
        d=rows["at"] <= rows["entry"],
        died=rows["life"] == rows["exit"],
    )


@cache
def truth(design: Design) -> dict[str, float]:
    """The risks of the treated at time 1, and their marginal log hazard ratio until then."""
    people = _lives(np.random.default_rng(0), 3_000_000, design).dropna()
    edges = np.linspace(0, 1, 201)
    events = np.array(
        [np.histogram(people[arm] - people["at"], edges)[0] for arm in ("treated", "untreated")]
    )
    at_risk = len(people) - np.cumsum(events, axis=1) + events / 2

    def score(log_ratio: float) -> float:
        share = 1 / (1 + at_risk[1] / at_risk[0] / np.exp(log_ratio))
        return float(events[0].sum() - events.sum(axis=0) @ share)

    treated, control = events.sum(axis=1) / len(people)
    return {
        "treated": treated,
        "control": control,
        "difference": treated - control,
        "ratio": treated / control,
        "hazard ratio": optimize.brentq(score, -5, 5),
    }


def _matched(rng: np.random.Generator, name: str, **options: Any) -> MatchCohort:
    data = draw_cohort(rng, DESIGNS[name])
    clock: dict[str, Any] = {"unit": "id", "entry": "entry", "exit": "exit"}
    return MatchCohort.from_formula("~ d | x + z + sex", data, **clock, **options)


def _covered(rng: np.random.Generator, name: str, analysis: str) -> dict[str, bool]:
    warnings.simplefilter("ignore", MatchWarning)
    survival = _matched(rng, name, **_ANALYSES[analysis]).survival("exit", "died")
    contrasts = survival.risk(1).contrasts()[["ci_lower", "ci_upper"]]
    contrasts.loc["hazard ratio"] = survival.log_hazard_ratio(until=1).conf_int().to_numpy()[0]
    return {
        row.capitalize(): contrasts.loc[row, "ci_lower"] <= value <= contrasts.loc[row, "ci_upper"]
        for row, value in truth(DESIGNS[name]).items()
    }


def _errors(rng: np.random.Generator, name: str) -> dict[str, float]:
    """Each rule's error in the difference in risks, against that if never treated."""
    warnings.simplefilter("ignore", MatchWarning)
    cohort = _matched(rng, name)
    return {
        f'`"{rule}"`': cohort.survival("exit", "died", rule).risk(1).params.item()
        - truth(DESIGNS[name])["difference"]
        for rule in ("replace", "censor", "ignore")
    }
