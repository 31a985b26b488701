"""The doubts about a randomization test, each with the check that raises it."""

from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import effective_size
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.matching.graph import GroupMoments

_LEAST_FOR_SPREAD = 4


@dataclass(frozen=True)
class TiesBrokenAtRandom(Note):
    """The test was asked for with ``randomized=True``."""

    finding = "Ties are broken at random, so the p-value and interval depend on the seed."


@dataclass(frozen=True)
class CannotReject(Note):
    """The arrangements, or the draws, are too few for any p-value to reach 5%."""

    smallest_pvalue: float
    is_exact: bool

    warning = SmallSampleWarning

    @property
    def brief(self) -> str:
        return f"p is never below {self.smallest_pvalue:.3f}"

    @property
    def finding(self) -> str:
        return (
            f"The smallest attainable p-value is {self.smallest_pvalue:.3g}, so the test cannot "
            "reject at 5% and its 95% interval is infinite."
        )

    @property
    def advice(self) -> str:
        if self.is_exact:
            return "Try more neighbours or randomized=True."
        return "Try more draws, more neighbours or randomized=True."


@dataclass(frozen=True)
class SpreadsDiffer(Note):
    """The matched arms' variances contradict the sharp null."""

    brief = "spreads differ"
    warning = AssumptionWarning
    demotes = True
    finding = (
        "The outcome's spread differs between the matched arms, so this test may reject even if "
        "the average effect equals the null."
    )
    advice = "'permutation-t' and 'sandwich' allow for that."


def spread_notes(estimate: Estimate) -> list[Note]:
    """Under the sharp null the matched arms have the same spread; say so if they clearly do not."""
    treated = estimate.sample.treated
    weights = estimate.design.unit_weights
    outcome = estimate.residuals[estimate.spec.reservoir_arms[0]]
    arms = GroupMoments.of_rows(treated.astype(np.intp), outcome, weights)
    sizes = np.array([effective_size(weights[treated == arm]) for arm in (False, True)])
    if sizes.min() < _LEAST_FOR_SPREAD:
        return []
    smaller, larger = np.sort(arms.squares / arms.count)
    # Twice the variance, and three standard errors of a log ratio for normal outcomes.
    if larger <= smaller * max(2, np.exp(3 * np.sqrt(np.sum(2 / (sizes - 1))))):
        return []
    return [SpreadsDiffer()]


@dataclass(frozen=True)
class OneComponentDominates(Note):
    """One component holds ten focal units or more, and a quarter of them all."""

    size: float
    focal_noun: str

    brief = "one component dominates"
    advice = "Fewer neighbours would help."

    @property
    def finding(self) -> str:
        return (
            f"Shared matches link {counted(self.size, self.focal_noun)} into one component, so "
            "outcomes are shuffled between units that may not be alike."
        )


def large_component_notes(estimate: Estimate) -> list[Note]:
    """Say so if the shuffles mix many units that only a chain of matches links."""
    largest = float(estimate.design.component_sizes.max())
    if largest < 10 or largest < estimate.design.n_focal / 4:
        return []
    return [OneComponentDominates(largest, estimate.spec.focal_noun)]
