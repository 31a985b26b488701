"""Choose the flexible regression's ridge penalties.

Each group g of the basis has its own, which restricted maximum likelihood finds through MacKay's
fixed point λ_g = σ² edf_g / |β_g|². A group that explains nothing gets an infinite one.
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
    """Each group's penalty, and what it would be without steps: the same array if none is used."""
    is_step = np.array([isinstance(group, Steps) for group in basis.groups], dtype=bool)
    is_link = [isinstance(group, Curve) and group.is_link for group in basis.groups]
    ceiling = np.full(len(is_step), np.inf)
    if 0 < n_events < np.inf:
        ceiling[is_link] = LINK_PENALTY / min(n_events / n_units, RARE_EVENT)
    is_tuned = np.full(len(is_step), n_events >= EVENTS_TO_TUNE)
    penalties = np.minimum(_fixed_point(gram, basis.owners, df_resid, is_tuned), ceiling)
    if np.isinf(penalties[is_step]).all():
        return penalties, penalties
    return penalties, np.minimum(_fixed_point(gram, basis.owners, df_resid, ~is_step), ceiling)


def ridge_of(gram: Floats, penalties: Floats) -> Floats:
    """Λ's diagonal, from the penalties of the columns that follow the linear ones."""
    n_linear = len(gram) - 1 - len(penalties)
    return np.asarray(np.r_[_trace_of_ridge(gram, n_linear), UNDERSMOOTHING * penalties], float)


def penalised_inverse(gram: Floats, penalties: Floats) -> Floats:
    """G⁻¹, with rows and columns of 0 where the penalty is infinite."""
    size, diagonal = len(gram) - 1, ridge_of(gram, penalties)
    live = np.ix_(*[np.isfinite(diagonal)] * 2)
    inverse = np.zeros((size, size))
    inverse[live] = inverse_of(gram[live] + np.diag(diagonal[np.isfinite(diagonal)]))
    return inverse


def _trace_of_ridge(gram: Floats, n_linear: int) -> Floats:
    """Within strata, the constant and any term that the strata determine are 0."""
    return np.full(n_linear, 1e-11 * max(np.diag(gram)[:n_linear].max(), 1.0))


def _ridge_solution(gram: Floats, ridge: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The coefficients and the diagonal of the inverse, in a quarter of an inverse's time."""
    matrix = gram.copy()
    matrix.flat[:: len(matrix) + 1] += ridge
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        inverse = inverse_of(gram + np.diag(ridge))
        return np.einsum("ij,j->i", inverse, scores), np.diag(inverse)
    root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    halfway = np.einsum("ij,j->i", root, scores)
    return np.einsum("ij,i->j", root, halfway), np.einsum("ij,ij->j", root, root)


def _fixed_point(gram: Floats, owner: Ints, df_resid: float, allowed: Bools) -> Floats:
    """Each group's penalty; infinite for one that is not allowed or not needed."""
    n_groups, n_linear = len(allowed), len(gram) - 1 - len(owner)
    if not allowed.any():
        return np.full(n_groups, np.inf)
    # What the linear terms leave of the other columns and of the outcome.
    linear = gram[:n_linear, :n_linear] + np.diag(_trace_of_ridge(gram, n_linear))
    across = gram[:n_linear, n_linear:]
    rest = gram[n_linear:, n_linear:] - across.T @ np.linalg.solve(linear, across)
    variances = sum_by(owner, np.diag(rest)[:-1], n_groups) / df_resid
    is_noise = rest[-1, -1] <= 1e-9 * gram[-1, -1]
    penalties = np.where(
        allowed & (variances > 1e-7) & ~is_noise, FIRST_PENALTY * variances, np.inf
    )
    live = np.empty((0, 0))
    for turn in range(PENALTY_ROUNDS if df_resid < SLOW_FADING_UNITS else 4 * PENALTY_ROUNDS):
        columns = np.flatnonzero(np.isfinite(penalties[owner]))
        if not len(columns):
            break
        group, scores = owner[columns], rest[columns, -1]
        ridge = penalties[group]
        if len(columns) != len(live):
            live = rest[columns][:, columns]
        coefficients, diagonal = _ridge_solution(live, ridge, scores)
        edf = sum_by(group, 1 - ridge * diagonal, n_groups)
        sizes = sum_by(group, coefficients**2, n_groups)
        squares = rest[-1, -1] - coefficients @ (scores + ridge * coefficients)
        noise = max(squares, 0) / max(df_resid - edf.sum(), 1)
        updated = np.maximum(ratio(noise * (edf + EXTRA_DF), sizes), LEAST_PENALTY * variances)
        is_idle = (sizes == 0) | ((edf < IDLE_DF) & (updated > penalties) & (turn > 0))
        penalties = np.where(is_idle, np.inf, updated)
    return penalties
