import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import te_match
from te_match import OptionError
from te_match.estimation.adjustment import WeakBiasRegression
from te_match.matching.design_notes import UnmatchedUnits
from te_match.report.latex import _escape
from te_match.results.comparison import MethodsRefuse, Recommendation
from tests.helpers import fit, ignores_doubts, numbers, simulated, words
from tests.notes import note_of, notes_of, warns

DATA = simulated(300)


def test_statsmodels_attributes():
    res = fit(DATA).model.fit(null=1)
    estimate, error = numbers(res)
    assert list(res.params.index) == list(res.conf_int().index) == ["ATET"]
    assert list(res.conf_int().columns) == [0, 1]
    assert_allclose(res.tvalues, (estimate - 1) / error)
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(estimate - 1) / error))
    assert_allclose(res.conf_int(0.1).iloc[0], stats.norm.interval(0.9, estimate, error))
    assert_allclose(res.cov_params().loc["ATET", "ATET"], error**2)
    assert res.nobs == 300
    with pytest.raises(OptionError, match="between 0 and 1"):
        res.conf_int(95)


@pytest.mark.parametrize("restriction", ["ATET = 1", "-2 * ATET = -2", ([1], 1)])
def test_t_test(restriction):
    res = fit(DATA)
    test = res.t_test(restriction)
    assert_allclose(test.pvalue, res.model.fit(null=1).pvalues.iloc[0])
    assert_allclose(np.abs(test.tvalue), np.abs(res.model.fit(null=1).tvalues))
    assert_allclose(test.conf_int().mean(), test.effect)
    assert "Test for Constraints" in str(test)
    assert test.summary_frame().shape == (1, 6)


def test_outputs_are_copies():
    res = fit(DATA)
    before = str(res.summary())
    res.params.index.name = "renamed"
    for series in (res.params, res.weights, res.effects):
        series.iloc[0] = 99
    res.model.exog_names.append("more")
    assert (res.params.index.name, str(res.summary())) == (None, before)
    assert 99 not in [res.weights.iloc[0], res.effects.iloc[0]]


@ignores_doubts
@pytest.mark.parametrize("estimand", ["ATET", "ATE", "ATC"])
def test_matched_data_gives_the_estimate_by_weighted_regression(estimand):
    res = fit(DATA, estimand=estimand, n_neighbors=3, caliper=0.5, freq_weights="w")
    matched = res.matched_data()
    assert list(matched.columns) == [*DATA.columns, "weight"]
    assert_allclose(
        smf.wls("y ~ d", matched, weights=matched["weight"]).fit().params["d"], res.params
    )
    with pytest.raises(OptionError, match="already have a column 'w'"):
        res.matched_data("w")


def test_an_unidentified_bias_regression_warns():
    with warns(WeakBiasRegression, left_out=("s",)):
        fit(DATA.assign(s=DATA["d"] * DATA["b"]), bias_adjust="s")


def test_tables_beside_ols():
    ols, res, test = smf.ols("y ~ d + a", DATA).fit(), fit(DATA), fit(DATA, inference="permutation")
    text = str(
        summary_col([ols, res, test], stars=True, info_dict={"N": lambda r: f"{r.nobs:.0f}"})
    )
    assert f"{res.params.iloc[0]:.4f}***" in text
    assert f"({res.bse.iloc[0]:.4f})" in text
    latex = ETable([ols, res, test]).make(type="tex")
    assert f"{res.params.iloc[0]:.3f}" in latex
    assert f"({res.bse.iloc[0]:.3f})" in latex


@ignores_doubts
def test_tables_show_the_matched_count_and_the_method_and_no_nan():
    fits = [fit(DATA, inference=name, caliper=0.3) for name in ("sandwich", "permutation")]
    matched = str(len(fits[0].effects))
    table = summary_col(fits, stars=True).tables[0]
    assert table.loc["Matched"].tolist() == [matched] * 2
    assert table.loc["Inference"].tolist() == ["Sandwich", "Permutation test"]
    assert table.loc["p-value"].tolist() == ["", "<0.001"]
    latex = ETable(fits, model_stats=["N", "se_type"]).make(type="tex")
    assert "Sandwich & Permutation test" in latex
    assert "nan" not in latex
    assert np.isnan(fits[1].bse).all()


@ignores_doubts
def test_latex_leaves_out_words_for_the_analyst():
    summary = fit(DATA, caliper=0.2).summary(inference="all", rng=0, n_resamples=99)
    for phrase in ("REPORT THIS", "see notes"):
        assert phrase in words(summary)
        assert phrase not in summary.as_latex()
    for kind in (UnmatchedUnits, Recommendation, MethodsRefuse):
        notes = notes_of(summary, kind)
        assert notes
        for note in notes:
            assert note.advice in words(summary)
            assert _escape(note.advice) not in summary.as_latex()
    assert _escape(note_of(summary, UnmatchedUnits).finding) in summary.as_latex()


@ignores_doubts
@pytest.mark.parametrize("method", ["ai", "wild", "permutation", "rothe"])
def test_results_cross_processes(method):
    res = fit(DATA, "y ~ d | bs(a, df=3) + C(g)", method, n_neighbors=3, metric="propensity")
    assert res.model.score_model.params.notna().all()
    copy = pickle.loads(pickle.dumps(res))
    assert copy.matched_data().equals(res.matched_data())
    assert copy.model.fit("wild", cluster="w", rng=0).bse.equals(
        res.model.fit("wild", cluster="w", rng=0).bse
    )
    [summary] = joblib.Parallel(2)([joblib.delayed(type(res).summary)(res)])
    assert str(summary) == str(res.summary())


def test_import_is_light():
    heavy = {
        "statsmodels",
        "matplotlib",
        "rpy2",
        "dask",
        "joblib",
        "tqdm",
        "scipy.stats",
        "scipy.optimize",
    }
    code = "import sys, te_match; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_every_error_is_a_value_error():
    errors = [getattr(te_match, name) for name in te_match.__all__ if name.endswith("Error")]
    assert len(errors) > 4
    assert all(issubclass(error, ValueError) for error in errors)
