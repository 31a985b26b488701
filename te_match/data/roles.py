"""Read the columns that have a role of their own: counts, weights, treatment, strata, clusters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import KINDS_OF_WEIGHTS, listed
from te_match.common.notes import Note
from te_match.common.statements import raise_warnings
from te_match.common.words import counted
from te_match.data.columns import as_codes, as_numbers, missing_rows, normalised
from te_match.data.sample import Clusters, Sample
from te_match.data.source import Source
from te_match.exceptions import AssumptionWarning, DataError, OptionError

# The clusters' name when a survey sampled its units one by one.
EACH_ROW = "<row>"
# From here on, float32 gives neighbouring whole numbers the same value.
_FLOAT32_WHOLE_LIMIT = 2**24


@dataclass(frozen=True)
class RoundedIdentifiers(Note):
    """A column of groups is in float32, and holds numbers too long for that."""

    column: str

    brief = "rounded identifiers"
    for_paper = "Identifiers were stored with too few digits, so some groups may have merged."
    warning = AssumptionWarning
    advice = "Read it again from its source as integers or text. Converting it cannot part them."

    @property
    def kind(self) -> object:
        return (type(self), self.column)

    @property
    def finding(self) -> str:
        return (
            f"{self.column!r} is stored in single precision (float32), which rounds numbers beyond "
            f"{_FLOAT32_WHOLE_LIMIT:,}, so different groups may have merged."
        )


def identifier_notes(columns: Mapping[str, pd.Series]) -> list[Note]:
    """A warning for each of these columns of groups whose storage may have merged some.

    They must be as the user gave them, since normalising widens some dtypes.
    """
    notes: list[Note] = []
    for name, column in columns.items():
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.cat.categories.to_series() if is_categorical else column
        is_narrow = getattr(values.dtype, "numpy_dtype", values.dtype) == np.float32
        if is_narrow and (values.abs() >= _FLOAT32_WHOLE_LIMIT).any():
            notes.append(RoundedIdentifiers(name))
    return notes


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


def clusters_of(column: pd.Series, name: str) -> Clusters:
    codes, labels = as_codes(column, name)
    return Clusters(name, codes, pd.Index(labels))


def other_clusters(sample: Sample, given: Any) -> Clusters:
    """Those given to ``fit``. They take the place of the model's, within the same strata."""
    assert sample.source is not None
    name = given if isinstance(given, str) else "<cluster>"
    codes, labels = sample.source.groups(given, sample.positions, "cluster")
    column = sample.source.grouping(given, "cluster")
    if RoundedIdentifiers(name) not in sample.description.notes:
        raise_warnings(identifier_notes({name: column}))
    if sample.clusters is None or sample.clusters.strata is None:
        return Clusters(name, codes, pd.Index(labels))
    return clusters_within(sample.clusters.strata, column, name, sample.positions)


def clusters_among(column: pd.Series, name: str, rows: Bools) -> Clusters:
    """Those of these rows. The other rows, and any that have no value, get the code -1."""
    known = rows & ~missing_rows(normalised(column), name)
    found = clusters_of(normalised(column[known]), name)
    codes = np.full(len(column), -1)
    codes[known] = found.codes
    return Clusters(name, codes, found.labels)


def each_row(source: Source) -> pd.Series:
    """A cluster label for each row, which other selections from the same frame give it too."""
    if source.supplied.frame.index.is_unique:
        return pd.util.hash_pandas_object(source.frame.index)
    return pd.Series(source.supplied_positions)


def clusters_within(strata: Clusters, column: pd.Series, name: str, positions: Ints) -> Clusters:
    """Every cluster of the source gets a label, even if none of its rows is at ``positions``.

    It was sampled all the same, and that it holds nobody to analyse is part of the variation.
    """
    own = clusters_among(column, name, strata.codes >= 0)
    known = own.codes >= 0
    codes = np.full(len(column), -1)
    keys = strata.codes[known] * len(own.labels) + own.codes[known]
    codes[known], pairs = pd.factorize(keys, sort=True)
    stratum, within = np.divmod(pairs, len(own.labels))
    if len(pairs) == len(np.unique(stratum)):
        raise DataError(
            f"Every level of survey_strata={strata.name!r} holds only one cluster, so there is no "
            "variation within strata. Give the strata as survey_strata=, and the units that were "
            "sampled within them as cluster=."
        )
    labels = pd.MultiIndex.from_arrays([strata.labels.take(stratum), own.labels.take(within)])
    return Clusters(name, codes[positions], labels, strata)
