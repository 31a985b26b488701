"""The neighbour search when units of one group may not be matched to each other.

Groups are numbered from 1. Units whose group has nobody in the other arm are in group 0, which
bars no match.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.matching.search.points import Pairs, Points
from te_match.matching.search.reservoir import Reservoir, tie_limit


class Holdings(NamedTuple):
    """How many of a point's units are in each group, sorted by point and then by group."""

    point: Ints
    group: Ints
    units: Floats


def barring_groups(codes: Ints, treated: Bools) -> Ints:
    """Each row's group, renumbered from 1, or 0 if it lies in one arm and so bars nothing."""
    n_treated = np.bincount(codes, treated)
    has_both_arms = (n_treated > 0) & (n_treated < np.bincount(codes))
    return np.where(has_both_arms, np.cumsum(has_both_arms), 0)[codes]


class ForbiddingReservoir(Reservoir):
    """A nearest-neighbour search that never matches a query to units of its own group."""

    def __init__(self, points: Points, tolerance: float, radius: float, holdings: Holdings) -> None:
        super().__init__(points, tolerance, radius)
        self.holdings = holdings

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ForbiddingReservoir, (self.points, self.tolerance, self.radius, self.holdings)

    def nearest(self, queries: Points, needed: int, *, calipers: bool, keep_short: bool) -> Pairs:
        """Pairs of each query and the nearest points with ``needed`` units outside its own group.

        A query is a point that looks for matches, and ``forbid`` bars the units of its own group.
        Ties are kept, and calipers apply if ``calipers`` is true. A query with too few permitted
        units gets those few if ``keep_short``, and otherwise gets no pair.

        The ordinary search, which ignores groups, settles the queries whose matches hold nobody of
        their own group. The other queries get a longer list of ``depth`` units, and then a longer
        one still. A query is settled if it finds enough units of other groups within ``horizon``,
        the distance at which its list ends. The queries that remain have many near units in their
        own group, and get a search among the other groups alone.
        """
        pairs = super().nearest(queries, needed, calipers=calipers, keep_short=keep_short)
        is_pending = np.zeros(len(queries), dtype=bool)
        is_pending[pairs.source[self._barred_units(queries, pairs) > 0]] = True
        batches = [pairs.select(~is_pending[pairs.source])]
        pending = np.flatnonzero(is_pending)
        for depth in (2 * needed + 2, 4 * needed + 28, None):
            if not len(pending):
                break
            batch = queries[pending]
            horizon = np.full(len(pending), np.inf)
            if depth is None:
                pairs = self._outside_own_group(batch, needed, calipers)
            else:
                pairs = super().nearest(batch, depth, calipers=calipers, keep_short=True)
                horizon = _distance_to_gather(
                    pairs, self.points.count[pairs.target], depth, len(batch)
                )
            units = self.admissible_units(batch, pairs)
            last = _distance_to_gather(pairs, units, needed, len(batch))
            is_settled = last <= horizon
            limit = tie_limit(last, batch.rounding, self.tolerance)
            # A negative limit keeps no pair.
            limit[~is_settled | (np.isinf(last) & (not keep_short))] = -1
            pairs = pairs.select((units > 0) & (pairs.distance <= limit[pairs.source]))
            batches.append(pairs._replace(source=pending[pairs.source]))
            pending = pending[~is_settled]
        return Pairs.join(batches)

    def admissible_units(self, queries: Points, pairs: Pairs) -> Floats:
        return self.points.count[pairs.target] - self._barred_units(queries, pairs)

    def _barred_units(self, queries: Points, pairs: Pairs) -> Floats:
        """For each pair, how many of the target's units are in the query's group, and so barred.

        A pair's source is one of the ``queries`` (points that look for matches), and its target is
        one of the points searched. ``holdings`` counts the units of each point in each group of
        ``forbid``. If some point has several groups, the count is found by binary search on a key
        that packs the point and the group into one integer. Group 0 bars nothing.
        """
        assert queries.group is not None
        group = queries.group[pairs.source]
        holdings = self.holdings
        place = pairs.target
        if len(holdings.point) > len(self.points):
            place = np.searchsorted(self._keys, (pairs.target << 32) + group)
            place = np.minimum(place, len(holdings.point) - 1)
        is_same_group = (
            (holdings.point[place] == pairs.target) & (holdings.group[place] == group) & (group > 0)
        )
        return holdings.units[place] * is_same_group

    @cached_property
    def _keys(self) -> Ints:
        return (self.holdings.point << 32) + self.holdings.group

    def _outside_own_group(self, queries: Points, needed: int, calipers: bool) -> Pairs:
        """Pairs that include, for each query, its nearest ``needed`` units of other groups.

        A query is a point that looks for matches, which ``forbid`` bars from its own group. One
        search for each group would be slow. But any two groups' numbers differ in some binary
        digit. So it is enough to search, for each digit, among the units whose group differs from
        the query's group in that digit, and to merge the results without duplicates, nearest first.
        The number of searches then grows with the logarithm of the number of groups.
        """
        assert queries.group is not None
        holdings = self.holdings
        groups, number = np.unique(queries.group, return_inverse=True)
        place = np.searchsorted(groups, holdings.group)
        # All groups without a query share the last number.
        held_number = np.where(
            groups.take(place, mode="clip") == holdings.group, place, len(groups)
        )
        batches = []
        for digit in range(len(groups).bit_length()):
            for value in (0, 1):
                which = np.flatnonzero((number >> digit) & 1 == value)
                differs = (held_number >> digit) & 1 != value
                count = sum_by(holdings.point, holdings.units * differs, len(self.points))
                if len(which) and len(others := np.flatnonzero(count)):
                    points = replace(self.points[others], count=count[others])
                    source, target, distance = Reservoir(
                        points, self.tolerance, self.radius
                    ).nearest(queries[which], needed, calipers=calipers, keep_short=True)
                    batches.append(Pairs(which[source], others[target], distance))
        pairs = Pairs.join(batches)
        keys = pairs.source * len(self.points) + pairs.target
        pairs = pairs.select(np.unique(keys, return_index=True)[1])
        return pairs.select(np.lexsort((pairs.distance, pairs.source)))


def _distance_to_gather(pairs: Pairs, units: Floats, needed: int, n_sources: int) -> Floats:
    """The distance at which each source's pairs first hold ``needed`` units; infinite if never.

    ``units`` is the number of units that each pair offers to its source. The sources are numbered
    from 0 to ``n_sources - 1``, and a source's pairs must be adjacent, nearest first.
    """
    heads = np.flatnonzero(np.diff(pairs.source, prepend=-1))
    # The units in the same source's earlier pairs.
    before = np.cumsum(units) - units
    before -= before[heads].repeat(np.diff(heads, append=len(units)))
    completes = (before < needed) & (before + units >= needed)
    last = np.full(n_sources, np.inf)
    last[pairs.source[completes]] = pairs.distance[completes]
    return last
