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
    n_treated = np.bincount(codes, treated)
    has_both_arms = (n_treated > 0) & (n_treated < np.bincount(codes))
    return np.where(has_both_arms, np.cumsum(has_both_arms), 0)[codes]


class ForbiddingReservoir(Reservoir):
    """Search as usual, and again for each query whose nearest hold units of its own group."""

    def __init__(self, points: Points, tolerance: float, reach: float, holdings: Holdings) -> None:
        super().__init__(points, tolerance, reach)
        self.holdings = holdings

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ForbiddingReservoir, (self.points, self.tolerance, self.reach, self.holdings)

    def nearest(self, queries: Points, needed: int, *, calipers: bool, keep_short: bool) -> Pairs:
        pairs = super().nearest(queries, needed, calipers=calipers, keep_short=keep_short)
        is_pending = np.zeros(len(queries), dtype=bool)
        is_pending[pairs.source[self._barred_units(queries, pairs) > 0]] = True
        parts, pending = [pairs.select(~is_pending[pairs.source])], np.flatnonzero(is_pending)
        # Two longer lists settle the small groups. Large ones are then searched around.
        for depth in (2 * needed + 2, 4 * needed + 28, None):
            if not len(pending):
                break
            batch, horizon = queries[pending], np.full(len(pending), np.inf)
            if depth is None:
                pairs = self._outside_own_group(batch, needed, calipers)
            else:
                pairs = super().nearest(batch, depth, calipers=calipers, keep_short=True)
                horizon = _reaching(pairs, self.points.count[pairs.target], depth, len(batch))
            units = self.admissible_units(batch, pairs)
            last = _reaching(pairs, units, needed, len(batch))
            is_settled = last <= horizon
            limit = tie_limit(last, batch.slack, self.tolerance)
            limit[~is_settled | (np.isinf(last) & (not keep_short))] = -1
            pairs = pairs.select((units > 0) & (pairs.distance <= limit[pairs.source]))
            parts.append(pairs._replace(source=pending[pairs.source]))
            pending = pending[~is_settled]
        return Pairs.join(parts)

    def admissible_units(self, queries: Points, pairs: Pairs) -> Floats:
        return self.points.count[pairs.target] - self._barred_units(queries, pairs)

    def _barred_units(self, queries: Points, pairs: Pairs) -> Floats:
        assert queries.group is not None
        group, held = queries.group[pairs.source], self.holdings
        place = pairs.target
        if len(held.point) > len(self.points):
            place = np.searchsorted(self._keys, (pairs.target << 32) + group)
            place = np.minimum(place, len(held.point) - 1)
        is_own = (held.point[place] == pairs.target) & (held.group[place] == group) & (group > 0)
        return held.units[place] * is_own

    @cached_property
    def _keys(self) -> Ints:
        return (self.holdings.point << 32) + self.holdings.group

    def _outside_own_group(self, queries: Points, needed: int, calipers: bool) -> Pairs:
        """Candidates that include each query's nearest units of other groups.

        Two groups' numbers differ in some binary digit. So it is enough to search, for each digit,
        among the units whose group differs from the query's in it.
        """
        assert queries.group is not None
        held = self.holdings
        groups, number = np.unique(queries.group, return_inverse=True)
        place = np.searchsorted(groups, held.group)
        # All groups without a query share the last number.
        held_number = np.where(groups.take(place, mode="clip") == held.group, place, len(groups))
        parts = []
        for digit in range(len(groups).bit_length()):
            for value in (0, 1):
                which = np.flatnonzero((number >> digit) & 1 == value)
                differs = (held_number >> digit) & 1 != value
                count = sum_by(held.point, held.units * differs, len(self.points))
                if len(which) and len(others := np.flatnonzero(count)):
                    points = replace(self.points[others], count=count[others])
                    source, target, distance = Reservoir(
                        points, self.tolerance, self.reach
                    ).nearest(queries[which], needed, calipers=calipers, keep_short=True)
                    parts.append(Pairs(which[source], others[target], distance))
        pairs = Pairs.join(parts)
        keys = pairs.source * len(self.points) + pairs.target
        pairs = pairs.select(np.unique(keys, return_index=True)[1])
        return pairs.select(np.lexsort((pairs.distance, pairs.source)))


def _reaching(pairs: Pairs, units: Floats, needed: int, n_sources: int) -> Floats:
    """The distance at which each source's links first hold ``needed`` units; infinite if never."""
    heads = np.flatnonzero(np.diff(pairs.source, prepend=-1))
    before = np.cumsum(units) - units
    before -= before[heads].repeat(np.diff(heads, append=len(units)))
    completes = (before < needed) & (before + units >= needed)
    last = np.full(n_sources, np.inf)
    last[pairs.source[completes]] = pairs.distance[completes]
    return last
