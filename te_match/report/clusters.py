"""Counts that tell rows from the clusters that they belong to, such as visits from people."""

import numpy as np

from te_match.common.arrays import Bools
from te_match.common.words import counted
from te_match.data.roles import EACH_ROW
from te_match.data.sample import Clusters, Sample
from te_match.matching.specification import ARM_NAMES, ARM_NOUNS


def shared_clusters(sample: Sample, clusters: Clusters | None = None) -> Clusters | None:
    """These clusters, or else the sample's own, if any of them holds several rows.

    A panel has none, since it counts events and candidates in words of its own.
    """
    clusters = clusters or sample.clusters
    if clusters is None or clusters.name == EACH_ROW or sample.periods is not None:
        return None
    # Matching without replacement repeats a row by its frequency weight.
    n_rows = len(np.unique(sample.positions))
    return clusters if len(np.unique(clusters.codes)) < n_rows else None


def n_clusters(clusters: Clusters, rows: Bools) -> int:
    """The number of clusters that hold any of these rows."""
    return len(np.unique(clusters.codes[rows]))


def row_noun(sample: Sample) -> str:
    """What a clustered sample's counts are of. With frequency weights, a row is several units."""
    return "unit" if sample.description.freq_weights else "row"


def arm_in_words(
    sample: Sample, arm: bool, rows: Bools | None = None, clusters: Clusters | None = None
) -> str:
    """The size of an arm, or of its part among ``rows``, for a sentence.

    It is "2,900 controls", or "2,900 control rows in 2,246 clusters" if rows share clusters.
    """
    in_arm = sample.treated == arm
    if rows is not None:
        in_arm &= rows
    size = sample.counts[in_arm].sum()
    clusters = shared_clusters(sample, clusters)
    if clusters is None:
        return counted(size, ARM_NOUNS[arm])
    own_rows = counted(size, f"{ARM_NAMES[arm]} {row_noun(sample)}")
    return f"{own_rows} in {counted(n_clusters(clusters, in_arm), 'cluster')}"
