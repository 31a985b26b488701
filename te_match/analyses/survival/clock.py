"""The scale that survival times are measured on, and how a time on it is read and printed."""

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.survival.rounding import (
    calendar_days,
    readable,
    shortened,
)
from te_match.common.checks import check_number
from te_match.exceptions import OptionError

_DAY = pd.Timedelta(days=1)
DATE_TYPES = (datetime.date, np.datetime64)
_DURATION_TYPES = (datetime.timedelta, np.timedelta64)


@dataclass(frozen=True)
class Clock:
    """The scale of the survival times: their variable's name, their unit and their time 0.

    The unit is days for dates and durations, and is unknown for plain numbers.
    """

    name: str
    is_in_days: bool = False
    # The date of time 0, if it is the same for every row.
    start: pd.Timestamp | None = None
    # The name of the variable that gives each row a time 0 of its own.
    origin: str | None = None

    @property
    def title(self) -> str:
        """The name for an axis or a table, with any unit and origin: "exit (days since entry)"."""
        since = self.origin if self.start is None else f"{self.start:%Y-%m-%d}"
        words = ["days"] if self.is_in_days else []
        if since is not None:
            words.append(f"since {since}")
        return f"{self.name} ({' '.join(words)})" if words else self.name

    def text(self, time: float) -> str:
        """A time as text, followed by "days" if that is the unit."""
        unit = "day" if time == 1 else "days"
        return f"{time:.10g} {unit}" if self.is_in_days else f"{time:.10g}"

    def about(self, time: float) -> str:
        """As `text`, for a time that comes from the data and may have any number of digits."""
        return self.text(shortened(time))

    def for_paper(self, time: float, *, names_itself: bool = True) -> str:
        """A time within a sentence: "30 days", or with an unknown unit "time 30" or just "30"."""
        text = self.text(readable(time))
        return f"time {text}" if names_itself and not self.is_in_days else text

    def read(self, time: Any) -> float:
        """A time that the user asks about, as a number on this clock.

        It may be a number; a duration, if the clock counts days; or a date, also as text, if all
        rows share one starting date. Anything else, or a negative time, raises an OptionError.
        """
        value = time
        if isinstance(time, _DURATION_TYPES):
            if not self.is_in_days:
                raise OptionError(
                    f"{self.name!r} holds plain numbers, whose unit is unknown. Give the time as a "
                    f"number in that unit, not as {time!r}."
                )
            value = pd.Timedelta(time) / _DAY
        elif isinstance(time, DATE_TYPES) or (isinstance(time, str) and self.start is not None):
            value = self._days_until(time)
        elif not isinstance(time, Real):
            kinds = "one number of days, or a duration" if self.is_in_days else "one number"
            raise OptionError(f"The time must be {kinds}; got {time!r:.60}.")
        check_number("The time", value)
        if value < 0:
            raise OptionError(f"The time {time!r} is before follow-up starts, at 0.")
        return float(value)

    def _days_until(self, date: Any) -> float:
        """The number of days from the clock's starting date to this one.

        A date without a time zone takes the starting date's zone. If both dates have the same time
        of day, the hour that summer time moves is ignored. It is an OptionError if the rows share
        no starting date.
        """
        if self.start is None:
            raise OptionError(
                f"The times in {self.name!r} do not count from one date, so {date!r} is no time "
                "since the start of follow-up. Give a length of time."
            )
        try:
            stamp = pd.Timestamp(date)
            if stamp.tz is None and self.start.tz is not None:
                stamp = stamp.tz_localize(self.start.tz)
            days = float((stamp - self.start) / _DAY)
        except (TypeError, ValueError) as error:
            raise OptionError(f"Cannot read {date!r} as a date like those in the data.") from error
        is_same_hour = stamp.time() == self.start.time()
        return float(calendar_days(np.array(days))) if is_same_hour else days
