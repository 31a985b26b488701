"""The risk of the event by a time, and its complement, survival past that time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from te_match.analyses.survival import arms
from te_match.analyses.survival.in_r import from_curves
from te_match.analyses.survival.incidence import Incidence, pseudo_outcomes
from te_match.analyses.survival.statistic import CurveStatistic, event_words
from te_match.common.arrays import Bools, Floats
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.exceptions import OptionError
from te_match.matching.design import MatchedDesign
from te_match.report.variable_labels import Labels
from te_match.results.statistic import Ratio, RCode, RiskRow

_ROUNDING = 1e-10
_RISK_IN_R = "c(0, risk)[findInterval(until, at) + 1]"
# Of having had the event, when the arms' figures are chances of survival.
_RISK_RATIO = Ratio(lambda mean: np.log1p(-mean), lambda mean: 1 / (mean - 1), -np.inf, 1.0)


@dataclass(frozen=True, eq=False)
class Risk(CurveStatistic):
    """The risk of having had the event of interest by ``time``: its cumulative incidence."""

    arm_label: ClassVar[str] = "risk"
    contrast_heading: ClassVar[str] = "risk of the event"
    is_about_any_event: ClassVar[bool] = False

    time: float

    @property
    def label(self) -> str:
        cause = "" if self.times.cause is None else f" of {self.times.cause}"
        return f"risk{cause} by {self.times.clock.text(self.time)}"

    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        times = self.times
        cause = "" if times.cause is None else f" of {event_words(times, times.cause, labels)}"
        return f"difference in risk{cause} by {times.clock.for_paper(self.time)}"

    def outcome(self, design: MatchedDesign) -> Outcome:
        """Each row's pseudo-outcome for the statistic at this time, with the notes on the curves.

        A pseudo-outcome is the height of the arm's curve plus the row's influence on that height,
        so an arm's weighted mean of the pseudo-outcomes is the height itself. Without competing
        events, it is an OptionError if an arm has nobody left after this time, since its curve then
        has no variance.
        """
        times = self.curve_times
        time = times.as_stored(self.time)
        values = self.pseudo_outcomes(arms.incidences(design, times), design.sample.treated)
        outcome = self._outcome(design, self.label, values, time, times.time <= time)
        survives = (times.time > time) | ((times.time == time) & ~times.event)
        for arm, rows in arms.matched_arms(design).items():
            if times.competing is None and not survives[rows].any():
                raise OptionError(
                    f"No {design.arm_noun(arm)} survives past {times.clock.text(time)}, so that "
                    "arm's curve is 0 and has no standard error. Choose an earlier time."
                )
        return replace(outcome, bounds=(0.0, 1.0))

    def pseudo_outcomes(self, curves: dict[bool, Incidence], treated: Bools) -> Floats:
        """Each row's pseudo-outcome for the risk at this time, on its own arm's curve."""
        is_latest = np.arange(len(self.times.distinct)) == self._place
        values = pseudo_outcomes(curves, treated, 1.0 * is_latest)
        # Without censoring they are 0 or 1, and are then analysed exactly as such an outcome is.
        for exact in (0.0, 1.0):
            values[np.abs(values - exact) < _ROUNDING] = exact
        return values

    def figure(self, risk: Floats) -> float:
        return float(risk[self._place])

    def in_r(self) -> RCode:
        return from_curves(self.curve_times, _RISK_IN_R, self.time)

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> RiskRow:
        return RiskRow("ratio")

    @property
    def _place(self) -> int:
        """The index of the last distinct time that is not after this statistic's time."""
        times = self.times
        return int(np.searchsorted(times.distinct, times.as_stored(self.time), "right")) - 1


@dataclass(frozen=True, eq=False)
class SurvivalAt(Risk):
    """The chance of having had no event of any kind by ``time``, which is 1 less its risk."""

    arm_label: ClassVar[str] = "survival"
    contrast_heading: ClassVar[str] = "survival (risk_ratio: the event)"
    is_about_any_event: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return f"{self.times.survival} at {self.times.clock.text(self.time)}"

    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        return f"difference in {self.times.survival} at {self.times.clock.for_paper(self.time)}"

    def pseudo_outcomes(self, curves: dict[bool, Incidence], treated: Bools) -> Floats:
        return 1 - super().pseudo_outcomes(curves, treated)

    def figure(self, risk: Floats) -> float:
        return 1 - super().figure(risk)

    def in_r(self) -> RCode:
        return from_curves(self.curve_times, f"1 - {_RISK_IN_R}", self.time)

    def ratios(self, outcome: Outcome) -> dict[str, Ratio]:
        return super().ratios(outcome) | {"risk_ratio": _RISK_RATIO}

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> RiskRow:
        return RiskRow("risk_ratio", risk=lambda survival: 1 - survival)
