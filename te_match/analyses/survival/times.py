"""Times to an event, some of them censored, and the clock that they are measured on."""

import datetime
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import check_number, listed
from te_match.common.notes import Note, counted
from te_match.data.columns import as_numbers, is_labels, normalised
from te_match.data.outcome import Reading, Variables, read_variables, refuse_copies_among_terms
from te_match.data.sample import Sample
from te_match.exceptions import AssumptionWarning, DataError, OptionError

# An event column with more values than this is more likely a time than a list of causes.
_MOST_CAUSES = 20
_DAY = pd.Timedelta(days=1)
_DATES, _DURATIONS = (datetime.date, np.datetime64), (datetime.timedelta, np.timedelta64)


@dataclass(frozen=True)
class Clock:
    """What the times count: plain numbers, or days."""

    name: str
    is_in_days: bool = False
    # The date of time 0, if it is the same for every row.
    start: pd.Timestamp | None = None
    # The name of the variable that gives each row a time 0 of its own.
    origin: str | None = None

    @property
    def title(self) -> str:
        """For a plot's axis and a summary."""
        since = self.origin if self.start is None else f"{self.start:%Y-%m-%d}"
        unit = " ".join(["days"] * self.is_in_days + [f"since {since}"] * (since is not None))
        return f"{self.name} ({unit})" if unit else self.name

    def text(self, time: float) -> str:
        return f"{time:.10g}" + (" day" if time == 1 else " days") * self.is_in_days

    def read(self, time: Any) -> float:
        """A time that the user asks about, as a number on this clock."""
        value = time
        if isinstance(time, _DURATIONS):
            if not self.is_in_days:
                raise OptionError(
                    f"{self.name!r} holds plain numbers, whose unit is unknown. Give the time as a "
                    f"number in that unit, not as {time!r}."
                )
            value = pd.Timedelta(time) / _DAY
        elif isinstance(time, _DATES) or (isinstance(time, str) and self.start is not None):
            value = self._days_until(time)
        elif not isinstance(time, Real):
            kinds = "one number" + " of days, or a duration" * self.is_in_days
            raise OptionError(f"The time must be {kinds}; got {time!r:.60}.")
        check_number("The time", value)
        if value < 0:
            raise OptionError(f"The time {time!r} is before follow-up starts, at 0.")
        return float(value)

    def _days_until(self, date: Any) -> float:
        if self.start is None:
            raise OptionError(
                f"The times in {self.name!r} do not count from one date, so {date!r} is no time "
                "since the start of follow-up. Give a length of time."
            )
        try:
            stamp = pd.Timestamp(date)
            if stamp.tz is None and self.start.tz is not None:
                stamp = stamp.tz_localize(self.start.tz)
            return float((stamp - self.start) / _DAY)
        except (TypeError, ValueError) as error:
            raise OptionError(f"Cannot read {date!r} as a date like those in the data.") from error


@dataclass(frozen=True, eq=False)
class EventTimes:
    """How long each row was followed, and whether that ended in the event."""

    time: Floats
    event: Bools
    clock: Clock
    event_name: str
    notes: tuple[Note, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.clock.name}, {self.event_name}"

    @property
    def distinct(self) -> Floats:
        """The times that occur, in order."""
        return self._ranked[0]

    @property
    def rank(self) -> Ints:
        """Each row's place among the distinct times."""
        return self._ranked[1]

    @cached_property
    def _ranked(self) -> tuple[Floats, Ints]:
        return np.unique(self.time, return_inverse=True)


def read_event_times(
    sample: Sample,
    time: Any,
    event: Any,
    origin: Any,
    bias_adjust: Any,
    environment: Any,
    needed: Bools,
) -> Reading[EventTimes]:
    """``origin`` is when follow-up starts: None, one date, or a variable."""
    given = {"time": time, "event": event}
    if origin is not None and not isinstance(origin, _DATES):
        given["origin"] = origin
    found = read_variables(sample, given, bias_adjust, environment, needed, ("origin",))
    variables = found.outcome
    events = _events(variables.column("event"), variables.labels["event"])
    times, clock, notes = _times(variables, origin)
    if n_negative := int((times < 0).sum()):
        raise DataError(
            f"{clock.title} is negative in {counted(n_negative, 'row')}, as low as "
            f"{times.min():g}. A time must count from the start of follow-up: correct those rows, "
            "or drop them and match again."
        )
    refuse_copies_among_terms(sample, found, {"time": times, "event": events.astype(float)})
    return Reading(EventTimes(times, events, clock, variables.labels["event"], notes), *found[1:])


def _times(variables: Variables, origin: Any) -> tuple[Floats, Clock, tuple[Note, ...]]:
    column, name = variables.column("time"), variables.labels["time"]
    if origin is None and column.dtype.kind != "M":
        return variables.numbers("time"), Clock(name, column.dtype.kind == "m"), ()
    notes: tuple[Note, ...] = ()
    if "origin" in variables.factors:
        start = variables.column("origin").array
        clock = Clock(name, column.dtype.kind in "mM", origin=variables.labels["origin"])
    else:
        start = column.min() if origin is None else pd.Timestamp(origin)
        clock = Clock(name, is_in_days=True, start=start)
        notes = (_common_start_note(name, start),) * (origin is None)
    try:
        # Unsigned integers would wrap round, and hide a negative time.
        elapsed = (column.astype(float) if column.dtype.kind in "biu" else column) - start
    except TypeError:
        elapsed = None
    if elapsed is None or elapsed.dtype.kind not in "fm":
        raise DataError(
            f"The origin cannot be subtracted from {name!r}. Both must be dates in one time zone, "
            "or both durations, or both numbers. pd.to_datetime turns text into dates."
        )
    times = np.array(as_numbers(elapsed, name))
    if not np.isfinite(times).all():
        raise DataError(f"The time from the origin to {name!r} is undefined in some rows.")
    return times, clock, notes


def _common_start_note(name: str, start: pd.Timestamp) -> Note:
    text = (
        f"{name!r} holds dates, so every unit is taken to be followed from the earliest of them, "
        f"{start:%Y-%m-%d}. That is wrong if units entered the study at different times."
    )
    advice = "Give origin= the column of entry dates, or the one date on which all entered."
    return Note("common start", text, AssumptionWarning, advice, disqualifies=True)


def _events(column: pd.Series, name: str) -> Bools:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = normalised(column.astype(object))
    if not is_labels(column) and column.dtype.kind in "biuf" and column.isin([0, 1]).all():
        return np.asarray(column.to_numpy() == 1)
    values = sorted(column.unique().tolist(), key=str)
    variable = name if name.isidentifier() or name.endswith(")") else f"Q({name!r})"
    example = f'"I({variable} == {values[-1]!r})"'
    if len(values) > _MOST_CAUSES:
        raise DataError(
            f"The event {name!r} must be 1 for the event and 0 for censoring, but it takes "
            f"{len(values):,} values. Check that the time and the event are given in that order."
        )
    if len(values) > 2:
        raise DataError(
            f"The event {name!r} must take two values, 1 for the event and 0 for censoring, but it "
            f"takes {len(values):,}: {listed(values, 6)}. Competing risks are out of scope: "
            "treating the other causes as censoring would overstate the risk. Combine the causes "
            "into one event."
        )
    raise DataError(
        f"The event {name!r} must be 1 or True for the event and 0 or False for censoring, but it "
        f"holds {listed(values)}. Say which value is the event, as in {example}."
    )
