"""What statsmodels' ``MICE`` reads from a fit.

It cannot combine a model with a single parameter. So it is given a second one, the focal units'
mean outcome without treatment, which is the intercept of the equivalent regression.
"""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats
from te_match.estimation.estimate import DIFFERENCE
from te_match.exceptions import NotApplicableError
from te_match.inference.influence import joint_distribution
from te_match.results.joining import sandwich_terms
from te_match.results.study import Fit

SECOND_PARAMETER = "control mean"
# Its multiple of each arm's mean: none of the treated arm's, and all of the controls'.
_CONTROL_MEAN = {True: 0.0, False: 1.0}


class TwoParameters(NamedTuple):
    """The effect and the control mean with their covariance, under statsmodels' names."""

    params: Floats
    covariance: Floats

    def cov_params(self) -> Floats:
        return self.covariance.copy()


def two_parameters(fit: Fit) -> TwoParameters:
    """A fit's effect and its mean outcome without treatment, with their covariance.

    statsmodels' ``MICE`` cannot pool a single parameter, which is why the mean is added. The effect
    keeps the fitted method's standard error. The mean's standard error, and the correlation between
    the two, come from the sandwich estimator's influence terms (each unit's contribution to the
    error). A method without a standard error is refused.
    """
    if not np.isfinite(fit.found.std_error):
        raise NotApplicableError(
            f"MICE needs a standard error, and {fit.found.name!r} gives none. "
            "Use fit_kwds={'inference': 'sandwich'}."
        )
    linearisation = sandwich_terms(fit)
    both = joint_distribution(
        map(linearisation.influence, (DIFFERENCE, _CONTROL_MEAN)), linearisation.units
    )
    errors = np.array([fit.found.std_error, both.std_errors[1]])
    values = np.array([fit.value, both.values[1]])
    return TwoParameters(values, both.correlation * np.outer(errors, errors))
