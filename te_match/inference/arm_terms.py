"""The influence terms of any weighted sum of several arms' figures, under each method.

Each level's mean has the terms that its own two-arm design gives it. All the designs have the same
rows, so the terms of a sum are the sum of the terms, and only then are they squared.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from te_match.common.arrays import Bools, Floats, dot, sum_by
from te_match.common.notes import Note
from te_match.data.sample import Clusters
from te_match.estimation.arms import OWN_MEAN, ArmEstimates, LevelMean
from te_match.estimation.bias import allowance_for, remainder_bias
from te_match.estimation.estimate import Estimate
from te_match.estimation.imbalance import Bias
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.inference.analytic.linearisation import LARGE_STRATUM, Linearisation
from te_match.inference.analytic.small_samples import one_more_event, steadied_terms
from te_match.inference.analytic.variance_parts import local_variances
from te_match.inference.bootstrap import groups
from te_match.inference.bootstrap.multipliers import Wild
from te_match.inference.bootstrap.shared_draws import Multipliers
from te_match.inference.bootstrap.terms import OtsuRaiTerms, first_unit_of_rows
from te_match.inference.influence import Influence, Units, joint_distribution, with_std_errors
from te_match.inference.joint_distribution import JointDistribution, Wald
from te_match.inference.references import Normal, Reference, Student, normal_or_student


@dataclass(frozen=True, eq=False)
class ArmTerms(ABC):
    """Several arms' figures, written as sums of influence terms by one method of inference."""

    estimates: ArmEstimates
    # None unless the method allows for clusters.
    clusters: Clusters | None

    @property
    @abstractmethod
    def units(self) -> Units:
        """Which rows are independent of each other."""

    @abstractmethod
    def influence(self, weights: Floats) -> Influence:
        """The sum of the arms' figures times these weights, with its terms and its variance."""

    @cached_property
    def of_figures(self) -> JointDistribution:
        """The joint distribution of the figures, less their mean if they are only relative.

        A variance need not be just the sum of its terms' squares, as when it allows for bias. So
        each covariance is the one that gives the two arms' difference its own variance, and that
        difference then has the same standard error whichever level is the reference. If that would
        leave some contrast without a variance, the terms alone give the covariances.
        """
        estimates = self.estimates
        n_arms = len(estimates.figures)
        rows = np.eye(n_arms) - estimates.are_relative / n_arms
        from_terms = joint_distribution(map(self.influence, rows), self.units)
        covariance = from_terms.covariance.copy()
        for one, other in itertools.combinations(range(n_arms), 2):
            of_difference = self.influence(estimates.difference(one, other)).std_error ** 2
            shared = (covariance[one, one] + covariance[other, other] - of_difference) / 2
            covariance[[one, other], [other, one]] = shared
        steps = np.diff(np.eye(n_arms), axis=0)
        is_valid = np.isnan(covariance).any() or (
            np.linalg.eigvalsh(steps @ covariance @ steps.T)[0] > 0
        )
        return replace(from_terms, covariance=covariance) if is_valid else from_terms

    def against(self, reference: int) -> "ArmDifferences":
        """The joint distribution of the other levels' differences from this one."""
        levels = [level for level in range(len(self.estimates.figures)) if level != reference]
        weights = np.array([self.estimates.difference(level, reference) for level in levels])
        own = joint_distribution(map(self.influence, weights), self.units)
        covariance = weights @ np.nan_to_num(self.of_figures.covariance) @ weights.T
        joint = with_std_errors(replace(own, covariance=covariance), own.std_errors, own.df)
        return ArmDifferences(own.values, joint.covariance, own.df, own.overlap, self, weights)

    def _in_small_stratum(self, are_counted: Floats, least: int) -> Bools:
        """Which rows' strata have under ``least`` of these units in any arm that gives matches."""
        design = self.estimates.design
        strata = design.sample.strata
        if strata is None:
            return np.zeros(len(design.sample), dtype=bool)
        sizes = [
            sum_by(strata, are_counted * level.sample.treated)
            for number, level in enumerate(design.levels)
            if number != design.target
        ]
        return np.asarray(np.min(sizes, axis=0)[strata].round(6) < least)

    def _level_weights(self, weights: Floats) -> Floats:
        """Each unit's matching weight in the sum of the figures times these weights."""
        design = self.estimates.design
        return weights[design.arms.codes] * design.unit_weights / design.n_focal

    def _has_variance(self, weights: Floats) -> bool:
        """Whether the population, and each arm in the sum, has two independent observations."""
        design = self.estimates.design
        group = self.units.group
        if group is None:
            return design.n_focal > 1
        if self.units.copies[np.unique(group[design.is_focal])].sum() < 2:
            return False
        is_used = design.unit_weights > 0
        in_arms = (is_used & (design.arms.codes == level) for level in np.flatnonzero(weights))
        return self.clusters is None or all(np.ptp(self.clusters.codes[rows]) for rows in in_arms)


@dataclass(frozen=True, eq=False)
class ArmDifferences(JointDistribution):
    """The differences from a reference. Tests go back to the arms, so that it does not matter."""

    terms: ArmTerms
    # For each difference, its weights on the arms' figures.
    weights: Floats

    def combination(self, coefficients: Floats) -> Normal | Student:
        """The distribution of a weighted sum, with the degrees of freedom of its own terms."""
        summed = super().combination(coefficients)
        df = self.terms.influence(coefficients @ self.weights).df
        return normal_or_student(summed.center, summed.std_error, np.nan_to_num(df, posinf=np.inf))

    def reference_of(self, coefficients: Floats) -> Reference:
        """The distribution for a weighted sum's p-value, from the bootstrap's draws if it has any.

        A difference between two levels then has one interval, whether or not one is the reference.
        """
        influence = self.terms.influence(coefficients @ self.weights)
        return self.combination(coefficients) if influence.draws is None else influence.reference

    def wald(self, restrictions: Floats, constants: Floats) -> Wald:
        """Wald's test on the arms' figures. With one restriction it is the t test, squared."""
        test = self.terms.of_figures.wald(restrictions @ self.weights, constants)
        if len(restrictions) > 1:
            return test
        summed = self.combination(restrictions[0])
        statistic = ((summed.center - constants[0]) / summed.std_error) ** 2
        df = summed.df if isinstance(summed, Student) else np.inf
        return Wald(statistic, 1, df, summed.pvalue(constants[0], "two-sided"))


@dataclass(frozen=True, eq=False)
class _LevelLinearisation(Linearisation):
    """The sandwich's terms for a level's mean. A stratum is small if it is so in any arm."""

    is_small: Bools = field(kw_only=True)

    @cached_property
    def _in_small_stratum(self) -> Bools:
        return self.is_small

    def of_mean(self) -> tuple[Floats, Floats]:
        """Each row's term in the level's mean, and the weight of its outcome there."""
        terms, weights = self._terms(None)
        return terms[True], weights * self.estimate.sample.treated


@dataclass(frozen=True, eq=False)
class SandwichTerms(ArmTerms):
    """The sandwich's terms, whose variance has the same three guards as with two arms."""

    @cached_property
    def units(self) -> Units:
        return self._linearisation(self.estimates.means[0].estimate).units

    def influence(self, weights: Floats) -> Influence:
        """The weighted sum of the figures, with its terms, its variance and Student's df."""
        design = self.estimates.design
        counts = design.sample.counts
        means = list(self.estimates.means_in(weights))
        terms = np.sum([mean.slope * self._by_estimate[mean.estimate][0] for mean in means], axis=0)
        slopes = weights[design.arms.codes]
        unit_weights = slopes * self._unit_weights
        terms, df = steadied_terms(terms, unit_weights, slopes > 0, self.units, self._copies)
        parts = [(mean.estimate, {True: mean.slope, False: 0.0}) for mean in means]
        allowance = allowance_for(Bias.of_several_arms(parts, remainder_bias)) / design.n_focal
        variance = self.units.variance(terms) + allowance**2
        for mean in means:
            in_arm = mean.estimate.sample.treated
            of_arm = unit_weights * in_arm * self._copies
            variance += one_more_event(mean.estimate.outcome, of_arm, in_arm, counts / self._copies)
        df = df if self._has_variance(weights) else np.nan
        value = dot(weights, self.estimates.values)
        return Influence(value, terms, unit_weights, variance, df, allowance)

    @cached_property
    def _by_estimate(self) -> dict[Estimate, tuple[Floats, Floats]]:
        means = self.estimates.means
        return {mean.estimate: self._linearisation(mean.estimate).of_mean() for mean in means}

    @cached_property
    def _unit_weights(self) -> Floats:
        """Each unit's weight in its own level's mean, with what any regression adds to that."""
        estimates = self.estimates
        own_means = [estimates.own_mean(level) for level, of in enumerate(estimates.figures) if of]
        return np.asarray(np.sum([self._by_estimate[mean][1] for mean in own_means], axis=0))

    @cached_property
    def _copies(self) -> Floats | float:
        """The number of units that make one observation, which is 1 unless they are copies."""
        estimate = self.estimates.means[0].estimate
        copies = estimate.copies(None if self.clusters is None else self.clusters.codes)
        return 1.0 if copies is None else copies

    @cached_property
    def _is_small(self) -> Bools:
        design = self.estimates.design
        matches = design.sample.counts / self._copies * (design.usage > 0)
        return self._in_small_stratum(matches, LARGE_STRATUM)

    def _linearisation(self, estimate: Estimate) -> _LevelLinearisation:
        codes = None if self.clusters is None else self.clusters.codes
        strata = None if self.clusters is None else self.clusters.stratum
        return _LevelLinearisation(estimate, codes, False, strata, is_small=self._is_small)


@dataclass(frozen=True, eq=False)
class NeighborTerms(ArmTerms):
    """The variance of Abadie and Imbens, as Yang and others (2016) extend it to several arms.

    With e a unit's own difference between two levels, and K and K' from those levels' matches,

        V = [ Σ (e - t)² + Σ s² (K² + 2 f K - K') ] / N²

    The second sum is over the units of either level, and f is 1 for those in the population. Given
    the covariates, V is Σ s² (f + K)² / N² instead.
    """

    method: AbadieImbens
    # The notes on units without a neighbour in their own arm, as they are found.
    _notes: list[Note] = field(default_factory=list)
    _noise: dict[object, float] = field(default_factory=dict)

    @property
    def units(self) -> Units:
        return Units(self.estimates.design.sample.counts)

    def influence(self, weights: Floats) -> Influence:
        """The weighted sum of the figures and its variance. The terms are those of e - t."""
        design = self.estimates.design
        means = list(self.estimates.means_in(weights))
        terms = np.zeros(len(design.sample))
        if not self.method.conditional:
            deviations = np.sum([mean.slope * mean.unit_outcomes for mean in means], axis=0)
            terms[design.focal_rows] = design.w[design.focal_rows] * deviations / design.n_focal
        noise = sum(
            self._noise_in([mean for mean in means if mean.level == level])
            for level in {mean.level for mean in means}
        )
        variance = self.units.variance(terms) + noise / design.n_focal**2
        df = np.inf if self._has_variance(weights) and np.isfinite(noise) else np.nan
        value = dot(weights, self.estimates.values)
        return Influence(value, terms, self._level_weights(weights), variance, df)

    def variance_notes(self) -> list[Note]:
        """The notes on the units of any arm whose outcome variances could not be found."""
        self.influence(np.ones(len(self.estimates.figures)))
        return list(self._notes)

    def _noise_in(self, means: list[LevelMean]) -> float:
        """The second sum in the variance, over the units of the one level that these means have."""
        scale = means[0].slope
        key = tuple((mean.estimate, mean.slope / scale) for mean in means)
        if key not in self._noise:
            design = means[0].estimate.design
            own = design.is_focal * design.sample.treated * design.w
            per_unit = (own + design.usage) ** 2
            if not self.method.conditional:
                squared_usage = design.usage_by(design.is_focal, power=2)
                per_unit = design.usage * (design.usage + 2 * own) - squared_usage
                # A unit used once has K squared equal to K', but for rounding.
                per_unit[per_unit < 1e-12 * squared_usage] = 0
            coefficients = sum_by(design.cells.of_row, design.sample.counts * per_unit)
            cells = np.flatnonzero(coefficients)
            outcome = np.sum([slope * (of.outcome.values - of.level) for of, slope in key], axis=0)
            size = (self.method.variance_neighbors or DEFAULT_NEIGHBORS) + 1
            notes: list[Note] = []
            variances = local_variances(design, outcome, cells, size, notes)
            self._noise[key] = dot(coefficients[cells], variances)
            self._notes.extend(self.estimates.design.arms.about(means[0].level, notes))
        return scale**2 * self._noise[key]


@dataclass(frozen=True, eq=False)
class WildTerms(ArmTerms):
    """The terms of Otsu and Rai (2017). A unit has one multiplier for all the levels' means."""

    method: Wild

    @cached_property
    def groups(self) -> groups.Groups:
        """The units or clusters that share a multiplier."""
        estimate = self.estimates.means[0].estimate
        is_small = self._in_small_stratum(estimate.sample.counts, groups.LARGE_STRATUM)
        return groups.Groups.of_estimate(estimate, self.clusters, is_small)

    @cached_property
    def units(self) -> Units:
        sample = self.estimates.design.sample
        if self.clusters is None and not self.groups.are_linked:
            return Units(sample.counts)
        are_clusters = self.clusters is not None
        return Units(sample.counts, self._row_groups, are_clusters, self.groups.survey_strata)

    def influence(self, weights: Floats) -> Influence:
        """The weighted sum of the figures, with the draws of its error."""
        draws = weights @ self._draws
        return Influence(
            dot(weights, self.estimates.values),
            self._terms(weights),
            self._level_weights(weights),
            float(draws.var(ddof=1)),
            np.inf if self._has_variance(weights) else np.nan,
            draws=draws,
        )

    def correction(self, weights: Floats) -> float:
        """How far the regressions behind the terms would move the weighted sum of the figures."""
        means = self.estimates.means_in(weights)
        return sum(mean.slope * self._by_estimate[mean.estimate][1] for mean in means)

    @cached_property
    def _unit_groups(self) -> np.ndarray:
        return self.groups.of_units(self.groups.sample, self.clusters)

    @property
    def _row_groups(self) -> np.ndarray:
        return self._unit_groups[first_unit_of_rows(self.groups.sample)]

    @cached_property
    def _by_estimate(self) -> dict[Estimate, tuple[Floats, float]]:
        """For each mean, its terms and the correction that their regression would make to it."""
        found = {}
        for _, _, estimate in self.estimates.means:
            terms = OtsuRaiTerms(estimate, self._row_groups).combination(OWN_MEAN, None)
            found[estimate] = (terms.terms / estimate.design.n_focal, terms.correction)
        return found

    def _terms(self, weights: Floats) -> Floats:
        terms = np.zeros(len(self.groups.sample))
        for mean in self.estimates.means_in(weights):
            terms += mean.slope * self._by_estimate[mean.estimate][0]
        return terms

    @cached_property
    def _draws(self) -> Floats:
        """The wild bootstrap's draws of the error in each arm's figure, such as its mean.

        There is a row for each arm. All arms share their multipliers, so the draws for any weighted
        sum of the figures are the same sum of these rows.
        """
        rows = self.groups.sample.unit_rows()
        deviations = [
            self.groups.deviations(self._unit_groups, self._terms(weights)[rows])
            for weights in np.eye(len(self.estimates.figures))
        ]
        # With two arms, their difference then has the draws that a two-arm model gives it.
        first = deviations[1] - deviations[0]
        multipliers = Multipliers.seeded(
            self.method, self.method.multiplier, self.groups, averages_terms=False, first=first
        )
        return np.array([multipliers.draws(of_figure) for of_figure in deviations])
