"""The flow from the units supplied to those analysed, against counts made from the data."""

import pickle

import numpy as np
import pandas as pd
import pytest

from te_match import MatchATC, MatchATE, MatchATET
from te_match.report.flow import Flow, headcount
from te_match.results.views import design_of
from tests.helpers import ignores_doubts, simulated

pytestmark = ignores_doubts

DATA = simulated(300).assign(
    a=lambda f: f["a"].mask(f.index % 11 == 0),
    w=lambda f: f["w"].mask(f.index % 13 == 0, 0),
    n=lambda f: f.index % 3,
)


def flow_of(model):
    return Flow.of([headcount(design_of(model))])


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
    flow, analysed = flow_of(model), model.matched_data()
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
        assert f"include {n_serving} unit" in flow.as_text()


def test_frequencies_count_as_units():
    flow = flow_of(MatchATET.from_formula("y ~ d | a + b", DATA, freq_weights="n"))
    assert flow.loc["Supplied"].tolist() == by_arm(DATA, "n")
    assert flow.loc["Missing values"].tolist() == by_arm(DATA[DATA["a"].isna()], "n")


def test_a_unit_whose_matches_were_taken_is_told_from_one_that_had_none():
    data = {"d": [1, 1, 1, 0, 0, 0, np.nan], "x": [1, 1.1, 50, 1, 20, 30, 2]}
    model = MatchATET.from_formula("~ d | x", data, replace=False, caliper=1, caliper_units="raw")
    flow = flow_of(model)
    assert flow.T.to_dict("list") == {
        "Supplied": [3, 3],
        "No eligible match": [1, 0],
        "Matches taken by others": [1, 0],
        "Not used as a match": [0, 2],
        "Analysed": [1, 1],
    }
    assert "the 1 further row whose treatment is unknown" in repr(flow)


def test_it_is_a_frame_with_a_summarys_formats(typeset, tmp_path):
    flow = pickle.loads(pickle.dumps(flow_of(MatchATET.from_formula("y ~ d | a + b", DATA))))
    assert isinstance(flow, pd.DataFrame)
    assert type(flow / 2) is type(flow.copy()) is type(flow.T) is pd.DataFrame
    assert str(flow) == flow.as_text()
    assert flow._repr_html_() == flow.as_html()
    assert "Supplied,{},{}".format(*by_arm(DATA)) in flow.as_csv()
    typeset(flow.as_latex(caption="Flow"))
    flow.as_docx(tmp_path / "flow.docx")
    assert (tmp_path / "flow.docx").exists()
