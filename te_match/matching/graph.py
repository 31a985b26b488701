"""Who is matched to whom, as a sparse graph between nodes of interchangeable units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_match.arrays import Bools, Floats, Ints, sum_by
from te_match.matching.points import Pairs


def linked_sets(first: Ints, second: Ints, n_nodes: int) -> Ints:
    """Number the connected components of the graph with these edges."""
    from scipy.sparse import coo_matrix, csgraph

    graph = coo_matrix((np.ones(len(first), dtype=bool), (first, second)), (n_nodes, n_nodes))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.intp)


@dataclass(frozen=True, eq=False)
class Matches:
    """Every unit of a pair's source node is matched to every unit of its target node.

    A node is a cell when matching with replacement, and a single unit without.
    """

    node: Ints
    count: Floats
    pairs: Pairs

    @cached_property
    def set_size(self) -> Floats:
        """|J|: how many units each unit of a node is matched to."""
        return sum_by(self.pairs.source, self.count[self.pairs.target], len(self.count))

    @cached_property
    def focal(self) -> Bools:
        return self.set_size > 0

    @cached_property
    def usage(self) -> Floats:
        """K: the sum of the shares in which each unit of a node serves as a match."""
        return self._sum_of_shares(1)

    @cached_property
    def squared_usage(self) -> Floats:
        """K': the sum of those shares' squares."""
        return self._sum_of_shares(2)

    def components(self) -> Ints:
        """Number the sets of nodes that matches link; -1 for nodes without a link."""
        labels = linked_sets(self.pairs.source, self.pairs.target, len(self.count))
        linked = np.bincount(labels) > 1
        return np.where(linked, np.cumsum(linked) - 1, -1)[labels]

    def _sum_of_shares(self, power: int) -> Floats:
        source, target, _ = self.pairs
        return sum_by(target, self.count[source] / self.set_size[source] ** power, len(self.count))


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """The size, mean and sum of squared deviations of a variable in each of some groups."""

    count: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def of_rows(cls, group: Ints, values: Floats, counts: Floats) -> "GroupMoments":
        count = sum_by(group, counts)
        mean = sum_by(group, counts * values) / np.maximum(count, 1)
        if len(count) == len(values) and count.all():
            return cls(count, mean, np.zeros(len(count)))
        return cls(count, mean, sum_by(group, counts * (values - mean[group]) ** 2))

    def pooled(self, pairs: Pairs, n_sources: int) -> "GroupMoments":
        """For each source, the moments over all its targets together."""
        source, target, _ = pairs
        sizes, means = self.count[target], self.mean[target]
        count = sum_by(source, sizes, n_sources)
        mean = sum_by(source, sizes * means, len(count)) / np.maximum(count, 1)
        spread = self.squares[target] + sizes * (means - mean[source]) ** 2
        return GroupMoments(count, mean, sum_by(source, spread, len(count)))
