"""The table that every format writes."""

import itertools
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

NUMBER = re.compile(r"[-+]?(inf|\.?\d[\d,.]*(e[-+]?\d+)?%?)", re.ASCII)
# What refers a cell to a footnote.
MARKS = "†‡§"
# These are spelt out, since strftime would follow the computer's language.
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# A number or several, as in "-0.25**", "12 (4.5%)", "(-1.2 to 3.4)" and "14 Mar 2012".
FIGURES = re.compile(
    rf"(?=.*(\d|inf))([-+\d,.%()\[\]<≥*{MARKS} ]|inf|\b(to|{'|'.join(MONTHS)})\b)+"
)
# It starts the name of a row that belongs to the one above.
INDENT = "  "
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class ForAnalyst(str):
    """The text of a cell whose whole row a paper's formats leave out."""


@dataclass(frozen=True)
class Grid:
    """A rectangle of cells of plain text, with an optional header and footer.

    ``align`` has a letter for each column: left (l), right (r), centred (c) or wrapped (w).
    ``spanners`` is a row above the header: each cell's text and the number of columns it covers.
    A rule sets off the last ``n_footer`` rows of the body.
    """

    header: list[str] | None
    body: list[list[str]]
    align: str
    spanners: tuple[tuple[str, int], ...] = ()
    n_footer: int = 0

    @property
    def rows(self) -> list[list[str]]:
        return [self.header, *self.body] if self.header else self.body

    @property
    def columns(self) -> list[tuple[str, ...]]:
        return list(zip(*self.rows, strict=True))

    def starts_footer(self, row: list[str]) -> bool:
        """Whether this very row, and not just an equal one, is the first of the footer."""
        return 0 < self.n_footer < len(self.body) and row is self.body[-self.n_footer]

    @property
    def spans(self) -> list[tuple[str, slice]]:
        """Each spanner's text and columns."""
        stops = itertools.accumulate(size for _, size in self.spanners)
        return [
            (text, slice(stop - size, stop))
            for (text, size), stop in zip(self.spanners, stops, strict=True)
        ]

    @property
    def flat_rows(self) -> list[list[str]]:
        """The rows for a format that cannot merge cells: a spanner repeats over its columns."""
        above = [text for text, size in self.spanners for _ in range(size)]
        return [above, *self.rows] if above else self.rows

    def without_empty_columns(self) -> "Grid":
        """The grid less any columns that are blank below their headings, unless all of them are.

        A spanner (a heading over several columns) covers only the columns that remain, and is
        dropped if none of them does.
        """
        is_used = [any(map(str.strip, column)) for column in zip(*self.body, strict=True)]
        if not any(is_used):
            return self
        spanners = ((text, sum(is_used[columns])) for text, columns in self.spans)
        return Grid(
            self.header and list(itertools.compress(self.header, is_used)),
            [list(itertools.compress(row, is_used)) for row in self.body],
            "".join(itertools.compress(self.align, is_used)),
            tuple((text, size) for text, size in spanners if size),
            self.n_footer,
        )


class Table(NamedTuple):
    """All that a format writes: grids one above another, between a title and notes."""

    title: str
    grids: list[Grid]
    notes: list[str]


def one_line(text: Any) -> str:
    """The text with spaces for its tabs and other control characters, which would break a table."""
    return _CONTROL.sub(" ", str(text))
