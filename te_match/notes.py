"""Remarks that travel with a result, and become warnings when they are serious."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from te_match.exceptions import MatchWarning


@dataclass(frozen=True)
class Note:
    """A few words for a table cell, the full text, and the warning to raise, if any."""

    brief: str
    text: str
    warning: type[MatchWarning] | None = None
    # Whether another method should be preferred, if there is one.
    demotes: bool = False


def raise_warnings(notes: Iterable[Note]) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("te_match."):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if note.warning is not None:
            warnings.warn(note.text, note.warning, stacklevel=level)


def counted(number: float, noun: str) -> str:
    """'1 row', '2,000 rows'."""
    return f"{number:,.0f} {noun}" + ("" if number == 1 else "s")
