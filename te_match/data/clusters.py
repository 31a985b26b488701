"""Read clusters, and the strata within which a survey sampled them."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Ints
from te_match.data.columns import as_codes, missing_rows, normalised
from te_match.data.sample import Clusters, Sample, SurveyStrata
from te_match.exceptions import DataError

# The clusters' name when a survey sampled its units one by one.
EACH_ROW = "<row>"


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


def survey_strata_of(column: pd.Series, name: str, is_sampled: Bools) -> SurveyStrata:
    known = is_sampled & ~missing_rows(column, name)
    codes = np.full(len(column), -1)
    codes[known], labels = as_codes(normalised(column[known]), name)
    return SurveyStrata(name, codes, pd.Index(labels))


def each_row(index: pd.Index) -> pd.Series:
    """A cluster for each row, which other selections from the same frame label alike."""
    return pd.util.hash_pandas_object(index) if index.is_unique else pd.Series(range(len(index)))


def clusters_within(
    strata: SurveyStrata, column: pd.Series, name: str, positions: Ints
) -> Clusters:
    """Every cluster of the source gets a label, even if none of its rows is at ``positions``.

    It was sampled all the same, and that it holds nobody to analyse is part of the variation.
    """
    known = (strata.codes >= 0) & ~missing_rows(normalised(column), name)
    own = clusters_of(normalised(column[known]), name)
    codes = np.full(len(column), -1)
    codes[known], pairs = pd.factorize(strata.codes[known] * len(own.labels) + own.codes, sort=True)
    stratum, within = np.divmod(pairs, len(own.labels))
    if len(pairs) == len(np.unique(stratum)):
        raise DataError(
            f"Every level of survey_strata={strata.name!r} holds only one cluster, so there is no "
            "variation within strata. Give the strata as survey_strata=, and the units that were "
            "sampled within them as cluster=."
        )
    labels = pd.MultiIndex.from_arrays([strata.labels.take(stratum), own.labels.take(within)])
    return Clusters(name, codes[positions], labels, strata)
