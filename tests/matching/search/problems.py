"""Small random matching problems, with every distance worked out in full."""

from dataclasses import dataclass

import numpy as np

from te_match.matching.search.cells import Cells, collapse
from te_match.matching.search.points import Points


@dataclass
class Problem:
    """A matching problem as the search takes it, with every distance to check it by."""

    cells: Cells
    treated: np.ndarray
    priorities: np.ndarray
    # Between rows; infinite within an arm and wherever a match is not allowed.
    costs: np.ndarray


def cells_of(x, treated, stratum=None, box=None, tolerance=0.0):
    """The cells of rows at the coordinates ``x``, each row being one unit."""
    rounding = 16 * np.finfo(float).eps * np.abs(x).sum(axis=1)
    return collapse(Points(x, stratum, np.ones(len(x)), rounding, box), treated, tolerance, np.inf)


def random_problem(
    seed, largest=60, dimensions=None, other_caliper=True, scale=0.1, offset=0.0, shuffled=False
):
    """A problem with, each by chance, ties, strata, calipers, poor overlap and either arm larger.

    It has fewer than ``largest`` rows. With ``other_caliper``, a caliper may be on a variable that
    is not in the metric. The library sees the values times ``scale`` plus ``offset``, which spoils
    their ties by rounding error. ``shuffled`` gives the same problem with its rows in another
    order.
    """
    rng = np.random.default_rng(seed)
    n = rng.integers(4, largest)
    k = dimensions or rng.choice([1, 1, 2, 3])
    treated = np.r_[True, False, rng.random(n - 2) < rng.choice([0.15, 0.3, 0.5, 0.7])]
    x = 2 * rng.normal(size=(n, k + 1)) + rng.choice([0, 1, 4]) * treated[:, None]
    x = [x, np.round(x), np.round(x / 3), np.round(3 * x)][rng.integers(4)]
    stratum = rng.integers(3, size=n) if rng.random() < 0.4 else None
    box = [None, None, x[:, :k], x[:, :k], x[:, k:]][rng.integers(4 + other_caliper)]
    x = x[:, :k]
    width = rng.choice([0.5, 1, 3])
    priorities = rng.permutation(n)
    if shuffled:
        order = rng.permutation(n)
        x = x[order]
        treated = treated[order]
        priorities = priorities[order]
        stratum, box = (None if values is None else values[order] for values in (stratum, box))
    costs = np.sqrt(((x[:, None] - x) ** 2).sum(axis=2))
    costs[treated[:, None] == treated] = np.inf
    if stratum is not None:
        costs[stratum[:, None] != stratum] = np.inf
    if box is not None:
        costs[(np.abs(box[:, None] - box) > width).any(axis=2)] = np.inf
        box = (box + offset / scale) / width
    cells = cells_of(x * scale + offset, treated, stratum, box)
    return Problem(cells, treated, priorities, costs * abs(scale))


def links(pairs):
    """The pairs as a sorted list, once their order is seen to keep the record's promise."""
    source, target, distance = pairs
    same = source[1:] == source[:-1]
    assert len(source) - same.sum() == len(set(source))
    assert (np.diff(distance)[same] >= 0).all()
    return sorted(zip(source.tolist(), target.tolist(), strict=True))
