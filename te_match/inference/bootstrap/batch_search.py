"""Match a batch of resamples at once. A resample is new counts on the sample's cells."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import Floats, Ints
from te_match.matching.search.cells import Cells
from te_match.matching.search.indexes import lexical_key
from te_match.matching.search.points import Pairs
from te_match.matching.search.reservoir import tie_limit
from te_match.matching.specification import Specification

# Lists are long enough that a resample runs past the end of one about this rarely.
_OVERRUN_CHANCE = 1e-4


class Batch(NamedTuple):
    """Matches between nodes, each a cell within one resample."""

    # The node of each drawn unit, a row for each resample.
    node: Ints
    units: Floats
    source: Ints
    target: Ints


def match_by_search(cells: Cells, spec: Specification, drawn: Ints) -> Batch:
    """One search over all resamples, each a stratum of its own. Best for small resamples."""
    n_draws = len(drawn)
    keys = drawn + np.arange(n_draws)[:, None] * len(cells)
    order = (np.argsort(drawn, axis=1) + np.arange(n_draws)[:, None] * drawn.shape[1]).ravel()
    ordered = keys.take(order)
    is_new = np.r_[True, ordered[1:] != ordered[:-1]]
    node = np.empty(drawn.size, dtype=np.intp)
    node[order] = np.cumsum(is_new) - 1
    draw, cell = np.divmod(ordered[is_new], len(cells))
    count = np.bincount(node).astype(float)
    strata = cells.points.stratum
    stratum = draw if strata is None else draw * (strata.max() + 1) + strata[cell]
    nodes = {arm: np.flatnonzero((cell >= cells.n_control_cells) == arm) for arm in (False, True)}
    points = {
        arm: replace(cells.points[cell[which]], stratum=stratum[which], count=count[which])
        for arm, which in nodes.items()
    }
    parts = []
    for arm in spec.focal_arms:
        reservoir = cells.reservoir_of(points[not arm])
        found = reservoir.nearest(points[arm], spec.min_neighbors, calipers=True, keep_short=False)
        parts.append(Pairs(nodes[arm][found.source], nodes[not arm][found.target], found.distance))
    return Batch(node.reshape(drawn.shape), count, *Pairs.join(parts)[:2])


class NeighborLists:
    """Each focal cell's nearest cells, found once. Its matches are the first that were drawn."""

    def __init__(self, cells: Cells, spec: Specification, share: float) -> None:
        self.n_cells = len(cells)
        self.needed = spec.min_neighbors
        self.focal = np.concatenate([cells.of_arm(arm) for arm in spec.focal_arms])
        depth = (
            int(special.gammainccinv(self.needed, _OVERRUN_CHANCE / len(self.focal)) / share) + 1
        )
        parts = []
        for arm in spec.focal_arms:
            focal = cells.span(arm)
            reservoir = cells.span(not arm)
            single = replace(
                cells.points[reservoir], count=np.ones(reservoir.stop - reservoir.start)
            )
            found = cells.reservoir_of(single).nearest(
                cells.points[focal], depth, calipers=True, keep_short=True
            )
            parts.append(
                Pairs(found.source + focal.start, found.target + reservoir.start, found.distance)
            )
        pairs = Pairs.join(parts)
        source, self.target, distance = pairs.select(np.argsort(pairs.source, kind="stable"))
        self.start = np.searchsorted(source, self.focal)
        length = np.searchsorted(source, self.focal, side="right") - self.start
        # A list shorter than the depth holds every admissible cell; a longer one ends in ties.
        self.complete = length < depth
        self.length = np.minimum(length, depth)
        limit = tie_limit(distance, cells.points.rounding[source], cells.tolerance)
        last_tie = np.searchsorted(
            lexical_key(source, distance), lexical_key(source, limit), "right"
        )
        self.n_later_ties = last_tie - 1 - np.arange(len(source))

    def match(self, drawn: Ints) -> Batch | None:
        """None if a list proved too short."""
        offsets = np.arange(len(drawn))[:, None] * self.n_cells
        node = drawn + offsets
        count = np.bincount(node.ravel(), minlength=len(drawn) * self.n_cells)
        present = (count.reshape(len(drawn), -1)[:, self.focal] > 0) & (self.length > 0)
        draw, which = np.nonzero(present)
        base = draw * self.n_cells
        source = base + self.focal[which]
        entry = self.start[which]
        end = entry + self.length[which]
        held = np.zeros(len(entry), dtype=np.intp)
        sources = [source[:0]]
        targets = [source[:0]]
        unmatched = []
        while len(entry):
            target = base + self.target[entry]
            units = count[target]
            hits = np.flatnonzero(units > 0)
            sources.append(source[hits])
            targets.append(target[hits])
            held += units
            filled = hits[(held[hits] >= self.needed) & (held[hits] - units[hits] < self.needed)]
            end[filled] = entry[filled] + 1 + self.n_later_ties[entry[filled]]
            entry += 1
            going = entry < end
            if (short := ~going & (held < self.needed)).any():
                if not self.complete[
                    np.searchsorted(self.focal, source[short] - base[short])
                ].all():
                    return None
                unmatched.append(source[short])
            keep = np.flatnonzero(going)
            source, base, entry, end, held = (v[keep] for v in (source, base, entry, end, held))
        source = np.concatenate(sources)
        target = np.concatenate(targets)
        if unmatched:
            matched = ~np.isin(source, np.concatenate(unmatched))
            source = source[matched]
            target = target[matched]
        return Batch(node, count.astype(float), source, target)
