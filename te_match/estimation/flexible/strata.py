"""Let slopes differ between strata, or between the levels of any one exact variable.

Score tests on the residuals propose the groups, so a sample without such slopes seldom pays for
their columns, and the ridge penalties then decide how much of each group stays.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from te_match.common.arrays import Floats, Ints, dot, ratio, sum_by
from te_match.estimation.flexible.basis import Basis, Curve, Slopes
from te_match.estimation.flexible.constants import (
    CLEAR_CURVE,
    FALSE_ALARMS,
    FEWEST_MATCHES,
    MOST_LEVELS,
    MOST_SLOPE_COLUMNS,
)
from te_match.estimation.flexible.tuning import Tuned
from te_match.estimation.regression import Problem


class _Proposal(NamedTuple):
    # The normal score of the clearest test.
    evidence: float
    # Each row's level.
    column: Floats
    groups: list[Slopes]


def with_varying_slopes(tuned: Tuned, problem: Problem) -> tuple[Tuned, Problem]:
    """Add the clearest proposal while there is a clear one, and its column to the terms."""
    strata = problem.strata
    if strata is None or not tuned.basis.axes or not tuned.affords(Slopes(0, 0, 1), problem):
        return tuned, problem
    partitions = [strata, *(levels[strata] for levels in problem.exact_levels)]
    factors = [_large_levels(levels, problem) for levels in partitions]
    columns = [column for column in factors if 0 < column.max() < MOST_LEVELS]
    directions, room = _directions(tuned.basis), MOST_SLOPE_COLUMNS
    critical = -ndtri(FALSE_ALARMS / (max(len(columns), 1) * len(directions)))
    while columns and (scores := _Scores.of(tuned, problem, strata)) is not None:
        proposals = [scores.for_levels(column, directions, room) for column in columns]
        best = max(proposals, key=lambda proposal: proposal.evidence)
        if not best.evidence > critical:
            break
        columns = [column for column in columns if column is not best.column]
        room -= sum(group.width for group in best.groups)
        problem = problem._replace(terms=np.column_stack([problem.terms, best.column]))
        basis = replace(tuned.basis, groups=(*tuned.basis.groups, *best.groups))
        tuned = Tuned.of(basis, problem, tuned.rows)
    return tuned, problem


def _large_levels(levels: Ints, problem: Problem) -> Floats:
    """Number the levels that can have slopes of their own from 0, and give the others -1."""
    sizes = sum_by(levels, problem.counts * (problem.weights > 0))
    is_large = sizes >= FEWEST_MATCHES
    return np.where(is_large, np.cumsum(is_large) - 1.0, -1.0)[levels]


def _directions(basis: Basis) -> list[int]:
    """The rows of `Basis.directions` worth testing: a dummy's magnitude says nothing new."""
    size = len(basis.axes)
    curved = [g.axis for g in basis.groups if isinstance(g, Curve) and g.axis < size]
    return [
        *range(size),
        *(size + axis for axis in curved),
        *2 * size + np.arange(len(basis.indexes)),
    ]


class _Scores(NamedTuple):
    """Heteroskedasticity-robust score tests against a tuned fit."""

    tuned: Tuned
    # Where a further column would stand among the terms.
    place: int
    # Centred within strata, in the rows that were tuned on.
    directions: Floats
    # Each row's weighted residual, and the estimated variance of that.
    scores: Floats
    variances: Floats

    @classmethod
    def of(cls, tuned: Tuned, problem: Problem, strata: Ints) -> "_Scores | None":
        """None if the fit leaves nothing to explain."""
        rows, residuals = tuned.rows, tuned.residuals(problem)
        strata, weights, counts = strata[rows], problem.weights[rows], problem.counts[rows]
        mass = weights * counts
        if dot(mass, residuals**2) <= 1e-9 * tuned.gram[-1, -1]:
            return None
        totals, terms = sum_by(strata, mass), problem.terms[rows]
        directions = tuned.basis.directions(terms, tuned.basis.place(terms))
        for values in directions:
            values -= ratio(sum_by(strata, mass * values), totals)[strata]
        # A stratum's intercept takes up this much of each residual.
        variances = ratio((mass * residuals) ** 2 / counts, 1 - weights / totals[strata])
        return cls(tuned, terms.shape[1], directions, mass * residuals, variances)

    def for_levels(self, column: Floats, directions: list[int], room: int) -> _Proposal:
        """The clearest directions that there is room for."""
        levels, n_levels = column[self.tuned.rows].astype(np.intp), int(column.max()) + 1
        evidence = np.array([self._differences(levels, self.directions[n]) for n in directions])
        size = len(self.tuned.basis.axes)
        groups = [
            Slopes(self.place, directions[n], n_levels)
            for n in np.argsort(-evidence.round(6), kind="stable")
            if np.isfinite(evidence[n]) and (directions[n] < size or evidence[n] > CLEAR_CURVE)
        ][: room // n_levels]
        return _Proposal(evidence.max() if groups else -np.inf, column, groups)

    def _differences(self, levels: Ints, values: Floats) -> float:
        """Cochran's test that all levels have the same slope on these values."""
        totals = sum_by(levels + 1, self.scores * values)[1:]
        variances = sum_by(levels + 1, self.variances * values**2)[1:]
        varies = variances > 1e-12 * self.variances.sum()
        if varies.sum() < 2:
            return -np.inf
        totals, variances = totals[varies], variances[varies]
        square = np.sum(totals**2 / variances) - totals.sum() ** 2 / variances.sum()
        return _normal_score(square, len(totals) - 1)


def _normal_score(chi_square: float, df: int) -> float:
    """Wilson and Hilferty's approximation, which still ranks tests whose p-values underflow."""
    variance = 2 / (9 * df)
    return float((np.cbrt(chi_square / df) - 1 + variance) / np.sqrt(variance))
