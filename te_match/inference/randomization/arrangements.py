"""The rearrangements behind the randomization tests, listed in full or drawn at random.

`Signs` and `Shuffles` give rows of two numbers: the rearranged statistic when the null is the
estimate itself, and how fast it falls as the null rises. ``width`` is how many values one draw
takes to make, and ``at_most`` says whether there are no more than so many distinct arrangements.
`Orders` gives the rearrangements themselves, for a statistic that is not linear.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, reduce

import numpy as np

from te_match.common.arrays import Floats, Ints
from te_match.inference.bootstrap.shared_draws import coin_flips

_VALUES_AT_ONCE = 2**18
# A larger component is cut into pieces before it is dealt into blocks.
_LARGEST_PIECE = 100


class Signs:
    """The arrangements of a sign-change test: a sign for each component's row of ``terms``.

    A component is a set of units that are linked by shared matches.
    """

    def __init__(self, terms: Floats) -> None:
        self.terms = terms
        self.width = len(terms)

    def at_most(self, limit: int) -> bool:
        """Whether there are no more than ``limit`` patterns of signs."""
        return self.width <= math.log2(limit)

    def enumerate(self) -> Floats:
        """The signed sum of the rows of terms, for every pattern of signs."""
        return reduce(_all_sums, (np.stack([row, -row]) for row in self.terms))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """The signed sum of the rows of terms, for each of ``size`` random patterns of signs."""
        signs = 2 * coin_flips(rng, 0.5, size, self.width) - 1
        return _weighted_sums(signs, self.terms)


class Shuffles:
    """The arrangements of a permutation test: all pairings of ``weights`` with rows of ``values``.

    They are paired only within a component, a set of units that are linked by shared matches.
    """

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
        """Whether there are no more than ``limit`` distinct pairings. Equal weights are alike."""
        log_count = 0.0
        for start, stop in itertools.pairwise(self.starts):
            repeats = _repeats(self.weights[start:stop])
            log_count += _log_multinomial(stop - start, repeats)
            if log_count > math.log(limit + 0.5):
                return False
        return True

    def enumerate(self) -> Floats:
        """The weighted sum of the rows of values, for every distinct pairing."""
        return reduce(
            _all_sums, itertools.starmap(self._component_sums, itertools.pairwise(self.starts))
        )

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """The weighted sum of the rows of values, for each of ``size`` random pairings."""
        return _weighted_sums(_shuffled(self.weights, self.size_counts, rng, size), self.values)

    def _component_sums(self, start: int, stop: int) -> Floats:
        """The weighted sum of one component's values, for each distinct order of its weights.

        This lists a permutation test's arrangements within one component (a set of units linked by
        shared matches). The component is the units from ``start`` to ``stop``, sorted by weight.
        The result has a row for each order, and a column for each column of values. Every unit
        first gets the commonest weight. Only the other weights' excess over it then has to be
        placed, in every possible way.
        """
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
    """The permutations of some units that keep each one within its component.

    An order is a row that names, for each of ``places``, the unit whose value goes there. The
    places are sorted so that components of one size lie side by side, and can be shuffled at once.
    """

    def __init__(self, units: Ints, component: Ints) -> None:
        _, component, sizes = np.unique(component, return_inverse=True, return_counts=True)
        self.places = units[np.lexsort((component, sizes[component]))]
        self.size_counts = np.unique(sizes, return_counts=True)
        self.starts = np.r_[0, np.cumsum(np.sort(sizes))]

    def draw(self, rng: np.random.Generator, size: int) -> Ints:
        """``size`` random orders, one to a row."""
        return _shuffled(self.places, self.size_counts, rng, size)

    def enumerate(self, kinds: Floats, limit: int) -> Iterator[Ints] | None:
        """All distinct permutations within components, in batches; None if they exceed ``limit``.

        A component is a set of units that are shuffled among themselves, and a place is a unit's
        position, whose weight stays fixed. A batch has a row for each permutation, which names the
        unit whose value goes to each place. The identity comes first. ``kinds`` has a row for each
        unit, and places with equal rows are interchangeable. So a component's distinct permutations
        are the ways to divide its values among its kinds of place, whose number is a multinomial
        coefficient.
        """
        log_count = 0.0
        components = []
        for start, stop in itertools.pairwise(self.starts):
            rows = kinds[self.places[start:stop]]
            # With two kinds of place, there are at least as many permutations as places. That
            # settles a large component without the slow sort of its rows.
            if len(rows) > limit and (rows != rows[0]).any():
                return None
            _, kind, repeats = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
            log_count += _log_multinomial(stop - start, repeats)
            if log_count > math.log(limit + 0.5):
                return None
            # The commonest kind comes last, and takes whichever values the others leave.
            positions = start + np.lexsort((kind.ravel(), repeats[kind.ravel()]))
            components.append((positions, tuple(np.sort(repeats)[:-1].tolist())))
        return self._batches(
            [
                (positions, _placements(repeats, len(positions)))
                for positions, repeats in components
                if repeats
            ]
        )

    def _batches(self, components: list[tuple[Ints, Ints]]) -> Iterator[Ints]:
        """Batches of permutations, one to a row: every combination of the components' placements.

        A component is a set of units that are shuffled among themselves. Each entry of
        ``components`` is a pair: its positions in ``places``, and a table with a row for each
        placement. A placement lists which of the component's units go to its first positions, and
        the others fill the rest in order. The combinations are numbered, and each number is read as
        a mixed-radix numeral whose digits choose the components' placements.

        ``places`` lists the units in the sample's own order, component by component. A placement
        numbers units from 0 within their component. The remaining positions are interchangeable,
        so the order in which they are filled does not matter.
        """
        total = math.prod(len(placements) for _, placements in components)
        step = max(1, _VALUES_AT_ONCE // len(self.places))
        for start in range(0, total, step):
            numbers = np.arange(start, min(start + step, total))
            orders = np.tile(self.places, (len(numbers), 1))
            for positions, placements in components:
                numbers, choice = np.divmod(numbers, len(placements))
                is_unplaced = np.ones((len(choice), len(positions)), dtype=bool)
                np.put_along_axis(is_unplaced, placements[choice], False, axis=1)
                unplaced = np.nonzero(is_unplaced)[1].reshape(len(choice), -1)
                orders[:, positions] = self.places[positions][
                    np.hstack([placements[choice], unplaced])
                ]
            yield orders


def in_blocks(component: Ints, n_blocks: int, rng: np.random.Generator) -> list[Orders]:
    """At most ``n_blocks`` blocks of units, each as the permutations within its components.

    Blocks let a permutation test shuffle a large sample quickly. ``component`` numbers each unit's
    component, the set within which the unit may be shuffled. A large component is first cut at
    random into nearly equal pieces, which then count as components. The pieces are dealt to the
    blocks in turn, so that each block can be shuffled apart from the others.
    """
    sizes = np.bincount(component)
    n_pieces = -(-sizes // _LARGEST_PIECE)
    units = np.lexsort((rng.random(len(component)), component))
    sorted_component = component[units]
    # Each unit's rank within its component, in random order, decides its piece.
    rank = np.arange(len(units)) - (np.cumsum(sizes) - sizes)[sorted_component]
    piece = (np.cumsum(n_pieces) - n_pieces)[sorted_component] + rank % n_pieces[sorted_component]
    block = piece % n_blocks
    return [Orders(units[block == b], piece[block == b]) for b in np.unique(block)]


def _shuffled(
    values: np.ndarray, size_counts: tuple[Ints, Ints], rng: np.random.Generator, size: int
) -> np.ndarray:
    """``size`` copies of ``values``, one to a row, each shuffled at random within components.

    A component is a run of values that are shuffled among themselves. The components lie side by
    side in ``values``, from the smallest to the largest. ``size_counts`` has their distinct sizes,
    and the number of components of each. All the components of one size are shuffled in place by
    one call, through a view with an axis for their members.
    """
    rows = np.tile(values, (size, 1))
    start = 0
    for n_members, n_components in zip(*size_counts, strict=True):
        block = rows[:, start : start + n_members * n_components].reshape(
            size, n_components, n_members
        )
        rng.permuted(block, axis=2, out=block)
        start += n_members * n_components
    return rows


def _log_multinomial(n_items: int, repeats: Iterable[int]) -> float:
    """The log of the number of distinct orders of items, given how many there are of each kind."""
    return math.lgamma(n_items + 1) - sum(math.lgamma(r + 1) for r in repeats)


def _repeats(ordered: Floats) -> list[int]:
    """The lengths of the runs of equal values in a sorted array, allowing for rounding."""
    steps = np.flatnonzero(np.diff(ordered) > 1e-10 * np.abs(ordered[1:])) + 1
    return list(np.diff(np.r_[0, steps, len(ordered)]).tolist())


@lru_cache(maxsize=32)
def _placements(repeats: tuple[int, ...], n_places: int) -> Ints:
    """Every way to choose disjoint sets, of the sizes in ``repeats``, from ``range(n_places)``.

    These are the places that each kind of value can take in a permutation. Each row of the result
    is one way, with its sets end to end. The rows are built one set at a time, by extending each
    with every combination of the places that it has left.
    """
    chosen: list[tuple[int, ...]] = [()]
    for size in repeats:
        chosen = [
            taken + more
            for taken in chosen
            for more in itertools.combinations(sorted(set(range(n_places)) - set(taken)), size)
        ]
    return np.array(chosen, dtype=np.intp)


def _all_sums(left: Floats, right: Floats) -> Floats:
    """Every sum of a row of ``left`` and a row of ``right``, which have two columns each."""
    return (left[:, None] + right).reshape(-1, 2)


def _weighted_sums(weights: Floats, values: Floats) -> Floats:
    """The matrix product ``weights @ values``, taken one column at a time."""
    return np.column_stack([np.einsum("ij,j->i", weights, column.copy()) for column in values.T])
