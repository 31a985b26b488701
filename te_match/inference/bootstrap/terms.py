"""The estimate as a sum of one term for each unit (Otsu and Rai 2017).

For the mean under one arm, with m that arm's regression and w the sampling weights, the terms are

    a focal unit i of the other arm     w_i (m_i - the mean)
    a focal unit i of this arm          w_i (y_i - the mean)
    a match j, in addition              K_j (y_j - m_j)

Stratum effects cancel in the estimate, so they must cancel in its terms too. The terms of a small
stratum whose units share a multiplier do so in their sum. Any other stratum gets an intercept in m.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.data.sample import Sample
from te_match.estimation.adjustment import problem_in
from te_match.estimation.estimate import Estimate
from te_match.estimation.regression import Linear
from te_match.inference.bootstrap.groups import in_small_stratum


class BootstrapTerms(NamedTuple):
    """The arrays give each row the value of one of its units."""

    # Centred, so that they sum to 0. They are on the scale of ``n_focal`` times the estimate.
    terms: Floats
    # Each unit's weight in its own arm's mean. Each arm's weights sum to 1.
    weights: Floats
    # The estimate that the terms describe, less the model's own.
    correction: float


@dataclass(frozen=True, eq=False)
class OtsuRaiTerms:
    """The terms of one estimate, for any combination of the arms' means and any focal rows."""

    estimate: Estimate
    # Each row's group, whose units share a multiplier. A row of independent units has its first's.
    group: Ints
    # Whether to take a mean of estimates part by part, and not by its own residuals.
    by_parts: bool = False

    def combination(self, slopes: dict[bool, float], members: Bools | None) -> BootstrapTerms:
        """The terms of the arms' means times ``slopes``, over all or some of the focal rows."""
        if self.by_parts and self.estimate.averaged:
            return self._mean_of_parts(slopes, members)
        estimate = self.estimate
        design = estimate.design
        sample = estimate.sample
        focal = design.w * (design.is_focal if members is None else members)
        usage = design.usage if members is None else design.usage_by(members)
        total = design.n_focal if members is None else dot(sample.counts, focal)
        sum_of_slopes = slopes[True] + slopes[False]
        terms = sum_of_slopes * focal * (estimate.outcome.values - estimate.level)
        for arm, residuals in self._residuals.items():
            terms -= slopes[arm] * np.where(sample.treated == arm, -usage, focal) * residuals
        mean = terms[sample.unit_rows()].sum() / total
        described = mean + sum_of_slopes * estimate.level
        return BootstrapTerms(
            (terms - focal * mean) * (design.n_focal / total),
            (focal + usage) / total,
            float(described - estimate.sum_of_means(slopes, members)),
        )

    def _mean_of_parts(self, slopes: dict[bool, float], members: Bools | None) -> BootstrapTerms:
        """The mean of the parts' terms, without the parts that have none of the ``members``."""
        terms = np.zeros(len(self.estimate.sample))
        weights = np.zeros(len(terms))
        corrections = []
        for part, own_terms in zip(self.estimate.averaged, self._parts, strict=True):
            if part.has_any(members):
                own = own_terms.combination(slopes, part.focal_among(members))
                terms[part.rows] += own.terms / part.estimate.design.n_focal
                weights[part.rows] += own.weights
                corrections.append(own.correction)
        n_parts = len(corrections)
        return BootstrapTerms(
            terms * self.estimate.design.n_focal / n_parts, weights / n_parts, fmean(corrections)
        )

    @cached_property
    def _parts(self) -> list["OtsuRaiTerms"]:
        return [OtsuRaiTerms(own, self.group[rows]) for own, rows in self.estimate.averaged]

    @cached_property
    def _residuals(self) -> dict[bool, Floats]:
        """For each arm that supplies matches, every row's outcome less that arm's regression."""
        estimate = self.estimate
        first_units = first_unit_of_rows(estimate.sample)
        cancels = in_small_stratum(estimate) & ~self.in_split_stratum
        return {
            arm: np.where(cancels, own, _regression_residuals(estimate.by_unit(), arm)[first_units])
            for arm, own in estimate.residuals.items()
        }

    @cached_property
    def in_split_stratum(self) -> Bools:
        """Which rows are in a small stratum whose matched units have different multipliers."""
        strata = self.estimate.sample.stratum
        is_small = in_small_stratum(self.estimate)
        rows = np.flatnonzero(is_small & (self.estimate.design.unit_weights > 0))
        some_group = np.zeros(strata.max() + 1, dtype=np.intp)
        some_group[strata[rows]] = self.group[rows]
        is_split = np.zeros(len(some_group), dtype=bool)
        is_split[strata[rows][self.group[rows] != some_group[strata[rows]]]] = True
        return np.asarray(is_split[strata])


def first_unit_of_rows(sample: Sample) -> Ints:
    """Where each row's first unit is, once each row is repeated by its count."""
    return (np.cumsum(sample.counts) - sample.counts).astype(np.intp)


def _regression_residuals(estimate: Estimate, arm: bool) -> Floats:
    """The outcome less its regression in one arm, with an intercept for each stratum.

    The regression is the model's own, or else a linear one. Each row must be a single unit.
    """
    design = estimate.design
    residuals = estimate.residuals[arm]
    strata = estimate.sample.strata
    weights = design.w * ((estimate.sample.treated == arm) & ~design.geometry.trimmed)

    def within(values: Floats) -> Floats:
        if strata is None:
            return values - dot(weights, values) / weights.sum()
        return values - ratio(sum_by(strata, weights * values), sum_by(strata, weights))[strata]

    if estimate.adjustment is not None:
        return residuals if strata is None else within(residuals)
    # Only what was matched on cancels in the estimate: a score, not the covariates behind it.
    regressors = design.cells.points.coordinates[design.cells.of_row]
    centred = np.column_stack([within(x) for x in regressors.T])
    residuals = within(residuals)
    problem = problem_in(design, arm, centred, residuals, residuals)._replace(weights=weights)
    return residuals - Linear().fit(problem).predictions
