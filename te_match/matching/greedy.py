"""Greedy matching without replacement."""

from dataclasses import replace

import numpy as np

from te_match.arrays import Ints
from te_match.matching.cells import Cells
from te_match.matching.grid import diameter, on_grid
from te_match.matching.points import Pairs

_LIST_ENTRIES = 50_000


def greedy_order(cells: Cells, focal_arm: bool, tickets: Ints) -> Ints:
    """Focal units by the distance to their nearest admissible match, closest first."""
    pairs = cells.matches(focal_arm, 1)
    nearest = np.full(len(cells), np.inf)
    np.minimum.at(nearest, pairs.source, on_grid(pairs.distance, diameter(cells)))
    units = np.flatnonzero(cells.treated[cells.of_row] == focal_arm)
    return units[np.lexsort((tickets[units], nearest[cells.of_row[units]]))]


def match_greedily(cells: Cells, focal_arm: bool, needed: int, tickets: Ints) -> Pairs:
    """Give each focal unit in turn its nearest unused units."""
    queue = greedy_order(cells, focal_arm, tickets)
    extent = diameter(cells)
    # A cell hands out its units in ticket order, from the end of its stretch of ``members``.
    members = np.lexsort((-tickets, cells.of_row))
    left = cells.points.count.astype(np.intp)
    first = np.cumsum(left) - left
    cell_ticket = tickets[members[first + left - 1]]
    pool_cells = cells.of_arm(not focal_arm)
    links: list[tuple[int, int, float]] = []
    depth = 4 * needed
    while len(queue):
        # List the nearest cells still in stock for the next units, until one's list runs out.
        stocked = pool_cells[left[pool_cells] > 0]
        pool = cells.pool_of(replace(cells.points[stocked], count=np.ones(len(stocked))))
        batch = queue[: max(1, max(_LIST_ENTRIES, len(stocked)) // depth)]
        lists = pool.nearest(
            cells.points[cells.of_row[batch]], depth, calipers=True, keep_short=True
        )
        target = stocked[lists.target]
        order = np.lexsort((cell_ticket[target], on_grid(lists.distance, extent), lists.source))
        bounds = np.searchsorted(lists.source[order], np.arange(len(batch) + 1))
        target, distance = target[order], lists.distance[order]
        served = 0
        for unit, start, stop in zip(batch, bounds[:-1], bounds[1:], strict=True):
            open_entries = start + np.flatnonzero(left[target[start:stop]])[:needed]
            picks = [e for e in open_entries for _ in range(min(left[target[e]], needed))][:needed]
            if len(picks) == needed:
                for entry in picks:
                    cell = target[entry]
                    left[cell] -= 1
                    links.append((unit, members[first[cell] + left[cell]], distance[entry]))
            elif stop - start >= depth:
                break
            served += 1
        if served < len(batch) / 4:
            depth *= 2
        queue = queue[served:]
    table = np.array(links).reshape(-1, 3)
    return Pairs(table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2])
