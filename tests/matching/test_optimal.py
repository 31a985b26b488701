"""Optimal matching, against scipy's dense assignment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from te_match.matching.optimal import match_optimally
from tests.matching.problems import links, random_problem


def dense_optimum(costs, needed):
    """The units served, the slots filled and the total distance, in that order of priority."""
    slots = costs.repeat(needed, axis=0)
    first = np.arange(len(slots)) % needed == 0
    prize = 1e4 * (1 + first[:, None])
    rows, columns = linear_sum_assignment(np.where(np.isfinite(slots), slots - prize, 0))
    filled = np.isfinite(slots[rows, columns])
    return first[rows[filled]].sum(), filled.sum(), slots[rows, columns][filled].sum()


def checked(problem, arm, needed, least):
    """The optimal pairs, once what must always hold is seen to."""
    pairs = match_optimally(problem.cells, arm, needed, problem.tickets, least=least)
    assert len({match for _, match in links(pairs)}) == len(pairs.target)
    assert (problem.treated[pairs.source] == arm).all()
    assert_allclose(pairs.distance, problem.costs[pairs.source, pairs.target])
    assert set(np.bincount(pairs.source)) <= {0, *range(least, needed + 1)}
    used = np.isin(np.arange(len(problem.tickets)), np.r_[pairs.source, pairs.target])
    identical = problem.cells.of_row[:, None] == problem.cells.of_row
    passed_over = problem.tickets[:, None] < problem.tickets
    assert not (identical & passed_over)[~used][:, used].any()
    return pairs


@pytest.mark.parametrize("needed", [1, 2, 3])
def test_most_units_then_most_slots_then_least_distance(needed):
    for seed in range(150):
        problem, arm = random_problem(seed), bool(seed % 2)
        pairs = checked(problem, arm, needed, 1)
        found = len(set(pairs.source)), len(pairs.source), pairs.distance.sum()
        expected = dense_optimum(problem.costs[problem.treated == arm], needed)
        assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("needed", "least"), [(2, 2), (3, 2), (3, 3)])
def test_full_sets_are_optimal_among_the_units_kept(needed, least):
    for seed in range(100):
        problem = random_problem(seed)
        pairs = checked(problem, True, needed, least)
        reachable = np.isfinite(problem.costs[problem.treated]).sum(axis=1) >= least
        assert reachable.any() == bool(len(pairs.source))
        slots = problem.costs[np.unique(pairs.source)].repeat(needed, axis=0)
        prize = 1e4 * (1 + (np.arange(len(slots)) % needed < least))[:, None]
        best = slots[linear_sum_assignment(np.where(np.isfinite(slots), slots - prize, 0))]
        best = best[np.isfinite(best)]
        assert len(pairs.source) == len(best)
        assert_allclose(pairs.distance.sum(), best.sum(), rtol=0, atol=1e-7)
