"""Choose the flexible regression's ridge penalties.

Each group g of the basis has its own, which restricted maximum likelihood finds through MacKay's
fixed point λ_g = σ² edf_g / |β_g|². Here σ² is the residual variance, edf_g the group's effective
degrees of freedom and β_g its coefficients. A group that explains nothing gets an infinite penalty.
"""

import numpy as np
from scipy.linalg import lapack

from te_match.common.arrays import Bools, Floats, Ints, inverse_of, ratio, sum_by
from te_match.estimation.flexible.basis import EVENTS_TO_TUNE, Basis, Curve, Steps
from te_match.estimation.flexible.constants import (
    EXTRA_DF,
    FIRST_PENALTY,
    IDLE_DF,
    LEAST_PENALTY,
    LINK_PENALTY,
    PENALTY_ROUNDS,
    RARE_EVENT,
    SLOW_FADING_UNITS,
    UNDERSMOOTHING,
)


def choose_penalties(
    basis: Basis, gram: Floats, df_resid: float, n_events: float, n_units: float
) -> tuple[Floats, Floats]:
    """The ridge penalty of each group of columns, and the penalties for a fit without steps.

    Both come from restricted maximum likelihood, and an infinite penalty drops its group. Steps are
    steep sigmoid columns, and the fit without them shows how much fine detail they add. If no group
    of steps is used, the two results are one and the same array, which callers test with ``is``.

    Parameters
    ----------
    gram
        The weighted cross-products of the basis's columns and, last, the outcome.
    df_resid
        The degrees of freedom that the linear terms leave.
    n_events
        How many of the ``n_units`` have the rarer value of a two-valued outcome; infinite for any
        other outcome.
    """
    is_step = np.array([isinstance(group, Steps) for group in basis.groups], dtype=bool)
    is_link = [isinstance(group, Curve) and group.is_link for group in basis.groups]
    ceiling = np.full(len(is_step), np.inf)
    if 0 < n_events < np.inf:
        # A probability must bend along its linear index (the link), so that curve always stays.
        ceiling[is_link] = LINK_PENALTY / min(n_events / n_units, RARE_EVENT)
    # With too few events to choose penalties from, no other group is used.
    is_tuned = np.full(len(is_step), n_events >= EVENTS_TO_TUNE)
    penalties = np.minimum(
        _reml_penalties(gram, basis.group_of_column, df_resid, is_tuned), ceiling
    )
    if np.isinf(penalties[is_step]).all():
        return penalties, penalties
    return penalties, np.minimum(
        _reml_penalties(gram, basis.group_of_column, df_resid, ~is_step), ceiling
    )


def ridge_of(gram: Floats, penalties: Floats) -> Floats:
    """What the ridge adds to each column's diagonal entry in the cross-products ``gram``.

    ``penalties`` are those of the columns after the linear ones. They are scaled down, since bias
    matters more in an average than in a prediction.
    """
    n_linear = len(gram) - 1 - len(penalties)
    return np.asarray(np.r_[_tiny_ridge(gram, n_linear), UNDERSMOOTHING * penalties], float)


def penalised_inverse(gram: Floats, penalties: Floats) -> Floats:
    """The inverse of a ridge regression's penalised cross-products, (Z'WZ + Λ)⁻¹.

    ``gram`` is Z'WZ with a last row and column for the outcome, which are left out. ``penalties``
    are those of the columns after the linear ones. A column with an infinite penalty is dropped,
    and gets a row and column of 0.
    """
    ridge = ridge_of(gram, penalties)
    is_used = np.isfinite(ridge)
    used = np.ix_(is_used, is_used)
    inverse = np.zeros((len(ridge), len(ridge)))
    inverse[used] = inverse_of(gram[used] + np.diag(ridge[is_used]))
    return inverse


def _tiny_ridge(gram: Floats, n_linear: int) -> Floats:
    """A negligible penalty for the linear columns, which keeps their cross-products invertible.

    Within strata, the constant and any term that the strata determine are 0.
    """
    return np.full(n_linear, 1e-11 * max(np.diag(gram)[:n_linear].max(), 1.0))


def _ridge_solution(gram: Floats, ridge: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """A ridge regression's coefficients, and the diagonal of the inverse that gives them.

    The coefficients are (``gram`` + diag(``ridge``))⁻¹ ``scores``, where ``gram`` is Z'WZ and
    ``scores`` is Z'Wy. With the Cholesky factor L that inverse is L⁻ᵀL⁻¹, so both results come from
    L⁻¹ in a quarter of a full inverse's time. If rounding defeats the factorisation, the full
    inverse is used.
    """
    matrix = gram.copy()
    matrix.flat[:: len(matrix) + 1] += ridge
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        inverse = inverse_of(gram + np.diag(ridge))
        return np.einsum("ij,j->i", inverse, scores), np.diag(inverse)
    root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    halfway = np.einsum("ij,j->i", root, scores)
    return np.einsum("ij,i->j", root, halfway), np.einsum("ij,ij->j", root, root)


def _partial_out_linear(gram: Floats, n_linear: int) -> Floats:
    """The cross-products of the other columns' residuals on the first ``n_linear`` columns."""
    linear = gram[:n_linear, :n_linear] + np.diag(_tiny_ridge(gram, n_linear))
    across = gram[:n_linear, n_linear:]
    return np.asarray(gram[n_linear:, n_linear:] - across.T @ np.linalg.solve(linear, across))


def _reml_penalties(gram: Floats, group_of_column: Ints, df_resid: float, allowed: Bools) -> Floats:
    """The ridge penalty of each group of columns; infinite for one not allowed or not needed.

    This is MacKay's (1992) fixed-point iteration for restricted maximum likelihood. Each round fits
    the ridge regression, and sets a group's penalty to σ² edf / |β|²: the residual variance, times
    the group's effective degrees of freedom, over its squared coefficients. Unlike MacKay's
    iteration, this one charges each group some further degrees of freedom, so that noise seldom
    keeps a group in. It also drops a group whose effective degrees of freedom are near 0 while its
    penalty is still rising.

    Parameters
    ----------
    gram
        The weighted cross-products of the unpenalised linear columns, the penalised columns and,
        last, the outcome.
    group_of_column
        The group of each penalised column.
    df_resid
        The degrees of freedom that the linear columns leave.
    allowed
        For each group, whether it may be used.
    """
    n_groups = len(allowed)
    if not allowed.any():
        return np.full(n_groups, np.inf)
    partialled = _partial_out_linear(gram, n_linear=len(gram) - 1 - len(group_of_column))
    # Each group's total variance beyond the linear columns, which sets the scale of its penalty.
    variances = sum_by(group_of_column, np.diag(partialled)[:-1], n_groups) / df_resid
    is_linear_exactly = partialled[-1, -1] <= 1e-9 * gram[-1, -1]
    can_help = allowed & (variances > 1e-7) & ~is_linear_exactly
    penalties = np.where(can_help, FIRST_PENALTY * variances, np.inf)
    gram_in_use = np.empty((0, 0))
    for iteration in range(PENALTY_ROUNDS if df_resid < SLOW_FADING_UNITS else 4 * PENALTY_ROUNDS):
        columns = np.flatnonzero(np.isfinite(penalties[group_of_column]))
        if not len(columns):
            break
        group = group_of_column[columns]
        scores = partialled[columns, -1]
        ridge = penalties[group]
        # Groups only ever leave, so the same number of columns means the same columns.
        if len(columns) != len(gram_in_use):
            gram_in_use = partialled[columns][:, columns]
        coefficients, inverse_diagonal = _ridge_solution(gram_in_use, ridge, scores)
        edf = sum_by(group, 1 - ridge * inverse_diagonal, n_groups)
        squared_norms = sum_by(group, coefficients**2, n_groups)
        residual_squares = partialled[-1, -1] - coefficients @ (scores + ridge * coefficients)
        residual_variance = max(residual_squares, 0) / max(df_resid - edf.sum(), 1)
        updated = ratio(residual_variance * (edf + EXTRA_DF), squared_norms)
        updated = np.maximum(updated, LEAST_PENALTY * variances)
        is_fading = (edf < IDLE_DF) & (updated > penalties) & (iteration > 0)
        penalties = np.where((squared_norms == 0) | is_fading, np.inf, updated)
    return penalties
