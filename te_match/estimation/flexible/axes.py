"""Put each term on an *axis*: made symmetric, standardised and clipped a little beyond the data.

A skewed term is then resolved where its values lie, and no function of it grows wildly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, dot, sum_by
from te_match.estimation.flexible.constants import (
    CURVE_QUANTILES,
    EDGE,
    FEW_VALUES,
    MOST_SKEWED,
    NEARLY_ALL,
    SKEWED,
    STEP_QUANTILES,
)

# The first five describe the term's tails and its centre.
_QUANTILES = np.r_[0.05, 0.5, 0.95, 0.1, 0.9, CURVE_QUANTILES, STEP_QUANTILES]


class Axis(NamedTuple):
    """u = (g(x - median) - mean) / sd, where g is a shifted logarithm if x is skewed."""

    column: int
    median: float
    # g(v) = log(1 + v / shift), continued as a line below ``floor``; 0 for no logarithm.
    shift: float
    floor: float
    mean: float = 0.0
    sd: float = 1.0

    def __call__(self, x: Floats) -> Floats:
        u = x - self.median
        if self.shift:
            u = u / self.shift + 1
            u = np.log(np.maximum(u, self.floor)) + np.minimum(u / self.floor - 1, 0)
        return (u - self.mean) / self.sd


def describe_axis(column: int, x: Floats, weights: Floats) -> tuple[Axis, Floats, Floats]:
    """A term's axis, and its knots for a curve and for steps."""
    values, which = np.unique(x, return_inverse=True)
    mass = sum_by(which, weights)
    # Interpolated, so that they move smoothly with the weights, and part even at a common value.
    quantiles = np.asarray(np.interp(_QUANTILES, np.cumsum(mass) - mass / 2, values))
    low, median, high, first_decile, last_decile = quantiles[:5]
    short, long = sorted([median - low, high - median])
    axis = Axis(column, median, 0.0, 0.0)
    if len(values) > FEW_VALUES and long > SKEWED * short:
        short = max(short, long / MOST_SKEWED)
        # The shift that makes the two tails equally long.
        shift = short / (1 - short / long)
        axis = Axis(column, median, np.copysign(shift, high + low - 2 * median), 0.4 * short / long)
    u = axis(values)
    if mass.max() < NEARLY_ALL:
        # A far-off code such as -9999 must not squeeze the real values into a point.
        bulk = axis(np.array([first_decile, last_decile]))
        u = np.clip(u, bulk.min() - 2 * np.ptp(bulk), bulk.max() + 2 * np.ptp(bulk))
    mean, size = dot(mass, u), np.abs(u).max()
    axis = axis._replace(mean=mean, sd=size * np.sqrt(dot(mass, ((u - mean) / size) ** 2)))
    if len(values) <= FEW_VALUES:
        return axis, axis(values[1:-1]), np.empty(0)
    knots = axis(quantiles[5:])
    return axis, knots[: len(CURVE_QUANTILES)], knots[len(CURVE_QUANTILES) :]


def placed_on(axes: Sequence[Axis], raw: Floats) -> Floats:
    return np.clip([axis(raw[:, axis.column]) for axis in axes], -EDGE, EDGE)


def with_magnitudes(axes: Floats) -> Floats:
    """The axes and then their *magnitudes*: the distances from 0, less about their mean."""
    return np.vstack([axes, rounded_size(axes) - 1])


def rounded_size(values: Floats, out: Floats | None = None) -> Floats:
    """The absolute value, without its kink."""
    squares = np.square(values, out=out)
    squares += 0.25
    return np.sqrt(squares, out=squares)
