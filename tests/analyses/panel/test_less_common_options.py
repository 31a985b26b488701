"""A panel's less common options, and the errors for mistakes in them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from te_match import DataError, FormulaError, MatchPanel, NotApplicableError, OptionError, pool
from tests.analyses.panel.test_subset import DATA, draw
from tests.helpers import described, ignores_doubts, words

pytestmark = ignores_doubts


def panel(formula="y ~ d | x", data=DATA, leads=(0, 1), **options):
    return MatchPanel.from_formula(formula, data, unit="unit", time="t", leads=leads, **options)


def assert_same_effects(model, other):
    assert_allclose(model.fit().params, other.fit().params)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda: panel().balance_by_lag(lags=[]), OptionError, "lags must list"),
        (lambda: panel().balance_by_lag("lag(x, 2)"), FormulaError, "without lag"),
        (
            lambda: panel("y ~ d | 1", exact="side").balance_by_lag(),
            NotApplicableError,
            "Name some",
        ),
        (lambda: panel().with_outcome(None), OptionError, "needs a column's name"),
        (lambda: panel().with_outcome("d"), FormulaError, "both the outcome and the treatment"),
        (lambda: panel("y ~ d | lag(x, 1 // 0)"), FormulaError, "Cannot read"),
        (lambda: panel("y ~ d | lag(x + gap, 2)", DATA.assign(gap=np.nan)), DataError, "missing"),
    ],
)
def test_a_mistake_is_explained(ask, error, message):
    with pytest.raises(error, match=message):
        ask()


def test_a_column_beside_a_lag_is_read_in_the_base_period():
    data = DATA.sort_values(["unit", "t"])
    data["growth"] = data.groupby("unit")["x"].diff()
    assert_same_effects(panel("y ~ d | I(x - lag(x, 2))"), panel("y ~ d | growth", data))


def test_the_bias_terms_may_be_a_list():
    assert_same_effects(panel(bias_adjust=["x", "w"]), panel(bias_adjust="x + w"))


def test_a_calipers_lag_may_be_spaced_differently():
    formula = "y ~ d | x + lag(y, 2)"
    tight = panel(formula, caliper={"lag(y,2)": 0.02})
    assert len(tight.unmatched) > 0
    assert_same_effects(tight, panel(formula, caliper={"lag(y, 2)": 0.02}))


def test_balance_takes_a_lag_that_was_not_matched_on():
    model = panel()
    outcomes = DATA.set_index(["unit", "t"])["y"]
    starts = DATA.query("d == 1").groupby("unit")["t"].min()
    expected = np.mean([outcomes[unit, start - 2] for unit, start in starts.items()])
    shown = model.balance("lag(y, 2)").loc["lag(y, 2)", ("after", "mean_treated")]
    assert shown == pytest.approx(expected)


def test_auto_is_the_sandwich():
    compared = panel().fit("wild").compare(["auto"])
    assert_allclose(compared["std_err"], panel().fit("sandwich").bse)


def test_the_summary_states_the_anticipation():
    shown = words(panel(anticipation=1).summary())
    assert "Anticipation: 1 period" in shown
    assert "and for 1 more period" in shown


def test_rows_without_a_time_are_counted():
    data = pd.concat([DATA, DATA.head(3).assign(t=np.nan)], ignore_index=True)
    assert "3 rows without a unit or a time" in words(panel(data=data).summary())


def test_rows_outside_the_subset_are_counted():
    assert "left out 120 rows" in words(panel(subset=DATA["t"] < 7).flow())


def test_frequency_weights_are_named_where_units_are_counted():
    model = panel(data=DATA.assign(n=2), freq_weights="n")
    n_events = DATA.query("d == 1")["unit"].nunique()
    assert model.flow().loc["Analysed", "treated"] == 2 * n_events
    assert "frequency weights" in words(model.flow())
    assert "frequency weight (n)" in described(model.fit()).paragraph


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta(DATA["t"] * 250, unit="ns"),
        pd.Timestamp("2024-01-04") + pd.to_timedelta(DATA["t"], unit="D"),
    ],
    ids=["fractions of a second", "days over a weekend"],
)
def test_a_regular_clock_is_read_as_periods(times):
    assert_same_effects(panel(data=DATA.assign(t=times)), panel())


def test_a_lead_that_was_matched_on_tests_no_trend():
    res = panel("y ~ d | y + lag(y, 2)", leads=[-2, 0]).fit()
    assert "No negative lead is left" in words(res.summary())
    _, names = res.plot(Figure().subplots()).get_legend_handles_labels()
    assert "Matched on: no test of trends" in names


def test_a_long_event_study_has_whole_ticks():
    ax = panel(data=draw(60, 26), leads=range(20)).fit().plot(Figure().subplots())
    assert len(ax.get_xticks()) < 20
    assert (ax.get_xticks() % 1 == 0).all()


def test_no_lead_can_be_matched():
    # Each event's only candidate lacks the outcome at the one lead at which the event has it.
    data = pd.DataFrame({"unit": np.repeat(range(4), 3), "t": [0, 1, 2] * 4, "x": np.arange(12.0)})
    data["pair"] = data["unit"] % 2
    data["d"] = (data["unit"] < 2) & (data["t"] > 0)
    data["y"] = [0, 1, None, 0, None, 2, 0, None, 3, 0, 4, None]
    with pytest.raises(DataError, match="No lead can be matched"):
        panel(data=data, exact="pair", balanced=False)


def test_leads_with_as_many_events_but_different_ones():
    starts = DATA.query("d == 1").groupby("unit")["t"].min()
    data = DATA.copy()
    for lead, (unit, start) in enumerate(starts.head(2).items()):
        data.loc[(data["unit"] == unit) & (data["t"] == start + lead), "y"] = np.nan
    shown = words(panel(data=data, balanced=False).fit().summary())
    assert f"Each lead has {len(starts) - 1} events, but not the same ones" in shown


def test_a_day_missing_from_a_short_panel_is_a_gap():
    numbered = DATA[DATA["t"] != 4]
    days = pd.Timestamp("2024-01-04") + pd.to_timedelta(numbered["t"], unit="D")
    data = numbered.assign(t=days)
    assert_same_effects(panel(data=data, leads=[0]), panel(data=numbered, leads=[0]))


def test_a_treatment_computed_from_a_start_date():
    starts = DATA["t"].where(DATA["d"] == 1, 99).groupby(DATA["unit"]).transform("min")
    dates = pd.to_datetime((2000 + DATA["t"]).astype(str), format="%Y")
    data = DATA.assign(period=DATA["t"], start=starts, t=dates)
    assert_same_effects(panel("y ~ I(period >= start) | x", data), panel())


def test_the_changes_of_a_single_lead_are_the_endog():
    model = panel(leads=[0])
    outcomes = DATA.set_index(["unit", "t"])["y"]
    expected = [outcomes[unit, t] - outcomes[unit, t - 1] for unit, t in model.weights.index]
    assert_allclose(model.endog.ravel(), expected)


def test_subgroups_by_values_for_the_stacked_rows():
    model = panel()
    sides = model.weights.index.get_level_values("unit").to_numpy() % 2
    assert_allclose(model.fit().subgroups(sides).params, model.fit().subgroups("side").params)


def test_frames_whose_levels_differ_cannot_be_pooled():
    fits = [panel(data=DATA.assign(side=DATA["unit"] % k)).fit() for k in (2, 3)]
    with pytest.raises(NotApplicableError, match="differ in which levels"):
        pool(fits).subgroups("side")
