"""Covariate balance before and after matching, in the whole sample or within each level."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, dot, effective_size, sum_by, typical
from te_match.common.checks import label_text
from te_match.common.progress import slow_step
from te_match.data.columns import missing_rows, normalised
from te_match.data.sample import Columns
from te_match.exceptions import LimitError
from te_match.matching.arms import ArmsDesign, in_population
from te_match.matching.balance import moments, sd_across_arms, standardising_sd, weights_before
from te_match.matching.balance_variables import Variable, variables
from te_match.matching.design import MatchedDesign

MAX_LEVELS = 200

STAGES = ("before", "after")
_STATISTICS = (
    "mean_treated",
    "mean_control",
    "std_diff",
    "var_ratio",
    "ks",
    "n_treated",
    "n_control",
)
# A variable that stays within this range is taken for a calendar year.
_YEARS = (1700, 2200)


class Particulars(NamedTuple):
    """What a printed balance table needs to know of a variable, beyond its row of statistics.

    Arrays are indexed by stage (before matching, after it), and then by arm (treated, controls).
    """

    # The standard deviation that standardises its differences.
    sd: float
    is_indicator: bool
    is_year: bool
    # For dates, what turns a value into days since 1970, whose whole part is its date; else NaN.
    date_offset: float
    # The standard deviations.
    deviations: Floats
    # The weighted number of units whose value is 1, where the weights sum to the arm's units.
    n_ones: Floats
    # A third axis holds the lower quartile, the median and the upper quartile.
    quartiles: Floats
    # The larger in size of the two arms' skewness, before matching.
    skewness: float


class Balance(NamedTuple):
    """The balance of every variable, before and after matching.

    ``frame`` has a row for each variable, and a column for each stage and statistic.
    """

    frame: pd.DataFrame
    # The rows, without their values.
    variables: list[Variable]
    particulars: list[Particulars]
    # By stage, then by arm, with the treated first.
    n_units: Floats
    effective_sizes: Floats
    # With several arms, ``frame`` has columns for each, and this has each one's own balance by its
    # level. There the arm is the treated, and its differences are from the target population.
    by_arm: dict[Any, "Balance"] | None = None
    # The name of the variable that has those levels.
    treatment: str = ""


class BalanceByLevel(NamedTuple):
    """The balance within each level of the variable that is called ``name``."""

    name: str
    levels: dict[Any, Balance]
    # Whether the other arm lacks the levels, so that all of it stands before matching in each.
    shares_other_arm: bool
    # Whether some level's matches lie outside it.
    matches_cross: bool

    @property
    def frame(self) -> pd.DataFrame:
        frames = [balance.frame for balance in self.levels.values()]
        keys = pd.Index(list(self.levels), tupleize_cols=False)
        return pd.concat(frames, keys=keys, names=[self.name, "variable"])


@slow_step("Measuring balance")
def measure_balance(
    design: MatchedDesign, further: Iterable[Columns] = (), before: Bools | None = None
) -> Balance:
    """The balance of the design's variables, and of ``further`` columns, before and after matching.

    Each variable gets the arms' weighted means, their standardised difference, the variance ratio
    and the Kolmogorov-Smirnov distance, beside the arms' effective sample sizes. ``before`` marks
    the rows that count before matching, if not all do.
    """
    if isinstance(design, ArmsDesign):
        return _measure_arms(design, list(further))
    sample = design.sample
    stage_weights = np.array([weights_before(design, before), design.unit_weights])
    # Rows without weight at either stage are skipped, to save time in a small subgroup.
    used = slice(None) if before is None else np.flatnonzero(stage_weights.any(axis=0))
    stage_weights = stage_weights[:, used]
    treated = sample.treated[used]
    counts = sample.counts[used]
    unit_weights = stage_weights
    if sample.spells is not None:
        # A cohort's units are people, each with the total weight of their rows in an arm.
        keys, unit = np.unique(2 * sample.spells.person[used] + treated, return_inverse=True)
        treated = keys % 2 == 1
        counts = np.ones(len(keys))
        unit_weights = np.array([sum_by(unit, w) for w in stage_weights])
    arms = (treated, ~treated)
    n_units = np.array([[counts[arm & (w > 0)].sum() for arm in arms] for w in unit_weights])
    effective_sizes = np.array(
        [
            [effective_size(w[a], counts[a]) if w[a].any() else 0.0 for a in arms]
            for w in unit_weights
        ]
    )
    rows = []
    records = []
    particulars = []
    for variable in variables(design, further):
        statistics, variable_particulars = _measure(design, variable, used, stage_weights, n_units)
        rows.append(variable._replace(values=np.empty(0)))
        records.append(np.c_[statistics, effective_sizes].ravel())
        particulars.append(variable_particulars)
    index = pd.Index([row.name for row in rows], name="variable")
    columns = pd.MultiIndex.from_product([STAGES, _STATISTICS])
    frame = pd.DataFrame(records, index, columns, dtype=float)
    return Balance(frame, rows, particulars, n_units, effective_sizes)


def _measure_arms(design: ArmsDesign, further: list[Columns]) -> Balance:
    """The balance of several arms, in which ``std_diff`` is the largest gap between any two.

    Gaps are divided by the target level's standard deviation before matching. If there is no such
    level, or it is constant, they are divided by the root of the arms' mean variance.
    """
    # Without its own score, each level has the same variables.
    views = (replace(level, geometry=design.geometry) for level in design.levels)
    levels = [measure_balance(view, further) for view in views]
    particulars = list(zip(*(level.particulars for level in levels), strict=True))
    populations = (in_population(design.arms, design.target), design.is_focal)
    shown = list(variables(design, further))
    sd = np.array([sd_across_arms(design, variable.values) for variable in shown])
    columns = {}
    for stage, population in zip(STAGES, populations, strict=True):
        means = np.array([level.frame[stage, "mean_treated"] for level in levels])
        mass = design.mass * population
        targets = [moments(np.nan_to_num(v.values), mass * ~np.isnan(v.values))[0] for v in shown]
        gaps = np.vstack([means - targets, np.ptp(means, axis=0)])
        is_exact = np.abs(gaps) <= 1e-12 * np.maximum(np.abs(means).max(axis=0), sd)
        with np.errstate(all="ignore"):
            *from_population, largest = np.where(is_exact, 0.0, gaps / sd)
        for level, gap in zip(levels, from_population, strict=True):
            level.frame[stage, "std_diff"] = gap
        for name, statistic in (("mean", "mean_treated"), ("std_diff",) * 2, ("n", "n_treated")):
            for label, level in zip(design.arms.levels, levels, strict=True):
                columns[stage, f"{name}_{label_text(label)}"] = level.frame[stage, statistic]
        columns[stage, "std_diff"] = largest
    for row, of_arms in enumerate(particulars):
        skewness = max(of_arm.skewness for of_arm in of_arms)
        for level, of_arm in zip(levels, of_arms, strict=True):
            level.particulars[row] = of_arm._replace(sd=sd[row], skewness=skewness)
    by_arm = dict(zip(design.arms.levels, levels, strict=True))
    frame = pd.DataFrame(columns, levels[0].frame.index)
    return levels[0]._replace(frame=frame, by_arm=by_arm, treatment=design.arms.name)


def measure_by_level(design: MatchedDesign, further: list[Columns], by: Any) -> BalanceByLevel:
    """The balance of the design's variables and ``further`` columns, within each level of ``by``.

    A level is included if it has matched focal units (those that look for matches). Before
    matching, its own rows are compared. After it, its focal units are compared with their matches,
    even if those matches belong to other levels. If the other arm has none of these levels, as when
    ``by`` is a dose, all of that arm serves as each level's comparison before matching. More than
    ``MAX_LEVELS`` levels are refused.

    The result also says whether the whole other arm served in that way (``shares_other_arm``), and
    whether any unit was matched to one outside its level's rows (``matches_cross``).
    """
    name, codes, levels = _read_levels(design, by)
    focal_levels = np.unique(codes[design.focal_rows])
    if len(focal_levels) > MAX_LEVELS:
        raise LimitError(
            f"{name!r} has {len(focal_levels):,} levels; the limit is {MAX_LEVELS}. Group its "
            "values first, for example with pd.qcut."
        )
    other_arm = ~np.isin(design.sample.treated, design.spec.focal_arms)
    shares_other_arm = bool(other_arm.any() and not np.isin(codes[other_arm], focal_levels).any())
    balances = {}
    matches_cross = False
    for number in focal_levels:
        before = (codes == number) | (other_arm & shares_other_arm)
        level_design = design.among(codes == number)
        balances[levels[number]] = measure_balance(level_design, further, before)
        matches_cross |= bool(level_design.usage[~before].any())
    return BalanceByLevel(name, balances, shares_other_arm, matches_cross)


def _read_levels(design: MatchedDesign, by: Any) -> tuple[str, Ints, list[Any]]:
    """The name of the grouping variable ``by``, each row's level number, and the levels.

    ``by`` is the user's argument: a column's name, several names, or a value for each row of the
    data. Only the matched focal rows (those whose effects are averaged) must have a value. Any
    other row without one gets -1.
    """
    source = design.sample.source
    positions = design.sample.positions
    assert source is not None
    # This is called only for its errors, as when a focal row has no value.
    source.groups(by, positions[design.focal_rows], "by")
    if isinstance(by, list | tuple) and len(by) == 1:
        [by] = by
    name = str(by if isinstance(by, str) else getattr(by, "name", None) or "subgroup")
    column = source.group_column(by, "by")
    known = ~missing_rows(normalised(column.iloc[positions]), name)
    codes = np.full(len(positions), -1)
    codes[known], levels = source.groups(by, positions[known], "by")
    return name, codes, levels


def _measure(
    design: MatchedDesign,
    variable: Variable,
    used: Ints | slice,
    stage_weights: Floats,
    n_units: Floats,
) -> tuple[Floats, Particulars]:
    """One variable's balance statistics, and the further particulars that Table 1 prints.

    The statistics have a row for each stage (before matching, after it). Their columns are the
    treated mean, the control mean, the standardised difference, the variance ratio and the
    Kolmogorov-Smirnov distance. Missing values get no weight in them.

    Parameters
    ----------
    used : array of int, or slice
        The rows of the sample that take part.
    stage_weights : array of shape (2, rows used)
        At each stage, the weight of each of a row's units. A row may stand for several units.
    n_units : array of shape (2, 2)
        The number of units with any weight, by stage and then by arm, with the treated first.
    """
    values = variable.values[used]
    treated = design.sample.treated[used]
    counts = design.sample.counts[used]
    arms = (treated, ~treated)
    known = ~np.isnan(values)
    # Centring keeps the digits of a variable that lies far from 0.
    centre = float(typical(values[known])) if known.any() else 0.0
    centred = np.where(known, values - centre, 0)
    # One sort serves the quartiles and the distance at both stages.
    order = np.argsort(centred)
    sorted_values = values[order]
    sorted_centred = centred[order]
    sorted_arms = [arm[order] for arm in arms]
    statistics = []
    deviations = []
    shares_of_ones = []
    quartiles = []
    for stage, unit_weights in zip(STAGES, stage_weights, strict=True):
        weights = unit_weights * counts * known
        means, variances = np.transpose([moments(centred[a], weights[a], counts[a]) for a in arms])
        deviations.append(np.sqrt(variances))
        row_weights = unit_weights * counts
        shares_of_ones.append([_share_of_ones(values, row_weights, arm) for arm in arms])
        sorted_weights = weights[order]
        quartiles.append([_quartiles(sorted_values, sorted_weights * arm) for arm in sorted_arms])
        if stage == "before":
            # The same standard deviation standardises the differences at both stages.
            sd = standardising_sd(design, {True: variances[0], False: variances[1]})
        else:
            # As in R's MatchBalance, the variance ratio after matching has no Bessel's correction.
            variances = np.array([moments(centred[arm], weights[arm])[1] for arm in arms])
        gap = means[0] - means[1]
        if abs(gap) < 1e-12 * max(*np.abs(means), sd):  # exact, but for rounding
            gap = 0.0
        with np.errstate(all="ignore"):
            std_diff = np.divide(gap, sd) if gap else 0.0
            variance_ratio = variances[0] / variances[1]
            distance = _ks_distance(sorted_centred, sorted_weights, sorted_arms[0])
        distance = np.nan if np.isnan(gap) else distance
        statistics.append([*(means + centre), std_diff, variance_ratio, distance])
    observed = variable.values[~np.isnan(variable.values)]
    is_plain = not variable.is_score and not variable.in_days
    particulars = Particulars(
        sd,
        is_indicator=is_plain and bool(((observed == 0) | (observed == 1)).all()),
        is_year=is_plain and bool(_YEARS[0] <= observed.min() and observed.max() <= _YEARS[1]),
        date_offset=_date_offset(variable.first_date, observed),
        deviations=np.array(deviations),
        n_ones=np.array(shares_of_ones) * n_units,
        quartiles=np.array(quartiles),
        skewness=max(_skewness(design, variable.values, arm) for arm in (True, False)),
    )
    return np.array(statistics), particulars


def _date_offset(first_date: pd.Timestamp | None, days: Floats) -> float:
    """The number that turns ``days`` since ``first_date`` into days since 1970; NaN without one.

    Dates that have no time of day are taken at noon, so that their mean falls on the nearest date.
    """
    if first_date is None:
        return np.nan
    local = first_date.tz_localize(None).to_datetime64()
    offset = float(local.astype("datetime64[s]").astype(np.int64)) / (24 * 60 * 60)
    # Summer time moves midnight by an hour.
    are_whole = offset % 1 == 0 and np.abs(days - days.round()).max() < 1.01 / 24
    return offset + 0.5 if are_whole else offset


def _share_of_ones(values: Floats, weights: Floats, in_arm: Bools) -> float:
    """The weighted share of an arm's rows whose value is 1; 0 if the arm has no weight."""
    return np.vdot(weights * in_arm, values == 1) / (np.vdot(weights, in_arm) or 1)


def _quartiles(ordered: Floats, weights: Floats) -> Floats:
    """The three weighted quartiles of values in ascending order; NaN if none has weight.

    If the cumulative weight at some value is exactly a quarter, a half or three quarters of the
    total, that quartile is the mean of the value and of the next one that has weight. Searching
    just below and just above each fraction finds both values.
    """
    if not weights.any():
        return np.full(3, np.nan)
    cumulative = np.cumsum(weights)
    ends = np.searchsorted(
        cumulative, cumulative[-1] * np.add.outer([-1e-11, 1e-11], [0.25, 0.5, 0.75])
    )
    return ordered[ends].mean(axis=0)


def _skewness(design: MatchedDesign, values: Floats, arm: bool) -> float:
    """The absolute skewness of a variable in one arm (True for the treated), before matching.

    It is the third central moment over the second to the power 1.5, with any frequency and sampling
    weights. It is 0 for a variable with at most two values. It always uses the whole arm, so that
    the tables of all subgroups agree on which variables are skewed enough to be given quartiles.
    """
    rows = (design.sample.treated == arm) & ~np.isnan(values)
    in_arm = values[rows]
    # Quartiles say nothing new of a variable with two values.
    if not len(in_arm) or ((in_arm == in_arm.min()) | (in_arm == in_arm.max())).all():
        return 0.0
    weights = design.mass[rows]
    weights /= weights.sum()
    centred = (in_arm - dot(weights, in_arm)) / np.ptp(in_arm)
    return abs(dot(weights * centred, centred**2)) / dot(weights, centred**2) ** 1.5


def _ks_distance(ordered: Floats, weights: Floats, treated: Bools) -> float:
    """The Kolmogorov-Smirnov distance: the largest gap between the arms' distribution functions.

    ``ordered`` has the values in ascending order, and the other arrays follow that order. Each
    arm's weights are scaled to sum to 1, and the controls' are negated, so that the running sum is
    the gap. The sum is read only at the last of any tied values.
    """
    shares = weights / np.where(treated, weights[treated].sum(), -weights[~treated].sum())
    return float(np.abs(np.cumsum(shares)[:-1][np.diff(ordered) > 0]).max(initial=0))
