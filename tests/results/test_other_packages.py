"""Other packages' results in `table`.

pyfixest is no test dependency, since its current release needs more than our lowest versions. So
stand-ins always run, and the tests of a real package are skipped without it.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.imputation import mice
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.treatment.treatment_effects import TreatmentEffect

from te_match import MatchATET, OptionError, table
from te_match.results.paper_columns import InteractedTreatment
from tests.helpers import ignores_doubts, simulated, words

pytestmark = ignores_doubts

_RNG = np.random.default_rng(0)
DATA = simulated(300).assign(
    unit=np.arange(300) // 5,
    period=np.arange(300) % 5,
    count=_RNG.negative_binomial(2, 0.4, 300) * (_RNG.random(300) < 0.7),
    high=lambda f: 1 * (f["y"] > f["y"].median()),
)
RES = MatchATET.from_formula("y ~ d | a + b", DATA, bias_adjust=True).fit("sandwich")
OLS = smf.ols("y ~ d + a", DATA).fit()
X = sm.add_constant(DATA[["d", "a"]])


def column(result, **options):
    return table({"Theirs": result, "Ours": RES}, digits=5, **options).as_frame()["Theirs"]


def assert_shows(result, value, error, ends, **options):
    cells = column(result, alpha=0.1, **options)
    assert cells["Effect"] == f"{value:.5f}"
    assert cells["Effect, standard error"] == f"({error:.5f})"
    assert cells["Effect, 90% interval"] == "[{:.5f} to {:.5f}]".format(*ends)
    return cells


def assert_shows_least_squares(result, ols=OLS):
    cells = assert_shows(result, ols.params["d"], ols.bse["d"], ols.conf_int(0.1).loc["d"])
    assert cells["Observations"] == "300"
    assert cells["Standard error"] == "Conventional"
    assert "Outcome" not in cells and "Link" not in cells
    assert column(result, stars=True)["Effect"] == column(ols, stars=True)["Effect"]


def stand_in(module, name, **attributes):
    return type(name, (SimpleNamespace,), {"__module__": module})(**attributes)


def test_a_stand_in_for_pyfixest():
    fit = stand_in(
        "pyfixest.estimation",
        "Feols",
        coef=lambda: OLS.params,
        se=lambda: OLS.bse,
        pvalue=lambda: OLS.pvalues,
        confint=OLS.conf_int,
    )
    # Without the private attributes, the figures are still shown.
    assert column(fit)["Effect"] == f"{OLS.params['d']:.5f}"
    vars(fit).update(_depvar="y", _N=300, _vcov_type_detail="iid")
    assert_shows_least_squares(fit)
    with pytest.raises(OptionError, match="to_list"):
        column(stand_in("pyfixest.estimation", "FixestMulti"))


@pytest.mark.parametrize("attribute", ["vars", "cols"])
def test_a_stand_in_for_linearmodels(attribute):
    fit = stand_in(
        "linearmodels.panel.results",
        "PanelResults",
        params=OLS.params,
        std_errors=OLS.bse,
        pvalues=OLS.pvalues,
        conf_int=lambda level: OLS.conf_int(1 - level),
        nobs=300,
        _cov_type="Unadjusted",
        model=SimpleNamespace(dependent=SimpleNamespace(**{attribute: ["y"]})),
    )
    assert_shows_least_squares(fit)


def test_pyfixest():
    pf = pytest.importorskip("pyfixest", reason="needs pyfixest")
    dummies = smf.ols("y ~ d + a + C(period)", DATA).fit()
    assert_shows_least_squares(pf.feols("y ~ d + a | period", DATA, vcov="iid"), dummies)
    assert column(pf.feols("y ~ d", DATA, vcov={"CRV1": "unit"}))["Standard error"] == "Clustered"
    assert column(pf.fepois("count ~ d | period", DATA))["Link"] == "Log"
    assert column(pf.feglm("high ~ d", DATA, family="probit"))["Link"] == "Probit"
    assert column(pf.feols("y ~ d + i(g, d, ref=0)", DATA))["Warnings"]
    with pytest.raises(OptionError, match="to_list"):
        column(pf.feols("y + high ~ d", DATA))


def test_pyfixests_event_studies():
    pf = pytest.importorskip("pyfixest", reason="needs pyfixest")
    data = DATA.assign(first=2 * (DATA["unit"] < 20))
    data["lead"] = np.where(data["first"], data["period"] - 2, -1)
    data["post"] = 1 * (data["lead"] >= 0)
    fits = {
        "TWFE": pf.feols("y ~ i(lead, ref=-1) | unit + period", data),
        "Two stages": pf.did2s(
            data, "y", "~ 0 | unit + period", "~ i(lead, ref=-1)", "post", "unit"
        ),
        "Projections": pf.lpdid(
            data, "y", "unit", "period", "first", pre_window=-2, post_window=1, att=False
        ),
    }
    names = [fit.tidy().index[2] for fit in fits.values()]
    shown = table(fits, term={"Lead 1": names}, digits=5)
    assert words(shown).startswith("Effects on y ")
    expected = [f"{fit.tidy()['Estimate'].iloc[2]:.5f}" for fit in fits.values()]
    assert shown.as_frame().loc["Lead 1"].tolist() == expected
    with pytest.raises(OptionError, match="only 95% intervals"):
        table(fits, term={"Lead 1": names}, alpha=0.1)


def test_linearmodels():
    lm = pytest.importorskip("linearmodels", reason="needs linearmodels")
    panel = lm.PanelOLS.from_formula("y ~ d + a + TimeEffects", DATA.set_index(["unit", "period"]))
    assert_shows_least_squares(panel.fit(), smf.ols("y ~ d + a + C(period)", DATA).fit())
    clustered = panel.fit(cov_type="clustered", cluster_entity=True)
    assert column(clustered)["Standard error"] == "Clustered"
    two_stages = lm.IV2SLS.from_formula("y ~ 1 + d + a", DATA)
    assert_shows_least_squares(two_stages.fit(cov_type="unadjusted", debiased=True))
    with pytest.raises(OptionError, match=r"call fit\(\)"):
        column(panel)


@pytest.mark.parametrize(("group", "estimand"), [("all", "ATE"), ("treated", "ATET"), (0, "ATC")])
def test_statsmodels_treatment_effect_names_its_estimand(group, estimand):
    score = smf.logit("d ~ a", DATA).fit(disp=0)
    model = TreatmentEffect(smf.ols("y ~ a", DATA), DATA["d"].to_numpy(), results_select=score)
    fit = model.ipw(effect_group=group)
    own = fit.summary_frame(alpha=0.1).iloc[0]
    cells = assert_shows(fit, own["coef"], own["std err"], own.iloc[-2:], term="anything")
    assert cells["Estimand"] == estimand
    assert cells["Observations"] == "300"
    assert "atching" not in words(table({"IPW": fit}))
    with pytest.raises(OptionError, match=r"such as ipw\(\)"):
        column(model)


class HomeMade(GenericLikelihoodModel):
    def loglike(self, params):
        return -np.sum((self.endog - self.exog @ params) ** 2) / 2


@pytest.mark.parametrize(
    ("model", "link"),
    [
        (sm.NegativeBinomial(DATA["count"], X), "Log"),
        (sm.NegativeBinomialP(DATA["count"], X), "Log"),
        (sm.GeneralizedPoisson(DATA["count"], X), "Log"),
        (sm.Poisson(DATA["count"], X), "Log"),
        (sm.ZeroInflatedPoisson(DATA["count"], X), "Log (count part)"),
        (ConditionalLogit(DATA["high"], X[["d"]], groups=DATA["unit"]), "Logit"),
        (OrderedModel(DATA["g"], X[["d"]], distr="logit"), "Ordered logit"),
        (OrderedModel(DATA["g"], X[["d"]]), "Ordered probit"),
        (HomeMade(DATA["y"], X), "Unknown"),
    ],
)
def test_a_coefficients_scale_is_named_or_said_to_be_unknown(model, link):
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(disp=0)
    assert column(fit)["Link"] == link
    assert column(fit)["Effect"] == f"{np.asarray(fit.params)[model.exog_names.index('d')]:.5f}"
    assert ("scale is unknown" in words(table({"A": fit}, term="d"))) == (link == "Unknown")


def test_the_excess_zeros_have_their_own_link():
    fit = sm.ZeroInflatedPoisson(DATA["count"], X, exog_infl=X).fit(disp=0, maxiter=200)
    assert column(fit, term="inflate_d")["Link"] == "Logit (excess zeros)"


def test_a_dispersion_has_no_link():
    assert "Link" not in column(sm.NegativeBinomial(DATA["count"], X).fit(disp=0), term="alpha")


def test_a_conditional_logit_counts_only_the_groups_that_it_uses():
    with warnings.catch_warnings(action="ignore"):
        fit = ConditionalLogit(DATA["high"], X[["d"]], groups=DATA["unit"]).fit()
    n_used = (DATA.groupby("unit")["high"].transform("nunique") == 2).sum()
    assert n_used < 300
    assert column(fit)["Observations"] == str(n_used)


def test_linear_models_have_no_link_and_a_quantile_regression_says_what_it_is():
    for fit in (sm.RLM(DATA["y"], X).fit(), sm.GLM(DATA["y"], X).fit(), sm.WLS(DATA["y"], X).fit()):
        assert "Link" not in column(fit)
    assert column(sm.QuantReg(DATA["y"], X).fit(0.25))["Estimate"] == "Quantile 0.25"


def test_a_model_that_is_pooled_by_mice_keeps_its_link():
    frame = DATA[["high", "d", "a"]].assign(a=DATA["a"].mask(DATA.index < 10))
    fit = mice.MICE("high ~ d + a", sm.Logit, mice.MICEData(frame), fit_kwds={"disp": 0}).fit(1, 2)
    cells = column(fit)
    assert cells[["Link", "Standard error"]].tolist() == ["Logit", "Rubin's rules"]


def test_a_penalised_fit_is_refused():
    with pytest.raises(OptionError, match="no standard errors"):
        column(sm.OLS(DATA["y"], X).fit_regularized(alpha=0.1))


@pytest.mark.parametrize(
    ("terms", "is_interacted"),
    [
        ("d + I(d * a)", True),
        ("d + C(d):a", True),
        ("C(d) + d:a", True),
        ("d + np.multiply(a, Q('d'))", True),
        ("d + I(a.mul(d))", True),
        ("d + d:bs(a, df=3)", True),
        ("C(d, Treatment(0)) + C(g):d:a", True),
        ("d + a * b + I(a ** 2) + C(g, Sum)", False),
        ("d + C(label) * a", False),
        ("C(d, Treatment) + np.exp(a)", False),
    ],
)
def test_an_interacted_treatment_is_marked_however_it_is_written(terms, is_interacted):
    data = DATA.assign(label=pd.Series(["a:d", "d", "x * d"] * 100))
    shown = table({"OLS": smf.ols(f"y ~ {terms}", data).fit(), "Ours": RES})
    assert (InteractedTreatment.finding in words(shown)) == is_interacted
