"""Cox's weighted regression on the treatment alone, with Breslow's rule for ties.

With n¹ and n⁰ the arms' weights at risk, an event at that time falls on a treated unit with the
chance p = e^β n¹ / (e^β n¹ + n⁰). The estimate β makes Σ d p equal the weight of treated events.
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
    """Each arm must have an event while the other is at risk."""

    times: EventTimes
    # The rows whose events count. Any other row's follow-up just ends.
    ends: Bools
    treated: Bools
    # Each unit's weight, and the number of units in each row.
    weights: Floats
    counts: Floats

    @cached_property
    def log_ratio(self) -> float:
        from scipy.optimize import brentq

        at_risk = self._at_risk
        compared = np.flatnonzero((self._events > 0) & (at_risk[True] > 0) & (at_risk[False] > 0))
        log_odds = np.log(at_risk[True][compared] / at_risk[False][compared])
        events = self._events[compared]
        seen = risk_sets.leaving(self.times, self._mass * self.ends * self.treated)[compared].sum()

        def score(log_ratio: float) -> float:
            return float(seen - dot(events, special.expit(log_ratio + log_odds)))

        return float(brentq(score, -_LARGEST_LOG, _LARGEST_LOG, xtol=1e-14))

    @property
    def weight_derivatives(self) -> Floats:
        """∂β/∂w for each row: its score residual over the information, known as its dfbeta."""
        return self._score_residuals(1.0) / float(self._information.sum())

    def trend(self, clusters: Ints | None) -> float:
        """The z score of a log ratio that rises with time (Grambsch and Therneau 1994).

        As in R's cox.zph, time is measured by both arms' Kaplan-Meier curve. The variance is the
        robust one, since the weights are not numbers of units.
        """
        hazard = ratio(self._events, self._at_risk[True] + self._at_risk[False])
        elapsed = 1 - np.r_[1, np.cumprod(1 - hazard)[:-1]]
        if not np.ptp(elapsed[self._information > 0]):
            return 0.0
        elapsed -= np.average(elapsed, weights=self._information)
        terms = self.weights * self._score_residuals(elapsed)
        variance = dot(self.counts, terms**2)
        if clusters is not None:
            totals = sum_by(clusters, self.counts * terms)
            variance = max(variance, dot(totals, totals))
        return float(dot(self.counts, terms) / (np.sqrt(variance) or np.inf))

    def _score_residuals(self, factor: Floats | float) -> Floats:
        """For each row, ∫ factor (its treatment - p) dM."""
        residuals = {}
        for arm in (True, False):
            hazard = ratio(self._events, self._total_risk) * np.exp(self.log_ratio * arm)
            surprise = factor * (arm - self._treated_share) * (self._total_risk > 0)
            residuals[arm] = risk_sets.residual_sums(self.times, self.ends, hazard, surprise)
        return np.where(self.treated, residuals[True], residuals[False])

    @cached_property
    def _mass(self) -> Floats:
        return self.weights * self.counts

    @cached_property
    def _at_risk(self) -> dict[bool, Floats]:
        return {
            arm: risk_sets.at_risk(self.times, self._mass * (self.treated == arm))
            for arm in (True, False)
        }

    @cached_property
    def _events(self) -> Floats:
        return risk_sets.leaving(self.times, self._mass * self.ends)

    @cached_property
    def _total_risk(self) -> Floats:
        return np.asarray(np.exp(self.log_ratio) * self._at_risk[True] + self._at_risk[False])

    @cached_property
    def _treated_share(self) -> Floats:
        return ratio(np.exp(self.log_ratio) * self._at_risk[True], self._total_risk)

    @cached_property
    def _information(self) -> Floats:
        return self._events * self._treated_share * (1 - self._treated_share)
