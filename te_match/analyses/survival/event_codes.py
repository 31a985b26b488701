"""Read how each row's follow-up ended. What a code means is never guessed."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools
from te_match.common.checks import listed, suggestion
from te_match.common.notes import Note
from te_match.data.columns import as_codes, is_labels, normalised
from te_match.exceptions import AssumptionWarning, DataError, OptionError

# An event column with more values than this is more likely a time than a list of causes.
_MOST_CAUSES = 20
# The name in CDISC's standard for trials, alone or as in OS_CNSR, but not within a formula.
_CENSORING_FLAG = re.compile(r"[\w.]*cnsr[\w.]*", re.IGNORECASE)


@dataclass(frozen=True)
class EventKinds:
    """Some kinds of event, as the values of the event column that stand for them.

    A number says nothing alone, so it is printed after a prefix, the column's name.
    """

    levels: tuple[str, ...]
    prefix: str

    def __str__(self) -> str:
        return self.prefix + " or ".join(self.levels)


@dataclass(frozen=True)
class NobodyCensored(Note):
    """The event column has several codes and no 0, and no other code was said to be censoring."""

    name: str
    values: tuple[Any, ...]

    short_label = "nobody censored"
    warning = AssumptionWarning
    disqualifies = True
    advice = "Give censored= the value that means no event, or None if all had one."

    @property
    def finding(self) -> str:
        codes = listed(self.values)
        return f"No row of {self.name!r} is 0, so each of {codes} is taken to be an event."


@dataclass(frozen=True)
class NamedForCensoring(Note):
    """The event column is called CNSR, which in clinical trials' files is 1 for censoring."""

    name: str

    short_label = "event or censoring"
    warning = AssumptionWarning
    disqualifies = True
    advice = "If 1 means censored, give censored=1. If it does mean the event, give cause=1."

    @property
    def finding(self) -> str:
        return (
            f"A 1 in {self.name!r} is taken to be the event, but in clinical trials' files a "
            "column of that name is 1 for censoring and 0 for the event."
        )


class Events(NamedTuple):
    """How each row's follow-up ended: in the event of interest, a competing event or censoring."""

    # The rows with an event of any kind, and with the event of interest.
    has_event: Bools
    is_cause: Bools
    # The cause, if one was named, and any events that compete with it.
    cause: EventKinds | None
    competing: EventKinds | None
    notes: tuple[Note, ...]


def read_events(column: pd.Series, name: str, cause: Any, censored: Any) -> Events:
    """How each row's follow-up ended, read from the event ``column``, which is called ``name``.

    ``cause`` and ``censored`` are the user's options, each a value, a list of values or None: the
    event of interest, and what means no event. Any other value is a competing event. Codes that are
    ambiguous, or named but absent, are an error. Two likely mistakes get a note: several codes with
    no 0 among them, and a column that is named like a flag for censoring.
    """
    declared = []
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.dtype.categories.tolist()
        column = normalised(column.astype(object))
    codes, values = as_codes(column, name)
    if len(values) > _MOST_CAUSES:
        raise DataError(
            f"The event {name!r} must say how follow-up ended, as 1 for the event and 0 for "
            f"censoring, but it takes {len(values):,} values. Check that the time and the event "
            "are given in that order."
        )
    censored = [] if censored is None else _as_list(censored, "censored")
    censored_is_zero = censored == [0]
    causes = _causes(values, declared, name, cause, censored)
    # A column of numbers may lack the usual 0 because nobody is censored.
    if not censored_is_zero or is_labels(column):
        undeclared = [value for value in censored if value not in declared]
        _require_among(values, undeclared, "censored", name)
    has_event = np.array([value not in censored for value in values])[codes]
    is_cause = np.array([value in causes for value in values])[codes]
    competing = [value for value in values if value not in [*censored, *causes]]
    notes: list[Note] = []
    if competing and censored_is_zero and has_event.all() and 0 not in declared:
        notes.append(NobodyCensored(name, tuple(values)))
    if censored_is_zero and cause is None and _CENSORING_FLAG.fullmatch(name):
        notes.append(NamedForCensoring(name))

    def kinds(event_values: list[Any]) -> EventKinds:
        levels = tuple(
            f"{kind:g}" if isinstance(kind, float) else str(kind) for kind in event_values
        )
        return EventKinds(levels, "" if is_labels(column) else f"{name} ")

    return Events(
        has_event,
        is_cause,
        None if cause is None else kinds(causes),
        kinds(competing) if competing else None,
        tuple(notes),
    )


def _causes(
    values: list[Any], declared: list[Any], name: str, cause: Any, censored: list[Any]
) -> list[Any]:
    """The values of the event column that mean the event of interest.

    They are the values in the user's option ``cause``. If ``cause`` is None, the event is the one
    value among the column's distinct ``values`` that is not in ``censored``. It is an error if
    there are several such values, or if 0 means censoring and the other value is not 1, since the
    meaning of a code is never guessed. ``declared`` are the categories of a categorical column,
    which need not all occur, and ``name`` is the column's name, for messages.
    """
    if cause is None:
        causes = [value for value in values if value not in censored]
        if len(causes) > 1 or (censored == [0] and causes not in ([], [1])):
            raise DataError(_ask_for_meanings(name, values))
        return causes
    causes = _as_list(cause, "cause")
    if not causes or any(value in censored for value in causes):
        raise OptionError(
            f"cause must name an event, and censored the value that means none; got "
            f"cause={cause!r} and censored={listed(censored)}."
        )
    # Of several causes, a declared one may have no rows so long as another has some.
    any_occurs = any(value in values for value in causes)
    required = [value for value in causes if not (any_occurs and value in declared)]
    _require_among(values, required, "cause", name)
    return causes


def _as_list(given: Any, option: str) -> list[Any]:
    """The scalar or scalars that the user gave for this option, as a list."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if len(values) > _MOST_CAUSES or not all(np.isscalar(value) for value in values):
        raise OptionError(
            f"{option} must be a value of the event column, or a list of them; got {given!r:.60}."
        )
    return values


def _require_among(values: list[Any], required: list[Any], option: str, name: str) -> None:
    """Raise a DataError unless every ``required`` value is among the column's ``values``.

    ``option`` is the argument in which the user named those values, and ``name`` is the column's
    name. Both are for the message.
    """
    for value in required:
        if value not in values:
            hint = suggestion(value, [known for known in values if isinstance(known, str)])
            if option == "censored":
                hint += " Give censored= the value that means no event, or None if all had one."
            raise DataError(
                f"{option}={listed([value])} never occurs in {name!r}, which holds "
                f"{listed(values)}.{hint}"
            )


def _ask_for_meanings(name: str, values: list[Any]) -> str:
    """The error message for an event column whose distinct ``values`` do not explain themselves.

    With one or two values, it shows the expression that makes each the event. With more, it asks
    for the options ``cause`` and ``censored``.
    """
    variable = name if name.isidentifier() or name.endswith(")") else f"Q({name!r})"
    problem = (
        f"The event {name!r} must be 1 or True for the event and 0 or False for censoring, but it "
        f"holds {listed(values)}."
    )
    if len(values) <= 2:
        ways = [f'If {v!r} is the event, write "I({variable} == {v!r})".' for v in values]
        return " ".join([problem, *ways])
    return (
        f"{problem} Say what they mean: give cause= the value of the event of interest, and "
        "censored= the value, or the list of values, for which follow-up ended without any event. "
        "Other values are then competing events. Do not count a competing event as censoring, "
        "which overstates the risk."
    )
