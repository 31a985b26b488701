"""The weighted Kaplan-Meier curve of one arm, and the pseudo-outcomes of sums along it.

At the k-th distinct time, let n_k be the weight at risk and d_k the weight that has the event. Then
S_k = Π_{j ≤ k} (1 - d_j / n_j). For θ = Σ c_k S_k, and with A_k = Σ_{j ≥ k} c_j S_j, a unit whose
time is the r-th has

    ∂θ/∂w = Σ_{k ≤ r} A_k d_k / (n_k (n_k - d_k))  -  [it has the event] A_r / (n_r - d_r)

These are cumulative sums, so nothing has the size of the rows times the event times.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Floats, dot, ratio, sum_by


def sums_from_end(values: Floats) -> Floats:
    """For each place, the sum of the values there and later."""
    return np.cumsum(values[::-1], axis=0)[::-1]


@dataclass(frozen=True, eq=False)
class KaplanMeier:
    """Every array has a value for each of the sample's distinct times."""

    times: EventTimes
    at_risk: Floats
    events: Floats
    # The weight at risk less the events, summed apart so that it is exactly 0 if nobody is left.
    survivors: Floats

    @classmethod
    def of(cls, times: EventTimes, weights: Floats) -> "KaplanMeier":
        """``weights`` are whole rows' weights, and 0 outside the arm."""
        events, censored = (
            sum_by(times.rank, weights * kind, len(times.distinct))
            for kind in (times.event, ~times.event)
        )
        later = np.r_[sums_from_end(events + censored)[1:], 0]
        return cls(times, later + censored + events, events, later + censored)

    @cached_property
    def hazard(self) -> Floats:
        return ratio(self.events, self.at_risk)

    @cached_property
    def survival(self) -> Floats:
        return np.asarray(np.cumprod(1 - self.hazard), float)

    @property
    def greenwood_error(self) -> Floats:
        """Greenwood's standard error, which takes the weights for numbers of independent units."""
        return self.survival * np.sqrt(np.cumsum(ratio(self.hazard, self.survivors)))

    def pseudo_outcomes(self, coefficients: Floats) -> Floats:
        """For the sum of the curve times these coefficients; it holds for the arm's own rows."""
        pull = ratio(sums_from_end(coefficients * self.survival), self.survivors)
        rank = self.times.rank
        slopes = np.cumsum(pull * self.hazard)[rank] - self.times.event * pull[rank]
        return dot(coefficients, self.survival) + self.at_risk[0] * slopes
