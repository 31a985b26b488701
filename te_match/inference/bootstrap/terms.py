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
from te_match.common.progress import slow_step
from te_match.data.sample import Sample
from te_match.estimation.adjustment import problem_in
from te_match.estimation.estimate import Estimate
from te_match.estimation.regression import Linear
from te_match.inference.bootstrap.groups import in_small_stratum


class BootstrapTerms(NamedTuple):
    """The influence terms and weights of an estimate. Each row has those of one of its units."""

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
    # Whether a mean of estimates takes the mean of their terms, and not terms from its residuals.
    averages_terms: bool = False

    @slow_step("Finding the residuals")
    def combination(self, slopes: dict[bool, float], members: Bools | None) -> BootstrapTerms:
        """Otsu and Rai's (2017) influence terms for a linear combination of the arms' means.

        An influence term is what a unit adds to the combination's error; the bootstrap reweights
        these terms at random. ``slopes[True]`` multiplies the mean outcome with treatment, and
        ``slopes[False]`` the mean without. ``members`` marks the rows to average over, or is None
        for all focal rows (those that have matches).

        For one arm's mean, a focal unit contributes its outcome if it is in that arm, and else the
        prediction of that arm's regression, which is its outcome less its residual. A match also
        contributes its residual times its usage, the total weight with which it serves. The terms
        are then centred. Their mean is a regression-adjusted estimate, whose gap from the model's
        estimate is returned as the correction.

        The result has, for one unit of each row, its term (on the scale of the estimate times the
        number of focal units) and its weight in its arm's mean; and then the correction.
        """
        if self.averages_terms and self.estimate.averaged:
            return self._mean_over_estimates(slopes, members)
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

    def _mean_over_estimates(
        self, slopes: dict[bool, float], members: Bools | None
    ) -> BootstrapTerms:
        """The influence terms of a mean of estimates, such as a panel's leads: the mean of theirs.

        ``slopes`` multiplies each arm's mean outcome, and ``members`` marks the rows to average
        over, or is None for all. An estimate without any members is left out. Terms are on the
        scale of an estimate times its number of focal units, so each estimate's terms are divided
        by its own number of focal units, and their mean is multiplied by the number in the whole.
        The units' weights, and the corrections (the gaps between the regression-adjusted estimates
        and the model's), are plain means over the estimates.
        """
        terms = np.zeros(len(self.estimate.sample))
        weights = np.zeros(len(terms))
        corrections = []
        for each, its_terms in zip(self.estimate.averaged, self._of_averaged, strict=True):
            if each.has_any(members):
                combined = its_terms.combination(slopes, each.focal_among(members))
                terms[each.rows] += combined.terms / each.estimate.design.n_focal
                weights[each.rows] += combined.weights
                corrections.append(combined.correction)
        n_estimates = len(corrections)
        return BootstrapTerms(
            terms * self.estimate.design.n_focal / n_estimates,
            weights / n_estimates,
            fmean(corrections),
        )

    @cached_property
    def _of_averaged(self) -> list["OtsuRaiTerms"]:
        """The terms of each of the estimates that this one is the mean of."""
        return [
            OtsuRaiTerms(estimate, self.group[rows]) for estimate, rows in self.estimate.averaged
        ]

    @cached_property
    def _residuals(self) -> dict[bool, Floats]:
        """For each arm that supplies matches, every row's outcome less that arm's regression.

        These residuals make up the bootstrap's terms. If the units of a small exact-matching
        stratum share one multiplier (a draw's random factor), the stratum's mean outcome cancels in
        their sum, so the estimate's plain residuals serve. Other rows take the residuals of a
        regression with an intercept for each stratum, which is fitted with each row repeated by its
        count.
        """
        estimate = self.estimate
        first_units = first_unit_of_rows(estimate.sample)
        level_cancels = in_small_stratum(estimate) & ~self.in_split_stratum
        return {
            arm: np.where(
                level_cancels, plain, _regression_residuals(estimate.by_unit(), arm)[first_units]
            )
            for arm, plain in estimate.residuals.items()
        }

    @cached_property
    def in_split_stratum(self) -> Bools:
        """Which rows are in a small stratum whose matched units have different multipliers.

        A multiplier is a bootstrap draw's random factor, and units share one if they have the same
        ``group``. The mean outcome of a split stratum does not cancel in a draw, so it must be
        estimated. The group of any one matched row is each stratum's reference, and the stratum is
        split if another matched row is in a different group.
        """
        strata = self.estimate.sample.stratum
        is_small = in_small_stratum(self.estimate)
        rows = np.flatnonzero(is_small & (self.estimate.design.unit_weights > 0))
        reference_group = np.zeros(strata.max() + 1, dtype=np.intp)
        reference_group[strata[rows]] = self.group[rows]
        is_split = np.zeros(len(reference_group), dtype=bool)
        differs = self.group[rows] != reference_group[strata[rows]]
        is_split[strata[rows[differs]]] = True
        return np.asarray(is_split[strata])


def first_unit_of_rows(sample: Sample) -> Ints:
    """Where each row's first unit is, once each row is repeated by its count."""
    return (np.cumsum(sample.counts) - sample.counts).astype(np.intp)


def _regression_residuals(estimate: Estimate, arm: bool) -> Floats:
    """Every row's outcome less a regression that is fitted in one arm, with stratum intercepts.

    ``arm`` is True for the treated. The regression is the model's bias regression if it has one.
    Otherwise it is weighted least squares on the matching coordinates, among the arm's untrimmed
    units. The intercepts are absorbed by subtracting that arm's mean in each stratum (the within
    transformation). Each row must be a single unit.
    """
    design = estimate.design
    residuals = estimate.residuals[arm]
    strata = estimate.sample.strata
    weights = design.w * ((estimate.sample.treated == arm) & ~design.geometry.trimmed)

    def demeaned(values: Floats) -> Floats:
        if strata is None:
            return values - dot(weights, values) / weights.sum()
        return values - ratio(sum_by(strata, weights * values), sum_by(strata, weights))[strata]

    if estimate.adjustment is not None:
        return residuals if strata is None else demeaned(residuals)
    # Only what was matched on cancels in the estimate: a score, not the covariates behind it.
    regressors = design.cells.points.coordinates[design.cells.of_row]
    centred = np.column_stack([demeaned(x) for x in regressors.T])
    residuals = demeaned(residuals)
    problem = problem_in(design, arm, centred, residuals, residuals)._replace(weights=weights)
    return residuals - Linear().fit(problem).predictions
