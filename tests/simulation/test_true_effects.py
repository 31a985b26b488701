"""The designs' samples agree with the effects and variances that they state."""

import sys

import numpy as np
import pytest
from causaldata import cps_mixtape, nhefs_complete

from te_match import OptionError
from te_match.simulation import (
    AbadieImbensDesign,
    ClusterDesign,
    DeLunaDesign,
    HardDesign,
    hard_designs,
    monte_carlo,
)

N_ROWS = 200_000
# The untreated outcome's mean given the covariates. The effect is 0.
MEANS = {
    "poor-overlap": "0.15 + 0.7 / (1 + exp(-2.2 * x1))",
    "skewed": "x1**0.5 * x3**0.3 * exp(0.4 * x4 + 0.8**2 / 2)",
    "ridge": f"sin({np.pi} * x1 * x2) + 2 * (x3 - 0.5)**2 + x4 + x5 / 2",
}


@pytest.mark.parametrize("name", MEANS)
def test_the_arms_differ_only_through_the_covariates(name):
    data = HardDesign(name, N_ROWS).sample(0)
    residuals = (data["y"] - data.eval(MEANS[name])).groupby(data["d"])
    assert (residuals.mean().abs() < 4 * residuals.sem()).all()
    outcomes = data.groupby("d")["y"]
    assert outcomes.mean().diff().iloc[1] > 10 * outcomes.sem().sum()


@pytest.mark.parametrize(("estimand", "arms"), [("ATET", [1]), ("ATC", [0]), ("ATE", [0, 1])])
def test_a_varying_effect_is_the_mean_effect_in_its_arm(estimand, arms):
    design = HardDesign("varying", N_ROWS)
    data = design.sample(0)
    effects = data[data["d"].isin(arms)].eval("1 + x1 + x2")
    assert design.true_effect(estimand) == pytest.approx(effects.mean(), abs=4 * effects.sem())
    noise = data.eval("y - abs(x1) - x2 * x3 - d * (1 + x1 + x2)")[effects.index]
    assert abs(noise.mean()) < 4 * noise.sem()


def test_treatment_by_cluster_has_no_effect():
    design = ClusterDesign(2000, 2000)
    data = design.sample(0).eval("residual = y - x1 - x2**2 / 2")
    clusters = data.groupby("cluster").mean().groupby("d")["residual"]
    gap = clusters.mean().diff().iloc[1]
    assert design.true_effect() == pytest.approx(gap, abs=4 * np.hypot(*clusters.sem()))


@pytest.mark.parametrize(
    ("name", "source", "outcome", "share"),
    [("cps", cps_mixtape, "re78", 0.06), ("nhefs", nhefs_complete, "wt82_71", 0.25)],
)
def test_real_rows_are_the_studys_untreated_units_once_each(name, source, outcome, share):
    study = source.load_pandas().data
    untreated = study[study["qsmk" if name == "nhefs" else "treat"].astype(float) == 0]
    n_rows = len(untreated)
    data = HardDesign(name, n_rows).sample(0)
    assert sorted(data["y"]) == sorted(untreated[outcome])
    assert data["d"].mean() == pytest.approx(share, abs=4 * np.sqrt(share / n_rows))
    with pytest.raises(OptionError, match=f"only {n_rows:,} rows"):
        HardDesign(name, n_rows + 1).sample(0)


def test_real_rows_name_the_package_that_they_need(monkeypatch):
    hard_designs._population.cache_clear()
    monkeypatch.setitem(sys.modules, "causaldata", None)
    with pytest.raises(ImportError, match="needs the package causaldata"):
        HardDesign("cps").sample(0)


def test_the_limiting_variance_is_that_of_abadie_and_imbens():
    # Abadie and Imbens (2008), Lemma 3.1: 1 + 3/2 times the ratio of treated units to controls.
    assert AbadieImbensDesign(100, 50).limiting_variance == 4


def test_an_unknown_estimand_is_refused():
    with pytest.raises(OptionError, match="got 'ATT'"):
        DeLunaDesign("1a").true_effect("ATT")


def test_a_model_must_be_a_class_or_a_function():
    with pytest.raises(OptionError, match="a class such as MatchATET"):
        monte_carlo(AbadieImbensDesign(10, 10), "MatchATET")
