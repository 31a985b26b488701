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
    share_of,
    within_strata,
)
from te_match.estimation.regression import Problem, Regression, SeriesFit, Smoother


@dataclass(frozen=True, eq=False)
class FlexibleFit(SeriesFit):
    basis: Basis
    gram: Floats
    own_slopes: RandomSlopes | None

    def fitted(self, values: Floats) -> Floats:
        """Its predictions for another outcome, with nothing chosen afresh."""
        smoother = self.smoother
        series = self.smoother.series
        mass = smoother.weights * smoother.counts
        fitted = series.times(smoother.inverse @ series.total(mass * values))
        if series.strata is None:
            return fitted
        levels = ratio(sum_by(series.strata, mass * values), sum_by(series.strata, mass))
        fitted += levels[series.strata]
        return fitted if self.own_slopes is None else fitted + self.own_slopes.fitted(values)

    def prior_variance(self, contrast: Floats, residuals: Floats) -> float:
        """The expected squared bias that the penalties cause in Σ ``contrast`` * predictions.

        A ridge penalty Λ stands for coefficients with the variances σ² / Λ. Under those it is
        σ² u'Λu, where u = G⁻¹ Z' contrast and G = Z'WZ + Λ (Wahba 1983).
        """
        smoother = self.smoother
        totals = smoother.series.total(contrast)
        mass = smoother.weights * smoother.counts
        u = smoother.inverse @ totals
        noise = dot(mass, residuals**2) / mass.sum()
        return max(noise * float(totals @ u - u @ self.gram[:-1, :-1] @ u), 0.0)

    def implied_weights(self, contrast: Floats) -> Floats:
        common = super().implied_weights(contrast)
        own = self.own_slopes
        return common if own is None else common + own.implied_weights(contrast)

    def leverage(self, group: Ints | None = None) -> Floats:
        common = super().leverage(group)
        own = self.own_slopes
        return common if own is None else common + own.leverage(group)


@dataclass(frozen=True)
class Flexible(Regression):
    title = "flexible"
    judges_own_bias = True

    # Steps, jumps and products of magnitudes resolve fine detail, and take most of the time.
    in_detail: bool = True
    # If the rows come from both arms, the term that tells them apart.
    arm_column: int | None = None
    # The curves, products and jumps that another fit chose. With these, none is sought afresh.
    proposed: Basis | None = None

    def fit(self, problem: Problem) -> FlexibleFit:
        problem = with_unmatched_units(problem) if _has_thin_strata(problem) else problem
        # Between equal weights, which are efficient, and K, which fits best where it matters.
        weights = np.sqrt(problem.weights)
        counts = problem.counts
        weights *= dot(counts, weights) / dot(counts, weights**2)
        problem = problem._replace(weights=weights)
        fit = self._fit_basis(problem)
        varying = _varying_directions(fit, problem)
        return fit if varying is None else self._fit_basis(problem._replace(varying=varying))

    def _fit_basis(self, problem: Problem) -> FlexibleFit:
        rows = np.flatnonzero(problem.weights)
        outcome = within_strata(problem, rows)
        chosen = share_of(problem, TUNING_UNITS)
        tuned = Tuned.of(self._basis(problem, outcome, chosen), problem, rows[chosen[rows]])
        tuned, problem = with_varying_slopes(tuned, problem)
        if self.in_detail and self.proposed is None:
            tuned = retuned_with_jumps(tuned, problem)
        basis, tuned_on, series, gram, penalties, coarse = tuned

        in_use = np.isfinite(np.minimum(penalties, coarse))
        kept = np.r_[np.ones(basis.n_linear, dtype=bool), in_use[basis.owners], True]
        basis = replace(basis, groups=tuple(itertools.compress(basis.groups, in_use)))
        if len(tuned_on) < len(rows):
            series, gram = cross_products(basis, problem, rows)
        else:
            series = series.narrowed(basis, kept[:-1])
            gram = gram[np.ix_(kept, kept)]
        inverse = penalised_inverse(gram, penalties[in_use][basis.owners])
        remainder = None
        if coarse is not penalties:
            gain = inverse - penalised_inverse(gram, coarse[in_use][basis.owners])
            remainder = Smoother.of(series, problem, STILL_MISSED * gain, gram)
        smoother = Smoother.of(series, problem, inverse, gram)
        own_slopes = None
        edf = smoother.edf(gram)
        if problem.varying is not None and series.strata is not None:
            own_slopes = RandomSlopes.of(problem, rows, series.strata)
            edf += dot(problem.counts, own_slopes.leverage(None))
        return FlexibleFit(
            smoother.at() + (problem.outcome - outcome),
            smoother,
            basis,
            gram,
            own_slopes,
            span=basis.span,
            edf=edf,
            curvature=curvature(gram, inverse, basis),
            remainder=remainder,
        )

    def _basis(self, problem: Problem, outcome: Floats, chosen: Bools) -> Basis:
        if self.proposed is not None:
            shared = (g for g in self.proposed.groups if not isinstance(g, Slopes | Modifiers))
            return replace(self.proposed, span=problem.span(), groups=tuple(shared))
        weights = problem.weights
        counts = problem.counts
        seen = np.flatnonzero(chosen & ((weights > 0) | (problem.targets > 0)))
        return build_basis(
            problem.span(),
            problem.terms if len(seen) == len(chosen) else problem.terms[seen],
            outcome[seen],
            counts[seen],
            (weights**2 * counts)[seen],
            (problem.targets * counts)[seen],
            in_detail=self.in_detail,
            arm_column=self.arm_column,
        )


def with_unmatched_units(problem: Problem) -> Problem:
    """Let unmatched units within the matches' ranges lend precision, but not outweigh them."""
    is_match = problem.weights > 0
    terms = problem.terms
    low = terms[is_match].min(axis=0)
    high = terms[is_match].max(axis=0)
    unmatched = problem.reservoir & ~is_match & ((low <= terms) & (terms <= high)).all(axis=1)
    if problem.strata is not None:
        unmatched &= np.isin(problem.strata, problem.strata[is_match])
    if not unmatched.any():
        return problem
    # The fit weights by the roots.
    roots = dot(problem.counts, np.sqrt(problem.weights))
    root = roots / max(problem.counts[unmatched].sum(), 1.5 * problem.counts[is_match].sum())
    return problem._replace(weights=problem.weights + root**2 * unmatched)


def _varying_directions(fit: FlexibleFit, problem: Problem) -> Floats | None:
    if _n_strata(problem) <= MOST_LEVELS or not fit.basis.axes:
        return None
    residuals = problem.outcome - fit.predictions
    if dot(problem.weights * problem.counts, residuals**2) <= 1e-9 * fit.gram[-1, -1]:
        return None
    columns = [axis.column for axis in fit.basis.axes]
    terms = fit.basis.span.standardised(problem.terms).T[columns]
    return varying_directions(problem, terms, residuals)


def _n_strata(problem: Problem) -> int:
    """Those with any matches."""
    if problem.strata is None:
        return 0
    return int(np.count_nonzero(np.bincount(problem.strata[problem.weights > 0])))


def _has_thin_strata(problem: Problem) -> bool:
    """Whether the strata's intercepts would use up a quarter of the matches."""
    return bool(4 * _n_strata(problem) > problem.counts[problem.weights > 0].sum())
