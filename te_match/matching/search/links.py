"""Weighted links between nodes, and the sums over them that every later step needs."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.matching.search.points import Pairs


class Links(Protocol):
    """Weighted links from focal nodes (sources) to their matches (targets), however stored."""

    def __len__(self) -> int:
        """The number of links."""

    def sum_at_sources(self, values: Floats) -> Floats:
        """For each node, the sum over its links of their weights times their targets' values."""

    def sum_at_targets(self, values: Floats, power: int) -> Floats:
        """For each node, the sum over links to it of weight ** power times the source's value."""

    def edges(self) -> tuple[Ints, Ints]:
        """Pairs of nodes that join the same components as the links do."""

    def are_exact(self) -> bool:
        """Whether every link has a distance of 0."""

    def are_equal(self) -> bool:
        """Whether all links have the same weight."""

    def listed(self) -> "ListedLinks":
        """The links one by one, or a LimitError if they are too many."""


@dataclass(frozen=True, eq=False)
class ListedLinks:
    """Links stored one by one. ``Links`` explains the methods."""

    pairs: Pairs
    # Each link's weight, which is positive.
    weight: Floats

    @classmethod
    def unweighted(cls, pairs: Pairs) -> "ListedLinks":
        return cls(pairs, np.broadcast_to(1.0, len(pairs.source)))

    def __len__(self) -> int:
        return len(self.weight)

    def sum_at_sources(self, values: Floats) -> Floats:
        return sum_by(self.pairs.source, self.weight * values[self.pairs.target], len(values))

    def sum_at_targets(self, values: Floats, power: int) -> Floats:
        flows = values[self.pairs.source]
        for _ in range(power):
            flows *= self.weight
        return sum_by(self.pairs.target, flows, len(values))

    def edges(self) -> tuple[Ints, Ints]:
        return self.pairs.source, self.pairs.target

    def are_exact(self) -> bool:
        return not self.pairs.distance.any()

    def are_equal(self) -> bool:
        return not np.ptp(self.weight)

    def listed(self) -> "ListedLinks":
        return self
