"""One arm's weighted risk of an event over time (Aalen and Johansen 1978), with its derivatives.

At the k-th distinct time, let n_k be the weight at risk, h_k the share of it that has any event,
and g_k the share that has the event of interest. Then

    S_k = Π_{j ≤ k} (1 - h_j)        F_k = Σ_{j ≤ k} S_{j-1} g_j

If no other event competes, F is 1 less Kaplan and Meier's S. With dH and dG a unit's events less
those hazards while it is at risk, its weight moves the risk by

    ∂F_k/∂w = Σ_{j ≤ k} [ S_{j-1} dG_j - (F_k - F_j) dH_j / (1 - h_j) ] / n_j
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_match.analyses.survival import risk_sets
from te_match.analyses.survival.risk_sets import residual_sums, sums_from_end
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, dot, ratio


@dataclass(frozen=True, eq=False)
class Incidence:
    """Every array has a value for each of the sample's distinct times."""

    times: EventTimes
    total_weight: float
    at_risk: Floats
    # The weight at risk less the events, summed apart so that it is exactly 0 if nobody is left.
    survivors: Floats
    hazard: Floats
    cause_hazard: Floats

    @classmethod
    def of(cls, times: EventTimes, weights: Floats) -> "Incidence":
        """``weights`` are whole rows' weights, and 0 outside the arm."""
        events = risk_sets.leaving(times, weights * times.event)
        censored = risk_sets.leaving(times, weights * ~times.event)
        survivors = risk_sets.staying(times, weights) + censored
        at_risk = survivors + events
        hazard = ratio(events, at_risk)
        cause_hazard = ratio(risk_sets.leaving(times, weights * times.is_cause), at_risk)
        return cls(times, float(weights.sum()), at_risk, survivors, hazard, cause_hazard)

    @cached_property
    def survival(self) -> Floats:
        """The chance of no event of any kind."""
        return np.asarray(np.cumprod(1 - self.hazard), float)

    @cached_property
    def risk(self) -> Floats:
        if self.times.others is None:
            return 1 - self.survival
        return np.cumsum(self._survival_before * self.cause_hazard)

    def pseudo_outcomes(self, coefficients: Floats) -> Floats:
        """For the sum of the risks times these coefficients; it holds for the arm's own rows."""
        times = self.times
        later = sums_from_end(coefficients)
        direct = ratio(later * self._survival_before, self.at_risk)
        still_to_come = sums_from_end(coefficients * self.risk) - later * self.risk
        indirect = ratio(still_to_come, self.survivors)
        if times.others is None:
            slopes = residual_sums(times, times.event, self.hazard, direct - indirect)
        else:
            slopes = residual_sums(times, times.is_cause, self.cause_hazard, direct)
            slopes -= residual_sums(times, times.event, self.hazard, indirect)
        return dot(coefficients, self.risk) + self.total_weight * slopes

    def change(self, further_weights: Floats) -> Floats:
        """The first-order change in the risk at every time, if the rows gain these weights."""
        times = self.times
        at_risk = risk_sets.at_risk(times, further_weights)
        events = risk_sets.leaving(times, further_weights * times.event)
        of_cause = risk_sets.leaving(times, further_weights * times.is_cause)
        direct = ratio(of_cause - at_risk * self.cause_hazard, self.at_risk)
        indirect = ratio(events - at_risk * self.hazard, self.survivors)
        return np.cumsum(self._survival_before * direct) - self._times_later_risk(indirect)

    @property
    def rough_error(self) -> Floats:
        """The error if weights were numbers of independent units: Greenwood's, with one cause."""
        steps = self._survival_before * self.cause_hazard
        own = ratio(steps * self._survival_before * (1 - self.cause_hazard), self.at_risk)
        others = ratio(self.hazard, self.survivors)
        squares = self.risk * self._times_later_risk(others)
        squares -= self._times_later_risk(others * self.risk)
        products = self._times_later_risk(ratio(steps, self.at_risk))
        return np.sqrt(np.maximum(np.cumsum(own) + squares - 2 * products, 0))

    @cached_property
    def _survival_before(self) -> Floats:
        return np.r_[1, self.survival[:-1]]

    def _times_later_risk(self, values: Floats) -> Floats:
        """Σ_{j ≤ k} (F_k - F_j) values_j, for each k."""
        return np.cumsum(np.diff(self.risk, prepend=0) * np.r_[0, np.cumsum(values)[:-1]])


def pseudo_outcomes(arms: dict[bool, Incidence], treated: Bools, coefficients: Floats) -> Floats:
    """Each row's own arm's, for the sum of the risks times these coefficients."""
    return np.where(treated, *(arms[arm].pseudo_outcomes(coefficients) for arm in (True, False)))
