"""Links when all ties are kept: the nearest units, or everyone in a caliper, kernel or stratum.

The nodes of these links are the cells, split by group where ``forbid`` tells their units apart.
"""

import numpy as np

from te_match.common.arrays import Floats, Ints, ranges, sum_by
from te_match.exceptions import LimitError
from te_match.matching.kernels import Kernel
from te_match.matching.search.cells import Cells
from te_match.matching.search.indexes import SortedIndex
from te_match.matching.search.links import Links, ListedLinks
from te_match.matching.search.points import Pairs
from te_match.matching.search.reservoir import CALIPER_EDGE
from te_match.matching.search.runs import MAX_LISTED_LINKS, RunLinks, Runs, Weighting
from te_match.matching.specification import Specification

# Under the normal kernel, a weight below this share of the nearest match's changes no digit.
_NEGLIGIBLE = 1e-20


def link_all_ties(spec: Specification, cells: Cells, nodes: Cells, bandwidth: float) -> Links:
    """``bandwidth`` is a kernel's, in the units of the first column of the calipers' box."""
    box, kernel = nodes.points.box, spec.kernel
    is_on_line = box is not None and box.shape[1] == 1 and cells.line_radius is not None
    if spec.takes_whole_strata or (kernel and is_on_line):
        return _along_line(spec, nodes, bandwidth).simplest()
    if nodes.points.group is None or (spec.n_neighbors and len(nodes) == len(cells)):
        sizes = spec.n_neighbors, spec.min_neighbors
        pairs = Pairs.join([nodes.matches(arm, *sizes) for arm in spec.focal_arms])
    else:
        runs = _permitted(_runs_over_cells(spec, cells, nodes), nodes, spec.min_neighbors)
        if kernel is None:
            return RunLinks(runs, nodes, None).simplest()
        pairs = RunLinks(runs, nodes, None).listed().pairs
    if kernel is None:
        return ListedLinks.unweighted(pairs)
    assert box is not None
    return _weighted(pairs, kernel, box[:, 0] / bandwidth)


def _weighted(pairs: Pairs, kernel: Kernel, position: Floats) -> ListedLinks:
    gaps = np.abs(position[pairs.source] - position[pairs.target])
    nearest = np.full(len(position), np.inf)
    np.minimum.at(nearest, pairs.source, gaps)
    weight = kernel.weights(gaps, nearest[pairs.source])
    if kernel.is_normal:
        pairs, weight = pairs.select(weight > _NEGLIGIBLE), weight[weight > _NEGLIGIBLE]
    return ListedLinks(pairs, weight)


def _along_line(spec: Specification, nodes: Cells, bandwidth: float) -> RunLinks:
    """On a line, those within reach of a unit are a run of the other arm."""
    points, kernel = nodes.points, spec.kernel
    position = np.zeros(len(nodes))
    if points.box is not None:
        # The nodes are sorted by their coordinate, which may run against the caliper's variable.
        direction = -1 if points.box[:, 0] @ points.coordinates[:, 0] < 0 else 1
        position = direction * points.box[:, 0] / bandwidth
    source = np.concatenate([nodes.of_arm(arm) for arm in spec.focal_arms])

    def places(shift: Floats | float) -> Ints:
        """For each node, where its position plus the shift falls among the other arm's."""
        found, shifted = np.zeros(len(nodes), dtype=np.intp), position + shift
        for arm in spec.focal_arms:
            own, reservoir = nodes.span(arm), nodes.span(not arm)
            index = SortedIndex(position[reservoir, None], points[reservoir].stratum)
            found[own] = reservoir.start + index.place(shifted[own], points[own].stratum)
        return found

    reach = CALIPER_EDGE / bandwidth
    start, stop = places(-reach)[source], places(reach)[source]
    if kernel is None or kernel.degree == 0:
        runs = _permitted(Runs(source, start, stop).nonempty(), nodes, spec.min_neighbors)
        return RunLinks(runs, nodes, None)
    middle = places(0)[source]
    sides = Runs.join([Runs(source, start, middle), Runs(source, middle, stop)])
    runs = _permitted(sides.nonempty(), nodes, spec.min_neighbors)
    nearest = np.full(len(nodes), np.inf)
    for end in (runs.start, runs.stop - 1):
        np.minimum.at(nearest, runs.source, np.abs(position[end] - position[runs.source]))
    if kernel.is_normal:
        horizon = np.sqrt(nearest**2 - 2 * np.log(_NEGLIGIBLE)) * CALIPER_EDGE
        start = np.maximum(runs.start, places(-horizon)[runs.source])
        runs = Runs(runs.source, start, np.minimum(runs.stop, places(horizon)[runs.source]))
    return RunLinks(runs.nonempty(), nodes, Weighting(kernel, position, nearest))


def _runs_over_cells(spec: Specification, cells: Cells, nodes: Cells) -> Runs:
    """Search among whole cells, so that their many groups do not all tie."""
    first_node, parts = np.searchsorted(cells.cell_of(nodes), np.arange(len(cells) + 1)), []
    for arm in spec.focal_arms:
        queries, reservoir = nodes.points[nodes.span(arm)], cells.reservoir_of_arm(not arm, nodes)
        if spec.n_neighbors is None:
            pairs = reservoir.within_calipers(queries)
        else:
            pairs = reservoir.nearest(queries, spec.n_neighbors, calipers=True, keep_short=True)
        cell = pairs.target + cells.span(not arm).start
        parts.append(
            Runs(pairs.source + nodes.span(arm).start, first_node[cell], first_node[cell + 1])
        )
    return Runs.join(parts)


def _permitted(runs: Runs, nodes: Cells, least: int) -> Runs:
    """Without the sources' own groups, and the sources left with fewer than ``least`` units."""
    if nodes.points.group is not None:
        runs = _cut_at_own_group(runs, nodes.points.group)
    if least == 1:
        return runs
    before = np.r_[0, np.cumsum(nodes.points.count)]
    units = sum_by(runs.source, before[runs.stop] - before[runs.start])
    return runs.select(units[runs.source] >= least)


def _cut_at_own_group(runs: Runs, group: Ints) -> Runs:
    grouped = np.flatnonzero(group)
    keys, own = np.sort(group[grouped] * len(group) + grouped), group[runs.source] * len(group)
    first = np.searchsorted(keys, own + runs.start)
    n_cuts = np.searchsorted(keys, own + runs.stop) - first
    if n_cuts.sum() > MAX_LISTED_LINKS:
        raise LimitError(
            f"forbid= would remove {n_cuts.sum():,} pairs of distinct rows from the matches, and "
            f"the limit is {MAX_LISTED_LINKS:,}. Narrow the caliper, or give n_neighbors a number."
        )
    cuts = keys[ranges(first, n_cuts)] % len(group)
    # Each cut ends one piece of its run and starts the next.
    start, stop = runs.start.repeat(n_cuts + 1), runs.stop.repeat(n_cuts + 1)
    ended = np.arange(len(cuts)) + np.arange(len(n_cuts)).repeat(n_cuts)
    stop[ended], start[ended + 1] = cuts, cuts + 1
    return Runs(runs.source.repeat(n_cuts + 1), start, stop).nonempty()
