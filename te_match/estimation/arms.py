"""Each of several arms' figures, and the comparison of two of them as one estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, dot
from te_match.common.notes import Note
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.matching.arms import ArmsDesign

# In a level's own design, the slopes that pick out that level's mean.
OWN_MEAN = {True: 1.0, False: 0.0}


class LevelMean(NamedTuple):
    """A multiple of an outcome's mean under one level, from an estimate on that level's design."""

    level: int
    slope: float
    estimate: Estimate

    @property
    def unit_outcomes(self) -> Floats:
        """Each focal row's outcome under the level, seen or imputed, less the mean of those."""
        estimate = self.estimate
        outcomes = estimate.outcome.values[estimate.design.focal_rows] + estimate.effects
        return outcomes - estimate.arm_means[True]


@dataclass(frozen=True, eq=False)
class ArmEstimates:
    """A figure for each arm, such as its mean in the target population.

    A figure is usually the mean of one outcome under its own level. A coefficient of a Cox model
    depends on every arm, and so is a sum of a mean under each level.
    """

    design: ArmsDesign
    figures: tuple[tuple[LevelMean, ...], ...]
    # Whether only the differences between the figures mean anything, as for log hazards.
    are_relative: bool = False

    @cached_property
    def values(self) -> Floats:
        sums = [
            sum(mean.slope * mean.estimate.arm_means[True] for mean in figure)
            for figure in self.figures
        ]
        return np.array(sums, dtype=float)

    @property
    def means(self) -> list[LevelMean]:
        """Every mean that enters any figure."""
        return [mean for figure in self.figures for mean in figure]

    def own_mean(self, level: int) -> Estimate:
        """The estimate of the mean under this level that enters the level's own figure."""
        return next(mean.estimate for mean in self.figures[level] if mean.level == level)

    def means_in(self, weights: Floats) -> Iterator[LevelMean]:
        """The means whose sum is that of the figures times these weights."""
        for weight, figure in zip(weights, self.figures, strict=True):
            for mean in figure if weight else ():
                yield mean._replace(slope=float(weight) * mean.slope)

    def difference(self, level: int, other: int) -> Floats:
        """The weights for one level's figure less another's."""
        identity = np.eye(len(self.figures))
        return identity[level] - identity[other]

    def comparison(self, level: int, outcome: Outcome) -> "ArmComparison":
        """The level's figure less the reference's. ``outcome`` names it, and has its notes."""
        reference = self.design.reference
        weights = self.difference(level, reference)
        means = list(self.means_in(weights))
        own = self.own_mean(level)

        def residuals_in(arm: int) -> Floats:
            """The residuals in one arm, times their slopes in the comparison."""
            in_arm = [mean for mean in means if mean.level == arm]
            return np.asarray(sum(mean.slope * mean.estimate.residuals[True] for mean in in_arm))

        value = dot(weights, self.values)
        return ArmComparison(
            self.design.pair(level, reference),
            outcome,
            own.adjustment,
            own.level,
            fits={},
            residuals={True: residuals_in(level), False: -residuals_in(reference)},
            effects=value + np.sum([mean.slope * mean.unit_outcomes for mean in means], axis=0),
            value=value,
            arms=self,
            compared=level,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmComparison(Estimate):
    """One level against the reference, which play the parts of the treated and the controls."""

    arms: ArmEstimates
    compared: int

    def weights(self, slopes: dict[bool, float]) -> Floats:
        """The weights on all the arms' figures that these slopes on the two arms stand for."""
        weights = np.zeros(len(self.arms.figures))
        weights[[self.compared, self.arms.design.reference]] = [slopes[True], slopes[False]]
        return weights

    def sum_of_means(self, slopes: dict[bool, float], members: Bools | None = None) -> float:
        assert members is None
        return dot(self.weights(slopes), self.arms.values)

    def imputed_parts(self, slopes: dict[bool, float]) -> list[tuple[Estimate, dict[bool, float]]]:
        return [
            (mean.estimate, {True: mean.slope, False: 0.0})
            for mean in self.arms.means_in(self.weights(slopes))
            if mean.level != self.arms.design.target
        ]

    @cached_property
    def regression_notes(self) -> tuple[Note, ...]:
        """The notes on every arm's bias regression, each of which names its arm."""
        about = self.arms.design.arms.about
        notes = (about(mean.level, mean.estimate.regression_notes) for mean in self.arms.means)
        return tuple(dict.fromkeys(note for of_arm in notes for note in of_arm))
