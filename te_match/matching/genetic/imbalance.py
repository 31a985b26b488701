"""The loss: a smooth stand-in for the worst standardised difference or Kolmogorov-Smirnov gap."""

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


class Imbalance:
    """The loss for weights on some rows, which are positive for the treated and sum to 0."""

    def __init__(self, design: MatchedDesign, rows: Ints) -> None:
        sample = design.sample
        values = _balanced_variables(sample, rows)
        self.values = (values - typical(values)) * (_MEAN_EMPHASIS / _yardsticks(design))
        # The largest gap between the distributions lies at or just below a focal unit's value.
        is_focal = np.isin(sample.treated[rows], design.spec.focal_arms)
        self.levels = []
        for column in self.values.T:
            grid = np.unique(column[is_focal])
            grid = grid[:: -(-len(grid) // _GRID_POINTS)]
            # In a variable with two values, the distance is the difference in means again.
            if not ((column == column.min()) | (column == column.max())).all():
                self.levels.append(grid.searchsorted(column) + grid.searchsorted(column, "right"))

    def __call__(self, trial: Ints, row: Ints, weight: Floats, n_trials: int) -> Floats:
        gaps = [sum_by(trial, weight * column[row], n_trials) for column in self.values.T]
        for level in self.levels:
            n_levels = level.max() + 1
            mass = sum_by(trial * n_levels + level[row], weight, n_trials * n_levels)
            gaps.append(np.abs(mass.reshape(n_trials, -1).cumsum(axis=1)).max(axis=1))
        # Rounded, so that the same matches have the same loss in any order of the rows.
        return np.linalg.norm(gaps, _POWER, axis=0).round(10)


def _balanced_variables(sample: Sample, rows: Ints) -> Floats:
    """The covariates, and the first level of each factor, which has no column of its own."""
    factors = [f for f in sample.covariates.factors.values() if len(f.names) > 2]
    columns = [sample.covariates.values[rows].T, *(f.codes[rows] == 0 for f in factors)]
    return np.vstack(columns).T


def _yardsticks(design: MatchedDesign) -> Floats:
    """The standard deviations that the balance table divides by."""

    def variances(arm: bool) -> Floats:
        rows = np.flatnonzero(design.sample.treated == arm)
        values = _balanced_variables(design.sample, rows)
        return standardise(values, design.sample.counts[rows]).scale ** 2

    in_arm = {arm: variances(arm) for arm in (False, True)}
    focal = np.mean([in_arm[arm] for arm in design.spec.focal_arms], axis=0)
    variance = np.where(focal > 0, focal, (in_arm[False] + in_arm[True]) / 2)
    return np.sqrt(np.where(variance > 0, variance, np.inf))


def loss_of(design: MatchedDesign) -> float:
    """Sampling weights are left out, since they never change the matches."""
    sample, count = design.sample, design.matches.count
    matches = replace(design.matches, mass=count, squared_mass=count)
    weights = (matches.focal + matches.usage)[matches.node] * sample.counts / design.n_focal
    rows = np.flatnonzero(weights)
    signed = np.where(sample.treated, weights, -weights)[rows]
    return float(Imbalance(design, rows)(0 * rows, np.arange(len(rows)), signed, 1)[0])
