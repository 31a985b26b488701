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
    """The links from the units that look for matches to all their matches, with ties kept.

    A link joins two nodes (sets of interchangeable units), and so every unit of one to every unit
    of the other. Where a node's matches are consecutive nodes, as in a whole stratum or along one
    score, they are held as runs (a first node and a stopping point), which need not be listed pair
    by pair.

    Parameters
    ----------
    cells
        The sets of identical rows.
    nodes
        The cells, split further by the groups within which ``forbid`` allows no match.
    bandwidth
        A kernel's bandwidth, in the units of the first column of ``points.box``, which holds the
        variables that have calipers.
    """
    box = nodes.points.box
    kernel = spec.kernel
    is_on_line = box is not None and box.shape[1] == 1 and cells.line_radius is not None
    if spec.takes_whole_strata or (kernel and is_on_line):
        return _along_line(spec, nodes, bandwidth).simplest()
    if nodes.points.group is None or (spec.n_neighbors and len(nodes) == len(cells)):
        pairs = Pairs.join(
            [nodes.matches(arm, spec.n_neighbors, spec.min_neighbors) for arm in spec.focal_arms]
        )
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
    """The pairs with their kernel weights, given each node's ``position`` in bandwidths.

    A pair joins a source node (a set of interchangeable units) to a target node that is its match.
    The normal kernel is never 0, and its weights are relative to that of the source's nearest
    match. Pairs whose relative weight is negligible are dropped.
    """
    gaps = np.abs(position[pairs.source] - position[pairs.target])
    nearest = np.full(len(position), np.inf)
    np.minimum.at(nearest, pairs.source, gaps)
    weight = kernel.weights(gaps, nearest[pairs.source])
    if kernel.is_normal:
        pairs = pairs.select(weight > _NEGLIGIBLE)
        weight = weight[weight > _NEGLIGIBLE]
    return ListedLinks(pairs, weight)


def _along_line(spec: Specification, nodes: Cells, bandwidth: float) -> RunLinks:
    """The links for matching within whole strata, or by a kernel on a single variable.

    The nodes (sets of interchangeable units) are sorted by arm, stratum and position. So the
    matches of a source node (one that looks for matches) are a run of consecutive nodes in the
    other arm, whose ends a binary search finds. Without a caliper, all positions are 0 and the run
    is the whole stratum. ``points.box`` holds the variable that has the caliper, scaled so that
    matches differ by at most 1, and ``bandwidth`` is the kernel's bandwidth on that scale.
    """
    points = nodes.points
    kernel = spec.kernel
    position = np.zeros(len(nodes))
    if points.box is not None:
        # The nodes are sorted by their coordinate, which may run against the caliper's variable.
        direction = -1 if points.box[:, 0] @ points.coordinates[:, 0] < 0 else 1
        position = direction * points.box[:, 0] / bandwidth
    source = np.concatenate([nodes.of_arm(arm) for arm in spec.focal_arms])

    def places(shift: Floats | float) -> Ints:
        """For each focal node, the other arm's first node at or past its position plus ``shift``.

        A node is a set of interchangeable units, and a focal one looks for matches. Each arm's
        nodes are sorted by stratum and position, so this is a binary search within the node's
        stratum. ``shift`` is in bandwidths. Nodes that are not focal get the filler 0.
        """
        insertion_points = np.zeros(len(nodes), dtype=np.intp)
        shifted = position + shift
        for arm in spec.focal_arms:
            focal = nodes.span(arm)
            reservoir = nodes.span(not arm)
            index = SortedIndex(position[reservoir, None], points[reservoir].stratum)
            insertion_points[focal] = reservoir.start + index.place(
                shifted[focal], points[focal].stratum
            )
        return insertion_points

    half_width = CALIPER_EDGE / bandwidth
    start = places(-half_width)[source]
    stop = places(half_width)[source]
    if kernel is None or kernel.degree == 0:
        runs = _permitted(Runs(source, start, stop).nonempty(), nodes, spec.min_neighbors)
        return RunLinks(runs, nodes, None)
    # On either side of its source, a kernel is a smooth function of the position, which lets a run
    # be summed in blocks. So each run is split at its source's position.
    middle = places(0)[source]
    sides = Runs.join([Runs(source, start, middle), Runs(source, middle, stop)])
    runs = _permitted(sides.nonempty(), nodes, spec.min_neighbors)
    nearest = np.full(len(nodes), np.inf)
    for end in (runs.start, runs.stop - 1):
        np.minimum.at(nearest, runs.source, np.abs(position[end] - position[runs.source]))
    if kernel.is_normal:
        # Beyond this gap, a weight is negligible beside that of the nearest match.
        horizon = np.sqrt(nearest**2 - 2 * np.log(_NEGLIGIBLE)) * CALIPER_EDGE
        start = np.maximum(runs.start, places(-horizon)[runs.source])
        runs = Runs(runs.source, start, np.minimum(runs.stop, places(horizon)[runs.source]))
    return RunLinks(runs.nonempty(), nodes, Weighting(kernel, position, nearest))


def _runs_over_cells(spec: Specification, cells: Cells, nodes: Cells) -> Runs:
    """The matches of each focal node, as one run of consecutive nodes for each cell matched.

    A cell is a set of identical rows. ``forbid`` splits a cell into nodes, one for each group
    within which no match is allowed, and a focal node is one that looks for matches. The search is
    among whole cells, since a cell's many nodes would all tie. So a run may still hold the node of
    its source's own group, which the caller must cut out.
    """
    first_node = np.searchsorted(cells.cell_of(nodes), np.arange(len(cells) + 1))
    runs_by_arm = []
    for arm in spec.focal_arms:
        queries = nodes.points[nodes.span(arm)]
        reservoir = cells.reservoir_of_arm(not arm, nodes)
        if spec.n_neighbors is None:
            pairs = reservoir.within_calipers(queries)
        else:
            pairs = reservoir.nearest(queries, spec.n_neighbors, calipers=True, keep_short=True)
        cell = pairs.target + cells.span(not arm).start
        runs_by_arm.append(
            Runs(pairs.source + nodes.span(arm).start, first_node[cell], first_node[cell + 1])
        )
    return Runs.join(runs_by_arm)


def _permitted(runs: Runs, nodes: Cells, least: int) -> Runs:
    """The runs of matches without forbidden pairs, or sources with fewer than ``least`` matches."""
    if nodes.points.group is not None:
        runs = _cut_at_own_group(runs, nodes.points.group)
    if least == 1:
        return runs
    units_before = np.r_[0, np.cumsum(nodes.points.count)]
    units = sum_by(runs.source, units_before[runs.stop] - units_before[runs.start])
    return runs.select(units[runs.source] >= least)


def _cut_at_own_group(runs: Runs, group: Ints) -> Runs:
    """The runs, split so as to leave out every node that is in the same group as the run's source.

    A node is a set of interchangeable units, and a run matches its source node to all nodes from
    ``start`` up to, but not including, ``stop``. ``group`` gives each node's group of ``forbid``,
    within which no match is allowed, or 0 for none. The nodes in groups are sorted by one key, of
    group and then node, so that a binary search finds those to cut from each run. Raises LimitError
    if the cuts would be too many to store.
    """
    n_nodes = len(group)
    grouped = np.flatnonzero(group)
    keys = np.sort(group[grouped] * n_nodes + grouped)
    group_offset = group[runs.source] * n_nodes
    first = np.searchsorted(keys, group_offset + runs.start)
    n_cuts = np.searchsorted(keys, group_offset + runs.stop) - first
    if n_cuts.sum() > MAX_LISTED_LINKS:
        raise LimitError(
            f"forbid= would remove {n_cuts.sum():,} pairs of distinct rows from the matches, and "
            f"the limit is {MAX_LISTED_LINKS:,}. Narrow the caliper, or give n_neighbors a number."
        )
    cuts = keys[ranges(first, n_cuts)] % n_nodes
    # A run with k cuts becomes k + 1 pieces. Each cut ends one piece and starts the next.
    start = runs.start.repeat(n_cuts + 1)
    stop = runs.stop.repeat(n_cuts + 1)
    piece_before_cut = np.arange(len(cuts)) + np.arange(len(n_cuts)).repeat(n_cuts)
    stop[piece_before_cut] = cuts
    start[piece_before_cut + 1] = cuts + 1
    return Runs(runs.source.repeat(n_cuts + 1), start, stop).nonempty()
