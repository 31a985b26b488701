"""Who is at risk at each of the sample's distinct times: those with entry < that time ≤ exit.

Everything here is a cumulative sum, so nothing has the size of the rows times the event times.
"""

import numpy as np

from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, sum_by


def sums_from_end(values: Floats) -> Floats:
    """For each place, the sum of the values there and later."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def leaving(times: EventTimes, weights: Floats) -> Floats:
    """The weight whose follow-up ends at each time."""
    return sum_by(times.rank, weights, len(times.distinct))


def staying(times: EventTimes, weights: Floats) -> Floats:
    """The weight at risk at each time whose follow-up goes on. It is exactly 0 if there is none."""

    def total(values: Floats) -> Floats:
        later = np.r_[sums_from_end(leaving(times, values))[1:], 0]
        if times.entry is None:
            return later
        entering = sum_by(times.first_rank, values, len(later))
        return np.asarray(later - np.r_[sums_from_end(entering)[1:], 0])

    if times.entry is None:
        return total(weights)
    return np.where(total(1.0 * (weights != 0)) > 0, total(weights), 0.0)


def at_risk(times: EventTimes, weights: Floats) -> Floats:
    return staying(times, weights) + leaving(times, weights)


def residual_sums(times: EventTimes, ends: Bools, hazard: Floats, factor: Floats) -> Floats:
    """For each row, ∫ factor dM, where M counts its event in ``ends`` less the hazard it ran."""
    cumulative = np.cumsum(factor * hazard)
    sums = ends * factor[times.rank] - cumulative[times.rank]
    return np.asarray(
        sums if times.entry is None else sums + np.r_[0, cumulative][times.first_rank]
    )
