"""A caliper given as a duration, on dates or durations."""

import datetime

import numpy as np
import pandas as pd
import pytest

from te_match import MatchATET, MatchPanel, OptionError
from tests.helpers import assert_same, described, ignores_doubts, simulated, words

pytestmark = ignores_doubts
MONTH = pd.Timedelta(days=30)


def dated():
    data = simulated(200)
    data["wait"] = pd.to_timedelta(np.random.default_rng(1).integers(0, 700, 200), "D")
    data["start"] = pd.Timestamp("2020-01-01") + data["wait"]
    data["local"] = data["start"].dt.tz_localize("UTC")
    data["first"] = pd.Timestamp("2019-01-01")
    return data


def pairs_within(data, is_close):
    rows = list(data.itertuples())
    return {(t.Index, c.Index) for t in rows for c in rows if t.d and not c.d and is_close(t, c)}


def pairs_of(data, term, caliper, **options):
    formula = f"y ~ d | a + C(g) + {term}"
    model = MatchATET.from_formula(formula, data, caliper=caliper, n_neighbors="all", **options)
    return set(zip(model.matches["unit"], model.matches["match"], strict=True))


@pytest.mark.parametrize("units", ["sd", "raw"])
@pytest.mark.parametrize(
    ("term", "width"),
    [
        ("start", MONTH),
        ("local", datetime.timedelta(days=30)),
        ("wait", np.timedelta64(720, "h")),
        ("I(start - first)", MONTH),
    ],
)
def test_a_duration_is_the_width_under_any_units(term, width, units):
    data = dated()
    right = pairs_within(data, lambda t, c: abs(t.start - c.start) <= MONTH)
    assert right > pairs_within(data, lambda t, c: abs(t.start - c.start) < MONTH)
    assert pairs_of(data, term, {term: width}, caliper_units=units) == right


def test_other_widths_stay_in_standard_deviations():
    data = dated()
    most = 0.5 * data["a"].std()
    right = pairs_within(
        data, lambda t, c: abs(t.start - c.start) <= MONTH and abs(t.a - c.a) <= most
    )
    assert pairs_of(data, "start", {"start": MONTH, "a": 0.5}) == right


def test_a_duration_in_a_panel():
    units = dated()
    data = units.reset_index(names="id").merge(pd.DataFrame({"t": [0, 1]}), how="cross")
    data["d"] *= data["t"]
    options = {"unit": "id", "time": "t", "leads": [0], "n_neighbors": "all"}
    panel = MatchPanel.from_formula("y ~ d | start", data, caliper={"start": MONTH}, **options)
    found = set(zip(panel.matches["unit"], panel.matches["match"], strict=True))
    assert found == pairs_within(units, lambda t, c: abs(t.start - c.start) <= MONTH)


@pytest.mark.parametrize(
    ("caliper", "message"),
    [
        ({"a": MONTH}, "'a' holds no dates"),
        ({"a": np.timedelta64(30, "D")}, "'a' holds no dates"),
        ({"propensity": MONTH}, "'propensity' holds no dates"),
        ({"strat": MONTH}, "Did you mean 'start'"),
        (MONTH, "so name it"),
        ({"start": -MONTH}, "must be positive"),
        ({"start": np.timedelta64(1, "M")}, "no fixed length"),
        ({"start": np.timedelta64("NaT", "D")}, "finite number"),
    ],
)
def test_a_duration_that_cannot_be_used(caliper, message):
    with pytest.raises(OptionError, match=message):
        pairs_of(dated(), "start", caliper)


def test_every_report_gives_the_width_in_days():
    data = dated()
    res = MatchATET.from_formula("y ~ d | a + start", data, caliper={"start": MONTH, "a": 1}).fit()
    assert "30 days on start, 1 SD on a" in words(res.summary())
    assert "30 days in start" in described(res).paragraph
    names = {"data": data}
    exec(described(res).code, names)
    assert_same(names["res"], res)
