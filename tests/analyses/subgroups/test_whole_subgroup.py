"""A subgroup that holds everyone equals the whole, over random options and small samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchError, MatchPanel
from tests.analyses.survival.plain import patients
from tests.helpers import MODELS, ignores_doubts

pytestmark = ignores_doubts

N_DESIGNS = 6
STATISTICS = {
    "mean": lambda design, method: design.with_outcome("y").fit(method),
    "0/1": lambda design, method: design.with_outcome("e").fit(method),
    "rate": lambda design, method: design.with_outcome("e", exposure="t").fit(method),
    "risk": lambda design, method: design.survival("t", "e").risk(2, method),
    "restricted mean": lambda design, method: design.survival("t", "e").restricted_mean(3, method),
    "median": lambda design, method: design.survival("t", "e").median(method),
    "hazard ratio": lambda design, method: design.survival("t", "e").log_hazard_ratio(method),
}


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_options(rng):
    return (
        one_of(rng, {}, {"n_neighbors": 3}, {"caliper": 1.0}, {"replace": False, "rng": 0})
        | one_of(rng, {}, {"bias_adjust": True}, {"bias_model": "flexible"})
        | one_of(rng, {}, {}, {"metric": "propensity"})
        | one_of(rng, {}, {"exact": "g"})
        | one_of(rng, {}, {}, {"freq_weights": "k"}, {"sampling_weights": "w"})
    )


def random_panel(rng):
    n_units = rng.integers(30, 60)
    unit, time = np.divmod(np.arange(8 * n_units), 8)
    first = rng.choice([3, 4, 5, 6, 99, 99, 99], n_units)[unit]
    a, b, noise = rng.normal(size=(3, len(unit)))
    return pd.DataFrame(
        {
            "unit": unit,
            "time": time,
            "d": 1 * (time >= first),
            "a": a,
            "b": b,
            "y": a + noise + (time >= first),
            "g": unit % 2,
            "k": 1 + unit % 3,
            "w": rng.uniform(0.5, 2, n_units)[unit],
            "everyone": 1,
        }
    )


def assert_equal_to_the_whole(res, about):
    level = res.subgroups("everyone")
    assert_allclose(level.params, res.params, rtol=1e-7, atol=1e-10, err_msg=about)
    assert_allclose(level.df, res.df, rtol=1e-7, err_msg=about)
    assert_allclose(level.bse, res.bse, rtol=1e-7, err_msg=about)


@pytest.mark.parametrize("method", ["ai", "sandwich"])
@pytest.mark.parametrize("statistic", STATISTICS)
def test_in_a_cross_section(statistic, method):
    n_compared = 0
    for seed in range(N_DESIGNS):
        rng = np.random.default_rng([seed, list(STATISTICS).index(statistic)])
        data = patients(rng.integers(60, 200), seed).assign(
            everyone=1, place=lambda f: f.index // 4
        )
        options = random_options(rng)
        if method == "sandwich":
            options |= one_of(rng, {}, {"cluster": "place"})
        elif "metric" in options:
            # A level's error takes the score as known, as its summary says, so this one is given.
            del options["metric"]
            options["score"] = 1 / (1 + np.exp(-data["a"]))
        estimand = "ATET" if "replace" in options else one_of(rng, *MODELS)
        try:
            design = MODELS[estimand].from_formula("~ d | a + b", data, **options)
            res = STATISTICS[statistic](design, method)
        except MatchError:
            continue
        assert_equal_to_the_whole(res, f"{seed} {estimand} {list(options)}")
        n_compared += 1
    assert n_compared >= N_DESIGNS / 2


@pytest.mark.parametrize("seed", range(N_DESIGNS))
def test_in_a_panel(seed):
    rng = np.random.default_rng(seed)
    data = random_panel(rng)
    options = random_options(rng) | {"balanced": one_of(rng, True, False)}
    options.pop("replace", None)
    options.pop("rng", None)
    formula = one_of(rng, "y ~ d | a + b", "y ~ d | a")
    model = MatchPanel.from_formula(
        formula, data, unit="unit", time="time", leads=[-2, 0, 1, 2], **options
    )
    effects = model.fit()
    assert_equal_to_the_whole(effects, str(options))
    assert_equal_to_the_whole(effects.average(), f"the average, {options}")
