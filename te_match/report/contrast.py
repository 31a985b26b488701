"""``t_test`` by the fitted method instead of the normal distribution."""

from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from te_match.common.arrays import Floats
from te_match.common.checks import check_fraction
from te_match.estimation.estimate import Estimate
from te_match.exceptions import OptionError
from te_match.inference.base import Findings

_OPPOSITE = {"two-sided": "two-sided", "greater": "less", "less": "greater"}


class _Contrast(ContrastResults):
    """Restrictions ``multiple * effect = value``; an alternative is about their left side."""

    def __init__(
        self, estimate: Estimate, inference: Findings, multiples: Floats, values: Floats
    ) -> None:
        effect = multiples * estimate.value
        error = np.abs(multiples) * inference.std_error
        with np.errstate(all="ignore"):
            statistic, freedom = (effect - values) / error, inference.degrees_of_freedom
            if freedom is None:
                super().__init__(effect=effect, statistic=statistic, sd=error, distribution="norm")
            else:
                super().__init__(effect=effect, t=statistic, sd=error, df_denom=freedom)
        sides = inference.alternative, _OPPOSITE[inference.alternative]
        self._reference, self._multiples = inference.reference, multiples
        self._sides = [sides[int(multiple < 0)] for multiple in multiples]
        self.pvalue = np.squeeze(list(map(self._reference.pvalue, values / multiples, self._sides)))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        check_fraction("alpha", alpha)
        bounds = np.array([self._reference.interval(alpha, side) for side in self._sides])
        return np.sort(self._multiples[:, None] * bounds, axis=1)


def test_restriction(estimate: Estimate, inference: Findings, restriction: Any) -> Any:
    name = estimate.spec.estimand
    advice = f"Write the restriction as in '{name} = 500'."
    try:
        constraint = patsy.DesignInfo([name]).linear_constraint(restriction)
    except (patsy.PatsyError, ValueError) as error:
        raise OptionError(f"Cannot read {restriction!r}. {advice}") from error
    if not constraint.coefs.all():
        raise OptionError(f"{restriction!r} does not involve the effect. {advice}")
    if not np.isfinite([constraint.coefs, constraint.constants]).all():
        raise OptionError(f"The numbers in {restriction!r} must be finite. {advice}")
    return _Contrast(estimate, inference, constraint.coefs[:, 0], constraint.constants[:, 0])
