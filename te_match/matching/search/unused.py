"""Walk outwards from a focal cell through the reservoir cells that still have units.

``left`` is the caller's count of each cell's units. It may fall between walks, but never rise.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf

import numpy as np

from te_match.common.arrays import Ints
from te_match.matching.search.cells import Cells
from te_match.matching.search.indexes import SortedIndex

# From a turn in the queue to the admissible cells that still have units, nearest first.
Walk = Callable[[int], Iterator[tuple[float, int]]]

_LIST_ENTRIES = 2**17
_FIRST_DEPTH = 6
_SMALLEST_BATCH = 16


def walker(cells: Cells, reservoir_arm: bool, left: Ints, queue: Ints) -> Walk:
    """``queue`` holds the focal cell of each turn. Turns must come in order."""
    if cells.line_radius is None:
        return _Lists(cells, reservoir_arm, left, queue).walk
    walk = _along_line(cells, reservoir_arm, left, queue, cells.line_radius)
    if cells.points.group is None:
        return walk
    group, own = cells.points.group.data, cells.points.group[queue].data

    def outside_own_group(turn: int) -> Iterator[tuple[float, int]]:
        barred = own[turn] or -1
        return (step for step in walk(turn) if group[step[1]] != barred)

    return outside_own_group


def _along_line(cells: Cells, reservoir_arm: bool, left: Ints, queue: Ints, radius: float) -> Walk:
    """Step to the nearer side, jumping over runs of empty cells."""
    span, points = cells.span(reservoir_arm), cells.points
    index = SortedIndex(points.coordinates[span], points[span].stratum)
    focal, turn_cell = (
        points[cells.span(not reservoir_arm)],
        queue - cells.span(not reservoir_arm).start,
    )
    # Python reads a memoryview faster than an array, and the queue's own are read in order.
    lows, middles, highs = (
        (index.place(focal.coordinates[:, 0] + shift, focal.stratum)[turn_cell] + span.start).data
        for shift in (-inf, 0, inf)
    )
    origins = points.coordinates[queue, 0].data
    value, n_unused = np.ascontiguousarray(points.coordinates[:, 0]).data, left.data
    # From an empty cell, a cell further down or up with only empty ones between.
    down, up = np.arange(-1, len(cells) - 1).data, np.arange(1, len(cells) + 1).data

    def skip(cell: int, jump: memoryview, end: int) -> int:
        found = cell
        while found != end and not n_unused[found]:
            found = jump[found]
        while cell != found:
            jump[cell], cell = found, jump[cell]
        return found

    def walk(turn: int) -> Iterator[tuple[float, int]]:
        origin, floor, ceiling = origins[turn], lows[turn] - 1, highs[turn]
        above = middles[turn]
        below = above - 1
        while True:
            if below != floor and not n_unused[below]:
                below = skip(below, down, floor)
            if above != ceiling and not n_unused[above]:
                above = skip(above, up, ceiling)
            to_below = inf if below == floor else origin - value[below]
            to_above = inf if above == ceiling else value[above] - origin
            if to_below < to_above and to_below <= radius:
                yield to_below, below
                below -= 1
            elif above != ceiling and to_above <= radius:
                yield to_above, above
                above += 1
            else:
                return

    return walk


class _Lists:
    """Search for the next units' nearest cells together, and again when a list runs out."""

    def __init__(self, cells: Cells, reservoir_arm: bool, left: Ints, queue: Ints) -> None:
        self.cells, self.left, self.queue = cells, left, queue
        self.open_cells = cells.of_arm(reservoir_arm)
        self.depth, self.turns = _FIRST_DEPTH, range(0)
        self._index_open_cells()

    def walk(self, turn: int) -> Iterator[tuple[float, int]]:
        if turn not in self.turns:
            self._search(turn, 2 * len(self.turns) or len(self.queue))
        n_unused, seen = self.left.data, set[int]()
        while True:
            which = self.list_of_turn[turn - self.turns.start]
            start, stop = self.starts[which], self.stops[which]
            for entry in range(start, stop):
                cell = self.targets[entry]
                if n_unused[cell] and cell not in seen:
                    yield self.distances[entry], cell
            if stop - start < self.depth or stop - start == len(self.open_cells):
                return
            seen.update(self.targets[start:stop])
            served = turn - self.turns.start
            # A fresh index costs about as much as one entry for each of its cells.
            if served and self.n_listed > len(self.open_cells):
                self._index_open_cells()
                self.depth = max(_FIRST_DEPTH, self.depth // 2)
            else:
                self.depth *= 2
            self._search(turn, 2 * served)

    def _index_open_cells(self) -> None:
        self.open_cells = self.open_cells[self.left[self.open_cells] > 0]
        single = replace(self.cells.points[self.open_cells], count=np.ones(len(self.open_cells)))
        self.reservoir, self.n_listed = self.cells.reservoir_of(single), 0

    def _search(self, turn: int, n_turns: int) -> None:
        n_turns = min(max(n_turns, _SMALLEST_BATCH), max(1, _LIST_ENTRIES // self.depth))
        self.turns = range(turn, turn + n_turns)
        focal, which = np.unique(self.queue[turn : turn + n_turns], return_inverse=True)
        source, target, distance = self.reservoir.nearest(
            self.cells.points[focal], self.depth, calipers=True, keep_short=True
        )
        start = np.zeros(len(focal), dtype=np.intp)
        heads = np.flatnonzero(np.diff(source, prepend=-1))
        start[source[heads]] = heads
        self.starts, self.stops = start.data, (start + np.bincount(source, None, len(focal))).data
        self.list_of_turn, self.targets = which.data, self.open_cells[target].data
        self.distances = distance.data
        self.n_listed += len(source)
