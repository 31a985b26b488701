"""Counts that tell rows from the clusters that they belong to, such as visits from people."""

from collections.abc import Sequence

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


def arm_in_words(samples: Sequence[Sample], arm: bool, rows: Sequence[Bools]) -> str:
    """The size of an arm among some ``rows``, as a mean over the imputations' samples.

    It is "2,900 controls", or "2,900 control rows in 2,246 clusters" if rows share clusters.
    """
    in_arm = [
        (sample, own & (sample.treated == arm)) for sample, own in zip(samples, rows, strict=True)
    ]
    size = round(np.mean([sample.counts[own].sum() for sample, own in in_arm]))
    if shared_clusters(samples[0]) is None:
        return counted(size, ARM_NOUNS[arm])
    numbers = [n_clusters(sample.clusters, own) for sample, own in in_arm if sample.clusters]
    own_rows = counted(size, f"{ARM_NAMES[arm]} {row_noun(samples[0])}")
    return f"{own_rows} in {counted(round(np.mean(numbers)), 'cluster')}"
