import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from te_match import FormulaError, MatchATET
from tests.helpers import assert_same, fit, ignores_doubts, simulated


@ignores_doubts
@pytest.mark.parametrize(
    "terms",
    [
        "a * C(g) + np.exp(b)",
        "(a + b + w)**2 - a:w",
        "bs(a, df=4) + center(b)",
        "I((a > 1) | (b < 0)) + standardize(w)",
        "C(g, Treatment(2)):a + C(w, Poly)",
        "I(~(g == 1) & (a > 0)) + np.where(w > 1, a, b)",
    ],
)
def test_designs_equal_patsys(terms):
    data = simulated()
    expected = patsy.dmatrix(terms, data)[:, 1:]
    res = fit(data, f"y ~ d | {terms}", metric="euclidean")
    assert_same(res, MatchATET(data["y"], data["d"], expected, metric="euclidean").fit())


def test_columns_keep_the_order_written():
    model = MatchATET.from_formula("y ~ d |\n b + C(g)\n + a", simulated())
    assert model.covariate_names == ["b", "C(g)[T.1]", "C(g)[T.2]", "a"]


def test_a_labelled_weight_matrix_is_aligned_by_name():
    data = simulated()
    assert_same(
        fit(data, metric=data[["b", "a"]].cov()),
        fit(data, metric=data[["a", "b"]].cov().to_numpy()),
    )


@ignores_doubts
def test_names_come_from_the_chosen_namespace():
    data = simulated()
    data.loc[3, "b"] = np.nan
    power, outside = 3, data["b"].to_numpy()  # noqa: F841
    expected = fit(data, "y ~ d | I(a**3) + b")

    def one_frame_deeper():
        return MatchATET.from_formula("y ~ d | I(a**power) + outside", data, eval_env=1)

    assert_same(MatchATET.from_formula("y ~ d | I(a**power) + outside", data).fit(), expected)
    assert_same(one_frame_deeper().fit(), expected)
    with pytest.raises(FormulaError, match="no column 'power'"):
        MatchATET.from_formula("y ~ d | I(a**power)", data, eval_env=-1)


def test_another_frame_lines_up_by_label_or_is_refused():
    other = simulated()
    data = other.sample(frac=1, random_state=0)
    assert_same(
        MatchATET.from_formula("y ~ d | I(a + data.b)", data).fit(), fit(data, "y ~ d | I(a + b)")
    )
    with pytest.raises(FormulaError, match="does not have the data's index"):
        MatchATET.from_formula("y ~ d | I(a + other.b)", data)


def test_a_function_that_edits_its_argument_leaves_the_data_alone():
    def clobber(column):
        column[:] = column.abs()
        return column

    data = simulated()
    res = MatchATET.from_formula("y ~ d | clobber(a) + a", data).fit()
    assert_frame_equal(data, simulated())
    assert_same(res, fit(data, "y ~ d | abs(a) + a"))


def test_a_change_may_be_matched_on_its_baseline():
    data = simulated()
    assert_allclose(
        fit(data, "I(y - a) ~ d | a").params,
        fit(data.assign(y=data["y"] - data["a"]), "y ~ d | a").params,
    )


def test_a_long_formula():
    rng = np.random.default_rng(0)
    columns = {f"x{number}": rng.normal(size=60) for number in range(700)}
    data = {"y": rng.normal(size=60), "d": np.arange(60) % 2} | columns
    model = MatchATET.from_formula("y ~ d | " + " + ".join(columns), data, metric="euclidean")
    assert model.covariate_names == list(columns)


@pytest.mark.parametrize("terms", ["C(p + q)", "I(p + q + (p & q))", "a.where(p, 0)", "I(a * ~q)"])
def test_booleans_add_up_and_still_mask(terms):
    data = simulated().assign(p=lambda f: f["g"] > 0, q=lambda f: f["w"] > 1)
    p, q = data["p"].astype(int), data["q"].astype(int)
    plain = {
        "C(p": (p + q).astype("category"),
        "I(p": p + q + p * q,
        "a.w": data["a"] * p,
        "I(a": data["a"] * (1 - q),
    }
    assert_same(
        fit(data, f"y ~ d | b + {terms}"), fit(data.assign(z=plain[terms[:3]]), "y ~ d | b + z")
    )


def test_functions_of_a_whole_column_see_repeated_rows():
    data, formula = simulated(), "standardize(y) ~ d | I(center(a)**2) + I(b > b.median()) + C(g)"
    assert_same(
        fit(data, formula, freq_weights="w"), fit(data.loc[data.index.repeat(data["w"])], formula)
    )
