"""Optimal matching in any space, as flows between cells.

Largest flows first split the cells into up to three parts that no best filling links (Dulmage and
Mendelsohn 1958). Where even the first ``least`` slots are too many, or all ``needed`` are, every
reservoir unit is used and the reservoir bids for the slots. Elsewhere every slot is filled and the
slots bid for the reservoir. So each part is a transport problem, and nobody is left out by a large
penalty, which would cost the distances their digits.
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
    focal, reservoir = _sides(slots, slots.units)
    shortlist = Shortlist(slots, _sizes(slots, slots.units))
    shortlist.add_nearest(focal, reservoir)
    parts, assured = [], 0
    for share in sorted({slots.least, slots.needed}):
        crowded, scarce = _shortage(shortlist, focal, slots.units[focal] * share, reservoir)
        shortlist.add_nearest(reservoir[scarce], focal[crowded])
        units = slots.units[focal[crowded]]
        used, served, amount = transport(
            shortlist, reservoir[scarce], focal[crowded], units * assured, units * share
        )
        parts.append((served, used, amount))
        focal, reservoir, assured = focal[~crowded], reservoir[~scarce], share
    parts.append(transport(shortlist, focal, reservoir, 0 * reservoir, slots.units[reservoir]))
    return Filling(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def _sides(slots: Slots, units: Ints) -> tuple[Ints, Ints]:
    focal, reservoir = (slots.cells.of_arm(arm) for arm in (slots.focal_arm, not slots.focal_arm))
    return slots.by_ticket(focal[units[focal] > 0]), slots.by_ticket(
        reservoir[units[reservoir] > 0]
    )


def _sizes(slots: Slots, units: Ints) -> Ints:
    return units * np.where(slots.cells.treated == slots.focal_arm, slots.needed, 1)


def _shortage(
    shortlist: Shortlist, focal: Ints, demand: Ints, reservoir: Ints
) -> tuple[Bools, Bools]:
    """The focal cells that compete for too few units, and the reservoir cells that hold those."""
    while True:
        crowded, scarce = bottleneck(
            *shortlist.between(focal, reservoir), demand, shortlist.size[reservoir]
        )
        unfinished = crowded & (shortlist.horizon[focal] < np.inf)
        if not shortlist.add_scattered(focal[unfinished], reservoir[~scarce]):
            return crowded, scarce


def check_size(slots: Slots) -> None:
    """Refuse at the start what would take too long or too much memory."""
    focal, reservoir = (slots.cells_of(arm) for arm in (slots.focal_arm, not slots.focal_arm))
    if not len(reservoir):
        return
    stratum = strata(slots.cells)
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
    """The share of focal cells that their nearest cannot serve, among every ``step``-th unit."""
    rows = np.argsort(slots.tickets + len(slots.tickets) * slots.cells.treated[slots.cells.of_row])
    units = np.bincount(slots.cells.of_row[rows[::step]], minlength=len(choices))
    focal, reservoir = _sides(slots, units)
    trial = Shortlist(slots, _sizes(slots, units))
    trial.add_nearest(focal, reservoir)
    crowded, _ = bottleneck(*trial.between(focal, reservoir), trial.size[focal], units[reservoir])
    contested = focal[crowded & (trial.horizon[focal] < np.inf)]
    return choices[contested].sum() / max(choices[focal].sum(), 1)
