"""Restrictions in statsmodels' notation, and tests of them as its ``ContrastResults``."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults

from te_match.common.arrays import Floats
from te_match.common.checks import check_fraction, listed
from te_match.estimation.estimate import Estimate
from te_match.exceptions import OptionError
from te_match.followup.estimates import Estimates
from te_match.inference.base import Findings
from te_match.inference.references import Reference, Student

_OPPOSITE = {"two-sided": "two-sided", "greater": "less", "less": "greater"}

Interval = Callable[[float], Sequence[float]]


class _TTests(ContrastResults):
    """Each restriction has its own reference distribution, for its p-value and its interval."""

    def __init__(
        self,
        effect: Floats,
        error: Floats,
        null: Floats,
        df: Floats,
        pvalues: list[float],
        intervals: list[Interval],
    ) -> None:
        with np.errstate(all="ignore"):
            statistic = (effect - null) / error
            if np.isinf(df).all():
                super().__init__(effect=effect, statistic=statistic, sd=error, distribution="norm")
            else:
                super().__init__(effect=effect, t=statistic, sd=error, df_denom=float(df.min()))
        self.pvalue, self._intervals = np.squeeze(pvalues), intervals

    def conf_int(self, alpha: float = 0.05) -> Floats:
        check_fraction("alpha", alpha)
        return np.array([interval(alpha) for interval in self._intervals])


def test_restriction(estimate: Estimate, found: Findings, restriction: Any) -> Any:
    """``multiple * effect = value`` by the fitted method; an alternative is about the left side."""
    name = estimate.spec.estimand
    matrix, values = _read(restriction, [name], f"Write the restriction as in '{name} = 500'.")
    multiples, reference = matrix[:, 0], found.reference
    sides = [found.alternative if m > 0 else _OPPOSITE[found.alternative] for m in multiples]
    return _TTests(
        multiples * estimate.value,
        np.abs(multiples) * found.std_error,
        values,
        np.array([found.degrees_of_freedom or np.inf]),
        list(map(reference.pvalue, values / multiples, sides)),
        [partial(_interval, reference, *row) for row in zip(sides, multiples, strict=True)],
    )


def t_tests(estimates: Estimates, restrictions: Any) -> Any:
    matrix, values = read_restrictions(restrictions, estimates.index)
    sums, side = [estimates.distribution.combination(row) for row in matrix], estimates.alternative
    return _TTests(
        np.array([own.center for own in sums]),
        np.array([own.std_error for own in sums]),
        values,
        np.array([own.df if isinstance(own, Student) else np.inf for own in sums]),
        [own.pvalue(value, side) for own, value in zip(sums, values, strict=True)],
        [partial(_interval, own, side, 1.0) for own in sums],
    )


def wald_test(estimates: Estimates, restrictions: Any, *, scalar: bool) -> Any:
    matrix, values = read_restrictions(restrictions, estimates.index)
    value, q, df, _ = estimates.distribution.wald(matrix, values)
    statistic = value if scalar else np.array([[value]])
    if np.isfinite(df):
        return ContrastResults(F=statistic, df_denom=df, df_num=q)
    return ContrastResults(
        chi2=statistic, df_denom=q, statistic=statistic, distribution="chi2", dist_args=(q,)
    )


def read_restrictions(restrictions: Any, index: pd.Index) -> tuple[Floats, Floats]:
    """The matrix and the constants. A label that reads as a number is written ``name[label]``."""
    prefix = "effect" if index.name is None else str(index.name)
    names = [f"{prefix}[{label}]" for label in index]
    if len(set(names)) < len(names):
        names = [f"{prefix}[{label!r}]" for label in index]
    spellings = {name: position for position, name in enumerate(names)}
    bare = {str(label): n for n, label in enumerate(index) if _can_stand_bare(label)}
    shown = list(bare) if len(bare) == len(names) else names
    advice = (
        f"The effects are {listed(shown, 12)}. Write a restriction as in "
        f"{' = '.join([*shown, '0'][:2])!r}, or as a matrix with a column for each effect."
    )
    if isinstance(restrictions, pd.Series | pd.DataFrame):
        table = pd.DataFrame(restrictions.T).T
        if set(table.columns) <= set(index):
            restrictions = table.reindex(columns=index, fill_value=0).to_numpy(float)
        elif not isinstance(table.columns, pd.RangeIndex):
            raise OptionError(f"The restrictions' columns must be the effects' labels. {advice}")
    if isinstance(restrictions, Mapping):
        by_label = dict(zip(index, names, strict=True))
        restrictions = {by_label.get(key, str(key)): value for key, value in restrictions.items()}
    is_text = isinstance(restrictions, list) and all(isinstance(r, str) for r in restrictions)
    if not (is_text or isinstance(restrictions, str | Mapping)):
        return _read(restrictions, names, advice)
    spellings = bare | spellings
    matrix, values = _read(restrictions, list(spellings), advice)
    matrix = matrix @ np.eye(len(names))[list(spellings.values())]
    if not matrix.any(axis=1).all():
        raise OptionError(f"{restrictions!r} does not involve any effect. {advice}")
    return matrix, values


def _can_stand_bare(label: Any) -> bool:
    """In "1 = 0", nobody could tell a label from a constant."""
    text = str(label)
    if isinstance(label, Real) and not isinstance(label, bool):
        return False
    return text[:1].isalnum() and bool(pd.isna(pd.to_numeric(text, errors="coerce")))


def _read(restrictions: Any, names: list[str], advice: str) -> tuple[Floats, Floats]:
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(restrictions)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise OptionError(f"Cannot read {restrictions!r}. {advice}") from error
    matrix, values = constraint.coefs, constraint.constants[:, 0]
    if not matrix.any(axis=1).all():
        raise OptionError(f"{restrictions!r} does not involve the effect. {advice}")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise OptionError(f"The numbers in {restrictions!r} must be finite. {advice}")
    return matrix, values


def _interval(reference: Reference, side: str, multiple: float, alpha: float) -> list[float]:
    return sorted(multiple * end for end in reference.interval(alpha, side))
