"""The coverage of stratified surveys, few clusters, rates and the number needed to treat."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit

from docs.replication.coverage import percent
from docs.replication.studies import Cell, Runner
from te_match import MatchATET, MatchWarning

FORMULA = "~ d | x + z"
_ANALYSES: dict[str, dict[str, Any]] = {
    "pairs": {"replace": False, "assignment": "greedy"},
    "preset": {"preset": "recommended"},
}
# The number of strata, the clusters in each, and the mean size of a cluster.
_SURVEYS = {"15 × 2": (15, 2, 30), "40 × 3": (40, 3, 8)}  # noqa: RUF001
# The log of a typical rate, and whether follow-up ends at the first event.
_COHORTS = {"Deaths": (-2.0, True), "Repeated events": (-0.5, False)}
_POPULATION = 2_000_000


def rates(run: Runner) -> Iterator[Cell]:
    for cohort in _COHORTS:
        for analysis in _ANALYSES:
            column = f"{cohort}, {analysis}"
            yield from _cells(run, "rates", column, _rates_covered, cohort, analysis)


def surveys(run: Runner) -> Iterator[Cell]:
    for shape in _SURVEYS:
        for analysis in _ANALYSES:
            column = f"{shape}, {analysis}"
            yield from _cells(run, "surveys", column, _survey_covered, shape, analysis)


def few_clusters(run: Runner) -> Iterator[Cell]:
    for number in (5, 8, 12, 30):
        yield from _cells(run, "few clusters", f"{number} clusters", _few_covered, number)


def _cells(
    run: Runner, panel: str, column: str, one_run: Callable[..., dict[str, bool]], *setting: Any
) -> Iterator[Cell]:
    print(panel, column, flush=True)
    runs = joblib.Parallel(run.n_jobs)(
        joblib.delayed(one_run)(np.random.default_rng([*column.encode(), number]), *setting)
        for number in range(run.n_runs)
    )
    for row, events in pd.DataFrame(runs).items():
        yield "followups", panel, row, column, *percent(events)


def _holds(ends: pd.Series, truth: float) -> bool:
    return bool(ends.iloc[-2] <= truth <= ends.iloc[-1])


def _people(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x = rng.standard_normal(n)
    z = 1 * (rng.random(n) < 0.5)
    d = 1 * (rng.random(n) < expit(0.4 * x + 0.3 * z - 1.7))
    return pd.DataFrame({"x": x, "z": z, "d": d})


@cache
def _treated_population() -> pd.DataFrame:
    return _people(np.random.default_rng(0), _POPULATION).query("d == 1")


def _followed(
    rng: np.random.Generator, people: pd.DataFrame, treated: Any, cohort: str
) -> pd.DataFrame:
    """A frailty spreads the counts more than Poisson's, and follow-up is longer where z is 1."""
    level, is_fatal = _COHORTS[cohort]
    frailty = rng.gamma(2, 1 / 2, len(people))
    rate = frailty * np.exp(level + 0.4 * people["x"] + 0.3 * people["z"] - 0.6 * treated)
    years = rng.uniform(0.1, 4 + 2 * people["z"])
    if not is_fatal:
        return people.assign(events=rng.poisson(rate * years), years=years)
    lifetime = rng.exponential(1 / rate)
    return people.assign(events=1 * (lifetime < years), years=np.minimum(lifetime, years))


@cache
def _true_contrasts(cohort: str) -> dict[str, float]:
    rng = np.random.default_rng(0)
    arms = [_followed(rng, _treated_population(), arm, cohort) for arm in (1, 0)]
    treated, control = (arm["events"].sum() / arm["years"].sum() for arm in arms)
    risks = [(arm["events"] > 0).mean() for arm in arms]
    return {
        "treated": treated,
        "control": control,
        "difference": treated - control,
        "ratio": treated / control,
        "number_needed_to_treat": 1 / (risks[1] - risks[0]),
    }


def _rates_covered(rng: np.random.Generator, cohort: str, analysis: str) -> dict[str, bool]:
    warnings.simplefilter("ignore", MatchWarning)
    people = _people(rng, 1500)
    data = _followed(rng, people, people["d"], cohort)
    design = MatchATET.from_formula(FORMULA, data, **_ANALYSES[analysis])
    of_rates = design.with_outcome("events", exposure="years").fit().contrasts()
    of_risks = design.with_outcome("I(events > 0)").fit().contrasts()
    rows = pd.concat([of_rates, of_risks.loc[["number_needed_to_treat"]]])
    truth = _true_contrasts(cohort)
    return {f"`{name}`": _holds(row, truth[name]) for name, row in rows.iterrows()}


def draw_survey(
    rng: np.random.Generator, n_strata: int, n_clusters: int, size: int
) -> pd.DataFrame:
    """Strata and clusters both shift the outcome and the effect; only the clusters are random.

    Half of those with z = 0 are left out, which the weights make up for.
    """
    sizes = rng.poisson(size / 0.75, n_strata * n_clusters)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    data = _people(rng, len(cluster))
    data["stratum"], data["psu"] = np.divmod(cluster, n_clusters)
    fixed = np.linspace(-1, 1, n_strata)[data["stratum"]]
    shock, gain = 0.4 * rng.standard_normal((2, len(sizes)))[:, cluster]
    effect = 1 + data["x"] / 2 + 1.5 * fixed + gain
    untreated = data["x"] / 2 + data["z"] + fixed + shock + rng.standard_normal(len(data))
    data["y"] = untreated + data["d"] * effect
    data["weight"] = 2 - data["z"]
    return data[rng.random(len(data)) < 1 / data["weight"]]


def _survey_covered(rng: np.random.Generator, shape: str, analysis: str) -> dict[str, bool]:
    warnings.simplefilter("ignore", MatchWarning)
    treated = _treated_population()
    effects = 1 + treated["x"] / 2
    res = MatchATET.from_formula(
        "y" + FORMULA,
        draw_survey(rng, *_SURVEYS[shape]),
        sampling_weights="weight",
        cluster="psu",
        survey_strata="stratum",
        **_ANALYSES[analysis],
    ).fit()
    mean = (effects + treated["x"] / 2 + treated["z"]).mean()
    in_group = effects[treated["z"] == 1].mean()
    return {
        "The effect": _holds(res.conf_int().iloc[0], effects.mean()),
        "The treated mean": _holds(res.contrasts().loc["treated"], mean),
        "One of two subgroups": _holds(res.subgroups("z").conf_int().loc[1], in_group),
    }


def _few_covered(rng: np.random.Generator, n_clusters: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", MatchWarning)
    data = _people(rng, 60 * n_clusters)
    data["clinic"] = np.arange(len(data)) % n_clusters
    shock, gain = 0.4 * rng.standard_normal((2, n_clusters))[:, data["clinic"]]
    data["y"] = data["x"] + shock + data["d"] * gain + rng.standard_normal(len(data))
    model = MatchATET.from_formula("y" + FORMULA, data, cluster="clinic", bias_adjust=True)
    fits = {
        f"`wild`, {multiplier}": model.fit("wild", multiplier=multiplier, rng=rng)
        for multiplier in ("mammen", "rademacher", "webb")
    }
    fits["`sandwich`"] = model.fit("sandwich")
    return {name: _holds(res.conf_int().iloc[0], 0) for name, res in fits.items()}
