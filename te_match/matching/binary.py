"""Fit a logit or probit, also where some units' treatment is perfectly predictable.

Statsmodels reports trouble through warnings, which threads cannot safely silence, and it has no
answer to partial separation; hence this Newton's method.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from te_match.common.arrays import Bools, Floats, dot, inverse_of
from te_match.common.progress import slow_step
from te_match.common.span import Span, standardise

# Newton's method settles in about eight steps. A unit that is separated, or merely far off, gains
# a factor of e in each, so by the end of a round it is fitted to within _CERTAIN.
_STEPS_A_ROUND = 28
_ROUNDS = 12
_CERTAIN = 1e-9
_CONVERGED = 1e-7


@dataclass(frozen=True, eq=False)
class BinaryFit:
    """A fitted logit or probit: coefficients for ``span.design``, from the rows not separated."""

    span: Span
    coefficients: Floats
    covariance: Floats
    index: Floats
    # Rows whose index has no finite best value: their chance of their own arm tends to 1.
    separated: Bools


def probability(index: Floats, link: str) -> Floats:
    """The probability of treatment at each linear index, under the link "logit" or "probit"."""
    return special.expit(index) if link == "logit" else special.ndtr(index)


def density(index: Floats, link: str) -> Floats:
    """The derivative of the probability of treatment in the linear index."""
    if link == "logit":
        return special.expit(index) * special.expit(-index)
    return np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)


def odds_slope(index: Floats, link: str) -> Floats:
    """The derivative of the log odds in the index."""
    return _derivatives(index, link)[0] + _derivatives(-index, link)[0]


@slow_step("Fitting the propensity score")
def fit_binary(
    terms: Floats, treated: Bools, counts: Floats, link: str, span: Span, ridge: float = 0
) -> BinaryFit:
    """A logit or probit of the treatment, by maximum likelihood, with any separated rows marked.

    A row is separated if the terms predict its arm perfectly, so that its linear index has no
    finite best value. Each round runs Newton's method, sets aside the rows that prove to be
    separated, and goes on with the others. If all rows are separated or the fit never converges,
    every row is marked and the coefficients mean nothing.

    Parameters
    ----------
    terms
        The regressors, without a constant.
    counts
        The number of identical units that each row stands for.
    span
        The linearly independent terms in all rows, with uncorrelated coordinates for them.
    ridge
        The ridge penalty on the slopes in those coordinates.
    """
    signs = np.where(treated, 1.0, -1.0)
    separated = np.zeros(len(terms), dtype=bool)
    coefficients = np.zeros(len(span.kept) + 1)
    for _ in range(_ROUNDS):
        design = span.design(terms)
        weights = counts * ~separated
        # The information matrix is None for as long as the fit has not converged.
        coefficients, information = _newton(design, signs, weights, link, coefficients, ridge)
        index = np.einsum("ij,j->i", design, coefficients)
        # A row is uncertain while its fitted chance of the other arm is not negligible.
        uncertain = (probability(-signs * index, link) > _CERTAIN) & ~separated
        if information is not None and (uncertain | separated).all():
            break
        if not uncertain.any():
            information = None
            break
        # Only rows whose arm is still uncertain inform the fit. A row whose terms lie outside the
        # linear span of those rows is separated: its index can grow without limit while theirs stay
        # fixed, and the likelihood only rises.
        uncertain_span = standardise(terms[uncertain], counts[uncertain]).span
        has_lost_rank = len(uncertain_span.kept) < len(span.kept)
        newly_separated = ~uncertain & ~separated & has_lost_rank
        newly_separated[newly_separated] = uncertain_span.outside(terms[newly_separated])
        if information is not None and not newly_separated.any():
            break
        separated |= newly_separated
        span = uncertain_span
        information = None
        # The next round starts from the same indexes, expressed in the new coordinates.
        coefficients = np.linalg.lstsq(span.design(terms[uncertain]), index[uncertain], None)[0]
        if treated[~separated].all() or not treated[~separated].any():
            break
    if information is None:
        return BinaryFit(span, coefficients, np.empty((0, 0)), index, np.ones_like(separated))
    return BinaryFit(span, coefficients, inverse_of(information), index, separated)


def _newton(
    design: Floats, signs: Floats, weights: Floats, link: str, start: Floats, ridge: float
) -> tuple[Floats, Floats | None]:
    """A logit's or probit's coefficients after a limited number of Newton steps from ``start``.

    Also returns the information matrix, or None if the steps have not converged. ``design`` is the
    matrix of regressors, and ``link`` is "logit" or "probit". ``signs`` is 1 for a treated row and
    -1 for a control, so a row's margin, its sign times its linear index, is positive when its own
    arm is the likelier. ``weights`` are frequencies, and ``ridge`` penalises every coefficient but
    the first, the constant. Without a penalty, a long step is halved until the likelihood does not
    fall. A step is long if it changes some margin m by at least (1 + |m|) / 2.
    """
    penalty = np.r_[0, np.full(len(start) - 1, ridge)]
    coefficients = start
    margin = signs * np.einsum("ij,j->i", design, start)
    has_converged = False
    for _ in range(_STEPS_A_ROUND):
        slope, curvature = _derivatives(margin, link)
        information = (design.T * (weights * curvature)) @ design + np.diag(penalty)
        if has_converged:
            return coefficients, information
        gradient = np.einsum("i,ij->j", weights * signs * slope, design) - penalty * coefficients
        try:
            step = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            break
        change = signs * np.einsum("ij,j->i", design, step)
        relative_change = np.max(
            np.abs(change) / (1 + np.abs(margin)), where=weights > 0, initial=0
        )
        if not np.isfinite(relative_change):
            break
        is_safe = relative_change < 0.5 or ridge
        step_length = 1.0 if is_safe else _step_length(margin, change, weights, link)
        coefficients = coefficients + step_length * step
        margin = margin + step_length * change
        has_converged = relative_change < _CONVERGED
    return coefficients, None


def _derivatives(margin: Floats, link: str) -> tuple[Floats, Floats]:
    """The first derivative of each row's log-likelihood in its margin, and minus the second.

    Newton's method needs these two to fit a logit or probit. The margin is the linear index, with
    its sign reversed for a control.
    """
    if link == "logit":
        other_arm = special.expit(-margin)
        return other_arm, other_arm * (1 - other_arm)
    with np.errstate(over="ignore"):
        inverse_mills = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
    return inverse_mills, inverse_mills * (inverse_mills + margin)


def _step_length(margin: Floats, change: Floats, weights: Floats, link: str) -> float:
    """The share of a Newton step to take, halved from 1 until the likelihood does not fall.

    ``margin`` is each row's linear index, with its sign reversed for a control, and ``change`` is
    what the whole step would add to the margin. ``weights`` are the rows' frequencies. The halving
    stops in any case once the share is below 1e-12.
    """
    log_probability = special.log_expit if link == "logit" else special.log_ndtr
    # The log-likelihood is negative, so this allows it to fall by a rounding error.
    least_accepted = dot(weights, log_probability(margin)) * (1 + 1e-12)
    share = 1.0
    while share > 1e-12 and dot(weights, log_probability(margin + share * change)) < least_accepted:
        share /= 2
    return share
