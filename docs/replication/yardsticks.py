"""The recommended analysis on designs drawn at random, and on the ACIC 2016 competition."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from docs.replication.coverage import FLEXIBLE, RECOMMENDED, percent
from docs.replication.studies import Cell, Runner
from te_match import MatchATET, MatchWarning
from te_match.simulation import RandomDesign

_ANALYSES: dict[str, dict[str, Any]] = {
    "The preset": RECOMMENDED,
    "Flexible, from the matches alone": FLEXIBLE,
    "Linear adjustment": {"n_neighbors": 4, "bias_adjust": True},
}
_ENTRANTS_SHOWN = 3


def random_designs(run: Runner) -> Iterator[Cell]:
    """Every analysis meets the same designs and samples."""
    for row, options in _ANALYSES.items():
        runs = run("random designs", RandomDesign(), "auto", model_options=options, by_run=True)
        yield from _scores("random", row, runs)


@dataclass(frozen=True)
class HiddenZone:
    """The outcome jumps by 3 in a zone where the chance of treatment is 0.6 instead of 0.2."""

    rule: str
    formula = "y ~ d | x1 + x2 + x3 + x4"

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        data = pd.DataFrame(rng.standard_normal((1000, 4)), columns=["x1", "x2", "x3", "x4"])
        inside = data.eval(self.rule)
        treated = rng.random(len(data)) < np.where(inside, 0.6, 0.2)
        return data.assign(d=treated, y=3 * inside + rng.standard_normal(len(data)))

    def true_effect(self, estimand: str) -> float:
        return 0.0


def zones(run: Runner) -> Iterator[Cell]:
    for row, rule in (("A disc", "x1**2 + x2**2 < 1"), ("A three-way sign", "x1 * x2 * x3 > 0")):
        runs = run(row, HiddenZone(rule), "auto", model_options=RECOMMENDED, by_run=True)
        yield from _scores("zones", row, runs)


def acic(run: Runner, folder: Path) -> Iterator[Cell]:
    """Errors are from the sample's effect on the treated, in standard deviations of the outcome."""
    covariates, samples, truths, entrants = (
        pd.read_csv(folder / name)
        for name in ("covariates.csv.gz", "samples.csv.gz", "truth.csv", "entrants.csv.gz")
    )
    entrants = entrants.rename(columns={"lower": "ci_lower", "upper": "ci_upper"})
    for replication, own in truths.groupby("replication"):
        print("acic", replication, flush=True)
        frames = (
            covariates.assign(d=samples[f"z_{s}_{replication}"], y=samples[f"y_{s}_{replication}"])
            for s in own["setting"]
        )
        found = joblib.Parallel(run.n_jobs)(map(joblib.delayed(_acic_fits), frames))
        panel = f"acic {replication}"
        for row in found[0]:
            fits = pd.DataFrame([fit[row] for fit in found], own.index).join(own)
            yield from _scores(panel, row, _standardised(fits))
        published = {
            f"Entrant `{name}`": _standardised(fits)
            for name, fits in entrants.merge(own).groupby("method")
        }
        for row in sorted(published, key=lambda name: _rmse(published[name]))[:_ENTRANTS_SHOWN]:
            yield from _scores(panel, row, published[row])


def _acic_fits(data: pd.DataFrame) -> dict[str, dict[str, Any]]:
    formula, rows = "y ~ d | " + " + ".join(data.filter(like="x_")), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MatchWarning)
        model = MatchATET.from_formula(formula, data, **RECOMMENDED)
        n_on_design = len(caught)
        for row, conditional in (("The preset", False), ("With `conditional=True`", True)):
            n_before = len(caught)
            res = model.fit("sandwich", conditional=conditional)
            lower, upper = res.conf_int().iloc[0]
            rows[row] = {
                "estimate": res.params.item(),
                "ci_lower": lower,
                "ci_upper": upper,
                "warned": n_on_design > 0 or len(caught) > n_before,
            }
    return rows


def _standardised(fits: pd.DataFrame) -> pd.DataFrame:
    scaled = fits[["estimate", "ci_lower", "ci_upper", "sample"]].div(fits["sd"], axis=0)
    return scaled.rename(columns={"sample": "truth"}).join(fits.filter(["warned"]))


def _rmse(runs: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((runs["estimate"] - runs["truth"]) ** 2)))


def _scores(panel: str, row: str, runs: pd.DataFrame) -> Iterator[Cell]:
    place = "yardsticks", panel, row
    covers = runs["truth"].between(runs["ci_lower"], runs["ci_upper"])
    yield *place, "RMSE", _rmse(runs), 0
    yield *place, "Covers", *percent(covers)
    yield *place, "Mean length", float((runs["ci_upper"] - runs["ci_lower"]).mean()), 0
    if "warned" in runs:
        yield *place, "Warns", *percent(runs["warned"])
        yield *place, "Misses in silence", *percent(~covers & ~runs["warned"])
