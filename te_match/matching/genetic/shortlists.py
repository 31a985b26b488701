"""Match with replacement under many weights at once, from each unit's few plausible matches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from te_match.common.arrays import Floats, ratio, sum_by
from te_match.matching.design import MatchedDesign
from te_match.matching.genetic.imbalance import Imbalance
from te_match.matching.lottery import lottery
from te_match.matching.pairing import split_by_group
from te_match.matching.search.optimal.slots import place_in_run
from te_match.matching.search.points import Pairs

# From weights, a row for each trial, to their losses.
Loss = Callable[[Floats], Floats]

MAX_FOCAL_UNITS = 1000

_LIST_DEPTH = 48
_LISTED_VALUES = 2**24


class Shortlists:
    """The admissible candidates of the focal nodes, or of some drawn by lot."""

    def __init__(self, design: MatchedDesign) -> None:
        sample, cells = design.sample, design.cells
        assert design.spec.n_neighbors is not None
        self.design, self.needed = design, design.spec.n_neighbors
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
            turn = np.full(len(self.nodes), len(sample))
            np.minimum.at(turn, node[rows], lottery(sample.labels, design.spec.seed)[rows])
            self.sources = np.sort(np.argsort(turn)[: max(n_kept, 1)])
        self.count = self.nodes.points.count[self.sources]
        self.cell = cells.cell_of(self.nodes)[self.sources]
        self.varies = design.geometry.scales.covariates > 0

    def loss_around(self, weights: Floats) -> Loss:
        """The loss if each unit chose among those nearest under these weights. Exact for them."""
        cells, needed = self.design.cells, self.needed
        (source, target, _), units = self._candidates(weights)
        # A cell is listed once for each match that it could supply, so the k-th entry is the last.
        copies = np.minimum(units, needed).astype(np.intp)
        source, target = source.repeat(copies), target.repeat(copies)
        units = (units / copies).repeat(copies)
        column = place_in_run(source)
        is_listed = column < 4 * self.depth  # however many tie
        source, target, column = source[is_listed], target[is_listed], column[is_listed]
        units = units[is_listed]

        n_sources, width = len(self.sources), max(column.max() + 1, needed)
        involved, places = np.unique(np.r_[self.cell, target], return_inverse=True)
        imbalance = Imbalance(self.design, self.row_of_cell[involved])
        coordinates, entry = cells.points.coordinates, column * n_sources + source
        squares = np.zeros((coordinates.shape[1], width * n_sources), dtype=np.float32)
        squares[:, entry] = ((coordinates[self.cell[source]] - coordinates[target]) ** 2).T
        padding = np.full(width * n_sources, np.inf, dtype=np.float32)
        padding[entry] = 0
        listed = np.zeros(width * n_sources, dtype=np.intp)
        listed[entry] = np.arange(len(entry))
        signed = np.where(cells.treated[self.cell], self.count, -self.count) / self.count.sum()
        tolerance = np.float32(cells.tolerance)

        def loss(trials: Floats) -> Floats:
            squared = trials[:, self.varies].astype(np.float32) @ squares
            squared += padding
            squared = squared.reshape(len(trials), width, n_sources)
            last = _kth_smallest(squared, needed)
            # Single precision tells apart distances that differ by more than this share.
            limit = np.minimum((last + tolerance) * np.float32(1 + 2e-6), np.finfo(np.float32).max)
            trial, chosen = np.divmod(np.flatnonzero(squared <= limit[:, None]), width * n_sources)
            link = listed[chosen]
            in_set = trial * n_sources + source[link]
            flow = signed[source[link]] * ratio(units[link], sum_by(in_set, units[link])[in_set])
            rows = np.r_[places[source[link]], places[n_sources + link]]
            return imbalance(np.r_[trial, trial], rows, np.r_[flow, -flow], len(trials))

        return loss

    def _candidates(self, weights: Floats) -> tuple[Pairs, Floats]:
        """Links from places in ``sources`` to cells, and the admissible units in each target."""
        cells, stretch = self.design.cells, np.sqrt(weights[self.varies])
        points = replace(cells.points, coordinates=cells.points.coordinates * stretch)
        cells = replace(cells, points=points, reach=cells.reach * stretch.max())
        group = self.nodes.points[self.sources].group
        parts, units = [], []
        for arm in self.design.spec.focal_arms:
            which = np.flatnonzero(cells.treated[self.cell] == arm)
            queries = replace(
                points[self.cell[which]], group=None if group is None else group[which]
            )
            reservoir = cells.reservoir_of_arm(not arm, self.nodes)
            pairs = reservoir.nearest(queries, self.depth, calipers=True, keep_short=True)
            units.append(reservoir.admissible_units(queries, pairs))
            target = pairs.target + cells.span(not arm).start
            parts.append(Pairs(which[pairs.source], target, pairs.distance))
        return Pairs.join(parts), np.concatenate(units)


def _kth_smallest(values: np.ndarray, k: int) -> np.ndarray:
    """Along the middle of three axes."""
    if k == 1:
        return np.asarray(values.min(axis=1))
    return np.partition(values.transpose(0, 2, 1).copy(), k - 1)[..., k - 1]
