"""Notes as text, and as Python's warnings. Nothing reads this text again."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from te_match.common.checks import label_text, listed
from te_match.common.notes import Imputations, Label, Note, Row
from te_match.common.words import capitalised, in_runs, joined
from te_match.exceptions import MatchWarning

# A list of rows is cut short after this many.
MOST_NAMED = 8
# Beyond this many sets of figures, a statement names the further rows without theirs.
_MOST_SPELT_OUT = 6
# A routine remark with more sets of figures than this is said once, in its words for a paper.
_MOST_REMARKS = 2

_QUIET = ContextVar("quiet", default=False)


@dataclass(frozen=True)
class Statement:
    """Notes of one kind that are written together: one note, or one for each of several rows."""

    notes: tuple[Note, ...]

    @property
    def warning(self) -> type[MatchWarning] | None:
        return self.notes[0].warning

    @property
    def text(self) -> str:
        """The findings and then the advice, as the console shows them."""
        return _sentences([self.findings, self.notes[0].advice])

    @property
    def findings(self) -> str:
        """The text of these notes without advice: each one's finding, then their consequence.

        Each finding is prefaced by the estimates (rows) and imputations that it concerns. To keep
        the text short, only the first few notes give their figures. If there are more than
        ``_MOST_REMARKS`` notes and they raise no warning, they are all replaced by ``for_paper``,
        their one sentence without figures, if they have such a sentence.
        """
        first = self.notes[0]
        if first.for_paper and not first.warning and len(self.notes) > _MOST_REMARKS:
            return self.in_words
        shown = [note for note in self.notes[:_MOST_SPELT_OUT] if note.finding]
        share_imputations = len({note.imputations for note in shown}) == 1
        texts = []
        for note in shown:
            is_said_already = share_imputations and note is not shown[0]
            imputations = None if is_said_already else note.imputations
            texts.append(_preface(note.rows, imputations) + note.finding)
        if rest := [row for note in self.notes[_MOST_SPELT_OUT:] for row in note.rows]:
            texts.append(f"With other figures, the same holds for {rows_in_words(rest)}.")
        return _sentences([*texts, first.consequence])

    @property
    def footnote(self) -> str:
        """The findings for a paper, which gives no figures if they differ between the rows."""
        return self.in_words if len(self.notes) > 1 else self.findings

    @property
    def in_words(self) -> str:
        """One sentence without figures for all these notes, prefaced by where they hold.

        The sentence is the notes' ``for_paper``, which suits a footnote. The preface names the
        estimates (rows) concerned, and says if only some imputations have the note. A kind of note
        that has no such sentence gives its full findings instead.
        """
        sentence = self.notes[0].for_paper
        if not sentence:
            return self.findings
        places = []
        if rows := [row for note in self.notes for row in note.rows]:
            places.append(f"for {rows_in_words(rows)}")
        if any(note.is_occasional for note in self.notes):
            places.append("in at least one imputation")
        return f"{capitalised(', '.join(places))}: {sentence}" if places else sentence


def statements(notes: Iterable[Note]) -> list[Statement]:
    """The notes in order, with those of one kind on different rows gathered together."""
    groups: dict[object, list[Note]] = {}
    for note in dict.fromkeys(notes):
        key = (note.kind, note.warning) if note.rows else note
        groups.setdefault(key, []).append(note)
    return [Statement(tuple(group)) for group in groups.values()]


def note_texts(notes: Iterable[Note]) -> list[str]:
    """The notes as the console shows them, with their advice."""
    return [statement.text for statement in statements(notes)]


def raise_warnings(notes: Iterable[Note]) -> None:
    """Issue a Python warning for each kind of note that calls for one, at the user's own line.

    Nothing is issued inside ``quietly()``. A note that is to warn only once carries ``warned``, a
    shared set of the kinds that have warned already: the note is skipped if its kind is in that
    set, and otherwise its kind is added.
    """
    if _QUIET.get():
        return
    # Climb the stack to the first caller outside this package.
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("te_match."):
        frame = frame.f_back
        level += 1
    for statement in statements(notes):
        first = statement.notes[0]
        if statement.warning is None or first.kind in (first.warned or ()):
            continue
        warning = statement.warning(statement.text)
        warning._notes = statement.notes
        warnings.warn(warning, stacklevel=level)
        if first.warned is not None:
            first.warned.add(first.kind)


@contextmanager
def quietly() -> Iterator[None]:
    """Raise no warnings in this thread. The warnings module's filters are shared by all."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def rows_in_words(rows: Sequence[Row]) -> str:
    """Some estimates' names as a phrase, such as "sex = 0 and 1" or "sex = 0 (lead = 1 to 3)".

    A row is one estimate's name: a tuple of labels, each a variable and its level. Rows of one
    label are gathered by variable. Longer rows are gathered by their first label, and the rest of
    their labels follow in brackets, worded in the same way.
    """
    levels_by_variable: dict[str | None, list[Any]] = {}
    inner_rows: dict[Label, list[Row]] = {}
    for outer, *inner in dict.fromkeys(rows):
        if inner:
            inner_rows.setdefault(outer, []).append(tuple(inner))
        else:
            levels_by_variable.setdefault(outer.variable, []).append(outer.level)
    names = [_levels_in_words(*pair) for pair in levels_by_variable.items()]
    names += [
        f"{_label_in_words(label)} ({rows_in_words(inner_rows[label])})" for label in inner_rows
    ]
    return joined(names, MOST_NAMED)


def _label_in_words(label: Label) -> str:
    if label.variable is None or label.level is None:
        return label.variable or label_text(label.level)
    return f"{label.variable} = {label_text(label.level)}"


def _levels_in_words(variable: str | None, levels: list[Any]) -> str:
    """One variable's levels as a phrase, such as "lead = 1 to 3"."""
    if levels == [None]:
        return str(variable)
    are_integers = all(isinstance(n, Integral) and not isinstance(n, bool) for n in levels)
    named = in_runs(levels) if are_integers else listed(levels, MOST_NAMED)
    return named if variable is None else f"{variable} = {named}"


def _preface(rows: Sequence[Row], imputations: Imputations | None) -> str:
    """The words before a finding that say where it was made; empty if it holds everywhere."""
    places = []
    if imputations is not None:
        places.append(_imputations_in_words(imputations))
    if rows:
        places.append(f"for {rows_in_words(rows)}")
    return f"{capitalised(', '.join(places))}: " if places else ""


def _imputations_in_words(imputations: Imputations) -> str:
    numbers, total = imputations
    if len(numbers) == 1:
        return f"in imputation {numbers[0]}"
    how_many = "all" if len(numbers) == total else f"{len(numbers)} of the"
    return f"in {how_many} {total} imputations (the figures are from imputation {numbers[0]})"


def _sentences(texts: Iterable[str]) -> str:
    return " ".join(filter(None, texts))
