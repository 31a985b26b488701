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
    """One arm's weighted Aalen-Johansen curve, which with one cause is 1 less Kaplan and Meier's.

    Every array has a value for each of the sample's distinct times.
    """

    times: EventTimes
    total_weight: float
    at_risk: Floats
    # The weight at risk less the events, summed apart so that it is exactly 0 if nobody is left.
    survivors: Floats
    # The shares of the weight at risk that have any event, and the event of interest.
    hazard: Floats
    cause_hazard: Floats

    @classmethod
    def of(cls, times: EventTimes, weights: Floats) -> "Incidence":
        """The curve of the arm whose rows have these ``weights``, which are 0 outside the arm.

        A row's weight is the total for all the units that it stands for.
        """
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
        """The chance of having had the event of interest: its cumulative incidence."""
        if self.times.competing is None:
            return 1 - self.survival
        return np.cumsum(self._survival_before * self.cause_hazard)

    def pseudo_outcomes(self, coefficients: Floats) -> Floats:
        """Each row's pseudo-outcome for θ = Σ c_k F_k, a linear combination of the curve's risks.

        F_k is the risk at the k-th distinct time, and c_k is its entry in ``coefficients``. The
        pseudo-outcome is θ + W ∂θ/∂w, where w is the row's weight and W the arm's total: the
        infinitesimal jackknife. It has a meaning only for this arm's rows.

        The derivative is a sum of martingale residuals. An event of interest at time j raises every
        later risk directly. An event of any kind also leaves fewer to have one later, and so lowers
        the risk still to come, Σ_{k ≥ j} c_k (F_k - F_j): the indirect effect.
        """
        times = self.times
        later_coefficients = sums_from_end(coefficients)
        direct = ratio(later_coefficients * self._survival_before, self.at_risk)
        risk_to_come = sums_from_end(coefficients * self.risk) - later_coefficients * self.risk
        indirect = ratio(risk_to_come, self.survivors)
        if times.competing is None:
            derivatives = residual_sums(times, times.event, self.hazard, direct - indirect)
        else:
            derivatives = residual_sums(times, times.is_cause, self.cause_hazard, direct)
            derivatives -= residual_sums(times, times.event, self.hazard, indirect)
        return dot(coefficients, self.risk) + self.total_weight * derivatives

    def change(self, further_weights: Floats) -> Floats:
        """The first-order change in the risk at each distinct time, if the rows gain these weights.

        Bias adjustment uses this to correct a whole curve. ``further_weights`` has a value for each
        row, which may be negative. By the delta method, a hazard changes in proportion to the
        events among the added weight, less the number that the hazard predicts for that weight. The
        change in the hazard of the event of interest moves the risk directly. The change in the
        hazard of any event moves the risk indirectly, by changing how many are left to have an
        event later.
        """
        times = self.times
        at_risk = risk_sets.at_risk(times, further_weights)
        events = risk_sets.leaving(times, further_weights * times.event)
        of_cause = risk_sets.leaving(times, further_weights * times.is_cause)
        direct = ratio(of_cause - at_risk * self.cause_hazard, self.at_risk)
        indirect = ratio(events - at_risk * self.hazard, self.survivors)
        return np.cumsum(self._survival_before * direct) - self._sum_times_risk_since(indirect)

    @property
    def rough_error(self) -> Floats:
        """The risk's standard error at each time, if weights were numbers of independent units.

        It gives the bands their shape between the times at which they are estimated. It comes from
        the delta method, which with one cause gives Greenwood's formula. The hazard of the event of
        interest moves the risk directly, and the hazard of any event moves it indirectly, through
        the survivors. The variance is the sum of the variances of those two parts, less twice their
        covariance.
        """
        steps = self._survival_before * self.cause_hazard
        direct_variance = ratio(
            steps * self._survival_before * (1 - self.cause_hazard), self.at_risk
        )
        greenwood_terms = ratio(self.hazard, self.survivors)
        # Σ_{j ≤ k} (F_k - F_j)² times those terms, with one factor multiplied out.
        indirect_variance = self.risk * self._sum_times_risk_since(greenwood_terms)
        indirect_variance -= self._sum_times_risk_since(greenwood_terms * self.risk)
        covariance = self._sum_times_risk_since(ratio(steps, self.at_risk))
        variance = np.cumsum(direct_variance) + indirect_variance - 2 * covariance
        return np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _survival_before(self) -> Floats:
        return np.r_[1, self.survival[:-1]]

    def _sum_times_risk_since(self, values: Floats) -> Floats:
        """Σ_{j ≤ k} (F_k - F_j) values_j for each k, where F_k is the risk at the k-th time."""
        return np.cumsum(np.diff(self.risk, prepend=0) * np.r_[0, np.cumsum(values)[:-1]])


def pseudo_outcomes(curves: dict[bool, Incidence], treated: Bools, coefficients: Floats) -> Floats:
    """Each row's pseudo-outcome on its own arm's curve, for Σ coefficients_k risk_k over times."""
    return np.where(treated, *(curves[arm].pseudo_outcomes(coefficients) for arm in (True, False)))
