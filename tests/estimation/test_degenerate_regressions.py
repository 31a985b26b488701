"""Bias regressions whose terms are collinear, and copies that a score tells apart."""

import numpy as np
import pytest
from causaldata import castle
from numpy.testing import assert_allclose

from te_match import MatchPanel
from te_match.estimation.adjustment import WeakBiasRegression
from tests.helpers import assert_same, fit, ignores_doubts, simulated
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts

DATA = simulated()


def test_a_regression_on_the_whole_arm_that_lacks_a_slope_is_mended_by_fewer_terms():
    data = DATA.eval("z = d * g")
    res = fit(data, bias_adjust="a + z", bias_sample="all")
    note = note_of(res, WeakBiasRegression)
    assert note.left_out == ("z",)
    assert "bias_sample" not in note.advice
    fewer = fit(data, bias_adjust="a", bias_sample="all")
    assert not notes_of(fewer, WeakBiasRegression)
    assert res.params.iloc[0] == pytest.approx(fewer.params.iloc[0])


@pytest.mark.parametrize(
    "score", [{"score": "p"}, {"metric": "propensity", "score_terms": "a + I(b**2)"}], ids=str
)
def test_copies_within_clusters_add_nothing_when_matching_on_a_score(score):
    data = DATA.assign(place=DATA.index % 30, p=0.35 + 0.15 * np.tanh(DATA["a"]), w=3)
    options = {"inference": "sandwich", "cluster": "place", **score}
    assert_same(fit(data, freq_weights="w", **options), fit(data, **options), rtol=1e-6)


def test_a_collinear_term_changes_nothing_in_a_panel():
    def effects(terms):
        formula = "l_homicide ~ post | poverty + l_income"
        options = {"unit": "sid", "time": "year", "leads": range(2), "bias_adjust": terms}
        return MatchPanel.from_formula(formula, states, **options).fit().params

    states = castle.load_pandas().data.eval("doubled = 2 * poverty")
    assert_allclose(effects("poverty + doubled"), effects("poverty"))
