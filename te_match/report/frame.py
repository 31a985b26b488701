"""A table as a DataFrame of text."""

from collections import Counter

import pandas as pd

from te_match.report.grid import INDENT, Grid


def as_frame(grids: list[Grid]) -> pd.DataFrame:
    """The cells of the grids that have column headings, one grid below another.

    Each grid's first column becomes the index. Columns with the same heading are merged, and a grid
    that lacks a column is blank in it. Headings over several columns become the columns' first
    level.
    """
    headed = [grid for grid in grids if grid.header]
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
    return pd.DataFrame(rows, _index(headed), columns)


def _index(grids: list[Grid]) -> list[str]:
    """The names of all these grids' rows, made to differ if two grids use the same ones.

    The sections of a table by level differ in their corners, which then start the names, as in
    "sex: F, age". Otherwise a repeated name ends with its grid's first heading, as in
    "ATET, hazard ratio".
    """
    names = [_row_names(grid) for grid in grids]
    corners = [grid.rows[0][0] for grid in grids]
    do_repeat = sum(len(set(own)) for own in names) > len(set().union(*names))
    index: list[str] = []
    for grid, corner, own in zip(grids, corners, names, strict=True):
        if do_repeat and len(set(corners)) == len(corners):
            index += [_within(corner, name) for name in own]
        elif set(own) & set(index):
            index += [_within(name, grid.rows[0][1]) for name in own]
        else:
            index += own
    return index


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
