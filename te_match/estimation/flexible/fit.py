"""The flexible regression: linear terms, plus curves and interactions under ridge penalties.

Groups that explain nothing drop out, so on linear data the fit is nearly the linear one. Given the
basis and the penalties it is linear in the outcome. Each stratum has an intercept of its own,
and slopes of its own where the data call for them.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.estimation.flexible.basis import Basis, Modifiers, Slopes, build_basis
from te_match.estimation.flexible.constants import MOST_LEVELS, STILL_MISSED, TUNING_UNITS
from te_match.estimation.flexible.penalties import penalised_inverse
from te_match.estimation.flexible.random_slopes import RandomSlopes, varying_directions
from te_match.estimation.flexible.strata import with_varying_slopes
from te_match.estimation.flexible.tuning import (
    Tuned,
    cross_products,
    curvature,
    retuned_with_jumps,
    subsample,
    within_strata,
)
from te_match.estimation.regression import Problem, Regression, SeriesFit, Smoother


@dataclass(frozen=True, eq=False)
class FlexibleFit(SeriesFit):
    """A fitted flexible regression: a ridge regression on a basis, plus any random slopes."""

    basis: Basis
    # The weighted cross-products of the basis's columns and, last, the outcome.
    gram: Floats
    random_slopes: RandomSlopes | None

    def fitted(self, values: Floats) -> Floats:
        """Every row's prediction if ``values`` were the outcome, with the same basis and penalties.

        This applies the fit's smoother matrix to ``values``: the ridge regression on the basis,
        plus each stratum's weighted mean, plus any random slopes of the strata.
        """
        smoother = self.smoother
        series = self.smoother.series
        mass = smoother.weights * smoother.counts
        fitted = series.times(smoother.inverse @ series.total(mass * values))
        if series.strata is None:
            return fitted
        levels = ratio(sum_by(series.strata, mass * values), sum_by(series.strata, mass))
        fitted += levels[series.strata]
        return fitted if self.random_slopes is None else fitted + self.random_slopes.fitted(values)

    def prior_variance(self, contrast: Floats, residuals: Floats) -> float:
        """The expected squared bias that the penalties cause in Σ ``contrast`` * predictions.

        The standard error is widened to allow for this bias. A ridge penalty Λ stands for a prior
        on the coefficients with the variances σ² / Λ, where σ² is the weighted mean square of the
        ``residuals``. Under that prior the expected squared bias is σ² u'Λu (Wahba 1983). Here u =
        G⁻¹ Z' contrast and G = Z'WZ + Λ, for the basis's columns Z and the weights W.
        """
        smoother = self.smoother
        totals = smoother.series.total(contrast)
        mass = smoother.weights * smoother.counts
        u = smoother.inverse @ totals
        residual_variance = dot(mass, residuals**2) / mass.sum()
        # u'Λu = u'Gu - u'Z'WZu, and Gu is the totals.
        return max(residual_variance * float(totals @ u - u @ self.gram[:-1, :-1] @ u), 0.0)

    def implied_weights(self, contrast: Floats) -> Floats:
        common = super().implied_weights(contrast)
        by_stratum = self.random_slopes
        return common if by_stratum is None else common + by_stratum.implied_weights(contrast)

    def leverage(self, group: Ints | None = None) -> Floats:
        common = super().leverage(group)
        by_stratum = self.random_slopes
        return common if by_stratum is None else common + by_stratum.leverage(group)


@dataclass(frozen=True)
class Flexible(Regression):
    """``bias_model="flexible"``: a ridge regression on curves, interactions and jumps."""

    title = "flexible"
    judges_own_bias = True

    # Steps, jumps and products of magnitudes resolve fine detail, and take most of the time.
    in_detail: bool = True
    # If the rows come from both arms, the term that tells them apart.
    arm_column: int | None = None
    # The curves, products and jumps that another fit chose. With these, none is sought afresh.
    proposed: Basis | None = None

    def fit(self, problem: Problem) -> FlexibleFit:
        """The ridge regression of the problem's outcome on curves and interactions of its terms.

        Each match is weighted by the square root of its use K, which is its total weight as a
        match. If the strata's intercepts would use up a large share of the matches' degrees of
        freedom, unmatched units join the fit with a small weight.

        The curves are splines, and ``counts`` are frequency weights. If there are very many strata
        and the residuals show that their slopes differ, the regression is fitted again with random
        slopes.
        """
        problem = with_unmatched_units(problem) if _has_thin_strata(problem) else problem
        # A compromise: equal weights are efficient, but K fits best where the estimate needs it.
        weights = np.sqrt(problem.weights)
        counts = problem.counts
        # They then sum to Kish's effective sample size, which the choice of penalties relies on.
        weights *= dot(counts, weights) / dot(counts, weights**2)
        problem = problem._replace(weights=weights)
        fit = self._fit_basis(problem)
        varying = _varying_directions(fit, problem)
        return fit if varying is None else self._fit_basis(problem._replace(varying=varying))

    def _fit_basis(self, problem: Problem) -> FlexibleFit:
        """The fit for a problem with final weights: choose the columns and penalties, and solve.

        A basis of curves and interactions is built and given its ridge penalties, on a subsample if
        the matches are many. Slopes by stratum and sharp jumps join it where tests find them. The
        coefficients are then estimated from all rows with a weight.
        """
        rows = problem.fitted_rows
        centred_outcome = within_strata(problem, rows)
        chosen = subsample(problem, TUNING_UNITS)
        tuned = Tuned.of(self._basis(problem, centred_outcome, chosen), problem, rows[chosen[rows]])
        tuned, problem = with_varying_slopes(tuned, problem)
        if self.in_detail and self.proposed is None:
            tuned = retuned_with_jumps(tuned, problem)
        return _solved(_on_all_rows(tuned, problem, rows), problem, centred_outcome)

    def _basis(self, problem: Problem, outcome: Floats, chosen: Bools) -> Basis:
        """The curves and interactions on offer to this fit, before penalties choose among them.

        If another fit has proposed some, those are taken, except for that fit's slopes by stratum
        or by arm. Otherwise they are built from those ``chosen`` rows that are matches or that the
        predictions are for. ``outcome`` is the problem's, centred within strata.
        """
        if self.proposed is not None:
            groups = self.proposed.groups
            shared = tuple(group for group in groups if not isinstance(group, Slopes | Modifiers))
            return replace(self.proposed, span=problem.span(), groups=shared)
        weights = problem.weights
        counts = problem.counts
        seen = np.flatnonzero(chosen & ((weights > 0) | (problem.targets > 0)))
        return build_basis(
            problem.span(),
            problem.terms if len(seen) == len(chosen) else problem.terms[seen],
            outcome[seen],
            counts[seen],
            # The weights are proportional to the roots of the matches' use, so squares restore it.
            learn=weights[seen] ** 2 * counts[seen],
            predict=problem.targets[seen] * counts[seen],
            in_detail=self.in_detail,
            arm_column=self.arm_column,
        )


def _on_all_rows(tuned: Tuned, problem: Problem, rows: Ints) -> Tuned:
    """The tuned basis without its unused groups of columns, and with cross-products over ``rows``.

    A group is a set of columns that share one ridge penalty. A group is unused if its ridge penalty
    is infinite both in the full fit and in the fit without steps (steep sigmoid columns). The
    penalties stay as they were tuned. The cross-products are computed afresh only if the tuning saw
    just a subsample of ``rows``.
    """
    in_use = np.isfinite(np.minimum(tuned.penalties, tuned.without_steps))
    basis = replace(tuned.basis, groups=tuple(itertools.compress(tuned.basis.groups, in_use)))
    if len(tuned.rows) < len(rows):
        series, gram = cross_products(basis, problem, rows)
    else:
        # The linear columns, those of the groups in use, and the outcome.
        kept = np.r_[np.ones(basis.n_linear, dtype=bool), in_use[tuned.basis.group_of_column], True]
        series = tuned.series.narrowed(basis, kept[:-1])
        gram = tuned.gram[np.ix_(kept, kept)]
    penalties = tuned.penalties[in_use]
    # A fit that uses no steps is marked by having one and the same array in both fields.
    uses_steps = tuned.without_steps is not tuned.penalties
    without_steps = tuned.without_steps[in_use] if uses_steps else penalties
    return Tuned(basis, rows, series, gram, penalties, without_steps)


def _solved(tuned: Tuned, problem: Problem, centred_outcome: Floats) -> FlexibleFit:
    """The ridge regression on a tuned basis, with a prediction for every row.

    ``centred_outcome`` is the outcome less the strata's means and random slopes, which are added
    back to the predictions. If the basis uses steps (steep sigmoids), the fit also carries a
    remainder: an estimate of the detail that the fit still misses, taken to be a fixed share of
    what the steps add to the predictions. The remainder is used to judge the bias that is left.
    """
    basis = tuned.basis
    series = tuned.series
    gram = tuned.gram
    inverse = penalised_inverse(gram, tuned.penalties[basis.group_of_column])
    remainder = None
    # These two sets of penalties are one and the same array unless steps are used.
    if tuned.without_steps is not tuned.penalties:
        gain = inverse - penalised_inverse(gram, tuned.without_steps[basis.group_of_column])
        remainder = Smoother.of(series, problem, STILL_MISSED * gain, gram)
    smoother = Smoother.of(series, problem, inverse, gram)
    random_slopes = None
    edf = smoother.edf(gram)
    if problem.varying is not None and series.strata is not None:
        random_slopes = RandomSlopes.of(problem, tuned.rows, series.strata)
        edf += dot(problem.counts, random_slopes.leverage(None))
    return FlexibleFit(
        smoother.at() + (problem.outcome - centred_outcome),
        smoother,
        basis,
        gram,
        random_slopes,
        span=basis.span,
        edf=edf,
        curvature=curvature(gram, inverse, basis),
        remainder=remainder,
    )


def with_unmatched_units(problem: Problem) -> Problem:
    """The regression problem with a weight for the arm's unmatched units too, for precision.

    Only units within the matches' range of every term, and in a stratum with matches, get a weight,
    and they all get the same weight. The fit weights by square roots, and on that scale the
    unmatched units together weigh no more than the matches, and each at most two thirds of the
    average match.
    """
    is_match = problem.weights > 0
    terms = problem.terms
    low = terms[is_match].min(axis=0)
    high = terms[is_match].max(axis=0)
    unmatched = problem.reservoir & ~is_match & ((low <= terms) & (terms <= high)).all(axis=1)
    if problem.strata is not None:
        unmatched &= np.isin(problem.strata, problem.strata[is_match])
    if not unmatched.any():
        return problem
    total_root = dot(problem.counts, np.sqrt(problem.weights))
    root = total_root / max(problem.counts[unmatched].sum(), 1.5 * problem.counts[is_match].sum())
    return problem._replace(weights=problem.weights + root**2 * unmatched)


def _varying_directions(fit: FlexibleFit, problem: Problem) -> Floats | None:
    """The combinations of the terms on which strata should get random slopes, a column for each.

    The combinations are sought in the residuals of ``fit``. The result is None if the strata are
    few enough to have had columns of their own in the fit's basis, if the fit has no terms or is
    exact, or if no slopes clearly differ.
    """
    if _n_strata(problem) <= MOST_LEVELS or not fit.basis.axes:
        return None
    residuals = problem.outcome - fit.predictions
    if dot(problem.weights * problem.counts, residuals**2) <= 1e-9 * fit.gram[-1, -1]:
        return None
    columns = [axis.column for axis in fit.basis.axes]
    terms = fit.basis.span.standardised(problem.terms).T[columns]
    return varying_directions(problem, terms, residuals)


def _n_strata(problem: Problem) -> int:
    """The number of strata with any matches."""
    if problem.strata is None:
        return 0
    return int(np.count_nonzero(np.bincount(problem.strata[problem.fitted_rows])))


def _has_thin_strata(problem: Problem) -> bool:
    """Whether the strata's intercepts would use up a quarter of the matches."""
    return 4 * _n_strata(problem) > problem.n_fitted
