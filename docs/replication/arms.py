"""The coverage of comparisons among several arms, and the size of the test that they are equal."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special

from docs.replication.studies import Cell, Runner
from te_match import MatchArms, MatchWarning
from te_match.simulation import RandomDesign

_N_COVARIATES = 4


@dataclass(frozen=True, eq=False)
class Case:
    """A population with several arms, and how a sample from it is analysed."""

    n: int
    # Each arm's log odds at the covariates' mean, and its effect there.
    log_odds: tuple[float, ...] = (0, 0, 0)
    effects: tuple[float, ...] = (0, 0.5, 1)
    curvature: float = 0.0
    # How much the effects, and the log of the noise's spread, differ between units and arms.
    heterogeneity: float = 0.5
    outcome: str = "number"
    n_clusters: int = 0
    options: dict[str, Any] = field(default_factory=dict)

    def chances(self, x: np.ndarray) -> np.ndarray:
        """Each unit's probability of each arm. The arms lie on a circle in two covariates."""
        angles = 2 * np.pi * np.arange(len(self.effects)) / len(self.effects)
        pull = x[:, :2] @ [np.cos(angles), np.sin(angles)]
        return special.softmax(self.log_odds + pull / 2, axis=1)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Each unit's expected outcome in each arm; for a time, its log hazard."""
        base = x @ 0.8 ** np.arange(x.shape[1])
        base += self.curvature * (x[:, 0] ** 2 - 1 + x[:, 0] * x[:, 1] + np.sin(2 * x[:, 1]))
        slopes = self.heterogeneity * np.linspace(-1, 1, len(self.effects))
        means = base[:, None] + self.effects + x[:, :1] * slopes
        return special.expit(means / 2 - 1) if self.outcome == "0/1" else means


CASES = {
    "Drawn at random, 500 to 3,000 units": None,
    "Three arms, 600": Case(600),
    "Five arms, one of 5%, large effects, 1,000": Case(1000, (0, 0, 0, 0, -1.5), (0, 4, -4, 8, 1)),
    "Repeated cross-sections, 400": Case(
        400, (0.7, 0.5, 0, -0.2), (0, 1, -0.5, 1), options={"among": 3}
    ),
    "On the score, 600": Case(600, options={"metric": "propensity"}),
    "60 clusters, survey weights, 600": Case(
        600, n_clusters=60, options={"cluster": "clinic", "sampling_weights": "weight"}
    ),
    "A 0/1 outcome, 600": Case(600, outcome="0/1"),
    "Hazard ratios, 600": Case(600, effects=(0, 0, 0), heterogeneity=0, outcome="time"),
    "A curved outcome, three arms, 600": Case(600, curvature=0.5),
    "A curved outcome, two arms, 400": Case(400, (0, 0), (0, 1), curvature=0.5),
}


def split_controls(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, dict[str, Any]]:
    """A sample from a new `RandomDesign`, whose controls are split in two by their first covariate.

    It also gives the true effects of the second and third arms, and the model's options.
    """
    design = RandomDesign().draw(rng)
    data = design.sample(rng)
    is_second = (data["d"] == 0) & (rng.random(len(data)) < special.expit(data["x1"] / 2))
    effect = rng.normal()
    data = data.assign(arm=2 * data["d"] + is_second, y=data["y"] + effect * is_second)
    if rng.random() < 0.5:
        return data, np.array([effect, design.true_effect("ATE")]), {}
    return data, np.array([effect, design.true_effect("ATET")]), {"among": 2}


def draw(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """A sample. Any clusters share a shock to the outcome, and much of the draw of their arms."""
    x = rng.normal(size=(case.n, _N_COVARIATES))
    clinic = rng.integers(case.n_clusters or 1, size=case.n)
    luck = rng.random(case.n)
    shocks = np.zeros(case.n)
    if case.n_clusters:
        luck = np.where(rng.random(case.n) < 0.5, rng.random(case.n_clusters)[clinic], luck)
        shocks = rng.normal(0, 0.5, case.n_clusters)[clinic]
    arm = (luck[:, None] > case.chances(x).cumsum(axis=1)[:, :-1]).sum(axis=1)
    mean = case.means(x)[np.arange(case.n), arm]
    spread = np.exp(case.heterogeneity * np.linspace(-0.5, 0.5, len(case.effects)))[arm]
    data = pd.DataFrame(x).add_prefix("x").assign(arm=arm, clinic=clinic)
    data["weight"] = rng.uniform(0.5, 2, case.n)
    if case.outcome == "time":
        failure = rng.exponential(np.exp(-0.3 * mean))
        end = rng.uniform(0.5, 3, case.n)
        return data.assign(time=np.minimum(failure, end), event=failure < end)
    if case.outcome == "0/1":
        return data.assign(y=1 * (rng.random(case.n) < mean))
    return data.assign(y=mean + shocks + spread * rng.normal(size=case.n))


@cache
def _population() -> np.ndarray:
    """Evenly spread normal covariates, over which the true means are integrated."""
    from scipy.stats import qmc

    uniforms = qmc.Sobol(_N_COVARIATES, seed=0).random_base2(14)
    return special.ndtri(uniforms + 2.0**-31)


def true_means(case: Case) -> np.ndarray:
    """Each arm's mean in the target population. With times, no arm has any effect."""
    x = _population()
    among = case.options.get("among")
    weights = None if among is None else case.chances(x)[:, among]
    return np.average(case.means(x), axis=0, weights=weights)


def covered(case: Case | None, seed: list[int]) -> dict[str, float]:
    """By column, the share of one sample's intervals that cover, or whether its test passes."""
    rng = np.random.default_rng(seed)
    if case is None:
        data, truth, options = split_controls(rng)
    else:
        data = draw(case, rng)
        means = true_means(case)
        truth = means[1:] - means[0]
        options = case.options
    covariates = " + ".join(data.filter(regex=r"^x\d"))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", MatchWarning)
        design = MatchArms.from_formula(
            f"~ arm | {covariates}", data, preset="recommended", **options
        )
        res: Any
        if "time" in data:
            res = design.survival("time", "event").log_hazard_ratio()
        else:
            res = design.with_outcome("y").fit()
        warns = bool(raised)
        # A row for each pair of arms, with its weights on the effects against the first.
        pairs = itertools.combinations(np.eye(len(truth) + 1)[:, 1:], 2)
        weights = np.array([later - earlier for earlier, later in pairs])
        found = {
            "Differences": _share_inside(res.t_test(weights).conf_int(), weights @ truth),
            "Test of equality": res.wald_test((np.eye(len(truth)), truth)).pvalue >= 0.05,
        }
        if case and case.outcome != "time":
            found["Arms' means"] = _share_inside(res.arms[["ci_lower", "ci_upper"]], means)
        if case and case.outcome == "0/1":
            ratios = res.contrasts().xs("ratio", level=1)[["ci_lower", "ci_upper"]]
            found["Risk ratios"] = _share_inside(ratios, means[1:] / means[0])
        if len(truth) == 3:
            twice = np.array([[-1, -1, 1]])
            found["Double difference"] = _share_inside(res.t_test(twice).conf_int(), twice @ truth)
    return found | {"Warns": warns}


def _share_inside(ends: Any, values: np.ndarray) -> float:
    lower, upper = np.transpose(ends.to_numpy() if isinstance(ends, pd.DataFrame) else ends)
    return float(np.mean((lower <= values) & (values <= upper)))


def arms(run: Runner) -> Iterator[Cell]:
    columns = ["Differences", "Test of equality", "Arms' means", "Double difference", "Risk ratios"]
    for number, (row, case) in enumerate(CASES.items()):
        print("arms", row, flush=True)
        runs = joblib.Parallel(run.n_jobs)(
            joblib.delayed(covered)(case, [number, n]) for n in range(run.n_runs)
        )
        for column, shares in pd.DataFrame(runs, columns=[*columns, "Warns"]).items():
            known = shares.dropna().astype(float)
            yield "arms", "", row, column, 100 * known.mean(), 100 * known.sem()
