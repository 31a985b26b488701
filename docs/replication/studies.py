"""The simulations. Each study gives a row for each table cell: ``value`` and its ``error``."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from te_match import MatchATET
from te_match.inference import AbadieImbens, Block, BlockDifference, Efron, MOutOfN
from te_match.inference.registry import METHODS
from te_match.simulation import AbadieImbensDesign, DeLunaDesign, FermanDesign, monte_carlo

# At this ratio of treated units to controls the Efron bootstrap happens to be right.
_E = math.exp(-1)
LUCKY_RATIO = 4 * (1 - _E) * _E / (3 - 8 * _E + 2 * _E**2)
RATIOS = (10, 5, LUCKY_RATIO, 2, 1, 0.5, 0.2, 0.1)
FERMAN_COLUMNS = [(neighbors, controls) for neighbors in (1, 2, 4, 10) for controls in (50, 500)]
MECHANISMS = ("1a", "1b", "2a", "2b", "3a", "3b")

Cell = tuple[str, str, Any, Any, float, float]
CELL_FIELDS = ["table", "panel", "row", "column", "value", "error"]


@dataclass(frozen=True)
class Runner:
    n_runs: int
    n_jobs: int

    def __call__(
        self, label: str, design: Any, methods: Any, model: Any = MatchATET, **options: Any
    ) -> pd.DataFrame:
        """One simulation, seeded by its label so that cells are independent and repeatable."""
        print(label, flush=True)
        seed = zlib.crc32(label.encode())
        return monte_carlo(
            design, model, methods, self.n_runs, rng=seed, n_jobs=self.n_jobs, **options
        )


def walsh_design(n_units: int, ratio: float) -> AbadieImbensDesign:
    n_treated = math.floor(n_units * ratio / (1 + ratio) + 1e-9)
    return AbadieImbensDesign(n_treated, n_units - n_treated)


def walsh_bootstrap(gamma: float, ratio: float) -> MOutOfN:
    """The paper splits a resample by the nominal ratio, not by the rounded sizes of the arms."""
    resample = walsh_design(math.floor(2000**gamma), ratio)
    return MOutOfN(sizes=(resample.n_treated, resample.n_controls), center="estimate")


def walsh(run: Runner) -> Iterator[Cell]:
    """Tables 1 to 3, and every run's variance for Figures 1 and 2."""
    for column, ratio in enumerate(RATIOS, 1):
        for n_units in (100, 250, 500, 1000, 2000):
            design = walsh_design(n_units, ratio)
            yield "walsh 1", "variance", n_units, column, design.exact_variance, 0
            runs = run(f"walsh 2, {n_units}, {ratio:.2f}", design, "ai", by_run=True)
            squares = design.n_treated * (runs["estimate"] - runs["estimate"].mean()) ** 2
            yield (
                "walsh 2",
                "variance",
                n_units,
                column,
                squares.sum() / (len(runs) - 1),
                squares.sem(),
            )
        exact_ratio = AbadieImbensDesign(round(ratio * 10**9), 10**9)
        yield "walsh 3", "variance", "efron limit", column, exact_ratio.bootstrap_limit, 0
        methods = {"efron": Efron()} | {
            f"m-out-of-n {gamma}": walsh_bootstrap(gamma, ratio) for gamma in (0.4, 0.5, 0.6, 0.7)
        }
        runs = run(f"walsh 3, {ratio:.2f}", design, methods, n_resamples=1000, by_run=True)
        for method, errors in runs.groupby("method", sort=False)["std_err"]:
            variances = design.n_treated * errors**2
            yield "walsh 3", "variance", method, column, variances.mean(), variances.sem()
            if method in ("efron", "m-out-of-n 0.6"):
                yield from (("figures", "variance", method, column, v, 0) for v in variances)


def ferman(run: Runner) -> Iterator[Cell]:
    """Tables 1 to 5. Table 2 comes from Table 1's runs: a shifted null is a constant effect."""
    tests = ["permutation", "sign-change", "rothe"]
    tables: dict[int, tuple[dict[str, Any], bool, list[str]]] = {
        1: ({}, False, ["ai", *tests, "wild"]),
        3: ({"selection": True}, False, tests),
        4: ({"selection": True, "n_covariates": 2}, False, tests),
        5: ({"selection": True}, True, tests[:2]),
    }
    for number, (settings, bias_adjust, methods) in tables.items():
        for n_treated in (5, 10, 25, 50):
            for column, (n_neighbors, n_controls) in enumerate(FERMAN_COLUMNS, 1):
                found = run(
                    f"ferman {number}, {n_treated}, {n_controls}, {n_neighbors}",
                    FermanDesign(n_treated, n_controls, **settings),
                    methods,
                    model_options={"n_neighbors": n_neighbors, "bias_adjust": bias_adjust},
                    n_resamples=999,
                    shift=0.5 if number == 1 else None,
                )
                table, place = f"ferman {number}", (n_treated, column)
                for measure in ("bias", "mse") if number > 1 else ():
                    yield table, measure, *place, *_measured(found.iloc[0], measure, 1000)
                for method in methods:
                    if method == "rothe" and n_neighbors == 1:
                        continue
                    yield table, method, *place, *_measured(found.loc[method], "rejection_rate")
                    if number == 1 and method in tests:
                        yield "ferman 2", method, *place, *_measured(found.loc[method], "power")


def de_luna(run: Runner) -> Iterator[Cell]:
    """Their Section 4: the variance of root-n times the estimate, and coverage, given x."""
    methods = {
        "ai, conditional": AbadieImbens(conditional=True),
        "ai": AbadieImbens(),
        "block": Block(),
        "block-difference": BlockDifference(),
    }
    for n_treated in (500, 2000):
        for mechanism in MECHANISMS:
            row, design = f"{mechanism}, n = {n_treated:,}", DeLunaDesign(mechanism, n_treated)
            runs = run(f"de luna {row}", design, methods, by_run=True)
            # Both outcomes have variance 1, so given x the truth is a sum of squared weights.
            weights = MatchATET.from_formula(design.formula, design.sample(0)).fit().weights
            yield "de luna", "variance", row, "truth", (weights**2).sum() / n_treated, 0
            for method, own in runs.groupby("method", sort=False):
                for panel, values in (
                    ("variance", n_treated * own["std_err"] ** 2),
                    ("90% coverage", own["pvalue_at_truth"] > 0.10),
                    ("95% coverage", own["pvalue_at_truth"] > 0.05),
                ):
                    yield "de luna", panel, row, method, values.mean(), values.sem()


def methods(run: Runner) -> Iterator[Cell]:
    """Every method's size, and its power at 2.5 of the estimate's standard deviations."""
    # The studentised permutation test has a study of its own.
    names = [name for name in METHODS if name != "permutation-t"]
    for row, (design, options) in METHOD_CASES.items():
        pilot = run(f"pilot {row}", design, "ai", model_options=options, by_run=True)
        shift = 2.5 * pilot["estimate"].std()
        found = run(
            f"methods {row}", design, names, model_options=options, shift=shift, n_resamples=399
        )
        for method, own in found.iterrows():
            # A method that refuses most samples has no rate worth printing.
            shown = 1 if own["n_runs"] >= 0.9 * run.n_runs else np.nan
            yield (
                "methods",
                "size",
                row,
                method,
                shown * (1 - own["coverage"]),
                own["coverage_mc_error"],
            )
            yield "methods", "power", row, method, *_measured(own, "power", shown)


class NoisyTreated(FermanDesign):
    """Treatment triples the outcome's spread, which breaks the permutation test's sharp null."""

    def sample(self, rng: Any = None) -> pd.DataFrame:
        data = super().sample(rng)
        return data.assign(y=data["y"] * (1 + 2 * data["d"]))


_ADJUSTED = {"n_neighbors": 4, "bias_adjust": True}
METHOD_CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "AI 1000/200": (AbadieImbensDesign(1000, 200), {}),
    "AI 500/500": (AbadieImbensDesign(500, 500), {}),
    "AI 200/1000": (AbadieImbensDesign(200, 1000), {}),
    **{f"dL {mechanism}": (DeLunaDesign(mechanism), {}) for mechanism in MECHANISMS},
    "F 5/500, M=1": (FermanDesign(5, 500), {}),
    "F 5/500, M=4": (FermanDesign(5, 500), {"n_neighbors": 4}),
    "F 10/500, M=4": (FermanDesign(10, 500), {"n_neighbors": 4}),
    "F 25/500, M=4": (FermanDesign(25, 500), {"n_neighbors": 4}),
    "F 50/500, M=4": (FermanDesign(50, 500), {"n_neighbors": 4}),
    "F 50/50, M=1": (FermanDesign(50, 50), {}),
    "F 25/50, M=4": (FermanDesign(25, 50), {"n_neighbors": 4}),
    "F 10/500, M=4, noisy": (NoisyTreated(10, 500), {"n_neighbors": 4}),
    "F 200/500, M=4, k=4": (FermanDesign(200, 500, True, n_covariates=4), {"n_neighbors": 4}),
    "F 200/500, M=4, k=4, adjusted": (FermanDesign(200, 500, True, n_covariates=4), _ADJUSTED),
}


def _measured(row: pd.Series, measure: str, unit: float = 1) -> tuple[float, float]:
    return unit * row[measure], unit * row[f"{measure}_mc_error"]
