"""A table of plain text, and its round trip through statsmodels' editable ``SimpleTable``."""

import itertools
import re
from dataclasses import dataclass
from typing import Any

from statsmodels.iolib.table import Cell, SimpleTable

NUMBER = re.compile(r"[-+]?(inf|\.?\d[\d,.]*(e[-+]?\d+)?%?)", re.ASCII)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True)
class Grid:
    """Cells of plain text. Each column is left-aligned (l), right-aligned (r) or wrapped (w).

    ``spanners`` is a row above the header: each cell's text and the number of columns it covers.
    """

    header: list[str] | None
    body: list[list[str]]
    align: str
    spanners: tuple[tuple[str, int], ...] = ()

    @property
    def rows(self) -> list[list[str]]:
        return [self.header, *self.body] if self.header else self.body

    @property
    def columns(self) -> list[tuple[str, ...]]:
        return list(zip(*self.rows, strict=True))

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
        """Without the columns that have nothing below their heading, unless all are such."""
        is_used = [any(map(str.strip, column)) for column in zip(*self.body, strict=True)]
        if not any(is_used):
            return self
        spanners = ((text, sum(is_used[columns])) for text, columns in self.spans)
        return Grid(
            self.header and list(itertools.compress(self.header, is_used)),
            [list(itertools.compress(row, is_used)) for row in self.body],
            "".join(itertools.compress(self.align, is_used)),
            tuple((text, size) for text, size in spanners if size),
        )


def one_line(text: Any) -> str:
    """Tabs and line breaks in a name would start a new cell, row or paragraph."""
    return _CONTROL.sub(" ", str(text))


def to_table(grid: Grid) -> SimpleTable:
    rows = grid.flat_rows
    table = SimpleTable(rows)
    for row in table[: len(rows) - len(grid.body)]:
        row.datatype = "header"
    if grid.header:
        table[bool(grid.spanners)].dec_below = "header_dec_below"
    for row in table[: bool(grid.spanners)]:
        row.dec_below = None
    return table


def from_table(table: SimpleTable, align: str = "") -> Grid:
    """The table as it now stands. ``align`` is used if it still has that many columns."""
    if not isinstance(table, SimpleTable):
        raise TypeError(f"A summary's tables must be SimpleTables; got a {type(table).__name__}.")
    n_columns = max(map(len, table), default=0)
    headers: list[list[str]] = []
    body: list[list[str]] = []
    for row in table:
        is_header = getattr(row, "datatype", None) == "header" and not body and len(headers) < 2
        cells = [_cell_text(cell) for cell in row]
        (headers if is_header else body).append(cells + [""] * (n_columns - len(cells)))
    if len(align) != n_columns:
        align = "".join(_side([row[column] for row in body]) for column in range(n_columns))
    above = headers[0] if len(headers) == 2 else []
    spanners = tuple((text, len(list(run))) for text, run in itertools.groupby(above))
    return Grid(headers[-1] if headers else None, body, align, spanners)


def _cell_text(cell: Any) -> str:
    if not isinstance(cell, Cell):
        return one_line(cell)
    return one_line(cell.data if isinstance(cell.data, str) else cell.format(0, "txt").strip())


def _side(cells: list[str]) -> str:
    return "r" if all(NUMBER.fullmatch(cell.strip() or "0") for cell in cells) else "w"
