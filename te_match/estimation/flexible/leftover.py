"""What a penalised fit leaves of the outcome, for judging further columns without a refit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from te_match.common.arrays import Floats, Ints, dot, ratio
from te_match.estimation.flexible.constants import FEWEST_BESIDE_A_CUT, LEAST_NEW_VARIANCE

# While earlier columns leave each this share of its sum of squares, Cholesky's method is accurate.
_CLEARLY_NEW = 1e-5


@dataclass(frozen=True, eq=False)
class Leftover:
    mass: Floats
    counts: Floats
    residuals: Floats
    # The fit of a column is ((mass * column) @ directions) @ directions.T.
    directions: Floats

    @classmethod
    def of(
        cls, z: Floats, penalties: Floats, outcome: Floats, mass: Floats, counts: Floats
    ) -> "Leftover":
        """After a ridge regression on a constant and the columns of z."""
        z = np.column_stack([np.ones(len(z)), z])
        directions = _orthonormal(z, np.sqrt(mass)[:, None], np.r_[0, penalties])
        return cls(mass, counts, outcome - directions @ ((mass * outcome) @ directions), directions)

    @cached_property
    def variance(self) -> float:
        return dot(self.mass, self.residuals**2) / self.mass.sum()

    @property
    def edf(self) -> float:
        return float(np.einsum("i,ij,ij->", self.mass, self.directions, self.directions))

    def unexplained(self, columns: Floats) -> Floats:
        return columns - ((self.mass * columns) @ self.directions) @ self.directions.T

    def cross_products(self, columns: Floats) -> tuple[Floats, Floats]:
        """Those of what the fit leaves of these rows: with the rows, and with the outcome."""
        weighted = self.mass * columns
        fitted = weighted @ self.directions
        return weighted @ columns.T - fitted @ fitted.T, weighted @ self.residuals

    def adding(self, column: Floats) -> tuple["Leftover", float]:
        """With one more column, and its squared z by the larger of robust and plain errors."""
        new = self.unexplained(column)
        size = np.sqrt(dot(self.mass * column, new))
        new, slope = new / size, dot(self.mass * column, self.residuals) / size
        directions = np.column_stack([self.directions, new])
        after = replace(self, residuals=self.residuals - slope * new, directions=directions)
        squares = (self.mass * new) ** 2 / self.counts
        plain = max(after.variance, 1e-12 * self.variance) * squares.sum()
        return after, slope**2 / max(dot(squares, after.residuals**2), plain)

    def split_gains(self, rows: Ints, ends: Ints) -> Floats:
        """The plain squared z of a dummy for ``rows`` up to each end, and of one for the rest.

        It is 0 where the dummy parts off only a few of ``rows``, or the fit nearly holds it.
        """
        sums = _running_sums(self._summands, rows, np.r_[0, ends + 1, len(rows)])
        before, whole = sums[:-1], sums[-1]
        n_units, mass, scores = np.stack([before[:, :3].T, (whole[:3] - before[:, :3]).T], axis=1)
        fitted, all_fitted = before[:, 3:], whole[3:]
        squares = np.einsum("ij,ij->i", fitted, fitted)
        norms = mass - [squares, squares - 2 * (fitted @ all_fitted) + all_fitted @ all_fitted]
        is_new = norms > LEAST_NEW_VARIANCE * mass * (1 - mass / self.mass.sum())
        is_usable = is_new & (n_units.min(axis=0) > FEWEST_BESIDE_A_CUT - 0.5)
        return ratio(scores**2, self.variance * norms * is_usable)

    @cached_property
    def _summands(self) -> Floats:
        weighted = np.column_stack([np.ones(len(self.mass)), self.residuals, self.directions])
        return np.ascontiguousarray(np.column_stack([self.counts, self.mass[:, None] * weighted]))


def _orthonormal(z: Floats, roots: Floats, ridge: Floats) -> Floats:
    """Combinations of z's columns whose weighted and penalised cross-products are the identity."""
    scaled = z * roots
    gram = scaled.T @ scaled + np.diag(ridge)
    root, failed = lapack.dpotrf(gram)
    if not failed and (np.diag(root) ** 2 > _CLEARLY_NEW * np.diag(gram)).all():
        return np.asarray(blas.dtrmm(1.0, lapack.dtrtri(root)[0], z.T, trans_a=True).T)
    # QR is slower, but a search among many columns would magnify the errors of an inverse.
    orthonormal = np.linalg.qr(np.vstack([scaled, np.diag(np.sqrt(ridge))]))[0]
    return np.asarray(orthonormal[: len(z)] / roots)


def _running_sums(values: Floats, rows: Ints, bounds: Ints) -> Floats:
    """The sum of ``values[rows[:bound]]`` for each bound after the first.

    Adding whole rows within short runs is several times faster than ``cumsum`` down the columns.
    """
    size = len(bounds) - 1
    length = int(np.sqrt(size)) + 1
    bounds = np.r_[bounds, np.full(-size % length, len(rows))]
    parts = sparse.csr_matrix((np.ones(len(rows)), rows, bounds), (len(bounds) - 1, len(values)))
    runs = np.asarray(parts @ values).reshape(-1, length, values.shape[1])
    for place in range(1, length):
        runs[:, place] += runs[:, place - 1]
    runs[1:] += np.cumsum(runs[:-1, -1], axis=0)[:, None]
    return runs.reshape(-1, values.shape[1])[:size]
