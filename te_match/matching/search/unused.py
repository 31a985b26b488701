"""Walk outwards from a focal cell through the reservoir cells that still have units.

``n_left`` is the caller's count of each cell's units. It may fall between walks, but never rise.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf

import numpy as np

from te_match.common.arrays import Ints
from te_match.matching.search.cells import Cells
from te_match.matching.search.indexes import SortedIndex

# From a turn in the queue to the (distance, cell) of each admissible cell that still has units,
# nearest first.
Walk = Callable[[int], Iterator[tuple[float, int]]]

_LIST_ENTRIES = 2**17
_FIRST_DEPTH = 6
_SMALLEST_BATCH = 16


def walker(cells: Cells, reservoir_arm: bool, n_left: Ints, queue: Ints) -> Walk:
    """A function from a turn of greedy matching to the cells left to match, nearest first.

    A cell is a set of identical rows, and the function returned yields each cell as (distance, cell
    number). A turn is a position in ``queue``, which holds the cell of the unit that chooses its
    matches at that turn. Turns must come in order. ``n_left`` counts each cell's unused units, and
    the caller lowers it in place. On a line the walk steps along the sorted cells of
    ``reservoir_arm`` (the arm that supplies the matches), passing over any forbidden group;
    otherwise it reads lists of nearest neighbours.
    """
    if cells.line_radius is None:
        return _NeighborLists(cells, reservoir_arm, n_left, queue).walk
    walk = _along_line(cells, reservoir_arm, n_left, queue, cells.line_radius)
    if cells.points.group is None:
        return walk
    group = cells.points.group.data
    group_of_turn = cells.points.group[queue].data

    def outside_own_group(turn: int) -> Iterator[tuple[float, int]]:
        barred = group_of_turn[turn] or -1  # group 0 bars nothing, and no cell is in group -1
        return ((distance, cell) for distance, cell in walk(turn) if group[cell] != barred)

    return outside_own_group


def _along_line(
    cells: Cells, reservoir_arm: bool, n_left: Ints, queue: Ints, radius: float
) -> Walk:
    """A function from a turn to the (distance, cell) of the cells left on a line, nearest first.

    This serves greedy matching on one coordinate. A turn is a position in ``queue``, which holds
    the focal cell: that of the unit which then chooses its matches. The cells (sets of identical
    rows) of ``reservoir_arm``, which supplies the matches, are sorted by stratum and value. Binary
    search finds where each turn's focal cell falls among them. The walk steps from there to the
    nearer side, as far as ``radius``, and jumps over cells whose count of unused units, ``n_left``,
    has fallen to 0.
    """
    span = cells.span(reservoir_arm)
    points = cells.points
    index = SortedIndex(points.coordinates[span], points[span].stratum)
    focal = points[cells.span(not reservoir_arm)]
    turn_cell = queue - cells.span(not reservoir_arm).start
    # For each turn: where its stratum starts among the reservoir's cells, where its own value
    # falls, and where the stratum stops. Python reads a memoryview (``.data``) faster than an
    # array.
    lows, middles, highs = (
        (index.place(focal.coordinates[:, 0] + shift, focal.stratum)[turn_cell] + span.start).data
        for shift in (-inf, 0, inf)
    )
    origins = points.coordinates[queue, 0].data
    value = np.ascontiguousarray(points.coordinates[:, 0]).data
    n_unused = n_left.data
    # For each used-up cell, these point to a lower and to a higher cell, such that all the cells in
    # between are used up too.
    down = np.arange(-1, len(cells) - 1).data
    up = np.arange(1, len(cells) + 1).data

    def skip(cell: int, jump: memoryview, end: int) -> int:
        """The first cell with unused units from ``cell`` on, along the ``jump`` pointers.

        ``jump`` leads from a used-up cell (set of identical rows) to a later one in the direction
        of travel. The result is ``end`` if no cell before ``end`` has unused units. As in
        union-find with path compression, the used-up cells that were passed are then pointed
        straight at the result, so that later walks skip them in one step.
        """
        landing = cell
        while landing != end and not n_unused[landing]:
            landing = jump[landing]
        while cell != landing:
            following = jump[cell]
            jump[cell] = landing
            cell = following
        return landing

    def walk(turn: int) -> Iterator[tuple[float, int]]:
        """The (distance, cell) of each cell with unused units within the radius, nearest first.

        Two pointers, ``below`` and ``above``, move outwards along the sorted cells from the unit
        that chooses its matches at this ``turn``, and the nearer pointer's cell (a set of identical
        rows) is yielded. ``floor`` and ``ceiling`` are the places just outside that unit's stratum.
        """
        origin = origins[turn]
        floor = lows[turn] - 1
        ceiling = highs[turn]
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


class _NeighborLists:
    """Lists of the ``depth`` nearest reservoir cells for the coming turns, found in batches.

    The index holds ``open_cells``, those that had unused units when it was last built.
    """

    def __init__(self, cells: Cells, reservoir_arm: bool, n_left: Ints, queue: Ints) -> None:
        """``queue`` is each turn's focal cell, and ``n_left`` each cell's count of unused units."""
        self.cells = cells
        self.n_left = n_left
        self.queue = queue
        self.open_cells = cells.of_arm(reservoir_arm)
        self.depth = _FIRST_DEPTH
        self.turns = range(0)
        self._index_open_cells()

    def walk(self, turn: int) -> Iterator[tuple[float, int]]:
        """The (distance, cell) of each admissible cell with unused units, nearest first.

        A cell is a set of identical rows, and it is admissible if the strata, the calipers and
        ``forbid`` allow the match. The cells are read from a stored list of the ``depth`` cells
        nearest to the unit that chooses its matches at this ``turn``.

        A list is complete if it is shorter than ``depth``, or holds all the cells in the index
        (``open_cells``). If an incomplete list runs out, the search is repeated from this turn on.
        The index is first rebuilt without the used-up cells if that is worth its cost, and
        otherwise the lists are made twice as long.
        """
        if turn not in self.turns:
            self._search(turn, 2 * len(self.turns) or len(self.queue))
        n_unused = self.n_left.data
        seen = set[int]()
        while True:
            list_number = self.list_of_turn[turn - self.turns.start]
            start = self.starts[list_number]
            stop = self.stops[list_number]
            for entry in range(start, stop):
                cell = self.targets[entry]
                if n_unused[cell] and cell not in seen:
                    yield self.distances[entry], cell
            if stop - start < self.depth or stop - start == len(self.open_cells):
                return
            seen.update(self.targets[start:stop])
            n_turns_served = turn - self.turns.start
            # A fresh index costs about as much as one entry for each of its cells.
            if n_turns_served and self.n_listed > len(self.open_cells):
                self._index_open_cells()
                self.depth = max(_FIRST_DEPTH, self.depth // 2)
            else:
                self.depth *= 2
            self._search(turn, 2 * n_turns_served)

    def _index_open_cells(self) -> None:
        """Build the search anew on the cells that still have units, each counted as one."""
        self.open_cells = self.open_cells[self.n_left[self.open_cells] > 0]
        single = replace(self.cells.points[self.open_cells], count=np.ones(len(self.open_cells)))
        self.reservoir = self.cells.reservoir_of(single)
        self.n_listed = 0

    def _search(self, turn: int, n_turns: int) -> None:
        """Store the ``depth`` nearest cells for each of roughly ``n_turns`` turns from ``turn``.

        At each turn of greedy matching, a unit of one cell (set of identical rows), the focal cell,
        chooses its matches. Turns with the same focal cell share a list. The number of turns is
        raised so that a batch is not tiny, and capped to bound the memory. The lists lie end to end
        in ``targets`` and ``distances``, each from its entry in ``starts`` to that in ``stops``.
        They are kept as memoryviews (``.data``), which a Python loop reads faster than arrays.
        """
        n_turns = min(max(n_turns, _SMALLEST_BATCH), max(1, _LIST_ENTRIES // self.depth))
        self.turns = range(turn, turn + n_turns)
        focal, list_of_turn = np.unique(self.queue[turn : turn + n_turns], return_inverse=True)
        source, target, distance = self.reservoir.nearest(
            self.cells.points[focal], self.depth, calipers=True, keep_short=True
        )
        start = np.zeros(len(focal), dtype=np.intp)
        heads = np.flatnonzero(np.diff(source, prepend=-1))
        start[source[heads]] = heads
        self.starts = start.data
        self.stops = (start + np.bincount(source, None, len(focal))).data
        self.list_of_turn = list_of_turn.data
        self.targets = self.open_cells[target].data
        self.distances = distance.data
        self.n_listed += len(source)
