"""Genetic weights, bins and forbidden pairs, repeated by R's Matching."""

import numpy as np
import pytest

from te_match import NotApplicableError
from te_match.r import cross_check
from tests.helpers import fit, ignores_doubts, simulated

pytestmark = ignores_doubts


@pytest.mark.usefixtures("live_r")
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"metric": "genetic"},
        {"metric": "genetic", "n_neighbors": 3, "estimand": "ATE", "bias_adjust": True},
        {"metric": "genetic", "exact": "g", "freq_weights": "w"},
        {"coarsen": {"a": "q3"}},
        {"coarsen": {"a": 3, "b": [0]}, "n_neighbors": "all"},
        {"coarsen": {"propensity": "q4"}, "n_neighbors": "all", "estimand": "ATE"},
        {"forbid": "home"},
        {"forbid": "home", "estimand": "ATE", "n_neighbors": 2, "trim": "common"},
        {"forbid": "home", "replace": False, "assignment": "greedy"},
    ],
)
def test_r_finds_the_same_matches(ties, options):
    data = simulated(200, ties=ties).assign(home=lambda data: np.round(2 * data["a"]))
    table = cross_check(fit(data, **options))
    assert table["agrees"][["estimate", "pairs"]].all(), table
    assert table["agrees"]["std_error"] or table["note"]["std_error"].startswith("R "), table
    assert table["agrees"]["std_error"] or options != {"metric": "genetic"}


@pytest.mark.parametrize(
    ("options", "lacking"),
    [
        ({"assignment": "full"}, "full matching"),
        ({"n_neighbors": "all", "caliper": {"a": 1}, "kernel": "normal"}, "kernel"),
    ],
)
def test_what_r_lacks_is_refused(options, lacking):
    with pytest.raises(NotApplicableError, match=f"R's Matching has no {lacking}"):
        cross_check(fit(simulated(), **options))
