"""Number the periods of a time variable, so that a period without data leaves a gap."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints
from te_match.common.checks import label_text, listed
from te_match.common.words import counted
from te_match.data.columns import normalised
from te_match.exceptions import DataError

# Fractional years such as 2001.083 are rounded, so a step may be off by this share of itself.
_ROUNDING = 0.02
# The first or last working day of a month moves by up to this many days.
_DRIFT_IN_DAYS = 6
_FORTNIGHT = 14
# No window reaches across a gap of this many steps, and counting on could overflow.
_LONGEST_GAP = 10**6
# Numbers that spell a date: the factor that makes them whole, the factor on the year in that, and
# the largest number after the year.
_DATE_CODES = {
    "YYYYQ": (1, 10, 4),
    "YYYYMM": (1, 100, 12),
    "YYYYWW": (1, 100, 53),
    "YYYYDDD": (1, 1000, 366),
    "YYYYMMDD": (1, 10_000, 1231),
    "YYYY.Q": (10, 10, 4),
    "YYYY.MM": (100, 100, 12),
    "YYYY.WW": (100, 100, 53),
}
_YEARS = (1700, 2200)
_TIME_UNITS = {"week": "7D", "day": "1D", "hour": "1h", "minute": "1min", "second": "1s"}


class Periods(NamedTuple):
    """The distinct times in order, how many steps each is from the first, and the step in words."""

    labels: pd.Index
    numbers: Ints
    step: str


def read_periods(column: pd.Series, name: str) -> tuple[Ints, Periods]:
    """Each row's place among the distinct times in order, and those times with their numbers.

    ``column`` is the time variable called ``name``, and has no missing value. A time's number
    counts the steps from the first, so a period without data leaves a gap in the numbers. A step is
    the shortest distance between two times.
    """
    codes, distinct = pd.factorize(column)
    labels = _as_times(pd.Series(distinct), name)
    if len(labels) < 2:
        raise DataError(f"{name!r} takes a single value, but a panel needs two periods or more.")
    order = labels.argsort()
    labels = labels.take(order)
    steps, step = _steps_between(labels, name)
    numbers = np.r_[0, np.cumsum(np.minimum(steps, _LONGEST_GAP))].astype(np.intp)
    return np.argsort(order)[codes], Periods(labels, numbers, step)


def as_text(label: Any) -> str:
    """A period as people write it: 2007, even if the column holds floats."""
    return f"{label:.10g}" if isinstance(label, float) else label_text(label)


def _as_times(distinct: pd.Series, name: str) -> pd.Index:
    """The distinct values of the time variable ``name``, as finite numbers, dates or periods."""
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = pd.Series(distinct.tolist())
    distinct = distinct.infer_objects()
    if not isinstance(distinct.dtype, pd.PeriodDtype):
        distinct = normalised(distinct)
        if distinct.dtype.kind not in "iufmM":
            raise DataError(
                f"The time {name!r} must hold numbers, dates or periods, but it holds "
                f"{listed(distinct, 3)}. Convert it with pd.to_numeric, pd.to_datetime or "
                "pd.PeriodIndex."
            )
    if distinct.dtype.kind == "f" and np.isinf(distinct).any():
        raise DataError(f"The time {name!r} has infinite values.")
    return pd.Index(distinct)


def _steps_between(labels: pd.Index, name: str) -> tuple[Ints, str]:
    """The number of steps from each time to the next, and the length of a step in words.

    ``labels`` are the distinct times in order, of the variable called ``name``. The step is the
    shortest distance between them, and it is a DataError unless every other distance is a multiple
    of the step.
    """
    spacing: tuple[Ints, str] | None
    if isinstance(labels, pd.DatetimeIndex):
        spacing = _date_steps(labels)
    elif isinstance(labels, pd.TimedeltaIndex):
        spacing = _duration_steps(labels)
    elif isinstance(labels, pd.PeriodIndex):
        steps, size = _multiples(labels.asi8)
        spacing = (
            None if steps is None else (steps, f"{counted(size, 'period')} ({labels.freqstr})")
        )
    else:
        refuse_coded_dates(labels.to_numpy(), name)
        steps, size = _multiples(labels.to_numpy(float if labels.dtype.kind == "f" else np.int64))
        spacing = None if steps is None else (steps, f"{size:.4g}" if size % 1 else f"{size:.0f}")
    if spacing is None:
        shown = ", ".join(map(as_text, labels[:6]))
        if len(labels) > 6:
            shown += ", ..."
        raise DataError(
            f"The step of {name!r} cannot be told, because its values ({shown}) are not evenly "
            f"spaced. Round dates to periods, as with .dt.to_period('M'). If each value is simply "
            f"the next wave, number the waves with data[{name!r}].rank(method='dense')."
        )
    return spacing


def _multiples(values: np.ndarray) -> tuple[Ints | None, Any]:
    """The differences between sorted values as multiples of the smallest, and that smallest.

    The multiples are None if any difference is not a whole multiple of the smallest. Fractional
    values may be off by a little, since they are often rounded.
    """
    differences = np.diff(values)
    size = differences.min()
    steps = np.round(differences / size)
    if values.dtype.kind == "f" and (values % 1).any():
        is_even = (np.abs(differences / (size * steps) - 1) < _ROUNDING).all()
    else:
        is_even = not (differences % size).any()
    return (steps.astype(np.intp) if is_even else None), size


def _duration_steps(elapsed: pd.TimedeltaIndex) -> tuple[Ints, str] | None:
    """The gaps between sorted durations as multiples of the smallest gap, and that gap in words.

    It is None if some gap is not a whole multiple of the smallest.
    """
    steps, _ = _multiples(elapsed.asi8)
    if steps is None:
        return None
    size = (elapsed[1:] - elapsed[:-1]).min()
    for noun, length in _TIME_UNITS.items():
        if not size % pd.Timedelta(length):
            return steps, counted(size / pd.Timedelta(length), noun)
    return steps, str(size)


def _date_steps(dates: pd.DatetimeIndex) -> tuple[Ints, str] | None:
    """The steps from each sorted date to the next, and the step in words; None if they are uneven.

    Months differ in length, and so do days when the clocks change, so the calendar is used. The
    first of these readings that fits is taken:

    1. Months, if all dates are the same day of their month, or its last.
    2. Weekdays, if the step is a day and some days of the week never occur.
    3. A fixed duration, which ignores the time of day unless two dates share a day.
    4. Months, if all dates are nearly the same number of days from their month's start or end.
    """
    local = dates.tz_localize(None)
    by_month = _month_steps(local)
    if by_month and (local.day.nunique() == 1 or local.is_month_end.all()):
        return by_month
    days = local.normalize()
    elapsed = days - days[0] if days.is_unique else dates - dates[0]
    fixed = _duration_steps(elapsed)
    skips_days = fixed is not None and fixed[1] == "1 day" and (fixed[0] > 1).any()
    if skips_days:
        # Whether each day of the week occurs, from Monday to Sunday.
        is_open = np.isin(np.arange(7), local.day_of_week)
        # A short panel may miss a day of the week by chance, unless that is the weekend.
        if not is_open[5:].any():
            is_open[:5] |= elapsed[-1].days <= _FORTNIGHT
        elif elapsed[-1].days <= _FORTNIGHT:
            return fixed
        if not is_open.all():
            days_seen = local.to_numpy().astype("datetime64[D]")
            return np.busday_count(days_seen[:-1], days_seen[1:], is_open.tolist()), "1 weekday"
    # By how many days the dates vary, counted from the start of the month or from its end.
    drift = min(np.ptp(np.asarray(day)) for day in (local.day, local.days_in_month - local.day))
    return fixed or (by_month if drift <= _DRIFT_IN_DAYS else None)


def _month_steps(dates: pd.DatetimeIndex) -> tuple[Ints, str] | None:
    """The steps between the months of sorted dates, and the step in words, such as "1 quarter".

    None if two dates share a month, or if the months are not evenly spaced.
    """
    months = np.asarray(12 * dates.year + dates.month, dtype=np.int64)
    if not np.diff(months).all():
        return None
    steps, size = _multiples(months)
    if steps is None:
        return None
    if size % 12 == 0:
        return steps, counted(size // 12, "year")
    if size == 3:
        return steps, "1 quarter"
    return steps, counted(size, "month")


def refuse_coded_dates(values: np.ndarray, name: str) -> None:
    """Raise an error if these sorted, distinct numbers look like dates in a form such as YYYYMM.

    Read as numbers, 201912 and 202001 would be 89 periods apart. A form fits if the values are
    unevenly spaced, split into plausible years and a remainder such as the month, and cross the
    turn of a year. ``name`` is the variable's, for the message.
    """
    for form, (scale, factor, largest) in _DATE_CODES.items():
        # ``scale`` makes a form such as 2019.12 whole, and dividing by ``factor`` gives its year.
        codes = np.round(values.astype(float) * scale)
        if np.abs(codes - values * float(scale)).max() > _ROUNDING or not np.ptp(np.diff(codes)):
            continue
        years, rest = np.divmod(codes, factor)
        is_coded = _YEARS[0] <= years[0] and years[-1] <= _YEARS[1]
        is_coded &= 1 <= rest.min() < rest.max() <= largest
        # The numbers jump where the year turns, or in a whole date the month.
        turns = codes // 100 if form == "YYYYMMDD" else years
        if is_coded and np.ptp(turns) > 0:
            raise DataError(
                f"The time {name!r} looks like dates written as {form} ({listed(values, 3)}), "
                "which are not evenly spaced as numbers. Convert it to dates or periods, or to a "
                "count of periods that starts at 0."
            )
