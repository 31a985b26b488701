"""Check that the covariates do not predict censoring, as a Kaplan-Meier curve assumes.

Within each matched arm, this is the robust score test of a Cox model in which censoring is the
event (Lin and Wei 1989).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from te_match.analyses.survival import risk_sets
from te_match.analyses.survival.clock import Clock
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, Ints, ratio, sum_by
from te_match.common.notes import Note
from te_match.exceptions import AssumptionWarning
from te_match.matching.balance_variables import variables
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS

# How often chance alone may raise the warning, in each arm.
_FALSE_ALARMS = 0.001
# Dependence counts if the log hazard of censoring has this standard deviation across units, and if
# this share of the arm is censored. In a large sample, far less would be significant.
_MATERIAL_SD = 0.15
_MATERIAL_SHARE = 0.05
# An arm is judged on at most this many of its rows, which show any dependence that counts.
_MOST_ROWS = 20_000

# What the analyst chooses for a statistic: a time, a hazard ratio's limit, or for a median nothing.
Choice = Literal["time", "limit", "nothing"]
_ENDING_SOONER: dict[Choice, str] = {
    "time": "Use an earlier time",
    "limit": "End earlier, with log_hazard_ratio(until=...)",
    "nothing": "Use at() with an earlier time",
}


@dataclass(frozen=True)
class DependentCensoring(Note):
    """The covariates clearly predict which of an arm's units are censored before a time."""

    arm: bool
    # The strongest predictor; None for a score that the user gave.
    covariate: str | None
    share_censored: float
    until: float
    clock: Clock
    choice: Choice

    short_label = "dependent censoring"
    warning = AssumptionWarning
    disqualifies = True
    for_paper = "The covariates predict censoring, which may bias the estimate."
    consequence = "If they also predict the event, the result is biased."

    @property
    def finding(self) -> str:
        return (
            f"The covariates, above all {self.covariate or 'the score'}, predict which matched "
            f"{ARM_NOUNS[self.arm]}s are censored ({self.share_censored:.0%} are, before "
            f"{self.clock.about(self.until)})."
        )

    @property
    def advice(self) -> str:
        return (
            f"{_ENDING_SOONER[self.choice]}, or match exactly on groups of that covariate and "
            "compare subgroups(), which each get curves of their own. This warns only once, so "
            "look for it in each result's summary."
        )


class _ScoreTest(NamedTuple):
    """The result of a test that the covariates do not predict censoring."""

    pvalue: float
    # The standard deviation across units of the log hazard of censoring.
    sd: float
    # The index of the covariate with the largest z score.
    strongest: int


def censoring_notes(
    design: MatchedDesign, times: EventTimes, until: float, choice: Choice
) -> list[Note]:
    """A note on the first arm whose covariates predict its censoring before ``until``, if any.

    Censoring that depends on the covariates can bias a Kaplan-Meier curve. Each matched arm gets
    the robust score test of a Cox model in which censoring is the event, on covariates scaled to
    lie between 0 and 1. The dependence must be both significant and large, and with delayed entry
    it must be so both on the data's time scale and in the time since entry. An arm with little
    censoring is skipped, and a very large arm is judged on a fixed random subset. ``choice``
    decides the note's advice, by saying what the analyst can change to end sooner: the statistic's
    "time", a hazard ratio's "limit", or "nothing".
    """
    sample = design.sample
    used = (design.unit_weights > 0) & times.is_ever_at_risk
    censored = ~times.event & (times.time < until)
    if times.is_replaced is not None:
        censored &= ~times.is_replaced
    for arm in ARM_NOUNS:
        rows = np.flatnonzero(used & (sample.treated == arm))
        share = np.average(censored[rows], weights=sample.counts[rows])
        if share < _MATERIAL_SHARE:
            continue
        if len(rows) > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
        covariates = _varying_covariates(design, rows)
        if not covariates:
            continue
        terms = np.column_stack([(x - x.min()) / np.ptp(x) for x in covariates.values()])
        tests = []
        for kept, kept_times, is_censored in _on_each_clock(times.take(rows), censored[rows]):
            counts = sample.counts[rows[kept]]
            residuals = _score_residuals(terms[kept], kept_times, is_censored, counts)
            clusters = None if sample.clusters is None else sample.clusters.codes[rows[kept]]
            tests.append(_score_test(residuals, counts, clusters, counts[is_censored].sum()))
        if all(test.pvalue < _FALSE_ALARMS and test.sd > _MATERIAL_SD for test in tests):
            strongest = list(covariates)[tests[0].strongest]
            note = DependentCensoring(
                arm, strongest, float(share), float(until), times.clock, choice, warned=times.warned
            )
            return [note]
    return []


def _varying_covariates(design: MatchedDesign, rows: Ints) -> dict[str | None, Floats]:
    """The covariates that vary among these rows, by name. A score that the user gave has None."""
    columns: dict[str | None, Floats] = {
        variable.name: variable.values[rows]
        for variable in variables(design)
        if not variable.is_score
    }
    if design.sample.given_score is not None:
        columns[None] = design.sample.given_score[rows]
    return {name: values for name, values in columns.items() if np.ptp(values) > 0}


def _on_each_clock(times: EventTimes, censored: Bools) -> Iterator[tuple[Ints, EventTimes, Bools]]:
    """For each time scale of the test: the rows used, their times, and which count as censored.

    The test is of whether the covariates predict censoring. The first scale is the data's own, with
    every row, and ``censored`` marks the rows that count as censored on it. With delayed entry,
    censoring may depend on the entry, as when the old are censored at greater ages. So the second
    scale is the time since entry, on which every censored row counts. The earliest entries are left
    out there, since they may have been raised to a common start, and the scale is skipped if few
    rows remain.
    """
    yield np.arange(len(times.time)), times, censored
    if times.entry is not None and times.entry_name is not None:
        late = np.flatnonzero(times.entry > times.entry.min())
        if len(late) > _MATERIAL_SHARE * len(times.time):
            since_entry = replace(times, time=times.time - times.entry, entry=None).take(late)
            yield late, since_entry, ~since_entry.event


def _score_residuals(
    terms: Floats, times: EventTimes, is_censored: Bools, counts: Floats
) -> Floats:
    """Each row's score residual for each covariate, in a Cox model of censoring with no effects.

    For a column x of ``terms``, it is ∫ (x - the mean x of those at risk) dM. M is the row's
    martingale: 1 if it is censored, less the Nelson-Aalen hazard of censoring while it was at risk.
    ``counts`` is the number of units in each row.
    """
    at_risk = risk_sets.at_risk(times, counts)
    hazard = risk_sets.leaving(times, counts * is_censored) / at_risk
    martingale_residuals = risk_sets.residual_sums(times, is_censored, hazard, np.ones(len(hazard)))
    columns = []
    for column in terms.T:
        means = risk_sets.at_risk(times, counts * column) / at_risk
        columns.append(
            column * martingale_residuals
            - risk_sets.residual_sums(times, is_censored, hazard, means)
        )
    return np.column_stack(columns)


def _score_test(
    residuals: Floats, counts: Floats, clusters: Ints | None, n_censored: float
) -> _ScoreTest:
    """The robust score test that no covariate predicts censoring, and the dependence's size.

    ``residuals`` are score residuals, with a row for each row of data and a column for each
    covariate, and ``counts`` is the number of units in each row. The statistic is U' V⁻¹ U, where U
    is their sum and V the sum of their outer products, and it is referred to a chi-squared
    distribution.

    Given each row's cluster, the p-value takes V from the clusters' totals instead. The result is
    then the smaller of that test's p-value and the Bonferroni p-value of the largest single z
    score.

    Beside the p-value, the result has the size of the dependence, as the estimated standard
    deviation across units of the log hazard of censoring, and the column of the strongest
    covariate. ``n_censored``, the number of censored units, is used only for that size.
    """
    score = counts @ residuals
    information = residuals.T @ (counts[:, None] * residuals)
    statistic, df = _chi_squared(score, information)
    # The statistic's excess over chance is the number censored times the log hazard's variance.
    sd = np.sqrt(max(statistic - df, 0) / max(n_censored, 1))
    z = np.abs(ratio(score, np.sqrt(np.diag(information))))
    pvalue = float(special.chdtrc(df, statistic)) if df else 1.0
    if clusters is not None and df:
        cluster_totals = np.column_stack(
            [sum_by(clusters, counts * column) for column in residuals.T]
        )
        statistic, df = _chi_squared(score, cluster_totals.T @ cluster_totals)
        # Few clusters cannot test all terms at once, so the strongest is also tested alone.
        largest_z = np.abs(ratio(score, np.linalg.norm(cluster_totals, axis=0))).max()
        pvalue = min(special.chdtrc(max(df, 1), statistic), 2 * len(z) * special.ndtr(-largest_z))
    return _ScoreTest(pvalue, sd, int(z.argmax()))


def _chi_squared(score: Floats, covariance: Floats) -> tuple[float, int]:
    """The statistic score' covariance⁻¹ score, and its degrees of freedom.

    A factor's levels are collinear, so this uses the pseudo-inverse, and the df are its rank.
    """
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > max(1e-10 * variances[-1], 1e-20)
    return float(np.sum((score @ axes[:, kept]) ** 2 / variances[kept])), int(kept.sum())
