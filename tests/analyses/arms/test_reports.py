"""The tables, figures, notes and refusals of MatchArms."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import te_match
from te_match import DataError, LimitError, MatchArms, MatchATE, NotApplicableError, OptionError
from te_match.data.gaps import ManyRowsDropped
from te_match.inference.bootstrap.multiplier_notes import UnevenWeights
from te_match.inference.diagnosis import FewEvents, MatchingBias
from te_match.matching.balance import PoorBalance
from te_match.matching.design_notes import TiesBroken
from tests.analyses.arms.plain import trial
from tests.helpers import described, ignores_doubts, words
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts
DATA = trial(240)


def build(data=DATA, formula="y ~ arm | a + b", **options):
    return MatchArms.from_formula(formula, data, **options)


@pytest.mark.parametrize("among", [None, "C"])
def test_table_1_and_the_love_plot_have_a_column_for_each_arm(among):
    model = build(among=among)
    by_arm = DATA.assign(weight=model.weights).groupby("arm")
    after = pd.Series({arm: np.average(rows["a"], weights=rows["weight"]) for arm, rows in by_arm})
    variances = by_arm["a"].var()
    sd = np.sqrt(variances.mean() if among is None else variances[among])
    cells = model.balance_table(labels={"arm: B": "Drug B"}, detailed=True).as_frame()
    assert list(cells["After matching"].columns) == ["A", "Drug B", "C", "Max. diff."]
    shown = cells.loc["a", "After matching"].str.split().str[0].astype(float)
    assert_allclose(shown, [*after, np.ptp(after) / sd], atol=0.005)
    before = by_arm["a"].agg(lambda a: f"{a.mean():z.2f} ({a.std():.2f})")
    assert cells.loc["a", "Before matching"].tolist()[:3] == before.tolist()
    assert cells.loc["Units", "After matching"].tolist()[:3] == list(
        map(str, model.flow().loc["Analysed"])
    )
    population = DATA["a"].mean() if among is None else by_arm["a"].mean()[among]
    ax = model.plot_balance()
    row = [label.get_text() for label in ax.get_yticklabels()].index("a")
    assert [column.get_title() for column in ax.child_axes] == list("ABC")
    drawn = [column.lines[-1].get_xdata()[row] for column in ax.child_axes]
    assert_allclose(drawn, (after - population) / sd, atol=1e-12)
    pyplot.close("all")


def test_the_flow_counts_every_unit_in_its_own_arm():
    data = DATA.assign(a=DATA["a"].mask(DATA.index < 12), w=DATA["w"].mask(DATA.index > 230, 0))
    data.loc[20, "arm"] = None
    data.loc[21, "arm"] = "D"
    inside = (data["b"] > -1) & (data["arm"] != "D")
    model = build(data, subset=inside, sampling_weights="w", freq_weights="f")
    flow = model.flow()

    def units(rows):
        return data["f"].mul(rows).groupby(data["arm"]).sum()[list("ABC")].tolist()

    assert flow.loc["Supplied"].tolist() == units(True)
    assert flow.loc["Outside the subset"].tolist() == units(~inside)
    assert flow.loc["Missing values"].tolist() == units(inside & data["a"].isna())
    assert flow.loc["Weight of zero"].tolist() == units(inside & (data["w"] == 0))
    assert flow.loc["Analysed"].tolist() == units(data.index.isin(model.matched_data().index))
    assert "2 further rows whose treatment is unknown or of another level" in words(flow)


def test_the_matches_give_each_arms_mean():
    model = build(among="B", n_neighbors=2)
    pairs = model.matches
    totals = (
        (pairs["weight"] * DATA.loc[pairs["match"], "y"].to_numpy()).groupby(pairs["arm"]).sum()
    )
    assert_allclose(
        totals / (DATA["arm"] == "B").sum(), model.fit().arms.loc[["A", "C"], "estimate"]
    )


def test_a_categorical_keeps_its_order_and_arrays_serve_too():
    data = DATA.assign(arm=pd.Categorical(DATA["arm"], ["C", "unused", "A", "B"]))
    res = build(data).fit()
    assert list(res.arms.index) == ["C", "A", "B"] and list(res.params.index) == ["A", "B"]
    from_arrays = MatchArms(DATA["y"], DATA["arm"], DATA[["a", "b"]], reference="C")
    assert_allclose(from_arrays.fit().summary_frame(), res.summary_frame())


def test_a_papers_tables_name_the_reference_and_count_each_arm():
    model = build(formula="high ~ arm | a + b", reference="B", among="C")
    res = model.fit()
    cells = te_match.table({"Risk": res}).as_frame()["Risk"]
    assert cells["Reference arm"] == "arm = B" and cells["Averaged over"] == "arm = C"
    counts = model.matched_data().groupby("arm")["high"].agg(["sum", "size"])
    for level, size in counts["size"].items():
        assert cells[f"Matched, arm = {level}"] == str(size)
    beside = MatchATE.from_formula("high ~ g | a", DATA).fit()
    assert "With two arms, matching estimates" in words(te_match.table({"A": res, "B": beside}))
    outcomes = te_match.outcome_table({"High": res})
    row = outcomes.as_frame().loc["High, arm = A"].tolist()
    assert [row[0], row[2]] == ["{}/{}".format(*counts.loc[level]) for level in "AB"]
    assert [row[1], row[3]] == [f"{100 * risk:.1f}" for risk in res.arms["estimate"][:2]]
    assert row[-1].startswith(f"{res.contrasts().loc[('A', 'ratio'), 'estimate']:.2f}")
    assert "the second is arm = B" in words(outcomes) and "with arm = C" in words(outcomes)


def test_the_paragraph_describes_the_arms_and_its_call_repeats_it():
    model = build(reference="B", among="C", metric="propensity", caliper=0.02, trim="common")
    res = model.fit()
    paragraph, _, code, references = described(res)
    for phrase in (
        "among the units with arm = C, comparing A and C with B",
        "multinomial logit on a and b",
        f"left out the {len(model.unmatched)} target units",
        f"removed {len(model.trimmed)} units",
        "It takes the score as known",
    ):
        assert phrase in paragraph
    assert "Yang" in str(references)
    exec(code, namespace := {"data": DATA})
    assert_allclose(namespace["res"].summary_frame(), res.summary_frame())


def test_poor_balance_and_bias_are_noted_for_the_arm_that_has_them():
    data = DATA.assign(a=DATA["a"] + 2.5 * (DATA["arm"] == "C"))
    model = build(data.assign(y=data["y"] + 3 * data["a"]), among="A")
    note = note_of(model, PoorBalance)
    assert "arm = C against" in note.rows[0][0].variable
    assert note.gaps[0].std_diff == round(model.balance().loc["a", ("after", "std_diff")], 2)
    assert "C" in [
        row[0].level for note in notes_of(model.fit(), MatchingBias) for row in note.rows
    ]


def test_few_events_are_noted_for_the_arm_that_has_them():
    rare = DATA["high"] * ((DATA["arm"] != "B") | (DATA.index < 15))
    note = note_of(build().with_outcome(rare).fit(), FewEvents)
    assert [row[0].level for row in note.rows] == ["B"]
    assert note.number == rare[DATA["arm"] == "B"].sum()


def test_the_bootstrap_doubts_an_arm_with_uneven_survey_weights():
    weights = np.where((DATA["arm"] == "C") & (DATA.index < 15), 50.0, 1.0)
    res = build(sampling_weights=weights, among="C").fit("wild", rng=0, n_resamples=19)
    sizes = res.weights.groupby(DATA["arm"]).agg(lambda w: w.sum() ** 2 / (w**2).sum())
    found = [note.number for note in notes_of(res, UnevenWeights)]
    assert min(found) == pytest.approx(sizes.min(), abs=1e-5)


def test_a_level_that_missing_values_remove_is_named():
    data = DATA.assign(a=DATA["a"].mask(DATA["arm"] == "C"))
    assert "100% of the arm C" in note_of(build(data), ManyRowsDropped).finding


def test_a_later_outcome_may_be_missing_only_outside_every_match():
    design = build(among="A")
    unused = design.weights == 0
    known = design.with_outcome(DATA["y"].mask(unused)).fit("sandwich")
    assert unused.any()
    assert_allclose(known.params, design.fit().params)
    with pytest.raises(DataError, match="drop them from the data and match again"):
        design.with_outcome(DATA["y"].mask(DATA.index < 20))
    with pytest.raises(NotApplicableError, match="put it in the formula"):
        design.with_outcome(DATA["y"].mask(DATA.index < 20), missing="drop")


@pytest.mark.parametrize("other", [{"among": "B"}, {"among": "A", "reference": "C"}])
def test_only_the_same_comparisons_are_pooled(other):
    with pytest.raises(NotApplicableError, match="differ in their arms, reference or among"):
        te_match.pool([build(among="A"), build(**other)])


def test_an_arm_in_one_cluster_is_named():
    model = build(DATA.assign(clinic=DATA["clinic"].mask(DATA["arm"] == "C", -1)), cluster="clinic")
    with pytest.raises(NotApplicableError, match=r"two or more clusters .* arm = C as the treated"):
        model.fit()


def test_the_two_arm_models_point_here():
    with pytest.raises(DataError, match="compare all the levels with MatchArms"):
        MatchATE.from_formula("y ~ arm | a", DATA)


LONE = DATA.assign(arm=DATA["arm"].mask(DATA.index == 0, "D"))
FEW = DATA.assign(arm=DATA["arm"].mask(DATA.index < 3, "D"))
SEPARATED = DATA.assign(b=1.0 * ((DATA["b"] > 1) & (DATA["arm"] != "B")))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"data": DATA.assign(arm=DATA.index % 21)}, LimitError, "'arm' has 21 levels"),
        ({"data": DATA.assign(arm="A")}, DataError, "nothing to compare"),
        ({"data": LONE}, DataError, "arm = D is too small to match: it has 1 unit"),
        ({"data": FEW, "preset": "recommended"}, DataError, "arm = D .* 3 units, and needs 4"),
        ({"data": DATA.assign(g=DATA["arm"] == "C"), "exact": "g"}, DataError, "arm = C"),
        ({"data": SEPARATED, "metric": "propensity"}, DataError, "no chance of the arm arm = B"),
        ({"among": "A", "replace": False, "n_neighbors": 2}, DataError, "arm = B is too small"),
        ({"reference": "Z"}, OptionError, "reference='Z' is not a level"),
        ({"among": ["A", "B"]}, OptionError, "among=.* is not a level"),
        ({"refrence": "A"}, OptionError, "reference"),
        ({"treated": "A"}, OptionError, "Give reference="),
        ({"score": "w"}, OptionError, "each arm needs its own"),
        ({"metric": "prognostic"}, OptionError, "no one arm of controls"),
        ({"assignment": "full"}, OptionError, "Full matching"),
        ({"preset": "psmatch2"}, OptionError, "link='logit'"),
        ({"preset": "matchit"}, OptionError, "Name that arm in among="),
        ({"coarsen": {"propensity": 5}}, OptionError, "bins of the score"),
        ({"trim": (0.4, 0.9)}, DataError, "leaves nobody in the arm"),
    ],
)
def test_what_cannot_be_matched_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        build(**options)


def test_trimming_removes_the_units_that_an_arm_rules_out():
    model = build(SEPARATED, metric="propensity", trim="common")
    assert SEPARATED.index[SEPARATED["b"] == 1].isin(model.trimmed).all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.fit("permutation-t"), "matched sets of its own"),
        (lambda model: model.fit("randomization"), "matched sets of its own"),
        (lambda model: model.fit("efron"), "two arms only"),
        (lambda model: model.fit("ai", homoskedastic=True), "homoskedastic"),
        (lambda model: model.fit("sandwich", conditional=True), "conditional"),
        (lambda model: model.balance(by="g"), "subset="),
        (lambda model: model.matched_data(sets="set"), "Leave out sets="),
        (lambda model: model.plot_overlap(), "plot_balance"),
        (lambda model: te_match.r.cross_check(model.fit()), "two arms"),
    ],
)
def test_what_needs_two_arms_is_refused(ask, message):
    with pytest.raises(NotApplicableError, match=message):
        ask(build())


def test_a_reference_in_the_formula_is_refused_rather_than_ignored():
    with pytest.raises(OptionError, match="give reference="):
        build(formula="y ~ C(arm, Treatment('B')) | a + b")


@pytest.mark.parametrize(
    ("weights", "is_double"),
    [
        ({"A": 1, "B": -1, "C": -1, "D": 1}, True),
        ({"B": 1, "C": 1, "D": -1}, True),
        ({"B": 1, "C": -1, "D": -1, "E": 1}, True),
        ({"B": 1, "C": -1}, False),
        ({"B": 1, "C": 1}, False),
    ],
)
def test_only_a_difference_in_differences_lets_confounding_cancel(weights, is_double):
    res = build(trial(300, "ABCDE")).fit()
    for result in (res, te_match.pool([res, res])):
        paragraph = described(result.lincom(weights)).paragraph
        assert ("parallel trends" in paragraph) == is_double
        assert ("no unmeasured confounding" in paragraph) != is_double
    assert "no unmeasured confounding" in described(res).paragraph


def test_the_note_on_ties_counts_no_pair_of_a_unit_that_was_left_out():
    # B has two of each value in A, but C has only the first four.
    data = pd.DataFrame(
        {"arm": [*"A" * 10, *"B" * 20, *"C" * 4], "x": [*range(10)] * 3 + [0, 1, 2, 3]}
    )
    model = build(data, "~ arm | x", among="A", caliper=0.01, ties="random")
    assert note_of(model, TiesBroken).n_pairs == 4


def test_a_level_may_be_a_tuple():
    data = DATA.assign(arm=[(arm, 1) for arm in DATA["arm"]])
    found = build(data, reference=("B", 1)).fit().params
    assert_allclose(found, build(reference="B").fit().params)
