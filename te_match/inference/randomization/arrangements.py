"""The rearrangements behind the randomization tests, listed in full or drawn at random.

`Signs` and `Shuffles` give rows of two numbers: the rearranged statistic when the null is the
estimate itself, and how fast it falls as the null rises. ``width`` is how many values one draw
takes to make, and ``at_most`` says whether there are no more than so many distinct arrangements.
`Orders` gives the rearrangements themselves, for a statistic that is not linear.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np

from te_match.common.arrays import Floats, Ints
from te_match.inference.bootstrap.shared_draws import coin_flips

_VALUES_AT_ONCE = 2**18
# A larger component is cut into pieces before it is dealt into blocks.
_LARGEST_PIECE = 100


class Signs:
    """A sign for each component's row of ``terms``."""

    def __init__(self, terms: Floats) -> None:
        self.terms = terms
        self.width = len(terms)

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
        self.weights = weights[order]
        self.values = values[order]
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
        return _weighted_sums(_shuffled(self.weights, self.size_counts, rng, size), self.values)

    def _outcomes(self, start: int, stop: int) -> Floats:
        """One component's distinct arrangements: place all weights but the commonest."""
        weights = self.weights[start:stop]
        values = self.values[start:stop]
        repeats = _repeats(weights)
        level = np.repeat(np.arange(len(repeats)), repeats)
        commonest = int(np.argmax(repeats))
        base = weights[level == commonest][0]
        others = tuple(r for number, r in enumerate(repeats) if number != commonest)
        excess = weights[level != commonest] - base
        places = _placements(others, stop - start)
        return base * values.sum(axis=0) + np.einsum("ijk,j->ik", values[places], excess)


class Orders:
    """Within each component, every order of some units.

    An order is a row that names, for each of ``places``, the unit whose value goes there.
    """

    def __init__(self, units: Ints, component: Ints) -> None:
        _, component, sizes = np.unique(component, return_inverse=True, return_counts=True)
        self.places = units[np.lexsort((component, sizes[component]))]
        self.size_counts = np.unique(sizes, return_counts=True)
        self.starts = np.r_[0, np.cumsum(np.sort(sizes))]

    def draw(self, rng: np.random.Generator, size: int) -> Ints:
        """So many orders, drawn at random."""
        return _shuffled(self.places, self.size_counts, rng, size)

    def enumerate(self, kinds: Floats, limit: int) -> Iterator[Ints] | None:
        """All distinct orders in batches, the units' own first; None if they exceed the limit.

        Orders are not distinct if they differ only among units whose rows of ``kinds`` are equal.
        """
        log_count = 0.0
        components = []
        for start, stop in itertools.pairwise(self.starts):
            _, kind, repeats = np.unique(
                kinds[self.places[start:stop]], axis=0, return_inverse=True, return_counts=True
            )
            log_count += math.lgamma(stop - start + 1) - sum(math.lgamma(r + 1) for r in repeats)
            if log_count > math.log(limit + 0.5):
                return None
            # The commonest kind comes last, and takes whichever values the others leave.
            positions = start + np.lexsort((kind.ravel(), repeats[kind.ravel()]))
            components.append((positions, tuple(np.sort(repeats)[:-1].tolist())))
        return self._batches(
            [(own, _placements(repeats, len(own))) for own, repeats in components if repeats]
        )

    def _batches(self, components: list[tuple[Ints, Ints]]) -> Iterator[Ints]:
        """Every combination of the components' placements, given with their positions."""
        total = math.prod(len(placements) for _, placements in components)
        step = max(1, _VALUES_AT_ONCE // len(self.places))
        for start in range(0, total, step):
            numbers = np.arange(start, min(start + step, total))
            orders = np.tile(self.places, (len(numbers), 1))
            for positions, placements in components:
                numbers, own = np.divmod(numbers, len(placements))
                is_left = np.ones((len(own), len(positions)), dtype=bool)
                np.put_along_axis(is_left, placements[own], False, axis=1)
                left = np.nonzero(is_left)[1].reshape(len(own), -1)
                orders[:, positions] = self.places[positions][np.hstack([placements[own], left])]
            yield orders


def in_blocks(component: Ints, n_blocks: int, rng: np.random.Generator) -> list[Orders]:
    """The units dealt into blocks by component, after large components are cut at random."""
    sizes = np.bincount(component)
    n_pieces = -(-sizes // _LARGEST_PIECE)
    units = np.lexsort((rng.random(len(component)), component))
    own = component[units]
    rank = np.arange(len(units)) - (np.cumsum(sizes) - sizes)[own]
    piece = (np.cumsum(n_pieces) - n_pieces)[own] + rank % n_pieces[own]
    block = piece % n_blocks
    return [Orders(units[block == b], piece[block == b]) for b in np.unique(block)]


def _shuffled(
    values: np.ndarray, size_counts: tuple[Ints, Ints], rng: np.random.Generator, size: int
) -> np.ndarray:
    """Rows of the values, shuffled within components that lie side by side in order of size."""
    rows = np.tile(values, (size, 1))
    start = 0
    for members, number in zip(*size_counts, strict=True):
        block = rows[:, start : start + members * number].reshape(size, number, members)
        rng.permuted(block, axis=2, out=block)
        start += members * number
    return rows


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
