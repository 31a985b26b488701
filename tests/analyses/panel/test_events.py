"""Events, their matches and their effects, beside a plain loop and the recorded values."""

import os
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchPanel
from te_match.analyses.panel import losses, remarks
from te_match.matching.design_notes import TiesBroken
from te_match.matching.pairing import ties_were_broken
from tests.analyses.panel.plain_loop import build, plain_loop, random_panel
from tests.helpers import described, design_of, ignores_doubts
from tests.notes import note_of, notes_of, warns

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
    told = re.search(r"Of the (\d+) events, we left out ([^.]*)", described(effects).paragraph)
    assert int(told[1]) == counts.total()
    assert sum(map(int, re.findall(r"\d+", told[2]))) == counts.total() - counts["used"]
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
    assert note_of(model, remarks.GapsInPanel).n_hidden_starts == 1


def test_losing_many_events_to_gaps_is_a_warning():
    data = from_histories(a="0011", b="0011", c="001 ", d="001 ", e="0000", f="0000")
    with warns(losses.ManyEventsLostToGaps) as found:
        build(data, "~ d | 1", leads=[0, 1])
    [tally] = found[0].tallies
    assert (tally.of("used"), tally.of("gap"), tally.n_events) == (2, 2, 4)
    with warns(losses.LeadLostEventsToGaps, n_lost=2, rows=((("lead", 1),),)):
        build(data, "~ d | 1", leads=[0, 1], balanced=False)


@ignores_doubts
def test_units_with_a_blank_start_are_counted_and_the_advice_brings_them_back():
    data = random_panel(3)
    data["first"] = data["time"].where(data["d"] == 1).groupby(data["unit"]).transform("min")
    n_never = data.loc[data["first"].isna(), "unit"].nunique()
    formula = "y ~ I(time >= first) | 1"
    with warns(losses.TreatmentNeverKnown, n_units=n_never):
        build(data, formula, leads=[0])
    filled = build(data.fillna({"first": 99}), formula, leads=[0])
    assert_allclose(filled.fit().params, plain_loop(data, [0]).effects.mean())


def test_lost_candidates_are_counted_by_column():
    data = from_histories(a="0011", b="0011", c="0000", d="0000", e="0000", f="0000", g="0 00")
    data.loc[data["unit"].isin(["c", "d"]), "x"] = np.nan
    data.loc[(data["unit"] == "e") & (data["time"] == 3), "y"] = np.nan
    by_column = (("x", 2), ("missing period", 1), ("y", 1))
    with warns(losses.ManyCandidatesLostToGaps, n_possible=5, by_column=by_column):
        build(data, "y ~ d | x", leads=[0, 1], caliper=99)


def test_starts_that_are_hidden_in_gaps_are_a_warning():
    data = from_histories(a="011 1 1", b="000 1 1", c="000 0 1", d="000 0 0", e="000 0 0")
    with warns(remarks.GapsInPanel, n_hidden_starts=2, n_starts=3) as found:
        build(data, "~ d | 1", leads=[0])
    assert "rank" in found[0].advice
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
    model = build(data, "~ d | 1", leads=[-3, 0, 1], controls="current")
    assert note_of(model, remarks.TreatmentSwitchesOff) == remarks.TreatmentSwitchesOff(1, 1)
    assert note_of(model, remarks.MatchesTreatedLater) == remarks.MatchesTreatedLater(0.25, 1)
    assert note_of(model, remarks.EarlierTreatment) == remarks.EarlierTreatment(1, 3)
    advised = build(data, "~ d | 1", leads=[-3, 0, 1], controls="clean", history=3)
    assert not notes_of(advised, (remarks.MatchesTreatedLater, remarks.EarlierTreatment))


@ignores_doubts
def test_a_treatment_that_ends_is_counted_though_its_event_lacks_the_last_lead():
    data = from_histories(a="01111", b="00010", c="00000", d="00000")
    model = build(data, "~ d | 1", leads=[1, 3], balanced=False)
    assert note_of(model, remarks.TreatmentSwitchesOff).n_events == 1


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
    assert sum(note.n_pairs for note in notes_of(design, TiesBroken)) == n_tied
    assert ties_were_broken(design_of(design)) == bool(n_tied)
