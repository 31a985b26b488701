"""The rearrangements behind the randomization tests, listed in full or drawn at random.

Each gives rows of two numbers: the rearranged statistic when the null is the estimate itself,
and how fast it falls as the null rises. ``width`` is how many values one draw takes to make, and
``at_most`` says whether there are no more than so many distinct arrangements.
"""

import itertools
import math
from functools import lru_cache, reduce

import numpy as np

from te_match.common.arrays import Floats, Ints
from te_match.inference.bootstrap.multipliers import coin_flips


class Signs:
    """A sign for each component's row of ``terms``."""

    def __init__(self, terms: Floats) -> None:
        self.terms, self.width = terms, len(terms)

    def at_most(self, limit: int) -> bool:
        return self.width <= math.log2(limit)

    def enumerate(self) -> Floats:
        return reduce(_all_sums, (np.stack([row, -row]) for row in self.terms))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        signs = 2 * coin_flips(rng, 0.5, size, self.width) - 1
        return _weighted_sums(signs, self.terms)


class Shuffles:
    """Within each component, every way to pair the units' ``weights`` with their ``values``."""

    def __init__(self, component: Ints, weights: Floats, values: Floats) -> None:
        sizes = np.bincount(component)
        order = np.lexsort((weights, component, sizes[component]))
        self.weights, self.values = weights[order], values[order]
        self.width = len(order)
        # Components of one size lie side by side, so that one call shuffles them all.
        self.size_counts = np.unique(sizes, return_counts=True)
        self.starts = np.r_[0, np.cumsum(np.sort(sizes))]

    def at_most(self, limit: int) -> bool:
        log_count = 0.0
        for start, stop in itertools.pairwise(self.starts):
            repeats = _repeats(self.weights[start:stop])
            log_count += math.lgamma(stop - start + 1) - sum(math.lgamma(r + 1) for r in repeats)
            if log_count > math.log(limit + 0.5):
                return False
        return True

    def enumerate(self) -> Floats:
        return reduce(_all_sums, itertools.starmap(self._outcomes, itertools.pairwise(self.starts)))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        weights = np.tile(self.weights, (size, 1))
        start = 0
        for members, number in zip(*self.size_counts, strict=True):
            block = weights[:, start : start + members * number].reshape(size, number, members)
            rng.permuted(block, axis=2, out=block)
            start += members * number
        return _weighted_sums(weights, self.values)

    def _outcomes(self, start: int, stop: int) -> Floats:
        """One component's distinct arrangements: place all weights but the commonest."""
        weights, values = self.weights[start:stop], self.values[start:stop]
        repeats = _repeats(weights)
        level = np.repeat(np.arange(len(repeats)), repeats)
        commonest = int(np.argmax(repeats))
        base = weights[level == commonest][0]
        others = tuple(r for number, r in enumerate(repeats) if number != commonest)
        excess = weights[level != commonest] - base
        places = _placements(others, stop - start)
        return base * values.sum(axis=0) + np.einsum("ijk,j->ik", values[places], excess)


def _repeats(ordered: Floats) -> list[int]:
    """The lengths of the runs of equal weights."""
    steps = np.flatnonzero(np.diff(ordered) > 1e-10 * np.abs(ordered[1:])) + 1
    return list(np.diff(np.r_[0, steps, len(ordered)]).tolist())


@lru_cache(maxsize=32)
def _placements(repeats: tuple[int, ...], n_places: int) -> Ints:
    """Every way to choose disjoint sets of these sizes, each row the sets end to end."""
    chosen: list[tuple[int, ...]] = [()]
    for size in repeats:
        chosen = [
            taken + more
            for taken in chosen
            for more in itertools.combinations(sorted(set(range(n_places)) - set(taken)), size)
        ]
    return np.array(chosen, dtype=np.intp)


def _all_sums(left: Floats, right: Floats) -> Floats:
    return (left[:, None] + right).reshape(-1, 2)


def _weighted_sums(weights: Floats, values: Floats) -> Floats:
    return np.column_stack([np.einsum("ij,j->i", weights, column.copy()) for column in values.T])
