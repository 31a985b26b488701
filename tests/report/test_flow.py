"""The flow from the units supplied to those analysed, against counts made from the data."""

import pickle

import numpy as np
import pandas as pd
import pytest

from te_match import MatchATC, MatchATE, MatchATET, pool, table
from te_match.report.clusters import arm_in_words
from te_match.report.flow import AnalysedClusters, UnknownTreatment, UnmatchedButUsed
from tests.helpers import design_of, ignores_doubts, simulated, words
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts

DATA = simulated(300).assign(
    a=lambda f: f["a"].mask(f.index % 11 == 0),
    w=lambda f: f["w"].mask(f.index % 13 == 0, 0),
    n=lambda f: f.index % 3,
)


def by_arm(rows, sizes=None):
    sizes = pd.Series(1, rows.index) if sizes is None else rows[sizes]
    return [sizes[rows["d"] == arm].sum() for arm in (1, 0)]


@pytest.mark.parametrize("kind", [MatchATET, MatchATC, MatchATE])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sampling_weights": "w", "caliper": 0.2},
        {"metric": "propensity", "trim": (0.2, 0.5), "caliper": 0.01},
        {"n_neighbors": 3, "caliper": 0.4},
        {"coarsen": True},
    ],
)
def test_each_row_counts_the_units_that_it_names(kind, options):
    model = kind.from_formula("y ~ d | a + b", DATA, **options)
    flow, analysed = model.flow(), model.matched_data()
    left_out = model.unmatched.difference(analysed.index)
    weightless = (DATA["w"] == 0) & DATA["a"].notna() & ("sampling_weights" in options)
    shortage = "Too few eligible matches" if "n_neighbors" in options else "No eligible match"
    expected = {
        "Supplied": by_arm(DATA),
        "Missing values": by_arm(DATA[DATA["a"].isna()]),
        "Weight of zero": by_arm(DATA[weightless]),
        "Trimmed": by_arm(DATA.loc[model.trimmed]),
        shortage: by_arm(DATA.loc[left_out]),
        "Analysed": by_arm(analysed),
    }
    found = flow.drop("Not used as a match", errors="ignore").T.to_dict("list")
    assert found == {name: counts for name, counts in expected.items() if any(counts)}
    assert list(flow.columns) == ["treated", "control"]
    assert flow.iloc[1:].sum().equals(flow.iloc[0])
    if n_serving := len(model.unmatched) - len(left_out):
        assert note_of(flow, UnmatchedButUsed).n_units == n_serving


def test_frequencies_count_as_units():
    flow = MatchATET.from_formula("y ~ d | a + b", DATA, freq_weights="n").flow()
    assert flow.loc["Supplied"].tolist() == by_arm(DATA, "n")
    assert flow.loc["Missing values"].tolist() == by_arm(DATA[DATA["a"].isna()], "n")


def test_a_unit_whose_matches_were_taken_is_told_from_one_that_had_none():
    data = {"d": [1, 1, 1, 0, 0, 0, np.nan], "x": [1, 1.1, 50, 1, 20, 30, 2]}
    model = MatchATET.from_formula("~ d | x", data, replace=False, caliper=1, caliper_units="raw")
    flow = model.flow()
    assert flow.T.to_dict("list") == {
        "Supplied": [3, 3],
        "No eligible match": [1, 0],
        "Matches taken by others": [1, 0],
        "Not used as a match": [0, 2],
        "Analysed": [1, 1],
    }
    assert note_of(flow, UnknownTreatment).n_rows == 1
    assert note_of(flow, UnknownTreatment).finding in words(flow)


def test_it_is_a_frame_with_a_summarys_formats(typeset, tmp_path):
    flow = pickle.loads(pickle.dumps(MatchATET.from_formula("y ~ d | a + b", DATA).flow()))
    assert isinstance(flow, pd.DataFrame)
    assert type(flow / 2) is type(flow.copy()) is type(flow.T) is pd.DataFrame
    assert str(flow) == flow.as_text()
    assert flow._repr_html_() == flow.as_html()
    assert "Supplied,{},{}".format(*by_arm(DATA)) in flow.as_csv()
    typeset(flow.as_latex(caption="Flow"))
    flow.as_docx(tmp_path / "flow.docx")
    assert (tmp_path / "flow.docx").exists()


def test_a_result_has_its_designs_flow_even_if_unused_controls_lack_the_outcome():
    design = MatchATET.from_formula("~ d | a + b", DATA)
    outcome = DATA["y"].where(DATA.index.isin(design.matched_data().index))
    res = design.with_outcome(outcome).fit()
    assert res.flow().equals(design.flow())
    assert res.subgroups("g").flow().equals(design.flow())


def test_pooled_counts_are_rounded_means_that_still_add_up():
    draws = np.random.default_rng(0).normal(size=(3, len(DATA)))
    frames = [DATA.assign(a=DATA["a"].fillna(pd.Series(draw))) for draw in draws]
    designs = [MatchATET.from_formula("y ~ d | a + b", frame, caliper=0.15) for frame in frames]
    mean = sum(design.flow() for design in designs) / 3
    assert (mean % 1 > 0).any(axis=None)
    for flow in (pool(designs).flow(), pool([design.fit() for design in designs]).flow()):
        assert flow.iloc[0].tolist() == flow.iloc[1:].sum().tolist() == by_arm(DATA)
        assert ((flow - mean).abs() < 1).all(axis=None)
        assert "means over 3 imputed data sets" in flow.as_text()


def test_people_in_several_rows_are_told_from_their_rows():
    data = simulated(300).assign(person=lambda frame: frame.index // 3)
    model = MatchATET.from_formula("y ~ d | a + b", data, cluster="person", n_neighbors=2)
    matched = model.matched_data()
    n_people = data.groupby("d")["person"].nunique()
    n_matched = matched.groupby("d")["person"].nunique()
    n_control_rows = (data["d"] == 0).sum()
    shown = words(model.fit().summary())
    assert f"Control rows: {n_control_rows} " in shown
    assert f"Control clusters: {n_people[0]} " in shown
    assert f"Their clusters: {n_matched[0]} " in shown
    in_flow = note_of(model.flow(), AnalysedClusters)
    assert (in_flow.n_treated, in_flow.n_controls) == (n_matched[1], n_matched[0])
    assert in_flow.n_in_all == matched["person"].nunique()
    plain = MatchATET.from_formula("y ~ d | a + b", data, n_neighbors=2)
    cells = table({"Model": model.fit(), "Fit": plain.fit("sandwich", cluster="person")}).as_frame()
    assert cells.loc["Control clusters"].tolist() == [str(n_matched[0])] * 2
    assert cells.loc["Treated clusters"].tolist() == [str(n_matched[1])] * 2
    in_words = arm_in_words([design_of(model).sample], False, [np.ones(len(data), dtype=bool)])
    assert in_words == f"{n_control_rows} control rows in {n_people[0]} clusters"


def test_clusters_of_one_row_need_no_counts_of_their_own():
    data = simulated(300).assign(person=np.arange(300))
    model = MatchATET.from_formula("y ~ d | a + b", data, cluster="person")
    assert not notes_of(model.flow(), AnalysedClusters)
    assert "Controls used:" in words(model.summary())
