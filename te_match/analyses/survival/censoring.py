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
from te_match.analyses.survival.times import Clock, EventTimes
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


class _Dependence(NamedTuple):
    pvalue: float
    sd: float
    strongest: int


def censoring_notes(
    design: MatchedDesign, times: EventTimes, until: float, choice: Choice
) -> list[Note]:
    """A note if the covariates predict an arm's censoring before the time ``until``."""
    sample = design.sample
    used = design.unit_weights > 0
    censored = ~times.event & (times.time < until)
    for arm in ARM_NOUNS:
        rows = np.flatnonzero(used & (sample.treated == arm))
        share = np.average(censored[rows], weights=sample.counts[rows])
        if share < _MATERIAL_SHARE:
            continue
        if len(rows) > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
        columns: dict[str | None, Floats] = {
            v.name: v.values[rows] for v in variables(design) if not v.is_score
        }
        if sample.given_score is not None:
            columns[None] = sample.given_score[rows]
        columns = {name: values for name, values in columns.items() if np.ptp(values) > 0}
        if not columns:
            continue
        terms = np.column_stack([(v - v.min()) / np.ptp(v) for v in columns.values()])
        every = []
        for kept, own, ends in _on_each_clock(times.take(rows), censored[rows]):
            counts = sample.counts[rows[kept]]
            residuals = _score_residuals(terms[kept], own, ends, counts)
            clusters = None if sample.clusters is None else sample.clusters.codes[rows[kept]]
            every.append(_dependence(residuals, counts, clusters, counts[ends].sum()))
        if all(found.pvalue < _FALSE_ALARMS and found.sd > _MATERIAL_SD for found in every):
            strongest = list(columns)[every[0].strongest]
            figures = (arm, strongest, float(share), float(until), times.clock, choice)
            return [DependentCensoring(*figures, warned=times.warned)]
    return []


def _on_each_clock(times: EventTimes, censored: Bools) -> Iterator[tuple[Ints, EventTimes, Bools]]:
    """Censoring may depend on the entry, as when the old are censored at greater ages.

    So the dependence must also show in the time since entry. The earliest entries are left out
    there, since they may have been raised to a common start.
    """
    yield np.arange(len(times.time)), times, censored
    if times.entry is not None:
        late = np.flatnonzero(times.entry > times.entry.min())
        if len(late) > _MATERIAL_SHARE * len(times.time):
            since_entry = replace(times, time=times.time - times.entry, entry=None).take(late)
            yield late, since_entry, ~since_entry.event


def _score_residuals(terms: Floats, times: EventTimes, ends: Bools, counts: Floats) -> Floats:
    """∫ (x - the mean x at risk) dM for each row, where M counts ``ends`` less their hazard."""
    at_risk = risk_sets.at_risk(times, counts)
    hazard = risk_sets.leaving(times, counts * ends) / at_risk
    surprises = risk_sets.residual_sums(times, ends, hazard, np.ones(len(hazard)))
    columns = []
    for column in terms.T:
        means = risk_sets.at_risk(times, counts * column) / at_risk
        columns.append(column * surprises - risk_sets.residual_sums(times, ends, hazard, means))
    return np.column_stack(columns)


def _dependence(
    residuals: Floats, counts: Floats, clusters: Ints | None, n_censored: float
) -> _Dependence:
    score = counts @ residuals
    information = residuals.T @ (counts[:, None] * residuals)
    statistic, df = _chi_squared(score, information)
    # The statistic's excess over chance is the number censored times the log hazard's variance.
    sd = np.sqrt(max(statistic - df, 0) / max(n_censored, 1))
    z = np.abs(ratio(score, np.sqrt(np.diag(information))))
    pvalue = float(special.chdtrc(df, statistic)) if df else 1.0
    if clusters is not None and df:
        totals = np.column_stack([sum_by(clusters, counts * column) for column in residuals.T])
        statistic, df = _chi_squared(score, totals.T @ totals)
        # Few clusters cannot test all terms at once, so the strongest is also tested alone.
        alone = np.abs(ratio(score, np.linalg.norm(totals, axis=0))).max()
        pvalue = min(special.chdtrc(max(df, 1), statistic), 2 * len(z) * special.ndtr(-alone))
    return _Dependence(pvalue, sd, int(z.argmax()))


def _chi_squared(score: Floats, covariance: Floats) -> tuple[float, int]:
    """The quadratic form and its rank, since a factor's levels are collinear."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > max(1e-10 * variances[-1], 1e-20)
    return float(np.sum((score @ axes[:, kept]) ** 2 / variances[kept])), int(kept.sum())
