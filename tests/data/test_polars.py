import datetime

import numpy as np
import polars as pl
import pytest

from te_match import MatchATET
from tests.helpers import assert_same, fit, ignores_doubts, simulated

DATA = simulated(300).assign(a=lambda frame: (3 * frame["a"]).round(1))
WORDS = np.array(["low", "mid", "high"])[DATA["g"]].tolist()
DAYS = [datetime.datetime(2020, 3, 1) + datetime.timedelta(9 * int(w)) for w in DATA["w"]]
# Each column in polars, and numbers or a term that mean the same.
COLUMNS = {
    "Float32": (pl.Series(DATA["a"].tolist(), dtype=pl.Float32), "a"),
    "Int8": (pl.Series((40 * DATA["w"]).tolist(), dtype=pl.UInt8), "I(40 * w)"),
    "Boolean": (pl.Series((DATA["w"] > 1).tolist()), "I(w > 1)"),
    "Enum": (pl.Series(WORDS, dtype=pl.Enum(["low", "unused", "mid", "high"])), "C(g)"),
    "Categorical": (pl.Series(WORDS, dtype=pl.Categorical), f"C(g, Treatment({DATA['g'][1]}))"),
    "Date": (pl.Series(DAYS).dt.date(), "I(9 * w)"),
    "Datetime": (pl.Series(DAYS).dt.replace_time_zone("Asia/Tokyo"), "I(9 * w)"),
    "Duration": (pl.Series(DAYS) - DAYS[0], "I(9 * w)"),
}


@pytest.fixture(params=["with pyarrow", "without pyarrow"], autouse=True)
def conversion(request, monkeypatch):
    def fail(_):
        raise ModuleNotFoundError("pyarrow")

    if request.param == "with pyarrow":
        pytest.importorskip("pyarrow")
    else:
        monkeypatch.setattr(pl.DataFrame, "to_pandas", fail)


@pytest.mark.parametrize("dtype", COLUMNS)
def test_each_dtype_with_a_gap(dtype):
    column, term = COLUMNS[dtype]
    table = pl.DataFrame(DATA.to_dict("list")).with_columns(
        s=column.clone().scatter(0, None), unused=pl.Series([[1, 2]] * 300), empty=None
    )
    expected = fit(DATA.iloc[1:], f"y ~ d | {term} + w", metric="euclidean")
    assert_same(fit(table, "y ~ d | s + w", metric="euclidean"), expected)
    model = MatchATET(table["y"], table["d"], table[["s", "w"]], metric="euclidean")
    assert_same(model.fit(), expected)


@ignores_doubts
def test_long_identifiers_with_a_gap_stay_apart():
    identifiers = [None, *(2**60 + g for g in DATA["g"].tolist()[1:])]
    table = pl.DataFrame(DATA.to_dict("list") | {"id": identifiers})
    assert_same(fit(table, exact="id"), fit(DATA.iloc[1:], exact="g"))
