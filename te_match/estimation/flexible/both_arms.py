"""Let the focal units teach the flexible regression too: they lie where their matches are thin.

The pooled fit, g, sees both arms, with an effect that may vary. It chooses the curves, products
and jumps. The own fit, m, then estimates their coefficients from the matches alone. With S the own
fit's smoother, g - Sg is what it would miss if g were the truth. The predictions are

    m + λ (g - Sg)

where λ, between 0 and 1, is higher the better g predicts the matches.
"""

from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.estimation.flexible.basis import Modifiers
from te_match.estimation.flexible.constants import (
    AMPLE_UNITS,
    POOLED_SHARE_FACTOR,
    PRIOR_VARIANCES,
    UNITS_FOR_MEAN_LEVERAGE,
    UNITS_FOR_OWN_EFFECT,
)
from te_match.estimation.flexible.fit import Flexible, FlexibleFit, with_unmatched_units
from te_match.estimation.regression import (
    Linear,
    Problem,
    Regression,
    RegressionFit,
    Unresolved,
)

_MOST_LEVERAGE = 0.99


@dataclass(frozen=True, eq=False)
class BothArmsFit(RegressionFit):
    """Its implied weights and leverages are the own fit's; the allowance answers for the rest."""

    own: FlexibleFit
    # g - Sg, and the share of it that the predictions include.
    missed: Floats
    share: float

    def unresolved(self, gaps: Floats, counts: Floats, residuals: Floats) -> Unresolved:
        """The own fit's, with the correction λ (g - Sg) and what the penalties hold back."""
        value, noise, chance = self.own.unresolved(gaps, counts, residuals)
        correction = self.share * dot(counts * gaps, self.missed)
        held_back = PRIOR_VARIANCES * self.own.prior_variance(counts * gaps, residuals)
        return Unresolved(
            float(np.copysign(np.hypot(value, correction), value + correction)),
            noise,
            max(value**2 - noise, chance) + correction**2 + held_back,
        )

    def implied_weights(self, contrast: Floats) -> Floats:
        return self.own.implied_weights(contrast)

    def leverage(self, group: Ints | None = None) -> Floats:
        return self.own.leverage(group)


class BothArms(Regression):
    title = "flexible, learned from both arms"
    judges_own_bias = True
    has_implied_weights = False
    counts_levels_once = True

    def fit(self, problem: Problem) -> RegressionFit:
        is_focal = problem.targets > 0
        both = _with_both_arms(problem, is_focal)
        column = problem.terms.shape[1]
        pooled = Flexible(arm_column=column).fit(both)
        own = Flexible(proposed=pooled.basis).fit(problem)
        predictions = pooled.predictions - _effects(pooled, column, is_focal)
        missed = predictions - own.fitted(predictions)
        share = _share_of_pooled(problem, own, pooled)
        return BothArmsFit(
            own.predictions + share * missed,
            own,
            missed,
            share,
            span=own.span,
            edf=own.edf,
            curvature=own.curvature,
        )


def _with_both_arms(problem: Problem, is_focal: Bools) -> Problem:
    """Matches and focal units alike. The latter lose their mean effect; a last term marks them."""
    mass = problem.counts * is_focal
    residuals = problem.outcome - Linear().fit(problem).predictions
    effect = np.full(len(mass), dot(mass, residuals) / mass.sum())
    if (strata := problem.strata) is not None:
        sizes = sum_by(strata, mass) + UNITS_FOR_OWN_EFFECT
        effect += (sum_by(strata, mass * (residuals - effect)) / sizes)[strata]
    pooled = problem._replace(weights=(is_focal | (problem.weights > 0)).astype(float))
    if dot(pooled.counts, pooled.weights) < AMPLE_UNITS:
        pooled = with_unmatched_units(pooled)
    terms = np.empty((len(mass), problem.terms.shape[1] + 1), order="F")
    terms[:, :-1] = problem.terms
    terms[:, -1] = is_focal
    return pooled._replace(terms=terms, outcome=problem.outcome - is_focal * effect)


def _effects(fit: FlexibleFit, column: int, is_focal: Bools) -> Floats:
    """What being in the other arm adds to each focal unit's prediction."""
    basis = fit.basis
    coefficients = fit.smoother.coefficients
    varies = np.array([isinstance(group, Modifiers) for group in basis.groups], dtype=bool)
    kept = np.r_[np.ones(basis.n_linear, dtype=bool), varies[basis.owners]]
    basis = replace(basis, groups=tuple(g for g in basis.groups if isinstance(g, Modifiers)))
    terms = fit.smoother.series.terms[is_focal]
    effects = np.zeros(len(is_focal))
    effects[is_focal] = np.einsum("ij,j->i", basis(terms), coefficients[kept])
    terms[:, column] = 0
    effects[is_focal] -= np.einsum("ij,j->i", basis(terms), coefficients[kept])
    return effects


def _share_of_pooled(problem: Problem, own: FlexibleFit, pooled: FlexibleFit) -> float:
    """From the blend of the fits that best predicts each match without its own outcome."""

    def errors(fit: FlexibleFit) -> Floats:
        n_units = dot(problem.counts, fit.smoother.weights)
        leverage = fit.leverage() if n_units < UNITS_FOR_MEAN_LEVERAGE else fit.edf / n_units
        return (problem.outcome - fit.predictions) / (1 - np.minimum(leverage, _MOST_LEVERAGE))

    mass = problem.weights * problem.counts
    alone = errors(own)
    gain = alone - errors(pooled)
    rounding = 1e-12 * dot(mass, problem.outcome**2)
    best = dot(mass * alone, gain) / (dot(mass, gain**2) + rounding or np.inf)
    return float(np.clip(POOLED_SHARE_FACTOR * best, 0, 1))
