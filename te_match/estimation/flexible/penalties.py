"""Choose the flexible regression's ridge penalties.

Each group g of the basis has its own, which restricted maximum likelihood finds through MacKay's
fixed point λ_g = σ² edf_g / |β_g|². A group that explains nothing gets an infinite one.
"""

import numpy as np
from scipy.linalg import lapack

from te_match.common.arrays import Bools, Floats, Ints, inverse_of, ratio, sum_by
from te_match.estimation.flexible.basis import EVENTS_TO_TUNE, Basis, Curve, Steps

_ROUNDS = 10
# With this many units an idle group takes longer to fade, and costs most if it stays.
_MANY_UNITS = 10_000
# Penalties as multiples of a group's variance: at the start, and at the least.
_FIRST_PENALTY, _LEAST_PENALTY = 10.0, 1e-3
_IDLE_FREEDOM = 0.1
# A probability must bend along its index, even where events are too few to show it. That curve's
# penalty is at most this over the events' share: a prior that a rare event's chance bends by
# about its own size, and a common one's no more.
_LINK_PENALTY, _RARE = 7.5, 0.075
# A group is charged this many further degrees of freedom, so that noise seldom keeps it in.
_SCEPTICISM = 0.5
# Bias matters more in an average than in a prediction, so the best predictor's penalty is halved.
UNDERSMOOTHING = 0.5


def choose_penalties(
    basis: Basis, gram: Floats, n_spare: float, n_events: float, n_units: float
) -> tuple[Floats, Floats]:
    """Each group's penalty, and what it would be without steps: the same array if none is used."""
    is_step = np.array([isinstance(group, Steps) for group in basis.groups], dtype=bool)
    is_link = [isinstance(group, Curve) and group.is_link for group in basis.groups]
    ceiling = np.full(len(is_step), np.inf)
    if 0 < n_events < np.inf:
        ceiling[is_link] = _LINK_PENALTY / min(n_events / n_units, _RARE)
    is_tuned = np.full(len(is_step), n_events >= EVENTS_TO_TUNE)
    penalties = np.minimum(_fixed_point(gram, basis.owners, n_spare, is_tuned), ceiling)
    if np.isinf(penalties[is_step]).all():
        return penalties, penalties
    return penalties, np.minimum(_fixed_point(gram, basis.owners, n_spare, ~is_step), ceiling)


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


def _fixed_point(gram: Floats, owner: Ints, n_spare: float, allowed: Bools) -> Floats:
    """Each group's penalty; infinite for one that is not allowed or not needed."""
    n_groups, n_linear = len(allowed), len(gram) - 1 - len(owner)
    if not allowed.any():
        return np.full(n_groups, np.inf)
    # What the linear terms leave of the other columns and of the outcome.
    linear = gram[:n_linear, :n_linear] + np.diag(_trace_of_ridge(gram, n_linear))
    across = gram[:n_linear, n_linear:]
    rest = gram[n_linear:, n_linear:] - across.T @ np.linalg.solve(linear, across)
    variances = sum_by(owner, np.diag(rest)[:-1], n_groups) / n_spare
    is_noise = rest[-1, -1] <= 1e-9 * gram[-1, -1]
    penalties = np.where(
        allowed & (variances > 1e-7) & ~is_noise, _FIRST_PENALTY * variances, np.inf
    )
    live = np.empty((0, 0))
    for turn in range(_ROUNDS if n_spare < _MANY_UNITS else 4 * _ROUNDS):
        columns = np.flatnonzero(np.isfinite(penalties[owner]))
        if not len(columns):
            break
        group, scores = owner[columns], rest[columns, -1]
        ridge = penalties[group]
        if len(columns) != len(live):
            live = rest[columns][:, columns]
        coefficients, diagonal = _ridge_solution(live, ridge, scores)
        freedom = sum_by(group, 1 - ridge * diagonal, n_groups)
        sizes = sum_by(group, coefficients**2, n_groups)
        squares = rest[-1, -1] - coefficients @ (scores + ridge * coefficients)
        noise = max(squares, 0) / max(n_spare - freedom.sum(), 1)
        updated = np.maximum(
            ratio(noise * (freedom + _SCEPTICISM), sizes), _LEAST_PENALTY * variances
        )
        is_idle = (sizes == 0) | ((freedom < _IDLE_FREEDOM) & (updated > penalties) & (turn > 0))
        penalties = np.where(is_idle, np.inf, updated)
    return penalties
