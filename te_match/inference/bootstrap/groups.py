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
        """The groups with one multiplier for each cluster, or else for each unit."""
        if clusters is None:
            return cls(sample, None, np.arange(len(sample.unit_rows())), None, False)
        return cls._numbered(sample, clusters, clusters.codes[sample.unit_rows()], False)

    @classmethod
    def of_estimate(
        cls, estimate: Estimate, clusters: Clusters | None, is_small: Bools | None = None
    ) -> "Groups":
        """The groups that share a bootstrap multiplier: clusters or units, joined by small strata.

        A multiplier is the random factor that a bootstrap draw gives to units' terms in the
        estimate's error. An exact-matching stratum with few units cannot have its level (its mean
        outcome) estimated. That level cancels in the sum of the stratum's terms, so its matched
        units all get one multiplier. The groups are the connected components of a graph that joins
        each cluster, or unit, to its small strata. ``is_small`` marks those strata's rows, if other
        designs have a say in which they are.

        Nothing is joined if only one group would be left, or if the estimate is a mean of estimates
        that have different matches. With sampling weights, nothing is joined either if one group
        would hold most of the weight, since the centred terms of such a group sum to nearly 0.
        """
        sample = estimate.sample
        is_small = in_small_stratum(estimate) if is_small is None else is_small
        is_linked = is_small & (estimate.design.unit_weights > 0)
        if sample.strata is None or not is_linked.any() or mixes_designs(estimate):
            return cls.of_sample(sample, clusters)
        rows = sample.unit_rows()
        unlinked_group = np.arange(len(rows)) if clusters is None else clusters.codes[rows]
        n_unlinked = unlinked_group.max() + 1
        linked = np.flatnonzero(is_linked[rows])
        # The graph's nodes are the clusters or units, and after them the strata.
        n_nodes = n_unlinked + sample.strata.max() + 1
        group = linked_sets(
            unlinked_group[linked], n_unlinked + sample.strata[rows[linked]], n_nodes
        )[unlinked_group]
        weights = sum_by(group, estimate.design.unit_weights[rows])
        is_dominated = sample.sampling_weights is not None and weights.max() > weights.sum() / 2
        if np.count_nonzero(weights) < 2 or is_dominated:
            return cls.of_sample(sample, clusters)
        return cls._numbered(sample, clusters, group, True)

    @classmethod
    def _numbered(
        cls, sample: Sample, clusters: Clusters | None, group: Ints, are_linked: bool
    ) -> "Groups":
        """The `Groups` in which each unit of the sample has the number that ``group`` gives it.

        The units of a group get the same random factor in each bootstrap draw. With clusters, the
        group number is stored once for each cluster, and not for each unit. Clusters without a row
        in the sample still count in a survey's strata, so each gets a new number after the others.
        ``are_linked`` says whether small strata have joined several units or clusters.
        """
        if clusters is None:
            return cls(sample, None, group, None, are_linked)
        numbers = np.full(len(clusters.labels), -1)
        numbers[clusters.codes[sample.unit_rows()]] = group
        is_absent = numbers < 0
        numbers[is_absent] = group.max() + 1 + np.arange(is_absent.sum())
        return cls(sample, clusters, numbers, _survey_strata(numbers, clusters), are_linked)

    @property
    def size(self) -> int:
        """One more than the highest group number. Some lower numbers may have no units."""
        return int(self.numbers.max()) + 1

    def of_units(self, sample: Sample, clusters: Clusters | None) -> Ints:
        """The group number of each unit of ``sample``, with each row repeated by its count.

        ``sample`` is the one that the groups were made for, or a subset of it, and ``clusters`` are
        its clusters. Units are looked up by their cluster's label, or else by their place in the
        caller's data, so that every estimate gives a unit the same multiplier (its random factor in
        a bootstrap draw). A unit or cluster that is in none of the groups raises ValueError.
        """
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
    """Which rows are in a stratum with too few possible matches for an intercept of its own.

    The strata are those of exact matching. A stratum is small if it has fewer than `LARGE_STRATUM`
    units in any arm that supplies matches, since its own mean would then absorb too much of those
    units' noise. Without strata, no row is in a small one.
    """
    sample = estimate.sample
    if sample.strata is None:
        return np.zeros(len(sample), dtype=bool)
    sizes = [
        sum_by(sample.strata, sample.counts * (sample.treated == arm))
        for arm in estimate.spec.reservoir_arms
    ]
    return np.asarray(np.min(sizes, axis=0)[sample.strata] < LARGE_STRATUM)


def mixes_designs(estimate: Estimate) -> bool:
    """Whether the estimate is a mean of estimates that have different matches."""
    return any(each.estimate.design is not estimate.design for each in estimate.averaged)


def _unit_labels(sample: Sample) -> pd.MultiIndex:
    """A unique label for each unit: its row in the caller's data, and its number in that row."""
    positions = pd.Series(sample.positions[sample.unit_rows()])
    return pd.MultiIndex.from_arrays([positions, positions.groupby(positions).cumcount()])


def _survey_strata(numbers: Ints, clusters: Clusters) -> Ints | None:
    """The survey stratum of each bootstrap group, by group number; None without survey strata.

    A group is a set of clusters that get the same random factor in each bootstrap draw, and
    ``numbers`` has each cluster's group. The bootstrap centres the groups' totals within the strata
    in which the survey sampled its clusters, so every group needs one such stratum.

    A group of one cluster keeps that cluster's survey stratum. A group has several clusters if they
    share a small stratum of exact matching, and those clusters may come from different survey
    strata. Such a group is put alone in a new survey stratum, where its total is not centred.
    """
    if clusters.stratum is None:
        return None
    is_single = np.bincount(numbers)[numbers] == 1
    strata = clusters.stratum.max() + 1 + np.arange(numbers.max() + 1)
    strata[numbers[is_single]] = clusters.stratum[is_single]
    return np.asarray(strata)
