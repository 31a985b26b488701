"""Records for the neighbour search: weighted points, and pairs between them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Points:
    """Rows or cells in the metric's space."""

    coordinates: Floats
    stratum: Ints | None
    # The number of units at each point.
    count: Floats
    # The rounding error in a distance measured from each point.
    rounding: Floats
    # The caliper variables in caliper widths: a pair is admissible when all differ by at most 1.
    box: Floats | None
    # Points of one group, unless that is 0, are never matched to each other.
    group: Ints | None = None
    # In a cohort, the number of the date on which each point looks for matches.
    date: Ints | None = None

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, which: Ints | slice) -> "Points":
        """The points at these positions, or in this slice, with every field selected alike."""

        def pick(values: np.ndarray) -> np.ndarray:
            return values[which] if isinstance(which, slice) else values.take(which, axis=0)

        return Points(
            pick(self.coordinates),
            None if self.stratum is None else pick(self.stratum),
            pick(self.count),
            pick(self.rounding),
            None if self.box is None else pick(self.box),
            None if self.group is None else pick(self.group),
            None if self.date is None else pick(self.date),
        )

    def shares_group(self, others: "Points") -> Bools:
        """A table of which of these points may not be matched to which of the others."""
        assert self.group is not None
        return np.asarray(np.where(self.group > 0, self.group, -1)[:, None] == others.group)


class Pairs(NamedTuple):
    """Links from sources to targets; a source's links are adjacent, nearest first."""

    source: Ints
    target: Ints
    distance: Floats

    def select(self, which: Ints | Bools) -> "Pairs":
        return Pairs(self.source[which], self.target[which], self.distance[which])

    @staticmethod
    def join(batches: "list[Pairs]") -> "Pairs":
        """The batches of pairs end to end, or no pairs if there is no batch."""
        if len(batches) == 1:
            return batches[0]
        nothing = Pairs(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        return Pairs(*(np.concatenate(field) for field in zip(nothing, *batches, strict=True)))
