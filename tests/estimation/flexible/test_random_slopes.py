"""The strata's random slopes, against the dense hat matrix of their ridge regression."""

import numpy as np
from numpy.testing import assert_allclose

from te_match.estimation.flexible.random_slopes import RandomSlopes


def test_leverage_is_the_share_of_a_shock_to_a_cluster_that_the_slopes_fit():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((2, 60))
    strata = rng.integers(3, size=60)
    clusters = rng.integers(7, size=60)
    weights = rng.random(60)
    counts = 1.0 * rng.integers(1, 4, 60)
    mass = weights * counts
    blocks = [z.T * (strata == stratum)[:, None] for stratum in range(3)]
    inverses = np.linalg.inv([block.T * mass @ block + np.eye(2) for block in blocks])

    design = np.hstack(blocks)
    hat = design @ np.linalg.solve(design.T * mass @ design + np.eye(6), design.T * mass)
    expected = []
    for cluster in clusters:
        shock = clusters == cluster
        expected.append(np.average(hat @ shock, weights=mass * shock))
    assert_allclose(RandomSlopes(z, strata, weights, counts, inverses).leverage(clusters), expected)
