"""Warnings come when no interval can be trusted, and not otherwise."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from te_match import AssumptionWarning, MatchATE, MatchATET, OptionError, SmallSampleWarning
from te_match.inference import base
from te_match.simulation import DeLunaDesign, FermanDesign, HardDesign, monte_carlo
from tests.helpers import fit, ignores_doubts, simulated, words

RECOMMENDED = {"n_neighbors": 4, "bias_model": "flexible"}
TEN = HardDesign("ten-covariates")


def test_material_bias_is_sized_warned_of_and_removed_by_the_call_named():
    data = TEN.sample(0)
    model = MatchATET.from_formula(TEN.formula, data)
    with pytest.warns(AssumptionWarning, match="bias_model='flexible'") as caught:
        res = model.fit()
    truth = 2 * data.iloc[:, 2:] @ np.linspace(0.1, 0.5, 10)
    bias = (model.weights * (2 * data["d"] - 1)) @ truth / data["d"].sum()
    size = float(re.search(r"([\d.]+) standard errors", str(caught[0].message))[1])
    assert_allclose([res.inference.tuning["bias"], size * res.bse.item()], bias, rtol=0.15)
    assert not res.compare(rng=0, n_resamples=99)["recommended"].any()
    assert "REPORT THIS" not in words(res.summary(inference=["ai", "sandwich"]))
    mended = model.with_outcome("y", bias_model="flexible").fit("auto")
    assert mended.compare(["ai", "sandwich"])["recommended"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("design", "options", "method"),
    [
        (HardDesign("kang-schafer", 500), {"n_neighbors": 4, "bias_adjust": True}, "auto"),
        (HardDesign("curved", 500), RECOMMENDED, "auto"),
        (HardDesign("ten-covariates", 500), {"metric": "propensity"}, "ai"),
        (DeLunaDesign("3b", 100), {}, "ai"),
        (FermanDesign(5, 300), {"n_neighbors": 4}, "auto"),
        (FermanDesign(60, 400, n_covariates=3), {}, "ai"),
    ],
)
@pytest.mark.slow
def test_sound_designs_seldom_warn(design, options, method):
    found = monte_carlo(design, MatchATET, method, 100, model_options=options, rng=0).iloc[0]
    assert found["warning_rate"] <= 0.12


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 4, "bias_adjust": True}])
def test_a_biased_model_does_not_miss_in_silence(options):
    design = HardDesign("kang-schafer-warped")
    found = monte_carlo(design, MatchATET, "auto", 60, model_options=options, rng=0).iloc[0]
    assert found["coverage"] < 0.2
    assert found["silent_miss_rate"] <= 0.07


@ignores_doubts
@pytest.mark.parametrize("where", ["in x1", "in a combination"])
def test_failed_overlap_leaves_no_row_to_report(where):
    rng = np.random.default_rng(0)
    d, x = np.arange(900) < 300, rng.normal(size=(900, 2))
    if where == "in x1":
        x[:90, 0] += 8
    else:
        x[:, 1] = x[:, 0] + x[:, 1] / 20 + 0.6 * (np.arange(900) < 150)
    model = MatchATET(rng.normal(size=900), d, x, **RECOMMENDED)
    with pytest.warns(AssumptionWarning, match=f"Overlap fails.*{where}"):
        res = model.fit("auto")
    assert not res.compare(["ai", "sandwich"])["recommended"].any()


@ignores_doubts
def test_a_score_at_0_or_1_warns_as_stata_stops():
    data = simulated(400)
    data.loc[data["d"].idxmin(), "a"] = -400
    with pytest.warns(AssumptionWarning, match="within 1e-05 of 0 or 1 for 1 matched unit"):
        MatchATE.from_formula("y ~ d | a + b", data, metric="propensity").fit()


def test_too_few_events_leave_no_row_to_report():
    data = simulated(400).assign(y=np.arange(400) % 60 == 0)
    with pytest.warns(SmallSampleWarning, match="too few events"):
        res = fit(data, inference="auto", **RECOMMENDED)
    assert "few events" in res.compare(["ai", "sandwich"]).attrs["advice"]


def test_auto_runs_only_the_method_that_compare_recommends(monkeypatch):
    model = MatchATET.from_formula("y ~ d | a + b", simulated(400), **RECOMMENDED)
    options = {"rng": 0, "n_resamples": 59, "null": 1, "cluster": np.arange(400) % 60}
    table = model.fit().compare(["ai", "wild", "sandwich"], **options)
    monkeypatch.setattr(base, "run_seeded", None)
    res = model.fit("auto", gamma=0.7, **options)
    assert table.query("recommended")["pvalue"].to_dict() == {
        res.inference.name: res.pvalues.item()
    }
    with pytest.raises(OptionError, match="no option 'clusters'"):
        model.fit("auto", clusters="g")
    with pytest.raises(OptionError, match="only 'sandwich' and 'wild' allow for clusters"):
        model.fit("ai", cluster="g")


def test_auto_says_when_the_best_method_is_not_safe():
    data = FermanDesign(1, 100).sample(0)
    assert fit(data, "y ~ d | x", "auto", n_neighbors=30).inference.name == "permutation"
    with (
        pytest.warns(SmallSampleWarning),
        pytest.warns(AssumptionWarning, match="No method is safe.*cannot reject"),
    ):
        fit(data, "y ~ d | x", "auto", n_neighbors=4)


def test_rows_that_ignore_clusters_or_are_invalid_are_marked():
    res = MatchATET.from_formula("y ~ d | a", simulated(400)).fit()
    options = {"cluster": np.arange(400) % 60, "rng": 0, "n_resamples": 99}
    methods = ["ai", "wild", "efron", "sandwich"]
    notes = res.compare(methods, **options)["note"]
    assert notes.str.contains("ignores the clusters").tolist() == [True, False, True, False]
    legend = res.plot_inference(inference=methods, **options).get_legend_handles_labels()[1]
    pyplot.close("all")
    assert legend == ["Ignores the clusters", "Invalid here", "Recommended"]


def test_a_bootstrap_p_value_at_its_floor_is_a_bound():
    data = simulated(400).assign(y=lambda f: f["y"] + 3 * f["d"])
    res = fit(data, "y ~ d | a").model.fit("wild", rng=0)
    assert (res.pvalues.item(), "<0.002" in words(res.summary())) == (0.002, True)


@ignores_doubts
def test_a_dominant_component_does_not_inflate_rejections():
    class Lopsided:
        formula = "y ~ d | x"

        def true_effect(self, estimand):
            return 0

        def sample(self, rng):
            x = np.r_[np.zeros(40), np.arange(1, 51), np.arange(51)]
            d = np.arange(141) < 90
            return pd.DataFrame({"x": x, "d": d, "y": rng.normal(size=141)})

    found = monte_carlo(Lopsided(), MatchATET, "wild-component", 200, n_resamples=199, rng=0).iloc[
        0
    ]
    assert (found["n_failed"], found["rejection_rate"] < 0.09) == (0, True)


@pytest.mark.parametrize("options", [{}, {"bias_adjust": True}, {"metric": "propensity"}])
def test_confounding_by_a_product_of_three_terms_is_found(options):
    design = HardDesign("three-way", 3000)
    model = MatchATET.from_formula(design.formula, design.sample(0), **options)
    with pytest.warns(AssumptionWarning, match="leave a bias"):
        res = model.fit("sandwich")
    assert abs(res.params.item() - res.inference.tuning["bias"]) < 3 * res.bse.item()


@pytest.mark.filterwarnings("ignore:Near and far neighbours differ")
def test_a_large_sample_warns_when_its_interval_rests_on_the_allowance_for_bias():
    def fitted(name):
        design = HardDesign(name, 15_000)
        return MatchATET.from_formula(design.formula, design.sample(0), **RECOMMENDED).fit("auto")

    with pytest.warns(AssumptionWarning, match="several times that"):
        res = fitted("kang-schafer-warped")
    assert not res.compare(["sandwich", "ai"])["recommended"].any()
    assert fitted("curved").compare(["sandwich", "ai"])["recommended"].any()


def test_an_outcome_that_the_covariates_determine_is_warned_of():
    data = simulated(400).assign(y=lambda f: 0.1 * f["a"] - 0.7 * f["b"])
    with pytest.warns(AssumptionWarning, match="effects are equal.*measured after treatment"):
        fit(data, inference="sandwich", bias_adjust=True)


@pytest.mark.parametrize(("arm", "helps"), [(0, True), (1, False)])
def test_more_neighbours_are_advised_only_when_the_matches_lack_events(arm, helps):
    data = simulated(400).assign(y=lambda f: (f.index % 2 == 0) & (f["d"] != arm))
    with pytest.warns(SmallSampleWarning, match="too few events") as caught:
        fit(data, inference="sandwich")
    assert any("More neighbours" in str(warning.message) for warning in caught) is helps
