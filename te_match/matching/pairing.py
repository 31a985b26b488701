"""Match a sample as its specification says."""

import numpy as np

from te_match.arrays import Ints
from te_match.data.sample import Sample
from te_match.exceptions import DataError
from te_match.matching.cells import Cells
from te_match.matching.graph import Matches
from te_match.matching.greedy import greedy_order, match_greedily
from te_match.matching.lottery import lottery
from te_match.matching.optimal import match_optimally
from te_match.matching.points import Pairs
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.notes import counted


def check_pool_sizes(sample: Sample, spec: Specification) -> None:
    for arm in spec.pool_arms:
        n_pool, n_focal = sample.arm_size(arm), sample.arm_size(not arm)
        available = counted(n_pool, ARM_NOUNS[arm])
        if spec.n_neighbors > n_pool:
            raise DataError(
                f"n_neighbors={spec.n_neighbors} is more than the {available} to match to. "
                "Lower n_neighbors."
            )
        if not spec.replace and spec.n_neighbors * n_focal > n_pool:
            raise DataError(
                f"Without replacement, {counted(n_focal, spec.focal_noun)} with "
                f"n_neighbors={spec.n_neighbors} need {spec.n_neighbors * n_focal:,} matches, but "
                f"there are only {available}. Use replace=True, or lower n_neighbors."
            )


def match(sample: Sample, spec: Specification, cells: Cells) -> Matches:
    if spec.replace:
        pairs = Pairs.join([cells.matches(arm, spec.n_neighbors) for arm in spec.focal_arms])
        matches = Matches(cells.of_row, cells.points.count, pairs)
    else:
        assign = match_greedily if spec.assignment == "greedy" else match_optimally
        arm = spec.focal_arms[0]
        pairs = assign(cells, arm, spec.n_neighbors, lottery(sample, cells, arm))
        matches = Matches(np.arange(len(sample)), sample.counts, pairs)
    if not len(pairs.source):
        remedies = (
            ["widen the caliper"] * (spec.caliper is not None)
            + ["coarsen exact="] * (sample.strata is not None)
            + ["lower n_neighbors"] * (spec.n_neighbors > 1)
        )
        raise DataError(
            f"Nobody was matched: among {counted(sample.arm_size(True), ARM_NOUNS[True])} and "
            f"{counted(sample.arm_size(False), ARM_NOUNS[False])}, no {spec.focal_noun} has "
            f"{counted(spec.n_neighbors, 'admissible neighbour')}. Try to {' or '.join(remedies)}."
        )
    return matches


def greedy_turns(sample: Sample, spec: Specification, cells: Cells) -> Ints:
    """The focal rows in the order in which greedy matching serves them."""
    arm = spec.focal_arms[0]
    return greedy_order(cells, arm, lottery(sample, cells, arm))
