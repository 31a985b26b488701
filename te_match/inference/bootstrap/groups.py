"""Which units share a multiplier: those of a cluster, and those of a small stratum."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.data.sample import Clusters, Sample
from te_match.estimation.estimate import Estimate
from te_match.inference.influence import Units
from te_match.matching.graph import linked_sets

# With fewer units in an arm, a stratum's own mean would absorb too much of their noise.
LARGE_STRATUM = 10


@dataclass(frozen=True, eq=False)
class Groups:
    """A sample's units in numbered groups, each of which gets one multiplier.

    The numbers hold for every estimate on some or all of the sample's rows.
    """

    sample: Sample
    clusters: Clusters | None
    # The group of each of the clusters' labels; or without clusters, that of each unit.
    numbers: Ints
    # The survey's stratum for each group.
    survey_strata: Ints | None
    # Whether small strata have put several units or clusters in one group.
    are_linked: bool

    @classmethod
    def of_sample(cls, sample: Sample, clusters: Clusters | None) -> "Groups":
        """A group for each cluster, or else for each unit."""
        if clusters is None:
            return cls(sample, None, np.arange(len(sample.unit_rows())), None, False)
        return cls._numbered(sample, clusters, clusters.codes[sample.unit_rows()], False)

    @classmethod
    def of_estimate(cls, estimate: Estimate, clusters: Clusters | None) -> "Groups":
        """The same, with the matched units of each small stratum linked into one group.

        Nothing is linked if only one group would be left, or if the estimate is a mean over
        different matches. With sampling weights, nor if one group would hold most of the weight,
        since the centred terms of such a group sum to nearly 0.
        """
        sample = estimate.sample
        is_tied = in_small_stratum(estimate) & (estimate.design.unit_weights > 0)
        if sample.strata is None or not is_tied.any() or mixes_designs(estimate):
            return cls.of_sample(sample, clusters)
        rows = sample.unit_rows()
        own = np.arange(len(rows)) if clusters is None else clusters.codes[rows]
        n_own = own.max() + 1
        tied = np.flatnonzero(is_tied[rows])
        n_nodes = n_own + sample.strata.max() + 1
        group = linked_sets(own[tied], n_own + sample.strata[rows[tied]], n_nodes)[own]
        weights = sum_by(group, estimate.design.unit_weights[rows])
        is_dominated = sample.sampling_weights is not None and weights.max() > weights.sum() / 2
        if np.count_nonzero(weights) < 2 or is_dominated:
            return cls.of_sample(sample, clusters)
        return cls._numbered(sample, clusters, group, True)

    @classmethod
    def _numbered(
        cls, sample: Sample, clusters: Clusters | None, group: Ints, are_linked: bool
    ) -> "Groups":
        """From each unit's group. The clusters without a row in the sample come last."""
        if clusters is None:
            return cls(sample, None, group, None, are_linked)
        numbers = np.full(len(clusters.labels), -1)
        numbers[clusters.codes[sample.unit_rows()]] = group
        is_absent = numbers < 0
        numbers[is_absent] = group.max() + 1 + np.arange(is_absent.sum())
        return cls(sample, clusters, numbers, _survey_strata(numbers, clusters), are_linked)

    @property
    def size(self) -> int:
        """One more than the highest number. Some lower numbers may have no units."""
        return int(self.numbers.max()) + 1

    def of_units(self, sample: Sample, clusters: Clusters | None) -> Ints:
        """The group of each unit of a sample, in the order of its ``unit_rows``."""
        if self.clusters is not None:
            assert clusters is not None
            places = self.clusters.labels.get_indexer(clusters.labels)[clusters.codes]
            places = places[sample.unit_rows()]
        elif sample is self.sample:
            return self.numbers
        else:
            places = _unit_labels(self.sample).get_indexer(_unit_labels(sample))
        if (places < 0).any():
            raise ValueError("The groups were made for a sample that lacks some of these units.")
        return np.asarray(self.numbers[places])

    def units(self, group: Ints) -> Units:
        """The `Units` for one row of each unit, given each unit's group."""
        return Units(np.ones(len(group)), group, True, self.survey_strata)

    def deviations(self, group: Ints, terms: Floats) -> Floats:
        """What each group's multiplier multiplies, given each unit's group and term."""
        deviations = self.units(group).deviations(terms)
        return np.pad(deviations, (0, self.size - len(deviations)))


def in_small_stratum(estimate: Estimate) -> Bools:
    """Which rows are in a stratum with too few possible matches for an intercept of its own."""
    sample = estimate.sample
    if sample.strata is None:
        return np.zeros(len(sample), dtype=bool)
    sizes = [
        sum_by(sample.strata, sample.counts * (sample.treated == arm))
        for arm in estimate.spec.reservoir_arms
    ]
    return np.asarray(np.min(sizes, axis=0)[sample.strata] < LARGE_STRATUM)


def mixes_designs(estimate: Estimate) -> bool:
    """Whether it is a mean of estimates that have different matches."""
    return any(part.estimate.design is not estimate.design for part in estimate.averaged)


def _unit_labels(sample: Sample) -> pd.MultiIndex:
    """Each unit's row in the frame, and its turn among the units of that row."""
    positions = pd.Series(sample.positions[sample.unit_rows()])
    return pd.MultiIndex.from_arrays([positions, positions.groupby(positions).cumcount()])


def _survey_strata(numbers: Ints, clusters: Clusters) -> Ints | None:
    """The survey's stratum for each group, given each cluster's group.

    Clusters that small matching strata link into one group leave their strata, and stand alone.
    """
    if clusters.stratum is None:
        return None
    is_single = np.bincount(numbers)[numbers] == 1
    strata = clusters.stratum.max() + 1 + np.arange(numbers.max() + 1)
    strata[numbers[is_single]] = clusters.stratum[is_single]
    return np.asarray(strata)
