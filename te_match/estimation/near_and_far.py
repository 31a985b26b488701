"""Weights that contrast the focal units' near neighbours with their far ones.

If a regression is right, both have the same mean residual. If it has missed an edge, the far ones
cross that edge more often. The weights carry the slope of the residuals on distance back from the
matches to the focal units, so the weighted sum of the residuals is a rough figure for the bias.

Matches on a score or on strata need not be near in the covariates at all. They then take the part
of the far neighbours, against the units that are nearest in the covariates.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from te_match.common.arrays import Floats, Ints, dot, ratio, sum_by
from te_match.common.span import standardise
from te_match.estimation.trend import all_covariates
from te_match.matching.design import MatchedDesign
from te_match.matching.search.cells import Cells, collapse
from te_match.matching.search.points import Pairs, Points
from te_match.matching.search.reservoir import tie_limit

_NEAR = 4
_FURTHEST = 40
# The search is for this many focal units, and for this share of any others.
_FOCAL_UNITS = 1000
_FOCAL_SHARE = 0.02
# A search of its own, for matches on a score, draws at most this many rows from each arm.
_ROWS_OF_AN_ARM = 20_000
# If all neighbours are about equally far, a slope on distance cannot be carried further than this.
_MOST_EXTRAPOLATION = 5.0


class Contrast(NamedTuple):
    """The weight of each unit in some of an arm's rows. They sum to 0 in every stratum."""

    rows: Ints
    weights: Floats
    # The share of the focal units whose neighbours are neither exact nor at different distances.
    unchecked: float = 0.0


def near_against_far(design: MatchedDesign, arm: bool) -> Contrast:
    """The contrast in the arm that supplies matches, scaled like the weights f - K."""
    key = ("near against far", arm, len(design.sample))
    return design.memory.recall(key, lambda: _contrast(design, arm))


def _contrast(design: MatchedDesign, arm: bool) -> Contrast:
    sample = design.sample
    metric = design.spec.metric
    served = design.is_focal & (sample.treated != arm)
    # A score of a single covariate has the same neighbours as that covariate.
    most_terms = 1 if metric.score else 0
    are_near = metric.measures_covariates or all_covariates(sample).shape[1] <= most_terms
    rows = np.arange(len(sample))
    cells = design.cells
    if not are_near:
        rows, cells = _on_covariates(design)
    mass = sum_by(cells.of_row, (design.mass * served)[rows], len(cells))
    sources = np.flatnonzero(mass)
    sources = _drawn(sources, _FOCAL_UNITS + round(_FOCAL_SHARE * len(sources)))
    pairs = cells.neighbors(sources, arm, _FURTHEST)
    if not len(pairs.source):
        return Contrast(rows[:0], np.zeros(0), 1.0)
    source, target, distance = pairs
    near, slope = _shares_by_rank(pairs, cells, sources)
    sizes = cells.points.count[target]
    near_distance = sum_by(source, near * sizes * distance, len(sources))
    further_by = -sum_by(source, slope * sizes * distance, len(sources))
    amounts = mass[sources]
    if are_near:
        is_unchecked = (further_by == 0) & (near_distance > 0)
        reach = dot(amounts, near_distance) / (dot(amounts, further_by) or np.inf)
        shares = min(reach, _MOST_EXTRAPOLATION) * slope
        weights = sum_by(target, amounts[source] * shares, len(cells))[cells.of_row]
    else:
        is_unchecked = np.bincount(source, sizes, len(sources)) < 2
        cell_mass = sum_by(cells.of_row, design.mass[rows])
        shares = ratio(near, sum_by(source, near * cell_mass[target])[source])
        members = np.zeros(len(sample), dtype=bool)
        members[rows] = served[rows] & np.isin(cells.of_row, sources[source])
        weights = -design.usage_by(members)
        usage = sum_by(target, amounts[source] * shares, len(cells))
        weights[rows] += usage[cells.of_row] * design.w[rows]
    rows = np.flatnonzero(np.abs(weights) > 1e-9)
    scale = dot(design.mass, served) / amounts.sum()
    return Contrast(rows, scale * weights[rows], dot(amounts, is_unchecked) / amounts.sum())


def _shares_by_rank(pairs: Pairs, cells: Cells, sources: Ints) -> tuple[Floats, Floats]:
    """For each link, a unit's share among the nearest few, and its weight in near less far.

    That weight falls with the logarithm of the unit's rank. Tied units share their ranks' weights.
    """
    source, target, distance = pairs
    limit = tie_limit(distance, cells.points.slack[sources][source], 0.0)
    is_first = np.r_[True, source[1:] != source[:-1]]
    opens_tie = is_first | np.r_[True, distance[1:] > limit[:-1]]
    tie = np.cumsum(opens_tie) - 1
    sizes = sum_by(tie, cells.points.count[target])
    owner = source[opens_tie]
    before = np.cumsum(sizes) - sizes
    before -= np.maximum.accumulate(before * is_first[opens_tie])
    ranks = np.array([before, before + sizes])
    total = sum_by(owner, sizes)[owner]

    def share_of(last: int) -> Floats:
        return np.minimum(ranks / np.clip(total, 1, last), 1)

    near = np.diff(share_of(_NEAR), axis=0)[0]
    slope = np.e * np.diff(entr(share_of(_FURTHEST)), axis=0)[0]
    return ratio(near, sizes)[tie], ratio(slope, sizes)[tie]


def _on_covariates(design: MatchedDesign) -> tuple[Ints, Cells]:
    """Some rows of each arm, and their cells in the standardised covariates."""
    sample = design.sample
    arms = (np.flatnonzero((sample.treated == arm) & ~design.geometry.trimmed) for arm in (0, 1))
    rows = np.concatenate([_drawn(some, _ROWS_OF_AN_ARM) for some in arms])
    counts = sample.counts[rows]
    values = standardise(all_covariates(sample)[rows], counts).values
    strata = None if sample.strata is None else sample.strata[rows]
    points = Points(np.ascontiguousarray(values), strata, counts, np.full(len(rows), 1e-9), None)
    return rows, collapse(points, sample.treated[rows], 0.0, np.inf)


def _drawn(numbers: Ints, size: int) -> Ints:
    """All of them, or a sample that is the same in every run."""
    if len(numbers) <= size:
        return numbers
    return np.sort(np.random.default_rng(0).choice(numbers, size, replace=False))
