import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import linprog
from sklearn.linear_model import LinearRegression

from te_match import NotApplicableError, OptionError
from te_match.inference.analytic import transport
from te_match.inference.analytic.lipschitz import BiasBoundedFromAbove
from tests import brute_force
from tests.helpers import MODELS, fit, ignores_doubts, simulated
from tests.notes import notes_of

pytestmark = ignores_doubts

DATA = simulated(70)


def worst_function(weights, distances):
    """The largest weighted sum of any function whose changes are within the distances."""
    first, second = np.nonzero(np.isfinite(distances))
    steps = np.eye(len(weights))[first] - np.eye(len(weights))[second]
    return -linprog(-weights, steps, distances[first, second], bounds=(-1e3, 1e3)).fun


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("slopes", [1.5, {"a": 2, "b": 0.5}, {"a": 2}])
@pytest.mark.parametrize("options", [{}, {"bias_adjust": True}, {"exact": "g"}])
def test_the_worst_bias_is_that_of_the_worst_function(monkeypatch, estimand, slopes, options):
    x, strata = DATA[["a", "b"]].to_numpy(), DATA["g"] if "exact" in options else None
    plain = brute_force.match(DATA["y"], DATA["d"], x, estimand, 3, exact=strata)
    distances = 1.5 * np.sqrt(plain.distances)
    if isinstance(slopes, dict):
        distances = np.abs(x[:, None] - x) @ [slopes["a"], slopes.get("b", 0)]
    distances[plain.strata[:, None] != plain.strata] = np.inf
    expected, z = 0, np.c_[np.ones(70), x]
    for arm in set(1 - plain.d[plain.focal]):
        k = plain.usage * (plain.d == arm)
        gaps = (plain.focal & (plain.d != arm)) - k
        if "bias_adjust" in options:
            gaps = gaps - k * (z @ np.linalg.solve(z.T @ (k[:, None] * z), gaps @ z))
        expected += worst_function(gaps, distances) / plain.focal.sum()
    model = fit(DATA, estimand=estimand, n_neighbors=3, **options).model
    assert_allclose(
        model.fit("lipschitz", slopes=slopes).inference.tuning["max_bias"], expected, rtol=1e-6
    )
    monkeypatch.setattr(transport, "MAX_TRANSPORT_PAIRS", 0)
    bounded = model.fit("lipschitz", slopes=slopes).inference
    assert expected * (1 - 1e-6) <= bounded.tuning["max_bias"] < 4 * expected
    assert bool(notes_of(bounded, BiasBoundedFromAbove)) == (slopes != {"a": 2})


@pytest.mark.parametrize(
    ("ratio", "critical"),
    [(0, 1.959963985), (0.5, 2.181477442), (1, 2.646145548), (2, 3.644853707)],
)
def test_critical_values_are_those_of_armstrong_and_kolesar(ratio, critical):
    model = fit(DATA).model
    error = model.fit(conditional=True).bse.item()
    res = model.fit("lipschitz", slopes=ratio * error / model.matches["distance"].mean())
    assert_allclose([res.bse.item(), res.inference.tuning["max_bias"]], [error, ratio * error])
    assert_allclose(
        res.conf_int().iloc[0] - res.params.item(), [-critical * error, critical * error]
    )
    assert_allclose(res.pvalues, stats.foldnorm.sf(abs(res.tvalues), ratio))
    one_sided = model.fit(
        "lipschitz", slopes=res.inference.method.slopes, alternative="greater"
    ).inference
    assert_allclose(one_sided.pvalue_at(one_sided.interval(0.1)[0]), 0.1)


def test_all_includes_it_only_with_slopes():
    res, options = fit(DATA), {"rng": 0, "n_resamples": 19}
    assert "lipschitz" not in res.compare(**options).index
    assert res.compare(slopes=1, **options).loc["lipschitz", "target"] == "sample"


def test_refusals():
    model = fit(DATA).model
    for slopes, message in ((None, "needs slopes="), (-1, "negative"), ({"aa": 1}, "mean 'a'")):
        with pytest.raises(OptionError, match=message):
            model.fit("lipschitz", slopes=slopes)
    for options, message in (
        ({"bias_model": LinearRegression()}, "regressor of your own"),
        ({"exact": "g", "bias_adjust": True}, "across strata"),
    ):
        with pytest.raises(NotApplicableError, match=message):
            fit(DATA, **options).model.fit("lipschitz", slopes=1)
