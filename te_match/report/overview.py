"""The first table of a summary: facts about a study, beside its counts."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

from te_match.report.grid import Grid


class Overview(NamedTuple):
    """The lines of a summary's first table for one data set, by their names."""

    facts: Mapping[str, str]
    # A count has several values if it differs within a study, as between a panel's leads.
    counts: Mapping[str, Sequence[float]]
    # Counts that stand beneath the facts.
    further_counts: Mapping[str, Sequence[float]] = {}


def overview_grid(overviews: Sequence[Overview]) -> Grid:
    """A summary's first table, with the study's facts on the left and its counts on the right.

    There is one overview for each imputed data set, or just one. Facts that differ between them are
    joined by "or", and counts that differ are given as a range.
    """
    names = dict.fromkeys(name for overview in overviews for name in overview.facts)
    left = []
    for name in names:
        texts = dict.fromkeys(
            overview.facts[name] for overview in overviews if name in overview.facts
        )
        left.append([f"{name}:", " or ".join(texts)])
    left += _count_lines([overview.further_counts for overview in overviews])
    right = _count_lines([overview.counts for overview in overviews])
    body = [
        [*on_left, *on_right] for on_left, on_right in zip_longest(left, right, fillvalue=["", ""])
    ]
    return Grid(None, body, "lwlr")


def _count_lines(by_imputation: Sequence[Mapping[str, Sequence[float]]]) -> list[list[str]]:
    """A name and a text for each count: its value, or its range if it has several."""
    lines = []
    for name in dict.fromkeys(name for counts in by_imputation for name in counts):
        values = [round(value) for counts in by_imputation for value in counts.get(name, [0])]
        ends = sorted({min(values), max(values)})
        lines.append([f"{name}:", " to ".join(f"{end:,}" for end in ends)])
    return lines
