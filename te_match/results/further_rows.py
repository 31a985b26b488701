"""The rows that the user adds beneath a paper's table, such as a control mean."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.checks import listed
from te_match.common.words import counted
from te_match.exceptions import OptionError
from te_match.report.tables import fixed_format, smallest_alike


def further_rows(rows: Any, headings: Sequence[Any], digits: int | None) -> dict[str, list[str]]:
    """The user's ``rows`` as text: by name, a cell for each of the table's columns.

    A row's values are listed in the order of the ``headings``, or given by heading in a dict or
    Series. ``digits`` is any fixed number of decimals.
    """
    if not isinstance(rows, Mapping | None):
        raise OptionError(
            "rows must be a dict from each row's name to a value for each column, such as "
            "{'Control mean': [4.5, 4.7]}."
        )
    return {
        str(name): _cells(_by_column(name, values, headings), digits)
        for name, values in (rows or {}).items()
    }


def _by_column(name: Any, values: Any, headings: Sequence[Any]) -> list[Any]:
    """One row's values in the order of the columns, with None where a dict has none.

    Values that do not fit the columns raise `OptionError`, in which ``name`` names the row.
    """
    if isinstance(values, Mapping | pd.Series):
        if unknown := [key for key in dict(values) if key not in headings]:
            raise OptionError(
                f"The row {name!r} has a value for {unknown[0]!r}, which is not a column. The "
                f"columns are {listed(headings, 12)}."
            )
        cells = [values.get(heading) for heading in headings]
    else:
        # A set has no order, and text would be read letter by letter.
        is_list = isinstance(values, Iterable) and not isinstance(values, str | bytes | set)
        cells = list(values) if is_list else []
    if len(cells) != len(headings) or any(map(pd.api.types.is_list_like, cells)):
        raise OptionError(
            f"The row {name!r} needs a list of {counted(len(headings), 'value')}, with one number "
            "or text for each column and None for a blank, or a dict of them by heading."
        )
    return cells


def _cells(values: list[Any], digits: int | None) -> list[str]:
    """A row's values as text. Flags read "Yes" or "No", and missing values are blank.

    A row of whole numbers has no decimals. Any other has ``digits`` of them or, without that, as
    many as show three significant digits of its smallest number of similar size.
    """
    numbers = np.array([value for value in values if _is_number(value)], dtype=float)
    sizes = np.abs(numbers[np.isfinite(numbers)])
    cells = []
    for value in values:
        if pd.isna(value):
            cells.append("")
        elif isinstance(value, bool | np.bool_):
            cells.append("Yes" if value else "No")
        elif not _is_number(value):
            cells.append(str(value))
        elif not np.any(sizes % 1):
            cells.append(format(float(value), fixed_format(0)))
        else:
            size = smallest_alike(abs(float(value)), sizes) or sizes[sizes > 0].min()
            decimals = max(2 - math.floor(math.log10(size)), 0) if digits is None else digits
            cells.append(format(float(value), fixed_format(decimals)))
    return cells


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
