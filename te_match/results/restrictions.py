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
from te_match.inference.references import Multiple, Normal, Reference, Student
from te_match.results.fits import FitSet

Interval = Callable[[float], Sequence[float]]


class _TTests(ContrastResults):
    """statsmodels' results of t tests, with a p-value and an interval supplied for each.

    Its own class has one reference distribution for all, whereas here each restriction has its own.
    Every argument has an entry for each restriction: its left side, that side's standard error, its
    right side, its degrees of freedom, its p-value, and a function from alpha to its interval.
    """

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
    """A separate test of each linear restriction, as statsmodels' ``ContrastResults``.

    The ``restrictions``, in any of statsmodels' notations, say that R b = q for the effects b. Each
    is tested against the alternative that was chosen in ``fit()``, so "greater" means that the
    restriction's left side exceeds its right. If the left side is a negative multiple of one
    effect, "greater" and "less" are therefore swapped in the test of that effect.
    """
    matrix, constants = read_restrictions(restrictions, fits.first.index)
    left_sides = [left_side(fits, row) for row in matrix]
    # An effect that is NaN must not spoil the restrictions that leave it out.
    effects = np.where(matrix != 0, matrix * fits.values, 0).sum(axis=1)
    pvalues = []
    intervals: list[Interval] = []
    for left, effect, constant in zip(left_sides, effects, constants, strict=True):
        reference = Multiple(effect, left.reference, left.multiple, left.std_error)
        pvalues.append(reference.pvalue(constant, fits.alternative))
        intervals.append(partial(reference.interval, alternative=fits.alternative))
    return _TTests(
        effect=effects,
        error=np.array([abs(left.multiple) * left.std_error for left in left_sides]),
        null=constants,
        df=np.array([left.df for left in left_sides]),
        pvalues=pvalues,
        intervals=intervals,
    )


class LeftSide(NamedTuple):
    """A restriction's left side, as a ``multiple`` of a quantity with this distribution."""

    multiple: float
    reference: Reference
    std_error: float
    df: float


def left_side(fits: FitSet, coefficients: Floats) -> LeftSide:
    """The distribution of the sum of the effects times these ``coefficients``.

    The sum is returned as a ``multiple`` of some quantity, with that quantity's reference
    distribution, standard error and degrees of freedom (infinite if it has none). If only one
    coefficient is not 0, the quantity is that effect, and it keeps its fitted method, which may be
    a bootstrap or an exact test. Otherwise the quantity is the whole sum, the multiple is 1, and
    the distribution comes from the effects' covariance.
    """
    [first, *others] = np.flatnonzero(coefficients)
    if not others:
        findings = fits.findings[first]
        df = findings.degrees_of_freedom or np.inf
        return LeftSide(coefficients[first], findings.reference, findings.std_error, df)
    fits.require_covariance("Restrictions on several effects", "t_test() takes each effect alone.")
    combined = fits.distribution.combination(coefficients)
    df = combined.df if isinstance(combined, Student) else np.inf
    return LeftSide(1.0, fits.distribution.reference_of(coefficients), combined.std_error, df)


def wald_test(fits: FitSet, restrictions: Any, *, scalar: bool) -> Any:
    """Wald's test that all the ``restrictions`` hold, as statsmodels' ``ContrastResults``.

    It is an F test, or a χ² test if the denominator's degrees of freedom are infinite. The
    statistic is a number if ``scalar``, and otherwise a 1 by 1 array.
    """
    value, n_restrictions, df, _ = _wald(fits, restrictions)
    statistic = value if scalar else np.array([[value]])
    if np.isfinite(df):
        return ContrastResults(F=statistic, df_denom=df, df_num=n_restrictions)
    return ContrastResults(
        chi2=statistic,
        df_denom=n_restrictions,
        statistic=statistic,
        distribution="chi2",
        dist_args=(n_restrictions,),
    )


def f_test(fits: FitSet, restrictions: Any) -> Any:
    """Wald's test that all the ``restrictions`` hold, as an F test in statsmodels' form.

    If the denominator's degrees of freedom are infinite, Wald's statistic is χ². F is then χ²
    divided by the number of restrictions, and the p-value is unchanged.
    """
    value, n_restrictions, df, pvalue = _wald(fits, restrictions)
    if np.isfinite(df):
        return ContrastResults(F=value, df_denom=df, df_num=n_restrictions)
    # SciPy's F distribution takes no infinite degrees of freedom.
    with np.errstate(invalid="ignore"):
        test = ContrastResults(F=value / n_restrictions, df_denom=df, df_num=n_restrictions)
    test.pvalue = pvalue
    return test


def _wald(fits: FitSet, restrictions: Any) -> Wald:
    """Wald's statistic for the restrictions, with its two degrees of freedom and its p-value.

    The statistic is F, or χ² if the denominator's degrees of freedom are infinite. Several
    estimates are refused unless they have a covariance. A single estimate is refused unless it was
    fitted by a z or t test, since Wald's p-value would otherwise disagree with the fitted one.
    """
    if len(fits.findings) > 1:
        fits.require_covariance("Joint tests", "t_test() takes each effect alone.")
    elif not isinstance(fits.findings[0].reference, Normal | Student):
        raise NotApplicableError(
            f"Wald's test is not the test that {fits.findings[0].name!r} makes. Use t_test(), "
            "which follows the fitted method."
        )
    return fits.distribution.wald(*read_restrictions(restrictions, fits.first.index))


def read_restrictions(restrictions: Any, index: pd.Index) -> tuple[Floats, Floats]:
    """The matrix R and the constants q of the linear restrictions R b = q on the effects b.

    ``index`` has the effects' labels, and R has a column for each effect. ``restrictions`` may be
    text, a list of texts, a dict from labels to values, a matrix, a pair of R and q, or a Series or
    frame whose labels are the effects'. In text an effect is written ``name[label]``, or by its
    bare label if that cannot be taken for a number. A restriction that cannot be read, or that
    involves no effect, raises `OptionError`.
    """
    names, spellings = _names_of_effects(index)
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
        return _read_by_patsy(restrictions, names, advice)
    # patsy gives each spelling a column, and those that mean one effect are then added together.
    spellings = bare | spellings
    matrix, values = _read_by_patsy(restrictions, list(spellings), advice)
    matrix = matrix @ np.eye(len(names))[list(spellings.values())]
    if not matrix.any(axis=1).all():
        raise OptionError(f"{restrictions!r} does not involve any effect. {advice}")
    return matrix, values


def _names_of_effects(index: pd.Index) -> tuple[list[str], dict[str, int]]:
    """Each effect's name in a restriction, and the position that each accepted spelling means.

    A name is the effect's label in brackets after the name of the ``index``, as in "sex[1]". A date
    may also be spelt with its time of day.
    """
    prefix = "effect" if index.name is None else str(index.name)
    names = [f"{prefix}[{label_text(label)}]" for label in index]
    if index.names == ["variable", "level"]:
        names = [f"{variable}[{level}]" for variable, level in index]
    if len(set(names)) < len(names):  # as for the labels 1 and "1"
        names = [f"{prefix}[{label!r}]" for label in index]
    spellings = {name: position for position, name in enumerate(names)}
    if isinstance(index, pd.DatetimeIndex):
        spellings |= {f"{prefix}[{moment}]": position for position, moment in enumerate(index)}
    return names, spellings


def _can_stand_bare(label: Any) -> bool:
    """Whether a label may be written alone in a restriction. In "1 = 0" it would be a constant."""
    text = str(label)
    if isinstance(label, Real) and not isinstance(label, bool):
        return False
    return text[:1].isalnum() and bool(pd.isna(pd.to_numeric(text, errors="coerce")))


def _read_by_patsy(restrictions: Any, names: list[str], advice: str) -> tuple[Floats, Floats]:
    """The matrix R and the constants q of the restrictions R b = q, as patsy reads them.

    ``names`` are those of R's columns. An `OptionError`, which ends with ``advice``, refuses
    restrictions that cannot be read, involve no effect, or are not finite.
    """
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
