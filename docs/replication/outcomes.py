"""The coverage of survival statistics, quantiles and results pooled over imputations."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import te_match
from docs.replication.coverage import percent
from docs.replication.studies import Cell, Runner
from te_match import MatchATC, MatchATE, MatchATET, MatchWarning, NotApplicableError


class _Analysis(NamedTuple):
    model: Any
    options: dict[str, Any]
    # Whether it also gets the curves and the outer quantiles, which triple the work.
    in_full: bool = False


_PAIRS, _RECOMMENDED = {"preset": "matchit"}, {"preset": "recommended"}
_CLUSTERS, _SURVEY = {"cluster": "clinic"}, {"sampling_weights": "weight"}
ANALYSES = {
    "Pairs": _Analysis(MatchATET, _PAIRS, in_full=True),
    "Pairs, clusters": _Analysis(MatchATET, _PAIRS | _CLUSTERS),
    "Recommended": _Analysis(MatchATET, _RECOMMENDED, in_full=True),
    "ATE, clusters": _Analysis(MatchATE, _RECOMMENDED | _CLUSTERS),
    "ATC, survey weights": _Analysis(MatchATC, _RECOMMENDED | _SURVEY),
}
_COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
_FORMULA = "~ d | " + " + ".join(_COVARIATES)
_ROWS, _POPULATION, _CLINICS, _IMPUTATIONS = 1000, 2_000_000, 50, 5
# Survival times are Weibull. Censoring is uniform up to the first time, and certain at the second.
_SHAPE, _LAST_CENSORING, _END_OF_STUDY = 1.3, 15.0, 8.0
_HORIZON, _CURVE_TIMES = 5.0, (1.0, 6.0)
# With delayed entry, half of the patients come under observation at random up to this time.
_LAST_ENTRY = 3.0
_EARLY = 3.0
_PROBABILITIES = [0.1, 0.5, 0.9]
# Earnings are 0 for 22% of the treated, and would be 0 for 30% of them without treatment.
_NEAR_MASS_POINT = (0.3, 0.35, 0.4, 0.5)
_GRIDS = (0.05, 0.1, 0.2)


def outcomes(run: Runner) -> Iterator[Cell]:
    for panel, (one_run, names) in PANELS.items():
        for name in names:
            print("outcomes", panel, name, flush=True)
            truth = truth_for(ANALYSES[name].model.estimand)
            runs = joblib.Parallel(run.n_jobs)(
                joblib.delayed(one_run)(name, truth, generator(panel, name, number))
                for number in range(run.n_runs)
            )
            yield from cells(panel, name, runs)


def generator(panel: str, name: str, number: int) -> np.random.Generator:
    """Seeded by the cell and the run, so that cells are independent and repeatable."""
    return np.random.default_rng([zlib.crc32(f"{panel}, {name}".encode()), number])


def cells(panel: str, name: str, runs: list[dict[Any, Any]]) -> Iterator[Cell]:
    for label, events in pd.DataFrame(runs).items():
        row, column = label if isinstance(label, tuple) else (label, name)
        yield "outcomes", panel, row, column, *percent(events)


def draw(rng: np.random.Generator, n: int, *, clustered: bool = False) -> pd.DataFrame:
    """A clinic's patients share a shock to their outcomes, and another to their treatment."""
    x = np.r_[rng.standard_normal((3, n)), rng.random((2, n)) < 0.5]
    clinic = rng.integers(_CLINICS, size=n) if clustered else np.arange(n)
    shock, habit = rng.standard_normal((2, clinic.max() + 1))[:, clinic]
    d = rng.random(n) < expit(0.5 * x[0] + 0.3 * x[1] + 0.4 * x[3] + 0.5 * habit - 1.5)
    severity = 0.5 * x[0] + 0.3 * x[1] + 0.2 * x[2] + 0.3 * x[3] + 0.1 * x[0] ** 2 + 0.3 * shock
    rates = np.exp(severity - 2.7), np.exp(severity - 3.1 + 0.1 * x[0])
    lifetime = (rng.exponential(size=n) / np.where(d, rates[1], rates[0])) ** (1 / _SHAPE)
    censoring = np.minimum(rng.uniform(0, _LAST_CENSORING, n), _END_OF_STUDY)
    noise = rng.standard_normal(n)
    y0, y1 = severity + noise, severity + 0.4 + 0.1 * x[0] + 1.2 * noise
    columns = {"d": 1 * d, "clinic": clinic, "weight": 1 / (0.2 + 0.6 * expit(1.5 * x[0]))}
    columns |= {"time": np.minimum(lifetime, censoring), "event": lifetime <= censoring}
    columns |= {"y": np.where(d, y1, y0), "y0": y0, "y1": y1, "rate0": rates[0], "rate1": rates[1]}
    return pd.DataFrame(dict(zip(_COVARIATES, x, strict=True)) | columns)


@cache
def truth_for(estimand: str) -> dict[Any, Any]:
    """From the known hazards and potential outcomes of a large population, without te_match."""
    everyone = draw(np.random.default_rng(0), _POPULATION)
    focal = everyone if estimand == "ATE" else everyone[everyone["d"] == (estimand == "ATET")]
    grid = np.linspace(0, _END_OF_STUDY, 801)
    # Each curve is the mean over 2,000 equal slices of the population's rates.
    rates = (
        np.quantile(focal[name], (np.arange(2000) + 0.5) / 2000) for name in ("rate0", "rate1")
    )
    curves = np.array([np.exp(-np.outer(grid**_SHAPE, own)).mean(axis=1) for own in rates])
    middles, heights = (grid[1:] + grid[:-1]) / 2, (curves[:, 1:] + curves[:, :-1]) / 2
    seen = -np.diff(curves) * (1 - middles / _LAST_CENSORING)

    def cox_score(log_ratio: float) -> float:
        share = expit(log_ratio + np.log(heights[1] / heights[0]))
        return float(np.sum(seen[1] - seen.sum(axis=0) * share))

    gaps = heights[1] - heights[0]
    return {
        "survival": np.interp(_HORIZON, grid, curves[1] - curves[0]),
        "restricted mean": gaps[middles < _HORIZON].sum() * grid[1],
        "log hazard ratio": brentq(cox_score, -5, 5),
        "treated": np.interp(_CURVE_TIMES, grid, curves[1]),
        "control": np.interp(_CURVE_TIMES, grid, curves[0]),
        "mean": (focal["y1"] - focal["y0"]).mean(),
    } | {
        p: focal[["y0", "y1"]].quantile(p).to_numpy() for p in {*_PROBABILITIES, *_NEAR_MASS_POINT}
    }


def _holds(ends: Any, truth: Any) -> np.ndarray:
    lower, upper = np.asarray(ends).T
    return np.asarray((lower <= truth) & (truth <= upper))


def statistics_covered(
    name: str, truth: dict[Any, Any], rng: np.random.Generator
) -> dict[str, Any]:
    warnings.simplefilter("ignore", MatchWarning)
    model, options, in_full = ANALYSES[name]
    is_survey = "sampling_weights" in options
    data = draw(rng, _ROWS * (1 + is_survey), clustered="cluster" in options)
    if is_survey:
        data = data[rng.random(len(data)) < 1 / data["weight"]]
    design = model.from_formula(_FORMULA, data, **options)
    survival = design.survival("time", "event")
    fits = {
        "survival": survival.at(_HORIZON),
        "restricted mean": survival.restricted_mean(_HORIZON),
        "log hazard ratio": survival.log_hazard_ratio(),
    }
    found = {s.capitalize(): _holds(res.conf_int(), truth[s])[0] for s, res in fits.items()}
    probabilities = _PROBABILITIES if in_full else [0.5]
    quantiles = design.with_outcome("y").fit().quantiles(probabilities)
    effects = [np.diff(truth[p])[0] for p in probabilities]
    for p, holds in zip(probabilities, _holds(quantiles.conf_int(), effects), strict=True):
        found[f"Quantile {p}"] = holds
    if in_full:
        found["All three quantiles"] = _holds(quantiles.conf_int(simultaneous=True), effects).all()
        curves = survival.curves().reindex(_CURVE_TIMES, method="ffill")
        for arm in ("treated", "control"):
            bands = _holds(curves[[f"{arm}_lower", f"{arm}_upper"]], truth[arm])
            for time, holds in zip(_CURVE_TIMES, bands, strict=True):
                found[f"{arm.capitalize()} curve at {time:g}"] = holds
    notes = (note for res in fits.values() for note in res.inference.notes)
    return found | {"False alarm on censoring": any("are censored" in note for note in notes)}


def _other_rate(data: pd.DataFrame) -> np.ndarray:
    """Of a competing event, on which the treatment has no effect."""
    return np.exp(0.5 * data["x1"].to_numpy() + 0.3 * data["x3"].to_numpy() - 3.0)


def draw_cohort(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """The status is 1 for the event, 2 for a competing one, and 0 for censoring."""
    data = draw(rng, n)
    other = (rng.exponential(size=n) / _other_rate(data)) ** (1 / _SHAPE)
    return data.assign(
        status=np.where(other < data["time"], 2, data["event"]),
        time=np.minimum(data["time"], other),
        entry=np.maximum(rng.uniform(-_LAST_ENTRY, _LAST_ENTRY, n), 0),
    )


@cache
def cohort_truth() -> dict[str, Any]:
    """For all who are treated at time 0, even if they never enter; again without te_match."""
    treated = draw(np.random.default_rng(0), _POPULATION // 5).query("d == 1")
    grid = np.linspace(0, _END_OF_STUDY, 401)
    # With one shape for both hazards, a patient's share of each cause does not change over time.
    free, risks = np.zeros((2, 2, len(grid)))
    for arm in (0, 1):
        own = treated[f"rate{arm}"].to_numpy()
        total = own + _other_rate(treated)
        for place, time in enumerate(grid):
            left = np.exp(-total * time**_SHAPE)
            free[arm, place] = left.mean()
            risks[arm, place] = np.mean(own / total * (1 - left))
    middles = (grid[1:] + grid[:-1]) / 2
    heights = (free[:, 1:] + free[:, :-1]) / 2
    uncensored = 1 - middles / _LAST_CENSORING
    entered = np.minimum((1 + middles / _LAST_ENTRY) / 2, 1)

    def cox(observed: np.ndarray) -> float:
        seen = np.diff(risks) * observed
        log_odds = np.log(heights[1] / heights[0])
        return brentq(lambda b: np.sum(seen[1] - seen.sum(axis=0) * expit(b + log_odds)), -5, 5)

    return {
        "risk": np.interp(_HORIZON, grid, risks[1] - risks[0]),
        "median": np.diff([np.interp(0.5, 1 - own, grid) for own in free])[0],
        "ratio": cox(uncensored),
        "early ratio": cox(uncensored * (middles < _EARLY)),
        "ratio with entry": cox(uncensored * entered),
        "treated": np.interp(_CURVE_TIMES, grid, risks[1]),
        "control": np.interp(_CURVE_TIMES, grid, risks[0]),
    }


def cohort_covered(name: str, _: dict[Any, Any], rng: np.random.Generator) -> dict[str, Any]:
    warnings.simplefilter("ignore", MatchWarning)
    model, options, _in_full = ANALYSES[name]
    truth = cohort_truth()
    data = draw_cohort(rng, _ROWS)
    survival = model.from_formula(_FORMULA, data, **options).survival("time", "status", cause=1)
    design = model.from_formula(_FORMULA, data.query("entry < time"), **options)
    delayed = design.survival("time", "status", cause=1, entry="entry")
    fits = {
        "Risk of the cause": (survival.risk(_HORIZON), "risk"),
        "Median": (survival.median(), "median"),
        "Cause-specific log hazard ratio": (survival.log_hazard_ratio(), "ratio"),
        "The same until time 3": (survival.log_hazard_ratio(until=_EARLY), "early ratio"),
        "Delayed entry: risk": (delayed.risk(_HORIZON), "risk"),
        "Delayed entry: median": (delayed.median(), "median"),
        "Delayed entry: log hazard ratio": (delayed.log_hazard_ratio(), "ratio with entry"),
    }
    found = {row: _holds(res.conf_int(), truth[key])[0] for row, (res, key) in fits.items()}
    curves = survival.curves().reindex(_CURVE_TIMES, method="ffill")
    for arm in ("treated", "control"):
        bands = _holds(curves[[f"{arm}_lower", f"{arm}_upper"]], truth[arm])
        for time, holds in zip(_CURVE_TIMES, bands, strict=True):
            found[f"{arm.capitalize()} incidence at {time:g}"] = holds
    return found


def pooled_covered(name: str, truth: dict[Any, Any], rng: np.random.Generator) -> dict[str, Any]:
    """The main confounder is missing for about a third, more often if treated or if y is high."""
    warnings.simplefilter("ignore", MatchWarning)
    model, options, _ = ANALYSES[name]
    data = draw(rng, _ROWS)
    gaps = rng.random(_ROWS) < expit(0.4 * data["y"] + 0.5 * data["d"] - 1.1)
    fits = [
        model.from_formula("y " + _FORMULA, _imputed(data, gaps, rng), **options).fit()
        for _ in range(_IMPUTATIONS)
    ]
    return {
        "One imputation": _holds(fits[0].conf_int(), truth["mean"])[0],
        "Five imputations, pooled": _holds(te_match.pool(fits).conf_int(), truth["mean"])[0],
    }


def _imputed(data: pd.DataFrame, gaps: Any, rng: np.random.Generator) -> pd.DataFrame:
    """A draw of x1 from the posterior of its normal regression on everything else, in each arm."""
    x1 = data["x1"].to_numpy().copy()
    terms = np.c_[np.ones(len(data)), data[[*_COVARIATES[1:], "y"]], data["y"] ** 2]
    for arm in (0, 1):
        known, lost = (np.flatnonzero((data["d"] == arm) & rows) for rows in (~gaps, gaps))
        slopes, squares, rank, _ = np.linalg.lstsq(terms[known], x1[known], rcond=None)
        variance = squares[0] / rng.chisquare(len(known) - rank)
        covariance = variance * np.linalg.inv(terms[known].T @ terms[known])
        means = terms[lost] @ rng.multivariate_normal(slopes, covariance)
        x1[lost] = rng.normal(means, np.sqrt(variance))
    return data.assign(x1=x1)


def ties_handled(name: str, truth: dict[Any, Any], rng: np.random.Generator) -> dict[Any, Any]:
    """Quantiles follow any rising function of the outcome, so their true values are known."""
    warnings.simplefilter("ignore", MatchWarning)
    model, options, _ = ANALYSES[name]
    data = draw(rng, _ROWS)
    design, floor, found = model.from_formula(_FORMULA, data, **options), truth[0.3][0], {}

    def record(label: str, p: float, change: Callable[[Any], Any]) -> None:
        res = design.with_outcome(change(data["y"].to_numpy())).fit()
        try:
            misses = not _holds(res.quantiles(p).conf_int(), np.diff(change(truth[p])))[0]
        except NotApplicableError:
            found[label, "Refused"], found[label, "Missed"] = True, False
        else:
            found[label, "Refused"], found[label, "Missed"] = False, misses

    for p in _NEAR_MASS_POINT:
        record(f"Zero for 30%, quantile {p}", p, lambda y: np.maximum(y - floor, 0))
    for step in _GRIDS:
        record(f"Rounded to {step}, median", 0.5, lambda y, s=step: np.round(y / s) * s)  # type: ignore[misc]
    return found


PANELS = {
    "pairs": (statistics_covered, ["Pairs", "Pairs, clusters"]),
    "recommended": (statistics_covered, ["Recommended", "ATE, clusters", "ATC, survey weights"]),
    "cohort": (cohort_covered, ["Pairs", "Recommended"]),
    "imputed": (pooled_covered, ["Pairs", "Recommended"]),
    "ties": (ties_handled, ["Pairs"]),
}
