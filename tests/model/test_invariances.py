"""What must hold for any data and any options."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from te_match import DataError
from te_match.estimation.adjustment import WeakBiasRegression
from te_match.results.internals import estimate_of
from tests import brute_force
from tests.helpers import FORMULA, MODELS, ignores_doubts, numbers, share_matrix, simulated

pytestmark = ignores_doubts

samples = st.builds(simulated, st.integers(50, 90), st.integers(0, 10**6), st.booleans())
estimands = st.sampled_from(list(MODELS))
variances = st.sampled_from(
    [
        {},
        {"conditional": True},
        {"homoskedastic": True},
        {"homoskedastic": True, "conditional": True},
        {"variance_neighbors": 1},
        {"variance_neighbors": 4},
    ]
)


def options(
    metrics=("mahalanobis", "inverse-variance", "euclidean", [[2, 1], [1, 3]], [[1, 1], [1, 1]]),
):
    return st.fixed_dictionaries(
        {
            "n_neighbors": st.integers(1, 4),
            "metric": st.sampled_from(metrics),
            "exact": st.sampled_from([None, "g"]),
            "caliper": st.sampled_from([None, 1.2, {"a": 0.7}]),
            "bias_adjust": st.booleans(),
            "tie_tolerance": st.sampled_from([0, 0, 0.0513]),
        }
    )


WITH_SCORES = ("mahalanobis", "inverse-variance", "propensity", "prognostic")


def build(estimand, data, choices):
    try:
        model = MODELS[estimand].from_formula(FORMULA, data, **choices)
    except DataError as error:
        assume("Nobody was matched" not in str(error))
        raise
    # A regression that is not identified has no one right answer.
    notes = estimate_of(model).regression_notes
    assume(not any(isinstance(note, WeakBiasRegression) for note in notes))
    assume(len(model.fit().effects) > 1)
    return model


@given(samples, estimands, options(), variances)
def test_agrees_with_brute_force(data, estimand, choices, variance):
    res = build(estimand, data, choices).fit(**variance)
    caliper = [0.7, np.inf] if isinstance(choices["caliper"], dict) else choices["caliper"]
    plain = choices | {"exact": data["g"] if choices["exact"] else None, "caliper": caliper}
    expected = brute_force.match(data["y"], data["d"], data[["a", "b"]], estimand, **plain)
    assert_allclose(share_matrix(res, len(data)), expected.shares)
    assert_allclose(res.effects, expected.effects, atol=1e-9)
    assert_allclose(res.bse.iloc[0], brute_force.std_error(expected, **variance), rtol=1e-9)
    pairs = res.matches
    assert_allclose(
        pairs["distance"] ** 2, expected.distances[pairs["unit"], pairs["match"]], atol=1e-12
    )


@given(samples, estimands, options(WITH_SCORES), variances)
def test_row_order_changes_nothing(data, estimand, choices, variance):
    variance = {name: value for name, value in variance.items() if value != 1 or value is True}
    shuffled = data.sample(frac=1, random_state=1)
    first, second = (build(estimand, d, choices).fit(**variance) for d in (data, shuffled))
    assert_allclose(numbers(first), numbers(second), rtol=1e-8)
    assert_allclose(first.weights, second.weights.sort_index())


@given(
    samples, estimands, options(WITH_SCORES), st.sampled_from([1e-160, 1e-9, 0.1, -7, 1e12, 1e160])
)
def test_units_change_nothing(data, estimand, choices, factor):
    assume(choices["metric"] != "propensity" or estimand == "ATE")  # its ATET uses raw distances
    rescaled = data.assign(a=data["a"] * factor, b=data["b"] / 3 + 1000, y=5 * data["y"] - 40)
    first, second = (build(estimand, d, choices).fit() for d in (data, rescaled))
    assert_allclose(5 * numbers(first), numbers(second), rtol=1e-7)


@given(samples, estimands, options(WITH_SCORES[:3]))
def test_swapping_the_arms_flips_the_sign(data, estimand, choices):
    mirror = {"ATET": "ATC", "ATC": "ATET", "ATE": "ATE"}[estimand]
    first = build(estimand, data, choices).fit()
    second = build(mirror, data.assign(d=1 - data["d"]), choices).fit()
    assert_allclose(numbers(first), numbers(second) * [-1, 1], rtol=1e-7)


@given(samples, estimands, options(WITH_SCORES), st.booleans())
def test_counts_equal_repeated_rows(data, estimand, choices, conditional):
    data.loc[::9, "w"] = 0
    weighted = build(estimand, data, choices | {"freq_weights": "w"}).fit(conditional=conditional)
    repeated = data.loc[data.index.repeat(data["w"])]
    plain = build(estimand, repeated, choices).fit(conditional=conditional)
    assert_allclose(numbers(weighted), numbers(plain), rtol=1e-7)
    assert_allclose(weighted.weights, plain.weights.groupby(level=0).sum())
    assert_allclose(weighted.balance(), plain.balance(), rtol=1e-7, atol=1e-9)
    assert weighted.nobs == len(repeated)


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_swapping_the_arms_keeps_the_estimated_score_adjustment(estimand, ties, link):
    data, choices = simulated(300, ties=ties), {"metric": "propensity", "link": link}
    mirror = {"ATET": "ATC", "ATC": "ATET", "ATE": "ATE"}[estimand]
    first = build_directly(estimand, data, choices)
    second = build_directly(mirror, data.assign(d=1 - data["d"]), choices)
    assert "2016" in first.inference.label
    assert_allclose(numbers(first), numbers(second) * [-1, 1], rtol=1e-7)


def build_directly(estimand, data, choices):
    return MODELS[estimand].from_formula(FORMULA, data, **choices).fit()
