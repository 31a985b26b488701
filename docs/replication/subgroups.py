"""The coverage of subgroups after pairs on a score, with the pairs kept and matched again."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit

from docs.replication.studies import Cell, Runner
from te_match import MatchATET
from te_match.common.statements import quietly

FORMULA = "~ d | x + z + g + C(k)"
PAIRS: dict[str, Any] = {"preset": "matchit", "caliper": 0.2}
N_RESAMPLES = 199


class Setting(NamedTuple):
    """How one row's samples are drawn and matched."""

    n_rows: int = 2000
    # The effect on y in each level of g.
    effects: tuple[float, float] = (0.0, 0.0)
    options: dict[str, Any] = PAIRS
    has_clusters: bool = False
    is_survey: bool = False
    is_random: bool = False


SETTINGS = {
    "No effect": Setting(),
    "Effects of 1 and 2": Setting(effects=(1.0, 2.0)),
    "600 rows": Setting(n_rows=600),
    "With replacement": Setting(options={"metric": "propensity"}),
    "Clusters": Setting(options=PAIRS | {"cluster": "site"}, has_clusters=True),
    "Sampling weights": Setting(options=PAIRS | {"sampling_weights": "w"}, is_survey=True),
    "Coefficients at random": Setting(is_random=True),
}
# Each fits a statistic to a design, by a method and its options.
STATISTICS: dict[str, Callable[..., Any]] = {
    "Mean": lambda design, by, **how: design.with_outcome("y").fit(by, **how),
    "0/1 outcome": lambda design, by, **how: design.with_outcome("high").fit(by, **how),
    "Rate": lambda design, by, **how: design.with_outcome("e", exposure="t").fit(by, **how),
    "Risk at a time": lambda design, by, **how: design.survival("t", "e").risk(1, by, **how),
    "Restricted mean": lambda design, by, **how: design.survival("t", "e").restricted_mean(
        1, by, **how
    ),
    "Median": lambda design, by, **how: design.survival("t", "e").median(by, **how),
    "Hazard ratio": lambda design, by, **how: design.survival("t", "e").log_hazard_ratio(by, **how),
}
METHODS = ("ai", "sandwich", "wild", "permutation-t")
# The others have only the first method, which is their default.
BY_EVERY_METHOD = ("Mean", "0/1 outcome", "Hazard ratio")


def subgroups(run: Runner) -> Iterator[Cell]:
    for name in SETTINGS:
        runs = _runs(run, name, _mean_in_levels)
        for column, values in runs.items():
            panel = "estimates" if "estimate" in column else "designs"
            if panel == "designs" or name == "No effect":
                scale = 1 if panel == "estimates" else 100
                yield "subgroups", panel, name, column, scale * values.mean(), scale * values.sem()


def subgroup_statistics(run: Runner) -> Iterator[Cell]:
    for (name, column), values in _runs(run, "statistics", _statistics_in_levels).items():
        yield "subgroups", "statistics", name, column, 100 * values.mean(), 100 * values.sem()


def _runs(run: Runner, name: str, one_run: Callable[..., dict[Any, float]]) -> pd.DataFrame:
    print(name, flush=True)
    return pd.DataFrame(
        joblib.Parallel(run.n_jobs)(
            joblib.delayed(one_run)(np.random.default_rng([*name.encode(), number]), name)
            for number in range(run.n_runs)
        )
    )


def draw(rng: np.random.Generator, setting: Setting) -> pd.DataFrame:
    """Patients whose treatment and outcomes depend on x and z, and on the groups g and k.

    The treatment can affect only y.
    """
    n = setting.n_rows
    x, z, noise = rng.standard_normal((3, n))
    share = rng.uniform(0.25, 0.75) if setting.is_random else 0.5
    g = 1 * (rng.random(n) < share)
    k = rng.integers(3, size=n)
    terms = np.column_stack([x, z, g - share, k - 1])
    on_treatment = np.array([0.5, 0.3, 0.3, 0.2])
    on_outcome = np.array([0.5, 0.5, 3.0, 0.5])
    if setting.is_random:
        on_treatment = rng.uniform(-0.6, 0.6, 4)
        on_outcome = rng.normal(0, [0.5, 0.5, 2, 1])
    d = 1 * (rng.random(n) < expit(terms @ on_treatment - 1.7))
    site = rng.integers(100, size=n)
    y = terms @ on_outcome + noise + d * np.take(setting.effects, g)
    if setting.has_clusters:
        y += d * rng.normal(0, 0.7, 100)[site]
    time = rng.exponential(np.exp(-0.4 * x - 0.2 * z - 0.8 * g))
    end = rng.uniform(0.5, 5, n)
    data = pd.DataFrame({"x": x, "z": z, "g": g, "k": k, "d": d, "y": y, "site": site})
    data = data.assign(t=np.minimum(time, end), e=1 * (time < end))
    data["high"] = 1 * (rng.random(n) < expit(0.5 * x + 0.5 * z + g - 1))
    if not setting.is_survey:
        return data
    chance = 0.4 + 0.6 * expit(2 * z)
    return data.assign(w=1 / chance)[rng.random(n) < chance]


def _covered(result: Any, truth: Any, **options: Any) -> np.ndarray:
    """Whether each interval holds its true value. One that is missing does not."""
    lower, upper = result.conf_int(**options).to_numpy().T
    return (lower <= truth) & (truth <= upper)


def _mean_in_levels(rng: np.random.Generator, name: str) -> dict[str, float]:
    """One sample's levels of g and k, by the model's default method of inference."""
    setting = SETTINGS[name]
    with quietly():
        res = MatchATET.from_formula(f"y {FORMULA}", draw(rng, setting), **setting.options).fit()
        kept = res.subgroups("g", rematch=False)
        # If the effect varies with g, that in a level of k depends on who was matched.
        is_constant = not np.ptp(setting.effects)
        levels = res.subgroups(["g", "k"] if is_constant else "g")
    truth = np.array([*setting.effects, 0, 0, 0])[: len(levels.params)]
    covered = _covered(levels, truth)
    gap = np.r_[-1, 1, np.zeros(len(truth) - 2)]
    found = {
        "Pairs kept": _covered(kept, truth[:2]).mean(),
        "Levels of g": covered[:2].mean(),
        "Levels of k": covered[2:].mean() if is_constant else np.nan,
        "Difference in g": _covered(levels.lincom(gap), gap @ truth).item(),
        "Across variables": np.nan,
        "All at once": _covered(levels, truth, simultaneous=True).all(),
    }
    if is_constant:
        found["Across variables"] = _covered(levels.lincom("g[1] - k[2]"), 0).item()
    for level in (0, 1):
        found[f"Kept, estimate for g = {level}"] = kept.params.iloc[level]
    for level in (0, 1):
        found[f"Matched again, estimate for g = {level}"] = levels.params.iloc[level]
    return {column: float(value) for column, value in found.items()}


def _statistics_in_levels(rng: np.random.Generator, _: str) -> dict[tuple[str, str], float]:
    """The share of one sample's two levels of g that do not reject 0, by statistic and method."""
    found = {}
    with quietly():
        design = MatchATET.from_formula(FORMULA, draw(rng, Setting()), **PAIRS)
        for name, fit in STATISTICS.items():
            for method in METHODS if name in BY_EVERY_METHOD else METHODS[:1]:
                is_drawn = method in ("wild", "permutation-t")
                options = {"rng": rng, "n_resamples": N_RESAMPLES} if is_drawn else {}
                res = fit(design, method, **options)
                if method == METHODS[0]:
                    kept = res.subgroups("g", rematch=False)
                    found[name, "Pairs kept, ai"] = (kept.pvalues > 0.05).mean()
                found[name, method] = (res.subgroups("g").pvalues > 0.05).mean()
    return found
