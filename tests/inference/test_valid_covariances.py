"""Every covariance matrix is valid, over random options and small samples."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET, MatchError, MatchPanel, joint, pool
from te_match.estimation.estimate import DIFFERENCE
from te_match.inference.joint_distribution import covariance_with_errors
from te_match.results.internals import estimate_of
from tests.helpers import FORMULA, MODELS, ignores_doubts, simulated

pytestmark = ignores_doubts

N_CASES = 24
DESIGNS = [
    {},
    {"bias_adjust": True},
    {"metric": "propensity"},
    {"exact": "stratum"},
    {"replace": False, "n_neighbors": 1},
    {"preset": "recommended"},
]
WEIGHTS = [{}, {}, {"freq_weights": "w"}, {"sampling_weights": "w"}]
CLUSTERS = [{}, {"cluster": "site"}, {"cluster": "site", "survey_strata": "stratum"}]


def assert_valid(res):
    """Symmetric and positive semi-definite, with the squared errors on its diagonal."""
    covariance = res.cov_params().to_numpy()
    errors = res.bse.to_numpy()
    assert_allclose(np.diag(covariance), errors**2, rtol=1e-9, atol=1e-25)
    has_error = ~np.isnan(errors)
    scale = np.where(errors > 1e-12, errors, 1)[has_error]
    scaled = covariance[np.ix_(has_error, has_error)] / np.outer(scale, scale)
    assert np.isfinite(scaled).all()
    assert_allclose(scaled, scaled.T, atol=1e-9)
    assert (np.linalg.eigvalsh(scaled) > -1e-8).all()


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_fitter(rng):
    """A small sample, and a function that fits any such sample with options drawn at random."""
    data = simulated(pick(rng, [20, 30, 45, 59, 120]), rng.integers(10**6), rng.random() < 0.3)
    data["event"] = 1 * (data["y"] > data["y"].median())
    data["site"] = rng.integers(10, 22, len(data))
    data["stratum"] = data["site"] % 2
    data["rare"] = 1 * (rng.random(len(data)) < 0.2)
    model = MODELS[pick(rng, list(MODELS))]
    options = {"n_neighbors": int(rng.integers(1, 5))} | pick(rng, DESIGNS) | pick(rng, WEIGHTS)
    inference = pick(rng, ["ai", "sandwich"])
    method_options = {"conditional": bool(rng.random() < 0.3)}
    if inference == "sandwich":
        options |= pick(rng, CLUSTERS)
    elif rng.random() < 0.2:
        method_options["homoskedastic"] = True

    def fitted(frame, outcome="y"):
        formula = f"{outcome} ~ d | a + b"
        return model.from_formula(formula, frame, **options).fit(inference, **method_options)

    return data, fitted


def pooled_subgroups(data, fitted):
    noises = np.random.default_rng(0).normal(scale=0.2, size=(2, len(data)))
    return pool(fitted(data.assign(a=data["a"] + noise)) for noise in noises).subgroups("g")


ANALYSES = {
    "subgroups": lambda data, fitted: fitted(data).subgroups("g"),
    "a rare level": lambda data, fitted: fitted(data, "event").subgroups("rare"),
    "several subgroups": lambda data, fitted: fitted(data).subgroups(["g", "rare"]),
    "quantiles": lambda data, fitted: fitted(data).quantiles([0.3, 0.5, 0.7]),
    "joint": lambda data, fitted: joint({name: fitted(data, name) for name in ("y", "event")}),
    "joint subgroups": lambda data, fitted: joint(
        {name: fitted(data, name).subgroups("g") for name in ("y", "event")}
    ),
    "pooled": pooled_subgroups,
}


@pytest.mark.parametrize("name", ANALYSES)
def test_cross_sections(name):
    n_checked = 0
    for case in range(N_CASES):
        rng = np.random.default_rng([list(ANALYSES).index(name), case])
        # Some options do not go together, and some samples are too small for them.
        with suppress(MatchError):
            assert_valid(ANALYSES[name](*random_fitter(rng)))
            n_checked += 1
    assert n_checked >= N_CASES / 3


def random_event_study(rng):
    n_units = pick(rng, [10, 16, 40])
    unit, time = np.divmod(np.arange(6 * n_units), 6)
    start = rng.choice([2, 3, 4, 99], n_units, p=[0.15, 0.15, 0.1, 0.6])
    data = pd.DataFrame({"unit": unit, "time": time, "d": 1 * (time >= start[unit])})
    data["x"] = rng.standard_normal(len(data))
    data["y"] = data["x"] + data["d"] + rng.standard_normal(len(data))
    data["g"] = unit % 2
    data["w"] = 1 + unit % 3
    has_covariate = rng.random() < 0.7
    options = pick(rng, DESIGNS[:3] + DESIGNS[-1:]) if has_covariate else {}
    return MatchPanel.from_formula(
        "y ~ d | x" if has_covariate else "y ~ d | 1",
        data.sample(frac=pick(rng, [1, 0.95]), random_state=0),
        unit="unit",
        time="time",
        leads=range(-2, 2),
        balanced=bool(rng.random() < 0.5),
        **options | pick(rng, WEIGHTS),
    ).fit("sandwich", conditional=bool(rng.random() < 0.3))


def test_panels():
    n_checked = 0
    for case in range(N_CASES // 2):
        with suppress(MatchError):
            effects = random_event_study(np.random.default_rng(case))
            assert_valid(effects)
            assert_valid(effects.subgroups("g"))
            assert_valid(effects.average().subgroups("g"))
            n_checked += 1
    assert n_checked >= N_CASES / 6


def test_two_levels_of_two_units_that_share_their_one_match():
    """All four treated units use the control at 0, whose s² is var(0, 3, -3) = 9.

    A level's variance is (Σ (e - mean)² + 9 (2² - 2)) / 2², which is under the 9 that the shared
    control's term gives as their covariance.
    """
    data = pd.DataFrame(
        {
            "y": [1, 2, 4, 6, 0, 3, -3],
            "d": [1, 1, 1, 1, 0, 0, 0],
            "x": [0.1, 0.2, 0.3, 0.4, 0, 5, 6],
            "g": [0, 0, 1, 1, 0, 0, 0],
        }
    )
    levels = MatchATET.from_formula("y ~ d | x", data).fit("ai").subgroups("g")
    variances = np.array([0.5 + 18, 2 + 18]) / 4
    # Each level's two treated units add s² / 2 to the shared 9, in the terms' own variance.
    own_noise = np.array([np.var([1, 2, 4], ddof=1), np.var([2, 4, 6], ddof=1)]) / 2
    correlation = 9 / np.sqrt(np.prod(9 + own_noise))
    covariance = correlation * np.sqrt(variances.prod())
    assert_allclose(levels.bse**2, variances)
    assert_allclose(levels.cov_params().iloc[0, 1], covariance)
    assert_allclose(levels.t_test([1, -1]).sd.item() ** 2, variances.sum() - 2 * covariance)


def test_covariances_stay_as_they_are_where_they_are_valid():
    products = np.array([[4.0, 1, 1], [1, 4, 1], [1, 1, 4]])
    found = covariance_with_errors(products, np.array([1.5, np.nan, 3]))
    assert_allclose(found, [[2.25, np.nan, 1], [np.nan] * 3, [1, np.nan, 9]])


@pytest.mark.parametrize("model", MODELS.values())
@pytest.mark.parametrize("options", [{}, {"conditional": True}, {"homoskedastic": True}])
@pytest.mark.parametrize("slopes", [DIFFERENCE, {True: 0.4, False: -1.7}])
def test_a_level_that_holds_everyone_has_the_wholes_variance_on_any_scale(model, options, slopes):
    res = model.from_formula(FORMULA, simulated(), n_neighbors=2, bias_adjust=True).fit(**options)
    estimate = estimate_of(res.model)
    parts = res.inference.method._linearise(estimate)
    level = parts.influence(slopes, estimate.design.is_focal)
    assert_allclose(level.variance, parts.influence(slopes).variance)
