"""Grids laid out in fixed-width text."""

import itertools
import textwrap
from collections.abc import Iterator

from te_match.report.grid import Grid, Table

_PAGE_WIDTH = 78
_LEAST_WRAP = 30
_LEAST_WRAP_OF_NAMES = 60
_GAP = "  "
_JUSTIFY = {"l": str.ljust, "w": str.ljust, "r": str.rjust, "c": str.center}


def document(table: Table) -> str:
    title, grids, notes = table
    # Stretching would pull a spanner's columns apart.
    is_natural = bool(grids) and all(grid.spanners for grid in grids)
    least = min(len(title), _PAGE_WIDTH) if is_natural else _PAGE_WIDTH
    width = max([least, *(_joined(_least_widths(grid)) for grid in grids)])
    lines = [line.center(width) for line in textwrap.wrap(title, width)]
    for number, grid in enumerate(grids):
        lines.append(("=" if grid.header or not number else "-") * width)
        lines += _table(grid, _widths(grid, width))
    lines.append("=" * width)
    for note in notes:
        lines += _wrap(note, width, indent=4) or [""]
    return "\n".join(line.rstrip() for line in lines)


def _table(grid: Grid, widths: list[int]) -> Iterator[str]:
    if grid.spanners:
        spans = [(text, _joined(widths[columns])) for text, columns in grid.spans]
        yield _GAP.join(text.center(width) for text, width in spans)
        yield _GAP.join(("-" if text else " ") * width for text, width in spans)
    for row in grid.rows:
        if grid.starts_footer(row):
            yield "-" * _joined(widths)
        # An indent tells the rest of a row's name from the next row's.
        cells = [
            _wrap(cell, width, indent=2 * (column == 0)) if side == "w" else [cell]
            for column, (cell, width, side) in enumerate(zip(row, widths, grid.align, strict=True))
        ]
        for parts in itertools.zip_longest(*cells, fillvalue=""):
            yield _GAP.join(
                _JUSTIFY[side](part, width)
                for part, width, side in zip(parts, widths, grid.align, strict=True)
            )
        if row is grid.header:
            yield "-" * _joined(widths)


def _least_widths(grid: Grid) -> list[int]:
    widths = [max(1, *map(len, column)) for column in grid.columns]
    if grid.align[0] == "l" and grid.rows[0][0].endswith(":"):
        widths[0] = max(widths[0], len("Tie tolerance:"))
    wrap = _LEAST_WRAP_OF_NAMES if grid.spanners or grid.n_footer else _LEAST_WRAP
    widths = [min(w, wrap) if s == "w" else w for w, s in zip(widths, grid.align, strict=True)]
    for text, columns in grid.spans:
        widths[columns.start] += max(len(text) - _joined(widths[columns]), 0)
    return widths


def _widths(grid: Grid, total: int) -> list[int]:
    widths = _least_widths(grid)
    spare = total - _joined(widths)
    flexible = [column for column, side in enumerate(grid.align) if side == "w"]
    flexible = flexible or list(range(1, len(widths))) or [0]
    for turn, column in enumerate(flexible):
        widths[column] += (spare + turn) // len(flexible)
    return widths


def _joined(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _wrap(text: str, width: int, indent: int) -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=" " * indent, break_on_hyphens=False)
