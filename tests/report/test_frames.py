"""`as_frame` gives the cells of every table."""

import numpy as np
import pytest

from te_match import MatchATET
from tests.helpers import ignores_doubts, simulated

DATA = simulated(300).assign(wage=lambda f: 10 ** f["a"], rent=lambda f: 10 ** f["b"])
MODEL = MatchATET.from_formula("y ~ d | a + b", DATA, bias_adjust=True)
TREATED = DATA[DATA["d"] == 1]


def test_headings_over_several_columns_are_a_level_and_indented_rows_name_their_parent():
    frame = MODEL.balance_table("wage + rent", detailed=True).as_frame()
    assert frame.index.is_unique and frame.columns.is_unique
    cells = frame["Before matching", "Treated"]
    assert cells["a"] == f"{TREATED['a'].mean():.2f} ({TREATED['a'].std():.2f})"
    for name in ("wage", "rent"):
        assert float(cells[f"{name}, Median"]) == pytest.approx(TREATED[name].median(), abs=0.5)


def test_the_rows_of_a_table_by_level_name_their_level():
    cells = MODEL.balance_table(by="g").as_frame()["Before matching", "Treated"]
    for level, rows in TREATED.groupby("g"):
        assert cells[f"g: {level}, b"] == f"{rows['b'].mean():.2f}"


def test_a_summarys_tables_share_the_columns_that_they_have_in_common():
    res = MODEL.fit("sandwich")
    frame = res.summary(inference=["sandwich", "ai"]).as_frame()
    assert list(frame.index) == ["ATET", "sandwich", "ai"]
    assert frame["coef"].tolist() == [f"{res.params.item():.4f}", "", ""]
    errors = [res.bse.item(), res.bse.item(), MODEL.fit("ai").bse.item()]
    assert frame["std err"].tolist() == [f"{error:.4f}" for error in errors]


def test_the_flow_keeps_its_rows_names():
    frame = MODEL.flow().as_frame()
    assert list(frame.index) == list(MODEL.flow().index)
    assert frame.loc["Supplied", "Treated"] == str(len(TREATED))


@ignores_doubts
def test_a_ratio_and_its_log_are_on_rows_of_different_names():
    data = DATA.assign(time=2 ** DATA["y"], died=1)
    res = (
        MatchATET.from_formula("~ d | a + b", data, bias_adjust=True)
        .survival("time", "died")
        .log_hazard_ratio()
    )
    lower = res.summary().as_frame()["[0.025"].astype(float)
    assert lower["ATET"] == pytest.approx(res.conf_int().iloc[0, 0], abs=1e-4)
    assert lower["ATET, hazard ratio"] == pytest.approx(np.exp(lower["ATET"]), abs=1e-3)
