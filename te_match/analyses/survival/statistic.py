"""What the statistics of survival times share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from te_match.analyses.survival import arms
from te_match.analyses.survival.adjusted_risk import (
    Risks,
    adjusted_risks,
    moved_to,
    with_weights_of,
)
from te_match.analyses.survival.censoring import Choice, censoring_notes
from te_match.analyses.survival.event_codes import Kinds
from te_match.analyses.survival.times import Clock, EventTimes
from te_match.common.arrays import Bools, Floats
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, OptionError
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS
from te_match.report.methods.citations import Manuscript
from te_match.report.variable_labels import Labels, level_row
from te_match.results.statistic import Statistic


@dataclass(frozen=True)
class OffCurve(Note):
    """A statistic's own bias adjustment gives other figures than the adjusted curve does."""

    short_label = "off the curve"
    finding = ""
    advice = (
        "This statistic has a bias adjustment of its own, so it differs a little from the one "
        "curve behind curves(), plot() and the survival table. on_curve=True reads it from that."
    )


@dataclass(frozen=True)
class DelayedStart(Note):
    """Nobody is under observation at time 0, so the curves start at the first entry."""

    start: float
    clock: Clock

    short_label = "delayed start"
    qualifies = True

    @property
    def finding(self) -> str:
        return (
            f"The curves are for those who reach {self.clock.about(self.start)}, the first entry."
        )


@dataclass(frozen=True)
class LaterStart(Note):
    """A subgroup's first entry comes after some of the whole design's events."""

    start: float
    whole_start: float
    clock: Clock

    short_label = "later start"
    warning = AssumptionWarning
    disqualifies = True
    consequence = (
        "These curves are for those who reach the later time, so they cannot be compared with the "
        "others."
    )
    advice = "Compare hazard ratios, or start every group at the later time."

    @property
    def finding(self) -> str:
        return (
            f"Nobody here enters before {self.clock.about(self.start)}, although the whole design "
            f"starts at {self.clock.about(self.whole_start)}."
        )


def event_words(times: EventTimes, kinds: Kinds | None, labels: Labels) -> str:
    """These kinds of event, or else the only one, with any labels that the user gave."""
    name = times.event_name
    if kinds is None:
        return labels.of_factor(name)
    own = [
        labels.given(level_row(name, level)) or labels.of_factor(level) for level in kinds.levels
    ]
    return str(kinds) if tuple(own) == kinds.levels else " or ".join(own)


def by_arm(estimate: Estimate, rows: Bools, noun: str) -> str:
    """The number of these rows in each matched arm, and of their clusters, in words."""
    sample = estimate.sample
    clusters = arms.shared_clusters(estimate.design)
    parts = []
    for arm, matched in arms.matched_arms(estimate.design).items():
        number = counted(sample.counts[matched & rows].sum(), noun)
        if clusters is not None:
            number += f" in {counted(len(np.unique(clusters.codes[matched & rows])), 'cluster')}"
        parts.append(f"{number} among the matched {ARM_NOUNS[arm]}s")
    return " and ".join(parts)


@dataclass(frozen=True, eq=False)
class OfEventTimes(Statistic):
    # What the analyst chooses, which decides the advice on censoring.
    choice: ClassVar[Choice] = "time"

    times: EventTimes

    @abstractmethod
    def source(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        """How it was estimated, in sentences."""

    @abstractmethod
    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        """Its name for a paper, with short numbers and the user's words for the cause."""

    def subject(self, labels: Labels) -> str:
        return f"the time to {event_words(self.times, self.times.cause, labels)}"

    def sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        times = self.times
        events = by_arm(estimate, times.is_cause, "event")
        yield f"Counted without weights, follow-up held {events}."
        if times.others is None:
            yield "Any other end of follow-up was treated as censoring."
        else:
            yield f"We treated {event_words(times, times.others, labels)} as a competing event."
            competes = times.event & ~times.is_cause
            yield f"There were {by_arm(estimate, competes, 'competing event')}."
        if times.entry_name is not None:
            yield f"A unit was at risk only after its entry ({labels.of_factor(times.entry_name)})."
        yield from self.source(estimate, labels)

    def assumptions(self) -> Iterator[str]:
        yield "treatment is known when follow-up starts"
        if self.times.entry is None:
            yield "censoring within each arm is unrelated to the event"
        else:
            yield "entry and censoring within each arm are unrelated to the event"

    def _doubts(self, design: MatchedDesign, until: float) -> tuple[Note, ...]:
        found = censoring_notes(design, self.times, until, self.choice)
        return (*self.times.notes, *found)


@dataclass(frozen=True, eq=False, kw_only=True)
class OfCurve(OfEventTimes):
    """A figure that can be read from each arm's curve."""

    # Whether it is about survival free of every kind of event, or about the risk of the cause.
    is_about_any_event: ClassVar[bool] = True

    # Whether the figures are read from the adjusted curves, and those if they are known already.
    on_curve: bool = False
    risks: Risks | None = None
    # The first entry in the whole design, where its curves start.
    start: float = 0.0

    @abstractmethod
    def figure(self, risk: Floats) -> float:
        """Of an arm with this risk at each of the sample's distinct times."""

    def figures(self, risks: Risks) -> dict[bool, float]:
        """Each arm's figure on these adjusted curves."""
        return {arm: self.figure(risk) for arm, risk in risks.items()}

    @property
    def curve_times(self) -> EventTimes:
        return self.times.of_any_event if self.is_about_any_event else self.times

    def subject(self, labels: Labels) -> str:
        subject = super().subject(labels)
        if self.times.others is None or not self.is_about_any_event:
            return subject
        return f"{subject} or {event_words(self.times, self.times.others, labels)}"

    def for_subgroup(self) -> "OfCurve":
        return replace(self, risks=None)

    def estimate(
        self, design: MatchedDesign, adjustment: Adjustment | None, members: Bools | None = None
    ) -> Estimate:
        own = super().estimate(design, adjustment, members)
        if adjustment is None:
            return own
        if self.on_curve:
            risks = self.risks if members is None else None
            risks = risks or adjusted_risks(design, self.curve_times, adjustment, members)
            return moved_to(own, self.figures(risks), members)
        # A subgroup has no figure or table of curves to differ from.
        if members is not None:
            return own
        if adjustment.regression.is_least_squares:
            risks = with_weights_of(own, arms.incidences(design, self.curve_times))
            gaps = [self.figure(risk) - own.arm_means[arm] for arm, risk in risks.items()]
            if np.abs(gaps).max() <= own.rounding:
                return own
        return replace(own, outcome=replace(own.outcome, notes=(*own.outcome.notes, OffCurve())))

    def source(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        if self.times.others is not None and self.is_about_any_event:
            yield "Survival meant having had no event of any kind."
        if self.times.others is None or self.is_about_any_event:
            curve = f"Kaplan-Meier curve {labels.cite('Kaplan and Meier 1958')}"
        else:
            curve = f"cumulative incidence {labels.cite('Aalen and Johansen 1978')}"
        yield f"Each arm had its own weighted {curve}."
        if estimate.adjustment is not None:
            citation = labels.cite("Andersen and Perme 2010")
            yield f"The curves' bias adjustment used pseudo-values {citation}."
        if self.on_curve:
            yield "Each curve was adjusted as a whole, and kept monotone."

    def _outcome(
        self, design: MatchedDesign, what: str, values: Floats, time: float, in_time: Bools
    ) -> Outcome:
        """For a statistic of the curves up to this time, if the data can speak about it."""
        times = self.curve_times
        arms.require_time_in_follow_up(design, times, time)
        events = times.is_cause & in_time
        if not events[design.unit_weights > 0].any():
            raise OptionError(
                f"No matched unit has an event before {times.clock.text(time)}, so there is "
                "nothing to compare. Choose a later time."
            )
        notes = [*self._doubts(design, time), *arms.at_risk_notes(design, times, time)]
        notes += self._start_notes(design)
        return Outcome(
            f"{what} ({times.name})",
            values,
            statistic=f"the difference in {what}",
            notes=tuple(notes),
            events=events,
        )

    def _start_notes(self, design: MatchedDesign) -> Iterator[Note]:
        times = self.times
        start = arms.start_of_follow_up(design, times)
        # A later start matters only if there are events before it.
        if (times.event & (times.time > self.start) & (times.time <= start)).any():
            yield LaterStart(start, self.start, times.clock)
        elif self.start:
            yield DelayedStart(self.start, times.clock)
