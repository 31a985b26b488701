"""What is compared between the arms: the mean of an outcome, or any other statistic.

A statistic θ of an arm's weighted distribution gives each unit of the arm, matched or not, the
pseudo-outcome θ + Σw ∂θ/∂w_i. Its weighted mean is θ, and its spread is that of θ's error, so bias
adjustment, the variances and the checks all treat it as they would any other outcome.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import Bools, Floats
from te_match.common.progress import slow_step
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.arms import ArmEstimates, LevelMean
from te_match.estimation.estimate import Estimate, estimate_effect
from te_match.exceptions import NotApplicableError
from te_match.matching.arms import ArmsDesign
from te_match.matching.balance import moments
from te_match.matching.design import MatchedDesign
from te_match.report.design_summary import ESTIMANDS, POPULATIONS
from te_match.report.methods.citations import Manuscript
from te_match.report.variable_labels import Labels

# VanderWeele and Ding's rule: a standardised difference d is like a risk ratio of exp(0.91 d).
_LOG_RATIO_PER_DEVIATION = 0.91


class Ratio(NamedTuple):
    """A ratio between the arms, whose log is the difference in ``link`` of their figures."""

    link: Callable[[float], float]
    # The link's derivative, for the delta method.
    slope: Callable[[float], float]
    # Both figures must lie strictly between these.
    floor: float
    ceiling: float


RATIO = Ratio(np.log, lambda mean: 1 / mean, 0.0, np.inf)
ODDS_RATIO = Ratio(special.logit, lambda mean: 1 / (mean * (1 - mean)), 0.0, 1.0)


class RiskRow(NamedTuple):
    """The row of ``contrasts()`` that holds a risk ratio, for the E-value to use as it is."""

    name: str
    # Turns an arm's figure into its risk.
    risk: Callable[[float], float] = float
    # Turns the outcome into the 0/1 outcome whose contrasts have the row, if it is not that yet.
    recode: Callable[[Outcome], Outcome] | None = None


class Conversion(NamedTuple):
    """An approximate risk ratio for any distance of the effect from its null, and its source."""

    to_ratio: Callable[[float], float]
    words: str
    takes_any_null: bool = False


class RCode(NamedTuple):
    """How R finds the difference between the arms from their weights, with no pseudo-outcome."""

    # An R function of `weight`, `treated` and the ``arguments``, on the rows that have a weight.
    function: str
    # An array has a value for each row of the design. Anything else is passed as it is.
    arguments: Mapping[str, Any]
    # In words: what R computes, and what it is handed besides the weights.
    computed: str
    handed: str


class Measure(NamedTuple):
    """What a table of outcomes shows of each arm, and what it counts."""

    # What an arm's figure is, such as "risk". For a hazard ratio it is the ratio's own name.
    name: str
    # For each row: the events that each of its units had, if the figure rests on events.
    events: Floats | None = None
    # For a rate: each row's exposure, and the words for several units of that, such as "days".
    exposure: Floats | None = None
    exposure_name: str = ""
    # Whether the figure is a probability, which is shown as a percentage.
    is_share: bool = False
    # Whether a ratio of the arms' figures has a meaning.
    has_ratio: bool = True


class Statistic(ABC):
    """What is compared between the arms, such as a mean, a quantile or a survival probability.

    It supplies its pseudo-outcomes, its label, its scale, its rules for ratios and its sentences. A
    subclass must write only `outcome` and `subject`. No other code asks which statistic it has.
    """

    # What each arm's own figure is called, if tables should show those beside the difference.
    arm_label: ClassVar[str | None] = None
    # The name of the ratio, if the estimate is the log of one. Tables then show the ratio too.
    ratio_name: ClassVar[str | None] = None
    # What the rows of ``contrasts()`` are of, if that needs saying.
    contrast_heading: ClassVar[str | None] = None
    # Whether one outcome serves for every subgroup. A pseudo-outcome is made afresh for each.
    suits_any_subgroup: ClassVar[bool] = False

    @abstractmethod
    def outcome(self, design: MatchedDesign) -> Outcome:
        """The outcome or pseudo-outcome to analyse, for a whole design or for a subgroup."""

    @abstractmethod
    def subject(self, labels: Labels) -> str:
        """The outcome in words, which complete "the effect of the treatment on"."""

    def estimate(
        self, design: MatchedDesign, adjustment: Adjustment | None, members: Bools | None = None
    ) -> Estimate:
        """The matching estimate of this statistic on the whole design, with any bias adjustment.

        If ``members`` marks a subgroup's rows, the pseudo-outcomes are made for that subgroup.
        """
        with slow_step("Preparing the outcome"):
            outcome = self.outcome(design if members is None else design.among(members))
        if design.spec.is_crude:
            outcome = replace(outcome, notes=tuple(design.worded(outcome.notes)))
        return estimate_effect(design, outcome, adjustment, members)

    def across_arms(self, design: ArmsDesign, adjustment: Adjustment | None) -> ArmEstimates:
        """Each of several arms' figures, which is that of the treated on its level's design."""
        figures = (
            (LevelMean(number, 1.0, self.estimate(level, adjustment)),)
            for number, level in enumerate(design.levels)
        )
        return ArmEstimates(design, tuple(figures))

    def for_subgroup(self) -> "Statistic":
        """This statistic, without anything that belongs to the whole design alone."""
        return self

    def effect_name(self, estimate: Estimate) -> str:
        """The effect's name, which completes the words "the estimated"."""
        return str(estimate.outcome.statistic)

    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        """The `effect_name` for a paper, with the user's words for any variables in it."""
        return self.effect_name(estimate)

    def title(self, estimate: Estimate) -> str:
        """The heading of a summary: the effect's name, and the population that it is for."""
        name = self.effect_name(estimate)
        return f"{name[0].upper()}{name[1:]} {POPULATIONS[estimate.spec.estimand]}"

    def ratios(self, outcome: Outcome) -> dict[str, Ratio]:
        """The rows of ``contrasts()`` that follow the difference."""
        if outcome.limits == (0, 1):
            return {"ratio": RATIO, "odds_ratio": ODDS_RATIO}
        return {"ratio": RATIO}

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> RiskRow | Conversion:
        """Where the E-value gets its risk ratio: a row of ``contrasts()``, or an approximation.

        There is an estimate for each imputation, and ``effect`` is their mean less the null. A
        statistic that does not override this has no E-value.
        """
        raise NotApplicableError(
            f"The E-value needs a risk ratio, and the {estimates[0].outcome.statistic} gives "
            "none. Use robustness_value()."
        )

    def event_counts(self, outcome: Outcome) -> Floats | None:
        """The number of events that each of a row's units had, if the statistic rests on events."""
        if outcome.events is not None:
            return outcome.events.astype(float)
        return outcome.values if outcome.two_values == (0, 1) else None

    def measure(self, estimate: Estimate, labels: Labels) -> Measure:
        """What a table of outcomes shows of each arm, with the user's words for variables."""
        outcome = estimate.outcome
        is_share = outcome.limits == (0, 1)
        return Measure(self.arm_label or "value", self.event_counts(outcome), is_share=is_share)

    def sentences(self, estimate: Estimate, labels: Manuscript) -> Iterable[str]:
        """How it was estimated, for the methods paragraph. Repeated sentences appear once."""
        return ()

    def assumptions(self) -> Iterable[str]:
        """The statistic's own assumptions, as clauses after "a causal reading assumes that"."""
        return ()

    def in_r(self) -> RCode | None:
        """Its own R code for `cross_check`. Without any, R only averages the outcome's values."""
        return None


@dataclass(frozen=True, eq=False)
class Mean(Statistic):
    """The mean of an observed outcome, which is its own pseudo-outcome."""

    suits_any_subgroup: ClassVar[bool] = True

    observed: Outcome

    def outcome(self, design: MatchedDesign) -> Outcome:
        return self.observed

    def subject(self, labels: Labels) -> str:
        return labels.of_factor(self.observed.name)

    def effect_name(self, estimate: Estimate) -> str:
        if self.observed.two_values == (0, 1):
            return "difference in proportions"
        return "difference in means" if estimate.spec.is_crude else "effect"

    def title(self, estimate: Estimate) -> str:
        return ESTIMANDS[estimate.spec.estimand].capitalize()

    def measure(self, estimate: Estimate, labels: Labels) -> Measure:
        """A risk for a 0/1 outcome, or else a mean, which has no ratio if any value is negative."""
        outcome = estimate.outcome
        if outcome.two_values == (0, 1):
            return Measure("risk", outcome.values, is_share=True)
        return Measure("mean", has_ratio=bool(outcome.values.min() >= 0))

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> RiskRow | Conversion:
        """Where the E-value of a difference in means gets its risk ratio.

        An outcome with two values has a true one, for its higher value. For any other, VanderWeele
        and Ding's approximation turns the difference, in standard deviations, into one. There is an
        estimate for each imputation, and ``effect`` is their mean less the null.
        """
        if all(estimate.outcome.two_values == (0, 1) for estimate in estimates):
            return RiskRow("ratio")
        if all(estimate.outcome.two_values for estimate in estimates):
            return RiskRow("ratio", recode=_has_higher_value)
        deviation = fmean(map(_deviation_within_arms, estimates))
        if not deviation:
            raise NotApplicableError(
                "The E-value needs the outcome's standard deviation, which is 0 in both arms."
            )
        words = (
            f"exp({_LOG_RATIO_PER_DEVIATION} d), from a standardised difference d of "
            f"{effect / deviation:.3g}"
        )
        return Conversion(
            lambda gap: np.exp(_LOG_RATIO_PER_DEVIATION * gap / deviation),
            words,
            takes_any_null=True,
        )


def _has_higher_value(outcome: Outcome) -> Outcome:
    """An outcome with two values, recoded as 1 for the higher and 0 for the lower."""
    return Outcome(outcome.name, (outcome.values == outcome.values.max()).astype(float))


def _deviation_within_arms(estimate: Estimate) -> float:
    """The outcome's standard deviation within the matched arms, as Cohen's d uses it.

    It is the square root of the mean of the two arms' variances, each under the matching weights.
    The E-value uses it to standardise a difference in means.
    """
    sample = estimate.sample
    centred = estimate.outcome.values - estimate.level
    scale = np.abs(centred).max()  # squares of very large or small values would fail
    weights = estimate.design.unit_weights * sample.counts
    variances = [moments(centred / scale, weights * (sample.treated == arm))[1] for arm in (0, 1)]
    return float(scale * math.sqrt(np.mean(variances)))
