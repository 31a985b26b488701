"""Optimal matching, against scipy's dense assignment."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from te_match import LimitError
from te_match.matching.search.greedy import match_greedily
from te_match.matching.search.optimal import match_optimally, shortlist, space, transport
from tests.helpers import fit, ignores_doubts, simulated
from tests.matching.search.problems import cells_of, links, random_problem


def dense_optimum(costs, needed):
    """The units served, the slots filled and the total distance, in that order of priority."""
    slots = costs.repeat(needed, axis=0)
    first = np.arange(len(slots)) % needed == 0
    prize = 1e4 * (1 + first[:, None])
    rows, columns = linear_sum_assignment(np.where(np.isfinite(slots), slots - prize, 0))
    filled = np.isfinite(slots[rows, columns])
    return first[rows[filled]].sum(), filled.sum(), slots[rows, columns][filled].sum()


def checked_optimal_pairs(problem, arm, needed, least):
    """The optimal pairs, once what must always hold is seen to."""
    pairs = match_optimally(problem.cells, arm, needed, problem.priorities, least=least)
    assert len({match for _, match in links(pairs)}) == len(pairs.target)
    assert (problem.treated[pairs.source] == arm).all()
    assert_allclose(pairs.distance, problem.costs[pairs.source, pairs.target])
    assert set(np.bincount(pairs.source)) <= {0, *range(least, needed + 1)}
    used = np.isin(np.arange(len(problem.priorities)), np.r_[pairs.source, pairs.target])
    identical = problem.cells.of_row[:, None] == problem.cells.of_row
    passed_over = problem.priorities[:, None] < problem.priorities
    assert not (identical & passed_over)[~used][:, used].any()
    return pairs


def assert_optimal(problem, arm, needed):
    """The units served, the slots filled and the total distance are the dense optimum's."""
    pairs = checked_optimal_pairs(problem, arm, needed, 1)
    found = len(set(pairs.source)), len(pairs.source), pairs.distance.sum()
    expected = dense_optimum(problem.costs[problem.treated == arm], needed)
    assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.fixture
def short_lists(monkeypatch):
    """Make small problems take the paths of large ones."""
    monkeypatch.setattr(shortlist, "_SPARE_NEIGHBORS", -1)
    monkeypatch.setattr(transport, "_RECEIVER_GROUPS", 2)
    monkeypatch.setattr(transport, "_COSTS_AT_ONCE", 100)
    monkeypatch.setattr(transport, "_PHASES_BEFORE_COARSENING", 3)


@pytest.mark.parametrize("needed", [1, 2, 3])
def test_most_units_then_most_slots_then_least_distance(needed):
    for seed in range(100):
        assert_optimal(random_problem(seed), bool(seed % 2), needed)


@pytest.mark.parametrize("needed", [1, 2, 3])
def test_longer_lines(needed):
    for seed in range(60):
        assert_optimal(random_problem(seed, 300, dimensions=1, other_caliper=False), True, needed)


@pytest.mark.parametrize(("needed", "many_receivers"), [(1, 10), (2, 10), (1, 1000), (2, 1000)])
def test_links_beyond_the_lists_are_found(monkeypatch, short_lists, needed, many_receivers):
    monkeypatch.setattr(transport, "_MANY_RECEIVERS", many_receivers)
    for seed in range(30):
        assert_optimal(random_problem(seed, 150, dimensions=2), bool(seed % 2), needed)


@pytest.mark.parametrize(("needed", "least"), [(2, 2), (3, 2), (3, 3)])
def test_full_sets_are_optimal_among_the_units_kept(needed, least):
    for seed in range(100):
        problem = random_problem(seed)
        pairs = checked_optimal_pairs(problem, True, needed, least)
        dropped = np.setdiff1d(np.flatnonzero(problem.treated), pairs.source)
        leftovers = np.delete(problem.costs[dropped], pairs.target, axis=1)
        assert (np.isfinite(leftovers).sum(axis=1) < least).all()
        slots = problem.costs[np.unique(pairs.source)].repeat(needed, axis=0)
        prize = 1e4 * (1 + (np.arange(len(slots)) % needed < least))[:, None]
        best = slots[linear_sum_assignment(np.where(np.isfinite(slots), slots - prize, 0))]
        best = best[np.isfinite(best)]
        assert len(pairs.source) == len(best)
        assert_allclose(pairs.distance.sum(), best.sum(), rtol=0, atol=1e-7)


def test_a_heap_of_identical_units_spills_over_its_neighbours():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    treated = rng.random(1500) < 0.1
    x[:400] = 0
    treated[:400] = np.arange(400) < 350
    pairs = match_optimally(cells_of(x, treated), True, 1, rng.permutation(1500))
    costs = np.linalg.norm(x[treated, None] - x[~treated], axis=2)
    assert_allclose(pairs.distance.sum(), costs[linear_sum_assignment(costs)].sum(), rtol=1e-10)


@pytest.mark.parametrize(("needed", "least"), [(1, 1), (2, 1), (2, 2)])
def test_the_choice_among_optima_ignores_row_order_units_and_sign(needed, least):
    for seed in range(60):
        problem = random_problem(seed)
        recoded = random_problem(seed, scale=-37.3, offset=11.1)
        shuffled = random_problem(seed, shuffled=True)
        expected = links(checked_optimal_pairs(problem, True, needed, least))
        assert links(checked_optimal_pairs(recoded, True, needed, least)) == expected
        row_of_priority = np.argsort(problem.priorities)[shuffled.priorities]
        found = links(checked_optimal_pairs(shuffled, True, needed, least))
        assert sorted(tuple(row_of_priority[[*link]]) for link in found) == expected


def test_pairs_on_a_line_do_not_cross():
    x = np.array([[1.0], [0.0], [3.0], [2.0]])
    treated = np.arange(4) < 2
    for tickets in itertools.permutations(range(4)):
        pairs = match_optimally(cells_of(x, treated), True, 1, np.array(tickets))
        assert links(pairs) == [(0, 2), (1, 3)]


@pytest.mark.parametrize("assign", [match_optimally, match_greedily])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_neither_side_wins_the_ties(assign, dimensions):
    # Each treated unit lies midway between two controls of its own.
    values = (10 * np.arange(400)[:, None] + [0, -1, 1]).ravel()
    x = np.outer(values, [0.1, 0.3][:dimensions])
    treated = np.arange(1200) % 3 == 0
    pairs = assign(cells_of(x, treated), True, 1, np.random.default_rng(0).permutation(1200))
    steps = values[pairs.target] - values[pairs.source]
    assert set(steps) == {-1, 1}
    assert abs(steps.mean()) < 4 / np.sqrt(400)


@pytest.mark.parametrize("assign", [match_optimally, match_greedily])
@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("far_arms", [[False], [True], [True, False, False]])
@pytest.mark.parametrize("place", [-1e13, 1e13])
def test_far_off_rows_leave_the_other_pairs_alone(assign, dimensions, far_arms, place):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, dimensions))
    treated = rng.random(300) < 0.4
    far = np.full((len(far_arms), dimensions), place) + np.arange(len(far_arms))[:, None]
    everyone = cells_of(np.r_[x, far], np.r_[treated, far_arms])
    pairs = assign(everyone, True, 1, np.arange(300 + len(far)))
    near = pairs.source < 300
    # A far-off treated unit may take one of the near controls.
    rest = np.setdiff1d(np.arange(300), pairs.target[~near])
    alone = assign(cells_of(x[rest], treated[rest]), True, 1, np.arange(len(rest)))
    assert links(pairs.select(near)) == [(rest[i], rest[j]) for i, j in links(alone)]


def test_a_far_off_control_that_must_be_used_leaves_the_other_pairs_alone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(201, 2))
    treated = np.arange(201) < 120
    x[-1] = 1e13
    pairs = match_optimally(cells_of(x, treated), True, 1, np.arange(201))
    near = pairs.target < 200
    costs = np.linalg.norm(np.delete(x[:120], pairs.source[~near], 0)[:, None] - x[120:200], axis=2)
    assert_allclose(pairs.distance[near].sum(), costs[linear_sum_assignment(costs)].sum(), 1e-10)


@ignores_doubts
@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_LISTED_PAIRS", 5000), ("MAX_CONTESTED_PAIRS", 100_000)]
)
def test_past_a_limit_the_advice_works(monkeypatch, limit, value):
    monkeypatch.setattr(space, limit, value)
    monkeypatch.setattr(space, "_TRIAL_CELLS", 400)
    data = simulated(3000, share=0.45).assign(part=np.arange(3000) % 100)
    with pytest.raises(LimitError, match=r"assignment='greedy'.*match on a score alone") as refusal:
        fit(data, replace=False)
    remedies = [{"assignment": "greedy"}, {"metric": "propensity"}]
    if "exact=" in str(refusal.value):
        remedies.append({"exact": "part"})
    for remedy in remedies:
        assert len(fit(data, replace=False, **remedy).matches) > 1000


def test_many_units_that_do_not_compete_are_inside_the_limit(monkeypatch):
    monkeypatch.setattr(space, "MAX_CONTESTED_PAIRS", 100_000)
    data = simulated(3000, share=0.1)
    assert len(fit(data, replace=False).matches) == data["d"].sum()
