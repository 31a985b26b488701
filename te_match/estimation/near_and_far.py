"""Weights that contrast the focal units' near neighbours with their far ones.

If a regression is right, both have the same mean residual. If it has missed an edge, the far ones
cross that edge more often. The weights carry the slope of the residuals on distance back from the
matches to the focal units, so the weighted sum of the residuals is a rough figure for the bias.

Matches on a score or on strata need not be near in the covariates at all. They then take the role
of the far neighbours, against the units that are nearest in the covariates.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from te_match.common.arrays import Bools, Floats, Ints, dot, nonzero_rows, ratio, sum_by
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
    """Weights on one arm's near and far neighbours, whose sum of residuals estimates the bias.

    They are on the scale of `imbalance`: a unit's weight as a focal unit less its use as a match.
    """
    key = ("near against far", arm, len(design.sample))
    return design.cache.get_or_compute(key, lambda: _contrast(design, arm))


class _Neighbours(NamedTuple):
    """The links from a sample of focal cells to their nearest cells in the other arm."""

    cells: Cells
    # The sampled cells, which ``pairs.source`` counts through, and their focal units' weight.
    sources: Ints
    focal_mass: Floats
    pairs: Pairs
    # For each link, the weight of one of its target's units: in the mean of the nearest few
    # neighbours, and in the contrast of near with far.
    near: Floats
    near_less_far: Floats


def _contrast(design: MatchedDesign, arm: bool) -> Contrast:
    """Weights on an arm's units whose sum of residuals is a rough figure for the matching bias.

    A focal unit is one that looked for matches. For a sample of those whose matches come from
    ``arm`` (True for the treated), the nearest neighbours in the covariates are found. The search
    is by cell (a set of identical rows). If the matching was on the covariates, the nearer
    neighbours are compared with the further ones. If it was on a score or on strata, the nearest
    neighbours are compared with the actual matches. The weights are then scaled up from the sample
    to all those focal units.

    The result holds the rows with a weight, the weight of one unit in each, and the share of the
    focal units for which no comparison was possible.
    """
    sample = design.sample
    metric = design.spec.metric
    served = design.is_focal & (sample.treated != arm)
    # A score of a single covariate has the same neighbours as that covariate.
    most_terms = 1 if metric.score else 0
    matches_are_near = metric.measures_covariates or all_covariates(sample).shape[1] <= most_terms
    rows = np.arange(len(sample))
    cells = design.cells
    if not matches_are_near:
        rows, cells = _on_covariates(design)
    focal = np.flatnonzero(served[rows])
    mass = sum_by(cells.of_row[focal], design.mass[rows[focal]], len(cells))
    sources = nonzero_rows(mass)
    sources = _drawn(sources, _FOCAL_UNITS + round(_FOCAL_SHARE * len(sources)))
    pairs = cells.neighbors(sources, arm, _FURTHEST)
    if not len(pairs.source):
        return Contrast(rows[:0], np.zeros(0), unchecked=1.0)
    near, near_less_far = _shares_by_rank(pairs, cells, sources)
    neighbours = _Neighbours(cells, sources, mass[sources], pairs, near, near_less_far)
    if matches_are_near:
        weights, is_unchecked = _extrapolated_to_distance_zero(neighbours)
    else:
        weights, is_unchecked = _nearest_less_matches(neighbours, design, rows, served)
    rows = np.flatnonzero(np.abs(weights) > 1e-9)
    sampled_mass = neighbours.focal_mass.sum()
    scale = dot(design.mass, served) / sampled_mass
    unchecked = dot(neighbours.focal_mass, is_unchecked) / sampled_mass
    return Contrast(rows, scale * weights[rows], unchecked)


def _extrapolated_to_distance_zero(neighbours: _Neighbours) -> tuple[Floats, np.ndarray]:
    """Weights that turn residuals into an estimate of matching bias, and where that is impossible.

    A focal unit (one that looked for matches) lies at distance 0 from itself, but its matches lie
    some way off. If the residuals change with distance, the matches are biased. The change per unit
    of distance is estimated by comparing near neighbours with far ones: their difference in mean
    residual, over their difference in mean distance. That slope, times the mean distance to the
    nearest few neighbours, estimates the bias. The ratio of the two distances is pooled over the
    focal units, and is capped in case near and far neighbours are almost equally distant.

    The first result has a weight for one unit of each row. Summed over the units, weight * residual
    estimates the sampled focal units' total residual less their matches' total. The second result
    has a flag for each sampled focal cell (a set of identical rows). The flag is True if the cell's
    neighbours are all at one distance above 0, so that they give no slope.
    """
    # ``sources`` are the sampled focal cells, and ``focal_mass`` is the total sampling weight of
    # the focal units in each. ``pairs`` link each of those cells to its neighbouring cells. For one
    # unit of the neighbouring cell, ``near`` is its weight in the mean of the nearest few, and
    # ``near_less_far`` is its weight in the near neighbours' mean less the far neighbours' mean.
    cells, sources, focal_mass, pairs, near, near_less_far = neighbours
    source, target, distance = pairs
    sizes = cells.points.count[target]
    near_distance = sum_by(source, near * sizes * distance, len(sources))
    further_by = -sum_by(source, near_less_far * sizes * distance, len(sources))
    factor = dot(focal_mass, near_distance) / (dot(focal_mass, further_by) or np.inf)
    shares = min(factor, _MOST_EXTRAPOLATION) * near_less_far
    weights = sum_by(target, focal_mass[source] * shares, len(cells))[cells.of_row]
    return weights, (further_by == 0) & (near_distance > 0)


def _nearest_less_matches(
    neighbours: _Neighbours, design: MatchedDesign, rows: Ints, served: Bools
) -> tuple[Floats, np.ndarray]:
    """Weights that compare the nearest neighbours with the actual matches, to check for bias.

    The neighbours are nearest in the covariates, whereas the design's matches may share only a
    score. If the model is right, both have the same mean residual. ``neighbours`` links a sample of
    focal cells (sets of identical rows that looked for matches) to their nearest cells. ``rows``
    are the rows that all the cells cover, and ``served`` marks the focal rows whose matches come
    from the arm being checked.

    The first result has, for one unit of each row, its weight as a nearest neighbour of the sampled
    focal units less its weight as their match. The second result flags each sampled focal cell that
    has fewer than two neighbours, and so counts as unchecked.
    """
    # ``focal_mass`` is the total sampling weight of each sampled cell's focal units. For each link,
    # ``near`` is one neighbour's weight in the mean of the nearest few.
    cells, sources, focal_mass, pairs, near, _ = neighbours
    source, target, _ = pairs
    cell_mass = sum_by(cells.of_row, design.mass[rows])
    # Each focal cell's shares sum to 1 under the sampling weights.
    shares = ratio(near, sum_by(source, near * cell_mass[target])[source])
    is_sampled = np.zeros(len(design.sample), dtype=bool)
    is_sampled[rows] = served[rows] & np.isin(cells.of_row, sources[source])
    weights = -design.usage_by(is_sampled)
    use_as_nearest = sum_by(target, focal_mass[source] * shares, len(cells))
    weights[rows] += use_as_nearest[cells.of_row] * design.w[rows]
    return weights, np.bincount(source, cells.points.count[target], len(sources)) < 2


def _shares_by_rank(pairs: Pairs, cells: Cells, sources: Ints) -> tuple[Floats, Floats]:
    """Two weights for each neighbour, from its rank by distance, for the check for matching bias.

    ``pairs`` link each of the cells ``sources`` to its neighbouring cells, nearest first. A cell is
    a set of identical rows. Both results have an entry for each link, which is the weight of one
    unit in the neighbouring cell. Units at the same distance share their ranks' weights equally.

    The first weights give the mean of the nearest `_NEAR` units. The second give a weighted mean of
    the near neighbours less a weighted mean of the far ones. With p a unit's rank as a share of the
    neighbours (at most `_FURTHEST`), the second weight is proportional to -(1 + log p), whose
    integral is -p log p. The factor e makes these weights sum to 1 where p < 1/e, and to -1 beyond.
    """
    source, target, distance = pairs
    limit = tie_limit(distance, cells.points.rounding[sources][source], 0.0)
    is_first = np.r_[True, source[1:] != source[:-1]]
    opens_tie = is_first | np.r_[True, distance[1:] > limit[:-1]]
    tie = np.cumsum(opens_tie) - 1
    sizes = sum_by(tie, cells.points.count[target])
    source_of_tie = source[opens_tie]
    n_nearer = np.cumsum(sizes) - sizes
    # The running count starts again at each source.
    n_nearer -= np.maximum.accumulate(n_nearer * is_first[opens_tie])
    # The ranks at which each set of ties starts and ends, within its source.
    ranks = np.array([n_nearer, n_nearer + sizes])
    total = sum_by(source_of_tie, sizes)[source_of_tie]

    def rank_as_share(last: int) -> Floats:
        return np.minimum(ranks / np.clip(total, 1, last), 1)

    near = np.diff(rank_as_share(_NEAR), axis=0)[0]
    near_less_far = np.e * np.diff(entr(rank_as_share(_FURTHEST)), axis=0)[0]
    return ratio(near, sizes)[tie], ratio(near_less_far, sizes)[tie]


def _on_covariates(design: MatchedDesign) -> tuple[Ints, Cells]:
    """A sample of each arm's untrimmed rows, and their cells in the standardised covariates.

    Matches on a score or on strata need not be near in the covariates, so the check for bias needs
    a search of its own. The cells (sets of identical rows) are ready to be searched for Euclidean
    neighbours within strata, with no caliper.
    """
    sample = design.sample
    arms = (np.flatnonzero((sample.treated == arm) & ~design.geometry.trimmed) for arm in (0, 1))
    rows = np.concatenate([_drawn(of_arm, _ROWS_OF_AN_ARM) for of_arm in arms])
    counts = sample.counts[rows]
    values = standardise(all_covariates(sample)[rows], counts).values
    strata = None if sample.strata is None else sample.strata[rows]
    points = Points(np.ascontiguousarray(values), strata, counts, np.full(len(rows), 1e-9), None)
    return rows, collapse(points, sample.treated[rows], 0.0, np.inf)


def _drawn(numbers: Ints, size: int) -> Ints:
    """At most ``size`` of the numbers: all, or a sorted sample that is the same in every run."""
    if len(numbers) <= size:
        return numbers
    return np.sort(np.random.default_rng(0).choice(numbers, size, replace=False))
