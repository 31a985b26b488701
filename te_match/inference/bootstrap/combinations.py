"""What the multiplier bootstraps draw from: one number for each group that shares a multiplier."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, effective_size, sum_by
from te_match.common.notes import Note
from te_match.data.sample import Clusters, Sample
from te_match.estimation.estimate import Estimate
from te_match.inference.bootstrap.groups import Groups
from te_match.inference.bootstrap.multiplier_notes import (
    FewClustersInOneArm,
    NeedsBiasAdjustment,
    SmallStrataCrossClusters,
    UnevenWeights,
    few_group_notes,
)
from te_match.inference.bootstrap.terms import OtsuRaiTerms, first_unit_of_rows
from te_match.inference.cautions import VERY_FEW_UNITS
from te_match.inference.influence import Units


class Combination(NamedTuple):
    """A linear combination of the arms' mean outcomes, with all that its bootstrap draws need."""

    value: float
    # For each row, what one of its units adds to the error, and that unit's weight in the value.
    terms: Floats
    weights: Floats
    # For each group, what its multiplier multiplies. The squares sum to the draws' variance.
    deviations: Floats
    # The number of groups that have any weight.
    n_groups: int
    # Whether there are enough independent observations for a variance.
    varies: bool
    # The doubts that belong to the bootstrap, whatever else is in doubt about the estimate.
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class GroupedTerms:
    """An estimate's influence terms, summed within the groups that share a bootstrap multiplier.

    The groups may serve other estimates too.
    """

    estimate: Estimate
    clusters: Clusters | None
    groups: Groups
    # Whether a mean of estimates, such as a panel's leads, takes the mean of their terms.
    averages_terms: bool

    @cached_property
    def units(self) -> Units:
        """Which of the estimate's rows are independent of each other."""
        counts = self.estimate.sample.counts
        if not self._are_grouped:
            return Units(counts)
        are_clusters = self.clusters is not None
        return Units(counts, self._terms.group, are_clusters, self.groups.survey_strata)

    def combination(self, slopes: dict[bool, float], members: Bools | None = None) -> Combination:
        """A linear combination of the arms' means, with its terms for the multiplier bootstrap.

        ``slopes[True]`` multiplies the mean outcome with treatment, and ``slopes[False]`` the mean
        without. ``members`` marks the rows to average over; by default all matched focal rows
        (those that looked for matches). Otsu and Rai (2017) write the combination's error as a sum
        with one term for each unit. The terms are summed within the groups that share a multiplier
        (a random factor in each draw), and are divided by the number of focal units to put them on
        the estimate's scale.

        The notes say if there are too few independent terms, if small strata cross the clusters, or
        if the regression behind the terms would move the estimate by over half a standard error.
        """
        design = self.estimate.design
        sample = self.estimate.sample
        rows = sample.unit_rows()
        terms, weights, correction = self._terms.combination(slopes, members)
        deviations = self.groups.deviations(self._group, terms[rows]) / design.n_focal
        n_focal = design.n_focal if members is None else round(sample.counts[members].sum())
        group_weights = sum_by(self._group, weights[rows])
        n_groups = int(np.count_nonzero(group_weights))
        codes = None if self.clusters is None else self.clusters.codes
        varies = n_groups > 1 and _has_variance(self.estimate, members, codes)
        notes: list[Note] = []
        if varies:
            notes += self._size_notes(weights, group_weights, n_focal)
            notes += self._stratum_notes(weights)
            if abs(correction) > np.linalg.norm(deviations) / 2 > 0:
                notes.append(NeedsBiasAdjustment(correction))
        return Combination(
            self.estimate.sum_of_means(slopes, members),
            terms / design.n_focal,
            weights * np.where(sample.treated, slopes[True], slopes[False]),
            deviations,
            n_groups,
            varies,
            notes,
        )

    @property
    def _are_grouped(self) -> bool:
        return self.clusters is not None or self.groups.are_linked

    @cached_property
    def _group(self) -> Ints:
        """The group of each unit."""
        return self.groups.of_units(self.estimate.sample, self.clusters)

    @cached_property
    def _terms(self) -> OtsuRaiTerms:
        first_units = first_unit_of_rows(self.estimate.sample)
        return OtsuRaiTerms(self.estimate, self._group[first_units], self.averages_terms)

    def _size_notes(self, weights: Floats, group_weights: Floats, n_focal: int) -> list[Note]:
        """The notes if the bootstrap has too few independent terms, in all or in one arm.

        With few terms, the bootstrap's test may reject too often. ``weights`` has the weight in the
        estimate of one unit of each row, and ``n_focal`` is the number of units averaged over.
        ``group_weights`` has the total weight of each group of units that share a multiplier (a
        random factor in each draw).

        The groups are counted by Kish's effective number, (Σw)² / Σw², which is lowered if they are
        centred within a survey's strata. If the note on all the groups is not serious enough to
        raise a warning, any note on one arm takes its place.
        """
        notes = []
        if self._are_grouped:
            units = self.groups.units(self._group)
            n_effective = units.df_within_strata(effective_size(group_weights), group_weights)
            notes = few_group_notes(n_effective, self.clusters is not None, n_focal)
        # So few focal units have a warning of their own.
        if n_focal < VERY_FEW_UNITS or any(note.warning for note in notes):
            return notes
        return few_in_one_arm_notes(self.estimate.sample, self.clusters, weights) or notes

    def _stratum_notes(self, weights: Floats) -> list[Note]:
        """The note if small exact-matching strata that cross the clusters hold most of the weight.

        The units of such a stratum lie in different clusters, and so get different random factors
        in a bootstrap draw. The stratum's mean outcome then does not cancel and must be estimated
        from those few units, and the interval may be too short. ``weights`` has the weight of one
        unit of each row. A panel gets no note: its clusters are units followed over time, which its
        strata always cross, and the sandwich interval that the note advises covers no better there.
        """
        sample = self.estimate.sample
        if self.clusters is None or sample.periods is not None:
            return []
        mass = weights * sample.counts
        is_most = mass[self._terms.in_split_stratum].sum() > mass.sum() / 2
        return [SmallStrataCrossClusters()] if is_most else []


def few_in_one_arm_notes(sample: Sample, clusters: Clusters | None, weights: Floats) -> list[Note]:
    """The note if clusters or sampling weights leave one arm with few independent terms.

    ``weights`` has the weight in the estimate of one unit of each row. Each arm's clusters, or
    else its units, are counted by Kish's effective number, (Σw)² / Σw². The note is given if
    the smaller count is under `VERY_FEW_UNITS`, since the bootstrap's test may then reject too
    often.
    """
    if clusters is None and sample.sampling_weights is None:
        return []
    sizes = {}
    for arm in (True, False):
        arm_weights = weights * (sample.treated == arm)
        if clusters is None:
            sizes[arm] = effective_size(arm_weights, sample.counts)
        else:
            sizes[arm] = effective_size(sum_by(clusters.codes, arm_weights * sample.counts))
    smaller = min(sizes, key=sizes.__getitem__)
    # Rounded, so that 25 equal weights count as 25.
    n_effective = round(sizes[smaller], 6)
    kind = UnevenWeights if clusters is None else FewClustersInOneArm
    return [kind(smaller, n_effective)] if n_effective < VERY_FEW_UNITS else []


def _has_variance(estimate: Estimate, members: Bools | None, clusters: Ints | None) -> bool:
    """Whether there are enough independent observations to estimate a variance.

    Without clusters, a variance needs two focal units (those whose effects are averaged). If
    ``clusters`` numbers each row's cluster, the focal units and their matches must span two
    clusters in each arm. ``members`` marks a subgroup of the focal rows, or is None for all. In a
    mean of estimates, such as a panel's leads, the condition must hold for each estimate that has
    any members.
    """
    if estimate.averaged:
        return all(
            _has_variance(
                each.estimate,
                each.focal_among(members),
                None if clusters is None else clusters[each.rows],
            )
            for each in estimate.averaged
            if each.has_any(members)
        )
    design = estimate.design
    sample = estimate.sample
    focal = design.is_focal if members is None else members
    if clusters is None:
        return bool(sample.counts[focal].sum() > 1)
    used = focal | ((design.usage if members is None else design.usage_by(members)) > 0)
    return all(np.ptp(clusters[used & (sample.treated == arm)]) for arm in (False, True))
