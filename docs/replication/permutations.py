"""The size and power of the studentised permutation test, the plain test and the sandwich."""

import zlib
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit

from docs.replication import panels
from docs.replication.cohorts import draw_survey
from docs.replication.studies import METHOD_CASES, Cell, NoisyTreated, Runner
from te_match import MatchATC, MatchATE, MatchATET, MatchPanel, NotApplicableError
from te_match.analyses.panel.fits import _lead_studies
from te_match.common.statements import quietly
from te_match.estimation.estimate import Estimate
from te_match.inference import Permutation, PermutationT, Sandwich
from te_match.inference.base import apply_method
from te_match.inference.references import Reference
from te_match.results.internals import estimate_of
from te_match.simulation import FermanDesign, RandomDesign

N_RESAMPLES = 199
PRESET: dict[str, Any] = {"preset": "recommended"}
LINEAR: dict[str, Any] = {"n_neighbors": 4, "bias_adjust": True}
FOUR: dict[str, Any] = {"n_neighbors": 4}

# From a generator to an estimate and the truth.
Draw = Callable[[np.random.Generator], tuple[Estimate, float]]


def from_design(
    design: Any, options: dict[str, Any], model: Any, rng: np.random.Generator
) -> tuple[Estimate, float]:
    if isinstance(design, RandomDesign):
        design = design.draw(rng)
    estimate = estimate_of(model.from_formula(design.formula, design.sample(rng), **options))
    return estimate, design.true_effect(estimate.spec.estimand)


def few_of_a_random_design(
    n_treated: int, noise: float, options: dict[str, Any], rng: np.random.Generator
) -> tuple[Estimate, float]:
    """All the controls of a design drawn at random, and a few treated units with more noise."""
    design = RandomDesign(n_rows=500, effects_vary=False).draw(rng)
    data = design.sample(rng)
    data = data[(data["d"] == 0) | (data["d"].cumsum() <= n_treated)]
    outcome = data["y"] + data["d"] * rng.normal(0, np.sqrt(noise**2 - 1), len(data))
    model = MatchATET.from_formula(design.formula, data.assign(y=outcome), **options)
    return estimate_of(model), 1.0


def people(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x, z, noise = rng.standard_normal((3, n))
    d = 1 * (rng.random(n) < expit(0.4 * x + 0.2 * z - 0.9))
    return pd.DataFrame({"x": x, "z": z, "d": d, "noise": noise})


def unequal_arms(
    model: Any, options: dict[str, Any], rng: np.random.Generator
) -> tuple[Estimate, float]:
    """The treated have three times the noise, and the effect varies by stratum about 0."""
    data = people(rng, 400).assign(site=rng.integers(5, size=400))
    effect = data["site"] - 2
    data["y"] = data["x"] + data["z"] + data["site"] + data["noise"]
    data["y"] += data["d"] * (effect + 2 * data["noise"])
    return estimate_of(model.from_formula("y ~ d | x + z", data, exact="site", **options)), 0.0


def varying_effect(rng: np.random.Generator) -> tuple[Estimate, float]:
    """An experiment in which the effect varies three times as much as the noise."""
    x, noise = rng.standard_normal((2, 300))
    d = rng.random(300) < 0.4
    return estimate_of(MatchATET(x + 3 * d * x + noise, d, x, bias_adjust=True)), 0.0


def small_strata(rng: np.random.Generator) -> tuple[Estimate, float]:
    """Forty sets of one treated unit, which has three times the noise, and four controls."""
    data = pd.DataFrame({"set": np.arange(200) // 5, "d": 1 * (np.arange(200) % 5 == 0)})
    levels = rng.normal(0, 3, 40)[data["set"]]
    data["y"] = levels + rng.standard_normal(200) * (1 + 2 * data["d"])
    return estimate_of(MatchATET.from_formula("y ~ d | 1", data, exact="set")), 0.0


def schools(n_treated: int, spread: float, rng: np.random.Generator) -> tuple[Estimate, float]:
    """Whole schools are treated, beside 30 others. Their log sizes have this ``spread``."""
    n_schools = n_treated + 30
    sizes = np.ceil(12 * np.exp(spread * rng.standard_normal(n_schools))).astype(int)
    school = np.repeat(np.arange(n_schools), sizes)
    data = people(rng, len(school)).assign(school=school, d=1 * (school < n_treated))
    level, shock = rng.normal(0, 0.5, (2, n_schools))[:, school]
    data["x"] += level
    data["y"] = data["x"] + data["z"] + shock + data["noise"]
    model = MatchATET.from_formula("y ~ d | x + z", data, cluster="school", **LINEAR)
    return estimate_of(model), 0.0


def whole_schools(rng: np.random.Generator) -> tuple[Estimate, float]:
    """Twenty of 80 schools are treated, and are matched on a covariate of the school's."""
    school = np.arange(400) // 5
    x, shock = rng.standard_normal((2, 80))[:, school]
    y = x + shock + rng.standard_normal(400)
    return estimate_of(MatchATET(y, school < 20, x, cluster=school)), 0.0


def survey(n_strata: int, rng: np.random.Generator) -> tuple[Estimate, float]:
    """Two clusters in each stratum, and weights. The effect varies about an average of 1."""
    data = draw_survey(rng, n_strata, 2, 300 // n_strata)
    roles: dict[str, Any] = {
        "sampling_weights": "weight",
        "cluster": "psu",
        "survey_strata": "stratum",
    }
    return estimate_of(MatchATE.from_formula("y ~ d | x + z", data, **roles, **LINEAR)), 1.0


def followed(statistic: str, rng: np.random.Generator) -> tuple[Estimate, float]:
    """Treatment does nothing to the hazard, but halves the time for which units are followed."""
    data = people(rng, 500)
    hazard = np.exp(0.4 * data["x"] + 0.3 * data["z"] - 1)
    followed_for = rng.uniform(0.2, 6, 500) / (1 + data["d"])
    lifetime = rng.exponential(1 / hazard)
    data["time"] = np.minimum(lifetime, followed_for)
    data["died"] = 1 * (lifetime < followed_for)
    data["years"] = followed_for
    data["visits"] = rng.poisson(hazard * followed_for * rng.gamma(2, 1 / 2, 500))
    design = MatchATET.from_formula("~ d | x + z", data, **LINEAR)
    if statistic == "rate":
        return estimate_of(design.with_outcome("visits", exposure="years")), 0.0
    survival = design.survival("time", "died")
    res = survival.risk(1.5) if statistic == "risk" else survival.log_hazard_ratio()
    return estimate_of(res), 0.0


def median(rng: np.random.Generator) -> tuple[Estimate, float]:
    """Treatment doubles the outcome's spread about a median of 0."""
    data = people(rng, 500)
    data["y"] = data["noise"] * np.exp(0.3 * data["x"]) * (1 + data["d"])
    effects = MatchATET.from_formula("y ~ d | x + z", data, **FOUR).fit().quantiles([0.5])
    return effects._fits.first.fits[0].estimate, 0.0


def panel(
    case: panels.Case | None, leads: list[int], noise: float, rng: np.random.Generator
) -> tuple[Estimate, float]:
    """The mean over these leads, with no effect. Units with an event have ``noise`` times more."""
    if case is None:
        case = panels.random_case(10, 60, rng)
    # The same draws with every event after the last period give the untreated outcomes.
    never = case._replace(cohorts=(10 * panels.N_PERIODS,) * len(case.cohorts))
    untreated = panels.draw(never, deepcopy(rng))["y"]
    data = panels.draw(case, rng)
    is_noisy = data.groupby("unit")["d"].transform("max")
    data["y"] = untreated + is_noisy * rng.normal(0, np.sqrt(noise**2 - 1), len(data))
    formula = f"y ~ d | {case.covariates}"
    model = MatchPanel.from_formula(
        formula, data, unit="unit", time="time", leads=leads, **case.options
    )
    if len(leads) > 1:
        return estimate_of(model.fit().average()), 0.0
    [study] = model._imputations
    assert study.changes is not None
    [(lead, _)] = _lead_studies(study, study.changes)
    return lead.estimate, 0.0


def _events(n_events: int, **changes: Any) -> panels.Case:
    return panels.Case(n_events, 40, {}, covariates="1")._replace(**changes)


_UNBALANCED = {"options": {"balanced": False}, "cohorts": tuple(range(6, 14))}
TABLES: dict[str, dict[str, Draw]] = {
    "papers": {
        row: partial(from_design, design, options, MatchATET)
        for row, (design, options) in METHOD_CASES.items()
    },
    "random": {
        "ATET, preset": partial(from_design, RandomDesign(n_rows=500), PRESET, MatchATET),
        "ATE, preset": partial(from_design, RandomDesign(n_rows=500), PRESET, MatchATE),
        "20 treated, preset": partial(few_of_a_random_design, 20, 1, PRESET),
        "20 noisy treated, preset": partial(few_of_a_random_design, 20, 3, PRESET),
        "10 noisy treated, linear": partial(few_of_a_random_design, 10, 3, LINEAR),
    },
    "few": {
        "1 treated, M=39": partial(
            from_design, FermanDesign(1, 500), {"n_neighbors": 39}, MatchATET
        ),
        "3 treated": partial(from_design, FermanDesign(3, 500), FOUR, MatchATET),
        "3 noisy treated": partial(from_design, NoisyTreated(3, 500), FOUR, MatchATET),
        "8 noisy treated": partial(from_design, NoisyTreated(8, 500), FOUR, MatchATET),
        "20 noisy treated": partial(from_design, NoisyTreated(20, 500), FOUR, MatchATET),
    },
    "analyses": {
        "ATE, strata, noisy": partial(unequal_arms, MatchATE, LINEAR),
        "ATC, strata, noisy": partial(unequal_arms, MatchATC, LINEAR),
        "Sets of five, noisy": small_strata,
        "Strongly varying effect": varying_effect,
        "3 of 33 schools": partial(schools, 3, 0),
        "6 of 36 schools": partial(schools, 6, 0),
        "12 of 42 schools, unequal": partial(schools, 12, 0.6),
        "20 of 80 schools, matched whole": whole_schools,
        "Survey, ATE": partial(survey, 15),
        "Risk": partial(followed, "risk"),
        "Log hazard ratio": partial(followed, "hazard"),
        "Rate": partial(followed, "rate"),
        "Median": median,
    },
    "panels": {
        "1 event, one lead": partial(panel, _events(1), [1], 1),
        "3 events, average": partial(panel, _events(3), [0, 1, 2], 1),
        "3 noisy events, one lead": partial(panel, _events(3), [1], 3),
        "12 noisy events, one lead": partial(panel, _events(12), [1], 3),
        "12 events, unbalanced average": partial(panel, _events(12, **_UNBALANCED), [0, 1, 2], 1),
        "40 events, one lead": partial(panel, _events(40), [3], 1),
        "Drawn at random, average": partial(panel, None, [0, 1], 1),
    },
}
METHODS = (PermutationT(n_resamples=N_RESAMPLES), Permutation(n_resamples=N_RESAMPLES), Sandwich())


class Run(NamedTuple):
    truth: float
    error: float
    # The estimate's standard deviation if every outcome had a variance of 1.
    scale: float
    # By the name of each method that applied: its distribution, and whether it warned.
    references: dict[str, Reference]
    warned: dict[str, bool]


def one_run(draw: Draw, seed: list[int]) -> Run:
    rng = np.random.default_rng(seed)
    with quietly():
        estimate, truth = draw(rng)
    references = {}
    warned = {}
    for method in METHODS:
        seeded = method if isinstance(method, Sandwich) else replace(method, rng=rng)
        try:
            found = apply_method(seeded, estimate)
        except NotApplicableError:
            continue
        references[method.name] = found.reference
        warned[method.name] = any(note.warning for note in found.remarks)
    scale = np.linalg.norm(estimate.design.unit_weights) / estimate.design.n_focal
    return Run(truth, estimate.value - truth, float(scale), references, warned)


def rates(runs: list[Run]) -> Iterator[tuple[str, float]]:
    """Each column's share of the runs. Power is at 2.5 standard deviations, to either side."""
    deviation = np.std([run.error / run.scale for run in runs])

    def rejected(name: str, shifts: list[float]) -> float:
        pvalues = [
            run.references[name].pvalue(run.truth + shift * deviation * run.scale, "two-sided")
            for run in runs
            if name in run.references
            for shift in shifts
        ]
        is_usual = len(pvalues) >= 0.9 * len(runs) * len(shifts)
        return float(np.mean(np.array(pvalues) <= 0.05)) if is_usual else np.nan

    for method in METHODS:
        yield f"Size: {method.name}", rejected(method.name, [0])
    for method in METHODS:
        yield f"Power: {method.name}", rejected(method.name, [-2.5, 2.5])
    yield "Warns", float(np.mean([run.warned[PermutationT.name] for run in runs]))


def permutations(run: Runner) -> Iterator[Cell]:
    for table, rows in TABLES.items():
        for row, draw in rows.items():
            print("permutations", row, flush=True)
            runs = joblib.Parallel(run.n_jobs)(
                joblib.delayed(one_run)(draw, [zlib.crc32(row.encode()), number])
                for number in range(run.n_runs)
            )
            for column, rate in rates(runs):
                error = np.sqrt(rate * (1 - rate) / len(runs))
                yield "permutations", table, row, column, 100 * rate, 100 * error
