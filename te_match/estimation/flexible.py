"""The flexible regression: linear terms, plus curves and interactions under ridge penalties.

Each group g of the basis has its own penalty, which restricted maximum likelihood chooses through
MacKay's fixed point λ_g = σ² edf_g / |β_g|². Groups that explain nothing drop out, so on linear
data the fit is nearly the linear one. Given the basis and penalties it is linear in the outcome.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from te_match.arrays import Bools, Floats, Ints, dot, inverse_of, ratio, sum_by
from te_match.estimation.basis import EVENTS_TO_TUNE, Basis, Curve, Steps, affordable, build_basis
from te_match.estimation.regression import Fit, Problem, Regression, SeriesFit
from te_match.estimation.series import Series
from te_match.matching.lottery import label_keys
from te_match.span import standardise

# The basis and penalties are chosen on about this many units; the fit itself uses all.
_TUNING_UNITS = 40_000
_ROUNDS = 10
# Penalties as multiples of a group's variance: at the start, and at the least.
_FIRST_PENALTY, _LEAST_PENALTY = 10.0, 1e-3
_IDLE_FREEDOM = 0.1
# A probability must bend along its index, even where events are too few to show it. That curve's
# penalty is at most this over the events' share: a prior that a rare event's chance bends by
# about its own size, and a common one's no more.
_LINK_PENALTY, _RARE = 7.5, 0.075
# A group is charged this many further degrees of freedom, so that noise seldom keeps it in.
_SCEPTICISM = 0.5
# Bias matters more in an average than in a prediction, so the best predictor's penalty is halved.
_UNDERSMOOTHING = 0.5
# What the steps still miss is taken to be this share of what they add to the rest of the basis.
_REMAINDER = 0.6


@dataclass(frozen=True)
class Flexible(Regression):
    title = "flexible"

    # Steps resolve fine detail, and take most of the time.
    with_steps: bool = True

    def fit(self, problem: Problem) -> Fit:
        # Between equal weights, which are efficient, and K, which fits best where it matters.
        weights, counts = np.sqrt(problem.weights), problem.counts
        weights *= dot(counts, weights) / dot(counts, weights**2)
        problem, rows = problem._replace(weights=weights), np.flatnonzero(weights)
        mass = (weights * counts)[rows]
        span = standardise(problem.terms[rows], mass / mass.min()).span
        chosen = _tuning_rows(problem)
        seen = np.flatnonzero(chosen & ((weights > 0) | (problem.targets > 0)))
        basis = build_basis(
            span,
            problem.terms[seen],
            _within_strata(problem, rows)[seen],
            (weights**2 * counts)[seen],
            (problem.targets * counts)[seen],
            with_steps=self.with_steps,
        )
        tuned_on = rows[chosen[rows]]
        n_spare = _n_effective(problem, tuned_on) - basis.n_linear
        n_events = _n_events(problem, rows)
        basis = affordable(basis, n_spare, n_events)
        series, gram = _cross_products(basis, problem, tuned_on)
        owner = np.repeat(np.arange(len(basis.groups)), [group.width for group in basis.groups])
        is_step = np.array([isinstance(group, Steps) for group in basis.groups], dtype=bool)
        is_tuned = np.full(len(is_step), n_events >= EVENTS_TO_TUNE)
        penalties = _penalties(gram, owner, n_spare, is_tuned)
        coarse = None
        if np.isfinite(penalties[is_step]).any():
            coarse = _penalties(gram, owner, n_spare, ~is_step)

        if 0 < n_events < np.inf:
            is_link = [isinstance(group, Curve) and group.is_link for group in basis.groups]
            ceiling = np.where(
                is_link, _LINK_PENALTY / min(n_events / counts[rows].sum(), _RARE), np.inf
            )
            penalties = np.minimum(penalties, ceiling)
            coarse = None if coarse is None else np.minimum(coarse, ceiling)
        in_use = np.isfinite(penalties if coarse is None else np.minimum(penalties, coarse))
        kept = np.r_[np.ones(basis.n_linear, dtype=bool), in_use[owner], True]
        basis = replace(basis, groups=tuple(itertools.compress(basis.groups, in_use)))
        if len(tuned_on) < len(rows):
            series, gram = _cross_products(basis, problem, rows)
        else:
            series, gram = series.narrowed(basis, kept[:-1]), gram[np.ix_(kept, kept)]
        owner = owner[in_use[owner]]
        inverse = _penalised_inverse(gram, penalties[owner])
        fit = SeriesFit.of(series, problem, inverse, gram, span)
        if coarse is not None:
            gain = _REMAINDER * (inverse - _penalised_inverse(gram, coarse[owner]))
            fit = replace(fit, remainder=SeriesFit.of(series, problem, gain, gram, span))
        if problem.strata is None:
            return fit
        levels = problem.outcome - _within_strata(problem, rows)
        return replace(fit, predictions=fit.predictions + levels)


def _tuning_rows(problem: Problem) -> Bools:
    """All rows, or a share picked by label so that their order does not matter."""
    n_units = problem.counts[problem.weights > 0].sum()
    if n_units > _TUNING_UNITS and problem.labels is not None:
        chosen = label_keys(problem.labels, problem.seed) < 2.0**64 * _TUNING_UNITS / n_units
        if np.count_nonzero(problem.weights[chosen]) > _TUNING_UNITS / 10:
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
    series, mass = (
        Series(basis, basis.width, problem.terms),
        (problem.weights * problem.counts)[rows],
    )
    if problem.strata is not None:
        series = series.within(problem.strata, rows, mass)
    return series, series.gram(rows, mass, _within_strata(problem, rows))


def _penalised_inverse(gram: Floats, penalties: Floats) -> Floats:
    """G⁻¹, with rows and columns of 0 where the penalty is infinite."""
    size, n_linear = len(gram) - 1, len(gram) - 1 - len(penalties)
    diagonal = np.r_[_trace_of_ridge(gram, n_linear), _UNDERSMOOTHING * penalties]
    live = np.ix_(*[np.isfinite(diagonal)] * 2)
    inverse = np.zeros((size, size))
    inverse[live] = inverse_of(gram[live] + np.diag(diagonal[np.isfinite(diagonal)]))
    return inverse


def _trace_of_ridge(gram: Floats, n_linear: int) -> Floats:
    """Within strata, the constant and any term that the strata determine are 0."""
    return np.full(n_linear, 1e-11 * max(np.diag(gram)[:n_linear].max(), 1.0))


def _penalties(gram: Floats, owner: Ints, n_spare: float, allowed: Bools) -> Floats:
    """Each group's penalty; infinite for one that is not allowed or not needed."""
    n_groups, n_linear = len(allowed), len(gram) - 1 - len(owner)
    if not allowed.any():
        return np.full(n_groups, np.inf)
    # What the linear terms leave of the other columns and of the outcome.
    linear = gram[:n_linear, :n_linear] + np.diag(_trace_of_ridge(gram, n_linear))
    across = gram[:n_linear, n_linear:]
    rest = gram[n_linear:, n_linear:] - across.T @ np.linalg.solve(linear, across)
    variances = sum_by(owner, np.diag(rest)[:-1], n_groups) / n_spare
    is_noise = rest[-1, -1] <= 1e-9 * gram[-1, -1]
    penalties = np.where(
        allowed & (variances > 1e-7) & ~is_noise, _FIRST_PENALTY * variances, np.inf
    )
    for turn in range(_ROUNDS):
        columns = np.flatnonzero(np.isfinite(penalties[owner]))
        if not len(columns):
            break
        group, scores = owner[columns], rest[columns, -1]
        ridge = penalties[group]
        root = lapack.dpotrf(rest[columns][:, columns] + np.diag(ridge), lower=1)[0]
        half = lapack.dtrtri(root, lower=1)[0]
        coefficients = (half @ scores) @ half
        freedom = sum_by(group, 1 - ridge * np.einsum("ij,ij->j", half, half), n_groups)
        sizes = sum_by(group, coefficients**2, n_groups)
        squares = rest[-1, -1] - coefficients @ (scores + ridge * coefficients)
        noise = max(squares, 0) / max(n_spare - freedom.sum(), 1)
        updated = np.maximum(
            ratio(noise * (freedom + _SCEPTICISM), sizes), _LEAST_PENALTY * variances
        )
        is_idle = (sizes == 0) | ((freedom < _IDLE_FREEDOM) & (updated > penalties) & (turn > 0))
        penalties = np.where(is_idle, np.inf, updated)
    return penalties
