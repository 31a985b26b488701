"""The problem that the solvers share, and its answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Ints
from te_match.matching.search.cells import Cells, Members


@dataclass(frozen=True, eq=False)
class Slots:
    """An optimal matching problem: focal units have ``needed`` slots, and a match fills one.

    The best filling has the most of the units' first ``least`` slots, then the most slots, and then
    the least total distance.
    """

    cells: Cells
    focal_arm: bool
    needed: int
    least: int
    # How many of each cell's units take part. They are its first members.
    units: Ints
    members: Members
    # Each row's rank in a tie. The lowest wins.
    priorities: Ints

    @cached_property
    def cell_priority(self) -> Ints:
        """The lowest priority among each cell's rows."""
        return self.priorities[self.members.rows[self.members.start]]

    def cells_of(self, arm: bool) -> Ints:
        """The cells of an arm that take part."""
        cells = self.cells.of_arm(arm)
        return cells[self.units[cells] > 0]

    def by_priority(self, cells: Ints) -> Ints:
        """These cells by priority, an order that ignores the rows' order and the data's coding."""
        return cells[np.argsort(self.cell_priority[cells])]


class Filling(NamedTuple):
    """How many slots of each focal cell a reservoir cell fills. A pair of cells may repeat."""

    focal: Ints
    reservoir: Ints
    amount: Ints


def strata(cells: Cells) -> Ints:
    """Each cell's stratum; 0 for all if there are none."""
    stratum = cells.points.stratum
    return np.zeros(len(cells), dtype=np.intp) if stratum is None else stratum


def place_in_run(labels: Ints) -> Ints:
    """Each label's place, from 0, in its run of equal labels. None may be negative."""
    start = np.flatnonzero(np.diff(labels, prepend=-1))
    return np.arange(len(labels)) - start.repeat(np.diff(start, append=len(labels)))
