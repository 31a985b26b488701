"""Frames that must give the clean frame's result, and stay as they were."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from te_match import MatchATET
from te_match.matching.design_notes import UnmatchedUnits
from te_match.report.design_summary import DroppedRows
from tests.helpers import FORMULA, assert_same, fit, ignores_doubts, numbers, simulated, words
from tests.notes import note_of, warns


@pytest.fixture
def clean():
    """Whole-number covariates with ties, a 0/1 column and a factor."""
    data = simulated(200, ties=True)
    return data.assign(
        y=data["y"].astype("float32").astype(float),
        a=data["a"] * 20 + 40,
        flag=1.0 * (data["w"] > 1),
        race=np.array(["white", "black", "other"], dtype=object)[data["g"]],
    )


RICH = "y ~ d | a + I(a**2) + b + flag + race"
DAY = pd.Timestamp("2020-02-29")

RECODINGS = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "narrow": lambda f: f.astype(
        {"a": "int8", "d": "int8", "flag": "int16", "b": "float32", "y": "float32"}
    ),
    "unsigned": lambda f: f.astype({"a": "uint8", "d": "uint8"}),
    "nullable": lambda f: f.convert_dtypes(),
    "narrow nullable": lambda f: f.astype(
        {"a": "Int8", "d": "boolean", "flag": "boolean", "b": "Float32"}
    ),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda f: f.astype({"race": "string"}),
    "boolean": lambda f: f.astype({"d": bool, "flag": bool}),
    "float treatment": lambda f: f.astype({"d": float}),
    "categorical": lambda f: f.astype({"race": "category", "d": "category", "flag": "category"}),
    "unused category": lambda f: f.assign(
        race=pd.Categorical(f["race"], ["none", "other", "white", "black"])
    ),
    "objects": lambda f: f.astype(object),
    "mixed objects": lambda f: f.assign(
        a=[(int, float, Decimal)[i % 3](v) for i, v in enumerate(f["a"])]
    ),
    "sparse": lambda f: f.astype({"flag": pd.SparseDtype(float, 0)}),
    "polars": lambda f: pl.DataFrame(f.to_dict("list")),
    "dict": lambda f: f.to_dict("list"),
    "empty rows": lambda f: f.reindex(range(-3, 205)),
    "pd.NA": lambda f: f.convert_dtypes().reindex(range(205)),
    "None in objects": lambda f: pd.concat(
        [f.astype(object), f.head(2).astype(object).assign(a=None)]
    ),
    "blank label": lambda f: pd.concat([f, f.head(2).assign(race=["", " "])]),
    "gaps elsewhere": lambda f: f.assign(unused=np.nan, other=np.inf, notes=[[1]] * len(f)),
    "label only in dropped rows": lambda f: pd.concat([f, f.head(1).assign(race="new", y=np.nan)]),
    "repeated unused name": lambda f: pd.concat([f, f[["w"]]], axis=1),
    "through Stata": lambda f: through_stata(f.astype({"a": "int8", "race": "category"})),
    "through CSV": lambda f: pd.read_csv(io.StringIO(f.to_csv(index=False))),
}


def through_stata(frame):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("kind", RECODINGS)
@pytest.mark.parametrize(
    "choices", [{}, {"exact": "race", "bias_adjust": "a + I(a**3)", "n_neighbors": 2}]
)
def test_dtypes_and_gaps(clean, kind, choices):
    messy = RECODINGS[kind](clean)
    before = messy.copy(deep=True) if isinstance(messy, pd.DataFrame) else None
    assert_same(fit(messy, RICH, **choices), fit(clean, RICH, **choices))
    if before is not None:
        assert_frame_equal(messy, before)


def test_small_integers_are_widened_before_the_formula_runs(clean):
    res = fit(clean.astype({"a": "int8"}), "y ~ d | I(a**2) + I(a**12)")
    treated = clean.query("d == 1")["a"]
    assert_allclose(
        res.balance()["before", "mean_treated"], [np.mean(treated**2), np.mean(treated**12)]
    )


@pytest.mark.parametrize(
    "terms",
    [
        "a + b + g0 + g1 + g2",
        "a + b + race + I(a)",
        "a + b + race + one",
        "0 + a + b + C(g)",
        "I(a + b) + I(a - b) + C(race, Sum)",
    ],
)
@pytest.mark.parametrize("metric", ["mahalanobis", "propensity", "prognostic"])
def test_coding_does_not_matter(clean, terms, metric):
    data = clean.assign(one=0.1, **{f"g{level}": clean["g"] == level for level in range(3)})
    choices = {"metric": metric, "bias_adjust": True}
    assert_same(
        fit(data, f"y ~ d | {terms}", **choices), fit(data, "y ~ d | a + b + race", **choices)
    )


@pytest.mark.parametrize(
    ("factor", "offset"),
    [(1e-12, 0), (1e15, 0), (1, 1.7e9), (0.1, 1.7e9), (1, 4e15), (1e9, 1.7e18)],
)
@pytest.mark.parametrize("choices", [{}, {"caliper": 0.9}, {"metric": "prognostic"}])
def test_units_and_offsets(clean, factor, offset, choices):
    moved = clean.assign(a=clean["a"] * factor + offset)
    assert_same(fit(moved, **choices), fit(clean, **choices), rtol=1e-7)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: DAY + days,
        lambda days: (DAY + days).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
        lambda days: (DAY + days).dt.date,
        lambda days: (DAY + days).dt.to_period("D"),
        lambda days: (DAY + days).astype("timestamp[s][pyarrow]"),
        lambda days: (DAY + days).dt.date.astype("date32[pyarrow]"),
        lambda days: days,
        lambda days: pd.Series([datetime.timedelta(d.days) for d in days], dtype=object),
    ],
)
def test_dates_are_elapsed_days(clean, convert):
    dated = clean.assign(a=convert(pd.to_timedelta(clean["a"], "D"))).reindex(range(201))
    assert_same(fit(dated, metric="euclidean"), fit(clean, metric="euclidean"))


def test_labelled_treatment_and_boolean_outcome(clean):
    labelled = clean.assign(d=np.where(clean["d"], "NSW", "CPS"), y=clean["y"] > 2)
    expected = fit(clean.assign(y=1.0 * (clean["y"] > 2)))
    assert_same(fit(labelled, treated="NSW"), expected)
    assert_same(fit(labelled.assign(d=2 - clean["d"]), treated=1), expected)
    assert_same(fit(labelled, "y ~ I(d == 'NSW') | a + b"), expected)


@ignores_doubts
@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(200) % 7),
        pd.Index(np.arange(200) * 3 + 11),
        pd.Index([f"id{i}" for i in range(200)], name="id"),
        pd.MultiIndex.from_product([list("abcd"), range(50)]),
    ],
)
def test_outputs_carry_the_callers_labels(clean, index):
    clean.loc[[0, 17], "b"] = np.nan
    plain, res = (
        fit(clean, caliper=0.1, n_neighbors=2),
        fit(clean.set_axis(index), caliper=0.1, n_neighbors=2),
    )
    assert len(plain.unmatched) > 0
    assert res.unmatched.equals(index[plain.unmatched])
    assert res.weights.index.equals(index.delete([0, 17]))
    assert res.effects.index.equals(index[plain.effects.index])
    assert res.matched_data().index.equals(index[plain.matched_data().index])
    for column in ("unit", "match"):
        assert list(res.matches[column]) == list(index[plain.matches[column]])
    dropped = note_of(res.summary(), DroppedRows)
    assert (dropped.n_rows, dropped.missing_by_column) == (2, (("b", 2),))
    assert dropped.finding in words(res.summary())


def test_awkward_names(clean):
    names = {"y": "wage <$>", "d": "a|b", "a": "âge & 100%", "b": "it's ~ x_1^2", "g": "a stratum"}
    formula = "Q('wage <$>') ~ Q('a|b') | Q('âge & 100%') + Q(\"it's ~ x_1^2\")"
    res = fit(clean.rename(columns=names), formula, exact="a stratum", caliper={"âge & 100%": 1})
    assert_same(res, fit(clean, exact="g", caliper={"a": 1}))
    assert res.model.endog_names == "wage <$>"


@ignores_doubts
def test_more_neighbours_than_treated_units(clean):
    few = pd.concat([clean.query("d == 1").head(3), clean.query("d == 0")])
    assert fit(few, n_neighbors=20).matches.groupby("unit").size().min() >= 20


@ignores_doubts
def test_thousands_of_strata_some_without_a_control():
    data = simulated(9000).assign(g=np.arange(9000) // 3 + 2**60)
    with warns(UnmatchedUnits):
        res = fit(data, exact="g")
    assert res.unmatched.equals(data.index[data.groupby("g")["d"].transform("min") == 1])
    pairs = res.matches
    assert (pairs["unit"] // 3 == pairs["match"] // 3).all()
    with_gap = data.astype({"g": "Int64"}).reindex(range(9001))
    assert_same(fit(with_gap, exact="g"), res)


def test_arrays_equal_the_formula(clean):
    expected = fit(clean, exact="race", freq_weights="w", bias_adjust="a", caliper={"b": 1})
    y, d, x = clean["y"], clean["d"], clean[["a", "b"]]
    for convert, a, b in (
        (lambda v: v, "a", "b"),
        (np.asarray, "x1", "x2"),
        (lambda v: v.to_numpy().tolist(), "x1", "x2"),
    ):
        for bias_adjust in (a, convert(clean["a"])):
            options = {"exact": convert(clean["race"]), "freq_weights": convert(clean["w"])}
            model = MatchATET(
                convert(y),
                convert(d),
                convert(x),
                bias_adjust=bias_adjust,
                caliper={b: 1},
                **options,
            )
            assert_same(model.fit(), expected)
    assert_same(
        MatchATET(y, d, None, exact=clean[["g", "w"]]).fit(),
        fit(clean, "y ~ d | 1", exact=["g", "w"]),
    )


def test_later_edits_do_not_reach_the_model(clean):
    y, x, caliper = clean["y"].to_numpy(copy=True), clean[["a", "b"]].to_numpy(copy=True), {"x1": 2}
    models = [MatchATET.from_formula(FORMULA, clean), MatchATET(y, clean["d"], x, caliper=caliper)]
    before = [(numbers(m.fit()), m.fit().matched_data(), str(m.fit().summary())) for m in models]
    y[:], x[:], caliper["x1"] = 0, 0, 5
    clean.loc[:, ["y", "a"]] = 0.0
    for model, (values, matched, summary) in zip(models, before, strict=True):
        assert_allclose(numbers(model.fit()), values)
        assert_frame_equal(model.fit().matched_data(), matched)
        assert str(model.fit().summary()) == summary


def test_short_decimals_keep_their_ties_in_float32():
    data = simulated(300).assign(a=lambda frame: (3 * frame["a"]).round(1))
    assert_same(fit(data.astype({"a": "float32"}), "y ~ d | a"), fit(data, "y ~ d | a"))


@ignores_doubts
def test_a_covariate_twice_in_arrays_and_narrow_integer_options(clean):
    model = MatchATET(clean["y"], clean["d"], clean[["a", "b", "a"]], n_neighbors=np.uint8(2))
    assert_same(model.fit(), fit(clean, n_neighbors=2))
    assert len(model.fit("efron", n_resamples=np.int8(120), rng=0).inference.draws) == 120
