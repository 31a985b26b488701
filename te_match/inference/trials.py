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


class RunResult(NamedTuple):
    """What every method made of one random estimate."""

    # For each method: a row of ``_FIELDS``, and why it failed, or "" if it did not.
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
    # For power: how far below the truth a further null lies.
    shift: float | None = None

    def __call__(self, number: int, rng: np.random.Generator) -> RunResult:
        """Draw one estimate with ``rng``, and record each method's test and interval for it.

        A method's row has its p-values at its own null, at the true effect (for coverage) and at
        the truth less ``shift`` (for power), and whether the user would have been warned. If the
        data cannot be matched or a method does not apply, the row stays NaN and the reason is kept.
        ``number`` is the number of the run, which `run_seeded` passes and which is not used here.
        """
        values = np.full((len(self.methods), len(_FIELDS)), np.nan)
        try:
            with quietly():
                estimate = self.make_estimate(rng)
        except DataError as error:
            return RunResult(values, [str(error)] * len(self.methods), np.nan)
        truth = self.true_effect(estimate.spec.estimand)
        failures = []
        doubts = model_notes(estimate.design, estimate.adjustment, estimate)
        # One seed for all, so that a method's numbers do not depend on which others are listed.
        seed = int(rng.integers(2**63))
        for row, method in zip(values, self.methods.values(), strict=True):
            if isinstance(method, Resampling):
                method = replace(method, rng=seed, n_jobs=1, progress=False)
            try:
                findings = apply_method(method, estimate)
            except NotApplicableError as error:
                failures.append(str(error))
                continue
            pvalue = findings.pvalue
            at_truth = pvalue if truth == findings.null else findings.pvalue_at(truth)
            at_shift = np.nan if self.shift is None else findings.pvalue_at(truth - self.shift)
            row[:] = (
                estimate.value,
                findings.std_error,
                pvalue,
                at_truth,
                at_shift,
                *findings.interval(self.alpha),
                any(note.warning for note in (*doubts, *findings.remarks)),
            )
            failures.append(" ".join(findings.notes) if np.isnan(pvalue) else "")
        return RunResult(values, failures, truth)


@dataclass(frozen=True, eq=False)
class DrawnTrial:
    """A run that first draws its own design, and with it the truth."""

    draw: Callable[[np.random.Generator], Trial]
    methods: Mapping[str, Method]
    alpha: float

    def __call__(self, number: int, rng: np.random.Generator) -> RunResult:
        return self.draw(rng)(number, rng)


def run_trials(
    trial: Trial | DrawnTrial,
    n_simulations: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """A table of ``n_simulations`` runs of the trial, with a row for each run and method.

    Each run draws a random estimate and applies every method to it. The columns are the run, the
    method and the true effect; the estimate with its standard error, p-values and interval; why the
    method failed, or "" if it did not; and whether it warned. Each run has its own stream of random
    numbers from ``rng``, so the table does not depend on ``n_jobs``.
    """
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
    """A row for each method, of its performance over ``runs``, the table of `run_trials`."""
    records = {
        label: _performance(method_runs, alpha, with_power)
        for label, method_runs in runs.groupby("method", sort=False)
    }
    return pd.DataFrame.from_dict(records, orient="index").rename_axis("method")


def _performance(runs: pd.DataFrame, alpha: float, with_power: bool) -> dict[str, Any]:
    """One method's bias, coverage and other measures over its simulated ``runs``, by name.

    Each measure is a mean over the runs that did not fail, and comes with its Monte Carlo error.
    Tests are at the level ``alpha``. An interval covers if the test of the true effect does not
    reject, and a silent miss is one that does not cover and gave no warning. The failed runs are
    counted, and their commonest reason is given. With ``with_power``, the power is added: the rate
    of rejecting a null that lies a set distance below the truth.
    """
    succeeded = runs[runs["failure"] == ""]
    error = (succeeded["estimate"] - succeeded["truth"]).to_numpy()
    measures = {
        "bias": error,
        "mse": error**2,
        "mean_variance": succeeded["std_err"] ** 2,
        "rejection_rate": succeeded["pvalue"] <= alpha,
        "coverage": succeeded["pvalue_at_truth"] > alpha,
        "interval_length": succeeded["ci_upper"] - succeeded["ci_lower"],
    }
    if with_power:
        measures["power"] = succeeded["pvalue_at_shift"] <= alpha
    reasons = Counter(runs["failure"][runs["failure"] != ""])
    silent_miss = (succeeded["pvalue_at_truth"] <= alpha) & ~succeeded["warned"]
    return {
        **_means_with_errors(measures),
        "n_runs": len(succeeded),
        "n_failed": len(runs) - len(succeeded),
        "failure": reasons.most_common(1)[0][0] if reasons else "",
        **_means_with_errors(
            {"warning_rate": succeeded["warned"], "silent_miss_rate": silent_miss}
        ),
    }


def _means_with_errors(measures: Mapping[str, Any]) -> dict[str, float]:
    """Each measure's mean over the runs, followed by its Monte Carlo standard error."""
    record: dict[str, float] = {}
    for name, values in measures.items():
        record[name], record[f"{name}_mc_error"] = _mean_and_error(np.asarray(values, float))
    return record


def _mean_and_error(values: Floats) -> tuple[float, float]:
    mean = float(values.mean()) if len(values) else np.nan
    if len(values) < 2 or not np.isfinite(mean):
        return mean, np.nan
    return mean, float(values.std(ddof=1) / np.sqrt(len(values)))
