import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from te_match.inference.registry import METHODS, option_names
from tests.helpers import fit, ignores_doubts, simulated


@pytest.fixture(scope="module")
def model():
    return fit(simulated(900, share=0.2), "y ~ d | a", n_neighbors=2).model


@pytest.mark.parametrize(
    "restriction", ["ATET = 0.9", "-ATET = -0.9", "-2 * ATET = -1", "1 = ATET"]
)
def test_a_one_sided_test_takes_the_tail_of_its_own_statistic(model, restriction):
    greater, less = (
        model.fit(alternative=side).t_test(restriction) for side in ("greater", "less")
    )
    assert_allclose(greater.pvalue, stats.norm.sf(greater.tvalue))
    assert_allclose(less.pvalue, stats.norm.cdf(less.tvalue))
    margin = stats.norm.isf(0.1) * greater.sd[0]
    assert_allclose(greater.conf_int(0.1), [[greater.effect[0] - margin, np.inf]])
    assert_allclose(less.conf_int(0.1), [[-np.inf, less.effect[0] + margin]])


@ignores_doubts
@pytest.mark.parametrize("name", METHODS)
def test_a_negated_restriction_is_the_opposite_alternative(model, name):
    options = {"rng": 0, "n_resamples": 49} if "rng" in option_names(METHODS[name]) else {}
    both = model.fit(name, alternative="greater", **options).t_test("-ATET = -1, ATET = 1")
    less = model.fit(name, alternative="less", null=1, **options)
    greater = model.fit(name, alternative="greater", null=1, **options)
    assert_allclose(both.pvalue, [less.pvalues.iloc[0], greater.pvalues.iloc[0]])
    assert_allclose(both.conf_int(), [-less.conf_int().iloc[0, ::-1], greater.conf_int().iloc[0]])
