"""The grid of models that both packages can fit."""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from causaldata import nsw_mixtape

from te_match import MatchATC, MatchATE, MatchATET

MODELS = {"ATET": MatchATET, "ATE": MatchATE, "ATC": MatchATC}
COVARIATES = ["a", "b", "c"]
MATRIX = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 0.3]])
VARIANCES: list[dict[str, Any]] = [
    {},
    {"conditional": True},
    {"variance_neighbors": 1},
    {"variance_neighbors": 4, "conditional": True},
    {"homoskedastic": True},
    {"homoskedastic": True, "conditional": True},
]


def nsw_experiment() -> pd.DataFrame:
    """The numeric columns of LaLonde's experiment, in Dehejia and Wahba's sample."""
    return nsw_mixtape.load_pandas().data.select_dtypes("number").astype(float)


@cache
def dataset(name: str) -> pd.DataFrame:
    """Outcome y, treatment d, covariates a to c, strata g and counts w."""
    # Unlike a Generator's, this stream is the same in every numpy version.
    rng = np.random.RandomState(2008)
    if name == "lalonde":
        nsw = nsw_experiment()
        nsw[["re75", "re78"]] /= 1000
        names = {"re78": "y", "treat": "d", "age": "a", "educ": "b", "re75": "c", "marr": "g"}
        return nsw.rename(columns=names)[list(names.values())].assign(w=rng.randint(1, 4, len(nsw)))
    n = 180
    a, b, c = rng.randint(0, 5, (3, n)) / 2 if name == "ties" else rng.normal(1, 0.8, (3, n))
    b, g = b + (a if name == "ties" else a / 2), rng.randint(0, 3, n)
    d = 1.0 * (rng.uniform(size=n) < 1 / (1 + np.exp(1.4 - 0.6 * a)))
    y = a + b * c + g + d * (1 + a) + rng.normal(size=n) * (1 + d)
    return pd.DataFrame({"y": y, "d": d, "a": a, "b": b, "c": c, "g": g, "w": rng.randint(1, 4, n)})


@dataclass(frozen=True)
class Case:
    """One set of matches."""

    data: str
    estimand: str
    metric: str
    n_neighbors: int
    variant: str

    def __str__(self) -> str:
        return f"{self.data}-{self.estimand}-{self.metric}-{self.n_neighbors}-{self.variant}"

    @property
    def options(self) -> dict[str, Any]:
        metric = MATRIX if self.metric == "matrix" else self.metric
        return {"metric": metric, "n_neighbors": self.n_neighbors} | VARIANTS[self.variant]

    @property
    def fits(self) -> list[tuple[bool, dict[str, Any]]]:
        """The bias adjustment and variance options that R has for these matches."""
        if "greedy" in self.variant:
            return [(False, {})]
        every = list(itertools.product((False, True), VARIANCES))
        # The variants take five of the twelve, which between them use each option.
        return every if self.variant == "plain" else [every[i] for i in (0, 3, 4, 6, 11)]

    def model(self, bias_adjust: bool = False) -> Any:
        formula, data = "y ~ d | a + b + c", dataset(self.data)
        return MODELS[self.estimand].from_formula(
            formula, data, bias_adjust=bias_adjust, **self.options
        )


_GREEDY = {"replace": False, "assignment": "greedy"}
VARIANTS: dict[str, dict[str, Any]] = {
    "plain": {},
    "tolerance": {"tie_tolerance": 0.0123},
    "exact": {"exact": "g"},
    "caliper": {"caliper": 0.8},
    "exact-named-caliper": {"exact": "g", "caliper": {"a": 0.45}},
    "weights": {"freq_weights": "w"},
    "greedy": _GREEDY,
    "greedy-exact-caliper": _GREEDY | {"exact": "g", "caliper": 0.8},
}
METRICS = ["inverse-variance", "mahalanobis", "euclidean", "matrix", "propensity", "prognostic"]


def _is_shared(case: Case) -> bool:
    if "greedy" in case.variant:
        # R breaks ties at random, and the controls must suffice.
        return case.data == "continuous" and case.estimand == "ATET" and case.n_neighbors == 1
    # R's weighted covariance for the Mahalanobis metric is not that of repeated rows.
    return not (case.variant == "weights" and case.metric == "mahalanobis")


_GRID = itertools.product(("lalonde", "continuous", "ties"), MODELS, METRICS, (1, 3), VARIANTS)
CASES = [case for case in itertools.starmap(Case, _GRID) if _is_shared(case)]
