import os

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

from te_match import MatchATET, OptionError
from te_match.common.parallel import UNSET_JOBS, run_seeded
from te_match.simulation import AbadieImbensDesign, DeLunaDesign, FermanDesign, monte_carlo
from tests.helpers import fit, ignores_doubts


@pytest.mark.slow
def test_abadie_and_imbens_variances_equal_the_printed_ones_and_the_simulated():
    design = AbadieImbensDesign(90, 10)
    assert round(design.exact_variance, 2) == 13.81
    large = AbadieImbensDesign(1000, 200)
    assert (large.limiting_variance, round(large.bootstrap_limit, 2)) == (8.5, 7.94)
    found = monte_carlo(design, MatchATET, "ai", 1000, rng=0).iloc[0]
    assert abs(found["mse"] - design.exact_variance / 90) < 4 * found["mse_mc_error"]


def test_fermans_arms_follow_his_selection_rule():
    rng = np.random.default_rng(1)
    x = rng.normal(size=40_000)
    treated = special.expit(np.sqrt(2) * x) > rng.random(len(x))
    data = FermanDesign(20_000, 20_000, selection=True, n_covariates=2).sample(0)
    for arm in (0, 1):
        assert stats.ks_2samp(data["x"][data["d"] == arm], x[treated == arm]).pvalue > 1e-3
    noise = data["y"] - 0.15 - 0.7 * special.expit(np.sqrt(2) * data["x"])
    assert_allclose(
        [noise.mean(), noise.var(), data["x2"].corr(data["d"])], [0, 0.1, 0], atol=0.015
    )


@pytest.mark.parametrize("mechanism", ["1a", "2b", "3a", "3b"])
@pytest.mark.parametrize("estimand", ["ATET", "ATC", "ATE"])
@pytest.mark.parametrize("covariate_seed", [0, None])
def test_de_lunas_true_effects(mechanism, estimand, covariate_seed):
    design = DeLunaDesign(mechanism, 10_000, covariate_seed)
    first, second = design.sample(1), design.sample(2)
    assert first["x"].equals(second["x"]) == (covariate_seed is not None)
    res = fit(first, design.formula, estimand=estimand, n_neighbors=4)
    assert abs(res.params.iloc[0] - design.true_effect(estimand)) < 4 * res.bse.iloc[0]


def test_the_summary_equals_a_plain_loop():
    seen = []

    def model(data):
        seen.append(MatchATET.from_formula("y ~ d | x", data).fit())
        return seen[-1].model

    found = monte_carlo(
        FermanDesign(30, 60, effect=0.3), model, "ai", 50, alpha=0.2, shift=0.5, rng=0, n_jobs=1
    ).iloc[0]
    lower, upper = np.transpose([res.conf_int(0.2).iloc[0] for res in seen])
    expected = {
        "bias": [res.params.iloc[0] - 0.3 for res in seen],
        "mean_variance": [res.bse.iloc[0] ** 2 for res in seen],
        "rejection_rate": (lower > 0) | (upper < 0),
        "coverage": (lower < 0.3) & (upper > 0.3),
        "power": (lower > -0.2) | (upper < -0.2),
        "interval_length": upper - lower,
    }
    for name, values in expected.items():
        assert_allclose(
            [found[name], found[f"{name}_mc_error"]], [np.mean(values), stats.sem(values)]
        )


def test_failures_are_counted_but_mistakes_are_raised():
    design = FermanDesign(4, 8)
    found = monte_carlo(
        design, MatchATET, ["permutation", "rothe"], 40, model_options={"caliper": 0.03}, rng=0
    )
    assert 0 < found.loc["permutation", "n_failed"] < found.loc["rothe", "n_failed"] == 40
    assert (found["n_runs"] + found["n_failed"] == 40).all()
    assert "Nobody was matched" in found.loc["permutation", "failure"]
    with pytest.raises(OptionError, match="no option 'calliper'"):
        monte_carlo(design, MatchATET, model_options={"calliper": 1})


def process_id(number, rng):
    return os.getpid()


@ignores_doubts
@pytest.mark.slow
def test_serial_processes_and_dask_agree_exactly():
    design = FermanDesign(20, 100, selection=True)
    res = fit(design.sample(0), design.formula, n_neighbors=2)

    def everything(n_jobs):
        options = {"rng": 0, "n_jobs": n_jobs, "n_resamples": 49}
        runs = monte_carlo(
            design, MatchATET, "all", 12, model_options={"n_neighbors": 2}, by_run=True, **options
        )
        workers = run_seeded(process_id, 8, rng=0, n_jobs=n_jobs, progress=False, label="")
        return runs, res.placebo(["ai", "wild"], 12, **options), set(workers)

    *serial, here = everything(1)
    outcomes = [everything(2), everything(3)]
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        outcomes.append(everything(None))
        outcomes.append(everything(UNSET_JOBS))
        for *_, workers in outcomes[-2:]:
            assert workers <= set(client.run(os.getpid).values())
        assert everything(1)[-1] == here
    for *tables, workers in outcomes:
        assert not workers & here
        for table, expected in zip(tables, serial, strict=True):
            assert_frame_equal(table, expected, check_exact=True)
