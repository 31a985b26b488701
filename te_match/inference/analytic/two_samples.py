"""The textbook variances of a crude comparison, in which each arm's mean is its own units' mean.

A unit's term in the error of its arm's mean is its share of the arm's weight, times its outcome
less that mean. For a pseudo-outcome the squares of those terms sum to Greenwood's variance, or to
the robust variance of a Cox or a Poisson model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_match.common.arrays import Bools, Floats, dot
from te_match.data.sample import Clusters
from te_match.estimation.estimate import Estimate
from te_match.inference.analytic.small_samples import one_more_event, steadied_terms
from te_match.inference.diagnosis import FEW_EVENTS
from te_match.inference.influence import Influence, Units


@dataclass(frozen=True, eq=False)
class TwoSamples:
    """A crude estimate as a sum of influence terms, one for each unit."""

    estimate: Estimate
    clusters: Clusters | None

    @cached_property
    def units(self) -> Units:
        counts = self.estimate.sample.counts
        if self.clusters is None:
            return Units(counts)
        return Units(counts, self.clusters.codes, are_clusters=True, strata=self.clusters.stratum)

    @property
    def is_survey(self) -> bool:
        """Whether there are sampling weights or clusters, so that the variance is a survey's."""
        return self.clusters is not None or self.estimate.sample.sampling_weights is not None

    @property
    def is_welch(self) -> bool:
        """Whether it compares plain means of a measurement, as Welch's test does."""
        outcome = self.estimate.outcome
        return not self.is_survey and outcome.statistic is None and not outcome.is_binary

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """A linear combination of the arms' means, with its influence terms, variance and df.

        ``slopes`` has the coefficients of the treated (True) and the controls' (False) mean.
        ``members`` marks the treated units of a subgroup, which is compared with its own controls.

        Plain means have Welch's variance and degrees of freedom, and other statistics the normal
        distribution. With weights or clusters the variance is that of a survey, and the degrees of
        freedom are Satterthwaite's, which are few if a few units or clusters carry an arm.
        """
        estimate = self.estimate
        design = estimate.design if members is None else estimate.design.among(members)
        sample = estimate.sample
        shares = design.unit_weights / design.n_focal
        weights = shares * np.where(sample.treated, slopes[True], slopes[False])
        values = estimate.outcome.values - estimate.level
        terms = np.zeros(len(sample))
        in_arms = [(shares > 0) & (sample.treated == arm) for arm in (True, False)]
        centres = [dot(sample.counts[rows] * shares[rows], values[rows]) for rows in in_arms]
        if estimate.outcome.centres is not None:
            centres = [centre - estimate.level for centre in estimate.outcome.centres]
        for rows, centre in zip(in_arms, centres, strict=True):
            terms[rows] = weights[rows] * (values[rows] - centre)
        value = estimate.sum_of_means(slopes, members)
        if min(map(self._n_independent, in_arms)) < 2:
            return Influence(value, terms, weights, np.nan, np.nan)
        df = np.inf
        if self.is_welch:
            terms, df = self._as_welch(terms, in_arms)
        elif self.is_survey:
            _, df = steadied_terms(terms, weights, sample.treated, self.units, 1.0)
            # Within a survey's strata, `Units` makes this correction itself.
            if self.units.strata is None:
                n_sampled = self._n_independent(np.ones(len(sample), dtype=bool))
                terms *= np.sqrt(n_sampled / (n_sampled - 1))
        variance = self.units.variance(terms)
        # An arm without events has no spread, and the textbook formulas would take it as certain.
        if self._has_few_events(in_arms):
            variance += one_more_event(estimate.outcome, weights, sample.treated, sample.counts)
        return Influence(value, terms, weights, variance, df)

    def _n_independent(self, rows: Bools) -> float:
        """The number of clusters among these rows, or without clusters the number of units."""
        if self.clusters is None:
            return float(self.estimate.sample.counts[rows].sum())
        return float(np.count_nonzero(np.bincount(self.clusters.codes[rows])))

    def _as_welch(self, terms: Floats, in_arms: list[Bools]) -> tuple[Floats, float]:
        """The terms, scaled so that each arm's variance is unbiased, and Welch's df for them."""
        counts = self.estimate.sample.counts
        scaled = terms.copy()
        variances = np.zeros(2)
        df_by_arm = np.array([counts[rows].sum() - 1 for rows in in_arms])
        for place, rows in enumerate(in_arms):
            scaled[rows] *= np.sqrt(1 + 1 / df_by_arm[place])
            variances[place] = dot(counts[rows], scaled[rows] ** 2)
        if not variances.any():
            return scaled, float(df_by_arm.min())
        return scaled, float(1 / np.sum((variances / variances.sum()) ** 2 / df_by_arm))

    def _has_few_events(self, in_arms: list[Bools]) -> bool:
        """Whether an arm has so few units with the event, or without it, that the fit warns."""
        counts = self.estimate.sample.counts
        return any(
            counts[rows & has_event].sum() < FEW_EVENTS
            for has_event in self.estimate.outcome.possibly_rare.values()
            for rows in in_arms
        )
