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
    """Groups of slopes that differ between the levels of one factor, with the evidence for them."""

    # The normal score of the clearest test.
    evidence: float
    # Each row's level, or -1 if that is too small for slopes of its own.
    column: Floats
    groups: list[Slopes]


def with_varying_slopes(tuned: Tuned, problem: Problem) -> tuple[Tuned, Problem]:
    """The tuned basis with slopes that differ between strata, and the problem that it then fits.

    This is forward selection among factors: the strata, and each of the exactly matched variables
    whose combinations make the strata. Each round score-tests every remaining factor for unequal
    slopes, and adds the clearest if it passes a Bonferroni threshold. The factor's levels become a
    further column of the problem's terms, and the ridge penalties are chosen again. ``tuned`` (the
    regression's columns with their penalties) and ``problem`` come back unchanged if no test
    passes.
    """
    strata = problem.strata
    # A stand-in, used only to ask whether the sample is large enough for slopes by stratum.
    any_slopes = Slopes(column=0, direction=0, n_levels=1)
    if strata is None or not tuned.basis.axes or not tuned.affords(any_slopes, problem):
        return tuned, problem
    partitions = [strata, *(levels[strata] for levels in problem.exact_levels)]
    numbered = [_large_levels(levels, problem) for levels in partitions]
    # A factor needs two levels with enough matches, and few enough levels for each to get columns.
    factors = [factor for factor in numbered if 0 < factor.max() < MOST_LEVELS]
    directions = _directions(tuned.basis)
    columns_left = MOST_SLOPE_COLUMNS
    critical = -ndtri(FALSE_ALARMS / (max(len(factors), 1) * len(directions)))
    while factors and (tests := _ScoreTests.of(tuned, problem, strata)) is not None:
        proposals = [tests.for_levels(factor, directions, columns_left) for factor in factors]
        best = max(proposals, key=lambda proposal: proposal.evidence)
        if not best.evidence > critical:
            break
        factors = [factor for factor in factors if factor is not best.column]
        columns_left -= sum(group.width for group in best.groups)
        problem = problem._replace(terms=np.column_stack([problem.terms, best.column]))
        basis = replace(tuned.basis, groups=(*tuned.basis.groups, *best.groups))
        tuned = Tuned.of(basis, problem, tuned.rows)
    return tuned, problem


def _large_levels(levels: Ints, problem: Problem) -> Floats:
    """Each row's level, renumbered from 0; -1 if the level has too few matches for a slope."""
    sizes = sum_by(levels, problem.counts * (problem.weights > 0))
    is_large = sizes >= FEWEST_MATCHES
    return np.where(is_large, np.cumsum(is_large) - 1.0, -1.0)[levels]


def _directions(basis: Basis) -> list[int]:
    """The variables on which to test for unequal slopes, as rows of `Basis.directions`.

    Those rows are the terms, then their magnitudes (distances from the centre), then the indexes
    (weighted sums of both). All are tested except the magnitude of a dummy, which is a linear
    function of the dummy itself. The dummies are the terms without a `Curve`.
    """
    n_axes = len(basis.axes)
    curves = [group for group in basis.groups if isinstance(group, Curve)]
    magnitudes = [n_axes + curve.axis for curve in curves if curve.axis < n_axes]
    indexes = 2 * n_axes + np.arange(len(basis.indexes))
    return [*range(n_axes), *magnitudes, *indexes]


class _ScoreTests(NamedTuple):
    """Heteroskedasticity-robust score tests against a tuned fit."""

    tuned: Tuned
    # Where a further column would stand among the terms.
    next_column: int
    # Centred within strata, in the rows that were tuned on.
    directions: Floats
    # Each row's weighted residual, and the estimated variance of that.
    scores: Floats
    variances: Floats

    @classmethod
    def of(cls, tuned: Tuned, problem: Problem, strata: Ints) -> "_ScoreTests | None":
        """The inputs of score tests for unequal slopes; None if the fit leaves nothing to explain.

        For the rows that the fit was tuned on, these inputs are: the variables whose slopes may
        differ (the directions), centred within ``strata``; each row's weighted residual; and that
        residual's variance, estimated by its square with a correction for the leverage of the
        stratum's intercept, as in HC2.
        """
        rows = tuned.rows
        residuals = tuned.residuals(problem)
        strata = strata[rows]
        weights = problem.weights[rows]
        counts = problem.counts[rows]
        mass = weights * counts
        if dot(mass, residuals**2) <= 1e-9 * tuned.gram[-1, -1]:
            return None
        totals = sum_by(strata, mass)
        terms = problem.terms[rows]
        directions = tuned.basis.directions(terms, tuned.basis.place(terms))
        for values in directions:
            values -= ratio(sum_by(strata, mass * values), totals)[strata]
        variances = ratio((mass * residuals) ** 2 / counts, 1 - weights / totals[strata])
        return cls(tuned, terms.shape[1], directions, mass * residuals, variances)

    def for_levels(self, column: Floats, directions: list[int], columns_left: int) -> _Proposal:
        """A proposal to give each level of a factor its own slopes, with its tests' largest z.

        ``column`` has each row's level, from 0, or -1 for none. ``directions`` number the variables
        to test. Each variable makes one group with a column for each level, and the clearest are
        taken until ``columns_left`` are used up. A plain term needs only to be testable, since its
        ridge penalty can still drop it. A magnitude (a term's distance from its centre) or an index
        (a weighted sum) needs a z statistic above `CLEAR_CURVE`. If no group is taken, the
        proposal's evidence is minus infinity.
        """
        levels = column[self.tuned.rows].astype(np.intp)
        n_levels = int(column.max()) + 1
        evidence = np.array(
            [self._evidence_of_unequal_slopes(levels, self.directions[row]) for row in directions]
        )
        n_terms = len(self.tuned.basis.axes)
        groups = []
        # Rounded, so that noise in the last digits cannot reorder equals.
        for test in np.argsort(-evidence.round(6), kind="stable"):
            is_plain_term = directions[test] < n_terms
            if np.isfinite(evidence[test]) and (is_plain_term or evidence[test] > CLEAR_CURVE):
                groups.append(Slopes(self.next_column, directions[test], n_levels))
        groups = groups[: columns_left // n_levels]
        return _Proposal(evidence.max() if groups else -np.inf, column, groups)

    def _evidence_of_unequal_slopes(self, levels: Ints, values: Floats) -> float:
        """The z statistic of a test that the residuals' slope on ``values`` differs between levels.

        Each level has a score, Σ weighted residual * value, with a robust variance. Cochran's Q for
        their heterogeneity is put on the normal scale. Rows whose level is -1 are left out. The
        result is minus infinity if fewer than two levels have a score with any variance.
        """
        totals = sum_by(levels + 1, self.scores * values)[1:]
        variances = sum_by(levels + 1, self.variances * values**2)[1:]
        varies = variances > 1e-12 * self.variances.sum()
        if varies.sum() < 2:
            return -np.inf
        totals = totals[varies]
        variances = variances[varies]
        square = np.sum(totals**2 / variances) - totals.sum() ** 2 / variances.sum()
        return _normal_score(square, len(totals) - 1)


def _normal_score(chi_square: float, df: int) -> float:
    """The normal quantile that a chi-squared statistic corresponds to, by Wilson and Hilferty.

    Unlike a p-value, it does not underflow, so it still ranks very clear tests.
    """
    variance = 2 / (9 * df)
    return float((np.cbrt(chi_square / df) - 1 + variance) / np.sqrt(variance))
