"""Each arm's mean, and their difference, ratio and odds ratio by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from te_match.common.notes import Note, raise_warnings
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning
from te_match.inference.base import Findings, linearised
from te_match.inference.diagnosis import bias_notes
from te_match.inference.influence import Influence


class _Scale(NamedTuple):
    link: Callable[[float], float]
    slope: Callable[[float], float]
    # Both means must lie strictly between 0 and this.
    ceiling: float


_RATIOS = {
    "ratio": _Scale(np.log, lambda mean: 1 / mean, np.inf),
    "odds_ratio": _Scale(special.logit, lambda mean: 1 / (mean * (1 - mean)), 1.0),
}
# A risk within this many standard errors of 0 or 1 rests on about its square in events, which
# are too few for a symmetric interval.
_NEAR_LIMIT = 5.0


def contrasts(estimate: Estimate, found: Findings, alpha: float) -> pd.DataFrame:
    parts, means = linearised(estimate, found, "contrasts"), estimate.arm_means
    rows, notes = {}, [note for note in found.remarks if note.disqualifies]

    def checked(slopes: dict[bool, float], subject: str) -> Influence:
        """Biases that cancel in the difference may remain in each mean, and in a ratio."""
        influence = parts.influence(slopes)
        if not any(note.disqualifies for note in notes):
            sizes = influence.std_error, influence.allowance
            notes.extend(bias_notes(estimate, *sizes, found.cluster_codes, slopes, subject))
        return influence

    for name, arm in (("treated", True), ("control", False)):
        mean = checked({arm: 1.0, not arm: 0.0}, f"the {name} mean")
        ends = _interval_of_mean(mean, alpha, estimate.outcome.limits)
        rows[name] = [means[arm], mean.std_error, *ends]
    rows["difference"] = [estimate.value, found.std_error, *found.interval(alpha)]
    for name, (link, slope, ceiling) in _RATIOS.items():
        if name == "odds_ratio" and estimate.outcome.limits != (0, 1):
            continue
        edge = estimate.rounding
        if not all(edge < mean < ceiling - edge for mean in means.values()):
            rows[name] = [np.nan] * 4
            notes.append(_undefined_note(name, means, ceiling))
            continue
        slopes = {True: slope(means[True]), False: -slope(means[False])}
        log = checked(slopes, f"the log {name.replace('_', ' ')}")
        log = log._replace(value=link(means[True]) - link(means[False]))
        with np.errstate(over="ignore"):
            value, *ratio_ends = np.exp(
                [log.value, *log.reference.interval(alpha, found.alternative)]
            )
        rows[name] = [value, value * log.std_error, *ratio_ends]
    raise_warnings(notes)
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _interval_of_mean(
    mean: Influence, alpha: float, limits: tuple[float, float] | None
) -> tuple[float, float]:
    """Symmetric, unless it is a risk near its limits.

    Then it is Wilson's interval for the sample size n = p (1 - p) / se² that the error implies.
    """
    lower, upper = mean.reference.interval(alpha, "two-sided")
    if limits is None or not mean.std_error:
        return lower, upper
    low, width, reach = limits[0], limits[1] - limits[0], (upper - lower) / 2
    risk = float(np.clip((mean.value - low) / width, 0, 1))
    if min(risk, 1 - risk) * width > max(_NEAR_LIMIT * mean.std_error, reach):
        return lower, upper
    ends = np.clip(risk + np.array([-reach, reach]) / width, 0, 1)
    if 0 < risk < 1:
        pull = (reach / width) ** 2 / (risk * (1 - risk))  # the critical value squared, over n
        half = np.sqrt(pull * risk * (1 - risk) + pull**2 / 4)
        ends = (risk + pull / 2 + np.array([-half, half])) / (1 + pull)
    return low + width * ends[0], low + width * ends[1]


def _undefined_note(name: str, means: dict[bool, float], ceiling: float) -> Note:
    needed = "positive" if np.isinf(ceiling) else "strictly between 0 and 1"
    text = (
        f"The {name.replace('_', ' ')} needs both means to be {needed}, but they are "
        f"{means[True]:.3g} and {means[False]:.3g}, so its row is NaN."
    )
    return Note("no ratio", text, AssumptionWarning)
