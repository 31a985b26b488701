"""Optimal matching in any space, as flows between cells.

Maximum flows first split the cells into up to three blocks that no best filling links (Dulmage and
Mendelsohn 1958). Where even the first ``least`` slots are too many, or all ``needed`` are, every
reservoir unit is used, and the reservoir is sent to the slots. Elsewhere every slot is filled, and
the slots are sent to the reservoir. So each block is a transportation problem, and nobody is left
out by a large penalty, which would cost the distances their digits.
"""

import numpy as np

from te_match.common.arrays import Bools, Ints
from te_match.exceptions import LimitError
from te_match.matching.search.optimal.flow import bottleneck
from te_match.matching.search.optimal.shortlist import Shortlist, list_depth
from te_match.matching.search.optimal.slots import Filling, Slots, strata
from te_match.matching.search.optimal.transport import transport

MAX_LISTED_PAIRS = 10_000_000
MAX_CONTESTED_PAIRS = 2_000_000_000

_TRIAL_CELLS = 10_000


def fill_in_space(slots: Slots) -> Filling:
    """The optimal matching without replacement between cells of identical rows, in any space.

    Focal units look for matches, and the reservoir is the other arm. Each focal unit has a slot for
    each of ``needed`` matches, and its first ``least`` slots take precedence. As many slots as
    possible are filled, at the least total distance. The Dulmage-Mendelsohn decomposition splits
    that into transportation problems, in each of which one side is used in full:

    1. The crowded focal cells, which cannot all get ``least`` matches for each unit, receive all
       the scarce reservoir units for which they compete.
    2. Of the rest, likewise those that cannot all get ``needed``. They are assured of ``least``.
    3. The remaining focal cells fill every slot from the remaining reservoir.
    """
    focal, reservoir = _focal_and_reservoir(slots, slots.units)
    shortlist = Shortlist(slots, _sizes(slots, slots.units))
    shortlist.add_nearest(focal, reservoir)
    blocks = []
    assured = 0
    for per_unit in sorted({slots.least, slots.needed}):
        crowded, scarce = _shortage(shortlist, focal, slots.units[focal] * per_unit, reservoir)
        shortlist.add_nearest(reservoir[scarce], focal[crowded])
        units = slots.units[focal[crowded]]
        used, served, amount = transport(
            shortlist, reservoir[scarce], focal[crowded], units * assured, units * per_unit
        )
        blocks.append((served, used, amount))
        focal = focal[~crowded]
        reservoir = reservoir[~scarce]
        assured = per_unit
    blocks.append(transport(shortlist, focal, reservoir, 0 * reservoir, slots.units[reservoir]))
    return Filling(*(np.concatenate(field) for field in zip(*blocks, strict=True)))


def _focal_and_reservoir(slots: Slots, units: Ints) -> tuple[Ints, Ints]:
    """The focal cells and the reservoir cells that have any ``units``, each by priority."""
    focal, reservoir = (slots.cells.of_arm(arm) for arm in (slots.focal_arm, not slots.focal_arm))
    return slots.by_priority(focal[units[focal] > 0]), slots.by_priority(
        reservoir[units[reservoir] > 0]
    )


def _sizes(slots: Slots, units: Ints) -> Ints:
    """Each cell's capacity: its slots if it is focal, and its units if it is in the reservoir."""
    return units * np.where(slots.cells.treated == slots.focal_arm, slots.needed, 1)


def _shortage(
    shortlist: Shortlist, focal: Ints, demand: Ints, reservoir: Ints
) -> tuple[Bools, Bools]:
    """Masks of the focal cells that compete for too few units, and of the cells that hold those.

    A cell is a set of identical rows. Each of the ``focal`` cells wants ``demand`` units of the
    ``reservoir`` cells as matches, and the two masks are over those two lists. A maximum flow on
    the shortlist's links (the pairs considered so far) finds the crowded focal cells and the scarce
    reservoir cells. The shortage may arise only because some links are not yet listed. So crowded
    cells with incomplete lists (a finite horizon) are linked to reservoir cells that are not
    scarce, and the flow is found again, until no such link exists.
    """
    while True:
        crowded, scarce = bottleneck(
            *shortlist.between(focal, reservoir), demand, shortlist.size[reservoir]
        )
        unfinished = crowded & (shortlist.horizon[focal] < np.inf)
        if not shortlist.add_scattered(focal[unfinished], reservoir[~scarce]):
            return crowded, scarce


def check_size(slots: Slots) -> None:
    """Raise a LimitError if optimal matching would take too much memory or time.

    The memory grows with the number of pairs of cells (sets of identical rows) in the first lists
    of nearest neighbours. The time grows with the number of contested pairs: those of a focal cell
    (one that looks for matches) that must compete for its matches, and any reservoir cell (one of
    the other arm) in its stratum. The share of pairs that are contested is estimated on a
    subsample, and only if the number of all pairs exceeds the limit.
    """
    focal, reservoir = (slots.cells_of(arm) for arm in (slots.focal_arm, not slots.focal_arm))
    if not len(reservoir):
        return
    stratum = strata(slots.cells)
    # For each cell, the number of reservoir cells in its stratum.
    choices = np.bincount(stratum[reservoir], minlength=stratum.max() + 1)[stratum]
    depth = list_depth(slots.units[focal] * slots.needed) / slots.units[reservoir].mean()
    n_listed = np.minimum(np.ceil(depth), choices[focal]).sum()
    if n_listed > MAX_LISTED_PAIRS:
        raise LimitError(
            f"Optimal matching would list {n_listed:,.0f} pairs of distinct rows, and its limit is "
            f"{MAX_LISTED_PAIRS:,}. Use assignment='greedy', or match on a score alone."
        )
    n_pairs = choices[focal].sum()
    if n_pairs > MAX_CONTESTED_PAIRS:
        n_contested = n_pairs * _contested_share(slots, choices, -(-len(focal) // _TRIAL_CELLS))
        if n_contested > MAX_CONTESTED_PAIRS:
            raise LimitError(
                "So many units compete for the same matches that optimal matching would compare "
                f"about {n_contested:,.0f} pairs of distinct rows, and its limit is "
                f"{MAX_CONTESTED_PAIRS:,}. Use assignment='greedy', match on a score alone, or "
                "split the problem with exact=."
            )


def _contested_share(slots: Slots, choices: Ints, step: int) -> float:
    """The estimated share of all pairs of cells whose focal cell competes for its matches.

    The share predicts how long optimal matching would take. A cell is a set of identical rows;
    focal cells look for matches, and reservoir cells supply them.

    A trial on every ``step``-th unit of each arm, in order of priority in a tie, links each focal
    cell to its nearest reservoir cells. A focal cell is contested if a maximum flow on those links
    may leave it short of matches, and it has possible matches that are not listed (a finite
    horizon). Each focal cell is weighted by its ``choices``, the number of reservoir cells in its
    stratum.
    """
    rows = np.argsort(
        slots.priorities + len(slots.priorities) * slots.cells.treated[slots.cells.of_row]
    )
    units = np.bincount(slots.cells.of_row[rows[::step]], minlength=len(choices))
    focal, reservoir = _focal_and_reservoir(slots, units)
    trial = Shortlist(slots, _sizes(slots, units))
    trial.add_nearest(focal, reservoir)
    crowded, _ = bottleneck(*trial.between(focal, reservoir), trial.size[focal], units[reservoir])
    contested = focal[crowded & (trial.horizon[focal] < np.inf)]
    return choices[contested].sum() / max(choices[focal].sum(), 1)
