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
    """The matches in a batch of resamples. A node is a cell of identical rows in one resample."""

    # The node of each drawn unit, a row for each resample.
    node: Ints
    # The number of drawn units in each node.
    units: Floats
    # For each match, the node that looked for it and the node that supplies it.
    source: Ints
    target: Ints


def match_by_search(cells: Cells, spec: Specification, drawn: Ints) -> Batch:
    """The nearest-neighbour matches in every resample, from one search for the whole batch.

    ``drawn`` has a row for each resample, which gives each drawn unit's cell (its group of
    identical rows). A node is a cell within one resample. Each resample is made a stratum, crossed
    with any strata of exact matching, so that no match joins two resamples. This is the faster way
    for resamples that are much smaller than the sample.

    The result has each drawn unit's node, each node's number of units, and for each match the node
    that looked for it and the node that supplies it.
    """
    node, keys = _number_nodes(drawn, len(cells))
    resample, cell = np.divmod(keys, len(cells))
    count = np.bincount(node).astype(float)
    strata = cells.points.stratum
    stratum = resample if strata is None else resample * (strata.max() + 1) + strata[cell]
    # The controls' cells are numbered before those of the treated.
    nodes = {arm: np.flatnonzero((cell >= cells.n_control_cells) == arm) for arm in (False, True)}
    points = {
        arm: replace(cells.points[cell[of_arm]], stratum=stratum[of_arm], count=count[of_arm])
        for arm, of_arm in nodes.items()
    }
    pairs_by_arm = []
    for arm in spec.focal_arms:
        reservoir = cells.reservoir_of(points[not arm])
        pairs = reservoir.nearest(points[arm], spec.min_neighbors, calipers=True, keep_short=False)
        pairs_by_arm.append(
            Pairs(nodes[arm][pairs.source], nodes[not arm][pairs.target], pairs.distance)
        )
    source, target, _ = Pairs.join(pairs_by_arm)
    return Batch(node.reshape(drawn.shape), count, source, target)


def _number_nodes(drawn: Ints, n_cells: int) -> tuple[Ints, Ints]:
    """Each drawn unit's node, in one flat array, and each node's ``resample * n_cells + cell``.

    ``drawn`` has a row of cell numbers for each resample, and a node is a distinct pair of a
    resample and a cell. This does the work of `numpy.unique` on those keys, but sorts each
    resample separately, since their keys cannot interleave.
    """
    resample = np.arange(len(drawn))[:, None]
    keys = drawn + resample * n_cells
    order = (np.argsort(drawn, axis=1) + resample * drawn.shape[1]).ravel()
    ordered = keys.take(order)
    is_new = np.r_[True, ordered[1:] != ordered[:-1]]
    node = np.empty(drawn.size, dtype=np.intp)
    node[order] = np.cumsum(is_new) - 1
    return node, ordered[is_new]


def _nearest_cells(cells: Cells, spec: Specification, depth: int) -> Pairs:
    """Pairs of each cell that looks for matches and its ``depth`` nearest cells in the other arm.

    A cell is a group of identical rows. Each cell counts as one neighbour here, however many units
    it has, since a resample may hold any number of them. Cells that tie with the last neighbour are
    kept. A cell with fewer candidates in its stratum and calipers gets them all. Both ends of a
    pair are cell numbers in ``cells``.
    """
    pairs_by_arm = []
    for arm in spec.focal_arms:
        focal = cells.span(arm)
        reservoir = cells.span(not arm)
        once_each = replace(
            cells.points[reservoir], count=np.ones(reservoir.stop - reservoir.start)
        )
        pairs = cells.reservoir_of(once_each).nearest(
            cells.points[focal], depth, calipers=True, keep_short=True
        )
        pairs_by_arm.append(
            Pairs(pairs.source + focal.start, pairs.target + reservoir.start, pairs.distance)
        )
    return Pairs.join(pairs_by_arm)


class NeighborLists:
    """For each cell that looks for matches, a list of its nearest cells, nearest first.

    The lists are found once. A cell's matches in any resample are the first on its list that were
    drawn, which saves a search when resamples hold much of the sample.
    """

    def __init__(self, cells: Cells, spec: Specification, share: float) -> None:
        """List enough neighbours of each cell (a group of identical rows) for nearly any resample.

        ``share`` is a resample's size as a share of the arm that supplies matches. The number of
        units drawn from a list of length L is taken as Poisson with the mean L times ``share``. The
        depth is the L at which a resample only rarely has fewer units on any list than a full set
        of matches needs. The inverse of the incomplete gamma function gives that L.
        """
        self.n_cells = len(cells)
        self.needed = spec.min_neighbors
        self.focal = np.concatenate([cells.of_arm(arm) for arm in spec.focal_arms])
        mean_drawn = special.gammainccinv(self.needed, _OVERRUN_CHANCE / len(self.focal))
        depth = int(mean_drawn / share) + 1
        pairs = _nearest_cells(cells, spec, depth)
        # The lists lie end to end in ``target``, and each focal cell's begins at its ``start``.
        source, self.target, distance = pairs.select(np.argsort(pairs.source, kind="stable"))
        self.start = np.searchsorted(source, self.focal)
        length = np.searchsorted(source, self.focal, side="right") - self.start
        # A list shorter than the depth holds every admissible cell; a longer one ends in ties.
        self.complete = length < depth
        self.length = np.minimum(length, depth)
        # For each entry, how many of the next entries on its list are at a tied distance.
        limit = tie_limit(distance, cells.points.rounding[source], cells.tolerance)
        last_tie = np.searchsorted(
            lexical_key(source, distance), lexical_key(source, limit), "right"
        )
        self.n_later_ties = last_tie - 1 - np.arange(len(source))

    def match(self, drawn: Ints) -> Batch | None:
        """The matches in every resample, read off the lists; None if a list proved too short.

        ``drawn`` has a row for each resample, which gives each drawn unit's cell (its group of
        identical rows). A node is a cell within one resample. All nodes that look for matches walk
        down their lists of neighbours in step, nearest first, and take each cell that their
        resample holds. Once a node has the ``needed`` number of matches, it goes on only through
        the cells at a tied distance.

        A node that runs out is unmatched if its list holds every cell that its stratum and calipers
        allow. Otherwise its matches are unknown, and the caller must search.
        """
        offsets = np.arange(len(drawn))[:, None] * self.n_cells
        node = drawn + offsets
        count = np.bincount(node.ravel(), minlength=len(drawn) * self.n_cells)
        present = (count.reshape(len(drawn), -1)[:, self.focal] > 0) & (self.length > 0)
        resample, list_number = np.nonzero(present)
        offset = resample * self.n_cells
        source = offset + self.focal[list_number]
        # Each walking node's place in the lists, and the place where it stops.
        entry = self.start[list_number]
        end = entry + self.length[list_number]
        n_matches = np.zeros(len(entry), dtype=np.intp)
        sources = [source[:0]]
        targets = [source[:0]]
        unmatched = []
        while len(entry):
            target = offset + self.target[entry]
            units = count[target]
            hits = np.flatnonzero(units > 0)
            sources.append(source[hits])
            targets.append(target[hits])
            n_matches += units
            # These nodes have just reached the number that they need.
            filled = hits[
                (n_matches[hits] >= self.needed) & (n_matches[hits] - units[hits] < self.needed)
            ]
            end[filled] = entry[filled] + 1 + self.n_later_ties[entry[filled]]
            entry += 1
            continues = entry < end
            if (ran_out := ~continues & (n_matches < self.needed)).any():
                exhausted = np.searchsorted(self.focal, source[ran_out] - offset[ran_out])
                if not self.complete[exhausted].all():
                    return None
                unmatched.append(source[ran_out])
            keep = np.flatnonzero(continues)
            source, offset, entry, end, n_matches = (
                v[keep] for v in (source, offset, entry, end, n_matches)
            )
        source = np.concatenate(sources)
        target = np.concatenate(targets)
        if unmatched:
            matched = ~np.isin(source, np.concatenate(unmatched))
            source = source[matched]
            target = target[matched]
        return Batch(node, count.astype(float), source, target)
