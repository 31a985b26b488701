"""Quantiles beyond the last of the outcomes."""

import pytest

from te_match import NotApplicableError
from tests.helpers import fit, ignores_doubts, simulated


@ignores_doubts
@pytest.mark.parametrize("probability", [0.001, 0.999])
def test_a_quantile_with_only_one_outcome_near_it_is_refused(probability):
    with pytest.raises(NotApplicableError, match=f"{probability} quantile has no standard error"):
        fit(simulated(300), "y ~ d | a").quantiles([probability])
