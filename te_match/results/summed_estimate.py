"""A weighted sum of estimates on the same matches, as the one estimate of a summed outcome.

A randomization test gives no covariance, but it can test such a sum as it would any outcome.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from te_match.common.arrays import Floats
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate, estimate_effect
from te_match.results.choices import adjustment_choices
from te_match.results.study import Term


def can_be_summed(terms: Sequence[Term]) -> bool:
    """Whether all the estimates are for the same units, matches and kind of bias regression."""
    first = terms[0].fit.estimate
    return all(
        fit.members is None
        and fit.estimate.design is first.design
        and adjustment_choices(fit.estimate.adjustment) == adjustment_choices(first.adjustment)
        for _, fit, _ in terms
    )


def summed_estimate(terms: Sequence[Term]) -> Estimate:
    """The weighted sum of estimates that `can_be_summed`.

    Each row's outcome is the sum of its outcomes. Only a linear regression of that predicts the sum
    of the estimates' own predictions, so the residuals and effects are summed too.
    """
    estimates = [term.fit.estimate for term in terms]
    weights = np.array([term.weight for term in terms])

    def total(values: list[Floats]) -> Floats:
        return np.asarray(weights @ np.array(values))

    first = estimates[0]
    values = total([estimate.outcome.values for estimate in estimates])
    outcome = Outcome("the combination", values, statistic="linear combination")
    template = estimate_effect(first.design, outcome, first.adjustment)
    residuals = {
        arm: total([estimate.residuals[arm] for estimate in estimates]) for arm in first.residuals
    }
    fits = {
        arm: replace(fit, predictions=values - template.level - residuals[arm])
        for arm, fit in template.fits.items()
    }
    return replace(
        template,
        fits=fits,
        residuals=residuals,
        effects=total([estimate.effects for estimate in estimates]),
        value=float(weights @ [estimate.value for estimate in estimates]),
    )
