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
from typing import Any, NamedTuple, Protocol

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.common.notes import Note
from te_match.inference.joint_distribution import JointDistribution, covariance_with_errors
from te_match.inference.references import Bootstrap, Normal, Student, normal_or_student


@dataclass(frozen=True, eq=False)
class Units:
    """The sample's rows in groups that are independent of each other: clusters, or single units."""

    # The number of units in each row.
    counts: Floats
    # Rows that share a number are dependent; None if no rows are.
    group: Ints | None = None
    are_clusters: bool = False
    # The survey's stratum for each cluster's number, even for the clusters that have no row here.
    strata: Ints | None = None

    @cached_property
    def copies(self) -> Floats:
        """The number of independent copies of each group.

        A row with a count of k is k copies of one unit, unless it is in a cluster or shares its
        group with other rows.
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
        """Each group's total of influence ``terms``, scaled so that squares sum to the variance.

        A group is a cluster, or else a single unit. ``terms`` has what one unit of each row adds to
        the estimate's error. In a stratified survey, the totals of a stratum's n clusters are
        centred on their mean and multiplied by √(n / (n - 1)). A cluster that is alone in its
        stratum is not centred.
        """
        if self.strata is None:
            # A row with a count stands for that many independent copies, which each add a square.
            return np.sqrt(self.copies) * self.totals(terms)
        totals = self._for_every_cluster(self.totals(terms))
        n = np.bincount(self.strata)[self.strata]
        means = sum_by(self.strata, totals)[self.strata] / n
        return np.where(n > 1, (totals - means) * np.sqrt(n / np.maximum(n - 1, 1)), totals)

    def variance(self, terms: Floats) -> float:
        """The variance of the sum of all units' influence terms."""
        deviations = self.deviations(terms)
        return dot(deviations, deviations)

    def variance_noise(self, variances: Floats) -> Floats:
        """A vector whose squared length is half the variance of an estimated variance.

        Satterthwaite's degrees of freedom need this. ``variances`` has the variance s of each
        independent group's (cluster's or unit's) total in the estimate's error. Those totals are
        taken as normal. The inner product of two such vectors is half the covariance of two
        estimated variances.

        Without a survey's strata, each group adds s² to the squared length, and a row that stands
        for k independent units adds k s². A stratum of n centred clusters adds (1 - c²) Σ s² + c²
        (Σ s)², where c = 1 / (n - 1), or 0 if n is 1. So the vector has an entry for each cluster,
        and then one for each stratum.
        """
        if self.strata is None:
            return np.sqrt(self.copies) * variances
        variances = self._for_every_cluster(variances)
        n_others = np.bincount(self.strata).astype(float) - 1
        cross_weight = ratio(np.ones(len(n_others)), n_others)
        of_clusters = np.sqrt(1 - cross_weight**2)[self.strata] * variances
        return np.concatenate([of_clusters, cross_weight * sum_by(self.strata, variances)])

    def df_within_strata(self, df: float, variances: Floats) -> float:
        """The degrees of freedom that remain of ``df`` once clusters are centred within strata.

        ``variances`` has the variance of each cluster's total in the estimate's error, up to a
        common factor. Satterthwaite's ``df`` falls in proportion as centring makes the estimated
        variance noisier, and is at most the number of clusters less the number of the survey's
        strata. Without such strata, ``df`` is returned as it is.
        """
        if self.strata is None:
            return df
        noise = self.variance_noise(variances)
        design_df = len(self.strata) - len(np.unique(self.strata))
        return min(df * dot(variances, variances) / dot(noise, noise), float(design_df))

    def _for_every_cluster(self, values: Floats) -> Floats:
        """The clusters' values, with zeros for the last clusters if they have no row here."""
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
        """The distribution that gives the estimate's p-values and intervals."""
        if self.draws is not None and not np.isnan(self.df):
            return Bootstrap(self.value, self.draws)
        return normal_or_student(self.value, self.std_error, self.df)


class Linearised(Protocol):
    """An estimate that a method of inference has written as a sum of influence terms."""

    @property
    def units(self) -> Units: ...

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """The influence terms of a linear combination of the two arms' mean outcomes.

        ``slopes[True]`` multiplies the mean with treatment, and ``slopes[False]`` the mean without.
        ``members`` marks the rows to average over; by default all focal rows.
        """


def joint_distribution(influences: Iterable[Influence], units: Units) -> JointDistribution:
    """The covariance and degrees of freedom of any number of estimates on the same rows.

    Each of ``influences`` is an estimate with its influence terms, which are what each unit adds to
    its error. Each estimate keeps its standard error. A covariance is the sum, over the independent
    groups in ``units``, of the products of two estimates' influence terms; if both estimates have
    bootstrap draws, it is the covariance of their draws instead. Joint tests also need the overlap
    of two estimated variances. The overlap is the correlation that those variances would have if
    all units were equally noisy, and it follows from the units' weights in the two estimates.
    """
    from scipy import sparse

    summaries = []
    deviations = []
    noises = []
    draws = {}
    # One at a time, and kept sparse, since a subgroup's terms are mostly 0.
    for number, influence in enumerate(influences):
        if influence.draws is not None:
            draws[number] = influence.draws
        summaries.append((influence.value, influence.std_error, influence.df))
        deviations.append(sparse.csr_array(units.deviations(influence.terms)[None]))
        noise = units.variance_noise(units.totals(influence.weights**2))
        noises.append(sparse.csr_array(noise[None]))
    values, std_errors, df = np.array(summaries).T
    products = _inner_products(sparse.vstack(deviations))
    noise_products = _inner_products(sparse.vstack(noises))
    if draws:
        products[np.ix_(list(draws), list(draws))] = np.cov(list(draws.values()))
    covariance = covariance_with_errors(products, std_errors)
    noise_lengths = np.sqrt(np.diag(noise_products))
    overlap = ratio(noise_products, np.outer(noise_lengths, noise_lengths))
    return JointDistribution(values, covariance, df, overlap)


def _inner_products(rows: Any) -> Floats:
    """The dense matrix of inner products between the rows of a sparse one."""
    return np.asarray((rows @ rows.T).toarray())


def with_std_errors(joint: JointDistribution, errors: Floats, df: Floats) -> JointDistribution:
    """The joint distribution with these standard errors and ``df``, and its correlations kept."""
    return replace(joint, covariance=joint.correlation * np.outer(errors, errors), df=df)
