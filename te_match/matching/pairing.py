"""Pair the cells or units of a sample as its specification says."""

import numpy as np

from te_match.common.arrays import Ints
from te_match.common.notes import counted
from te_match.data.sample import Sample
from te_match.exceptions import DataError
from te_match.matching.geometry import Geometry
from te_match.matching.lottery import lottery, ranks
from te_match.matching.search.cells import Cells
from te_match.matching.search.greedy import greedy_order, match_greedily
from te_match.matching.search.optimal import match_optimally
from te_match.matching.search.points import Pairs
from te_match.matching.search.ties import break_ties
from te_match.matching.specification import ARM_NOUNS, Specification


def check_pool_sizes(sample: Sample, spec: Specification) -> None:
    least = spec.min_neighbors
    option = "n_neighbors" if least == spec.n_neighbors else "min_neighbors"
    leaves_some_out = (
        spec.may_run_short or spec.has_caliper or spec.trim or sample.strata is not None
    )
    for arm in spec.pool_arms:
        n_pool, n_focal = sample.arm_size(arm), sample.arm_size(not arm)
        available = counted(n_pool, ARM_NOUNS[arm])
        if least > n_pool:
            raise DataError(
                f"{option}={least} is more than the {available} to match to. Lower {option}."
            )
        if not (spec.replace or leaves_some_out) and least * n_focal > n_pool:
            raise DataError(
                f"Without replacement, {counted(n_focal, spec.focal_noun)} with {option}={least} "
                f"need {least * n_focal:,} matches, but there are only {available}. Use "
                f"replace=True, lower {option}, or pass min_neighbors=1 to match those that can be."
            )


def pair(sample: Sample, spec: Specification, cells: Cells, geometry: Geometry) -> Pairs:
    """Pairs of cells if ties are kept, and otherwise of rows."""
    least = spec.min_neighbors
    if spec.keeps_ties:
        pairs = _with_all_ties(spec, cells)
    else:
        pairs = _by_ticket(sample, spec, cells, geometry, tickets(sample, spec))
    if not len(pairs.source):
        remedies = (
            ["widen the caliper"] * spec.has_caliper
            + ["coarsen exact="] * (sample.strata is not None)
            + ["lower n_neighbors or min_neighbors"] * (least > 1)
        )
        raise DataError(
            f"Nobody was matched: among {counted(sample.arm_size(True), ARM_NOUNS[True])} and "
            f"{counted(sample.arm_size(False), ARM_NOUNS[False])}, no {spec.focal_noun} has "
            f"{counted(least, 'admissible neighbour')}. Try to {' or '.join(remedies)}."
        )
    return pairs


def ties_were_broken(
    sample: Sample, spec: Specification, cells: Cells, geometry: Geometry, pairs: Pairs
) -> bool:
    """Whether the opposite tickets would have picked other matches, in the same turns."""
    if spec.keeps_ties:
        return False
    other = _by_ticket(sample, spec, cells, geometry, len(sample) - 1 - tickets(sample, spec))
    before, after = (np.sort(some.source * len(sample) + some.target) for some in (pairs, other))
    return not np.array_equal(before, after)


def _with_all_ties(spec: Specification, cells: Cells) -> Pairs:
    sizes = spec.n_neighbors, spec.min_neighbors
    return Pairs.join([cells.matches(arm, *sizes) for arm in spec.focal_arms])


def _by_ticket(
    sample: Sample, spec: Specification, cells: Cells, geometry: Geometry, held: Ints
) -> Pairs:
    most, least = spec.n_neighbors, spec.min_neighbors
    assert most is not None
    if spec.replace:
        return break_ties(cells, _with_all_ties(spec, cells), most, held)
    request = cells, spec.focal_arms[0], most, held
    if spec.assignment == "optimal":
        return match_optimally(*request, least=least)
    queue = turns(sample, spec, cells, geometry)
    return match_greedily(*request, least=least, queue=queue, rounds=spec.assignment == "rounds")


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
