"""The numerator and the variance of a studentised statistic, for many arrangements at once.

With a the weights and r the arranged residuals, the numerator is Σ a r. The variance is Σ q², where
q = a (r - its arm's weighted mean), summed within any clusters. Since r = r₀ - u r₁ under the null
``estimate + u``, an arrangement comes down to five numbers: the numerator's parts for r₀ and r₁,
and the variance's for r₀ r₀, r₀ r₁ and r₁ r₁. They follow from sums that add up over any blocks of
units, so that blocks can be shuffled apart and combined afterwards.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.inference.randomization.residuals import Residuals

# The pairs of r₀ and r₁ whose products make up the variance.
_PAIRS = ((0, 0), (0, 1), (1, 1))

# Gives a row of sums for each permutation, which lists the units whose residuals go to some places.
Sums = Callable[[Ints], Floats]


class Moments(ABC):
    """Turns arrangements of residuals into sums, and those into a t statistic's coefficients."""

    # How many sums an arrangement has.
    n_sums: int

    def __init__(self, residuals: Residuals) -> None:
        self.residuals = residuals
        arms = np.column_stack([~residuals.treated, residuals.treated])
        # Each unit's weight, in the column of its arm.
        self.by_arm = arms * residuals.weights[:, None]
        self.arm_totals = self.by_arm.sum(axis=0)

    @abstractmethod
    def sums_at(self, places: Ints) -> Sums:
        """The sums for permutations of the residuals at ``places``, whose weights stay in place."""

    @abstractmethod
    def statistics(self, sums: Floats) -> Floats:
        """For each row of total sums, the numerator's two numbers and the variance's three."""

    def of_sample(self) -> Floats:
        """The coefficients c, d and e of the unshuffled sample's variance, c - 2 u d + u² e.

        Under the null ``estimate + u`` the residuals are r₀ - u r₁, the two rows of ``values``. The
        variance is a sandwich: residuals are centred in each arm, weighted, inflated for leverage
        and totalled within any clusters. Then c, d and e are the sums of the products r₀ r₀, r₀ r₁
        and r₁ r₁ of those totals. Two variances are also added to c: the square of the bias that a
        flexible regression expects to have left (``allowance``), and the variance due to a varying
        effect, which the regression took out of the residuals (``absorbed``).
        """
        residuals = self.residuals
        means = residuals.values @ self.by_arm / self.arm_totals
        deviations = residuals.values - means[:, residuals.treated.astype(np.intp)]
        terms = deviations * residuals.weights * residuals.inflation
        totals = [residuals.units.deviations(row) for row in terms]
        coefficients = np.array(
            [np.einsum("i,i->", totals[one], totals[other]) for one, other in _PAIRS]
        )
        coefficients[0] += residuals.allowance**2 + residuals.absorbed
        return coefficients


class UnitMoments(Moments):
    """The sums and coefficients of the t statistic when the units are independent."""

    n_sums = 11

    def sums_at(self, places: Ints) -> Sums:
        by_arm = self.by_arm[places]
        squares = self.residuals.weights[places] ** 2
        return partial(self._sums, np.column_stack([by_arm, by_arm**2]), squares)

    def _sums(self, multipliers: Floats, squares: Floats, sources: Ints) -> Floats:
        """The eleven weighted sums that give each permutation's t statistic.

        Each row of ``sources`` is a permutation: the units whose residuals go to some places. For
        a place with the weight a, ``multipliers`` has a and a² in the columns of its arm, and
        ``squares`` has a². Under the null ``estimate + u`` the residuals are r₀ - u r₁, the two
        rows of ``values``. The columns are, with r for r₀ and then for r₁:

            Σ a r and Σ a² r, each for the controls and for the treated (eight columns)
            Σ a² r₀ r₀, Σ a² r₀ r₁ and Σ a² r₁ r₁ (three columns)
        """
        arranged = [values[sources] for values in self.residuals.values]
        products = [(arranged[one] * arranged[other]) @ squares for one, other in _PAIRS]
        return np.column_stack([*(values @ multipliers for values in arranged), *products])

    def statistics(self, sums: Floats) -> Floats:
        """The five coefficients of each arrangement's t statistic, from its row of ``sums``.

        An arrangement is one shuffle of the residuals. Write a for the units' signed weights in the
        estimate. The residuals under the null ``estimate + u`` are r₀ - u r₁. The first two columns
        are the numerators Σ a r₀ and Σ a r₁. The other three are the variance's Σ a² (r - m)
        (r' - m') for r₀ r₀, r₀ r₁ and r₁ r₁, where m is the weighted mean of r in the unit's arm.
        They come from expanding that product.

        ``sums`` has Σ a r and Σ a² r in each arm, for r₀ in columns 0 to 3 and for r₁ in 4 to 7,
        and then the three uncentred Σ a² r r'.
        """
        totals = (sums[:, 0:2], sums[:, 4:6])
        squared_weight_totals = (sums[:, 2:4], sums[:, 6:8])
        means = [by_arm / self.arm_totals for by_arm in totals]
        squared_weights = np.sum(self.by_arm**2, axis=0)
        columns = [by_arm.sum(axis=1) for by_arm in totals]
        for products, (one, other) in zip(sums[:, 8:].T, _PAIRS, strict=True):
            centring = (
                means[one] * squared_weight_totals[other]
                + means[other] * squared_weight_totals[one]
            )
            centring -= means[one] * means[other] * squared_weights
            columns.append(products - centring.sum(axis=1))
        return np.column_stack(columns)


class ClusterMoments(Moments):
    """The sums and coefficients of the t statistic with clusters, in any strata of a survey."""

    def __init__(self, residuals: Residuals) -> None:
        """Prepare the weights that total an arrangement's residuals within each cluster.

        An arrangement is one shuffle of the residuals. ``by_cluster`` is a sparse matrix with each
        unit's weight in the column of its cluster. ``cluster_weights`` has each cluster's total
        weight, in a row for each arm. An arrangement has a sum for each arm and each cluster, once
        for the outcome's residuals and once for the treatment indicator's.
        """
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

    def sums_at(self, places: Ints) -> Sums:
        return partial(self._sums, self.by_arm[places], self.by_cluster[places].T)

    def _sums(self, by_arm: Floats, to_clusters: Any, sources: Ints) -> Floats:
        """The weighted totals of each permutation's residuals, in each arm and in each cluster.

        Each row of ``sources`` is a permutation: the units whose residuals go to some places.
        ``by_arm`` has the places' weights in a column for each arm, and ``to_clusters`` has them in
        a row for each cluster. Under the null ``estimate + u`` the residuals are r₀ - u r₁, the two
        rows of ``values``. The columns are the arms' and clusters' totals of r₀, then of r₁.
        """
        columns = []
        for values in self.residuals.values:
            arranged = values[sources]
            columns += [arranged @ by_arm, (to_clusters @ arranged.T).T]
        return np.column_stack(columns)

    def statistics(self, sums: Floats) -> Floats:
        """The five coefficients of each arrangement's t statistic, from its row of ``sums``.

        An arrangement is one shuffle of the residuals. Under the null ``estimate + u`` the
        residuals are r₀ - u r₁. Each half of ``sums``, one for r₀ and one for r₁, has the weighted
        totals in the two arms and then in each cluster. The first two columns of the result are the
        numerators, the totals over both arms. The other three give the cluster-robust variance: the
        sums of the products r₀ r₀, r₀ r₁ and r₁ r₁ of the clusters' totals, once each arm's
        weighted mean is taken out.
        """
        columns = []
        deviations = []
        for half in np.hsplit(sums, 2):
            columns.append(half[:, :2].sum(axis=1))
            totals = half[:, 2:] - half[:, :2] / self.arm_totals @ self.cluster_weights
            deviations.append(self._within_strata(totals))
        for one, other in _PAIRS:
            columns.append(np.einsum("ij,ij->i", deviations[one], deviations[other]))
        return np.column_stack(columns)

    def _within_strata(self, totals: Floats) -> Floats:
        """Each row of clusters' totals, centred within any strata of a survey.

        ``totals`` has a row for each shuffle and a column for each cluster. The squares of a row of
        the result sum to that shuffle's variance. As in `Units.deviations`, a stratum of n clusters
        is scaled by √(n / (n - 1)), and a cluster that is alone in its stratum is left as it is.
        """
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
