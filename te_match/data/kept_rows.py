"""Keep the rows that are complete and have a positive weight, and tell the others' arms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints
from te_match.data.columns import as_decimals, as_numbers, normalised
from te_match.data.gaps import complete_rows
from te_match.data.in_use import ColumnsInUse
from te_match.data.roles import clusters_of, frequency_counts, survey_weights
from te_match.data.sample import Clusters
from te_match.data.terms import Evaluator
from te_match.exceptions import MatchError


@dataclass(frozen=True, eq=False)
class KeptRows:
    """The rows of the source that enter the sample, and the columns in use on those rows."""

    # For each of the source's rows.
    is_complete: Bools
    is_kept: Bools
    all_columns: dict[str, pd.Series]
    # For each kept row.
    positions: Ints
    labels: pd.Index
    columns: dict[str, pd.Series]
    # The number of missing values in each column that has any.
    missing_by_column: tuple[tuple[str, int], ...]

    @property
    def are_all(self) -> bool:
        """Whether every row of the source was kept."""
        return len(self.positions) == len(self.is_kept)

    @property
    def n_incomplete(self) -> int:
        return len(self.is_complete) - int(self.is_complete.sum())

    def numbers(self, name: str | None) -> Floats | None:
        """This column as numbers in the kept rows; None for an option that was not given."""
        if name is None:
            return None
        values = np.array(as_numbers(self.columns[name], name))
        return as_decimals(values) if self.columns[name].dtype == np.float32 else values

    def groups(self, name: str | None) -> Clusters | None:
        """This column as groups in the kept rows; None for an option that was not given."""
        return None if name is None else clusters_of(self.columns[name], name)

    def sizes_of_all(self, freq_weights: str | None) -> Floats:
        """How many units each of the source's rows stands for; 1 if its frequency is missing."""
        if freq_weights is None:
            return np.ones(len(self.is_kept))
        counts = as_numbers(self.all_columns[freq_weights], freq_weights)
        return np.nan_to_num(counts, nan=1, posinf=1, neginf=1)


def kept_rows(in_use: ColumnsInUse, missing: str) -> KeptRows:
    """The rows that have a value in every column in use, and no weight of 0.

    With ``missing="raise"``, a missing value is an error instead of dropping its row. Invalid
    weights, such as negative ones, are always an error.
    """
    source = in_use.required.source
    all_columns = {name: normalised(column) for name, column in in_use.required.columns.items()}
    is_complete, n_missing = complete_rows(
        all_columns, len(source), missing, in_use.optional_groups
    )
    is_kept = is_complete.copy()
    for name, read_weights in (
        (in_use.freq_weights, frequency_counts),
        (in_use.sampling_weights, survey_weights),
    ):
        if name is not None:
            is_kept[is_kept] = read_weights(all_columns[name][is_kept], name) > 0
    positions = np.flatnonzero(is_kept)
    labels = source.frame.index
    columns = all_columns
    if len(positions) < len(source):
        labels = labels.take(positions)
        # Without its gaps a column may have a plainer type, such as integers.
        columns = {name: normalised(column.iloc[positions]) for name, column in columns.items()}
    return KeptRows(is_complete, is_kept, all_columns, positions, labels, columns, n_missing)


def arms_of_all_rows(
    in_use: ColumnsInUse, kept: KeptRows, levels: tuple[Any, Any]
) -> dict[str, Bools]:
    """Which of the source's rows, kept or not, are treated, and then which are controls.

    The two masks let reports count the dropped rows by arm. ``levels`` are the treatment's values
    for the treated and for the controls. A row whose treatment is missing is in neither mask. The
    result is empty if, once the dropped rows are put back, the treatment cannot be computed or
    either arm has no rows.
    """
    treatment = in_use.formula.treatment
    index = in_use.required.source.frame.index
    names = [name for name in treatment.variables if name in kept.all_columns]
    columns = {name: kept.all_columns[name] for name in names}
    is_known = complete_rows(columns, len(index), "drop")[0]
    columns = {name: normalised(column[is_known]) for name, column in columns.items()}
    try:
        evaluator = Evaluator.on(columns, index[is_known], in_use.required.environment, [], None)
        values = evaluator.variable(treatment)
    except MatchError:
        return {}
    arms = {name: is_known.copy() for name in ("treated units", "controls")}
    for in_arm, level in zip(arms.values(), levels, strict=True):
        in_arm[is_known] = (values == level).to_numpy()
    return arms if all(in_arm.any() for in_arm in arms.values()) else {}
