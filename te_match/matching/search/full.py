"""Optimal full matching: every unit joins a set that has a single unit of one arm.

The sets are a cheapest edge cover. Each unit could be covered by the link to its nearest unit of
the other arm. Linking two units to each other instead saves their two nearest distances less their
own, so the disjoint pairs that save most are found first, and all others join their nearest.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from te_match.common.arrays import Floats, Ints, ranges, sum_by
from te_match.common.progress import Progress
from te_match.exceptions import LimitError
from te_match.matching.search.cells import Cells, Members, collapse
from te_match.matching.search.indexes import lexical_key
from te_match.matching.search.optimal.slots import place_in_run, strata
from te_match.matching.search.points import Pairs
from te_match.matching.search.reservoir import CALIPER_EDGE, METRIC_ROUNDING

# For sets that are not on a line: the pairs of a treated unit and a control in one stratum, which
# take 8 bytes each, and in all strata.
MAX_STRATUM_PAIRS = 100_000_000
MAX_TOTAL_PAIRS = 2_000_000_000

# Savings are whole numbers of steps, so that rounding error does not decide between equal totals.
_STEPS_IN_A_LINK = 2.0**32
_COSTS_AT_ONCE = 2**17


def match_fully(cells: Cells, focal_arms: tuple[bool, ...], tickets: Ints) -> Pairs:
    """Link each focal row to the other arm's rows in its set."""
    radius = cells.open_line_radius
    if radius is None:
        _check_size(cells, _lacks_a_twin(cells))
    members = cells.members(tickets)
    cell_ticket = tickets[members.rows[members.start]]
    nearest, partner = _nearest_cells(cells, cell_ticket)
    if radius is None:
        first, second = _pairs_in_space(cells, nearest, tickets)
    else:
        first, second = _pairs_on_line(cells, members, nearest, cell_ticket / len(tickets), radius)
    is_single = np.isfinite(nearest)[cells.of_row]
    is_single[first] = is_single[second] = False

    # The others are dealt round the units of their nearest cell, identical units first.
    single = members.rows[is_single[members.rows]]
    cell = cells.of_row[single]
    turn = (2 * partner[cell] + (nearest[cell] > 0)) * (tickets.max() + 1) + tickets[single]
    single = single[np.argsort(turn)]
    host = partner[cells.of_row[single]]
    joined = members.rows[members.start[host] + place_in_run(host) % members.size[host]]

    treated = cells.treated[cells.of_row]
    first, second = _stars(np.r_[first, single], np.r_[second, joined], tickets)
    source, target = np.r_[first, second], np.r_[second, first]
    pairs = Pairs(source, target, cells.distances(cells.of_row[source], cells.of_row[target]))
    pairs = pairs.select(np.isin(treated[source], focal_arms))
    return pairs.select(np.lexsort((pairs.distance, pairs.source)))


def _nearest_cells(cells: Cells, cell_ticket: Ints) -> tuple[Floats, Ints]:
    """Each cell's distance to its nearest admissible cell, and which that is, by lot among ties."""
    source, target, distance = Pairs.join([cells.matches(arm, 1) for arm in (False, True)])
    nearest, partner = np.full(len(cells), np.inf), np.zeros(len(cells), dtype=np.intp)
    if len(source):
        heads = np.flatnonzero(np.diff(source, prepend=-1))
        nearest[source[heads]] = distance[heads]
        # The next ticket after a cell's own wins, so that tied cells do not all choose the same.
        turn = (cell_ticket[target] - cell_ticket[source]) % (cell_ticket.max() + 1)
        lowest = np.minimum.reduceat(turn * len(cells) + target, heads)
        partner[source[heads]] = lowest % len(cells)
    return nearest, partner


def _stars(first: Ints, second: Ints, tickets: Ints) -> tuple[Ints, Ints]:
    """Drop, by lot, the links whose ends both have another. They join identical units."""
    degree = np.bincount(np.r_[first, second], minlength=len(tickets))
    redundant = np.flatnonzero((degree[first] > 1) & (degree[second] > 1))
    ends = tickets[first[redundant]], tickets[second[redundant]]
    # Two units that chose each other have the link twice. All such copies go first.
    keys = np.maximum(*ends) * (tickets.max() + 1) + np.minimum(*ends)
    distinct = redundant[np.unique(keys, return_index=True)[1]]
    is_kept = np.ones(len(first), dtype=bool)
    is_kept[redundant], is_kept[distinct] = False, True
    degree = np.bincount(np.r_[first[is_kept], second[is_kept]], minlength=len(tickets))
    redundant = distinct[(degree[first[distinct]] > 1) & (degree[second[distinct]] > 1)]
    links = degree.data
    for link, one, other in zip(
        *(v.tolist() for v in (redundant, first[redundant], second[redundant])), strict=True
    ):
        if links[one] > 1 and links[other] > 1:
            is_kept[link] = False
            links[one] -= 1
            links[other] -= 1
    return first[is_kept], second[is_kept]


def _pairs_on_line(
    cells: Cells, members: Members, nearest: Floats, lots: Floats, radius: float
) -> tuple[Ints, Ints]:
    """Along the line, the arms alternate in blocks, and only adjacent blocks can save anything.

    Across a gap, the k-th pair to be formed takes the k-th unit from the gap on each side. So each
    unit has one possible pair to its left and one to its right, and these form simple chains.
    """
    stratum, coordinate = strata(cells), cells.points.coordinates[:, 0]
    order = np.lexsort((coordinate, stratum))
    rows, cell = members.first(order, members.size[order]), order.repeat(members.size[order])
    stratum, value = stratum[cell], coordinate[cell]
    starts = np.flatnonzero(np.diff(2 * stratum + cells.treated[cell], prepend=-1))
    sizes, after = np.diff(starts, append=len(rows)), starts[1:]
    most = np.minimum(sizes[:-1], sizes[1:]) * (stratum[after] == stratum[after - 1])
    if np.isfinite(radius) and most.any():
        # Paired in order, m pairs fit if the k-th unit past the gap reaches m + 1 - k before it.
        gap, right = np.arange(len(after)).repeat(most), ranges(after, most)
        keys = lexical_key(stratum, value)
        reached = np.searchsorted(keys, lexical_key(stratum[right], value[right] - radius))
        np.minimum.at(most, gap, np.maximum(after[gap] - reached, 0) + right - after[gap])

    gap, right = np.arange(len(after)).repeat(most), ranges(after, most)
    left = 2 * after[gap] - 1 - right
    length = value[right] - value[left]
    saving = nearest[cell[left]] + nearest[cell[right]] - length
    # The lottery, and not rounding error, decides between equal totals.
    error = 100 * (cells.points.slack[cell[left]] + METRIC_ROUNDING * length)
    saving += error * (lots[cell[left]] + lots[cell[right]] - 1)
    saving[np.minimum(nearest[cell[left]], nearest[cell[right]]) == 0] = 0
    useful = np.flatnonzero(saving > 0)
    formed = useful[_best_in_chains(left[useful], right[useful], saving[useful], len(rows))]
    n_pairs = np.bincount(gap[formed], minlength=len(after))
    return rows[ranges(after - n_pairs, n_pairs)], rows[ranges(after, n_pairs)]


def _best_in_chains(left: Ints, right: Ints, saving: Floats, n_units: int) -> list[int]:
    """The disjoint pairs that save most, when each comes after the one that it may displace."""
    # What a unit's pair to the left saves, net of the pairs that it would displace in turn.
    net = np.zeros(n_units).data
    pairs = list(zip(left.tolist(), right.tolist(), saving.tolist(), strict=True))
    for one, other, saved in pairs:
        if saved > net[one]:
            net[other] = saved - net[one]
    formed = []
    for number in range(len(pairs) - 1, -1, -1):
        one, other, _ = pairs[number]
        if net[other] > 0:
            formed.append(number)
            net[one] = 0
    return formed


def _pairs_in_space(cells: Cells, nearest: Floats, tickets: Ints) -> tuple[Ints, Ints]:
    """One assignment problem for each stratum. A unit with an identical match saves nothing."""
    from scipy.optimize import linear_sum_assignment

    is_contested = (nearest > 0) & np.isfinite(nearest)
    _check_size(cells, is_contested)
    rows = np.flatnonzero(is_contested[cells.of_row])
    if not len(rows):
        return rows, rows
    side = (2 * strata(cells) + cells.treated)[cells.of_row[rows]]
    order = np.lexsort((tickets[rows], side))
    rows, side = rows[order], side[order]
    bounds = np.searchsorted(side, 2 * np.unique(side // 2)[:, None] + np.arange(3))
    step = np.median(nearest[cells.of_row[rows]]) / _STEPS_IN_A_LINK
    firsts, seconds = [rows[:0]], [rows[:0]]
    with Progress("Full matching", len(bounds)) as progress:
        for start, middle, stop in bounds:
            # The solver would copy a table with more rows than columns.
            fewer, more = sorted((rows[start:middle], rows[middle:stop]), key=len)
            if len(fewer):
                cost = _negated_savings(
                    cells, nearest, cells.of_row[fewer], cells.of_row[more], step
                )
                one, other = linear_sum_assignment(cost)
                saves = cost[one, other] < 0
                firsts.append(fewer[one[saves]])
                seconds.append(more[other[saves]])
            progress.advance()
    return np.concatenate(firsts), np.concatenate(seconds)


def _negated_savings(
    cells: Cells, nearest: Floats, first: Ints, second: Ints, step: float
) -> Floats:
    cost, others = np.empty((len(first), len(second))), cells.points[second]
    n_rows = max(1, _COSTS_AT_ONCE // len(second))
    for block in (slice(start, start + n_rows) for start in range(0, len(first), n_rows)):
        own = cells.points[first[block]]
        extra = cdist(own.coordinates, others.coordinates)
        extra -= nearest[first[block], None] + nearest[second]
        if own.box is not None:
            extra[cdist(own.box, others.box, "chebyshev") > CALIPER_EDGE] = 0
        if own.group is not None:
            extra[own.shares_group(others)] = 0
        cost[block] = np.rint(np.minimum(extra, 0) / step)
    return cost


def _lacks_a_twin(cells: Cells) -> np.ndarray:
    """The cells with no identical cell in the other arm, found without a search."""
    one_arm = np.zeros(len(cells), dtype=bool)
    place = collapse(replace(cells.points, group=None), one_arm, 0.0, np.inf).of_row
    n_treated = np.bincount(place, cells.treated)
    return ((n_treated == 0) | (n_treated == np.bincount(place)))[place]


def _check_size(cells: Cells, is_contested: np.ndarray) -> None:
    units = cells.points.count * is_contested
    controls, treated = (
        sum_by(strata(cells), units * (cells.treated == arm)) for arm in (False, True)
    )
    for n_pairs, limit, where in (
        ((controls * treated).max(), MAX_STRATUM_PAIRS, "at once"),
        ((controls * treated).sum(), MAX_TOTAL_PAIRS, "over all strata"),
    ):
        if n_pairs > limit:
            raise LimitError(
                f"Full matching would compare {n_pairs:,.0f} pairs of a treated unit and a control "
                f"{where}, and its limit is {limit:,}. It has none on a score alone, without "
                "forbid=. Or split the problem with exact= or coarsen=."
            )
