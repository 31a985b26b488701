"""What to report, and what to doubt, about clusters that come from a survey."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Clusters, Sample
from te_match.exceptions import AssumptionWarning, SmallSampleWarning

# Public surveys number the sampling units 1, 2 and sometimes 3 or 4 within each stratum.
_REPEATING_CODES = {0, 1, 2, 3, 4}


@dataclass(frozen=True)
class StrataWithOneCluster(Note):
    """Some of a survey's strata hold a single cluster."""

    strata: tuple[Hashable, ...]

    short_label = "strata with one cluster"
    warning = SmallSampleWarning
    consequence = (
        "Such a cluster is compared with the whole sample's mean, which tends to widen the "
        "interval."
    )
    advice = (
        "If the data are part of a survey, keep its other rows with a sampling weight of 0. "
        "Otherwise merge each of these strata with a similar one, keeping their clusters apart."
    )

    @property
    def finding(self) -> str:
        return f"These survey strata hold only one cluster: {listed(self.strata, 5)}."


@dataclass(frozen=True)
class ClusterCodesMayRepeat(Note):
    """No survey strata were given, and the clusters' codes are those used within a stratum."""

    codes: tuple[Hashable, ...]
    has_sampling_weights: bool

    short_label = "cluster codes may repeat"
    advice = "In that case, give the model the strata as survey_strata=."

    @property
    def finding(self) -> str:
        return (
            f"The clusters' only codes are {listed(self.codes)}. If those number a survey's "
            "sampling units within each stratum, then different units are taken for one."
        )

    @property
    def warning(self) -> type[AssumptionWarning] | None:
        # Without survey weights, they may well be a few clinics.
        return AssumptionWarning if self.has_sampling_weights else None


def clusters_in_words(clusters: Clusters, n_matched: int) -> str:
    """The number of clusters as a phrase, such as "30 clusters in 15 survey strata".

    Without survey strata it counts the ``n_matched`` clusters that have a matched unit. Within
    strata every sampled cluster enters the variance, so all are counted.
    """
    if clusters.stratum is None:
        return counted(n_matched, "cluster")
    n_strata = clusters.stratum.max() + 1
    strata = "one survey stratum" if n_strata == 1 else f"{n_strata:,} survey strata"
    return f"{counted(len(clusters.labels), 'cluster')} in {strata}"


def survey_notes(clusters: Clusters, sample: Sample) -> list[Note]:
    """The notes on strata with one cluster, or on codes that suggest strata were left out."""
    if clusters.stratum is None:
        return _repeating_code_notes(clusters, sample)
    is_alone = np.bincount(clusters.stratum)[clusters.stratum] == 1
    if not is_alone.any():
        return []
    return [StrataWithOneCluster(tuple(clusters.labels.get_level_values(0)[is_alone]))]


def _repeating_code_notes(clusters: Clusters, sample: Sample) -> list[Note]:
    """A note if the only cluster codes are those that surveys reuse within each stratum."""
    if len(clusters.labels) > len(_REPEATING_CODES) or set(clusters.labels) - _REPEATING_CODES:
        return []
    return [ClusterCodesMayRepeat(tuple(clusters.labels), sample.sampling_weights is not None)]
