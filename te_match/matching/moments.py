"""Centre and scale columns without losing digits, and find their span."""

from dataclasses import dataclass

import numpy as np

from te_match.arrays import EPSILON, Floats, typical

# Directions with less variance than this, relative to the largest, are rounding error.
RANK_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Standardised:
    """``values = (raw - center) / scale``; a constant column is all 0, with scale 0."""

    values: Floats
    center: Floats
    scale: Floats
    correlation: Floats
    # The error with which float64 stores a column far from zero, on the scale of ``values``.
    storage_error: Floats

    def whitening(self) -> Floats:
        """A map onto uncorrelated unit-variance coordinates of the columns' span."""
        variances, directions = np.linalg.eigh(self.correlation)
        real = variances > RANK_TOLERANCE * variances.max(initial=0)
        return directions[:, real] / np.sqrt(variances[real])

    def independent_columns(self) -> list[int]:
        """The columns that are not linear combinations of earlier ones and a constant."""
        remainder, kept = self.correlation.copy(), []
        for column in range(len(remainder)):
            if remainder[column, column] > 100 * RANK_TOLERANCE:
                kept.append(column)
                pivot = remainder[column]
                remainder = remainder - np.outer(pivot, pivot) / pivot[column]
        return kept


def standardise(raw: Floats, counts: Floats | None = None) -> Standardised:
    """Scale by the standard deviation (ddof 1) of rows repeated ``counts`` times."""
    center = typical(raw)
    values = np.subtract(raw, center, order="F")
    extent = np.maximum(values.max(axis=0), -values.min(axis=0))
    storage_error = 2 * EPSILON * np.abs(center)
    for column in np.flatnonzero(storage_error > 1e-13 * extent):
        if abs(center[column]) < 2**53 and not (raw[:, column] % 1).any():
            storage_error[column] = 0  # whole numbers are stored exactly
    varies = extent > 2 * storage_error
    # Squares of very large or small values would overflow or vanish.
    values *= np.divide(1, extent, where=varies, out=np.zeros_like(extent))
    n_units = len(raw) if counts is None else counts.sum()
    weighted = values if counts is None else values * counts[:, None]
    mean = weighted.sum(axis=0) / n_units
    covariance = (weighted.T @ values - n_units * np.outer(mean, mean)) / max(n_units - 1, 1)
    deviation = np.sqrt(np.where(varies, np.diag(covariance), 1))
    values /= deviation
    scale = np.where(varies, extent * deviation, 0)
    return Standardised(
        values,
        center,
        scale,
        covariance / np.outer(deviation, deviation),
        np.divide(storage_error, scale, where=varies, out=np.zeros_like(scale)),
    )


def linear_fit(terms: Floats, outcome: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """Weighted least squares on standardised terms: intercept, slopes and the span used.

    The span's orthonormal rows are the directions in which the slopes are identified.
    """
    rows = np.flatnonzero(weights)
    terms, outcome, shares = terms[rows], outcome[rows], weights[rows] / weights.sum()
    term_means = np.einsum("i,ij->j", shares, terms)
    outcome_mean = float(np.sum(shares * outcome))
    root = np.sqrt(shares)
    left, lengths, span = np.linalg.svd((terms - term_means) * root[:, None], full_matrices=False)
    real = lengths**2 > RANK_TOLERANCE * max(lengths.max(initial=0) ** 2, 1e-8)
    loadings = np.einsum("i,ij->j", (outcome - outcome_mean) * root, left)
    slopes = span[real].T @ (loadings[real] / lengths[real])
    return outcome_mean - float(term_means @ slopes), slopes, span[real]
