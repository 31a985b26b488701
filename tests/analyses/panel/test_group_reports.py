"""What the tables, figures and paragraphs of groups, averages and pooled event studies say."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from te_match import (
    LimitError,
    MatchPanel,
    NotApplicableError,
    joint,
    pool,
    table,
)
from te_match.analyses.contrasts import MeanMayBeNegative
from te_match.analyses.panel.fits import LeadsMatchedOn
from te_match.analyses.panel.levels import DifferentLeads, GroupsChangeAtEvent
from te_match.analyses.panel.losses import MixOfEvents
from te_match.analyses.panel.remarks import Anticipation
from te_match.analyses.panel.trends import TrendsNotParallel
from te_match.analyses.subgroups.notes import MatchesCross, NoMatchWithinLevel
from te_match.common.notes import Imputations, Label
from te_match.inference.diagnosis import BiasAllowance
from te_match.results.study import LoneUnit
from tests.analyses.panel.plain_loop import build, random_panel
from tests.helpers import described, ignores_doubts, words
from tests.notes import note_of, notes_of, warns

pytestmark = ignores_doubts

DATA = random_panel(5, n_units=150).eval("region = unit % 2")
DATA["first"] = DATA["time"].where(DATA["d"] == 1).groupby(DATA["unit"]).transform("min").fillna(0)


def staggered(n_cohorts):
    """Three units start in each period from 2 on, and ten never do."""
    unit, time = np.divmod(np.arange((3 * n_cohorts + 10) * (n_cohorts + 3)), n_cohorts + 3)
    treated = (unit < 3 * n_cohorts) & (time >= 2 + unit // 3)
    y = np.random.default_rng(0).normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "time": time, "d": treated, "y": y})


def test_every_view_says_which_level_the_tests_leave_out():
    data = DATA.assign(
        g=DATA["region"].mask(DATA["unit"] == DATA.query("first == 4")["unit"].min(), 2)
    )
    effects = build(data, "y ~ d | 1").fit()
    for groups in (effects.subgroups("g"), effects.average().subgroups("g")):
        note = note_of(groups, LoneUnit)
        assert {row[0] for row in note.rows} == {Label("g", 2)}
        for text in (words(groups.summary()), groups.describe(), words(table({"a": groups}))):
            assert note.finding in text


def test_a_match_without_a_level_does_not_hide_the_others_that_cross():
    never = DATA.query("first == 0")["unit"].min()
    data = DATA.assign(region=DATA["region"].mask(DATA["unit"] == never))
    effects = build(data, "y ~ d | 1").fit()
    with warns(MatchesCross, variable="region"):
        effects.subgroups("region")


def test_cohorts_by_the_first_treated_period_get_no_advice_to_match_on_it():
    effects = build(DATA, "y ~ d | 1").fit()
    groups = effects.subgroups("first")
    assert groups.params.tolist() == effects.subgroups("time").params.tolist()
    assert not notes_of(groups, MatchesCross)
    assert note_of(groups, NoMatchWithinLevel).variable == "first"


def test_groups_that_change_at_the_event_get_advice_that_works():
    effects = build(DATA.eval("high = z > 0"), leads=[0], exact="high").fit()
    for res in (effects, effects.average()):
        with warns(GroupsChangeAtEvent, variable="high"):
            res.subgroups("high")
        assert not notes_of(res.subgroups("lag(high)"), (MatchesCross, GroupsChangeAtEvent))
    assert not notes_of(effects.subgroups("region"), GroupsChangeAtEvent)


def test_a_table_says_if_a_doubt_holds_in_only_some_imputations():
    drifting = DATA.assign(y=DATA["y"] + 5 * (DATA["first"] > 0) * DATA["time"])
    fits = [build(data, "y ~ d | 1").fit() for data in (drifting, DATA, DATA.eval("y = y * 1.01"))]
    assert [fit.pretrend_pvalue < 0.05 for fit in fits] == [True, False, False]
    pooled = pool(fits)
    note = note_of(pooled, TrendsNotParallel)
    assert note.imputations == Imputations((1,), 3)
    shown = words(table({"Pooled": pooled}))
    assert note.for_paper in shown
    assert "in at least one imputation" in shown


def test_the_axis_of_cohorts_means_says_that_their_leads_differ():
    average = build(DATA, "y ~ d | 1", leads=range(4), balanced=False).fit().average()
    cohorts = average.subgroups("time")
    assert dict(note_of(cohorts, DifferentLeads).leads_by_level)[8] == (0, 1)
    label = cohorts.plot().get_xlabel()
    assert "at the leads that each level has" in " ".join(label.split())
    pyplot.close("all")


def test_events_are_counted_without_their_frequency_weights():
    plain = build(DATA, "y ~ d | 1", leads=[0, 3], balanced=False).fit()
    weighted = build(DATA.assign(w=2), "y ~ d | 1", leads=[0, 3], balanced=False, freq_weights="w")
    text = words(weighted.fit().summary())
    mix = note_of(weighted.fit(), MixOfEvents)
    assert (mix.fewest, mix.most) == (plain.nobs[3], plain.nobs[0])
    assert f"Events, unweighted: {len(weighted.events)}" in text


def test_no_two_levels_look_alike_in_a_plot():
    groups = build(staggered(14), "y ~ d | 1", leads=[0]).fit().subgroups("time")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ax = groups.plot()
        ax.figure.canvas.draw()
    lines = [line for line in ax.lines if line.get_label().startswith("time = ")]
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == len(lines) == 14
    pyplot.close("all")


def test_too_many_levels_for_a_plot_get_advice_that_works():
    data = staggered(15)
    effects = build(data, "y ~ d | 1", leads=[0]).fit()
    with pytest.raises(LimitError, match=r"pd.cut\(data\[name\], 4\)"):
        effects.subgroups("time").plot()
    assert len(effects.subgroups(pd.cut(data["time"], 4)).plot().get_legend().get_texts()) > 4
    pyplot.close("all")


def test_an_average_keeps_the_caveat_about_a_lead_that_was_matched_on():
    effects = build(DATA, "y ~ d | lag(y, 2)", leads=[-3, -2, 0]).fit()
    average = effects.average(leads=[-3, -2])
    caveat = note_of(average, LeadsMatchedOn)
    assert caveat == LeadsMatchedOn("y", (-2,), is_adjusted=False)
    assert caveat.finding in words(average.summary())
    assert caveat.finding in " ".join(described(average).doubts)
    assert not notes_of(effects.average(), LeadsMatchedOn)


def test_a_lead_within_one_cluster_is_named_as_such():
    data = staggered(3).eval("state = unit // 3")
    effects = build(data, "y ~ d | 1", leads=[0, 3], balanced=False, cluster="state").fit()
    with pytest.raises(NotApplicableError, match=r"At lead 3, one unit or cluster .*leads=\[0\]"):
        effects.average()


def test_cohorts_of_quarters_are_labelled_as_quarters():
    data = staggered(2)
    data["time"] = pd.period_range("2012Q1", periods=5, freq="Q")[data["time"]]
    groups = build(data, "y ~ d | 1", leads=[0]).fit().subgroups("time")
    assert list(map(str, groups.params.index.levels[0])) == ["2012Q3", "2012Q4"]


def test_a_joint_summary_says_which_estimate_has_an_earlier_base():
    averages = {f"a{n}": build(DATA, "y ~ d | 1", anticipation=n).fit().average() for n in (0, 1)}
    assert note_of(joint(averages), Anticipation) == Anticipation(1).about(Label(None, "a1"))


def test_the_model_of_an_average_takes_no_outcome_and_its_advice_works():
    panel = build(DATA, "z ~ d | x")
    with pytest.raises(NotApplicableError, match=r"with_outcome\('y'\).fit\(\).average\(\)"):
        panel.fit().average().model.with_outcome("y")
    expected = build(DATA, "y ~ d | x").fit().average().params.item()
    assert panel.with_outcome("y").fit().average().params.item() == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"caliper": 0.02}])
def test_balance_before_matching_counts_every_event_alike(options):
    design = build(DATA, "~ d | x", leads=[0, 3], balanced=False, **options)
    events = design.events.query("status != 'outside the window'")
    x = DATA.set_index(["unit", "time"])["x"][
        list(zip(events["unit"], events["time"] - 1, strict=True))
    ]
    assert design.balance().loc["x", ("before", "mean_treated")] == pytest.approx(x.mean())


def test_contrasts_of_changes_say_so_and_doubt_their_ratio():
    # The periods' trend is set so that the matches' mean change is just above 0.
    control = (
        build(DATA, "y ~ d | 1", leads=[0]).fit().average().contrasts().loc["control", "estimate"]
    )
    data = DATA.assign(y=DATA["y"] - (control - 0.01) * DATA["time"])
    average = build(data, "y ~ d | 1", leads=[0]).fit().average()
    with warns(MeanMayBeNegative):
        assert average.contrasts().index.name == "change since the base period"


def test_a_variable_named_like_the_time_column_changes_no_label():
    time = 2005  # noqa: F841 (the formula can see it)
    design = MatchPanel.from_formula("~ d | x", DATA, unit="unit", time="time", leads=[0])
    assert words(design.summary()) == words(build(DATA, "~ d | x", leads=[0]).summary())


def test_a_joint_paragraph_says_which_estimate_needs_which_assumption():
    averages = {f"a{n}": build(DATA, "y ~ d | 1", anticipation=n).fit().average() for n in (0, 1)}
    assert (
        "parallel trends, that no unit anticipated its treatment (for a0) and that no unit "
        "anticipated its treatment by more than 1 period (for a1)."
    ) in joint(averages).describe()


def test_cohorts_of_dates_are_written_as_dates():
    data = staggered(3).query("unit > 1")  # the first cohort has one unit, which draws a doubt
    data["time"] = pd.date_range("2012-01-01", periods=6, freq="MS")[data["time"]]
    effects = build(data, "y ~ d | 1", leads=[0, 1, 2], balanced=False).fit()
    means = effects.average().subgroups("time")
    for groups in (effects.subgroups("time"), means):
        ax = groups.plot()
        drawn = " ".join(text.get_text() for text in ax.findobj(pyplot.Text))
        pyplot.close(ax.figure)
        for text in (words(groups.summary()), groups.describe(), str(table({"a": groups})), drawn):
            assert "2012-03-01" in text
            assert "00:00" not in text
    expected = means.wald_test([[0, 1, -1]]).pvalue
    for midnight in ("", " 00:00:00"):
        restriction = f"time[2012-04-01{midnight}] = time[2012-05-01{midnight}]"
        assert means.wald_test(restriction).pvalue == expected


def test_balanced_and_unbalanced_averages_share_a_row_of_a_papers_table():
    averages = {str(b): build(DATA, balanced=b).fit().average() for b in (True, False)}
    shown = table(averages, digits=6).as_frame()
    expected = [f"{average.params.item():.6f}" for average in averages.values()]
    assert shown.loc["Average effect over leads 0 and 1"].tolist() == expected
    assert "Outcome" not in shown.index


def test_a_comparison_with_all_candidates_is_called_exact_matching_everywhere():
    model = build(DATA, "y ~ d | 1")
    average = model.fit().average()
    for text in (words(average.summary()), average.describe()):
        assert "by exact matching" in text
        assert "nearest" not in text


def test_runs_of_leads_are_named_by_their_ends():
    effects = build(DATA, "y ~ d | lag(y, 2)", leads=range(-5, 3), bias_adjust=True).fit()
    assert "For lead = -2, no regression" in effects.describe()
    assert "over leads -4, -3 and 0 to 2" in effects.average([-4, -3, 0, 1, 2]).describe()


def test_groups_say_once_that_their_errors_allow_for_bias():
    data = DATA.sort_values(["unit", "time"])
    data["y"] += (5 * np.sin(3 * data["x"])).groupby(data["unit"]).shift(fill_value=0)
    model = build(data, "y ~ d | x + z", leads=[0, 1, 2], preset="recommended")
    groups = model.fit().subgroups("time")
    assert len(notes_of(groups, BiasAllowance)) > 2
    for shown in (groups.summary(), table({"a": groups})):
        assert words(shown).count(BiasAllowance.for_paper) == 1


def test_the_bands_of_tiny_cohorts_do_not_shrink_their_intervals_to_dots():
    data = staggered(6).query("unit % 3 != 0")
    cohorts = build(data, "y ~ d | 1", leads=[0, 1]).fit().subgroups("time")
    low, high = cohorts.plot().get_ylim()
    assert high - low < 10 * cohorts.conf_int().diff(axis=1)[1].median()
    assert low < cohorts.params.min() < cohorts.params.max() < high
    pyplot.close("all")
