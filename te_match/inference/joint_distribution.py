"""Tests and intervals for several estimates whose covariance is itself estimated."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import Floats, Ints, ratio
from te_match.exceptions import NotApplicableError
from te_match.inference.references import Normal, Student, normal_or_student

# An eigenvalue of a correlation matrix below this is rounding error.
_SINGULAR = 1e-10
# 2 ** 15 directions fix a simultaneous critical value to about 0.002.
_LOG2_DIRECTIONS = 15
# With fewer degrees of freedom, Huynh and Feldt's full correction is too noisy: six groups of three
# normal units then reject in 9% of samples.
_LEAST_CORRECTED_DF = 5


class Wald(NamedTuple):
    """The statistic is χ² if ``df_denominator`` is infinite, and otherwise F."""

    statistic: float
    df_numerator: int
    df_denominator: float
    pvalue: float


@dataclass(frozen=True, eq=False)
class JointDistribution:
    """Estimates that are jointly normal about their targets."""

    values: Floats
    # NaN in the row and column of an estimate without a standard error.
    covariance: Floats
    # Those of each variance; infinite if it counts as known.
    df: Floats
    # How far two variances rest on the same units, from 0 to 1; None if no two do.
    overlap: Floats | None

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Floats:
        correlation = ratio(self.covariance, np.outer(self.std_errors, self.std_errors))
        np.fill_diagonal(correlation, np.where(np.isnan(self.std_errors), np.nan, 1))
        return correlation

    def references(self) -> list[Normal | Student]:
        return list(map(normal_or_student, self.values, self.std_errors, self.df))

    def take(self, which: Ints) -> "JointDistribution":
        both = np.ix_(which, which)
        overlap = None if self.overlap is None else self.overlap[both]
        return JointDistribution(self.values[which], self.covariance[both], self.df[which], overlap)

    def combination(self, coefficients: Floats) -> Normal | Student:
        """The distribution of a weighted sum, with Satterthwaite's degrees of freedom."""
        used = np.flatnonzero(coefficients)
        part = self.take(used)
        coefficients = coefficients[used]
        error = np.sqrt(np.maximum(coefficients @ part.covariance @ coefficients, 0))
        df = np.inf
        if error > 0:
            direction = coefficients * part.std_errors
            noise = part._noise_in_covariance(direction[None] / np.linalg.norm(direction))
            df = 2 / noise if noise else np.inf
        return normal_or_student(float(coefficients @ part.values), float(error), df)

    def wald(self, restrictions: Floats, constants: Floats) -> Wald:
        """Test that ``restrictions @ effects`` equals ``constants``.

        With q independent restrictions, Wald's statistic Q is scaled to an F statistic. Variances
        from separate units follow Welch (1951); otherwise Q is taken as Hotelling's T² on
        q (q + 1) / noise degrees of freedom, which is exact for plain means of the same units.
        """
        used = np.flatnonzero(restrictions.any(axis=0))
        part = self.take(used)
        if not (part.std_errors > 0).all():
            raise NotApplicableError("The restrictions involve an effect without a standard error.")
        directions, gaps = _orthonormal(
            restrictions[:, used] * part.std_errors, restrictions[:, used] @ part.values - constants
        )
        q = len(gaps)
        covariance = directions @ part.correlation @ directions.T
        noise = part._noise_in_covariance(directions)
        df = q * (q + 1) / noise - q + 1 if noise else np.inf
        if np.linalg.eigvalsh(covariance)[0] < _SINGULAR or (df <= 0 and part.overlap is not None):
            raise NotApplicableError(
                f"These {q} restrictions cannot be tested together: some of the estimates repeat "
                "others, or there are too few units or clusters. Test fewer at a time."
            )
        statistic = float(gaps @ np.linalg.solve(covariance, gaps))
        if not noise:
            return Wald(statistic, q, np.inf, float(special.chdtrc(q, statistic)))
        if part.overlap is None:
            statistic /= q + noise * (q - 1) / (q + 2)
            df = 2 * q * (q + 2) / (3 * noise)
        else:
            statistic *= df / (q * (df + q - 1))
        return Wald(statistic, q, df, float(special.fdtrc(q, df, statistic)))

    def wald_pvalue(self, restrictions: Floats) -> float:
        """For the null that these sums are all 0; NaN if no test is possible."""
        if len(restrictions):
            with suppress(NotApplicableError):
                return self.wald(restrictions, np.zeros(len(restrictions))).pvalue
        return np.nan

    def anova_pvalue(self, restrictions: Floats, sizes: Floats) -> float:
        """The same null, by the F test of a repeated-measures analysis of variance.

        Wald's test inverts the estimated covariance, and with many restrictions and few units it
        hardly ever rejects. This one divides the sum of squares, in which each estimate has the
        weight of its ``sizes``, by its expected value. Box's approximation gives the degrees of
        freedom, with the correction of Huynh and Feldt (1976). The restrictions are independent.
        """
        q = len(restrictions)
        if q < 2:
            return self.wald_pvalue(restrictions)
        form = restrictions.T @ np.linalg.solve(restrictions / sizes @ restrictions.T, restrictions)
        spread = form @ self.covariance
        expected = np.trace(spread)
        if not expected > _SINGULAR * np.diag(form) @ self.std_errors**2:
            return np.nan
        shares = np.diag(spread) / expected
        products = spread * spread.T / expected**2
        # Noise in the covariance inflates the sum of its squared eigenvalues.
        noise = self._shared_noise(np.maximum(self.df, _LEAST_CORRECTED_DF) + 1)
        square = products.sum() - np.sum(products * noise) - shares @ noise @ shares
        square = np.clip(square / (1 - 2 * np.sum(products * noise)), 1 / q, 1)
        # Satterthwaite's rule is too cautious for groups of a few units, so this is Welch's (1947).
        uncertainty = np.sum(products * self._shared_noise(self.df + 2))
        statistic = self.values @ form @ self.values / expected
        if not uncertainty:
            return float(special.chdtrc(1 / square, statistic / square))
        df = products.sum() / uncertainty - 2
        return float(special.fdtrc(1 / square, df / square, statistic))

    def pointwise_level(self, alpha: float, *, two_sided: bool) -> float:
        """The level for each interval at which all of them cover with the chance 1 - alpha.

        It comes from the largest of k correlated normals. That is a χ variable times the largest
        coordinate of a random direction, so only the direction has to be averaged over.
        """
        from scipy.optimize import brentq
        from scipy.stats import qmc

        part = self.take(np.flatnonzero(self.std_errors > 0))
        k = len(part.values)
        n_tails = 1 + two_sided
        if k < 2:
            return alpha
        variances, axes = np.linalg.eigh(part.correlation)
        # The symmetric root is unique, so rounding cannot turn it.
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        points = special.ndtri(qmc.Sobol(k, seed=0).random_base2(_LOG2_DIRECTIONS) + 2.0**-31)
        draws = points @ root / np.linalg.norm(points, axis=1, keepdims=True)
        largest = np.maximum((np.abs(draws) if two_sided else draws).max(axis=1), 1e-9)

        def excess(level: float) -> float:
            critical = -special.ndtri(level / n_tails)
            return float(special.chdtrc(k, (critical / largest) ** 2).mean()) - alpha

        # It lies between Bonferroni's level and alpha itself.
        if excess(alpha / k) >= 0:
            return alpha / k
        return alpha if excess(alpha) <= 0 else float(brentq(excess, alpha / k, alpha, xtol=1e-15))

    def _noise_in_covariance(self, directions: Floats) -> float:
        """The summed variances of the estimated covariance of these orthonormal combinations.

        With P their projection, it is Σ_ab (P_ab² + P_aa P_bb) overlap_ab / √(df_a df_b).
        """
        projection = directions.T @ directions
        shares = np.diag(projection)
        products = projection**2 + np.outer(shares, shares)
        return float(np.sum(products * self._shared_noise(self.df)))

    def _shared_noise(self, df: Floats) -> Floats:
        overlap = np.eye(len(df)) if self.overlap is None else self.overlap
        return overlap / np.sqrt(np.outer(df, df))


def covariance_with_errors(products: Floats, errors: Floats) -> Floats:
    """A valid covariance matrix with these standard errors, from the products of influence terms.

    The products serve as the covariances. But a variance that is estimated apart from the terms, as
    Abadie and Imbens's is, can be too small for them in a group of a few units. The terms then
    give the correlations instead. An estimate whose error is NaN has NaN in its row and column.
    """
    has_error = ~np.isnan(errors)
    known = np.ix_(has_error, has_error)
    own_errors = errors[has_error]
    scales = np.outer(own_errors, own_errors)
    block = products[known]
    sizes = np.sqrt(np.diag(block))
    np.fill_diagonal(block, own_errors**2)
    # The first test also covers errors of 0, which leave no correlation to look at.
    is_invalid = (np.abs(block) > scales * (1 + _SINGULAR)).any() or (
        np.linalg.eigvalsh(ratio(block, scales)) < -_SINGULAR
    ).any()
    if is_invalid:
        block = ratio(block, np.outer(sizes, sizes)) * scales
        np.fill_diagonal(block, own_errors**2)
    covariance = np.full(products.shape, np.nan)
    covariance[known] = block
    return covariance


def _orthonormal(restrictions: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    """The same hypothesis as orthonormal rows, without any that follow from the others."""
    sizes = np.linalg.norm(restrictions, axis=1)
    restrictions = restrictions / sizes[:, None]
    gaps = gaps / sizes
    left, singular, right = np.linalg.svd(restrictions, full_matrices=False)
    rank = np.count_nonzero(singular > 1e-12 * singular[0])
    turned = left[:, :rank].T @ gaps
    if np.abs(gaps - left[:, :rank] @ turned).max() > 1e-6 * max(np.abs(gaps).max(), 1):
        raise NotApplicableError("The restrictions contradict each other.")
    return right[:rank], turned / singular[:rank]
