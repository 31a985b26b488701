"""The marks that refer the estimates of a table or a figure to footnotes, and their text."""

from collections.abc import Iterable, Mapping, Sequence

from te_match.common.notes import Note


def marks_of(doubts: Iterable[Note], marks: Mapping[object, str]) -> list[str]:
    """The distinct footnote marks of these notes, in the order of ``marks``, a mark by kind."""
    kinds = {note.kind for note in doubts}
    return list(dict.fromkeys(mark for kind, mark in marks.items() if kind in kinds))


def paper_text(note: Note) -> str:
    """A note's sentence for a paper, or else its finding and what follows from it."""
    return note.for_paper or " ".join(filter(None, [note.finding, note.consequence]))


def footnote(placed: Sequence[tuple[str, Note]]) -> str:
    """The text of one footnote that stands for several notes of the same kind.

    ``placed`` pairs each note with the name of the row or column that it concerns. The text is the
    first note's. Some kinds of note have a fixed sentence for papers, ``for_paper``. Any other text
    quotes the first note's numbers, so the footnote names that note's row or column if the other
    notes' numbers differ. It also names the imputation that the numbers are from, if all
    imputations have the note. If a note arose in only some imputations, the footnote says that
    instead.
    """
    place, first = placed[0]
    sentences = [paper_text(first)]
    if not first.for_paper:
        sources = []
        if any(note.unplaced() != first.unplaced() for _, note in placed):
            sources.append(place)
        if first.imputations is not None and not first.is_occasional:
            sources.append(f"imputation {first.imputations.numbers[0]}")
        if sources:
            sentences.append(f"The figures are for {', in '.join(sources)}.")
    if any(note.is_occasional for _, note in placed):
        sentences.append("For a pooled estimate, this holds in at least one imputation.")
    return " ".join(sentences)
