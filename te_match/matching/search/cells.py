"""Collapse rows with the same arm, stratum and position into cells, and search among those."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import EPSILON, Bools, Floats, Ints, ranges, sum_by, thinned
from te_match.matching.search.forbidden import ForbiddingReservoir, Holdings, barring_groups
from te_match.matching.search.points import Pairs, Points
from te_match.matching.search.reservoir import CALIPER_EDGE, Reservoir

_CURVE_BITS = 20
_CURVE_AXES = 7
_CURVE_FROM_ROWS = 2000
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
    """The distinct points: controls first, then by stratum, then with neighbours close by."""

    of_row: Ints
    points: Points
    n_control_cells: int
    tolerance: float
    reach: float

    def __len__(self) -> int:
        return len(self.points)

    @property
    def treated(self) -> Bools:
        return np.arange(len(self)) >= self.n_control_cells

    def span(self, arm: bool) -> slice:
        return slice(self.n_control_cells, len(self)) if arm else slice(0, self.n_control_cells)

    def of_arm(self, arm: bool) -> Ints:
        return np.arange(self.span(arm).start, self.span(arm).stop)

    def neighbors(self, cells: Ints, arm: bool, needed: int) -> Pairs:
        """The nearest ``needed`` units of an arm, or as many as the stratum has.

        Calipers do not apply. Sources are positions in ``cells``.
        """
        pairs = self._reservoirs[arm].nearest(
            self.points[cells], needed, calipers=False, keep_short=True
        )
        return pairs._replace(target=pairs.target + self.span(arm).start)

    def matches(self, focal_arm: bool, needed: int | None, least: int | None = None) -> Pairs:
        """The matches of each cell of an arm that has at least ``least`` admissible units.

        They are the nearest ``needed`` and all tied with the last, or with None every one.
        """
        queries, reservoir = self.points[self.span(focal_arm)], self._reservoirs[not focal_arm]
        least = least or needed or 1
        if needed is None:
            pairs = reservoir.within_calipers(queries)
        else:
            pairs = reservoir.nearest(queries, needed, calipers=True, keep_short=least < needed)
        if least not in (1, needed):
            units = sum_by(pairs.source, reservoir.points.count[pairs.target])
            pairs = pairs.select((units >= least)[pairs.source])
        source, target, distance = pairs
        source += self.span(focal_arm).start
        target += self.span(not focal_arm).start
        return Pairs(source, target, distance)

    def members(self, tickets: Ints) -> "Members":
        """The rows of each cell, lowest ticket first."""
        size = np.bincount(self.of_row, minlength=len(self))
        rows = np.argsort(self.of_row * (tickets.max() + 1) + tickets)
        return Members(rows, np.cumsum(size) - size, size)

    def distances(self, first: Ints, second: Ints) -> Floats:
        squared = np.zeros(len(first))
        for axis in self.points.coordinates.T:
            squared += (axis[first] - axis[second]) ** 2
        return np.sqrt(squared)

    def split(self, codes: Ints | None, counts: Floats) -> "Cells":
        """The cells, each split by the groups within which ``forbid`` allows no match."""
        if codes is None or not (of_row := barring_groups(codes, self.treated[self.of_row])).any():
            return self
        group = np.empty(len(self), dtype=np.intp)
        group[self.of_row] = of_row
        if np.array_equal(group[self.of_row], of_row):
            return replace(self, points=replace(self.points, group=group))
        keys, part = np.unique((self.of_row << 32) + of_row, return_inverse=True)
        cell, group = np.divmod(keys, 2**32)
        points = replace(self.points[cell], count=sum_by(part, counts), group=group)
        n_controls = int(np.searchsorted(cell, self.n_control_cells))
        return replace(self, of_row=part, points=points, n_control_cells=n_controls)

    def cell_of(self, parts: "Cells") -> Ints:
        """The cell that each part was split from."""
        cell = np.empty(len(parts), dtype=np.intp)
        cell[parts.of_row] = self.of_row
        return cell

    @cached_property
    def line_radius(self) -> float | None:
        """How far a match may be, if the cells lie on a line and calipers bound nothing else."""
        coordinates, box = self.points.coordinates, self.points.box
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
        """A search among other points under the same rules."""
        if points.group is None:
            return Reservoir(points, self.tolerance, self.reach)
        holdings = Holdings(np.arange(len(points)), points.group, points.count)
        return ForbiddingReservoir(points, self.tolerance, self.reach, holdings)

    def reservoir_of_arm(self, arm: bool, parts: "Cells") -> Reservoir:
        """A search among an arm's whole cells, which knows the groups of their parts."""
        held = parts.points[parts.span(arm)]
        if held.group is None:
            return self._reservoirs[arm]
        cell = self.cell_of(parts)[parts.span(arm)] - self.span(arm).start
        holdings = Holdings(cell, held.group, held.count)
        return ForbiddingReservoir(
            self.points[self.span(arm)], self.tolerance, self.reach, holdings
        )

    @cached_property
    def _reservoirs(self) -> dict[bool, Reservoir]:
        return {arm: self.reservoir_of(self.points[self.span(arm)]) for arm in (False, True)}


def collapse(rows: Points, treated: Bools, tolerance: float, reach: float) -> Cells:
    """Merge equal rows. Should two stay apart, they tie at distance zero and nothing changes."""
    group = treated.astype(np.intp)
    if rows.stratum is not None:
        group = group * (rows.stratum.max() + 1) + rows.stratum
    order, candidates = _order_rows(rows, group)
    repeats = np.zeros(len(order), dtype=bool)
    if len(candidates):
        # A mostly discrete sample is compared in one sweep, not pair by pair.
        sweep = len(candidates) > len(order) / 4
        same = np.ones(len(order) - 1 if sweep else len(candidates), dtype=bool)
        for values in (group, *_defining_columns(rows)):
            if sweep:
                ordered = values[order]
                same &= ordered[1:] == ordered[:-1]
            else:
                same &= values[order[candidates]] == values[order[candidates - 1]]
        repeats[slice(1, None) if sweep else candidates] = same
    of_row = np.empty(len(order), dtype=np.intp)
    if repeats.any():
        of_row[order] = np.cumsum(~repeats) - 1
        order = order[~repeats]
        points = replace(rows[order], count=sum_by(of_row, rows.count))
    else:
        of_row[order] = np.arange(len(order))
        points = rows[order]
    return Cells(of_row, points, int(np.count_nonzero(~treated[order])), tolerance, reach)


def _defining_columns(rows: Points) -> list[Floats]:
    return [*rows.coordinates.T, *(() if rows.box is None else rows.box.T)]


def _order_rows(rows: Points, group: Ints) -> tuple[Ints, Ints]:
    """An order with equal rows adjacent, and the places in it that may repeat the last row."""
    if rows.coordinates.shape[1] == 1:
        values = rows.coordinates[:, 0]
        order = np.argsort(values)
        if rows.box is not None and (np.diff(values[order]) == 0).any():
            order = np.lexsort((_hash(list(rows.box.T)), values))
        # Sixteen bits at a time, which get numpy's radix sort.
        for shift in range(0, int(group.max()).bit_length(), 16):
            order = order[np.argsort((group >> shift).astype(np.uint16)[order], kind="stable")]
        keys = values[order]
    else:
        # One key: the group, then a space-filling curve for the cache's sake, then a hash.
        group_bits = max(1, int(group.max()).bit_length())
        curve_bits = _CURVE_BITS if len(rows) >= _CURVE_FROM_ROWS and group_bits < 20 else 0
        key = _hash(_defining_columns(rows)) >> np.uint64(group_bits + curve_bits)
        key |= group.astype(np.uint64) << np.uint64(64 - group_bits)
        if curve_bits:
            key |= _curve(rows.coordinates) << np.uint64(64 - group_bits - curve_bits)
        order = np.argsort(key)
        keys = key[order]
    return order, np.flatnonzero(keys[1:] == keys[:-1]) + 1


def _hash(columns: list[Floats]) -> np.ndarray:
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed ^= (column + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
        mixed ^= mixed >> np.uint64(29)
        mixed *= _MIXER
    return mixed


def _curve(coordinates: Floats) -> np.ndarray:
    """Each point's place on a Morton curve through a grid over the bulk of the data."""
    n_axes = min(coordinates.shape[1], _CURVE_AXES)
    bits = _CURVE_BITS // n_axes
    steps = np.arange(2**bits)
    spread = np.sum([((steps >> bit) & 1) << (bit * n_axes) for bit in range(bits)], axis=0)
    lows, highs = np.quantile(thinned(coordinates[:, :n_axes]), [0.02, 0.98], axis=0)
    place = np.zeros(len(coordinates), dtype=np.uint64)
    for axis in np.flatnonzero(highs > lows):
        step = (coordinates[:, axis] - lows[axis]) * (2**bits / (highs[axis] - lows[axis]))
        np.clip(step, 0, 2**bits - 1, out=step)
        place |= (spread << axis).astype(np.uint64)[step.astype(np.intp)]
    return place
