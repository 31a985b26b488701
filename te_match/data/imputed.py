"""Catch two ways in which imputed data lose the variation between their imputations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints
from te_match.common.notes import Note
from te_match.data.source import Source, as_table
from te_match.exceptions import AssumptionWarning

# What mice, Stata, SAS and SPSS call the column that numbers stacked imputations, in lower case.
_NUMBERING = (".imp", "_mi_m", "_imputation_", "imputation_")


@dataclass(frozen=True)
class StackedImputations(Note):
    """The rows in use belong to several imputations, by a column that numbers those."""

    column: str
    n_values: int

    short_label = "stacked imputations"
    for_paper = "Several imputations were analysed as one sample."
    warning = AssumptionWarning
    consequence = "Each unit then counts several times, and standard errors are too small."

    @property
    def finding(self) -> str:
        return (
            f"The column {self.column!r} takes {self.n_values:,} values, so the data seem to be "
            "several imputations stacked in one frame."
        )

    @property
    def advice(self) -> str:
        return (
            f"Fit each frame of data.groupby({self.column!r}), except the incomplete one numbered "
            "0, and combine the results with te_match.pool."
        )


@dataclass(frozen=True)
class OneImputationForAll(Note):
    """Values given to a pooled model come from a column that differs between its frames."""

    column: str

    short_label = "one imputation for all"
    for_paper = "One imputation of a variable served in all, so the interval may be too short."
    warning = AssumptionWarning
    consequence = "The standard error leaves out the uncertainty of imputing it."

    @property
    def kind(self) -> object:
        return (type(self), self.column)

    @property
    def finding(self) -> str:
        return (
            f"{self.column!r} differs between the imputed frames, but one set of its values "
            "serves in all of them."
        )

    @property
    def advice(self) -> str:
        return f"Give the column's name, {self.column!r}, so that each frame supplies its own."


def stacking_notes(source: Source, positions: Ints) -> list[Note]:
    """A warning if the rows at these positions come from several stacked imputations.

    The rows are taken to be stacked if they differ in a column, such as ``.imp``, by which mice,
    Stata, SAS or SPSS numbers imputations.
    """
    for name in [*source.names, *source.frame.index.names]:
        if isinstance(name, str) and name.lower() in _NUMBERING and source.names.count(name) < 2:
            n_values = source.named(name).iloc[positions].nunique()
            if n_values > 1:
                return [StackedImputations(name, n_values)]
    return []


def one_imputation_notes(sources: Sequence[Source], given: Mapping[str, Any]) -> tuple[Note, ...]:
    """A warning for each imputed column that was given as values, and not by its name.

    One imputation's values would then be used with every imputed frame, and the standard error
    would miss the uncertainty of imputing them. A column counts as imputed if it differs between
    ``sources``, the imputed frames. ``given`` holds a call's arguments by their names.
    """
    if len(sources) == 1:
        return ()
    if any(source.has_subset for source in sources) and not _have_same_rows(sources):
        # Columns on different rows would differ even if nothing in them was imputed.
        sources = [source.supplied for source in sources]
    variables = [v for role, value in given.items() for v in _as_values(sources[0], value, role)]
    if not variables:
        return ()
    notes = []
    for name in sources[0].names:
        if any(source.names.count(name) != 1 for source in sources):
            continue
        columns = [source.column(name) for source in sources]
        if all(columns[0].equals(column) for column in columns[1:]):
            continue
        if any(_comes_from(values, name, columns) for values in variables):
            notes.append(OneImputationForAll(name))
    return tuple(notes)


def _have_same_rows(sources: Sequence[Source]) -> bool:
    first = sources[0].supplied_positions
    return all(np.array_equal(first, source.supplied_positions) for source in sources[1:])


def _as_values(source: Source, value: Any, role: str) -> list[pd.Series]:
    """The variables in an argument that have a value for each of the source's rows.

    ``value`` is the argument as the user gave it. A column's name, or a setting such as a number,
    gives no variables, and a list may give several. ``role`` names the argument in errors.
    """
    if source.lists_variables(value):
        return [column for item in value for column in _as_values(source, item, role)]
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return []
    table = as_table(value, role)
    if source.has_subset and len(table) == len(source.supplied):
        table = table.take(source.supplied_positions)
    return [column for _, column in table.items() if len(column) == len(source)]


def _comes_from(values: pd.Series, name: str, columns: Sequence[pd.Series]) -> bool:
    """Whether the values seem to come from the column ``name`` of one of the imputed frames.

    ``columns`` holds that column as it is in each frame. The values seem to come from it if they
    equal one of those versions, or if they carry the column's name, as a transformation such as its
    logarithm would.
    """
    if values.name == name:
        return True
    known = values.notna().to_numpy()
    return any(
        len(column) == len(values)
        and np.array_equal(column.notna().to_numpy(), known)
        and values[known].tolist() == column[known].tolist()
        for column in columns
    )
