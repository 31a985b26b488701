"""The first table of a summary: facts about a study, beside its counts."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

from te_match.report.grid import Grid


class Overview(NamedTuple):
    """The lines of that table for one frame, by their names."""

    facts: Mapping[str, str]
    # A count has several values if it differs between the parts of a study, such as its leads.
    counts: Mapping[str, Sequence[float]]
    # Counts that stand beneath the facts.
    further_counts: Mapping[str, Sequence[float]] = {}


def overview_grid(overviews: Sequence[Overview]) -> Grid:
    """The table for one overview of each imputation, with a range for any count that differs."""
    names = dict.fromkeys(name for own in overviews for name in own.facts)
    left = []
    for name in names:
        texts = dict.fromkeys(own.facts[name] for own in overviews if name in own.facts)
        left.append([f"{name}:", " or ".join(texts)])
    left += _count_lines([own.further_counts for own in overviews])
    right = _count_lines([own.counts for own in overviews])
    body = [[*one, *other] for one, other in zip_longest(left, right, fillvalue=["", ""])]
    return Grid(None, body, "lwlr")


def _count_lines(by_imputation: Sequence[Mapping[str, Sequence[float]]]) -> list[list[str]]:
    lines = []
    for name in dict.fromkeys(name for counts in by_imputation for name in counts):
        values = [round(value) for counts in by_imputation for value in counts.get(name, [0])]
        ends = sorted({min(values), max(values)})
        lines.append([f"{name}:", " to ".join(f"{end:,}" for end in ends)])
    return lines
