"""Three exact ways to find the k nearest points of the same stratum.

Each returns distances in ascending order and the points' positions. Where a stratum has fewer
than k points, the distance is infinite and the position is arbitrary but valid.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import cKDTree

from te_match.common.arrays import Floats, Ints, thinned, typical
from te_match.common.cores import usable_cores

_PRODUCT_DIMENSIONS = 10
_PRODUCT_STRATUM_SIZE = 500
_PRODUCT_BLOCK = 2**22
_FLOAT32_EPSILON = 2.0**-23
_SPARE_GROUPS = 8
_DWARFS = 100
_PROBED_VALUES = 2**23
_THREADED_RESULTS = 3000
_STEPWISE_NEIGHBORS = 4


class Index(Protocol):
    def query(self, coordinates: Floats, stratum: Ints | None, k: int) -> tuple[Floats, Ints]: ...


def build_index(coordinates: Floats, stratum: Ints | None) -> Index:
    """Pick by shape. Points come sorted by stratum and, in one dimension, then by value."""
    n_points, n_dimensions = coordinates.shape
    if n_dimensions == 1:
        return SortedIndex(coordinates, stratum)
    if n_dimensions >= _PRODUCT_DIMENSIONS:
        n_strata = 1 if stratum is None else 1 + np.count_nonzero(np.diff(stratum))
        # A tree prunes well again once there are many more points than orthants.
        size = n_points / n_strata
        is_sparse = _PRODUCT_STRATUM_SIZE <= size <= 100 * 2.0 ** min(n_dimensions, 40)
        if is_sparse and not _is_nearly_a_line(coordinates) and not _is_clumped(coordinates):
            return ProductIndex(coordinates, stratum)
    return TreeIndex(coordinates, stratum)


def _is_nearly_a_line(coordinates: Floats) -> bool:
    """Whether one axis dwarfs the rest, as an income in dollars does. A tree then prunes well."""
    quartiles = np.quantile(thinned(coordinates, 256), [0.25, 0.75], axis=0)
    widths = np.sort(quartiles[1] - quartiles[0])
    return bool(widths[-1] > _DWARFS * widths[:-1].sum() > 0)


def _is_clumped(coordinates: Floats) -> bool:
    """Whether products would leave most queries to the tree, as in a factor's many levels."""
    if coordinates.size < _PROBED_VALUES:
        return False
    distance, _ = _nearest_by_products(thinned(coordinates, 64), coordinates, 3)
    return bool(np.isnan(distance[:, 0]).mean() > 0.75)


def lexical_key(major: Ints, minor: Floats) -> np.ndarray:
    """One sortable key for two: numpy orders complex numbers by their real part first."""
    key = np.empty(len(major), dtype=complex)
    key.real, key.imag = major, minor
    return key


class SortedIndex:
    """One dimension: the k nearest lie within k places on either side."""

    def __init__(self, coordinates: Floats, stratum: Ints | None) -> None:
        self.values, self.stratum = coordinates[:, 0], stratum
        self.keys = self.values if stratum is None else lexical_key(stratum, self.values)

    def place(self, values: Floats, stratum: Ints | None) -> Ints:
        """How many points come before each value of a stratum."""
        keys = values if stratum is None else lexical_key(stratum, values)
        return np.searchsorted(self.keys, keys)

    def query(self, coordinates: Floats, stratum: Ints | None, k: int) -> tuple[Floats, Ints]:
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
        nearest += np.arange(0, distance.size, 2 * k)[:, None]
        return distance.take(nearest), inside.take(nearest)

    def _step_outwards(self, values: Floats, right: Ints, k: int) -> tuple[Floats, Ints]:
        """Take the nearer side k times, which for small k beats sorting each window."""
        distance, found = np.empty((len(values), k)), np.empty((len(values), k), dtype=np.intp)
        left = right - 1
        for rank in range(k):
            below = np.where(left >= 0, values - self.values.take(left, mode="clip"), np.inf)
            above = self.values.take(right, mode="clip") - values
            above[right >= len(self.values)] = np.inf
            goes_left = below <= above
            distance[:, rank] = np.minimum(below, above)
            found[:, rank] = np.maximum(right + goes_left * (left - right), 0)
            left, right = left - goes_left, right + ~goes_left
        return distance, found


class TreeIndex:
    """A few dimensions: one k-d tree, with the strata far apart on an extra axis."""

    def __init__(self, coordinates: Floats, stratum: Ints | None, norm: float = 2) -> None:
        self.coordinates, self.stratum, self.norm = coordinates, stratum, norm
        # A tree and the gap between its strata change together, so threads can share them.
        self._built: tuple[cKDTree, float] = (None, 0.0)
        if stratum is None:
            self._built = cKDTree(coordinates, 24, compact_nodes=False, balanced_tree=False), np.inf

    def query(
        self, coordinates: Floats, stratum: Ints | None, k: int, bound: float = np.inf
    ) -> tuple[Floats, Ints]:
        tree, placed, bound = self._prepare(coordinates, stratum, bound)
        distance, found = tree.query(
            placed, k, p=self.norm, distance_upper_bound=bound, workers=_workers(len(placed) * k)
        )
        return distance.reshape(-1, k), np.minimum(found, tree.n - 1).reshape(-1, k)

    def count(self, coordinates: Floats, stratum: Ints | None, bound: float) -> Ints:
        """How many points lie within ``bound`` of each query."""
        tree, placed, bound = self._prepare(coordinates, stratum, bound)
        return tree.query_ball_point(
            placed, bound, p=self.norm, return_length=True, workers=_workers(len(placed))
        )

    def _prepare(
        self, queries: Floats, stratum: Ints | None, bound: float
    ) -> tuple[cKDTree, Floats, float]:
        """The tree, the queries in its space, and a bound that keeps them in their strata."""
        tree, spacing = self._built
        if self.stratum is None or stratum is None:
            return tree, queries, bound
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


class ProductIndex:
    """Many dimensions: float32 matrix products draw up a shortlist, and float64 settles it.

    A tree takes the queries that are too far out for float32 to tell their neighbours apart. That
    happens when one axis dwarfs the others, which is when a tree prunes well.
    """

    def __init__(self, coordinates: Floats, stratum: Ints | None) -> None:
        self.coordinates, self.stratum = coordinates, stratum

    @cached_property
    def _tree(self) -> TreeIndex:
        return TreeIndex(self.coordinates, self.stratum)

    def query(self, coordinates: Floats, stratum: Ints | None, k: int) -> tuple[Floats, Ints]:
        if self.stratum is None or stratum is None:
            distance, found = _nearest_by_products(coordinates, self.coordinates, k)
        else:
            distance = np.full((len(coordinates), k), np.inf)
            found = np.zeros((len(coordinates), k), dtype=np.intp)
            for level in np.intersect1d(stratum, self.stratum):
                start, stop = np.searchsorted(self.stratum, [level, level + 1])
                rows, reservoir = stratum == level, self.coordinates[start:stop]
                distance[rows], within = _nearest_by_products(coordinates[rows], reservoir, k)
                found[rows] = start + within
        if len(blurred := np.flatnonzero(np.isnan(distance[:, 0]))):
            distance[blurred], found[blurred] = self._tree.query(
                coordinates[blurred], None if stratum is None else stratum[blurred], k
            )
        return distance, found


def _nearest_by_products(queries: Floats, reservoir: Floats, k: int) -> tuple[Floats, Ints]:
    """As ``query``, but the distances are NaN where rounding error would shortlist too many.

    The product for a query q and a point p is their squared distance s, less |q|^2, to within
    c (|q|^2 + 2 |p|^2). Since |p|^2 <= 2 |q|^2 + 2 s, that is within c (5 |q|^2 + 4 s), so a
    far-off point adds nothing to the error for the others.
    """
    n_reservoir, n_dimensions = reservoir.shape
    n_found = min(k, n_reservoir)
    center = typical(reservoir)
    near_reservoir, near_queries = reservoir - center, queries - center
    unit = max(np.abs(near_reservoir).max(), np.abs(near_queries).max()) or 1.0
    near_reservoir /= unit
    near_queries /= unit
    query_norms = np.einsum("ij,ij->i", near_queries, near_queries)
    rounding = (n_dimensions + 8) * _FLOAT32_EPSILON
    # Points are dealt into groups; the k-th smallest group minimum bounds the k-th distance.
    depth = int(np.clip(n_reservoir // (16 * n_found), 1, 32))
    n_groups = -(-n_reservoir // depth)
    right = np.zeros((n_dimensions + 1, depth * n_groups), dtype=np.float32)
    right[:-1, :n_reservoir] = -2 * near_reservoir.T
    right[-1, :n_reservoir], right[-1, n_reservoir:] = (
        np.einsum("ij,ij->i", near_reservoir, near_reservoir),
        1e30,
    )
    left = np.column_stack([near_queries, np.ones(len(queries))]).astype(np.float32)

    distance = np.full((len(queries), k), np.inf)
    found = np.zeros((len(queries), k), dtype=np.intp)
    # A product reads the whole reservoir, so a wide one is worth many queries at a time.
    step = max(1, _PRODUCT_BLOCK // n_reservoir, n_dimensions // 4)
    buffer = np.empty((min(step, len(queries)), depth * n_groups), dtype=np.float32)
    for start in range(0, len(queries), step):
        block = slice(start, min(start + step, len(queries)))
        n_rows = block.stop - start
        products = np.matmul(left[block], right, out=buffer[:n_rows]).reshape(n_rows, depth, -1)
        minima = products.min(axis=1)
        last = np.partition(minima, n_found - 1, axis=1)[:, n_found - 1]
        fixed_error = 5 * rounding * query_norms[block] + 1e-30
        furthest = (last + query_norms[block] + fixed_error) / (1 - 4 * rounding)
        cutoff = last + 2 * (fixed_error + 4 * rounding * furthest)
        close = minima <= cutoff[:, None]
        blurred = (8 * fixed_error > furthest) & (close.sum(axis=1) > n_found + _SPARE_GROUPS)
        close[blurred] = False
        row, group = np.nonzero(close)
        entry, layer = np.nonzero(products[row, :, group] <= cutoff[row, None])
        row, candidate = row[entry], layer * n_groups + group[entry]
        squared = np.zeros(len(row))
        for query_axis, reservoir_axis in zip(queries[block].T, reservoir.T, strict=True):
            squared += (query_axis[row] - reservoir_axis[candidate]) ** 2
        sharp = np.flatnonzero(~blurred)
        best = np.lexsort((squared, row))[np.searchsorted(row, sharp)[:, None] + np.arange(n_found)]
        distance[start + sharp, :n_found] = np.sqrt(squared[best])
        found[start + sharp, :n_found] = candidate[best]
        distance[block][blurred] = np.nan
    return distance, found
