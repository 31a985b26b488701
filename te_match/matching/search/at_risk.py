"""The neighbour search in a cohort, where a row is a candidate only on a run of dates.

The search is the usual one among cells of identical rows, but a cell offers only the rows that are
candidates on the query's date. That is quick while a fair share of the rows are candidates. Where
few are, the dates are cut into blocks, and each block searches only the rows that are candidates
on one of its dates. Nothing ever has the size of the rows times the dates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, ranges, sum_by
from te_match.data.sample import Spells
from te_match.matching.search.cells import Cells
from te_match.matching.search.points import Pairs, Points
from te_match.matching.search.reservoir import Candidates, Reservoir, tie_limit

# A block is halved if its searches would fetch more points than it has rows, plus this many for
# each match that is needed, plus a number that is too small to be worth a further index.
_FETCHED_FOR_A_MATCH = 4
_FEW_POINTS = 20_000


class Census:
    """The number of a set's rows that are candidates on a date, for any sets and dates."""

    def __init__(self, sets: Ints, spells: Spells, rows: Ints) -> None:
        """``sets`` numbers the set of each of the ``rows`` of ``spells``."""
        self._n_dates = len(spells.dates) + 1
        self._starts = np.sort(sets * self._n_dates + spells.start[rows])
        self._stops = np.sort(sets * self._n_dates + spells.stop[rows])
        # If each set is one row, as with continuous covariates, its number is its place.
        self._are_single = np.array_equal(sets, np.arange(len(sets)))

    def count(self, sets: Ints, dates: Ints) -> Ints:
        keys = sets * self._n_dates + dates
        if self._are_single and sets.max(initial=0) < len(self._starts):
            return 1 * ((self._starts[sets] <= keys) & (keys < self._stops[sets]))
        # The rows of earlier sets have both started and stopped, and so cancel.
        n_started = np.searchsorted(self._starts, keys, "right")
        return n_started - np.searchsorted(self._stops, keys, "right")


@dataclass(frozen=True, eq=False)
class Cohort:
    """What the search needs to know of a cohort's treated rows and candidates."""

    cells: Cells
    spells: Spells
    # Each row's group of ``forbid``, if there is one.
    group: Ints | None
    # A tie goes to the first candidate in the order of ``priorities``. Each treated row starts at
    # its own ``offset`` in that order and wraps round, so that like rows need not choose alike.
    priorities: Ints
    offsets: Ints

    @cached_property
    def stratum(self) -> Ints:
        strata = self.cells.points.stratum
        return np.zeros_like(self.cells.of_row) if strata is None else strata[self.cells.of_row]

    def blocks(self, treated: Ints, candidates: Ints, needed: int) -> Iterator["Block"]:
        """The ``treated`` rows in blocks of consecutive dates, each with its own search index.

        A block's index holds every row that is a candidate on any of its dates. So a search for a
        treated row's ``needed`` matches also fetches rows that are not at risk on its own date. A
        block is halved until those fetches cost no more than building further indexes would. The
        blocks come in order of date, and leave out any treated row that has no candidate.
        """
        date = self.spells.stop
        treated = treated[np.argsort(date[treated], kind="stable")]
        census = Census(self.stratum[candidates], self.spells, candidates)
        n_available = census.count(self.stratum[treated], date[treated])
        pending = [(treated[n_available > 0], n_available[n_available > 0], candidates)]
        while pending and len(pending[-1][0]):
            treated, n_available, rows = pending.pop()
            dates = date[treated]
            rows = rows[(self.spells.start[rows] <= dates[-1]) & (date[rows] > dates[0])]
            # How many of its stratum's rows a search must fetch for each that is a candidate.
            rarity = np.bincount(self.stratum[rows])[self.stratum[treated]] / n_available
            affordable = len(rows) + _FETCHED_FOR_A_MATCH * needed * len(treated) + _FEW_POINTS
            if needed * rarity.sum() <= affordable:
                yield Block(self, treated, rows, float(np.median(rarity)))
                continue
            # On a single date every rarity is 1, so there are two dates to cut between.
            middle = min(dates[len(dates) // 2], dates[-1] - 1)
            cut = np.searchsorted(dates, middle, "right")
            pending.append((treated[cut:], n_available[cut:], rows))
            pending.append((treated[:cut], n_available[:cut], rows))


class Block(Reservoir):
    """The search for the ``treated`` rows of some dates, among the cells of these ``rows``."""

    def __init__(self, cohort: Cohort, treated: Ints, rows: Ints, rarity: float) -> None:
        """``rarity`` is roughly how many of the rows there are for each candidate on a date."""
        cells = cohort.cells
        self.cohort = cohort
        self.treated = treated
        self.rarity = rarity
        # The rows are sorted by cell, and then by priority. The priorities were drawn before any
        # rows were left out, so the largest may exceed their number.
        self._n_priorities = int(cohort.priorities.max()) + 1
        keys = cells.of_row[rows] * self._n_priorities + cohort.priorities[rows]
        self.rows = rows[np.argsort(keys)]
        opens_cell = np.diff(cells.of_row[self.rows], prepend=-1) > 0
        self._cell = np.cumsum(opens_cell) - 1
        self._first = np.flatnonzero(opens_cell)
        self._size = np.diff(self._first, append=len(rows))
        self._census = Census(self._cell, cohort.spells, self.rows)
        points = replace(cells.points[cells.of_row[self.rows[self._first]]], count=1.0 * self._size)
        super().__init__(points, cells.tolerance, cells.radius)
        self._single_units = False  # a cell may offer no unit on a query's date

    def cell_pairs(self, treated: Ints, needed: int | None) -> tuple[Pairs, Ints]:
        """Pairs of these rows and their nearest cells, and how many candidates each pair offers.

        The cells hold ``needed`` candidates, if there are so many, and all ties. With None they
        are all the cells within the calipers. Sources are positions in ``treated``.
        """
        cohort = self.cohort
        queries = replace(
            cohort.cells.points[cohort.cells.of_row[treated]],
            group=None if cohort.group is None else cohort.group[treated],
            date=cohort.spells.stop[treated],
        )
        if needed is None:
            pairs = self.within_calipers(queries)
        else:
            pairs = self.nearest(queries, needed, calipers=True, keep_short=True)
        units = self._units_at(queries[pairs.source], pairs.target[:, None])[:, 0].astype(np.intp)
        return pairs.select(units > 0), units[units > 0]

    def best(self, treated: Ints, needed: int) -> Pairs:
        """Pairs of these rows and at most ``needed`` candidates each, best first, ties broken.

        Sources are positions in ``treated``, and targets are rows.
        """
        pairs, units = self.cell_pairs(treated, needed)
        pairs = self.candidates(treated, pairs, np.minimum(units, needed))
        source, target, distance = pairs
        rounding = self.cohort.cells.points.rounding[self.cohort.cells.of_row[treated[source]]]
        limit = tie_limit(distance, rounding, self.tolerance)
        opens_set = np.diff(source, prepend=-1) != 0
        opens_tie = _opens_tie(distance, limit, opens_set)
        turn = self.cohort.priorities[target] - self.cohort.offsets[treated[source]]
        order = np.lexsort((turn % self._n_priorities, np.cumsum(opens_tie)))
        places = np.arange(len(source))
        return pairs.select(order[places - np.maximum.accumulate(places * opens_set) < needed])

    def candidates(self, treated: Ints, pairs: Pairs, n_wanted: Ints) -> Pairs:
        """The ``pairs`` with cells, each replaced by those with its first ``n_wanted`` candidates.

        A cell's rows are read in the order of their priorities from the treated row's offset, in
        stretches that double until enough of them have been candidates on its date.
        """
        cohort = self.cohort
        seeker = treated[pairs.source]
        first = self._first[pairs.target]
        size = self._size[pairs.target]
        keys = self._cell * self._n_priorities + cohort.priorities[self.rows]
        place = np.searchsorted(keys, pairs.target * self._n_priorities + cohort.offsets[seeker])
        n_lacking = n_wanted.copy()
        n_read = np.zeros_like(n_wanted)
        found = [Pairs.join([])]
        while len(pending := np.flatnonzero(n_lacking)):
            lengths = np.minimum(2 * n_lacking + n_read, size - n_read)[pending]
            pair = pending.repeat(lengths)
            within = ranges((place - first + n_read)[pending], lengths) % size[pair]
            row = self.rows[first[pair] + within]
            date = cohort.spells.stop[seeker[pair]]
            is_candidate = (cohort.spells.start[row] <= date) & (date < cohort.spells.stop[row])
            if cohort.group is not None:
                is_candidate &= cohort.group[row] != cohort.group[seeker[pair]]
            pair = pair[is_candidate]
            is_wanted = np.arange(len(pair)) - np.searchsorted(pair, pair) < n_lacking[pair]
            pair = pair[is_wanted]
            found.append(Pairs(pair, row[is_candidate][is_wanted], pairs.distance[pair]))
            n_lacking -= sum_by(pair, np.ones(len(pair)), len(n_lacking)).astype(np.intp)
            n_read[pending] += lengths
        joined = Pairs.join(found)
        joined = joined.select(np.argsort(joined.source, kind="stable"))
        return joined._replace(source=pairs.source[joined.source])

    def _attempts(self, needed: int, calipers: bool) -> Iterator[tuple[int, bool]]:
        return super()._attempts(math.ceil(needed * self.rarity), calipers)

    def _settle(
        self, queries: Points, candidates: Candidates, needed: int, keep_short: bool
    ) -> tuple[Pairs, np.ndarray]:
        """As for any search, without the cells that hold no candidate on a query's date."""
        candidates.distance[self._units_at(queries, candidates.positions) == 0] = np.inf
        return super()._settle(queries, candidates, needed, keep_short)

    def _units_at(self, queries: Points, positions: Ints) -> Floats:
        """How many candidates each of these cells offers, in a row for each query."""
        assert queries.date is not None
        dates = queries.date[:, None]
        units = self._census.count(positions, dates)
        if queries.group is not None:
            subcells, census = self._by_group
            wanted = (positions << 32) + queries.group[:, None]
            subcell = np.minimum(np.searchsorted(subcells, wanted), len(subcells) - 1)
            units -= census.count(subcell, dates) * (subcells[subcell] == wanted)
        return units.astype(float)

    @cached_property
    def _by_group(self) -> tuple[Ints, Census]:
        """A sorted key for each cell's rows in one group of ``forbid``, and their census."""
        assert self.cohort.group is not None
        keys = (self._cell << 32) + self.cohort.group[self.rows]
        subcells, subcell = np.unique(keys, return_inverse=True)
        return subcells, Census(subcell, self.cohort.spells, self.rows)


def _opens_tie(distance: Floats, limit: Floats, opens_set: Bools) -> Bools:
    """Which candidates begin a new tie, in sets that are each sorted by ``distance``.

    ``limit`` is the largest distance that ties with each. A tie ends at the limit of its own first
    member, so that a chain of small steps cannot join candidates that are far apart.
    """
    opens = opens_set | (distance > np.r_[0, limit][:-1])
    places = np.arange(len(distance))
    while (is_beyond := distance > limit[np.maximum.accumulate(places * opens)]).any():
        opens |= is_beyond & ~np.r_[False, is_beyond[:-1]]
    return opens
