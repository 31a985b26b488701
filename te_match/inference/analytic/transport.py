"""The earth mover's distance between two weighted sets of points."""

import numpy as np
from scipy.spatial.distance import cdist

from te_match.common.arrays import Floats, dot, sum_by

MAX_TRANSPORT_PAIRS = 2_000_000

_FIRST_ROUTES = 6


def earth_movers_distance(points: Floats, mass: Floats, norm: str) -> float | None:
    """The least cost of moving the positive masses onto the negative; None if too large."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return dot(np.abs(np.cumsum(mass[order])[:-1]), np.diff(points[order, 0]))
    # Mass that stays in place is free.
    points, place = np.unique(points, axis=0, return_inverse=True)
    size, mass = np.abs(mass).sum(), sum_by(place.ravel(), mass)
    gives, takes = mass > 1e-13 * size, mass < -1e-13 * size
    if not gives.any() or not takes.any():
        return 0.0
    if int(gives.sum()) * int(takes.sum()) > MAX_TRANSPORT_PAIRS:
        return None
    cost, supply, demand = cdist(points[gives], points[takes], norm), mass[gives], -mass[takes]
    if 1 in cost.shape:
        return float(supply @ cost @ demand / demand.sum())
    # The solver's tolerances are absolute, so masses and costs are brought near 1.
    unit, n_points = np.median(cost), sum(cost.shape)
    supply_shares, demand_shares = (side * n_points / side.sum() for side in (supply, demand))
    return (
        _cheapest_plan(cost / unit, supply_shares, demand_shares) * unit * supply.sum() / n_points
    )


def _cheapest_plan(cost: Floats, supply: Floats, demand: Floats) -> float:
    """Solve on a few routes, adding those that the prices show to be cheaper until none is."""
    from scipy.optimize import linprog
    from scipy.sparse import csc_array

    n_from, n_to = cost.shape
    is_open = np.zeros(cost.shape, dtype=bool)
    # Filling the demands in order is one feasible plan.
    marks = np.r_[0, np.cumsum(supply)[:-1], np.cumsum(demand)[:-1]]
    is_open[tuple(np.searchsorted(np.cumsum(s)[:-1], marks, "right") for s in (supply, demand))] = (
        True
    )
    reduced, tolerance, total = cost, np.inf, np.nan
    while True:
        before = is_open.sum()
        for table, opened in ((reduced, is_open), (reduced.T, is_open.T)):
            count = min(_FIRST_ROUTES, table.shape[1])
            best = np.argpartition(table, count - 1, axis=1)[:, :count]
            rows = np.arange(len(table))[:, None]
            opened[rows, best] |= table[rows, best] < tolerance
        if np.isfinite(tolerance) and is_open.sum() == before:
            return total
        source, target = np.nonzero(is_open)
        entries = (
            np.r_[source, n_from + target].astype(np.int32),
            np.tile(np.arange(len(source), dtype=np.int32), 2),
        )
        flows = csc_array((np.ones(2 * len(source)), entries), (n_from + n_to, len(source)))
        plan = linprog(cost[source, target], A_eq=flows, b_eq=np.r_[supply, demand], method="highs")
        assert plan.success, plan.message
        prices, total, tolerance = plan.eqlin.marginals, float(plan.fun), -1e-9
        reduced = cost - prices[:n_from, None] - prices[n_from:]
