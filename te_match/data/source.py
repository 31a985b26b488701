"""The caller's table: its columns by name, and its labels for the output."""

import copy
import re
from collections.abc import Mapping
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints
from te_match.common.checks import listed, suggestion
from te_match.common.words import counted
from te_match.data.columns import as_codes, missing_rows, normalised
from te_match.data.from_polars import polars_to_pandas
from te_match.data.subset import subset_positions
from te_match.exceptions import DataError, FormulaError


class Source:
    """The user's table, as a private copy that the user's later edits do not reach."""

    # Only the stacked rows of a panel have periods.
    periods: Any = None
    # Under ``subset=``: the table of all the rows supplied, and where this one's rows are in it.
    _subset: tuple["Source", Ints] | None = None

    def __init__(self, data: Any) -> None:
        self.frame = _snapshot(_as_frame(data))
        self.names = [str(name) for name in self.frame.columns]

    def __len__(self) -> int:
        return len(self.frame)

    def restricted_to(self, subset: Any) -> "Source":
        """The table of the rows that a boolean mask or index labels select; itself for None.

        The restricted table remembers the whole one. So an option's values may still be given for
        all the original rows, and are then cut down to the selected rows.
        """
        if subset is None:
            return self
        positions = subset_positions(subset, self.frame.index)
        restricted = copy.copy(self)
        restricted.frame = self.frame.take(positions)
        restricted._subset = (self, positions)
        return restricted

    @property
    def has_subset(self) -> bool:
        return self._subset is not None

    @property
    def supplied(self) -> "Source":
        """The table of all the rows that were supplied, inside any subset or not."""
        return self if self._subset is None else self._subset[0]

    @property
    def supplied_positions(self) -> Ints:
        """Where each row is among those that were supplied."""
        return np.arange(len(self)) if self._subset is None else self._subset[1]

    def is_row_count(self, length: int) -> bool:
        """Whether that many values are one for each row, of this table or of all those supplied."""
        return length in (len(self), len(self.supplied))

    @property
    def original(self) -> "Source":
        """The caller's table, which a panel's stacked rows are made from."""
        return self

    def column(self, name: str) -> pd.Series:
        """The column of this name. A name that is unknown, or that several have, is refused."""
        if name not in self.names:
            raise FormulaError(self.describe_unknown(name))
        if self.names.count(name) > 1:
            raise DataError(
                f"The data have {self.names.count(name)} columns named {name!r}. "
                "Rename or drop all but one."
            )
        return self.frame[self.frame.columns[self.names.index(name)]]

    def has(self, name: str) -> bool:
        """Whether a column or a level of the index has this name."""
        return name in self.names or name in self.frame.index.names

    def named(self, name: str) -> pd.Series:
        """The column of this name, or else the level of the index."""
        if name in self.names or not self.has(name):
            return self.column(name)
        return pd.Series(self.frame.index.get_level_values(name), self.frame.index)

    def describe_unknown(self, name: str) -> str:
        """The message that no column has this name, with a hint at the likeliest cause.

        The causes are a misspelling, a name with a dot, a name with characters that Python changes,
        and a name that is a level of the index. If several apply, the last of these is given. A
        further hint is added if the file seems to have been read with the wrong separator.
        """
        hint = suggestion(name, self.names) or f" The columns are {listed(self.names, 12)}."
        if dotted := [known for known in self.names if known.startswith(f"{name}.")]:
            hint = f" For a name with a dot, write Q({dotted[0]!r})."
        if unusual := [known for known in self.names if normalize("NFKC", known) == name]:
            hint = f" Python changes some characters of a bare name; write Q({unusual[0]!r})."
        if len(self.names) == 1 and name in re.split(r"[;\t|]", self.names[0]):
            hint += " Read the file again with the right sep=."
        if name in self.frame.index.names:
            hint = " It is in the index; call reset_index() first."
        return f"The data have no column {name!r}.{hint}"

    def names_in(self, text: str) -> list[str]:
        """The columns that text such as ``"i.g + C(id)"`` refers to, in formula or Stata style.

        It is empty if the text is itself a column's name, or holds anything but known names.
        """
        bare = re.sub(r"\b(?:C|factor|as\.factor)\(|\bi\.", " ", text)
        names = re.findall(r"[^\s~+*:,&|#()]+", bare)
        return names if not self.has(text) and all(map(self.has, names)) else []

    def aligned(self, values: Any, role: str) -> pd.Series:
        """Values that were given beside the table, as a column with one for each of its rows.

        Under a subset they may be given for all the rows supplied, or for the subset's alone.
        Values from pandas must have those rows' index. ``role`` names the argument in errors.
        """
        column = as_series(values, role)
        is_labelled = isinstance(values, pd.Series | pd.DataFrame)
        has_this_index = is_labelled and values.index.equals(self.frame.index)
        # A wrong length is reported against the rows supplied, which are those the user counts.
        is_for_subset = has_this_index or len(column) == len(self) < len(self.supplied)
        if self.has_subset and not is_for_subset:
            return self.supplied.aligned(values, role).iloc[self.supplied_positions]
        if len(column) != len(self):
            raise DataError(
                f"{role} has {counted(len(column), 'value')} for {len(self):,} rows. "
                "Give a column's name, or one value for each row."
            )
        if is_labelled and not has_this_index:
            raise DataError(
                f"The index of {role} differs from that of the other data. Align them, "
                "or pass .to_numpy() to pair rows by position."
            )
        return column

    def grouping(self, groups: Any, role: str) -> pd.Series:
        """Each row's group, from one variable given by name or as values, or a list of one.

        Several variables, or a formula, are refused. ``role`` names the argument in errors, and
        also names the resulting Series if ``groups`` was given as values.
        """
        if isinstance(groups, list | tuple) and len(groups) == 1:
            [groups] = groups
        self.refuse_several(groups, role)
        if isinstance(groups, str) and (meant := self.names_in(groups)):
            raise FormulaError(f"{role} takes a column's name. Write {role}={meant[0]!r}.")
        return self.group_column(groups, role).rename(groups if isinstance(groups, str) else role)

    def groups(self, groups: Any, positions: Ints, role: str) -> tuple[Ints, list[Any]]:
        """The group number of each row at ``positions``, and the label of each group.

        ``groups`` is one variable, by name or as values, and must have no missing values in those
        rows. ``role`` names the argument in errors.
        """
        whole = self.grouping(groups, role)
        name = str(whole.name)
        column = normalised(whole.iloc[positions])
        if n_missing := missing_rows(column, name).sum():
            raise DataError(
                f"{name!r} is missing in {counted(n_missing, 'row')} of the estimation sample. "
                "Fill them in, or drop them before matching."
            )
        return as_codes(column, name)

    def group_column(self, groups: Any, role: str) -> pd.Series:
        """Each row's group, from a name or from values."""
        return self.named(groups) if isinstance(groups, str) else self.aligned(groups, role)

    def refuse_several(self, groups: Any, role: str) -> None:
        """Refuse an argument, named by ``role``, that gives more than one variable of groups."""
        if (number := self._n_variables(groups)) > 1:
            raise DataError(
                f"{role} takes one variable, not {number}. Choose one: the coarser, if they are "
                "nested. For their combinations, pass data.groupby([...]).ngroup()."
            )

    def lists_variables(self, value: Any) -> bool:
        """Whether this is a list of variables, by name or as whole columns.

        An option's list may instead hold the values of a single variable. A list with an item for
        each row of the table is read as such values, unless every item is a Series or a column's
        name.
        """
        if not isinstance(value, list | tuple | pd.Index):
            return False
        if self.is_row_count(len(value)):
            return all(
                isinstance(v, pd.Series) or (isinstance(v, str) and self.has(v)) for v in value
            )
        return all(isinstance(v, str) or (np.ndim(v) and self.is_row_count(len(v))) for v in value)

    def _n_variables(self, value: Any) -> int:
        """How many variables a list or a formula's text holds; at most 1 for anything else."""
        if isinstance(value, str):
            return len(self.names_in(value))
        # A long list of text is more likely labels of the wrong length.
        return len(value) if self.lists_variables(value) and len(value) <= len(self.names) else 1


def as_series(values: Any, role: str) -> pd.Series:
    """One variable from an array, list, Series or one-column frame. Errors call it ``role``."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Categorical | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    table = as_table(values, role)
    if table.shape[1] != 1:
        raise DataError(f"{role} must be one variable; got {table.shape[1]} columns.")
    return table.iloc[:, 0]


def as_table(values: Any, role: str) -> pd.DataFrame:
    """A frame of the variables in an array, list, Series, dict or frame.

    An array's columns are numbered, and masked values become missing. ``role`` names the argument
    in errors.
    """
    if isinstance(values, pd.Series):
        return values.to_frame()
    if isinstance(values, pd.DataFrame | Mapping) or hasattr(values, "to_pandas"):
        return _as_frame(values)
    if isinstance(values, np.ma.MaskedArray):
        return pd.DataFrame(values)
    array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
    if array.ndim not in (1, 2):
        raise DataError(f"{role} must hold one value or one row for each unit; got {values!r:.60}.")
    return pd.DataFrame(array, copy=False)


def _snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of the frame that shares no memory with it, in its columns or in its index."""
    # Copy-on-write would not do: it misses edits to an array that the frame was built on.
    frame = frame.copy(deep=True)
    # Even a deep copy shares the index, and Arrow's arrays, which only taking the rows copies.
    if _wraps_numpy(frame.index.dtype):
        frame.index = pd.Index(frame.index.array.take(np.arange(len(frame))), name=frame.index.name)
    elif not isinstance(frame.index, pd.RangeIndex):
        frame.index = frame.index.copy(deep=True)
    for position in np.flatnonzero([_wraps_numpy(dtype) for dtype in frame.dtypes]).tolist():
        frame.isetitem(position, frame.iloc[:, position].array.take(np.arange(len(frame))))
    return frame


def _wraps_numpy(dtype: Any) -> bool:
    """Whether this is an Arrow type that may hold a numpy array's own memory."""
    return isinstance(dtype, pd.ArrowDtype) and dtype.kind in "iufmM"


def _as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame, from pandas, polars, Arrow, a dict or a structured array."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        is_polars = any(kind.__module__.startswith("polars.") for kind in type(data).__mro__)
        return polars_to_pandas(data) if is_polars else pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}") from error
    raise DataError(
        f"data must be a pandas or polars DataFrame, or a dict of columns; "
        f"got {type(data).__name__}."
    )
