"""Counts that tell rows from the clusters that they belong to, such as visits from people."""

from collections.abc import Sequence

import numpy as np

from te_match.common.arrays import Bools
from te_match.common.words import counted
from te_match.data.roles import EACH_ROW
from te_match.data.sample import Clusters, Sample
from te_match.matching.specification import ARM_NAMES, ARM_NOUNS


def shared_clusters(sample: Sample, clusters: Clusters | None = None) -> Clusters | None:
    """The given clusters, or else the sample's, if any holds several of the data's rows; else None.

    Reports use this to decide whether to count clusters as well as rows. A panel (a sample with
    periods) and a cohort always get None, since their reports have their own counts.
    """
    clusters = clusters or sample.clusters
    has_own_counts = sample.periods is not None or sample.spells is not None
    if clusters is None or clusters.name == EACH_ROW or has_own_counts:
        return None
    # Matching without replacement repeats a row by its frequency weight.
    n_rows = np.count_nonzero(np.bincount(sample.positions))
    return clusters if len(np.unique(clusters.codes)) < n_rows else None


def n_clusters(clusters: Clusters, rows: Bools) -> int:
    """The number of clusters that hold any of these rows."""
    return len(np.unique(clusters.codes[rows]))


def row_noun(sample: Sample) -> str:
    """What a clustered sample's counts are of. With frequency weights, a row is several units."""
    return "unit" if sample.description.freq_weights else "row"


def arm_in_words(samples: Sequence[Sample], arm: bool, rows: Sequence[Bools]) -> str:
    """The size of an arm (True for the treated) among some rows, in words.

    It is "2,900 controls", or "2,900 control rows in 2,246 clusters" if rows share clusters. There
    is a sample, and a mask in ``rows``, for each imputed data set, and the counts are their means.
    """
    in_arm = [
        (sample, mask & (sample.treated == arm)) for sample, mask in zip(samples, rows, strict=True)
    ]
    size = round(np.mean([sample.n_units_in(mask) for sample, mask in in_arm]))
    if shared_clusters(samples[0]) is None:
        return counted(size, ARM_NOUNS[arm])
    cluster_counts = [
        n_clusters(sample.clusters, mask) for sample, mask in in_arm if sample.clusters
    ]
    rows_in_words = counted(size, f"{ARM_NAMES[arm]} {row_noun(samples[0])}")
    return f"{rows_in_words} in {counted(round(np.mean(cluster_counts)), 'cluster')}"
