"""Rows of tables for a paper that need telling apart, and the shares that were imputed."""

import numpy as np
import pytest

from te_match import MatchATET, OptionError, joint, pool, table
from te_match.inference import WildTreated
from te_match.inference.bootstrap.wild_effects import IgnoresSharedMatches
from tests.analyses.survival.plain import patients
from tests.helpers import fit, ignores_doubts, simulated, words
from tests.notes import note_of

pytestmark = ignores_doubts
DATA = simulated(200)


def test_two_estimates_in_a_column_may_not_share_a_label():
    both = joint({name: fit(DATA, f"{name} ~ d | a", "sandwich") for name in ["y", "b"]})
    with pytest.raises(OptionError, match="Two estimates in one column have the label 'Score'"):
        table({"Both": both}, labels={"y": "Score", "b": "Score"})


def test_a_levels_hazard_ratio_does_not_share_a_row_with_its_difference():
    survival = MatchATET.from_formula("~ d | a + b", patients(400), exact="g").survival("t", "e")
    columns = {
        "Hazard": survival.log_hazard_ratio().subgroups("g"),
        "Mean": survival.restricted_mean(1).subgroups("g"),
    }
    frame = table(columns).as_frame()
    assert (frame.loc["g = 0 (hazard ratio)"] != "").tolist() == [True, False]
    assert (frame.loc["g = 0"] != "").tolist() == [False, True]


def test_the_imputed_share_of_a_continuous_covariate_is_no_lower_bound():
    rng = np.random.default_rng(1)
    copies = [DATA.assign(a=DATA["a"].mask(DATA.index < 30, rng.normal(size=200))) for _ in "12"]
    text = words(pool([fit(copy, "y ~ d | a") for copy in copies]).balance_table(detailed=True))
    assert " 15.0% " in text
    assert "lower bound" not in text


def test_a_footnote_on_a_pooled_estimate_says_whose_figures_it_quotes():
    copies = [DATA.assign(y=DATA["y"] + shift * DATA["b"]) for shift in (0, 1)]
    fits = [fit(copy, "y ~ d | a", WildTreated(n_resamples=99, rng=0)) for copy in copies]
    text = words(table({"Pooled": pool(fits)}))
    assert note_of(fits[0], IgnoresSharedMatches).finding in text
    assert "The figures are for imputation 1." in text
