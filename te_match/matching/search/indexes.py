"""Exact ways to find the k nearest points of the same stratum.

Each returns distances in ascending order and the points' positions. Where a stratum has fewer
than k points, the distance is infinite and the position is arbitrary but valid.
"""

from functools import partial
from typing import Protocol

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from te_match.common.arrays import Floats, Ints, thinned
from te_match.common.cache import Cache
from te_match.common.cores import usable_cores
from te_match.matching.search.leaves import QUERIES_AT_ONCE, SMALLEST_LEAF, LeafTree

# Strata with this many coordinates, on average, are worth an index each.
_LARGE_STRATUM = 2**14
# With fewer dimensions than this, a tree is always quick.
_PRODUCT_DIMENSIONS = 7
# Matrix products overtake a tree when ``_mean_near_points`` is about this, or the root of the
# stratum's size if that is more.
_PRODUCT_NEAR_POINTS = 500
_PROBES = 32
_THREADED_RESULTS = 3000
_STEPWISE_NEIGHBORS = 4


class Index(Protocol):
    """An exact k-nearest-neighbour search among fixed points."""

    def query(self, coordinates: Floats, stratum: Ints | None, k: int) -> tuple[Floats, Ints]:
        """Distances to, and positions of, each query's k nearest points in its stratum."""


def build_index(coordinates: Floats, stratum: Ints | None) -> Index:
    """The exact nearest-neighbour index that should be fastest for these points.

    With one coordinate, the index is a binary search. With small strata, it is one k-d tree for
    them all. If the points fill many dimensions, where a tree rules out few of them, it uses matrix
    products. Otherwise it is a k-d tree for each stratum. The points must be sorted by stratum and,
    in one dimension, then by value.
    """
    n_points, n_dimensions = coordinates.shape
    if n_dimensions == 1:
        return SortedIndex(coordinates, stratum)
    n_strata = 1 if stratum is None else 1 + np.count_nonzero(np.diff(stratum))
    if coordinates.size / n_strata < _LARGE_STRATUM:
        return TreeIndex(coordinates, stratum)
    too_many = max(_PRODUCT_NEAR_POINTS, np.sqrt(n_points / n_strata))
    if n_dimensions >= _PRODUCT_DIMENSIONS and _mean_near_points(coordinates, stratum) > too_many:
        return ProductIndex(coordinates, stratum)
    return (TreeIndex if stratum is None else ForestIndex)(coordinates, stratum)


def _mean_near_points(coordinates: Floats, stratum: Ints | None) -> float:
    """How many points lie within twice the distance to a point's fifth neighbour, on average.

    The count measures the data's intrinsic dimension, and serves to choose between a k-d tree and
    matrix products. A tree's time follows this count, and not the number of columns: dummy
    variables, tight clumps and one column that dwarfs the rest all keep the count small. It is
    estimated from a few evenly spaced points, each compared with the points of its own stratum.
    """
    counts = []
    for probe in thinned(np.arange(len(coordinates)), _PROBES):
        peers = coordinates if stratum is None else coordinates[_span(stratum, int(stratum[probe]))]
        squared = cdist(coordinates[[probe]], peers, "sqeuclidean")[0]
        fifth = min(5, len(peers) - 1)
        counts.append(np.count_nonzero(squared <= 4 * np.partition(squared, fifth)[fifth]))
    return float(np.mean(counts))


def _span(stratum: Ints, level: int) -> slice:
    """The slice of the points, which are sorted by stratum, that are in the stratum ``level``."""
    return slice(*np.searchsorted(stratum, [level, level + 1]))


def lexical_key(major: Ints, minor: Floats) -> np.ndarray:
    """One sortable key for two: numpy orders complex numbers by their real part first."""
    key = np.empty(len(major), dtype=complex)
    key.real = major
    key.imag = minor
    return key


class SortedIndex:
    """The nearest neighbours in one dimension, by binary search among the sorted points."""

    def __init__(self, coordinates: Floats, stratum: Ints | None) -> None:
        self.values = coordinates[:, 0]
        self.stratum = stratum
        self.keys = self.values if stratum is None else lexical_key(stratum, self.values)

    def place(self, values: Floats, stratum: Ints | None) -> Ints:
        """How many points come before each value of a stratum."""
        keys = values if stratum is None else lexical_key(stratum, values)
        return np.searchsorted(self.keys, keys)

    def query(self, coordinates: Floats, stratum: Ints | None, k: int) -> tuple[Floats, Ints]:
        """Distances to, and positions of, each query's k nearest points in its stratum.

        The queries are the rows of ``coordinates``. Both results have a row for each query, nearest
        first. The points are sorted along one line, so the k nearest lie within k places on either
        side of where binary search puts the query. Places in that window that are past the ends or
        in another stratum get an infinite distance.
        """
        values = coordinates[:, 0]
        middle = self.place(values, stratum)
        if k <= _STEPWISE_NEIGHBORS and stratum is None:
            return self._step_outwards(values, middle, k)
        window = middle[:, None] + np.arange(-k, k)
        inside = np.clip(window, 0, len(self.values) - 1)
        distance = np.abs(self.values[inside] - values[:, None])
        distance[inside != window] = np.inf
        if self.stratum is not None and stratum is not None:
            distance[self.stratum[inside] != stratum[:, None]] = np.inf
        nearest = np.argsort(distance, axis=1, kind="stable")[:, :k]
        # From columns of the window to positions in the flattened table.
        nearest += np.arange(0, distance.size, 2 * k)[:, None]
        return distance.take(nearest), inside.take(nearest)

    def _step_outwards(self, values: Floats, right: Ints, k: int) -> tuple[Floats, Ints]:
        """Distances to, and positions of, the k sorted points nearest to each of ``values``.

        ``right`` is the position of the first point at or above each value. Two pointers move
        outwards from there, and the nearer side is taken k times, which for small k beats sorting.
        Both results have a row for each value, nearest first. If there are fewer than k points, the
        remaining distances are infinite.
        """
        distance = np.empty((len(values), k))
        positions = np.empty((len(values), k), dtype=np.intp)
        left = right - 1
        for rank in range(k):
            below = np.where(left >= 0, values - self.values.take(left, mode="clip"), np.inf)
            above = self.values.take(right, mode="clip") - values
            above[right >= len(self.values)] = np.inf
            goes_left = below <= above
            distance[:, rank] = np.minimum(below, above)
            # ``left`` if it is the nearer and else ``right``, kept valid when both sides run out.
            positions[:, rank] = np.maximum(right + goes_left * (left - right), 0)
            left = left - goes_left
            right = right + ~goes_left
        return distance, positions


class TreeIndex:
    """The nearest neighbours in a few dimensions, by one k-d tree for all strata.

    The strata lie far apart on an extra axis. ``norm`` is the p of the Minkowski distance.
    """

    def __init__(self, coordinates: Floats, stratum: Ints | None, norm: float = 2) -> None:
        """Build the tree at once, unless there are strata, whose spacing depends on the queries."""
        self.coordinates = coordinates
        self.stratum = stratum
        self.norm = norm
        # A tree and the gap between its strata change together, so threads can share them.
        self._built: tuple[cKDTree, float] = (None, 0.0)
        if stratum is None:
            self._built = cKDTree(coordinates, 24, compact_nodes=False, balanced_tree=False), np.inf

    def query(
        self, coordinates: Floats, stratum: Ints | None, k: int, bound: float = np.inf
    ) -> tuple[Floats, Ints]:
        """Distances to, and positions of, each query's k nearest points in its stratum.

        The queries are the rows of ``coordinates``. Both results have a row for each query, nearest
        first. Where fewer than k points lie within the distance ``bound``, the remaining distances
        are infinite and their positions are arbitrary.
        """
        tree, placed, bound = self._prepare(coordinates, stratum, bound)
        distance, positions = tree.query(
            placed, k, p=self.norm, distance_upper_bound=bound, workers=_workers(len(placed) * k)
        )
        return distance.reshape(-1, k), np.minimum(positions, tree.n - 1).reshape(-1, k)

    def count(self, coordinates: Floats, stratum: Ints | None, bound: float) -> Ints:
        """How many points lie within ``bound`` of each query."""
        tree, placed, bound = self._prepare(coordinates, stratum, bound)
        return tree.query_ball_point(
            placed, bound, p=self.norm, return_length=True, workers=_workers(len(placed))
        )

    def _prepare(
        self, queries: Floats, stratum: Ints | None, bound: float
    ) -> tuple[cKDTree, Floats, float]:
        """The k-d tree, the queries in its space, and a radius that keeps them in their strata.

        One tree serves all strata, which are set ``spacing`` apart on an extra coordinate. The
        spacing is far more than any distance within a stratum, so a search radius of half the
        spacing finds every point of the query's stratum and none of another. The radius returned is
        the smaller of that half and the caller's ``bound``.

        The tree is built on first use, and again with a wider spacing if a query lies too far out.
        Without strata, the queries and the bound are returned unchanged.
        """
        tree, spacing = self._built
        if self.stratum is None or stratum is None:
            return tree, queries, bound
        # Times the largest coordinate, this is twice the diagonal of a cube that holds the points.
        diagonals = 4 * np.sqrt(queries.shape[1])
        if diagonals * np.abs(queries).max() >= spacing:
            extent = max(np.abs(queries).max(), np.abs(self.coordinates).max()) or 1.0
            spacing = 16 * diagonals * extent
            separated = np.column_stack([self.coordinates, self.stratum * spacing])
            tree = cKDTree(separated, 24, balanced_tree=False)
            self._built = tree, spacing
        return tree, np.column_stack([queries, stratum * spacing]), min(bound, spacing / 2)


def _workers(n_results: int) -> int:
    return usable_cores() if n_results >= _THREADED_RESULTS else 1


class ForestIndex:
    """The nearest neighbours in large strata, by a k-d tree for each, built on first use."""

    def __init__(self, coordinates: Floats, stratum: Ints | None) -> None:
        self.coordinates = coordinates
        self.stratum = np.zeros(len(coordinates), dtype=np.intp) if stratum is None else stratum
        self._trees = Cache()

    def query(self, coordinates: Floats, stratum: Ints | None, k: int) -> tuple[Floats, Ints]:
        """Distances to, and positions of, each query's k nearest points in its stratum.

        The queries are the rows of ``coordinates``. Both results have a row for each query, nearest
        first. Each stratum's own tree answers its queries, in batches. Where a stratum has fewer
        than k points, the remaining distances are infinite.
        """
        if stratum is None:
            stratum = np.zeros(len(coordinates), dtype=np.intp)
        distance = np.full((len(coordinates), k), np.inf)
        positions = np.zeros((len(coordinates), k), dtype=np.intp)
        for level in np.unique(stratum):
            span = _span(self.stratum, level)
            if n_found := min(k, span.stop - span.start):
                in_stratum = np.flatnonzero(stratum == level)
                for rows in np.split(
                    in_stratum, range(QUERIES_AT_ONCE, len(in_stratum), QUERIES_AT_ONCE)
                ):
                    batch_distance, batch_positions = self._nearest(
                        span, coordinates[rows], n_found
                    )
                    distance[rows, :n_found] = batch_distance
                    positions[rows, :n_found] = span.start + batch_positions
        return distance, positions

    def _nearest(self, span: slice, queries: Floats, k: int) -> tuple[Floats, Ints]:
        tree = self._trees.get_or_compute(
            span.start, lambda: TreeIndex(self.coordinates[span], None)
        )
        return tree.query(queries, None, k)


class ProductIndex(ForestIndex):
    """The nearest neighbours in many dimensions, by a ``LeafTree`` for each stratum."""

    def _nearest(self, span: slice, queries: Floats, k: int) -> tuple[Floats, Ints]:
        leaf = max(k, SMALLEST_LEAF)
        build = partial(LeafTree, self.coordinates[span], leaf)
        return self._trees.get_or_compute((span.start, leaf), build).nearest(queries, k)
