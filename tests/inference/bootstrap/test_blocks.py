import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET, NotApplicableError
from te_match.simulation import DeLunaDesign, monte_carlo
from tests import brute_force
from tests.helpers import FORMULA, assert_same, fit, ignores_doubts, simulated


@ignores_doubts
@pytest.mark.parametrize("block_size", [None, 4])
@pytest.mark.parametrize("exact", [None, "g"])
def test_variances_equal_the_closed_forms(block_size, exact):
    data = simulated(400)
    plain = brute_force.match(data["y"], data["d"], data["a"], exact=data["g"] if exact else None)
    effects = plain.effects[np.lexsort((plain.x[plain.focal, 0], plain.strata[plain.focal]))]
    largest = max(plain.d[members].sum() for members in brute_force.components(plain))
    n = len(effects)
    b = block_size or math.ceil(1.5 * largest)
    sums = np.array([sum(effects[(j + i) % n] for i in range(b)) for j in range(n)])
    expected = {
        "block": b / n * np.sum((sums / b - plain.estimate) ** 2),
        "block-difference": sum((sums[j] - sums[(j + 2 * b) % n]) ** 2 for j in range(n))
        / (2 * b * n),
    }
    model = MatchATET.from_formula("y ~ d | a", data, exact=exact)
    for name, variance in expected.items():
        error = math.sqrt(variance / n)
        res = model.fit(name, block_size=block_size, n_resamples=20_000, rng=0)
        assert res.inference.tuning["block_size"] == b
        assert_allclose(res.bse, error)
        assert_allclose(res.inference.draws.std(), error, rtol=0.02)
        assert abs(res.inference.draws.mean()) < 0.03 * error
        normal = model.fit(name, block_size=block_size, interval="normal")
        assert_allclose(
            normal.conf_int().iloc[0],
            plain.estimate + np.array([-1, 1]) * 1.959964 * error,
            rtol=1e-6,
        )


@ignores_doubts
def test_equal_values_are_ordered_neither_by_row_nor_by_outcome():
    rng = np.random.default_rng(0)
    data = simulated(6000).assign(a=rng.integers(3, size=6000), y=rng.normal(size=6000))
    res, shuffled = (
        MatchATET.from_formula("y ~ d | a", frame).fit("block", block_size=10, interval="normal")
        for frame in (data.sort_values("y"), data.sample(frac=1, random_state=0))
    )
    assert_same(res, shuffled)
    # Sorted by outcome, blocks of 10 would give about three times this.
    assert_allclose(res.bse, res.effects.sem(), rtol=0.15)


def test_only_plain_blocks_overstate_the_variance_of_varying_effects():
    design = DeLunaDesign("3b", 500)
    truth = (fit(design.sample(0), design.formula).weights ** 2).sum() / 500**2
    found = monte_carlo(
        design, MatchATET, ["block", "block-difference"], 60, interval="normal", rng=0
    )
    assert found.loc["block", "mean_variance"] > 1.5 * truth
    assert_allclose(found.loc["block-difference", "mean_variance"], truth, rtol=0.15)


def test_refusals_say_what_to_use():
    data = simulated(400)
    with pytest.raises(NotApplicableError, match="metric='propensity' or metric='prognostic'"):
        fit(data, FORMULA, "block")
    assert fit(data, FORMULA, "block", metric="prognostic").bse.iloc[0] > 0
    with pytest.raises(NotApplicableError, match="three blocks"):
        MatchATET.from_formula("y ~ d | a", data).fit("block", block_size=data["d"].sum() // 3 + 1)
