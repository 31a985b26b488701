"""The forms that units and times may take, and the panels that are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import DataError, FormulaError, MatchPanel, NotApplicableError, OptionError
from te_match.analyses.panel.remarks import GapsInPanel
from tests.analyses.panel.plain_loop import build, plain_loop, random_panel
from tests.helpers import ignores_doubts, words
from tests.notes import note_of

pytestmark = ignores_doubts

N_PERIODS = 16
# No unit is seen in period 7, which must stay a gap whatever form the times take.
DATA = random_panel(1, n_periods=N_PERIODS, holes=0.03, switch_off=0.3).query("time != 7")
EXPECTED = plain_loop(DATA, [-2, 0, 1], covariates=[("x", 1)])
STEPS = np.arange(N_PERIODS)


def dates(frequency, start="2019-10-01", **options):
    return pd.date_range(start, periods=N_PERIODS, freq=frequency, **options)


TIMES = {
    "negative integers": (STEPS - 9, "1"),
    "every fifth year": (1950 + 5 * STEPS, "5"),
    "years as floats": (2000.0 + STEPS, "1"),
    "rounded fractions of years": ((2000 + STEPS / 12).round(3), "0.083"),
    "nullable integers": (pd.array(STEPS, dtype="Int64"), "1"),
    "categories": (pd.Categorical(STEPS, STEPS[::-1]), "1"),
    "years": (dates("YS"), "1 year"),
    "quarters": (dates("QS"), "1 quarter"),
    "months": (dates("MS"), "1 month"),
    "ends of months": (dates(pd.offsets.MonthEnd()), "1 month"),
    "last working days": (dates(pd.offsets.BMonthEnd()), "1 month"),
    "weeks": (dates("7D"), "1 week"),
    "weekdays": (dates("B"), "1 weekday"),
    "days from Sunday to Thursday": (
        dates(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")),
        "1 weekday",
    ),
    "tenths of years": (2015 + STEPS / 10, "0.1"),
    "quarters as fractions": (2015.25 + STEPS / 4, "0.25"),
    "days as the clocks change": (dates("D", "2021-03-20", tz="Europe/Paris"), "1 day"),
    "hours": (dates(pd.offsets.Hour(6)), "6 hours"),
    "date objects": (dates("MS").date, "1 month"),
    "periods": (pd.period_range("2019-10", periods=N_PERIODS, freq="M"), "1 period (M)"),
    "durations": (pd.to_timedelta(2 * STEPS, unit="D"), "2 days"),
}


@pytest.mark.parametrize("form", TIMES)
def test_any_regular_time_gives_the_same_study(form):
    times, step = TIMES[form]
    model = build(DATA.assign(time=times[DATA["time"].to_numpy()]))
    assert_allclose(model.fit().params, EXPECTED.effects.mean())
    assert f"Step: {step} " in words(model.summary())
    gaps = note_of(model, GapsInPanel)
    assert (gaps.n_empty_periods, gaps.n_periods) == (1, 16)
    assert [str(time)[:10] for time in model.events["time"]] == [
        str(times[time])[:10] for _, time in EXPECTED.statuses
    ]


@pytest.mark.parametrize(
    "data",
    [
        DATA.set_index(["unit", "time"]),
        DATA.set_index(["time", "unit"], drop=False),
        DATA.set_index("time"),
        DATA.set_axis([0] * len(DATA)),
        DATA.assign(unit="firm " + DATA["unit"].astype(str)),
        DATA.assign(unit=pd.Categorical(DATA["unit"], range(70))),
        DATA.assign(d=DATA["d"].astype("boolean")),
        DATA.to_dict("list"),
    ],
)
def test_any_layout_gives_the_same_study(data):
    assert_allclose(build(data).fit().params, EXPECTED.effects.mean())


def test_two_weeks_of_weekdays_have_no_gap():
    data = random_panel()
    days = pd.bdate_range("2021-03-01", periods=10)
    assert_allclose(
        build(data.assign(time=days[data["time"]])).fit().params, build(data).fit().params
    )


def test_polars():
    frame = pytest.importorskip("polars").DataFrame(DATA.to_dict("list"))
    assert_allclose(build(frame).fit().params, EXPECTED.effects.mean())


def test_the_order_of_rows_does_not_change_the_covariance():
    one, other = (build(data, n_neighbors=3).fit() for data in (DATA, DATA.sort_index()))
    assert_allclose(one.cov_params(), other.cov_params())


def test_rows_without_a_time_are_dropped_and_counted():
    model = build(pd.concat([DATA, DATA.head(3).assign(time=np.nan)]))
    assert_allclose(model.fit().params, EXPECTED.effects.mean())
    assert note_of(model, GapsInPanel).n_unplaced_rows == 3


def test_the_data_are_neither_changed_nor_relied_on_later():
    data = DATA.copy()
    design = build(data, "~ d | x + lag(z, 2)", preset="recommended")
    design.summary(), design.balance_by_lag(), design.matched_data()
    before = design.with_outcome("z").fit().params
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[:, "z"] = 0.0
    pd.testing.assert_series_equal(design.with_outcome("z").fit().params, before)


def timed(times):
    return DATA.assign(time=np.asarray(times)[DATA["time"]])


BAD_PANELS = {
    r"unit 3 in time 4 has more than one \(1 extra row": pd.concat(
        [DATA, DATA.query("unit == 3 and time == 4")]
    ),
    r"values \(0, 2, 5, 7, 10, 12, ...\) are not evenly": timed(5 * STEPS // 2),
    "cannot be told, because": timed(
        pd.Timestamp("2020") + pd.to_timedelta(STEPS**2 + 9 * STEPS, "D")
    ),
    "cannot be told. From 0 to 1 is 1, but only 0%": DATA.assign(
        time=10 * DATA["time"] + DATA["unit"] % 2
    ),
    "dates written as YYYYMM ": timed(dates("MS").strftime("%Y%m").astype(int)),
    "dates written as YYYYWW ": timed(dates("7D").strftime("%G%V").astype(int)),
    "dates written as YYYYDDD ": timed(dates("D", "2019-12-25").strftime("%Y%j").astype(int)),
    "dates written as YYYY.MM ": timed(dates("MS").strftime("%Y.%m").astype("float32")),
    "dates written as YYYY.Q ": timed(2015 + STEPS // 4 + (STEPS % 4 + 1) / 10),
    "must hold numbers, dates or periods": timed(dates("MS").strftime("%b %Y")),
    "infinite": timed([*STEPS[:-1], np.inf]),
    "takes a single value": DATA.query("time == 3"),
    "not a panel": DATA.assign(unit=range(len(DATA))),
    "There are no events": DATA.assign(d=DATA["unit"] % 2),
    "without candidates": DATA.assign(d=DATA["time"] > 3),
    "two": DATA.assign(d=DATA["time"] % 3),
}


@pytest.mark.parametrize("message", BAD_PANELS)
def test_a_bad_panel_is_refused(message):
    with pytest.raises(DataError, match=message):
        build(BAD_PANELS[message])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"leads": 3}, OptionError, "leads must list whole numbers"),
        ({"leads": [0.5]}, OptionError, "leads must list whole numbers"),
        ({"leads": [-1]}, OptionError, "a lead other than -1"),
        ({"leads": range(20)}, DataError, "needs 1 period before it and 19 after"),
        ({"history": 0}, OptionError, "history"),
        ({"controls": "later"}, OptionError, "'clean'"),
        ({"histroy": 2}, OptionError, "history"),
        ({"time": "unit"}, OptionError, "different columns"),
        ({"unit": DATA["unit"]}, OptionError, "name of a column"),
        ({"unit": "firm"}, FormulaError, "no column 'firm'"),
        ({"cluster": "time"}, DataError, "each unit must stay in one cluster"),
        ({"missing": "raise"}, DataError, "missing"),
        ({"formula": "y ~ d + x"}, FormulaError, r"\|"),
        ({"formula": "d ~ d | x"}, FormulaError, "both the outcome and the treatment"),
        ({"formula": "y ~ d | lag(x, 0)"}, FormulaError, "1 or more"),
        ({"formula": "y ~ d | lag(x, [1, 2])"}, FormulaError, "Each lag is a term"),
        ({"formula": "y ~ d | lag(lag(x))"}, FormulaError, r"Write lag\(variable, k\)"),
        ({"formula": "y ~ d | I(x.shift(1).fillna(0))"}, FormulaError, r"write lag\("),
        ({"formula": "y ~ d | I(x.shift())"}, FormulaError, r"write lag\("),
        ({"formula": "y ~ d | I(x.groupby(unit).cumsum())"}, FormulaError, r"write lag\("),
        ({"formula": "y ~ d | x.groupby(unit).transform('mean')"}, FormulaError, "other rows"),
        ({"formula": "y ~ d | bs(np.cumsum(lag(x, 2)), df=4)"}, FormulaError, "other rows"),
        ({"formula": "I(y.diff().fillna(0)) ~ d | x"}, FormulaError, "other rows"),
        ({"bias_adjust": "I(z.rolling(2, 1).mean())"}, FormulaError, "other rows"),
        ({"formula": "I(y - lag(y)) ~ d | x"}, FormulaError, "takes the changes itself"),
    ],
)
def test_a_bad_call_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        build(DATA, **options)


def test_terms_that_use_the_whole_column_are_not_refused():
    terms = "center(x) + bs(z, df=4) + C(pd.qcut(z, 2)) + I(x > x.median())"
    model = MatchPanel.from_formula(f"y ~ d | {terms}", DATA, unit="unit", time="time", leads=[0])
    assert len(model.covariate_names) == 7


def test_what_a_panel_cannot_do_is_refused():
    with pytest.raises(OptionError, match="from_formula"):
        MatchPanel(DATA["y"], DATA["d"], DATA["x"])
    with pytest.raises(NotApplicableError, match="design without an outcome"):
        build(DATA, "~ d | x").fit()
    with pytest.raises(NotApplicableError, match="clustered by unit"):
        build(DATA).fit("weighted")
    with pytest.raises(DataError, match="each unit must stay in one cluster"):
        build(DATA).fit(cluster="time")
    with pytest.raises(NotApplicableError, match="all of these leads are negative"):
        build(DATA, leads=[-2]).fit().average()
