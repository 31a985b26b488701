"""The main methods of a pooled fit, when the imputations differ in their best bootstrap."""

import numpy as np
from numpy.testing import assert_allclose

from te_match import pool
from tests.helpers import fit, ignores_doubts, simulated


@ignores_doubts
def test_a_method_that_all_imputations_share_is_still_pooled_by_rubins_rules():
    data = simulated(60)
    copies = [data, data.assign(a=data["a"].round())]
    fits = [fit(copy, "y ~ d | a", "sandwich", n_neighbors=4) for copy in copies]
    compared = pool(fits).compare("main", n_resamples=19, rng=0)
    within = np.mean([res.bse.item() ** 2 for res in fits])
    between = np.var([res.params.item() for res in fits], ddof=1)
    assert_allclose(compared.loc["sandwich", "std_err"], np.sqrt(within + 1.5 * between))
    assert compared["std_err"].notna().all()
