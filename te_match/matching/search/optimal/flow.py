"""Largest and cheapest flows from *bidders* to *holders*, along links sorted by both.

Every bidder sends its whole supply, and each holder takes between ``low`` and ``high``. A flow is
the cheapest when there are prices such that

- a bidder uses only links on which cost plus price is its least, and
- a holder with a positive price takes ``high``, and one with a negative price ``low``.

Those conditions are kept throughout. Each phase moves the prices by shortest distances, which
makes paths of such links appear, and then sends a largest flow along them.
"""

from typing import Any, NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints


def largest_flow(bidder: Ints, holder: Ints, flow: Ints, offered: Ints, room: Ints) -> Ints:
    """Add the most to a flow. ``offered`` is by bidder and then holder, and ``room`` by holder."""
    from scipy.sparse import csgraph

    graph = _residual(bidder, holder, flow, offered, room)
    added = csgraph.maximum_flow(graph, len(offered), len(offered) + 1).flow
    added.sort_indices()
    of_bidders = slice(added.indptr[len(offered) - len(room)])
    return flow + added.data[of_bidders][added.indices[of_bidders] < len(offered)]


def bottleneck(bidder: Ints, holder: Ints, supply: Ints, high: Ints) -> tuple[Bools, Bools]:
    """The bidders that some largest flow leaves with supply, and the holders linked to them."""
    from scipy.sparse import csgraph

    offered = np.r_[supply, 0 * high]
    flow = largest_flow(bidder, holder, 0 * bidder, offered, high)
    graph = _residual(bidder, holder, flow, offered - _totals(bidder, flow, len(offered)), 0 * high)
    reached = np.zeros(len(offered) + 2, dtype=bool)
    reached[csgraph.breadth_first_order(graph, len(offered), return_predecessors=False)] = True
    return reached[: len(supply)], reached[len(supply) : len(offered)]


def _residual(bidder: Ints, holder: Ints, flow: Ints, offered: Ints, room: Ints) -> Any:
    """The capacities left among bidders, holders, a source and a sink, in that order."""
    from scipy.sparse import csr_matrix

    source, first_holder = len(offered), len(offered) - len(room)
    used, givers, takers = np.flatnonzero(flow), np.flatnonzero(offered), np.flatnonzero(room)
    arcs = [
        (bidder, first_holder + holder, np.full_like(bidder, 2**30)),
        (first_holder + holder[used], bidder[used], flow[used]),
        (first_holder + takers, np.full_like(takers, source + 1), room[takers]),
        (np.full_like(givers, source), givers, offered[givers]),
    ]
    tail, head, capacity = (
        np.concatenate(part, dtype=np.int32) for part in zip(*arcs, strict=True)
    )
    return csr_matrix((capacity, (tail, head)), shape=(source + 2, source + 2))


def _totals(node: Ints, flow: Ints, n_nodes: int) -> Ints:
    return np.bincount(node, flow, n_nodes).astype(np.intp)


class Links(NamedTuple):
    """Sorted by bidder and then by holder."""

    bidder: Ints
    holder: Ints
    cost: Floats
    flow: Ints


class Market:
    """Mends a flow and its prices. The links must be able to carry one within all the bounds.

    Costs count in whole steps: rounded down where there is flow, and up elsewhere, so that the
    rounding gives no reason to move it.
    """

    def __init__(
        self, links: Links, supply: Ints, low: Ints, high: Ints, price: Floats, step: float
    ) -> None:
        self.bidder, self.holder = links.bidder, links.holder
        self.supply, self.low, self.high, self.price = supply, low, high, price
        total = (np.floor(links.cost / step) + (links.flow == 0)) * step + price[self.holder]
        self._by_bidder = _starts(self.bidder, len(supply))
        self._by_holder = _starts(self.holder, len(high))
        self._holder_order = np.argsort(self.holder, kind="stable")
        self._heads = self.holder + len(supply), self.bidder[self._holder_order]
        # Each bidder's least cost plus price, and what each link costs beyond that.
        self.outlay = np.minimum.reduceat(total, self._by_bidder[:-1])
        self._extra = total - self.outlay[self.bidder]
        self.flow = links.flow * (self._extra == 0)
        self._used, self._raising = np.flatnonzero(self.flow), False

    def phase(self) -> bool:
        """Bring the flow nearer to its bounds, or return False if it is within them."""
        used = self._used
        unsent = self.supply - _totals(self.bidder[used], self.flow[used], len(self.supply))
        taken = _totals(self.holder[used], self.flow[used], len(self.high))
        lacking = taken < np.where(self.price > 0, self.high, self.low)
        if not (unsent.any() or lacking.any()):
            return False
        # The two kinds take turns, since each opens paths where the other has few.
        self._raising = bool(unsent.any()) and not (self._raising and lacking.any())
        if self._raising:
            self._raise_prices(unsent > 0, lacking, taken)
            spare, room = 0 * taken, np.where(self.price < 0, self.low, self.high) - taken
        else:
            self._lower_prices(unsent > 0, lacking, taken)
            surplus = taken - np.where(self.price > 0, self.high, self.low)
            spare, room = np.maximum(surplus, 0), np.maximum(-surplus, 0)
        best = np.flatnonzero(self._extra == 0)
        flow = largest_flow(
            self.bidder[best], self.holder[best], self.flow[best], np.r_[unsent, spare], room
        )
        self.flow[best], self._used = flow, best[flow > 0]
        return True

    def _raise_prices(self, unsent: Bools, lacking: Bools, taken: Ints) -> None:
        """By the distance to a holder with room, until every bidder with supply can reach one."""
        start = np.where(lacking, 0, np.where(taken < self.high, -self.price, np.inf))
        used, n_bidders = self._used, len(self.supply)
        distance = _shortest(
            (
                _starts(self.bidder[used], n_bidders),
                n_bidders + self.holder[used],
                np.zeros(len(used)),
            ),
            (self._by_holder, self._heads[1], self._extra[self._holder_order]),
            np.r_[np.full(n_bidders, np.inf), start],
        )
        distance = np.minimum(distance, distance[:n_bidders][unsent].max())
        of_bidder, of_holder = np.split(distance, [n_bidders])
        self._extra += of_holder[self.holder]
        self._extra -= of_bidder[self.bidder]
        self.outlay += of_bidder
        self.price += of_holder

    def _lower_prices(self, unsent: Bools, lacking: Bools, taken: Ints) -> None:
        """By the distance from any spare supply, until some can reach every lacking holder."""
        can_give = (taken > self.low) | (self.price > 0) | (self.low == 0)
        used, n_bidders = self._used, len(self.supply)
        used = used[np.argsort(self.holder[used])]
        distance = _shortest(
            (self._by_bidder, self._heads[0], self._extra),
            (_starts(self.holder[used], len(self.high)), self.bidder[used], np.zeros(len(used))),
            np.r_[np.where(unsent, 0, np.inf), np.where(can_give, self.price, np.inf)],
        )
        distance = np.minimum(distance, distance[n_bidders:][lacking].max())
        of_bidder, of_holder = np.split(distance, [n_bidders])
        self._extra += of_bidder[self.bidder]
        self._extra -= of_holder[self.holder]
        self.outlay -= of_bidder
        self.price -= of_holder


# The arcs that leave some nodes: where each node's arcs start, their heads and their lengths.
_Arcs = tuple[Ints, Ints, Floats]


def _shortest(of_bidders: _Arcs, of_holders: _Arcs, start: Floats) -> Floats:
    """Dijkstra's distances, when each node may also be reached at its ``start``."""
    from scipy.sparse import csgraph, csr_matrix

    roots = np.flatnonzero(start < np.inf)
    heads = np.concatenate([of_bidders[1], of_holders[1], roots], dtype=np.int32)
    lengths = np.concatenate([of_bidders[2], of_holders[2], start[roots]])
    starts = np.r_[of_bidders[0][:-1], of_holders[0] + len(of_bidders[1]), len(heads)]
    graph = csr_matrix((lengths, heads, starts.astype(np.int32)), shape=(len(start) + 1,) * 2)
    return csgraph.dijkstra(graph, indices=len(start))[:-1]


def _starts(node: Ints, n_nodes: int) -> Ints:
    return np.r_[0, np.cumsum(np.bincount(node, minlength=n_nodes))]
