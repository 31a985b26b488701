"""Optimal matching on a line, in one pass over each sorted arm.

Uncrossing two pairs raises neither their total distance nor the longer of the two, so it is
enough to choose who is matched and then pair the two arms in order.

A sweep from each end finds a largest matching, and with it the earliest and the latest partners
that the k-th pair can have. No pair has a choice on both sides, or the two sweeps could be spliced
into a larger matching. So each arm is chosen alone, against fixed *anchors* in the other.
"""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, ranges
from te_match.matching.search.indexes import lexical_key
from te_match.matching.search.optimal.line_costs import Slopes
from te_match.matching.search.optimal.slots import Filling, Slots
from te_match.matching.search.reservoir import METRIC_ROUNDING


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


class _Problem(NamedTuple):
    """Each focal cell gets from ``least`` to ``most`` units, of the reservoir cells' ``supply``."""

    least: Ints
    most: Ints
    supply: Ints


def fill_on_line(slots: Slots, radius: float) -> Filling:
    direction = _direction(slots)
    focal = _arm(slots, slots.focal_arm, direction)
    reservoir = _arm(slots, not slots.focal_arm, direction)
    filled = np.zeros(len(focal.cell), dtype=np.intp)
    used = np.zeros(len(reservoir.cell), dtype=np.intp)
    for least, most, supply in _problems(slots, focal, reservoir, radius):
        early, late = _extremes(focal, most, reservoir, supply, radius)
        filled += _choose(focal, least, most, early.focal, late.focal, reservoir, early.reservoir)
        none = np.zeros_like(supply)
        used += _choose(
            reservoir, none, supply, early.reservoir, late.reservoir, focal, early.focal
        )
    return Filling(
        focal.cell.repeat(filled), reservoir.cell.repeat(used), np.ones(used.sum(), np.intp)
    )


def _problems(slots: Slots, focal: _Arm, reservoir: _Arm, radius: float) -> list[_Problem]:
    """One problem, or two if each unit's first slots come before anybody's further ones."""
    units = slots.units[focal.cell]
    supply = slots.units[reservoir.cell]
    first_slots = slots.least * units
    if slots.least == slots.needed:
        return [_Problem(np.zeros_like(units), first_slots, supply)]
    # Units that compete even for their first slots get no more; the rest are sure of those.
    early, late = _extremes(focal, first_slots, reservoir, supply, radius)
    certain = np.bincount(early.focal[early.focal == late.focal], minlength=len(units))
    crowded = certain < first_slots
    scarce = np.bincount(early.reservoir[crowded[early.focal]], minlength=len(supply))
    return [
        _Problem(np.zeros_like(units), first_slots * crowded, scarce),
        _Problem(first_slots * ~crowded, slots.needed * units * ~crowded, supply - scarce),
    ]


def _direction(slots: Slots) -> int:
    """Let the tickets say which way the line runs, so that its sign cannot decide a tie."""
    value = slots.cells.points.coordinates[:, 0]
    ticket = slots.cell_ticket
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
    ends = []
    free = 0
    for start, stop, wanted in zip(starts.tolist(), stops.tolist(), demand.tolist(), strict=True):
        free = (start if start > free else free) + wanted
        if free > stop:
            free = stop
        ends.append(free)
    end = np.array(ends, dtype=np.intp)
    first = np.maximum(starts, np.r_[0, end[:-1]])
    return _Matching(np.arange(len(end)).repeat(end - first), ranges(first, end - first))


def _choose(
    arm: _Arm, least: Ints, most: Ints, earliest: Ints, latest: Ints, other: _Arm, anchors: Ints
) -> Ints:
    """How many units to take from each cell, so that they are closest to the anchors.

    ``earliest`` and ``latest`` are this arm's places in the two extreme matchings, and ``anchors``
    are places in the ``other`` arm.
    """
    if_early = np.bincount(earliest, minlength=len(least))
    if_late = np.bincount(latest, minlength=len(least))
    if np.array_equal(if_early, if_late):
        return if_early
    # By each cell, at least as many are taken as in the latest matching, and at least as many
    # refused as in the earliest. That is how calipers and the ends of strata come in.
    to_take = _rises_of_record(if_late - least)
    to_refuse = _rises_of_record(most - if_early)
    anchors_before = np.searchsorted(other.key()[anchors], arm.key())
    columns = (arm.value, arm.nudge, least, most - least, to_take, to_refuse, anchors_before)
    # A memoryview gives Python's own numbers, which are quicker in a loop, without a copy.
    cells = zip(*(np.ascontiguousarray(column).data for column in columns), strict=True)

    slopes = Slopes()
    anchor_values = other.value[anchors].tolist()
    n_passed = 0
    taken = []
    for place, (value, nudge, sure, optional, n_take, n_refuse, n_before) in enumerate(cells):
        while n_passed < n_before:
            slopes.pass_anchor(anchor_values[n_passed])
            n_passed += 1
        slopes.pass_units(value, nudge, place, sure, optional)
        for _ in range(n_take):
            taken.append(slopes.take_lowest())
        for _ in range(n_refuse):
            slopes.refuse_highest()
    return least + np.bincount(np.array(taken, dtype=np.intp), minlength=len(least))


def _rises_of_record(steps: Ints) -> Ints:
    """By how much each step lifts the running total above its highest so far."""
    return np.diff(np.maximum.accumulate(np.r_[0, np.cumsum(steps)]))
