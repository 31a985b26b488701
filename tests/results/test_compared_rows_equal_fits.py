"""Each method's rows in ``compare()`` are those of a fit by that method with the same seed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET, pool
from tests.analyses.panel.test_subset import DATA, panel
from tests.helpers import fit, ignores_doubts, simulated

pytestmark = ignores_doubts

SEEDED = {"rng": 7}
METHODS = {"sandwich": {}, "wild": SEEDED, "permutation-t": SEEDED}


def assert_rows_are(rows, fits):
    shown = rows[["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]].to_numpy(float)
    expected = [np.column_stack([f.params, f.bse, f.pvalues, f.conf_int()]) for f in fits]
    assert np.isfinite(rows["pvalue"]).all()
    assert_allclose(shown, np.vstack(expected), rtol=1e-9)


@pytest.mark.parametrize("bias_adjust", [False, True])
@pytest.mark.parametrize("method", [*METHODS, "ai", "weighted", "bayesian"])
def test_a_survival_analysis(method, bias_adjust):
    data = simulated()
    data["time"] = np.random.default_rng(1).exponential(size=len(data))
    data["event"] = data.index % 4 > 0
    model = MatchATET.from_formula("~ d | a + b", data, bias_adjust=bias_adjust)
    survival = model.survival("time", "event")
    assert survival.params.index[0] == "survival at 1"
    options = {} if method in ("ai", "sandwich") else SEEDED
    fits = [
        survival.at(1, method, on_curve=True, **options),
        survival.restricted_mean(1, method, on_curve=True, **options),
        survival.log_hazard_ratio(method, **options),
    ]
    compared = survival.compare([*METHODS, "ai", "weighted", "bayesian"], **SEEDED)
    assert_rows_are(compared.xs(method, level="method"), fits)


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_the_subgroups_of_a_panels_average(method, balanced):
    model = panel(DATA, balanced=balanced)
    compared = model.fit().average().subgroups("side").compare(list(METHODS), **SEEDED)
    fitted = model.fit(method, **METHODS[method]).average().subgroups("side")
    assert_rows_are(compared.xs(method, level="method"), [fitted])


def test_methods_may_come_from_an_iterator():
    levels = MatchATET.from_formula("y ~ d | a", simulated()).fit("sandwich").subgroups("g")
    compared = levels.compare(iter(["ai", "sandwich"]))
    assert list(compared.index) == [(g, name) for g in range(3) for name in ("ai", "sandwich")]


def test_all_methods_include_those_that_refuse():
    model = MatchATET.from_formula("y ~ d | a", simulated())
    compared = model.fit("sandwich").subgroups("g").compare("all", **SEEDED)
    assert_rows_are(compared.xs("ai", level="method"), [model.fit("ai").subgroups("g")])
    assert compared.xs("efron", level="method")["pvalue"].isna().all()


def test_a_method_that_refuses_an_imputation_has_no_pooled_row():
    fits = [fit(simulated().eval(f"y = y + {k} * a"), sampling_weights="w") for k in range(2)]
    compared = pool(fits).compare(["ai", "efron"])
    assert_rows_are(compared.loc[["ai"]], [pool(fits)])
    assert np.isnan(compared.loc["efron", "pvalue"])
