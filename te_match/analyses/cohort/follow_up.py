"""The rows of a cohort's follow-up, each timed from the date of its match.

A control has a row for each date on which it is a match. If it is treated later, ``crossover``
decides what happens then:

- "ignore": nothing.
- "censor": its row ends, and so does its share of the treated unit's. A treated unit with several
  matches thus has a row for each time at which one of them ends its pair.
- "replace": its row ends, and its own matches enter, with its weight.

In a design, the matches' weights add up to those of the treated rows. So under "replace" each
*handover*, from a control to its own matches, is a treated row too. It has that control's weight,
and its covariates on the date of its treatment, so a bias regression also corrects for how those
matches differ from it. It is never at risk, and so changes no curve.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from te_match.analyses.cohort.timeline import Time, Timeline
from te_match.analyses.survival.clock import Clock
from te_match.analyses.survival.event_codes import Events, read_events
from te_match.analyses.survival.rounding import rounding_error, without_rounding
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Floats, Ints, ranges, sum_by
from te_match.common.checks import listed
from te_match.common.words import counted
from te_match.data.outcome import read_variables
from te_match.data.sample import Sample
from te_match.exceptions import DataError, LimitError
from te_match.matching.at_dates import MAX_PAIRS
from te_match.matching.design import MatchedDesign
from te_match.matching.match import linked_design
from te_match.matching.search.cells import collapse
from te_match.matching.search.links import ListedLinks
from te_match.matching.search.points import Pairs

CROSSOVERS = ("replace", "censor", "ignore")


@dataclass(frozen=True, eq=False)
class Ends:
    """When and how the follow-up of each matched person ends."""

    name: str
    event_name: str
    # For each person: the time on the cohort's clock, and their last row's index in ``events``.
    time: Floats
    place: Ints
    events: Events


def read_ends(
    timeline: Timeline, design: MatchedDesign, given: dict[str, Any], environment: Any, **codes: Any
) -> Ends:
    """The ``given`` "time" and "event" of the matched people, from the last row of each.

    ``codes`` are the user's ``cause`` and ``censored``. A last row of no length counts only if it
    holds an event, as it does for someone who is treated on the day of their death.
    """
    assert design.sample.spells is not None
    is_matched = timeline.people_in(design.sample.positions[design.unit_weights > 0])
    person = timeline.person
    rows = np.lexsort((timeline.entry, timeline.has_length, person))
    last = rows[np.diff(person[rows], append=-1) != 0]
    is_needed = np.zeros(len(person), dtype=bool)
    is_needed[last[is_matched]] = True
    if_missing = {"time": "A unit without the event needs a time too: when it was last seen."}
    reading = read_variables(
        _on_every_row(design.sample), given, None, environment, is_needed, if_missing=if_missing
    )
    # The reading has the needed rows, and any others in which both variables are present.
    variables = reading.outcome
    labels = variables.labels
    events = read_events(variables.column("event"), labels["event"], **codes)
    times = timeline.calendar.read(Time(labels["time"], variables.column("time")))
    with_event = reading.rows[events.has_event]
    is_at_end = timeline.entry[with_event] >= timeline.exit[last[person[with_event]]]
    last[person[with_event[is_at_end]]] = with_event[is_at_end]
    # An unmatched person may lack these values, and then gets any that are valid.
    place = np.minimum(np.searchsorted(reading.rows, last), len(reading.rows) - 1)
    is_lost = timeline.people_in(with_event) & ~events.has_event[place] & is_matched
    if is_lost.any():
        raise DataError(
            f"{labels['event']!r} is read in a unit's last row, but for "
            f"{counted(is_lost.sum(), 'matched unit')} it marks an event only in an earlier row. "
            "End each unit's rows at its first event, and match again."
        )
    return Ends(labels["time"], labels["event"], times[place], place, events)


def _on_every_row(sample: Sample) -> Sample:
    """A stand-in for the sample with each of its source's rows, through which to read variables."""
    assert sample.source is not None
    n_rows = len(sample.source)
    return replace(
        sample,
        treated=np.zeros(n_rows, dtype=bool),
        counts=np.ones(n_rows),
        positions=np.arange(n_rows),
        labels=sample.source.frame.index,
    )


class _Sets(NamedTuple):
    """The treated rows of follow-up and their pairs, in terms of the rows that were matched."""

    # For each treated row: the treated unit whose comparison it belongs to; the unit whose matches
    # it has, which is another only in a handover; its weight; and the date at which it is censored.
    origin: Ints
    seeker: Ints
    weight: Floats
    limit: Floats
    # From those rows to their matches, and each match's share of the row's weight.
    pairs: Pairs
    share: Floats


def followed(
    design: MatchedDesign, timeline: Timeline, ends: Ends, crossover: str, induction: float
) -> tuple[MatchedDesign, Ints, EventTimes]:
    """The design on the rows of follow-up, the matched row that each comes from, and their times.

    Controls' rows with the same person, date of the match and entry are merged.
    """
    spells = design.sample.spells
    assert spells is not None
    end = ends.time[spells.person]
    _refuse_ends_before_matches(design, end, ends.name)
    treated_at = timeline.treated_at[spells.person]
    # An event on the date of treatment comes first, since the unit is then no longer at risk.
    crosses_at = np.where(~design.sample.treated & (treated_at < end), treated_at, np.inf)
    if crossover == "ignore":
        crosses_at[:] = np.inf
    sets = (
        _cut_by_pair(design, crosses_at, end)
        if crossover == "censor"
        else _chained(design, crosses_at)
    )

    # The dates, by number, from which each treated row's matches are timed and are at risk.
    matched_on = spells.stop[sets.origin]
    enters_on = spells.stop[sets.seeker]
    source, match, distance = sets.pairs
    period = np.unique(matched_on * len(spells.dates) + enters_on, return_inverse=True)[1]
    _, first, control = np.unique(
        period[source] * len(design.sample) + match, return_index=True, return_inverse=True
    )
    rows = np.r_[sets.seeker, match[first]]
    zero, entry = (
        spells.dates[np.r_[dates, dates[source[first]]]] for dates in (matched_on, enters_on)
    )
    links = ListedLinks(Pairs(source, len(sets.seeker) + control, distance), sets.share)
    on_rows = _design_on(design, rows, sets, links)
    assert on_rows.sample.spells is not None
    is_handover = on_rows.sample.spells.is_handover

    successor = _successors(design, crosses_at)[rows] if crossover == "replace" else None
    if successor is not None and (successor >= 0).any():
        on_rows = replace(on_rows, handovers=_handovers(sets, zero, successor))

    limit = np.r_[sets.limit, crosses_at[match[first]]]
    stored = [spells.dates, end[rows]]
    rounding = rounding_error(stored, may_be_single=not timeline.calendar.is_in_days)
    elapsed = np.r_[np.minimum(end[rows], limit) - zero, entry - zero, induction]
    time, entry, [start] = np.split(without_rounding(elapsed, rounding), [len(rows), 2 * len(rows)])
    is_idle = is_handover | (time <= start)
    place = ends.place[spells.person[rows]]
    is_seen = np.isinf(limit) & ~is_idle
    entry = np.where(is_idle, start, np.maximum(entry, start))
    times = EventTimes(
        np.where(is_idle, start, time),
        ends.events.has_event[place] & is_seen,
        ends.events.is_cause[place] & is_seen,
        Clock(ends.name, timeline.calendar.is_in_days, origin="the match"),
        ends.event_name,
        notes=tuple(ends.events.notes),
        cause=ends.events.cause,
        competing=ends.events.competing,
        entry=entry if is_idle.any() or entry.any() else None,
        rounding=rounding,
        is_replaced=None if successor is None else successor >= 0,
    )
    return on_rows, rows, times


def _refuse_ends_before_matches(design: MatchedDesign, end: Floats, name: str) -> None:
    """Raise a DataError if a row's follow-up has ended by a date on which it was matched."""
    sample = design.sample
    assert sample.spells is not None
    source, target, _ = design.matches.pairs
    rows = np.r_[source, target]
    is_over = np.zeros(len(sample), dtype=bool)
    is_over[rows[end[rows] <= np.tile(sample.spells.dates[sample.spells.stop[source]], 2)]] = True
    if is_over.any():
        raise DataError(
            f"{name!r} is not after the date of the match for "
            f"{counted(sample.n_units_in(is_over), 'unit')}, as in the row "
            f"{listed(sample.labels[is_over][:1])}. It must be on the cohort's clock. If it is, "
            "they were no longer at risk of this event: match again, with this time as exit=."
        )


def _successors(design: MatchedDesign, crosses_at: Floats) -> Ints:
    """For each control that crosses over, its person's treated row if that has matches; else -1."""
    assert design.sample.spells is not None
    person = design.sample.spells.person
    treated_row = np.full(person.max() + 1, -1)
    treated_row[person[design.focal_rows]] = design.focal_rows
    return np.where(np.isfinite(crosses_at), treated_row[person], -1)


def _handovers(sets: _Sets, zero: Floats, successor: Ints) -> Ints:
    """For each row of follow-up with a ``successor``, a treated row that has that unit's matches.

    Both rows are timed from the same date, which ``zero`` gives. Other rows get -1.
    """
    keys = np.unique(zero, return_inverse=True)[1] * (sets.seeker.max() + 1)
    known, row = np.unique(keys[: len(sets.seeker)] + sets.seeker, return_index=True)
    return np.where(successor >= 0, row[np.searchsorted(known, keys + successor)], -1)


def _shares(design: MatchedDesign) -> Floats:
    """For each pair, the match's share of its treated unit's weight."""
    return design.matches.shares() * design.w[design.matches.pairs.target]


def _cut_by_pair(design: MatchedDesign, crosses_at: Floats, end: Floats) -> _Sets:
    """The sets under "censor": a treated row for each date at which some of its pairs end."""
    source, target, distance = design.matches.pairs
    limit = np.where(crosses_at[target] < end[source], crosses_at[target], np.inf)
    limits, rank = np.unique(limit, return_inverse=True)
    _, first, row = np.unique(source * len(limits) + rank, return_index=True, return_inverse=True)
    share = _shares(design)
    totals = sum_by(row, share)
    order = np.argsort(row, kind="stable")
    unit = source[first]
    pairs = Pairs(row, target, distance).select(order)
    weight = totals * design.w[unit]
    return _Sets(unit, unit, weight, limit[first], pairs, (share / totals[row])[order])


def _chained(design: MatchedDesign, crosses_at: Floats) -> _Sets:
    """The sets in which each control that crosses over hands its weight on to its own matches.

    With H the matrix of the shares that treated units give to controls who are later treated, a
    unit's weight reaches the sets of I + H + H² + ... The dates only increase, so that sum ends.
    """
    source, target, distance = design.matches.pairs
    share = _shares(design)
    n_rows = len(design.sample)
    n_matches = np.bincount(source, minlength=n_rows)
    successor = _successors(design, crosses_at)[target]
    hands_on = successor >= 0
    shape = (n_rows, n_rows)
    step = sparse.csr_matrix((share[hands_on], (source[hands_on], successor[hands_on])), shape)
    focal = design.focal_rows
    reached = sparse.csr_matrix((design.w[focal], (focal, focal)), shape)
    latest = reached
    while latest.nnz:
        latest = latest @ step
        reached = reached + latest
        if n_matches[reached.indices].sum() > MAX_PAIRS:
            raise LimitError(
                f"So many controls are treated later that their replacements need over "
                f"{MAX_PAIRS:,} rows. Match with n_neighbors=1 and ties='random', or choose "
                "another crossover."
            )
    reached.sort_indices()
    origin = np.arange(n_rows).repeat(np.diff(reached.indptr))
    seeker = reached.indices.astype(np.intp)
    pair = ranges(np.searchsorted(source, seeker), n_matches[seeker])
    pairs = Pairs(np.arange(len(seeker)).repeat(n_matches[seeker]), target[pair], distance[pair])
    return _Sets(origin, seeker, reached.data, np.full(len(seeker), np.inf), pairs, share[pair])


def _design_on(design: MatchedDesign, rows: Ints, sets: _Sets, links: ListedLinks) -> MatchedDesign:
    """The design on these of its ``rows``: first the treated rows of ``sets``, then the matches."""
    sample = design.sample.take(rows)
    assert sample.spells is not None
    controls = rows[len(sets.origin) :]
    belongs_to = np.r_[sets.origin, controls]
    sample = replace(
        sample,
        sampling_weights=np.r_[sets.weight, np.full(len(controls), sets.weight.mean())],
        positions=design.sample.positions[belongs_to],
        labels=design.sample.labels.take(belongs_to),
        spells=replace(sample.spells, is_handover=belongs_to != rows),
    )
    cells = design.cells
    points = replace(cells.points[cells.of_row[rows]], count=sample.counts)
    cells = collapse(points, sample.treated, cells.tolerance, cells.radius)
    geometry = design.geometry.take(rows)
    node = np.arange(len(rows))
    on_rows = linked_design(sample, design.spec, geometry, cells, node, sample.counts, links)
    return replace(on_rows, n_unmatched=design.n_unmatched, n_trimmed=design.n_trimmed)
