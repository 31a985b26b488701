"""Notes: the records of what is remarked on or doubted about a result, and how they merge.

A kind of note is a subclass of `Note`, written beside the check that raises it. Its fields are its
figures, and its properties hold its wording. Code decides by a note's class and fields, and never
by its words, which `te_match.common.statements` puts together last.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from te_match.exceptions import MatchWarning


class Label(NamedTuple):
    """One element of an estimate's name, such as the level 1 of the variable "sex".

    A label that the user gave has no variable. One such as "the average" has no level.
    """

    variable: str | None
    level: Hashable = None


# The name of one estimate among several, such as a level and then a lead.
Row = tuple[Label, ...]


class Imputations(NamedTuple):
    """The imputed frames that have a note, numbered from 1. Its figures are those of the first."""

    numbers: tuple[int, ...]
    total: int


@dataclass(frozen=True)
class Note:
    """A remark on a result, or a doubt about it.

    A subclass adds hashable fields for its figures, and overrides `finding`. It overrides any other
    property with a constant, or with a property if the answer depends on the figures.
    """

    # The estimates that it concerns; empty if it concerns the whole result.
    rows: tuple[Row, ...] = field(default=(), kw_only=True)
    # None unless the result is pooled and the imputations do not all have this very note.
    imputations: Imputations | None = field(default=None, kw_only=True)
    # If it is to warn only once: the kinds that have warned of the same data, which it then joins.
    warned: set[object] | None = field(default=None, kw_only=True, compare=False, repr=False)

    @property
    def finding(self) -> str:
        """What was found, with its figures. Papers print it, so it names no option or call."""
        raise NotImplementedError

    @property
    def consequence(self) -> str:
        """A sentence without figures that follows the findings, once for all rows."""
        return ""

    @property
    def advice(self) -> str:
        """What the analyst can do about it. Papers leave it out."""
        return ""

    @property
    def for_paper(self) -> str:
        """The same in one sentence without figures, for a footnote that serves several fits.

        It is constant for a kind. If it is empty, the footnote gives the finding.
        """
        return ""

    @property
    def short_label(self) -> str:
        """A few words for a cell in a comparison of methods, or a figure's mark; may be empty."""
        return ""

    @property
    def warning(self) -> type[MatchWarning] | None:
        """The warning that it raises, if it is serious."""
        return None

    @property
    def is_doubt(self) -> bool:
        """Whether an author should settle it before submitting. Every warning is such a doubt."""
        return self.warning is not None

    @property
    def qualifies(self) -> bool:
        """Whether a table of bare estimates would mislead without it, though it is no warning."""
        return False

    @property
    def demotes(self) -> bool:
        """Whether another method of inference should be preferred, if one applies."""
        return False

    @property
    def disqualifies(self) -> bool:
        """Whether the estimate is unfit to report by any method of inference."""
        return False

    @property
    def kind(self) -> object:
        """What two notes share if they say the same thing, whatever their figures and rows."""
        return type(self)

    @property
    def is_occasional(self) -> bool:
        """Whether some imputations do not have it."""
        imputations = self.imputations
        return imputations is not None and len(imputations.numbers) < imputations.total

    def about(self, *labels: Label) -> Self:
        """The same note for the estimate with these labels, which precede any that it has."""
        return replace(self, rows=tuple((*labels, *row) for row in self.rows or [()]))

    def unplaced(self) -> Self:
        """The same kind and figures, without the rows and imputations that they belong to."""
        return replace(self, rows=(), imputations=None)


def across_rows(notes_by_row: Mapping[Row, Sequence[Note]]) -> list[Note]:
    """The notes of several estimates as one list, from each estimate's name and its own notes.

    A row is the name of one estimate, such as a subgroup's. A note that every estimate has is
    listed once, unchanged. Any other note is also listed once, and records the rows that have it,
    so that its text can name them.
    """
    note_lists = list(notes_by_row.values())
    shared = [
        note for note in dict.fromkeys(note_lists[0]) if all(note in notes for notes in note_lists)
    ]
    placed = (
        note.about(*row)
        for row, notes in notes_by_row.items()
        for note in notes
        if note not in shared
    )
    return [*shared, *_with_rows_merged(placed)]


def across_imputations(notes_by_imputation: Sequence[Iterable[Note]]) -> list[Note]:
    """The notes of several imputed data sets, merged into one list without repeats.

    A note's kind is what it says, apart from its figures, and its rows name the estimates (such as
    subgroups') that it concerns. For each kind and row, the notes kept are those of the first
    imputation that has any. Unless every imputation has exactly those notes, each kept note records
    which imputations have a note of its kind, so that the text can say so.
    """
    total = len(notes_by_imputation)
    if total == 1:
        return list(notes_by_imputation[0])
    by_kind_and_row: dict[object, dict[int, list[Note]]] = {}
    for number, notes in enumerate(notes_by_imputation, 1):
        for note in _one_for_each_row(notes):
            key = (note.kind, note.warning, note.rows)
            by_kind_and_row.setdefault(key, {}).setdefault(number, []).append(note)
    merged = []
    for by_imputation in by_kind_and_row.values():
        first = next(iter(by_imputation.values()))
        if len(by_imputation) == total and all(other == first for other in by_imputation.values()):
            merged += first
        else:
            imputations = Imputations(tuple(by_imputation), total)
            merged += [replace(note, imputations=imputations) for note in first]
    return _with_rows_merged(merged)


def _one_for_each_row(notes: Iterable[Note]) -> list[Note]:
    """The notes, with any that concerns several rows split into one for each."""
    single = []
    for note in notes:
        single += [replace(note, rows=(row,)) for row in note.rows] or [note]
    return single


def _with_rows_merged(notes: Iterable[Note]) -> list[Note]:
    """The notes, with one for all those that differ only in their rows."""
    rows_by_note: dict[tuple[Note, bool], dict[Row, None]] = {}
    for note in notes:
        key = (replace(note, rows=()), bool(note.rows))
        rows_by_note.setdefault(key, {}).update(dict.fromkeys(note.rows))
    return [replace(note, rows=tuple(rows)) for (note, _), rows in rows_by_note.items()]
