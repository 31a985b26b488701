"""Variances of weighted sums of residuals, for the checks for bias."""

from te_match.common.arrays import Floats, Ints, dot, sum_by


def variance_of_sum(weights: Floats, residuals: Floats, counts: Floats) -> float:
    """The variance of a weighted sum of independent outcomes, with ``counts`` units in each row.

    It is the larger of the robust Σ weight² * residual² and the homoskedastic variance. The robust
    one alone can be too small: the largest weights are at the edge of the data, where a fit shrinks
    the residuals.
    """
    used = counts * (weights != 0)
    mean_square = dot(used, residuals**2) / (used.sum() or 1)
    return max(dot(counts, (weights * residuals) ** 2), mean_square * dot(counts, weights**2))


def clustered_variance(terms: Floats, counts: Floats, clusters: Ints) -> float:
    """The variance of a sum of terms that are dependent within clusters."""
    totals = sum_by(clusters, counts * terms)
    return dot(totals, totals)


def small_sample_factor(n_independent: int) -> float:
    """Inflate a variance that rests on few observations, much as Student's t does."""
    return (n_independent + 2) / max(n_independent - 2, 1)
