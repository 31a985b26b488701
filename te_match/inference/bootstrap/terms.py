"""The estimate as a sum of one term for each unit (Otsu and Rai 2017)."""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, dot, sum_by
from te_match.estimation.adjustment import problem_in
from te_match.estimation.estimate import Estimate
from te_match.estimation.regression import Linear
from te_match.matching.graph import linked_sets

# With fewer units in an arm, a stratum's own mean would absorb too much of their noise.
LARGE_STRATUM = 10


class BootstrapTerms(NamedTuple):
    # Centred, so that they sum to 0.
    terms: Floats
    # Units of one group must share a multiplier; None if each has its own.
    group: Ints | None
    # The estimate that the terms describe, less the model's own.
    correction: float


def influence_terms(estimate: Estimate, clusters: Ints | None) -> BootstrapTerms:
    """Stratum effects cancel in the estimate, so they must cancel in its terms too.

    A large stratum gets an intercept of its own. A small one stays within a single group, where
    its terms sum to its own effects.
    """
    sample, spec, strata = estimate.sample, estimate.spec, estimate.sample.strata
    in_small, group = np.zeros(len(sample), dtype=bool), clusters
    if strata is not None:
        sizes = [sum_by(strata, 1.0 * (sample.treated == arm)) for arm in spec.reservoir_arms]
        in_small = np.min(sizes, axis=0)[strata] < LARGE_STRATUM
        if (tied := in_small & (estimate.design.unit_weights > 0)).any():
            own = np.arange(len(sample)) if clusters is None else clusters
            n_own = own.max() + 1
            group = linked_sets(own[tied], n_own + strata[tied], n_own + strata.max() + 1)[own]
    regressors = None
    if estimate.adjustment is None:
        # Only what was matched on cancels in the estimate: a score, not the covariates behind it.
        regressors = estimate.design.cells.points.coordinates[estimate.design.cells.of_row]
    terms = np.zeros(len(sample))
    for arm in spec.reservoir_arms:
        residuals = _regression_residuals(estimate, arm, regressors)
        residuals = np.where(in_small, estimate.residuals[arm], residuals)
        weights = np.where(sample.treated == arm, -estimate.design.usage, estimate.design.is_focal)
        terms += (-1 if arm else 1) * weights * residuals
    mean = terms.sum() / estimate.design.n_focal
    return BootstrapTerms(terms - estimate.design.is_focal * mean, group, mean - estimate.value)


def _regression_residuals(estimate: Estimate, arm: bool, regressors: Floats | None) -> Floats:
    """The outcome less its regression in one arm, with an intercept for each stratum."""
    residuals, strata = estimate.residuals[arm], estimate.sample.strata
    reservoir = (estimate.sample.treated == arm) & ~estimate.design.geometry.trimmed
    in_arm = 1.0 * reservoir

    def within(values: Floats) -> Floats:
        if strata is None:
            return values - dot(in_arm, values) / in_arm.sum()
        means = sum_by(strata, in_arm * values) / np.maximum(sum_by(strata, in_arm), 1)
        return values - means[strata]

    if regressors is None:
        return residuals if strata is None else within(residuals)
    centred, residuals = np.column_stack([within(x) for x in regressors.T]), within(residuals)
    problem = problem_in(estimate.design, arm, centred, residuals, residuals)._replace(
        weights=in_arm
    )
    return residuals - Linear().fit(problem).predictions
