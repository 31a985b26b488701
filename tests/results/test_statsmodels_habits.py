"""What a user of statsmodels types, and what its tables read."""

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from te_match import MatchATE, MatchATET, MatchResults, OptionError
from tests.analyses.panel.plain_loop import build, random_panel
from tests.helpers import FORMULA, ignores_doubts, simulated, words
from tests.results.test_every_result import every_kind, pooled_or_not, result

pytestmark = ignores_doubts
DATA = simulated(300).assign(site=lambda frame: frame.index % 25)
MODEL = MatchATET.from_formula(FORMULA, DATA, exact="g")
PANEL = random_panel(n_units=60).eval("region = unit // 3")


@pytest.mark.parametrize("groups", ["site", DATA["site"], DATA["site"].to_numpy()], ids=type)
def test_cov_type_cluster_is_the_clustered_sandwich(groups):
    res = MODEL.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(res.summary_frame(), MODEL.fit("sandwich", cluster="site").summary_frame())
    assert res.bse.item() != MODEL.fit("sandwich").bse.item()


def test_cov_type_serves_panels_and_survival_too():
    asked = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    panel = build(PANEL, "y ~ d | x")
    assert_allclose(panel.fit(**asked).bse, panel.fit(cluster="region").bse)
    data = DATA.assign(t=np.exp(DATA["y"] / 3), e=DATA["w"] > 1, region=DATA["site"])
    survival = MatchATET.from_formula("~ d | a", data).survival("t", "e")
    assert_allclose(survival.at(1, **asked).bse, survival.at(1, "sandwich", cluster="site").bse)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"cov_type": "HC1"}, r"fit\('sandwich'\)"),
        ({"cov_type": "nonrobust"}, "homoskedastic=True"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "cluster="),
        ({"cov_type": "cluster"}, "'groups'"),
        ({"cov_kwds": {"groups": "site"}}, "ignored"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "site", "df_correction": False}}, "only"),
        ({"inference": "wild", "cov_type": "cluster", "cov_kwds": {"groups": "site"}}, "only one"),
    ],
)
def test_another_cov_type_is_refused_with_what_answers_to_it(options, advice):
    with pytest.raises(OptionError, match=advice):
        MODEL.fit(**options)


@pytest.mark.parametrize("method", ["ai", "sandwich"])
def test_f_test_is_walds_as_an_f_statistic(method):
    effects = MODEL.fit(method).subgroups("g")
    test = effects.f_test(np.eye(3))
    assert test.df_num == 3
    assert test.pvalue == pytest.approx(effects.wald_test(np.eye(3)).pvalue)
    if method == "ai":
        statistic = effects.params @ np.linalg.solve(effects.cov_params(), effects.params)
        assert_allclose([test.fvalue, test.pvalue], [statistic / 3, stats.chi2.sf(statistic, 3)])
    one = effects.f_test("g[1] = 0")
    assert_allclose([one.fvalue, one.pvalue], [effects.tvalues[1] ** 2, effects.pvalues[1]])
    assert "F test" in str(test)


def test_df_resid_inference_gives_the_interval():
    res = MODEL.fit("sandwich", cluster="site")
    ends = stats.t.interval(0.95, res.df_resid_inference, res.params.item(), res.bse.item())
    assert_allclose(res.conf_int().iloc[0], ends)
    assert MODEL.fit("ai").df_resid_inference == np.inf


def test_endog_and_exog_are_those_of_least_squares_without_its_constant():
    data = DATA.assign(a=DATA["a"].mask(DATA.index % 7 == 0))
    model = MatchATE.from_formula("y ~ d | C(g) + np.exp(a)", data)
    ols = smf.ols("y ~ C(g) + np.exp(a)", data)
    assert_array_equal(model.endog, ols.endog)
    assert_allclose(model.exog, ols.exog[:, 1:])
    model.endog[:] = model.exog[:] = 0
    assert model.endog.any() and model.exog.any()
    assert MatchATE.from_formula("~ d | a", data).endog is None


def test_a_panels_endog_has_the_change_at_each_lead():
    panel = build(PANEL, "y ~ d | x")
    effects = panel.fit()
    levels = PANEL.set_index(["unit", "time"])["y"]
    unit, time = panel.weights.index[0]
    changes = [levels[unit, time + lead] - levels[unit, time - 1] for lead in effects.params.index]
    assert_allclose(panel.endog[0], changes)
    assert len(panel.endog) == len(panel.exog) == len(panel.weights)


@every_kind
@pooled_or_not
def test_summary_takes_names_and_a_title(kind, is_pooled):
    res = result(kind, is_pooled)
    names = [f"Row{number}x" for number in range(len(res.params))]
    shown = words(res.summary(yname="Earnings", xname=names, title="Table 2"))
    assert shown.startswith("Table 2") and "Outcome: Earnings" in shown
    assert all(name in shown for name in names)
    with pytest.raises(OptionError, match="xname"):
        res.summary(xname=[*names, "one more"])


@every_kind
@pooled_or_not
def test_summary_col_takes_it_beside_a_regression(kind, is_pooled):
    res = result(kind, is_pooled)
    table = summary_col([smf.ols("y ~ d", DATA).fit(), res], stars=False).tables[0]
    cells = table.iloc[:, 1].tolist()
    for value, error in zip(res.params, res.bse, strict=True):
        assert cells[cells.index(f"{value:.4f}") + 1] == f"({error:.4f})"


@every_kind
@pooled_or_not
@pytest.mark.parametrize(("level", "alpha"), [(95, 0.05), (90, 0.1)])
def test_maketables_gets_the_interval_that_it_asks_for(kind, is_pooled, level, alpha):
    res = result(kind, is_pooled)
    table = maketables.ETable([res], coef_fmt=f"b:.3f [ci{level}l:.3f, ci{level}u:.3f]")
    for lower, upper in res.conf_int(alpha).to_numpy():
        assert f"[{lower:.3f}, {upper:.3f}]" in table.df.to_string()


@pytest.mark.parametrize("name", ["predict", "resid", "fittedvalues", "rsquared", "save", "aic"])
def test_what_is_absent_says_what_to_use(name):
    for owner in (MODEL, MODEL.fit(), MODEL.fit().subgroups("g")):
        assert not hasattr(owner, name) and name not in dir(owner)
        with pytest.raises(AttributeError, match=rf"has no '{name}': .*\.[a-z_]+"):
            getattr(owner, name)
    with pytest.raises(AttributeError, match="object has no attribute 'parms'"):
        MODEL.fit().parms  # noqa: B018


@every_kind
def test_the_coefficients_are_in_the_table_that_the_manual_names(kind):
    res = result(kind, False)
    place = 2 if isinstance(res, MatchResults) or "event stud" in kind or "arms" in kind else 0
    table = res.summary().tables[3 if kind == "survival" else place]
    assert {"std err", "p-value"} <= set(table.data[0]) and len(table) == 1 + len(res.params)
