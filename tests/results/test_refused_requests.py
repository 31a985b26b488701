"""A request that a result cannot meet gets an error that says why."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.imputation import mice

from te_match import (
    FormulaError,
    LimitError,
    MatchATET,
    MatchResults,
    NotApplicableError,
    OptionError,
    joint,
)
from tests.helpers import fit, ignores_doubts, simulated

pytestmark = ignores_doubts

DATA = simulated()


@pytest.fixture(scope="module")
def res():
    return fit(DATA, inference="sandwich")


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda r: MatchResults(r.model, "ai"), OptionError, "takes a model and the inference"),
        (lambda r: MatchATET.from_formula(DATA, "y ~ d | a"), FormulaError, "got DataFrame"),
        (lambda r: joint([r, r]), OptionError, "takes a dict"),
        (lambda r: joint({"a": r.subgroups("g"), "a[0]": r}), OptionError, "Rename one"),
        (lambda r: r.quantiles([0.5, [0.1, 0.2]]), OptionError, "Each probability"),
        (lambda r: r.quantiles(np.linspace(0.1, 0.9, 201)), LimitError, "201 quantiles"),
        (lambda r: r.matched_data(weights=True), OptionError, "name of a new column"),
        (lambda r: r.balance_table(labels=["Age"]), OptionError, "labels must be a dict"),
        (lambda r: r.t_test([0]), OptionError, "does not involve"),
        (lambda r: r.subgroups("g").t_test(pd.DataFrame({"z": [1]})), OptionError, "labels"),
    ],
)
def test_a_mistaken_argument(res, ask, error, message):
    with pytest.raises(error, match=message):
        ask(res)


def test_too_many_subgroups():
    with pytest.raises(LimitError, match="the limit is 200"):
        fit(simulated(700), inference="sandwich").subgroups("a")


def test_walds_test_is_not_passed_off_as_a_bootstraps():
    with pytest.raises(NotApplicableError, match="Use t_test"):
        fit(DATA, inference="wild").wald_test([1])


def test_the_e_value_of_an_outcome_without_spread():
    # Only controls that serve as no match have other values, so the outcome is not binary.
    is_used = MatchATET.from_formula("~ d | a + b", DATA).weights > 0
    outcome = (2.5 * DATA["d"] + 3).where(is_used, DATA["y"])
    with pytest.raises(NotApplicableError, match="standard deviation, which is 0"):
        fit(DATA.assign(y=outcome)).e_value()


def test_a_placebo_check_needs_every_outcome():
    design = MatchATET.from_formula("~ d | a + b", DATA)
    outcome = DATA["y"].where(design.weights > 0)
    with pytest.raises(NotApplicableError, match="some units lack the outcome"):
        design.with_outcome(outcome).fit().placebo()


def test_a_placebo_check_needs_enough_controls():
    data = pd.concat([DATA.query("d == 1"), DATA.query("d == 0").head(4)])
    with pytest.raises(NotApplicableError, match="cannot be made from 4 controls"):
        fit(data, n_neighbors=2).placebo()


def test_a_plot_of_methods_that_all_refuse():
    with pytest.raises(NotApplicableError, match="None of these methods"):
        fit(DATA, inference="sandwich", sampling_weights="w").plot_inference(inference=["efron"])


def test_restrictions_may_be_a_dict_by_label(res):
    levels = res.subgroups("g")
    test = levels.t_test({2: 1.5})
    assert test.tvalue.item() == pytest.approx((levels.params[2] - 1.5) / levels.bse[2])


def test_what_statsmodels_tables_read(res):
    assert res.df_resid == res.nobs - 1
    assert res.use_t
    assert not fit(DATA, inference="ai").use_t


def test_labels_that_print_alike_are_told_apart(res):
    other = res.model.with_outcome("w").fit("sandwich")
    test = joint({1: res, "1": other}).t_test({"1": 0})
    assert test.effect.item() == pytest.approx(other.params.iloc[0])


def test_only_a_fit_for_mice_looks_like_a_wrapper(res):
    assert not hasattr(res, "_results")


def test_mice_needs_a_standard_error():
    imputer = mice.MICEData(DATA.assign(a=DATA["a"].mask(DATA.index < 5)))
    analysis = mice.MICE("y ~ d | a", MatchATET, imputer, fit_kwds={"inference": "permutation-t"})
    with pytest.raises(NotApplicableError, match="MICE needs a standard error"):
        analysis.fit(1, 2)


def test_a_restriction_that_equates_two_spellings_of_one_effect():
    data = DATA.assign(size=np.where(DATA["g"] > 0, "large", "small"))
    levels = fit(data, inference="sandwich").subgroups("size")
    with pytest.raises(OptionError, match="does not involve any effect"):
        levels.t_test("size[large] = large")
