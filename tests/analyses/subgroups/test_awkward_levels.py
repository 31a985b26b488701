"""Subgroups whose levels cannot be matched on, tested or compared by a ratio."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from te_match import MatchATET
from te_match.analyses.subgroups.notes import LevelHasNoRatio, NoMatchWithinLevel
from tests.helpers import fit, ignores_doubts, simulated, words
from tests.notes import note_of

pytestmark = ignores_doubts

DATA = simulated(200)


def text_of(figure):
    texts = figure.findobj(lambda artist: hasattr(artist, "get_text"))
    return words(" ".join(text.get_text() for text in texts))


def test_a_dose_has_no_match_in_its_own_level():
    levels = fit(DATA.eval("dose = d * w"), inference="sandwich").subgroups("dose")
    assert note_of(levels, NoMatchWithinLevel).variable == "dose"
    assert "own level of dose" in words(levels.summary())


def test_a_forest_plot_draws_the_simultaneous_intervals():
    levels = fit(DATA, inference="sandwich", exact="g").subgroups(["g", "w"])
    ax = levels.plot(Figure().subplots(), simultaneous=True)
    drawn = [x for bars in ax.collections for bar in bars.get_segments() for x in bar[:, 0]]
    one_variable = fit(DATA, inference="sandwich", exact="g").subgroups("g")
    for limit in one_variable.conf_int(simultaneous=True).to_numpy().ravel():
        assert pytest.approx(limit) in drawn


def test_the_ates_forest_plot_speaks_of_matches_in_both_arms():
    levels = fit(DATA, inference="sandwich", estimand="ATE").subgroups(["g", "w"])
    figure = levels.plot(Figure().subplots()).figure
    assert "their matches" in text_of(figure)


def test_a_level_without_events_among_its_controls_has_no_ratio():
    data = DATA.assign(y=1 * (DATA["y"] > 2) * ((DATA["g"] > 0) | (DATA["d"] == 1)))
    levels = fit(data, inference="sandwich", exact="g").subgroups("g")
    figure = levels.plot(Figure().subplots(), ratio=True).figure
    assert LevelHasNoRatio().finding in text_of(figure)


def test_a_survival_statistic_is_tested_in_each_level():
    data = DATA.assign(time=np.exp(DATA["b"]), event=True)
    model = MatchATET.from_formula("~ d | a", data, exact="g")
    levels = model.survival("time", "event").at(1, "permutation-t").subgroups("g")
    # Without censoring, survival is the share whose time is beyond the limit.
    beyond = model.with_outcome(1 * (data["time"] > 1)).fit("permutation-t").subgroups("g")
    np.testing.assert_allclose(levels.params, beyond.params)
    assert np.isfinite(levels.pvalues).all()
