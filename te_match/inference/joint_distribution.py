"""Tests and intervals for several estimates whose covariance is itself estimated."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import Floats, Ints, ratio
from te_match.exceptions import NotApplicableError
from te_match.inference.references import Normal, Reference, Student, normal_or_student

# An eigenvalue of a correlation matrix below this is rounding error.
_SINGULAR = 1e-10
# 2 ** 15 directions fix a simultaneous critical value to about 0.002.
_LOG2_DIRECTIONS = 15
# With fewer degrees of freedom, Huynh and Feldt's full correction is too noisy: six groups of three
# normal units then reject in 9% of samples.
_LEAST_CORRECTED_DF = 5


class Wald(NamedTuple):
    """A Wald test's result. The statistic is χ² if ``df_denominator`` is infinite, and else F."""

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
    # The degrees of freedom of each variance; infinite if it counts as known.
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
        """Each estimate's marginal distribution, for its p-value and interval."""
        return list(map(normal_or_student, self.values, self.std_errors, self.df))

    def take(self, which: Ints) -> "JointDistribution":
        """The joint distribution of the estimates at these positions."""
        both = np.ix_(which, which)
        overlap = None if self.overlap is None else self.overlap[both]
        return JointDistribution(self.values[which], self.covariance[both], self.df[which], overlap)

    def reference_of(self, coefficients: Floats) -> Reference:
        """The distribution that gives a weighted sum of the estimates its p-value and interval."""
        return self.combination(coefficients)

    def combination(self, coefficients: Floats) -> Normal | Student:
        """The distribution of the sum of the estimates, each times its coefficient.

        It is Student's t, with Satterthwaite's degrees of freedom: 2 over the variance of the sum's
        estimated variance, when the sum is scaled to have a variance of about 1. It is normal if
        the variances count as known.
        """
        used = np.flatnonzero(coefficients)
        involved = self.take(used)
        coefficients = coefficients[used]
        std_error = np.sqrt(np.maximum(coefficients @ involved.covariance @ coefficients, 0))
        df = np.inf
        if std_error > 0:
            direction = coefficients * involved.std_errors
            noise = involved._noise_in_covariance(direction[None] / np.linalg.norm(direction))
            df = 2 / noise if noise else np.inf
        return normal_or_student(float(coefficients @ involved.values), float(std_error), df)

    def wald(self, restrictions: Floats, constants: Floats) -> Wald:
        """Wald's test that ``restrictions @ effects`` equals ``constants``.

        ``restrictions`` has a column for each estimate. The restrictions are first rewritten as q
        orthonormal combinations of the standardised estimates, with ``gaps`` from their null
        values. Wald's statistic Q is χ² on q degrees of freedom if the covariance counts as known.

        Otherwise Q is scaled to an F statistic, by the ``noise``: the summed variances of the
        entries of the combinations' estimated covariance. If the estimates' variances come from
        separate units, the scaling is that of Welch (1951). If the variances rest partly on the
        same units (they overlap), Q is taken as Hotelling's T² on q (q + 1) / noise degrees of
        freedom, which is exact for plain means of the same units.

        It raises NotApplicableError if a restriction involves an estimate without a standard error,
        or if the restrictions cannot be tested together.
        """
        used = np.flatnonzero(restrictions.any(axis=0))
        involved = self.take(used)
        if not (involved.std_errors > 0).all():
            raise NotApplicableError("The restrictions involve an effect without a standard error.")
        directions, gaps = _orthonormal(
            restrictions[:, used] * involved.std_errors,
            restrictions[:, used] @ involved.values - constants,
        )
        q = len(gaps)
        covariance = directions @ involved.correlation @ directions.T
        noise = involved._noise_in_covariance(directions)
        df = q * (q + 1) / noise - q + 1 if noise else np.inf
        if np.linalg.eigvalsh(covariance)[0] < _SINGULAR or (
            df <= 0 and involved.overlap is not None
        ):
            raise NotApplicableError(
                f"These {q} restrictions cannot be tested together: some of the estimates repeat "
                "others, or there are too few units or clusters. Test fewer at a time."
            )
        statistic = float(gaps @ np.linalg.solve(covariance, gaps))
        if not noise:
            return Wald(statistic, q, np.inf, float(special.chdtrc(q, statistic)))
        if involved.overlap is None:
            statistic /= q + noise * (q - 1) / (q + 2)
            df = 2 * q * (q + 2) / (3 * noise)
        else:
            statistic *= df / (q * (df + q - 1))
        return Wald(statistic, q, df, float(special.fdtrc(q, df, statistic)))

    def wald_pvalue(self, restrictions: Floats) -> float:
        """Wald's p-value for the null that ``restrictions @ effects`` is 0; NaN if untestable."""
        if len(restrictions):
            with suppress(NotApplicableError):
                return self.wald(restrictions, np.zeros(len(restrictions))).pvalue
        return np.nan

    def anova_pvalue(self, restrictions: Floats, sizes: Floats) -> float:
        """The repeated-measures ANOVA p-value for the null that ``restrictions @ effects`` is 0.

        Wald's test inverts the estimated covariance, and with many restrictions and few units it
        hardly ever rejects. This F test divides the hypothesis sum of squares by its expected value
        under the null, and takes its degrees of freedom from Box's approximation. ``sizes`` has
        each estimate's weight in the sum of squares. The rows of ``restrictions`` must be linearly
        independent. The result is NaN if the restricted sums have no variance.
        """
        q = len(restrictions)
        if q < 2:
            return self.wald_pvalue(restrictions)
        # The sum of squares is v' A v, for the estimates v and this form A. With their covariance
        # Σ, its mean under the null is tr(AΣ), and half its variance is tr(AΣAΣ).
        form = restrictions.T @ np.linalg.solve(restrictions / sizes @ restrictions.T, restrictions)
        spread = form @ self.covariance
        expected = np.trace(spread)
        if not expected > _SINGULAR * np.diag(form) @ self.std_errors**2:
            return np.nan
        shares = np.diag(spread) / expected
        products = spread * spread.T / expected**2
        inverse_df = self._inverse_numerator_df(shares, products, q)
        # Satterthwaite's rule is too cautious for groups of a few units, so this is Welch's (1947).
        denominator_noise = np.sum(products * self._shared_noise(self.df + 2))
        statistic = self.values @ form @ self.values / expected
        if not denominator_noise:
            return float(special.chdtrc(1 / inverse_df, statistic / inverse_df))
        residual_df = products.sum() / denominator_noise - 2
        return float(special.fdtrc(1 / inverse_df, residual_df / inverse_df, statistic))

    def _inverse_numerator_df(self, shares: Floats, products: Floats, q: int) -> float:
        """One over the numerator's degrees of freedom in an ANOVA of ``q`` restrictions.

        The hypothesis sum of squares is v'Av, for the estimates v. Let S be A times the estimates'
        covariance, scaled to a trace of 1. ``shares`` is the diagonal of S, and ``products`` has
        the entries S_ab S_ba. Box's approximation to the result is the sum of those products,
        tr(S²), which lies between 1 / q and 1. Noise in the estimated covariance inflates that sum,
        so it is corrected in the manner of Huynh and Feldt (1976).
        """
        noise = self._shared_noise(np.maximum(self.df, _LEAST_CORRECTED_DF) + 1)
        corrected = products.sum() - np.sum(products * noise) - shares @ noise @ shares
        return float(np.clip(corrected / (1 - 2 * np.sum(products * noise)), 1 / q, 1))

    def pointwise_level(self, alpha: float, *, two_sided: bool) -> float:
        """The level for each interval at which all of them cover with the chance 1 - alpha.

        This is the max-t (or sup-t) method, for the k estimates with a positive standard error. The
        largest of k correlated normals is a χ variable on k degrees of freedom times the largest
        coordinate in a random direction. So the chance that any interval misses is a χ² tail,
        averaged over directions. Brent's method finds the level at which that equals ``alpha``.
        With fewer than two such estimates, the level is ``alpha`` itself.
        """
        from scipy.optimize import brentq

        varying = self.take(np.flatnonzero(self.std_errors > 0))
        k = len(varying.values)
        n_tails = 2 if two_sided else 1
        if k < 2:
            return alpha
        largest = _largest_coordinates(varying.correlation, two_sided)

        def excess_misses(level: float) -> float:
            critical = -special.ndtri(level / n_tails)
            return float(special.chdtrc(k, (critical / largest) ** 2).mean()) - alpha

        # The answer lies between Bonferroni's level and alpha itself.
        if excess_misses(alpha / k) >= 0:
            return alpha / k
        if excess_misses(alpha) <= 0:
            return alpha
        return float(brentq(excess_misses, alpha / k, alpha, xtol=1e-15))

    def _noise_in_covariance(self, directions: Floats) -> float:
        """The summed sampling variances of the entries of some combinations' estimated covariance.

        This sets the degrees of freedom of tests on those combinations. Each row of ``directions``
        is a combination of the standardised estimates, and the rows are orthonormal. With P the
        projection on them, a Wishart approximation gives Σ_ab (P_ab² + P_aa P_bb) overlap_ab /
        √(df_a df_b), where a and b run over the estimates. The overlap says, from 0 to 1, how far
        two estimated variances rest on the same units. The result is 0 if all variances count as
        known.
        """
        projection = directions.T @ directions
        shares = np.diag(projection)
        products = projection**2 + np.outer(shares, shares)
        return float(np.sum(products * self._shared_noise(self.df)))

    def _shared_noise(self, df: Floats) -> Floats:
        """Half the covariance of the estimated variances' relative errors, at these ``df``."""
        overlap = np.eye(len(df)) if self.overlap is None else self.overlap
        return overlap / np.sqrt(np.outer(df, df))


def _largest_coordinates(correlation: Floats, two_sided: bool) -> Floats:
    """For many evenly spread unit vectors, the largest coordinate once they are correlated.

    These give the distribution of the largest of several correlated normals, for simultaneous
    intervals. The vectors come from a fixed Sobol' sequence (quasi-Monte Carlo), and are multiplied
    by the square root of ``correlation``. If ``two_sided``, the largest is taken in absolute value.
    It is kept above 0, so that it can be divided by.
    """
    from scipy.stats import qmc

    variances, axes = np.linalg.eigh(correlation)
    # The symmetric root is unique, so rounding cannot turn it.
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    uniforms = qmc.Sobol(len(correlation), seed=0).random_base2(_LOG2_DIRECTIONS)
    # Half a step of the sequence's grid keeps a point of 0 from becoming infinite.
    normals = special.ndtri(uniforms + 2.0**-31)
    draws = normals @ root / np.linalg.norm(normals, axis=1, keepdims=True)
    return np.maximum((np.abs(draws) if two_sided else draws).max(axis=1), 1e-9)


def covariance_with_errors(products: Floats, errors: Floats) -> Floats:
    """A valid covariance matrix with the standard ``errors``, from products of influence terms.

    ``products`` has, for each two estimates, the sum of the products of their influence terms (what
    each unit adds to an estimate's error). These sums serve as the covariances. But a variance that
    is estimated apart from the terms, as Abadie and Imbens's is, can be too small for those
    covariances in a subgroup of a few units, so that the matrix is not positive semi-definite. The
    terms then give the correlations instead. An estimate whose error is NaN has NaN in its row and
    column.
    """
    has_error = ~np.isnan(errors)
    known = np.ix_(has_error, has_error)
    known_errors = errors[has_error]
    error_products = np.outer(known_errors, known_errors)
    block = products[known]
    errors_from_terms = np.sqrt(np.diag(block))
    np.fill_diagonal(block, known_errors**2)
    # The first test also covers errors of 0, which leave no correlation to look at.
    is_invalid = (np.abs(block) > error_products * (1 + _SINGULAR)).any() or (
        np.linalg.eigvalsh(ratio(block, error_products)) < -_SINGULAR
    ).any()
    if is_invalid:
        block = ratio(block, np.outer(errors_from_terms, errors_from_terms)) * error_products
        np.fill_diagonal(block, known_errors**2)
    covariance = np.full(products.shape, np.nan)
    covariance[known] = block
    return covariance


def _orthonormal(restrictions: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    """The same linear hypothesis as independent orthonormal rows, and the gap for each row.

    A gap is a restriction's estimated value less its value under the null. A singular value
    decomposition drops the restrictions that follow from the others. If their gaps do not follow
    likewise, the restrictions contradict each other, which raises `NotApplicableError`.
    """
    lengths = np.linalg.norm(restrictions, axis=1)
    restrictions = restrictions / lengths[:, None]
    gaps = gaps / lengths
    left, singular, right = np.linalg.svd(restrictions, full_matrices=False)
    rank = np.count_nonzero(singular > 1e-12 * singular[0])
    rotated_gaps = left[:, :rank].T @ gaps
    if np.abs(gaps - left[:, :rank] @ rotated_gaps).max() > 1e-6 * max(np.abs(gaps).max(), 1):
        raise NotApplicableError("The restrictions contradict each other.")
    return right[:rank], rotated_gaps / singular[:rank]
