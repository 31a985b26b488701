"""Suit a basis to some rows: the groups they support, any jumps, and the penalties."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, ratio, sum_by
from te_match.estimation.flexible.basis import Basis, Group, Jump, is_affordable
from te_match.estimation.flexible.constants import LEFT_FOR_STEPS, SEARCHED_UNITS, SOME_CURVATURE
from te_match.estimation.flexible.jumps import with_jumps
from te_match.estimation.flexible.penalties import choose_penalties, penalised_inverse, ridge_of
from te_match.estimation.flexible.random_slopes import RandomSlopes
from te_match.estimation.flexible.residuals import RidgeResiduals
from te_match.estimation.regression import Problem
from te_match.estimation.series import Series
from te_match.matching.lottery import label_keys


class Tuned(NamedTuple):
    """A basis cut down to the groups that some rows can support, with their ridge penalties."""

    basis: Basis
    # The rows that it was tuned on, the basis's columns within strata, and their cross-products.
    rows: Ints
    series: Series
    gram: Floats
    # One for each group; infinite for a group that is not used.
    penalties: Floats
    # Those of the fit without steps: the same array if it uses none.
    without_steps: Floats

    @classmethod
    def of(cls, basis: Basis, problem: Problem, rows: Ints) -> "Tuned":
        """The basis without the groups of columns that ``rows`` are too few for, and its penalties.

        The ridge penalties are chosen on ``rows``, which are some or all of the problem's rows with
        a weight (the matches). A two-valued outcome also needs enough events (units with the rarer
        value), which are counted among all matches.
        """
        matches = problem.fitted_rows
        df_resid = _n_effective(problem, rows) - basis.n_linear
        n_events = _n_events(problem, matches)
        groups = tuple(group for group in basis.groups if is_affordable(group, df_resid, n_events))
        basis = replace(basis, groups=groups)
        series, gram = cross_products(basis, problem, rows)
        n_units = problem.counts[matches].sum()
        penalties, without_steps = choose_penalties(basis, gram, df_resid, n_events, n_units)
        return cls(basis, rows, series, gram, penalties, without_steps)

    def affords(self, group: Group, problem: Problem) -> bool:
        """Whether the rows that it was tuned on are enough to support this further group."""
        df_resid = _n_effective(problem, self.rows) - self.basis.n_linear
        return is_affordable(group, df_resid, _n_events(problem, problem.fitted_rows))

    def residuals(self, problem: Problem) -> Floats:
        """The ridge regression's residuals in the rows that it was tuned on."""
        inverse = penalised_inverse(self.gram, self.penalties[self.basis.group_of_column])
        fitted = self.series.times(inverse @ self.gram[-1, :-1], self.rows)
        return within_strata(problem, self.rows)[self.rows] - fitted

    def ridge_residuals(self, problem: Problem, penalties: Floats) -> RidgeResiduals:
        """The ridge regression's residuals in the tuned rows, ready to test new columns against.

        ``penalties`` has one for each group of the basis's columns, and an infinite one leaves its
        group out. The outcome and the columns are centred within strata.
        """
        ridge = self._rounded_ridge(penalties)
        rows = self.rows
        # The first column is the constant, which `RidgeResiduals` adds itself.
        used = np.flatnonzero(np.isfinite(ridge))[1:]
        z = np.vstack([z[:, used] for _, z in self.series.blocks(rows)])
        mass = problem.weights * problem.counts
        outcome = within_strata(problem, rows)
        return RidgeResiduals.of(z, ridge[used], outcome[rows], mass[rows], problem.counts[rows])

    def unexplained(self, penalties: Floats) -> float:
        """The residual sum of squares of the ridge regression with these groups' penalties."""
        ridge = self._rounded_ridge(penalties)
        used = np.flatnonzero(np.isfinite(ridge))
        gram = self.gram[np.ix_(used, used)]
        scores = self.gram[-1, used]
        slopes = np.linalg.solve(gram + np.diag(ridge[used]), scores)
        return float(self.gram[-1, -1] - slopes @ (2 * scores - gram @ slopes))

    def _rounded_ridge(self, penalties: Floats) -> Floats:
        """Each column's penalty as a power of 2, so that its last digits cannot sway a search."""
        return np.exp2(np.log2(ridge_of(self.gram, penalties[self.basis.group_of_column])).round())


def retuned_with_jumps(tuned: Tuned, problem: Problem) -> Tuned:
    """The tuned basis with dummies for the outcome's sharp jumps; the same if none is kept.

    Jumps are sought in the residuals of the fit without steps (its steep sigmoid columns), on a
    subsample if there are many matches. The ridge penalties are then chosen again. There is no
    search if the sample is too small, or if the fit is nearly linear, since a jump would have made
    the fit curve. The jumps are all dropped if the steps still explain much of what the jumps
    leave.
    """
    matches = problem.fitted_rows
    rows = matches[subsample(problem, SEARCHED_UNITS)[matches]]
    df_resid = _n_effective(problem, rows) - tuned.basis.n_linear
    is_large_enough = is_affordable(Jump(()), df_resid, _n_events(problem, matches))
    if not tuned.basis.axes or not is_large_enough or _is_nearly_linear(tuned, problem):
        return tuned
    searched = tuned if len(rows) == len(tuned.rows) else Tuned.of(tuned.basis, problem, rows)
    smooth_fit = searched.ridge_residuals(problem, searched.without_steps)
    # A millionth of the outcome's mean square.
    negligible = 1e-6 * searched.gram[-1, -1] / smooth_fit.mass.sum()
    basis = with_jumps(tuned.basis, problem.terms[rows], smooth_fit, negligible)
    if basis is tuned.basis:
        return tuned
    jumped = Tuned.of(basis, problem, tuned.rows)
    uses_steps = jumped.without_steps is not jumped.penalties
    if not uses_steps:
        return jumped
    left_by_all = jumped.unexplained(jumped.penalties)
    left_by_jumps = jumped.unexplained(jumped.without_steps)
    # Jumps that only patch other fine detail would hide that detail from the standard error, which
    # is widened according to what the steps add to the fit.
    return jumped if left_by_jumps - left_by_all <= LEFT_FOR_STEPS * left_by_jumps else tuned


def _is_nearly_linear(tuned: Tuned, problem: Problem) -> bool:
    """Whether the columns beyond the linear ones explain only a few residual variances."""
    inverse = penalised_inverse(tuned.gram, tuned.penalties[tuned.basis.group_of_column])
    scores = tuned.gram[-1, :-1]
    n_units = _n_effective(problem, tuned.rows)
    variance = (tuned.gram[-1, -1] - scores @ inverse @ scores) / n_units
    return bool(curvature(tuned.gram, inverse, tuned.basis) < SOME_CURVATURE * variance)


def curvature(gram: Floats, inverse: Floats, basis: Basis) -> float:
    """The sum of squares that a fit explains beyond its linear terms, less its penalty."""
    linear = penalised_inverse(gram, np.full(len(basis.group_of_column), np.inf))
    return float(gram[-1, :-1] @ (inverse - linear) @ gram[-1, :-1])


def subsample(problem: Problem, size: int) -> Bools:
    """A mask of all rows, or of a random share of them that holds about ``size`` matches.

    The subsample keeps the tuning of a large regression quick. Rows are picked by a 64-bit hash of
    their labels, so their order does not matter. If too few distinct rows are picked, as with large
    frequency weights, all are kept.
    """
    n_units = problem.n_fitted
    if n_units > size and problem.labels is not None:
        chosen = label_keys(problem.labels, problem.seed) < 2.0**64 * size / n_units
        if np.count_nonzero(chosen & (problem.weights > 0)) > size / 10:
            return chosen
    return np.ones(len(problem.weights), dtype=bool)


def _n_events(problem: Problem, rows: Ints) -> float:
    """The units in these rows with a two-valued outcome's rarer value; else infinity."""
    outcome = problem.original[rows]
    counts = problem.counts[rows]
    is_high = outcome > outcome.min()
    if (outcome[is_high] != outcome.max()).any():
        return np.inf
    return float(min(counts[is_high].sum(), counts[~is_high].sum()))


def within_strata(problem: Problem, rows: Ints) -> Floats:
    """Every row's outcome less its stratum's mean, and less any random slopes of its stratum.

    This is the within transformation of a fixed-effects regression. The weighted means and the
    slopes are estimated from ``rows``. Without strata the outcome is returned as it is.
    """
    if problem.strata is None:
        return problem.outcome
    mass = problem.weights[rows] * problem.counts[rows]
    strata = problem.strata
    n_strata = strata.max() + 1
    totals = sum_by(strata[rows], mass * problem.outcome[rows], n_strata)
    means = ratio(totals, sum_by(strata[rows], mass, n_strata))
    centred = problem.outcome - means[strata]
    if problem.varying is None:
        return centred
    return centred - RandomSlopes.of(problem, rows, strata).fitted(centred)


def _n_effective(problem: Problem, rows: Ints) -> float:
    """The effective number of units in these rows, less what the strata's intercepts take.

    The problem's weights w already sum to Kish's effective sample size. An intercept takes its
    stratum's Σ w² / Σ w. One unit is added back, since the constant is counted among the linear
    terms.
    """
    weights = problem.weights[rows]
    mass = weights * problem.counts[rows]
    if problem.strata is None:
        return float(mass.sum())
    strata = problem.strata[rows]
    return float(mass.sum() + 1 - ratio(sum_by(strata, mass * weights), sum_by(strata, mass)).sum())


def cross_products(basis: Basis, problem: Problem, rows: Ints) -> tuple[Series, Floats]:
    """The basis's columns within strata, and their weighted cross-products over ``rows``.

    The cross-products have the outcome as their last row and column. Each stratum's mean, and any
    random slopes, are partialled out first. Random slopes are penalised, so their penalty is added
    to the cross-products, as in Henderson's mixed-model equations.
    """
    series = Series(basis, basis.width, problem.terms)
    mass = problem.weights[rows] * problem.counts[rows]
    penalty = np.zeros(1)
    if problem.strata is not None:
        series = series.within(problem.strata, rows, mass)
    if problem.varying is not None and series.strata is not None:
        slopes = RandomSlopes.of(problem, rows, series.strata)
        series, penalty = slopes.taken_from(series, problem.outcome)
    return series, series.gram(rows, mass, within_strata(problem, rows)) + penalty
