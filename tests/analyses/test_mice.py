"""statsmodels' own multiple imputation, with our models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICE, MICEData

from te_match import MatchATET, pool
from tests.analyses.survival.plain import FORMULA, patients
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts
DATA = patients(400)
GAPS = np.arange(400) % 3 == 0


@pytest.mark.parametrize("method", ["ai", "wild"])
def test_statsmodels_mice_takes_our_models(method):
    """Its draws are unseeded, and these identities hold for any."""
    imputer = MICEData(DATA[["y", "d", "a", "b"]].assign(a=DATA["a"].mask(GAPS)))
    mice = MICE("y " + FORMULA, MatchATET, imputer, 0, {"bias_adjust": True}, {"inference": method})
    combined = mice.fit(1, 3)
    pooled = pool(mice.results_list)
    found = [combined.params[0], combined.bse[0], combined.frac_miss_info[0]]
    assert_allclose(found, [*pooled.params, *pooled.bse, *pooled.frac_miss_info])
    treated_mean = DATA.loc[DATA["d"] == 1, "y"].mean()
    assert combined.params.sum() == pytest.approx(treated_mean)
    assert list(combined.summary().tables[1].index) == ["ATET", "control mean"]
