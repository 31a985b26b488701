"""Undo what storage does to times, since a curve steps at them and ties among them count.

In single precision 0.2 is a little more than 0.2, and 65.3 - 60.1 is not 45.2 - 40.0 in any.
"""

from collections.abc import Sequence

import numpy as np

from te_match.common.arrays import Floats

# Relative errors. That of doubles leaves room for the arithmetic that made the times.
_SINGLE = float(np.finfo(np.float32).eps)
_DOUBLE = 1e-13
# A time may have been computed as a difference of ages, and then has the error of an age.
_OLDEST = 128.0


def calendar_days(days: Floats) -> Floats:
    """The durations rounded to whole days, if each is whole but for summer time's hour."""
    hours_off = 24 * np.abs(days - days.round())
    return days.round() if np.isin(hours_off.round(6), [0, 1]).all() else days


def rounding_error(stored: Sequence[Floats], *, may_be_single: bool = True) -> float:
    """A bound on the floating-point error of a time that is computed from these columns.

    Columns of whole numbers are exact. For other columns, the bound is a relative error times the
    size of the values. The relative error is single precision's if any column seems to have been
    stored in single precision. A short time may be a difference of two ages, and then carries the
    rounding error of an age. A size below `_OLDEST` years is therefore raised to that age, but by a
    factor of at most 100. ``may_be_single`` is false for days that were computed from dates.
    """
    inexact = [np.abs(values) for values in stored if (values != values.round()).any()]
    if not inexact:
        return 0.0
    with np.errstate(over="ignore"):
        is_single = any(np.array_equal(values.astype(np.float32), values) for values in inexact)
    relative = _SINGLE if is_single and may_be_single else _DOUBLE
    # A few huge times must not blur the others.
    magnitude = max(min(values.max(), 100 * np.median(values[values > 0])) for values in inexact)
    return float(relative * max(magnitude, min(_OLDEST, 100 * magnitude)))


def without_rounding(times: Floats, error: float) -> Floats:
    """The times without their floating-point errors of up to ``error``, so that ties are exact.

    If every time is within ``error`` of a short decimal, those decimals are returned. Otherwise
    each group of times that are within ``error`` of their neighbours takes its smallest value. If
    any group is wider than ``error``, the times are returned unchanged.
    """
    if not error:
        return times
    # Adding 0 turns the -0.0 of a time that was barely negative into 0.
    decimals = times.round(int(-np.log10(10 * error))) + 0.0
    if (np.abs(decimals - times) <= error).all():
        return decimals
    distinct, rank = np.unique(times, return_inverse=True)
    starts_group = np.diff(distinct, prepend=-np.inf) > error
    group_minimum = distinct[starts_group][np.cumsum(starts_group) - 1]
    # Where times are so dense that they form chains, they were never tied.
    return group_minimum[rank] if (distinct - group_minimum <= error).all() else times


def shortened(time: float) -> float:
    """The time to four significant digits, or to a whole number if that has more."""
    return float(f"{time:.4g}" if time < 1000 else round(time))


def readable(time: float) -> float:
    """A time as it is if it has at most six digits, as one that was typed has; else `shortened`."""
    return time if float(f"{time:.6g}") == time else shortened(time)
