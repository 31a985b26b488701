"""Greedy matching without replacement."""

from math import inf

import numpy as np

from te_match.common.arrays import Ints
from te_match.common.progress import Progress
from te_match.matching.search.cells import Cells
from te_match.matching.search.points import Pairs
from te_match.matching.search.reservoir import METRIC_ROUNDING, tie_limit
from te_match.matching.search.unused import walker

_TURNS_PER_REPORT = 256

# An unused unit: its distance, its place among the unused rows, and its cell. A plain tuple is much
# quicker to make than a named one, and the inner loop makes one for every candidate.
_Offer = tuple[float, int, int]


def greedy_order(cells: Cells, focal_arm: bool, priorities: Ints) -> Ints:
    """The rows of ``focal_arm``, sorted by the distance to their nearest admissible match.

    This is the default order in which greedy matching serves ``focal_arm``, the arm that looks for
    matches. A match is admissible if the strata, the calipers and ``forbid`` allow it, and rows
    with no such match come last. Distances that differ only by rounding error share a rank, and
    within a rank the row with the lowest of ``priorities`` goes first.
    """
    pairs = cells.matches(focal_arm, 1)
    nearest = np.full(len(cells), np.inf)
    np.minimum.at(nearest, pairs.source, pairs.distance)
    units = np.flatnonzero(cells.treated[cells.of_row] == focal_arm)
    units = units[np.argsort(nearest[cells.of_row[units]])]
    distance = nearest[cells.of_row[units]]
    rounding = cells.points.rounding[cells.of_row[units]]
    # Rows with exactly equal distances all take the largest of their rounding errors, so that the
    # order in which the sort left them decides nothing.
    first = np.flatnonzero(np.r_[True, distance[1:] != distance[:-1]])
    distance = distance[first]
    rounding = np.maximum.reduceat(rounding, first)
    further = distance[1:] > tie_limit(distance[:-1], rounding[:-1] + rounding[1:], 0.0)
    rank = np.r_[0, np.cumsum(further)].repeat(np.diff(first, append=len(units)))
    return units[np.argsort(rank * (priorities.max() + 1) + priorities[units])]


def match_greedily(
    cells: Cells,
    focal_arm: bool,
    needed: int,
    priorities: Ints,
    *,
    least: int | None = None,
    queue: Ints | None = None,
    rounds: bool = False,
) -> Pairs:
    """Pairs of rows by greedy nearest-neighbour matching without replacement.

    Each row of ``queue`` in turn takes its nearest unused units of the other arm, and ties go to
    the lowest ``priorities``. By default the queue is the rows of ``focal_arm`` (the arm that looks
    for matches), those with the nearest match first. ``cells`` are the sets of identical rows.

    A unit takes up to ``needed`` matches at its turn or, with ``rounds``, one match in each of
    ``needed`` passes through the queue. It takes no match if too few are left to bring its total to
    ``least``, which by default is ``needed``. Units that end the rounds with fewer than ``least``
    give their matches back, and in one last pass every unit takes all the matches that it still
    lacks.
    """
    least = least or needed
    queue = greedy_order(cells, focal_arm, priorities) if queue is None else queue
    # The most that a unit may take in each pass.
    quotas = [needed]
    if rounds and needed > 1:
        quotas = [1] * needed
        if least > 1:
            quotas.append(needed)
    pairs = Pairs.join([])
    rows = cells.members(priorities).rows
    with Progress("Matching", len(quotas) * len(queue)) as progress:
        for quota in quotas:
            if quota > 1:
                # Units that are short of ``least`` give their matches back.
                pairs = pairs.select(np.bincount(pairs.source)[pairs.source] >= least)
            n_held = np.bincount(pairs.source, minlength=len(priorities))[queue]
            lacking = queue[n_held < needed]
            n_held = n_held[n_held < needed]
            at_most = np.minimum(needed - n_held, quota)
            at_least = np.maximum(least - n_held, 1)
            unused = rows[np.isin(rows, pairs.target, invert=True)]
            taken = greedy_pass(
                cells, not focal_arm, priorities, unused, lacking, at_most, at_least, progress
            )
            pairs = Pairs.join([pairs, taken])
    return pairs if needed == 1 else pairs.select(np.lexsort((pairs.distance, pairs.source)))


def greedy_pass(
    cells: Cells,
    reservoir_arm: bool,
    priorities: Ints,
    rows: Ints,
    queue: Ints,
    at_most: Ints,
    at_least: Ints,
    progress: Progress,
) -> Pairs:
    """The pairs from one pass of greedy matching, in which each row of ``queue`` takes a turn.

    At its turn a row walks outwards through the cells (sets of identical rows) that have unused
    units, in ``reservoir_arm``, the arm that supplies the matches. Each unused unit that the row
    meets is an offer. The row stops once it has enough offers and has seen all that tie with the
    last one. It then takes the nearest offers, and those units are used up.

    Parameters
    ----------
    priorities : array
        Each row's rank in a tie. The lowest wins.
    rows : array
        The rows still unused, sorted by cell and then by priority. Those of ``reservoir_arm`` are
        on offer.
    at_most, at_least : array
        For each turn, the most units to take, and the fewest that must be on offer for it to take
        any.
    """
    n_unused = np.bincount(cells.of_row[rows], minlength=len(cells))
    walk = walker(cells, reservoir_arm, n_unused, cells.of_row[queue])
    # A cell's unused units are the last ``n_left`` of its run of ``rows``, which stops at ``end``.
    # The walk sees that count fall, since ``.data`` is a view, and one that is quick in a loop.
    n_left = n_unused.data
    end = np.cumsum(n_unused).data
    priority = priorities[rows].data
    roundings = cells.points.rounding[cells.of_row[queue]]
    stretch = 1 + METRIC_ROUNDING
    turns = []
    places = []
    distances = []
    for turn, (most, least, rounding) in enumerate(
        zip(at_most.tolist(), at_least.tolist(), roundings.tolist(), strict=True)
    ):
        enough = most if most > least else least
        offers: list[_Offer] = []
        limit = inf  # once there are enough offers, the largest distance that ties with the last
        for distance, cell in walk(turn):
            if distance > limit:
                break
            stop = end[cell]
            place = stop - n_left[cell]
            offers.append((distance, place, cell))
            if enough > 1:
                others = range(place + 1, min(stop, place + enough))
                offers += [(distance, other, cell) for other in others]
            if limit == inf and len(offers) >= enough:
                limit = distance * stretch + rounding
        if len(offers) >= least:
            if len(offers) > most:
                offers = _break_tie(offers, most, rounding, priority)
            for distance, place, cell in offers:
                n_left[cell] -= 1
                turns.append(turn)
                places.append(place)
                distances.append(distance)
        if not (turn + 1) % _TURNS_PER_REPORT:
            progress.advance(_TURNS_PER_REPORT)
    return Pairs(queue[turns], rows[places], np.array(distances))


def _break_tie(
    offers: list[_Offer], n_kept: int, rounding: float, priority: memoryview
) -> list[_Offer]:
    """The best ``n_kept`` offers: the nearest, and the lowest priorities among those tied last.

    An offer is an unused unit that greedy matching could take, as (distance, place among the unused
    rows, cell of identical rows). The offers come nearest first. ``priority`` gives the rank in a
    tie of the unit at each place. Two distances tie if they differ by no more than the relative
    error ``METRIC_ROUNDING`` plus the absolute error ``rounding``.
    """
    last = offers[n_kept - 1][0]
    stretch = 1 + METRIC_ROUNDING
    near = [offer for offer in offers if offer[0] <= last * stretch + rounding]
    # Offers that are strictly nearer than the last sort before every priority.
    near.sort(key=lambda offer: -1 if offer[0] * stretch + rounding < last else priority[offer[1]])
    return near[:n_kept]
