"""Optimal matching on a line, in one pass over each sorted arm.

Uncrossing two pairs raises neither their total distance nor the longer of the two, so it is
enough to choose who is matched and then pair the two arms in order.

A sweep from each end finds a largest matching, and with it the earliest and the latest partners
that the k-th pair can have. No pair has a choice on both sides, or the two sweeps could be spliced
into a larger matching. So each arm is chosen alone, against fixed *anchors* in the other.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, ranges
from te_match.common.progress import Progress
from te_match.matching.search.indexes import lexical_key
from te_match.matching.search.optimal.slots import Filling, Slots
from te_match.matching.search.reservoir import METRIC_ROUNDING

_CELLS_PER_REPORT = 2**14


class _Arm(NamedTuple):
    """Cells by stratum and then along the line."""

    cell: Ints
    stratum: Ints | None
    value: Floats
    # The rounding error in a comparison with earlier cells, signed by who wins a tie.
    nudge: Floats

    def key(self, shift: float = 0.0) -> np.ndarray:
        value = self.value + shift
        return value if self.stratum is None else lexical_key(self.stratum, value)


class _Matching(NamedTuple):
    """Each pair's places in the two arms, in order."""

    focal: Ints
    reservoir: Ints


def fill_on_line(slots: Slots, radius: float, progress: Progress) -> Filling:
    direction = _direction(slots)
    focal, reservoir = (
        _arm(slots, arm, direction) for arm in (slots.focal_arm, not slots.focal_arm)
    )
    units, supply = slots.units[focal.cell], slots.units[reservoir.cell]
    parts = [(0 * units, slots.least * units, supply)]
    if slots.least < slots.needed:
        # Units that compete even for their first slots get no more; the rest are sure of those.
        early, late = _extremes(focal, slots.least * units, reservoir, supply, radius)
        fixed = np.bincount(early.focal[early.focal == late.focal], minlength=len(units))
        crowded = fixed < slots.least * units
        scarce = np.bincount(early.reservoir[crowded[early.focal]], minlength=len(supply))
        parts = [
            (0 * units, slots.least * units * crowded, scarce),
            (slots.least * units * ~crowded, slots.needed * units * ~crowded, supply - scarce),
        ]
    filled, used = 0 * units, 0 * supply
    for low, high, available in parts:
        early, late = _extremes(focal, high, reservoir, available, radius)
        filled += _choose(
            focal, low, high, early.focal, late.focal, reservoir, early.reservoir, progress
        )
        used += _choose(
            reservoir,
            0 * supply,
            available,
            early.reservoir,
            late.reservoir,
            focal,
            early.focal,
            progress,
        )
    return Filling(
        focal.cell.repeat(filled), reservoir.cell.repeat(used), np.ones(used.sum(), np.intp)
    )


def _direction(slots: Slots) -> int:
    """Let the tickets say which way the line runs, so that its sign cannot decide a tie."""
    value, ticket = slots.cells.points.coordinates[:, 0], slots.cell_ticket
    offset = value - value[ticket.argmin()]
    return -1 if offset[np.where(offset != 0, ticket, ticket.max() + 1).argmin()] < 0 else 1


def _arm(slots: Slots, arm: bool, direction: int) -> _Arm:
    cell = slots.cells_of(arm)[::direction]
    points = slots.cells.points[cell]
    value = points.coordinates[:, 0] * direction
    error = 4 * points.slack + METRIC_ROUNDING * np.abs(np.diff(value, prepend=value[:1]))
    stratum = None if points.stratum is None else points.stratum * direction
    return _Arm(cell, stratum, value, np.where(slots.cell_ticket[cell] % 2, error, -error))


def _extremes(
    focal: _Arm, demand: Ints, reservoir: _Arm, supply: Ints, radius: float
) -> tuple[_Matching, _Matching]:
    """The largest matchings with the earliest and with the latest places."""
    place = np.arange(len(supply)).repeat(supply)
    keys = reservoir.key()[place]
    start = np.searchsorted(keys, focal.key(-radius))
    stop = np.searchsorted(keys, focal.key(radius), side="right")
    early = _sweep(start, stop, demand)
    late = _sweep(len(keys) - stop[::-1], len(keys) - start[::-1], demand[::-1])
    return (
        _Matching(early.focal, place[early.reservoir]),
        _Matching(len(demand) - 1 - late.focal[::-1], place[::-1][late.reservoir[::-1]]),
    )


def _sweep(starts: Ints, stops: Ints, demand: Ints) -> _Matching:
    """Give each range in turn its first free places."""
    ends, free = [], 0
    for start, stop, wanted in zip(starts.tolist(), stops.tolist(), demand.tolist(), strict=True):
        free = (start if start > free else free) + wanted
        if free > stop:
            free = stop
        ends.append(free)
    end = np.array(ends, dtype=np.intp)
    first = np.maximum(starts, np.r_[0, end[:-1]])
    return _Matching(np.arange(len(end)).repeat(end - first), ranges(first, end - first))


def _choose(
    arm: _Arm,
    low: Ints,
    high: Ints,
    earliest: Ints,
    latest: Ints,
    other: _Arm,
    anchors: Ints,
    progress: Progress,
) -> Ints:
    """How many to take from each cell, so that they are closest to the anchors.

    With S(t) taken and A(t) anchors before t, the total distance is the integral of |S - A|. The
    least cost up to t is convex in S(t), so it is held as its ascending slopes, one for each
    optional unit passed. Slopes up to A(t) fall as t advances and the others rise, which never
    reorders them. A new unit's slope is 0, and the lowest slopes are in the end those taken.
    """
    most, fewest = (np.bincount(place, minlength=len(low)) for place in (earliest, latest))
    if np.array_equal(most, fewest):
        return most
    # The calipers, and the end of a stratum, settle the lowest and the highest slopes early.
    n_taken = np.maximum.accumulate(np.r_[0, np.cumsum(fewest - low)])
    n_refused = np.maximum.accumulate(np.r_[0, np.cumsum(high - most)])
    n_anchors = np.searchsorted(other.key()[anchors], arm.key())
    columns = arm.value, arm.nudge, low, high - low, np.diff(n_taken), np.diff(n_refused), n_anchors

    # A slope is stored as the t at which it is 0. In ascending order of slope they are ``used``,
    # ``regretted`` (falling, but still positive), and from the back ``pressing`` (rising, but
    # still negative) and ``spare``. ``owed`` is how many the first two lack to reach A(t).
    used, regretted, spare, pressing = (deque[tuple[float, int]]() for _ in range(4))
    anchor, taken, owed, passed = other.value[anchors].tolist(), [], 0, 0
    for place, (t, nudge, sure, optional, n_take, n_refuse, before) in enumerate(
        zip(*(np.ascontiguousarray(column).data for column in columns), strict=True)
    ):
        while passed < before:
            if owed >= 0 and (pressing or spare):
                zero, unit = (pressing or spare).pop()
                regretted.append((2 * anchor[passed] - zero, unit))
            else:
                owed += 1
            passed += 1
        while regretted and regretted[0][0] < t + nudge:
            used.append(regretted.popleft())
        while pressing and pressing[0][0] < t - nudge:
            spare.append(pressing.popleft())
        owed -= sure + optional if regretted else sure
        (used if regretted else spare).extend([(t, place)] * optional)
        while owed < 0 and (regretted or used):
            zero, unit = (regretted or used).pop()
            pressing.append((2 * t - zero, unit))
            owed += 1
        while owed > 0 and (pressing or spare):
            zero, unit = (pressing or spare).pop()
            regretted.append((2 * t - zero, unit))
            owed -= 1
        while n_take:
            if used or regretted:
                taken.append((used or regretted).popleft()[1])
            else:
                taken.append((pressing or spare).pop()[1])
                owed -= 1
            n_take -= 1
        while n_refuse:
            if spare or pressing:
                (spare or pressing).popleft()
            else:
                (regretted or used).pop()
                owed += 1
            n_refuse -= 1
        if not place % _CELLS_PER_REPORT:
            progress.advance()
    return low + np.bincount(np.array(taken, dtype=np.intp), minlength=len(low))
