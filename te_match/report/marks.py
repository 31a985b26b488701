"""The marks that refer the estimates of a table or a figure to footnotes, and their text."""

from collections.abc import Iterable, Mapping, Sequence

from te_match.common.notes import Note


def marks_of(doubts: Iterable[Note], marks: Mapping[object, str]) -> list[str]:
    """The distinct marks of these doubts, in the order of the ``marks`` for each kind."""
    kinds = {note.kind for note in doubts}
    return list(dict.fromkeys(mark for kind, mark in marks.items() if kind in kinds))


def paper_text(note: Note) -> str:
    """A note's sentence for a paper, or else its finding and what follows from it."""
    return note.for_paper or " ".join(filter(None, [note.finding, note.consequence]))


def footnote(placed: Sequence[tuple[str, Note]]) -> str:
    """The one footnote for notes of a kind, each of which comes with the name of its place."""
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
