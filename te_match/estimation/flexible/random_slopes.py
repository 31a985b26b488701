"""Slopes of their own for strata that are too many to have columns in the basis.

They are random effects along the few directions in which the strata differ most. Each stratum's
equations stand alone, so the time grows only with the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import Floats, Ints, dot, ratio, sum_by
from te_match.estimation.flexible.constants import (
    CLEAR_RANDOM_SLOPE,
    MOST_RANDOM_DIRECTIONS,
    MOST_RANDOM_TERMS,
    RANDOM_SLOPE_ROUNDS,
    UNDERSMOOTHING,
)
from te_match.estimation.regression import Problem
from te_match.estimation.series import Series


def varying_directions(problem: Problem, terms: Floats, residuals: Floats) -> Floats | None:
    """The combinations of the terms on which strata should get random slopes; None if none.

    ``terms`` has a row for each standardised covariate, the strongest first, and ``residuals`` are
    those of a fit with common slopes. The combinations are those along which the strata's slopes
    clearly differ. The result has a column for each, centred within strata, and scaled so that a
    ridge penalty of 1 suits its slopes.
    """
    assert problem.strata is not None
    strata = problem.strata
    # Each row's total weight: one unit's weight times the number of units in the row.
    mass = problem.weights * problem.counts
    z = _centred(terms[:MOST_RANDOM_TERMS], strata, mass)
    # One less the leverage of the stratum's intercept, which corrects the squares as in HC2.
    unabsorbed = 1 - ratio(problem.weights, sum_by(strata, mass)[strata])
    variances = ratio((mass * residuals) ** 2 / problem.counts, unabsorbed * (unabsorbed > 1e-9))
    z = _widest_spreads(z, strata, mass * residuals, variances) @ z
    if not len(z):
        return None
    grams = _grams(z, strata, mass)
    scores = _totals(z, strata, mass * residuals)
    ridge = _penalties(grams, scores, dot(mass, residuals**2), df_resid=dot(mass, unabsorbed))
    return np.asarray(z.T / np.sqrt(UNDERSMOOTHING * ridge))


@dataclass(frozen=True, eq=False)
class RandomSlopes:
    """Each stratum's own slopes on a few variables: a ridge regression within each stratum."""

    # A row for each direction, centred within strata.
    z: Floats
    strata: Ints
    weights: Floats
    counts: Floats
    # For each stratum, the inverse of its penalised cross-products.
    inverses: Floats

    @classmethod
    def of(cls, problem: Problem, rows: Ints, strata: Ints) -> "RandomSlopes":
        """The slopes on ``problem.varying``, each with a penalty of 1, as these rows fit them."""
        assert problem.varying is not None
        weights = sum_by(rows, problem.weights[rows], len(strata))
        z = _centred(problem.varying.T, strata, weights * problem.counts)
        inverses = np.linalg.inv(_grams(z, strata, weights * problem.counts) + np.eye(len(z)))
        return cls(z, strata, weights, problem.counts, np.asarray(inverses, float))

    def taken_from(self, series: Series, outcome: Floats) -> tuple[Series, Floats]:
        """The series' columns with the strata's random slopes partialled out, and their penalty.

        Each column, and last the ``outcome``, gets a ridge regression on this object's variables z
        within each stratum, as when Henderson's mixed-model equations absorb a random effect. The
        series that is returned subtracts those fits from its columns. The matrix that is returned
        holds the cross-products of those regressions' slopes, which must be added to the
        cross-products of the residuals, because the slopes are penalised.
        """
        rows = np.flatnonzero(self.weights)
        mass = self.weights * self.counts
        # Weighted cross-products, by variable of z, stratum and column.
        totals = np.zeros((len(self.z), len(self.inverses), series.width + 1))
        for values, total in zip(self.z, totals, strict=True):
            total[:, -1] = sum_by(self.strata, mass * values * outcome)
            for strata_in_block, sums in series.group_totals(
                self.strata, rows, (mass * values)[rows]
            ):
                total[strata_in_block, :-1] = sums
        slopes = np.einsum("sij,jsk->isk", self.inverses, totals)
        penalty = np.tensordot(slopes, slopes, axes=([0, 1], [0, 1]))
        return replace(series, along=self.z, slopes=slopes[..., :-1]), penalty

    def fitted(self, values: Floats) -> Floats:
        """The part of these values, one for each row, that the strata's slopes fit."""
        return self._ridge_fit(self.weights * self.counts * values)

    def implied_weights(self, contrast: Floats) -> Floats:
        """The weight of each unit's outcome in the sum of ``contrast`` times the fitted values."""
        return self.weights * self._ridge_fit(contrast)

    def leverage(self, group: Ints | None) -> Floats:
        """For each row, the share of a shock to its unit, or to its group, that the slopes absorb.

        For a unit with weight w this is w z'G⁻¹z, where z holds the unit's values of the variables
        with random slopes, and G their penalised cross-products in its stratum. For a group, such
        as a cluster, z is replaced by its weighted total. Strata are fitted apart, so that form is
        summed over the strata that the group crosses, and then divided by the group's total weight.
        """
        if group is None:
            return self.weights * self._quadratic_forms(self.z.T, self.strata)
        mass = self.weights * self.counts
        n_strata = len(self.inverses)
        # Each combination of a group and a stratum is coded as one number.
        crossings, crossing_of_row = np.unique(group * n_strata + self.strata, return_inverse=True)
        absorbed = self._quadratic_forms(
            _totals(self.z, crossing_of_row, mass), crossings % n_strata
        )
        return ratio(sum_by(crossings // n_strata, absorbed), sum_by(group, mass))[group]

    def _ridge_fit(self, amounts: Floats) -> Floats:
        """For each row, z'G⁻¹ Σ amount * z, where G and the sum are those of its stratum."""
        slopes = np.einsum("sij,sj->si", self.inverses, _totals(self.z, self.strata, amounts))
        return np.asarray(np.einsum("in,ni->n", self.z, slopes[self.strata]))

    def _quadratic_forms(self, z: Floats, strata: Ints) -> Floats:
        """z'G⁻¹z for each row of z, with its stratum's G; a column at a time, to save memory."""
        forms = np.zeros(len(z))
        for k in range(z.shape[1]):
            forms = forms + np.einsum("nj,nj->n", self.inverses[strata, k], z) * z[:, k]
        return forms


def _centred(z: Floats, strata: Ints, mass: Floats) -> Floats:
    """Each variable (a row of z) less its weighted mean in each stratum."""
    sizes = sum_by(strata, mass)
    return np.array([row - ratio(sum_by(strata, mass * row), sizes)[strata] for row in z])


def _grams(z: Floats, strata: Ints, mass: Floats) -> Floats:
    """For each stratum, the matrix of weighted cross-products of the variables (rows of z)."""
    return np.stack([_totals(z, strata, mass * row) for row in z], axis=1)


def _totals(z: Floats, group: Ints, amounts: Floats) -> Floats:
    """The sums of ``amounts`` times each variable (a row of z), with a row for each group."""
    return np.column_stack([sum_by(group, amounts * row) for row in z])


def _widest_spreads(z: Floats, strata: Ints, scores: Floats, variances: Floats) -> Floats:
    """The combinations of some variables along which the strata's slopes clearly differ.

    ``z`` has a row for each variable, centred within strata. ``scores`` are the weighted residuals,
    and ``variances`` their variances. The result has a row of coefficients for each combination,
    and may be empty.

    A stratum's total of score * z measures how its slopes depart from the common ones. The
    combinations are principal components of those totals, after the spread due to noise is
    subtracted. Each gets a score test for a variance component, which is a z statistic. If the
    largest statistic exceeds `CLEAR_RANDOM_SLOPE`, every combination whose statistic exceeds 1 is
    kept; otherwise none is.
    """
    totals = _totals(z, strata, scores)
    excess_spread = totals.T @ totals - (z * variances) @ z.T
    widest_first = np.linalg.eigh(excess_spread)[1].T[::-1]
    directions = widest_first[:MOST_RANDOM_DIRECTIONS]
    evidence = []
    for direction in directions:
        excess = (totals @ direction) ** 2 - sum_by(strata, variances * (direction @ z) ** 2)
        evidence.append(excess.sum() / (np.linalg.norm(excess) or np.inf))
    # Once some slopes clearly differ, any that seem to are let in.
    threshold = 1 if max(evidence) > CLEAR_RANDOM_SLOPE else np.inf
    return np.asarray(directions[np.array(evidence) > threshold])


def _penalties(grams: Floats, scores: Floats, total_squares: float, df_resid: float) -> Floats:
    """The ridge penalty on the strata's random slopes, one for each variable that has them.

    This is MacKay's fixed-point iteration for restricted maximum likelihood. Each round fits every
    stratum's ridge regression, and sets a variable's penalty to the residual variance, times its
    slopes' effective degrees of freedom, over the sum of their squares.

    For each stratum, ``grams`` has the variables' weighted cross-products, and ``scores`` their
    products with the outcome. ``total_squares`` and ``df_resid`` are the outcome's sum of squares
    and degrees of freedom before any random slopes.
    """
    variances = np.einsum("sii->i", grams) / df_resid
    ridge = variances
    for _ in range(RANDOM_SLOPE_ROUNDS):
        inverses = np.linalg.inv(grams + np.diag(ridge))
        slopes = np.einsum("sij,sj->si", inverses, scores)
        edf = len(grams) - ridge * np.einsum("sii->i", inverses)
        residual_squares = max(total_squares - np.sum(slopes * (scores + ridge * slopes)), 0)
        residual_variance = residual_squares / max(df_resid - edf.sum(), 1)
        ridge = np.maximum(residual_variance * edf / (slopes**2).sum(axis=0), 1e-3 * variances)
    return np.asarray(ridge)
