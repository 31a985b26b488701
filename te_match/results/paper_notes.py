"""The text beneath a paper's table: its legend, and a footnote for each kind of warning."""

from collections.abc import Iterator

import numpy as np

from te_match.common.notes import Note
from te_match.common.statements import MOST_NAMED
from te_match.common.words import joined
from te_match.matching.specification import CRUDE
from te_match.report.design_summary import ESTIMANDS
from te_match.report.grid import MARKS
from te_match.report.marks import footnote, paper_text
from te_match.results.paper_columns import (
    ArmLine,
    Column,
    Entry,
    Line,
    entries_in,
    estimands_in,
    needs_estimand_line,
    shows_error,
    shows_interval,
)


def footnotes_of(headings: list[str], columns: list[Column]) -> tuple[dict[object, str], list[str]]:
    """The mark for each kind of warning in a table's columns, and the footnote for each mark.

    The marks are symbols such as "†", in a dict keyed by ``Note.kind``. ``headings`` are the
    columns' names. If there are more kinds of warning than symbols, kinds that concern the very
    same cells share a symbol. If that still leaves too few, the last symbol takes all the remaining
    kinds, and its footnote says where each of them applies.
    """
    places_and_notes: dict[object, list[tuple[str, Note]]] = {}
    headings_with: dict[object, dict[str, None]] = {}
    for heading, column in zip(headings, columns, strict=True):
        for note in column.doubts:
            places_and_notes.setdefault(note.kind, []).append((_place(heading, column, note), note))
            headings_with.setdefault(note.kind, {})[heading] = None
    sharing_a_mark: dict[object, list[object]] = {}
    for kind in places_and_notes:
        cells = [any(note.kind == kind for note in entry.doubts) for entry in entries_in(columns)]
        key = kind if len(places_and_notes) <= len(MARKS) else (*headings_with[kind], *cells)
        sharing_a_mark.setdefault(key, []).append(kind)
    marks = {}
    texts: dict[str, list[str]] = {}
    for number, group in enumerate(sharing_a_mark.values()):
        mark = MARKS[min(number, len(MARKS) - 1)]
        for kind in group:
            marks[kind] = mark
            text = footnote(places_and_notes[kind])
            if mark == MARKS[-1] and len(sharing_a_mark) > len(MARKS):
                text = _where(kind, headings, columns) + text
            texts.setdefault(mark, [mark]).append(text)
    return marks, [" ".join(sentences) for sentences in texts.values()]


def _where(kind: object, headings: list[str], columns: list[Column]) -> str:
    """The words that say which columns, and which of their rows, have a doubt of this kind."""
    places = []
    for heading, column in zip(headings, columns, strict=True):
        if any(note.kind == kind for note in column.doubts):
            rows = [e.row for e in column.entries if any(note.kind == kind for note in e.doubts)]
            places.append(_with_rows(heading, column, rows))
    return f"In {joined(places)}: "


def _with_rows(heading: str, column: Column, rows: list[str]) -> str:
    """The column's heading, with these rows unless they are none or all of its rows."""
    are_only_some = 0 < len(rows) < len(column.entries)
    return f"{heading} ({joined(rows, MOST_NAMED)})" if are_only_some else heading


def _place(heading: str, column: Column, note: Note) -> str:
    """The column's heading, with the first row that has this very note unless all of them do."""
    rows = [entry.row for entry in column.entries if note in entry.doubts]
    return f"{heading} ({rows[0]})" if 0 < len(rows) < len(column.entries) else heading


def legend_of(
    headings: list[str], columns: list[Column], stars: bool, level: str, intervals: bool
) -> str:
    """The paragraph beneath a paper's table that says how to read it.

    It explains the brackets, the estimands, and any imbalance, counts and ``stars`` that the table
    shows, and ends with the columns' own remarks. ``headings`` are the columns' names, and
    ``level`` is the intervals' confidence, such as "95%". ``intervals`` is `table`'s option.
    """
    sentences = [_brackets(entries_in(columns), level, intervals)]
    named = estimands_in(columns)
    if needs_estimand_line(columns):
        if effects := [f"{name}: {ESTIMANDS[name]}" for name in named if name != CRUDE]:
            sentences.append("; ".join(effects) + ".")
        if CRUDE in named:
            sentences.append(
                "A crude estimate compares all treated units with all controls, and nothing is "
                "adjusted for."
            )
    elif named:
        # A column with several arms names its own population.
        has_arms = any(Line.AMONG in column.lines for column in columns)
        subject = "With two arms, matching" if has_arms else "Matching"
        sentences.append(f"{subject} estimates the {ESTIMANDS[named[0]]}.")
    if any(key is Line.TREATED or isinstance(key, ArmLine) for c in columns for key in c.lines):
        sentences.append("Observations are counted before matching.")
    if any(column.lines.get(Line.IMBALANCE) for column in columns):
        where = "in the whole matched sample"
        if any(entry.imbalance >= 0 for entry in entries_in(columns)):
            where = "after matching (for subgroups, between a level's units and their matches)"
        if any(column.lines.get(Line.IMPUTATIONS) for column in columns):
            where += ", in the worst imputation"
        sentences.append(f"Imbalance is a covariate's absolute standardised difference {where}.")
    if any(entry.size for entry in entries_in(columns)):
        estimate = "estimate" if CRUDE in named else "effect"
        sentences.append(f"Each n counts the units that a row's {estimate} is averaged over.")
    if stars:
        sentences.append("*p<0.1, **p<0.05, ***p<0.01.")
    return " ".join([*sentences, *remarks_of(headings, columns)])


def _brackets(entries: list[Entry], level: str, intervals: bool) -> str:
    """The legend's sentence on what stands beneath each estimate."""
    if not any(map(shows_error, entries)):
        return f"{level} confidence intervals are in brackets."
    with_interval = [entry for entry in entries if shows_interval(entry, intervals)]
    if all(np.isnan(list(entry.ends)).all() for entry in with_interval):
        return "Standard errors are in parentheses."
    return f"Standard errors are in parentheses, and {level} confidence intervals in brackets."


def remarks_of(headings: list[str], columns: list[Column]) -> Iterator[str]:
    """The text of each distinct remark that the columns have for a table's legend.

    A remark that does not hold for the whole table starts with the ``headings`` of the columns that
    it concerns, and with their rows, as in "In Matching (Lead 2): ".
    """
    remarks = {_wording_key(remark): remark for column in columns for remark in column.remarks}
    for key, remark in remarks.items():
        places = []
        for heading, column in zip(headings, columns, strict=True):
            if key in map(_wording_key, column.remarks):
                rows = [e.row for e in column.entries if key in map(_wording_key, e.qualifiers)]
                places.append(_with_rows(heading, column, rows))
        text = paper_text(remark) if isinstance(remark, Note) else remark
        yield text if places == headings else f"In {joined(places)}: {text}"


def _wording_key(remark: Note | str) -> object:
    """A key that two remarks share if a paper says them in the same words."""
    if isinstance(remark, str):
        return remark
    return remark.kind if remark.for_paper else remark.unplaced()
