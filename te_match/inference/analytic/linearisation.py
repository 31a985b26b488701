"""Each arm's estimated mean as a sum of independent terms, one for each unit.

For the mean under the arm that supplies matches, with m the bias regression, r = y - m, and u the
part of r that cancels between matches, the terms are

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
from te_match.estimation.adjustment import problem_in
from te_match.estimation.bias import bias_allowance, imbalance, serving_arms
from te_match.estimation.estimate import Estimate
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
_LARGE_STRATUM = 4
# A unit that the regression fits exactly has no residual to scale up.
_MOST_LEVERAGE = 0.99


class _Noise(NamedTuple):
    """What does not depend on which focal units are averaged."""

    cancelling: Floats
    # What multiplies K; and each regression, with what multiplies its b.
    matched: Floats
    regressions: list[tuple[RegressionFit, Floats]]
    # The variance of each stratum's estimated level, if the terms allow for that.
    level_variances: Floats | None


@dataclass(frozen=True, eq=False)
class Linearisation:
    estimate: Estimate
    clusters: Ints | None
    conditional: bool = False
    # The survey's stratum for each cluster's number.
    survey_strata: Ints | None = None

    @cached_property
    def units(self) -> Units:
        """Clusters are dependent; without those, so are the units of a small stratum."""
        counts = self.estimate.sample.counts
        strata = self.estimate.sample.strata
        if self.clusters is not None:
            return Units(counts, self.clusters, are_clusters=True, strata=self.survey_strata)
        if strata is None or not self.estimate.design.unit_weights[self._in_small_stratum].any():
            return Units(counts)
        alone = strata.max() + 1 + np.arange(len(strata))
        return Units(counts, np.where(self._in_small_stratum, strata, alone))

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """For the sum of the arms' means times ``slopes``, over all or some of the focal rows."""
        estimate = self.estimate
        if estimate.parts:
            return self._mean_of_parts(slopes, members)
        sample = estimate.sample
        by_arm, weights = self._whole if members is None else self._terms(members)
        weights = weights * np.where(sample.treated, slopes[True], slopes[False])
        terms = slopes[True] * by_arm[True] + slopes[False] * by_arm[False]
        terms, df = steadied_terms(
            terms, weights, sample.treated, self.units, self._per_observation
        )
        allowance = bias_allowance(estimate, slopes, members)
        variance = self.units.variance(terms) + allowance**2
        variance += one_more_event(
            estimate.outcome, weights * self._per_observation, sample.treated, self._observations
        )
        df = df if self._varies(members) else np.nan
        return Influence(
            estimate.sum_of_means(slopes, members), terms, weights, variance, df, allowance
        )

    def _mean_of_parts(self, slopes: dict[bool, float], members: Bools | None) -> Influence:
        """For a plain mean of estimates, without those that have none of the ``members``.

        Its variance is that of the mean under the parts' joint covariance.
        """
        terms = np.zeros(len(self.estimate.sample))
        weights = np.zeros(len(terms))
        allowances = []

        def placed(part: Linearisation, rows: Ints, own_members: Bools | None) -> Influence:
            # What a part remembers takes much memory, and is worth keeping only for subgroups.
            own = (replace(part) if own_members is None else part).influence(slopes, own_members)
            own_terms = np.zeros(len(terms))
            own_weights = np.zeros(len(terms))
            # Any allowance for bias is taken to be correlated like the noise.
            scale = np.sqrt(own.variance / (part.units.variance(own.terms) or 1))
            own_terms[rows] = own.terms * scale
            own_weights[rows] = own.weights
            terms[:] += own_terms
            weights[:] += own_weights
            allowances.append(own.allowance)
            return own._replace(terms=own_terms, weights=own_weights)

        influences = (
            placed(linearised, part.rows, part.own(members))
            for linearised, part in zip(self._parts, self.estimate.parts, strict=True)
            if part.has_any(members)
        )
        joint = joint_distribution(influences, self.units)
        size = len(joint.values)
        df = getattr(joint.combination(np.ones(size)), "df", np.inf)
        return Influence(
            float(joint.values.mean()),
            terms / size,
            weights / size,
            float(joint.covariance.mean()),
            np.nan if np.isnan(joint.df).any() else df,
            float(np.mean(allowances)),
        )

    @cached_property
    def _parts(self) -> list["Linearisation"]:
        """Those of the estimates that this one is the mean of."""
        clusters = self.clusters
        return [
            replace(self, estimate=own, clusters=None if clusters is None else clusters[rows])
            for own, rows in self.estimate.parts
        ]

    @property
    def _copies(self) -> Floats | None:
        return self.estimate.copies(self.clusters)

    @property
    def _per_observation(self) -> Floats | float:
        """The number of units that make one observation, which is 1 unless they are copies."""
        return 1.0 if self._copies is None else self._copies

    @property
    def _observations(self) -> Floats:
        """The number of observations in each row."""
        return self.estimate.sample.counts / self._per_observation

    @cached_property
    def _whole(self) -> tuple[dict[bool, Floats], Floats]:
        return self._terms(None)

    def _terms(self, members: Bools | None) -> tuple[dict[bool, Floats], Floats]:
        """The terms of each arm's mean, and each unit's weight in its own arm's."""
        estimate = self.estimate
        design = estimate.design
        treated = estimate.sample.treated
        counts = estimate.sample.counts
        w = (design.is_focal if members is None else members) * design.w
        total = dot(counts, w)
        outcome = estimate.outcome.values - estimate.level
        share = self._share(w, np.zeros(len(w), dtype=np.intp), self.units.group)
        terms = {}
        weights = w.copy()
        for arm in (False, True):
            expected = outcome
            matched = np.zeros(len(w))
            if arm in self._noise:
                noise = self._noise[arm]
                gaps = imbalance(estimate, arm, members)
                usage = np.maximum(-gaps, 0)
                imputed = outcome - estimate.residuals[arm] + design.imputed(noise.cancelling)
                expected = np.where(treated == arm, outcome, imputed)
                matched = usage * noise.matched
                weights += usage
                for fit, residuals in noise.regressions:
                    further = fit.implied_weights(counts * gaps)
                    matched += further * residuals
                    weights += further
                matched *= self._not_yet_counted(arm, w, share, matched)
            if self.conditional:
                deviations = self._focal_noise * (treated == arm)
            else:
                deviations = expected - dot(counts * w, expected) / total
            terms[arm] = (w / np.sqrt(1 - share) * deviations + matched) / total
        return terms, weights / total

    def _not_yet_counted(self, arm: bool, w: Floats, share: Floats, matched: Floats) -> float:
        """The factor that takes from the matches' terms what the focal units' already hold."""
        variances = self._noise[arm].level_variances
        sample = self.estimate.sample
        if variances is None or self.conditional:
            return 1.0
        assert sample.strata is not None and self.clusters is not None
        scale = 1 / np.sqrt(1 - share)
        served = 1.0 * (sample.treated != arm)
        counted = variance_from_levels(
            variances, w * sample.counts, scale, served, sample.strata, self.clusters
        )
        # Like that count, this one leaves aside the survey's strata.
        found = replace(self.units, strata=None).variance(matched)
        return float(np.sqrt(1 - counted / found)) if found > counted else 0.0

    def _varies(self, members: Bools | None) -> bool:
        """Whether these focal rows, and each arm behind them, hold two independent observations."""
        design = self.estimate.design
        sample = self.estimate.sample
        group = self.units.group
        focal = design.is_focal if members is None else members
        if self.clusters is not None:
            used = focal | ((design.usage if members is None else design.usage_by(members)) > 0)
            return all(np.ptp(self.clusters[used & (sample.treated == a)]) for a in (False, True))
        if sample.counts[focal].sum() < 2:
            return False
        return (
            group is None or not self._in_small_stratum[focal].all() or bool(np.ptp(group[focal]))
        )

    @cached_property
    def _focal_noise(self) -> Floats:
        """Each focal unit's outcome less what the other units of its arm predict for it.

        The prediction starts from the other arm's, so that only the effect has to be learned.
        """
        estimate = self.estimate
        design = estimate.design
        sample = estimate.sample
        noise = np.zeros(len(sample))
        everyone = np.zeros(len(sample), dtype=np.intp)
        for other_arm, matches in self._noise.items():
            own = design.is_focal & (sample.treated != other_arm)
            effects = estimate.residuals[other_arm] - design.imputed(matches.cancelling)
            strata = sample.strata
            if strata is not None and self._share(1.0 * own, strata, self.clusters).max() > 0.25:
                strata = None  # an intercept for so few units would absorb their noise
            trend = focal_trend(estimate, not other_arm, effects, strata, self._copies)
            w = np.sqrt(design.w) * own
            leverage = trend.leverage(self.clusters)
            if strata is not None:
                leverage = leverage + self._share(w, strata, self.clusters)
            # The terms are scaled up for the overall mean in any case.
            kept = (1 - np.minimum(leverage, _MOST_LEVERAGE)) / (
                1 - self._share(w, everyone, self.clusters)
            )
            noise += own * (effects - trend.predictions) / kept
        return noise

    @cached_property
    def _in_small_stratum(self) -> Bools:
        sample = self.estimate.sample
        usage = self.estimate.design.usage
        if sample.strata is None:
            return np.zeros(len(sample), dtype=bool)
        sizes = [
            sum_by(sample.strata, self._observations * (usage > 0) * (sample.treated == arm))
            for arm in serving_arms(self.estimate)
        ]
        # Shares of an observation may sum to just under a whole number.
        return np.asarray(np.min(sizes, axis=0)[sample.strata].round(6) < _LARGE_STRATUM)

    @cached_property
    def _noise(self) -> dict[bool, _Noise]:
        return {arm: self._arm_noise(arm) for arm in serving_arms(self.estimate)}

    def _arm_noise(self, arm: bool) -> _Noise:
        estimate = self.estimate
        sample = estimate.sample
        clusters = self.clusters
        residuals = estimate.residuals[arm]
        adjustment = estimate.adjustment
        fit = estimate.fits.get(arm)
        kept = 1 - np.minimum(fit.leverage(clusters), _MOST_LEVERAGE) if fit else 1.0
        regressions = [(fit, residuals / kept)] if fit else []
        cancelling = np.zeros(len(sample))
        absorbed = np.zeros(len(sample))
        if adjustment is None or not adjustment.covers(sample):
            trend = matched_trend(estimate, arm, self._copies)
            cancelling = trend.predictions
            absorbed = trend.leverage(clusters)
            if self.score_is_a_regression and not arm:
                regressions.append(self._prognostic_regression())
        # Each stratum's level cancels too, as does the whole arm's if a regressor leaves any.
        strata = sample.stratum
        if sample.strata is not None or (fit and fit.span is None):
            w = np.sqrt(estimate.design.usage * (sample.treated == arm))
            mass = w * sample.counts
            levels = ratio(sum_by(strata, mass * (residuals - cancelling)), sum_by(strata, mass))
            cancelling = cancelling + levels[strata]
            share = self._share(w, strata, clusters)
            absorbed = absorbed + np.where(
                self._in_small_stratum | (share >= _MOST_LEVERAGE), 0, share
            )
        matched = (residuals - cancelling) / np.sqrt(1 - np.minimum(absorbed, _MOST_LEVERAGE))
        variances = None
        is_panel = sample.periods is not None
        counts_once = adjustment is not None and (
            adjustment.regression.counts_levels_once or is_panel
        )
        if counts_once and clusters is not None and sample.strata is not None:
            in_level = ratio(mass, sum_by(strata, mass)[strata]) * ~self._in_small_stratum
            variances = level_variances(in_level * matched, strata, clusters)
        return _Noise(cancelling, matched / kept, regressions, variances)

    @property
    def score_is_a_regression(self) -> bool:
        """Whether this outcome made the prognostic score, whose slopes then weight the controls."""
        if self.estimate.parts:
            return all(part.score_is_a_regression for part in self._parts)
        made_by = self.estimate.sample.score_outcome
        return made_by is not None and np.array_equal(made_by, self.estimate.outcome.values)

    def _prognostic_regression(self) -> tuple[RegressionFit, Floats]:
        estimate = self.estimate
        sample = estimate.sample
        outcome = estimate.outcome.values - estimate.level
        problem = problem_in(estimate.design, False, terms_of(sample).values, outcome, outcome)
        fit = Linear().fit(problem._replace(weights=(~sample.treated).astype(float)))
        return fit, outcome - fit.predictions

    def _share(self, w: Floats, strata: Ints, group: Ints | None) -> Floats:
        """Each unit's share, or its group's, of the weight in its stratum."""
        mass = w * self.estimate.sample.counts
        if group is not None:
            part = np.unique(group * (strata.max() + 1) + strata, return_inverse=True)[1]
            w = sum_by(part, mass)[part]
        return np.minimum(ratio(w, sum_by(strata, mass)[strata]), _MOST_LEVERAGE)
