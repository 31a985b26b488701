"""Cox's weighted regression on the treatment alone, with Breslow's rule for ties.

With n¹ and n⁰ the arms' weights at risk, an event at that time falls on a treated unit with the
chance p = e^β n¹ / (e^β n¹ + n⁰). The estimate β makes Σ d p equal the weight of treated events.
"""

import numpy as np
from scipy import special

from te_match.analyses.survival.kaplan_meier import KaplanMeier
from te_match.common.arrays import Bools, Floats, dot, ratio

# No hazard ratio that data can support has a log beyond this.
_LARGEST_LOG = 100.0


def log_hazard_ratio(arms: dict[bool, KaplanMeier]) -> float:
    """Each arm must have an event while the other is at risk."""
    from scipy.optimize import brentq

    treated, control = arms[True], arms[False]
    events = treated.events + control.events
    compared = np.flatnonzero((events > 0) & (treated.at_risk > 0) & (control.at_risk > 0))
    log_odds = np.log(treated.at_risk[compared] / control.at_risk[compared])
    events, seen = events[compared], treated.events[compared].sum()

    def score(log_ratio: float) -> float:
        return float(seen - dot(events, special.expit(log_ratio + log_odds)))

    return float(brentq(score, -_LARGEST_LOG, _LARGEST_LOG, xtol=1e-14))


def weight_derivatives(arms: dict[bool, KaplanMeier], log_ratio: float, treated: Bools) -> Floats:
    """∂β/∂w for each row: its score residual over the information, known as its dfbeta."""
    times, events = arms[True].times, arms[True].events + arms[False].events
    risks = {True: np.exp(log_ratio), False: 1.0}
    total = risks[True] * arms[True].at_risk + arms[False].at_risk
    shares = {arm: ratio(risks[arm] * arms[arm].at_risk, total) for arm in arms}
    baseline, residuals = ratio(events, total), {}
    for arm, surprise in ((True, shares[False]), (False, -shares[True])):
        expected = np.cumsum(surprise * risks[arm] * baseline)
        residuals[arm] = times.event * surprise[times.rank] - expected[times.rank]
    information = dot(events, shares[True] * shares[False])
    return np.where(treated, residuals[True], residuals[False]) / information
