"""What a survival analysis reads, refuses and warns of."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import (
    DataError,
    FormulaError,
    MatchATET,
    OptionError,
)
from te_match.analyses.survival.arms import FewAtRisk
from te_match.analyses.survival.censoring import DependentCensoring
from te_match.analyses.survival.times import CommonStart
from te_match.inference.diagnosis import FewEvents
from tests.analyses.survival.plain import FORMULA, patients
from tests.helpers import assert_same, ignores_doubts, words
from tests.notes import notes_of, warns

DATA = patients(400, step=1 / 8)
START = pd.Timestamp("2020-01-01")


def design(data=DATA, **options):
    return MatchATET.from_formula(FORMULA, data, **{"preset": "recommended"} | options)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"t": DATA["t"] - 1}, DataError, r"t is negative in \d+ rows"),
        ({"t": DATA["t"].where(DATA["d"] == 0)}, DataError, "Matched rows have missing values"),
        ({"t": DATA["t"].where(DATA["d"] == 0, np.inf)}, DataError, "Infinite values"),
        ({"t": "long"}, DataError, "must be numeric"),
        ({"t": DATA["a"].abs(), "a": DATA["a"].abs()}, DataError, "copy of the time"),
        ({"e": DATA["e"] + DATA["g"]}, DataError, "give cause= the value of the event of int"),
        ({"e": DATA["t"], "t": DATA["e"]}, DataError, r"values\. Check that the time and the ev"),
        ({"e": DATA["e"] + 1}, DataError, r"I\(e == 2\)"),
        ({"e": DATA["e"].map({0: "alive", 1: "dead"})}, DataError, r"I\(e == 'dead'\)"),
        ({"e": DATA["e"] * DATA["d"]}, DataError, r"no events among the \d+ matched controls"),
        ({"e": DATA["e"] * (1 - DATA["d"])}, DataError, r"no events among the \d+ matched treated"),
    ],
)
def test_bad_columns_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        design(DATA.assign(**changes)).survival("t", "e")


def test_bad_arguments_are_refused():
    model = design()
    survival = model.survival("t", "e")
    for call, error, message in (
        (lambda: model.survival("e", "t"), DataError, "given in that order"),
        (lambda: model.survival("tt", "e"), FormulaError, "no column 'tt'"),
        (lambda: model.survival("a", "e"), FormulaError, "The time 'a' is also among"),
        (lambda: model.survival("t", "d"), FormulaError, "both the event and the treatment"),
        (lambda: model.survival("t", None), OptionError, "The event must be"),
        (lambda: model.survival("t", "e", caliper=1), OptionError, "belongs to the design"),
        (lambda: model.survival("t", "e", bias="a"), OptionError, "survival has no option"),
        (lambda: model.survival("t", "e", origin=START), DataError, "cannot be subtracted"),
        (lambda: survival.at(25), OptionError, "beyond follow-up"),
        (lambda: survival.restricted_mean(25), OptionError, "beyond follow-up"),
        (lambda: survival.plot(until=25), OptionError, "beyond follow-up"),
        (lambda: survival.at(0), OptionError, "Neither arm has an event"),
        (lambda: survival.at(-1), OptionError, "before follow-up starts"),
        (lambda: survival.at(np.nan), OptionError, "finite number"),
        (lambda: survival.at([1, 2]), OptionError, "one number"),
        (lambda: survival.at(pd.Timedelta(days=3)), OptionError, "unit is unknown"),
        (lambda: survival.at(START), OptionError, "do not count from one date"),
        (lambda: survival.curves([]), OptionError, "at least one time"),
        (lambda: survival.plot(labels={1: "Drug"}), OptionError, "'treated', 'control'"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_a_curve_that_reaches_zero_or_arms_that_never_meet_are_refused():
    data = DATA.assign(t=np.minimum(DATA["t"], 6), e=1)
    with pytest.raises(OptionError, match="survives past 6"):
        design(data).survival("t", "e").at(6)
    with pytest.raises(DataError, match="0 or infinite"):
        design(data.assign(t=data["t"] + 10 * data["d"])).survival("t", "e").log_hazard_ratio()


def test_the_end_of_a_study_that_censors_everyone_is_within_follow_up():
    cut = DATA.assign(t=np.minimum(DATA["t"], 6), e=DATA["e"] * (DATA["t"] <= 6))
    assert_same(design(cut).survival("t", "e").at(6), design().survival("t", "e").at(6), 1e-6)


def test_durations_and_dates_count_in_days():
    entry = START + pd.to_timedelta(np.arange(len(DATA)), "D")
    lasted = pd.to_timedelta(DATA["t"], "D")
    data = DATA.assign(lasted=lasted, entry=entry, exit=entry + lasted, end=START + lasted)
    data["zoned"] = data["end"].dt.tz_localize("UTC")
    before, model = data.copy(), design(data)
    expected = model.survival("t", "e").restricted_mean(4)
    for time, origin, limit, title in (
        ("lasted", None, pd.Timedelta(hours=96), "lasted (days)"),
        ("I(exit - entry)", None, 4, "I(exit - entry) (days)"),
        ("exit", "entry", np.timedelta64(4, "D"), "exit (days since entry)"),
        ("end", START, "2020-01-05", "end (days since 2020-01-01)"),
        ("zoned", START.tz_localize("UTC"), START.date().replace(day=5), "zoned (days since"),
    ):
        survival = model.survival(time, "e", origin=origin)
        res = survival.restricted_mean(limit)
        assert_same(res, expected, rtol=1e-6)
        assert "to 4 days" in words(res.summary())
        assert title in repr(survival)
    pd.testing.assert_frame_equal(data, before)
    with warns(CommonStart, has_entry=False):
        model.survival("end", "e").at(4)
    with pytest.raises(DataError, match="negative"):
        model.survival("entry", "e", origin="exit")


def test_events_may_be_values_of_any_two_valued_type():
    model = design(bias_adjust=False, n_neighbors=1)
    expected = model.survival("t", "e").at(4)
    for event in (DATA["e"] == 1, DATA["e"].astype("Int8"), DATA["e"].astype("category")):
        assert_same(model.survival(DATA["t"].to_numpy(), event).at(4), expected)


def test_unmatched_rows_may_lack_a_time():
    model = design(bias_adjust=False, n_neighbors=1)
    gaps = DATA["t"].where(model.weights > 0)
    found, expected = model.survival(gaps, "e"), model.survival("t", "e")
    assert_allclose(found.log_hazard_ratio().params, expected.log_hazard_ratio().params)
    assert_allclose(found.curves()["control"], expected.curves()["control"])


def test_few_events_and_few_at_risk_are_warned_of():
    survival = design().survival("t", "e")
    with warns(FewEvents):
        survival.at(1 / 8)
    late = DATA.loc[DATA["d"] == 1, "t"].nlargest(6).iloc[-1]
    for statistic in (survival.at, survival.restricted_mean):
        with warns(FewAtRisk, time=late):
            statistic(late)
    rare = design().survival("np.minimum(t, 0.25)", "I(e * (t <= 0.25))")
    for call in (rare.log_hazard_ratio, rare.curves):
        with warns(FewEvents):
            call()
    assert notes_of(rare.summary(), FewEvents)


@pytest.mark.parametrize("cluster", [None, "clinic"])
def test_censoring_that_a_covariate_predicts_is_warned_of_once_it_starts(cluster):
    data = patients(1200).assign(clinic=np.arange(1200) % 40)
    lost = 2 + 6 * np.random.default_rng(1).exponential(size=1200) * np.exp(-data["b"])
    data["e"], data["t"] = data["e"] * (data["t"] <= lost), np.minimum(data["t"], lost)
    survival = design(data, cluster=cluster).survival("t", "e")
    assert not notes_of(survival.at(2), DependentCensoring)
    for method, arguments in (("at", [6]), ("log_hazard_ratio", []), ("curves", [])):
        survival = design(data, cluster=cluster).survival("t", "e")
        with warns(DependentCensoring, covariate="b"):
            getattr(survival, method)(*arguments)


@ignores_doubts
def test_the_advice_for_an_event_in_a_formula_can_be_typed():
    with pytest.raises(DataError, match=r'"I\(I\(e \+ 1\) == 2.0\)"'):
        design(DATA).survival("t", "I(e + 1)")
    recoded, plain = (design(DATA).survival("t", e).at(2) for e in ("I(I(e + 1) == 2.0)", "e"))
    assert recoded.params.item() == plain.params.item()


def test_censoring_warns_once_for_a_design_and_outcome_and_stays_in_the_notes():
    data = patients(1200)
    lost = 2 + 6 * np.random.default_rng(1).exponential(size=1200) * np.exp(-data["b"])
    data = data.assign(e=data["e"] * (data["t"] <= lost), t=np.minimum(data["t"], lost))
    model = design(data, exact="g")
    survival = model.survival("t", "e")
    # A table prints the note and raises no warning, so it does not use up the one.
    assert notes_of(survival.summary(6), DependentCensoring)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [survival.at(6), survival.log_hazard_ratio(), model.survival("t", "e").risk(5)]
        fits[0].contrasts()
        fits[0].subgroups("g")
        survival.curves()
        survival.curves([5, 6])
    kinds = [warning.message._notes[0].kind for warning in caught]
    assert kinds.count(DependentCensoring) == 1
    assert all(notes_of(res, DependentCensoring) for res in fits)
    with warns(DependentCensoring):
        model.survival("I(2 * t)", "e").at(12)
