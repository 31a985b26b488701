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
_STEPS_A_ROUND, _ROUNDS = 28, 12
_CERTAIN = 1e-9
_SETTLED = 1e-7


@dataclass(frozen=True, eq=False)
class BinaryFit:
    """Coefficients for ``span.design``, fitted on the rows that are not separated."""

    span: Span
    coefficients: Floats
    covariance: Floats
    index: Floats
    # Rows whose index has no finite best value: their chance of their own arm tends to 1.
    separated: Bools


def probability(index: Floats, link: str) -> Floats:
    return special.expit(index) if link == "logit" else special.ndtr(index)


def density(index: Floats, link: str) -> Floats:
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
    """``span`` is that of all rows. If every row is separated, the fit means nothing."""
    signs = np.where(treated, 1.0, -1.0)
    separated = np.zeros(len(terms), dtype=bool)
    coefficients = np.zeros(len(span.kept) + 1)
    for _ in range(_ROUNDS):
        design = span.design(terms)
        weights = counts * ~separated
        coefficients, information = _newton(design, signs, weights, link, coefficients, ridge)
        index = np.einsum("ij,j->i", design, coefficients)
        doubtful = (probability(-signs * index, link) > _CERTAIN) & ~separated
        if information is not None and (doubtful | separated).all():
            break
        if not doubtful.any():
            information = None
            break
        # Only rows whose arm is still in doubt inform the fit. A row outside their span is
        # separated: its index can grow without limit, and the likelihood only gains.
        inner = standardise(terms[doubtful], counts[doubtful]).span
        beyond = ~doubtful & ~separated & (len(inner.kept) < len(span.kept))
        beyond[beyond] = inner.outside(terms[beyond])
        if information is not None and not beyond.any():
            break
        separated |= beyond
        span, information = inner, None
        coefficients = np.linalg.lstsq(span.design(terms[doubtful]), index[doubtful], None)[0]
        if treated[~separated].all() or not treated[~separated].any():
            break
    if information is None:
        return BinaryFit(span, coefficients, np.empty((0, 0)), index, np.ones_like(separated))
    return BinaryFit(span, coefficients, inverse_of(information), index, separated)


def _newton(
    design: Floats, signs: Floats, weights: Floats, link: str, start: Floats, ridge: float
) -> tuple[Floats, Floats | None]:
    """The coefficients after one round, and their information matrix if they have settled."""
    penalty = np.r_[0, np.full(len(start) - 1, ridge)]
    coefficients, margin = start, signs * np.einsum("ij,j->i", design, start)
    settled = False
    for _ in range(_STEPS_A_ROUND):
        slope, curvature = _derivatives(margin, link)
        information = (design.T * (weights * curvature)) @ design + np.diag(penalty)
        if settled:
            return coefficients, information
        gradient = np.einsum("i,ij->j", weights * signs * slope, design) - penalty * coefficients
        try:
            step = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            break
        change = signs * np.einsum("ij,j->i", design, step)
        size = np.max(np.abs(change) / (1 + np.abs(margin)), where=weights > 0, initial=0)
        if not np.isfinite(size):
            break
        share = 1.0 if size < 0.5 or ridge else _safe_share(margin, change, weights, link)
        coefficients, margin = coefficients + share * step, margin + share * change
        settled = size < _SETTLED
    return coefficients, None


def _derivatives(margin: Floats, link: str) -> tuple[Floats, Floats]:
    """The first derivative of a row's log-likelihood in its index, and minus the second."""
    if link == "logit":
        miss = special.expit(-margin)
        return miss, miss * (1 - miss)
    with np.errstate(over="ignore"):
        ratio = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
    return ratio, ratio * (ratio + margin)


def _safe_share(margin: Floats, change: Floats, weights: Floats, link: str) -> float:
    """How much of a long step to take, so that the likelihood does not fall."""
    log_chance = special.log_expit if link == "logit" else special.log_ndtr
    share, before = 1.0, dot(weights, log_chance(margin))
    while share > 1e-12 and dot(weights, log_chance(margin + share * change)) < before * (
        1 + 1e-12
    ):
        share /= 2
    return share
