"""Balance within each level of a variable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import DataError, LimitError, MatchATET
from te_match.report.balance_table import MatchesFromOtherLevels
from tests.helpers import MODELS, ignores_doubts, simulated, words
from tests.notes import notes_of

DATA = simulated(400).assign(region=lambda f: np.array(["west", "east", "north"])[f["g"]])
TREATED = DATA["d"] == 1
pytestmark = ignores_doubts


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("weights", [{}, {"freq_weights": "w"}, {"sampling_weights": "w"}])
def test_an_exact_level_shows_what_it_would_alone(estimand, weights):
    # Euclidean distances do not depend on the other rows, so a level alone has the same matches.
    options = {"metric": "euclidean", "n_neighbors": 2, "exact": "region", **weights}
    table = MODELS[estimand].from_formula("~ d | a + b", DATA, **options).balance("y", by="region")
    assert table.index.names == ["region", "variable"]
    assert list(table.index.unique("region")) == ["east", "north", "west"]
    for level, rows in DATA.groupby("region"):
        alone = MODELS[estimand].from_formula("~ d | a + b", rows, **options).balance("y")
        shared = ["a", "b", "y"]
        assert_allclose(table.loc[level].loc[shared], alone.loc[shared], atol=1e-12)


def test_matches_that_cross_levels_count_for_the_level_that_they_serve():
    design = MatchATET.from_formula("~ d | a + b", DATA, n_neighbors=3)
    table, pairs = design.balance(by=DATA["region"]), design.matches
    for level, rows in DATA.groupby("region"):
        own = pairs[pairs["unit"].isin(rows.index)]
        found, arms = table.loc[level, "a"], rows.groupby("d")["a"]
        matched = np.average(DATA.loc[own["match"], "a"], weights=own["weight"])
        assert_allclose(found["before"].iloc[:2], arms.mean()[[1, 0]])
        assert_allclose(found["after", "mean_control"], matched)
        assert_allclose(found["after", "std_diff"], (arms.mean()[1] - matched) / arms.std()[1])
    assert notes_of(design.balance_table(by="region"), MatchesFromOtherLevels)


@pytest.mark.parametrize("filler", [None, "untreated"])
def test_levels_that_only_the_treated_have_face_all_the_controls(filler):
    data = DATA.assign(drug=DATA["region"].where(TREATED, filler))
    design = MatchATET.from_formula("~ d | a + b", data)
    before = design.balance(by="drug").xs("a", level="variable")["before"]
    assert_allclose(before["mean_treated"], DATA[TREATED].groupby("region")["a"].mean())
    assert_allclose(before["mean_control"], DATA.loc[~TREATED, "a"].mean())
    notes = words(design.balance_table(by="drug"))
    assert "with all the controls" in notes
    assert not notes_of(design.balance_table(by="drug"), MatchesFromOtherLevels)


def test_a_level_without_controls_or_without_a_term_has_gaps():
    data = DATA.assign(site=np.where(TREATED & (DATA["g"] == 0), "new", "old"))
    data["income"] = data["y"].mask(data["site"] == "new")
    design = MatchATET.from_formula("~ d | a + b", data)
    new = design.balance("income", by="site").loc["new"]
    assert new.loc["a", "before"][["mean_control", "std_diff", "ks"]].isna().all()
    assert new.loc["a", ("before", "n_control")] == 0
    assert new.loc["a", "after"].notna().all()
    assert new.loc["income", "after"][["mean_treated", "std_diff", "ks"]].isna().all()
    assert "nan" not in str(design.balance_table("income", by="site", detailed=True))


def test_the_table_has_a_labelled_block_for_each_level(typeset):
    design = MatchATET.from_formula("~ d | a + b", DATA, exact="region")
    table = design.balance_table(labels={"region": "Area", "region: west": "Coast"}, by="region")
    assert [block[1][0].data for block in table.tables] == ["Area: east", "Area: north", "Coast"]
    names = [row[0].data for row in table.tables[0][2:]]
    assert names == ["a", "b", "Units", "Effective sample size"]
    gap = design.balance(by="region").loc[("west", "b"), ("after", "std_diff")]
    assert table.tables[2][3][6].data == f"{gap:z.2f}"
    assert not notes_of(table, MatchesFromOtherLevels)
    typeset(table.as_latex(caption="By area"))


def test_levels_that_cannot_be_used_are_refused():
    design = MatchATET.from_formula("~ d | a", simulated(900))
    with pytest.raises(LimitError, match="qcut"):
        design.balance(by="b")
    with pytest.raises(DataError, match="missing"):
        design.balance(by=pd.Series([1, None] * 450))
    with pytest.raises(DataError, match="one variable"):
        design.balance(by=["g", "w"])
