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
    """One arm's cells, sorted by stratum and then along the line."""

    cell: Ints
    stratum: Ints | None
    value: Floats
    # The rounding error in a comparison with earlier cells, signed by who wins a tie.
    nudge: Floats

    def key(self, shift: float = 0.0) -> np.ndarray:
        """Keys that sort by stratum and then by each cell's value plus ``shift``."""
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
    """The optimal matching without replacement between cells of identical rows on a line.

    Each focal unit (one that looks for matches) has a slot for each match that it needs, and the
    other arm is the reservoir. As many slots as possible are filled, at the least total distance,
    with no pair further apart than ``radius``. On a line, pairs never need to cross, so it is
    enough to choose how many units of each cell are matched, and to pair the two arms in order.

    The largest matchings that lie earliest and latest on the line bound that choice. No pair has a
    choice in both arms, so each arm's units are chosen separately, to be closest to the other arm's
    units in the earliest matching. The result lists a focal cell and a reservoir cell for each
    match.
    """
    direction = _direction(slots)
    focal = _arm(slots, slots.focal_arm, direction)
    reservoir = _arm(slots, not slots.focal_arm, direction)
    filled = np.zeros(len(focal.cell), dtype=np.intp)
    used = np.zeros(len(reservoir.cell), dtype=np.intp)
    for least, most, supply in _problems(slots, focal, reservoir, radius):
        early, late = _extremes(focal, most, reservoir, supply, radius)
        filled += _choose(focal, least, most, early.focal, late.focal, reservoir, early.reservoir)
        no_minimum = np.zeros_like(supply)
        used += _choose(
            reservoir, no_minimum, supply, early.reservoir, late.reservoir, focal, early.focal
        )
    return Filling(
        focal.cell.repeat(filled), reservoir.cell.repeat(used), np.ones(used.sum(), np.intp)
    )


def _problems(slots: Slots, focal: _Arm, reservoir: _Arm, radius: float) -> list[_Problem]:
    """The matching problems to solve: one, or two if units may take more matches than they need.

    A focal unit (one that looks for matches) has a slot for each of the ``slots.needed`` matches
    that it may take, and the reservoir is the other arm. Every unit's first ``slots.least`` slots
    are filled before anybody's further ones. No pair may be further apart than ``radius``.

    A focal cell (set of identical rows) is crowded unless the earliest and the latest largest
    matchings on the line agree in filling all its first slots. In the first problem, the crowded
    cells compete for the scarce reservoir units that they get in the earliest matching, and take no
    more. In the second, the other cells are sure of their first slots, and share the remaining
    units.

    Each problem gives the fewest and the most matches for each focal cell, and the number of units
    that each reservoir cell supplies.
    """
    units = slots.units[focal.cell]
    supply = slots.units[reservoir.cell]
    first_slots = slots.least * units
    if slots.least == slots.needed:
        return [_Problem(np.zeros_like(units), first_slots, supply)]
    early, late = _extremes(focal, first_slots, reservoir, supply, radius)
    certain = np.bincount(early.focal[early.focal == late.focal], minlength=len(units))
    crowded = certain < first_slots
    scarce = np.bincount(early.reservoir[crowded[early.focal]], minlength=len(supply))
    return [
        _Problem(np.zeros_like(units), first_slots * crowded, scarce),
        _Problem(first_slots * ~crowded, slots.needed * units * ~crowded, supply - scarce),
    ]


def _direction(slots: Slots) -> int:
    """1 or -1: the way to run along the line, chosen so that a change of sign decides no tie.

    It leads from the cell with the lowest priority to the next by priority that lies elsewhere.
    """
    value = slots.cells.points.coordinates[:, 0]
    priority = slots.cell_priority
    offset = value - value[priority.argmin()]
    return -1 if offset[np.where(offset != 0, priority, priority.max() + 1).argmin()] < 0 else 1


def _arm(slots: Slots, arm: bool, direction: int) -> _Arm:
    """An arm's cells that take part, along the line times ``direction``, which is 1 or -1."""
    cell = slots.cells_of(arm)[::direction]
    points = slots.cells.points[cell]
    value = points.coordinates[:, 0] * direction
    error = 4 * points.rounding + METRIC_ROUNDING * np.abs(np.diff(value, prepend=value[:1]))
    stratum = None if points.stratum is None else points.stratum * direction
    return _Arm(cell, stratum, value, np.where(slots.cell_priority[cell] % 2, error, -error))


def _extremes(
    focal: _Arm, demand: Ints, reservoir: _Arm, supply: Ints, radius: float
) -> tuple[_Matching, _Matching]:
    """The two largest matchings that lie earliest and latest along the line.

    Between them, the two matchings bound where each pair of an optimal matching can lie. A cell is
    a set of identical rows. Each ``focal`` cell wants ``demand`` units as matches, each
    ``reservoir`` cell has ``supply`` units to give, and no pair may be further apart than
    ``radius``. So a focal cell may use one range of the sorted reservoir units, and a greedy sweep
    from either end finds a largest matching. Each matching lists its pairs in order, as places
    among the two arms' cells.
    """
    place = np.arange(len(supply)).repeat(supply)
    keys = reservoir.key()[place]
    start = np.searchsorted(keys, focal.key(-radius))
    stop = np.searchsorted(keys, focal.key(radius), side="right")
    early = _sweep(start, stop, demand)
    # The same sweep on the mirrored line, whose result is mirrored back below.
    late = _sweep(len(keys) - stop[::-1], len(keys) - start[::-1], demand[::-1])
    return (
        _Matching(early.focal, place[early.reservoir]),
        _Matching(len(demand) - 1 - late.focal[::-1], place[::-1][late.reservoir[::-1]]),
    )


def _sweep(starts: Ints, stops: Ints, demand: Ints) -> _Matching:
    """A largest matching of ranges to places: each range in turn takes its first free places.

    A range stands for some identical units that look for matches, and its places are the sorted
    units of the other arm that are near enough. Range i runs from ``starts[i]`` to just before
    ``stops[i]``, and wants ``demand[i]`` places. Both ends ascend with i, so this greedy rule is
    optimal (Glover's rule for convex bipartite graphs). The result lists each pair's range and
    place.
    """
    ends = []
    free = 0  # the first place that no earlier range has taken or passed
    for start, stop, n_places in zip(starts.tolist(), stops.tolist(), demand.tolist(), strict=True):
        free = (start if start > free else free) + n_places
        if free > stop:
            free = stop
        ends.append(free)
    end = np.array(ends, dtype=np.intp)
    first = np.maximum(starts, np.r_[0, end[:-1]])
    return _Matching(np.arange(len(end)).repeat(end - first), ranges(first, end - first))


def _choose(
    arm: _Arm, least: Ints, most: Ints, earliest: Ints, latest: Ints, other: _Arm, anchors: Ints
) -> Ints:
    """How many units to take from each cell of an arm, for the least distance to fixed partners.

    A cell is a set of identical rows. The units taken are paired in order along the line with those
    partners, the anchors. This is dynamic programming in one pass. The least cost so far is convex
    in the number of units taken, so ``Slopes`` keeps only its slopes: the extra cost of taking each
    optional unit (one beyond its cell's ``least``). Whenever a unit must be taken, the unit with
    the lowest slope is taken. Whenever a unit must be refused, the unit with the highest slope is
    refused.

    Parameters
    ----------
    least, most : array
        The fewest and the most units that each cell may give.
    earliest, latest : array
        Each pair's cell of ``arm`` in the largest matchings that lie earliest and latest.
    anchors : array
        Each pair's cell of the ``other`` arm, in order.
    """
    if_early = np.bincount(earliest, minlength=len(least))
    if_late = np.bincount(latest, minlength=len(least))
    if np.array_equal(if_early, if_late):
        return if_early
    # Up to any cell, at least as many units must be taken as in the latest matching, and at least
    # as many refused as in the earliest. These bounds enforce the calipers and the strata.
    to_take = _rises_of_running_maximum(if_late - least)
    to_refuse = _rises_of_running_maximum(most - if_early)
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


def _rises_of_running_maximum(steps: Ints) -> Ints:
    """By how much each step lifts the running total above its highest so far."""
    return np.diff(np.maximum.accumulate(np.r_[0, np.cumsum(steps)]))
