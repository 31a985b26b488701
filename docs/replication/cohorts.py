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
_POPULATION = 2_000_000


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
