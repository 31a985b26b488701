"""Events, their matches and their effects, beside a plain loop and the recorded values."""

import os
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import AssumptionWarning, MatchPanel
from te_match.matching.pairing import ties_were_broken
from tests.helpers import design_of, ignores_doubts, words
from tests.panel.plain_loop import build, plain_loop, random_panel

SUMMARY_LINES = {
    "Used": "used",
    "Outside the window": "outside the window",
    "Lost to gaps": "gap",
    "No candidates": "no candidates",
    "Unmatched": "unmatched",
}
COVARIATES = {
    "1": (),
    "x": (("x", 1),),
    "x + lag(z, 2) + lag(y, 3)": (("x", 1), ("z", 2), ("y", 3)),
}


def count_in(summary, name):
    return int(re.search(rf"{name}: +(\d+)", str(summary))[1])


@ignores_doubts
@pytest.mark.parametrize("controls", ["clean", "never", "current"])
@pytest.mark.parametrize("terms", COVARIATES)
@pytest.mark.parametrize(
    ("leads", "history"), [([0], 1), ([-3, -2, 0, 1, 2], 2), ([2], 4), ([-2], 3)]
)
def test_a_plain_loop_agrees_on_messy_panels(controls, terms, leads, history):
    seed = 100 * history + 10 * len(controls) + len(terms)
    data = random_panel(seed, n_periods=12, holes=0.04, switch_off=0.4)
    options = {"leads": leads, "history": history, "controls": controls}
    options["n_neighbors"] = 1 if terms == "1" else 1 + seed % 3
    expected = plain_loop(data, covariates=COVARIATES[terms], **options)
    model = build(data, f"y ~ d | {terms}", metric="euclidean", **options)

    assert model.events.set_index(["unit", "time"])["status"].to_dict() == expected.statuses
    assert model.matches.groupby(["unit", "time"])["match"].agg(set).to_dict() == expected.matches
    effects = model.fit()
    assert effects.params.index.tolist() == leads
    assert_allclose(effects.params, expected.effects.mean(), atol=1e-12)
    if later := [lead for lead in leads if lead >= 0]:
        by_event = expected.effects[later].mean(axis=1)
        assert effects.average().effects.to_dict() == pytest.approx(by_event.to_dict())
        assert effects.average().params.item() == pytest.approx(by_event.mean())

    counts = Counter(expected.statuses.values())
    assert model.flow()["treated"].iloc[[0, -1]].tolist() == [counts.total(), counts["used"]]
    assert len(model.unmatched) == counts["unmatched"]
    assert f"held {counts['used'] + counts['unmatched']} treated" in effects.describe()
    for summary in (model.summary(), effects.summary(), effects.average(leads).summary()):
        shown = {status: count_in(summary, line) for line, status in SUMMARY_LINES.items()}
        assert Counter(shown) == counts
        assert count_in(summary, "Events") == sum(shown.values())


def from_histories(**histories):
    """A unit's treatment as text, with a space for a period that it lacks."""
    rng = np.random.default_rng(0)
    records = [
        (unit, time, int(state), *rng.normal(size=2))
        for unit, states in histories.items()
        for time, state in enumerate(states)
        if state != " "
    ]
    return pd.DataFrame(records, columns=["unit", "time", "d", "x", "y"])


@ignores_doubts
@pytest.mark.parametrize(
    ("controls", "matches"), [("current", "bcde"), ("clean", "cde"), ("never", "e")]
)
def test_who_is_a_candidate(controls, matches):
    data = from_histories(a="00111", b="00011", c="00001", d="10000", e="00000", f="01000")
    pairs = build(data, "~ d | 1", leads=[0, 1], controls=controls).matches
    assert "".join(sorted(pairs.loc[pairs["unit"] == "a", "match"])) == matches


@ignores_doubts
def test_every_fate_of_an_event_is_counted():
    data = from_histories(
        early="011111",
        gap="0001 1",
        light="000111",
        alone="010111",
        far="000111",
        near="000111",
        hidden="00 111",
        control="000000",
    )
    data = data.assign(x=9.0 * (data["unit"] == "far"), w=1 * (data["unit"] != "light"))
    model = build(data, "~ d | x", leads=[0, 1], history=2, sampling_weights="w", caliper={"x": 1})
    assert model.events.set_index(["unit", "time"])["status"].to_dict() == {
        ("early", 1): "outside the window",
        ("alone", 1): "outside the window",
        ("gap", 3): "gap",
        ("light", 3): "zero weight",
        ("alone", 3): "no candidates",
        ("far", 3): "unmatched",
        ("near", 3): "used",
    }
    assert count_in(model.summary(), "Zero weight") == 1
    assert "In 1 case treatment began during a gap" in words(model.summary())


def test_losing_many_events_to_gaps_is_a_warning():
    data = from_histories(a="0011", b="0011", c="001 ", d="001 ", e="0000", f="0000")
    with pytest.warns(AssumptionWarning, match="2 of the 4 events.*2 with a missing period"):
        build(data, "~ d | 1", leads=[0, 1])
    with pytest.warns(AssumptionWarning, match="At lead 1, gaps removed 2 events"):
        build(data, "~ d | 1", leads=[0, 1], balanced=False)


@ignores_doubts
def test_units_with_a_blank_start_are_counted_and_the_advice_brings_them_back():
    data = random_panel(3)
    data["first"] = data["time"].where(data["d"] == 1).groupby(data["unit"]).transform("min")
    n_never = data.loc[data["first"].isna(), "unit"].nunique()
    formula = "y ~ I(time >= first) | 1"
    with pytest.warns(AssumptionWarning, match=f"missing in every period for {n_never} units"):
        build(data, formula, leads=[0])
    filled = build(data.fillna({"first": 99}), formula, leads=[0])
    assert_allclose(filled.fit().params, plain_loop(data, [0]).effects.mean())


def test_lost_candidates_are_counted_by_column():
    data = from_histories(a="0011", b="0011", c="0000", d="0000", e="0000", f="0000", g="0 00")
    data.loc[data["unit"].isin(["c", "d"]), "x"] = np.nan
    data.loc[(data["unit"] == "e") & (data["time"] == 3), "y"] = np.nan
    counts = "4 of the 5 possible candidates.*2 missing x; 1 with a missing period; 1 missing y"
    with pytest.warns(AssumptionWarning, match=counts):
        build(data, "y ~ d | x", leads=[0, 1], caliper=99)


def test_starts_that_are_hidden_in_gaps_are_a_warning():
    data = from_histories(a="011 1 1", b="000 1 1", c="000 0 1", d="000 0 0", e="000 0 0")
    with pytest.warns(AssumptionWarning, match="In 2 cases.*67% of all starts.*rank"):
        build(data, "~ d | 1", leads=[0])
    waves = build(data.assign(time=data["time"].rank(method="dense")), "~ d | 1", leads=[0])
    assert waves.events["status"].tolist() == ["used"] * 3


@ignores_doubts
def test_groups_are_read_in_the_period_of_the_event():
    data = random_panel(4, n_units=120).eval("late = time >= 3")
    average = build(data, "y ~ d | 1", leads=[0]).fit().average()
    by_event = plain_loop(data, [0]).effects[0]
    expected = by_event.groupby(by_event.index.get_level_values(1) >= 3).mean()
    for by in ("late", data["late"], data["late"].to_numpy()):
        assert_allclose(average.subgroups(by).params, expected)


@ignores_doubts
def test_the_summary_says_when_treatment_changes_within_the_window():
    data = from_histories(a="00010", b="00011", c="00001", d="10000", e="00000", f="00000")
    text = words(build(data, "~ d | 1", leads=[-3, 0, 1], controls="current").summary())
    assert "In 1 event the treatment is switched off again by lead 1" in text
    assert "Matches with 25% of the weight are themselves treated by lead 1" in text
    assert "in 1 case an event's unit or a match was treated then" in text


@ignores_doubts
@pytest.mark.skipif("TE_MATCH_DEMOCRACY" not in os.environ, reason="needs PanelMatch's data `dem`")
@pytest.mark.parametrize(
    ("history", "n_events", "estimates"),
    [
        # PanelMatch's recorded estimate, and then those of a direct implementation.
        (1, 114, [-1.20423408195]),
        (4, 97, [-1.25532208895, -1.51263637139, -1.25232873834, -0.81166855826]),
    ],
)
def test_democracy_and_growth(history, n_events, estimates):
    """TE_MATCH_DEMOCRACY names a CSV file of the data `dem` from R's PanelMatch."""
    effects = MatchPanel.from_formula(
        "y ~ dem | 1",
        pd.read_csv(os.environ["TE_MATCH_DEMOCRACY"]),
        unit="wbcode2",
        time="year",
        leads=range(len(estimates)),
        history=history,
        controls="current",
    ).fit()
    assert (effects.nobs == n_events).all()
    assert_allclose(effects.params, estimates, rtol=0, atol=5e-12)


@ignores_doubts
@pytest.mark.parametrize(
    "options", [{"ties": "first"}, {"replace": False, "assignment": "greedy", "ties": "first"}]
)
@pytest.mark.parametrize(("last_x", "n_tied"), [(5, 1), (9, 0)])
def test_an_event_without_candidates_does_not_upset_the_count_of_ties(options, last_x, n_tied):
    # Unit 0 has an event with a history of its own. Unit 1 is matched to unit 3, or to its twin.
    paths = [[1, 0, 1], [0, 0, 1], [0, 0, 0], [0, 0, 0], [0, 0, 0]]
    data = pd.DataFrame({"unit": np.repeat(range(5), 3), "time": [0, 1, 2] * 5})
    data = data.assign(d=np.ravel(paths), x=np.repeat([0, 4, 0, 5, last_x], 3))
    design = build(data, "~ d | x", leads=[0], history=2, **options)
    assert design.events["status"].tolist() == ["no candidates", "used"]
    assert design.matches["match"].tolist() == [3]
    assert words(design.summary()).count("In 1 pair the match was chosen by row order") == n_tied
    assert ties_were_broken(design_of(design)) == bool(n_tied)
