"""Dates in Table 1, and labels for the arms and for variables inside terms."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from te_match import MatchATET, pool
from te_match.report.variable_labels import Labels
from tests.helpers import simulated, words

DAYS = np.random.default_rng(0).exponential(200, 300).round()
DATA = simulated(300).assign(
    start=pd.Timestamp("2012-01-01") + pd.to_timedelta(DAYS, "D"), wait=pd.to_timedelta(DAYS, "D")
)
IS_TREATED = DATA["d"] == 1


def written(date):
    return f"{date.day} {date.month_name()[:3]} {date.year}"


def treated_cells(table):
    return table.as_frame()["Before matching", "Treated"]


@pytest.mark.parametrize("zone", [None, "Pacific/Auckland", "America/New_York"])
@pytest.mark.parametrize(
    "formula, terms", [("a + start", None), ("C(g) + start", None), ("a", "start")]
)
def test_dates_are_shown_as_dates(formula, terms, zone):
    data = DATA.assign(start=DATA["start"].dt.tz_localize(zone))
    table = MatchATET.from_formula(f"~ d | {formula}", data).balance_table(terms, detailed=True)
    dates = DATA.loc[IS_TREATED, "start"]
    cells = treated_cells(table)
    assert (
        cells["start"] == f"{written(dates.mean().round('D'))} ({DAYS[IS_TREATED].std(ddof=1):.0f})"
    )
    days = np.quantile(DAYS[IS_TREATED], [0.25, 0.75], method="averaged_inverted_cdf")
    lower, upper = pd.Timestamp("2012-01-01") + pd.to_timedelta(np.floor(days + 0.5), "D")
    assert cells["start, Quartiles"] == f"{written(lower)} to {written(upper)}"
    assert "SD of a date is in days" in words(table)


def test_an_evening_belongs_to_its_own_date_and_two_dates_are_no_indicator():
    data = DATA.assign(
        start=pd.to_datetime(np.where(DATA.index % 9, "1965-03-14 22:00", "1965-03-15 22:00"))
    )
    cell = treated_cells(MatchATET.from_formula("~ d | a", data, exact="start").balance_table())
    assert cell["start"] == written(data.loc[IS_TREATED, "start"].mean())
    data = data.assign(start=pd.Timestamp("1965-03-14 22:00"))
    design = MatchATET.from_formula("~ d | a", data)
    assert treated_cells(design.balance_table("start", detailed=True))["start"].startswith("14 Mar")


def test_pooled_dates_are_averaged_even_if_the_earliest_was_imputed():
    earlier = DATA["start"].mask(DATA.index < 20, pd.Timestamp("2005-01-01"))
    frames = [DATA, DATA.assign(start=earlier)]
    table = pool([MatchATET.from_formula("~ d | start", frame) for frame in frames]).balance_table()
    mean = pd.concat([frame.loc[IS_TREATED, "start"] for frame in frames]).mean()
    assert treated_cells(table)["start"] == written(mean.round("D"))


def test_durations_are_said_to_be_in_days():
    table = MatchATET.from_formula("~ d | wait", DATA).balance_table()
    assert treated_cells(table)["wait"] == f"{DAYS[IS_TREATED].mean():.0f}"
    assert "Durations are in days" in words(table)


def test_the_plot_of_overlap_says_what_its_days_count():
    design = MatchATET.from_formula("~ d | start", DATA)
    assert (
        design.plot_overlap().get_xlabel() == f"start (days since {written(DATA['start'].min())})"
    )
    assert MatchATET.from_formula("~ d | wait", DATA).plot_overlap().get_xlabel() == "wait (days)"
    pyplot.close("all")


def test_the_arms_take_their_labels_in_table_one_and_in_the_plot_of_overlap():
    design = MatchATET.from_formula("~ d | a + C(g)", DATA)
    labels = {"treated": "RHC", "control": "$0 or $1"}
    for table in (design.balance_table(labels=labels), design.balance_table(labels=labels, by="g")):
        assert list(table.as_frame()["After matching"]) == ["RHC", "$0 or $1", "Std. diff."]
    for variable in ("a", "g"):
        legend = design.plot_overlap(variable=variable, labels=labels).get_legend()
        assert {text.get_text().split(",")[0] for text in legend.texts} == {"RHC", r"\$0 or \$1"}
    pyplot.close("all")


@pytest.mark.parametrize(
    "term, shown",
    [
        ("lag(y, 1)", "Pay, lag 1"),
        ("lag(y)", "Pay, lag 1"),
        ("lag(np.log(y), k=2)", "log(Pay), lag 2"),
        ("I(lag(y, 1) - lag(y, 2))", "lag(Pay, 1) - lag(Pay, 2)"),
        ("np.log(Q('my age'))", "log(Age)"),
        ("bs(y, df=3)[0]", "bs(Pay, df=3)[0]"),
        ("C(sex)[T.1]:y", "Women \N{MULTIPLICATION SIGN} Pay"),
        ("y is missing", "Pay is missing"),
        ("C(g)[T.1]:x", "C(g)[T.1]:x"),
        ("lag(x, 1)", "lag(x, 1)"),
    ],
)
def test_a_variables_label_serves_inside_a_term(term, shown):
    assert Labels({"y": "Pay", "my age": "Age", "sex: 1": "Women"}).of_factor(term) == shown
