"""Maximum and minimum-cost flows from *senders* to *receivers*, along links sorted by both.

Every sender sends its whole supply, and each receiver takes between ``low`` and ``high``. By
complementary slackness, a flow is the cheapest when the receivers have *prices* (dual variables)
such that

- a sender uses only links on which cost plus price is its least, and
- a receiver with a positive price takes ``high``, and one with a negative price ``low``.

The primal-dual method, a form of successive shortest paths, starts from a flow that meets the first
condition and keeps it so. Each phase moves the prices by shortest distances, which makes paths of
such links appear, and then sends a maximum flow along them.
"""

from typing import Any, NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints


def largest_flow(sender: Ints, receiver: Ints, flow: Ints, offered: Ints, room: Ints) -> Ints:
    """Each link's flow, after as much as possible has been added to the present ``flow``.

    Link i leads from ``sender[i]`` to ``receiver[i]``, and a unit of flow stands for one match. The
    addition is a maximum flow in the residual network, so it may reroute the present flow.
    ``offered`` holds the amount that each sender has yet to send, followed by the amount that each
    receiver may give up. ``room`` is the amount that each receiver can still take. The links must
    be sorted by sender and then by receiver, which is the order in which the solver's sparse matrix
    returns them.
    """
    from scipy.sparse import csgraph

    graph = _residual(sender, receiver, flow, offered, room)
    added = csgraph.maximum_flow(graph, len(offered), len(offered) + 1).flow
    added.sort_indices()
    # The senders' rows of the matrix, less their entries for the source, are the links.
    of_senders = slice(added.indptr[len(offered) - len(room)])
    return flow + added.data[of_senders][added.indices[of_senders] < len(offered)]


def bottleneck(sender: Ints, receiver: Ints, supply: Ints, high: Ints) -> tuple[Bools, Bools]:
    """Masks of the senders that some maximum flow leaves with supply, and of their receivers.

    These are the senders that compete for too few places, and the receivers that they compete for.
    The links run from ``sender`` to ``receiver``. Each sender has ``supply``, and each receiver
    takes at most ``high``. After a maximum flow, they are the senders and receivers that a
    breadth-first search of the residual network reaches from the unsent supply: the source's side
    of a minimum cut.
    """
    from scipy.sparse import csgraph

    offered = np.r_[supply, 0 * high]
    flow = largest_flow(sender, receiver, 0 * sender, offered, high)
    graph = _residual(
        sender, receiver, flow, offered - _totals(sender, flow, len(offered)), 0 * high
    )
    reached = np.zeros(len(offered) + 2, dtype=bool)
    reached[csgraph.breadth_first_order(graph, len(offered), return_predecessors=False)] = True
    return reached[: len(supply)], reached[len(supply) : len(offered)]


def _residual(sender: Ints, receiver: Ints, flow: Ints, offered: Ints, room: Ints) -> Any:
    """The residual network of a flow, as a sparse matrix of the capacities left between nodes.

    The nodes are the senders, the receivers, a source and a sink, in that order. Each link can
    carry any amount more from ``sender`` to ``receiver``, and its ``flow`` back. The source
    supplies each node with its entry in ``offered``, which lists the senders and then the
    receivers, and each receiver can pass its ``room`` to the sink.
    """
    from scipy.sparse import csr_matrix

    source = len(offered)
    first_receiver = len(offered) - len(room)
    used = np.flatnonzero(flow)
    givers = np.flatnonzero(offered)
    takers = np.flatnonzero(room)
    # Each entry is (from, to, capacity). 2**30 stands for no limit, and fits in int32.
    arcs = [
        (sender, first_receiver + receiver, np.full_like(sender, 2**30)),
        (first_receiver + receiver[used], sender[used], flow[used]),
        (first_receiver + takers, np.full_like(takers, source + 1), room[takers]),
        (np.full_like(givers, source), givers, offered[givers]),
    ]
    tail, head, capacity = (
        np.concatenate(field, dtype=np.int32) for field in zip(*arcs, strict=True)
    )
    return csr_matrix((capacity, (tail, head)), shape=(source + 2, source + 2))


def _totals(node: Ints, flow: Ints, n_nodes: int) -> Ints:
    """The total flow at each node, where ``node`` is one end of each link."""
    return np.bincount(node, flow, n_nodes).astype(np.intp)


class FlowLinks(NamedTuple):
    """Links with their costs and flows, sorted by sender and then by receiver."""

    sender: Ints
    receiver: Ints
    cost: Floats
    flow: Ints


class PrimalDual:
    """The primal-dual method for a minimum-cost flow, started from a given flow and prices.

    Each sender must send its ``supply``, and each receiver take from ``low`` to ``high``. The links
    must be able to carry such a flow. ``price`` is each receiver's dual variable, and is updated in
    place.

    Costs count in whole multiples of ``step``: rounded down where there is flow, and up elsewhere,
    so that the rounding gives no reason to move it.
    """

    def __init__(
        self, links: FlowLinks, supply: Ints, low: Ints, high: Ints, price: Floats, step: float
    ) -> None:
        """Work out the reduced costs, and keep only the flow on links where those are 0.

        Each sender must send its ``supply`` along the ``links``, and each receiver must take from
        ``low`` to ``high``. A receiver's ``price`` is its dual variable. A link's total is its
        cost, in whole multiples of ``step``, plus its receiver's ``price``. A link's reduced cost
        is the excess of its total over the least total among its sender's links. The flow that is
        dropped, like any other unsent ``supply``, is sent by later phases.
        """
        self.sender = links.sender
        self.receiver = links.receiver
        self.supply = supply
        self.low = low
        self.high = high
        self.price = price
        # Costs are rounded down on links with flow and up on the others, so that the rounding gives
        # no reason to move the flow.
        total = (np.floor(links.cost / step) + (links.flow == 0)) * step + price[self.receiver]
        # Where each node's links start, when they are sorted by sender, or by receiver.
        self._by_sender = _starts(self.sender, len(supply))
        self._by_receiver = _starts(self.receiver, len(high))
        self._receiver_order = np.argsort(self.receiver, kind="stable")
        # The node that each link leads to, in those two orders. Receivers follow the senders.
        self._forward_heads = self.receiver + len(supply)
        self._backward_heads = self.sender[self._receiver_order]
        self.least_total = np.minimum.reduceat(total, self._by_sender[:-1])
        self._reduced_cost = total - self.least_total[self.sender]
        self.flow = links.flow * (self._reduced_cost == 0)
        self._used = np.flatnonzero(self.flow)
        self._raising = False

    def phase(self) -> bool:
        """Run one phase of the primal-dual method, or return False if the flow is already optimal.

        The flow is optimal when no sender has supply unsent and no receiver is lacking. A receiver
        is lacking if it takes less than ``high`` while its price (dual variable) is positive, or
        less than ``low`` otherwise. A phase either raises prices, to open paths for unsent supply,
        or lowers them, to open paths to lacking receivers. It then adds a maximum flow along the
        links whose reduced cost is 0, meaning that their cost plus price is the least that their
        sender has. That keeps the flow the cheapest of its size. ``spare`` is what a receiver may
        give up in that flow, and ``room`` is what it may take.
        """
        used = self._used
        unsent = self.supply - _totals(self.sender[used], self.flow[used], len(self.supply))
        taken = _totals(self.receiver[used], self.flow[used], len(self.high))
        lacking = taken < np.where(self.price > 0, self.high, self.low)
        if not (unsent.any() or lacking.any()):
            return False
        # Raising and lowering prices take turns, since each opens paths where the other has few.
        self._raising = bool(unsent.any()) and not (self._raising and lacking.any())
        if self._raising:
            self._raise_prices(unsent > 0, lacking, taken)
            spare = 0 * taken
            room = np.where(self.price < 0, self.low, self.high) - taken
        else:
            self._lower_prices(unsent > 0, lacking, taken)
            surplus = taken - np.where(self.price > 0, self.high, self.low)
            spare = np.maximum(surplus, 0)
            room = np.maximum(-surplus, 0)
        cheapest = np.flatnonzero(self._reduced_cost == 0)
        flow = largest_flow(
            self.sender[cheapest],
            self.receiver[cheapest],
            self.flow[cheapest],
            np.r_[unsent, spare],
            room,
        )
        self.flow[cheapest] = flow
        self._used = cheapest[flow > 0]
        return True

    def _raise_prices(self, unsent: Bools, lacking: Bools, taken: Ints) -> None:
        """Raise the prices until all ``unsent`` supply has a cheapest path to a receiver with room.

        This is the dual step of successive shortest paths. A price is a receiver's dual variable,
        and a link's reduced cost is its cost plus price, less the least such total of its sender.
        ``unsent`` is a mask of senders, ``lacking`` is a mask of the receivers that must take more,
        and ``taken`` is the amount that each receiver has. Dijkstra's algorithm runs backwards
        through the residual network, with the reduced costs as lengths, from the receivers that can
        take more. A lacking receiver can do so at once. Any other that has less than ``high`` can
        do so once its price has risen to 0. Each node's price rises by its distance, up to the
        distance of the furthest sender with unsent supply, so the shortest paths get a reduced cost
        of 0.
        """
        start = np.where(lacking, 0, np.where(taken < self.high, -self.price, np.inf))
        used = self._used
        n_senders = len(self.supply)
        distance = _shortest_distances(
            _Arcs(
                _starts(self.sender[used], n_senders),
                n_senders + self.receiver[used],
                np.zeros(len(used)),
            ),
            _Arcs(
                self._by_receiver, self._backward_heads, self._reduced_cost[self._receiver_order]
            ),
            np.r_[np.full(n_senders, np.inf), start],
        )
        distance = np.minimum(distance, distance[:n_senders][unsent].max())
        of_sender, of_receiver = np.split(distance, [n_senders])
        self._reduced_cost += of_receiver[self.receiver]
        self._reduced_cost -= of_sender[self.sender]
        self.least_total += of_sender
        self.price += of_receiver

    def _lower_prices(self, unsent: Bools, lacking: Bools, taken: Ints) -> None:
        """Lower the prices until spare supply has a cheapest path to every ``lacking`` receiver.

        This is the dual step of successive shortest paths. A price is a receiver's dual variable,
        and a link's reduced cost is its cost plus price, less the least such total of its sender.
        ``lacking`` is a mask of the receivers that must take more. Dijkstra's algorithm runs
        through the residual network, with the reduced costs as lengths. It starts from the senders
        that the mask ``unsent`` marks as having supply left, and from the receivers that could give
        up some of what they have ``taken`` once their price has fallen to 0. Each node's price
        falls by its distance, up to that of the furthest lacking receiver, so the shortest paths
        get a reduced cost of 0.
        """
        # Only a receiver that is held at a positive lower bound may get a negative price.
        stops_at_zero = (taken > self.low) | (self.price > 0) | (self.low == 0)
        used = self._used
        n_senders = len(self.supply)
        used = used[np.argsort(self.receiver[used])]
        distance = _shortest_distances(
            _Arcs(self._by_sender, self._forward_heads, self._reduced_cost),
            _Arcs(
                _starts(self.receiver[used], len(self.high)), self.sender[used], np.zeros(len(used))
            ),
            np.r_[np.where(unsent, 0, np.inf), np.where(stops_at_zero, self.price, np.inf)],
        )
        distance = np.minimum(distance, distance[n_senders:][lacking].max())
        of_sender, of_receiver = np.split(distance, [n_senders])
        self._reduced_cost += of_sender[self.sender]
        self._reduced_cost -= of_receiver[self.receiver]
        self.least_total -= of_sender
        self.price -= of_receiver


class _Arcs(NamedTuple):
    """The arcs that leave some nodes, in the compressed sparse row format."""

    # Where each node's arcs start, and lastly their total number.
    starts: Ints
    # The node that each arc leads to.
    heads: Ints
    lengths: Floats


def _shortest_distances(of_senders: _Arcs, of_receivers: _Arcs, start: Floats) -> Floats:
    """Each node's shortest distance from several origins, by Dijkstra's algorithm.

    The nodes are the senders and then the receivers, and ``of_senders`` and ``of_receivers`` hold
    the arcs that leave each kind. A node with a finite ``start`` is an origin, at that initial
    distance. A node that no origin reaches gets infinity. One extra node, with an arc of that
    length to each origin, makes this a search from a single source.
    """
    from scipy.sparse import csgraph, csr_matrix

    origins = np.flatnonzero(start < np.inf)
    heads = np.concatenate([of_senders.heads, of_receivers.heads, origins], dtype=np.int32)
    lengths = np.concatenate([of_senders.lengths, of_receivers.lengths, start[origins]])
    starts = np.r_[of_senders.starts[:-1], of_receivers.starts + len(of_senders.heads), len(heads)]
    graph = csr_matrix((lengths, heads, starts.astype(np.int32)), shape=(len(start) + 1,) * 2)
    return csgraph.dijkstra(graph, indices=len(start))[:-1]


def _starts(node: Ints, n_nodes: int) -> Ints:
    """Where each node's links would start if sorted by ``node``, and lastly their total number."""
    return np.r_[0, np.cumsum(np.bincount(node, minlength=n_nodes))]
