"""A design is finished before any outcome is named."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from causaldata import nhefs_complete
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from te_match import (
    DataError,
    FormulaError,
    MatchATET,
    NotApplicableError,
    OptionError,
)
from te_match.data.labels import ScaleAsFactor
from te_match.matching.design_notes import UnmatchedUnits
from te_match.matching.search.reservoir import Reservoir
from te_match.report.rows import RepeatedLabels
from tests import brute_force
from tests.helpers import MODELS, assert_same, ignores_doubts, numbers, simulated, words
from tests.notes import notes_of, warns

pytestmark = ignores_doubts

DATA = simulated(300, ties=True, share=0.25)
DESIGN = "~ d | a + b"
RULES = [
    {},
    {"n_neighbors": 2, "ties": "random"},
    {"replace": False},
    {"replace": False, "n_neighbors": 2, "caliper": 0.8},
    {"replace": False, "assignment": "greedy"},
    {"replace": False, "assignment": "rounds", "order": "random", "n_neighbors": 2},
]
METRICS = ["mahalanobis", "pooled-mahalanobis", "inverse-variance", "euclidean", "propensity"]


@given(
    st.builds(simulated, st.integers(90, 140), st.integers(0, 10**6), st.booleans(), st.just(0.2)),
    st.sampled_from(RULES),
    st.sampled_from(METRICS),
    st.sampled_from([{}, {"exact": "g"}, {"freq_weights": "w"}, {"bias_model": "flexible"}]),
    st.sampled_from(["-y", "y * 0", "y > 1", "10 * a * b - y"]),
)
def test_no_outcome_changes_any_match(data, rules, metric, extra, other):
    options = rules | extra | {"metric": metric}
    design = MatchATET.from_formula(DESIGN, data, **options)
    for outcome in (data["y"], data.eval(other)):
        model = MatchATET.from_formula("y " + DESIGN, data.assign(y=outcome), **options)
        assert model.matches.equals(design.matches)
        assert design.with_outcome(outcome).fit().params.equals(model.fit().params)


def test_only_a_prognostic_score_reads_the_outcome():
    data = simulated()
    first, second = (
        MatchATET.from_formula("y " + DESIGN, data.assign(y=y), metric="prognostic")
        for y in (data["y"], data["b"] + data["y"] / 10)
    )
    assert not first.matches.equals(second.matches)
    assert first.with_outcome("w").matches.equals(first.matches)
    with pytest.raises(OptionError, match="cannot make a design"):
        MatchATET.from_formula(DESIGN, DATA, metric="prognostic")


def test_the_negated_outcome_gives_the_negated_estimate_on_nhefs():
    data, options = nhefs_complete.load_pandas().data, {"metric": "propensity", "replace": False}
    plain, negated = (
        MatchATET.from_formula(f"{outcome} ~ qsmk | sex + race + age", data, **options).fit()
        for outcome in ("wt82_71", "I(-wt82_71)")
    )
    assert_allclose(numbers(plain), numbers(negated) * [-1, 1])


@pytest.mark.parametrize("rules", RULES[1:])
def test_labels_and_rng_decide_ties_and_row_order_does_not(rules):
    def pairs(data, **options):
        matches = MatchATET.from_formula(DESIGN, data, **rules, **options).matches
        return set(zip(matches["unit"], matches["match"], strict=True))

    named = DATA.rename("unit {}".format)
    assert pairs(named) == pairs(named.sample(frac=1, random_state=0)) == pairs(named, rng=0)
    assert pairs(named) != pairs(named, rng=1)


def test_a_ticket_does_not_depend_on_the_other_rows():
    data = pd.DataFrame({"d": [1] + [0] * 40, "x": 0.0})

    def winner(frame):
        return MatchATET.from_formula("~ d | x", frame, replace=False).matches["match"].item()

    losers = [label for label in range(1, 41) if label != winner(data)]
    assert {winner(data.drop(losers[n : n + 9])) for n in range(30)} == {winner(data)}


def test_more_outcomes_cost_no_more_searches(monkeypatch):
    design = MatchATET.from_formula(DESIGN, simulated(300), metric="propensity")
    design.with_outcome("y").fit()
    monkeypatch.setattr(Reservoir, "nearest", None)
    assert np.isfinite(design.with_outcome("I(y > 0)").fit().bse).all()


@pytest.mark.parametrize("estimand", MODELS)
def test_outcomes_by_name_expression_and_values(estimand):
    data, shift = DATA.rename(columns={"y": "pay ($)"}), 2
    design = MODELS[estimand](None, data["d"], data[["a", "b"]], n_neighbors=3)
    expected = MODELS[estimand](DATA["y"], data["d"], data[["a", "b"]], n_neighbors=3).fit()
    assert_same(design.with_outcome(DATA["y"].to_numpy()).fit(), expected)
    design = MODELS[estimand].from_formula(DESIGN, data, n_neighbors=3)
    for outcome in ("pay ($)", "I(Q('pay ($)') + shift)", DATA["y"] + shift):
        assert_same(design.with_outcome(outcome).fit(), expected)
    model = design.with_outcome("w")
    assert (model.formula, model.endog_names, design.endog_names) == ("w " + DESIGN, "w", None)


def test_bias_options_carry_over_unless_given():
    def direct(**options):
        return MatchATET.from_formula("y " + DESIGN, DATA, **options).fit()

    design = MatchATET.from_formula(DESIGN, DATA, bias_adjust="g + a", bias_sample="all")
    for options, expected in (
        ({}, direct(bias_adjust="g + a", bias_sample="all")),
        ({"bias_adjust": True}, direct(bias_adjust=True, bias_sample="all")),
        ({"bias_sample": "matched"}, direct(bias_adjust="g + a")),
        ({"bias_adjust": False}, direct()),
    ):
        assert_same(design.with_outcome("y", **options).fit(), expected)


def test_a_gap_in_a_matched_row_is_refused_and_one_elsewhere_is_harmless():
    data = simulated(400, share=0.2)
    design = MatchATET.from_formula(DESIGN, data, caliper=0.3)
    used = design.weights > 0
    with pytest.raises(DataError, match=r"Matched rows have missing values: 1 in .*change the"):
        design.with_outcome(data["y"].mask(data.index == used.idxmax()))
    res = design.with_outcome(data["y"].where(used)).fit()
    assert res.matches.equals(design.matches)
    assert res.unmatched.equals(design.unmatched)
    # The outcome's variances come from the nearest units that have one.
    plain = brute_force.match(data["y"], data["d"], data[["a", "b"]], caliper=0.3)
    plain.distances[:, ~used] = 1e9
    assert_allclose(numbers(res), [plain.estimate, brute_force.std_error(plain)])
    assert np.isfinite(res.compare(rng=0, n_resamples=99).loc[["sandwich", "wild"], "pvalue"]).all()
    with pytest.raises(NotApplicableError, match="lack the outcome"):
        res.model.fit("efron")


def test_refusals():
    design = MatchATET.from_formula(DESIGN, DATA)
    with pytest.raises(NotApplicableError, match="with_outcome"):
        design.fit()
    with pytest.raises(OptionError, match="n_neighbors belongs to the design"):
        design.with_outcome("y", n_neighbors=2)
    for outcome, message in (("a", "also among"), ("d", "both the outcome"), ("yy", "mean 'y'")):
        with pytest.raises(FormulaError, match=message):
            design.with_outcome(outcome)
    with pytest.raises(DataError, match="299 values for 300 rows"):
        design.with_outcome(np.ones(299))


def test_a_models_summary_shows_the_design_and_no_estimate():
    summary = MatchATET.from_formula(DESIGN, DATA, caliper=0.2, n_neighbors=3).summary()
    assert all(part in words(summary) for part in ("none yet", "After matching"))
    assert notes_of(summary, UnmatchedUnits)
    first, second = (
        str(MatchATET.from_formula("y " + DESIGN, DATA.assign(y=y)).summary())
        for y in (DATA["y"], DATA["y"] ** 2)
    )
    assert first == second


@pytest.mark.parametrize("rules", [{}, {"replace": False, "n_neighbors": 2}])
def test_matched_data_numbers_the_sets(rules):
    design = MatchATET.from_formula(DESIGN, simulated(200, share=0.2), **rules)
    matched, shares = design.matched_data(sets="set"), np.zeros((200, 200))
    shares[design.matches["unit"], design.matches["match"]] = 1
    linked = brute_force.components(SimpleNamespace(shares=shares, focal=shares.any(axis=1)))
    found = [tuple(rows) for rows in matched.groupby("set").groups.values()]
    assert sorted(found) == sorted(map(tuple, linked))
    with pytest.raises(OptionError, match="already have a column 'g'"):
        design.matched_data(sets="g")


def test_a_row_with_a_count_appears_in_each_of_its_sets():
    design = MatchATET.from_formula(DESIGN, DATA, replace=False, freq_weights="w")
    pairs = design.matched_data(sets="pair").groupby(["pair", "d"])["weight"].sum()
    assert pairs.tolist() == [1] * 2 * DATA.query("d == 1")["w"].sum()


def test_repeated_labels_warn_and_give_positions():
    data = pd.concat([arm.reset_index(drop=True) for _, arm in DATA.groupby("d")])
    with warns(RepeatedLabels):
        pairs = MatchATET.from_formula(DESIGN, data).matches
    assert set(data["d"].iloc[pairs["match_position"]]) == {0}
    assert set(data["d"].iloc[pairs["unit_position"]]) == {1}


def test_the_null_names_the_units_kept():
    res = MatchATET.from_formula("y " + DESIGN, simulated(300), caliper=0.05).fit()
    assert f"like the {len(res.effects)} treated units kept" in res.inference.hypothesis
    assert "in the population" not in words(res.summary(inference=["ai", "sandwich"]))


def test_a_scale_read_as_a_factor_warns_in_later_bias_terms_too():
    data = DATA.assign(age=pd.Categorical(20 + np.arange(300) % 15))
    with warns(ScaleAsFactor, name="age"):
        MatchATET.from_formula(DESIGN, data).with_outcome("y", bias_adjust="age")
