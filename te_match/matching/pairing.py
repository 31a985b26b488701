"""Pair the cells or units of a sample as its specification says."""

import numpy as np

from te_match.common.arrays import Floats, Ints
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.exceptions import DataError, LimitError
from te_match.matching.design import MatchedDesign
from te_match.matching.geometry import Geometry
from te_match.matching.lottery import lottery, ranks
from te_match.matching.search.cells import Cells
from te_match.matching.search.full import match_fully
from te_match.matching.search.greedy import greedy_order, match_greedily
from te_match.matching.search.links import Links, ListedLinks
from te_match.matching.search.optimal import match_optimally
from te_match.matching.search.points import Pairs
from te_match.matching.search.ties import match_by_ticket
from te_match.matching.shared_matches import link_all_ties
from te_match.matching.specification import ARM_NOUNS, Specification

MAX_TIED_GROUPS = 10_000_000


def check_reservoir_sizes(sample: Sample, spec: Specification) -> None:
    least = spec.min_neighbors
    option = "n_neighbors" if least == spec.n_neighbors else "min_neighbors"
    leaves_some_out = (
        spec.may_run_short
        or spec.has_caliper
        or spec.trim
        or sample.strata is not None
        or spec.coarsening
        or sample.forbidden
    )
    for arm in spec.reservoir_arms:
        n_reservoir, n_focal = sample.arm_size(arm), sample.arm_size(not arm)
        available = counted(n_reservoir, ARM_NOUNS[arm])
        if least > n_reservoir:
            raise DataError(
                f"{option}={least} is more than the {available} to match to. Lower {option}."
            )
        if not (spec.replace or leaves_some_out) and least * n_focal > n_reservoir:
            raise DataError(
                f"Without replacement, {counted(n_focal, spec.focal_noun)} with {option}={least} "
                f"need {least * n_focal:,} matches, but there are only {available}. Use "
                f"replace=True, lower {option}, or pass min_neighbors=1 to match those that can be."
            )


def split_by_group(sample: Sample, cells: Cells) -> Cells:
    return cells.split(sample.forbidden.codes if sample.forbidden else None, sample.counts)


def pair(
    sample: Sample, spec: Specification, cells: Cells, geometry: Geometry
) -> tuple[Ints, Floats, Links]:
    """Each row's node, each node's number of units, and the links between the nodes."""
    least, parts = spec.min_neighbors, split_by_group(sample, cells)
    if spec.keeps_ties:
        node, count = parts.of_row, parts.points.count
        links = link_all_ties(spec, cells, parts, geometry.bandwidth)
    else:
        node, count = np.arange(len(sample)), sample.counts
        pairs = _by_ticket(sample, spec, cells, parts, geometry, tickets(sample, spec))
        links = ListedLinks.unweighted(pairs)
    if not len(links):
        remedies = (
            ["widen the caliper"] * spec.has_caliper
            + ["coarsen exact="] * (sample.strata is not None and not spec.coarsening)
            + ["use fewer bins or variables in the strata"] * (spec.coarsening is not None)
            + ["use smaller groups in forbid="] * (sample.forbidden is not None)
            + ["set min_neighbors=1"] * (least > 1)
        )
        raise DataError(
            f"Nobody was matched: among {counted(sample.arm_size(True), ARM_NOUNS[True])} and "
            f"{counted(sample.arm_size(False), ARM_NOUNS[False])}, no {spec.focal_noun} has "
            f"{counted(least, 'eligible neighbour')}. Try to {' or '.join(remedies)}."
        )
    return node, count, links


def count_crowded_out(sample: Sample, spec: Specification, cells: Cells, unmatched: Ints) -> int:
    """How many of these focal rows had enough eligible matches, but lost them to other units."""
    if spec.replace or not len(unmatched):
        return 0
    parts = split_by_group(sample, cells)
    sought, n_rows = np.unique(parts.of_row[unmatched], return_counts=True)
    reservoir = cells.reservoir_of_arm(spec.reservoir_arms[0], parts)
    pairs = reservoir.nearest(
        parts.points[sought], spec.min_neighbors, calipers=True, keep_short=False
    )
    return int(n_rows[np.unique(pairs.source)].sum())


def ties_were_broken(design: MatchedDesign) -> bool:
    """Whether the opposite tickets would have picked other matches, in the same turns."""
    sample = design.sample
    spec = design.spec
    if spec.keeps_ties:
        return False
    parts = split_by_group(sample, design.cells)
    opposite = len(sample) - 1 - tickets(sample, spec)
    ours = design.matches.pairs
    other = _by_ticket(sample, spec, design.cells, parts, design.geometry, opposite)
    # Rows keep their nodes when others are removed, so the two may be numbered differently.
    node = design.matches.node
    size = len(design.matches.count)
    before = ours.source * size + ours.target
    after = node[other.source] * size + node[other.target]
    return not np.array_equal(np.sort(before), np.sort(after))


def _by_ticket(
    sample: Sample, spec: Specification, cells: Cells, parts: Cells, geometry: Geometry, held: Ints
) -> Pairs:
    most, least = spec.n_neighbors, spec.min_neighbors
    if spec.replace and most is not None:
        return match_by_ticket(cells, parts, spec.focal_arms, most, least, held)
    _check_tied_groups(cells, parts, spec.focal_arms[0])
    if most is None:
        return match_fully(parts, spec.focal_arms, held)
    request = parts, spec.focal_arms[0], most, held
    if spec.assignment == "optimal":
        return match_optimally(*request, least=least)
    queue = turns(sample, spec, parts, geometry)
    return match_greedily(*request, least=least, queue=queue, rounds=spec.assignment == "rounds")


def _check_tied_groups(cells: Cells, parts: Cells, focal_arm: bool) -> None:
    """Identical units are interchangeable only within a group, so many groups make many ties."""
    if len(parts) == len(cells):
        return
    n_parts = np.bincount(cells.cell_of(parts))
    if n_parts.max() * len(parts) <= MAX_TIED_GROUPS:
        return
    source, target, _ = cells.matches(focal_arm, 1)
    if (n_tied := n_parts[source] @ (n_parts[target] - 1)) > MAX_TIED_GROUPS:
        raise LimitError(
            f"With forbid=, identical rows of different groups make {n_tied:,} tied pairs. The "
            f"limit without replacement and for full matching is {MAX_TIED_GROUPS:,}. Match with "
            "replacement, or add a covariate that tells the rows apart."
        )


def tickets(sample: Sample, spec: Specification) -> Ints:
    """Each row's rank in a tie; the lowest wins."""
    return ranks(sample.positions) if spec.ties == "first" else lottery(sample.labels, spec.seed)


def turns(sample: Sample, spec: Specification, cells: Cells, geometry: Geometry) -> Ints:
    """The focal rows in the order in which greedy matching serves them."""
    arm = spec.focal_arms[0]
    if spec.order == "nearest":
        return greedy_order(cells, arm, tickets(sample, spec))
    rows = np.flatnonzero(sample.treated == arm)
    if spec.order == "data":
        return rows[np.argsort(sample.positions[rows], kind="stable")]
    if spec.order == "random":
        return rows[np.argsort(lottery(sample.labels, spec.seed)[rows])]
    assert geometry.score is not None
    values = geometry.score.measured[rows] * (-1 if spec.order == "largest" else 1)
    # Scores that differ only by rounding error are equal, and go by ticket.
    order = np.argsort(values)
    rows, steps = rows[order], np.diff(values[order])
    level = np.r_[0, np.cumsum(steps > geometry.score.rounding[rows[1:]])]
    return rows[np.lexsort((tickets(sample, spec)[rows], level))]
