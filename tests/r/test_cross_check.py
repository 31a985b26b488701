from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATE, MatchATET, NotApplicableError
from te_match.r import cross_check, session
from tests.helpers import FORMULA, fit, simulated

live = pytest.mark.usefixtures("live_r")


@live
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    ("formula", "choices"),
    [
        (FORMULA, {}),
        (FORMULA, {"freq_weights": "w", "n_neighbors": 4, "bias_adjust": "a + I(a**2)"}),
        (FORMULA, {"freq_weights": "w", "metric": "propensity", "estimand": "ATE"}),
        (FORMULA, {"metric": "propensity", "link": "probit", "exact": "g", "estimand": "ATC"}),
        (FORMULA, {"metric": [[1, 1], [1, 1]]}),
        ("y ~ d | a + b + I(a + b) + I(0 * a) + C(g)", {"bias_adjust": True}),
        ("y ~ d | I(a + 1e6) + I(b / 1e9)", {"metric": "inverse-variance"}),
        ("y ~ d | I(a / 1e7) + I(b / 1e7)", {"metric": "euclidean"}),
        ("y ~ d | 1", {"exact": ["g", "w"]}),
    ],
)
def test_agreement(ties, formula, choices):
    table = cross_check(fit(simulated(200, ties=ties), formula, **choices))
    assert table["agrees"].all(), table


@live
def test_a_wrong_result_would_be_caught():
    res = fit(simulated())
    right = res._estimate
    pairs = right.design.matches.pairs
    wrong = replace(right.design.matches, pairs=pairs._replace(target=pairs.target[::-1]))
    res._estimate = replace(
        right,
        design=replace(right.design, matches=wrong),
        value=right.value * (1 + 1e-6),
        effects=2 * right.effects,
    )
    assert not cross_check(res)["agrees"].any()


@live
def test_deliberate_differences_are_named():
    data = simulated(200)
    table = cross_check(fit(data, caliper=0.15))
    assert table["agrees"].tolist() == [True, False, True]
    assert "unmatched" in table.loc["std_error", "note"]
    assert "R lacks" in cross_check(fit(data, inference="wild")).loc["std_error", "note"]


@live
def test_a_unit_alone_in_its_stratum_has_no_variance_in_r():
    y, d = np.array([1, 4, 2, 5, 3, 9, 6.0]), [1, 1, 0, 1, 1, 0, 0]
    table = cross_check(MatchATET(y, d, [0, 1, 2, 0, 1, 0, 1], exact=[0, 0, 0, 1, 1, 1, 1]).fit())
    ours, theirs = table.loc["std_error", ["te_match", "R"]]
    # The lone control is used twice, and borrows the other two's variance of 4.5.
    assert_allclose(ours**2 - theirs**2, 4.5 * (2**2 - 2) / 4**2)
    assert "too few same-arm" in table.loc["std_error", "note"]


@live
def test_names_never_become_r_code():
    name = 'é "); stop("ran'
    data = simulated().rename(columns={"a": name})
    assert cross_check(MatchATE(data["y"], data["d"], data[[name, "b"]]).fit())["agrees"].all()


@pytest.mark.parametrize(
    "choices", [{"replace": False}, {"bias_adjust": True, "bias_sample": "all"}]
)
def test_options_that_r_lacks(choices):
    with pytest.raises(NotApplicableError, match="R's Matching has no"):
        cross_check(fit(simulated(), **choices))


@pytest.mark.parametrize(
    ("r_version", "advice"),
    [
        ((4, 2), "pip install rpy2==3.5.17"),
        ((4, 5), "pip install --upgrade rpy2"),
        (None, "R was not found"),
    ],
)
def test_a_mismatch_says_what_to_install(monkeypatch, r_version, advice):
    def fail(name):
        raise RuntimeError("symbol 'R_getVar' not found")

    monkeypatch.setattr(session, "import_module", fail)
    monkeypatch.setattr(session, "_r_version", lambda: r_version)
    with pytest.raises(ImportError, match=advice):
        session.connect.__wrapped__()
