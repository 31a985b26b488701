"""A ridge regression's residuals, against which further columns are judged without a refit."""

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
class RidgeResiduals:
    """A ridge regression's residuals, with what it takes to partial its columns out of new ones.

    By the Frisch-Waugh-Lovell theorem, a new column's coefficient needs only its own residual on
    the fit's columns. A row stands for ``counts`` units, whose total weight is its ``mass``.
    """

    mass: Floats
    counts: Floats
    residuals: Floats
    # The regression's columns, orthonormalised under its weights and penalties.
    # The fit of any column is ((mass * column) @ orthonormal) @ orthonormal.T.
    orthonormal: Floats

    @classmethod
    def of(
        cls, z: Floats, penalties: Floats, outcome: Floats, mass: Floats, counts: Floats
    ) -> "RidgeResiduals":
        """Those of the outcome on a constant and the columns of z, each with its ridge penalty."""
        z = np.column_stack([np.ones(len(z)), z])
        orthonormal = _orthonormalised(z, np.sqrt(mass)[:, None], np.r_[0, penalties])
        return cls(
            mass, counts, outcome - orthonormal @ ((mass * outcome) @ orthonormal), orthonormal
        )

    @cached_property
    def variance(self) -> float:
        return dot(self.mass, self.residuals**2) / self.mass.sum()

    @property
    def edf(self) -> float:
        return float(np.einsum("i,ij,ij->", self.mass, self.orthonormal, self.orthonormal))

    def unexplained(self, columns: Floats) -> Floats:
        """The residuals of further variables, a row for each, on the regression's columns."""
        return columns - ((self.mass * columns) @ self.orthonormal) @ self.orthonormal.T

    def cross_products(self, columns: Floats) -> tuple[Floats, Floats]:
        """The normal equations for adding further variables, a row for each, to the regression.

        These are the weighted cross-products of the variables with the fit partialled out, and
        their weighted products with its residuals.
        """
        weighted = self.mass * columns
        fitted = weighted @ self.orthonormal
        return weighted @ columns.T - fitted @ fitted.T, weighted @ self.residuals

    def adding(self, column: Floats) -> tuple["RidgeResiduals", float]:
        """The residuals once this column joins the regression unpenalised, and its squared z.

        This is one step of Gram-Schmidt, so nothing is refitted. The z statistic tests the new
        column's coefficient, to decide whether a jump in the outcome is real. It uses the larger of
        the robust and the homoskedastic variance. A row's ``mass`` is the total weight of its
        ``counts`` units.
        """
        new = self.unexplained(column)
        norm = np.sqrt(dot(self.mass * column, new))
        new = new / norm
        slope = dot(self.mass * column, self.residuals) / norm
        orthonormal = np.column_stack([self.orthonormal, new])
        after = replace(self, residuals=self.residuals - slope * new, orthonormal=orthonormal)
        # The squared weights of each row's outcomes in the slope.
        squared_weights = (self.mass * new) ** 2 / self.counts
        homoskedastic = max(after.variance, 1e-12 * self.variance) * squared_weights.sum()
        robust = dot(squared_weights, after.residuals**2)
        return after, slope**2 / max(robust, homoskedastic)

    def split_gains(self, rows: Ints, ends: Ints) -> Floats:
        """For each way to split some sorted rows in two, the squared z of a dummy for either side.

        These statistics guide the search for jumps in the outcome. ``ends`` are the positions in
        ``rows`` after which to split. The result has a column for each: its first row is for the
        dummy of ``rows`` up to that end, and its second for the dummy of the rest of them. Running
        sums give all of these at once, as in growing a regression tree.

        The statistic is the homoskedastic score test: (Σ weight * residual)² over the residual
        variance and over the dummy's sum of squares that the regression leaves unexplained. It is 0
        where a side has few units, or where the regression's columns already explain nearly all of
        the dummy.
        """
        sums = _running_sums(self._summands, rows, np.r_[0, ends + 1, len(rows)])
        before = sums[:-1]
        whole = sums[-1]
        # The first three columns total the units, the weights and the weighted residuals.
        n_units, mass, scores = np.stack([before[:, :3].T, (whole[:3] - before[:, :3]).T], axis=1)
        # The others are the dummy's coordinates on the regression's orthonormal columns.
        coordinates = before[:, 3:]
        of_whole = whole[3:]
        explained_before = np.einsum("ij,ij->i", coordinates, coordinates)
        explained_after = explained_before - 2 * (coordinates @ of_whole) + of_whole @ of_whole
        unexplained = mass - [explained_before, explained_after]
        is_new = unexplained > LEAST_NEW_VARIANCE * mass * (1 - mass / self.mass.sum())
        is_usable = is_new & (n_units.min(axis=0) > FEWEST_BESIDE_A_CUT - 0.5)
        return ratio(scores**2, self.variance * unexplained * is_usable)

    @cached_property
    def _summands(self) -> Floats:
        """For each row: its count, then its mass times 1, its residual and each of its columns."""
        weighted = np.column_stack([np.ones(len(self.mass)), self.residuals, self.orthonormal])
        return np.ascontiguousarray(np.column_stack([self.counts, self.mass[:, None] * weighted]))


def _orthonormalised(z: Floats, roots: Floats, ridge: Floats) -> Floats:
    """Combinations of z's columns whose weighted and penalised cross-products are the identity.

    ``roots`` is a column of the square roots of the rows' weights, and ``ridge`` has each column's
    penalty. The result is z R⁻¹, where R'R = z'Wz + diag(``ridge``) is the Cholesky factorisation.
    If the columns are nearly collinear, the result comes from a QR decomposition instead.
    """
    scaled = z * roots
    gram = scaled.T @ scaled + np.diag(ridge)
    root, failed = lapack.dpotrf(gram)
    if not failed and (np.diag(root) ** 2 > _CLEARLY_NEW * np.diag(gram)).all():
        return np.asarray(blas.dtrmm(1.0, lapack.dtrtri(root)[0], z.T, trans_a=True).T)
    # QR is slower, but a search among many columns would magnify the errors of an inverse.
    orthonormal = np.linalg.qr(np.vstack([scaled, np.diag(np.sqrt(ridge))]))[0]
    return np.asarray(orthonormal[: len(z)] / roots)


def _running_sums(values: Floats, rows: Ints, bounds: Ints) -> Floats:
    """The column sums of ``values[rows[:bound]]``, a row for each bound after the first.

    ``bounds`` rise from 0 to ``len(rows)``. This is a blocked prefix sum: the segments between
    bounds are totalled, those totals are cumulated within short runs, and each run then gets the
    total of the runs before it. That is several times faster than ``cumsum`` down the columns.
    """
    n_segments = len(bounds) - 1
    run_length = int(np.sqrt(n_segments)) + 1
    # Empty segments fill up the last run.
    bounds = np.r_[bounds, np.full(-n_segments % run_length, len(rows))]
    shape = (len(bounds) - 1, len(values))
    in_segment = sparse.csr_matrix((np.ones(len(rows)), rows, bounds), shape)
    runs = np.asarray(in_segment @ values).reshape(-1, run_length, values.shape[1])
    for place in range(1, run_length):
        runs[:, place] += runs[:, place - 1]
    runs[1:] += np.cumsum(runs[:-1, -1], axis=0)[:, None]
    return runs.reshape(-1, values.shape[1])[:n_segments]
