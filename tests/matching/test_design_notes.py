"""What a design says about merged bins, unmatched units and poor balance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from te_match import MatchATC, MatchATET, MatchPanel
from te_match.common.notes import Label
from te_match.matching.balance import PoorBalance
from te_match.matching.coarsening import SingleBin, TiedQuantiles
from te_match.matching.design_notes import UnmatchedUnits
from tests.helpers import confounded, ignores_doubts, simulated, words
from tests.notes import note_of, notes_of, warns

COSTS = simulated(400).assign(cost=lambda f: (f["a"] - f["a"].quantile(0.79)).clip(lower=0))


def coarsened(data, formula, coarsen):
    return MatchATET.from_formula(formula, data, coarsen=coarsen, n_neighbors="all")


@pytest.mark.parametrize(("rule", "n_bins"), [("q4", 1), ("q10", 3)])
def test_quantile_bins_that_ties_merge_are_counted_truly(rule, n_bins):
    edges = COSTS["cost"].quantile(np.arange(1, int(rule[1:])) / int(rule[1:]))
    assert len(set(np.searchsorted(edges, COSTS["cost"], "right"))) == n_bins
    with warns(TiedQuantiles, variable="cost", n_asked=int(rule[1:]), n_filled=n_bins):
        model = coarsened(COSTS, "y ~ d | cost", {"cost": rule})
    assert f"cost in {n_bins} quantile bin" in words(model.summary())


@ignores_doubts
def test_every_report_gives_the_bins_that_remain():
    res = coarsened(COSTS, "y ~ d | cost", {"cost": "q4"}).fit()
    for report in (words(res.summary()), res.describe()):
        assert "in 1 quantile bin," in report
        assert "in 4 quantile" not in report


def test_an_edge_just_above_the_common_value_sets_it_apart():
    model = coarsened(COSTS, "~ d | cost", {"cost": [1e-9, 0.5]})
    is_zero = COSTS["cost"] == 0
    pairs = model.matches
    assert (is_zero[pairs["unit"]].to_numpy() == is_zero[pairs["match"]].to_numpy()).all()


def test_merged_subclasses_and_idle_edges_warn_too():
    with warns(TiedQuantiles, variable=None):
        coarsened(COSTS, "~ d | cost", {"propensity": "q5"})
    with warns(SingleBin, variable="cost"):
        model = coarsened(COSTS, "~ d | cost", {"cost": [1000]})
    assert "cut at 1000, which leaves a single bin" in words(model.summary())


def test_bins_that_each_hold_one_value_lose_nothing():
    model = coarsened(COSTS, "~ d | g", {"g": "q10"})
    assert "g in 3 quantile bins" in words(model.summary())


@pytest.mark.parametrize("assignment", ["optimal", "greedy", "rounds"])
def test_units_whose_matches_were_taken_are_told_from_those_with_none(assignment):
    data = pd.DataFrame({"d": [1, 1, 1, 1, 0, 0], "x": [0, 0.1, 0.2, 9, 0, 20]})
    options = {"caliper": 1, "caliper_units": "raw", "assignment": assignment}
    with warns(UnmatchedUnits, n_unmatched=3, n_matched=1, n_crowded_out=2):
        MatchATET.from_formula("~ d | x", data, replace=False, **options)
    with warns(UnmatchedUnits, n_unmatched=2, n_matched=1, n_crowded_out=2):
        MatchATET.from_formula("~ d | x", data.drop(3), replace=False, **options)


@ignores_doubts
@pytest.mark.parametrize("seed", range(12))
def test_those_said_to_have_lost_their_matches_are_those_that_replacement_keeps(seed):
    rng = np.random.default_rng(seed)
    data = simulated(90, seed, ties=seed % 2).assign(family=rng.integers(6, size=90))
    options = {"caliper": 0.6, "n_neighbors": 2, "min_neighbors": int(rng.integers(1, 3))}
    options |= [{}, {"forbid": "family"}, {"exact": "g"}, {"trim": "common"}][seed % 4]
    without = MatchATC.from_formula("~ d | a + b", data, replace=False, **options)
    reusing = MatchATC.from_formula("~ d | a + b", data, **options)
    n_taken = len(without.unmatched) - len(reusing.unmatched)
    assert note_of(without, UnmatchedUnits).n_crowded_out == n_taken


@pytest.mark.parametrize(
    ("n_crowded_out", "fate"),
    [
        (0, "had fewer than 2 eligible matches and are left out"),
        (3, "had eligible matches that were taken by other units, and are left out"),
        (2, "are left out: 2 had eligible matches that were taken by other units, and 1 had fewer"),
    ],
)
def test_the_words_on_unmatched_units(n_crowded_out, fate):
    note = UnmatchedUnits(3, 7, n_crowded_out, 2, "control")
    assert note.finding.startswith(f"3 of 10 controls {fate}")
    assert "min_neighbors=1" in note.advice
    assert ("replacement" in note.advice) == (n_crowded_out > 0)


@ignores_doubts
def test_one_leads_unmatched_events_are_found_in_the_matches():
    data = pd.DataFrame([(u, t) for u in range(8) for t in range(3)], columns=["id", "t"])
    data["d"] = 1 * ((data["id"] < 4) & (data["t"] > 0))
    data["x"] = data["id"] % 4
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    # Unit 3's only match leaves before lead 1.
    options = {"leads": [0, 1], "balanced": False, "caliper": 0.1}
    panel = MatchPanel.from_formula("y ~ d | x", data[:-1], unit="id", time="t", **options)
    advice = " ".join(note.advice for note in notes_of(panel))
    assert ".matches" in advice
    assert ".unmatched" not in advice
    assert set(panel.matches.query("lead == 1")["unit"]) == {0, 1, 2}


@ignores_doubts
@pytest.mark.parametrize("by", ["g", "lead"])
def test_poor_balance_in_subgroups_keeps_its_names(by):
    data = simulated(900).rename(columns={"g": by})
    data["Prev. Income"] = data["a"] + 2.5 * data["d"] * (data[by] > 0)
    res = MatchATET.from_formula("y ~ d | Q('Prev. Income')", data, exact=by).fit("sandwich")
    levels = res.subgroups(by)
    notes = [note for note in notes_of(levels, PoorBalance) if note.rows]
    assert [note.rows for note in notes] == [((Label(by, 1),),), ((Label(by, 2),),)]
    for note in notes:
        [gap] = note.gaps
        assert gap.name == "Prev. Income"
        assert note.finding in words(levels.summary())
        assert f"balance_table(by={by!r})" in note.advice
        assert "balance_table()" in note.unplaced().advice
    assert "Prev. Income" in str(res.balance_table(by=by))


@ignores_doubts
def test_a_panels_lead_is_no_subgroup():
    model = MatchATET.from_formula("y ~ d | a + b", confounded(), replace=False)
    note = replace(note_of(model, PoorBalance), in_panel=True).about(Label("lead", 1))
    assert "balance_table()" in note.advice
    assert "balance_table(by='sex')" in note.about(Label("sex", 0)).advice


def test_poor_balance_that_the_regression_adjusts_for_is_still_a_doubt():
    # Every control is used, so the gap of 0.4 standard deviations stays.
    scores = np.linspace(-1, 1, 500) / np.linspace(-1, 1, 500).std(ddof=1)
    data = pd.DataFrame({"d": np.repeat([1, 0], 500), "a": np.r_[scores + 0.4, scores]})
    model = MatchATET.from_formula("~ d | a", data, replace=False, bias_adjust=True)
    note = note_of(model, PoorBalance)
    assert [gap.std_diff for gap in note.gaps] == [0.4]
    assert note.warning is None
    assert note.is_doubt
