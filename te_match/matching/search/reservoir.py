"""The neighbour search: counts, ties and calipers on top of a k-nearest index."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.progress import Progress
from te_match.exceptions import LimitError
from te_match.matching.search.indexes import Index, TreeIndex, build_index
from te_match.matching.search.points import Pairs, Points

MAX_CELL_PAIRS = 100_000_000
CALIPER_EDGE = 1 + 1e-10

# The rounding error of the metric itself, relative to a distance.
METRIC_ROUNDING = 1e-12
_CANDIDATES_AT_ONCE = 2**17
_SAMPLED_QUERIES = 256
_SAMPLE_MARGIN = 1.2
# In more dimensions a full batch could take so long that no progress would show.
_QUICK_DIMENSIONS = 5
_SLOW_QUERIES_AT_ONCE = 2**14


def tie_limit(distance: Floats, slack: Floats, tolerance: float) -> Floats:
    """The largest distance that ties with ``distance``."""
    if tolerance:
        distance = np.sqrt(distance**2 + tolerance)
    return distance * (1 + METRIC_ROUNDING) + slack


class Reservoir:
    """Points to search among, sorted as the indexes need them."""

    def __init__(self, points: Points, tolerance: float, reach: float) -> None:
        self.points, self.tolerance, self.reach = points, tolerance, reach
        self._single_units = bool((points.count == 1).all())
        self._mean_count = 1.0 if self._single_units else float(points.count.mean())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Reservoir, (self.points, self.tolerance, self.reach)  # without the indexes

    def nearest(self, queries: Points, needed: int, *, calipers: bool, keep_short: bool) -> Pairs:
        """Link each query to the nearest points that hold ``needed`` units, and all tied.

        A query with too few admissible units gets those few if ``keep_short``, and else none.
        """
        calipers = calipers and self.points.box is not None
        with Progress("Searching", len(queries)) as progress:
            if self.tolerance and len(queries) > 4 * _SAMPLED_QUERIES:
                # A sample shows at once if the tolerance ties far too many.
                stride = len(queries) // _SAMPLED_QUERIES
                silent = Progress("", None, show=False)
                stands_for = stride / _SAMPLE_MARGIN
                self._search(queries[::stride], needed, calipers, keep_short, silent, stands_for)
            return self._search(queries, needed, calipers, keep_short, progress)

    def _search(
        self,
        queries: Points,
        needed: int,
        calipers: bool,
        keep_short: bool,
        progress: Progress,
        stands_for: float = 1,
    ) -> Pairs:
        parts: list[Pairs] = []
        pending = np.arange(len(queries) if len(self.points) else 0)
        n_pairs = 0
        for k, by_box in self._attempts(needed, calipers):
            if not len(pending):
                break
            unsettled, n_to_come = [], 0
            step = max(1, _CANDIDATES_AT_ONCE // k)
            if queries.coordinates.shape[1] > _QUICK_DIMENSIONS:
                step = min(step, _SLOW_QUERIES_AT_ONCE)
            for start in range(0, len(pending), step):
                which = pending[start : start + step]
                everyone = len(pending) == len(queries)
                batch = queries[slice(start, start + step) if everyone else which]
                candidates = self._in_box(batch, k) if by_box else self._closest(batch, k, calipers)
                pairs, settled = self._settle(batch, *candidates, needed, keep_short)
                parts.append(pairs._replace(source=which[pairs.source]))
                unsettled.append(which[~settled])
                progress.advance(len(which) - len(unsettled[-1]))
                n_pairs += len(pairs.source)
                if not by_box and len(unsettled[-1]):
                    n_to_come += int(np.isfinite(candidates[0][~settled]).sum())
                expected = len(pairs.source) / len(which) * (len(pending) - start)
                _check_pair_count(
                    stands_for * max(n_pairs + n_to_come, expected),
                    "Lower tie_tolerance or n_neighbors.",
                )
            pending = np.concatenate(unsettled)
        return Pairs.join(parts)

    def admissible_units(self, queries: Points, pairs: Pairs) -> Floats:
        """For each pair, how many of the target's units the query may be matched to."""
        return self.points.count[pairs.target]

    def within_calipers(self, queries: Points) -> Pairs:
        """Link each query to every admissible point."""
        if not len(self.points) or not len(queries):
            return Pairs.join([])
        if self.points.box is None:
            unbounded = replace(self.points, box=np.zeros((len(self.points), 1)))
            queries = replace(queries, box=np.zeros((len(queries), 1)))
            return Reservoir(unbounded, self.tolerance, self.reach).within_calipers(queries)
        advice = "Narrow the caliper, or give n_neighbors a number."
        # A sample refuses most at once, and the exact count then takes a bounded time.
        sample = queries[:: max(1, len(queries) // _SAMPLED_QUERIES)]
        _check_pair_count(self._count_in_box(sample).mean() * len(queries) / _SAMPLE_MARGIN, advice)
        sizes = self._count_in_box(queries)
        total = sizes.sum()
        _check_pair_count(total, advice)
        pairs = Pairs(np.empty(total, np.intp), np.empty(total, np.intp), np.empty(total))
        pending, n_pairs = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)], 0
        with Progress("Searching", total) as progress:
            while len(pending):
                k = int(sizes[pending[0]])
                which, pending = np.split(pending, [max(1, _CANDIDATES_AT_ONCE // k)])
                distance, found, _ = self._in_box(queries[which], k)
                kept = np.flatnonzero(np.isfinite(distance))
                part = which[kept // k], found.take(kept), distance.take(kept)
                for field, values in zip(pairs, part, strict=True):
                    field[n_pairs : n_pairs + len(kept)] = values
                n_pairs += len(kept)
                progress.advance(len(kept))
        return Pairs(pairs.source[:n_pairs], pairs.target[:n_pairs], pairs.distance[:n_pairs])

    def _count_in_box(self, queries: Points) -> Ints:
        assert queries.box is not None
        return self._box_index.count(queries.box, queries.stratum, CALIPER_EDGE**2)

    def _attempts(self, needed: int, calipers: bool) -> Iterator[tuple[int, bool]]:
        """Ever more candidates: the closest, and with narrow calipers those inside the box."""
        k = min(needed, 2 * math.ceil(needed / self._mean_count)) + 1
        for attempt in itertools.count():
            yield min(k, len(self.points)), False
            if calipers and attempt >= 2:
                yield min(k, len(self.points)), True
            k *= 3

    @cached_property
    def _index(self) -> Index:
        return build_index(self.points.coordinates, self.points.stratum)

    @cached_property
    def _box_index(self) -> TreeIndex:
        assert self.points.box is not None
        return TreeIndex(self.points.box, self.points.stratum, norm=np.inf)

    def _closest(self, queries: Points, k: int, calipers: bool) -> tuple[Floats, Ints, Floats]:
        """Candidates' distances and positions, and the distance within which none is missed."""
        distance, found = self._index.query(queries.coordinates, queries.stratum, k)
        horizon = distance[:, -1].copy() if k < len(self.points) else np.full(len(found), np.inf)
        if calipers:
            horizon[horizon > self.reach * CALIPER_EDGE**2 + queries.slack] = np.inf
            distance[~self._admissible(queries, found)] = np.inf
        return distance, found, horizon

    def _in_box(self, queries: Points, k: int) -> tuple[Floats, Ints, Floats]:
        """As ``_closest``, from the calipers' side: complete only if the box holds fewer than k."""
        assert queries.box is not None
        gap, found = self._box_index.query(queries.box, queries.stratum, k, CALIPER_EDGE**2)
        offsets = self.points.coordinates[found] - queries.coordinates[:, None]
        distance = np.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets))
        distance[np.isinf(gap) | ~self._admissible(queries, found)] = np.inf
        order = np.argsort(distance, axis=1)
        horizon = np.where(np.isinf(gap[:, -1]), np.inf, 0)
        return np.take_along_axis(distance, order, 1), np.take_along_axis(found, order, 1), horizon

    def _admissible(self, queries: Points, found: Ints) -> Bools:
        assert self.points.box is not None and queries.box is not None
        gaps = np.abs(self.points.box.take(found, axis=0) - queries.box[:, None])
        return np.logical_and.reduce(list(np.moveaxis(gaps <= CALIPER_EDGE, 2, 0)))

    def _settle(
        self,
        queries: Points,
        distance: Floats,
        found: Ints,
        horizon: Floats,
        needed: int,
        keep_short: bool,
    ) -> tuple[Pairs, Bools]:
        """The pairs of those queries whose candidates reach past the last tie."""
        admissible = np.isfinite(distance)
        if self._single_units and needed <= found.shape[1] and admissible.all():
            last = distance[:, needed - 1]
        else:
            enough = np.cumsum(self.points.count[found] * admissible, axis=1) >= needed
            last = distance[np.arange(len(found)), enough.argmax(axis=1)]
            last[~enough[:, -1]] = np.inf
        limit = tie_limit(last, queries.slack, self.tolerance)
        settled = (horizon > limit) | np.isinf(horizon)
        limit[~settled if keep_short else ~settled | np.isinf(last)] = -1
        kept = np.flatnonzero((distance <= limit[:, None]) & admissible)
        return Pairs(kept // found.shape[1], found.take(kept), distance.take(kept)), settled


def _check_pair_count(n_pairs: float, advice: str) -> None:
    if n_pairs > MAX_CELL_PAIRS:
        raise LimitError(
            f"The search would keep more than {MAX_CELL_PAIRS:,} pairs of distinct rows. {advice}"
        )
