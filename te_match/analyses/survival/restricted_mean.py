"""The mean time that is survived up to a limit, which is the area under the curve."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from te_match.analyses.survival.arms import incidences
from te_match.analyses.survival.in_r import from_curves
from te_match.analyses.survival.incidence import pseudo_outcomes
from te_match.analyses.survival.rounding import shortened
from te_match.analyses.survival.statistic import CurveStatistic
from te_match.common.arrays import Floats, dot
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.matching.design import MatchedDesign
from te_match.report.methods.citations import Manuscript
from te_match.report.variable_labels import Labels
from te_match.results.statistic import RCode


@dataclass(frozen=True, eq=False)
class RestrictedMean(CurveStatistic):
    """The restricted mean survival time: the area under the survival curve up to ``time``."""

    arm_label: ClassVar[str] = "restricted mean"

    time: float

    @property
    def period(self) -> str:
        """The period in words: "to 5", or with delayed entry "from 2 to 5" if the first is at 2."""
        clock = self.times.clock
        since = f"from {clock.about(self.start)} " if self.start else ""
        return f"{since}to {clock.text(self.time)}"

    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        clock = self.times.clock
        period = f"to {clock.for_paper(self.time, names_itself=not self.start)}"
        if self.start:
            period = f"from {clock.for_paper(shortened(self.start))} {period}"
        return f"difference in restricted mean {self.times.survival} {period}"

    def outcome(self, design: MatchedDesign) -> Outcome:
        """Each row's pseudo-outcome: its arm's restricted mean, plus the row's influence on that.

        The restricted mean is the length of the period less the time lost to events, which is the
        area under the curve of risk.
        """
        times = self.curve_times
        time = times.as_stored(self.time)
        time_lost = pseudo_outcomes(incidences(design, times), design.sample.treated, self._lengths)
        name = f"restricted mean {self.times.survival} {self.period}"
        return self._outcome(
            design, name, self.time - self.start - time_lost, time, times.time < time
        )

    def figure(self, risk: Floats) -> float:
        return self.time - self.start - dot(self._lengths, risk)

    def in_r(self) -> RCode:
        area = "until - sum(risk * diff(pmin(c(at, until), until)))"
        return from_curves(self.curve_times, area, self.time)

    def method_sentences(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        yield from super().method_sentences(estimate, labels)
        yield "The restricted mean was the area under the survival curve."

    @property
    def _lengths(self) -> Floats:
        """How long the curve keeps its height from each distinct time, within the period."""
        return np.diff(np.minimum(self.times.distinct, self.time), append=self.time)
