"""Fits on which R is known to differ are given the reason."""

import numpy as np
import pytest

from te_match.r import cross_check
from tests.helpers import fit, ignores_doubts, simulated

pytestmark = [ignores_doubts, pytest.mark.usefixtures("live_r")]


def test_one_treated_unit_has_the_estimate_of_r_and_no_standard_error():
    data = simulated().assign(d=np.r_[1, np.zeros(119)])
    table = cross_check(fit(data))
    assert table.loc["estimate", "te_match"] == pytest.approx(table.loc["estimate", "R"])
    assert "Too few units" in table.loc["std_error", "note"]
