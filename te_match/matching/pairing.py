"""Choose and run the search for matches that a sample's specification asks for."""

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
from te_match.matching.search.ties import match_with_replacement
from te_match.matching.shared_matches import link_all_ties
from te_match.matching.specification import ARM_NOUNS, Specification

MAX_TIED_GROUPS = 10_000_000


def check_reservoir_sizes(sample: Sample, spec: Specification) -> None:
    """Raise a DataError if the reservoir, the arm that supplies the matches, is too small.

    The reservoir must hold at least ``min_neighbors`` units, the fewest matches that one unit
    needs. Without replacement it must hold that many for every focal unit (one that looks for
    matches). That second check is skipped if an option, such as a caliper or strata, already means
    that some focal units may go unmatched.
    """
    least = spec.min_neighbors
    option = "n_neighbors" if least == spec.n_neighbors else "min_neighbors"
    may_leave_units_unmatched = (
        spec.may_run_short
        or spec.has_caliper
        or spec.trim
        or sample.strata is not None
        or spec.coarsening
        or sample.forbidden
    )
    for arm in spec.reservoir_arms:
        n_reservoir = sample.arm_size(arm)
        n_focal = sample.arm_size(not arm)
        available = counted(n_reservoir, ARM_NOUNS[arm])
        if least > n_reservoir:
            raise DataError(
                f"{option}={least} is more than the {available} to match to. Lower {option}."
            )
        if not (spec.replace or may_leave_units_unmatched) and least * n_focal > n_reservoir:
            raise DataError(
                f"Without replacement, {counted(n_focal, spec.focal_noun)} with {option}={least} "
                f"need {least * n_focal:,} matches, but there are only {available}. Use "
                f"replace=True, lower {option}, or pass min_neighbors=1 to match those that can be."
            )


def split_by_group(sample: Sample, cells: Cells) -> Cells:
    """The subcells: cells of identical rows, split by the groups of ``forbid`` if it is set."""
    return cells.split(sample.forbidden.codes if sample.forbidden else None, sample.counts)


def pair(
    sample: Sample, spec: Specification, cells: Cells, geometry: Geometry
) -> tuple[Ints, Floats, Links]:
    """The graph of matches: each row's node, each node's number of units, and the links.

    A node is a set of interchangeable units, and a link leads from a node to one of its matches. If
    all tied matches are kept, identical rows have the same matches, so a node is a whole cell of
    identical rows (split by the groups of ``forbid``). If ties are broken, a node is one row. If
    nobody is matched, a DataError says what to relax.
    """
    subcells = split_by_group(sample, cells)
    if spec.keeps_ties:
        node = subcells.of_row
        count = subcells.points.count
        links = link_all_ties(spec, cells, subcells, geometry.bandwidth)
    else:
        node = np.arange(len(sample))
        count = sample.counts
        pairs = _match_units(sample, spec, cells, subcells, geometry, tie_priorities(sample, spec))
        links = ListedLinks.unweighted(pairs)
    if not len(links):
        raise _nobody_matched(sample, spec)
    return node, count, links


def _nobody_matched(sample: Sample, spec: Specification) -> DataError:
    """The error for a design with no match, with a remedy for each restriction in force."""
    remedies = []
    if spec.has_caliper:
        remedies.append("widen the caliper")
    if sample.strata is not None and not spec.coarsening:
        remedies.append("coarsen exact=")
    if spec.coarsening is not None:
        remedies.append("use fewer bins or variables in the strata")
    if sample.forbidden is not None:
        remedies.append("use smaller groups in forbid=")
    if spec.min_neighbors > 1:
        remedies.append("set min_neighbors=1")
    return DataError(
        f"Nobody was matched: among {counted(sample.arm_size(True), ARM_NOUNS[True])} and "
        f"{counted(sample.arm_size(False), ARM_NOUNS[False])}, no {spec.focal_noun} has "
        f"{counted(spec.min_neighbors, 'eligible neighbour')}. Try to {' or '.join(remedies)}."
    )


def count_crowded_out(sample: Sample, spec: Specification, cells: Cells, unmatched: Ints) -> int:
    """How many of the ``unmatched`` rows had enough eligible matches, but lost them to others.

    The note on unmatched units reports this count, which is 0 with replacement. ``cells`` are the
    sets of identical rows. These rows are searched for again with every unit of the other arm
    available, and those that then find ``min_neighbors`` matches are counted.
    """
    if spec.replace or not len(unmatched):
        return 0
    subcells = split_by_group(sample, cells)
    unmatched_cells, n_rows = np.unique(subcells.of_row[unmatched], return_counts=True)
    reservoir = cells.reservoir_of_arm(spec.reservoir_arms[0], subcells)
    pairs = reservoir.nearest(
        subcells.points[unmatched_cells], spec.min_neighbors, calipers=True, keep_short=False
    )
    return int(n_rows[np.unique(pairs.source)].sum())


def ties_were_broken(design: MatchedDesign) -> bool:
    """Whether the choice among equally near units affected who is matched to whom.

    If it did, another program that breaks ties differently may find other matches. To find out, the
    sample is matched again with the tie-breaking priorities reversed, and the two sets of pairs are
    compared, each pair coded as one integer. Greedy matching serves the units in the same order
    both times.
    """
    sample = design.sample
    spec = design.spec
    if spec.keeps_ties:
        return False
    subcells = split_by_group(sample, design.cells)
    opposite = len(sample) - 1 - tie_priorities(sample, spec)
    ours = design.matches.pairs
    other = _match_units(sample, spec, design.cells, subcells, design.geometry, opposite)
    # The design's pairs are between nodes, which are the rows as numbered when it was matched. Some
    # rows may have been removed since, so the new pairs of rows are translated to nodes.
    node = design.matches.node
    size = len(design.matches.count)
    before = ours.source * size + ours.target
    after = node[other.source] * size + node[other.target]
    return not np.array_equal(np.sort(before), np.sort(after))


def _match_units(
    sample: Sample,
    spec: Specification,
    cells: Cells,
    subcells: Cells,
    geometry: Geometry,
    priorities: Ints,
) -> Pairs:
    """The matched pairs of rows, by the algorithm that ``spec`` names, when ties are broken.

    ``cells`` are the sets of identical rows, and ``subcells`` are those split by the groups of
    ``forbid``. ``priorities`` ranks the rows for ties, and the lowest wins.
    """
    needed = spec.n_neighbors
    least = spec.min_neighbors
    if spec.replace and needed is not None:
        return match_with_replacement(cells, subcells, spec.focal_arms, needed, least, priorities)
    focal_arm = spec.focal_arms[0]
    _check_tied_groups(cells, subcells, focal_arm)
    # With ties broken, only full matching sets no number of neighbours.
    if needed is None:
        return match_fully(subcells, spec.focal_arms, priorities)
    if spec.assignment == "optimal":
        return match_optimally(subcells, focal_arm, needed, priorities, least=least)
    queue = serving_order(sample, spec, subcells, geometry)
    rounds = spec.assignment == "rounds"
    return match_greedily(
        subcells, focal_arm, needed, priorities, least=least, queue=queue, rounds=rounds
    )


def _check_tied_groups(cells: Cells, subcells: Cells, focal_arm: bool) -> None:
    """Raise a LimitError if ``forbid`` makes too many tied pairs to search among.

    ``cells`` are sets of identical rows, which ``forbid`` splits by group into ``subcells``. All
    subcells of one cell tie at the same distance, and the search would list a pair for each. These
    extra pairs are counted between each cell of ``focal_arm`` (the arm that looks for matches) and
    its nearest cells, unless a quick upper bound is already within the limit.
    """
    if len(subcells) == len(cells):
        return
    n_subcells = np.bincount(cells.cell_of(subcells))
    if n_subcells.max() * len(subcells) <= MAX_TIED_GROUPS:
        return
    source, target, _ = cells.matches(focal_arm, 1)
    if (n_tied := n_subcells[source] @ (n_subcells[target] - 1)) > MAX_TIED_GROUPS:
        raise LimitError(
            f"With forbid=, identical rows of different groups make {n_tied:,} tied pairs. The "
            f"limit without replacement and for full matching is {MAX_TIED_GROUPS:,}. Match with "
            "replacement, or add a covariate that tells the rows apart."
        )


def tie_priorities(sample: Sample, spec: Specification) -> Ints:
    """Each row's priority in a tie, by row order or at random. The lowest wins."""
    return ranks(sample.positions) if spec.ties == "first" else lottery(sample.labels, spec.seed)


def serving_order(sample: Sample, spec: Specification, cells: Cells, geometry: Geometry) -> Ints:
    """The focal rows (those that look for matches) in the order that greedy matching serves them.

    ``spec.order`` chooses among the rows with the nearest match first, the data's order, a seeded
    random order, and the largest or the smallest score first. ``cells`` are the sets of identical
    rows, and ``geometry`` holds the score.
    """
    arm = spec.focal_arms[0]
    if spec.order == "nearest":
        return greedy_order(cells, arm, tie_priorities(sample, spec))
    rows = np.flatnonzero(sample.treated == arm)
    if spec.order == "data":
        return rows[np.argsort(sample.positions[rows], kind="stable")]
    if spec.order == "random":
        return rows[np.argsort(lottery(sample.labels, spec.seed)[rows])]
    assert geometry.score is not None
    values = geometry.score.measured[rows] * (-1 if spec.order == "largest" else 1)
    # Scores that differ only by rounding error are equal, and go by their priority in a tie.
    order = np.argsort(values)
    rows = rows[order]
    steps = np.diff(values[order])
    score_rank = np.r_[0, np.cumsum(steps > geometry.score.rounding[rows[1:]])]
    return rows[np.lexsort((tie_priorities(sample, spec)[rows], score_rank))]
