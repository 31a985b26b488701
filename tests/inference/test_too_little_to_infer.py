"""What the methods say when their options, or the units of an arm, leave nothing to work with."""

import numpy as np
import pandas as pd
import pytest

from te_match import MatchATC, MatchATET, NotApplicableError, OptionError
from te_match.inference import (
    AbadieImbens,
    Lipschitz,
    MOutOfN,
    Permutation,
    PermutationT,
    Rothe,
    Sandwich,
    Subsampling,
)
from te_match.inference.analytic.variance_parts import NoSameArmNeighbors
from te_match.inference.bootstrap.multiplier_notes import FewStratumMultipliers
from te_match.inference.cautions import OnlyOneUnit
from te_match.inference.randomization.doubts import CannotReject, TooFewToStudentise
from tests.helpers import FORMULA, fit, ignores_doubts, simulated, words
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts

DATA = simulated()
# Every stratum is one treated unit and one control.
PAIRS = DATA.assign(d=DATA.index % 2, g=DATA.index // 2)


def test_slopes_must_name_a_covariate():
    with pytest.raises(OptionError, match="names no covariate"):
        Lipschitz(slopes={})


def test_sizes_must_be_a_pair():
    with pytest.raises(OptionError, match=r"must be \(treated, controls\)"):
        MOutOfN(sizes=30)


def test_a_subsample_cannot_be_the_whole_sample():
    n_treated = int(DATA["d"].sum())
    with pytest.raises(NotApplicableError, match="smaller than the sample"):
        fit(DATA, inference=Subsampling(sizes=(n_treated, len(DATA) - n_treated)))


def test_a_comparison_needs_a_method():
    with pytest.raises(OptionError, match="at least one inference method"):
        fit(DATA).compare([])


def test_the_correction_for_an_estimated_score_needs_two_neighbours():
    with pytest.raises(NotApplicableError, match="must be at least 2"):
        fit(DATA, inference=AbadieImbens(variance_neighbors=1), metric="propensity")


def test_strata_that_are_pairs_give_no_conditional_variance():
    res = fit(PAIRS, inference=AbadieImbens(conditional=True), exact="g")
    assert np.isnan(res.bse.iloc[0])
    assert all(note.finding in words(res.summary()) for note in notes_of(res, NoSameArmNeighbors))
    assert {note.arm for note in notes_of(res, NoSameArmNeighbors)} == {False, True}
    with pytest.raises(NotApplicableError, match="no stratum has two units of an arm"):
        fit(PAIRS, inference=Lipschitz(slopes=1), exact="g")


def test_an_effect_without_a_standard_error_cannot_be_tested():
    res = fit(PAIRS, inference=AbadieImbens(conditional=True), exact="g")
    with pytest.raises(NotApplicableError, match="standard error"):
        res.wald_test(np.eye(1))


def test_one_small_stratum_gives_no_variance():
    data = pd.DataFrame({"y": [1, 4, 2, 7, 3], "d": [1, 1, 0, 0, 0], "a": [1, 2, 1.1, 5, 3]})
    data["g"] = [0, 0, 0, 1, 1]
    with pytest.raises(NotApplicableError, match="no variance to estimate"):
        fit(data, "y ~ d | a", "sandwich", exact="g")


@pytest.mark.parametrize(
    ("arm", "fitted", "advised"), [(1, MatchATC, MatchATET), (0, MatchATET, MatchATC)]
)
def test_the_advice_for_an_arm_of_one_unit_gives_a_test(arm, fitted, advised):
    data = DATA.assign(d=np.where(DATA.index == 0, arm, 1 - arm))
    note = note_of(fitted.from_formula(FORMULA, data).fit(), OnlyOneUnit)
    assert advised.__name__ in note.advice
    res = advised.from_formula(FORMULA, data, n_neighbors=20).fit("permutation")
    # The unit is one of 21 in its set.
    assert 21 * res.pvalues.iloc[0] == pytest.approx(round(21 * res.pvalues.iloc[0]))


def test_nine_draws_cannot_reject_and_more_are_advised():
    res = fit(DATA, inference=Permutation(n_resamples=9, rng=0))
    assert res.pvalues.iloc[0] >= 1 / 10
    assert "more draws" in note_of(res, CannotReject).advice


def test_twenty_small_strata_count_as_twenty_multipliers():
    # Every stratum is five treated units and one control.
    data = DATA.assign(g=DATA.index // 6, d=1 * (DATA.index % 6 > 0))
    res = fit(data, inference="wild", exact="g")
    note = note_of(res, FewStratumMultipliers)
    assert note.number == pytest.approx(20)
    assert note.finding in words(res.summary())


def test_two_treated_clusters_are_too_few_to_studentise():
    data = DATA.assign(place=np.where(DATA["d"], DATA.index % 2, 2 + DATA.index % 20))
    res = fit(data, inference=PermutationT(n_resamples=99, rng=0), cluster="place")
    assert "clusters" in note_of(res, TooFewToStudentise).short_label


@pytest.mark.parametrize(("null", "pvalue"), [(2, 1), (0, 0)])
def test_an_effect_without_noise_is_known_exactly(null, pvalue):
    res = fit(PAIRS.eval("y = 2 * d + g"), inference=Sandwich(null=null), exact="g")
    assert res.bse.iloc[0] == 0
    assert res.pvalues.iloc[0] == pvalue


def test_rothes_test_of_its_own_centre_has_a_pvalue_of_one():
    data = PAIRS.assign(g=DATA.index // 20)
    centre = fit(data, inference="rothe", exact="g", n_neighbors=4).conf_int().iloc[0].mean()
    res = fit(data, inference=Rothe(null=centre), exact="g", n_neighbors=4)
    assert res.pvalues.iloc[0] == pytest.approx(1)
