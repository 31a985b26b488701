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
    """The transformation that makes one term roughly symmetric, with mean 0 and variance 1.

    Called on the term's values x, it gives u = (g(x - median) - mean) / sd. Here g is a shifted
    logarithm if the term is skewed, and otherwise changes nothing.
    """

    # The term's column among the regression's terms.
    column: int
    median: float
    # g(v) = log(1 + v / shift), continued as a line where 1 + v / shift is below ``floor``.
    # A shift of 0 means no logarithm.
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


class AxisWithKnots(NamedTuple):
    """A term's axis, and the points on it at which a curve may bend and steps may lie."""

    axis: Axis
    curve_knots: Floats
    step_knots: Floats


def describe_axis(column: int, x: Floats, weights: Floats) -> AxisWithKnots:
    """The transformation that makes a term symmetric and standard, and the knots on that scale.

    ``x`` holds the values of the term in this ``column``, and ``weights`` sum to 1. The knots are
    weighted quantiles, at which the flexible regression may bend a spline (``curve_knots``) or
    place a steep step (``step_knots``). A term with few distinct values gets a curve's knot at each
    inner value instead, and no steps.
    """
    values, value_of_row = np.unique(x, return_inverse=True)
    shares = sum_by(value_of_row, weights)
    # Interpolated, so that they move smoothly with the weights, and differ even at a common value.
    quantiles = np.asarray(np.interp(_QUANTILES, np.cumsum(shares) - shares / 2, values))
    low, median, high, first_decile, last_decile = quantiles[:5]
    if len(values) > FEW_VALUES:
        axis = _symmetric_axis(column, low, median, high)
    else:
        axis = Axis(column, median, shift=0.0, floor=0.0)
    axis = _standardised_axis(axis, values, shares, np.array([first_decile, last_decile]))
    if len(values) <= FEW_VALUES:
        return AxisWithKnots(axis, axis(values[1:-1]), np.empty(0))
    knots = axis(quantiles[5:])
    return AxisWithKnots(axis, knots[: len(CURVE_QUANTILES)], knots[len(CURVE_QUANTILES) :])


def _symmetric_axis(column: int, low: float, median: float, high: float) -> Axis:
    """An axis centred on the median, with a shifted logarithm if one tail is clearly the longer.

    An axis is the transformation of one term (the one in ``column``) on which the flexible
    regression builds its curves. ``low`` and ``high`` are the term's 5% and 95% quantiles. The
    shift makes the two tails equally long after the logarithm, and is negative if the long tail is
    on the left.
    """
    short, long = sorted([median - low, high - median])
    if not long > SKEWED * short:
        return Axis(column, median, shift=0.0, floor=0.0)
    short = max(short, long / MOST_SKEWED)
    shift = np.copysign(short / (1 - short / long), high + low - 2 * median)
    # The logarithm's argument is short / long at the end of the short tail. A little beyond that
    # it gives way to a line, so that it is defined for every value.
    return Axis(column, median, shift, floor=0.4 * short / long)


def _standardised_axis(axis: Axis, values: Floats, shares: Floats, deciles: Floats) -> Axis:
    """The axis with the mean and standard deviation of its winsorised values filled in.

    An axis is the transformation of one term, which this mean and standard deviation then
    standardise. ``values`` are the term's distinct values, ``shares`` their weights, which sum to
    1, and ``deciles`` its first and last deciles. If one value holds nearly all the weight, the
    deciles say nothing of the other values, so nothing is winsorised.
    """
    u = axis(values)
    if shares.max() < NEARLY_ALL:
        # A far-off code such as -9999 must not squeeze the real values into a point.
        bulk = axis(deciles)
        u = np.clip(u, bulk.min() - 2 * np.ptp(bulk), bulk.max() + 2 * np.ptp(bulk))
    mean = dot(shares, u)
    # Dividing by the largest value first keeps the squares from overflowing or vanishing.
    largest = np.abs(u).max()
    return axis._replace(mean=mean, sd=largest * np.sqrt(dot(shares, ((u - mean) / largest) ** 2)))


def placed_on(axes: Sequence[Axis], raw: Floats) -> Floats:
    """The units' clipped values on these axes, a row for each axis. ``raw`` holds their terms."""
    return np.clip([axis(raw[:, axis.column]) for axis in axes], -EDGE, EDGE)


def with_magnitudes(axes: Floats) -> Floats:
    """The axes and then their *magnitudes*: smoothed distances from 0, roughly centred."""
    return np.vstack([axes, rounded_size(axes) - 1])


def rounded_size(values: Floats, out: Floats | None = None) -> Floats:
    """The absolute value with its kink smoothed away: √(x² + 1/4)."""
    squares = np.square(values, out=out)
    squares += 0.25
    return np.sqrt(squares, out=squares)
