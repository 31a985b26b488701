"""Apply methods to many random estimates, and summarise how they fared."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import check_count, check_fraction
from te_match.common.parallel import Seed, check_run_options, run_seeded
from te_match.common.statements import quietly
from te_match.estimation.estimate import Estimate, model_notes
from te_match.exceptions import DataError, NotApplicableError
from te_match.inference.base import Method, Resampling, apply_method

_FIELDS = (
    "estimate",
    "std_err",
    "pvalue",
    "pvalue_at_truth",
    "pvalue_at_shift",
    "ci_lower",
    "ci_upper",
    "warned",
)


class Outcomes(NamedTuple):
    """A row of ``_FIELDS`` and a failure, or "", for each method."""

    values: Floats
    failures: list[str]
    truth: float


@dataclass(frozen=True, eq=False)
class Trial:
    """One run: a random estimate, and every method's verdict on it."""

    make_estimate: Callable[[np.random.Generator], Estimate]
    methods: Mapping[str, Method]
    true_effect: Callable[[str], float]
    alpha: float
    shift: float | None = None

    def __call__(self, number: int, rng: np.random.Generator) -> Outcomes:
        values = np.full((len(self.methods), len(_FIELDS)), np.nan)
        try:
            with quietly():
                estimate = self.make_estimate(rng)
        except DataError as error:
            return Outcomes(values, [str(error)] * len(self.methods), np.nan)
        truth, failures = self.true_effect(estimate.spec.estimand), []
        doubts = model_notes(estimate.design, estimate.adjustment, estimate)
        # One seed for all, so that a method's numbers do not depend on which others are listed.
        seed = int(rng.integers(2**63))
        for row, method in zip(values, self.methods.values(), strict=True):
            if isinstance(method, Resampling):
                method = replace(method, rng=seed, n_jobs=1, progress=False)
            try:
                found = apply_method(method, estimate)
            except NotApplicableError as error:
                failures.append(str(error))
                continue
            pvalue = found.pvalue
            at_truth = pvalue if truth == found.null else found.pvalue_at(truth)
            at_shift = np.nan if self.shift is None else found.pvalue_at(truth - self.shift)
            row[:] = (
                estimate.value,
                found.std_error,
                pvalue,
                at_truth,
                at_shift,
                *found.interval(self.alpha),
                any(note.warning for note in (*doubts, *found.remarks)),
            )
            failures.append(" ".join(found.notes) if np.isnan(pvalue) else "")
        return Outcomes(values, failures, truth)


@dataclass(frozen=True, eq=False)
class DrawnTrial:
    """A run that first draws its own design, and with it the truth."""

    draw: Callable[[np.random.Generator], Trial]
    methods: Mapping[str, Method]
    alpha: float

    def __call__(self, number: int, rng: np.random.Generator) -> Outcomes:
        return self.draw(rng)(number, rng)


def run_trials(
    trial: Trial | DrawnTrial,
    n_simulations: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """A row for each run and method."""
    check_count("n_simulations", n_simulations, least=2)
    check_fraction("alpha", trial.alpha)
    check_run_options(rng, n_jobs, progress)
    results = run_seeded(
        trial, n_simulations, rng=rng, n_jobs=n_jobs, progress=progress, label="runs"
    )
    values, failures, truths = zip(*results, strict=True)
    runs = pd.DataFrame(np.vstack(values), columns=_FIELDS)
    runs.insert(0, "run", np.repeat(np.arange(n_simulations), len(trial.methods)))
    runs.insert(1, "method", list(trial.methods) * n_simulations)
    runs.insert(2, "truth", np.repeat(truths, len(trial.methods)))
    runs["failure"] = [failure for run in failures for failure in run]
    runs["warned"] = runs.pop("warned") == 1
    return runs


def summarise_runs(runs: pd.DataFrame, alpha: float, *, with_power: bool) -> pd.DataFrame:
    """A row for each method: means over its successful runs, each with its Monte Carlo error."""
    records = {}
    for label, every in runs.groupby("method", sort=False):
        done = every[every["failure"] == ""]
        error = (done["estimate"] - done["truth"]).to_numpy()
        measures = {
            "bias": error,
            "mse": error**2,
            "mean_variance": done["std_err"] ** 2,
            "rejection_rate": done["pvalue"] <= alpha,
            "coverage": done["pvalue_at_truth"] > alpha,
            "interval_length": done["ci_upper"] - done["ci_lower"],
            **({"power": done["pvalue_at_shift"] <= alpha} if with_power else {}),
        }
        record: dict[str, Any] = {}
        for name, values in measures.items():
            record[name], record[f"{name}_mc_error"] = _mean_and_error(np.asarray(values, float))
        reasons = Counter(every["failure"][every["failure"] != ""])
        record["n_runs"], record["n_failed"] = len(done), len(every) - len(done)
        record["failure"] = reasons.most_common(1)[0][0] if reasons else ""
        silent_miss = (done["pvalue_at_truth"] <= alpha) & ~done["warned"]
        for name, values in (("warning_rate", done["warned"]), ("silent_miss_rate", silent_miss)):
            record[name], record[f"{name}_mc_error"] = _mean_and_error(np.asarray(values, float))
        records[label] = record
    return pd.DataFrame.from_dict(records, orient="index").rename_axis("method")


def _mean_and_error(values: Floats) -> tuple[float, float]:
    mean = float(values.mean()) if len(values) else np.nan
    if len(values) < 2 or not np.isfinite(mean):
        return mean, np.nan
    return mean, float(values.std(ddof=1) / np.sqrt(len(values)))
