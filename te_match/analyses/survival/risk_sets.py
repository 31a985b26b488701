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
    """The total of the rows' ``weights`` whose follow-up ends at each distinct time."""
    return sum_by(times.rank, weights, len(times.distinct))


def staying(times: EventTimes, weights: Floats) -> Floats:
    """The weight that is at risk at each distinct time, and whose follow-up goes on after it.

    ``weights`` has a value for each row. The result is the weight that leaves at any later time,
    less, with delayed entry, the weight that has yet to enter. It is exactly 0 if no row stays.
    """

    def total_staying(values: Floats) -> Floats:
        leaving_later = np.r_[sums_from_end(leaving(times, values))[1:], 0]
        if times.entry is None:
            return leaving_later
        entering = sum_by(times.first_rank, values, len(leaving_later))
        return np.asarray(leaving_later - np.r_[sums_from_end(entering)[1:], 0])

    if times.entry is None:
        return total_staying(weights)
    # Subtracting weights leaves rounding error, but a count of the rows is exact.
    return np.where(total_staying(1.0 * (weights != 0)) > 0, total_staying(weights), 0.0)


def at_risk(times: EventTimes, weights: Floats) -> Floats:
    """The total of the rows' ``weights`` that is at risk at each distinct time."""
    return staying(times, weights) + leaving(times, weights)


def residual_sums(times: EventTimes, has_event: Bools, hazard: Floats, factor: Floats) -> Floats:
    """Each row's weighted martingale residual, ∫ factor dM.

    That is the ``factor`` at the row's own time if it ``has_event``, less the sum of ``factor``
    times ``hazard`` over the times at which it was at risk. Those two have a value for each
    distinct time.
    """
    compensator = np.cumsum(factor * hazard)
    sums = has_event * factor[times.rank] - compensator[times.rank]
    return np.asarray(
        sums if times.entry is None else sums + np.r_[0, compensator][times.first_rank]
    )
