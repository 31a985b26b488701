"""Suit a basis to some rows: the groups they support, any jumps, and the penalties."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, ratio, sum_by
from te_match.estimation.flexible.basis import Basis, Group, Jump, is_affordable
from te_match.estimation.flexible.constants import LEFT_FOR_STEPS, SEARCHED_UNITS, SOME_CURVATURE
from te_match.estimation.flexible.jumps import with_jumps
from te_match.estimation.flexible.leftover import Leftover
from te_match.estimation.flexible.penalties import choose_penalties, penalised_inverse, ridge_of
from te_match.estimation.flexible.random_slopes import RandomSlopes
from te_match.estimation.regression import Problem
from te_match.estimation.series import Series
from te_match.matching.lottery import label_keys


class Tuned(NamedTuple):
    """The groups that some rows can support, with their penalties."""

    basis: Basis
    rows: Ints
    series: Series
    gram: Floats
    penalties: Floats
    # Those of the fit without steps: the same array if it uses none.
    coarse: Floats

    @classmethod
    def of(cls, basis: Basis, problem: Problem, rows: Ints) -> "Tuned":
        matches = np.flatnonzero(problem.weights)
        sizes = _n_effective(problem, rows) - basis.n_linear, _n_events(problem, matches)
        basis = replace(basis, groups=tuple(g for g in basis.groups if is_affordable(g, *sizes)))
        series, gram = cross_products(basis, problem, rows)
        penalties = choose_penalties(basis, gram, *sizes, problem.counts[matches].sum())
        return cls(basis, rows, series, gram, *penalties)

    def affords(self, group: Group, problem: Problem) -> bool:
        df_resid = _n_effective(problem, self.rows) - self.basis.n_linear
        return is_affordable(group, df_resid, _n_events(problem, np.flatnonzero(problem.weights)))

    def residuals(self, problem: Problem) -> Floats:
        """Those of the rows that it was tuned on."""
        inverse = penalised_inverse(self.gram, self.penalties[self.basis.owners])
        fitted = self.series.times(inverse @ self.gram[-1, :-1], self.rows)
        return within_strata(problem, self.rows)[self.rows] - fitted

    def leftover(self, problem: Problem, penalties: Floats) -> Leftover:
        ridge = self._rounded_ridge(penalties)
        live, rows = np.flatnonzero(np.isfinite(ridge))[1:], self.rows
        z = np.vstack([z[:, live] for _, z in self.series.blocks(rows)])
        mass, outcome = problem.weights * problem.counts, within_strata(problem, rows)
        return Leftover.of(z, ridge[live], outcome[rows], mass[rows], problem.counts[rows])

    def unexplained(self, penalties: Floats) -> float:
        """The residual sum of squares."""
        ridge = self._rounded_ridge(penalties)
        live = np.flatnonzero(np.isfinite(ridge))
        gram, scores = self.gram[np.ix_(live, live)], self.gram[-1, live]
        slopes = np.linalg.solve(gram + np.diag(ridge[live]), scores)
        return float(self.gram[-1, -1] - slopes @ (2 * scores - gram @ slopes))

    def _rounded_ridge(self, penalties: Floats) -> Floats:
        # In powers of 2, so that their last digits cannot sway the search.
        return np.exp2(np.log2(ridge_of(self.gram, penalties[self.basis.owners])).round())


def retuned_with_jumps(tuned: Tuned, problem: Problem) -> Tuned:
    """The same if the outcome has no jumps that are worth keeping."""
    matches = np.flatnonzero(problem.weights)
    rows = matches[share_of(problem, SEARCHED_UNITS)[matches]]
    sizes = _n_effective(problem, rows) - tuned.basis.n_linear, _n_events(problem, matches)
    if not tuned.basis.axes or not is_affordable(Jump(()), *sizes):
        return tuned
    inverse = penalised_inverse(tuned.gram, tuned.penalties[tuned.basis.owners])
    scores, n_units = tuned.gram[-1, :-1], _n_effective(problem, tuned.rows)
    variance = (tuned.gram[-1, -1] - scores @ inverse @ scores) / n_units
    if curvature(tuned.gram, inverse, tuned.basis) < SOME_CURVATURE * variance:
        return tuned
    searched = tuned if len(rows) == len(tuned.rows) else Tuned.of(tuned.basis, problem, rows)
    left = searched.leftover(problem, searched.coarse)
    negligible = 1e-6 * searched.gram[-1, -1] / left.mass.sum()
    basis = with_jumps(tuned.basis, problem.terms[rows], left, negligible)
    if basis is tuned.basis:
        return tuned
    jumped = Tuned.of(basis, problem, tuned.rows)
    if jumped.coarse is jumped.penalties:
        return jumped
    fine, coarse = map(jumped.unexplained, (jumped.penalties, jumped.coarse))
    # Jumps that only patch other fine detail would hide it from the allowance for bias.
    return jumped if coarse - fine <= LEFT_FOR_STEPS * coarse else tuned


def curvature(gram: Floats, inverse: Floats, basis: Basis) -> float:
    """The sum of squares that a fit explains beyond its linear terms, less its penalty."""
    linear = penalised_inverse(gram, np.full(len(basis.owners), np.inf))
    return float(gram[-1, :-1] @ (inverse - linear) @ gram[-1, :-1])


def share_of(problem: Problem, size: int) -> Bools:
    """All rows, or a share with about so many matches, picked by label to be free of row order."""
    n_units = problem.counts[problem.weights > 0].sum()
    if n_units > size and problem.labels is not None:
        chosen = label_keys(problem.labels, problem.seed) < 2.0**64 * size / n_units
        if np.count_nonzero(problem.weights[chosen]) > size / 10:
            return chosen
    return np.ones(len(problem.weights), dtype=bool)


def _n_events(problem: Problem, rows: Ints) -> float:
    """For a two-valued outcome, the units with the rarer value, which bound what can be learned."""
    outcome, counts = problem.original[rows], problem.counts[rows]
    is_high = outcome > outcome.min()
    if (outcome[is_high] != outcome.max()).any():
        return np.inf
    return float(min(counts[is_high].sum(), counts[~is_high].sum()))


def within_strata(problem: Problem, rows: Ints) -> Floats:
    """The outcome less its stratum's weighted mean in these rows, and any random slopes."""
    if problem.strata is None:
        return problem.outcome
    mass, strata = (problem.weights * problem.counts)[rows], problem.strata
    totals = [sum_by(strata[rows], mass * v, strata.max() + 1) for v in (problem.outcome[rows], 1)]
    centred = problem.outcome - ratio(*totals)[strata]
    if problem.varying is None:
        return centred
    return centred - RandomSlopes.of(problem, rows, strata).fitted(centred)


def _n_effective(problem: Problem, rows: Ints) -> float:
    """The number of units, allowing for uneven weights and for each stratum's intercept."""
    weights, mass = problem.weights[rows], (problem.weights * problem.counts)[rows]
    if problem.strata is None:
        return float(mass.sum())
    strata = problem.strata[rows]
    return float(mass.sum() + 1 - ratio(sum_by(strata, mass * weights), sum_by(strata, mass)).sum())


def cross_products(basis: Basis, problem: Problem, rows: Ints) -> tuple[Series, Floats]:
    series = Series(basis, basis.width, problem.terms)
    mass, penalty = (problem.weights * problem.counts)[rows], np.zeros(1)
    if problem.strata is not None:
        series = series.within(problem.strata, rows, mass)
    if problem.varying is not None and series.strata is not None:
        slopes = RandomSlopes.of(problem, rows, series.strata)
        series, penalty = slopes.taken_from(series, problem.outcome)
    return series, series.gram(rows, mass, within_strata(problem, rows)) + penalty
