"""Several estimates at once, against closed forms and scipy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multivariate import test_mvmean as hotelling

from te_match import (
    DataError,
    Effects,
    MatchATE,
    MatchATET,
    NotApplicableError,
    OptionError,
    joint,
)
from te_match.common.notes import Label
from te_match.inference.diagnosis import FewEvents
from tests.helpers import FORMULA, MODELS, fit, ignores_doubts, simulated, words
from tests.notes import note_of

pytestmark = ignores_doubts

RNG = np.random.default_rng(1)
DATA = simulated(400).assign(
    v=lambda f: f["y"] / 2 + RNG.normal(size=400),
    u=lambda f: f["b"] + RNG.normal(size=400),
    place=np.arange(400) % 25,
    pair=np.arange(400) // 2,
)
PAIRS = DATA.assign(d=np.arange(400) % 2).head(24)
OUTCOMES = ["y", "v", "u"]


def outcomes_on(design, method="sandwich", **options):
    return {name: design.with_outcome(name).fit(method, **options) for name in OUTCOMES}


@pytest.fixture(scope="module")
def paired():
    """Effects for twelve pairs, and the differences that they average."""
    effects = joint(outcomes_on(MatchATET.from_formula("~ d | 1", PAIRS, exact="pair")))
    return effects, PAIRS[OUTCOMES].to_numpy()[1::2] - PAIRS[OUTCOMES].to_numpy()[::2]


def test_pairs_give_the_paired_t_test_and_hotellings(paired):
    effects, gaps = paired
    assert_allclose(effects.cov_params(), np.cov(gaps.T) / 12)
    found, expected = effects.t_test("y - 2 * v = 0.5"), stats.ttest_1samp(gaps @ [1, -2, 0], 0.5)
    assert_allclose([found.tvalue.item(), found.pvalue], [expected.statistic, expected.pvalue])
    assert_allclose(found.conf_int()[0], expected.confidence_interval())
    found, expected = effects.wald_test("y = 0, v = 0, u = 1"), hotelling(gaps, [0, 0, 1])
    assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
    assert (found.df_num, found.df_denom) == pytest.approx((3, 9))


@pytest.mark.parametrize(
    "restrictions",
    [
        "y = v, v = u, y = u",
        ["effect[y] = v", "u - y"],
        [[1, -1, 0], [0, 1, -1]],
        (np.array([[2e6, -2e6, 0], [1, 1, -2]]), np.zeros(2)),
        pd.DataFrame({"u": [0, -1], "y": [1, 0], "v": [-1, 1]}),
    ],
)
def test_every_spelling_of_a_hypothesis_gives_one_test(paired, restrictions):
    effects, gaps = paired
    assert_allclose(effects.wald_test(restrictions).pvalue, hotelling(np.diff(gaps)).pvalue)


@pytest.mark.parametrize("restrictions", ["x = 0", "y - y", [[1, 0]], [[np.nan, 1, 0]], None])
def test_unreadable_restrictions_name_the_effects(paired, restrictions):
    with pytest.raises(OptionError, match="The effects are 'y', 'v', 'u'"):
        paired[0].t_test(restrictions)


def test_restrictions_that_cannot_be_tested_say_why(paired):
    with pytest.raises(NotApplicableError, match="contradict"):
        paired[0].wald_test("y = 0, y = 1")
    res = fit(DATA)
    with pytest.raises(NotApplicableError, match="repeat"):
        joint({"once": res, "again": res}).wald_test(np.eye(2))


def test_a_numeric_label_is_never_mistaken_for_a_constant():
    groups = fit(DATA, inference="sandwich", exact="g").subgroups("g")
    assert isinstance(groups, Effects)
    assert_allclose(groups.t_test("g[1] = 0").effect, groups.params[1])
    assert_allclose(groups.wald_test("g[0] = g[1] = g[2]").pvalue, groups.equality_pvalue)
    with pytest.raises(OptionError, match=r"g\[0\] = g\[1\]"):
        groups.t_test("1 = 0")


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_simultaneous_intervals_hold_the_normal_distributions_mass(alternative):
    design = MatchATET.from_formula(FORMULA[1:], DATA)
    effects = joint(outcomes_on(design, "ai", alternative=alternative))
    reach = effects.params - effects.conf_int(0.1, simultaneous=True)[0]
    errors = stats.multivariate_normal(cov=effects.cov_params(), seed=0)
    lower = -reach if alternative == "two-sided" else np.full(3, -np.inf)
    assert errors.cdf(reach, lower_limit=lower) == pytest.approx(0.9, abs=1e-3)
    assert np.ptp(reach / effects.bse) < 1e-12


def test_separate_subgroups_get_sidaks_intervals_and_one_estimate_its_own():
    groups = fit(DATA, exact="g").subgroups("g")
    assert_allclose(
        groups.conf_int(simultaneous=True), groups.conf_int(1 - 0.95 ** (1 / 3)), atol=2e-3
    )
    res = fit(DATA, inference="sandwich")
    assert_allclose(joint({"y": res}).conf_int(simultaneous=True), res.conf_int())


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "place"}, {"exact": "g", "freq_weights": "w"}, {"sampling_weights": "w"}],
)
def test_a_sum_of_outcomes_has_the_error_of_its_own_fit(estimand, options):
    design = MODELS[estimand].from_formula(
        FORMULA[1:], DATA, n_neighbors=3, bias_adjust=True, **options
    )
    fits = outcomes_on(design)
    effects, whole = joint(fits), design.with_outcome("I(y - v + 2 * u)").fit("sandwich")
    found = effects.t_test("y - v + 2 * u")
    assert_allclose([found.effect, found.sd], [whole.params, whole.bse])
    assert_allclose(effects.conf_int(), [res.conf_int().iloc[0] for res in fits.values()])


@pytest.mark.parametrize("cluster", [None, "place"])
def test_rows_are_paired_by_label_across_parts_of_a_frame(cluster):
    def fitted(data):
        return fit(data, inference="sandwich", bias_adjust=True, cluster=cluster)

    shuffled = DATA.sample(frac=1, random_state=0)
    parts = {
        "all": DATA,
        "shuffled": shuffled,
        "low": DATA.head(200),
        "high": shuffled.query("pair >= 100"),
    }
    effects = joint({name: fitted(data) for name, data in parts.items()})
    correlation = effects.cov_params() / np.outer(effects.bse, effects.bse)
    assert correlation.loc["all", "shuffled"] == pytest.approx(1)
    assert 0.3 < correlation.loc["all", "high"] < 0.9
    assert (correlation.loc["low", "high"] == 0) == (cluster is None)


def test_counts_equal_repeated_rows_when_one_design_matches_unit_by_unit():
    def joined(data, **options):
        pairs = fit(
            data,
            inference="sandwich",
            replace=False,
            ties="first",
            assignment="greedy",
            order="data",
            **options,
        )
        return joint({"pairs": pairs, "nearest": fit(data, inference="sandwich", **options)})

    repeated = DATA.loc[DATA.index.repeat(DATA["w"])]
    assert_allclose(joined(DATA, freq_weights="w").cov_params(), joined(repeated).cov_params())


@pytest.mark.parametrize(
    ("other", "error", "message"),
    [
        (lambda: fit(simulated(400, seed=5)), DataError, "same label differ in 'a'"),
        (lambda: fit(DATA.query("g > 0").reset_index(drop=True)), DataError, "one frame"),
        (lambda: fit(DATA.set_index("place")), DataError, "repeats some labels"),
        (lambda: fit(DATA, freq_weights="w"), DataError, "freq_weights differ"),
        (
            lambda: fit(DATA, inference="permutation"),
            NotApplicableError,
            "'other' cannot be joined",
        ),
        (lambda: fit(DATA, inference="sandwich", cluster="place"), NotApplicableError, "clusters"),
        (lambda: fit(DATA).model.fit(conditional=True), NotApplicableError, "conditional"),
        (lambda: fit(DATA).model.fit(alternative="less"), NotApplicableError, "alternatives"),
        (lambda: fit(DATA).model, OptionError, "results of fit"),
    ],
)
def test_results_that_cannot_be_joined_say_why(other, error, message):
    with pytest.raises(error, match=message):
        joint({"first": fit(DATA), "other": other()})


def test_different_clusters_cannot_be_joined():
    model = MatchATE.from_formula(FORMULA, DATA)
    with pytest.raises(NotApplicableError, match="clusters differ"):
        joint({name: model.fit("sandwich", cluster=name) for name in ("place", "pair")})


def test_the_table_and_the_plot_show_the_intervals(paired):
    effects = pickle.loads(pickle.dumps(paired[0]))
    lower, upper = effects.conf_int(simultaneous=True).loc["v"]
    shown = effects.summary(simultaneous=True, title="Three outcomes")
    assert f"{lower:.4f} {upper:.4f}" in words(shown)
    assert "all cover at once" in words(shown.as_latex())
    ax = effects.plot()
    drawn = [[line[:, 0] for line in lines.get_segments()] for lines in ax.collections]
    assert_allclose(drawn, [effects.conf_int(simultaneous=True), effects.conf_int()])
    assert [label.get_text() for label in ax.get_yticklabels()] == OUTCOMES
    pyplot.close("all")


def test_the_table_repeats_each_fits_warnings():
    design = MatchATET.from_formula(FORMULA[1:], DATA, bias_adjust=True)
    fits = {"y": design.with_outcome("y").fit(), "rare": design.with_outcome("I(y > 6)").fit()}
    assert note_of(joint(fits).summary(), FewEvents).rows == ((Label(None, "rare"),),)
