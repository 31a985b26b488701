"""The three statistics against R, against plain versions, and against ordinary outcomes."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import te_match
from te_match import MatchATET, MatchResults, NotApplicableError
from tests.analyses.survival import plain, rotterdam
from tests.analyses.survival.plain import FORMULA, arms, patients, statistics
from tests.helpers import MODELS, assert_same, described, ignores_doubts, numbers, words

pytestmark = ignores_doubts


def test_rotterdam_gives_the_values_of_r():
    pairs = rotterdam.design(**rotterdam.PAIRS).survival("dtime", "death")
    at, mean, ratio = fits = statistics(pairs, rotterdam.FIVE_YEARS)
    assert_allclose(arms(at), rotterdam.SURVIVAL, rtol=1e-11)
    assert_allclose(arms(mean), rotterdam.RESTRICTED_MEAN, rtol=1e-11)
    assert_allclose(ratio.params, rotterdam.LOG_HAZARD_RATIO, rtol=1e-10)
    assert_allclose([res.bse.item() for res in fits], rotterdam.ERRORS, rtol=1e-4)
    shared = rotterdam.design().survival("dtime", "death").log_hazard_ratio()
    assert_allclose(shared.params, rotterdam.LOG_HAZARD_RATIO_WITH_REPLACEMENT, rtol=1e-10)
    assert_allclose(shared.bse, rotterdam.ERROR_WITH_REPLACEMENT, rtol=0.05)


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("step", [None, 1.0])
def test_estimates_are_the_weighted_statistics(estimand, step):
    data = patients(150, step=step)
    model = MODELS[estimand].from_formula(FORMULA, data, n_neighbors=2, sampling_weights="w")
    t, e, w, d = plain.arrays(model, data)
    at, mean, ratio = statistics(model.survival("t", "e"))
    for res, statistic in ((at, plain.survival_at), (mean, plain.restricted_mean)):
        assert isinstance(res, MatchResults)
        assert_allclose(arms(res), [statistic(t, e, w * (d == arm), 4) for arm in (1, 0)])
    assert_allclose(ratio.params, plain.log_hazard_ratio(t, e, w, d))


@pytest.mark.parametrize("step", [None, 1.0])
def test_adjustment_and_errors_are_those_of_numerical_pseudo_outcomes(step):
    """The regression is on the whole arm, so the unmatched rows' pseudo-outcomes count too."""
    data = patients(70, seed=1, step=step)
    data["t"], data["e"] = np.minimum(data["t"], 7), data["e"] * (data["t"] < 7)
    model = MatchATET.from_formula(FORMULA, data, bias_adjust=True, bias_sample="all")
    t, e, w, d = plain.arrays(model, data)
    assert (w == 0).sum() > 10
    pseudo, total = np.zeros((3, len(data))), d.sum()
    for arm in (0, 1):
        rows = np.flatnonzero(d == arm)
        for number, statistic in enumerate((plain.survival_at, plain.restricted_mean)):

            def own(weights, statistic=statistic, rows=rows):
                return statistic(t[rows], e[rows], weights[rows], 4)

            pseudo[number, rows] = own(w) + total * plain.derivatives(own, w, rows)
    slopes = plain.derivatives(lambda v: plain.log_hazard_ratio(t, e, v, d), w, np.arange(len(w)))
    pseudo[2] = d * plain.log_hazard_ratio(t, e, w, d) + (2 * d - 1) * total * slopes
    for res, values in zip(statistics(model.survival("t", "e")), pseudo, strict=True):
        assert_same(res, model.with_outcome(values).fit(), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"preset": "recommended", "cluster": "clinic"}])
def test_without_censoring_they_are_ordinary_outcomes(options):
    data = patients().assign(e=1, clinic=np.arange(300) % 30)
    model = MatchATET.from_formula(FORMULA, data, **options)
    survival = model.survival("t", "e")
    alive = model.with_outcome("I(t > 4)").fit("sandwich")
    assert_same(survival.at(4, "sandwich"), alive, rtol=1e-6)
    assert_allclose(
        survival.at(4, "sandwich").contrasts().iloc[:5], alive.contrasts().iloc[:5], rtol=1e-6
    )
    dead = model.with_outcome("I(t <= 4)").fit("sandwich")
    risk_ratio = survival.at(4, "sandwich").contrasts().loc["risk_ratio"]
    assert_allclose(risk_ratio, dead.contrasts().loc["ratio"], rtol=1e-6)
    assert survival.at(4, "sandwich").e_value(0.5) == pytest.approx(dead.e_value(0.5))
    assert_same(survival.restricted_mean(4), model.with_outcome("np.minimum(t, 4)").fit(), 1e-6)


def test_counts_are_repeated_rows():
    data = patients(120, step=0.5)
    counted = MatchATET.from_formula(FORMULA, data, freq_weights="k").survival("t", "e")
    repeated = data.loc[data.index.repeat(data["k"])].reset_index()
    repeated = MatchATET.from_formula(FORMULA, repeated).survival("t", "e")
    for res, other in zip(statistics(counted), statistics(repeated), strict=True):
        assert_same(res, other)
    pd.testing.assert_frame_equal(counted.curves(), repeated.curves())


def test_bias_options_carry_over_or_are_given():
    data = patients()
    adjusted = MatchATET.from_formula(FORMULA, data, bias_adjust=True)
    unadjusted = MatchATET.from_formula(FORMULA, data)
    carried, plain_fit = adjusted.survival("t", "e").at(4), unadjusted.survival("t", "e").at(4)
    assert_same(carried, unadjusted.survival("t", "e", bias_adjust=True).at(4))
    assert_same(plain_fit, adjusted.survival("t", "e", bias_adjust=False).at(4))
    assert carried.params.iloc[0] != plain_fit.params.iloc[0]
    assert_same(carried.model.with_outcome("y").fit(), adjusted.with_outcome("y").fit())


def test_each_subgroup_has_curves_of_its_own():
    """Censoring differs between the groups, so the whole arm's pseudo-outcomes would be wrong."""
    data = patients(400)
    cut = np.where(data["g"] == 1, np.random.default_rng(1).uniform(0, 8, 400), np.inf)
    data["e"], data["t"] = data["e"] * (data["t"] <= cut), np.minimum(data["t"], cut)
    model = MatchATET.from_formula(FORMULA, data, exact="g", n_neighbors=2)
    t, e, w, d = plain.arrays(model, data)
    found = [res.subgroups("g") for res in statistics(model.survival("t", "e"), 4, "sandwich")]
    for level in (0, 1):
        rows = (data["g"] == level).to_numpy()
        own = t[rows], e[rows]
        expected = [
            np.subtract(*(statistic(*own, (w * (d == arm))[rows], 4) for arm in (1, 0)))
            for statistic in (plain.survival_at, plain.restricted_mean)
        ]
        expected.append(plain.log_hazard_ratio(*own, w[rows], d[rows]))
        assert_allclose([effects.params[level] for effects in found], expected)
    assert f"{np.exp(expected[-1]):.3f}" in str(found[-1])
    beyond_one_level = model.survival("t", "e").at(9).subgroups("g")
    assert beyond_one_level.params.isna().tolist() == [False, True]


def test_they_join_and_show_the_hazard_ratio_itself():
    survival = MatchATET.from_formula(FORMULA, patients()).survival("t", "e")
    at, mean, ratio = statistics(survival)
    shown = " ".join(f"{v:.3f}" for v in np.exp([*ratio.params, *ratio.conf_int().iloc[0]]))
    joined = te_match.joint({"at": at, "mean": mean, "ratio": ratio})
    assert joined.cov_params().loc["at", "ratio"] < 0 < joined.cov_params().loc["at", "mean"]
    for table in (ratio.summary(), joined.summary(), survival.summary(4)):
        assert shown in words(table)
    assert "the log hazard ratio in the population equals 0" in words(ratio.summary())
    assert "Difference in survival at 4 among the treated" in words(at.summary())


def test_follow_ups_that_would_be_wrong_refuse():
    survival = MatchATET.from_formula(FORMULA, patients(), replace=False).survival("t", "e")
    at, mean, ratio = statistics(survival)
    for refused, reason in (
        (lambda: survival.at(4, "permutation"), "cannot give the difference in survival at 4"),
        (lambda: survival.log_hazard_ratio("efron"), "cannot give the log hazard ratio"),
        (ratio.contrasts, "no means to contrast"),
        (lambda: at.quantiles(0.5), "needs an observed outcome"),
        (mean.e_value, "needs a risk ratio"),
        (at.placebo, "survival at 4"),
        (at.sensitivity_value, "survival at 4"),
    ):
        with pytest.raises(NotApplicableError, match=reason):
            refused()
    table = at.compare(["sandwich", "m-out-of-n"])
    assert table["std_err"].notna().tolist() == [True, False]


def test_the_e_value_of_a_hazard_ratio_follows_vanderweele_and_ding():
    data = patients(1500)
    model = MatchATET.from_formula(FORMULA, data)
    common = model.survival("t", "e").log_hazard_ratio()
    h = np.exp(-common.params.iloc[0])
    r = (1 - 0.5 ** np.sqrt(h)) / (1 - 0.5 ** np.sqrt(1 / h))
    assert common.e_value() == pytest.approx(r + np.sqrt(r * (r - 1)))
    assert 1 < common.e_value(0.05) < common.e_value()
    rare = model.survival("np.minimum(t, 0.4)", "I(e * (t < 0.4))").log_hazard_ratio()
    r = np.exp(abs(rare.params.iloc[0]))
    assert rare.e_value() == pytest.approx(r + np.sqrt(r * (r - 1)))


def test_the_described_call_repeats_the_fit():
    data = patients().assign(entry=2.0).eval("exit = t + entry")
    model = MatchATET.from_formula("y " + FORMULA, data, n_neighbors=2)
    for res in statistics(model.survival("exit", "e", origin="entry", bias_adjust=True), 4.5):
        paragraph, _, code, _ = described(res)
        exec(code, namespace := {"data": data})
        assert_same(namespace["res"], res)
        assert "censoring within each arm" in paragraph
    assert f"estimated hazard ratio was {np.exp(res.params.iloc[0]):#.3g}" in paragraph


def test_results_survive_a_pickle():
    survival = MatchATET.from_formula(FORMULA, patients(), exact="g").survival("t", "e")
    copy = pickle.loads(pickle.dumps(survival.at(4)))
    assert_allclose(copy.subgroups("g").params, survival.at(4).subgroups("g").params)
    assert_allclose(numbers(pickle.loads(pickle.dumps(survival)).at(4)), numbers(copy))


def test_memory_does_not_grow_as_rows_times_event_times():
    data = patients(20_000)
    survival = MatchATET.from_formula(FORMULA, data).survival("t", "e")
    tracemalloc.start()
    statistics(survival)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(data) * data["e"].sum() / 4  # a quarter of a byte for each
