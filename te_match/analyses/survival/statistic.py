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
    risks_adjusted_by,
    shifted_to_figures,
)
from te_match.analyses.survival.censoring import Choice, censoring_notes
from te_match.analyses.survival.clock import Clock
from te_match.analyses.survival.event_codes import EventKinds
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats
from te_match.common.notes import Note
from te_match.common.words import counted, joined
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.arms import ArmComparison
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, OptionError
from te_match.matching.design import MatchedDesign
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
    # Whether a cohort's induction period is the reason.
    is_induction: bool = False

    short_label = "delayed start"
    qualifies = True

    @property
    def finding(self) -> str:
        if self.is_induction:
            return (
                f"The curves are for those still at risk at {self.clock.for_paper(self.start)}, "
                "when the induction period ends. The numbers matched include those who left sooner."
            )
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


def event_words(times: EventTimes, kinds: EventKinds | None, labels: Labels) -> str:
    """The name of these kinds of event for a paper, using any labels that the user gave.

    Several are joined by "or". If ``kinds`` is None there is only one kind, which goes by the name
    of the event column.
    """
    name = times.event_name
    if kinds is None:
        return labels.of_factor(name)
    words = [
        labels.given(level_row(name, level)) or labels.of_factor(level) for level in kinds.levels
    ]
    return str(kinds) if tuple(words) == kinds.levels else " or ".join(words)


def weighted(estimate: Estimate, estimator: str) -> str:
    """The estimator's name, which says that it is weighted unless it had no weights at all."""
    is_plain = estimate.spec.is_crude and estimate.sample.sampling_weights is None
    return estimator if is_plain else f"weighted {estimator}"


def counts_by_arm(estimate: Estimate, rows: Bools, noun: str) -> str:
    """A phrase that counts the units of these rows in each matched arm, without weights.

    With the ``noun`` "event", it begins like "12 events among the matched". If matched rows share
    clusters, each count is followed by the number of clusters that it comes from.
    """
    sample = estimate.sample
    clusters = arms.shared_clusters(estimate.design)
    phrases = []
    design = estimate.design
    named = {f"{design.arm_noun(arm)}s": rows for arm, rows in arms.matched_arms(design).items()}
    if isinstance(estimate, ArmComparison):
        design = estimate.arms.design
        named = {
            f"matched units with {design.arms.in_words(number)}": arms.matched_arms(level)[True]
            for number, level in enumerate(design.levels)
        }
    for name, matched in named.items():
        number = counted(sample.n_units_in(matched & rows), noun)
        if clusters is not None:
            number += f" in {counted(len(np.unique(clusters.codes[matched & rows])), 'cluster')}"
        phrases.append(f"{number} among the {name}")
    return joined(phrases)


@dataclass(frozen=True, eq=False)
class EventTimeStatistic(Statistic):
    """A statistic that compares the arms' times to an event: a figure of a curve, or a ratio."""

    # What the analyst chooses, which decides the advice on censoring.
    choice: ClassVar[Choice] = "time"

    times: EventTimes

    @abstractmethod
    def method_sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        """The sentences for a paper that say how the statistic was estimated."""

    @abstractmethod
    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        """Its name for a paper, with short numbers and the user's words for the cause."""

    def subject(self, labels: Labels) -> str:
        return f"the time to {event_words(self.times, self.times.cause, labels)}"

    def sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        """The sentences for a paper's methods: the events, censoring, entry, and the estimator."""
        times = self.times
        events = counts_by_arm(estimate, times.is_cause, "event")
        once = "" if estimate.sample.spells is None else " and once for each person in an arm"
        yield f"Counted without weights{once}, follow-up held {events}."
        if times.competing is None:
            yield "Any other end of follow-up was treated as censoring."
        else:
            yield f"We treated {event_words(times, times.competing, labels)} as a competing event."
            competes = times.event & ~times.is_cause
            yield f"There were {counts_by_arm(estimate, competes, 'competing event')}."
        if times.entry_name is not None:
            yield f"A unit was at risk only after its entry ({labels.of_factor(times.entry_name)})."
        yield from self.method_sentences(estimate, labels)

    def assumptions(self) -> Iterator[str]:
        yield "treatment is known when follow-up starts"
        if self.times.entry_name is None:
            yield "censoring within each arm is unrelated to the event"
        else:
            yield "entry and censoring within each arm are unrelated to the event"

    def _doubts(self, design: MatchedDesign, until: float) -> tuple[Note, ...]:
        """The notes from reading the times, and any about dependent censoring before ``until``."""
        about_censoring = censoring_notes(design, self.times, until, self.choice)
        return (*self.times.notes, *about_censoring)


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveStatistic(EventTimeStatistic):
    """A statistic that is read from each arm's curve: a risk, a restricted mean or a median."""

    # Whether it is about survival free of every kind of event, or about the risk of the cause.
    is_about_any_event: ClassVar[bool] = True

    # Whether the figures are read from the adjusted curves, and those if they are known already.
    on_curve: bool = False
    risks: Risks | None = None
    # The first entry in the whole design, where its curves start.
    start: float = 0.0

    @abstractmethod
    def figure(self, risk: Floats) -> float:
        """The statistic for one arm, given its risk at each of the sample's distinct times."""

    def figures(self, risks: Risks) -> dict[bool, float]:
        """Each arm's figure on these adjusted curves."""
        return {arm: self.figure(risk) for arm, risk in risks.items()}

    @property
    def curve_times(self) -> EventTimes:
        """The times behind this statistic's curves, in which any event or only the cause counts."""
        return self.times.of_any_event if self.is_about_any_event else self.times

    def subject(self, labels: Labels) -> str:
        subject = super().subject(labels)
        if self.times.competing is None or not self.is_about_any_event:
            return subject
        return f"{subject} or {event_words(self.times, self.times.competing, labels)}"

    def for_subgroup(self) -> "CurveStatistic":
        return replace(self, risks=None)

    def estimate(
        self, design: MatchedDesign, adjustment: Adjustment | None, members: Bools | None = None
    ) -> Estimate:
        """The matching estimate of the statistic, from its pseudo-outcomes.

        A row's pseudo-outcome is its arm's statistic plus the row's influence on that. With bias
        adjustment, the regression is fitted to this statistic alone, so the result may differ from
        the adjusted curves that plots and tables show. With ``on_curve`` the estimate is shifted to
        agree with those curves. Otherwise it gets a note that it may differ, unless it is known to
        agree. ``members`` marks the rows of a subgroup, whose curves must be computed afresh.
        """
        estimate = super().estimate(design, adjustment, members)
        if adjustment is None:
            return estimate
        if self.on_curve:
            risks = self.risks if members is None else None
            risks = risks or adjusted_risks(design, self.curve_times, adjustment, members)
            return shifted_to_figures(estimate, self.figures(risks), members)
        # A subgroup has no figure or table of curves to differ from.
        if members is not None:
            return estimate
        if adjustment.regression.is_least_squares and self._agrees_with_curves(estimate, design):
            return estimate
        notes = (*estimate.outcome.notes, OffCurve())
        return replace(estimate, outcome=replace(estimate.outcome, notes=notes))

    def _agrees_with_curves(self, estimate: Estimate, design: MatchedDesign) -> bool:
        """Whether the arms' means are the figures on the curves that its regressions adjust."""
        risks = risks_adjusted_by(estimate, arms.incidences(design, self.curve_times))
        gaps = [self.figure(risks[arm]) - estimate.arm_means[arm] for arm in estimate.fits]
        return bool(np.abs(gaps).max(initial=0) <= estimate.rounding)

    def method_sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        """The sentences for a paper that say which curves were used, and how they were adjusted."""
        if self.times.competing is not None and self.is_about_any_event:
            yield "Survival meant having had no event of any kind."
        if self.times.competing is None or self.is_about_any_event:
            curve = f"Kaplan-Meier curve {labels.cite('Kaplan and Meier 1958')}"
        else:
            curve = f"cumulative incidence {labels.cite('Aalen and Johansen 1978')}"
        yield f"Each arm had its own {weighted(estimate, curve)}."
        if estimate.adjustment is not None:
            citation = labels.cite("Andersen and Perme 2010")
            yield f"The curves' bias adjustment used pseudo-values {citation}."
        if self.on_curve:
            yield "Each curve was adjusted as a whole, and kept monotone."

    def _outcome(
        self, design: MatchedDesign, name: str, values: Floats, time: float, in_time: Bools
    ) -> Outcome:
        """An `Outcome` of the pseudo-outcomes ``values``, with notes on the curves to ``time``.

        A row's pseudo-outcome is its arm's statistic plus the row's influence on that. The notes
        cover censoring, the numbers at risk and a late start. ``name`` is the statistic's name, as
        in "median survival". ``in_time`` marks the rows whose follow-up ends early enough for an
        event to affect the statistic. It is an OptionError if ``time`` is beyond follow-up, or if
        no matched unit has such an event.
        """
        times = self.curve_times
        arms.require_time_in_follow_up(design, times, time)
        events = times.is_cause & in_time
        if not events[design.unit_weights > 0].any():
            raise OptionError(
                f"Neither arm has an event before {times.clock.text(time)}, so there is "
                "nothing to compare. Choose a later time."
            )
        notes = [*self._doubts(design, time), *arms.at_risk_notes(design, times, time)]
        notes += self._start_notes(design)
        return Outcome(
            f"{name} ({times.name})",
            values,
            statistic=f"difference in {name}",
            notes=tuple(notes),
            events=events,
            is_idle=arms.idle_rows(design, times, time),
        )

    def _start_notes(self, design: MatchedDesign) -> Iterator[Note]:
        """A note if the curves start after time 0, or a subgroup's later than the design's."""
        times = self.times
        start = arms.start_of_follow_up(design, times)
        # A later start matters only if there are events before it.
        if (times.event & (times.time > self.start) & (times.time <= start)).any():
            yield LaterStart(start, self.start, times.clock)
        elif self.start:
            yield DelayedStart(
                self.start, times.clock, is_induction=design.sample.spells is not None
            )
