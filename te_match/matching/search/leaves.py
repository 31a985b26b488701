"""The exact nearest points in many dimensions, by matrix products with the leaves of a tree.

A k-d tree with a few hundred large leaves rules out those that are too far from a query. Each
leaf then meets all its remaining queries in a float32 product, which draws up a shortlist with
room for its own rounding error, and float64 settles that.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, thinned, typical
from te_match.common.cores import threads

SMALLEST_LEAF = 256
# Queries are numbered in sixteen bits, which get numpy's radix sort.
QUERIES_AT_ONCE = 2**14
# So many products stay in the processor's cache until they are compared.
_PRODUCTS_AT_ONCE = 2**17
_LEVELS_PER_ROUND = 3
_QUERIES_PER_THREAD = 1000
_FLOAT32_EPSILON = 2.0**-23
# Far above float32's underflow, and far below its overflow.
_TINY = 1e-30
_HUGE = 1e30


class _Shortlist(NamedTuple):
    """Pairs of a query and a point, with their squared distances."""

    query: Ints
    point: Ints
    squared: Floats


class _Leaf:
    """A leaf's points, set up so that one float32 matrix product finds those near many queries.

    A point p is within a squared distance b of a query q if -2 q.p + |p|^2 + (|q|^2 - b) is not
    positive. That is the product of (q, 1, |q|^2 - b) with (-2 p, |p|^2, 1), the point's column of
    ``factor``. In float32 it is off by less than ``rounding`` (|p|^2 + |q|^2 + b), so each of those
    three is moved by this share, in the direction that keeps the point. The points are centred and
    scaled within the leaf, where float32 resolves them best.
    """

    def __init__(self, coordinates: Floats, members: Ints, least_unit: float) -> None:
        """Centre and scale the rows ``members``, and store their side of the float32 product.

        The rows are one leaf of a k-d tree, and a single matrix product will find those within a
        squared distance b of each query q (a point whose neighbours are sought). ``factor`` has a
        column (-2 p, |p|^2, 1) for each scaled point p. Times a query's row (q, 1, |q|^2 - b), that
        column gives |q - p|^2 - b. The term |p|^2 is lowered by the product's relative ``rounding``
        error, so that no point within the bound b is lost. The scale, ``unit``, is at least
        ``least_unit``, so that identical points cause no division by 0.
        """
        self.members = members
        self.points = coordinates.take(members, axis=0)
        self.center = typical(thinned(self.points, 16))
        self.unit = max(np.abs(self.points - self.center).max(), least_unit)
        self.rounding = (coordinates.shape[1] + 8) * _FLOAT32_EPSILON
        offsets = (self.points - self.center) / self.unit
        norms = (1 - self.rounding) * _squared_norms(offsets)
        self.factor = np.vstack([-2 * offsets.T, norms, np.ones(len(members))]).astype("f4", "C")

    def bound(self, queries: Floats, k: int) -> Floats:
        """A squared distance from each query within which k of these points lie."""
        near = np.argpartition(self._left_factor(queries, 0.0) @ self.factor, k - 1)[:, :k]
        return _squared_norms(self.points[near] - queries[:, None]).max(axis=1)

    def within(self, rows: Ints, queries: Floats, bound: Floats) -> _Shortlist:
        """The pairs of a query and a point of this leaf that are within the query's ``bound``.

        A query is a point whose neighbours are sought, and ``bound`` holds a squared distance for
        each. Only the queries at the positions ``rows`` are compared with the leaf. A float32
        matrix product gives each squared distance less its bound, and errs towards keeping a pair,
        so a few just past the bound are included. The squared distances of the pairs kept are then
        worked out in float64. The result gives each pair's position in ``queries``, its position
        among all the tree's points, and its squared distance.
        """
        queries = queries.take(rows, axis=0)
        left = self._left_factor(queries, bound[rows])
        size = len(self.points)
        step = max(_PRODUCTS_AT_ONCE // size, len(self.factor))
        close = [
            start * size + np.flatnonzero(left[start : start + step] @ self.factor <= _TINY)
            for start in range(0, len(rows), step)
        ]
        query, point = np.divmod(np.concatenate(close), size)
        squared = _squared_norms(queries.take(query, axis=0) - self.points.take(point, axis=0))
        return _Shortlist(rows[query], self.members[point], squared)

    def _left_factor(self, queries: Floats, bound: Floats | float) -> np.ndarray:
        """The queries' side of the float32 product: a row (q, 1, |q|^2 - b) for each query.

        The product finds the points of this leaf that are near each query. Here q is the query,
        centred and scaled as the leaf's points are, and b is its ``bound`` on the squared distance,
        in the same unit. Times a point's column (-2 p, |p|^2, 1), the row gives |q - p|^2 - b. The
        last term is lowered by the rounding error, so that no point within the bound is lost, and
        values are clipped so that float32 does not overflow.
        """
        offsets = queries - self.center
        offsets *= 1 / self.unit
        norms = _squared_norms(offsets)
        # For a query so far out that it is clipped, the last term decides alone.
        if norms.max() > _HUGE**1.5:
            offsets = offsets.clip(-(_HUGE**0.75), _HUGE**0.75)
        last = (1 - self.rounding) * norms - (1 + self.rounding) * bound / self.unit / self.unit
        left = np.ones((len(queries), len(self.factor)), dtype=np.float32)
        left[:, :-2] = offsets
        left[:, -1] = np.maximum(np.minimum(last, _HUGE), -_HUGE)
        return left


class LeafTree:
    """A shallow k-d tree, with leaves of hundreds of points that matrix products search.

    Each node is halved at the median of the axis on which its points vary most.
    """

    def __init__(self, coordinates: Floats, smallest_leaf: int) -> None:
        """Build a balanced k-d tree on the points, halving no leaf to below ``smallest_leaf``.

        A node is a set of points, and the first node holds them all. Nodes are split breadth first,
        each at the median of the axis (column of ``coordinates``) with the largest variance in a
        sample of its points. The last level's nodes become the leaves. If there are too few points
        to split, they are all one leaf.
        """
        n_points, n_dimensions = coordinates.shape
        # In more dimensions fewer leaves are ruled out, and a visit to one costs more.
        leaf_size = max(smallest_leaf, np.sqrt(n_points) * n_dimensions / 10)
        self.depth = max(0, int(np.log2(n_points / leaf_size)))
        # The axis and value of each cut. The halves of node i are nodes 2i + 1 and 2i + 2.
        self.cuts: list[tuple[int, float]] = []
        nodes = [np.arange(n_points)]
        for _ in range(2**self.depth - 1):
            members = nodes.pop(0)
            axis = int(coordinates[thinned(members, 256)].var(axis=0).argmax())
            middle = len(members) // 2
            members = members[np.argpartition(coordinates[members, axis], middle)]
            self.cuts.append((axis, coordinates[members[middle], axis]))
            nodes += [members[:middle], members[middle:]]
        # The least scale of a leaf, so that one of identical points does not divide by 0.
        least_unit = _TINY * np.abs(coordinates).max() or 1.0
        self.leaves = [_Leaf(coordinates, members, least_unit) for members in nodes]

    def nearest(self, queries: Floats, k: int) -> tuple[Floats, Ints]:
        """Distances to, and positions of, each query's k nearest points, nearest first.

        This is branch and bound on a k-d tree, for a k that is no larger than a leaf. Both results
        have a row for each of the ``queries``. A query's home leaf, the one whose region contains
        the query, gives an upper ``bound`` on the squared distance to its k-th neighbour. Each
        round takes in a larger branch around that leaf, visits the leaves whose ``gaps`` (squared
        distances from the query) are within the bound, keeps the k nearest so far, and so tightens
        the bound for the next round.
        """
        gaps = np.array(list(self._gaps(queries.T.copy(), 0, np.zeros(len(queries)), {})))
        home = (gaps == 0).argmax(axis=0)
        bound = np.empty(len(queries))
        for number in np.unique(home):
            rows = np.flatnonzero(home == number)
            bound[rows] = self.leaves[number].bound(queries[rows], k)
        kept: list[_Shortlist] = []
        with threads(len(queries) // _QUERIES_PER_THREAD) as parallel_map:
            for height in reversed(range(self.depth, -1, -_LEVELS_PER_ROUND)):
                # The gaps have a rounding error of their own.
                bound = bound * (1 + 1e-12)
                leaves, visitors = self._visits(gaps, bound, home, height)
                shortlists = parallel_map(
                    _Leaf.within, leaves, visitors, repeat(queries), repeat(bound)
                )
                kept = [_keep_nearest([*kept, *shortlists], len(queries), k)]
                bound = kept[0].squared[k - 1 :: k]
        return np.sqrt(kept[0].squared).reshape(-1, k), kept[0].point.reshape(-1, k)

    def _visits(
        self, gaps: Floats, bound: Floats, home: Ints, height: int
    ) -> tuple[list[_Leaf], list[Ints]]:
        """The leaves to search in this round, and for each the queries that must search it.

        A query is a point whose neighbours are sought, and ``home`` is the number of the leaf whose
        region contains it. ``gaps`` holds the squared distance from each leaf's region (rows) to
        each query (columns). A query visits a leaf if the gap is within the query's ``bound``, and
        the leaf and the home leaf have a common ancestor at most ``height`` levels up the tree.
        That gap is then set to NaN, in place, so that no later round repeats the visit.
        """
        leaves = []
        visitors = []
        branch = home >> height
        for number, leaf in enumerate(self.leaves):
            rows = np.flatnonzero((branch == number >> height) & (gaps[number] <= bound))
            if len(rows):
                leaves.append(leaf)
                visitors.append(rows)
                gaps[number, rows] = np.nan
        return leaves, visitors

    def _gaps(
        self, axes: Floats, node: int, gap: Floats, by_axis: dict[int, Floats]
    ) -> Iterator[Floats]:
        """For each leaf under a node of the k-d tree, the queries' squared distances to its box.

        A node's box is the rectangular region that the cuts above the node enclose. A search can
        skip a leaf whose box is too far from the query (the point whose neighbours are sought).

        ``axes`` holds the queries' coordinates, with a row for each axis (dimension). ``gap`` is
        each query's squared distance to the box of ``node``, and ``by_axis`` is each axis's term in
        that sum of squares. A cut changes only its own axis's term, so each child's distance is an
        update of its parent's.
        """
        if node >= len(self.cuts):
            yield gap
            return
        axis, value = self.cuts[node]
        before = by_axis.get(axis, 0.0)
        for child, beyond in enumerate((axes[axis] - value, value - axes[axis]), 2 * node + 1):
            after = np.maximum(before, np.maximum(beyond, 0) ** 2)
            yield from self._gaps(axes, child, gap + (after - before), by_axis | {axis: after})


def _keep_nearest(shortlists: list[_Shortlist], n_queries: int, k: int) -> _Shortlist:
    """The k nearest of each query in turn, nearest first."""
    query, point, squared = (np.concatenate(field) for field in zip(*shortlists, strict=True))
    order = np.argsort(squared)
    order = order[np.argsort(query.astype(np.uint16)[order], kind="stable")]
    first = np.searchsorted(query[order], np.arange(n_queries))
    kept = order[(first[:, None] + np.arange(k)).ravel()]
    return _Shortlist(query[kept], point[kept], squared[kept])


def _squared_norms(vectors: Floats) -> Floats:
    return np.einsum("...j,...j->...", vectors, vectors)
