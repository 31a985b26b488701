"""``from_formula(..., subset=)`` analyses ``data.loc[subset]``, and counts the other rows."""

import pickle

import numpy as np
import pandas as pd
import pytest

import te_match
from te_match import MatchATC, MatchATE, MatchATET
from te_match.data.imputed import OneImputationForAll
from te_match.exceptions import DataError, OptionError
from te_match.report.flow import ExcludedFromNeitherArm, ExcludedWithoutFrequency, UnknownTreatment
from tests.helpers import described
from tests.notes import note_of, notes_of, warns

pytestmark = pytest.mark.filterwarnings("ignore::te_match.exceptions.MatchWarning")


def draw(n=400):
    rng = np.random.default_rng(35)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n)})
    data["d"] = (rng.random(n) < 0.4).astype(int)
    data["y"] = data["a"] + data["d"] + rng.normal(size=n)
    data["g"] = rng.choice(["p", "q", "r"], n)
    data["site"] = rng.integers(40, size=n)
    data["w"] = rng.uniform(0.5, 2, n)
    data["n"] = rng.integers(1, 4, n)
    data["time"] = rng.exponential(size=n)
    data["died"] = rng.random(n) < 0.7
    return data.set_axis(3 * rng.permutation(n) + 1000)


DATA = draw()
MASK = DATA["b"] > -0.4
FORMULA = "y ~ d | a + b"


def assert_same(one, other):
    assert np.array_equal(one.params, other.params)
    assert np.array_equal(one.bse, other.bse)


def by_arm(rows, sizes=None):
    sizes = pd.Series(1, rows.index) if sizes is None else rows[sizes]
    return [sizes[rows["d"] == arm].sum() for arm in (1, 0)]


@pytest.mark.parametrize("kind", [MatchATET, MatchATC, MatchATE])
@pytest.mark.parametrize(
    "subset",
    [
        MASK,
        MASK.sort_index(),
        pd.concat([MASK, pd.Series([True], [-1])]),
        MASK.to_numpy(),
        MASK.tolist(),
        MASK.astype("boolean"),
        MASK.astype("boolean").array,
        MASK.astype(object),
        MASK.astype("category"),
        DATA.index[MASK],
        DATA.index[MASK].tolist(),
        DATA.index[MASK].to_numpy(),
    ],
)
def test_every_form_selects_the_same_rows(kind, subset):
    formula = "y ~ d | standardize(a) + I(b > b.median()) + bs(b, df=4)"
    model = kind.from_formula(formula, DATA, subset=subset, metric="euclidean")
    expected = kind.from_formula(formula, DATA[MASK], metric="euclidean")
    assert_same(model.fit(), expected.fit())
    pd.testing.assert_frame_equal(model.matched_data(), expected.matched_data())


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({name: DATA[name].to_numpy() for name in ("y", "d", "a", "b", "w")})
    mask = frame["b"] > -0.4
    found = MatchATET.from_formula(FORMULA, frame, subset=mask, sampling_weights=frame["w"])
    expected = MatchATET.from_formula(FORMULA, frame.filter(mask), sampling_weights="w")
    assert_same(found.fit(), expected.fit())
    with pytest.raises(DataError, match="subset has 1 missing value"):
        MatchATET.from_formula(FORMULA, frame, subset=pl.Series([None, *mask[1:]]))


@pytest.mark.parametrize("n_rows", [250, len(DATA)])
def test_labels_give_their_order_to_the_rows(n_rows):
    labels = DATA.index.sort_values()[:n_rows]
    options = {"ties": "first", "replace": False, "assignment": "greedy", "order": "data"}
    expected = MatchATET.from_formula(FORMULA, DATA.loc[labels], cluster="site", **options)
    for cluster in (DATA["site"], DATA["site"].to_numpy(), DATA.loc[labels, "site"]):
        model = MatchATET.from_formula(FORMULA, DATA, subset=labels, cluster=cluster, **options)
        assert_same(model.fit(), expected.fit())


def test_labels_of_an_index_with_several_levels():
    data = DATA.set_index(["g", DATA.index])
    for labels in (["p", "r"], data.index[MASK]):
        model = MatchATET.from_formula(FORMULA, data, subset=labels)
        assert_same(model.fit(), MatchATET.from_formula(FORMULA, data.loc[labels]).fit())


def test_the_excluded_rows_may_hold_anything():
    data = DATA.astype({"y": object, "n": object, "g": object})
    data["arm"] = np.where(data["d"] == 1, "drug", "placebo")
    outside = data.index[~MASK]
    data.loc[outside[:10], "arm"] = "surgery"
    data.loc[outside[10:13], "arm"] = None
    data.loc[outside[13:20], ["y", "n", "g", "a"]] = ["refused", "?", "P ", np.inf]
    data.loc[outside[20], "n"] = -9
    before = data.copy()
    formula = "y ~ arm | a + g"
    options = {"treated": "drug", "freq_weights": "n", "missing": "raise"}
    model = MatchATET.from_formula(formula, data, subset=MASK, **options)
    expected = MatchATET.from_formula(formula, DATA[MASK].assign(arm=data["arm"]), **options)
    assert_same(model.fit(), expected.fit())
    assert model.covariate_names == expected.covariate_names
    pd.testing.assert_frame_equal(data, before)

    flow = model.flow()
    counted_once = np.array(by_arm(DATA.loc[outside[13:21]]))
    units = counted_once + by_arm(DATA.loc[outside[21:]], "n")
    assert flow.loc["Outside the subset"].tolist() == units.tolist()
    assert notes_of(flow, ExcludedFromNeitherArm) == [
        ExcludedFromNeitherArm(10, is_other_level=True),
        ExcludedFromNeitherArm(3, is_other_level=False),
    ]
    assert note_of(flow, ExcludedWithoutFrequency).n_rows == 8


@pytest.mark.parametrize("treatment", ["d", "I(d > 0)", "C(d)"])
def test_the_flow_counts_each_row_once(treatment):
    data = DATA.astype({"d": float})
    data.loc[data.index[::9], "a"] = np.nan
    data.loc[data.index[::50], "d"] = np.nan
    formula = f"y ~ {treatment} | a"
    flow = MatchATET.from_formula(formula, data, subset=MASK).flow()
    assert flow.index[:3].tolist() == ["Supplied", "Outside the subset", "Missing values"]
    assert flow.loc["Supplied"].tolist() == by_arm(data)
    assert flow.loc["Outside the subset"].tolist() == by_arm(data[~MASK])
    assert flow.iloc[2:].equals(MatchATET.from_formula(formula, data[MASK]).flow().iloc[1:])
    assert note_of(flow, UnknownTreatment).n_rows == data["d"][MASK].isna().sum()
    assert note_of(flow, ExcludedFromNeitherArm).n_rows == data["d"][~MASK].isna().sum()


def test_a_treatment_defined_within_the_subset_puts_no_other_row_in_an_arm():
    flow = MatchATET.from_formula("y ~ I(b > b.median()) | a", DATA, subset=MASK).flow()
    assert flow.loc["Supplied"].sum() == MASK.sum()
    assert note_of(flow, ExcludedFromNeitherArm) == ExcludedFromNeitherArm((~MASK).sum(), False)


@pytest.mark.parametrize("form", [pd.Series, np.asarray, list, lambda column: column[MASK]])
def test_values_may_be_given_for_all_the_rows(form):
    def analyses(data, values, **subset):
        outside = values("a")  # noqa: F841
        yield MatchATET.from_formula("y ~ d | outside + b", data, **subset).fit()
        for option, name in {
            "freq_weights": "n",
            "sampling_weights": "w",
            "cluster": "site",
            "survey_strata": "g",
            "exact": "g",
            "forbid": "site",
            "bias_adjust": "w",
        }.items():
            yield MatchATET.from_formula(FORMULA, data, **subset, **{option: values(name)}).fit()
        yield MatchATET.from_formula(FORMULA, data, **subset, exact=["died", values("g")]).fit()
        design = MatchATET.from_formula("~ d | a + b", data, **subset)
        yield design.with_outcome(values("n"), exposure=values("time")).fit()
        yield design.survival(values("time"), values("died")).risk(1)
        model = design.with_outcome(values("y"))
        yield model.fit("sandwich", cluster=values("site"))
        yield model.fit("wild", cluster=values("site"), rng=1)
        yield model.fit("sandwich").subgroups(values("g"))
        yield design.balance(by=values("g"))

    *found, balance = analyses(DATA, lambda name: form(DATA[name]), subset=MASK)
    *expected, expected_balance = analyses(DATA[MASK], lambda name: DATA[name][MASK])
    for one, other in zip(found, expected, strict=True):
        assert_same(one, other)
    np.testing.assert_array_equal(balance, expected_balance)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"survey_strata": "g"}])
@pytest.mark.parametrize("labels", [DATA.index, np.arange(len(DATA)) % 7])
def test_overlapping_subsets_are_joined_row_by_row(labels, options):
    masks = {"one": MASK.to_numpy(), "other": (DATA["a"] < 0.5).to_numpy()}
    data = DATA.set_axis(labels)
    fits = {
        name: MatchATET.from_formula(FORMULA, data, subset=mask, **options).fit("sandwich")
        for name, mask in masks.items()
    }
    apart = {
        name: MatchATET.from_formula(FORMULA, DATA[mask], **options).fit("sandwich")
        for name, mask in masks.items()
    }
    np.testing.assert_allclose(
        te_match.joint(fits).cov_params(), te_match.joint(apart).cov_params()
    )


def test_the_call_leaves_each_subset_to_be_supplied():
    one, other = (MatchATET.from_formula(FORMULA, DATA, subset=mask) for mask in (MASK, ~MASK))
    code = described(one.fit()).code
    scope = {"data": DATA, "mask": MASK}
    exec(code.replace("subset=...", "subset=mask"), scope)
    assert_same(scope["res"], one.fit())
    assert "# Supply the values marked ..." in code

    both = te_match.joint({"one": one.fit(), "other": other.fit()})
    assert described(pickle.loads(pickle.dumps(both))).code.count("subset=...") == 2
    shared = te_match.joint({"y": one.fit(), "w": one.with_outcome("w").fit()})
    assert described(shared).code.count("subset=...") == 1


@pytest.mark.parametrize("selects_on", ["b", "a"])
def test_pooling(selects_on):
    rng = np.random.default_rng(0)
    was_missing = rng.random(len(DATA)) < 0.2
    frames = [DATA.assign(a=DATA["a"] + was_missing * rng.normal(size=len(DATA))) for _ in range(3)]
    masks = [frame[selects_on] > -0.4 for frame in frames]
    pairs = list(zip(frames, masks, strict=True))
    pooled = te_match.pool(MatchATET.from_formula("~ d | b", f, subset=m) for f, m in pairs)
    expected = te_match.pool(MatchATET.from_formula("~ d | b", f[m]) for f, m in pairs)
    res = pooled.with_outcome(DATA["y"].to_numpy()).fit()
    assert_same(res, expected.with_outcome("y").fit())
    assert not notes_of(res, OneImputationForAll)
    assert pooled.flow().loc["Supplied"].tolist() == by_arm(DATA)
    with warns(OneImputationForAll, column="a"):
        pooled.with_outcome(frames[0]["a"].to_numpy()).fit()


@pytest.mark.parametrize(
    ("subset", "error", "message"),
    [
        (MASK.to_numpy()[1:], DataError, "subset has 399 values for 400 rows"),
        (MASK.iloc[1:], DataError, "does not hold each label"),
        (MASK.reset_index(drop=True), DataError, "does not hold each label"),
        (MASK.astype("boolean").mask(DATA["a"] > 2), DataError, r"missing values.*fillna\(False\)"),
        ([None, *MASK.iloc[1:]], DataError, "subset has 1 missing value"),
        (np.ma.array(MASK, mask=DATA["a"] > 2), DataError, "missing values"),
        (MASK.astype(int), DataError, "make it boolean with == 1"),
        ([1000, 1003, 1000], DataError, "repeats 1000"),
        ([1000, 7, "x"], DataError, "index lacks 7.*'x'"),
        (MASK & ~MASK, DataError, "selects none of the 400 rows"),
        ([], DataError, "selects none"),
        (DATA["d"] == 1, DataError, "subset leaves only one arm: 'd' is 1"),
        ("b > 0", OptionError, r"subset=data.eval\('b > 0'\)"),
        (True, OptionError, "got bool"),
        (slice(5), OptionError, "got slice"),
        (DATA[MASK], OptionError, "got DataFrame"),
        ([MASK, MASK], OptionError, "Combine masks with &"),
    ],
)
def test_a_bad_subset_is_refused(subset, error, message):
    with pytest.raises(error, match=message):
        MatchATET.from_formula(FORMULA, DATA, subset=subset)


def test_values_for_other_rows_are_refused():
    with pytest.raises(DataError, match="cluster has 399 values for 400 rows"):
        MatchATET.from_formula(FORMULA, DATA, subset=MASK, cluster=DATA["site"].to_numpy()[1:])
    for column in (DATA["site"], DATA["site"][MASK]):
        with pytest.raises(DataError, match="The index of cluster differs"):
            MatchATET.from_formula(FORMULA, DATA, subset=MASK, cluster=column.sort_index())
