import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from te_match import MatchATET, NotApplicableError
from te_match.r import session
from te_match.simulation import ClusterDesign, FermanDesign, HardDesign, monte_carlo
from tests import brute_force
from tests.helpers import MODELS, assert_same, fit, ignores_doubts, simulated

pytestmark = ignores_doubts

DATA = simulated(400).assign(one=1, c=np.arange(400) % 37)
RECOMMENDED = {"n_neighbors": 4, "bias_model": "flexible"}

_CLUB_SANDWICH = """function(y, d, cluster) {
    found <- clubSandwich::coef_test(lm(y ~ d), vcov = "CR2", cluster = cluster)
    c(found$SE[2], found$df_Satt[2])
}"""


@pytest.mark.parametrize("estimand", MODELS)
def test_without_covariates_it_is_welchs_test(estimand):
    data = DATA.head(60).assign(y=lambda f: f["y"] * (1 + 2 * f["d"]))
    res = fit(data, "y ~ d | one", "sandwich", estimand)
    arms = [data["y"][data["d"] == arm] for arm in (1, 0)]
    welch = stats.ttest_ind(*arms, equal_var=False)
    # In the ATE each unit's outcome enters twice, under two corrections.
    assert_allclose(res.tvalues, welch.statistic, rtol=0.01 if estimand == "ATE" else 1e-9)
    if estimand != "ATE":
        assert_allclose([res.inference.tuning["df"], *res.pvalues], [welch.df, welch.pvalue])
        assert_allclose(res.conf_int().iloc[0], welch.confidence_interval())
        assert_allclose(res.t_test(f"{estimand} = 0").pvalue, welch.pvalue)


def test_with_every_control_matched_it_is_hc3():
    res = fit(DATA, inference="sandwich", n_neighbors=int((DATA["d"] == 0).sum()), bias_adjust=True)
    treated = DATA[DATA["d"] == 1]
    controls = smf.ols("y ~ a + b", DATA[DATA["d"] == 0]).fit(cov_type="HC3")
    at_mean = np.r_[1, treated[["a", "b"]].mean()]
    gaps = treated["y"] - controls.predict(treated)
    assert_allclose(res.params, gaps.mean())
    assert_allclose(res.bse**2, gaps.sem() ** 2 + at_mean @ controls.cov_params() @ at_mean)


def dense_variance(plain, clusters):
    """From N by N hat matrices, with leave-one-cluster-out leverage along the weights."""
    z, focal = np.column_stack([np.ones(len(plain.y)), plain.x]), plain.focal
    same, terms = clusters[:, None] == clusters, np.zeros(len(plain.y))
    for arm in set(1 - plain.d[focal]):
        k, served = plain.usage * (plain.d == arm), focal & (plain.d != arm)
        hat = z @ np.linalg.inv(z.T @ (k[:, None] * z)) @ z.T * k
        residuals, weights = plain.y - hat @ plain.y, k + (served - k) @ hat
        leverage = (same * k) @ (hat * same).sum(axis=1) / np.maximum(same @ k, 1e-300)
        own = (1 - 2 * arm) * residuals - plain.estimate
        terms += served * own / np.sqrt(1 - same @ focal.astype(float) / focal.sum())
        terms -= (1 - 2 * arm) * weights * residuals / (1 - leverage)
    return np.sum(np.bincount(clusters, terms) ** 2) / focal.sum() ** 2


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("cluster", [None, "c"])
@pytest.mark.parametrize("options", [{"n_neighbors": 4}, {"n_neighbors": 3, "caliper": 0.7}])
def test_it_equals_dense_matrices(estimand, cluster, options):
    model = fit(DATA, estimand=estimand, bias_adjust=True, **options).model
    plain = brute_force.match(
        DATA["y"], DATA["d"], DATA[["a", "b"]], estimand, bias_adjust=True, **options
    )
    clusters = np.arange(400) if cluster is None else DATA["c"].to_numpy()
    assert_allclose(
        model.fit("sandwich", cluster=cluster).bse ** 2, dense_variance(plain, clusters)
    )


@pytest.mark.parametrize("even", [True, False])
def test_clusters_equal_club_sandwich(live_r, even):
    data = ClusterDesign(6, 14).sample(0).assign(one=1)
    data = data.groupby("cluster").head(10) if even else data
    res = MatchATET.from_formula("y ~ d | one", data).fit("sandwich", cluster="cluster")
    error, freedom = session.call(
        _CLUB_SANDWICH, {n: data[n].to_numpy() for n in ("y", "d", "cluster")}
    )
    assert_allclose(res.bse, error)
    # Bell and McCaffrey's assume one variance and no shocks; ours take the worse of that and the
    # data's own, down to the treated arm's alone if its clusters are even.
    assert (5 if even else 1) <= res.inference.tuning["df"] <= freedom * (1 + 1e-9)


@pytest.mark.parametrize("options", [{}, RECOMMENDED, {"metric": "propensity", "exact": "g"}])
def test_clusters_of_one_are_no_clusters(options):
    model = fit(DATA, **{"n_neighbors": 4} | options).model
    assert_same(model.fit("sandwich"), model.fit("sandwich", cluster=np.arange(400)))


def test_small_strata_give_the_paired_t_test():
    rng = np.random.default_rng(0)
    pair = np.arange(40) // 2
    data = pd.DataFrame(
        {"pair": pair, "d": np.arange(40) % 2, "y": 50 * pair + rng.normal(size=40)}
    )
    res = MatchATET.from_formula("y ~ d | 1", data, exact="pair").fit("sandwich")
    assert_allclose(res.pvalues, stats.ttest_rel(data["y"][1::2], data["y"][::2]).pvalue)


def test_an_arm_without_events_keeps_some_variance():
    data = DATA.assign(y=0.0)
    n_treated, n_controls = data["d"].sum(), (1 - data["d"]).sum()
    assert_allclose(
        fit(data, "y ~ d | one", "sandwich").bse ** 2, n_treated**-2.0 + n_controls**-2.0
    )


def test_a_single_treated_cluster_is_refused():
    with pytest.raises(NotApplicableError, match="all matched treated units are in one"):
        fit(DATA).model.fit("sandwich", cluster=np.where(DATA["d"], -1, DATA["c"]))


@pytest.mark.parametrize(
    ("design", "model_options", "options"),
    [
        (HardDesign("curved", 400), RECOMMENDED, {}),
        (HardDesign("poor-overlap"), {"bias_adjust": True}, {}),
        (FermanDesign(5, 200), {"n_neighbors": 4}, {}),
        (ClusterDesign(6, 12), {"n_neighbors": 2, "bias_adjust": True}, {"cluster": "cluster"}),
    ],
)
@pytest.mark.slow
def test_it_covers_without_being_idle(design, model_options, options):
    found = monte_carlo(
        design, MatchATET, "auto", 250, model_options=model_options, rng=0, **options
    ).iloc[0]
    # Three standard errors of 250 runs below 95%.
    assert found["coverage"] > 0.908
    assert found["interval_length"] < 2 * 1.96 * np.sqrt(found["mse"]) * 1.6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("estimand", MODELS)
def test_frequency_weights_repeat_the_rows_beside_small_strata(estimand, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(120, 2)), columns=["x", "y"]).assign(
        d=rng.integers(2, size=120), g=rng.geometric(0.2, 120), f=rng.integers(1, 4, 120)
    )
    build = MODELS[estimand].from_formula
    counted = build("y ~ d | x", data, exact="g", freq_weights="f")
    repeated = build("y ~ d | x", data.loc[data.index.repeat(data["f"])], exact="g")
    found, expected = (model.fit("sandwich").summary_frame() for model in (counted, repeated))
    assert_allclose(found, expected, rtol=1e-8)


def test_a_noisy_level_lends_no_variance_to_one_whose_matches_balance_exactly():
    rng = np.random.default_rng(1)
    twins = pd.DataFrame(np.tile(rng.normal(size=(5, 2)).round(1), (2, 1)), columns=["x", "z"])
    twins = twins.assign(d=np.repeat([1, 0], 5), g="twins", y=rng.normal(size=10))
    others = pd.DataFrame(rng.normal(size=(120, 2)), columns=["x", "z"])
    others = others.assign(d=[1, 0] * 60, g="others", y=10 * rng.normal(size=120))
    data = pd.concat([twins, others], ignore_index=True)
    errors = [
        MatchATET.from_formula(
            "y ~ d | x + z", data.sample(frac=1, random_state=seed), bias_adjust=True
        )
        .fit("sandwich")
        .subgroups("g")
        .bse["twins"]
        for seed in range(6)
    ]
    assert_allclose(errors, errors[0])
    # Five pairs with a noise of 1 have a standard error of 0.63.
    assert errors[0] < 1
