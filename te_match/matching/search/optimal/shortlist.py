"""The links between cells that an optimal matching is first sought among."""

from dataclasses import replace

import numpy as np

from te_match.common.arrays import Ints
from te_match.matching.search.optimal.slots import Slots, place_in_run, strata
from te_match.matching.search.points import Pairs

_SPARE_NEIGHBORS = 6
_GROUP_GROWTH = 6


def distinct(keys: Ints) -> Ints:
    """The sorted distinct values of non-negative keys, quicker than recent ``np.unique``."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def list_depth(demand: Ints) -> Ints:
    """How many units to list for a cell that must place this many."""
    return 2 * _rounded_up(demand) + _SPARE_NEIGHBORS


def _rounded_up(demand: Ints) -> Ints:
    """The demand rounded up to a power of two, so that a few searches serve cells of every size."""
    return 2 ** np.ceil(np.log2(np.maximum(demand, 1))).astype(np.intp)


class Shortlist:
    """A growing set of admissible links between a control cell and a treated cell.

    ``size`` is each cell's number of slots, if it is focal, or of units.
    """

    def __init__(self, slots: Slots, size: Ints) -> None:
        self.cells = slots.cells
        self.size = size
        # No cell that is missing from a cell's links is as near as this.
        self.horizon = np.zeros(len(size))
        # The links, sorted, each as its control cell * the number of cells + its treated cell.
        self._keys = np.empty(0, dtype=np.intp)

    def between(self, sources: Ints, targets: Ints) -> tuple[Ints, Ints]:
        """The links between these cells of opposite arms, as sorted places in the two lists.

        A link is a pair of cells (sets of identical rows) that the optimal matching may use. The
        result gives each link's position in ``sources`` and its position in ``targets``, sorted by
        the first and then by the second. Each link is stored as one key, which packs the numbers of
        its control cell and its treated cell.
        """
        place = np.full(len(self.size), -1)
        place[sources] = np.arange(len(sources))
        place[targets] = np.arange(len(targets))
        control, treated = (place[cell] for cell in np.divmod(self._keys, len(place)))
        from_treated = len(sources) and sources[0] >= self.cells.n_control_cells
        source, target = (treated, control) if from_treated else (control, treated)
        keys = (source * len(targets) + target)[(source >= 0) & (target >= 0)]
        return np.divmod(np.sort(keys), max(len(targets), 1))

    def add_nearest(self, sources: Ints, targets: Ints, stretch: int = 1) -> None:
        """Link each source cell to its nearest target cells, and record how far its list extends.

        A cell is a set of identical rows, and its list is the target cells that it is linked to.
        ``stretch`` multiplies the usual number of units in a list. A source's ``horizon`` is the
        distance at which its list ends, so that no unlisted target is nearer. A list with fewer
        units than were sought holds every target that the source may be matched to, so its horizon
        is infinite.
        """
        depth = stretch * list_depth(self.size)
        source, target, distance = self._add(sources, targets, depth, self.cells.points.stratum)
        np.maximum.at(self.horizon, source, distance)
        listed = np.bincount(source, self.size[target], len(depth))
        self.horizon[sources[listed[sources] < depth[sources]]] = np.inf

    def add_scattered(self, first: Ints, second: Ints) -> bool:
        """Add links spread widely between two sets of cells, and return whether any is admissible.

        A cell is a set of identical rows, and a link is admissible if the strata, the calipers and
        ``forbid`` allow the match. If the sets ``first`` and ``second`` are far apart, all cells of
        one set have the same few nearest cells in the other, and those links can carry few matches.
        So after linking the nearest cells within each stratum, both sets are dealt into ever more
        groups, and each cell of the smaller set is linked to the nearest cells of its own group.
        """
        sources, targets = sorted((first, second), key=len)
        stratum = strata(self.cells)
        place = np.zeros(len(self.size), dtype=np.intp)
        for cells in (sources, targets):
            cells = cells[np.argsort(stratum[cells], kind="stable")]
            place[cells] = place_in_run(stratum[cells])
        depth = _rounded_up(self.size) + 1
        n_groups = 1
        while len(self._add(sources, targets, depth, stratum * n_groups + place % n_groups).source):
            n_groups *= _GROUP_GROWTH
            if n_groups > place[sources].max():
                break
        return n_groups > 1

    def _add(self, sources: Ints, targets: Ints, depth: Ints, group: Ints | None) -> Pairs:
        """Link each source cell to its nearest target cells, and return those pairs.

        A cell is a set of identical rows. A source is linked to targets that are in its own
        ``group``, which stands in for the stratum, and that the calipers and ``forbid`` allow. It
        takes the nearest until their sizes (the numbers of matches that they can take part in) add
        up to its ``depth``. ``group`` and ``depth`` have an entry for every cell. Sources of equal
        depth share one search. A link is stored once, as a key that packs its two cells.
        """
        points = replace(self.cells.points, stratum=group, count=self.size.astype(float))
        sources = np.sort(sources)
        targets = np.sort(targets)
        if group is not None:
            targets = targets[np.argsort(group[targets], kind="stable")]
        reservoir = self.cells.reservoir_of(points[targets])
        batches = []
        for units in distinct(depth[sources]).tolist():
            which = sources[depth[sources] == units]
            source, target, distance = reservoir.nearest(
                points[which], units, calipers=True, keep_short=True
            )
            batches.append(Pairs(which[source], targets[target], distance))
        pairs = Pairs.join(batches)
        keys = np.minimum(*pairs[:2]) * len(self.size) + np.maximum(*pairs[:2])
        self._keys = distinct(np.r_[self._keys, keys])
        return pairs
