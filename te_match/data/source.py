"""The caller's table: its columns by name, and its labels for the output."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from te_match.arrays import Ints
from te_match.checks import listed, suggestion
from te_match.data.columns import as_codes, missing_rows, normalised
from te_match.exceptions import DataError, FormulaError
from te_match.notes import counted

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Source:
    """A private snapshot of the data, which the caller's later edits do not reach."""

    def __init__(self, data: Any) -> None:
        self.frame = _as_frame(data).copy(deep=not _COPIES_ON_WRITE)
        self.names = [str(name) for name in self.frame.columns]

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            raise FormulaError(self.describe_unknown(name))
        if self.names.count(name) > 1:
            raise DataError(
                f"The data have {self.names.count(name)} columns named {name!r}. "
                "Rename or drop all but one."
            )
        return self.frame[self.frame.columns[self.names.index(name)]]

    def describe_unknown(self, name: str) -> str:
        hint = suggestion(name, self.names) or f" The columns are {listed(self.names, 12)}."
        if dotted := [known for known in self.names if known.startswith(f"{name}.")]:
            hint = f" For a name with a dot, write Q({dotted[0]!r})."
        if name in self.frame.index.names:
            hint = " It is in the index; call reset_index() first."
        return f"The data have no column {name!r}.{hint}"

    def aligned(self, values: Any, role: str) -> pd.Series:
        """Values given beside the table, one for each of its rows."""
        column = as_series(values, role)
        if len(column) != len(self):
            raise DataError(
                f"{role} has {counted(len(column), 'value')} for {len(self):,} rows. "
                "Give a column's name, or one value for each row."
            )
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(
            self.frame.index
        ):
            raise DataError(
                f"The index of {role} differs from that of the other data. Align them, "
                "or pass .to_numpy() to pair rows by position."
            )
        return column

    def groups(self, groups: Any, positions: Ints, role: str) -> tuple[Ints, list[Any]]:
        """The numbers and levels of groups, given by name or as values, on the rows in use."""
        if isinstance(groups, list | tuple) and len(groups) == 1:
            [groups] = groups
        name = groups if isinstance(groups, str) else role
        column = self.column(groups) if isinstance(groups, str) else self.aligned(groups, role)
        column = normalised(column.iloc[positions])
        if n_missing := missing_rows(column, name).sum():
            raise DataError(
                f"{name!r} is missing in {counted(n_missing, 'row')} of the estimation sample. "
                "Fill them in, or drop them before matching."
            )
        return as_codes(column, name)


def as_series(values: Any, role: str) -> pd.Series:
    """One variable from an array, list, Series or one-column frame."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Categorical | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    table = as_table(values, role)
    if table.shape[1] != 1:
        raise DataError(f"{role} must be one variable; got {table.shape[1]} columns.")
    return table.iloc[:, 0]


def as_table(values: Any, role: str) -> pd.DataFrame:
    """Variables from an array, list, Series or frame; an array's columns are numbered."""
    if isinstance(values, pd.Series):
        return values.to_frame()
    if isinstance(values, pd.DataFrame | Mapping) or hasattr(values, "to_pandas"):
        return _as_frame(values)
    if isinstance(values, np.ma.MaskedArray):
        return pd.DataFrame(values)
    array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
    if array.ndim not in (1, 2):
        raise DataError(f"{role} must hold one value or one row for each unit; got {values!r:.60}.")
    return pd.DataFrame(array)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError:  # polars without pyarrow
            table = data.to_frame() if hasattr(data, "to_frame") else data
            return pd.DataFrame(table.to_dict(as_series=False))
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}") from error
    raise DataError(
        f"data must be a pandas or polars DataFrame, or a dict of columns; "
        f"got {type(data).__name__}."
    )
