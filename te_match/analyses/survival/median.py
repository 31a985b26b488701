"""The first time at which an arm's survival is at or below a half.

Its pseudo-outcome is that of the risk at that time, times the slope of time against risk. As for
any quantile, the slope is taken over the bandwidth of Hall and Sheather (1988).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from te_match.analyses.survival import arms
from te_match.analyses.survival.adjusted_risk import Risks
from te_match.analyses.survival.censoring import Choice
from te_match.analyses.survival.in_r import from_curves
from te_match.analyses.survival.incidence import Incidence
from te_match.analyses.survival.statistic import CurveStatistic
from te_match.common.arrays import Floats, dot
from te_match.common.notes import Note
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, NotApplicableError, SmallSampleWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.design_notes import NoteOnArm
from te_match.matching.specification import ARM_NOUNS
from te_match.report.methods.citations import Manuscript
from te_match.report.variable_labels import Labels
from te_match.results.statistic import RCode

# A product that should be exactly a half may miss it by rounding.
_ROUNDING = 1e-11
# Their bandwidth for a median and a 95% interval is this times the risk's error to the power 2/3.
_BANDWIDTH = 1.542
# Tied events matter if they are this many, and move the curve by more than its standard error.
_LEAST_TIES = 5
_INSTEAD = "Compare the arms by at(time) or restricted_mean(time)."


@dataclass(frozen=True)
class FewAtMedian(arms.FewAtRisk):
    """Too few are at risk at a median, for which no earlier time can be chosen."""

    advice = _INSTEAD


@dataclass(frozen=True)
class TiedAtMedian(NoteOnArm):
    """Many events are tied at an arm's median, and its curve takes a large step there."""

    arm: bool
    step: float

    short_label = "tied at the median"
    warning = AssumptionWarning
    disqualifies = True
    advice = _INSTEAD

    @property
    def finding(self) -> str:
        return (
            f"The {self.noun(self.arm)}s' curve drops by {self.step:.2g} at its median, "
            "where many times are tied, so the median's interval is unreliable."
        )


@dataclass(frozen=True)
class MedianBarelyReached(NoteOnArm):
    """An arm's survival ends within two standard errors of a half."""

    arm: bool
    last_survival: float

    short_label = "median barely reached"
    warning = SmallSampleWarning
    disqualifies = True
    advice = _INSTEAD

    @property
    def finding(self) -> str:
        return (
            f"The {self.noun(self.arm)}s' curve ends at {self.last_survival:.2g}, not "
            "clearly below a half, so the true median may lie beyond follow-up and its interval "
            "is unreliable."
        )


@dataclass(frozen=True)
class MeanOfMedians(Note):
    """The median is pooled over imputations."""

    finding = ""
    advice = "This is the mean of the imputations' medians, not that of the pooled curve."


@dataclass(frozen=True, eq=False)
class Median(CurveStatistic):
    """The median survival time: the first time at which survival is at or below a half."""

    arm_label: ClassVar[str] = "median"
    choice: ClassVar[Choice] = "nothing"

    # Notes that the caller adds, such as how medians are pooled.
    notes: tuple[Note, ...] = ()

    def outcome(self, design: MatchedDesign) -> Outcome:
        """Each row's pseudo-outcome for its arm's median, with the notes on how far to trust it.

        The pseudo-outcome is the arm's median plus the row's influence on that median, and follows
        from the delta method for a quantile. A row that raises the risk at the median brings the
        median forward, by its deviation in risk times the slope of time against risk. The risk's
        standard error sets the bandwidth for that slope. The usual checks of the curves run up to
        the later of the two medians, or the end of follow-up if that is sooner.
        """
        times = self.curve_times
        values = np.zeros(len(times.time))
        medians = []
        notes = list(self.notes)
        for arm, curve in arms.incidences(design, times).items():
            self._require_median_reached(curve.risk, arm)
            place = _first_reaching(curve.risk, 0.5)
            is_median = np.arange(len(curve.risk)) == place
            risk_deviations = curve.pseudo_outcomes(1.0 * is_median) - curve.risk[place]
            rows = design.sample.treated == arm
            influence_terms = rows * design.unit_weights * risk_deviations / design.n_focal
            risk_error = np.sqrt(dot(design.sample.counts, influence_terms**2))
            medians.append(times.distinct[place])
            values[rows] = medians[-1] - risk_deviations[rows] * _time_per_risk(
                curve, risk_error, arm
            )
            n_tied = dot(design.sample.counts, 1.0 * (influence_terms != 0) * (times.rank == place))
            notes += _doubts_about(curve, risk_error, n_tied, arm)
        time = min(max(medians), arms.end_of_follow_up(design, times))
        name = f"median {self.times.survival}"
        outcome = self._outcome(design, name, values, time, times.time <= time)
        general_notes = [
            FewAtMedian(**vars(note)) if isinstance(note, arms.FewAtRisk) else note
            for note in outcome.notes
        ]
        return replace(outcome, notes=(*general_notes, *notes))

    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        return f"difference in median {self.times.survival}"

    def event_counts(self, outcome: Outcome) -> Floats:
        """The events of the whole follow-up, so that subgroups with their own medians add up."""
        return self.curve_times.is_cause.astype(float)

    def figure(self, risk: Floats) -> float:
        return float(self.times.distinct[_first_reaching(risk, 0.5)])

    def figures(self, risks: Risks) -> dict[bool, float]:
        for arm, risk in risks.items():
            self._require_median_reached(risk, arm)
        return super().figures(risks)

    def in_r(self) -> RCode:
        return from_curves(self.curve_times, f"at[which(risk >= 0.5 - {_ROUNDING})[1]]")

    def method_sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        yield from super().method_sentences(estimate, labels)
        yield "The median was the first time at which survival was at or below a half."

    def _require_median_reached(self, risk: Floats, arm: bool) -> None:
        if risk[-1] < 0.5 - _ROUNDING:
            raise NotApplicableError(
                f"The median is not reached: the {ARM_NOUNS[arm]}s' curve only falls to "
                f"{1 - risk[-1]:.3g}. {_INSTEAD}"
            )


def _first_reaching(risk: Floats, level: float) -> int:
    """The index of the first time at which the risk is at least ``level``, but for rounding."""
    return int(np.searchsorted(risk, level - _ROUNDING))


def _time_per_risk(curve: Incidence, risk_error: float, arm: bool) -> float:
    """The slope of time against risk around the median, which is 1 over the density there.

    It is a difference quotient between the times at which the risk reaches 0.5 - h and 0.5 + h,
    where h is the bandwidth of Hall and Sheather. Both levels are kept within the range of the
    curve. ``risk_error`` is the standard error of the risk at the median. ``arm`` is only named in
    the error that is raised if one step of the curve spans both levels.
    """
    bandwidth = _BANDWIDTH * risk_error ** (2 / 3)
    low = max(0.5 - bandwidth, 2 * _ROUNDING)
    high = min(0.5 + bandwidth, curve.risk[-1])
    first, last = (curve.times.distinct[_first_reaching(curve.risk, p)] for p in (low, high))
    if first == last:
        raise NotApplicableError(
            f"The median has no standard error: the {ARM_NOUNS[arm]}s' curve passes a half "
            f"in one large step, at {curve.times.clock.text(first)}. {_INSTEAD}"
        )
    return float((last - first) / (high - low))


def _doubts_about(curve: Incidence, risk_error: float, n_tied: float, arm: bool) -> Iterator[Note]:
    """The notes that an arm's median lies on a large step, or is barely reached.

    ``risk_error`` is the standard error of the risk at the median, and ``n_tied`` is the number of
    matched units whose follow-up ends just then.
    """
    step = np.diff(curve.risk, prepend=0)[_first_reaching(curve.risk, 0.5)]
    if n_tied >= _LEAST_TIES and step > risk_error:
        yield TiedAtMedian(arm, float(step))
    if curve.risk[-1] < 0.5 + 2 * risk_error:
        yield MedianBarelyReached(arm, float(1 - curve.risk[-1]))
