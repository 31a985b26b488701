"""From units to slots, and from filled slots to matched sets."""

from dataclasses import replace

import numpy as np

from te_match.common.arrays import Ints
from te_match.common.progress import Progress, slow_step
from te_match.matching.search.cells import Cells
from te_match.matching.search.greedy import serve
from te_match.matching.search.optimal.line import fill_on_line
from te_match.matching.search.optimal.slots import Filling, Slots, place_in_run, strata
from te_match.matching.search.optimal.space import check_size, fill_in_space
from te_match.matching.search.points import Pairs


def match_optimally(
    cells: Cells, focal_arm: bool, needed: int, tickets: Ints, *, least: int | None = None
) -> Pairs:
    """Match as many focal units, and then slots, as can be, at the least total distance.

    With ``least`` above 1, units left short of it are dropped in rounds, so that their matches
    can complete other sets, and come back if unused units could complete theirs. The result is
    then optimal among the units kept.
    """
    least = least or needed
    members = cells.members(tickets)
    slots = Slots(cells, focal_arm, needed, least, members.size, members, tickets)
    if cells.open_line_radius is None:
        check_size(slots)
    focal = cells.treated == focal_arm
    if least > 1:
        has_enough = np.bincount(cells.matches(focal_arm, least).source, None, len(cells)) > 0
        slots = replace(slots, units=slots.units * (has_enough | ~focal))
    with slow_step("Matching optimally"):
        while True:
            filling = _fill(slots)
            filled = np.bincount(filling.focal, filling.amount, len(cells)).astype(np.intp)
            # Identical units complete one another's sets, so a cell has at most one short set.
            served = np.minimum(-(-filled // least), slots.units)
            short = np.flatnonzero(filled < least * served)
            if len(short):
                served[_emptier_half(slots, short, filled[short] % least)] -= 1
            else:
                pairs = _deal(slots, filling, served)
                if least == 1 or not len(late := _served_by_leftovers(slots, pairs)):
                    return pairs
                served += np.bincount(cells.of_row[late], minlength=len(cells))
            slots = replace(slots, units=np.where(focal, served, slots.units))


def _fill(slots: Slots) -> Filling:
    if (radius := slots.cells.open_line_radius) is not None:
        return fill_on_line(slots, radius)
    return fill_in_space(slots)


def _emptier_half(slots: Slots, short: Ints, held: Ints) -> Ints:
    """Half of each stratum's short sets, and at least one."""
    stratum = strata(slots.cells)[short]
    order = np.lexsort((-slots.cell_ticket[short], held, stratum))
    stratum = stratum[order]
    return short[order][place_in_run(stratum) < np.maximum(1, np.bincount(stratum)[stratum] // 2)]


def _served_by_leftovers(slots: Slots, pairs: Pairs) -> Ints:
    """Dropped rows that can come back, since unused units would complete their sets."""
    cells, rows = slots.cells, slots.members.rows
    rows = rows[np.isin(rows, np.r_[pairs.source, pairs.target], invert=True)]
    dropped = rows[cells.treated[cells.of_row[rows]] == slots.focal_arm]
    if not len(dropped):
        return dropped
    queue, least = dropped[np.argsort(slots.tickets[dropped])], np.full(len(dropped), slots.least)
    silent = Progress("", None, show=False)
    found = serve(cells, not slots.focal_arm, slots.tickets, rows, queue, least, least, silent)
    return found.source[:: slots.least]


def _deal(slots: Slots, filling: Filling, served: Ints) -> Pairs:
    """Deal each cell's matches round its first ``served`` members, in their partners' order."""
    focal, reservoir = (
        filling.focal.repeat(filling.amount),
        filling.reservoir.repeat(filling.amount),
    )

    def turn_in_cell(own: Ints, partner: Ints) -> Ints:
        order = np.argsort(own * len(slots.tickets) + slots.cell_ticket[partner], kind="stable")
        turn = np.empty_like(order)
        turn[order] = place_in_run(own[order])
        return turn

    rows, start, _ = slots.members
    pairs = Pairs(
        rows[start[focal] + turn_in_cell(focal, reservoir) % served[focal]],
        rows[start[reservoir] + turn_in_cell(reservoir, focal)],
        slots.cells.distances(focal, reservoir),
    )
    return pairs if slots.needed == 1 else pairs.select(np.lexsort((pairs.distance, pairs.source)))
