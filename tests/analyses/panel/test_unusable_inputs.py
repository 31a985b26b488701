"""Panels whose terms cannot be computed, or whose events cannot all be used."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from te_match import DataError, FormulaError, MatchPanel, NotApplicableError, OptionError, table
from te_match.analyses.subgroups.notes import MatchesCross
from tests.helpers import ignores_doubts, words
from tests.notes import notes_of

pytestmark = ignores_doubts


def staggered():
    """Sixty units over periods 0 to 13. Three start treatment in each period from 4 to 11."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"u": np.repeat(np.arange(60), 14), "t": np.tile(np.arange(14), 60)})
    data["d"] = 1 * ((data["u"] < 24) & (data["t"] >= 4 + data["u"] % 8))
    return data.assign(x=rng.normal(size=840), y=rng.normal(size=840), g=data["u"] % 2)


DATA = staggered()


def panel(formula="y ~ d | x", data=DATA, leads=(0, 1), **options):
    return MatchPanel.from_formula(formula, data, unit="u", time="t", leads=leads, **options)


def test_a_caliper_on_a_malformed_lag_is_refused_under_the_name_given():
    with pytest.raises(OptionError, match=r"'lag\(x, 1\) \+ g', which is not a covariate"):
        panel(caliper={"lag(x, 1) + g": 1})


def test_a_term_with_a_mistake_is_named():
    with pytest.raises(FormulaError, match=r"Cannot compute 'I\(x.nothing\(\)\)'"):
        panel("y ~ d | I(x.nothing())")


@pytest.mark.parametrize("formula", ["np.log(empty) ~ d | x", "y ~ d | x + I(2 * lag(empty, 2))"])
def test_a_term_that_is_always_missing_loses_every_event(formula):
    with pytest.raises(DataError, match="24 with a missing period or value"):
        panel(formula, DATA.assign(empty=np.nan))


def test_one_cluster_of_many_events_is_refused_for_its_clusters():
    model = panel(data=DATA.assign(region=DATA["u"] < 24), cluster="region")
    with pytest.raises(NotApplicableError, match="two or more clusters in each arm"):
        model.fit()


def test_losses_that_differ_at_many_leads_are_given_as_a_range():
    # Lead 3 takes the three events of period 11 past the end, and each later lead three more.
    summary = panel(leads=range(10), balanced=False).summary()
    assert "between 3 and 21 at each of leads 3 to 9" in words(summary)


def test_a_design_without_an_outcome_has_no_endog():
    assert panel("~ d | x").endog is None


def test_a_forest_plot_counts_no_events_if_a_binary_outcome_changes_both_ways():
    res = panel(data=DATA.assign(y=1 * (DATA["y"] > 0))).fit().average()
    ax = res.subgroups(["g"]).plot()
    overall = [text.get_text() for text in ax.texts if text.xy[1] == 0 and not text.get_gid()]
    pyplot.close(ax.figure)
    assert overall[0] == "24"


def test_matches_that_cross_levels_at_each_lead_are_footnoted_once():
    by_level = panel(leads=range(4), balanced=False).fit().subgroups("g")
    notes = notes_of(by_level, MatchesCross)
    pairs = panel(leads=[0]).matches
    assert_allclose(notes[0].share, np.mean(pairs["unit"] % 2 != pairs["match"] % 2))
    assert words(table({"Panel": by_level})).count(notes[0].for_paper) == 1
