"""A bias in a ratio alone, a shared match without noise, and a fit that no method suits."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import NotApplicableError
from te_match.inference.bootstrap.wild_effects import IgnoresSharedMatches
from te_match.inference.diagnosis import PredictedBias
from tests.helpers import fit, ignores_doubts, simulated
from tests.notes import note_of, warns

pytestmark = ignores_doubts
DATA = simulated(300)


def test_a_bias_that_matters_only_for_the_ratio_is_said_to_be_in_its_log():
    # Treatment multiplies the outcome by ten, so the ratio is far more precise than either mean.
    data = DATA.assign(y=(5 + DATA["a"]) * (1 + 9 * DATA["d"]) + DATA["b"] / 100)
    res = fit(data, "y ~ d | a", "sandwich", n_neighbors=8)
    with warns(PredictedBias, contrast="ratio") as notes:
        ratio = res.contrasts().loc["ratio", "estimate"]
    assert_allclose(notes[0].bias, np.log(ratio / 10), rtol=0.1)
    assert "in the log ratio" in notes[0].finding


def test_rounding_error_is_never_quoted_as_a_negative_share_of_the_variance():
    # The shared control has no noise, as its neighbours have the same outcome.
    data = pd.DataFrame({"d": [1] * 4 + [0] * 4, "x": [0, 0.1, 5, 9, 0, 1, 5, 9]})
    res = fit(data.assign(y=[1.0, 4, 2, 8, 0, 0, 0, 0]), "y ~ d | x", "wild-treated")
    note = note_of(res, IgnoresSharedMatches)
    assert_allclose(note.share, 0, atol=1e-12)
    assert not re.search(r"-\d+%", note.finding)


def test_no_main_method_applies_if_one_cluster_holds_all_the_treated():
    data = DATA.assign(site=np.where(DATA["d"] == 1, -1, DATA.index // 10))
    res = fit(data, "y ~ d | a", cluster="site")
    with pytest.raises(NotApplicableError, match=r"No method applies: .* two or more clusters"):
        res.compare("main")
