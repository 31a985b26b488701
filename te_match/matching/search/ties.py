"""Keep only some of the units that tie for a match."""

import numpy as np

from te_match.common.arrays import Ints, ranges, sum_by
from te_match.matching.search.cells import Cells
from te_match.matching.search.optimal.slots import place_in_run
from te_match.matching.search.points import Pairs
from te_match.matching.search.reservoir import tie_limit


def match_by_ticket(
    cells: Cells, parts: Cells, focal_arms: tuple[bool, ...], needed: int, least: int, tickets: Ints
) -> Pairs:
    """With replacement: each focal row's nearest units, and the lowest tickets among ties.

    ``parts`` are the cells split by the groups of ``forbid``.
    """
    if len(parts) == len(cells):
        found = [parts.matches(arm, needed, least) for arm in focal_arms]
        return break_ties(parts, Pairs.join(found), needed, tickets)
    # A unit is barred from one part of a cell at most, so the others with the lowest tickets do.
    cell, lowest = cells.cell_of(parts), np.full(len(parts), tickets.max())
    np.minimum.at(lowest, parts.of_row, tickets)
    rank = np.empty(len(parts), dtype=np.intp)
    rank[np.lexsort((lowest, cell))] = place_in_run(cell)
    found = []
    for arm in focal_arms:
        offered = np.flatnonzero((rank <= needed) & (parts.treated != arm))
        source, target, distance = parts.reservoir_of(parts.points[offered]).nearest(
            parts.points[parts.span(arm)], needed, calipers=True, keep_short=True
        )
        pairs = Pairs(source + parts.span(arm).start, offered[target], distance)
        units = sum_by(source, parts.points.count[pairs.target])
        found.append(pairs.select(units[source] >= least))
    return break_ties(parts, Pairs.join(found), needed, tickets)


def break_ties(cells: Cells, pairs: Pairs, needed: int, tickets: Ints) -> Pairs:
    """Turn matches between cells into at most ``needed`` matches for each focal row.

    A row keeps every unit nearer than its last match and, of those tied with it, the lowest
    tickets. Identical rows therefore keep the same matches.
    """
    members = cells.members(tickets)
    offered = np.minimum(members.size[pairs.target], needed)
    row = members.first(pairs.target, offered)
    source, distance = pairs.source.repeat(offered), pairs.distance.repeat(offered)
    start = np.flatnonzero(np.diff(source, prepend=-1))
    length = np.diff(start, append=len(source))
    n_kept = np.minimum(length, needed)

    last = distance[start + n_kept - 1].repeat(length)
    tied = tie_limit(distance, cells.points.slack[source], cells.tolerance) >= last
    priority = start.repeat(length) * (tickets.max() + 2) + tied * (tickets[row] + 1)
    kept = np.sort(np.argsort(priority)[ranges(start, n_kept)])

    n_rows = members.size[source[start]]
    set_size = n_kept.repeat(n_rows)
    entry = kept[ranges((np.cumsum(n_kept) - n_kept).repeat(n_rows), set_size)]
    focal_rows = members.first(source[start], n_rows)
    return Pairs(focal_rows.repeat(set_size), row[entry], distance[entry])
