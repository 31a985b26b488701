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


def design_notes(study: PanelEvents, designs: Designs, adjustment: Adjustment | None) -> list[Note]:
    """What is said of the events, the candidates and the matches of these leads."""
    unit = study.panel.unit_name
    notes = identifier_notes({unit: study.panel.source.named(unit)})
    notes += losses.lost_lead_notes(study)
    if study.start_of_zero is not None:
        notes.append(study.start_of_zero)
    if study.window.anticipation:
        notes.append(Anticipation(study.window.anticipation))
    by_lead = {key[0]: model_notes(own, adjustment, None) for key, (own, _) in designs.items()}
    if len(designs) > 1:
        # The account of the events gives every lead's unmatched ones in a single warning.
        for lead, own in by_lead.items():
            by_lead[lead] = [note for note in own if not isinstance(note, UnmatchedUnits)]
    return [
        *notes,
        *losses.lost_event_notes(study, designs),
        *losses.lost_candidate_notes(study, designs),
        *_gap_notes(study),
        *_always_treated_notes(study),
        *_switching_notes(study, designs),
        *_earlier_spell_notes(study, designs),
        *across_leads(by_lead),
    ]


def across_leads(by_lead: Mapping[int, Sequence[Note]]) -> list[Note]:
    """The notes that every lead has, and then the doubts and caveats that only some have."""
    merged = across_rows({(Label("lead", lead),): notes for lead, notes in by_lead.items()})
    return [note for note in merged if note.is_doubt or note.qualifies or not note.rows]


def outcome_notes(
    study: PanelEvents, design: MatchedDesign, changes: Changes, lags: Sequence[int]
) -> list[Note]:
    """The doubt about the ``lags`` of the outcome that are matched on or adjusted for, if any."""
    if not lags:
        return []
    gap, error = _gap_in_levels(study, design, changes, lags)
    if abs(gap) > _CLEAR_GAP * error:
        return [LevelsDiffer(changes.name, float(gap), error)]
    return [RegressionToTheMean(changes.name)] if 1 in lags else []


def _gap_in_levels(
    study: PanelEvents, design: MatchedDesign, changes: Changes, lags: Sequence[int]
) -> tuple[float, float]:
    """How far the events' past outcomes are above their candidates', and the error of that."""
    sample = design.sample
    assert sample.periods is not None
    panel = study.panel
    rows = study.stack.rows[sample.positions]
    past = [panel.read(changes.levels, rows, panel.offset_of(lag), np.nan) for lag in lags]
    levels = np.mean(past, axis=0)
    weights = weights_before(design, ~np.isnan(levels)) * sample.counts
    weights /= weights[sample.treated].sum()
    levels = np.nan_to_num(levels)
    levels -= mean_by(sample.periods.codes, levels, weights * ~sample.treated)
    gap = dot(weights * sample.treated, levels)
    terms = weights * np.where(sample.treated, levels - gap, -levels)
    return gap, float(np.linalg.norm(sum_by(panel.unit[rows], terms)))


def _gap_notes(study: PanelEvents) -> Iterator[Note]:
    panel = study.panel
    n_unplaced = len(panel.source) - len(panel.rows)
    n_empty = panel.n_periods - len(panel.periods.labels)
    rows = panel.rows[study.treatment[panel.rows] != UNKNOWN]
    switches_on = (np.diff(panel.unit[rows]) == 0) & (np.diff(study.treatment[rows]) == 1)
    is_hidden = switches_on & (np.diff(panel.period[rows]) > 1)
    if not (n_unplaced or n_empty or is_hidden.any()):
        return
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


def _always_treated_notes(study: PanelEvents) -> Iterator[Note]:
    unit = study.panel.unit
    n_always = len(np.setdiff1d(unit[study.treatment == 1], unit[study.treatment == 0]))
    n_explained = 0 if study.start_of_zero is None else study.start_of_zero.n_units
    if n_always > n_explained:
        yield AlwaysTreated(n_always)


def _ever(study: PanelEvents, design: MatchedDesign, state: int, leads: range) -> Bools:
    """The events and matches whose treatment is in this state at any of these leads."""
    found = np.zeros(len(design.sample), dtype=bool)
    used = np.flatnonzero(design.unit_weights)
    rows = study.stack.rows[design.sample.positions[used]]
    for lead in leads:
        found[used] |= study.panel.read(study.treatment, rows, lead, UNKNOWN) == state
    return found


def _switching_notes(study: PanelEvents, designs: Designs) -> Iterator[Note]:
    """The notes of the events that stop the treatment, and of the matches that start it."""
    has_ended = np.zeros(len(study.stack.rows), dtype=bool)
    shares = {}
    for leads, (design, _) in designs.items():
        sample = design.sample
        later = range(1, leads[-1] + 1)
        if study.has_reversals:
            has_ended[sample.positions[sample.treated & _ever(study, design, 0, later)]] = True
        if study.window.controls == "current":
            weight = dot(design.usage * _ever(study, design, 1, later), sample.counts)
            shares[leads[-1]] = float(weight / design.n_focal)
    if has_ended.any():
        yield TreatmentSwitchesOff(int(has_ended.sum()), max(designs)[-1])
    if any(shares.values()):
        lead = max(shares, key=shares.__getitem__)
        yield MatchesTreatedLater(shares[lead], lead)


def _earlier_spell_notes(study: PanelEvents, designs: Designs) -> Iterator[Note]:
    if not study.has_reversals:
        return
    was_treated = np.zeros(len(study.stack.rows), dtype=bool)
    for leads, (design, _) in designs.items():
        beyond_history = range(leads[0], -study.window.shared_past)
        was_treated[design.sample.positions[_ever(study, design, 1, beyond_history)]] = True
    if was_treated.any():
        needed = -min(designs)[0] - study.window.anticipation
        yield EarlierTreatment(int(was_treated.sum()), needed)
