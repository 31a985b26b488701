"""Read the columns that have a role of their own: counts, weights, the treatment and strata."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import KINDS_OF_WEIGHTS, listed
from te_match.common.notes import counted
from te_match.data.columns import as_codes, as_numbers
from te_match.exceptions import DataError, OptionError


def frequency_counts(column: pd.Series, name: str) -> Floats:
    counts = as_numbers(column, name)
    bad = ~np.isfinite(counts) | (counts < 0) | (counts != np.round(counts))
    if bad.any():
        raise DataError(
            f"freq_weights must be whole numbers of 0 or more, but {name!r} has "
            f"{listed(np.unique(counts[bad]), 3)}. {KINDS_OF_WEIGHTS}"
        )
    if not counts.any():
        raise DataError(f"No rows are left: the freq_weights {name!r} are all 0.")
    return counts


def survey_weights(column: pd.Series, name: str) -> Floats:
    weights = as_numbers(column, name)
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        raise DataError(
            f"sampling_weights must be finite and not negative, but {name!r} has "
            f"{listed(np.unique(weights[bad]), 3)}."
        )
    if not weights.any():
        raise DataError(f"No rows are left: the sampling_weights {name!r} are all 0.")
    return weights


def treatment_indicator(column: pd.Series, name: str, treated: Any) -> Bools:
    if np.ndim(treated) or treated is pd.NA:
        raise OptionError(f"treated= is the one level of {name!r} that marks the treated.")
    values = column.to_numpy()
    if treated is None and values.dtype.kind in "biuf":
        ones = values == 1
        if 0 < ones.sum() == np.count_nonzero(values) < len(values):
            return ones
    codes, levels = as_codes(column, name)
    if (codes < 0).any():
        raise DataError(f"The treatment {name!r} is undefined in some rows.")
    if len(levels) != 2:
        raise DataError(
            f"The treatment {name!r} has {counted(len(levels), 'level')} in the rows in use "
            f"({listed(levels, 8)}); it needs two. Recode it, or choose rows from two arms."
        )
    if treated is None and set(levels) != {0, 1}:
        raise DataError(
            f"The treatment {name!r} has the levels {listed(levels)}, not 0 and 1. "
            f"Say which is treated, as in treated={levels[1]!r}."
        )
    level = 1 if treated is None else treated
    if level not in levels:
        raise DataError(f"treated={treated!r} is not a level of {name!r}: {listed(levels)}.")
    return codes == levels.index(level)


def strata_codes(columns: dict[str, pd.Series]) -> Ints | None:
    strata = None
    for name, column in columns.items():
        codes, levels = as_codes(column, name)
        strata = codes if strata is None else pd.factorize(strata * len(levels) + codes, True)[0]
    return strata
