"""Nearest-neighbour matching with replacement that keeps only some of the units in a tie."""

import numpy as np

from te_match.common.arrays import Ints, ranges, sum_by
from te_match.matching.search.cells import Cells
from te_match.matching.search.optimal.slots import place_in_run
from te_match.matching.search.points import Pairs
from te_match.matching.search.reservoir import tie_limit


def match_with_replacement(
    cells: Cells,
    subcells: Cells,
    focal_arms: tuple[bool, ...],
    needed: int,
    least: int,
    priorities: Ints,
) -> Pairs:
    """Pairs of each row of the focal arms and its ``needed`` nearest rows of the other arm.

    ``focal_arms`` are the arms that look for matches. Ties go to the rows with the lowest
    ``priorities``. A row gets no match if the strata, the calipers and ``forbid`` allow it fewer
    than ``least``. The search runs between ``cells`` of identical rows, or between ``subcells`` if
    ``forbid`` splits those by group, and its pairs are then expanded to rows.
    """
    if len(subcells) == len(cells):
        by_arm = [subcells.matches(arm, needed, least) for arm in focal_arms]
        return break_ties(subcells, Pairs.join(by_arm), needed, priorities)
    # A cell's subcells all tie, and a focal unit is barred from at most one of them, that of its
    # own group. So only the first ``needed + 1`` by priority can supply its matches.
    can_supply = _rank_in_cell(cells, subcells, priorities) <= needed
    by_arm = []
    for arm in focal_arms:
        offered = np.flatnonzero(can_supply & (subcells.treated != arm))
        source, target, distance = subcells.reservoir_of(subcells.points[offered]).nearest(
            subcells.points[subcells.span(arm)], needed, calipers=True, keep_short=True
        )
        pairs = Pairs(source + subcells.span(arm).start, offered[target], distance)
        n_matches = sum_by(source, subcells.points.count[pairs.target])
        by_arm.append(pairs.select(n_matches[source] >= least))
    return break_ties(subcells, Pairs.join(by_arm), needed, priorities)


def _rank_in_cell(cells: Cells, subcells: Cells, priorities: Ints) -> Ints:
    """Each subcell's rank, from 0, among those of its cell, by the lowest priority of its rows."""
    cell = cells.cell_of(subcells)
    lowest = np.full(len(subcells), priorities.max())
    np.minimum.at(lowest, subcells.of_row, priorities)
    rank = np.empty(len(subcells), dtype=np.intp)
    rank[np.lexsort((lowest, cell))] = place_in_run(cell)
    return rank


def break_ties(cells: Cells, pairs: Pairs, needed: int, priorities: Ints) -> Pairs:
    """Pairs of rows, at most ``needed`` for each focal row, from ``pairs`` of cells with ties.

    A cell is a set of identical rows. A focal row (one that looks for matches) keeps every unit
    that is nearer than its last match. It fills its remaining places from the units tied with that
    last match, taking those with the lowest ``priorities``. Identical rows therefore keep the same
    matches. In ``pairs``, each source's links are adjacent, nearest first.
    """
    members = cells.members(priorities)
    # Expand each target cell to its rows of lowest priority, of which no source can use more than
    # ``needed``. ``start`` and ``length`` mark each source's run of these candidate rows.
    offered = np.minimum(members.size[pairs.target], needed)
    row = members.first(pairs.target, offered)
    source = pairs.source.repeat(offered)
    distance = pairs.distance.repeat(offered)
    start = np.flatnonzero(np.diff(source, prepend=-1))
    length = np.diff(start, append=len(source))
    n_kept = np.minimum(length, needed)

    # Sort each source's candidates: those strictly nearer first, then the tied ones by priority.
    last = distance[start + n_kept - 1].repeat(length)
    tied = tie_limit(distance, cells.points.rounding[source], cells.tolerance) >= last
    sort_key = start.repeat(length) * (priorities.max() + 2) + tied * (priorities[row] + 1)
    kept = np.sort(np.argsort(sort_key)[ranges(start, n_kept)])

    # Give every row of a source cell a copy of that cell's matches.
    n_rows = members.size[source[start]]
    set_size = n_kept.repeat(n_rows)
    entry = kept[ranges((np.cumsum(n_kept) - n_kept).repeat(n_rows), set_size)]
    focal_rows = members.first(source[start], n_rows)
    return Pairs(focal_rows.repeat(set_size), row[entry], distance[entry])
