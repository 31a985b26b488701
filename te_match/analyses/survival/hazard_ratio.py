"""The log of the marginal hazard ratio, over all of follow-up or until a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar

import numpy as np
from scipy import special

from te_match.analyses.arms.cox import log_hazards
from te_match.analyses.survival import arms
from te_match.analyses.survival.censoring import Choice
from te_match.analyses.survival.clock import Clock
from te_match.analyses.survival.cox import Cox
from te_match.analyses.survival.in_r import from_cox_model
from te_match.analyses.survival.statistic import (
    EventTimeStatistic,
    counts_by_arm,
    event_words,
    weighted,
)
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, ratio
from te_match.common.notes import Note
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.arms import ArmEstimates
from te_match.estimation.estimate import Estimate
from te_match.exceptions import DataError, NotApplicableError
from te_match.matching.arms import ArmsDesign
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS
from te_match.report.methods.citations import Manuscript
from te_match.report.variable_labels import Labels
from te_match.results.statistic import Conversion, Measure, Ratio, RCode

# VanderWeele and Ding call an event rare, so that a hazard ratio is a risk ratio, below this risk.
_RARE_EVENT = 0.15
# How often chance alone may bring the note that the ratio changes.
_FALSE_ALARMS = 0.01
# A cohort gets a note if this share of its weighted events come when few people are left.
_MANY_LATE_EVENTS = 0.2


@dataclass(frozen=True)
class MarginalRatio(Note):
    """How to read any hazard ratio of matched arms."""

    finding = (
        "The hazard ratio is marginal: it compares the whole arms. If it changes over time, this "
        "is an average that depends on the length of follow-up."
    )


@dataclass(frozen=True)
class ChangingRatio(Note):
    """A test rejects proportional hazards."""

    rises: bool
    pvalue: float

    short_label = "changing hazard ratio"
    qualifies = True
    is_doubt = True
    for_paper = "The hazard ratio changes over time, so it is an average."
    advice = "Report risk(time) or restricted_mean(time), or end it earlier with until=."

    @property
    def finding(self) -> str:
        shown = "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"
        return (
            f"The hazard ratio {'rises' if self.rises else 'falls'} over time: a test of "
            f"proportional hazards gives {shown}."
        )


@dataclass(frozen=True)
class FewPeopleLeft(Note):
    """Many of a cohort's events come when an arm's weight has passed to a few people."""

    share: float
    # The last time at which both arms have enough people at risk.
    time: float
    clock: Clock

    short_label = "few people left"
    qualifies = True
    is_doubt = True
    for_paper = "Late in follow-up, the hazard ratio rests on very few people."

    @property
    def finding(self) -> str:
        return (
            f"After {self.clock.about(self.time)}, an arm has under {arms.FEW_AT_RISK} people at "
            f"risk, but {self.share:.0%} of the weighted events come then."
        )

    @property
    def advice(self) -> str:
        return "End the hazard ratio by then, with until=."


@dataclass(frozen=True, eq=False, kw_only=True)
class _OutcomeWithTimes(Outcome):
    """An outcome that keeps its event times, from which the E-value's rule judges the risk."""

    times: EventTimes


@dataclass(frozen=True, eq=False)
class LogHazardRatio(EventTimeStatistic):
    """The log of the marginal hazard ratio, treated over control, up to the time ``until``."""

    ratio_name: ClassVar[str] = "hazard ratio"
    choice: ClassVar[Choice] = "limit"

    until: float | None = None

    def outcome(self, design: MatchedDesign) -> Outcome:
        """Each row's pseudo-outcome for the log hazard ratio β of a weighted Cox model.

        The treated get β + W ∂β/∂w and the controls -W ∂β/∂w, where w is the row's weight and W is
        an arm's total weight. The difference between the arms' weighted means is then β, and its
        variance is that of β, so the code for a difference in means serves for the hazard ratio. W
        equals ``n_focal``, the number of matched units that looked for matches. The notes include
        any on censoring and on proportional hazards.
        """
        times = self.times
        sample = design.sample
        limit = np.inf if self.until is None else times.as_stored(self.until)
        end = min(limit, arms.end_of_follow_up(design, times))
        events = self._compared_events(design, end)
        # The mask ``events`` is only for counts and checks. The fit also takes the events that come
        # after a matched arm has run out. They leave β as it is, but belong in the derivatives of
        # unmatched units, which a bias regression may use.
        has_event = times.is_cause & (times.time <= limit)
        cox = Cox(times, has_event, sample.treated, design.model_weights, sample.counts)
        influence = design.n_focal * cox.weight_derivatives
        if design.spec.is_crude:
            # The terms are later multiplied by the unit weights, which give the arms equal totals.
            influence *= ratio(design.model_weights, design.unit_weights)
        # The test of proportional hazards.
        trend = cox.trend(None if sample.clusters is None else sample.clusters.codes)
        name = "log hazard ratio"
        if times.competing is not None:
            name = f"cause-specific {name} of {times.cause}"
        if self.until is not None:
            name += f" until {times.clock.text(self.until)}"
        return _OutcomeWithTimes(
            f"{name} ({times.name})",
            np.where(sample.treated, cox.log_ratio + influence, -influence),
            statistic=name,
            notes=(
                *self._doubts(design, end),
                MarginalRatio(),
                *_trend_notes(trend),
                *_late_notes(design, times, events),
            ),
            events=events,
            is_idle=arms.idle_rows(design, times, end),
            centres=(cox.log_ratio, 0.0),
            times=times,
        )

    def estimate(
        self, design: MatchedDesign, adjustment: Adjustment | None, members: Bools | None = None
    ) -> Estimate:
        """The matching estimate, once any limit is known to lie within the design's follow-up."""
        # A subgroup's follow-up may end sooner, as it may without any limit.
        if self.until is not None and members is None:
            arms.require_time_in_follow_up(design, self.times, self.times.as_stored(self.until))
        return super().estimate(design, adjustment, members)

    def across_arms(self, design: ArmsDesign, adjustment: Adjustment | None) -> ArmEstimates:
        return log_hazards(self.times, self.until, design, adjustment)

    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        """The name of the ratio itself, which is what a paper reports."""
        times = self.times
        name = self.ratio_name
        if times.competing is not None:
            name = f"cause-specific {name} of {event_words(times, times.cause, labels)}"
        return name if self.until is None else f"{name} until {times.clock.for_paper(self.until)}"

    def event_counts(self, outcome: Outcome) -> Floats:
        """All the events until the ratio's limit, even those after an arm has run out."""
        times = self.times
        limit = np.inf if self.until is None else times.as_stored(self.until)
        return (times.is_cause & (times.time <= limit)).astype(float)

    def measure(self, estimate: Estimate, labels: Labels) -> Measure:
        return Measure(self.labelled_name(estimate, labels), self.event_counts(estimate.outcome))

    def sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        yield from super().sentences(estimate, labels)
        if self.until is not None and estimate.outcome.events is not None:
            events = counts_by_arm(estimate, estimate.outcome.events, "event")
            yield f"Up to {self.times.clock.for_paper(self.until)}, the ratio rested on {events}."

    def in_r(self) -> RCode:
        return from_cox_model(self.times, self.until)

    def method_sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        """The sentences for a paper that say how the hazard ratio was estimated and adjusted."""
        model = weighted(estimate, "Cox model")
        yield (
            f"The hazard ratio was marginal, from a {model} {labels.cite('Cox 1972')} "
            "of the treatment alone, with Breslow's rule for ties."
        )
        if self.times.competing is not None:
            yield "It was cause-specific: a competing event ended a unit's time at risk."
        if estimate.adjustment is not None:
            yield (
                "Its bias adjustment was one linear step from that model's coefficient, with each "
                "unit's influence on it as the outcome."
            )

    def ratios(self, outcome: Outcome) -> dict[str, Ratio]:
        raise NotApplicableError(
            "A hazard ratio compares the arms directly, so they have no means to contrast. "
            "summary() shows the ratio, and risk(), at() and restricted_mean() have contrasts()."
        )

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> Conversion:
        """VanderWeele and Ding's conversion of a log hazard ratio to a risk ratio, for E-values."""
        rule = f"from a hazard ratio h of {math.exp(effect):.3g}"
        if fmean(map(_last_reliable_risk, estimates)) < _RARE_EVENT:
            return Conversion(math.exp, f"{rule}: h itself, since the event is rare")
        return Conversion(_as_risk_ratio, f"{rule}: (1 - 0.5^sqrt(h)) / (1 - 0.5^sqrt(1/h))")

    def _compared_events(self, design: MatchedDesign, end: float) -> Bools:
        """Which rows have the event of interest by ``end``, while both matched arms are at risk.

        No other event says anything about the ratio. It is a DataError if an arm has none.
        """
        times = self.times
        arms.require_events(design, times)
        is_compared = np.minimum(*arms.units_at_risk(design, times).values()) > 0
        events = times.is_cause & (times.time <= end) & is_compared[times.rank]
        for arm, rows in arms.matched_arms(design).items():
            if not events[rows].any():
                when = "" if self.until is None else f" by {times.clock.text(end)}"
                raise DataError(
                    f"No {design.arm_noun(arm)} has an event{when} while a {ARM_NOUNS[not arm]} "
                    "is at risk, so the hazard ratio is 0 or infinite."
                )
        return events


def _trend_notes(trend: float) -> Iterator[Note]:
    """A note if ``trend``, the z score of a test of proportional hazards, is significant."""
    pvalue = 2 * special.ndtr(-abs(trend))
    if pvalue < _FALSE_ALARMS:
        yield ChangingRatio(bool(trend > 0), float(pvalue))


def _late_notes(design: MatchedDesign, times: EventTimes, events: Bools) -> Iterator[Note]:
    """A note if many of a cohort's ``events`` come after an arm is down to a few people."""
    if design.sample.spells is None:
        return
    has_enough = np.minimum(*arms.units_at_risk(design, times).values()) >= arms.FEW_AT_RISK
    if has_enough.any():
        last = float(times.distinct[has_enough][-1])
        share = np.average(times.time > last, weights=design.unit_weights * events)
        if share > _MANY_LATE_EVENTS:
            yield FewPeopleLeft(round(float(share), 2), last, times.clock)


def _last_reliable_risk(estimate: Estimate) -> float:
    """The mean of the two arms' risks at the last event at which both have enough at risk.

    Enough is `FEW_AT_RISK` matched units, or, if the arms never both have that many at an event,
    the most that they do both have. The E-value uses this risk to judge whether the event is rare.
    """
    outcome = estimate.outcome
    assert isinstance(outcome, _OutcomeWithTimes)
    times = outcome.times
    places = np.unique(times.rank[outcome.events])
    fewest = np.minimum(*arms.units_at_risk(estimate.design, times).values())[places]
    place = places[fewest >= min(arms.FEW_AT_RISK, fewest.max())][-1]
    return fmean(curve.risk[place] for curve in arms.incidences(estimate.design, times).values())


def _as_risk_ratio(log_hazard_ratio: float) -> float:
    """The approximate risk ratio for a common event, from the log of its hazard ratio."""
    root = math.exp(log_hazard_ratio / 2)
    return float((1 - 0.5**root) / (1 - 0.5 ** (1 / root)))
