"""``t_test`` by the fitted method instead of the normal distribution."""

from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from te_match.arrays import Floats
from te_match.estimation.estimate import Estimate
from te_match.exceptions import OptionError
from te_match.inference.base import Inference


class _Contrast(ContrastResults):
    """Restrictions ``multiple * effect = value``."""

    def __init__(
        self, estimate: Estimate, inference: Inference, multiples: Floats, values: Floats
    ) -> None:
        effect = multiples * estimate.value
        error = np.abs(multiples) * inference.std_error
        with np.errstate(all="ignore"):
            super().__init__(
                effect=effect, statistic=(effect - values) / error, sd=error, distribution="norm"
            )
        self.pvalue = np.squeeze([inference.pvalue_at(null) for null in values / multiples])
        self._inference, self._multiples = inference, multiples

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return np.sort(np.outer(self._multiples, self._inference.interval(alpha)), axis=1)


def test_restriction(estimate: Estimate, inference: Inference, restriction: Any) -> Any:
    name = estimate.spec.estimand
    advice = f"Write the restriction as in '{name} = 500'."
    try:
        constraint = patsy.DesignInfo([name]).linear_constraint(restriction)
    except (patsy.PatsyError, ValueError) as error:
        raise OptionError(f"Cannot read {restriction!r}. {advice}") from error
    if not constraint.coefs.all():
        raise OptionError(f"{restriction!r} does not involve the effect. {advice}")
    return _Contrast(estimate, inference, constraint.coefs[:, 0], constraint.constants[:, 0])
