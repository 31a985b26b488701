"""Optimal and greedy matching without replacement, through the public models."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from te_match import DataError, MatchATET, OptionError, UnmatchedWarning
from te_match.common import progress
from te_match.matching.design_notes import TiesBroken
from te_match.matching.search import reservoir as search
from te_match.matching.search import unused
from tests import brute_force
from tests.helpers import assert_same, fit, ignores_doubts, numbers, share_matrix, simulated
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts

ASSIGNMENTS = ["optimal", "greedy"]


def pairs_by(assignment):
    return {"replace": False, "assignment": assignment}


def labelled_pairs(res):
    return set(zip(res.matches["unit"], res.matches["match"], strict=True))


def costs_of(data, columns, exact=None, caliper=np.inf):
    """Distances from treated rows to all rows; infinite where a match is not allowed."""
    x = data[columns].to_numpy()
    costs = np.sqrt(brute_force.squared_distances(x, brute_force.metric_matrix(x, "mahalanobis")))
    costs[(np.abs(x[:, None] - x) > caliper * x.std(axis=0, ddof=1)).any(axis=2)] = np.inf
    if exact:
        costs[data[exact].to_numpy()[:, None] != data[exact].to_numpy()] = np.inf
    costs[:, data["d"] == 1] = np.inf
    return costs[data["d"] == 1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize(
    ("n_neighbors", "limits"),
    [(1, {}), (2, {}), (1, {"caliper": 0.15}), (1, {"exact": "g", "caliper": 0.8})],
)
def test_optimal_equals_the_dense_optimum(seed, ties, columns, n_neighbors, limits):
    data = simulated(500, seed, ties, share=0.45 if n_neighbors == 1 else 0.27)
    res = fit(
        data, "y ~ d | " + "+".join(columns), replace=False, n_neighbors=n_neighbors, **limits
    )
    costs = np.minimum(costs_of(data, columns, **limits), 1e5).repeat(n_neighbors, axis=0)
    best = costs[linear_sum_assignment(costs)]
    assert res.matches["match"].is_unique
    assert len(res.matches) == np.sum(best < 1e5)
    assert_allclose(res.matches["distance"].sum(), best[best < 1e5].sum(), atol=1e-6)


@pytest.mark.parametrize("n_neighbors", [1, 2])
@pytest.mark.parametrize("limits", [{}, {"exact": "g", "caliper": 0.6}])
def test_greedy_equals_a_plain_loop(monkeypatch, n_neighbors, limits):
    monkeypatch.setattr(unused, "_LIST_ENTRIES", 100)
    data = simulated(400, share=0.45 if n_neighbors == 1 else 0.27)
    res = fit(data, replace=False, assignment="greedy", n_neighbors=n_neighbors, **limits)
    costs = costs_of(data, ["a", "b"], **limits)
    expected = np.zeros((400, 400))
    for turn in np.argsort(costs.min(axis=1)):
        picks = np.argsort(costs[turn])[:n_neighbors]
        if np.isfinite(costs[turn, picks]).all():
            expected[np.flatnonzero(data["d"])[turn], picks] = 1 / n_neighbors
            costs[:, picks] = np.inf
    assert_allclose(share_matrix(res, 400), expected)


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
def test_every_matched_unit_has_a_full_admissible_set(assignment):
    data = simulated(400, share=0.27)
    with pytest.warns(UnmatchedWarning):
        res = fit(data, replace=False, assignment=assignment, n_neighbors=2, caliper=0.4, exact="g")
    shares = share_matrix(res, 400)
    assert set(shares[shares > 0]) == {0.5}
    assert res.matches["match"].is_unique
    assert np.isfinite(costs_of(data, ["a", "b"], "g", 0.4)[shares[data["d"] == 1] > 0]).all()


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
@pytest.mark.parametrize("formula", ["y ~ d | a", "y ~ d | a + b"])
@pytest.mark.parametrize("ties", [False, True])
def test_row_order_units_counts_and_mirroring_change_nothing(assignment, formula, ties):
    data = simulated(300, ties=ties)
    choices = pairs_by(assignment)
    res = fit(data, formula, **choices)
    shuffled = fit(data.sample(frac=1, random_state=0), formula, **choices)
    assert labelled_pairs(shuffled) == labelled_pairs(res)
    assert_same(res, fit(data.assign(a=data["a"] * 37 + 5, y=data["y"] + 9), formula, **choices))
    weighted = fit(data, formula, freq_weights="w", **choices)
    assert_same(weighted, fit(data.loc[data.index.repeat(data["w"])], formula, **choices))
    assert weighted.weights.index.equals(data.index)
    mirrored = fit(data.assign(d=1 - data["d"]), formula, estimand="ATC", **choices)
    assert_allclose(numbers(mirrored), numbers(res) * [-1, 1])


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
def test_ties_do_not_favour_high_or_low_outcomes(assignment):
    rng = np.random.default_rng(0)
    d = np.repeat([1, 0], [3, 9])
    x = np.arange(12) % 3
    estimates = [
        MatchATET(100 * x + rng.normal(size=12) * (1 - d), d, x, **pairs_by(assignment))
        .fit()
        .params.iloc[0]
        for _ in range(200)
    ]
    assert abs(np.mean(estimates)) < 4 / np.sqrt(3 * 200)


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
def test_a_far_off_control_changes_no_match(assignment):
    data = simulated(1000)
    choices = pairs_by(assignment) | {"metric": "euclidean"}
    stray = data.index == data.index[data["d"] == 0][0]
    near, far = (
        fit(data.assign(a=data["a"].mask(stray, value)), "y ~ d | a", **choices)
        for value in (50, 99999999)
    )
    assert labelled_pairs(far) == labelled_pairs(near)


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
def test_row_order_is_no_matter_with_a_caliper_on_a_column_of_no_weight(assignment):
    data = simulated(300, ties=True)
    choices = pairs_by(assignment) | {"metric": np.diag([1, 0]), "caliper": {"b": 1}}
    shuffled = fit(data.sample(frac=1, random_state=0), **choices)
    assert labelled_pairs(shuffled) == labelled_pairs(fit(data, **choices))


@pytest.mark.parametrize("n_neighbors", [1, 2])
def test_errors_are_clustered_on_the_matched_set(n_neighbors):
    data = simulated(300, share=0.25)
    res = fit(data, replace=False, n_neighbors=n_neighbors)
    matched = res.matched_data()
    sets = matched.index.to_series().replace(dict(res.matches[["match", "unit"]].to_numpy()))
    expected = smf.wls("y ~ d", matched, weights=matched["weight"]).fit(
        cov_type="cluster", cov_kwds={"groups": sets, "use_correction": False}
    )
    assert_allclose(
        [res.params.iloc[0], res.bse.iloc[0]], [expected.params["d"], expected.bse["d"]]
    )


def test_a_choice_among_identical_units_is_noted():
    assert not note_of(fit(simulated(300, ties=True), replace=False), TiesBroken).by_row_order
    assert not notes_of(fit(simulated(300), replace=False), TiesBroken)


def test_refusals():
    data = simulated()
    with pytest.raises(DataError, match=r"only \d+ controls. Use replace=True"):
        fit(data, replace=False, n_neighbors=3)
    with pytest.raises(OptionError, match="not MatchATE"):
        fit(data, estimand="ATE", replace=False)


@pytest.mark.parametrize("assignment", ASSIGNMENTS)
def test_ties_are_broken_alike_for_any_coding_and_outcome(assignment):
    data = simulated(300, ties=True)
    choices = pairs_by(assignment)
    res = fit(data, "y ~ d | a + C(g)", **choices)
    assert_same(res, fit(data, "y ~ d | C(g, Treatment(2)) + I(-a)", **choices))
    assert labelled_pairs(fit(data, "b ~ d | a + C(g)", **choices)) == labelled_pairs(res)


@pytest.mark.parametrize("formula", ["y ~ d | a", "y ~ d | a + b"])
@pytest.mark.parametrize(
    ("assignment", "label"), [("optimal", "Matching optimally"), ("greedy", "Matching")]
)
def test_slow_matching_shows_one_bar_at_a_time(monkeypatch, formula, assignment, label):
    shown = []
    is_open = []

    class Bar:
        def __init__(self, desc, **_):
            assert not is_open
            is_open.append(desc)
            shown.append(desc)

        def update(self, steps):
            assert steps >= 0

        def close(self):
            is_open.pop()

    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_bar_type", lambda: Bar)
    monkeypatch.setattr(search, "_CANDIDATES_AT_ONCE", 200)
    fit(simulated(1000), formula, replace=False, assignment=assignment)
    assert label in shown
    assert ("Searching" in shown) == (assignment == "greedy")
    assert not is_open
