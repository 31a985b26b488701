"""No offset, unit or far-off row outside a fit changes it, and no term is dropped in silence."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from te_match import DataError, MatchATC, MatchATE, MatchATET, OptionError
from te_match.common.span import DigitsLost, TermsLeftOut
from te_match.estimation.adjustment import WeakBiasRegression
from te_match.matching.metrics import ConstantsLeftOut
from te_match.matching.scores import Separation
from te_match.simulation import FermanDesign, monte_carlo
from tests import brute_force
from tests.helpers import (
    METRICS,
    MODELS,
    assert_same,
    confounded,
    fit,
    ignores_doubts,
    numbers,
    simulated,
    words,
)
from tests.notes import note_of, notes_of, warns

pytestmark = ignores_doubts

DATA = confounded()
CUBIC = "t + I(t**2) + I(t**3)"


def by_year(first=2000, n_years=21, n=400, seed=0):
    rng = np.random.default_rng(seed)
    t = rng.integers(n_years, size=n)
    bend = (2 * t / n_years - 1) ** 3
    d = rng.logistic(size=n) < 1.5 * bend - 0.5
    return pd.DataFrame(
        {"t": first + t, "a": rng.normal(size=n), "d": d, "y": 5 * bend + rng.normal(size=n)}
    )


@given(
    st.integers(0, 10**6),
    st.sampled_from([(2000, 21), (1950, 50), (2015, 6), (20_000, 40), (-3000, 12)]),
    st.sampled_from(list(MODELS)),
    st.sampled_from(METRICS),
)
def test_a_polynomial_far_from_zero_equals_the_centred_one(seed, years, estimand, metric):
    data = by_year(*years, seed=seed)
    # The other metrics measure each power in its own units, so there it only adjusts.
    matched_on = "a + " + (
        "t" if metric in ("inverse-variance", "euclidean", METRICS[-1]) else CUBIC
    )
    far, near = (
        fit(frame, f"y ~ d | {matched_on}", estimand=estimand, metric=metric, bias_adjust=CUBIC)
        for frame in (data, data.assign(t=data["t"] - years[0] - years[1] // 2))
    )
    assert_allclose(far.weights, near.weights)
    assert_allclose(numbers(far), numbers(near), rtol=1e-6, atol=1e-7)
    assert not notes_of(far.summary(), (TermsLeftOut, ConstantsLeftOut, WeakBiasRegression))


def test_the_cubic_equals_statsmodels_qr():
    data = by_year()
    res = fit(data, "y ~ d | a", bias_adjust=CUBIC)
    controls = data.assign(k=res.weights).query("~d and k > 0")
    residuals = data["y"] - smf.wls(f"y ~ {CUBIC}", controls, weights=controls["k"]).fit(
        method="qr"
    ).predict(data)
    expected = np.sum(res.weights * np.where(data["d"], residuals, -residuals)) / data["d"].sum()
    assert_allclose(res.params, expected, atol=1e-5)


@pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"metric": "propensity"},
        {"metric": "prognostic"},
        {"metric": "propensity", "link": "probit", "freq_weights": "w"},
    ],
)
def test_the_score_model_of_a_raw_polynomial_has_the_right_errors(options):
    data = by_year().assign(w=np.arange(400) % 3 + 1)
    far, near = (
        MatchATET.from_formula("y ~ d | " + CUBIC, frame, **options).score_model
        for frame in (data, data.assign(t=data["t"] - 2010))
    )
    # The highest power's coefficient does not depend on the origin.
    assert_allclose(
        *([m.params.iloc[-1], m.bse.iloc[-1], m.llf, m.df_resid] for m in (far, near)), rtol=1e-5
    )
    assert "I(t ** 3)" in str(far.summary())


@given(
    st.integers(0, 10**6),
    st.sampled_from(["ATET", "ATC", "ATE"]),
    st.sampled_from(METRICS),
    st.sampled_from(["linear", "flexible"]),
    st.sampled_from([1e8 - 1, -1e15, 1e100]),
)
def test_a_unit_that_is_never_matched_does_not_reach_the_regression(
    seed, estimand, metric, form, wild
):
    data = simulated(250, seed)
    # A stratum of its own keeps the unit out of every match, under any metric.
    data.loc[0, ["d", "g"]] = int(estimand == "ATC"), 9
    first, second = (
        fit(
            data.assign(b=data["b"].mask(data.index == 0, value)),
            "y ~ d | a + w",
            "sandwich",
            estimand,
            metric=metric,
            exact="g",
            bias_adjust="a + b",
            bias_model=form,
        )
        for value in (0.0, wild)
    )
    assert_same(first, second)


def test_the_reported_unused_outlier():
    data = DATA.copy()
    data.loc[data["d"].idxmin(), ["a", "b"]] = 50, 99999999
    assert fit(data, "y ~ d | a", bias_adjust="a + b").params.iloc[0] == pytest.approx(
        0.887, abs=5e-4
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("wild", [999999, 1e12])
def test_a_far_off_unit_does_not_look_like_separation(link, wild):
    data, row = DATA.copy(), DATA["d"].idxmax()
    data.loc[row, "b"] = wild
    # Its treatment is certain, so it tells nothing about the slopes.
    expected = getattr(smf, link)("d ~ a + b", data.drop(row)).fit(disp=0)
    model = MatchATET.from_formula("y ~ d | a + b", data, metric="propensity", link=link)
    assert_allclose(model.scores.drop(row), expected.predict(), rtol=1e-6)
    assert_allclose(model.score_model.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("lone", [[0], [5], [0, 3, 7]])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_controls_in_a_level_without_treated_units_keep_the_score_0(lone, link):
    data = DATA.assign(ward=np.arange(1000) % 8)
    is_lone = data["ward"].isin(lone)
    data.loc[is_lone, "d"] = 0
    formula, options = "y ~ d | a + C(ward)", {"metric": "propensity", "link": link}
    res = MatchATET.from_formula(formula, data, **options).fit()
    expected = getattr(smf, link)("d ~ a + C(ward)", data[~is_lone]).fit(disp=0).predict()
    assert_allclose(res.model.scores[~is_lone], expected)
    assert (res.model.scores[is_lone] == 0).all()
    assert_allclose(res.params, brute_force.match(data["y"], data["d"], res.model.scores).estimate)
    separation = note_of(res, Separation)
    assert (separation.scores, separation.n_units) == ((0,), is_lone.sum())
    assert separation.finding in words(res.summary())
    assert np.isfinite([*res.bse, *res.model.score_model.bse]).all()
    assert_allclose(
        MatchATC.from_formula(formula, data.assign(d=1 - data["d"]), **options).fit().params,
        -res.params.iloc[0],
    )
    with pytest.raises(DataError, match=", ".join(f"'{level}'" for level in lone)):
        MatchATE.from_formula(formula, data, **options)
    assert set(MatchATE.from_formula(formula, data, trim="common", **options).trimmed) >= set(
        data.index[is_lone]
    )


@pytest.mark.parametrize(
    ("options", "owner"),
    [
        ({}, "The metric"),
        ({"metric": "propensity"}, "The propensity model"),
        ({"metric": "prognostic"}, "The prognostic model"),
        ({"metric": "euclidean", "bias_adjust": True}, "The bias regression"),
    ],
)
@pytest.mark.parametrize(
    "store", [lambda v: v, lambda v: v.astype("float32"), lambda v: v.round(7)]
)
def test_a_collinear_term_is_dropped_by_name(options, owner, store):
    data = DATA.assign(a=store(DATA["a"]), b=store(DATA["b"]), total=store(DATA["a"] + DATA["b"]))
    res = fit(data, "y ~ d | a + b + total", **options)
    note = TermsLeftOut(owner, ("total",))
    assert note in notes_of(res, TermsLeftOut)
    assert "'total'" in note.finding
    assert note.finding in words(res.summary())
    if "bias_adjust" not in options:
        assert_allclose(res.params, fit(data, **options).params)


def test_digits_lost_to_an_offset_are_a_warning():
    data = by_year(first=10**7)
    with warns(DigitsLost, names=("I(t ** 3)",)):
        fit(data, "y ~ d | a", bias_adjust=CUBIC)


def test_a_caliper_lets_a_small_pool_serve_those_it_can():
    res = MatchATET(
        [3, 5, 9, 1, 3], [1, 1, 1, 0, 0], [1, 2, 9, 1.1, 2.1], replace=False, caliper=0.2
    ).fit()
    assert (res.params.iloc[0], list(res.unmatched)) == (2, [2])


def test_a_score_given_as_the_metric_is_pointed_to_its_option():
    for metric in (DATA["a"], DATA["a"].to_numpy(), list(DATA["a"]), "age"):
        with pytest.raises(OptionError, match="score="):
            fit(DATA, metric=metric)


@pytest.mark.parametrize("name", ["wild", "sandwich"])
def test_later_edits_to_the_clusters_do_not_reach_the_results(name):
    clusters, options = np.arange(1000) % 70, {"rng": 0} if name == "wild" else {}
    res = fit(DATA).model.fit(name, cluster=clusters, **options)
    before = res.compare(["wild", "sandwich"], rng=0)
    clusters //= 7
    assert res.compare(["wild", "sandwich"], rng=0).equals(before)


def test_threads_get_the_serial_numbers_and_leave_warnings_alone():
    design = MatchATE.from_formula("~ d | a + b", DATA, metric="propensity", exact="w")

    def work(number):
        runs = monte_carlo(
            FermanDesign(10, 60),
            MatchATET,
            "ai",
            5,
            model_options={"metric": "propensity"},
            rng=number,
        )
        return [*numbers(design.with_outcome(DATA["y"] ** (1 + number % 2)).fit()), *runs["bias"]]

    work(0)  # importing statsmodels or joblib may add filters
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(work, range(12)))
    assert warnings.filters == filters
    assert threaded == list(map(work, range(12)))
