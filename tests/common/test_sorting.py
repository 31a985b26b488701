"""The quick sort within groups gives exactly numpy's stable order."""

import numpy as np
import pytest

from te_match.common.sorting import order_within_groups

EXTREMES = [0.0, -0.0, 5e-324, -5e-324, 1e308, -1e308, np.inf, -np.inf, 1.0, -1.0]
KINDS = {
    "distinct": lambda rng, n: rng.normal(size=n),
    "repeated": lambda rng, n: rng.integers(-3, 4, n) / 10,
    "apart in the last bits": lambda rng, n: (
        rng.choice([-7.0, 1.0], n) * (1 + rng.integers(50, size=n) * 2.0**-52)
    ),
    "extreme": lambda rng, n: rng.choice(EXTREMES, n),
}


@pytest.mark.parametrize("n_groups", [1, 2, 300, 2**40])
@pytest.mark.parametrize("kind", KINDS)
def test_the_order_is_that_of_lexsort(kind, n_groups):
    rng = np.random.default_rng(0)
    for n_rows in (1, 2, 3, 255, 256, 257, 5000):
        values = KINDS[kind](rng, n_rows)
        group = rng.choice(rng.integers(n_groups, size=20), n_rows)
        given = values.tobytes()
        order, may_repeat = order_within_groups(values, group)
        assert np.array_equal(order, np.lexsort((values, group)))
        ordered = list(zip(group[order], values[order], strict=True))
        assert {i for i in range(1, n_rows) if ordered[i] == ordered[i - 1]} <= set(may_repeat)
        assert values.tobytes() == given
