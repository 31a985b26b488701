"""What summaries add when the estimate is a statistic of survival times."""

from collections.abc import Iterable, Sequence
from statistics import fmean

import numpy as np

from te_match.data.outcome import LOG_HAZARD_RATIO, RESTRICTED_MEAN, SURVIVAL
from te_match.estimation.estimate import Estimate
from te_match.report.design_summary import ESTIMANDS
from te_match.report.grid import Grid
from te_match.report.tables import bound_names, number_format

POPULATIONS = {"ATET": "among the treated", "ATE": "among all units", "ATC": "among the controls"}


def subject(estimate: Estimate) -> str:
    """What is estimated, to begin a title."""
    estimand, outcome = estimate.spec.estimand, estimate.outcome
    if outcome.kind is None or outcome.statistic is None:
        return ESTIMANDS[estimand].capitalize()
    return f"{outcome.statistic.removeprefix('the ').capitalize()} {POPULATIONS[estimand]}"


def statistic_grids(
    estimates: Sequence[Estimate], interval: Sequence[float], alpha: float, alternative: str
) -> list[Grid]:
    """The hazard ratio itself, or each arm's own figure, averaged over any imputations."""
    kind = estimates[0].outcome.kind
    if kind == LOG_HAZARD_RATIO:
        value = fmean(estimate.value for estimate in estimates)
        label = estimates[0].spec.estimand
        return [hazard_ratio_grid([(label, [value, *interval])], alpha, alternative)]
    if kind not in (SURVIVAL, RESTRICTED_MEAN):
        return []
    means = mean_arms(estimates)
    return [Grid(["", "treated", "control"], [[kind, *map(number_format(means), means)]], "lrr")]


def mean_arms(estimates: Sequence[Estimate]) -> list[float]:
    """The treated and the control figure, averaged over any imputations."""
    return [fmean(own.arm_means[arm] for own in estimates) for arm in (True, False)]


def hazard_ratio_grid(
    rows: Iterable[tuple[str, Sequence[float]]], alpha: float, alternative: str, corner: str = ""
) -> Grid:
    """Each row is a label, and a log hazard ratio with its two limits."""
    with np.errstate(over="ignore"):
        body = [[label, *map(format_ratio, np.exp(logs))] for label, logs in rows]
    return Grid([corner, "hazard ratio", *bound_names(alpha, {alternative})], body, "wrrr")


def format_ratio(value: float) -> str:
    return "" if np.isnan(value) else format(value, ".3f" if 0.01 <= value < 1000 else ".3g")
