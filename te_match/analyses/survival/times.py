"""Times to an event, some of them censored, and how they are read from the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.panel.periods import refuse_coded_dates
from te_match.analyses.survival.clock import DATE_TYPES, Clock
from te_match.analyses.survival.event_codes import EventKinds, read_events
from te_match.analyses.survival.rounding import (
    calendar_days,
    rounding_error,
    without_rounding,
)
from te_match.analyses.survival.split_rows import split_follow_up_notes
from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.columns import as_numbers
from te_match.data.outcome import Reading, Variables, read_variables, refuse_copies_among_terms
from te_match.data.sample import Sample
from te_match.exceptions import AssumptionWarning, DataError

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
    cause: EventKinds | None = None
    competing: EventKinds | None = None
    # With delayed entry, a row is at risk after its entry, up to and including its time.
    entry: Floats | None = None
    entry_name: str | None = None
    # Times that are no further apart than this differ only by how they were stored.
    rounding: float = 0.0
    # The kinds of note that warn only once, and have done so for these times on this design.
    warned: set[object] | None = None
    # In a cohort, the rows that end without an event but whose follow-up other rows carry on.
    is_replaced: Bools | None = None

    @property
    def is_ever_at_risk(self) -> Bools:
        """Which rows have any follow-up. A cohort's row without any enters when it leaves."""
        return np.ones(len(self.time), dtype=bool) if self.entry is None else self.entry < self.time

    @property
    def name(self) -> str:
        return f"{self.clock.name}, {self.event_name}"

    @property
    def survival(self) -> str:
        """What it is called to have had no event."""
        return "survival" if self.competing is None else "event-free survival"

    @cached_property
    def of_any_event(self) -> "EventTimes":
        """The same times, with every kind of event counted as the event of interest."""
        if self.competing is None:
            return self
        return replace(self, is_cause=self.event, cause=None, competing=None)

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
        """The times of just these rows."""
        entry = None if self.entry is None else self.entry[rows]
        return replace(
            self,
            time=self.time[rows],
            event=self.event[rows],
            is_cause=self.is_cause[rows],
            entry=entry,
            is_replaced=None if self.is_replaced is None else self.is_replaced[rows],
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
    """Each row's survival time, event and any entry, read and checked for a matched sample.

    The result holds them as `EventTimes`, for the rows that have no missing value, together with
    those rows' positions and the terms of the bias regression.

    Parameters
    ----------
    time, event, entry : object
        Each is a column's name, an expression or values. ``entry`` is None without delayed entry.
    origin : object
        Time 0: None, one date for all rows, or a variable.
    bias_adjust : object
        The user's option of that name, or terms that were read for an earlier outcome, or None.
    environment : patsy.EvalEnvironment
        Where names that are not columns are looked up.
    needed : array of bool
        The rows that the matches use, in which a missing value is an error.
    cause, censored : object
        The values of ``event`` that mean the event of interest, and no event.
    """
    given = {"time": time, "event": event}
    if origin is not None and not isinstance(origin, DATE_TYPES):
        given["origin"] = origin
    if entry is not None:
        given["entry"] = entry
    reading = read_variables(
        sample, given, bias_adjust, environment, needed, ("origin", "entry"), _IF_MISSING
    )
    variables = reading.outcome
    labels = variables.labels
    events = read_events(variables.column("event"), labels["event"], cause, censored)
    clock, clock_notes = _choose_clock(variables, origin)
    _refuse_dates_as_numbers(variables)
    elapsed, rounding = _elapsed(variables, clock)
    _refuse_impossible_times(elapsed, labels)
    numbers = {"time": elapsed["time"], "event": events.has_event.astype(float)}
    refuse_copies_among_terms(sample, reading, numbers)
    notes = [*clock_notes, *events.notes]
    if sample.clusters is not None and "entry" in elapsed:
        clusters = sample.clusters.take(reading.rows)
        notes += split_follow_up_notes(clusters, elapsed["entry"], elapsed["time"])
    times = EventTimes(
        elapsed["time"],
        events.has_event,
        events.is_cause,
        clock,
        labels["event"],
        notes=tuple(notes),
        cause=events.cause,
        competing=events.competing,
        entry=elapsed.get("entry"),
        entry_name=labels.get("entry"),
        rounding=rounding,
    )
    return Reading(times, reading.rows, reading.terms, reading.terms_for_all_rows)


def _choose_clock(variables: Variables, origin: Any) -> tuple[Clock, tuple[Note, ...]]:
    """The clock (the unit and time 0) that the times are measured on, and any note about it.

    Time 0 is the user's ``origin``, which is a variable or one date. Without one, numbers and
    durations count from 0. Dates then count from the earliest entry, or else the earliest time,
    which is a guess and so gets a note. An entry must be of the same kind as the time.
    """
    column = variables.column("time")
    name = variables.labels["time"]
    has_entry = "entry" in variables.factors
    if has_entry and _time_type(variables.column("entry")) != _time_type(column):
        raise DataError(
            f"The entry must be on the clock of the time, but {variables.labels['entry']!r} holds "
            f"{_time_type(variables.column('entry'))} and {name!r} holds {_time_type(column)}."
        )
    # In NumPy, the kind "M" is for dates and "m" for durations.
    if "origin" in variables.factors:
        return Clock(
            name, is_in_days=column.dtype.kind in "mM", origin=variables.labels["origin"]
        ), ()
    if origin is not None:
        return Clock(name, is_in_days=True, start=pd.Timestamp(origin)), ()
    if column.dtype.kind != "M":
        return Clock(name, is_in_days=column.dtype.kind == "m"), ()
    start = variables.column("entry" if has_entry else "time").min()
    return Clock(name, is_in_days=True, start=start), (CommonStart(name, start, has_entry),)


def _time_type(column: pd.Series) -> str:
    return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")


def _elapsed(variables: Variables, clock: Clock) -> tuple[dict[str, Floats], float]:
    """The "time" and any "entry" as numbers on the clock, and the size of their rounding error.

    The clock sets the unit and time 0. Floating-point errors of that size have been removed from
    the times and the entries together, so that an entry and an exit that should be tied are tied
    exactly.
    """
    roles = [role for role in ("time", "entry") if role in variables.factors]
    elapsed = np.concatenate([_since_start(variables, role, clock) for role in roles])
    if clock.is_in_days:
        elapsed = calendar_days(elapsed)
        rounding = rounding_error([elapsed])
    else:
        stored = [variables.numbers(role) for role in variables.factors if role != "event"]
        rounding = rounding_error(stored)
    by_role = np.split(without_rounding(elapsed, rounding), len(roles))
    return dict(zip(roles, by_role, strict=True)), rounding


def _since_start(variables: Variables, role: str, clock: Clock) -> Floats:
    """Each row's "time" or "entry", as ``role`` says, less the clock's time 0.

    Time 0 is one date or each row's own origin; if there is neither, the variable is used as it is.
    Dates and durations give days. It is a DataError if time 0 cannot be subtracted from the
    variable.
    """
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
    """Raise a DataError if a time or entry is negative, or an entry is not before its exit.

    ``elapsed`` has each row's "time" and any "entry", counted from time 0. ``labels`` has the
    variables' names under the same keys.
    """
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
