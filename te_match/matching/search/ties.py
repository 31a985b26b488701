"""Keep only some of the units that tie for a match."""

import numpy as np

from te_match.common.arrays import Ints, ranges
from te_match.matching.search.cells import Cells
from te_match.matching.search.points import Pairs
from te_match.matching.search.pool import tie_limit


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
