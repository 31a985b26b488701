"""The loss: a smooth stand-in for the worst standardised difference or Kolmogorov-Smirnov gap."""

import math
from dataclasses import replace

import numpy as np

from te_match.common.arrays import Floats, Ints, sum_by, typical
from te_match.common.span import standardise
from te_match.data.sample import Sample
from te_match.matching.design import MatchedDesign

# The norm of the imbalances: high enough that the worst one dominates.
_POWER = 6
# How much more a standardised difference counts than a Kolmogorov-Smirnov distance. At this ratio
# both come out smaller than R's GenMatch leaves them on LaLonde's data.
_MEAN_EMPHASIS = 1.3
# Distributions are compared at up to this many values, which is within 0.001 of comparing at all.
_GRID_POINTS = 1000


class ImbalanceLoss:
    """The imbalance left by any weighting of some rows, as one number for a search to minimise.

    It is a high norm, and so nearly the largest, of the covariates' standardised differences in
    means and their Kolmogorov-Smirnov distances between the arms.
    """

    def __init__(self, design: MatchedDesign, rows: Ints) -> None:
        """Standardise the covariates in these rows of the design's sample, and rank their values.

        The ranks let a Kolmogorov-Smirnov distance be found by cumulative sums, without sorting.
        Each value is ranked against a grid of the focal units' values (focal units look for
        matches), since the largest gap between the arms' distributions lies at or just below a
        focal unit's value. The standardised values are multiplied by ``_MEAN_EMPHASIS``, so that
        differences in means count somewhat more in the loss than those distances do.
        """
        sample = design.sample
        values = _balanced_variables(sample, rows)
        self.values = (values - typical(values)) * (_MEAN_EMPHASIS / _standard_deviations(design))
        is_focal = np.isin(sample.treated[rows], design.spec.focal_arms)
        self.ranks = []
        for column in self.values.T:
            grid = np.unique(column[is_focal])
            grid = grid[:: math.ceil(len(grid) / _GRID_POINTS)]
            # A variable with two values gets no ranks: its Kolmogorov-Smirnov distance would only
            # repeat its difference in means.
            if not ((column == column.min()) | (column == column.max())).all():
                # Odd for a value on the grid, and even for one in a gap of it.
                self.ranks.append(grid.searchsorted(column) + grid.searchsorted(column, "right"))

    def __call__(self, trial: Ints, row: Ints, weight: Floats, n_trials: int) -> Floats:
        """The loss of each of several trial weightings: a norm of all the gaps between the arms.

        The three arrays are a sparse table: in the trial numbered ``trial[i]``, out of
        ``n_trials``, the row ``row[i]`` has the matching weight ``weight[i]``. Rows are numbered
        among those that this loss was built on. A trial's weights sum to 1 over the treated and to
        -1 over the controls. So a weighted sum is a difference in means, and the largest cumulative
        sum in order of rank is a Kolmogorov-Smirnov distance.
        """
        gaps = [sum_by(trial, weight * column[row], n_trials) for column in self.values.T]
        for rank in self.ranks:
            n_ranks = rank.max() + 1
            by_rank = sum_by(trial * n_ranks + rank[row], weight, n_trials * n_ranks)
            gaps.append(np.abs(by_rank.reshape(n_trials, -1).cumsum(axis=1)).max(axis=1))
        # Rounded, so that the same matches have the same loss in any order of the rows.
        return np.linalg.norm(gaps, _POWER, axis=0).round(10)


def _balanced_variables(sample: Sample, rows: Ints) -> Floats:
    """The covariates, and the first level of each factor, which has no column of its own."""
    factors = [f for f in sample.covariates.factors.values() if len(f.names) > 2]
    columns = [sample.covariates.values[rows].T, *(f.codes[rows] == 0 for f in factors)]
    return np.vstack(columns).T


def _standard_deviations(design: MatchedDesign) -> Floats:
    """The standard deviation that standardises each variable's difference, as in a balance table.

    The standard deviation is that of the arm that looks for matches, before matching, or the square
    root of the arms' mean variance if both look. For a variable that is constant in that arm, both
    arms' variances are averaged. A variable that is constant in both arms gets infinity, so that
    its standardised difference is 0.
    """

    def variances(arm: bool) -> Floats:
        rows = np.flatnonzero(design.sample.treated == arm)
        values = _balanced_variables(design.sample, rows)
        return standardise(values, design.sample.counts[rows]).scale ** 2

    in_arm = {arm: variances(arm) for arm in (False, True)}
    focal = np.mean([in_arm[arm] for arm in design.spec.focal_arms], axis=0)
    variance = np.where(focal > 0, focal, (in_arm[False] + in_arm[True]) / 2)
    return np.sqrt(np.where(variance > 0, variance, np.inf))


def loss_of(design: MatchedDesign) -> float:
    """The imbalance that a design's matches leave in the covariates, as one number.

    Genetic matching minimises this number, which is a high norm of the standardised differences and
    Kolmogorov-Smirnov distances (see `ImbalanceLoss`). Sampling weights are left out, since they
    must never change the matches.
    """
    sample = design.sample
    count = design.matches.count
    # A node is a set of interchangeable units, and its mass is their total sampling weight. Setting
    # the mass to the count gives every unit the weight 1.
    unweighted = replace(design.matches, mass=count, squared_mass=count)
    # A unit counts once if it has matches, and again by its shares as a match of others.
    weights = (
        (unweighted.focal + unweighted.usage)[unweighted.node] * sample.counts / design.n_focal
    )
    rows = np.flatnonzero(weights)
    signed = np.where(sample.treated, weights, -weights)[rows]
    loss = ImbalanceLoss(design, rows)
    return float(loss(np.zeros_like(rows), np.arange(len(rows)), signed, n_trials=1)[0])
