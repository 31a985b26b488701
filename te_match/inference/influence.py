"""Estimates as sums of one term for each unit, and the covariance that those terms give.

If estimate a has the error Σ q_i^a, and Q_g^a is the sum of its terms within group g (a cluster,
or else a single unit), then

    cov(a, b) = Σ_g Q_g^a Q_g^b

If a survey sampled n clusters within a stratum, their Q are first centred on the stratum's mean,
and multiplied by √(n / (n - 1)). A cluster that is alone in its stratum keeps its Q. That counts
the stratum's own level as noise, which errs on the safe side.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.common.notes import Note
from te_match.inference.joint_distribution import JointDistribution, covariance_with_errors
from te_match.inference.references import Bootstrap, Normal, Student, normal_or_student


@dataclass(frozen=True, eq=False)
class Units:
    """Which rows are independent of each other."""

    # The number of units in each row.
    counts: Floats
    # Rows that share a number are dependent; None if no rows are.
    group: Ints | None = None
    are_clusters: bool = False
    # The survey's stratum for each cluster's number, even for the clusters that have no row here.
    strata: Ints | None = None

    @cached_property
    def copies(self) -> Floats:
        """How many independent groups each group stands for.

        A row with a count is that many groups, unless it is in a cluster or has company.
        """
        if self.group is None:
            return self.counts
        is_single = (np.bincount(self.group) == 1) & (not self.are_clusters)
        return np.where(is_single, sum_by(self.group, self.counts), 1)

    def totals(self, per_unit: Floats) -> Floats:
        """The sum over the units of one copy of each group."""
        if self.group is None:
            return per_unit
        return sum_by(self.group, self.counts * per_unit) / self.copies

    def deviations(self, terms: Floats) -> Floats:
        """One number for each group. Their squares sum to the variance."""
        if self.strata is None:
            return np.sqrt(self.copies) * self.totals(terms)
        totals = self._for_every_cluster(self.totals(terms))
        n = np.bincount(self.strata)[self.strata]
        means = sum_by(self.strata, totals)[self.strata] / n
        return np.where(n > 1, (totals - means) * np.sqrt(n / np.maximum(n - 1, 1)), totals)

    def variance(self, terms: Floats) -> float:
        deviations = self.deviations(terms)
        return dot(deviations, deviations)

    def variance_noise(self, squares: Floats) -> Floats:
        """The independent parts of an estimated variance's error, given each group's variance.

        The inner product of two of these is half the covariance of two estimated variances.
        Centring adds a part for each stratum, from the products of its clusters' totals.
        """
        if self.strata is None:
            return np.sqrt(self.copies) * squares
        squares = self._for_every_cluster(squares)
        n_others = np.bincount(self.strata).astype(float) - 1
        mixing = ratio(np.ones(len(n_others)), n_others)
        own = np.sqrt(1 - mixing**2)[self.strata] * squares
        return np.concatenate([own, mixing * sum_by(self.strata, squares)])

    def df_within_strata(self, df: float, squares: Floats) -> float:
        """What centring leaves of ``df``, given each group's variance up to a factor."""
        if self.strata is None:
            return df
        noise = self.variance_noise(squares)
        most = len(self.strata) - len(np.unique(self.strata))
        return min(df * dot(squares, squares) / dot(noise, noise), float(most))

    def _for_every_cluster(self, values: Floats) -> Floats:
        assert self.strata is not None
        return np.pad(values, (0, len(self.strata) - len(values)))


class Influence(NamedTuple):
    """One estimate, with the term that each of a row's units adds to its error."""

    value: float
    terms: Floats
    # Each unit's weight in the estimate. The degrees of freedom depend on how even these are.
    weights: Floats
    # The variance of the terms' sum, plus any part that no other estimate shares.
    variance: float
    # Infinite for the normal distribution, and NaN if no variance can be estimated.
    df: float
    # The bias that the variance makes room for.
    allowance: float = 0.0
    # A bootstrap's draws of the error, from multipliers that the other estimates share.
    draws: Floats | None = None
    # The method's own doubts about this estimate.
    notes: tuple[Note, ...] = ()

    @property
    def std_error(self) -> float:
        return np.nan if np.isnan(self.df) else float(np.sqrt(max(self.variance, 0)))

    @property
    def reference(self) -> Normal | Student | Bootstrap:
        if self.draws is not None and not np.isnan(self.df):
            return Bootstrap(self.value, self.draws)
        return normal_or_student(self.value, self.std_error, self.df)


class Linearised(Protocol):
    """What a method with influence terms makes of an estimate."""

    @property
    def units(self) -> Units: ...

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """For a linear combination of the arms' means, over all or some of the focal rows."""


def joint_distribution(influences: Iterable[Influence], units: Units) -> JointDistribution:
    """The covariance and degrees of freedom of any number of estimates on the same rows.

    If they have draws, the covariance is that of the draws.
    """
    from scipy import sparse

    records = []
    terms = []
    squares = []
    draws = {}
    # One at a time, and kept sparse, since a subgroup's terms are mostly 0.
    for number, influence in enumerate(influences):
        if influence.draws is not None:
            draws[number] = influence.draws
        records.append((influence.value, influence.std_error, influence.df))
        terms.append(sparse.csr_array(units.deviations(influence.terms)[None]))
        noise = units.variance_noise(units.totals(influence.weights**2))
        squares.append(sparse.csr_array(noise[None]))
    values, errors, df = np.array(records).T
    products, shared = (
        (rows @ rows.T).toarray() for rows in (sparse.vstack(terms), sparse.vstack(squares))
    )
    if draws:
        products[np.ix_(list(draws), list(draws))] = np.cov(list(draws.values()))
    covariance = covariance_with_errors(products, errors)
    sizes = np.sqrt(np.diag(shared))
    return JointDistribution(values, covariance, df, ratio(shared, np.outer(sizes, sizes)))


def with_own_errors(found: JointDistribution, errors: Floats, df: Floats) -> JointDistribution:
    """The same correlations, with these standard errors and degrees of freedom."""
    return replace(found, covariance=found.correlation * np.outer(errors, errors), df=df)
