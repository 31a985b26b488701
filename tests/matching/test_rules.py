"""Partial sets, radius matching, one of several ties and greedy orders, against plain loops."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import LimitError
from te_match.matching.search import reservoir as search
from te_match.matching.search import unused
from te_match.matching.search.greedy import greedy_order, match_greedily
from te_match.matching.search.points import Pairs
from te_match.matching.search.ties import break_ties
from tests.matching.search.problems import cells_of, links, random_problem

SIZES = [(1, None), (3, None), (3, 1), (4, 2)]


def by_distance_and_ticket(costs, tickets):
    order = np.lexsort((tickets, costs))
    return order[np.isfinite(costs[order])]


@pytest.mark.parametrize(("needed", "least"), [*SIZES, (None, None), (None, 3)])
def test_partial_sets_and_radius_matching(monkeypatch, needed, least):
    monkeypatch.setattr(search, "_CANDIDATES_AT_ONCE", 40)
    for seed in range(80):
        problem, arm = random_problem(seed), bool(seed % 2)
        cell, expected = problem.cells.of_row, {}
        for unit in np.flatnonzero(problem.treated == arm):
            costs = problem.costs[unit]
            admissible = np.sort(costs[np.isfinite(costs)])
            if len(admissible) >= (least or needed or 1):
                for match in np.flatnonzero(costs <= admissible[:needed][-1]):
                    expected[cell[unit], cell[match]] = costs[match]
        pairs = problem.cells.matches(arm, needed, least)
        assert links(pairs) == sorted(expected)
        assert_allclose(pairs.distance, [expected[link] for link in zip(*pairs[:2], strict=True)])


def test_a_wide_radius_is_refused_before_memory_is_taken():
    x = np.random.default_rng(0).random((60_000, 1))
    cells = cells_of(x, np.arange(len(x)) % 2 == 0, box=x / 0.3)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="Narrow the caliper"):
            cells.matches(True, None)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("needed", "least"), SIZES)
def test_ties_go_to_the_lowest_tickets(needed, least):
    for seed in range(80):
        problem, expected = random_problem(seed), []
        for unit, costs in enumerate(problem.costs):
            picks = by_distance_and_ticket(costs, problem.priorities)[:needed]
            expected += [(unit, pick) for pick in picks if len(picks) >= (least or needed)]
        tied = Pairs.join([problem.cells.matches(arm, needed, least) for arm in (True, False)])
        pairs = break_ties(problem.cells, tied, needed, problem.priorities)
        assert links(pairs) == sorted(expected)
        assert_allclose(pairs.distance, problem.costs[pairs.source, pairs.target])


def test_a_tolerance_ties_units_on_both_sides_of_the_last():
    x = np.array([[0.0], [0.1], [1.0], [1.01], [1.02], [2.0]])
    cells = cells_of(x, np.arange(6) == 0, tolerance=0.1)
    pairs = break_ties(cells, cells.matches(True, 3), 3, np.array([0, 5, 4, 3, 2, 1]))
    assert links(pairs) == [(0, 1), (0, 3), (0, 4)]


def plain_greedy(problem, queue, needed, least, rounds):
    held = {unit: [] for unit in queue}

    def one_pass(share):
        for unit in queue:
            used = {pick for picks in held.values() for pick in picks}
            order = by_distance_and_ticket(problem.costs[unit], problem.priorities)
            free = [pick for pick in order if pick not in used]
            if len(held[unit]) + len(free) >= least:
                held[unit] += free[: min(share, needed - len(held[unit]))]

    for _ in range(needed if rounds else 0):
        one_pass(1)
    held = {unit: picks if len(picks) >= least else [] for unit, picks in held.items()}
    one_pass(needed)
    return sorted((unit, pick) for unit, picks in held.items() for pick in picks)


@pytest.mark.parametrize("rounds", [False, True])
@pytest.mark.parametrize(("needed", "least"), SIZES)
def test_greedy_in_any_order(monkeypatch, needed, least, rounds):
    monkeypatch.setattr(unused, "_FIRST_DEPTH", 2)
    monkeypatch.setattr(unused, "_LIST_ENTRIES", 30)
    for seed in range(80):
        problem, arm = random_problem(seed), bool(seed % 2)
        queue = np.random.default_rng(seed).permutation(np.flatnonzero(problem.treated == arm))
        pairs = match_greedily(
            problem.cells, arm, needed, problem.priorities, least=least, queue=queue, rounds=rounds
        )
        assert links(pairs) == plain_greedy(problem, queue, needed, least or needed, rounds)
        assert_allclose(pairs.distance, problem.costs[pairs.source, pairs.target])


def test_the_default_order_is_nearest_first_and_then_by_ticket():
    for seed in range(80):
        problem = random_problem(seed)
        order = np.lexsort((problem.priorities, problem.costs.min(axis=1)))
        found = greedy_order(problem.cells, True, problem.priorities)
        assert found.tolist() == order[problem.treated[order]].tolist()


def test_greedy_tells_apart_scores_near_zero():
    x = np.array([[3e-13], [1e-13], [4e-13], [0.9], [0.8]])
    treated = np.array([True, False, False, True, False])
    assert links(match_greedily(cells_of(x, treated), True, 1, np.arange(5))) == [(0, 2), (3, 4)]


def test_equal_rows_merge_on_a_line_whose_caliper_is_on_another_variable():
    x, box = np.random.default_rng(0).integers(3, size=(2, 500, 1)).astype(float)
    assert len(cells_of(x, np.arange(500) % 2 == 0, box=box)) == 18
