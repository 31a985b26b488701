"""Optimal full matching: every unit joins a set that has a single unit of one arm.

The sets are a minimum-cost edge cover, which reduces to a maximum-weight matching. Each unit could
be covered by the link to its nearest unit of the other arm. Linking two units to each other instead
*saves* their two nearest distances less their own, so the disjoint pairs that save most are found
first, and all others join their nearest.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from te_match.common.arrays import Bools, Floats, Ints, ranges, sum_by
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


def match_fully(cells: Cells, focal_arms: tuple[bool, ...], priorities: Ints) -> Pairs:
    """Pairs of each row of ``focal_arms`` and the other arm's rows in its set, by full matching.

    Optimal full matching puts every unit with an admissible match in a set that has a single unit
    of one arm, at the least total distance. That is a minimum-cost edge cover:

    1. Find each unit's nearest unit of the other arm.
    2. Find the disjoint pairs that save most, compared with both units joining their nearest.
    3. Let every other unit join its nearest, and drop any link that is then not needed.

    ``cells`` are the sets of identical rows, and ``priorities`` ranks the rows to break ties.
    ``focal_arms`` are the arms (True for the treated) whose rows are listed as the pairs' sources.
    A match is admissible if the strata, the calipers and ``forbid`` all allow it. Raises LimitError
    if there are too many pairs to compare.
    """
    radius = cells.open_line_radius
    if radius is None:
        _check_size(cells, _lacks_a_twin(cells))
    members = cells.members(priorities)
    cell_priority = priorities[members.rows[members.start]]
    nearest, partner = _nearest_cells(cells, cell_priority)
    if radius is None:
        first, second = _pairs_in_space(cells, nearest, priorities)
    else:
        first, second = _pairs_on_line(
            cells, members, nearest, cell_priority / len(priorities), radius
        )
    is_unpaired = np.isfinite(nearest)[cells.of_row]
    is_unpaired[first] = False
    is_unpaired[second] = False
    unpaired = members.rows[is_unpaired[members.rows]]
    unpaired, joined = _join_nearest(cells, members, unpaired, partner, nearest, priorities)
    first, second = _stars(np.r_[first, unpaired], np.r_[second, joined], priorities)

    treated = cells.treated[cells.of_row]
    source = np.r_[first, second]
    target = np.r_[second, first]
    pairs = Pairs(source, target, cells.distances(cells.of_row[source], cells.of_row[target]))
    pairs = pairs.select(np.isin(treated[source], focal_arms))
    return pairs.select(np.lexsort((pairs.distance, pairs.source)))


def _join_nearest(
    cells: Cells, members: Members, rows: Ints, partner: Ints, nearest: Floats, priorities: Ints
) -> tuple[Ints, Ints]:
    """These rows, reordered, and for each the row of the other arm whose set it joins.

    In full matching, the ``rows`` that were left unpaired each join their nearest unit. ``partner``
    gives, for each cell (set of identical rows), the nearest cell of the other arm, and ``nearest``
    is the distance to that cell. The rows that chose the same cell are dealt like cards among that
    cell's own rows (``members``), which keeps the sets small. Rows at distance 0 are dealt first,
    and otherwise those with the lowest ``priorities``.
    """
    cell = cells.of_row[rows]
    sort_key = (2 * partner[cell] + (nearest[cell] > 0)) * (priorities.max() + 1) + priorities[rows]
    rows = rows[np.argsort(sort_key)]
    chosen = partner[cells.of_row[rows]]
    return rows, members.rows[members.start[chosen] + place_in_run(chosen) % members.size[chosen]]


def _nearest_cells(cells: Cells, cell_priority: Ints) -> tuple[Floats, Ints]:
    """Each cell's distance to its nearest admissible cell of the other arm, and which that is.

    A cell is a set of identical rows, and a match is admissible if the strata, the calipers and
    ``forbid`` allow it. A cell with no admissible match gets an infinite distance and the filler
    partner 0.

    ``cell_priority`` ranks the cells to break ties. Among tied cells, the one whose priority comes
    next after the choosing cell's own, cyclically, is taken, so that cells with the same ties do
    not all take the same partner.
    """
    source, target, distance = Pairs.join([cells.matches(arm, 1) for arm in (False, True)])
    nearest = np.full(len(cells), np.inf)
    partner = np.zeros(len(cells), dtype=np.intp)
    if len(source):
        heads = np.flatnonzero(np.diff(source, prepend=-1))
        nearest[source[heads]] = distance[heads]
        steps_after = (cell_priority[target] - cell_priority[source]) % (cell_priority.max() + 1)
        # With the target packed into the key, each source's minimum also says which it is.
        lowest = np.minimum.reduceat(steps_after * len(cells) + target, heads)
        partner[source[heads]] = lowest % len(cells)
    return nearest, partner


def _stars(first: Ints, second: Ints, priorities: Ints) -> tuple[Ints, Ints]:
    """The links between the rows ``first`` and ``second``, pruned until they form stars.

    A star is one unit with all its matches, which have no other link: a set of a full matching. If
    the units at both ends of a link have other links, neither needs this link to be in a set, and
    an optimal solution can hold such a link only at the distance 0. Such links are dropped one at a
    time, in the order of their ends' ``priorities`` (each row's rank in a tie), so that the order
    of the rows decides nothing.
    """
    degree = np.bincount(np.r_[first, second], minlength=len(priorities))
    redundant = np.flatnonzero((degree[first] > 1) & (degree[second] > 1))
    ends = priorities[first[redundant]], priorities[second[redundant]]
    # Two units that chose each other have the link twice. All such copies go first.
    keys = np.maximum(*ends) * (priorities.max() + 1) + np.minimum(*ends)
    distinct = redundant[np.unique(keys, return_index=True)[1]]
    is_kept = np.ones(len(first), dtype=bool)
    is_kept[redundant] = False
    is_kept[distinct] = True

    degree = np.bincount(np.r_[first[is_kept], second[is_kept]], minlength=len(priorities))
    redundant = distinct[(degree[first[distinct]] > 1) & (degree[second[distinct]] > 1)]
    n_links = degree.data  # a memoryview, which is quicker in a loop
    for link, one, other in zip(
        redundant.tolist(), first[redundant].tolist(), second[redundant].tolist(), strict=True
    ):
        if n_links[one] > 1 and n_links[other] > 1:
            is_kept[link] = False
            n_links[one] -= 1
            n_links[other] -= 1
    return first[is_kept], second[is_kept]


def _pairs_on_line(
    cells: Cells, members: Members, nearest: Floats, tie_breaker: Floats, radius: float
) -> tuple[Ints, Ints]:
    """The disjoint pairs of rows that save most in a full matching on a line, as two arrays.

    A pair saves its two units' ``nearest`` distances to the other arm, less its own distance. Along
    the sorted line the arms alternate in blocks, and only adjacent blocks can save anything. Across
    the gap between two blocks, the k-th pair to be formed takes the k-th unit from the gap on each
    side. So each unit has one possible pair to its left and one to its right. These form simple
    chains, which dynamic programming solves.

    ``nearest`` and ``tie_breaker`` have an entry for each cell (set of identical rows), and
    ``members`` lists each cell's rows. The tie-breaker, a number in [0, 1), shifts the savings very
    slightly so as to decide between equal totals. The two arrays hold each pair's lower and upper
    row on the line. No pair may be further apart than ``radius``.
    """
    stratum = strata(cells)
    coordinate = cells.points.coordinates[:, 0]
    order = np.lexsort((coordinate, stratum))
    rows = members.first(order, members.size[order])
    cell = order.repeat(members.size[order])
    stratum = stratum[cell]
    value = coordinate[cell]
    after, most = _gaps_between_arms(stratum, cells.treated[cell], value, radius)

    # Every possible pair: its gap, and its two places, which mirror each other in the gap.
    gap = np.arange(len(after)).repeat(most)
    right = ranges(after, most)
    left = 2 * after[gap] - 1 - right
    length = value[right] - value[left]
    saving = nearest[cell[left]] + nearest[cell[right]] - length
    # The tie-breaker, and not rounding error, decides between equal totals.
    error = 100 * (cells.points.rounding[cell[left]] + METRIC_ROUNDING * length)
    saving += error * (tie_breaker[cell[left]] + tie_breaker[cell[right]] - 1)
    # If either unit has an identical match, the pair cannot truly save anything.
    saving[np.minimum(nearest[cell[left]], nearest[cell[right]]) == 0] = 0
    useful = np.flatnonzero(saving > 0)
    formed = useful[_best_in_chains(left[useful], right[useful], saving[useful], len(rows))]
    # The units chosen at a gap are paired in order: the total is the same, and none is too long.
    n_pairs = np.bincount(gap[formed], minlength=len(after))
    return rows[ranges(after - n_pairs, n_pairs)], rows[ranges(after, n_pairs)]


def _gaps_between_arms(
    stratum: Ints, treated: Bools, value: Floats, radius: float
) -> tuple[Ints, Ints]:
    """For each change of arm along a line, the place after it, and how many pairs can span it.

    The units are sorted by stratum and then by ``value``, so the arms alternate in blocks, and a
    gap is the boundary between two blocks. Full matching on a line forms its pairs across these
    gaps. The pairs across a gap are limited by the smaller of its two blocks, and by ``radius``,
    the longest distance allowed. No pair crosses from one stratum to the next.
    """
    starts = np.flatnonzero(np.diff(2 * stratum + treated, prepend=-1))
    sizes = np.diff(starts, append=len(value))
    after = starts[1:]
    most = np.minimum(sizes[:-1], sizes[1:]) * (stratum[after] == stratum[after - 1])
    if np.isfinite(radius) and most.any():
        # Paired in order, m pairs fit if, for every k, the k-th unit past the gap has at least m +
        # 1 - k units before the gap within its radius.
        gap = np.arange(len(after)).repeat(most)
        right = ranges(after, most)
        keys = lexical_key(stratum, value)
        furthest = np.searchsorted(keys, lexical_key(stratum[right], value[right] - radius))
        np.minimum.at(most, gap, np.maximum(after[gap] - furthest, 0) + right - after[gap])
    return after, most


def _best_in_chains(left: Ints, right: Ints, saving: Floats, n_units: int) -> list[int]:
    """The numbers of the disjoint pairs whose total ``saving`` is largest.

    Pair i joins the units ``left[i]`` and ``right[i]``, out of ``n_units``, and forming it lowers
    the total distance of a full matching by ``saving[i]``. A unit is the right end of at most one
    pair and the left end of at most one later pair, so the pairs form chains. This is dynamic
    programming for a maximum-weight matching on a path: a forward pass finds what each pair adds,
    and a backward pass forms each pair that adds something, unless a later pair has taken one of
    its units.
    """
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


def _pairs_in_space(cells: Cells, nearest: Floats, priorities: Ints) -> tuple[Ints, Ints]:
    """The disjoint pairs of rows that save most in a full matching, as two arrays.

    A pair of a treated unit and a control saves their two ``nearest`` distances to the other arm,
    less its own distance. ``nearest`` is given for each cell of identical rows. A unit with an
    identical match, or with none, can save nothing and is left out. Each stratum is then one linear
    assignment problem, of which the pairs with a positive saving are kept. The rows enter it in the
    order of their ``priorities``, so that the data's order decides no tie. The two arrays hold the
    two rows of each pair, and either array may hold rows of either arm.
    """
    from scipy.optimize import linear_sum_assignment

    is_contested = (nearest > 0) & np.isfinite(nearest)
    _check_size(cells, is_contested)
    rows = np.flatnonzero(is_contested[cells.of_row])
    if not len(rows):
        return rows, rows
    stratum_and_arm = (2 * strata(cells) + cells.treated)[cells.of_row[rows]]
    order = np.lexsort((priorities[rows], stratum_and_arm))
    rows = rows[order]
    stratum_and_arm = stratum_and_arm[order]
    # For each stratum: where its controls start, where its treated start, and where they stop.
    bounds = np.searchsorted(
        stratum_and_arm, 2 * np.unique(stratum_and_arm // 2)[:, None] + np.arange(3)
    )
    step = np.median(nearest[cells.of_row[rows]]) / _STEPS_IN_A_LINK
    firsts = [rows[:0]]
    seconds = [rows[:0]]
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
    """The table of assignment costs between two lists of cells: minus what each pair saves.

    The table is for full matching. It has a row for each of ``first`` and a column for each of
    ``second``, which are cells (sets of identical rows) of opposite arms. A pair saves its two
    cells' ``nearest`` distances to the other arm, less its own distance. The cost is 0 if the pair
    saves nothing, is outside a caliper (``box``) or is within a forbidden group. Costs are rounded
    to whole multiples of ``step`` and given in that unit, so that equal totals are exactly equal.
    The table is filled in blocks of rows, to save memory.
    """
    cost = np.empty((len(first), len(second)))
    others = cells.points[second]
    n_rows = max(1, _COSTS_AT_ONCE // len(second))
    for block in (slice(start, start + n_rows) for start in range(0, len(first), n_rows)):
        points = cells.points[first[block]]
        negated = cdist(points.coordinates, others.coordinates)
        negated -= nearest[first[block], None] + nearest[second]
        if points.box is not None:
            negated[cdist(points.box, others.box, "chebyshev") > CALIPER_EDGE] = 0
        if points.group is not None:
            negated[points.shares_group(others)] = 0
        cost[block] = np.rint(np.minimum(negated, 0) / step)
    return cost


def _lacks_a_twin(cells: Cells) -> np.ndarray:
    """Whether each cell has no identical cell in the other arm, by merging the arms' cells."""
    one_arm = np.zeros(len(cells), dtype=bool)
    place = collapse(replace(cells.points, group=None), one_arm, 0.0, np.inf).of_row
    n_treated = np.bincount(place, cells.treated)
    return ((n_treated == 0) | (n_treated == np.bincount(place)))[place]


def _check_size(cells: Cells, is_contested: np.ndarray) -> None:
    """Raise a LimitError if full matching would compare too many treated-control pairs.

    The limits apply to the pairs in the assignment problems, one for each stratum, that full
    matching solves. ``is_contested`` marks the cells (sets of identical rows) whose units enter
    those problems; a unit with an identical match need not. The number of pairs in the largest
    stratum governs the memory, and the number in all strata together governs the time.
    """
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
