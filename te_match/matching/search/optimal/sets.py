"""From units to slots, and from filled slots to matched sets."""

from dataclasses import replace

import numpy as np

from te_match.common.arrays import Ints
from te_match.common.progress import Progress, slow_step
from te_match.matching.search.cells import Cells
from te_match.matching.search.greedy import greedy_pass
from te_match.matching.search.optimal.line import fill_on_line
from te_match.matching.search.optimal.slots import Filling, Slots, place_in_run, strata
from te_match.matching.search.optimal.space import check_size, fill_in_space
from te_match.matching.search.points import Pairs


def match_optimally(
    cells: Cells, focal_arm: bool, needed: int, priorities: Ints, *, least: int | None = None
) -> Pairs:
    """Pairs of rows without replacement: as many as can be, at the least total distance.

    Each unit of ``focal_arm``, the arm that looks for matches, has ``needed`` slots for matches,
    and is kept only if ``least`` are filled (by default, all). ``cells`` are the sets of identical
    rows, and ``priorities`` ranks the rows to break ties.

    The slots are filled optimally. With ``least`` above 1, some units may be left with some matches
    but fewer than ``least``. Half of those units are dropped and the slots are filled again, so
    that their matches can complete other sets, until none is short. Dropped units come back if
    unused units could complete their sets. The result is then optimal among the units kept.
    """
    least = least or needed
    members = cells.members(priorities)
    slots = Slots(cells, focal_arm, needed, least, members.size, members, priorities)
    if cells.open_line_radius is None:
        check_size(slots)
    is_focal = cells.treated == focal_arm
    if least > 1:
        has_enough = np.bincount(cells.matches(focal_arm, least).source, None, len(cells)) > 0
        slots = replace(slots, units=slots.units * (has_enough | ~is_focal))
    with slow_step("Matching optimally"):
        while True:
            filling = _fill(slots)
            n_filled = np.bincount(filling.focal, filling.amount, len(cells)).astype(np.intp)
            # Identical units complete one another's sets, so a cell has at most one short set. Its
            # number of sets is n_filled / least, rounded up.
            n_sets = np.minimum(-(-n_filled // least), slots.units)
            short = np.flatnonzero(n_filled < least * n_sets)
            if len(short):
                n_sets[_emptier_half(slots, short, n_filled[short] % least)] -= 1
            else:
                pairs = _pairs_of_rows(slots, filling, n_sets)
                if least == 1 or not len(restored := _served_by_leftovers(slots, pairs)):
                    return pairs
                n_sets += np.bincount(cells.of_row[restored], minlength=len(cells))
            slots = replace(slots, units=np.where(is_focal, n_sets, slots.units))


def _fill(slots: Slots) -> Filling:
    if (radius := slots.cells.open_line_radius) is not None:
        return fill_on_line(slots, radius)
    return fill_in_space(slots)


def _emptier_half(slots: Slots, short: Ints, n_matches: Ints) -> Ints:
    """The cells whose incomplete set is to be dropped: half in each stratum, and at least one.

    ``short`` lists the cells (sets of identical rows) in which one unit has some matches, but too
    few, and ``n_matches`` is how many that unit has. The units with the fewest are dropped first,
    so that their matches can complete the other sets.
    """
    stratum = strata(slots.cells)[short]
    order = np.lexsort((-slots.cell_priority[short], n_matches, stratum))
    stratum = stratum[order]
    return short[order][place_in_run(stratum) < np.maximum(1, np.bincount(stratum)[stratum] // 2)]


def _served_by_leftovers(slots: Slots, pairs: Pairs) -> Ints:
    """The unmatched focal rows whose sets the unused units of the other arm could complete.

    Focal rows are those that look for matches. Optimal matching drops any that are left with too
    few, and this finds the ones to bring back. One pass of greedy matching is run among the rows
    that are not in ``pairs``. In order of their priority in a tie, the focal rows each try to take
    exactly ``slots.least`` matches, the fewest that a set needs. Each row that succeeds is listed
    once.
    """
    cells = slots.cells
    rows = slots.members.rows
    rows = rows[np.isin(rows, np.r_[pairs.source, pairs.target], invert=True)]
    dropped = rows[cells.treated[cells.of_row[rows]] == slots.focal_arm]
    if not len(dropped):
        return dropped
    queue = dropped[np.argsort(slots.priorities[dropped])]
    least = np.full(len(dropped), slots.least)
    silent = Progress("", None, show=False)
    completed = greedy_pass(
        cells, not slots.focal_arm, slots.priorities, rows, queue, least, least, silent
    )
    return completed.source[:: slots.least]


def _pairs_of_rows(slots: Slots, filling: Filling, n_sets: Ints) -> Pairs:
    """The matched pairs of rows, from the numbers of matches between cells of identical rows.

    ``filling`` says how many matches each focal cell (one that looks for matches) has in each
    reservoir cell (one of the other arm). ``n_sets`` is the number of each focal cell's rows that
    get a matched set.

    A focal cell's matches are dealt like cards among its first ``n_sets`` rows. A reservoir cell
    gives a different row to each of its matches. On both sides the matches go in the order of the
    partner cells' priorities (ranks in a tie), so that the order of the data decides nothing.
    """
    focal = filling.focal.repeat(filling.amount)
    reservoir = filling.reservoir.repeat(filling.amount)

    def turn_in_cell(cell: Ints, partner: Ints) -> Ints:
        """Each match's number, from 0, among those of its cell, by its partner's priority."""
        order = np.argsort(
            cell * len(slots.priorities) + slots.cell_priority[partner], kind="stable"
        )
        turn = np.empty_like(order)
        turn[order] = place_in_run(cell[order])
        return turn

    rows, start, _ = slots.members
    pairs = Pairs(
        rows[start[focal] + turn_in_cell(focal, reservoir) % n_sets[focal]],
        rows[start[reservoir] + turn_in_cell(reservoir, focal)],
        slots.cells.distances(focal, reservoir),
    )
    return pairs if slots.needed == 1 else pairs.select(np.lexsort((pairs.distance, pairs.source)))
