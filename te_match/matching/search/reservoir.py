"""The neighbour search: counts, ties and calipers on top of a k-nearest index."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.progress import Progress
from te_match.exceptions import LimitError
from te_match.matching.search.indexes import Index, TreeIndex, build_index
from te_match.matching.search.points import Pairs, Points

MAX_CELL_PAIRS = 100_000_000
# The largest admissible difference, in caliper widths: 1, with a margin for rounding error.
CALIPER_EDGE = 1 + 1e-10

# The rounding error of the metric itself, relative to a distance.
METRIC_ROUNDING = 1e-12
_CANDIDATES_AT_ONCE = 2**17
_SAMPLED_QUERIES = 256
_SAMPLE_MARGIN = 1.2
# In more dimensions a full batch could take so long that no progress would show.
_QUICK_DIMENSIONS = 5
_SLOW_QUERIES_AT_ONCE = 2**14


def tie_limit(distance: Floats, rounding: Floats, tolerance: float) -> Floats:
    """The largest distance that ties with ``distance``.

    ``rounding`` is its absolute rounding error, and ``tolerance`` is by how much the user lets tied
    squared distances differ.
    """
    if tolerance:
        distance = np.sqrt(distance**2 + tolerance)
    return distance * (1 + METRIC_ROUNDING) + rounding


class Candidates(NamedTuple):
    """Points that may be the queries' matches, with a row for each query."""

    # Infinite for a candidate that is not admissible. The finite ones ascend along a row.
    distance: Floats
    positions: Ints
    # For each query, a distance below which every admissible point is among its candidates.
    horizon: Floats


class Reservoir:
    """A nearest-neighbour search among points with counts, which keeps ties and obeys calipers.

    The points must be sorted by stratum and, in one dimension, then by value. Squared distances
    within ``tolerance`` are tied, and no pair within the calipers is further apart than ``radius``.
    """

    def __init__(self, points: Points, tolerance: float, radius: float) -> None:
        self.points = points
        self.tolerance = tolerance
        self.radius = radius
        self._single_units = bool((points.count == 1).all())
        self._mean_count = 1.0 if self._single_units else float(points.count.mean())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Reservoir, (self.points, self.tolerance, self.radius)  # without the indexes

    def nearest(self, queries: Points, needed: int, *, calipers: bool, keep_short: bool) -> Pairs:
        """Pairs of each query and the nearest points that hold ``needed`` units, with all ties.

        A query is a point that looks for matches, and each point searched holds one or more
        identical units. Matches come from the query's stratum and, if ``calipers``, from within its
        calipers. A query with too few such units gets those few if ``keep_short``, and otherwise
        gets no pair. Sources are positions in ``queries``, and targets are positions in
        ``self.points``. Raises LimitError if the pairs would be too many.
        """
        calipers = calipers and self.points.box is not None
        with Progress("Searching", len(queries)) as progress:
            if self.tolerance and len(queries) > 4 * _SAMPLED_QUERIES:
                # A trial on a sample raises LimitError at once if the tolerance ties far too many.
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
        """Pairs of each query and the nearest points that hold ``needed`` units, with all ties.

        A query is a point that looks for matches. Ties, points with several units, and ``calipers``
        (if true) make it unknown how many points a query needs. So this is iterative deepening:
        fetch k candidates for each query, in batches; settle the queries whose candidates are sure
        to include all their matches; and repeat for the rest with a larger k.

        A query with too few units in its stratum and calipers gets those few if ``keep_short``, and
        otherwise gets no pair. A LimitError is raised as soon as the pairs promise to be too many.
        In a trial on a sample of the queries, each pair counts as ``stands_for`` pairs towards that
        limit.
        """
        batches: list[Pairs] = []
        pending = np.arange(len(queries) if len(self.points) else 0)
        n_pairs = 0
        for k, by_box in self._attempts(needed, calipers):
            if not len(pending):
                break
            unsettled = []
            n_to_come = 0
            step = max(1, _CANDIDATES_AT_ONCE // k)
            if queries.coordinates.shape[1] > _QUICK_DIMENSIONS:
                step = min(step, _SLOW_QUERIES_AT_ONCE)
            for start in range(0, len(pending), step):
                which = pending[start : start + step]
                all_are_pending = len(pending) == len(queries)
                batch = queries[slice(start, start + step) if all_are_pending else which]
                # ``by_box`` fetches points from inside the calipers, in place of the closest ones.
                candidates = self._in_box(batch, k) if by_box else self._closest(batch, k, calipers)
                pairs, settled = self._settle(batch, candidates, needed, keep_short)
                batches.append(pairs._replace(source=which[pairs.source]))
                unsettled.append(which[~settled])
                progress.advance(len(which) - len(unsettled[-1]))
                n_pairs += len(pairs.source)
                if not by_box and len(unsettled[-1]):
                    # An unsettled query will keep at least the candidates that it has.
                    n_to_come += int(np.isfinite(candidates.distance[~settled]).sum())
                n_projected = len(pairs.source) / len(which) * (len(pending) - start)
                _check_pair_count(
                    stands_for * max(n_pairs + n_to_come, n_projected),
                    "Lower tie_tolerance or n_neighbors.",
                )
            pending = np.concatenate(unsettled)
        return Pairs.join(batches)

    def admissible_units(self, queries: Points, pairs: Pairs) -> Floats:
        """For each pair, how many of the target's units the query may be matched to."""
        return self.points.count[pairs.target]

    def within_calipers(self, queries: Points) -> Pairs:
        """Pairs of each query and every point of its stratum that is within its calipers.

        A query is a point that looks for matches. ``box`` holds the caliper variables in caliper
        widths, so this is a search for the points that differ from the query by at most 1 in every
        column of ``box``. The pairs are counted first, so that too many are refused with a
        LimitError before any is stored.
        """
        if not len(self.points) or not len(queries):
            return Pairs.join([])
        if self.points.box is None:
            # Without calipers, a caliper variable that is 0 for all admits the whole stratum.
            unbounded = replace(self.points, box=np.zeros((len(self.points), 1)))
            queries = replace(queries, box=np.zeros((len(queries), 1)))
            return Reservoir(unbounded, self.tolerance, self.radius).within_calipers(queries)
        advice = "Narrow the caliper, or give n_neighbors a number."
        # An estimate from a sample of the queries refuses most oversized searches at once, so that
        # the exact count that follows cannot take very long.
        sample = queries[:: max(1, len(queries) // _SAMPLED_QUERIES)]
        _check_pair_count(self._count_in_box(sample).mean() * len(queries) / _SAMPLE_MARGIN, advice)
        sizes = self._count_in_box(queries)
        _check_pair_count(sizes.sum(), advice)
        return self._list_in_box(queries, sizes)

    def _list_in_box(self, queries: Points, sizes: Ints) -> Pairs:
        """Pairs of each query and the points within its calipers, which number at most ``sizes``.

        ``sizes`` has an entry for each query (a point that looks for matches). The queries go in
        batches, largest size first, so that those of a batch need roughly the same number k of
        candidates. The pairs are written into arrays that are allocated once.
        """
        total = sizes.sum()
        pairs = Pairs(np.empty(total, np.intp), np.empty(total, np.intp), np.empty(total))
        pending = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        n_pairs = 0
        with Progress("Searching", total) as progress:
            while len(pending):
                k = int(sizes[pending[0]])
                batch, pending = np.split(pending, [max(1, _CANDIDATES_AT_ONCE // k)])
                distance, positions, _ = self._in_box(queries[batch], k)
                # Flat positions in a table with k columns, so ``kept // k`` is each one's query.
                kept = np.flatnonzero(np.isfinite(distance))
                filled = slice(n_pairs, n_pairs + len(kept))
                pairs.source[filled] = batch[kept // k]
                pairs.target[filled] = positions.take(kept)
                pairs.distance[filled] = distance.take(kept)
                n_pairs += len(kept)
                progress.advance(len(kept))
        return Pairs(pairs.source[:n_pairs], pairs.target[:n_pairs], pairs.distance[:n_pairs])

    def _count_in_box(self, queries: Points) -> Ints:
        assert queries.box is not None
        return self._box_index.count(queries.box, queries.stratum, CALIPER_EDGE**2)

    def _attempts(self, needed: int, calipers: bool) -> Iterator[tuple[int, bool]]:
        """For each attempt at a search, how many points to fetch, and whether within the calipers.

        The number starts at a little more than the points that should hold ``needed`` units, and
        triples without end; the caller stops once every search is settled. False means that the
        closest points are fetched. With narrow ``calipers`` those may nearly all be outside the
        calipers, so from the third size on each size is tried again with True, which fetches only
        points inside them.
        """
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

    def _closest(self, queries: Points, k: int, calipers: bool) -> Candidates:
        """Each query's k closest points, at an infinite distance if outside the ``calipers``.

        A query is a point that looks for matches. The result holds the distances and the points'
        positions, with a row for each query, and each query's horizon: the distance below which no
        point that the query could match is missing. The horizon is the k-th distance. It is
        infinite if the k points are all the points, or if they extend past the largest distance
        that the calipers allow.
        """
        distance, positions = self._index.query(queries.coordinates, queries.stratum, k)
        horizon = (
            distance[:, -1].copy() if k < len(self.points) else np.full(len(positions), np.inf)
        )
        if calipers:
            horizon[horizon > self.radius * CALIPER_EDGE**2 + queries.rounding] = np.inf
            distance[~self._admissible(queries, positions)] = np.inf
        return Candidates(distance, positions, horizon)

    def _in_box(self, queries: Points, k: int) -> Candidates:
        """Up to k points within each query's calipers, sorted by their distance in the metric.

        ``box`` holds the caliper variables in caliper widths, so a k-d tree in the maximum norm
        finds the points. The result holds their distances and positions, with a row for each query
        (a point that looks for matches), and empty places have an infinite distance.

        The result also holds each query's horizon: the distance below which no point within the
        calipers is missing. The horizon is infinite if fewer than k points were found, since there
        are then no others. Otherwise it is 0, since a point that was not fetched could be the
        nearest.
        """
        assert queries.box is not None
        gap, positions = self._box_index.query(queries.box, queries.stratum, k, CALIPER_EDGE**2)
        offsets = self.points.coordinates[positions] - queries.coordinates[:, None]
        distance = np.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets))
        distance[np.isinf(gap) | ~self._admissible(queries, positions)] = np.inf
        order = np.argsort(distance, axis=1)
        horizon = np.where(np.isinf(gap[:, -1]), np.inf, 0)
        return Candidates(
            np.take_along_axis(distance, order, 1), np.take_along_axis(positions, order, 1), horizon
        )

    def _admissible(self, queries: Points, positions: Ints) -> Bools:
        """Whether each candidate, in a row for each query, is within all that query's calipers."""
        assert self.points.box is not None and queries.box is not None
        gaps = np.abs(self.points.box.take(positions, axis=0) - queries.box[:, None])
        return np.logical_and.reduce(list(np.moveaxis(gaps <= CALIPER_EDGE, 2, 0)))

    def _units_at(self, queries: Points, positions: Ints) -> Floats:
        """The number of units at each candidate, in a row for each query."""
        return self.points.count[positions]

    def _settle(
        self, queries: Points, candidates: Candidates, needed: int, keep_short: bool
    ) -> tuple[Pairs, Bools]:
        """The pairs of the queries that these candidates settle, and a mask of those queries.

        A query is a point that looks for matches, and it is settled when its candidates are sure to
        include all its matches. ``candidates`` has a row of distances and of positions for each
        query, nearest first, with an infinite distance for a point that may not be matched. It also
        has each query's horizon, the distance below which no point is missing from the row.

        A query's last match is the candidate at which the units add up to ``needed``, and all
        candidates that tie with that one are kept too. The query is settled if its horizon lies
        beyond those ties. A query with too few units in all keeps those few if ``keep_short``, and
        otherwise gets no pair.
        """
        distance, positions, horizon = candidates
        admissible = np.isfinite(distance)
        if self._single_units and needed <= positions.shape[1] and admissible.all():
            last = distance[:, needed - 1]
        else:
            enough = np.cumsum(self._units_at(queries, positions) * admissible, axis=1) >= needed
            last = distance[np.arange(len(positions)), enough.argmax(axis=1)]
            last[~enough[:, -1]] = np.inf
        limit = tie_limit(last, queries.rounding, self.tolerance)
        settled = (horizon > limit) | np.isinf(horizon)
        # A negative limit keeps no candidate.
        limit[~settled if keep_short else ~settled | np.isinf(last)] = -1
        kept = np.flatnonzero((distance <= limit[:, None]) & admissible)
        return Pairs(kept // positions.shape[1], positions.take(kept), distance.take(kept)), settled


def _check_pair_count(n_pairs: float, advice: str) -> None:
    if n_pairs > MAX_CELL_PAIRS:
        raise LimitError(
            f"The search would keep more than {MAX_CELL_PAIRS:,} pairs of distinct rows. {advice}"
        )
