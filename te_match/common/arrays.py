"""Array types, and numerical helpers that several layers share."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def dot(left: Floats, right: Floats) -> float:
    """An inner product that, unlike BLAS's, does not depend on the number of threads."""
    return float(np.einsum("i,i->", left, right))


def sum_by(group: Ints, values: Floats, n_groups: int = 0) -> Floats:
    """Sum the values within each group."""
    return np.bincount(group, values, n_groups).astype(float, copy=False)


def nonzero_rows(values: Floats) -> Ints:
    """The positions of the values that are not 0. numpy finds them five times as fast in a mask."""
    return np.flatnonzero(values != 0)


def one_of_each(group: Ints) -> Ints:
    """The position of one row of each group; 0 for a group's number that no row has."""
    rows = np.zeros(group.max() + 1, dtype=np.intp)
    rows[group] = np.arange(len(group))
    return rows


def are_nested(inner: Ints, outer: Ints) -> bool:
    """Whether every group of ``inner`` lies within one group of ``outer``."""
    return bool((outer[one_of_each(inner)][inner] == outer).all())


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, or 0 where the denominator is 0."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)


def inverse_of(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrix), float)


def thinned(values: np.ndarray, size: int = 1000) -> np.ndarray:
    """About ``size`` evenly spaced rows."""
    return values[:: max(1, len(values) // size)]


def typical(values: Floats) -> Floats:
    """The median of each column among evenly spaced rows: a centre that outliers cannot move."""
    ordered = np.sort(thinned(values), axis=0)
    return ordered[len(ordered) // 2]


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """``arange(start, start + length)`` for each pair, end to end."""
    offsets = np.cumsum(lengths) - lengths
    return np.repeat(starts - offsets, lengths) + np.arange(lengths.sum())


def effective_size(weights: Floats, counts: Floats | float = 1.0) -> float:
    """Kish's effective sample size, for ``counts`` units at each weight."""
    return float(np.sum(counts * weights) ** 2 / np.sum(counts * weights**2))
