"""Covariate balance before and after matching, in the whole sample or within each level."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, dot, effective_size, typical
from te_match.data.columns import missing_rows, normalised
from te_match.data.sample import Columns
from te_match.exceptions import LimitError
from te_match.matching.balance import Variable, moments, variables, weights_before, yardstick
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
    """What a printed table needs to know of a variable. Arrays are by stage, then by arm."""

    # The standard deviation that standardises its differences.
    sd: float
    is_indicator: bool
    is_year: bool
    deviations: Floats
    # The weighted number of units whose value is 1, where the weights sum to the arm's units.
    n_ones: Floats
    # The three quartiles are last.
    quartiles: Floats
    # The larger in size of the two arms' skewness, before matching.
    skewness: float


class Balance(NamedTuple):
    """The statistics by variable; the columns are (before, after) by statistic."""

    frame: pd.DataFrame
    # The rows, without their values.
    variables: list[Variable]
    particulars: list[Particulars]
    # By stage, then by arm, with the treated first.
    n_units: Floats
    effective_sizes: Floats


class BalanceByLevel(NamedTuple):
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


def measure_balance(
    design: MatchedDesign, further: Iterable[Columns] = (), before: Bools | None = None
) -> Balance:
    """``before`` marks the rows that count before matching, if not all do."""
    sample = design.sample
    stages = np.array([weights_before(design, before), design.unit_weights])
    used = slice(None) if before is None else np.flatnonzero(stages.any(axis=0))
    stages = stages[:, used]
    treated = sample.treated[used]
    counts = sample.counts[used]
    arms = (treated, ~treated)
    n_units = np.array([[counts[arm & (w > 0)].sum() for arm in arms] for w in stages])
    sizes = np.array(
        [[effective_size(w[a], counts[a]) if w[a].any() else 0.0 for a in arms] for w in stages]
    )
    rows = []
    records = []
    particulars = []
    for variable in variables(design, further):
        statistics, found = _measure(design, variable, used, stages, n_units)
        rows.append(variable._replace(values=np.empty(0)))
        records.append(np.c_[statistics, sizes].ravel())
        particulars.append(found)
    index = pd.Index([row.name for row in rows], name="variable")
    columns = pd.MultiIndex.from_product([STAGES, _STATISTICS])
    frame = pd.DataFrame(records, index, columns, dtype=float)
    return Balance(frame, rows, particulars, n_units, sizes)


def measure_by_level(design: MatchedDesign, further: list[Columns], by: Any) -> BalanceByLevel:
    """Each level that has matched focal units: its own rows before, and their matches after."""
    name, codes, levels = _read_levels(design, by)
    served = np.unique(codes[design.focal_rows])
    if len(served) > MAX_LEVELS:
        raise LimitError(
            f"{name!r} has {len(served):,} levels; the limit is {MAX_LEVELS}. Group its values "
            "first, for example with pd.qcut."
        )
    other_arm = ~np.isin(design.sample.treated, design.spec.focal_arms)
    shares_other_arm = bool(other_arm.any() and not np.isin(codes[other_arm], served).any())
    found = {}
    matches_cross = False
    for number in served:
        before = (codes == number) | (other_arm & shares_other_arm)
        part = design.among(codes == number)
        found[levels[number]] = measure_balance(part, further, before)
        matches_cross |= bool(part.usage[~before].any())
    return BalanceByLevel(name, found, shares_other_arm, matches_cross)


def _read_levels(design: MatchedDesign, by: Any) -> tuple[str, Ints, list[Any]]:
    """The variable's name, each row's level number, and the levels.

    Only the matched focal rows must have a value; any other row without one gets -1.
    """
    source = design.sample.source
    positions = design.sample.positions
    assert source is not None
    source.groups(by, positions[design.focal_rows], "by")  # for its refusals
    if isinstance(by, list | tuple) and len(by) == 1:
        [by] = by
    name = str(by if isinstance(by, str) else getattr(by, "name", None) or "subgroup")
    column = source.group_column(by, "by")
    known = ~missing_rows(normalised(column.iloc[positions]), name)
    codes = np.full(len(positions), -1)
    codes[known], levels = source.groups(by, positions[known], "by")
    return name, codes, levels


def _measure(
    design: MatchedDesign, variable: Variable, used: Ints | slice, stages: Floats, n_units: Floats
) -> tuple[Floats, Particulars]:
    """For each stage: the two means, standardised difference, variance ratio and KS distance."""
    values = variable.values[used]
    treated = design.sample.treated[used]
    counts = design.sample.counts[used]
    arms = (treated, ~treated)
    known = ~np.isnan(values)
    level = float(typical(values[known])) if known.any() else 0.0
    centred = np.where(known, values - level, 0)
    order = np.argsort(centred)
    ordered = values[order]
    centred_in_order = centred[order]
    arms_in_order = [arm[order] for arm in arms]
    statistics = []
    deviations = []
    shares = []
    quartiles = []
    for stage, unit_weights in zip(STAGES, stages, strict=True):
        weights = unit_weights * counts * known
        means, variances = np.transpose([moments(centred[a], weights[a], counts[a]) for a in arms])
        deviations.append(np.sqrt(variances))
        mass = unit_weights * counts
        shares.append([np.vdot(mass * a, values == 1) / (np.vdot(mass, a) or 1) for a in arms])
        in_order = weights[order]
        quartiles.append([_quartiles(ordered, in_order * arm) for arm in arms_in_order])
        # As in R's MatchBalance: ddof 1 before matching, and none for the matched weights.
        if stage == "before":
            sd = yardstick(design, {True: variances[0], False: variances[1]})
        else:
            variances = np.array([moments(centred[arm], weights[arm])[1] for arm in arms])
        gap = means[0] - means[1]
        if abs(gap) < 1e-12 * max(*np.abs(means), sd):  # exact, but for rounding
            gap = 0.0
        with np.errstate(all="ignore"):
            ratios = [np.divide(gap, sd) if gap else 0.0, variances[0] / variances[1]]
            distance = _ks_distance(centred_in_order, in_order, arms_in_order[0])
        statistics.append([*(means + level), *ratios, np.nan if np.isnan(gap) else distance])
    seen = variable.values[~np.isnan(variable.values)]
    is_indicator = not variable.is_score and bool(((seen == 0) | (seen == 1)).all())
    is_year = bool(_YEARS[0] <= seen.min() and seen.max() <= _YEARS[1])
    found = Particulars(
        sd,
        is_indicator,
        is_year,
        deviations=np.array(deviations),
        n_ones=np.array(shares) * n_units,
        quartiles=np.array(quartiles),
        skewness=max(_skewness(design, variable.values, arm) for arm in (True, False)),
    )
    return np.array(statistics), found


def _quartiles(ordered: Floats, weights: Floats) -> Floats:
    """Where the weight below a value is just a quarter, the mean of that value and the next."""
    if not weights.any():
        return np.full(3, np.nan)
    below = np.cumsum(weights)
    ends = np.searchsorted(below, below[-1] * np.add.outer([-1e-11, 1e-11], [0.25, 0.5, 0.75]))
    return ordered[ends].mean(axis=0)


def _skewness(design: MatchedDesign, values: Floats, arm: bool) -> float:
    """Its size in the whole arm, so that the tables of all levels have the same rows."""
    rows = (design.sample.treated == arm) & ~np.isnan(values)
    own = values[rows]
    # Quartiles say nothing new of a variable with two values.
    if not len(own) or ((own == own.min()) | (own == own.max())).all():
        return 0.0
    weights = design.mass[rows]
    weights /= weights.sum()
    centred = (own - dot(weights, own)) / np.ptp(own)
    return abs(dot(weights * centred, centred**2)) / dot(weights, centred**2) ** 1.5


def _ks_distance(ordered: Floats, weights: Floats, treated: Bools) -> float:
    """The largest gap between the arms' weighted distribution functions."""
    shares = weights / np.where(treated, weights[treated].sum(), -weights[~treated].sum())
    return float(np.abs(np.cumsum(shares)[:-1][np.diff(ordered) > 0]).max(initial=0))
