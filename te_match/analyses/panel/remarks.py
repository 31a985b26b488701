"""What a panel's summaries say beyond the matching model's own: its events, and its doubts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from te_match.analyses.panel import losses
from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.changes import Changes
from te_match.analyses.panel.events import UNKNOWN
from te_match.analyses.panel.mean import Designs
from te_match.common.arrays import Bools, dot, sum_by
from te_match.common.notes import Label, Note, across_rows
from te_match.common.words import counted
from te_match.data.roles import identifier_notes
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.estimate import model_notes
from te_match.estimation.regression import mean_by
from te_match.exceptions import AssumptionWarning, MatchWarning
from te_match.matching.balance import weights_before
from te_match.matching.design import MatchedDesign
from te_match.matching.design_notes import UnmatchedUnits

# Starts that fall in gaps are in no count of events, so a small share of them earns a warning.
_MANY_HIDDEN = 0.2
# A gap in the outcome's levels of this many standard errors makes matching on them a warning.
_CLEAR_GAP = 1.645


@dataclass(frozen=True)
class Anticipation(Note):
    """The base period is earlier than the one just before the event."""

    n_periods: int

    short_label = "anticipation"
    qualifies = True

    @property
    def finding(self) -> str:
        return (
            f"Each change is measured from lead {-1 - self.n_periods}, to allow for "
            f"{counted(self.n_periods, 'period')} of anticipation."
        )


@dataclass(frozen=True)
class RegressionToTheMean(Note):
    """The design conditions on the outcome in the base period."""

    outcome: str

    short_label = "regression to the mean"
    is_doubt = True
    for_paper = "Matching on past outcomes may leave regression to the mean."
    advice = "Compare the results without those terms."

    @property
    def finding(self) -> str:
        return (
            f"The design conditions on past values of {self.outcome}. If treated units and "
            "candidates differ in their lasting levels, this picks matches that are at a passing "
            "high or low, and their regression to the mean biases every lead."
        )


@dataclass(frozen=True)
class LevelsDiffer(RegressionToTheMean):
    """The design conditions on past outcomes, whose levels clearly differ between the arms."""

    gap: float
    std_error: float

    warning = AssumptionWarning

    @property
    def finding(self) -> str:
        return (
            f"{super().finding} Before matching, their levels differ by {self.gap:.3g} "
            f"(standard error {self.std_error:.3g})."
        )


@dataclass(frozen=True)
class GapsInPanel(Note):
    """Rows lack a unit or a time, periods lack all units, or treatments begin unobserved."""

    n_unplaced_rows: int
    n_empty_periods: int
    n_periods: int
    n_hidden_starts: int
    # The hidden starts and the events together.
    n_starts: int
    # Whether some start is hidden only by periods in which no unit is seen.
    has_start_between_waves: bool
    time_name: str

    short_label = "gaps in the panel"

    @property
    def hides_many_starts(self) -> bool:
        return self.n_hidden_starts >= _MANY_HIDDEN * self.n_starts

    @property
    def has_many_empty_periods(self) -> bool:
        return self.n_empty_periods >= losses.LARGE_SHARE * self.n_periods

    @property
    def warning(self) -> type[MatchWarning] | None:
        is_serious = self.hides_many_starts or self.has_many_empty_periods
        return AssumptionWarning if is_serious else None

    @property
    def finding(self) -> str:
        """A sentence for each kind of gap. A start is hidden if it falls in a gap."""
        sentences = []
        if self.n_unplaced_rows:
            rows = counted(self.n_unplaced_rows, "row")
            sentences.append(f"Dropped {rows} without a unit or a time.")
        if self.n_empty_periods:
            periods = f"{self.n_empty_periods:,} of the {self.n_periods:,} periods"
            sentences.append(f"No unit is seen in {periods}.")
        if self.n_hidden_starts:
            sentences.append(
                f"In {counted(self.n_hidden_starts, 'case')} treatment began during a gap in the "
                "data, which is no event, because its period is unknown."
            )
        if self.hides_many_starts:
            sentences.append(f"That is {self.n_hidden_starts / self.n_starts:.0%} of all starts.")
        return " ".join(sentences)

    @property
    def advice(self) -> str:
        """The advice to number the observed times as periods, or nothing if that would not help."""
        recovers_starts = self.hides_many_starts and self.has_start_between_waves
        if not (recovers_starts or self.has_many_empty_periods):
            return ""
        return (
            "To count leads in waves, whatever the time between them, number the waves with "
            f"data[{self.time_name!r}].rank(method='dense')."
        )


@dataclass(frozen=True)
class AlwaysTreated(Note):
    """Some units are treated whenever they are seen, so they have no event and match none."""

    n_units: int

    short_label = "always treated"

    @property
    def finding(self) -> str:
        return f"We left out {counted(self.n_units, 'unit')} that had the treatment throughout."


@dataclass(frozen=True)
class TreatmentSwitchesOff(Note):
    """The treatment of some events ends by a lead at which they are used."""

    n_events: int
    last_lead: int

    short_label = "treatment switches off"
    consequence = "They stay in, so each lead is the effect of starting treatment."

    @property
    def finding(self) -> str:
        return (
            f"In {counted(self.n_events, 'event')} the treatment is switched off again by lead "
            f"{self.last_lead}."
        )


@dataclass(frozen=True)
class MatchesTreatedLater(Note):
    """Some matches start the treatment by a lead at which they are used."""

    # Of the matches' weight, at the lead where it is largest.
    share: float
    lead: int

    short_label = "matches treated later"
    is_doubt = True
    qualifies = True
    for_paper = "Some matches are themselves treated by the later leads."
    advice = "controls='clean' avoids that."

    @property
    def finding(self) -> str:
        percent = f"{self.share:.0%}" if self.share >= 0.01 else "under 1%"
        return (
            f"Matches with {percent} of the weight are themselves treated by lead {self.lead}, so "
            "later leads compare with partly treated units."
        )


@dataclass(frozen=True)
class EarlierTreatment(Note):
    """An event's unit or a match was treated at a negative lead that the history does not reach."""

    n_cases: int
    history_needed: int

    short_label = "earlier treatment"
    is_doubt = True
    qualifies = True
    for_paper = "The negative leads may show the effect of an earlier treatment."
    consequence = "Those leads may show the effect of that earlier treatment."

    @property
    def finding(self) -> str:
        return (
            "The negative leads reach further back than the history, and in "
            f"{counted(self.n_cases, 'case')} an event's unit or a match was treated then."
        )

    @property
    def advice(self) -> str:
        return f"history={self.history_needed} compares units with the same past."


def design_notes(
    panel_events: PanelEvents, designs: Designs, adjustment: Adjustment | None
) -> list[Note]:
    """All the notes on a matched panel that need no outcome: its losses, gaps and matches.

    ``designs`` has one design for each set of leads that share matches, and ``adjustment`` is any
    bias regression. Each design's own notes, as for any matching model, come last, merged over the
    leads.
    """
    unit = panel_events.panel.unit_name
    notes = identifier_notes({unit: panel_events.panel.source.named(unit)})
    notes += losses.lost_lead_notes(panel_events)
    if panel_events.start_of_zero is not None:
        notes.append(panel_events.start_of_zero)
    if panel_events.window.anticipation:
        notes.append(Anticipation(panel_events.window.anticipation))
    by_lead = {
        leads[0]: model_notes(design, adjustment, None) for leads, (design, _) in designs.items()
    }
    if len(designs) > 1:
        # The account of the events gives every lead's unmatched ones in a single warning.
        for lead, lead_notes in by_lead.items():
            by_lead[lead] = [note for note in lead_notes if not isinstance(note, UnmatchedUnits)]
    return [
        *notes,
        *losses.lost_event_notes(panel_events, designs),
        *losses.lost_candidate_notes(panel_events, designs),
        *_gap_notes(panel_events),
        *_always_treated_notes(panel_events),
        *_switching_notes(panel_events, designs),
        *_earlier_spell_notes(panel_events, designs),
        *across_leads(by_lead),
    ]


def across_leads(by_lead: Mapping[int, Sequence[Note]]) -> list[Note]:
    """The notes that every lead has, and then the doubts and caveats that only some have."""
    merged = across_rows({(Label("lead", lead),): notes for lead, notes in by_lead.items()})
    return [note for note in merged if note.is_doubt or note.qualifies or not note.rows]


def outcome_notes(
    panel_events: PanelEvents, design: MatchedDesign, changes: Changes, lags: Sequence[int]
) -> list[Note]:
    """The note on regression to the mean, if the design conditions on past outcomes.

    ``lags`` are the outcome's lags that are matched on or adjusted for. The note warns if the
    events (units that start the treatment) and the candidates (their possible matches) clearly
    differ in those outcomes before matching. Otherwise the note is no warning, and is given only if
    ``lags`` includes 1: the base period, which every change is measured from.
    """
    if not lags:
        return []
    gap, std_error = _gap_in_levels(panel_events, design, changes, lags)
    if abs(gap) > _CLEAR_GAP * std_error:
        return [LevelsDiffer(changes.name, float(gap), std_error)]
    return [RegressionToTheMean(changes.name)] if 1 in lags else []


def _gap_in_levels(
    panel_events: PanelEvents, design: MatchedDesign, changes: Changes, lags: Sequence[int]
) -> tuple[float, float]:
    """The gap in past outcomes between events and candidates before matching, and its error.

    A large gap means that matching on past outcomes risks regression to the mean. A row's past
    outcome is its mean over these ``lags``. Each event (a unit that starts the treatment) is
    compared with the mean of the candidates (untreated units) with the same period and history of
    treatment, and the gap is the weighted mean of those differences. The standard error is the
    cluster-robust one: the root of the sum of squares of the influence terms, after summing them by
    unit.
    """
    sample = design.sample
    assert sample.periods is not None
    panel = panel_events.panel
    rows = panel_events.stack.rows[sample.positions]
    past = [panel.read(changes.levels, rows, panel.offset_of(lag), np.nan) for lag in lags]
    levels = np.mean(past, axis=0)
    weights = weights_before(design, ~np.isnan(levels)) * sample.counts
    weights /= weights[sample.treated].sum()
    levels = np.nan_to_num(levels)
    levels -= mean_by(sample.periods.codes, levels, weights * ~sample.treated)
    gap = dot(weights * sample.treated, levels)
    influence = weights * np.where(sample.treated, levels - gap, -levels)
    return gap, float(np.linalg.norm(sum_by(panel.unit[rows], influence)))


def _gap_notes(panel_events: PanelEvents) -> Iterator[Note]:
    """The note on rows without a unit or a time, empty periods and hidden starts, if any.

    A start is hidden if a unit is untreated before a gap and treated after it. The period of such a
    start is unknown, so the start cannot be analysed as an event.
    """
    panel = panel_events.panel
    n_unplaced = len(panel.source) - len(panel.rows)
    n_empty = panel.n_periods - len(panel.periods.labels)
    rows = panel.rows[panel_events.treatment[panel.rows] != UNKNOWN]
    switches_on = (np.diff(panel.unit[rows]) == 0) & (np.diff(panel_events.treatment[rows]) == 1)
    is_hidden = switches_on & (np.diff(panel.period[rows]) > 1)
    if not (n_unplaced or n_empty or is_hidden.any()):
        return
    # Waves number only the periods in which some unit is seen.
    waves = panel.periods.numbers.searchsorted(panel.period[rows])
    yield GapsInPanel(
        n_unplaced_rows=n_unplaced,
        n_empty_periods=n_empty,
        n_periods=panel.n_periods,
        n_hidden_starts=int(is_hidden.sum()),
        n_starts=int(switches_on.sum()),
        has_start_between_waves=bool((is_hidden & (np.diff(waves) == 1)).any()),
        time_name=panel.time_name,
    )


def _always_treated_notes(panel_events: PanelEvents) -> Iterator[Note]:
    """The note on units that are never seen untreated, unless a start of 0 explains them all."""
    unit = panel_events.panel.unit
    n_always = len(
        np.setdiff1d(unit[panel_events.treatment == 1], unit[panel_events.treatment == 0])
    )
    n_explained = 0 if panel_events.start_of_zero is None else panel_events.start_of_zero.n_units
    if n_always > n_explained:
        yield AlwaysTreated(n_always)


def _ever_in_state(
    panel_events: PanelEvents, design: MatchedDesign, state: int, leads: range
) -> Bools:
    """Whether each row's treatment is ``state`` (0 or 1) at any of these leads.

    The rows are the design's. Only matched events and their matches are read, and the rest are
    False.
    """
    is_in_state = np.zeros(len(design.sample), dtype=bool)
    used = np.flatnonzero(design.unit_weights)
    rows = panel_events.stack.rows[design.sample.positions[used]]
    for lead in leads:
        is_in_state[used] |= (
            panel_events.panel.read(panel_events.treatment, rows, lead, UNKNOWN) == state
        )
    return is_in_state


def _switching_notes(panel_events: PanelEvents, designs: Designs) -> Iterator[Note]:
    """The notes on the events that stop the treatment, and on the matches that start it.

    An event is a unit's start of treatment. Each of ``designs``, which are keyed by their leads, is
    checked from lead 1 to its last lead. A match can start the treatment by then only with
    ``controls="current"``. The note on matches gives the share of the matches' weight that is
    treated, in the design where that share is largest.
    """
    has_ended = np.zeros(len(panel_events.stack.rows), dtype=bool)
    shares = {}
    for leads, (design, _) in designs.items():
        sample = design.sample
        later = range(1, leads[-1] + 1)
        if panel_events.has_reversals:
            has_ended[
                sample.positions[sample.treated & _ever_in_state(panel_events, design, 0, later)]
            ] = True
        if panel_events.window.controls == "current":
            weight = dot(
                design.usage * _ever_in_state(panel_events, design, 1, later), sample.counts
            )
            shares[leads[-1]] = float(weight / design.n_focal)
    if has_ended.any():
        yield TreatmentSwitchesOff(int(has_ended.sum()), max(designs)[-1])
    if any(shares.values()):
        lead = max(shares, key=shares.__getitem__)
        yield MatchesTreatedLater(shares[lead], lead)


def _earlier_spell_notes(panel_events: PanelEvents, designs: Designs) -> Iterator[Note]:
    """The note on events and matches that were treated at a negative lead, if any.

    An event is a unit's start of treatment. Its matches must have had the same treatment only over
    the history, the last few periods before the event, so an earlier spell of treatment could show
    up as a false trend. Each of ``designs``, which are keyed by their leads, is checked from its
    first lead up to where the history begins. The note gives the value of the option ``history``
    that would cover every lead.
    """
    if not panel_events.has_reversals:
        return
    was_treated = np.zeros(len(panel_events.stack.rows), dtype=bool)
    for leads, (design, _) in designs.items():
        beyond_history = range(leads[0], -panel_events.window.shared_past)
        was_treated[
            design.sample.positions[_ever_in_state(panel_events, design, 1, beyond_history)]
        ] = True
    if was_treated.any():
        needed = -min(designs)[0] - panel_events.window.anticipation
        yield EarlierTreatment(int(was_treated.sum()), needed)
