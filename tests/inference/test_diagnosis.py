"""Warnings come when no interval can be trusted, and not otherwise."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from te_match import (
    MatchATE,
    MatchATET,
    MatchPanel,
    OptionError,
    SmallSampleWarning,
    table,
)
from te_match.common.notes import Label
from te_match.inference import base
from te_match.inference.base import IgnoresClusters
from te_match.inference.cautions import (
    ConstantEffects,
    FewDegreesOfFreedom,
    FewTreated,
    OnlyOneUnit,
)
from te_match.inference.comparison import NoSafeMethod
from te_match.inference.diagnosis import (
    AllowanceTooSmall,
    FewEvents,
    PredictedBias,
    Regressed,
)
from te_match.matching.overlap import BeyondRange, CertainScores
from te_match.simulation import DeLunaDesign, FermanDesign, HardDesign, monte_carlo
from tests.helpers import fit, ignores_doubts, simulated, words
from tests.notes import note_of, warns

RECOMMENDED = {"n_neighbors": 4, "bias_model": "flexible"}
TEN = HardDesign("ten-covariates")


def test_material_bias_is_sized_warned_of_and_removed_by_the_call_named():
    data = TEN.sample(0)
    model = MatchATET.from_formula(TEN.formula, data)
    with warns(PredictedBias, regressed=Regressed.RIGIDLY_OR_NOT) as found:
        res = model.fit()
    truth = 2 * data.iloc[:, 2:] @ np.linspace(0.1, 0.5, 10)
    bias = (model.weights * (2 * data["d"] - 1)) @ truth / data["d"].sum()
    assert_allclose([res.inference.tuning["bias"], found[0].bias], bias, rtol=0.15)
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
@pytest.mark.parametrize("variable", ["x1", None])
def test_failed_overlap_leaves_no_row_to_report(variable):
    rng = np.random.default_rng(0)
    d, x = np.arange(900) < 300, rng.normal(size=(900, 2))
    if variable == "x1":
        x[:90, 0] += 8
    else:
        x[:, 1] = x[:, 0] + x[:, 1] / 20 + 0.6 * (np.arange(900) < 150)
    model = MatchATET(rng.normal(size=900), d, x, **RECOMMENDED)
    with warns(BeyondRange, variable=variable):
        res = model.fit("auto")
    assert not res.compare(["ai", "sandwich"])["recommended"].any()


@ignores_doubts
def test_a_score_at_0_or_1_warns_as_stata_stops():
    data = simulated(400)
    data.loc[data["d"].idxmin(), "a"] = -400
    with warns(CertainScores, n_units=1):
        MatchATE.from_formula("y ~ d | a + b", data, metric="propensity").fit()


@pytest.mark.parametrize(
    ("number", "who"), [(0, "no matched treated unit"), (2, "only 2 matched treated units")]
)
def test_few_events_are_counted_in_plain_words(number, who):
    note = FewEvents("the event is seen", True, number, False, False)
    assert f"the event is seen for {who}, so" in note.finding


def test_too_few_events_leave_no_row_to_report():
    data = simulated(400).assign(y=np.arange(400) % 60 == 0)
    with warns(FewEvents):
        res = fit(data, inference="auto", **RECOMMENDED)
    assert FewEvents.short_label in res.compare(["ai", "sandwich"]).attrs["advice"]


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
    with pytest.raises(OptionError, match="'wild' and 'permutation-t' allow for clusters"):
        model.fit("ai", cluster="g")


def test_auto_says_when_the_best_method_is_not_safe():
    data = FermanDesign(1, 100).sample(0)
    assert fit(data, "y ~ d | x", "auto", n_neighbors=30).inference.name == "permutation"
    with (
        pytest.warns(SmallSampleWarning),
        warns(NoSafeMethod),
    ):
        fit(data, "y ~ d | x", "auto", n_neighbors=4)


def test_rows_that_ignore_clusters_or_are_invalid_are_marked():
    res = MatchATET.from_formula("y ~ d | a", simulated(400)).fit()
    options = {"cluster": np.arange(400) % 60, "rng": 0, "n_resamples": 99}
    methods = ["ai", "wild", "efron", "sandwich"]
    notes = res.compare(methods, **options)["note"]
    assert [IgnoresClusters.short_label in note for note in notes] == [True, False, True, False]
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
    with warns(PredictedBias):
        res = model.fit("sandwich")
    assert abs(res.params.item() - res.inference.tuning["bias"]) < 3 * res.bse.item()


@ignores_doubts
def test_a_large_sample_warns_when_its_interval_rests_on_the_allowance_for_bias():
    def fitted(name):
        design = HardDesign(name, 15_000)
        return MatchATET.from_formula(design.formula, design.sample(0), **RECOMMENDED).fit("auto")

    with warns(AllowanceTooSmall):
        res = fitted("kang-schafer-warped")
    assert not res.compare(["sandwich", "ai"])["recommended"].any()
    assert fitted("curved").compare(["sandwich", "ai"])["recommended"].any()


def test_an_outcome_that_the_covariates_determine_is_warned_of():
    data = simulated(400).assign(y=lambda f: 0.1 * f["a"] - 0.7 * f["b"])
    with warns(ConstantEffects, is_adjusted=True):
        fit(data, inference="sandwich", bias_adjust=True)


@ignores_doubts
@pytest.mark.parametrize(
    ("arm", "unused_have_events", "helps"), [(0, True, True), (0, False, False), (1, True, False)]
)
def test_more_neighbours_are_advised_only_when_they_can_bring_events(
    arm, unused_have_events, helps
):
    data = simulated(400)
    is_unused = MatchATET.from_formula("~ d | a + b", data).weights == 0
    data["y"] = (data.index % 2 == 0) & (data["d"] != arm) | is_unused & unused_have_events
    with warns(FewEvents, arm=bool(arm), has_more_to_match=helps):
        fit(data, inference="sandwich")


@ignores_doubts
@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}, {"cluster": "site"}])
@pytest.mark.parametrize(("n_treated", "kind"), [(1, OnlyOneUnit), (20, FewTreated)])
def test_the_permutation_test_is_advised_only_where_it_serves(n_treated, kind, options):
    data = simulated(300).assign(d=lambda f: f.index < n_treated, site=lambda f: f.index % 30)
    data["y"] += 30 * data["d"]
    model = MatchATET.from_formula("y ~ d | a + b", data, n_neighbors=20, **options)
    assert note_of(model.fit("ai"), kind).can_permute == (not options)
    if not options:
        assert model.fit("permutation", rng=0).pvalues.item() < 0.05


@ignores_doubts
def test_few_degrees_of_freedom_are_given_for_the_one_lead_that_has_them():
    """Only two of the 20 events last until lead 2."""
    unit, time = np.divmod(np.arange(300), 5)
    start = np.select([unit < 2, unit < 20], [2, 3], 99)
    noise = np.random.default_rng(0).standard_normal(300)
    data = pd.DataFrame({"unit": unit, "time": time, "d": time >= start, "y": noise})
    effects = MatchPanel.from_formula(
        "y ~ d | 1", data, unit="unit", time="time", leads=range(3), balanced=False
    ).fit()
    note = note_of(effects, FewDegreesOfFreedom)
    lower, upper = effects.conf_int().loc[2]
    assert note.rows == ((Label("lead", 2),),)
    assert_allclose(stats.t.isf(0.025, note.df), (upper - lower) / 2 / effects.bse.loc[2])
    assert f"{note.df:.2f}" in note.finding
    assert note.finding in words(effects.summary())
    assert note.for_paper in words(table({"y": effects}))
