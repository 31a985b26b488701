"""A design without the units that lack an outcome. Nobody is matched again."""

from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.common.cache import Cache
from te_match.exceptions import DataError, NotApplicableError
from te_match.matching.arms import ArmsDesign
from te_match.matching.design import Dropped, MatchedDesign
from te_match.matching.graph import Matches
from te_match.matching.search.links import Links, ListedLinks
from te_match.matching.search.points import Pairs


def without_lacking(design: MatchedDesign, is_lacking: Bools) -> MatchedDesign:
    """The design in which the rows that ``is_lacking`` marks have lost all their links.

    A focal unit (one that looks for matches) shares its weight among the matches that it has left,
    and is left out if it has none. The sample keeps all its rows. It is a DataError if no focal
    unit remains.
    """
    is_lacking = is_lacking & (design.unit_weights > 0)
    if not is_lacking.any():
        return design
    if isinstance(design, ArmsDesign):
        raise NotApplicableError(
            "missing='drop' is for two arms. Impute the outcome, or put it in the formula, so that "
            "the rows that lack it are dropped before matching."
        )
    sample = design.sample
    counts = sample.counts
    # A node is a set of interchangeable units. Those that lack the outcome move to a new last one.
    n_nodes = len(design.matches.count) + 1
    node = np.where(is_lacking, n_nodes - 1, design.matches.node)
    count = sum_by(node, counts * ~is_lacking, n_nodes)
    links: Links = _RemainingLinks(design.matches.links, count[:-1] > 0)
    if isinstance(design.matches.links, ListedLinks):
        links = links.listed()
    matches = Matches(node, links, count, count, count)
    is_focal = matches.focal[node]
    if not is_focal.any():
        raise DataError(
            f"Every matched {design.spec.focal_noun} lacks the outcome, or all of its matches do."
        )
    n_focal = counts[is_focal].sum()
    w = design.w
    if sample.sampling_weights is not None:
        w = w * n_focal / dot(counts * is_focal, w)
        masses = (sum_by(node, counts * ~is_lacking * w**power, n_nodes) for power in (1, 2))
        matches = Matches(node, links, count, *masses)
    dropped = Dropped(design, is_lacking, design.is_focal & ~is_focal & ~is_lacking)
    return replace(
        design, matches=matches, w=w, n_focal=round(n_focal), dropped=dropped, cache=Cache()
    )


@dataclass(frozen=True, eq=False)
class _RemainingLinks:
    """Those of some links whose ends both still have units. `Links` explains the methods.

    There is one more node than the ``links`` have, which comes last and has no link. Sums are left
    to the ``links``, so that a kernel's need not be listed.
    """

    links: Links
    has_units: Bools

    def __len__(self) -> int:
        """The number of links before any were removed, which bounds the work of listing them."""
        return len(self.links)

    def sum_at_sources(self, values: Floats) -> Floats:
        sums = self.links.sum_at_sources(values[:-1] * self.has_units)
        return np.append(sums * self.has_units, 0.0)

    def sum_at_targets(self, values: Floats, power: int) -> Floats:
        sums = self.links.sum_at_targets(values[:-1] * self.has_units, power)
        return np.append(sums * self.has_units, 0.0)

    def edges(self) -> tuple[Ints, Ints]:
        return self.listed().edges()

    def are_exact(self) -> bool:
        return self.links.are_exact()

    def are_equal(self) -> bool:
        return self.links.are_equal()

    def listed(self) -> ListedLinks:
        listed = self.links.listed()
        source, target, distance = listed.pairs
        kept = self.has_units[source] & self.has_units[target]
        return ListedLinks(Pairs(source[kept], target[kept], distance[kept]), listed.weight[kept])
