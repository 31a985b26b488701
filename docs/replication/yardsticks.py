"""The recommended analysis on designs drawn at random, and on the ACIC 2016 competition."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import causaldata
import joblib
import numpy as np
import pandas as pd

from docs.replication.coverage import FLEXIBLE, RECOMMENDED, percent
from docs.replication.studies import Cell, Runner
from te_match import MatchATET, MatchWarning
from te_match.common.statements import quietly
from te_match.common.words import counted
from te_match.simulation import RandomDesign
from tests.designs.failures import HiddenZone, LongTail, RandomZone
from tests.designs.skewed_noise import RandomSkewedNoise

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
        shown = runs if options is RECOMMENDED else runs.drop(columns="warned")
        yield from _scores("random", row, shown)


def neighbours(run: Runner) -> Iterator[Cell]:
    """The preset with other numbers of neighbours, on the same designs and samples."""
    trainees = causaldata.nsw_mixtape.load_pandas().data.query("treat == 1")
    survey = pd.concat([trainees, causaldata.cps_mixtape.load_pandas().data], ignore_index=True)
    formula = "~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"
    for number in (1, 4, 16):
        options: dict[str, Any] = RECOMMENDED | {"n_neighbors": number}
        runs = run("neighbours", RandomDesign(), "auto", model_options=options, by_run=True)
        row = counted(number, "neighbour")
        yield from _scores("neighbours", row, runs)
        with quietly():
            balance = MatchATET.from_formula(formula, survey, **options).balance()
        worst = 100 * balance["after", "std_diff"].abs().max()
        yield "yardsticks", "neighbours", row, "Imbalance on the CPS", worst, 0


def zones(run: Runner) -> Iterator[Cell]:
    sign = HiddenZone("x1 * x2 * x3 > 0")
    cases: dict[str, Any] = {
        "A disc": HiddenZone("x1**2 + x2**2 < 1"),
        "A three-way sign": sign,
        "Zones drawn at random": RandomZone(),
    }
    for row, design in cases.items():
        runs = run(row, design, "auto", model_options=RECOMMENDED, by_run=True)
        yield from _scores("zones", row, runs)
    for row, design in (
        ("A three-way sign", replace(sign, is_known=True)),
        ("Zones drawn at random", RandomZone(is_known=True)),
    ):
        runs = run(row, design, "auto", model_options=RECOMMENDED, by_run=True)
        yield from _scores("zones", f"{row}, with the rule in the formula", runs)


def tails(run: Runner) -> Iterator[Cell]:
    """Four designs, the first with each remedy that the warning names, and then skewed noise."""
    cases = {
        f"{n_treated} treated, z {'seen' if is_seen else 'unseen'}": LongTail(n_treated, is_seen)
        for n_treated in (30, 50)
        for is_seen in (False, True)
    }
    for row, design in cases.items():
        runs = run(row, design, "auto", model_options=RECOMMENDED, by_run=True)
        yield from _scores("tails", row, runs)
    row, design = next(iter(cases.items()))
    runs = run(row, replace(design, cap=5), "auto", model_options=RECOMMENDED, by_run=True)
    yield from _scores("tails", f"{row}: the outcome capped at 5", runs)
    medians = joblib.Parallel(run.n_jobs)(
        joblib.delayed(_median_fit)(design, seed) for seed in range(run.n_runs)
    )
    runs = pd.DataFrame(medians).assign(truth=design.difference_in(np.median))
    yield from _scores("tails", f"{row}: the median", runs)
    row = "Lognormal noise in both arms"
    runs = run(row, RandomSkewedNoise(), "auto", model_options=RECOMMENDED, by_run=True)
    yield from _scores("tails", row, runs)


def _median_fit(design: LongTail, seed: int) -> dict[str, Any]:
    data = design.sample(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MatchWarning)
        res = MatchATET.from_formula(design.formula, data, **RECOMMENDED).fit()
        caught.clear()
        median = res.quantiles([0.5])
    lower, upper = median.conf_int().iloc[0]
    estimate = median.params.item()
    return {"estimate": estimate, "ci_lower": lower, "ci_upper": upper, "warned": bool(caught)}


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
