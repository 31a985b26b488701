"""The matched design: who is compared with whom, settled before any outcome is analysed."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.common.cache import Cache
from te_match.common.notes import Note
from te_match.data.sample import Sample
from te_match.matching.design_notes import (
    BinsCutAfresh,
    GeneticWeightsHeld,
    KernelHeld,
    LackingOutcome,
    NoteOnArm,
    TiesBroken,
    TrimmedUnits,
    UnmatchedUnits,
    arm_noun,
)
from te_match.matching.geometry import Geometry
from te_match.matching.graph import Matches
from te_match.matching.metrics import Genetic
from te_match.matching.search.cells import Cells
from te_match.matching.specification import Specification


class Dropped(NamedTuple):
    """Who left a design for lack of an outcome. The masks are over the rows of ``before``."""

    before: "MatchedDesign"
    # The rows that had a weight and lack the outcome.
    is_lacking: Bools
    # The focal rows that have the outcome, but whose matches all lack it.
    is_stranded: Bools

    @property
    def note(self) -> LackingOutcome:
        """The note that counts them."""
        before = self.before
        treated = before.sample.treated
        is_kept = before.is_focal & ~self.is_lacking & ~self.is_stranded
        groups = (self.is_lacking & treated, self.is_lacking & ~treated, self.is_stranded, is_kept)
        n_treated, n_controls, n_stranded, n_kept = (
            round(before.sample.counts[rows].sum()) for rows in groups
        )
        noun = None if before.spec.is_crude else before.spec.focal_noun
        return LackingOutcome(n_treated, n_controls, n_stranded, n_kept, noun)


@dataclass(frozen=True, eq=False)
class MatchedDesign:
    """A sample, the rules by which it was matched, and the matches that they gave.

    Focal units are those that look for matches: the treated, for the effect on the treated. Unless
    ties are kept, each row of ``sample`` is a single unit.
    """

    sample: Sample
    spec: Specification
    geometry: Geometry
    cells: Cells
    matches: Matches
    # Sampling weights, scaled to average 1 over the matched focal units; 1 without any.
    w: Floats
    # The numbers of focal units that were matched, found too few matches, or were trimmed.
    n_focal: int
    n_unmatched: int
    n_trimmed: int
    # Those of the unmatched whose eligible matches went to other units, without replacement.
    n_crowded_out: int = 0
    # Whether rows outside every match have been removed since, for want of an outcome.
    is_partial: bool = False
    # None unless matched rows have lost their links since, for want of an outcome.
    dropped: Dropped | None = None
    # A panel's events without candidates. They helped to scale the metric, and were then removed.
    set_aside: Sample | None = None
    # The focal rows that a subgroup's design keeps; None for the whole design.
    members: Bools | None = None
    # In a cohort's follow-up, for each match that its own matches replace: a focal row that has
    # those. Other rows have -1.
    handovers: Ints | None = None
    # Searches among the cells, which every outcome and method can share.
    cache: Cache = field(default_factory=Cache)

    @property
    def has_only_strata(self) -> bool:
        """Whether no covariate or score tells a stratum's possible matches apart."""
        return not (self.geometry.scores or self.sample.covariates.names)

    @property
    def method_name(self) -> str:
        if self.has_only_strata and self.sample.strata is None and self.sample.spells is not None:
            return "matching on the date alone"
        if self.spec.is_crude:
            return "unadjusted comparison"
        return "exact matching" if self.has_only_strata else self.spec.method_name

    @property
    def as_matched(self) -> "MatchedDesign":
        """The design as it was before any matched units were dropped for lack of an outcome."""
        return self if self.dropped is None else self.dropped.before

    def arm_noun(self, arm: bool) -> str:
        return arm_noun(arm, self.spec.is_crude)

    def worded(self, notes: Iterable[Note]) -> list[Note]:
        """The notes, of which those on an arm call its units matched only if they are."""
        is_crude = self.spec.is_crude
        return [
            replace(note, is_crude=is_crude) if isinstance(note, NoteOnArm) else note
            for note in notes
        ]

    @property
    def is_subgroup(self) -> bool:
        """Whether the design is cut down to some of a larger study's focal units."""
        return self.members is not None

    @cached_property
    def is_focal(self) -> Bools:
        """Which rows looked for matches and found them."""
        return self.matches.focal[self.matches.node] if self.members is None else self.members

    @cached_property
    def focal_rows(self) -> Ints:
        return np.flatnonzero(self.is_focal)

    @cached_property
    def usage(self) -> Floats:
        """For each row, the total weight with which each of its units serves as a match (K)."""
        if self.members is not None:
            return self.usage_by(self.members)
        return self.matches.usage[self.matches.node] * self.w

    @cached_property
    def unit_weights(self) -> Floats:
        """The matching weight of each of a row's units. Each arm's weights sum to ``n_focal``."""
        return read_only(self.is_focal * self.w + self.usage)

    @property
    def model_weights(self) -> Floats:
        """Each unit's weight in a model that is fitted to both arms at once, as Cox's is.

        These are the `unit_weights`, except that a crude comparison leaves each arm its own size.
        """
        return self.w * (self.unit_weights > 0) if self.spec.is_crude else self.unit_weights

    @cached_property
    def mass(self) -> Floats:
        """Each row's number of units times their sampling weight."""
        counts = self.sample.counts
        return read_only(counts.view() if (self.w == 1).all() else counts * self.w)

    @cached_property
    def component(self) -> Ints:
        """Each row's component: the units linked by shared matches. -1 outside any."""
        return self.matches.components()[self.matches.node]

    @cached_property
    def component_sizes(self) -> Floats:
        """The number of focal units in each component."""
        return sum_by(self.component[self.focal_rows], self.sample.counts[self.focal_rows])

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """The notes on the data, on the metric and scores, and on the matches, in that order."""
        if self.dropped is not None:
            return (*self.dropped.before.notes, self.dropped.note)
        on_matches = [*_trimming_notes(self), *_unmatched_notes(self), *_tie_notes(self)]
        if self.spec.coarsening is not None:
            on_matches = self.spec.coarsening.notes(self.sample.covariates.names) + on_matches
        return (*self.sample.description.notes, *self.geometry.notes, *on_matches)

    def imputed(self, values: Floats) -> Floats:
        """For each focal row, the weighted mean of ``values`` over its matches; else 0.

        A focal row is one that looked for matches and found them. If ``values`` is the outcome, the
        mean is that row's imputed outcome in the other arm. Matches link nodes, which are sets of
        interchangeable rows, so the values are first totalled by node, each times its row's
        ``mass`` (number of units times sampling weight). A subgroup's design fills in the focal
        rows outside the subgroup too.
        """
        imputed = np.zeros(len(values))
        rows = self.focal_rows if self.members is None else slice(None)
        imputed[rows] = self._mean_of_matches(values, rows)
        return imputed

    def gaps_to_matches(self, values: Floats) -> Floats:
        """For each of ``focal_rows``, its value less the weighted mean of its matches' values."""
        return values[self.focal_rows] - self._mean_of_matches(values, self.focal_rows)

    def _mean_of_matches(self, values: Floats, rows: Ints | slice) -> Floats:
        matches = self.matches
        totals = sum_by(matches.node, self.mass * values, len(matches.count))
        return matches.mean_over_sets(totals)[matches.node[rows]]

    def usage_by(self, members: Bools, power: int = 1) -> Floats:
        """For each row, the weight with which each of its units serves as a match of ``members``.

        Each focal unit (one that looks for matches) divides its sampling weight among its matches.
        A unit's usage, K, is the total that it receives in this way. Only the focal rows that the
        mask ``members`` selects are counted here. With ``power=2`` the result is K', the sum of the
        squares of the amounts received, which variances need.
        """
        matches = self.matches
        w = self.w**power
        amounts = sum_by(matches.node, self.sample.counts * w * members, len(matches.count))
        return matches.handed_on(amounts, power)[matches.node] * w

    def sum_by_cell(self, of_nodes: Floats) -> Floats:
        """The total in each cell of a value for each node of the matches."""
        if self.spec.keeps_ties and len(of_nodes) == len(self.cells):
            return of_nodes
        return sum_by(self.cell_of_node, of_nodes, len(self.cells))

    @property
    def cell_of_node(self) -> Ints:
        """The cell (set of identical rows) that each node of the matches lies in.

        A node whose rows have all been removed is in no match, and is put in cell 0.
        """
        cell = np.zeros(len(self.matches.count), dtype=np.intp)
        cell[self.matches.node] = self.cells.of_row
        return cell

    def among(self, members: Bools) -> "MatchedDesign":
        """The design for a subgroup: only the focal units in ``members``, with the same matches.

        Focal units are those that look for matches, and ``members`` is a mask over all rows.
        Sampling weights are rescaled to average 1 over the subgroup, and so are their totals in the
        graph of matches (``mass`` and ``squared_mass``). The counts of units left out are set to 0
        and the cache is emptied, so that the weights, balance and checks describe the subgroup
        alone.
        """
        members = members & self.is_focal
        n_focal = self.sample.counts[members].sum()
        total = self.mass[members].sum()
        scale = n_focal / total if total else 1.0  # a level may have no matched units
        matches = replace(
            self.matches,
            mass=self.matches.mass * scale,
            squared_mass=self.matches.squared_mass * scale**2,
        )
        return replace(
            self,
            matches=self.matches if scale == 1 else matches,
            w=self.w * scale,
            n_focal=round(n_focal),
            n_unmatched=0,
            n_trimmed=0,
            n_crowded_out=0,
            members=members,
            cache=Cache(),
        )

    def by_unit(self) -> "MatchedDesign":
        """The same design with each row repeated by its count."""
        rows = self.sample.unit_rows()
        return self._take(rows, self.sample.take(rows))

    def on_rows(self, rows: Ints) -> "MatchedDesign":
        """The same design on only these rows, which must include every row that is in a match.

        This is for dropping rows that lack an outcome but are in no match. The cells (sets of
        identical rows) are counted again, and the cache of searches among them starts afresh.
        """
        if len(rows) == len(self.sample):
            return self
        taken = self._take(rows, self.sample.take(rows, self.sample.counts[rows]))
        cells = taken.cells
        points_left = replace(
            cells.points, count=sum_by(cells.of_row, taken.sample.counts, len(cells))
        )
        return replace(
            taken, cells=replace(cells, points=points_left), is_partial=True, cache=Cache()
        )

    def _take(self, rows: Ints, sample: Sample) -> "MatchedDesign":
        """The design with its per-row arrays taken at ``rows``, which may repeat or omit some.

        ``sample`` is the sample already taken at those rows. The links between matches do not
        change.
        """
        return replace(
            self,
            sample=sample,
            geometry=self.geometry.take(rows),
            cells=replace(self.cells, of_row=self.cells.of_row[rows]),
            matches=replace(self.matches, node=self.matches.node[rows]),
            w=self.w[rows],
        )


def read_only(values: Floats) -> Floats:
    """Protect an array that every outcome and method shares."""
    values.flags.writeable = False
    return values


def rematching_notes(spec: Specification) -> list[Note]:
    """Notes on what is redone, and what is held fixed, when a resample is matched again.

    There is one note each for genetic weights, coarsened bins and a kernel, if the specification
    has them.
    """
    notes: list[Note] = []
    if isinstance(spec.metric, Genetic):
        notes.append(GeneticWeightsHeld())
    if spec.coarsening is not None:
        notes.append(BinsCutAfresh())
    if spec.kernel is not None:
        notes.append(KernelHeld())
    return notes


def _trimming_notes(design: MatchedDesign) -> list[Note]:
    """A note of how many units each arm lost to trimming, if any did."""
    sample = design.sample
    trimmed = design.geometry.trimmed
    if not trimmed.any():
        return []
    note = TrimmedUnits(
        n_treated=round(sample.n_units_in(trimmed & sample.treated)),
        n_controls=round(sample.n_units_in(trimmed & ~sample.treated)),
        noun=design.spec.focal_noun,
        changes_estimand=design.n_trimmed > 0,
    )
    return [note]


def _unmatched_notes(design: MatchedDesign) -> list[Note]:
    """A note, which warns, if any units that looked for matches found too few."""
    if not design.n_unmatched:
        return []
    note = UnmatchedUnits(
        n_unmatched=design.n_unmatched,
        n_matched=design.n_focal,
        n_crowded_out=design.n_crowded_out,
        min_neighbors=design.spec.min_neighbors,
        noun=design.spec.focal_noun,
    )
    return [note]


def _tie_notes(design: MatchedDesign) -> list[Note]:
    """A note that counts the pairs whose match was an arbitrary pick among identical units.

    That happens when ties are not all kept, and only some of the units of a cell (a set of
    identical rows) were taken. The estimate then depends on which of those units were taken.
    """
    spec = design.spec
    cells = design.cells
    # A cohort's cell also holds rows that were no candidates on the date, so it shows no tie.
    if spec.keeps_ties or design.sample.spells is not None:
        return []
    source, target, _ = design.matches.pairs
    cell = design.cell_of_node[target]
    # With replacement, each unit that looks for matches picks from the whole cell afresh, so the
    # units taken are counted for each source. Without it, they are counted over all sources.
    picks = source * len(cells) + cell if spec.replace else cell
    _, pick_of_pair, n_taken = np.unique(picks, return_inverse=True, return_counts=True)
    # With several arms, a unit has pairs in this one even if it was left out for lack of another.
    is_kept = np.isin(source, design.matches.node[design.focal_rows])
    n_arbitrary = int(np.sum(is_kept & (n_taken[pick_of_pair] < cells.points.count[cell])))
    return [TiesBroken(n_arbitrary, by_row_order=spec.ties == "first")] if n_arbitrary else []
