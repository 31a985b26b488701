"""Survival at a time, the restricted mean and the log hazard ratio, as pseudo-outcomes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar

import numpy as np

from te_match.analyses.survival import cox
from te_match.analyses.survival.censoring import censoring_notes
from te_match.analyses.survival.kaplan_meier import KaplanMeier
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats
from te_match.common.notes import Note, counted
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.exceptions import DataError, NotApplicableError, OptionError, SmallSampleWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS
from te_match.report.variable_labels import Labels
from te_match.results.statistic import Conversion, Ratio, RiskRow, Statistic

# With fewer at risk, one more event would move the curve by over a tenth of its height.
FEW_AT_RISK = 10
_ROUNDING = 1e-10
# VanderWeele and Ding call an event rare, so that a hazard ratio is a risk ratio, below this share.
_RARE_EVENT = 0.15
# Of having had the event, when the arms' figures are chances of survival.
_RISK_RATIO = Ratio(
    lambda mean: np.log1p(-mean), lambda mean: 1 / (mean - 1), -np.inf, 1.0, "below 1"
)


@dataclass(frozen=True, eq=False)
class OfEventTimes(Statistic):
    """What the statistics of survival times share."""

    # How it was estimated, as a sentence.
    source: ClassVar[str]

    times: EventTimes

    def subject(self, labels: Labels) -> str:
        return f"the time to {labels.of_factor(self.times.event_name)}"

    def sentences(self, estimate: Estimate, labels: Labels) -> Iterator[str]:
        counts = estimate.sample.counts
        arms = matched_arms(estimate.design).values()
        treated, control = (counts[rows & self.times.event].sum() for rows in arms)
        yield (
            f"Follow-up held {counted(treated, 'event')} among the matched treated units and "
            f"{control:,.0f} among the matched controls."
        )
        yield "Adjustment and inference used pseudo-values (Andersen and Perme 2010)."
        yield self.source

    def assumptions(self) -> Iterator[str]:
        yield "censoring within each arm is unrelated to the event"


@dataclass(frozen=True, eq=False)
class SurvivalAt(OfEventTimes):
    arm_label: ClassVar[str] = "survival"
    source: ClassVar[str] = (
        "Each arm's survival came from its weighted Kaplan-Meier curve (Kaplan and Meier 1958)."
    )

    time: float

    def outcome(self, design: MatchedDesign) -> Outcome:
        return survival_at(design, self.times, self.time)

    def ratios(self, outcome: Outcome) -> dict[str, Ratio]:
        return super().ratios(outcome) | {"risk_ratio": _RISK_RATIO}

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> RiskRow:
        return RiskRow("risk_ratio", risk=lambda survival: 1 - survival)


@dataclass(frozen=True, eq=False)
class RestrictedMean(OfEventTimes):
    arm_label: ClassVar[str] = "restricted mean"
    source: ClassVar[str] = (
        "Each arm's restricted mean was the area under its Kaplan-Meier curve, with the matching "
        "weights."
    )

    time: float

    def outcome(self, design: MatchedDesign) -> Outcome:
        return restricted_mean(design, self.times, self.time)


@dataclass(frozen=True, eq=False)
class LogHazardRatio(OfEventTimes):
    ratio_name: ClassVar[str] = "hazard ratio"
    source: ClassVar[str] = (
        "The hazard ratio came from a weighted Cox model (Cox 1972) of the treatment alone, with "
        "Breslow's rule for ties."
    )

    def outcome(self, design: MatchedDesign) -> Outcome:
        return log_hazard_ratio(design, self.times)

    def ratios(self, outcome: Outcome) -> dict[str, Ratio]:
        raise NotApplicableError(
            "A hazard ratio compares the arms directly, so they have no means to contrast. "
            "summary() shows the ratio, and at() and restricted_mean() have contrasts()."
        )

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> Conversion:
        rule = f"from a hazard ratio h of {math.exp(effect):.3g}"
        if fmean(map(_share_with_event, estimates)) < _RARE_EVENT:
            return Conversion(math.exp, f"{rule}: h itself, since the event is rare")
        return Conversion(_as_risk_ratio, f"{rule}: (1 - 0.5^sqrt(h)) / (1 - 0.5^sqrt(1/h))")


def _share_with_event(estimate: Estimate) -> float:
    weights = estimate.design.unit_weights * estimate.sample.counts
    return float(weights[estimate.outcome.events].sum() / weights.sum())


def _as_risk_ratio(log_hazard_ratio: float) -> float:
    root = math.exp(log_hazard_ratio / 2)
    return float((1 - 0.5**root) / (1 - 0.5 ** (1 / root)))


def matched_arms(design: MatchedDesign) -> dict[bool, Bools]:
    """The rows of each arm that have a weight."""
    used = design.unit_weights > 0
    return {arm: used & (design.sample.treated == arm) for arm in (True, False)}


def kaplan_meier_curves(design: MatchedDesign, times: EventTimes) -> dict[bool, KaplanMeier]:
    weights, treated = design.unit_weights * design.sample.counts, design.sample.treated
    return {arm: KaplanMeier.of(times, weights * (treated == arm)) for arm in (True, False)}


def end_of_follow_up(design: MatchedDesign, times: EventTimes) -> float:
    """The last time at which both matched arms have a unit at risk."""
    return float(min(times.time[rows].max() for rows in matched_arms(design).values()))


def require_events(design: MatchedDesign, times: EventTimes) -> None:
    for arm, rows in matched_arms(design).items():
        if not times.event[rows].any():
            size = counted(design.sample.counts[rows].sum(), f"matched {ARM_NOUNS[arm]}")
            raise DataError(
                f"There are no events among the {size}: {times.event_name!r} is 0 for all of them. "
                "That arm's curve then has no standard error, and the hazard ratio is 0 or "
                "infinite. Check that 1 marks the event, or analyse the event as a 0/1 outcome."
            )


def survival_at(design: MatchedDesign, times: EventTimes, time: float) -> Outcome:
    events = _events_until(design, times, time, times.time <= time)
    for arm, rows in matched_arms(design).items():
        if not (rows & ~events & (times.time >= time)).any():
            raise OptionError(
                f"No matched {ARM_NOUNS[arm]} survives past {times.clock.text(time)}, so that "
                "arm's curve is 0 and has no standard error. Choose an earlier time."
            )
    what = f"survival at {times.clock.text(time)}"
    return Outcome(
        f"{what} ({times.name})",
        survival_values(design, kaplan_meier_curves(design, times), time),
        statistic=f"the difference in {what}",
        notes=(*_doubts(design, times, time), *_at_risk_notes(design, times, time)),
        bounds=(0.0, 1.0),
        events=events,
    )


def survival_values(design: MatchedDesign, curves: dict[bool, KaplanMeier], time: float) -> Floats:
    """The pseudo-outcomes alone, for a time at or after the first in the sample."""
    distinct = curves[True].times.distinct
    is_latest = np.arange(len(distinct)) == np.searchsorted(distinct, time, "right") - 1
    values = _in_own_arm(design, curves, 1.0 * is_latest)
    # Without censoring they are 0 or 1, and should then be analysed exactly as such an outcome is.
    for exact in (0.0, 1.0):
        values[np.abs(values - exact) < _ROUNDING] = exact
    return values


def restricted_mean(design: MatchedDesign, times: EventTimes, time: float) -> Outcome:
    events = _events_until(design, times, time, times.time < time)
    # The curve is 1 up to the first time, and then keeps each height for one of these lengths.
    lengths = np.diff(np.minimum(times.distinct, time), append=time)
    what = f"restricted mean survival to {times.clock.text(time)}"
    return Outcome(
        f"{what} ({times.name})",
        times.distinct[0] + _in_own_arm(design, kaplan_meier_curves(design, times), lengths),
        statistic=f"the difference in {what}",
        notes=(*_doubts(design, times, time), *_at_risk_notes(design, times, time)),
        events=events,
    )


def log_hazard_ratio(design: MatchedDesign, times: EventTimes) -> Outcome:
    """The treated get β + F ∂β/∂w and the controls -F ∂β/∂w, where F is an arm's total weight."""
    require_events(design, times)
    end = end_of_follow_up(design, times)
    events = times.event & (times.time <= end)
    for arm, rows in matched_arms(design).items():
        if not events[rows].any():
            raise DataError(
                f"No matched {ARM_NOUNS[arm]} has an event while a {ARM_NOUNS[not arm]} is still "
                "at risk, so the hazard ratio is 0 or infinite."
            )
    curves, treated = kaplan_meier_curves(design, times), design.sample.treated
    log_ratio = cox.log_hazard_ratio(curves)
    steps = design.n_focal * cox.weight_derivatives(curves, log_ratio, treated)
    meaning = (
        "The hazard ratio is marginal: it compares the whole arms. If it changes over time, this "
        "is an average that depends on the length of follow-up."
    )
    return Outcome(
        f"log hazard ratio ({times.name})",
        np.where(treated, log_ratio + steps, -steps),
        statistic="the log hazard ratio",
        notes=(*_doubts(design, times, end), Note("", meaning)),
        events=events,
    )


def _in_own_arm(
    design: MatchedDesign, curves: dict[bool, KaplanMeier], coefficients: Floats
) -> Floats:
    treated, control = (curves[arm].pseudo_outcomes(coefficients) for arm in (True, False))
    return np.where(design.sample.treated, treated, control)


def _events_until(design: MatchedDesign, times: EventTimes, time: float, in_time: Bools) -> Bools:
    """The events that count, after checking that the data can speak about this time."""
    text, end = times.clock.text, end_of_follow_up(design, times)
    if time > end:
        arm = next(a for a, rows in matched_arms(design).items() if times.time[rows].max() == end)
        raise OptionError(
            f"The time {text(time)} is beyond follow-up: the last matched {ARM_NOUNS[arm]} is seen "
            f"at {text(end)}. Choose an earlier time."
        )
    events = times.event & in_time
    if not events[design.unit_weights > 0].any():
        raise OptionError(
            f"No matched unit has an event before {text(time)}, so there is nothing to compare. "
            "Choose a later time."
        )
    return events


def _doubts(design: MatchedDesign, times: EventTimes, until: float) -> list[Note]:
    return [*times.notes, *censoring_notes(design, times, until)]


def _at_risk_notes(design: MatchedDesign, times: EventTimes, time: float) -> list[Note]:
    counts, is_followed = design.sample.counts, times.time >= time
    number, arm = min(
        (counts[rows & is_followed].sum(), arm) for arm, rows in matched_arms(design).items()
    )
    if number >= FEW_AT_RISK:
        return []
    text = (
        f"Too few are at risk at {times.clock.text(time)}: only "
        f"{counted(number, f'matched {ARM_NOUNS[arm]}')}, so the curve there is unreliable."
    )
    advice = "Choose an earlier time."
    return [Note("few at risk", text, SmallSampleWarning, advice, disqualifies=True)]
