"""When each of a cohort's people is at risk, and when their treatment starts."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.changes import read_variable
from te_match.analyses.panel.periods import refuse_coded_dates
from te_match.analyses.survival.clock import DATE_TYPES
from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import listed
from te_match.common.words import counted
from te_match.data.columns import as_codes, as_numbers, missing_rows, normalised
from te_match.data.formula import Factor
from te_match.data.options import RequiredColumns
from te_match.data.outcome import add_variable
from te_match.data.roles import are_all_treated, treatment_indicator
from te_match.data.sample import Spells
from te_match.data.source import Source
from te_match.exceptions import DataError, OptionError

_ONE_TIME = (Real, datetime.timedelta, np.timedelta64, *DATE_TYPES)
_LEAST_DATES = 3
_WRITTEN_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}")


class Time(NamedTuple):
    """A variable that holds times, under its name, with the columns that it is computed from."""

    name: str
    values: pd.Series
    variables: frozenset[str] = frozenset()

    @property
    def kind(self) -> str:
        if isinstance(self.values.dtype, pd.DatetimeTZDtype):
            return "dates with a time zone"
        return {"M": "dates", "m": "durations"}.get(self.values.dtype.kind, "numbers")


class Calendar(NamedTuple):
    """The cohort's clock, which is that of its ``exit``. Dates and durations count in days."""

    exit: Time

    @property
    def is_in_days(self) -> bool:
        return self.exit.kind != "numbers"

    def read(self, time: Time) -> Floats:
        """The times as numbers on this clock, with NaN for a blank."""
        values = time.values
        if values.isna().all():
            return np.full(len(values), np.nan)
        # This also refuses text, which is a likelier fault than a mixture.
        numbers = as_numbers(values, time.name)
        if time.kind != self.exit.kind and not (
            self.exit.kind == "durations" and not numbers.any()
        ):
            raise DataError(
                f"All times must be on one clock, but {time.name!r} holds {time.kind} and "
                f"{self.exit.name!r} holds {self.exit.kind}. With dates, entry= is a column of "
                "dates, or the one date on which everyone entered."
            )
        if values.dtype.kind == "M":
            # The time on the wall, so that summer time does not change the length of a day.
            zone = self.exit.values.dt.tz
            local = values if zone is None else values.dt.tz_convert(zone).dt.tz_localize(None)
            days = (local.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
            return np.asarray(days, float)
        _refuse_infinite_times(numbers, time.name)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        if not self.is_in_days and len(distinct) >= _LEAST_DATES:
            refuse_coded_dates(distinct, time.name)
        return numbers


@dataclass(frozen=True, eq=False)
class Timeline:
    """A cohort's rows, each at risk from its entry until just before its exit."""

    calendar: Calendar
    entry_name: str
    # When treatment starts, for a row in which it does: the user's ``treated_at``, or the entry.
    start: Time
    # None if each row is a person.
    unit_name: str | None
    # For each of the source's rows.
    person: Ints
    entry: Floats
    exit: Floats
    # For each person: when treatment starts, which is infinite for never and NaN if not known.
    treated_at: Floats
    # The number of people with an untreated row after a treated one.
    n_stopped: int

    @property
    def n_people(self) -> int:
        return len(self.treated_at)

    @property
    def has_length(self) -> Bools:
        return self.entry < self.exit

    @property
    def has_begun(self) -> Bools:
        """Which rows of some length begin no later than their person's treatment."""
        return self.has_length & (self.entry <= self.treated_at[self.person])

    @cached_property
    def starts_treatment(self) -> Bools:
        """Which rows are at risk when their person's treatment starts."""
        date = self.treated_at[self.person]
        return (self.entry <= date) & (date < self.exit)

    def people_in(self, positions: Ints | Bools) -> Bools:
        """Which people have any of these rows."""
        return np.bincount(self.person[positions], minlength=self.n_people) > 0

    def spells(self, positions: Ints) -> Spells:
        """The dates on which treatment starts in these rows, and when each row is a candidate."""
        person = self.person[positions]
        treated = positions[self.starts_treatment[positions]]
        dates, first = np.unique(self.treated_at[self.person[treated]], return_index=True)
        start = np.searchsorted(dates, self.entry[positions])
        stop = np.searchsorted(dates, np.minimum(self.exit[positions], self.treated_at[person]))
        labels = pd.Index(self.start.values.iloc[treated[first]])
        is_handover = np.zeros(len(positions), dtype=bool)
        return Spells(dates, labels, person, start, np.maximum(start, stop), is_handover, positions)


def read_timeline(
    source: Source,
    environment: Any,
    treatment: Factor,
    treated_level: Any,
    *,
    entry: Any,
    exit: Any,
    treated_at: Any,
    unit: Any,
) -> Timeline:
    """The cohort's timeline from the user's arguments, or an error that says what is wrong.

    It is read from every row, even one that lacks a covariate. Such a row cannot be matched, but
    may still say when its person's treatment starts.
    """
    if (treated_at is None) == (unit is None):
        raise OptionError(
            "Give either treated_at=, the date of treatment in data with one row for each unit, or "
            "unit=, which identifies the units in start-stop rows."
        )
    required = RequiredColumns(source, environment)
    exits = _read_time(required, exit, "exit")
    entries = _read_time(required, entry, "entry")
    calendar = Calendar(exits)
    exit_numbers, entry_numbers = (_on_clock(calendar, time, source) for time in (exits, entries))
    _refuse_rows(
        exit_numbers < entry_numbers,
        source,
        f"The exit {exits.name!r} is before the entry {entries.name!r}",
        "Both must be on one clock. If they are, correct or drop those rows.",
    )
    status = _read_status(required, treatment, treated_level)
    if unit is None:
        start = _read_time(required, treated_at, "treated_at")
        dates = _dates_of_treatment(calendar.read(start), status, start.name, treatment, source)
        person = np.arange(len(source))
        return Timeline(
            calendar, entries.name, start, None, person, entry_numbers, exit_numbers, dates, 0
        )
    name, person, labels = _read_people(source, unit)
    _refuse_rows(
        np.isnan(status),
        source,
        f"The treatment {treatment.label!r} is missing",
        "The start of a unit's treatment is then unknown. Fill it in, or drop those units.",
    )
    dates, n_stopped = _first_treated_rows(person, labels, entry_numbers, exit_numbers, status == 1)
    return Timeline(
        calendar, entries.name, entries, name, person, entry_numbers, exit_numbers, dates, n_stopped
    )


def _read_time(required: RequiredColumns, given: Any, role: str) -> Time:
    """A time for each row, from a name, an expression, values, or one time for all."""
    if isinstance(given, _ONE_TIME):
        one = normalised(pd.Series([int(given) if isinstance(given, int) else given]))
        return Time(str(given).removesuffix(" 00:00:00"), one.repeat(len(required.source)))
    is_text = isinstance(given, str) and given not in required.source.names
    if is_text and _WRITTEN_DATE.match(given):
        raise OptionError(
            f"{role}={given!r} would be read as a column's name or as arithmetic. For one date, "
            f"give {role}=pd.Timestamp({given!r})."
        )
    factor = add_variable(required, given, role)
    for name in required.columns.keys() & factor.variables:
        # The usual advice for an infinite value is to drop its row, which does not suit a time.
        if required.columns[name].dtype.kind == "f":
            _refuse_infinite_times(required.columns[name].to_numpy(), name)
    values = normalised(read_variable(factor, required, role))
    name = role if factor.label == f"<{role}>" else factor.label
    return Time(name, values, frozenset(factor.variables) & frozenset(required.source.names))


def _refuse_infinite_times(times: Floats, name: str) -> None:
    if n_infinite := np.isinf(times).sum():
        raise DataError(
            f"{name!r} is infinite in {counted(n_infinite, 'row')}. Without an event, follow-up "
            "ends when the unit was last seen. An untreated unit's date of treatment is blank."
        )


def _on_clock(calendar: Calendar, time: Time, source: Source) -> Floats:
    """An entry or an exit as numbers on the clock. No row may lack it."""
    numbers = calendar.read(time)
    _refuse_rows(
        np.isnan(numbers),
        source,
        f"{time.name!r} is missing",
        "Every row needs its entry and its exit. For a unit without the event, the exit is when it "
        "was last seen.",
    )
    return numbers


def _refuse_rows(is_wrong: Bools, source: Source, fault: str, advice: str) -> None:
    """Raise a DataError that counts these rows and names the first, if there are any."""
    if is_wrong.any():
        first = listed(source.frame.index[is_wrong][:1])
        raise DataError(f"{fault} in {counted(is_wrong.sum(), 'row')}, such as {first}. {advice}")


def _read_status(required: RequiredColumns, treatment: Factor, level: Any) -> Floats:
    """Each row's treatment as 0, 1 or NaN. ``level`` names the one that is 1, if given."""
    values = normalised(read_variable(treatment, required, "treatment"))
    is_known = ~missing_rows(values, treatment.label)
    known = normalised(values[is_known])
    status = np.where(is_known, 1.0, np.nan)
    if not are_all_treated(known, level):
        status[is_known] = treatment_indicator(known, treatment.label, level)
    return status


def _dates_of_treatment(
    dates: Floats, status: Floats, name: str, treatment: Factor, source: Source
) -> Floats:
    """Each person's date, infinite for the untreated, once it is known to agree with the status."""
    _refuse_rows(
        (status == 1) & np.isnan(dates),
        source,
        f"{treatment.label!r} marks a treated unit, but its date {name!r} is blank,",
        "Fill in when treatment started, or drop those units.",
    )
    _refuse_rows(
        (status == 0) & ~np.isnan(dates),
        source,
        f"{treatment.label!r} marks an untreated unit, but {name!r} gives it a date,",
        "Leave the date blank for those who are never treated, and do not code it as 0.",
    )
    return np.where(status == 1, dates, np.where(status == 0, np.inf, np.nan))


def _read_people(source: Source, unit: Any) -> tuple[str, Ints, list[Any]]:
    """The name of the variable ``unit``, each row's person, and the people's labels."""
    column = source.grouping(unit, "unit")
    name = str(column.name)
    advice = "Each row must belong to a unit."
    _refuse_rows(missing_rows(normalised(column), name), source, f"{name!r} is missing", advice)
    person, labels = as_codes(normalised(column), name)
    if source.has_subset and (isinstance(unit, str) or len(unit) == len(source.supplied)):
        n_their_rows = source.supplied.grouping(unit, "unit").isin(labels).sum()
        if n_their_rows > len(source):
            raise DataError(
                "subset keeps only some of a unit's rows, which could hide its treatment or its "
                f"event. Choose whole units, as in subset=data[{name!r}].isin(chosen)."
            )
    return name, person, labels


def _first_treated_rows(
    person: Ints, labels: list[Any], entry: Floats, exit: Floats, is_treated: Bools
) -> tuple[Floats, int]:
    """When each person's first treated row begins, and how many people later stop the treatment.

    Rows of no length are ignored. A person's rows may leave gaps, but may not overlap, and
    treatment may not start twice.
    """
    rows = np.flatnonzero(entry < exit)
    rows = rows[np.lexsort((entry[rows], person[rows]))]
    follows = np.diff(person[rows], prepend=-1) == 0
    previous = np.roll(rows, 1)

    def refuse(people: Ints, fault: str, advice: str) -> None:
        if len(people := np.unique(people)):
            first = listed([labels[people[0]]])
            raise DataError(
                f"{fault} for {counted(len(people), 'unit')}, such as {first}. {advice}"
            )

    refuse(
        person[rows[follows & (entry[rows] < exit[previous])]],
        "Rows overlap in time",
        "Each of a unit's rows must begin at or after the exit of the one before.",
    )
    was_treated = follows & is_treated[previous]
    starts = rows[is_treated[rows] & ~was_treated]
    refuse(
        person[starts[1:]][np.diff(person[starts]) == 0],
        "Treatment stops and starts again",
        "The effect is that of starting it, so mark all rows after a first start as treated.",
    )
    dates = np.full(len(labels), np.inf)
    dates[person[starts]] = entry[starts]
    return dates, int(np.sum(was_treated & ~is_treated[rows]))
