"""Grids laid out in fixed-width text."""

import itertools
import textwrap
from collections.abc import Iterator

from te_match.report.grid import Grid, Table

_PAGE_WIDTH = 78
# A wrapped column is never squeezed below so many characters.
_LEAST_WRAP = 30
_LEAST_WRAP_OF_NAMES = 60
_GAP = "  "
_JUSTIFY = {"l": str.ljust, "w": str.ljust, "r": str.rjust, "c": str.center}


def document(table: Table) -> str:
    """The table as fixed-width text: a centred title, its grids at one width, and its notes."""
    title, grids, notes = table
    # Grids are stretched to the page, unless all have headings that span several columns, which
    # stretching would pull apart.
    all_have_spanners = bool(grids) and all(grid.spanners for grid in grids)
    least = min(len(title), _PAGE_WIDTH) if all_have_spanners else _PAGE_WIDTH
    width = max([least, *(_total_width(_least_widths(grid)) for grid in grids)])
    lines = [line.center(width) for line in textwrap.wrap(title, width)]
    for number, grid in enumerate(grids):
        lines.append(("=" if grid.header or not number else "-") * width)
        lines += _grid_lines(grid, _widths(grid, width))
    lines.append("=" * width)
    for note in notes:
        lines += _wrap(note, width, indent=4) or [""]
    return "\n".join(line.rstrip() for line in lines)


def _grid_lines(grid: Grid, widths: list[int]) -> Iterator[str]:
    """The lines of text for a grid whose columns have these widths, in characters.

    Any spanners (headings over several columns) come first, underlined. Dashes set off the header
    and the footer. A row takes several lines if a cell in a wrapped ("w") column does.
    """
    if grid.spanners:
        spans = [(text, _total_width(widths[columns])) for text, columns in grid.spans]
        yield _GAP.join(text.center(width) for text, width in spans)
        yield _GAP.join(("-" if text else " ") * width for text, width in spans)
    for row in grid.rows:
        if grid.starts_footer(row):
            yield "-" * _total_width(widths)
        # If a row's name wraps, its further lines are indented, so as not to look like new rows.
        cells = [
            _wrap(cell, width, indent=2 if column == 0 else 0) if side == "w" else [cell]
            for column, (cell, width, side) in enumerate(zip(row, widths, grid.align, strict=True))
        ]
        for line in itertools.zip_longest(*cells, fillvalue=""):
            yield _GAP.join(
                _JUSTIFY[side](text, width)
                for text, width, side in zip(line, widths, grid.align, strict=True)
            )
        if row is grid.header:
            yield "-" * _total_width(widths)


def _least_widths(grid: Grid) -> list[int]:
    """The least width of each column, in characters.

    It is that of the widest cell, but capped for a wrapped ("w") column, and enlarged where a
    spanner (a heading over several columns) would not fit.
    """
    widths = [max(1, *map(len, column)) for column in grid.columns]
    if grid.align[0] == "l" and grid.rows[0][0].endswith(":"):
        # A summary stacks several grids of "Name:" and value, whose values should line up.
        widths[0] = max(widths[0], len("Tie tolerance:"))
    wrap = _LEAST_WRAP_OF_NAMES if grid.spanners or grid.n_footer else _LEAST_WRAP
    widths = [min(w, wrap) if s == "w" else w for w, s in zip(widths, grid.align, strict=True)]
    for text, columns in grid.spans:
        widths[columns.start] += max(len(text) - _total_width(widths[columns]), 0)
    return widths


def _widths(grid: Grid, total: int) -> list[int]:
    """The columns' widths in characters, such that the grid is ``total`` wide with its gaps.

    The spare width is shared evenly among the columns whose text wraps (aligned "w"). If there are
    none, it is shared among all the columns but the first. A lone column takes it all.
    """
    widths = _least_widths(grid)
    spare = total - _total_width(widths)
    flexible = [column for column, side in enumerate(grid.align) if side == "w"]
    flexible = flexible or list(range(1, len(widths))) or [0]
    for turn, column in enumerate(flexible):
        widths[column] += (spare + turn) // len(flexible)
    return widths


def _total_width(widths: list[int]) -> int:
    """The width of these columns side by side, with the gaps between them."""
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _wrap(text: str, width: int, indent: int) -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=" " * indent, break_on_hyphens=False)
