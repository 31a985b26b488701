"""Each arm's mean, and their difference, ratios and number needed to treat."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import check_fraction
from te_match.common.notes import Note, Row, across_imputations
from te_match.common.statements import raise_warnings
from te_match.exceptions import AssumptionWarning
from te_match.inference.base import linearised
from te_match.inference.diagnosis import bias_notes
from te_match.inference.references import Bootstrap, Normal, Student
from te_match.inference.rubin import pooled_distribution
from te_match.matching.specification import ARM_NAMES
from te_match.results.fits import FitSet
from te_match.results.statistic import Ratio, RiskRow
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


def contrasts(fits: FitSet, alpha: float, label: Row = ()) -> pd.DataFrame:
    """The table of each arm's mean, their difference and their ratios, with errors and intervals.

    ``fits`` holds one estimate, fitted in each imputation if there are several. Each row is then
    pooled by Rubin's rules, a ratio on the log scale. If the means are risks, the table ends with
    the number needed to treat. Any doubts about the rows are raised as warnings, which name the
    estimate by ``label`` if it is one of several.
    """
    check_fraction("alpha", alpha)
    [imputations] = fits.by_label
    by_imputation, notes = zip(*map(contrast_distributions, imputations), strict=True)
    raise_warnings(note.about(*label) if label else note for note in across_imputations(notes))
    names = [name for name in by_imputation[0] if all(name in rows for rows in by_imputation)]
    pooled = {name: pooled_distribution([rows[name] for rows in by_imputation]) for name in names}
    limits = {fit.estimate.outcome.limits for fit in imputations}
    common_limits = limits.pop() if len(limits) == 1 else None
    table = contrast_table(pooled, alpha, fits.alternative, common_limits)
    statistic = imputations[0].study.statistic
    if common_limits == (0, 1):
        estimates = [fit.estimate for fit in imputations]
        rule = statistic.risk_ratio_rule(estimates, fits.values[0])
        if isinstance(rule, RiskRow):
            # -1 if the arms' means are risks, and 1 if they are chances of survival.
            sign = rule.risk(0) - rule.risk(1)
            row = _number_needed(table.loc["difference"], sign, estimates[0].rounding)
            table.loc["number_needed_to_treat"] = row
    return table.rename_axis(statistic.contrast_heading)


def contrast_distributions(
    fit: Fit, ratios: Mapping[str, Ratio] | None = None
) -> tuple[dict[str, Distribution], list[Note]]:
    """The sampling distribution of each contrast by its name, and the notes that doubt them.

    The contrasts are each arm's mean, their difference, and the log of each ratio between the arms
    that the statistic defines, such as the odds ratio. The difference keeps the fit's own standard
    error. The other contrasts get their standard errors by the delta method, from the fit's
    influence terms (each unit's contribution to the error). A ratio that these means leave
    undefined is NaN, with a note. If ``ratios`` are given, they replace the statistic's own. A
    subgroup's fit gives the contrasts among its members.
    """
    estimate = fit.own_estimate
    findings = fit.found
    ratios = fit.study.statistic.ratios(estimate.outcome) if ratios is None else ratios
    linearisation = linearised(fit.estimate, findings, "contrasts")
    means = estimate.arm_means
    rows = {}
    notes = [note for note in findings.remarks if note.disqualifies]

    def delta_method(value: float, slopes: dict[bool, float], name: str) -> Distribution:
        """The sampling distribution, centred on ``value``, of a function of the arms' means.

        ``slopes`` are its derivatives in the treated (True) and control (False) means. Biases that
        cancel in the difference may remain in a mean or a ratio, so any sign of bias is added to
        ``notes`` under the contrast's ``name``, unless a note already says that the result is unfit
        to report.
        """
        influence = linearisation.influence(slopes, fit.members)
        if not any(note.disqualifies for note in notes):
            std_error = influence.std_error
            clusters = findings.cluster_codes
            notes.extend(
                bias_notes(estimate, std_error, influence.allowance, clusters, slopes, name)
            )
        return influence._replace(value=value).reference

    for arm, name in ARM_NAMES.items():
        rows[name] = delta_method(means[arm], {arm: 1.0, not arm: 0.0}, name)
    rows["difference"] = findings.about(estimate.value)
    if isinstance(findings.reference, Bootstrap):
        rows["difference"] = findings.reference
    for name, ratio in ratios.items():
        margin = estimate.rounding
        if not all(ratio.floor + margin < mean < ratio.ceiling - margin for mean in means.values()):
            rows[name] = Normal(np.nan, np.nan)
            notes.append(
                RatioUndefined(name, ratio.floor, ratio.ceiling, means[True], means[False])
            )
            continue
        slopes = {True: ratio.slope(means[True]), False: -ratio.slope(means[False])}
        log_ratio = ratio.link(means[True]) - ratio.link(means[False])
        rows[name] = delta_method(log_ratio, slopes, name)
        if name == "ratio":
            notes += _negative_mean_notes(fit, rows)
    return rows, notes


def contrast_table(
    rows: Mapping[str, Distribution],
    alpha: float,
    alternative: str,
    limits: tuple[float, float] | None,
) -> pd.DataFrame:
    """The table of each contrast's estimate, standard error and interval at level 1 - ``alpha``.

    Parameters
    ----------
    rows
        The sampling distributions of the arms' means, of the "difference", and of the log of each
        ratio. A ratio is shown on its own scale, with the delta method's standard error.
    alternative
        The sides of the intervals for the difference and the ratios. The interval for an arm's mean
        is always two-sided.
    limits
        The values that an arm's mean must lie between, if it is a risk or a rate.
    """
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
    """The number needed to treat, its standard error by the delta method, and its two limits.

    It is one over the risk that treatment takes away, so it is negative for a treatment that harms.
    If the difference may be 0, the number may be arbitrarily large with either sign, and the
    only interval that holds all such numbers is the whole line.

    Parameters
    ----------
    difference
        The row of the contrasts' table for the treated mean less the control mean.
    sign
        -1 if those means are risks, and 1 if they are chances of escaping the event.
    rounding
        A difference no larger than this counts as 0.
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
    """The two-sided interval for one arm's mean, which stays within any ``limits`` of the mean.

    It is the usual interval of the sampling distribution ``mean``, unless the mean is a risk or a
    rate near one of its limits. A symmetric interval would then cover poorly, so Wilson's score
    interval is used. The mean counts as near a limit if it is within `_NEAR_LIMIT` standard errors,
    or within the interval's half-width.
    """
    lower, upper = mean.interval(alpha, "two-sided")
    if limits is None or not mean.std_error:
        return lower, upper
    floor, ceiling = limits
    width = ceiling - floor
    half_width = (upper - lower) / 2
    above_floor = float(np.clip(mean.center - floor, 0, width))
    to_nearer_limit = min(above_floor, width - above_floor)
    if to_nearer_limit > max(_NEAR_LIMIT * mean.std_error, half_width):
        return lower, upper
    ends = _score_interval(above_floor, width, mean.std_error, half_width)
    return floor + ends[0], floor + ends[1]


def _score_interval(mean: float, ceiling: float, std_error: float, half_width: float) -> Floats:
    """The two ends of Wilson's score interval, for a mean that lies between 0 and ``ceiling``.

    The sample size is the one that the standard error implies: n = p (1 - p) / se² for a risk p.
    With an infinite ceiling, this becomes the score interval of a Poisson count. ``half_width`` is
    half the width of the symmetric interval: z times the standard error, for the critical value z.
    A mean exactly at a limit implies no sample size, so it gets the symmetric interval, cut at the
    limits.
    """
    if not 0 < mean < ceiling:
        return np.clip(mean + np.array([-half_width, half_width]), 0, ceiling)
    unit_variance = max(mean * (1 - mean / ceiling), _NEAREST_LIMIT * std_error)
    z_squared_over_n = half_width**2 / unit_variance
    radius = np.hypot(half_width, z_squared_over_n / 2)
    ends = mean + z_squared_over_n / 2 + np.array([-radius, radius])
    return np.clip(ends / (1 + z_squared_over_n / ceiling), 0, ceiling)


def _negative_mean_notes(fit: Fit, rows: Mapping[str, Distribution]) -> list[Note]:
    """A note if the outcome has negative values and an arm's 95% interval is not wholly above 0.

    A change or a profit may have a negative mean, but a ratio's interval is found on the log scale,
    and so assumes that both means are positive. ``rows`` has the sampling distribution of each
    arm's mean, by the arm's name.
    """
    outcome = fit.estimate.outcome
    is_signed = outcome.limits is None and outcome.values.min() < 0
    lower_ends = (rows[arm].interval(0.05, "two-sided")[0] for arm in ARM_NAMES.values())
    if not is_signed or all(lower > 0 for lower in lower_ends):
        return []
    return [MeanMayBeNegative()]
