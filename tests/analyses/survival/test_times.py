"""Times as they are stored in practice, the codes of events, and entry."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import DataError, MatchATET, OptionError
from te_match.analyses.survival.event_codes import NamedForCensoring, NobodyCensored
from te_match.analyses.survival.split_rows import SplitFollowUp
from te_match.analyses.survival.times import CommonStart
from tests.analyses.survival import plain
from tests.analyses.survival.plain import FORMULA, arms, cohort, patients
from tests.helpers import assert_same, ignores_doubts
from tests.notes import note_of, notes_of, warns

pytestmark = ignores_doubts
COHORT = cohort(400, step=0.25)
NAMES = {0: "well", 1: "relapse", 2: "death"}


def design(data=COHORT):
    return MatchATET.from_formula(FORMULA, data)


def assert_alike(found, expected, time):
    for res, other in zip(*(plain.statistics(s, time) for s in (found, expected)), strict=True):
        assert_same(res, other, rtol=1e-5)


def test_single_precision_does_not_put_events_past_their_time():
    times = np.tile(np.float32([0.1, 0.2, 0.3]), 40)
    data = pd.DataFrame({"t": times, "e": 1, "d": np.arange(120) // 60, "x": np.arange(120) % 60})
    model = MatchATET.from_formula("~ d | x", data)
    for time in ("t", times.astype(float)):
        survival = model.survival(time, "e")
        assert_allclose(survival.curves([0.2])[["treated", "control"]], 1 / 3)
        assert survival.curves().index.tolist() == [0, 0.1, 0.2, 0.3]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("steps", [10, 12])
def test_differences_of_ages_are_the_exact_durations(dtype, steps):
    """Ages with one decimal, or in whole months."""
    data = patients(400)
    lasted = np.ceil(data["t"] * steps)
    born = np.random.default_rng(0).integers(30 * steps, 80 * steps, 400)
    ages = {"first": born / steps, "last": (born + lasted) / steps}
    model = design(data.assign(**{name: age.astype(dtype) for name, age in ages.items()}))
    exact = model.survival(lasted / steps, "e")
    for found in (
        model.survival("last", "e", origin="first"),
        model.survival("I(last - first)", "e"),
    ):
        for number in (7, 23, 31):
            assert_alike(found, exact, number / steps)


def test_times_that_only_look_close_stay_apart():
    data = patients(400)
    model = design(data)
    expected = model.survival("t", "e").log_hazard_ratio()
    ranks = data["t"].rank()
    for time in (np.exp(3 * data["t"]), 1e-12 * data["t"], 5 + 1e-7 * ranks, 1.6e9 + ranks):
        assert_same(model.survival(time, "e").log_hazard_ratio(), expected)


def test_summer_time_does_not_move_calendar_days():
    data = patients(400)
    days = np.ceil(40 * data["t"])
    start = pd.Timestamp("2021-01-01")
    first = start + pd.to_timedelta(np.arange(400), "D")
    dates = {
        "first": pd.Series(first),
        "last": first + pd.to_timedelta(days, "D"),
        "end": start + pd.to_timedelta(days, "D"),
    }
    zoned = {name: column.dt.tz_localize("Europe/Berlin") for name, column in dates.items()}
    model = design(data.assign(**zoned))
    exact = model.survival(days, "e")
    from_start = model.survival("end", "e", origin=start.tz_localize("Europe/Berlin"))
    for found in (
        model.survival("last", "e", origin="first"),
        model.survival("I(last - first)", "e"),
        from_start,
    ):
        assert_alike(found, exact, 120)
    assert_same(from_start.at("2021-05-01"), exact.at(120))


def test_following_the_advice_on_two_labels_gives_the_event_that_was_meant():
    model = design(COHORT.assign(vital=COHORT["e"].map({1: "DECEASED", 0: "LIVING"})))
    with pytest.raises(DataError) as caught:
        model.survival("t", "vital")
    offers = dict(re.findall(r"If '(\w+)' is the event, write \"(.*?)\"", str(caught.value)))
    assert set(offers) == {"DECEASED", "LIVING"}
    expected = model.survival("t", "e")
    assert_alike(model.survival("t", offers["DECEASED"]), expected, 4)
    assert_alike(model.survival("t", "vital", censored="LIVING"), expected, 4)


def test_following_the_advice_on_a_censoring_flag():
    """As in trials' files, 0 is the event and each reason for censoring has a number."""
    model = design(COHORT.assign(flag=(1 - COHORT["e"]) * (1 + COHORT["g"])))
    with pytest.raises(DataError, match=r"cause= the value of the event.*or the list of values"):
        model.survival("t", "flag")
    found = model.survival("t", "flag", cause=0, censored=[1, 2])
    assert_alike(found, model.survival("t", "e"), 4)


def test_following_the_advice_on_times_that_are_blank_for_the_censored():
    data = COHORT.assign(died=COHORT["t"].where(COHORT["e"] == 1), last_seen=COHORT["t"])
    model = design(data)
    with pytest.raises(DataError, match=r"when it was last seen.*Do not drop"):
        model.survival("died", "e")
    filled = data["died"].fillna(data["last_seen"])
    assert_alike(model.survival(filled, "e"), model.survival("t", "e"), 4)


def test_causes_may_be_labels_categories_or_lists():
    model = design()
    expected = model.survival("t", "s", cause=1).risk(4)
    labels = COHORT["s"].map(NAMES)
    for status in (labels, labels.astype("category"), labels.astype("string")):
        assert_same(model.survival("t", status, cause="relapse", censored="well").risk(4), expected)
    both = model.survival("t", "s", cause=[1, 2]).risk(4)
    assert_allclose(arms(both), 1 - arms(model.survival("t", "e").at(4)))


@pytest.mark.parametrize(
    ("event", "options", "error", "message"),
    [
        ("s", {"cause": 3}, DataError, "cause=3 never occurs in 's', which holds 0, 1, 2"),
        ("s", {"cause": "1"}, DataError, "cause='1' never occurs"),
        ("s", {"cause": 0}, OptionError, "cause must name an event"),
        ("s", {"cause": []}, OptionError, "cause must name an event"),
        ("s", {"cause": COHORT["s"]}, OptionError, "must be a value of the event column"),
        ("s", {"cause": 1, "censored": 9}, DataError, "censored=9 never occurs"),
        ("named", {"cause": "Relapse", "censored": "well"}, DataError, "Did you mean 'relapse'"),
        ("named", {"cause": "relapse"}, DataError, "Give censored= the value that means no event"),
        ("named", {"censored": "well"}, DataError, "give cause="),
        ("I(s * (1 + d))", {"cause": 1}, DataError, r"no events .*among the \d+ matched treated"),
        ("e", {"entry": "t"}, DataError, "at or after the exit 't'"),
        ("e", {"entry": "I(entry + 1)"}, DataError, r"at or after the exit 't' in \d+ rows"),
        ("e", {"entry": "I(entry - 1)"}, DataError, "The entry must count from the start"),
        ("e", {"entry": "waited"}, DataError, "holds durations and 't' holds numbers"),
    ],
)
def test_bad_causes_and_entries_are_refused(event, options, error, message):
    data = COHORT.assign(named=COHORT["s"].map(NAMES), waited=pd.to_timedelta(COHORT["entry"], "D"))
    with pytest.raises(error, match=message):
        design(data).survival("t", event, **options)


def test_codes_without_a_zero_are_not_silently_all_events():
    model = design()
    with warns(NobodyCensored, values=(1, 2, 3)):
        model.survival("t", "I(s + 1)", cause=2).risk(4)
    meant = model.survival("t", "I(s + 1)", cause=2, censored=1).risk(4)
    assert_same(meant, model.survival("t", "s", cause=1).risk(4))
    said = model.survival("t", "I(s + 1)", cause=2, censored=None).risk(4)
    assert not notes_of(said, NobodyCensored)


def test_entry_is_on_the_clock_of_the_time():
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(np.arange(len(COHORT)), "D")
    came, left = (born + pd.to_timedelta(COHORT[name], "D") for name in ("entry", "t"))
    model = design(COHORT.assign(born=born, came=came, left=left))
    found = model.survival("left", "e", origin="born", entry="came")
    assert_alike(found, model.survival("t", "e", entry="entry"), 4)
    with warns(CommonStart, has_entry=True):
        model.survival("left", "e", entry="came").log_hazard_ratio()


def test_a_declared_category_may_have_no_rows():
    ends = pd.Categorical(COHORT["g"].map({0: "relapse", 1: "death"}), [*NAMES.values(), "stroke"])
    model = design(COHORT.assign(ends=ends))
    t, _, w, d = plain.arrays(model, COHORT)
    relapsed = (t <= 4) & (COHORT["g"] == 0)
    expected = [np.average(relapsed, weights=w * (d == arm)) for arm in (1, 0)]
    for cause in ("relapse", ["relapse", "stroke"]):
        res = model.survival("t", "ends", cause=cause, censored="well").risk(4)
        assert_allclose(arms(res), expected)
    with pytest.raises(DataError, match="censored='Well' never occurs"):
        model.survival("t", "ends", cause="relapse", censored="Well")
    with pytest.raises(DataError, match="cause='stroke' never occurs"):
        model.survival("t", "ends", cause="stroke", censored="well")


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr"])
def test_an_event_column_that_is_named_for_censoring_is_warned_of(name):
    model = design(COHORT.assign(**{name: 1 - COHORT["e"]}))
    with warns(NamedForCensoring, name=name):
        wrong = model.survival("t", name).log_hazard_ratio()
    assert "censored=1" in note_of(wrong, NamedForCensoring).advice
    t, e, w, d = plain.arrays(model, COHORT)
    for event, coding, meant in (
        (name, {"censored": 1}, e),
        (f"I(1 - {name})", {}, e),
        (name, {"cause": 1}, 1 - e),
    ):
        res = model.survival("t", event, **coding).log_hazard_ratio()
        assert not notes_of(res, NamedForCensoring)
        assert_allclose(res.params, plain.log_hazard_ratio(t, meant, w, d))


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m"])
def test_dates_that_are_written_as_numbers_are_refused(form):
    first = pd.Timestamp("2012-03-14") + pd.to_timedelta(np.arange(len(COHORT)), "D")
    last = first + pd.to_timedelta(np.ceil(365 * COHORT["t"].to_numpy()), "D")
    data = COHORT.assign(
        came=first.strftime(form).astype(int), left=last.strftime(form).astype(int)
    )
    model = design(data.assign(opened=data["came"].min()))
    for options in ({"origin": "came"}, {"origin": "opened"}, {"entry": "came"}, {}):
        with pytest.raises(DataError, match="looks like dates written as YYYYMM"):
            model.survival("left", "e", **options)


@pytest.mark.parametrize("decimals", [0, 1, 2])
def test_calendar_years_are_not_taken_for_such_dates(decimals):
    came = np.random.default_rng(0).uniform(1995, 2010, len(COHORT)).round(decimals)
    model = design(COHORT.assign(came=came, left=came + np.ceil(COHORT["t"])))
    assert_alike(model.survival("left", "e", origin="came"), model.survival("np.ceil(t)", "e"), 4)


def by_year(people):
    """A row for each year of each person's follow-up."""
    rows = people.loc[people.index.repeat(np.ceil(people["t"]))].reset_index(names="id")
    rows["start"] = rows.groupby("id").cumcount()
    rows["stop"] = np.minimum(rows["start"] + 1, rows["t"])
    return rows.assign(died=rows["e"] * (rows["stop"] == rows["t"]))


@pytest.mark.parametrize("entry", ["start", "I(start + (start > 0) / 365)"])
def test_a_row_for_each_year_of_follow_up_is_warned_of(entry):
    people = patients(200, step=0.25)
    rows = by_year(people)
    survival = MatchATET.from_formula(FORMULA, rows, cluster="id").survival(
        "stop", "died", entry=entry
    )
    for call in (survival.log_hazard_ratio, survival.curves):
        with warns(SplitFollowUp, cluster_name="id", n_joined=len(rows) - len(people)):
            call()


@pytest.mark.parametrize("size", [2, 3, 10, 100])
@pytest.mark.parametrize("step", [None, 1.0, 3.0])
def test_delayed_entry_in_ordinary_clusters_is_not(size, step):
    """On a coarse clock, many a row begins by chance where another in its cluster ends."""
    data = cohort(400, step=step)
    data = data.assign(clinic=data.index // size, entry=data["entry"] + 3 * data["g"])
    data["t"] += 3 * data["g"]
    survival = MatchATET.from_formula(FORMULA, data, cluster="clinic").survival(
        "t", "e", entry="entry"
    )
    assert not notes_of(survival.log_hazard_ratio(), SplitFollowUp)
