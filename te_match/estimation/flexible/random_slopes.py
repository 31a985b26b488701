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
    """Combinations of these standardised terms on which the residuals' slopes clearly differ.

    They are scaled so that each slope's penalty is 1.
    """
    assert problem.strata is not None
    strata, mass = problem.strata, problem.weights * problem.counts
    z = _centred(terms[:MOST_RANDOM_TERMS], strata, mass)
    # A stratum's intercept takes up the rest of each residual.
    kept = 1 - ratio(problem.weights, sum_by(strata, mass)[strata])
    variances = ratio((mass * residuals) ** 2 / problem.counts, kept * (kept > 1e-9))
    z = _widest_spreads(z, strata, mass * residuals, variances) @ z
    if not len(z):
        return None
    gram, scores = _grams(z, strata, mass), _totals(z, strata, mass * residuals)
    ridge = _penalties(gram, scores, dot(mass, residuals**2), dot(mass, kept))
    return np.asarray(z.T / np.sqrt(UNDERSMOOTHING * ridge))


@dataclass(frozen=True, eq=False)
class RandomSlopes:
    """A ridge regression within each stratum."""

    # A row for each direction, centred within strata.
    z: Floats
    strata: Ints
    weights: Floats
    counts: Floats
    # For each stratum, the inverse of its penalised cross-products.
    inverses: Floats

    @classmethod
    def of(cls, problem: Problem, rows: Ints, strata: Ints) -> "RandomSlopes":
        """Fitted on these rows."""
        assert problem.varying is not None
        weights = sum_by(rows, problem.weights[rows], len(strata))
        z = _centred(problem.varying.T, strata, weights * problem.counts)
        inverses = np.linalg.inv(_grams(z, strata, weights * problem.counts) + np.eye(len(z)))
        return cls(z, strata, weights, problem.counts, np.asarray(inverses, float))

    def taken_from(self, series: Series, outcome: Floats) -> tuple[Series, Floats]:
        """The series less its own such slopes, and their penalty in its cross-products."""
        rows, mass = np.flatnonzero(self.weights), self.weights * self.counts
        totals = np.zeros((len(self.z), len(self.inverses), series.width + 1))
        for values, total in zip(self.z, totals, strict=True):
            total[:, -1] = sum_by(self.strata, mass * values * outcome)
            for names, sums in series.group_totals(self.strata, rows, (mass * values)[rows]):
                total[names, :-1] = sums
        slopes = np.einsum("sij,jsk->isk", self.inverses, totals)
        penalty = np.tensordot(slopes, slopes, axes=([0, 1], [0, 1]))
        return replace(series, along=self.z, slopes=slopes[..., :-1]), penalty

    def fitted(self, values: Floats) -> Floats:
        return self._solved(self.weights * self.counts * values)

    def implied_weights(self, contrast: Floats) -> Floats:
        return self.weights * self._solved(contrast)

    def leverage(self, group: Ints | None) -> Floats:
        if group is None:
            return self.weights * self._squares(self.z.T, self.strata)
        mass, n_strata = self.weights * self.counts, len(self.inverses)
        parts, part = np.unique(group * n_strata + self.strata, return_inverse=True)
        squares = self._squares(_totals(self.z, part, mass), parts % n_strata)
        return ratio(sum_by(parts // n_strata, squares), sum_by(group, mass))[group]

    def _solved(self, amounts: Floats) -> Floats:
        slopes = np.einsum("sij,sj->si", self.inverses, _totals(self.z, self.strata, amounts))
        return np.asarray(np.einsum("in,ni->n", self.z, slopes[self.strata]))

    def _squares(self, z: Floats, strata: Ints) -> Floats:
        parts = (np.einsum("nj,nj->n", self.inverses[strata, k], z) for k in range(z.shape[1]))
        return sum((part * z[:, k] for k, part in enumerate(parts)), np.zeros(len(z)))


def _centred(z: Floats, strata: Ints, mass: Floats) -> Floats:
    sizes = sum_by(strata, mass)
    return np.array([row - ratio(sum_by(strata, mass * row), sizes)[strata] for row in z])


def _grams(z: Floats, strata: Ints, mass: Floats) -> Floats:
    return np.stack([_totals(z, strata, mass * row) for row in z], axis=1)


def _totals(z: Floats, group: Ints, amounts: Floats) -> Floats:
    return np.column_stack([sum_by(group, amounts * row) for row in z])


def _widest_spreads(z: Floats, strata: Ints, scores: Floats, variances: Floats) -> Floats:
    """Combinations of z's rows, along which the strata's scores spread more than noise would."""
    totals = _totals(z, strata, scores)
    directions = np.linalg.eigh(totals.T @ totals - (z * variances) @ z.T)[1].T[::-1]
    directions, evidence = directions[:MOST_RANDOM_DIRECTIONS], []
    for direction in directions:
        excess = (totals @ direction) ** 2 - sum_by(strata, variances * (direction @ z) ** 2)
        evidence.append(excess.sum() / (np.linalg.norm(excess) or np.inf))
    # Once some slopes clearly differ, any that seem to are let in.
    return np.asarray(
        directions[np.array(evidence) > (1 if max(evidence) > CLEAR_RANDOM_SLOPE else np.inf)]
    )


def _penalties(gram: Floats, scores: Floats, squares: float, df_resid: float) -> Floats:
    """One for each direction, by the same fixed point as the basis's groups."""
    variances = np.einsum("sii->i", gram) / df_resid
    ridge = variances
    for _ in range(RANDOM_SLOPE_ROUNDS):
        inverses = np.linalg.inv(gram + np.diag(ridge))
        slopes = np.einsum("sij,sj->si", inverses, scores)
        edf = len(gram) - ridge * np.einsum("sii->i", inverses)
        left = max(squares - np.sum(slopes * (scores + ridge * slopes)), 0)
        noise = left / max(df_resid - edf.sum(), 1)
        ridge = np.maximum(noise * edf / (slopes**2).sum(axis=0), 1e-3 * variances)
    return np.asarray(ridge)
