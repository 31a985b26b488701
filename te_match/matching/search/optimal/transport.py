"""The cheapest flow over all admissible links, found from a few of them.

A flow that is cheapest on a shortlist is cheapest overall if no other link offers a bidder less,
in cost plus price, than it pays now. Only bidders who pay more than the distance at which their
lists end can get such an offer. They are compared with every holder, their best offers join the
links, and the flow is mended, until there are none.
"""

from collections.abc import Iterator
from itertools import chain, repeat

import numpy as np
from scipy.spatial.distance import cdist

from te_match.common.arrays import Floats, Ints
from te_match.matching.search.optimal.flow import Links, Market
from te_match.matching.search.optimal.shortlist import Shortlist, distinct
from te_match.matching.search.optimal.slots import strata
from te_match.matching.search.reservoir import CALIPER_EDGE

# Costs are whole numbers, so that rounding error does not decide between equal totals.
_STEPS_IN_A_SHORT_LINK = 2.0**32
# Coarse costs make many paths equally short, so that a phase moves many units at once.
_COARSE_BITS = (4, 6, 8, 11, 14, 17, 21)
_PHASES_BEFORE_COARSENING = 25
_OFFERS = 16
_MANY_HOLDERS = 50_000
_LONGER_LIST = 10
_COSTS_AT_ONCE = 2**17


def transport(
    shortlist: Shortlist, bidders: Ints, holders: Ints, low: Ints, high: Ints
) -> tuple[Ints, Ints, Ints]:
    """Send all of each bidder's size. Returns the cells that are linked, and the amounts."""
    if not len(bidders):
        return bidders, bidders, bidders
    problem = _Transport(shortlist, bidders, holders, low, high)
    while problem.settle(1, _PHASES_BEFORE_COARSENING):
        if not problem.add_offers(1):
            return problem.solution()
    long_link = np.quantile(problem.links.cost, 0.9, method="lower")
    for step in chain((max(1, long_link // 2**bits) for bits in _COARSE_BITS), repeat(1)):
        problem.settle(step)
        if not problem.add_offers(step) and step == 1:
            break
    return problem.solution()


class _Transport:
    def __init__(
        self, shortlist: Shortlist, bidders: Ints, holders: Ints, low: Ints, high: Ints
    ) -> None:
        self.shortlist = shortlist
        self.cells = shortlist.cells
        self.bidders, self.holders, self.low, self.high = bidders, holders, low, high
        bidder, holder = shortlist.between(bidders, holders)
        length = self.cells.distances(bidders[bidder], holders[holder])
        short_link = _short_link(bidder, length, self.cells.points.slack[bidders])
        self.unit = short_link / _STEPS_IN_A_SHORT_LINK
        self.links = Links(bidder, holder, np.rint(length / self.unit), np.zeros_like(bidder))
        self.price, self.outlay = np.zeros(len(holders)), np.zeros(len(bidders))
        self.has_long_list = np.zeros(len(bidders), dtype=bool)

    def solution(self) -> tuple[Ints, Ints, Ints]:
        bidder, holder, _, flow = self.links
        return self.bidders[bidder[flow > 0]], self.holders[holder[flow > 0]], flow[flow > 0]

    def settle(self, step: float, patience: float = np.inf) -> bool:
        """Find the cheapest flow on the links, unless that takes ``patience`` phases."""
        # Most of a large reservoir has no link, and would only slow each phase.
        linked = np.bincount(self.links.holder, minlength=len(self.holders)) > 0
        market = Market(
            self.links._replace(holder=(np.cumsum(linked) - 1)[self.links.holder]),
            self.shortlist.size[self.bidders],
            self.low[linked],
            self.high[linked],
            self.price[linked],
            step,
        )
        while patience and market.phase():
            patience -= 1
        self.links = self.links._replace(flow=market.flow)
        self.price[linked], self.outlay = market.price, market.outlay
        return patience > 0

    def add_offers(self, step: float) -> bool:
        """Link the bidders who could save more than a step, and say if there were any."""
        wanted = self.outlay - step
        offers = [self._longer_lists(self._asking(wanted))]
        for rows, columns in self._by_stratum(self._asking(wanted)):
            offers += self._offers(rows, columns, wanted)
        keys = distinct(np.concatenate(offers))
        known = self.links.bidder * len(self.holders) + self.links.holder
        at = np.searchsorted(known, keys)
        new = known.take(at, mode="clip") != keys
        bidder, holder = np.divmod(keys[new], len(self.holders))
        length = self.cells.distances(self.bidders[bidder], self.holders[holder])
        added = Links(bidder, holder, np.rint(length / self.unit), np.zeros_like(bidder))
        self.links = Links._make(map(np.insert, self.links, repeat(at[new]), added))
        return bool(new.any())

    def _asking(self, wanted: Floats) -> Ints:
        """The bidders for whom a holder beyond their lists might cost less than ``wanted``."""
        unlisted = np.rint(self.shortlist.horizon[self.bidders] / self.unit)
        # A price is negative only where a holder has a lower bound.
        return np.flatnonzero(wanted > unlisted + min(self.price.min(), 0))

    def _longer_lists(self, asking: Ints) -> Ints:
        """Among very many holders, one longer search spares most bidders the full comparison."""
        asking = asking[~self.has_long_list[asking]]
        if not len(asking) or np.bincount(strata(self.cells)[self.holders]).max() < _MANY_HOLDERS:
            return asking[:0]
        self.has_long_list[asking] = True
        self.shortlist.add_nearest(self.bidders[asking], self.holders, _LONGER_LIST)
        bidder, holder = self.shortlist.between(self.bidders[asking], self.holders)
        return asking[bidder] * len(self.holders) + holder

    def _by_stratum(self, asking: Ints) -> Iterator[tuple[Ints, Ints]]:
        """These bidders and all the holders, a stratum at a time."""
        stratum = strata(self.cells)
        asking = asking[np.argsort(stratum[self.bidders[asking]], kind="stable")]
        levels, first = np.unique(stratum[self.bidders[asking]], return_index=True)
        holders = np.argsort(stratum[self.holders], kind="stable")
        bounds = np.searchsorted(stratum[self.holders[holders]], [levels, levels + 1])
        for rows, start, stop in zip(np.split(asking, first)[1:], *bounds, strict=True):
            yield rows, holders[start:stop]

    def _offers(self, rows: Ints, columns: Ints, wanted: Floats) -> Iterator[Ints]:
        """Links, as bidder * len(holders) + holder, for those who can pay less than ``wanted``.

        The cheapest few holders would be the same for many bidders. So a bidder gets the best of
        each of several groups, and each holder goes to the bidder who would save most.
        """
        depth = -(-len(columns) // _OFFERS)
        columns = np.resize(columns, (depth, _OFFERS)).T.ravel()
        holders, price = self.cells.points[self.holders[columns]], self.price[columns]
        placed = holders.coordinates / self.unit
        best, best_bidder = np.zeros(len(columns)), np.zeros_like(columns)
        step = max(1, _COSTS_AT_ONCE // len(columns))
        for block in np.split(rows, range(step, len(rows), step)):
            bidders = self.cells.points[self.bidders[block]]
            total = cdist(bidders.coordinates / self.unit, placed)
            np.rint(total, out=total)
            total += price
            if bidders.box is not None:
                total[cdist(bidders.box, holders.box, "chebyshev") > CALIPER_EDGE] = np.inf
            if bidders.group is not None:
                total[bidders.shares_group(holders)] = np.inf
            saves = total.min(axis=1) < wanted[block]
            if not saves.any():
                continue
            block, total = block[saves], total[saves]
            pick = total.reshape(-1, _OFFERS, depth).argmin(axis=2) + depth * np.arange(_OFFERS)
            admissible = np.take_along_axis(total, pick, axis=1) < np.inf
            yield (block[:, None] * len(self.holders) + columns[pick])[admissible]
            total -= wanted[block, None]
            lowest = total.min(axis=0)
            better = np.flatnonzero(lowest < best)
            best[better], best_bidder[better] = lowest[better], block[total[:, better].argmin(0)]
        yield (best_bidder * len(self.holders) + columns)[best < 0]


def _short_link(bidder: Ints, length: Floats, slack: Floats) -> float:
    """The lower quartile of the bidders' shortest real distances. Far-off rows cannot raise it."""
    shortest = np.full(len(slack), np.inf)
    np.minimum.at(shortest, bidder, np.where(length > slack[bidder], length, np.inf))
    shortest = shortest[shortest < np.inf]
    return float(np.quantile(shortest, 0.25, method="lower")) if len(shortest) else 1.0
