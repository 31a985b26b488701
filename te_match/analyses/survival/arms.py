"""The matched arms over time: who is at risk, and whether they are enough to speak of a time."""

from dataclasses import dataclass

import numpy as np

from te_match.analyses.survival import risk_sets
from te_match.analyses.survival.clock import Clock
from te_match.analyses.survival.incidence import Incidence
from te_match.analyses.survival.rounding import shortened
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Clusters
from te_match.exceptions import DataError, OptionError, SmallSampleWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.design_notes import NoteOnArm

# With fewer at risk, one more event would move the curve by over a tenth of its height.
FEW_AT_RISK = 10


@dataclass(frozen=True)
class FewAtRisk(NoteOnArm):
    """An arm has too few units at risk at the time that a statistic is about."""

    arm: bool
    number: float
    time: float
    clock: Clock

    short_label = "few at risk"
    warning = SmallSampleWarning
    disqualifies = True
    for_paper = "Too few units were still at risk for the estimate to be reliable."

    @property
    def finding(self) -> str:
        units = counted(self.number, self.noun(self.arm))
        return (
            f"Too few are at risk at {self.clock.about(self.time)}: only {units}, so the curve "
            "there is unreliable."
        )

    @property
    def advice(self) -> str:
        return "Choose an earlier time."


@dataclass(frozen=True)
class FewHaveEntered(NoteOnArm):
    """With delayed entry, an event comes before an arm has enough units at risk."""

    arm: bool
    number: float
    time: float
    # A time by which enough have entered.
    later_start: float
    clock: Clock
    entry_name: str | None

    short_label = "few have entered"
    warning = SmallSampleWarning
    disqualifies = True
    consequence = "One such event moves the whole curve, and can take it to 0."

    @property
    def finding(self) -> str:
        units = counted(self.number, self.noun(self.arm))
        return (
            f"Early on, too few have entered: at {self.clock.about(self.time)} there is an event "
            f"with only {units} at risk."
        )

    @property
    def advice(self) -> str:
        advice = (
            f"Start later, at {self.clock.text(self.later_start)}: keep the units that are "
            "followed past then, match again, and raise every earlier entry to that time"
        )
        if self.clock.origin is None and not self.clock.is_in_days:
            advice += f', as in entry="np.maximum({self.entry_name}, {self.later_start:.10g})"'
        return f"{advice}."


def matched_arms(design: MatchedDesign) -> dict[bool, Bools]:
    """The rows of each arm that have a weight."""
    used = design.unit_weights > 0
    return {arm: used & (design.sample.treated == arm) for arm in (True, False)}


def shared_clusters(design: MatchedDesign) -> Clusters | None:
    """The design's clusters, if any holds several matched rows, as one person's rows may.

    A cohort has none to report, since its counts are of people already.
    """
    clusters = design.sample.clusters
    if design.sample.spells is not None:
        return None
    if clusters is None or np.bincount(clusters.codes[design.unit_weights > 0]).max() == 1:
        return None
    return clusters


def incidences(design: MatchedDesign, times: EventTimes) -> dict[bool, Incidence]:
    """Each arm's curve of risk with the matching weights, before any bias adjustment."""
    weights = design.unit_weights * design.sample.counts
    return {arm: Incidence.of(times, weights * rows) for arm, rows in matched_arms(design).items()}


def units_at_risk(design: MatchedDesign, times: EventTimes) -> dict[bool, Floats]:
    """The number of matched units, not their weight, at each of the sample's distinct times."""
    first = np.zeros_like(times.rank) if times.entry is None else times.first_rank
    return units_in_runs(design, times, first, times.rank + 1, len(times.distinct))


def units_in_runs(
    design: MatchedDesign, times: EventTimes, first: Ints, past_last: Ints, n_times: int
) -> dict[bool, Floats]:
    """Each arm's number of matched units at risk at each of ``n_times`` sorted times.

    Each row is at risk for a run of those times, from ``first`` until just before ``past_last``.
    Its count is added where that run begins and subtracted just past its end, so that a cumulative
    sum gives all the numbers at once. In a cohort, a person with several rows at risk counts once.
    """
    sample = design.sample
    numbers = {}
    for arm, matched in matched_arms(design).items():
        rows = np.flatnonzero(matched & times.is_ever_at_risk)
        starts = first[rows]
        stops = past_last[rows]
        if sample.spells is not None:
            starts, stops = _without_overlap(sample.spells.person[rows], starts, stops, n_times)
        counts = sample.counts[rows]
        changes = sum_by(starts, counts, n_times + 1) - sum_by(stops, counts, n_times + 1)
        numbers[arm] = np.cumsum(changes)[:-1]
    return numbers


def _without_overlap(person: Ints, starts: Ints, stops: Ints, n_times: int) -> tuple[Ints, Ints]:
    """The runs in another order, each less what the same person's earlier runs cover."""
    # Each person's runs are moved past those of the people before, so that one pass serves all.
    shifts = person * (n_times + 1)
    order = np.argsort(shifts + starts)
    shifts = shifts[order]
    covered = np.maximum.accumulate(shifts + stops[order])
    starts = np.maximum(shifts + starts[order], np.r_[0, covered][:-1])
    return starts - shifts, covered - shifts


def idle_rows(design: MatchedDesign, times: EventTimes, until: float) -> Bools | None:
    """A cohort's rows that are never at risk before this time; None for any other design."""
    if design.sample.spells is None or times.entry is None:
        return None
    return np.asarray(~times.is_ever_at_risk | (times.entry >= until))


def start_of_follow_up(design: MatchedDesign, times: EventTimes) -> float:
    """When the first matched unit comes under observation."""
    return 0.0 if times.entry is None else float(times.entry[design.unit_weights > 0].min())


def end_of_follow_up(design: MatchedDesign, times: EventTimes) -> float:
    """The last time at which both matched arms have a unit at risk."""
    return float(min(times.time[rows].max() for rows in matched_arms(design).values()))


def require_events(design: MatchedDesign, times: EventTimes) -> None:
    """Raise a DataError unless each matched arm has at least one event of interest."""
    for arm, rows in matched_arms(design).items():
        if not times.is_cause[rows].any():
            size = counted(design.sample.n_units_in(rows), design.arm_noun(arm))
            kind = "" if times.cause is None else f" of this cause ({times.cause})"
            raise DataError(
                f"There are no events{kind} among the {size}. That arm's curve then has no "
                "standard error, and the hazard ratio is 0 or infinite. Check how "
                f"{times.event_name!r} marks the event, or analyse the event as a 0/1 outcome."
            )


def require_time_in_follow_up(design: MatchedDesign, times: EventTimes, time: float) -> None:
    """Raise an OptionError if ``time`` is beyond follow-up, naming the arm that ends first."""
    for arm, rows in matched_arms(design).items():
        last = times.time[rows].max()
        if time > last and last == end_of_follow_up(design, times):
            raise OptionError(
                f"The time {times.clock.text(time)} is beyond follow-up: the last "
                f"{design.arm_noun(arm)} is seen at {times.clock.text(last)}. Choose an earlier "
                "time."
            )


def at_risk_notes(design: MatchedDesign, times: EventTimes, time: float) -> list[Note]:
    """The notes that too few matched units are at risk, at this time or at an earlier event.

    The arm with fewer at risk at ``time`` gets a note if it has under `FEW_AT_RISK`. With delayed
    entry, there may also be a note that an early event came while few had entered. If so, and the
    arm's number at risk has yet to peak, only that note is given, since the other's advice to
    choose an earlier time would be wrong.
    """
    numbers = units_at_risk(design, times)
    notes = _thin_start_notes(design, times, numbers, time)
    place = np.searchsorted(times.distinct, time)
    number, arm = min((at_risk[place], arm) for arm, at_risk in numbers.items())
    is_noted_already = bool(notes) and place < numbers[arm].argmax()
    if number >= FEW_AT_RISK or is_noted_already:
        return design.worded(notes)
    return design.worded([*notes, FewAtRisk(arm, float(number), float(time), times.clock)])


def _thin_start_notes(
    design: MatchedDesign, times: EventTimes, numbers: dict[bool, Floats], until: float
) -> list[Note]:
    """A note if, with delayed entry, an event comes while an arm still has too few at risk.

    One such event can take a curve to 0. ``numbers`` has each arm's matched units at risk at each
    distinct time. Events count up to ``until``, and only before the arm's number peaks. The note
    gives the event with the fewest at risk, and a later start: the first time at which both arms
    have twice `FEW_AT_RISK`, or as many as they ever both have. The factor of two leaves room for
    the controls to change when the user matches again.
    """
    # A cohort's rows have entries that the user did not give, and cannot move.
    if times.entry_name is None:
        return []
    places = np.arange(len(times.distinct))
    has_event = risk_sets.leaving(times, design.unit_weights * times.event) > 0
    is_event_time = has_event & (times.distinct <= until)
    thin_events = [
        (at_risk[place], place, arm)
        for arm, at_risk in numbers.items()
        for place in np.flatnonzero(
            is_event_time & (at_risk < FEW_AT_RISK) & (places < at_risk.argmax())
        )
    ]
    if not thin_events:
        return []
    number, place, arm = min(thin_events)
    fewest = np.minimum(*numbers.values())
    # Matching again changes the controls, so the new start leaves room.
    later_start = shortened(times.distinct[np.argmax(fewest >= min(2 * FEW_AT_RISK, fewest.max()))])
    time = float(times.distinct[place])
    return [FewHaveEntered(arm, float(number), time, later_start, times.clock, times.entry_name)]
