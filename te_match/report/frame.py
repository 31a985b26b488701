"""A table as a DataFrame of text."""

from collections import Counter

import pandas as pd

from te_match.report.grid import INDENT, Grid


def as_frame(grids: list[Grid]) -> pd.DataFrame:
    """The cells of the grids that have column headings, one grid below another.

    Each grid's first column becomes the index. Columns with the same heading are merged, and a grid
    that lacks a column is blank in it. Headings over several columns become the columns' first
    level. If two grids have a row of the same name, as the sections of a table by level do, each
    row's name starts with its grid's first heading.
    """
    headed = [grid for grid in grids if grid.header]
    names = [_row_names(grid) for grid in headed]
    if sum(len(set(own)) for own in names) > len(set().union(*names)):
        names = [
            [_within(grid.rows[0][0], name) for name in own]
            for grid, own in zip(headed, names, strict=True)
        ]
    keys = [_column_keys(grid) for grid in headed]
    merged = list(dict.fromkeys(key for own in keys for key in own))
    cells = [
        dict(zip(own, row[1:], strict=True))
        for grid, own in zip(headed, keys, strict=True)
        for row in grid.body
    ]
    columns = pd.Index([heading for _, heading, _ in merged])
    if any(spanner for spanner, _, _ in merged):
        columns = pd.MultiIndex.from_tuples([key[:2] for key in merged])
    rows = [[row.get(key, "") for key in merged] for row in cells]
    return pd.DataFrame(rows, [name for own in names for name in own], columns)


def _row_names(grid: Grid) -> list[str]:
    """The first cell of each row. An indented one follows its parent's, as in "Age, Median"."""
    names = []
    parent = ""
    for name, *_ in grid.body:
        if name.startswith(INDENT):
            names.append(_within(parent, name.strip()))
        else:
            parent = name
            names.append(name)
    return names


def _column_keys(grid: Grid) -> list[tuple[str, str, int]]:
    """For each column after the first: its spanner, its heading, and a count that parts repeats."""
    spanners = grid.flat_rows[0] if grid.spanners else [""] * len(grid.align)
    seen: Counter[tuple[str, str]] = Counter()
    keys = []
    for pair in zip(spanners[1:], grid.rows[0][1:], strict=True):
        seen[pair] += 1
        keys.append((*pair, seen[pair]))
    return keys


def _within(parent: str, name: str) -> str:
    return ", ".join(filter(None, [parent, name]))
