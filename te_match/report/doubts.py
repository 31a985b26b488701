"""The footnotes of a paper's tables."""

from collections.abc import Iterable

from te_match.common.statements import Statement

_MOST_FOOTNOTES = 4


def footnotes(notes: Iterable[Statement | str]) -> list[str]:
    """At most four footnotes for a paper's table, from its legends (plain strings) and notes.

    A note's advice to the analyst is left out. Each legend or note gets a footnote of its own if
    there are four or fewer. Otherwise the remarks (legends, and notes that raise no warning) share
    the first footnote, and the doubts (notes that warn) follow one by one, with any that are left
    over sharing the last.
    """
    remarks: list[str] = []
    doubts: list[str] = []
    in_order = []
    for note in notes:
        text = note if isinstance(note, str) else note.footnote
        is_doubt = isinstance(note, Statement) and note.warning is not None
        if text:
            in_order.append(text)
            (doubts if is_doubt else remarks).append(text)
    if len(in_order) <= _MOST_FOOTNOTES:
        return in_order
    texts = [" ".join(remarks), *doubts] if remarks else doubts
    last = min(len(texts), _MOST_FOOTNOTES) - 1
    return [*texts[:last], " ".join(texts[last:])]
