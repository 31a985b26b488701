"""The sandwich's interval for the effect in this sample."""

import numpy as np
import pytest
from scipy.special import expit

from tests.helpers import MODELS, assert_same, fit, ignores_doubts, simulated

pytestmark = ignores_doubts


@pytest.mark.parametrize("estimand", ["ATET", "ATC"])
def test_without_covariates_it_is_the_populations(estimand):
    model = MODELS[estimand].from_formula("y ~ d | one", simulated().assign(one=1))
    assert_same(model.fit("sandwich", conditional=True), model.fit("sandwich"))


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize(
    "options", [{}, {"exact": "g"}, {"sampling_weights": "w", "cluster": "place"}]
)
def test_it_is_the_noise_times_the_weights_however_the_effects_vary(estimand, options):
    """With unit noise and nearly exact matches, the variance given x is Σ weight² / F²."""
    data, rng = simulated(4000), np.random.default_rng(1)
    data["d"] = 1 * (rng.random(4000) < expit(data["a"] / 2))
    data["y"] = data["a"] + data["d"] * (4 * data["a"] + 2 * data["b"] ** 2) + rng.normal(size=4000)
    data["place"] = np.arange(4000) % 800
    population = fit(
        data,
        inference="sandwich",
        estimand=estimand,
        n_neighbors=2,
        bias_model="flexible",
        **options,
    )
    res = population.model.fit("sandwich", conditional=True)
    exact = np.linalg.norm(res.weights) / len(res.effects)
    assert res.bse.item() == pytest.approx(exact, rel=0.1)
    assert population.bse.item() > 1.5 * exact
    assert res.params.item() == population.params.item()
    assert "this sample's covariates" in res.inference.hypothesis
