"""Remarks that travel with a result, and become warnings when they are serious."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from te_match.exceptions import MatchWarning

_QUIET = ContextVar("quiet", default=False)


@dataclass(frozen=True)
class Note:
    """A few words for a table cell, a finding, and the warning to raise, if any."""

    brief: str
    finding: str
    warning: type[MatchWarning] | None = None
    # What the analyst can do about it, which a paper's table leaves out.
    advice: str = ""
    # Whether another method should be preferred, if there is one.
    demotes: bool = False
    # Whether the row is unfit to report.
    disqualifies: bool = False
    # The estimates that it is about, in words, if it gives different figures for several.
    about: str = ""
    # The names of the estimates that it is about, if it is about only some of several.
    rows: tuple[str, ...] = ()
    # Whether some imputations do not have it.
    is_occasional: bool = False

    @property
    def text(self) -> str:
        return f"{self.finding} {self.advice}".strip()


def raise_warnings(notes: Iterable[Note]) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("te_match."):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if note.warning is not None and not _QUIET.get():
            warnings.warn(note.text, note.warning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Raise no warnings in this thread. The warnings module's filters are shared by all."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def counted(number: float, noun: str) -> str:
    """'1 row', '2,000 rows'."""
    return f"{number:,.0f} {noun}" + ("" if number == 1 else "s")
