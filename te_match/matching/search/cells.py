"""Collapse rows with the same arm, stratum and position into cells, and search among those."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import EPSILON, Bools, Floats, Ints, ranges, sum_by, thinned
from te_match.common.progress import slow_step
from te_match.common.sorting import order_within_groups
from te_match.matching.search.forbidden import ForbiddingReservoir, Holdings, barring_groups
from te_match.matching.search.points import Pairs, Points
from te_match.matching.search.reservoir import CALIPER_EDGE, Reservoir

# The Morton curve that orders the cells: its bits in all, its most axes, and its fewest rows.
_CURVE_BITS = 20
_CURVE_AXES = 7
_CURVE_FROM_ROWS = 2000
# 2**64 over the golden ratio, the usual multiplier in a multiplicative hash.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Members(NamedTuple):
    """Rows grouped by cell, with each cell's start and length among them."""

    rows: Ints
    start: Ints
    size: Ints

    def first(self, cells: Ints, how_many: Ints) -> Ints:
        """The leading rows of each of these cells, end to end."""
        return self.rows[ranges(self.start[cells], how_many)]


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a sample: sets of rows with the same arm, stratum and position, with counts.

    Controls come first. Within an arm the cells are sorted by stratum and, in one dimension, then
    by value. An arm is True for the treated and False for the controls.
    """

    # Each row's cell.
    of_row: Ints
    points: Points
    n_control_cells: int
    # Squared distances that differ by no more than this are tied.
    tolerance: float
    # No pair within the calipers is further apart than this.
    radius: float

    def __len__(self) -> int:
        return len(self.points)

    @property
    def treated(self) -> Bools:
        return np.arange(len(self)) >= self.n_control_cells

    def span(self, arm: bool) -> slice:
        """The slice of the cells that are in an arm."""
        return slice(self.n_control_cells, len(self)) if arm else slice(0, self.n_control_cells)

    def of_arm(self, arm: bool) -> Ints:
        return np.arange(self.span(arm).start, self.span(arm).stop)

    def neighbors(self, cells: Ints, arm: bool, needed: int) -> Pairs:
        """Pairs of each of ``cells`` and the nearest cells of an arm that hold ``needed`` units.

        A cell is a set of identical rows. The neighbours come from ``arm`` (True for the treated)
        and from the same stratum. Ties are kept, a stratum with too few units gives all that it
        has, and calipers do not apply. A pair's source is a position in ``cells``, and its target
        is the neighbour's cell number.
        """
        pairs = self._reservoirs[arm].nearest(
            self.points[cells], needed, calipers=False, keep_short=True
        )
        return pairs._replace(target=pairs.target + self.span(arm).start)

    def matches(self, focal_arm: bool, needed: int | None, least: int | None = None) -> Pairs:
        """Pairs of each cell (set of identical rows) of one arm and its matches in the other.

        ``focal_arm`` is the arm that looks for matches: True for the treated. A cell's matches are
        the nearest cells, within its stratum and calipers, that together hold ``needed`` units, and
        all cells tied with the last of those. If ``needed`` is None, every cell within the stratum
        and calipers is a match.

        A cell that finds fewer than ``least`` units gets no match. By default ``least`` is
        ``needed``, or 1 if that is None. Sources and targets are both cell numbers.
        """
        queries = self.points[self.span(focal_arm)]
        reservoir = self._reservoirs[not focal_arm]
        least = least or needed or 1
        if needed is None:
            pairs = reservoir.within_calipers(queries)
        else:
            pairs = reservoir.nearest(queries, needed, calipers=True, keep_short=least < needed)
        # The search itself has already enforced a minimum of 1 or of ``needed``.
        if least not in (1, needed):
            units = sum_by(pairs.source, reservoir.points.count[pairs.target])
            pairs = pairs.select((units >= least)[pairs.source])
        source, target, distance = pairs
        # The search numbers each arm's cells from 0.
        source += self.span(focal_arm).start
        target += self.span(not focal_arm).start
        return Pairs(source, target, distance)

    def members(self, priorities: Ints) -> "Members":
        """The rows of each cell, lowest priority first."""
        size = np.bincount(self.of_row, minlength=len(self))
        rows = np.argsort(self.of_row * (priorities.max() + 1) + priorities)
        return Members(rows, np.cumsum(size) - size, size)

    def distances(self, first: Ints, second: Ints) -> Floats:
        """The distance from each cell of ``first`` to the corresponding cell of ``second``."""
        squared = np.zeros(len(first))
        for axis in self.points.coordinates.T:
            squared += (axis[first] - axis[second]) ** 2
        return np.sqrt(squared)

    def split(self, codes: Ints | None, counts: Floats) -> "Cells":
        """The subcells: these cells of identical rows, each split by the groups of ``forbid``.

        Units of one group may not be matched to each other. ``codes`` is each row's group, or None
        without ``forbid``, and ``counts`` is each row's number of units. A group that lies wholly
        in one arm forbids no match, so all such groups are merged into group 0.
        """
        if codes is None:
            return self
        row_group = barring_groups(codes, self.treated[self.of_row])
        if not row_group.any():
            return self
        group = np.empty(len(self), dtype=np.intp)
        group[self.of_row] = row_group
        if np.array_equal(group[self.of_row], row_group):
            # No cell mixes groups, so the cells need only be labelled.
            return replace(self, points=replace(self.points, group=group))
        # A key holds the cell in its high bits and the group in its low 32.
        keys, subcell = np.unique((self.of_row << 32) + row_group, return_inverse=True)
        cell, group = np.divmod(keys, 2**32)
        points = replace(self.points[cell], count=sum_by(subcell, counts), group=group)
        n_controls = int(np.searchsorted(cell, self.n_control_cells))
        return replace(self, of_row=subcell, points=points, n_control_cells=n_controls)

    def cell_of(self, subcells: "Cells") -> Ints:
        """The cell that each subcell was split from."""
        cell = np.empty(len(subcells), dtype=np.intp)
        cell[subcells.of_row] = self.of_row
        return cell

    @cached_property
    def line_radius(self) -> float | None:
        """The largest distance that the calipers allow, if the matching is along one line, or None.

        Matching is along a line if there is one coordinate, and every caliper variable (a column of
        ``box``, in caliper widths) is a multiple of that coordinate. The largest multiple is the
        tightest caliper, so it sets the radius. Without calipers the radius is infinite. Callers
        use the result to choose the faster algorithms that apply on a line.
        """
        coordinates = self.points.coordinates
        box = self.points.box
        if coordinates.shape[1] > 1:
            return None
        if box is None:
            return np.inf
        furthest = np.abs(coordinates).argmax()
        slopes = box[furthest] / (coordinates[furthest] or 1.0)
        # An error of this size is far inside the margin of ``CALIPER_EDGE``.
        if (np.abs(coordinates * slopes - box) > 8 * EPSILON * (1000 + np.abs(box))).any():
            return None
        return CALIPER_EDGE / float(np.abs(slopes).max()) if slopes.any() else np.inf

    @property
    def open_line_radius(self) -> float | None:
        """``line_radius``, if no pair is forbidden, so that two pairs can always be uncrossed."""
        return self.line_radius if self.points.group is None else None

    def reservoir_of(self, points: Points) -> Reservoir:
        """A nearest-neighbour search among these points, under the cells' rules."""
        if points.group is None:
            return Reservoir(points, self.tolerance, self.radius)
        holdings = Holdings(np.arange(len(points)), points.group, points.count)
        return ForbiddingReservoir(points, self.tolerance, self.radius, holdings)

    def reservoir_of_arm(self, arm: bool, subcells: "Cells") -> Reservoir:
        """A nearest-neighbour search among an arm's cells of identical rows that obeys ``forbid``.

        ``subcells`` are the cells split by the groups within which ``forbid`` allows no match. They
        tell the search how many of a cell's units each group holds. The search is among whole
        cells, because a cell's subcells would all tie at the same distance. It numbers the cells of
        ``arm`` from 0.
        """
        subcell_points = subcells.points[subcells.span(arm)]
        if subcell_points.group is None:
            return self._reservoirs[arm]
        cell = self.cell_of(subcells)[subcells.span(arm)] - self.span(arm).start
        holdings = Holdings(cell, subcell_points.group, subcell_points.count)
        return ForbiddingReservoir(
            self.points[self.span(arm)], self.tolerance, self.radius, holdings
        )

    @cached_property
    def _reservoirs(self) -> dict[bool, Reservoir]:
        return {arm: self.reservoir_of(self.points[self.span(arm)]) for arm in (False, True)}


@slow_step("Sorting the rows")
def collapse(rows: Points, treated: Bools, tolerance: float, radius: float) -> Cells:
    """The cells: rows with the same arm, stratum, coordinates and caliper variables, merged.

    Identical rows have the same neighbours, so merging them saves repeating a search. The rows are
    sorted so that equal ones are adjacent, and each run of them becomes a cell with their total
    count. Should a hash collision keep equal rows apart, their cells tie at distance zero and no
    match changes.

    ``tolerance`` (for ties in squared distance) and ``radius`` (the largest distance within the
    calipers) are kept for later searches.
    """
    group = treated.astype(np.intp)
    if rows.stratum is not None:
        group = group * (rows.stratum.max() + 1) + rows.stratum
    order, candidates = _order_rows(rows, group)
    repeats = _repeats_previous(rows, group, order, candidates)
    of_row = np.empty(len(order), dtype=np.intp)
    if repeats.any():
        of_row[order] = np.cumsum(~repeats) - 1
        order = order[~repeats]
        points = replace(rows[order], count=sum_by(of_row, rows.count))
    else:
        of_row[order] = np.arange(len(order))
        points = rows[order]
    n_control_cells = bisect_left(order, True, key=treated.item)
    return Cells(of_row, points, n_control_cells, tolerance, radius)


def _repeats_previous(rows: Points, group: Ints, order: Ints, candidates: Ints) -> Bools:
    """For each place in ``order``, whether its row equals the row before it.

    Equal rows have the same ``group`` (arm and stratum), coordinates and caliper variables. Only
    the places in ``candidates`` can be repeats, so only those are compared. If they are more than a
    quarter of all places, it is quicker to compare every row with the one before.
    """
    repeats = np.zeros(len(order), dtype=bool)
    if not len(candidates):
        return repeats
    compares_all = len(candidates) > len(order) / 4
    same = np.ones(len(order) - 1 if compares_all else len(candidates), dtype=bool)
    for values in (group, *_defining_columns(rows)):
        if compares_all:
            ordered = values[order]
            same &= ordered[1:] == ordered[:-1]
        else:
            same &= values[order[candidates]] == values[order[candidates - 1]]
    repeats[slice(1, None) if compares_all else candidates] = same
    return repeats


def _defining_columns(rows: Points) -> list[Floats]:
    """The coordinates and caliper variables, in all of which the rows of a cell agree."""
    return [*rows.coordinates.T, *(() if rows.box is None else rows.box.T)]


def _order_rows(rows: Points, group: Ints) -> tuple[Ints, Ints]:
    """An order that puts equal rows together, and the places in it that may repeat the row before.

    Rows are sorted first by ``group``, which codes their arm and stratum. With one coordinate they
    are then sorted by its value, and by a hash of any caliper variables (``box``). With several
    they are sorted by a hash of all their values. The second result lists the places whose sort
    key equals the one before. Those rows may still differ, so the caller must compare them in full.
    """
    if rows.coordinates.shape[1] == 1:
        values = rows.coordinates[:, 0]
        order, candidates = order_within_groups(values, group)
        if rows.box is not None and len(candidates):
            by_hash = np.argsort(_hash(list(rows.box.T)), kind="stable")
            order = by_hash[order_within_groups(values[by_hash], group[by_hash])[0]]
    else:
        # One 64-bit key holds, from the top: the group; in a large sample the place on a
        # space-filling curve, which keeps neighbours close in memory; and the hash.
        group_bits = max(1, int(group.max()).bit_length())
        curve_bits = _CURVE_BITS if len(rows) >= _CURVE_FROM_ROWS and group_bits < 20 else 0
        key = _hash(_defining_columns(rows)) >> np.uint64(group_bits + curve_bits)
        key |= group.astype(np.uint64) << np.uint64(64 - group_bits)
        if curve_bits:
            key |= _morton_code(rows.coordinates) << np.uint64(64 - group_bits - curve_bits)
        order = np.argsort(key)
        keys = key[order]
        candidates = np.flatnonzero(keys[1:] == keys[:-1]) + 1
    return order, candidates


def _hash(columns: list[Floats]) -> np.ndarray:
    """A 64-bit multiplicative hash of each row of the columns, equal for equal rows."""
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed ^= (column + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
        mixed ^= mixed >> np.uint64(29)
        mixed *= _MIXER
    return mixed


def _morton_code(coordinates: Floats) -> np.ndarray:
    """Each point's place on a Morton (Z-order) curve, on which near points tend to be near.

    Sorting by this code keeps neighbours close together in memory, which speeds up a search. Each
    of the first few axes (columns of ``coordinates``) is cut into equal steps between its 2nd and
    98th percentiles, and values beyond those go in the end steps. The code interleaves the binary
    digits of a point's step number on each axis.
    """
    n_axes = min(coordinates.shape[1], _CURVE_AXES)
    bits = _CURVE_BITS // n_axes
    steps = np.arange(2**bits)
    # Each step's binary digits, spaced out to leave room for those of the other axes.
    spread = np.sum([((steps >> bit) & 1) << (bit * n_axes) for bit in range(bits)], axis=0)
    lows, highs = np.quantile(thinned(coordinates[:, :n_axes]), [0.02, 0.98], axis=0)
    place = np.zeros(len(coordinates), dtype=np.uint64)
    for axis in np.flatnonzero(highs > lows):
        step = (coordinates[:, axis] - lows[axis]) * (2**bits / (highs[axis] - lows[axis]))
        np.clip(step, 0, 2**bits - 1, out=step)
        place |= (spread << axis).astype(np.uint64)[step.astype(np.intp)]
    return place
