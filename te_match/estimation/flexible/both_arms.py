"""Let the focal units teach the flexible regression too: they lie where their matches are thin.

The two-arm fit, g, sees both arms, with an effect that may vary. It chooses the curves, products
and jumps. The one-arm fit, m, then estimates their coefficients from the matches alone. With S the
one-arm fit's smoother, g - Sg is what it would miss if g were the truth. The predictions are

    m + λ (g - Sg)

where λ, between 0 and 1, is higher the better g predicts the matches.
"""

from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.estimation.flexible.basis import Modifiers
from te_match.estimation.flexible.constants import (
    AMPLE_UNITS,
    PRIOR_VARIANCES,
    TWO_ARM_SHARE_FACTOR,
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
    """The fit to the matches, plus a share of the correction that a fit to both arms suggests.

    Its implied weights and leverages are the one-arm fit's. The allowance for bias covers the rest.
    """

    one_arm: FlexibleFit
    # g - Sg, and the share of it that the predictions include.
    missed: Floats
    share: float

    def unresolved(self, gaps: Floats, counts: Floats, residuals: Floats) -> Unresolved:
        """The bias that the fit expects to have left in the sum of ``gaps`` times the outcome.

        ``gaps`` is each unit's weight as a focal unit (one that looked for matches) less its weight
        as a match, and ``counts`` has the units in each row. The result holds the bias (``value``),
        its variance (``noise``), and the least squared bias that the standard error must allow for
        (``chance``).

        All three start from those of the fit to the matches alone. The correction that was learned
        from both arms is itself doubtful, so its square is added to the squared bias and to
        ``chance``. A multiple of the squared bias to be expected from the ridge penalties is added
        to ``chance`` too.
        """
        value, noise, chance = self.one_arm.unresolved(gaps, counts, residuals)
        correction = self.share * dot(counts * gaps, self.missed)
        from_penalties = PRIOR_VARIANCES * self.one_arm.prior_variance(counts * gaps, residuals)
        return Unresolved(
            value=float(np.copysign(np.hypot(value, correction), value + correction)),
            noise=noise,
            chance=max(value**2 - noise, chance) + correction**2 + from_penalties,
        )

    def implied_weights(self, contrast: Floats) -> Floats:
        return self.one_arm.implied_weights(contrast)

    def leverage(self, group: Ints | None = None) -> Floats:
        return self.one_arm.leverage(group)


class BothArms(Regression):
    """``bias_sample="both"``: the flexible regression, with its shape learned from both arms."""

    title = "flexible, learned from both arms"
    judges_own_bias = True
    has_implied_weights = False
    counts_levels_once = True

    def fit(self, problem: Problem) -> RegressionFit:
        """The flexible regression on the matches, corrected by what the focal units show.

        The focal units (those that looked for matches) help because they lie where matches may be
        scarce. A fit to both arms chooses the curves and interactions. Call its predictions, less
        the treatment effect, g. A fit m to the matches alone then estimates the coefficients. With
        S the smoother matrix of m, g - Sg is what m would miss if g were the truth. The predictions
        are m plus a share of g - Sg, and the share is chosen by leave-one-out errors.
        """
        is_focal = problem.targets > 0
        both = _with_both_arms(problem, is_focal)
        arm_column = problem.terms.shape[1]
        two_arm = Flexible(arm_column=arm_column).fit(both)
        one_arm = Flexible(proposed=two_arm.basis).fit(problem)
        g = two_arm.predictions - _effects(two_arm, arm_column, is_focal)
        missed = g - one_arm.fitted(g)
        share = _share_of_correction(problem, one_arm, two_arm)
        return BothArmsFit(
            one_arm.predictions + share * missed,
            # Its own predictions are not read again, and would take as much memory as these.
            replace(one_arm, predictions=np.empty(0)),
            missed,
            share,
            span=one_arm.span,
            edf=one_arm.edf,
            curvature=one_arm.curvature,
        )


def _with_both_arms(problem: Problem, is_focal: Bools) -> Problem:
    """The regression problem on the matches and the focal units together, with equal weights.

    Focal units are those that looked for matches, and a new last term is a dummy for them. A first
    estimate of the treatment effect is subtracted from their outcomes: their mean residual from a
    linear fit to the matches. Each stratum has its own such mean, shrunk towards the overall one.
    In a small sample, unmatched units join the regression too.
    """
    mass = problem.counts * is_focal
    residuals = problem.outcome - Linear().fit(problem).predictions
    effect = np.full(len(mass), dot(mass, residuals) / mass.sum())
    if (strata := problem.strata) is not None:
        sizes = sum_by(strata, mass) + UNITS_FOR_OWN_EFFECT
        effect += (sum_by(strata, mass * (residuals - effect)) / sizes)[strata]
    two_arm = problem._replace(weights=(is_focal | (problem.weights > 0)).astype(float))
    if dot(two_arm.counts, two_arm.weights) < AMPLE_UNITS:
        two_arm = with_unmatched_units(two_arm)
    terms = np.empty((len(mass), problem.terms.shape[1] + 1), order="F")
    terms[:, :-1] = problem.terms
    terms[:, -1] = is_focal
    return two_arm._replace(terms=terms, outcome=problem.outcome - is_focal * effect)


def _effects(fit: FlexibleFit, arm_column: int, is_focal: Bools) -> Floats:
    """What being in the focal arm adds to each focal row's prediction; 0 in the other rows.

    ``fit`` is a regression on both arms, and ``arm_column`` is its term that marks the focal rows
    (those that looked for matches). The effect is the prediction less the prediction with this
    dummy set to 0. Only the linear terms and the dummy's interactions (`Modifiers`) depend on the
    dummy, so no other columns are computed.
    """
    basis = fit.basis
    is_modifier = np.array([isinstance(group, Modifiers) for group in basis.groups], dtype=bool)
    kept = np.r_[np.ones(basis.n_linear, dtype=bool), is_modifier[basis.group_of_column]]
    coefficients = fit.smoother.coefficients[kept]
    modifiers = tuple(group for group in basis.groups if isinstance(group, Modifiers))
    basis = replace(basis, groups=modifiers)
    terms = fit.smoother.series.terms[is_focal]
    effects = np.zeros(len(is_focal))
    effects[is_focal] = np.einsum("ij,j->i", basis(terms), coefficients)
    terms[:, arm_column] = 0
    effects[is_focal] -= np.einsum("ij,j->i", basis(terms), coefficients)
    return effects


def _share_of_correction(problem: Problem, one_arm: FlexibleFit, two_arm: FlexibleFit) -> float:
    """How far to trust the fit to both arms over the fit to the matches alone, from 0 to 1.

    This is stacking: least squares finds the weight on ``two_arm`` in the blend of the two fits
    with the smallest leave-one-out errors among the matches. That weight is scaled up, because the
    one-arm fit's errors are mostly noise, which cancels in an average.
    """

    def leave_one_out_errors(fit: FlexibleFit) -> Floats:
        n_units = dot(problem.counts, fit.smoother.weights)
        # In a large sample the mean leverage will do, and is much quicker.
        leverage = fit.leverage() if n_units < UNITS_FOR_MEAN_LEVERAGE else fit.edf / n_units
        return (problem.outcome - fit.predictions) / (1 - np.minimum(leverage, _MOST_LEVERAGE))

    mass = problem.weights * problem.counts
    errors = leave_one_out_errors(one_arm)
    gain = errors - leave_one_out_errors(two_arm)
    rounding = 1e-12 * dot(mass, problem.outcome**2)
    best = dot(mass * errors, gain) / (dot(mass, gain**2) + rounding or np.inf)
    return float(np.clip(TWO_ARM_SHARE_FACTOR * best, 0, 1))
