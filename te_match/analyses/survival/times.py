"""Times to an event, some of them censored, and the clock that they are measured on."""

import datetime
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.panel.periods import refuse_coded_dates
from te_match.analyses.survival.event_codes import Kinds, read_events
from te_match.analyses.survival.rounding import (
    calendar_days,
    readable,
    rounding_error,
    shortened,
    without_rounding,
)
from te_match.analyses.survival.split_rows import split_follow_up_notes
from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import check_number
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.columns import as_numbers
from te_match.data.outcome import Reading, Variables, read_variables, refuse_copies_among_terms
from te_match.data.sample import Sample
from te_match.exceptions import AssumptionWarning, DataError, OptionError

_DAY = pd.Timedelta(days=1)
_DATES = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)
# Fewer distinct numbers cannot show that they are unevenly spaced.
_LEAST_DATES = 3
# Blanks in these are usually those of one kind of unit, so dropping the rows would bias the curves.
_IF_MISSING = {
    "time": (
        "A censored unit needs a time too: when it was last seen. Do not drop the units without an "
        "event, which would overstate the risk."
    ),
    "event": "If a blank means that no event was seen, give it the value for censoring.",
    "entry": "A unit that was observed from the start of follow-up has that start as its entry.",
}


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
        words = ["days"] if self.is_in_days else []
        if since is not None:
            words.append(f"since {since}")
        return f"{self.name} ({' '.join(words)})" if words else self.name

    def text(self, time: float) -> str:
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
            kinds = "one number of days, or a duration" if self.is_in_days else "one number"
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
            days = float((stamp - self.start) / _DAY)
        except (TypeError, ValueError) as error:
            raise OptionError(f"Cannot read {date!r} as a date like those in the data.") from error
        is_same_hour = stamp.time() == self.start.time()
        return float(calendar_days(np.array(days))) if is_same_hour else days


@dataclass(frozen=True)
class CommonStart(Note):
    """The times are dates and there is no origin, so all count from the earliest date."""

    name: str
    start: pd.Timestamp
    has_entry: bool

    short_label = "common start"
    warning = AssumptionWarning
    disqualifies = True

    @property
    def finding(self) -> str:
        if self.has_entry:
            return (
                f"{self.name!r} holds dates, so time is taken to be calendar time since the first "
                f"entry, {self.start:%Y-%m-%d}. That is wrong if each unit's time starts at its "
                "own entry."
            )
        return (
            f"{self.name!r} holds dates, so every unit is taken to be followed from the earliest "
            f"of them, {self.start:%Y-%m-%d}. That is wrong if units entered the study at "
            "different times."
        )

    @property
    def advice(self) -> str:
        if self.has_entry:
            return "In that case give those dates as origin=, not entry=; otherwise give one date."
        return "Give origin= the column of entry dates, or the one date on which all entered."


@dataclass(frozen=True, eq=False)
class EventTimes:
    """When each row was under observation, and how that ended."""

    time: Floats
    # Whether it ended in an event of any kind, and whether in the event of interest.
    event: Bools
    is_cause: Bools
    clock: Clock
    event_name: str
    notes: tuple[Note, ...] = ()
    # The cause, if one was named, and any events that compete with it.
    cause: Kinds | None = None
    others: Kinds | None = None
    # With delayed entry, a row is at risk after its entry, up to and including its time.
    entry: Floats | None = None
    entry_name: str | None = None
    # Times that are no further apart than this differ only by how they were stored.
    rounding: float = 0.0
    # The kinds of note that warn only once, and have done so for these times on this design.
    warned: set[object] | None = None

    @property
    def name(self) -> str:
        return f"{self.clock.name}, {self.event_name}"

    @property
    def survival(self) -> str:
        """What it is called to have had no event."""
        return "survival" if self.others is None else "event-free survival"

    @cached_property
    def of_any_event(self) -> "EventTimes":
        if self.others is None:
            return self
        return replace(self, is_cause=self.event, cause=None, others=None)

    @property
    def distinct(self) -> Floats:
        """The times that occur, in order."""
        return self._ranked[0]

    @property
    def rank(self) -> Ints:
        """Each row's place among the distinct times."""
        return self._ranked[1]

    @cached_property
    def first_rank(self) -> Ints:
        """With delayed entry, the place of the first distinct time at which each row is at risk."""
        assert self.entry is not None
        return np.searchsorted(self.distinct, self.entry, "right")

    def as_stored(self, time: float) -> float:
        """The time in the data that differs from this one only by rounding, or else this one."""
        nearest = self.distinct[np.abs(self.distinct - time).argmin()]
        return float(nearest) if abs(nearest - time) <= self.rounding else time

    def take(self, rows: Ints) -> "EventTimes":
        entry = None if self.entry is None else self.entry[rows]
        return replace(
            self,
            time=self.time[rows],
            event=self.event[rows],
            is_cause=self.is_cause[rows],
            entry=entry,
        )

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
    *,
    cause: Any = None,
    censored: Any = 0,
    entry: Any = None,
) -> Reading[EventTimes]:
    """Each row's time, event and entry. ``origin`` is time 0: None, one date, or a variable."""
    given = {"time": time, "event": event}
    if origin is not None and not isinstance(origin, _DATES):
        given["origin"] = origin
    if entry is not None:
        given["entry"] = entry
    found = read_variables(
        sample, given, bias_adjust, environment, needed, ("origin", "entry"), _IF_MISSING
    )
    variables = found.outcome
    labels = variables.labels
    events = read_events(variables.column("event"), labels["event"], cause, censored)
    clock, clock_notes = _clock(variables, origin)
    _refuse_dates_as_numbers(variables)
    elapsed, rounding = _elapsed(variables, clock)
    _refuse_impossible_times(elapsed, labels)
    numbers = {"time": elapsed["time"], "event": events.seen.astype(float)}
    refuse_copies_among_terms(sample, found, numbers)
    notes = [*clock_notes, *events.notes]
    if sample.clusters is not None and "entry" in elapsed:
        clusters = sample.clusters.take(found.rows)
        notes += split_follow_up_notes(clusters, elapsed["entry"], elapsed["time"])
    times = EventTimes(
        elapsed["time"],
        events.seen,
        events.is_cause,
        clock,
        labels["event"],
        notes=tuple(notes),
        cause=events.cause,
        others=events.others,
        entry=elapsed.get("entry"),
        entry_name=labels.get("entry"),
        rounding=rounding,
    )
    return Reading(times, *found[1:])


def _clock(variables: Variables, origin: Any) -> tuple[Clock, tuple[Note, ...]]:
    column = variables.column("time")
    name = variables.labels["time"]
    has_entry = "entry" in variables.factors
    if has_entry and _kind(variables.column("entry")) != _kind(column):
        raise DataError(
            f"The entry must be on the clock of the time, but {variables.labels['entry']!r} holds "
            f"{_kind(variables.column('entry'))} and {name!r} holds {_kind(column)}."
        )
    if "origin" in variables.factors:
        return Clock(name, column.dtype.kind in "mM", origin=variables.labels["origin"]), ()
    if origin is not None:
        return Clock(name, is_in_days=True, start=pd.Timestamp(origin)), ()
    if column.dtype.kind != "M":
        return Clock(name, is_in_days=column.dtype.kind == "m"), ()
    start = variables.column("entry" if has_entry else "time").min()
    return Clock(name, is_in_days=True, start=start), (CommonStart(name, start, has_entry),)


def _kind(column: pd.Series) -> str:
    return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")


def _elapsed(variables: Variables, clock: Clock) -> tuple[dict[str, Floats], float]:
    """The time and any entry as numbers on the clock, and the rounding that they have lost."""
    roles = [role for role in ("time", "entry") if role in variables.factors]
    elapsed = np.concatenate([_since_start(variables, role, clock) for role in roles])
    if clock.is_in_days:
        elapsed = calendar_days(elapsed)
        rounding = rounding_error([elapsed])
    else:
        stored = [variables.numbers(role) for role in variables.factors if role != "event"]
        rounding = rounding_error(stored)
    parts = np.split(without_rounding(elapsed, rounding), len(roles))
    return dict(zip(roles, parts, strict=True)), rounding


def _since_start(variables: Variables, role: str, clock: Clock) -> Floats:
    if clock.start is None and clock.origin is None:
        return variables.numbers(role)
    column = variables.column(role)
    name = variables.labels[role]
    start = variables.column("origin").array if clock.start is None else clock.start
    try:
        # Unsigned integers would wrap round, and hide a negative time.
        elapsed = (column.astype(float) if column.dtype.kind in "biuf" else column) - start
    except TypeError:
        elapsed = None
    if elapsed is None or elapsed.dtype.kind not in "fm":
        raise DataError(
            f"The origin cannot be subtracted from {name!r}. Both must be dates in one time zone, "
            "or both durations, or both numbers. pd.to_datetime turns text into dates."
        )
    times = as_numbers(elapsed, name)
    if not np.isfinite(times).all():
        raise DataError(f"The time from the origin to {name!r} is undefined in some rows.")
    return times


def _refuse_dates_as_numbers(variables: Variables) -> None:
    """Refuse numbers such as 20120314, whose differences are no lengths of time."""
    for role in ("time", "origin", "entry"):
        if role in variables.factors and variables.column(role).dtype.kind in "iuf":
            distinct = np.unique(variables.numbers(role))
            if len(distinct) >= _LEAST_DATES:
                refuse_coded_dates(distinct, variables.labels[role])


def _refuse_impossible_times(elapsed: dict[str, Floats], labels: dict[str, str]) -> None:
    since = f", counted from {labels['origin']}," if "origin" in labels else ""
    for role, values in elapsed.items():
        if n_negative := int((values < 0).sum()):
            raise DataError(
                f"{labels[role]}{since} is negative in {counted(n_negative, 'row')}, as low as "
                f"{values.min():g}. The {role} must count from the start of follow-up: correct "
                "those rows, or drop them and match again."
            )
    if "entry" in elapsed and (n_late := int((elapsed["entry"] >= elapsed["time"]).sum())):
        raise DataError(
            f"The entry {labels['entry']!r} is at or after the exit {labels['time']!r} in "
            f"{counted(n_late, 'row')}, which would never be at risk. Both must be on one clock: "
            "with an age at entry, the time is the age at exit. If they are, correct those rows, "
            "or drop them and match again."
        )
