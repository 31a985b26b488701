"""Restrictions in statsmodels' notation, and tests of them as its ``ContrastResults``."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults

from te_match.common.arrays import Floats
from te_match.common.checks import check_fraction, label_text, listed
from te_match.exceptions import NotApplicableError, OptionError
from te_match.inference.joint_distribution import Wald
from te_match.inference.references import Normal, Reference, Student
from te_match.results.fits import FitSet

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
        self.pvalue = np.squeeze(pvalues)
        self._intervals = intervals

    def conf_int(self, alpha: float = 0.05) -> Floats:
        check_fraction("alpha", alpha)
        return np.array([interval(alpha) for interval in self._intervals])


def t_tests(fits: FitSet, restrictions: Any) -> Any:
    """An alternative is about a restriction's left side."""
    matrix, values = read_restrictions(restrictions, fits.first.index)
    sums = [_sum_of(fits, row) for row in matrix]
    sides = [fits.alternative if own.multiple > 0 else _OPPOSITE[fits.alternative] for own in sums]
    tested = list(zip(sums, values, sides, strict=True))
    return _TTests(
        matrix @ fits.values,
        np.array([abs(own.multiple) * own.std_error for own in sums]),
        values,
        np.array([own.df for own in sums]),
        [own.reference.pvalue(value / own.multiple, side) for own, value, side in tested],
        [partial(_interval, own.reference, side, own.multiple) for own, _, side in tested],
    )


class _Sum(NamedTuple):
    """A restriction's left side: a multiple of something with this distribution."""

    multiple: float
    reference: Reference
    std_error: float
    df: float


def _sum_of(fits: FitSet, coefficients: Floats) -> _Sum:
    """One effect alone keeps its fitted method, which may be a bootstrap or an exact test."""
    [first, *others] = np.flatnonzero(coefficients)
    if not others:
        found = fits.findings[first]
        df = found.degrees_of_freedom or np.inf
        return _Sum(coefficients[first], found.reference, found.std_error, df)
    fits.require_covariance("Restrictions on several effects", "t_test() takes each effect alone.")
    combined = fits.distribution.combination(coefficients)
    df = combined.df if isinstance(combined, Student) else np.inf
    return _Sum(1.0, combined, combined.std_error, df)


def wald_test(fits: FitSet, restrictions: Any, *, scalar: bool) -> Any:
    """An F test, or a χ² test if the variances count as known."""
    value, q, df, _ = _wald(fits, restrictions)
    statistic = value if scalar else np.array([[value]])
    if np.isfinite(df):
        return ContrastResults(F=statistic, df_denom=df, df_num=q)
    return ContrastResults(
        chi2=statistic, df_denom=q, statistic=statistic, distribution="chi2", dist_args=(q,)
    )


def f_test(fits: FitSet, restrictions: Any) -> Any:
    """The same test, always as F. A χ² statistic is divided by its degrees of freedom."""
    value, q, df, pvalue = _wald(fits, restrictions)
    if np.isfinite(df):
        return ContrastResults(F=value, df_denom=df, df_num=q)
    # SciPy's F distribution takes no infinite degrees of freedom.
    with np.errstate(invalid="ignore"):
        test = ContrastResults(F=value / q, df_denom=df, df_num=q)
    test.pvalue = pvalue
    return test


def _wald(fits: FitSet, restrictions: Any) -> Wald:
    """Wald's test. One estimate has it only if its own test is the same."""
    if len(fits.findings) > 1:
        fits.require_covariance("Joint tests", "t_test() takes each effect alone.")
    elif not isinstance(fits.findings[0].reference, Normal | Student):
        raise NotApplicableError(
            f"Wald's test is not the test that {fits.findings[0].name!r} makes. Use t_test(), "
            "which follows the fitted method."
        )
    return fits.distribution.wald(*read_restrictions(restrictions, fits.first.index))


def read_restrictions(restrictions: Any, index: pd.Index) -> tuple[Floats, Floats]:
    """The matrix and the constants. A label that reads as a number is written ``name[label]``."""
    prefix = "effect" if index.name is None else str(index.name)
    names = [f"{prefix}[{label_text(label)}]" for label in index]
    if index.names == ["variable", "level"]:
        names = [f"{variable}[{level}]" for variable, level in index]
    if len(set(names)) < len(names):
        names = [f"{prefix}[{label!r}]" for label in index]
    spellings = {name: position for position, name in enumerate(names)}
    if isinstance(index, pd.DatetimeIndex):
        spellings |= {f"{prefix}[{moment}]": n for n, moment in enumerate(index)}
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
    matrix = constraint.coefs
    values = constraint.constants[:, 0]
    if not matrix.any(axis=1).all():
        raise OptionError(f"{restrictions!r} does not involve the effect. {advice}")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise OptionError(f"The numbers in {restrictions!r} must be finite. {advice}")
    return matrix, values


def _interval(reference: Reference, side: str, multiple: float, alpha: float) -> list[float]:
    return sorted(multiple * end for end in reference.interval(alpha, side))
