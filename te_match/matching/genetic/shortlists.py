"""Match with replacement under many weights at once, from each unit's few plausible matches."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, ratio, sum_by
from te_match.matching.design import MatchedDesign
from te_match.matching.genetic.imbalance import ImbalanceLoss
from te_match.matching.lottery import lottery
from te_match.matching.pairing import split_by_group
from te_match.matching.search.optimal.slots import place_in_run
from te_match.matching.search.points import Pairs

# From weights, a row for each trial, to their losses.
Loss = Callable[[Floats], Floats]

MAX_FOCAL_UNITS = 1000

_LIST_DEPTH = 48
_LISTED_VALUES = 2**24


class _Entries(NamedTuple):
    """All the shortlists end to end, with an element for each entry of each."""

    # Whose list it is, as a position in `Shortlists.sources`, and the cell that is listed.
    source: Ints
    target: Ints
    # The entry's place in its list, and the number of units that it stands for.
    place: Ints
    units: Floats


class Shortlists:
    """Each focal unit's few plausible matches, among which trial weights can choose quickly.

    Focal units are those that look for matches. The lists belong to nodes: sets of identical units,
    which share their matches. In a large sample only a random subsample of the nodes has lists.
    """

    def __init__(self, design: MatchedDesign) -> None:
        """Choose the nodes that get a shortlist (``sources``), and the lists' length (``depth``).

        A shortlist holds a node's few plausible matches, among which the genetic search's trials
        choose. A cell is a set of identical rows, and a node is a cell or, under ``forbid``, its
        units in one group. Every node with matches in the design gets a list, unless there are too
        many for the limits on time and memory: then a seeded random subsample of the nodes gets
        lists.
        """
        sample = design.sample
        cells = design.cells
        assert design.spec.n_neighbors is not None
        self.design = design
        self.needed = design.spec.n_neighbors
        self.nodes = split_by_group(sample, cells)
        node = self.nodes.of_row
        # A cell's units are alike in every covariate, so any of its rows stands for it.
        self.row_of_cell = np.empty(len(cells), dtype=np.intp)
        self.row_of_cell[cells.of_row] = np.arange(len(sample))
        rows = design.focal_rows
        self.depth = _LIST_DEPTH + 4 * self.needed
        n_kept = min(
            MAX_FOCAL_UNITS, _LISTED_VALUES // self.depth // cells.points.coordinates.shape[1]
        )
        self.sources = np.unique(node[rows])
        if len(self.sources) > n_kept:
            priority = np.full(len(self.nodes), len(sample))
            np.minimum.at(priority, node[rows], lottery(sample.labels, design.spec.seed)[rows])
            self.sources = np.sort(np.argsort(priority)[: max(n_kept, 1)])
        self.count = self.nodes.points.count[self.sources]
        self.cell = cells.cell_of(self.nodes)[self.sources]
        self.varies = design.geometry.scales.covariates > 0

    def loss_around(self, weights: Floats) -> Loss:
        """A function from trial weights of the covariates to the imbalance that they leave.

        A source is a set of identical units that look for matches. Each source chooses only from a
        shortlist of the cells (sets of identical rows) that are nearest to it under the covariates'
        ``weights``. So the loss is that of a full search at those weights, and an approximation
        near them. The squared differences in each covariate are tabled once, and the squared
        distances of all trials are then one matrix product. The function returned takes a row of
        weights for each trial, and gives one loss for each.
        """
        cells = self.design.cells
        source, target, place, units = self._entries(weights)
        n_sources = len(self.sources)
        width = max(place.max() + 1, self.needed)
        # The loss sees only the cells involved: those of the sources, and then of the entries.
        involved, loss_row = np.unique(np.r_[self.cell, target], return_inverse=True)
        imbalance = ImbalanceLoss(self.design, self.row_of_cell[involved])

        # The table is flat, with a slot for each place in each list. Empty ones are infinitely far.
        coordinates = cells.points.coordinates
        slot = place * n_sources + source
        squares = np.zeros((coordinates.shape[1], width * n_sources), dtype=np.float32)
        squares[:, slot] = ((coordinates[self.cell[source]] - coordinates[target]) ** 2).T
        padding = np.full(width * n_sources, np.inf, dtype=np.float32)
        padding[slot] = 0
        entry_in_slot = np.zeros(width * n_sources, dtype=np.intp)
        entry_in_slot[slot] = np.arange(len(slot))
        signed_share = (
            np.where(cells.treated[self.cell], self.count, -self.count) / self.count.sum()
        )
        tolerance = np.float32(cells.tolerance)

        def loss(trials: Floats) -> Floats:
            """The imbalance that matching leaves under each row of weights for the covariates.

            In each trial, a source (some identical units that look for matches) takes the nearest
            entries of its shortlist, and all that tie with the last. The source is weighted by its
            share of the units in all sources, positive if it is treated and negative otherwise. Its
            matches divide the opposite weight among them, in proportion to their numbers of units.
            The weighted sums are then differences between the arms.
            """
            squared_distance = trials[:, self.varies].astype(np.float32) @ squares
            squared_distance += padding
            squared_distance = squared_distance.reshape(len(trials), width, n_sources)
            last = _kth_smallest(squared_distance, self.needed)
            # Single precision tells apart distances that differ by more than this share.
            limit = np.minimum((last + tolerance) * np.float32(1 + 2e-6), np.finfo(np.float32).max)
            trial, chosen_slot = np.divmod(
                np.flatnonzero(squared_distance <= limit[:, None]), width * n_sources
            )
            entry = entry_in_slot[chosen_slot]
            matched_set = trial * n_sources + source[entry]
            weight = signed_share[source[entry]] * ratio(
                units[entry], sum_by(matched_set, units[entry])[matched_set]
            )
            rows = np.r_[loss_row[source[entry]], loss_row[n_sources + entry]]
            return imbalance(np.r_[trial, trial], rows, np.r_[weight, -weight], len(trials))

        return loss

    def _entries(self, weights: Floats) -> _Entries:
        """The shortlists under these weights of the covariates, as one table of their entries.

        A shortlist holds the nearest cells (sets of identical rows) of one source (a set of
        identical units that look for matches). A cell is listed once for each match that it could
        supply, and the copies share its units equally. So the k-th nearest entry holds the k-th
        nearest unit. For each entry, the table gives its source, its cell, its place in the list
        and its number of units.
        """
        (source, target, _), units = self._candidates(weights)
        copies = np.minimum(units, self.needed).astype(np.intp)
        source = source.repeat(copies)
        target = target.repeat(copies)
        units = (units / copies).repeat(copies)
        place = place_in_run(source)
        is_listed = place < 4 * self.depth  # ties must not lengthen a list without limit
        return _Entries(source[is_listed], target[is_listed], place[is_listed], units[is_listed])

    def _candidates(self, weights: Floats) -> tuple[Pairs, Floats]:
        """Each source's nearest cells in the other arm, under these weights of the covariates.

        A source is a set of identical units that look for matches, and a cell is a set of identical
        rows. The search is for ``depth`` units within the calipers, on coordinates multiplied by
        the square roots of the weights. Returns the pairs, from positions in ``self.sources`` to
        cells, and for each pair the number of the cell's units that ``forbid`` allows as matches.
        """
        cells = self.design.cells
        stretch = np.sqrt(weights[self.varies])
        points = replace(cells.points, coordinates=cells.points.coordinates * stretch)
        cells = replace(cells, points=points, radius=cells.radius * stretch.max())
        group = self.nodes.points[self.sources].group
        pairs_by_arm = []
        units = []
        for arm in self.design.spec.focal_arms:
            in_arm = np.flatnonzero(cells.treated[self.cell] == arm)
            queries = replace(
                points[self.cell[in_arm]], group=None if group is None else group[in_arm]
            )
            reservoir = cells.reservoir_of_arm(not arm, self.nodes)
            pairs = reservoir.nearest(queries, self.depth, calipers=True, keep_short=True)
            units.append(reservoir.admissible_units(queries, pairs))
            target = pairs.target + cells.span(not arm).start
            pairs_by_arm.append(Pairs(in_arm[pairs.source], target, pairs.distance))
        return Pairs.join(pairs_by_arm), np.concatenate(units)


def _kth_smallest(values: np.ndarray, k: int) -> np.ndarray:
    """The k-th smallest value, counting from 1, along the middle of three axes."""
    if k == 1:
        return np.asarray(values.min(axis=1))
    return np.partition(values.transpose(0, 2, 1).copy(), k - 1)[..., k - 1]
