"""Levels that a method cannot test or estimate, and doubts that all the levels share."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from te_match import DataError, MatchATET, UnmatchedWarning, pool
from te_match.results.study import NoTestPossible
from tests.helpers import ignores_doubts, simulated, words
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts
DATA = simulated(200)


def test_a_level_within_one_cluster_keeps_its_estimate_and_has_no_test():
    data = DATA.assign(site=DATA.index // 20, first_site=DATA.index < 20)
    model = MatchATET.from_formula("y ~ d | a", data, cluster="site")
    by_level = model.fit("permutation-t", n_resamples=99, rng=0).subgroups("first_site")
    controls = data[data["d"] == 0]
    effects = [
        unit.y - controls.loc[(controls["a"] - unit.a).abs().idxmin(), "y"]
        for unit in data.query("d == 1 and first_site").itertuples()
    ]
    assert_allclose(by_level.params.iloc[1], np.mean(effects))
    assert by_level.pvalues.isna().tolist() == [False, True]
    assert "one cluster" in note_of(by_level, NoTestPossible).advice


def test_a_level_without_a_pvalue_has_no_recommended_method():
    data = DATA.assign(alone=DATA.index == DATA["d"].idxmax())
    res = MatchATET.from_formula("y ~ d | a", data).fit("sandwich")
    compared = res.subgroups("alone").compare(["sandwich", "ai"])
    assert compared["recommended"].tolist() == [True, False, False, False]


def test_pooled_levels_of_one_treated_unit_each_have_no_method():
    data = pd.concat([DATA.query("d == 1").head(3), DATA.query("d == 0").head(30)])
    data["level"] = np.arange(33) % 3
    copies = [data, data.assign(y=2 * data["y"])]
    res = pool([MatchATET.from_formula("y ~ d | a", copy).fit("sandwich") for copy in copies])
    compared = res.subgroups("level").compare(["sandwich", "ai"])
    assert compared["std_err"].isna().tolist() == [True] * 6
    assert compared["detail"].str.contains("Rubin's rules").all()


def test_subgroups_are_refused_if_no_level_has_a_hazard_ratio():
    # One level's events are all among the treated, and the other's among the controls.
    data = DATA.assign(level=DATA.index % 2, time=1.0 + DATA.index)
    data["event"] = 1 * (data["d"] == data["level"])
    design = MatchATET.from_formula("~ d | a", data, exact="level")
    res = design.survival("time", "event").log_hazard_ratio()
    with pytest.raises(DataError, match="For level = 0: There are no events"):
        res.subgroups("level")


def test_a_forest_plot_gives_a_doubt_about_the_whole_design_without_a_mark():
    model = MatchATET.from_formula("y ~ d | a", DATA, exact="g", caliper={"a": 0.05})
    by_level = model.fit().subgroups(["g"])
    ax = by_level.plot()
    beneath = ax.texts[-1].get_text()
    pyplot.close(ax.figure)
    [unmatched] = [note for note in notes_of(by_level) if note.warning is UnmatchedWarning]
    assert words(beneath).count(unmatched.for_paper) == 1
    assert f"† {unmatched.for_paper}" not in words(beneath)
