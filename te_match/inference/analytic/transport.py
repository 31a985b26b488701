"""The earth mover's distance between two weighted sets of points."""

import numpy as np
from scipy.spatial.distance import cdist

from te_match.common.arrays import Bools, Floats, dot, sum_by

MAX_TRANSPORT_PAIRS = 2_000_000

# The most routes that each point opens in one round.
_ROUTES_A_ROUND = 6


def earth_movers_distance(points: Floats, mass: Floats, norm: str) -> float | None:
    """The least cost of moving the positive masses onto the negative; None if too large to find.

    This is the Wasserstein-1 distance, which gives the worst matching bias under a bound on the
    outcome's slope. A mass is a signed weight. ``points`` has a row of coordinates for each
    ``mass``, and the masses sum to 0. Moving a unit of mass costs the distance in ``norm``, which
    names one of scipy's metrics. On a line the answer is the area under the absolute cumulative
    mass. Otherwise it takes a linear program, unless there is only one source or one destination.
    """
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return dot(np.abs(np.cumsum(mass[order])[:-1]), np.diff(points[order, 0]))
    # Mass that stays in place is free, so the masses at one point are netted.
    points, place = np.unique(points, axis=0, return_inverse=True)
    rounding = 1e-13 * np.abs(mass).sum()
    mass = sum_by(place.ravel(), mass)
    gives = mass > rounding
    takes = mass < -rounding
    if not gives.any() or not takes.any():
        return 0.0
    if int(gives.sum()) * int(takes.sum()) > MAX_TRANSPORT_PAIRS:
        return None
    cost = cdist(points[gives], points[takes], norm)
    supply = mass[gives]
    demand = -mass[takes]
    if 1 in cost.shape:
        return float(supply @ cost @ demand / demand.sum())
    # The solver's tolerances are absolute, so masses and costs are brought near 1.
    typical_cost = np.median(cost)
    n_points = sum(cost.shape)
    scaled_supply, scaled_demand = (side * n_points / side.sum() for side in (supply, demand))
    scaled_total = _least_cost(cost / typical_cost, scaled_supply, scaled_demand)
    return scaled_total * typical_cost * supply.sum() / n_points


def _least_cost(cost: Floats, supply: Floats, demand: Floats) -> float:
    """The least total cost of a transportation problem, by column generation.

    ``cost[i, j]`` is that of sending one unit from source i to destination j, and ``supply`` and
    ``demand`` have equal sums. An optimal plan uses few routes, so the linear program is solved on
    only a few open ones. A route is a pair of a source and a destination. One whose cost is below
    the sum of the dual prices of its two ends could improve the plan. The best such routes are
    opened and the program is solved again, until there are none.
    """
    n_sources = len(supply)
    is_open = _north_west_corner_routes(supply, demand)
    _open_cheapest_routes(is_open, cost, below=np.inf)
    while True:
        total, prices = _solve_on_routes(is_open, cost, supply, demand)
        n_open = is_open.sum()
        reduced_cost = cost - prices[:n_sources, None] - prices[n_sources:]
        _open_cheapest_routes(is_open, reduced_cost, below=-1e-9)
        if is_open.sum() == n_open:
            return total


def _north_west_corner_routes(supply: Floats, demand: Floats) -> Bools:
    """Which routes, by source and destination, the north-west corner rule uses.

    That rule fills the demands in order from the supplies in order, which is always feasible, so
    these routes give the linear program a start. With the supplies and the demands each laid end to
    end on one line, a new route starts wherever a supply or a demand does.
    """
    supply_ends = np.cumsum(supply)[:-1]
    demand_ends = np.cumsum(demand)[:-1]
    starts = np.r_[0, supply_ends, demand_ends]
    source = np.searchsorted(supply_ends, starts, "right")
    destination = np.searchsorted(demand_ends, starts, "right")
    is_used = np.zeros((len(supply), len(demand)), dtype=bool)
    is_used[source, destination] = True
    return is_used


def _open_cheapest_routes(is_open: Bools, cost: Floats, below: float) -> None:
    """Mark in ``is_open`` each source's and destination's few cheapest routes under ``below``."""
    for table, opened in ((cost, is_open), (cost.T, is_open.T)):
        count = min(_ROUTES_A_ROUND, table.shape[1])
        cheapest = np.argpartition(table, count - 1, axis=1)[:, :count]
        rows = np.arange(len(table))[:, None]
        opened[rows, cheapest] |= table[rows, cheapest] < below


def _solve_on_routes(
    is_open: Bools, cost: Floats, supply: Floats, demand: Floats
) -> tuple[float, Floats]:
    """The least cost of transport on the open routes, and the sources' then destinations' prices.

    ``is_open`` and ``cost`` have a row for each source and a column for each destination. The
    linear program has a flow for each open route, and an equation for each source's supply and
    each destination's demand. The prices are those equations' dual values.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csc_array

    n_sources, n_destinations = cost.shape
    source, destination = np.nonzero(is_open)
    n_routes = len(source)
    equation = np.r_[source, n_sources + destination].astype(np.int32)
    route = np.tile(np.arange(n_routes, dtype=np.int32), 2)
    incidence = csc_array(
        (np.ones(2 * n_routes), (equation, route)), (n_sources + n_destinations, n_routes)
    )
    plan = linprog(
        cost[source, destination], A_eq=incidence, b_eq=np.r_[supply, demand], method="highs"
    )
    assert plan.success, plan.message
    return float(plan.fun), plan.eqlin.marginals
