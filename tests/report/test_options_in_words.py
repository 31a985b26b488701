"""Tables and paragraphs say what the less common options did."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.linear_model import LinearRegression

from te_match import MatchATE, MatchATET, SmallSampleWarning, pool, table
from te_match.inference import AbadieImbens
from tests.helpers import described, fit, ignores_doubts, simulated, words

pytestmark = ignores_doubts

DATA = simulated().assign(school=np.arange(120) // 2, region=np.arange(120) // 40)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"survey_strata": "region"}, "single units within strata (region)"),
        (
            {"survey_strata": "region", "cluster": "school"},
            "clusters (school) within strata (region)",
        ),
    ],
)
def test_the_paragraph_names_a_surveys_design(options, phrase):
    assert phrase in described(fit(DATA, inference="sandwich", **options)).paragraph


def test_a_one_sided_test_has_an_upper_limit():
    res = MatchATET.from_formula("y ~ d | a + b", DATA).fit("ai", alternative="less")
    stated = described(res).paragraph.split("upper 95% confidence limit ")[1][:4]
    limit = res.params.iloc[0] + stats.norm.ppf(0.95) * res.bse.iloc[0]
    assert float(stated) == pytest.approx(limit, abs=0.005)


def test_a_test_with_too_few_arrangements_has_no_interval():
    data = pd.DataFrame({"d": [1, 0] * 3, "x": [0, 0, 1, 1, 2, 2], "y": [3, 1, 4, 1, 5, 9]})
    res = fit(data, "y ~ d | x", "permutation")
    assert "no finite 95% confidence interval" in described(res).paragraph
    assert "all 8 arrangements" in words(res.summary())


def test_coarsening_leaves_a_binary_covariate_uncut():
    res = fit(DATA.eval("old = b > 0"), "y ~ d | a + old", "sandwich", coarsen=True)
    assert "the values of old" in described(res).paragraph
    assert "exactly" in words(res.model.summary())


def test_frames_that_were_coarsened_alike_can_be_pooled():
    fits = [fit(simulated(seed=0).eval(f"y = y + {k}"), coarsen=True) for k in range(2)]
    unshifted = fit(simulated(), coarsen=True).params.iloc[0]
    assert pool(fits).params.iloc[0] == pytest.approx(unshifted)


def test_table_one_names_the_ates_standard_deviation():
    shown = MatchATE.from_formula("~ d | a", DATA).balance_table()
    assert "root of the two arms' mean variance" in words(shown)


def test_balance_by_a_list_of_one_name():
    model = MatchATET.from_formula("~ d | a", DATA)
    assert model.balance(by=["g"]).equals(model.balance(by="g"))


def test_latex_sets_the_estimates_of_a_paper_table_apart():
    levels = fit(DATA, inference="sandwich").subgroups("g")
    assert table({"All": levels}).as_latex().count(r"\addlinespace") == 2


def test_a_very_long_label_keeps_its_end():
    label = "income of the household " * 8 + "in 1975"
    model = MatchATET.from_formula("~ d | a", DATA)
    [tick] = model.plot_balance(Figure().subplots(), labels={"a": label}).get_yticklabels()
    assert tick.get_text().endswith("in 1975")
    assert "\N{HORIZONTAL ELLIPSIS}" in tick.get_text()


def test_a_plot_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\] extra"):
        MatchATET.from_formula("~ d | a", DATA).plot_balance()


def test_compared_methods_with_different_nulls_say_so():
    methods = [AbadieImbens(null=1, alternative="greater"), "sandwich"]
    shown = words(fit(DATA).summary(inference=methods))
    assert "null 1, greater" in shown
    assert "[0.95 interval]" in shown


def test_matching_on_strata_alone():
    res = fit(DATA, "y ~ d | 1", "sandwich", exact="g", replace=False)
    assert "stratum alone" in described(res).paragraph


def test_a_term_without_a_labelled_variable_keeps_its_name():
    model = MatchATET.from_formula("~ d | np.exp(a) + b", DATA)
    assert "np.exp(a)" in words(model.balance_table(labels={"b": "Income"}))


def test_the_call_says_if_it_differed_between_imputations():
    fits = [fit(DATA, inference="sandwich", rng=seed, ties="random") for seed in range(2)]
    assert "differed between imputations" in described(pool(fits)).code


def test_few_sets_point_to_the_models_own_clusters():
    model = MatchATET.from_formula("~ d | a", DATA, n_neighbors=10, cluster="school")
    with pytest.warns(SmallSampleWarning, match="the model's own clusters"):
        model.matched_data(sets="set")


def test_a_regressor_that_cannot_be_imported_is_left_to_supply():
    class OwnRegressor(LinearRegression):
        pass

    res = fit(DATA, inference="sandwich", bias_adjust=True, bias_model=OwnRegressor())
    assert "bias_model=..." in described(res).code
