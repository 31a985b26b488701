"""The estimate as a sum of one term for each unit (Otsu and Rai 2017)."""

from typing import NamedTuple

import numpy as np

from te_match.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.estimation import Estimate
from te_match.matching.moments import linear_fit, standardise

# With fewer units in an arm, a stratum's own mean would absorb too much of their noise.
_LARGE_STRATUM = 10


class Influence(NamedTuple):
    # Centred, so that they sum to 0.
    terms: Floats
    # Units of one group must share a multiplier; None if each has its own.
    group: Ints | None
    # The estimate that the terms describe, less the model's own.
    correction: float


def influence_terms(estimate: Estimate, clusters: Ints | None) -> Influence:
    """Stratum effects cancel in the estimate, so they must cancel in its terms too.

    A large stratum gets an intercept of its own. A small one is a single group, whose terms sum
    to its own effects.
    """
    sample, spec, strata = estimate.sample, estimate.spec, estimate.sample.strata
    in_small, group = np.zeros(len(sample), dtype=bool), clusters
    if strata is not None:
        sizes = [sum_by(strata, 1.0 * (sample.treated == arm)) for arm in spec.pool_arms]
        in_small = np.min(sizes, axis=0)[strata] < _LARGE_STRATUM
        if clusters is None and in_small.any():
            group = np.where(in_small, strata, strata.max() + 1 + np.arange(len(sample)))
    needs_regression = not spec.bias_adjust and sample.covariates.size
    covariates = standardise(sample.covariates).values if needs_regression else None
    terms = np.zeros(len(sample))
    for arm in spec.pool_arms:
        residuals = _regression_residuals(estimate, arm, covariates, in_small)
        if clusters is None:
            residuals = np.where(in_small, estimate.residuals[arm], residuals)
        weights = np.where(sample.treated == arm, -estimate.usage, estimate.is_focal)
        terms += (-1 if arm else 1) * weights * residuals
    mean = terms.sum() / estimate.n_focal
    return Influence(terms - estimate.is_focal * mean, group, mean - estimate.value)


def _regression_residuals(
    estimate: Estimate, arm: bool, covariates: Floats | None, in_small: Bools
) -> Floats:
    """The outcome less its regression in one arm, with an intercept for each large stratum."""
    residuals, strata = estimate.residuals[arm], estimate.sample.strata
    in_arm = 1.0 * (estimate.sample.treated == arm)

    def within(values: Floats) -> Floats:
        if strata is None:
            return values
        means = sum_by(strata, in_arm * values) / np.maximum(sum_by(strata, in_arm), 1)
        return values - means[strata]

    if covariates is not None:
        centred = np.column_stack([within(column) for column in covariates.T])
        slopes = linear_fit(centred, within(residuals), in_arm)[1]
        residuals = residuals - np.einsum("ij,j->i", covariates, slopes)
    if not estimate.spec.bias_adjust:
        residuals = residuals - dot(in_arm, residuals) / in_arm.sum()
    return np.where(in_small, residuals, within(residuals))
