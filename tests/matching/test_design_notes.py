"""What a design says about merged bins, and about why units went unmatched."""

import numpy as np
import pandas as pd
import pytest

from te_match import AssumptionWarning, MatchATC, MatchATET, UnmatchedWarning
from tests.helpers import ignores_doubts, simulated, words

COSTS = simulated(400).assign(cost=lambda f: (f["a"] - f["a"].quantile(0.79)).clip(lower=0))


def coarsened(data, formula, coarsen):
    return MatchATET.from_formula(formula, data, coarsen=coarsen, n_neighbors="all")


@pytest.mark.parametrize(("rule", "n_bins"), [("q4", 1), ("q10", 3)])
def test_quantile_bins_that_ties_merge_are_counted_truly(rule, n_bins):
    edges = COSTS["cost"].quantile(np.arange(1, int(rule[1:])) / int(rule[1:]))
    assert len(set(np.searchsorted(edges, COSTS["cost"], "right"))) == n_bins
    with pytest.warns(AssumptionWarning, match=f"'cost' merge its {rule[1:]} .* into {n_bins},"):
        model = coarsened(COSTS, "y ~ d | cost", {"cost": rule})
    assert f"cost in {n_bins} quantile bin" in words(model.summary())


@ignores_doubts
def test_every_report_gives_the_bins_that_remain():
    res = coarsened(COSTS, "y ~ d | cost", {"cost": "q4"}).fit()
    for report in (words(res.summary()), res.describe()):
        assert "in 1 quantile bin," in report
        assert "in 4 quantile" not in report


def test_an_edge_just_above_the_common_value_sets_it_apart():
    model = coarsened(COSTS, "~ d | cost", {"cost": [1e-9, 0.5]})
    is_zero = COSTS["cost"] == 0
    pairs = model.matches
    assert (is_zero[pairs["unit"]].to_numpy() == is_zero[pairs["match"]].to_numpy()).all()


def test_merged_subclasses_and_idle_edges_warn_too():
    with pytest.warns(AssumptionWarning, match="Tied values of the propensity score"):
        coarsened(COSTS, "~ d | cost", {"propensity": "q5"})
    with pytest.warns(AssumptionWarning, match="edges for 'cost' leave all units in one bin"):
        model = coarsened(COSTS, "~ d | cost", {"cost": [1000]})
    assert "cut at 1000, which leaves a single bin" in words(model.summary())


def test_bins_that_each_hold_one_value_lose_nothing():
    model = coarsened(COSTS, "~ d | g", {"g": "q10"})
    assert "g in 3 quantile bins" in words(model.summary())


@pytest.mark.parametrize("assignment", ["optimal", "greedy", "rounds"])
def test_units_whose_matches_were_taken_are_told_from_those_with_none(assignment):
    data = pd.DataFrame({"d": [1, 1, 1, 1, 0, 0], "x": [0, 0.1, 0.2, 9, 0, 20]})
    options = {"caliper": 1, "caliper_units": "raw", "assignment": assignment}
    both = "3 of 4 treated units are left out: 2 had eligible matches that were taken .* 1 had no"
    with pytest.warns(UnmatchedWarning, match=both):
        MatchATET.from_formula("~ d | x", data, replace=False, **options)
    with pytest.warns(UnmatchedWarning, match="2 of 3 .* were taken by other units, and are left"):
        MatchATET.from_formula("~ d | x", data.drop(3), replace=False, **options)


@ignores_doubts
@pytest.mark.parametrize("seed", range(12))
def test_those_said_to_have_lost_their_matches_are_those_that_replacement_keeps(seed):
    rng = np.random.default_rng(seed)
    data = simulated(90, seed, ties=seed % 2).assign(family=rng.integers(6, size=90))
    options = {"caliper": 0.6, "n_neighbors": 2, "min_neighbors": int(rng.integers(1, 3))}
    options |= [{}, {"forbid": "family"}, {"exact": "g"}, {"trim": "common"}][seed % 4]
    without = MatchATC.from_formula("~ d | a + b", data, replace=False, **options)
    reusing = MatchATC.from_formula("~ d | a + b", data, **options)
    n_taken = len(without.unmatched) - len(reusing.unmatched)
    assert f"{n_taken} had eligible matches that were taken" in words(without.summary())
