"""The matched arms over time: who is at risk, and whether they are enough to speak of a time."""

from dataclasses import dataclass

import numpy as np

from te_match.analyses.survival import risk_sets
from te_match.analyses.survival.incidence import Incidence
from te_match.analyses.survival.rounding import shortened
from te_match.analyses.survival.times import Clock, EventTimes
from te_match.common.arrays import Bools, Floats
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Clusters
from te_match.exceptions import DataError, OptionError, SmallSampleWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS

# With fewer at risk, one more event would move the curve by over a tenth of its height.
FEW_AT_RISK = 10


@dataclass(frozen=True)
class FewAtRisk(Note):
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
        units = counted(self.number, f"matched {ARM_NOUNS[self.arm]}")
        return (
            f"Too few are at risk at {self.clock.about(self.time)}: only {units}, so the curve "
            "there is unreliable."
        )

    @property
    def advice(self) -> str:
        return "Choose an earlier time."


@dataclass(frozen=True)
class FewHaveEntered(Note):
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
        units = counted(self.number, f"matched {ARM_NOUNS[self.arm]}")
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
    """The design's clusters, if any holds several matched rows, as one person's rows may."""
    clusters = design.sample.clusters
    if clusters is None or np.bincount(clusters.codes[design.unit_weights > 0]).max() == 1:
        return None
    return clusters


def incidences(design: MatchedDesign, times: EventTimes) -> dict[bool, Incidence]:
    weights = design.unit_weights * design.sample.counts
    return {arm: Incidence.of(times, weights * rows) for arm, rows in matched_arms(design).items()}


def units_at_risk(design: MatchedDesign, times: EventTimes) -> dict[bool, Floats]:
    """The number of matched units, not their weight, at each of the sample's distinct times."""
    counts = design.sample.counts
    arms = matched_arms(design)
    return {arm: risk_sets.at_risk(times, counts * rows) for arm, rows in arms.items()}


def start_of_follow_up(design: MatchedDesign, times: EventTimes) -> float:
    """When the first matched unit comes under observation."""
    return 0.0 if times.entry is None else float(times.entry[design.unit_weights > 0].min())


def end_of_follow_up(design: MatchedDesign, times: EventTimes) -> float:
    """The last time at which both matched arms have a unit at risk."""
    return float(min(times.time[rows].max() for rows in matched_arms(design).values()))


def require_events(design: MatchedDesign, times: EventTimes) -> None:
    for arm, rows in matched_arms(design).items():
        if not times.is_cause[rows].any():
            size = counted(design.sample.counts[rows].sum(), f"matched {ARM_NOUNS[arm]}")
            kind = "" if times.cause is None else f" of this cause ({times.cause})"
            raise DataError(
                f"There are no events{kind} among the {size}. That arm's curve then has no "
                "standard error, and the hazard ratio is 0 or infinite. Check how "
                f"{times.event_name!r} marks the event, or analyse the event as a 0/1 outcome."
            )


def require_time_in_follow_up(design: MatchedDesign, times: EventTimes, time: float) -> None:
    for arm, rows in matched_arms(design).items():
        if time > (last := times.time[rows].max()) and last == end_of_follow_up(design, times):
            raise OptionError(
                f"The time {times.clock.text(time)} is beyond follow-up: the last matched "
                f"{ARM_NOUNS[arm]} is seen at {times.clock.text(last)}. Choose an earlier time."
            )


def at_risk_notes(design: MatchedDesign, times: EventTimes, time: float) -> list[Note]:
    """The doubts about the curves up to this time that come from having few at risk."""
    numbers = units_at_risk(design, times)
    notes = _thin_start_notes(design, times, numbers, time)
    place = np.searchsorted(times.distinct, time)
    number, arm = min((own[place], arm) for arm, own in numbers.items())
    if number >= FEW_AT_RISK or (notes and place < numbers[arm].argmax()):
        return notes
    return [*notes, FewAtRisk(arm, float(number), float(time), times.clock)]


def _thin_start_notes(
    design: MatchedDesign, times: EventTimes, numbers: dict[bool, Floats], until: float
) -> list[Note]:
    """A note if an event comes before most units have entered, when it can take a curve to 0."""
    if times.entry is None:
        return []
    places = np.arange(len(times.distinct))
    has_event = risk_sets.leaving(times, design.unit_weights * times.event) > 0
    counts_here = has_event & (times.distinct <= until)
    thin = [
        (own[place], place, arm)
        for arm, own in numbers.items()
        for place in np.flatnonzero(counts_here & (own < FEW_AT_RISK) & (places < own.argmax()))
    ]
    if not thin:
        return []
    number, place, arm = min(thin)
    fewest = np.minimum(*numbers.values())
    # Matching again changes the controls, so the new start leaves room.
    start = shortened(times.distinct[np.argmax(fewest >= min(2 * FEW_AT_RISK, fewest.max()))])
    time = float(times.distinct[place])
    return [FewHaveEntered(arm, float(number), time, start, times.clock, times.entry_name)]
