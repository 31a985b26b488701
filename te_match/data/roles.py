"""Read the columns that have a role of their own: counts, weights, treatment, strata, clusters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import KINDS_OF_WEIGHTS, Default, listed
from te_match.common.notes import Note
from te_match.common.progress import slow_step
from te_match.common.statements import raise_warnings
from te_match.common.words import counted
from te_match.data.columns import as_codes, as_numbers, missing_rows, normalised
from te_match.data.sample import Clusters, Sample
from te_match.data.source import Source
from te_match.exceptions import AssumptionWarning, DataError, OptionError

# The clusters' name when a survey sampled its units one by one.
EACH_ROW = "<row>"
# As the treated level, it admits any number of levels. The first then stands in for the treated.
ANY_LEVELS = Default("several arms")
# From here on, float32 gives neighbouring whole numbers the same value.
_FLOAT32_WHOLE_LIMIT = 2**24


@dataclass(frozen=True)
class RoundedIdentifiers(Note):
    """A column of groups is in float32, and holds numbers too long for that."""

    column: str

    short_label = "rounded identifiers"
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
    """A warning for each float32 column of groups whose identifiers are too large to be exact.

    Rounding may then have merged some groups. The columns must be as the user gave them, since
    `normalised` turns some float32 columns into float64.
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
    """The column ``name`` as frequency weights: whole numbers of 0 or more, and not all 0."""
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
    """The column ``name`` as sampling weights: finite numbers of 0 or more, and not all 0."""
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


def are_all_treated(column: pd.Series, treated: Any) -> bool:
    """Whether every value of the treatment is the level ``treated``, or 1 if that is None."""
    return not np.ndim(treated) and bool((column == (1 if treated is None else treated)).all())


def treatment_indicator(column: pd.Series, name: str, treated: Any) -> Bools:
    """Whether each row is treated, from the treatment's column, which must have two levels.

    ``treated`` is the level that marks the treated. If it is None, the levels must be 0 and 1, or
    booleans. ``name`` is the column's name, for the errors.
    """
    if np.ndim(treated) or treated is pd.NA:
        raise OptionError(f"treated= is the one level of {name!r} that marks the treated.")
    values = column.to_numpy()
    # The usual column, of 0s and 1s with some of each, needs no search for its levels.
    if treated is None and values.dtype.kind in "biuf":
        ones = values == 1
        if 0 < ones.sum() == np.count_nonzero(values) < len(values):
            return ones
    codes, levels = as_codes(column, name)
    if (codes < 0).any():
        raise DataError(f"The treatment {name!r} is undefined in some rows.")
    if treated is ANY_LEVELS:
        return codes == 0
    if len(levels) != 2:
        arms = ", or compare all the levels with MatchArms" if len(levels) > 2 else ""
        raise DataError(
            f"The treatment {name!r} has {counted(len(levels), 'level')} in the rows in use "
            f"({listed(levels, 8)}); it needs two. "
            f"Recode it, or choose rows from two arms{arms}."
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
    """Each row's stratum: a number for each combination of these columns; None without any."""
    strata = None
    for name, column in columns.items():
        codes, levels = as_codes(column, name)
        strata = codes if strata is None else pd.factorize(strata * len(levels) + codes, True)[0]
    return strata


def clusters_of(column: pd.Series, name: str) -> Clusters:
    codes, labels = as_codes(column, name)
    return Clusters(name, codes, pd.Index(labels))


@slow_step("Reading the clusters")
def other_clusters(sample: Sample, given: Any) -> Clusters:
    """The sample's clusters by the variable ``given`` to ``fit``, as a name or as values.

    These clusters replace the model's own for that fit. If the model has survey strata, the new
    clusters are numbered within those strata.
    """
    assert sample.source is not None
    name = given if isinstance(given, str) else "<cluster>"
    positions = sample.own_positions
    codes, labels = sample.source.groups(given, positions, "cluster")
    column = sample.source.grouping(given, "cluster")
    if RoundedIdentifiers(name) not in sample.description.notes:
        raise_warnings(identifier_notes({name: column}))
    if sample.clusters is None or sample.clusters.strata is None:
        return Clusters(name, codes, pd.Index(labels))
    return clusters_within(sample.clusters.strata, column, name, positions)


def clusters_among(column: pd.Series, name: str, rows: Bools) -> Clusters:
    """The groups of a column among the marked ``rows``. Other rows, and gaps, get the code -1."""
    known = rows & ~missing_rows(normalised(column), name)
    clusters = clusters_of(normalised(column[known]), name)
    codes = np.full(len(column), -1)
    codes[known] = clusters.codes
    return Clusters(name, codes, clusters.labels)


def each_row(source: Source) -> pd.Series:
    """A cluster label for each row, which other selections from the same frame give it too."""
    if source.supplied.frame.index.is_unique:
        return pd.util.hash_pandas_object(source.frame.index)
    return pd.Series(source.supplied_positions)


def clusters_within(strata: Clusters, column: pd.Series, name: str, positions: Ints) -> Clusters:
    """A survey's clusters, each known by its stratum and its code within that stratum.

    Every cluster of the table gets a label, even if none of its rows is analysed. Such a cluster
    was still sampled, so it counts in the variance. It is an error if every stratum holds only one
    cluster.

    Parameters
    ----------
    strata : Clusters
        The stratum of each of the table's rows; -1 if it has none.
    column, name : Series, str
        The cluster's code in each of the table's rows, and that variable's name.
    positions : array of int
        The rows that are analysed, for which the result has codes.
    """
    clusters = clusters_among(column, name, strata.codes >= 0)
    known = clusters.codes >= 0
    codes = np.full(len(column), -1)
    # One integer stands for each pair of a stratum and a code.
    keys = strata.codes[known] * len(clusters.labels) + clusters.codes[known]
    codes[known], pairs = pd.factorize(keys, sort=True)
    stratum, within = np.divmod(pairs, len(clusters.labels))
    if len(pairs) == len(np.unique(stratum)):
        raise DataError(
            f"Every level of survey_strata={strata.name!r} holds only one cluster, so there is no "
            "variation within strata. Give the strata as survey_strata=, and the units that were "
            "sampled within them as cluster=."
        )
    labels = pd.MultiIndex.from_arrays([strata.labels.take(stratum), clusters.labels.take(within)])
    return Clusters(name, codes[positions], labels, strata)
