"""Each arm's mean, and their difference, ratio and odds ratio by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from te_match.common.notes import Note, raise_warnings
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning
from te_match.followup.variances import variances_for
from te_match.inference.base import Findings


class _Scale(NamedTuple):
    link: Callable[[float], float]
    slope: Callable[[float], float]
    # Both means must lie strictly between 0 and this.
    ceiling: float


_RATIOS = {
    "ratio": _Scale(np.log, lambda mean: 1 / mean, np.inf),
    "odds_ratio": _Scale(special.logit, lambda mean: 1 / (mean * (1 - mean)), 1.0),
}


def contrasts(estimate: Estimate, found: Findings, alpha: float) -> pd.DataFrame:
    variances, means = variances_for(estimate, found, "contrasts"), estimate.arm_means
    rows = {}
    for name, arm in (("treated", True), ("control", False)):
        reference = variances.of_means(means[arm], {arm: 1.0, not arm: 0.0})
        rows[name] = [means[arm], reference.std_error, *reference.interval(alpha, "two-sided")]
    rows["difference"] = [estimate.value, found.std_error, *found.interval(alpha)]
    for name, (link, slope, ceiling) in _RATIOS.items():
        if name == "odds_ratio" and not estimate.outcome.is_binary:
            continue
        edge = estimate.rounding
        if not all(edge < mean < ceiling - edge for mean in means.values()):
            rows[name] = [np.nan] * 4
            raise_warnings([_undefined_note(name, means, ceiling)])
            continue
        slopes = {True: slope(means[True]), False: -slope(means[False])}
        reference = variances.of_means(link(means[True]) - link(means[False]), slopes)
        with np.errstate(over="ignore"):
            value, *ends = np.exp([reference.center, *reference.interval(alpha, found.alternative)])
        rows[name] = [value, value * reference.std_error, *ends]
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _undefined_note(name: str, means: dict[bool, float], ceiling: float) -> Note:
    needed = "positive" if np.isinf(ceiling) else "strictly between 0 and 1"
    text = (
        f"The {name.replace('_', ' ')} needs both means to be {needed}, but they are "
        f"{means[True]:.3g} and {means[False]:.3g}, so its row is NaN."
    )
    return Note("no ratio", text, AssumptionWarning)
