"""Covariate balance before and after matching: every statistic, and a paper's short table."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, effective_size, typical
from te_match.data.formula import bare_name
from te_match.data.sample import Columns
from te_match.exceptions import OptionError
from te_match.matching.balance import Variable, moments, variables, yardstick
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS

if TYPE_CHECKING:
    from te_match.report.grid import Grid

_STAGES = ("before", "after")
_STATISTICS = (
    "mean_treated",
    "mean_control",
    "std_diff",
    "var_ratio",
    "ks",
    "n_treated",
    "n_control",
)


class Balance(NamedTuple):
    """The statistics by variable; the columns are (before, after) by statistic."""

    frame: pd.DataFrame
    # The rows, without their values, and the spreads that standardise them.
    variables: list[Variable]
    spreads: list[float]


def measure_balance(design: MatchedDesign, further: Iterable[Columns] = ()) -> Balance:
    sample = design.sample
    arms = {True: sample.treated, False: ~sample.treated}
    stages = [design.w, design.unit_weights]
    sizes = [[effective_size(w[arm], sample.counts[arm]) for arm in arms.values()] for w in stages]
    rows, records, spreads = [], [], []
    for variable in variables(design, further):
        known = ~np.isnan(variable.values)
        level = float(typical(variable.values[known]))
        centred = np.where(known, variable.values - level, 0)
        order = np.argsort(centred)
        record: list[float] = []
        for unit_weights, size in zip(stages, sizes, strict=True):
            weights, is_before = unit_weights * sample.counts * known, not record
            # As in R's MatchBalance: ddof 1 before matching, and none for the matched weights.
            found = {
                arm: moments(centred[its], weights[its], sample.counts[its] if is_before else None)
                for arm, its in arms.items()
            }
            means, variances = np.transpose(list(found.values()))
            if is_before:
                spreads.append(yardstick(design, dict(zip(arms, variances, strict=True))))
            gap = means[0] - means[1]
            if abs(gap) < 1e-12 * max(*np.abs(means), spreads[-1]):  # exact, but for rounding
                gap = 0.0
            with np.errstate(all="ignore"):
                ratios = [np.divide(gap, spreads[-1]) if gap else 0.0, variances[0] / variances[1]]
                distance = _ks_distance(centred[order], weights[order], sample.treated[order])
            record += [*(means + level), *ratios, distance, *size]
        rows.append(variable._replace(values=np.empty(0)))
        records.append(record)
    index = pd.Index([row.name for row in rows], name="variable")
    columns = pd.MultiIndex.from_product([_STAGES, _STATISTICS])
    return Balance(pd.DataFrame(records, index, columns, dtype=float), rows, spreads)


def balance_grid(design: MatchedDesign, balance: Balance, labels: Any) -> "Grid":
    """Means and standardised differences, with a factor's levels together and in their order."""
    from te_match.report.grid import Grid

    shown = balance.frame[[(stage, name) for stage in _STAGES for name in _STATISTICS[:3]]]
    body = []
    for row in _reading_order(balance.variables):
        spread = balance.spreads[row] if 0 < balance.spreads[row] < np.inf else 1.0
        decimals = (
            0 if spread >= 100 else 2 if spread >= 0.1 else 1 - math.floor(math.log10(spread))
        )
        mean = f"z,.{decimals}f" if decimals <= 8 and spread < 1e12 else ".3e"
        numbers = zip(shown.iloc[row], [mean, mean, "z.2f"] * 2, strict=True)
        cells = ["" if np.isnan(value) else format(value, form) for value, form in numbers]
        body.append([label_of(balance.variables[row], labels), *cells])
    sample, arms = design.sample, (design.sample.treated, ~design.sample.treated)
    for name, count in (
        ("Units", lambda w, counts: counts[w > 0].sum()),
        ("Effective sample size", effective_size),
    ):
        cells = []
        for weights in (design.w, design.unit_weights):
            cells += [*(f"{count(weights[arm], sample.counts[arm]):,.0f}" for arm in arms), ""]
        body.append([name, *cells])
    header = ["", *["Treated", "Control", "Std. diff."] * 2]
    return Grid(header, body, "wrrrrrr", (("", 1), ("Before matching", 3), ("After matching", 3)))


def balance_legend(design: MatchedDesign) -> str:
    spec = design.spec
    spread = f"the {ARM_NOUNS[spec.focal_arms[0]]}s' standard deviation"
    if spec.estimand == "ATE":
        spread = "the root of the two arms' mean variance"
    return f"Means, weighted after matching. Std. diff. is their gap over {spread} before matching."


def label_of(variable: Variable, labels: Any) -> str:
    """The user's label for a variable or its factor, or else a name without formula notation."""
    if not isinstance(labels, Mapping | None):
        raise OptionError("labels must be a dict from names to the text to show.")
    labels = labels or {}
    if variable.name in labels or variable.level is None:
        return str(labels.get(variable.name, variable.name))
    return f"{factor_label(variable.term, labels)}: {variable.level}"


def factor_label(term: str, labels: Mapping[str, Any]) -> str:
    return str(labels.get(term, labels.get(bare_name(term), bare_name(term))))


def _reading_order(rows: list[Variable]) -> list[int]:
    terms = list(dict.fromkeys(row.term for row in rows))
    return sorted(
        range(len(rows)),
        key=lambda n: (rows[n].is_score, terms.index(rows[n].term), rows[n].level_number),
    )


def _ks_distance(ordered: Floats, weights: Floats, treated: Bools) -> float:
    """The largest gap between the arms' weighted distribution functions."""
    shares = weights / np.where(treated, weights[treated].sum(), -weights[~treated].sum())
    return float(np.abs(np.cumsum(shares)[:-1][np.diff(ordered) > 0]).max(initial=0))
