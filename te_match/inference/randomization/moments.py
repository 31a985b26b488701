"""The numerator and the variance of a studentised statistic, for many arrangements at once.

With a the weights and r the arranged residuals, the numerator is Σ a r. The variance is Σ q², where
q = a (r - its arm's weighted mean), summed within any clusters. Since r = r₀ - u r₁ under the null
``estimate + u``, an arrangement comes down to five numbers: the numerator's parts for r₀ and r₁,
and the variance's for r₀ r₀, r₀ r₁ and r₁ r₁. They follow from sums that add up over any blocks of
units, so that blocks can be shuffled apart and combined afterwards.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.inference.randomization.residuals import Residuals

# The pairs of r₀ and r₁ whose products make up the variance.
_PAIRS = ((0, 0), (0, 1), (1, 1))


class Moments(ABC):
    """Turns arrangements of the residuals into sums, and those into the five numbers."""

    # How many sums an arrangement has.
    n_sums: int

    def __init__(self, residuals: Residuals) -> None:
        self.residuals = residuals
        arms = np.column_stack([~residuals.treated, residuals.treated])
        # Each unit's weight, in the column of its arm.
        self.by_arm = arms * residuals.weights[:, None]
        self.arm_totals = self.by_arm.sum(axis=0)

    @abstractmethod
    def sums(self, places: Ints, sources: Ints) -> Floats:
        """A row of sums for each row of ``sources``: the units whose residuals go to ``places``."""

    @abstractmethod
    def statistics(self, sums: Floats) -> Floats:
        """The five numbers for each row of sums over all units."""

    def of_sample(self) -> Floats:
        """The three parts of the sample's own variance, with all that enlarges it."""
        residuals = self.residuals
        means = residuals.values @ self.by_arm / self.arm_totals
        deviations = residuals.values - means[:, residuals.treated.astype(np.intp)]
        terms = deviations * residuals.weights * residuals.inflation
        totals = [residuals.units.deviations(own) for own in terms]
        parts = np.array([np.einsum("i,i->", totals[one], totals[other]) for one, other in _PAIRS])
        parts[0] += residuals.allowance**2 + residuals.absorbed
        return parts


class UnitMoments(Moments):
    """For independent units."""

    n_sums = 11

    def sums(self, places: Ints, sources: Ints) -> Floats:
        arranged = [values[sources] for values in self.residuals.values]
        by_arm = self.by_arm[places]
        multipliers = np.column_stack([by_arm, by_arm**2])
        squares = self.residuals.weights[places] ** 2
        products = [(arranged[one] * arranged[other]) @ squares for one, other in _PAIRS]
        return np.column_stack([*(values @ multipliers for values in arranged), *products])

    def statistics(self, sums: Floats) -> Floats:
        totals = (sums[:, 0:2], sums[:, 4:6])
        by_squares = (sums[:, 2:4], sums[:, 6:8])
        means = [own / self.arm_totals for own in totals]
        squares = np.sum(self.by_arm**2, axis=0)
        columns = [own.sum(axis=1) for own in totals]
        for products, (one, other) in zip(sums[:, 8:].T, _PAIRS, strict=True):
            centring = means[one] * by_squares[other] + means[other] * by_squares[one]
            centring -= means[one] * means[other] * squares
            columns.append(products - centring.sum(axis=1))
        return np.column_stack(columns)


class ClusterMoments(Moments):
    """For clusters, which are centred within any strata of a survey."""

    def __init__(self, residuals: Residuals) -> None:
        from scipy import sparse

        super().__init__(residuals)
        units = residuals.units
        assert units.group is not None
        n_clusters = units.group.max() + 1 if units.strata is None else len(units.strata)
        self.n_sums = 2 * (2 + n_clusters)
        places = np.arange(len(units.group))
        shape = (len(places), n_clusters)
        self.by_cluster = sparse.csr_array((residuals.weights, (places, units.group)), shape)
        self.cluster_weights = np.array([sum_by(units.group, a, n_clusters) for a in self.by_arm.T])

    def sums(self, places: Ints, sources: Ints) -> Floats:
        by_arm = self.by_arm[places]
        by_cluster = self.by_cluster[places]
        columns = []
        for values in self.residuals.values:
            arranged = values[sources]
            columns += [arranged @ by_arm, arranged @ by_cluster]
        return np.column_stack(columns)

    def statistics(self, sums: Floats) -> Floats:
        columns = []
        deviations = []
        for own in np.hsplit(sums, 2):
            columns.append(own[:, :2].sum(axis=1))
            totals = own[:, 2:] - own[:, :2] / self.arm_totals @ self.cluster_weights
            deviations.append(self._within_strata(totals))
        for one, other in _PAIRS:
            columns.append(np.einsum("ij,ij->i", deviations[one], deviations[other]))
        return np.column_stack(columns)

    def _within_strata(self, totals: Floats) -> Floats:
        """`Units.deviations`, for each row of clusters' totals."""
        strata = self.residuals.units.strata
        if strata is None:
            return totals
        n = np.bincount(strata)[strata]
        means = (totals @ self._in_stratum)[:, strata] / n
        return np.where(n > 1, (totals - means) * np.sqrt(n / np.maximum(n - 1, 1)), totals)

    @cached_property
    def _in_stratum(self) -> Any:
        """A sparse matrix with a 1 for each cluster, in the column of its stratum."""
        from scipy import sparse

        strata = self.residuals.units.strata
        assert strata is not None
        return sparse.csr_array((np.ones(len(strata)), (np.arange(len(strata)), strata)))


def moments_of(residuals: Residuals) -> Moments:
    """The moments for these residuals' clusters, or for independent units."""
    return UnitMoments(residuals) if residuals.units.group is None else ClusterMoments(residuals)
