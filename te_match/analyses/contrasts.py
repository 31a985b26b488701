"""Each arm's mean, and their difference, ratios and number needed to treat."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from te_match.common.checks import check_fraction
from te_match.common.notes import Note, across_imputations
from te_match.common.statements import raise_warnings
from te_match.exceptions import AssumptionWarning
from te_match.inference.base import linearised
from te_match.inference.diagnosis import bias_notes
from te_match.inference.references import Bootstrap, Normal, Student
from te_match.inference.rubin import pooled_distribution
from te_match.matching.specification import ARM_NAMES
from te_match.results.fits import FitSet
from te_match.results.statistic import RiskRow
from te_match.results.study import Fit

Distribution = Normal | Student | Bootstrap

# A risk within this many standard errors of 0 or 1 rests on about its square in events, which
# are too few for a symmetric interval.
_NEAR_LIMIT = 5.0
# A risk nearer than this many standard errors would imply a sample with a small fraction of one
# event, and an interval that grows without bound as the risk shrinks. It counts as this far away.
_NEAREST_LIMIT = 1 / 3


@dataclass(frozen=True)
class NoRatio(Note):
    """The base class of the doubts that concern only a ratio of the arms' means."""

    short_label = "no ratio"
    warning = AssumptionWarning


@dataclass(frozen=True)
class MeanMayBeNegative(NoRatio):
    """The outcome takes both signs, and an arm's interval reaches 0."""

    finding = "An arm's mean may well be negative, so the ratio and its interval are unreliable."
    advice = "Report the difference."


@dataclass(frozen=True)
class RatioUndefined(NoRatio):
    """An arm's mean is outside the range in which a ratio is defined."""

    # The ratio's row in the contrasts, such as "odds_ratio".
    name: str
    # Both means must lie strictly between these.
    floor: float
    ceiling: float
    treated: float
    control: float

    @property
    def finding(self) -> str:
        needed = f"strictly between {self.floor:g} and {self.ceiling:g}"
        if self.ceiling == np.inf:
            needed = f"above {self.floor:g}" if self.floor else "positive"
        elif self.floor == -np.inf:
            needed = f"below {self.ceiling:g}"
        return (
            f"The {self.name.replace('_', ' ')} needs both means to be {needed}, but they are "
            f"{self.treated:.3g} and {self.control:.3g}, so its row is NaN."
        )


def contrasts(fits: FitSet, alpha: float) -> pd.DataFrame:
    """Ratios are pooled over any imputations on the log scale."""
    check_fraction("alpha", alpha)
    [imputations] = fits.by_label
    tables, notes = zip(*map(contrast_distributions, imputations), strict=True)
    raise_warnings(across_imputations(notes))
    names = [name for name in tables[0] if all(name in rows for rows in tables)]
    pooled = {name: pooled_distribution([rows[name] for rows in tables]) for name in names}
    limits = {fit.estimate.outcome.limits for fit in imputations}
    common_limits = limits.pop() if len(limits) == 1 else None
    table = contrast_table(pooled, alpha, fits.alternative, common_limits)
    statistic = imputations[0].study.statistic
    if common_limits == (0, 1):
        estimates = [fit.estimate for fit in imputations]
        rule = statistic.risk_ratio_rule(estimates, fits.values[0])
        if isinstance(rule, RiskRow):
            # The arms' figures may be chances of survival, which rise as the risk falls.
            sign = rule.risk(0) - rule.risk(1)
            row = _number_needed(table.loc["difference"], sign, estimates[0].rounding)
            table.loc["number_needed_to_treat"] = row
    return table.rename_axis(statistic.contrast_heading)


def contrast_distributions(fit: Fit) -> tuple[dict[str, Distribution], list[Note]]:
    """Each row's distribution, which for a ratio is that of its log; and the doubts about them."""
    estimate = fit.estimate
    found = fit.found
    ratios = fit.study.statistic.ratios(estimate.outcome)
    parts = linearised(estimate, found, "contrasts")
    means = estimate.arm_means
    rows = {}
    notes = [note for note in found.remarks if note.disqualifies]

    def checked(value: float, slopes: dict[bool, float], name: str) -> Distribution:
        """Biases that cancel in the difference may remain in each mean, and in a ratio."""
        influence = parts.influence(slopes)
        if not any(note.disqualifies for note in notes):
            sizes = influence.std_error, influence.allowance
            notes.extend(bias_notes(estimate, *sizes, found.cluster_codes, slopes, name))
        return influence._replace(value=value).reference

    for arm, name in ARM_NAMES.items():
        rows[name] = checked(means[arm], {arm: 1.0, not arm: 0.0}, name)
    rows["difference"] = found.about(estimate.value)
    if isinstance(found.reference, Bootstrap):
        rows["difference"] = found.reference
    for name, ratio in ratios.items():
        edge = estimate.rounding
        if not all(ratio.floor + edge < mean < ratio.ceiling - edge for mean in means.values()):
            rows[name] = Normal(np.nan, np.nan)
            notes.append(
                RatioUndefined(name, ratio.floor, ratio.ceiling, means[True], means[False])
            )
            continue
        slopes = {True: ratio.slope(means[True]), False: -ratio.slope(means[False])}
        log = ratio.link(means[True]) - ratio.link(means[False])
        rows[name] = checked(log, slopes, name)
        notes += _sign_notes(fit, rows) if name == "ratio" else []
    return rows, notes


def contrast_table(
    rows: Mapping[str, Distribution],
    alpha: float,
    alternative: str,
    limits: tuple[float, float] | None,
) -> pd.DataFrame:
    table = {}
    for name, row in rows.items():
        if name in ARM_NAMES.values():
            table[name] = [row.center, row.std_error, *_interval_of_mean(row, alpha, limits)]
        elif name == "difference":
            table[name] = [row.center, row.std_error, *row.interval(alpha, alternative)]
        elif np.isnan(row.center):
            table[name] = [np.nan] * 4
        else:
            with np.errstate(over="ignore"):
                value, *ends = np.exp([row.center, *row.interval(alpha, alternative)])
            table[name] = [value, value * row.std_error, *ends]
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns)


def _number_needed(difference: pd.Series, sign: float, rounding: float) -> list[float]:
    """One over the risk that treatment takes away, so it is negative for a treatment that harms.

    If the difference may be 0, the number may be arbitrarily large with either sign, and the
    only interval that holds all such numbers is the whole line.
    """
    if abs(difference["estimate"]) <= rounding:
        return [np.inf, np.inf, -np.inf, np.inf]
    number = sign / difference["estimate"]
    ends = difference[["ci_lower", "ci_upper"]].to_numpy().clip(-1, 1)
    interval = [-np.inf, np.inf] if ends[0] <= 0 <= ends[1] else sorted(sign / ends)
    return [number, difference["std_err"] * number**2, *interval]


def _interval_of_mean(
    mean: Distribution, alpha: float, limits: tuple[float, float] | None
) -> tuple[float, float]:
    """Symmetric, unless it is a risk or a rate near its limits.

    Then it is Wilson's interval for the sample size n = p (1 - p) / se² that the error implies.
    Without an upper limit, that becomes the score interval of a Poisson count.
    """
    lower, upper = mean.interval(alpha, "two-sided")
    if limits is None or not mean.std_error:
        return lower, upper
    low, high = limits
    width = high - low
    reach = (upper - lower) / 2
    height = float(np.clip(mean.center - low, 0, width))
    if min(height, width - height) > max(_NEAR_LIMIT * mean.std_error, reach):
        return lower, upper
    ends = np.clip(height + np.array([-reach, reach]), 0, width)
    if 0 < height < width:
        unit_variance = max(height * (1 - height / width), _NEAREST_LIMIT * mean.std_error)
        pull = reach**2 / unit_variance  # for a risk, the critical value² over n
        half = np.hypot(reach, pull / 2)
        ends = (height + pull / 2 + np.array([-half, half])) / (1 + pull / width)
        ends = np.clip(ends, 0, width)
    return low + ends[0], low + ends[1]


def _sign_notes(fit: Fit, rows: Mapping[str, Distribution]) -> list[Note]:
    """A change or a profit may have a negative mean, which a ratio's interval rules out."""
    outcome = fit.estimate.outcome
    is_signed = outcome.limits is None and outcome.values.min() < 0
    if not is_signed or all(rows[n].interval(0.05, "two-sided")[0] > 0 for n in ARM_NAMES.values()):
        return []
    return [MeanMayBeNegative()]
