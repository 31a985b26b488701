"""The minimum-cost flow over all admissible links, found from a few by column generation.

A flow that is cheapest on a shortlist is cheapest overall if no other link has a lower total, of
cost plus its receiver's price, than its sender pays. Only senders that pay more than the distance
at which their lists end can have such a link. They are compared with every receiver, their best
links join the list, and the flow is mended, until there are none.
"""

from collections.abc import Iterator
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from te_match.common.arrays import Floats, Ints
from te_match.matching.search.optimal.flow import FlowLinks, PrimalDual
from te_match.matching.search.optimal.shortlist import Shortlist, distinct
from te_match.matching.search.optimal.slots import strata
from te_match.matching.search.reservoir import CALIPER_EDGE

# Costs are whole numbers, so that rounding error does not decide between equal totals.
_STEPS_IN_A_SHORT_LINK = 2.0**32
# Coarse costs make many paths equally short, so that a phase moves many units at once.
_COARSE_BITS = (4, 6, 8, 11, 14, 17, 21)
_PHASES_BEFORE_COARSENING = 25
# The receivers are cut into so many groups, and a sender gains a link to the best of each.
_RECEIVER_GROUPS = 16
# With this many receivers in a stratum, a list so many times as long is tried first.
_MANY_RECEIVERS = 50_000
_LONGER_LIST = 10
_COSTS_AT_ONCE = 2**17


class Shipments(NamedTuple):
    """The amount that each sending cell sends to each receiving cell, where it is positive."""

    sender: Ints
    receiver: Ints
    amount: Ints


def transport(
    shortlist: Shortlist, senders: Ints, receivers: Ints, low: Ints, high: Ints
) -> Shipments:
    """The solution of a transportation problem between cells, at the least total distance.

    A cell is a set of identical rows, and a unit sent from one cell to another is a match. Each of
    the ``senders`` sends its whole ``shortlist.size``, and each of the ``receivers`` takes from
    ``low`` to ``high`` units. The result lists the sending cell, the receiving cell and the amount
    for each pair that is used. This is column generation: find the cheapest flow on the shortlist's
    links (the pairs considered so far), add any other links that could lower the total, and repeat
    until there are none. If a flow takes many phases of the primal-dual method, the search goes on
    by cost scaling: with costs rounded to a coarse ``step``, and then to finer ones, down to 1.
    """
    if not len(senders):
        return Shipments(senders, senders, senders)  # all empty
    problem = _Transport(shortlist, senders, receivers, low, high)
    while problem.solve_on_links(1, _PHASES_BEFORE_COARSENING):
        if not problem.add_cheaper_links(1):
            return problem.solution()
    long_link = np.quantile(problem.links.cost, 0.9, method="lower")
    for step in chain((max(1, long_link // 2**bits) for bits in _COARSE_BITS), repeat(1)):
        problem.solve_on_links(step)
        if not problem.add_cheaper_links(step) and step == 1:
            break
    return problem.solution()


class _Transport:
    """A transportation problem being solved: its links so far, their flow, and the prices.

    Links name senders and receivers by their places in ``senders`` and ``receivers``, which hold
    the cells. A link's total is its cost plus its receiver's price, and ``least_total`` is each
    sender's lowest.
    """

    def __init__(
        self, shortlist: Shortlist, senders: Ints, receivers: Ints, low: Ints, high: Ints
    ) -> None:
        """Start with the shortlist's links between these cells, no flow, and prices of 0.

        ``senders`` and ``receivers`` are cells (sets of identical rows) of opposite arms, a link is
        a pair of them, and a link's flow is its number of matches. Each receiver is to take from
        ``low`` to ``high`` matches, and its price is its dual variable. A link's cost is its
        distance as a whole number of ``unit``, a tiny share of a short link, so that sums of costs
        are exact.
        """
        self.shortlist = shortlist
        self.cells = shortlist.cells
        self.senders = senders
        self.receivers = receivers
        self.low = low
        self.high = high
        sender, receiver = shortlist.between(senders, receivers)
        length = self.cells.distances(senders[sender], receivers[receiver])
        short_link = _short_link(sender, length, self.cells.points.rounding[senders])
        self.unit = short_link / _STEPS_IN_A_SHORT_LINK
        self.links = FlowLinks(sender, receiver, np.rint(length / self.unit), np.zeros_like(sender))
        self.price = np.zeros(len(receivers))
        self.least_total = np.zeros(len(senders))
        self.has_long_list = np.zeros(len(senders), dtype=bool)

    def solution(self) -> Shipments:
        sender, receiver, _, flow = self.links
        used = flow > 0
        return Shipments(self.senders[sender[used]], self.receivers[receiver[used]], flow[used])

    def solve_on_links(self, step: float, max_phases: float = np.inf) -> bool:
        """Move to the cheapest flow on the present links, and return whether it was reached.

        The primal-dual method starts from the present flow (the number of matches on each link) and
        prices (the receivers' dual variables), with costs rounded to multiples of ``step``. It
        gives up after ``max_phases`` rounds of changing the prices and adding flow. The flow and
        prices are stored whether or not it finished.
        """
        # Among very many receivers most have no link, and would only slow each phase.
        linked = np.bincount(self.links.receiver, minlength=len(self.receivers)) > 0
        solver = PrimalDual(
            self.links._replace(receiver=(np.cumsum(linked) - 1)[self.links.receiver]),
            self.shortlist.size[self.senders],
            self.low[linked],
            self.high[linked],
            self.price[linked],
            step,
        )
        while max_phases and solver.phase():
            max_phases -= 1
        self.links = self.links._replace(flow=solver.flow)
        self.price[linked] = solver.price
        self.least_total = solver.least_total
        return max_phases > 0

    def add_cheaper_links(self, step: float) -> bool:
        """Add links that could save a sender more than ``step``, and return whether any is new.

        This is the pricing step of column generation. A link is a possible pair of a sender and a
        receiver, and its total is its cost plus the receiver's price (dual variable). A link saves
        if its total is below the least total among its sender's present links. Only senders whose
        lists of neighbours are too short to rule that out are examined. Links are coded as sender *
        len(receivers) + receiver, and the new ones are inserted in that order, with no flow.
        """
        to_beat = self.least_total - step
        candidates = [self._longer_lists(self._unsure_senders(to_beat))]
        for rows, columns in self._by_stratum(self._unsure_senders(to_beat)):
            candidates += self._cheaper_links(rows, columns, to_beat)
        keys = distinct(np.concatenate(candidates))
        known = self.links.sender * len(self.receivers) + self.links.receiver
        place = np.searchsorted(known, keys)
        is_new = known.take(place, mode="clip") != keys
        sender, receiver = np.divmod(keys[is_new], len(self.receivers))
        length = self.cells.distances(self.senders[sender], self.receivers[receiver])
        added = FlowLinks(sender, receiver, np.rint(length / self.unit), np.zeros_like(sender))
        self.links = FlowLinks._make(map(np.insert, self.links, repeat(place[is_new]), added))
        return bool(is_new.any())

    def _unsure_senders(self, to_beat: Floats) -> Ints:
        """The senders for which an unlisted receiver's cost plus price may be below ``to_beat``."""
        unlisted = np.rint(self.shortlist.horizon[self.senders] / self.unit)
        # A price is negative only where a receiver has a lower bound.
        return np.flatnonzero(to_beat > unlisted + min(self.price.min(), 0))

    def _longer_lists(self, unsure: Ints) -> Ints:
        """Links from the ``unsure`` senders to more of their nearest receivers, if those are many.

        ``unsure`` holds the positions in ``self.senders`` of those that may have a cheaper link
        than any yet listed. Among very many receivers, one longer search for neighbours spares most
        such senders a comparison with every receiver. Each sender gets that search only once, and
        the result is empty if no stratum has so many receivers. Links are coded as sender *
        len(receivers) + receiver.
        """
        unsure = unsure[~self.has_long_list[unsure]]
        if (
            not len(unsure)
            or np.bincount(strata(self.cells)[self.receivers]).max() < _MANY_RECEIVERS
        ):
            return unsure[:0]
        self.has_long_list[unsure] = True
        self.shortlist.add_nearest(self.senders[unsure], self.receivers, _LONGER_LIST)
        sender, receiver = self.shortlist.between(self.senders[unsure], self.receivers)
        return unsure[sender] * len(self.receivers) + receiver

    def _by_stratum(self, unsure: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Each stratum's ``unsure`` senders, if it has any, with all that stratum's receivers.

        An unsure sender may have a cheaper link than any yet listed, and so must be compared with
        every receiver of its stratum. Senders and receivers are given as positions in
        ``self.senders`` and ``self.receivers``.
        """
        stratum = strata(self.cells)
        unsure = unsure[np.argsort(stratum[self.senders[unsure]], kind="stable")]
        levels, first = np.unique(stratum[self.senders[unsure]], return_index=True)
        receivers = np.argsort(stratum[self.receivers], kind="stable")
        bounds = np.searchsorted(stratum[self.receivers[receivers]], [levels, levels + 1])
        for rows, start, stop in zip(np.split(unsure, first)[1:], *bounds, strict=True):
            yield rows, receivers[start:stop]

    def _cheaper_links(self, rows: Ints, columns: Ints, to_beat: Floats) -> Iterator[Ints]:
        """Batches of links worth adding, each coded as sender * len(receivers) + receiver.

        ``rows`` and ``columns`` are positions in ``self.senders`` and ``self.receivers``. Every
        such sender is compared with every such receiver, a block at a time. A link's total is its
        cost plus its receiver's price (dual variable), or infinite if a caliper or a forbidden
        group bars it. A sender can save if some total is below the sender's entry in ``to_beat``,
        which is just under the least total of its present links.

        The cheapest few receivers would be the same for many senders. So a sender that can save
        gets the best of each of several groups of receivers, and lastly each receiver is linked to
        the sender that would save most by that link.
        """
        # Deal the receivers into equal groups, which lie end to end. A few repeat to fill them.
        group_size = -(-len(columns) // _RECEIVER_GROUPS)
        columns = np.resize(columns, (group_size, _RECEIVER_GROUPS)).T.ravel()
        receivers = self.cells.points[self.receivers[columns]]
        price = self.price[columns]
        placed = receivers.coordinates / self.unit
        best_change = np.zeros(len(columns))
        best_sender = np.zeros_like(columns)
        n_rows = max(1, _COSTS_AT_ONCE // len(columns))
        for block in np.split(rows, range(n_rows, len(rows), n_rows)):
            senders = self.cells.points[self.senders[block]]
            total = cdist(senders.coordinates / self.unit, placed)
            np.rint(total, out=total)
            total += price
            if senders.box is not None:
                total[cdist(senders.box, receivers.box, "chebyshev") > CALIPER_EDGE] = np.inf
            if senders.group is not None:
                total[senders.shares_group(receivers)] = np.inf
            saves = total.min(axis=1) < to_beat[block]
            if not saves.any():
                continue
            block = block[saves]
            total = total[saves]
            # Each sender's best column in each group.
            pick = total.reshape(-1, _RECEIVER_GROUPS, group_size).argmin(axis=2)
            pick += group_size * np.arange(_RECEIVER_GROUPS)
            admissible = np.take_along_axis(total, pick, axis=1) < np.inf
            yield (block[:, None] * len(self.receivers) + columns[pick])[admissible]
            # Each receiver's largest saving so far, as a negative change, and whose it is.
            total -= to_beat[block, None]
            lowest = total.min(axis=0)
            better = np.flatnonzero(lowest < best_change)
            best_change[better] = lowest[better]
            best_sender[better] = block[total[:, better].argmin(0)]
        yield (best_sender * len(self.receivers) + columns)[best_change < 0]


def _short_link(sender: Ints, length: Floats, rounding: Floats) -> float:
    """The lower quartile of the senders' shortest distances that exceed their rounding error.

    Link i has the distance ``length[i]`` and belongs to ``sender[i]``, and ``rounding`` is each
    sender's rounding error. The result sets the scale on which distances are rounded to whole
    costs, and a low quantile is used so that far-off rows cannot raise it. The result is 1 if no
    distance exceeds its rounding error.
    """
    shortest = np.full(len(rounding), np.inf)
    np.minimum.at(shortest, sender, np.where(length > rounding[sender], length, np.inf))
    shortest = shortest[shortest < np.inf]
    return float(np.quantile(shortest, 0.25, method="lower")) if len(shortest) else 1.0
