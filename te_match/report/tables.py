"""Numbers as text, and the one coefficient table."""

import datetime
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import label_text
from te_match.common.words import counted
from te_match.inference.base import Findings
from te_match.report.grid import MONTHS, Grid

# What follows a null hypothesis, by its alternative.
SIDES = {
    "two-sided": "",
    "greater": ", against a greater effect",
    "less": ", against a lesser effect",
}
# Estimates whose errors differ by more than this factor are in different units.
_SAME_SCALE = 100
# In a paper's table, figures that are within this factor share their number of decimals.
_SAME_DECIMALS = 20
_MOST_DECIMALS = 10

NumberFormat = Callable[[float], str]


def coefficient_columns(
    values: Floats,
    findings: Sequence[Findings],
    ends: Floats,
    alpha: float,
    formats: Sequence[NumberFormat],
) -> dict[str, list[str]]:
    """The columns of a coefficient table as text, by their headings, with a row for each estimate.

    Parameters
    ----------
    values : array
        The estimates.
    findings : sequence of Findings
        What the method of inference found for each: its standard error, p-value and alternative.
    ends : array of shape (estimates, 2)
        The lower and upper ends of the intervals, whose level is ``1 - alpha``.
    formats : sequence of callables
        For each estimate, the function that writes the numbers of its row, except the p-value.
    """

    def column(numbers: Iterable[float]) -> list[str]:
        return [write(value) for write, value in zip(formats, numbers, strict=True)]

    lower, upper = bound_names(alpha, {inference.alternative for inference in findings})
    return {
        "coef": column(values),
        "std err": column(inference.std_error for inference in findings),
        "p-value": [format_pvalue(inference) for inference in findings],
        lower: column(row[0] for row in ends),
        upper: column(row[1] for row in ends),
    }


def labelled_grid(index: pd.Index, columns: Mapping[str, Sequence[str]], align: str = "") -> Grid:
    """A grid with a row for each label. By default the labels wrap, and the rest are set right."""
    corner = ", ".join(str(name) for name in index.names if name is not None)
    body = [list(row) for row in zip(map(label_text, index), *columns.values(), strict=True)]
    return Grid([corner, *columns], body, align or "w" + "r" * len(columns))


def number_formats(values: Floats, errors: Floats, ends: Any = ()) -> list[NumberFormat]:
    """A function for each estimate that writes its numbers, with decimals that suit its error.

    ``values`` are the estimates, and ``errors`` their standard errors. All the estimates share the
    decimals of the smallest error, unless the errors are so unlike that the estimates must be in
    different units. If no error is positive and finite, the intervals' ``ends`` set the decimals,
    or else the ``values`` do.
    """
    known = errors[errors > 0]
    if len(known) < 2 or known.max() < _SAME_SCALE * known.min():
        return [number_format([*np.sort(errors), *np.ravel(ends), *values])] * len(values)
    return [number_format(sizes) for sizes in zip(errors, values, strict=True)]


def number_format(scales: Iterable[float]) -> NumberFormat:
    """A function that writes numbers with fixed decimals, and NaN as a blank.

    The decimals show at least three digits of the first of the ``scales`` that is finite and not 0.
    There are at least four decimals, or two if that scale is 100 or more. An extreme scale gets
    scientific notation.
    """
    scale = next((abs(value) for value in scales if 0 < abs(value) < np.inf), 1.0)
    decimals = max(2 - math.floor(math.log10(scale)), 2 if scale >= 100 else 4)
    spec = f".{decimals}f" if decimals <= 10 and scale < 1e12 else ".4e"
    return lambda value: "" if np.isnan(value) else format(value, "z" + spec)


def smallest_alike(size: float, sizes: Floats) -> float:
    """The smallest of the ``sizes`` that is like ``size``, and so sets its decimals; else 0."""
    is_alike = (sizes < _SAME_DECIMALS * size) & (size < _SAME_DECIMALS * sizes)
    return float(min(sizes[is_alike], default=0))


def fixed_format(decimals: int) -> str:
    """A paper's format for a number with so many decimals, or scientific notation for too many."""
    return f"z,.{decimals}f" if decimals <= _MOST_DECIMALS else ".2e"


def format_date(date: datetime.date) -> str:
    """A date as in "14 Mar 2012"."""
    return f"{date.day} {MONTHS[date.month - 1]} {date.year}"


def format_df(df: float) -> str:
    """Degrees of freedom. Pooling gives vast ones if the estimates differ only by rounding."""
    return ">1,000,000" if df > 1e6 else f"{df:,.{1 if df < 100 else 0}f}"


def format_ratio(value: float) -> str:
    return "" if np.isnan(value) else format(value, ".3f" if 0.01 <= value < 1000 else ".3g")


def format_pvalue(test: Findings | float) -> str:
    """A p-value, or that of a test's findings, to three decimals; blank if it is NaN.

    It is written as a bound, such as "<0.001", if it would round to 0. It is a bound too if no
    random draw was as extreme as the sample, since the p-value is then the smallest that so many
    draws can give (the test's ``pvalue_floor``).
    """
    value = test.pvalue if isinstance(test, Findings) else test
    floor = test.pvalue_floor if isinstance(test, Findings) else 0
    if value < 0.0005:
        return "<0.001"
    if value <= floor * (1 + 1e-9):
        # A bound is rounded up, so that it stays true.
        return f"<{math.ceil(1000 * value - 1e-9) / 1000:.3f}"
    return "" if np.isnan(value) else f"{value:.3f}"


def confidence(alpha: float) -> str:
    """The confidence level as text: "95%" for an ``alpha`` of 0.05."""
    return f"{100 * (1 - alpha):.4g}%"


def bound_names(alpha: float, alternatives: set[str]) -> list[str]:
    """The headings of an interval's two ends, such as "[0.025" and "0.975]".

    If the rows have different ``alternatives``, the headings give only the level.
    """
    if len(alternatives) != 1:
        return [f"[{1 - alpha:.4g}", "interval]"]
    lower = {"two-sided": alpha / 2, "greater": alpha, "less": 0}[alternatives.pop()]
    return [f"[{lower:.6g}", f"{lower + 1 - alpha:.6g}]"]


def method_facts(findings: Findings) -> list[str]:
    """Phrases on how an inference was made: its draws, tuning values and degrees of freedom."""
    facts = list(findings.facts)
    if findings.draws is not None and findings.draws_are_exhaustive:
        facts.insert(0, f"all {counted(len(findings.draws), 'arrangement')}")
    elif findings.draws is not None:
        facts.insert(0, counted(len(findings.draws), "draw"))
    if (freedom := findings.degrees_of_freedom) is not None:
        facts.append(f"{format_df(freedom)} degrees of freedom")
    return facts
