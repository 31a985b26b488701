"""Cox's weighted regression on the treatment alone, with Breslow's rule for ties.

With n¹ and n⁰ the arms' weights at risk, an event at that time falls on a treated unit with the
chance p = e^β n¹ / (e^β n¹ + n⁰). With d the weight of the events at that time, the estimate β
makes Σ d p equal the weight of treated events.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from te_match.analyses.survival import risk_sets
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by

# No hazard ratio that data can support has a log beyond this.
_LARGEST_LOG = 100.0


@dataclass(frozen=True, eq=False)
class Cox:
    """A weighted Cox model of the treatment alone. Each arm needs an event with both at risk."""

    times: EventTimes
    # The rows whose events count. Any other row's follow-up just ends.
    has_event: Bools
    treated: Bools
    # Each unit's weight, and the number of units in each row.
    weights: Floats
    counts: Floats

    @cached_property
    def log_ratio(self) -> float:
        """The log hazard ratio β, treated over control, that maximises the partial likelihood.

        Brent's method finds the root of the score: the weight of the treated events, less the
        weight expected under β. An event falls on the treated with log odds of β plus the log ratio
        of the arms' weights at risk. Only times at which both arms are at risk say anything about
        β.
        """
        from scipy.optimize import brentq

        at_risk = self._at_risk
        compared = np.flatnonzero((self._events > 0) & (at_risk[True] > 0) & (at_risk[False] > 0))
        log_odds = np.log(at_risk[True][compared] / at_risk[False][compared])
        events = self._events[compared]
        treated_events = risk_sets.leaving(
            self.times, self._row_weights * self.has_event * self.treated
        )[compared].sum()

        def score(log_ratio: float) -> float:
            return float(treated_events - dot(events, special.expit(log_ratio + log_odds)))

        return float(brentq(score, -_LARGEST_LOG, _LARGEST_LOG, xtol=1e-14))

    @property
    def weight_derivatives(self) -> Floats:
        """∂β/∂w for each row: its score residual over the information, known as its dfbeta."""
        return self._score_residuals(1.0) / float(self._information.sum())

    def trend(self, clusters: Ints | None) -> float:
        """The z score of a test of proportional hazards, positive if the ratio rises with time.

        It is the score test of Grambsch and Therneau (1994) for an interaction of the treatment
        with time. As in R's cox.zph, time is measured by the fall in the Kaplan-Meier curve of both
        arms together. That measure of time is centred, so that the estimation of the log ratio does
        not affect the score.

        The variance is the robust one, since the weights are not numbers of units. Given each row's
        cluster in ``clusters``, the clustered variance is used if it is larger. The result is 0 if
        the events do not differ in time, or there is no variance.
        """
        hazard = ratio(self._events, self._at_risk[True] + self._at_risk[False])
        transformed_time = 1 - np.r_[1, np.cumprod(1 - hazard)[:-1]]
        if not np.ptp(transformed_time[self._information > 0]):
            return 0.0
        transformed_time -= np.average(transformed_time, weights=self._information)
        terms = self.weights * self._score_residuals(transformed_time)
        variance = dot(self.counts, terms**2)
        if clusters is not None:
            totals = sum_by(clusters, self.counts * terms)
            variance = max(variance, dot(totals, totals))
        return float(dot(self.counts, terms) / (np.sqrt(variance) or np.inf))

    def _score_residuals(self, factor: Floats | float) -> Floats:
        """Each row's score residual, ∫ factor (its treatment - p) dM.

        Here p is the chance that an event falls on a treated unit, and M is the row's martingale:
        its event less its arm's cumulative hazard, by Breslow's estimate. ``factor`` is 1 for the
        residuals of the log hazard ratio. For the test of proportional hazards it is a measure of
        time, with a value for each distinct time.
        """
        residuals = {}
        for arm in (True, False):
            hazard = ratio(self._events, self._total_risk) * np.exp(self.log_ratio * arm)
            centred_treatment = factor * (arm - self._treated_share) * (self._total_risk > 0)
            residuals[arm] = risk_sets.residual_sums(
                self.times, self.has_event, hazard, centred_treatment
            )
        return np.where(self.treated, residuals[True], residuals[False])

    @cached_property
    def _row_weights(self) -> Floats:
        return self.weights * self.counts

    @cached_property
    def _at_risk(self) -> dict[bool, Floats]:
        return {
            arm: risk_sets.at_risk(self.times, self._row_weights * (self.treated == arm))
            for arm in (True, False)
        }

    @cached_property
    def _events(self) -> Floats:
        """The weight of the events at each distinct time."""
        return risk_sets.leaving(self.times, self._row_weights * self.has_event)

    @cached_property
    def _total_risk(self) -> Floats:
        """The weight at risk at each time, with the treated multiplied by the hazard ratio."""
        return np.asarray(np.exp(self.log_ratio) * self._at_risk[True] + self._at_risk[False])

    @cached_property
    def _treated_share(self) -> Floats:
        """The chance that an event at each time falls on a treated unit."""
        return ratio(np.exp(self.log_ratio) * self._at_risk[True], self._total_risk)

    @cached_property
    def _information(self) -> Floats:
        """Each time's contribution to the Fisher information about the log ratio."""
        return self._events * self._treated_share * (1 - self._treated_share)
