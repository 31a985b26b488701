"""Read the columns that have a role of their own: counts, weights, treatment, strata, clusters."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import KINDS_OF_WEIGHTS, listed
from te_match.common.words import counted
from te_match.data.columns import as_codes, as_numbers, missing_rows, normalised
from te_match.data.sample import Clusters, Sample
from te_match.exceptions import DataError, OptionError

# The clusters' name when a survey sampled its units one by one.
EACH_ROW = "<row>"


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
    if sample.clusters is None or sample.clusters.strata is None:
        return Clusters(name, codes, pd.Index(labels))
    column = sample.source.grouping(given, "cluster")
    return clusters_within(sample.clusters.strata, column, name, sample.positions)


def clusters_among(column: pd.Series, name: str, rows: Bools) -> Clusters:
    """Those of these rows. The other rows, and any that have no value, get the code -1."""
    known = rows & ~missing_rows(normalised(column), name)
    found = clusters_of(normalised(column[known]), name)
    codes = np.full(len(column), -1)
    codes[known] = found.codes
    return Clusters(name, codes, found.labels)


def each_row(index: pd.Index) -> pd.Series:
    """A cluster for each row, which other selections from the same frame label alike."""
    return pd.util.hash_pandas_object(index) if index.is_unique else pd.Series(range(len(index)))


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
