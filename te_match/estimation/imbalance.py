"""What every check for bias starts from: who is compared with whom, and the record of a bias."""

from collections.abc import Callable, Iterable
from math import copysign, hypot
from typing import NamedTuple

from te_match.common.arrays import Bools, Floats
from te_match.estimation.estimate import Estimate

# The coefficient of each arm's mean in a linear combination. The key True is for the treated.
Slopes = dict[bool, float]


class Bias(NamedTuple):
    """The estimate's error that is due to imbalance in the covariates, and how uncertain it is."""

    value: float
    # The standard error of ``value`` that comes from estimating the outcome's trend.
    noise: float
    # Its standard deviation if the arms differed only by chance.
    chance: float = 0.0
    # Whether the residuals clearly vary with the covariates, so that some bias is to be expected.
    is_expected: bool = False

    @classmethod
    def total(cls, biases: Iterable["Bias"]) -> "Bias":
        """The sum of some biases that were estimated from different arms, and so independently."""
        values, noises, chances, are_expected = zip(cls(0.0, 0.0), *biases, strict=True)
        return cls(sum(values), hypot(*noises), hypot(*chances), any(are_expected))

    @classmethod
    def of_several_arms(
        cls, parts: Iterable[tuple[Estimate, Slopes]], bias_in: Callable[[Estimate, Slopes], "Bias"]
    ) -> "Bias":
        """The bias in a sum of several arms' means, from the ``bias_in`` each of those ``parts``.

        A part is an estimate on one arm's design, with the slope of that arm's mean. Different arms
        are independent. One arm has several parts in a Cox model, whose outcomes there are nearly
        positive multiples of one residual. So their errors add or cancel by their slopes' signs.
        """
        by_arm: dict[int, Bias] = {}
        for part, slopes in parts:
            bias = bias_in(part, slopes)
            so_far = by_arm.get(id(part.design), cls(0.0, 0.0))
            by_arm[id(part.design)] = cls(
                so_far.value + bias.value,
                so_far.noise + copysign(bias.noise, slopes[True]),
                so_far.chance + copysign(bias.chance, slopes[True]),
                so_far.is_expected or bias.is_expected,
            )
        return cls.total(by_arm.values())


def imbalance(estimate: Estimate, arm: bool, members: Bools | None = None) -> Floats:
    """Each unit's weight as a focal unit that ``arm`` serves, less its use as a match there.

    These weights, f - K, contrast focal units with their matches. ``members`` keeps only some focal
    rows, and the use that is due to them.
    """
    design = estimate.design
    served = (design.is_focal if members is None else members) & (estimate.sample.treated != arm)
    usage = design.usage if members is None else design.usage_by(members)
    return served * design.w - (estimate.sample.treated == arm) * usage


def serving_arms(estimate: Estimate) -> list[bool]:
    """The arms that supply at least one match."""
    focal = estimate.sample.treated[estimate.design.focal_rows]
    return [arm for arm in estimate.spec.reservoir_arms if (focal != arm).any()]


def judges_own_bias(estimate: Estimate) -> bool:
    """Whether the regression is a flexible one on every covariate."""
    adjustment = estimate.adjustment
    if adjustment is None:
        return False
    return adjustment.regression.judges_own_bias and adjustment.covers(estimate.sample)


def has_exact_matches(estimate: Estimate) -> bool:
    """Whether every match has the same covariates as its focal unit, so that there is no bias."""
    if not estimate.spec.metric.is_definite or estimate.sample.score_terms is not None:
        return False
    return estimate.design.matches.links.are_exact()
