"""Columns and arrays in unusual forms give the estimate of the plain ones, or a clear error."""

import numpy as np
import pandas as pd
import pytest
from pandas.io.stata import StataMissingValue

from te_match import DataError, FormulaError, MatchATET, MatchError, OptionError, joint, pool
from tests.helpers import FORMULA, assert_same, fit, ignores_doubts, simulated

pytestmark = ignores_doubts

DATA = simulated()


def test_counts_may_be_stored_as_categories():
    res = fit(DATA.astype({"w": "category"}), freq_weights="w")
    assert_same(res, fit(DATA.loc[DATA.index.repeat(DATA["w"])].reset_index(drop=True)))


@pytest.mark.parametrize(
    "labels",
    [(2**70, 2**70 + 1, 2**70 + 2), (pd.Timestamp("2020-01-01"), 1, (2, 3))],
    ids=["beyond 64 bits", "not sortable"],
)
def test_strata_may_have_any_labels(labels):
    relabelled = DATA.assign(g=pd.Series([labels[g] for g in DATA["g"]], dtype=object))
    assert_same(fit(relabelled, exact="g"), fit(DATA, exact="g"))


def test_stata_codes_among_labels_are_missing_values():
    region = DATA["g"].map({0: "north", 1: "south", 2: "west"}).astype(object)
    region[:5] = StataMissingValue(101)
    assert_same(fit(DATA.assign(g=region), exact="g"), fit(DATA[5:], exact="g"))


def test_masked_values_are_missing():
    covariates = np.ma.array(DATA[["a", "b"]].to_numpy(copy=True))
    covariates[:5, 0] = np.ma.masked
    assert_same(MatchATET(DATA["y"], DATA["d"], covariates).fit("ai"), fit(DATA[5:]))


def test_a_covariate_may_have_the_name_of_the_outcome():
    model = MatchATET(DATA["y"].rename("a"), DATA["d"], DATA[["a", "b"]])
    assert model.endog_names == "a (outcome)"
    assert_same(model.fit("ai"), fit(DATA))


def test_an_option_names_a_level_of_the_index_and_not_a_variable_of_the_caller():
    g = np.zeros(len(DATA))  # noqa: F841
    model = MatchATET.from_formula(FORMULA, DATA.set_index("g", append=True), exact="g")
    assert_same(model.fit("ai"), fit(DATA, exact="g"))


def test_a_covariate_that_holds_only_usual_codes_for_gaps_is_used_as_it_is():
    is_high = DATA["a"] > 0
    coded = DATA.assign(a=np.where(is_high, 999, 99))
    assert_same(fit(coded), fit(DATA.assign(a=1 * is_high)))


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (FORMULA, {"bias_adjust": "y ~ a"}, FormulaError, "Expected covariates such as"),
        (FORMULA, {"bias_adjust": "a + b)"}, FormulaError, "do not balance"),
        (FORMULA, {"bias_adjust": "1"}, OptionError, "has no terms"),
        (FORMULA, {"freq_weights": ["w", "g"]}, OptionError, "must be a single column"),
        (FORMULA, {"freq_weights": "zero"}, DataError, "freq_weights 'zero' are all 0"),
        (FORMULA, {"sampling_weights": "zero"}, DataError, "sampling_weights 'zero' are all 0"),
        (FORMULA, {"sampling_weights": "b"}, DataError, "finite and not negative"),
        ("y ~ I(d / d) | a", {}, DataError, "undefined in"),
        ("y ~ d | birth.year", {}, FormulaError, r"write Q\('birth.year'\)"),
        ("y ~ d | birth", {}, FormulaError, r"write Q\('birth.year'\)"),
        ("y ~ d | C(g / g)", {}, DataError, f"undefined in {sum(DATA['g'] == 0)} rows"),
        ("y ~ d | np.log(text)", {}, DataError, "'text'.*numbers"),
        ("y ~ d | C(g, Treatment(7))", {}, FormulaError, "Cannot code the covariates"),
    ],
)
def test_unusable_columns_and_terms_are_refused(formula, options, error, message):
    data = DATA.assign(zero=0, text=DATA["a"].abs().astype(str), **{"birth.year": 1990})
    with pytest.raises(error, match=message):
        fit(data, formula, **options)


def test_an_array_of_three_dimensions_is_refused():
    with pytest.raises(DataError, match="one value or one row for each unit"):
        MatchATET(DATA["y"], DATA["d"], np.zeros((len(DATA), 2, 2)))


def test_columns_of_unequal_lengths_are_refused():
    with pytest.raises(DataError, match="do not form a table"):
        fit({"y": [1, 2, 3], "d": [0, 1], "a": [1, 2], "b": [2, 1]})


def test_frames_whose_gaps_differ_are_not_taken_for_one():
    with_gap = DATA.assign(b=DATA["b"].mask(DATA.index == 3))
    with pytest.raises(MatchError, match="differ in 'b'"):
        joint({"both": fit(DATA), "one": fit(with_gap, "y ~ d | a")})


def test_balance_on_a_term_that_no_row_has_is_refused():
    with pytest.raises(DataError, match="'z' is missing in every row"):
        fit(DATA.assign(z=np.nan)).balance(terms="z")


def test_balance_on_a_factor_with_gaps_counts_only_the_rows_that_have_it():
    data = DATA.assign(z=DATA["g"].map({0: "no", 1: "yes"}))
    table = fit(data).balance(terms="z")
    share = (DATA.query("d == 1 and g < 2")["g"] == 1).mean()
    assert table.loc["z[T.yes]", ("before", "mean_treated")] == pytest.approx(share)


@pytest.mark.parametrize("subset", [None, DATA.index >= 5], ids=["missing", "outside the subset"])
def test_junk_in_the_treatment_of_rows_that_are_left_out_does_no_harm(subset):
    is_junk = DATA.index < 5
    data = DATA.assign(dose=DATA["d"].astype(object).mask(is_junk, "?"), a=DATA["a"].mask(is_junk))
    assert_same(fit(data, "y ~ I(dose > 0) | a + b", subset=subset), fit(DATA[5:]))


def test_a_column_that_only_one_imputation_has_is_passed_over():
    pooled = pool([MatchATET.from_formula(FORMULA, data) for data in (DATA.assign(extra=1), DATA)])
    res = pooled.with_outcome(2 * DATA["y"].to_numpy()).fit("ai")
    assert res.params.iloc[0] == pytest.approx(2 * fit(DATA).params.iloc[0])
