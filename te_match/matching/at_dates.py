"""Match each treated unit of a cohort among those who are at risk and untreated on its date."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from te_match.common.arrays import Bools, Ints
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.exceptions import DataError, LimitError
from te_match.matching.design import MatchedDesign
from te_match.matching.geometry import Geometry, place
from te_match.matching.lottery import lottery
from te_match.matching.match import linked_design
from te_match.matching.pairing import serving_order, tie_priorities
from te_match.matching.search.at_risk import Block, Cohort
from te_match.matching.search.cells import collapse
from te_match.matching.search.links import ListedLinks
from te_match.matching.search.points import Pairs
from te_match.matching.specification import Specification

# Each pair becomes a row of follow-up, so the pairs must be listed.
MAX_PAIRS = 10_000_000
# By default, ties are kept if they no more than double the pairs, or add no more than this many.
_FEW_TIED_PAIRS = 100_000
# Without replacement, the first lists of candidates have this many for each match that is needed.
_FIRST_DEPTH = 4
_SMALLEST_BATCH = 64
_OFFERS_AT_ONCE = 2**18


@dataclass(frozen=True)
class TooManyTies(Note):
    """A cohort's ties were too many to keep by default, and so were broken at random."""

    finding = "So many candidates tied that each treated unit's matches were drawn from its ties."
    advice = "Raise n_neighbors to use more of them. rng= seeds the draw."


def match_at_dates(
    supplied: Sample, spec: Specification, may_break_ties: bool
) -> tuple[MatchedDesign, Ints]:
    """The design of a cohort, and for each of its rows the row of ``supplied`` that it comes from.

    ``supplied`` has each of the user's rows once, and its treated are those in which treatment
    starts. It sets the scales and fits any score. The design's sample has a control for each of
    those rows that is a candidate on some date, and a treated row for each start of treatment. So
    a row may be in it twice. If ``may_break_ties``, ties that are too many to keep are broken.
    """
    if not supplied.may_be_control.any():
        raise DataError(
            "Nobody was matched: no complete row is at risk and untreated on any date of "
            "treatment. Check that all times are on one clock."
        )
    supplied, spec, points, geometry = place(supplied, spec)
    rows, arm = np.nonzero(np.column_stack([supplied.may_be_control, supplied.treated]))
    sample = replace(supplied.take(rows), treated=arm == 1)
    geometry = geometry.take(rows)
    cells = collapse(points[rows], sample.treated, spec.tie_tolerance, geometry.radius)
    del points
    assert sample.spells is not None
    group = None if sample.forbidden is None else sample.forbidden.codes
    in_order = np.arange(len(sample))
    cohort = Cohort(cells, sample.spells, group, in_order, np.zeros_like(in_order))
    treated = np.flatnonzero(sample.treated & ~geometry.trimmed)
    candidates = np.flatnonzero(~sample.treated & ~geometry.trimmed)

    pairs = None
    n_crowded_out = 0
    if spec.keeps_ties:
        pairs = _with_all_ties(cohort, spec, treated, candidates, may_break_ties)
    if pairs is None and spec.keeps_ties:
        spec = replace(spec, ties="random")
        geometry = replace(geometry, notes=(*geometry.notes, TooManyTies()))
    if spec.ties == "random":
        priorities = lottery(supplied.labels, spec.seed)[rows]
        cohort = replace(cohort, priorities=priorities, offsets=priorities)
    if pairs is None and spec.replace:
        pairs = _with_ties_broken(cohort, spec, treated, candidates)
    elif pairs is None:
        # The nearest matches, used or not, set the default order and show who is crowded out.
        nearest = _with_ties_broken(cohort, spec, treated, candidates)
        turns = _turns(sample, spec, cohort, geometry, nearest)
        pairs = _without_replacement(cohort, spec, turns, candidates)
        n_crowded_out = len(np.setdiff1d(nearest.source, pairs.source))
    if not len(pairs.source):
        raise DataError(
            f"Nobody was matched: none of the {counted(len(treated), 'treated unit')} has "
            f"{counted(spec.min_neighbors, 'eligible neighbour')} at risk and untreated on its "
            "date. Check that all times are on one clock, or relax any caliper or strata."
        )
    links = ListedLinks.unweighted(pairs.select(np.argsort(pairs.source, kind="stable")))
    design = linked_design(sample, spec, geometry, cells, in_order, sample.counts, links)
    return replace(design, n_crowded_out=n_crowded_out), rows


def _with_all_ties(
    cohort: Cohort, spec: Specification, treated: Ints, candidates: Ints, may_give_up: bool
) -> Pairs | None:
    """The pairs of rows with every tie kept; or, if it ``may_give_up``, None if they are many."""
    needed = spec.n_neighbors
    most = MAX_PAIRS
    if may_give_up and needed is not None:
        most = min(most, needed * len(treated) + max(needed * len(treated), _FEW_TIED_PAIRS))
    found = []
    for block in cohort.blocks(treated, candidates, needed or 1):
        pairs, units = block.cell_pairs(block.treated, needed)
        most -= int(units.sum())
        if most < 0 and may_give_up and needed is not None:
            return None
        if most < 0:
            raise LimitError(
                f"The matches would make more than {MAX_PAIRS:,} pairs, and a cohort needs a row "
                "of follow-up for each. Give n_neighbors a number, with ties='random'."
            )
        pairs = block.candidates(block.treated, pairs, units)
        found.append(pairs._replace(source=block.treated[pairs.source]))
    return _full_sets(Pairs.join(found), spec.min_neighbors)


def _with_ties_broken(
    cohort: Cohort, spec: Specification, treated: Ints, candidates: Ints
) -> Pairs:
    """The pairs of each treated row and its nearest candidates, with replacement."""
    assert spec.n_neighbors is not None
    found = []
    for block in cohort.blocks(treated, candidates, spec.n_neighbors):
        pairs = block.best(block.treated, spec.n_neighbors)
        found.append(pairs._replace(source=block.treated[pairs.source]))
    return _full_sets(Pairs.join(found), spec.min_neighbors)


def _full_sets(pairs: Pairs, least: int) -> Pairs:
    """The pairs of those rows that have at least so many."""
    return pairs.select(np.bincount(pairs.source)[pairs.source] >= least)


def _turns(
    sample: Sample, spec: Specification, cohort: Cohort, geometry: Geometry, nearest: Pairs
) -> Ints:
    """The treated rows in the order of their turns: by date, by round, and then by ``order``.

    ``nearest`` has each row's nearest candidates. A row without any has no turn.
    """
    if spec.order == "nearest":
        rows, first = np.unique(nearest.source, return_index=True)
        # Distances that differ only by rounding error go by their priority in a tie.
        distance = nearest.distance[first].astype(np.float32)
        queue = rows[np.lexsort((tie_priorities(sample, spec)[rows], distance))]
    else:
        queue = serving_order(sample, spec, cohort.cells, geometry)
        queue = queue[np.isin(queue, nearest.source)]
    turns = np.tile(queue, spec.n_neighbors or 1) if spec.assignment == "rounds" else queue
    return turns[np.argsort(cohort.spells.stop[turns], kind="stable")]


def _without_replacement(
    cohort: Cohort, spec: Specification, turns: Ints, candidates: Ints
) -> Pairs:
    """The pairs of greedy matching, in which a person is a control at most once.

    The dates are taken in order. Any other order would keep for a later date the controls that are
    still at risk then, and leave to the earlier dates those that soon have the event.
    """
    quota = 1 if spec.assignment == "rounds" else spec.n_neighbors or 1
    least = min(spec.min_neighbors, quota)
    person = cohort.spells.person
    is_used = np.zeros(person.max() + 1, dtype=bool)
    found = []
    for whole in cohort.blocks(turns, candidates, quota):
        waiting = whole.treated
        rows = whole.rows
        while len(waiting) and len(rows := rows[~is_used[person[rows]]]):
            block = Block(cohort, waiting, rows, whole.rarity)
            pairs, n_served = _serve(block, is_used, quota, least)
            found += pairs
            waiting = waiting[n_served:]
    return Pairs.join(found)


def _serve(block: Block, is_used: Bools, quota: int, least: int) -> tuple[list[Pairs], int]:
    """The pairs from a block's first turns, and the number of those turns.

    At its turn a row takes its best ``quota`` candidates that are unused, if there are ``least``,
    and marks them in ``is_used``. It reads them from a list of its nearest, which is made twice as
    long whenever one runs out. The turns stop once that has cost more than a new index would.
    """
    person = block.cohort.spells.person
    used = is_used.data  # a view that is quick in a loop
    depth = _FIRST_DEPTH * quota
    batch_size = len(block.treated)
    n_served = 0
    n_wasted = 0
    found = []
    while n_served < len(block.treated) and n_wasted <= len(block.rows):
        batch = block.treated[n_served:][: min(batch_size, max(1, _OFFERS_AT_ONCE // depth))]
        offers = block.best(batch, depth)
        offers = offers.select(np.argsort(offers.source, kind="stable"))
        bounds = np.searchsorted(offers.source, np.arange(len(batch) + 1)).tolist()
        people = person[offers.target].tolist()
        taken: list[int] = []
        n_turns = 0
        for first, stop in pairwise(bounds):
            unused = [offer for offer in range(first, stop) if not used[people[offer]]][:quota]
            if len(unused) < quota and stop - first == depth:
                depth *= 2
                break
            if len(unused) >= least:
                for offer in unused:
                    used[people[offer]] = True
                taken += unused
            n_turns += 1
        pairs = offers.select(np.array(taken, dtype=np.intp))
        found.append(pairs._replace(source=batch[pairs.source]))
        n_served += n_turns
        n_wasted += len(offers.source) - _FIRST_DEPTH * quota * n_turns
        batch_size = max(2 * n_turns, _SMALLEST_BATCH)
    return found, n_served
