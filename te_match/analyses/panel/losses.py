"""The events, candidates and leads that a panel loses, and the notes that account for them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from te_match.analyses.panel import events
from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.mean import Designs
from te_match.common.notes import Label, Note
from te_match.common.words import counted, joined
from te_match.exceptions import AssumptionWarning, UnmatchedWarning

# As for the rows of any model, losing this share to missing values earns a warning.
LARGE_SHARE = 0.3
# A loss with more sizes than this over the leads is given as a range.
_MOST_SIZES = 6
_IF_NOT_AT_RANDOM = "The effects are biased if going missing depends on the outcome."
_UNBALANCE = "balanced=False would keep some of them, at the leads that they have."


class Tally(NamedTuple):
    """What became of the events at some leads that share their matches."""

    leads: tuple[int, ...]
    # Each status, with its number of events.
    numbers: tuple[tuple[str, int], ...]

    def of(self, status: str) -> int:
        """The number of events with this status."""
        return dict(self.numbers)[status]

    @property
    def n_events(self) -> int:
        return sum(number for _, number in self.numbers)

    @property
    def has_many_gaps(self) -> bool:
        """Whether gaps removed a large share of the events whose window lies within the panel."""
        return self.of(events.GAP) >= LARGE_SHARE * (self.n_events - self.of(events.WINDOW))


@dataclass(frozen=True)
class LeadsWithoutEvents(Note):
    """Some of the leads that were asked for have no event with a candidate."""

    leads: tuple[int, ...]

    short_label = "leads without events"
    warning = UnmatchedWarning

    @property
    def finding(self) -> str:
        return f"No event can be used at {describe_leads(self.leads)}, so there is no estimate."


@dataclass(frozen=True)
class LeadsNotMatched(Note):
    """Some leads have events and candidates, but their matching was refused."""

    leads: tuple[int, ...]

    short_label = "leads not matched"
    warning = UnmatchedWarning

    @property
    def finding(self) -> str:
        return (
            f"The events at {describe_leads(self.leads)} could not be matched, so there is no "
            "estimate. Every count and average is of the other leads."
        )

    @property
    def advice(self) -> str:
        return f"To see why, build the model with leads=[{self.leads[0]}]."


@dataclass(frozen=True)
class EventsLeftOut(Note):
    """Some events are not used, at one lead or more."""

    # One for each set of leads that has its own matches.
    tallies: tuple[Tally, ...]
    is_balanced: bool

    short_label = "events left out"

    @property
    def finding(self) -> str:
        """How many events are left out for each reason, by lead if the leads are matched apart."""
        first = self.tallies[0]
        in_all = counted(first.n_events, "event")
        if len(self.tallies) > 1:
            opening = f"Each lead is matched separately, among the {in_all}."
            return " ".join([opening, *losses_by_lead(self.tallies)])
        used = f"{first.of(events.USED):,} of the {in_all}"
        if len(first.leads) > 1:
            opening = f"The effects are for {used}, the same at every lead."
        else:
            opening = f"The effect at lead {first.leads[0]} is for {used}."
        return f"{opening} Left out: {events.describe_losses(dict(first.numbers))}."

    @property
    def advice(self) -> str:
        if self.is_balanced:
            return "The model's .events lists them."
        return "The model's .matches lists the events that each lead uses."


@dataclass(frozen=True)
class EventsWithoutMatches(EventsLeftOut):
    """Among the events that are left out, some had no candidate or too few matches."""

    # Whether events with fewer matches than were asked for are among them.
    needs_several: bool

    warning = UnmatchedWarning
    for_paper = "Some events could not be matched, so the effects are for the others."

    @property
    def advice(self) -> str:
        if not self.needs_several:
            return super().advice
        return f"{super().advice} min_neighbors=1 would keep any that have a match at all."


@dataclass(frozen=True)
class ManyEventsLostToGaps(EventsLeftOut):
    """Missing periods or values removed a large share of the events within the window."""

    # Whether some of those events have all that a single lead needs.
    have_some_leads: bool

    short_label = "many events lost to gaps"
    warning = AssumptionWarning
    consequence = _IF_NOT_AT_RANDOM
    for_paper = "Gaps in the data removed many events."

    @property
    def advice(self) -> str:
        return f"{super().advice} {_UNBALANCE}" if self.have_some_leads else super().advice


@dataclass(frozen=True)
class LeadLostEventsToGaps(Note):
    """Gaps removed a large share of the events at one of several leads with their own matches."""

    n_lost: int

    short_label = "many events lost to gaps"
    warning = AssumptionWarning
    consequence = _IF_NOT_AT_RANDOM
    for_paper = ManyEventsLostToGaps.for_paper

    @property
    def finding(self) -> str:
        return f"Gaps removed {counted(self.n_lost, 'event')}."


@dataclass(frozen=True)
class MixOfEvents(Note):
    """The leads do not all rest on the same events."""

    fewest: int
    most: int
    # Whether some event, and a candidate for it, have every lead that was asked for.
    can_be_balanced: bool

    short_label = "mix of events"
    is_doubt = True
    consequence = (
        "The mix of events changes from lead to lead, and that alone can change the effect."
    )

    @property
    def finding(self) -> str:
        if self.fewest == self.most:
            return f"Each lead has {counted(self.most, 'event')}, but not the same ones."
        return f"The number of events at a lead runs from {self.fewest:,} to {self.most:,}."

    @property
    def advice(self) -> str:
        return "balanced=True keeps the same events." if self.can_be_balanced else ""


@dataclass(frozen=True)
class CandidatesLostToGaps(Note):
    """Missing periods or values removed some possible candidates from every lead."""

    n_possible: int
    # By the column that they lack, or `events.ABSENT`; the largest loss first.
    by_column: tuple[tuple[str, int], ...]

    short_label = "candidates lost to gaps"

    @property
    def finding(self) -> str:
        """How many of the possible candidates were lost, by what they lack."""
        reasons = "; ".join(
            f"{number:,} with a {name}" if name == events.ABSENT else f"{number:,} missing {name}"
            for name, number in self.by_column
        )
        n_lost = sum(number for _, number in self.by_column)
        return (
            f"Gaps removed {n_lost:,} of the {counted(self.n_possible, 'possible candidate')}, "
            f"each a unit in one period: {reasons}."
        )


@dataclass(frozen=True)
class ManyCandidatesLostToGaps(CandidatesLostToGaps):
    """Gaps removed a large share of the possible candidates."""

    # Whether some of those have all that a single lead needs.
    have_some_leads: bool

    short_label = "many candidates lost to gaps"
    warning = AssumptionWarning
    consequence = _IF_NOT_AT_RANDOM
    for_paper = "Gaps in the data removed many possible controls."

    @property
    def advice(self) -> str:
        return _UNBALANCE if self.have_some_leads else ""


@dataclass(frozen=True)
class TreatmentNeverKnown(CandidatesLostToGaps):
    """Among the lost candidates are units whose treatment is missing in every period."""

    n_units: int

    short_label = "many candidates lost to gaps"
    warning = AssumptionWarning
    for_paper = "Units whose treatment was never recorded could not serve as controls."
    advice = (
        "If a blank means never treated, fill it in: the treatment with 0, or the time of the "
        "start with one after the panel's end."
    )

    @property
    def finding(self) -> str:
        units = counted(self.n_units, "unit")
        return f"{super().finding} The treatment is missing in every period for {units}."


def statuses(panel_events: PanelEvents, designs: Designs) -> np.ndarray:
    """What has become of each event, at the lead where it got furthest."""
    selections = panel_events.stack.selected(designs)
    return events.furthest_statuses(
        [_statuses_in(panel_events, selection, designs) for selection in selections]
    )


def tallies(panel_events: PanelEvents, designs: Designs) -> tuple[Tally, ...]:
    """The number of events with each status, for each of these designs."""
    return tuple(
        Tally(
            selection.leads,
            tuple(events.count_statuses(_statuses_in(panel_events, selection, designs)).items()),
        )
        for selection in panel_events.stack.selections
        if selection.leads in designs
    )


def mean_tallies(by_imputation: Sequence[tuple[Tally, ...]]) -> tuple[Tally, ...]:
    """Each lead's numbers of events, averaged over the imputations and rounded."""
    means = []
    for of_lead in zip(*by_imputation, strict=True):
        numbers = [
            (status, round(fmean(tally.of(status) for tally in of_lead)))
            for status in events.STATUSES
        ]
        means.append(Tally(of_lead[0].leads, tuple(numbers)))
    return tuple(means)


def losses_by_lead(by_lead: tuple[Tally, ...]) -> Iterator[str]:
    """A sentence for each reason for which events are left out, with their number at each lead."""
    for status, reason in events.LOSSES.items():
        if where := at_each_lead(by_lead, status):
            yield f"Left out, {reason}: {where}."


def at_each_lead(by_lead: tuple[Tally, ...], status: str) -> str:
    """The number of events with this status at each lead, in words; empty if there are none.

    An event is a start of treatment, and its status says that it was used, or why it was left out.
    ``by_lead`` counts the events of each lead by status. Leads with the same number are named
    together, as in "3 at leads 0 and 1; 8 at lead 2", and more than `_MOST_SIZES` different numbers
    are given as a range.
    """
    leads_by_size: dict[int, list[int]] = {}
    for tally in by_lead:
        if size := tally.of(status):
            leads_by_size.setdefault(size, []).extend(tally.leads)
    if len(leads_by_size) > _MOST_SIZES:
        leads = sorted(lead for with_size in leads_by_size.values() for lead in with_size)
        sizes = f"{min(leads_by_size):,} and {max(leads_by_size):,}"
        return f"between {sizes} at each of {describe_leads(leads)}"
    phrases = [f"{size:,} at {describe_leads(leads)}" for size, leads in leads_by_size.items()]
    have_one_lead = all(len(leads) == 1 for leads in leads_by_size.values())
    return joined(phrases) if have_one_lead else "; ".join(phrases)


def lost_lead_notes(panel_events: PanelEvents) -> Iterator[Note]:
    """The notes of the leads that were asked for, and have no estimate."""
    if panel_events.leads_without_events:
        yield LeadsWithoutEvents(panel_events.leads_without_events)
    if panel_events.leads_not_matched:
        yield LeadsNotMatched(panel_events.leads_not_matched)


def lost_event_notes(panel_events: PanelEvents, designs: Designs) -> Iterator[Note]:
    """The notes on the events (starts of treatment) that these designs leave out, if any.

    ``designs`` has one design for each set of leads that share matches. The first note counts the
    events by reason, and is a warning if gaps (missing periods or values) removed many events, or
    if some events found no match. With several designs, further notes name each lead that lost many
    events to gaps, and say if the leads rest on different events.
    """
    by_lead = tallies(panel_events, designs)
    if all(tally.of(events.USED) == tally.n_events for tally in by_lead):
        return
    is_balanced = panel_events.window.balanced
    has_several = len(by_lead) > 1
    # A single design warns of its own unmatched events.
    has_unmatched = has_several and any(tally.of(events.UNMATCHED) for tally in by_lead)
    if not has_several and by_lead[0].has_many_gaps:
        yield ManyEventsLostToGaps(by_lead, is_balanced, panel_events.stack.events_have_some_leads)
    elif has_unmatched or any(tally.of(events.NO_CANDIDATES) for tally in by_lead):
        min_neighbors = max(design.spec.min_neighbors for design, _ in designs.values())
        yield EventsWithoutMatches(by_lead, is_balanced, has_unmatched and min_neighbors > 1)
    else:
        yield EventsLeftOut(by_lead, is_balanced)
    if not has_several:
        return
    for tally in by_lead:
        if tally.has_many_gaps:
            yield LeadLostEventsToGaps(tally.of(events.GAP)).about(Label("lead", tally.leads[0]))
    sizes = [tally.of(events.USED) for tally in by_lead]
    if min(sizes) < np.sum(statuses(panel_events, designs) == events.USED):
        yield MixOfEvents(min(sizes), max(sizes), _can_be_balanced(panel_events))


def lost_candidate_notes(panel_events: PanelEvents, designs: Designs) -> Iterator[Note]:
    """The note on the possible candidates that gaps remove from all of these designs, if any.

    A candidate is an untreated unit in the period of an event, and a gap is a missing period or
    value. ``designs`` has one design for each set of leads that share matches. The note counts the
    lost candidates by what they lack. It warns if some unit's treatment is never known, or if a
    large share is lost.
    """
    stack = panel_events.stack
    counts = stack.candidate_counts(designs)
    n_possible = sum(counts.values())
    # The last two fates, a weight of 0 and being usable, are not gaps.
    lost = Counter({name: counts[name] for name in stack.fates[:-2] if counts[name]})
    if not lost:
        return
    by_column = tuple(lost.most_common())
    n_known = len(np.unique(panel_events.panel.unit[panel_events.treatment != events.UNKNOWN]))
    if n_unknown := len(panel_events.panel.unit_labels) - n_known:
        yield TreatmentNeverKnown(n_possible, by_column, n_unknown)
    elif lost.total() >= LARGE_SHARE * n_possible:
        yield ManyCandidatesLostToGaps(n_possible, by_column, stack.candidates_have_some_leads)
    else:
        yield CandidatesLostToGaps(n_possible, by_column)


def _statuses_in(
    panel_events: PanelEvents, selection: events.Selection, designs: Designs
) -> np.ndarray:
    """Each event's status once the rows of this selection have been matched.

    An event is a start of treatment, and its status says that it was used, or why it was left out.
    A lead is a number of periods since the event. ``selection`` names some leads that share their
    matches, and has the events' statuses from before matching. An event becomes TRIMMED if those
    leads' design, among ``designs``, trimmed it, and USED if that design found matches for it.
    """
    # The stack holds the panel's row numbers: of all that can be matched, and of the events.
    stack = panel_events.stack
    after_matching = selection.statuses.copy()
    if selection.leads:
        design, _ = designs[selection.leads]
        rows = stack.rows[design.sample.positions]
        after_matching[np.isin(stack.events, rows[design.geometry.trimmed])] = events.TRIMMED
        after_matching[np.isin(stack.events, rows[design.is_focal])] = events.USED
    return after_matching


def _can_be_balanced(panel_events: PanelEvents) -> bool:
    """Whether some event and a candidate in its stratum have every lead that was asked for."""
    stack = panel_events.stack
    has_all = np.all([selection.chosen for selection in stack.selections], axis=0)
    shared = np.isin(
        stack.strata[has_all & stack.is_event], stack.strata[has_all & ~stack.is_event]
    )
    return bool(shared.any()) and not panel_events.leads_not_matched
