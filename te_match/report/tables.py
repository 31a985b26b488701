"""Numbers as text, and the one coefficient table."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import label_text
from te_match.common.words import counted
from te_match.inference.base import Findings
from te_match.report.grid import Grid

# What follows a null hypothesis, by its alternative.
SIDES = {
    "two-sided": "",
    "greater": ", against a greater effect",
    "less": ", against a lesser effect",
}
# Estimates whose errors differ by more than this factor are in different units.
_SAME_SCALE = 100

NumberFormat = Callable[[float], str]


def coefficient_columns(
    values: Floats,
    findings: Sequence[Findings],
    ends: Floats,
    alpha: float,
    formats: Sequence[NumberFormat],
) -> dict[str, list[str]]:
    """The estimate, its standard error, its p-value and its interval, by their headings."""

    def column(numbers: Iterable[float]) -> list[str]:
        return [number(value) for number, value in zip(formats, numbers, strict=True)]

    lower, upper = bound_names(alpha, {found.alternative for found in findings})
    return {
        "coef": column(values),
        "std err": column(found.std_error for found in findings),
        "p-value": [format_pvalue(found) for found in findings],
        lower: column(row[0] for row in ends),
        upper: column(row[1] for row in ends),
    }


def labelled_grid(index: pd.Index, columns: Mapping[str, Sequence[str]], align: str = "") -> Grid:
    """A row for each label. By default the labels may wrap, and the columns hold numbers."""
    corner = ", ".join(str(name) for name in index.names if name is not None)
    body = [list(row) for row in zip(map(label_text, index), *columns.values(), strict=True)]
    return Grid([corner, *columns], body, align or "w" + "r" * len(columns))


def number_formats(values: Floats, errors: Floats, ends: Any = ()) -> list[NumberFormat]:
    """One for each estimate. They share their decimals unless they are in different units."""
    known = errors[errors > 0]
    if len(known) < 2 or known.max() < _SAME_SCALE * known.min():
        return [number_format([*np.sort(errors), *np.ravel(ends), *values])] * len(values)
    return [number_format(sizes) for sizes in zip(errors, values, strict=True)]


def number_format(scales: Iterable[float]) -> NumberFormat:
    """One number of decimals for every figure, from the first of these sizes that is usable."""
    scale = next((abs(value) for value in scales if 0 < abs(value) < np.inf), 1.0)
    decimals = max(2 - math.floor(math.log10(scale)), 2 if scale >= 100 else 4)
    spec = f".{decimals}f" if decimals <= 10 and scale < 1e12 else ".4e"
    return lambda value: "" if np.isnan(value) else format(value, "z" + spec)


def format_df(df: float) -> str:
    return f"{df:,.{1 if df < 100 else 0}f}"


def format_ratio(value: float) -> str:
    return "" if np.isnan(value) else format(value, ".3f" if 0.01 <= value < 1000 else ".3g")


def format_pvalue(found: Findings | float) -> str:
    """As a bound if it is tiny, or if no draw was as extreme as the sample."""
    value = found.pvalue if isinstance(found, Findings) else found
    floor = found.pvalue_floor if isinstance(found, Findings) else 0
    if value < 0.0005:
        return "<0.001"
    if value <= floor * (1 + 1e-9):
        return f"<{math.ceil(1000 * value - 1e-9) / 1000:.3f}"
    return "" if np.isnan(value) else f"{value:.3f}"


def confidence(alpha: float) -> str:
    """'95%' for 0.05."""
    return f"{100 * (1 - alpha):.4g}%"


def bound_names(alpha: float, alternatives: set[str]) -> list[str]:
    if len(alternatives) != 1:
        return [f"[{1 - alpha:.4g}", "interval]"]
    lower = {"two-sided": alpha / 2, "greater": alpha, "less": 0}[alternatives.pop()]
    return [f"[{lower:.6g}", f"{lower + 1 - alpha:.6g}]"]


def method_facts(found: Findings) -> list[str]:
    """Its draws, its tuning values and its degrees of freedom, in words."""
    facts = list(found.facts)
    if found.draws is not None and found.draws_are_exhaustive:
        facts.insert(0, f"all {counted(len(found.draws), 'arrangement')}")
    elif found.draws is not None:
        facts.insert(0, counted(len(found.draws), "draw"))
    if (freedom := found.degrees_of_freedom) is not None:
        facts.append(f"{format_df(freedom)} degrees of freedom")
    return facts
