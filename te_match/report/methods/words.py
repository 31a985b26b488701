"""Lists, names and numbers as they read within a sentence."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from te_match.common.checks import label_text
from te_match.common.words import joined
from te_match.data.sample import Columns
from te_match.report.variable_labels import Labels, level_row


def term_names(columns: Columns, labels: Labels) -> str:
    """The labels of the columns' terms as a list in words, such as "age, sex and income"."""
    return joined(map(labels.of_factor, columns.terms))


def level_name(variable: str, level: object, labels: Labels) -> str:
    """The level's own label, or else 'sex = 1'."""
    return labels.given(level_row(variable, level)) or _with_variable(
        labels.of_factor(variable), label_text(level)
    )


def _with_variable(variable: str, level: str) -> str:
    """A level after its variable's name: "sex = 1", or "age < 50" if the level has its own sign."""
    is_comparison = level.startswith(("<", ">", "\N{LESS-THAN OR EQUAL TO}"))
    return f"{variable} {level}" if is_comparison else f"{variable} = {level}"


def level_label(variable: str, level: object, labels: Labels) -> str:
    """The level's own label, or else the level itself."""
    return labels.given(level_row(variable, level)) or label_text(level)


def deviations(number: float) -> str:
    return "1 standard deviation" if number == 1 else f"{number:g} standard deviations"


def rounding(scales: Iterable[float]) -> Callable[[float], str]:
    """A function that writes numbers as a paper would, all with the same decimals.

    The decimals show three digits of the first of the ``scales`` that is finite and not 0.
    """
    scale = next((abs(value) for value in scales if 0 < abs(value) < np.inf), 1.0)
    decimals = max(2 - math.floor(math.log10(scale)), 0)
    spec = f"z,.{decimals}f" if decimals <= 10 and scale < 1e12 else ".4e"
    return lambda value: format(value, spec)


def pvalue_clause(shown: str) -> str:
    """'p = 0.012' or 'p < 0.001', from a p-value as a table prints it."""
    return f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"
