"""The flexible regression: linear terms, plus curves and interactions under ridge penalties.

Groups that explain nothing drop out, so on linear data the fit is nearly the linear one. Given the
basis and the penalties it is linear in the outcome. Each stratum has an intercept of its own.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from te_match.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.estimation.basis import Basis, Jump, build_basis, is_affordable
from te_match.estimation.jumps import with_jumps
from te_match.estimation.leftover import Leftover
from te_match.estimation.penalties import choose_penalties, penalised_inverse, ridge_of
from te_match.estimation.regression import Fit, Problem, Regression, SeriesFit, Smoother
from te_match.estimation.series import Series
from te_match.matching.lottery import label_keys

# The basis and penalties are chosen on about this many units; the fit itself uses all.
_TUNING_UNITS = 40_000
# Jumps are sought among this many, and kept unless steps still explain this share of the rest.
_SEARCHED_UNITS, _LEFT_FOR_STEPS = 8_000, 0.25
# A jump bends the smooth columns, so none is sought unless they explain this many variances.
_SOME_CURVATURE = 25.0
# What the steps still miss is taken to be this share of what they add to the rest of the basis.
_REMAINDER = 0.6


@dataclass(frozen=True)
class Flexible(Regression):
    title = "flexible"

    # Steps, jumps and products of folds resolve fine detail, and take most of the time.
    in_detail: bool = True

    def fit(self, problem: Problem) -> Fit:
        problem = with_bystanders(problem) if _has_thin_strata(problem) else problem
        # Between equal weights, which are efficient, and K, which fits best where it matters.
        weights, counts = np.sqrt(problem.weights), problem.counts
        weights *= dot(counts, weights) / dot(counts, weights**2)
        problem, rows = problem._replace(weights=weights), np.flatnonzero(weights)
        outcome, chosen = _within_strata(problem, rows), _share_of(problem, _TUNING_UNITS)
        tuned = _Tuned.of(self._basis(problem, outcome, chosen), problem, rows[chosen[rows]])
        if self.in_detail:
            tuned = _with_jumps(tuned, problem)
        basis, tuned_on, series, gram, penalties, coarse = tuned

        in_use = np.isfinite(np.minimum(penalties, coarse))
        kept = np.r_[np.ones(basis.n_linear, dtype=bool), in_use[basis.owners], True]
        basis = replace(basis, groups=tuple(itertools.compress(basis.groups, in_use)))
        if len(tuned_on) < len(rows):
            series, gram = _cross_products(basis, problem, rows)
        else:
            series, gram = series.narrowed(basis, kept[:-1]), gram[np.ix_(kept, kept)]
        inverse = penalised_inverse(gram, penalties[in_use][basis.owners])
        remainder = None
        if coarse is not penalties:
            gain = inverse - penalised_inverse(gram, coarse[in_use][basis.owners])
            remainder = Smoother.of(series, problem, _REMAINDER * gain, gram)
        fit = SeriesFit.of(Smoother.of(series, problem, inverse, gram), gram, basis.span)
        return replace(
            fit,
            predictions=fit.predictions + (problem.outcome - outcome),
            curvature=_curvature(gram, inverse, basis),
            remainder=remainder,
        )

    def _basis(self, problem: Problem, outcome: Floats, chosen: Bools) -> Basis:
        weights, counts = problem.weights, problem.counts
        seen = np.flatnonzero(chosen & ((weights > 0) | (problem.targets > 0)))
        return build_basis(
            problem.span(),
            problem.terms if len(seen) == len(chosen) else problem.terms[seen],
            outcome[seen],
            counts[seen],
            (weights**2 * counts)[seen],
            (problem.targets * counts)[seen],
            in_detail=self.in_detail,
        )


class _Tuned(NamedTuple):
    """The groups that some rows can support, with their penalties."""

    basis: Basis
    rows: Ints
    series: Series
    gram: Floats
    penalties: Floats
    # Those of the fit without steps.
    coarse: Floats

    @classmethod
    def of(cls, basis: Basis, problem: Problem, rows: Ints) -> "_Tuned":
        matches = np.flatnonzero(problem.weights)
        sizes = _n_effective(problem, rows) - basis.n_linear, _n_events(problem, matches)
        basis = replace(basis, groups=tuple(g for g in basis.groups if is_affordable(g, *sizes)))
        series, gram = _cross_products(basis, problem, rows)
        penalties = choose_penalties(basis, gram, *sizes, problem.counts[matches].sum())
        return cls(basis, rows, series, gram, *penalties)

    def leftover(self, problem: Problem, penalties: Floats) -> Leftover:
        # In powers of 2, so that their last digits cannot sway the search.
        ridge = np.exp2(np.log2(ridge_of(self.gram, penalties[self.basis.owners])).round())
        live, rows = np.flatnonzero(np.isfinite(ridge))[1:], self.rows
        z = np.vstack([z[:, live] for _, z in self.series.blocks(rows)])
        mass, outcome = problem.weights * problem.counts, _within_strata(problem, rows)
        return Leftover.of(z, ridge[live], outcome[rows], mass[rows], problem.counts[rows])


def _with_jumps(tuned: _Tuned, problem: Problem) -> _Tuned:
    matches = np.flatnonzero(problem.weights)
    rows = matches[_share_of(problem, _SEARCHED_UNITS)[matches]]
    sizes = _n_effective(problem, rows) - tuned.basis.n_linear, _n_events(problem, matches)
    if not tuned.basis.axes or not is_affordable(Jump(()), *sizes):
        return tuned
    inverse = penalised_inverse(tuned.gram, tuned.penalties[tuned.basis.owners])
    scores, n_units = tuned.gram[-1, :-1], _n_effective(problem, tuned.rows)
    variance = (tuned.gram[-1, -1] - scores @ inverse @ scores) / n_units
    if _curvature(tuned.gram, inverse, tuned.basis) < _SOME_CURVATURE * variance:
        return tuned
    searched = tuned if len(rows) == len(tuned.rows) else _Tuned.of(tuned.basis, problem, rows)
    left = searched.leftover(problem, searched.coarse)
    negligible = 1e-6 * searched.gram[-1, -1] / left.mass.sum()
    basis = with_jumps(tuned.basis, problem.terms[rows], left, negligible)
    if basis is tuned.basis:
        return tuned
    jumped = _Tuned.of(basis, problem, tuned.rows)
    fine, coarse = (jumped.leftover(problem, p).variance for p in (jumped.penalties, jumped.coarse))
    # Jumps that only patch other fine detail would hide it from the allowance for bias.
    return jumped if coarse - fine <= _LEFT_FOR_STEPS * coarse else tuned


def _curvature(gram: Floats, inverse: Floats, basis: Basis) -> float:
    linear = penalised_inverse(gram, np.full(len(basis.owners), np.inf))
    return float(gram[-1, :-1] @ (inverse - linear) @ gram[-1, :-1])


def with_bystanders(problem: Problem) -> Problem:
    """Let unmatched units within the matches' ranges lend precision, but not outweigh them."""
    is_match, terms = problem.weights > 0, problem.terms
    low, high = terms[is_match].min(axis=0), terms[is_match].max(axis=0)
    bystanders = problem.pool & ~is_match & ((low <= terms) & (terms <= high)).all(axis=1)
    if problem.strata is not None:
        bystanders &= np.isin(problem.strata, problem.strata[is_match])
    if not bystanders.any():
        return problem
    # The fit weights by the roots.
    roots = dot(problem.counts, np.sqrt(problem.weights))
    root = roots / max(problem.counts[bystanders].sum(), 1.5 * problem.counts[is_match].sum())
    return problem._replace(weights=problem.weights + root**2 * bystanders)


def _has_thin_strata(problem: Problem) -> bool:
    """Whether the strata's intercepts would use up a quarter of the matches."""
    if problem.strata is None:
        return False
    rows = np.flatnonzero(problem.weights)
    return bool(
        4 * np.count_nonzero(np.bincount(problem.strata[rows])) > problem.counts[rows].sum()
    )


def _share_of(problem: Problem, size: int) -> Bools:
    """All rows, or a share with about so many matches, picked by label to be free of row order."""
    n_units = problem.counts[problem.weights > 0].sum()
    if n_units > size and problem.labels is not None:
        chosen = label_keys(problem.labels, problem.seed) < 2.0**64 * size / n_units
        if np.count_nonzero(problem.weights[chosen]) > size / 10:
            return chosen
    return np.ones(len(problem.weights), dtype=bool)


def _n_events(problem: Problem, rows: Ints) -> float:
    """For a 0/1 outcome, the units with the rarer value, which bound what can be learned."""
    outcome, counts = problem.original[rows], problem.counts[rows]
    if ((outcome != 0) & (outcome != 1)).any():
        return np.inf
    return min(dot(counts, outcome), dot(counts, 1 - outcome))


def _within_strata(problem: Problem, rows: Ints) -> Floats:
    """The outcome less its stratum's weighted mean in these rows."""
    if problem.strata is None:
        return problem.outcome
    mass, strata = (problem.weights * problem.counts)[rows], problem.strata
    totals = [sum_by(strata[rows], mass * v, strata.max() + 1) for v in (problem.outcome[rows], 1)]
    return problem.outcome - ratio(*totals)[strata]


def _n_effective(problem: Problem, rows: Ints) -> float:
    """The number of units, allowing for uneven weights and for each stratum's intercept."""
    weights, mass = problem.weights[rows], (problem.weights * problem.counts)[rows]
    if problem.strata is None:
        return float(mass.sum())
    strata = problem.strata[rows]
    return float(mass.sum() + 1 - ratio(sum_by(strata, mass * weights), sum_by(strata, mass)).sum())


def _cross_products(basis: Basis, problem: Problem, rows: Ints) -> tuple[Series, Floats]:
    series = Series(basis, basis.width, problem.terms)
    mass = (problem.weights * problem.counts)[rows]
    if problem.strata is not None:
        series = series.within(problem.strata, rows, mass)
    return series, series.gram(rows, mass, _within_strata(problem, rows))
