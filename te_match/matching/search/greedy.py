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


def greedy_order(cells: Cells, focal_arm: bool, tickets: Ints) -> Ints:
    """Focal units by the distance to their nearest admissible match, then by ticket."""
    pairs = cells.matches(focal_arm, 1)
    nearest = np.full(len(cells), np.inf)
    np.minimum.at(nearest, pairs.source, pairs.distance)
    units = np.flatnonzero(cells.treated[cells.of_row] == focal_arm)
    units = units[np.argsort(nearest[cells.of_row[units]])]
    distance, slack = nearest[cells.of_row[units]], cells.points.slack[cells.of_row[units]]
    # Exactly equal distances share their slack, so that their order here decides nothing.
    first = np.flatnonzero(np.r_[True, distance[1:] != distance[:-1]])
    distance, slack = distance[first], np.maximum.reduceat(slack, first)
    further = distance[1:] > tie_limit(distance[:-1], slack[:-1] + slack[1:], 0.0)
    rank = np.r_[0, np.cumsum(further)].repeat(np.diff(first, append=len(units)))
    return units[np.argsort(rank * (tickets.max() + 1) + tickets[units])]


def match_greedily(
    cells: Cells,
    focal_arm: bool,
    needed: int,
    tickets: Ints,
    *,
    least: int | None = None,
    queue: Ints | None = None,
    rounds: bool = False,
) -> Pairs:
    """Give each focal row of ``queue`` in turn its nearest unused units, by ticket among ties.

    A unit takes up to ``needed`` at its turn, or with ``rounds`` one in each of ``needed`` passes.
    It takes none if too few are left to bring it to ``least``. Units that end the rounds short of
    that give theirs back, and in one last pass every unit takes all that it still lacks.
    """
    least = least or needed
    queue = greedy_order(cells, focal_arm, tickets) if queue is None else queue
    shares = [1] * needed + [needed] * (least > 1) if rounds and needed > 1 else [needed]
    pairs, rows = Pairs.join([]), cells.members(tickets).rows
    with Progress("Matching", len(shares) * len(queue)) as progress:
        for share in shares:
            if share > 1:
                pairs = pairs.select(np.bincount(pairs.source)[pairs.source] >= least)
            held = np.bincount(pairs.source, minlength=len(tickets))[queue]
            turns, held = queue[held < needed], held[held < needed]
            wanted, required = np.minimum(needed - held, share), np.maximum(least - held, 1)
            unused = rows[np.isin(rows, pairs.target, invert=True)]
            taken = serve(cells, not focal_arm, tickets, unused, turns, wanted, required, progress)
            pairs = Pairs.join([pairs, taken])
    return pairs if needed == 1 else pairs.select(np.lexsort((pairs.distance, pairs.source)))


def serve(
    cells: Cells,
    reservoir_arm: bool,
    tickets: Ints,
    rows: Ints,
    queue: Ints,
    wanted: Ints,
    required: Ints,
    progress: Progress,
) -> Pairs:
    """One pass: each unit takes up to ``wanted`` units, if at least ``required`` are on offer.

    ``rows`` are those still unused, by cell and then by ticket.
    """
    n_unused = np.bincount(cells.of_row[rows], minlength=len(cells))
    walk = walker(cells, reservoir_arm, n_unused, cells.of_row[queue])
    # A cell's unused units are the last ``left`` of its stretch of ``rows``.
    left, end, ticket = n_unused.data, np.cumsum(n_unused).data, tickets[rows].data
    slacks = cells.points.slack[cells.of_row[queue]]
    stretch = 1 + METRIC_ROUNDING
    turns, places, distances = [], [], []
    for turn, (want, must, slack) in enumerate(
        zip(wanted.tolist(), required.tolist(), slacks.tolist(), strict=True)
    ):
        enough = want if want > must else must
        offers: list[tuple[float, int, int]] = []
        limit = inf
        for distance, cell in walk(turn):
            if distance > limit:
                break
            stop = end[cell]
            place = stop - left[cell]
            offers.append((distance, place, cell))
            if enough > 1:
                others = range(place + 1, min(stop, place + enough))
                offers += [(distance, other, cell) for other in others]
            if limit == inf and len(offers) >= enough:
                limit = distance * stretch + slack
        if len(offers) >= must:
            if len(offers) > want:
                offers = _break_tie(offers, want, slack, ticket)
            for distance, place, cell in offers:
                left[cell] -= 1
                turns.append(turn)
                places.append(place)
                distances.append(distance)
        if not (turn + 1) % _TURNS_PER_REPORT:
            progress.advance(_TURNS_PER_REPORT)
    return Pairs(queue[turns], rows[places], np.array(distances))


def _break_tie(
    offers: list[tuple[float, int, int]], want: int, slack: float, ticket: memoryview
) -> list[tuple[float, int, int]]:
    """The offers nearer than the last one wanted, and the lowest tickets of those tied with it."""
    last, stretch = offers[want - 1][0], 1 + METRIC_ROUNDING
    near = [offer for offer in offers if offer[0] <= last * stretch + slack]
    near.sort(key=lambda offer: -1 if offer[0] * stretch + slack < last else ticket[offer[1]])
    return near[:want]
