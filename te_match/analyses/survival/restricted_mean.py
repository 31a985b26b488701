"""The mean time that is survived up to a limit, which is the area under the curve."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from te_match.analyses.survival.arms import incidences
from te_match.analyses.survival.in_r import from_curves
from te_match.analyses.survival.incidence import pseudo_outcomes
from te_match.analyses.survival.rounding import shortened
from te_match.analyses.survival.statistic import OfCurve
from te_match.common.arrays import Floats, dot
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.matching.design import MatchedDesign
from te_match.report.methods.citations import Manuscript
from te_match.report.variable_labels import Labels
from te_match.results.statistic import RCode


@dataclass(frozen=True, eq=False)
class RestrictedMean(OfCurve):
    arm_label: ClassVar[str] = "restricted mean"

    time: float

    @property
    def period(self) -> str:
        """With delayed entry it begins at the first, since nobody is observed before."""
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
        times = self.curve_times
        time = times.as_stored(self.time)
        lost = pseudo_outcomes(incidences(design, times), design.sample.treated, self._lengths)
        what = f"restricted mean {self.times.survival} {self.period}"
        return self._outcome(design, what, self.time - self.start - lost, time, times.time < time)

    def figure(self, risk: Floats) -> float:
        return self.time - self.start - dot(self._lengths, risk)

    def in_r(self) -> RCode:
        area = "until - sum(risk * diff(pmin(c(at, until), until)))"
        return from_curves(self.curve_times, area, self.time)

    def source(self, estimate: Estimate, labels: Manuscript) -> Iterator[str]:
        yield from super().source(estimate, labels)
        yield "The restricted mean was the area under the survival curve."

    @property
    def _lengths(self) -> Floats:
        """How long the curve keeps each height."""
        return np.diff(np.minimum(self.times.distinct, self.time), append=self.time)
