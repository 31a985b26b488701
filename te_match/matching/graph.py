"""Who is matched to whom, as a sparse graph between nodes of interchangeable units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, ratio, sum_by
from te_match.matching.search.links import Links, ListedLinks
from te_match.matching.search.points import Pairs


def linked_sets(first: Ints, second: Ints, n_nodes: int) -> Ints:
    """Each node's connected component, in the graph with edges from ``first`` to ``second``."""
    from scipy.sparse import coo_matrix, csgraph

    graph = coo_matrix((np.ones(len(first), dtype=bool), (first, second)), (n_nodes, n_nodes))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.intp)


@dataclass(frozen=True, eq=False)
class Matches:
    """The graph of matches: each unit of a link's source node is matched to all of its target.

    When ties are kept, a node is a cell of identical rows, or its subcell in one group of
    ``forbid``. Otherwise it is a single unit. A match's share of its matched set is in proportion
    to its link's weight times its own sampling weight w.
    """

    # Each row's node.
    node: Ints
    links: Links
    # Each node's number of units, and their sums of w and of its square.
    count: Floats
    mass: Floats
    squared_mass: Floats

    @property
    def pairs(self) -> Pairs:
        """The links one by one. A kernel's may be too many, so prefer the sums below."""
        return self._listed.pairs

    @property
    def weight(self) -> Floats:
        """The weight of each of ``pairs``, which is positive. Nearest neighbours all have 1."""
        return self._listed.weight

    @cached_property
    def _listed(self) -> ListedLinks:
        return self.links.listed()

    @cached_property
    def focal(self) -> Bools:
        """Which nodes have matches."""
        return self._set_total > 0

    @property
    def usage(self) -> Floats:
        """For each node, K / w, where K is the sum of a unit's weighted shares as a match."""
        return self.handed_on(self.mass)

    @cached_property
    def squared_usage(self) -> Floats:
        """For each node, K' / w², where K' is the sum of the squares of those weighted shares."""
        return self.handed_on(self.squared_mass, power=2)

    def shares(self) -> Floats:
        """For each link, the share of its source's set that a match with w = 1 holds."""
        return self.weight / self._set_total[self.pairs.source]

    def mean_over_sets(self, totals: Floats) -> Floats:
        """A variable's mean over each node's matches, from its w-weighted total in each node."""
        return ratio(self.links.sum_at_sources(totals), self._set_total)

    def handed_on(self, amounts: Floats, power: int = 1) -> Floats:
        """What a unit with w = 1 receives when each node shares its amount among its matches.

        The shares are raised to ``power``.
        """
        return self.links.sum_at_targets(ratio(amounts, self._set_total**power), power)

    @cached_property
    def _set_total(self) -> Floats:
        """For each node, the total over its matches of the link's weight times w."""
        return self.links.sum_at_sources(self.mass)

    def components(self) -> Ints:
        """Each node's component (the nodes linked by shared matches), or -1 if it has no link."""
        labels = linked_sets(*self.links.edges(), len(self.count))
        linked = np.bincount(labels) > 1
        return np.where(linked, np.cumsum(linked) - 1, -1)[labels]


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """The size, mean and sum of squared deviations of a variable in each of some groups."""

    count: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def of_rows(cls, group: Ints, values: Floats, counts: Floats, size: int = 0) -> "GroupMoments":
        """The moments of ``values`` in each ``group``, where a row stands for ``counts`` units.

        The moments are each group's total count, its mean, and its sum of squared deviations from
        that mean. ``group`` numbers each row's group from 0, and ``size`` is the least number of
        groups to return. An empty group has 0 for all three.
        """
        count = sum_by(group, counts, size)
        mean = ratio(sum_by(group, counts * values, size), count)
        # With one row in each group, there is no variation within groups.
        if len(count) == len(values) and count.all():
            return cls(count, mean, np.zeros(len(count)))
        return cls(count, mean, sum_by(group, counts * (values - mean[group]) ** 2, size))

    def combined(
        self, pairs: Pairs, n_sources: int, weight: Floats | float = 1.0
    ) -> "GroupMoments":
        """For each source of ``pairs``, the moments of all the groups that it links to, combined.

        Each pair links a source, numbered below ``n_sources``, to a target, which is one of these
        groups. This gives, for example, the size, mean and sum of squared deviations of each unit's
        matched set. A target's units count ``weight`` times, and the weight may differ by pair. The
        sum of squares is the sum within the groups plus the sum between them.
        """
        source, target, _ = pairs
        sizes = weight * self.count[target]
        means = self.mean[target]
        count = sum_by(source, sizes, n_sources)
        mean = ratio(sum_by(source, sizes * means, len(count)), count)
        squares = weight * self.squares[target] + sizes * (means - mean[source]) ** 2
        return GroupMoments(count, mean, sum_by(source, squares, len(count)))
