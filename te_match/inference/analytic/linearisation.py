"""Each arm's estimated mean as a sum of independent terms, one for each unit.

For the mean under the arm that supplies matches, with m the bias regression, r = y - m, u the part
of r that cancels between matches, w a sampling weight and K a match's total weight, the terms are

    a focal unit i     w_i (m_i + the mean of u over its matches - the mean) / √(1 - share_i)
    a match j          [ K_j (r_j - u_j) + b_j r_j ] / (1 - h_j)

where b_j is the further weight that j gets through the regression, and h_j its leverage there.
For the focal units' own arm they are w_i (y_i - the mean) / √(1 - share_i).

Given the sample's covariates, the spread of the focal units' means is no error. Their terms are
then w_i times the leave-one-out residual from a flexible fit within their own arm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.common.progress import slow_step
from te_match.estimation.adjustment import problem_in
from te_match.estimation.bias import bias_allowance
from te_match.estimation.estimate import Estimate
from te_match.estimation.imbalance import imbalance, serving_arms
from te_match.estimation.regression import Linear, RegressionFit
from te_match.estimation.trend import focal_trend, matched_trend
from te_match.inference.analytic.small_samples import (
    level_variances,
    one_more_event,
    steadied_terms,
    variance_from_levels,
)
from te_match.inference.influence import Influence, Units, joint_distribution
from te_match.matching.scores import terms_of

# A stratum with fewer matches than this has no mean of its own, and counts as one observation.
LARGE_STRATUM = 4
# A unit that the regression fits exactly has no residual to scale up.
_MOST_LEVERAGE = 0.99
# A weight below this share of the largest is rounding error.
_NO_WEIGHT = 1e-10


class _MatchNoise(NamedTuple):
    """The noise in one arm's matches, which does not depend on which focal units are averaged."""

    # The part of each row's residual that focal units share with their matches: u above.
    cancelling: Floats
    # The rest of the residual, scaled up for leverage. It multiplies the row's weight as a match.
    residuals: Floats
    # Each regression, with the residuals that multiply the weights that it implies.
    regressions: list[tuple[RegressionFit, Floats]]
    # The variance of each stratum's estimated level, if the terms allow for that.
    level_variances: Floats | None


@dataclass(frozen=True, eq=False)
class Linearisation:
    """An estimate as a sum of influence terms, from which the sandwich variance follows."""

    estimate: Estimate
    # Each row's cluster.
    clusters: Ints | None
    # Whether the target is the effect given the sample's covariates.
    conditional: bool = False
    # The survey's stratum for each cluster's number.
    survey_strata: Ints | None = None

    @cached_property
    def units(self) -> Units:
        """The independent groups of rows, within which influence terms are summed before squaring.

        An influence term is what a unit adds to the estimate's error. The groups are the clusters,
        if there are any. Otherwise each unit stands alone, except that an exact-matching stratum
        with very few matches is one group, since its units' residuals share one noisy mean.
        """
        counts = self.estimate.sample.counts
        strata = self.estimate.sample.strata
        if self.clusters is not None:
            return Units(counts, self.clusters, are_clusters=True, strata=self.survey_strata)
        if strata is None or not self.estimate.design.unit_weights[self._in_small_stratum].any():
            return Units(counts)
        singleton_groups = strata.max() + 1 + np.arange(len(strata))
        return Units(counts, np.where(self._in_small_stratum, strata, singleton_groups))

    @slow_step("Estimating the variance")
    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """A linear combination of the arms' means, with its influence terms, variance and df.

        ``slopes`` has the coefficients of the treated (True) and untreated (False) mean.
        ``members`` marks the focal rows, those that look for matches, to average over; None is all.
        An influence term is what a unit adds to the combination's error. The variance is the
        sandwich's sum of squared terms, with three guards. The terms are rescaled so that a few
        heavily weighted units cannot decide the variance. The square of any bias that a flexible
        regression expects to have left (the allowance) is added. If the outcome has rare events,
        the variance that one more event would bring is added too. The degrees of freedom are NaN if
        no variance can be estimated.
        """
        estimate = self.estimate
        if estimate.averaged:
            return self._influence_of_mean(slopes, members)
        sample = estimate.sample
        by_arm, weights = self._terms_of_all if members is None else self._terms(members)
        weights = weights * np.where(sample.treated, slopes[True], slopes[False])
        terms = slopes[True] * by_arm[True] + slopes[False] * by_arm[False]
        is_idle = estimate.outcome.is_idle
        noisy = weights if is_idle is None else weights * ~is_idle
        terms, df = steadied_terms(terms, noisy, sample.treated, self.units, self._per_observation)
        allowance = bias_allowance(estimate, slopes, members)
        variance = self.units.variance(terms) + allowance**2
        variance += one_more_event(
            estimate.outcome, noisy * self._per_observation, sample.treated, self._observations
        )
        df = df if self._has_variance(members) else np.nan
        return Influence(
            estimate.sum_of_means(slopes, members), terms, weights, variance, df, allowance
        )

    def _influence_of_mean(self, slopes: dict[bool, float], members: Bools | None) -> Influence:
        """The influence terms and variance of a plain mean of estimates, such as a panel's leads.

        ``slopes`` has the coefficients of the arms' means, and ``members`` marks the focal rows
        (those that look for matches) to average over, or is None for all. An estimate without any
        members is left out. Each other estimate is written as influence terms (what each unit adds
        to its error) on its own rows, and those terms are placed among the rows of the mean. The
        variance and the degrees of freedom are those of the mean under the estimates' joint
        covariance.
        """
        total_terms = np.zeros(len(self.estimate.sample))
        total_weights = np.zeros(len(total_terms))
        allowances = []

        def add_estimate(
            linearisation: Linearisation, rows: Ints, its_members: Bools | None
        ) -> Influence:
            """Add one estimate to the totals, and return its influence on the rows of the mean.

            ``rows`` says where its rows are among those, and ``its_members`` which to average.
            Its terms are scaled to give its whole variance, so any allowance for bias is taken
            to be correlated like the noise.
            """
            # A linearisation's cache is large, and worth keeping only for subgroups.
            # So the whole estimate uses a copy, which is freed at once.
            influence = (
                replace(linearisation) if its_members is None else linearisation
            ).influence(slopes, its_members)
            terms = np.zeros(len(total_terms))
            weights = np.zeros(len(total_terms))
            variance_of_terms = linearisation.units.variance(influence.terms)
            terms[rows] = influence.terms * np.sqrt(influence.variance / (variance_of_terms or 1))
            weights[rows] = influence.weights
            total_terms[:] += terms
            total_weights[:] += weights
            allowances.append(influence.allowance)
            return influence._replace(terms=terms, weights=weights)

        # A generator, so that only one estimate's terms are held at a time.
        influences = (
            add_estimate(linearisation, averaged.rows, averaged.focal_among(members))
            for linearisation, averaged in zip(
                self._linearisations, self.estimate.averaged, strict=True
            )
            if averaged.has_any(members)
        )
        joint = joint_distribution(influences, self.units)
        n_estimates = len(joint.values)
        # A normal reference has no degrees of freedom.
        df = getattr(joint.combination(np.ones(n_estimates)), "df", np.inf)
        return Influence(
            float(joint.values.mean()),
            total_terms / n_estimates,
            total_weights / n_estimates,
            float(joint.covariance.mean()),
            np.nan if np.isnan(joint.df).any() else df,
            float(np.mean(allowances)),
        )

    @cached_property
    def _linearisations(self) -> list["Linearisation"]:
        """The linearisation of each estimate that this one is the mean of."""
        clusters = self.clusters
        return [
            replace(self, estimate=estimate, clusters=None if clusters is None else clusters[rows])
            for estimate, rows in self.estimate.averaged
        ]

    @property
    def _copies(self) -> Floats | None:
        return self.estimate.copies(self.clusters)

    @property
    def _per_observation(self) -> Floats | float:
        """The number of units that make one observation, which is 1 unless they are copies.

        A cohort's copies cover different times, so here their cluster alone relates them.
        """
        if self._copies is None or self.estimate.sample.spells is not None:
            return 1.0
        return self._copies

    @property
    def _observations(self) -> Floats:
        """The number of observations in each row."""
        return self.estimate.sample.counts / self._per_observation

    @cached_property
    def _terms_of_all(self) -> tuple[dict[bool, Floats], Floats]:
        return self._terms(None)

    def _terms(self, members: Bools | None) -> tuple[dict[bool, Floats], Floats]:
        """The influence terms of each arm's mean, by arm; and each row's weight in its arm's mean.

        The means are over the focal rows (those that look for matches) in ``members``, or all if
        that is None. A row's term is what one of its units adds to the error of that mean, and has
        two pieces. As a focal unit, the unit adds its outcome under that arm, seen or imputed, less
        the mean. If the target is ``conditional`` on the covariates, it adds only the noise in its
        own outcome instead. As a match, it adds its residual times its weight, which comes both
        from being matched and through any regression. The key True is for the treated.
        """
        estimate = self.estimate
        design = estimate.design
        treated = estimate.sample.treated
        counts = estimate.sample.counts
        focal_weights = (design.is_focal if members is None else members) * design.w
        total = dot(counts, focal_weights)
        outcome = estimate.outcome.values - estimate.level
        # A row's share of the mean is its leverage there, which HC2 corrects for.
        share = self._share_of_all(focal_weights, self.units.group)
        if self.units.group is not None:
            # A row that is alone in its group is that many independent units.
            are_copies = self.units.copies[self.units.group] > 1
            share = np.where(are_copies, self._share_of_all(focal_weights, None), share)
        terms = {}
        weights = focal_weights.copy()
        for arm in (False, True):
            under_arm = outcome
            match_terms = np.zeros(len(counts))
            if arm in self._match_noise:
                noise = self._match_noise[arm]
                # The focal units' weights, and the negatives of their matches' in this arm.
                contrast = imbalance(estimate, arm, members)
                usage = np.maximum(-contrast, 0)
                # The regression's prediction, and the smooth part of the matches' residuals.
                imputed = outcome - estimate.residuals[arm] + design.imputed(noise.cancelling)
                under_arm = np.where(treated == arm, outcome, imputed)
                match_terms = usage * noise.residuals
                weights += usage
                for fit, residuals in noise.regressions:
                    regression_weights = fit.implied_weights(counts * contrast)
                    match_terms += regression_weights * residuals
                    weights += regression_weights
                match_terms *= self._double_counting_factor(arm, focal_weights, share, match_terms)
            if self.conditional:
                deviations = self._focal_noise * (treated == arm)
            else:
                deviations = under_arm - dot(counts * focal_weights, under_arm) / total
            terms[arm] = (focal_weights / np.sqrt(1 - share) * deviations + match_terms) / total
        if any(noise.regressions for noise in self._match_noise.values()):
            # Where matches balance exactly, a regression's weights are only rounding error. They
            # must not count as units when a small sample's weights are capped.
            sizes = np.abs(weights)
            weights[sizes < _NO_WEIGHT * sizes.max()] = 0
        return terms, weights / total

    def _double_counting_factor(
        self, arm: bool, focal_weights: Floats, share: Floats, match_terms: Floats
    ) -> float:
        """The factor, from 0 to 1, that shrinks the matches' terms so that no noise counts twice.

        A term is what a unit adds to the estimate's error. The terms of the focal units (those that
        look for matches) are measured from their strata's levels. A level is the mean residual of a
        stratum's matches in ``arm``, so those terms already hold some of the matches' noise. The
        factor takes just that much from the variance of ``match_terms``, and is 1 where no such
        correction applies. ``focal_weights`` has each unit's weight as a focal unit, and ``share``
        has, for each row, its cluster's share of those weights.
        """
        variances = self._match_noise[arm].level_variances
        sample = self.estimate.sample
        if variances is None or self.conditional:
            return 1.0
        assert sample.strata is not None and self.clusters is not None
        scale = 1 / np.sqrt(1 - share)
        served = 1.0 * (sample.treated != arm)
        already_counted = variance_from_levels(
            variances, focal_weights * sample.counts, scale, served, sample.strata, self.clusters
        )
        # Like that figure, this one leaves aside the survey's strata.
        variance = replace(self.units, strata=None).variance(match_terms)
        return float(np.sqrt(1 - already_counted / variance)) if variance > already_counted else 0.0

    def _has_variance(self, members: Bools | None) -> bool:
        """Whether there are enough independent observations to estimate a variance.

        ``members`` marks the focal rows (those that look for matches) in the estimate; None is all.
        With clusters, those rows and their matches must span two clusters in each arm. Without
        clusters, there must be two focal units, not all in one small stratum, which counts as a
        single observation.
        """
        design = self.estimate.design
        sample = self.estimate.sample
        group = self.units.group
        focal = design.is_focal if members is None else members
        if self.clusters is not None:
            used = focal | ((design.usage if members is None else design.usage_by(members)) > 0)
            return all(
                np.ptp(self.clusters[used & (sample.treated == arm)]) for arm in (False, True)
            )
        if sample.counts[focal].sum() < 2:
            return False
        return (
            group is None or not self._in_small_stratum[focal].all() or bool(np.ptp(group[focal]))
        )

    @cached_property
    def _focal_noise(self) -> Floats:
        """The noise in each focal unit's outcome, as a leave-one-out residual; 0 for other rows.

        Focal units are those that look for matches. Only this noise counts as their error if the
        target is the effect given the covariates. What the other arm predicts for them is first
        subtracted from their outcomes, so that only the effect has to be learned. A flexible
        regression then fits those differences among the focal units of one arm. Its residuals,
        divided by one minus their leverage, are those that leaving out each unit, or its cluster,
        would give.
        """
        estimate = self.estimate
        design = estimate.design
        sample = estimate.sample
        noise = np.zeros(len(sample))
        for other_arm, match_noise in self._match_noise.items():
            is_served = design.is_focal & (sample.treated != other_arm)
            effects = estimate.residuals[other_arm] - design.imputed(match_noise.cancelling)
            strata = sample.strata
            if (
                strata is not None
                and self._share(1.0 * is_served, strata, self.clusters).max() > 0.25
            ):
                strata = None  # an intercept for so few units would absorb their noise
            trend = focal_trend(estimate, not other_arm, effects, strata, self._copies)
            weights = np.sqrt(design.w) * is_served
            leverage = trend.leverage(self.clusters)
            if strata is not None:
                leverage = leverage + self._share(weights, strata, self.clusters)
            # The terms are later scaled up for the overall mean, so its leverage is left out here.
            unabsorbed = (1 - np.minimum(leverage, _MOST_LEVERAGE)) / (
                1 - self._share_of_all(weights, self.clusters)
            )
            noise += is_served * (effects - trend.predictions) / unabsorbed
        return noise

    @cached_property
    def _in_small_stratum(self) -> Bools:
        """Whether each row's exact stratum has too few matches to estimate a mean of its own.

        The matches are too few if, in any arm that supplies matches, fewer than ``LARGE_STRATUM``
        of the stratum's observations serve as matches. Without strata, no row is in a small one.
        """
        sample = self.estimate.sample
        usage = self.estimate.design.usage
        if sample.strata is None:
            return np.zeros(len(sample), dtype=bool)
        n_matches = [
            sum_by(sample.strata, self._observations * (usage > 0) * (sample.treated == arm))
            for arm in serving_arms(self.estimate)
        ]
        # Shares of an observation may sum to just under a whole number.
        return np.asarray(np.min(n_matches, axis=0)[sample.strata].round(6) < LARGE_STRATUM)

    @cached_property
    def _match_noise(self) -> dict[bool, _MatchNoise]:
        return {arm: self._arm_noise(arm) for arm in serving_arms(self.estimate)}

    def _arm_noise(self, arm: bool) -> _MatchNoise:
        """An arm's residuals, split into what cancels within matched sets and what is noise.

        The residuals are the outcomes less any bias regression. A smooth trend in what was matched
        on, and each stratum's level (its mean residual), are the same for a unit and its matches,
        and so add nothing to the estimate's error. Both are fitted and removed. What is left is
        scaled up for the leverage h of each fit: by 1 / √(1 - h) for the trend and the levels, as
        in HC2, and by 1 / (1 - h) for the bias regression, as in HC3.

        The result has the part that cancels, the scaled noise, each regression with the residuals
        that multiply its implied weights, and the variances of the strata's levels if they are
        needed.
        """
        estimate = self.estimate
        sample = estimate.sample
        clusters = self.clusters
        residuals = estimate.residuals[arm]
        adjustment = estimate.adjustment
        fit = estimate.fits.get(arm)
        unabsorbed = 1 - np.minimum(fit.leverage(clusters), _MOST_LEVERAGE) if fit else 1.0
        regressions = [(fit, residuals / unabsorbed)] if fit else []
        cancelling = np.zeros(len(sample))
        leverage = np.zeros(len(sample))
        # A regression on every covariate has removed the trend already.
        if adjustment is None or not adjustment.covers(sample):
            trend = matched_trend(estimate, arm, self._copies)
            cancelling = trend.predictions
            leverage = trend.leverage(clusters)
            if self.score_is_a_regression and not arm:
                regressions.append(self._prognostic_regression())
        # Each stratum's level cancels too, as does the whole arm's if a regressor leaves any.
        if sample.strata is not None or (fit and fit.span is None):
            levels, level_leverage = self._stratum_levels(arm, residuals - cancelling)
            cancelling = cancelling + levels
            leverage = leverage + level_leverage
        noise = (residuals - cancelling) / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
        variances = self._level_variances(arm, noise)
        return _MatchNoise(cancelling, noise / unabsorbed, regressions, variances)

    def _level_weights(self, arm: bool) -> Floats:
        """Each row's weight in its stratum's mean: the root of its usage as a match in ``arm``."""
        return np.sqrt(self.estimate.design.usage * (self.estimate.sample.treated == arm))

    def _stratum_levels(self, arm: bool, residuals: Floats) -> tuple[Floats, Floats]:
        """For each row: its stratum's level, and its own or its cluster's leverage on that level.

        A level is the weighted mean of ``residuals`` over the stratum's matches in ``arm``, and a
        leverage is a share of the weight in that mean. The caller subtracts the levels, which
        cancel between units and their matches, and scales up the rest for the leverage. The
        leverage is given as 0 where there is no residual to scale up: in a stratum so small that it
        counts as one observation, or where one unit or cluster decides the level.
        """
        sample = self.estimate.sample
        strata = sample.stratum
        weights = self._level_weights(arm)
        mass = weights * sample.counts
        levels = ratio(sum_by(strata, mass * residuals), sum_by(strata, mass))
        share = self._share(weights, strata, self.clusters)
        return levels[strata], np.where(
            self._in_small_stratum | (share >= _MOST_LEVERAGE), 0, share
        )

    def _level_variances(self, arm: bool, noise: Floats) -> Floats | None:
        """The clustered variance of each stratum's mean of its matches' ``noise`` in ``arm``.

        The terms of the units that look for matches are measured from those means, so the variances
        serve to avoid counting the matches' noise twice. That correction needs clusters, strata and
        a bias regression, and is made only in a panel or if the regression asks for it. Otherwise
        the result is None. A stratum too small to have a mean of its own gets 0.
        """
        sample = self.estimate.sample
        adjustment = self.estimate.adjustment
        if adjustment is None or self.clusters is None or sample.strata is None:
            return None
        is_panel = sample.periods is not None
        if not (adjustment.regression.counts_levels_once or is_panel):
            return None
        strata = sample.stratum
        mass = self._level_weights(arm) * sample.counts
        share_of_level = ratio(mass, sum_by(strata, mass)[strata]) * ~self._in_small_stratum
        return level_variances(share_of_level * noise, strata, self.clusters)

    @property
    def score_is_a_regression(self) -> bool:
        """Whether this outcome made the prognostic score, whose slopes then weight the controls."""
        if self.estimate.averaged:
            return all(each.score_is_a_regression for each in self._linearisations)
        made_by = self.estimate.sample.score_outcome
        return made_by is not None and np.array_equal(made_by, self.estimate.outcome.values)

    def _prognostic_regression(self) -> tuple[RegressionFit, Floats]:
        """The controls' least squares fit that made the prognostic score, and its residuals."""
        estimate = self.estimate
        sample = estimate.sample
        outcome = estimate.outcome.values - estimate.level
        problem = problem_in(estimate.design, False, terms_of(sample).values, outcome, outcome)
        fit = Linear().fit(problem._replace(weights=(~sample.treated).astype(float)))
        return fit, outcome - fit.predictions

    def _share(self, weights: Floats, strata: Ints, group: Ints | None) -> Floats:
        """For each row, a unit's share of the weight in its stratum, capped just under 1.

        ``weights`` has the weight of one unit of each row. The share is the unit's leverage on the
        stratum's weighted mean, and the cap lets a caller divide by one minus the share. If
        ``group`` numbers each row's cluster, the result is the share of all that cluster's units in
        the stratum together.
        """
        mass = weights * self.estimate.sample.counts
        if group is not None:
            group_in_stratum = np.unique(group * (strata.max() + 1) + strata, return_inverse=True)[
                1
            ]
            weights = sum_by(group_in_stratum, mass)[group_in_stratum]
        return np.minimum(ratio(weights, sum_by(strata, mass)[strata]), _MOST_LEVERAGE)

    def _share_of_all(self, weights: Floats, group: Ints | None) -> Floats:
        """Each unit's share, or its group's, of the weight in the whole sample."""
        return self._share(weights, np.zeros(len(weights), dtype=np.intp), group)
