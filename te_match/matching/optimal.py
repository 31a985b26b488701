"""Matching without replacement that minimises the total distance."""

import numpy as np

from te_match.arrays import Bools, Floats, Ints, ranges, sum_by
from te_match.exceptions import LimitError
from te_match.matching.cells import Cells, Members
from te_match.matching.graph import linked_sets
from te_match.matching.grid import diameter, on_grid
from te_match.matching.points import Pairs

MAX_CANDIDATE_PAIRS = 20_000_000
MAX_RIVAL_SLOTS = 50_000

_ROWS_AT_ONCE = 200


def match_optimally(
    cells: Cells, focal_arm: bool, needed: int, tickets: Ints, *, least: int | None = None
) -> Pairs:
    """Fill each unit's first ``least`` slots, then the others, at the least total distance."""
    extent, least = diameter(cells), least or needed
    units = np.flatnonzero(np.isin(cells.of_row, cells.matches(focal_arm, least).source))
    units = units[np.argsort(tickets[units])]
    depth = np.full(len(units), 8 * needed)
    while True:
        pairs, depth = _assign(cells, units, depth, not focal_arm, needed, least, tickets, extent)
        filled = np.bincount(pairs.source, minlength=len(units))
        partial = np.flatnonzero((filled > 0) & (filled < least))
        if not len(partial):
            members = cells.members(tickets)
            source, target = (
                _lowest_tickets(cells, members, tickets, rows)
                for rows in (units[pairs.source], pairs.target)
            )
            return Pairs(source, target, pairs.distance)
        stays = filled > 0
        stays[_emptier_half(partial, filled, cells, units)] = False
        units, depth = units[stays], depth[stays]


def _lowest_tickets(cells: Cells, members: Members, tickets: Ints, rows: Ints) -> Ints:
    """Swap rows for identical ones, so that each cell's lowest tickets are those in use."""
    used, entry = np.unique(rows, return_inverse=True)
    swapped = np.empty_like(used)
    swapped[np.lexsort((tickets[used], cells.of_row[used]))] = members.first(
        *np.unique(cells.of_row[used], return_counts=True)
    )
    return swapped[entry]


def _emptier_half(partial: Ints, filled: Ints, cells: Cells, units: Ints) -> Ints:
    """The partly matched units to leave out, so that their matches can complete the others'."""
    strata = cells.points.stratum
    stratum = np.zeros_like(partial) if strata is None else strata[cells.of_row[units[partial]]]
    order = np.lexsort((filled[partial], stratum))
    stratum = stratum[order]
    place = np.arange(len(order)) - np.searchsorted(stratum, stratum)
    return partial[order][place < np.maximum(1, np.bincount(stratum)[stratum] // 2)]


def _assign(
    cells: Cells,
    units: Ints,
    depth: Ints,
    pool_arm: bool,
    needed: int,
    least: int,
    tickets: Ints,
    extent: float,
) -> tuple[Pairs, Ints]:
    """Solve on each unit's nearest candidates, raising ``depth`` until the optimum is proven.

    Each slot may also take a private stand-in that costs as much as its furthest candidate, so
    no more than any unit outside its list. That relaxes the full problem: a solution that takes
    no stand-in is optimal for it. Once a list is complete, its stand-in means "unmatched".
    """
    members = np.argsort(cells.of_row, kind="stable")
    sizes = cells.points.count.astype(np.intp)
    first = np.cumsum(sizes) - sizes
    by_ticket = np.argsort(tickets)
    pool = cells.pool_of(cells.points[cells.span(pool_arm)])
    while True:
        parts = []
        _check_size(np.minimum(depth, pool.points.count.sum()).sum() * needed)
        for k in np.unique(depth):
            which = np.flatnonzero(depth == k)
            queries = cells.points[cells.of_row[units[which]]]
            found = pool.nearest(queries, int(k), calipers=True, keep_short=True)
            parts.append(found._replace(source=which[found.source]))
        source, target, distance = Pairs.join(parts)
        target = target + cells.span(pool_arm).start
        _check_size(sizes[target].sum() * needed)
        complete = sum_by(source, sizes[target].astype(float), len(units)) < depth
        stand_in = np.zeros(len(units))
        np.maximum.at(stand_in, source, on_grid(distance, extent) + 1)
        stand_in[complete] = np.inf

        entry = np.repeat(np.arange(len(source)), sizes[target])
        column = tickets[members[ranges(first[target], sizes[target])]]
        slot = (source[entry] * needed + np.arange(needed)[:, None]).ravel()
        entry, column = np.tile(entry, needed), np.tile(column, needed)
        cost = on_grid(distance, extent)[entry]
        urgent = np.tile(np.arange(needed) < least, len(units))
        chosen = _solve(slot, column, cost, np.repeat(stand_in, needed), urgent)
        short = (chosen.reshape(-1, needed) < 0).any(axis=1) & ~complete
        chosen = chosen[chosen >= 0]
        pairs = Pairs(source[entry[chosen]], by_ticket[column[chosen]], distance[entry[chosen]])
        if not short.any():
            return pairs.select(np.lexsort((pairs.distance, pairs.source))), depth
        # Their rivals would be next to run short, so they are widened too.
        contested = np.zeros(len(cells), dtype=bool)
        contested[target[short[source]]] = True
        rivals = (np.bincount(source[contested[target]], minlength=len(units)) > 0) & ~complete
        # A list with room for every slot never runs short.
        depth = np.where(rivals, np.minimum(3 * depth, len(units) * needed), depth)


def _solve(row: Ints, column: Ints, cost: Floats, stand_in: Floats, urgent: Bools) -> Ints:
    """The edge that each row takes in a cheapest assignment, or -1 for its stand-in."""
    n_rows = len(stand_in)
    component = linked_sets(row, n_rows + column, n_rows + column.max(initial=0) + 1)[:n_rows]
    # Small components are solved a few at a time, large ones alone.
    block = (np.cumsum(np.bincount(component)) // _ROWS_AT_ONCE)[component]
    order = np.lexsort((column, row, block[row]))
    chosen = np.full(n_rows, -1)
    for edges in np.split(order, np.flatnonzero(np.diff(block[row[order]])) + 1):
        if len(edges):
            rows, local_row = np.unique(row[edges], return_inverse=True)
            columns, local_column = np.unique(column[edges], return_inverse=True)
            taken = _solve_block(
                local_row, local_column, cost[edges], stand_in[rows], urgent[rows], len(columns)
            )
            edges = edges[taken[local_row] == local_column]
            chosen[row[edges]] = edges
    return chosen


def _solve_block(
    row: Ints, column: Ints, cost: Floats, stand_in: Floats, urgent: Bools, n_columns: int
) -> Ints:
    from scipy.sparse import csgraph, csr_matrix

    n_rows = len(stand_in)
    if n_rows > MAX_RIVAL_SLOTS:
        raise LimitError(
            _too_large(f"{n_rows:,} matches are linked by rivalry, over {MAX_RIVAL_SLOTS:,}")
        )
    finite = np.isfinite(stand_in)
    # Dearer than any chain of reassignments that would fill one more slot.
    unmatched = (max(cost.max(), stand_in[finite].max(initial=0)) + 1) * (n_rows + 1)
    own = np.arange(n_rows)
    # The solver takes a weight of zero for a missing edge.
    weights = np.r_[cost, np.where(finite, stand_in, unmatched * (1 + urgent))] + 1
    graph = csr_matrix((weights, (np.r_[row, own], np.r_[column, n_columns + own])))
    return csgraph.min_weight_full_bipartite_matching(graph)[1]


def _check_size(n_pairs: float) -> None:
    if n_pairs > MAX_CANDIDATE_PAIRS:
        raise LimitError(
            _too_large(f"it needs {n_pairs:,.0f} candidate pairs, over {MAX_CANDIDATE_PAIRS:,}")
        )


def _too_large(cause: str) -> str:
    return (
        f"Optimal matching is past its size limit: {cause}. Use assignment='greedy', "
        "or split the problem with exact= or a caliper."
    )
