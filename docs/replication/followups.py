"""The coverage of ratios, subgroups and sampling weights."""

import warnings
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit, logit

from docs.replication.coverage import FLEXIBLE, percent
from docs.replication.studies import Cell, Runner
from te_match import MatchATC, MatchATE, MatchATET, MatchWarning

_ANALYSES: dict[str, dict[str, Any]] = {
    "ai": {"n_neighbors": 2, "bias_adjust": True},
    "sandwich": FLEXIBLE,
}
_POPULATION = 4_000_000


def followups(run: Runner) -> Iterator[Cell]:
    everyone = _draw(np.random.default_rng(0), _POPULATION)
    for number, model in enumerate((MatchATET, MatchATE, MatchATC)):
        arms = {"ATET": [1], "ATE": [0, 1], "ATC": [0]}[model.estimand]
        truth = _truth(everyone[everyone["d"].isin(arms)])
        for method in _ANALYSES:
            print("followups", model.estimand, method, flush=True)
            runs = joblib.Parallel(run.n_jobs)(
                joblib.delayed(_covered)(model, method, truth, [number, n])
                for n in range(run.n_runs)
            )
            for row, events in pd.DataFrame(runs).items():
                yield "followups", "", row, f"{model.estimand}, {method}", *percent(events)


def _draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """The effect on y varies with x, as does the chance of being surveyed, but not with g."""
    x, z, g = rng.standard_normal(n), rng.random(n) < 0.5, rng.integers(3, size=n)
    d = rng.random(n) < expit(0.6 * x + 0.4 * z - 0.7)
    risks = expit(0.5 * x + 0.3 * z - 1.5), expit(0.7 * x + 0.3 * z - 1)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": g,
            "d": 1 * d,
            "y": x + z + d * (1 + x) + rng.standard_normal(n),
            "event": rng.random(n) < np.where(d, risks[1], risks[0]),
            "risk0": risks[0],
            "risk1": risks[1],
            "surveyed": 0.15 + 0.7 * expit(1.5 * x),
        }
    )


def _truth(focal: pd.DataFrame) -> dict[str, float]:
    treated, control = focal["risk1"].mean(), focal["risk0"].mean()
    return {
        "ratio": treated / control,
        "odds_ratio": np.exp(logit(treated) - logit(control)),
        "effect": 1 + focal["x"].mean(),
    }


def _covered(model: Any, method: str, truth: dict[str, float], seed: list[int]) -> dict[str, bool]:
    warnings.simplefilter("ignore", MatchWarning)
    rng, options = np.random.default_rng(seed), _ANALYSES[method]
    data = _draw(rng, 1000)
    design = model.from_formula("~ d | x + z", data, **options)
    ratios = design.with_outcome("event").fit(method).contrasts()
    groups = design.with_outcome("y").fit(method).subgroups("g")
    survey = _draw(rng, 2000)
    survey = survey[rng.random(2000) < survey["surveyed"]]
    weighted = model.from_formula(
        "y ~ d | x + z", survey, sampling_weights=1 / survey["surveyed"], **options
    )

    def holds(ends: Any, name: str) -> bool:
        return bool(ends.iloc[-2] <= truth[name] <= ends.iloc[-1])

    return {
        "Ratio": holds(ratios.loc["ratio"], "ratio"),
        "Odds ratio": holds(ratios.loc["odds_ratio"], "odds_ratio"),
        "One of three subgroups": holds(groups.conf_int().iloc[0], "effect"),
        "Equal subgroups not rejected": groups.equality_pvalue > 0.05,
        "Sampling weights": holds(weighted.fit(method).conf_int().iloc[0], "effect"),
    }
