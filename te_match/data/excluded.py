"""Count the rows outside ``subset=`` by arm, whatever else those rows hold."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.data.capacity import USUAL_COPIES
from te_match.data.columns import missing_rows, normalised
from te_match.data.formula import Factor
from te_match.data.options import RequiredColumns
from te_match.data.sample import Excluded
from te_match.data.source import Source
from te_match.data.terms import Evaluator
from te_match.exceptions import MatchError

# What a column can raise if it holds junk, which is allowed outside the subset.
_UNREADABLE = (MatchError, TypeError, ValueError, OverflowError)


def count_excluded(
    source: Source,
    environment: Any,
    treatment: Factor,
    analysed: pd.Series,
    levels: tuple[Any, Any],
    freq_weights: Any,
) -> Excluded:
    """How many units of each arm, and how many rows of neither, lie outside the source's subset.

    The counts are for reports. The ``treatment`` is computed again on all the rows that were
    supplied, and names that are not columns are looked up in ``environment``. If that changes who
    is treated among the rows analysed, the arm of every row outside the subset counts as unknown. A
    row without a usable frequency weight counts as one unit.

    Parameters
    ----------
    analysed : Series
        The treatment's value in the rows of the sample, indexed by their positions in the source.
    levels : tuple
        The treatment's values that mark the treated and the controls.
    freq_weights : str, array_like or None
        The model's option, as the user gave it.
    """
    supplied = source.supplied
    is_outside = np.ones(len(supplied), dtype=bool)
    is_outside[source.supplied_positions] = False
    values = treatment_in(supplied, treatment, environment)
    # A treatment such as I(x > x.median()) changes its meaning once other rows are added.
    in_sample = values.iloc[source.supplied_positions[analysed.index]]
    if not np.array_equal(in_sample == levels[0], analysed == levels[0]):
        return Excluded(n_unknown=int(is_outside.sum()))
    if levels[1] is None and len(others := values[values != levels[0]].dropna().unique()) == 1:
        # In a cohort every row analysed may be treated, and the controls' level is then this one.
        levels = (levels[0], others[0])
    is_treated, is_control = (is_outside & (values == level).to_numpy() for level in levels)
    in_an_arm = is_treated | is_control
    is_unknown = is_outside & values.isna().to_numpy()
    counts = frequencies_in(supplied, freq_weights, environment)
    sizes = np.nan_to_num(counts, nan=1)
    return Excluded(
        n_units=(round(sizes[is_treated].sum()), round(sizes[is_control].sum())),
        n_unknown=int(is_unknown.sum()),
        n_other_level=int(np.sum(is_outside & ~in_an_arm & ~is_unknown)),
        n_without_frequency=int(np.isnan(counts[in_an_arm]).sum()),
    )


def treatment_in(supplied: Source, treatment: Factor, environment: Any) -> pd.Series:
    """The value of the formula's treatment in every row supplied, inside the subset or not.

    The treatment is NaN in a row that lacks one of the columns it is computed from. It is NaN in
    every row if an unreadable value prevents the computation; such values are allowed outside the
    subset. Names that are not columns are looked up in ``environment``.
    """
    values = np.full(len(supplied), np.nan, dtype=object)
    required = RequiredColumns(supplied, environment)
    try:
        required.add_factor(treatment)
        columns = {name: normalised(column) for name, column in required.columns.items()}
        is_known = np.ones(len(supplied), dtype=bool)
        for name, column in columns.items():
            is_known &= ~missing_rows(column, name)
        columns = {name: normalised(column[is_known]) for name, column in columns.items()}
        index = supplied.frame.index[is_known]
        evaluator = Evaluator(columns, index, required.environment, USUAL_COPIES)
        values[is_known] = evaluator.variable(treatment).to_numpy(object)
    except _UNREADABLE:
        pass
    return pd.Series(values, dtype=object)


def frequencies_in(supplied: Source, freq_weights: Any, environment: Any) -> Floats:
    """The frequency weight of every row supplied; NaN unless it is a whole number of 0 or more.

    ``freq_weights`` is the model's option: a column's name, values, or None for weights of 1. All
    weights are NaN if the option cannot be read for these rows, as when its values were given for
    the subset alone.
    """
    required = RequiredColumns(supplied, environment)
    try:
        name = required.add_single(freq_weights, "freq_weights")
        if name is None:
            return np.ones(len(supplied))
        column = required.columns[name].astype(object)
        counts = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    except _UNREADABLE:
        return np.full(len(supplied), np.nan)
    is_usable = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
    return np.where(is_usable, counts, np.nan)
