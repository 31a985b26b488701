"""Rosenbaum's bounds for one treated unit, which has no sandwich variance to compare with."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

from te_match import MatchATET
from tests.helpers import ignores_doubts


@ignores_doubts
def test_without_hidden_bias_the_pvalue_is_the_normal_one_for_a_shuffled_set():
    data = pd.DataFrame({"d": [1, 0, 0, 0], "x": [0, 1, 2, 9], "y": [5.0, 1, 2, 3]})
    res = MatchATET.from_formula("y ~ d | x", data, n_neighbors=2).fit("permutation")
    in_set = np.array([5, 1, 2])
    z = (5 - in_set.mean()) / in_set.std()
    assert_allclose(res.sensitivity([1])["pvalue"], 2 * stats.norm.sf(z))
