"""The object that users hold: a table that can be edited, and written in any format.

Statsmodels' own writers escape neither notes nor, in every format, cells; hence ours.
"""

import itertools
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import IO, Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import Cell, SimpleTable

from te_match.common.checks import check_text
from te_match.common.notes import Note
from te_match.common.statements import Statement, statements
from te_match.exceptions import OptionError
from te_match.report import latex, markup, text, word
from te_match.report.doubts import footnotes
from te_match.report.grid import NUMBER, Grid, Table, one_line

_NOTE_NUMBER = re.compile(r"^\[\d+\] ")
_LATEX_LABEL = re.compile(r"[^\\{}%#~^$&\x00-\x1f]+")


class MatchSummary(Summary):
    """A statsmodels ``Summary`` in which names and notes stay text in every format.

    Every format shows ``tables`` and ``extra_txt`` as they stand, edits included. Of those that
    the user has left alone, LaTeX and Word show the notes without their advice, and the grids of
    ``paper``. These stand for ``grids`` in order, and any that it lacks at the end are left out.
    """

    def __init__(
        self,
        title: str,
        grids: list[Grid],
        notes: Iterable[Note | str],
        paper: list[Grid] | None = None,
    ) -> None:
        super().__init__()
        self._title = title
        self._grids = grids
        self._paper = grids if paper is None else paper
        given = list(notes)
        self._notes = [note for note in given if isinstance(note, Note)]
        # The legends come first. Each line is kept with its source, in case the user removes some.
        self._sources: dict[str, Statement | str] = {
            **{one_line(legend): legend for legend in given if isinstance(legend, str)},
            **{one_line(statement.text): statement for statement in statements(self._notes)},
        }
        self._own_tables = [_to_table(grid) for grid in grids]
        self.tables = list(self._own_tables)
        self.extra_txt: str | None = None
        self.add_extra_txt(self._sources)

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add a note, or several, below the others."""
        lines = self._note_lines()
        first = 1 + sum(bool(_NOTE_NUMBER.match(line)) for line in lines)
        lines += _numbered([etext] if isinstance(etext, str) else etext, first)
        self.extra_txt = "\n".join(lines) or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        return text.document(self._table(self._grids))

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        r"""Tables as wide as the line, split if taller than a page, without empty columns.

        Parameters
        ----------
        caption : str, optional
            Plain text, which makes this a numbered table and replaces the title. The table
            floats unless it is too tall for one page.
        label : str, optional
            The key for ``\ref``. Without a caption, the title serves as one.

        Returns
        -------
        str
            LaTeX that needs no package but booktabs.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> design = MatchATET.from_formula("~ d | age", {"d": [1, 0, 0], "age": [30, 31, 51]})
        >>> latex = design.balance_table().as_latex(caption="Balance", label="tab:balance")
        >>> print(latex.splitlines()[3])
        \caption{Balance}\label{tab:balance}
        """
        check_text(caption=caption, label=label)
        if label is not None and not _LATEX_LABEL.fullmatch(label):
            raise OptionError(
                f"label must be a key such as 'tab:balance', without any of \\{{}}%#~^$&; "
                f"got {label!r}."
            )
        caption = None if caption is None else one_line(caption)
        return latex.document(self._for_paper(), caption, label)

    def as_docx(self, path: str | os.PathLike[str] | IO[bytes], caption: str | None = None) -> None:
        """Write a Word file with the table as a journal sets it, as `as_latex` has it.

        It needs python-docx, which the ``[word]`` extra installs.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. A file that is there is replaced.
        caption : str, optional
            Plain text that replaces the title, such as ``"Table 1. The patients"``.

        Examples
        --------
        >>> import io
        >>> from te_match import MatchATET
        >>> design = MatchATET.from_formula("~ d | age", {"d": [1, 0, 0], "age": [30, 31, 51]})
        >>> design.balance_table().as_docx(io.BytesIO(), caption="Table 1. Balance")
        """
        check_text(caption=caption)
        if not isinstance(path, str | os.PathLike) and not hasattr(path, "write"):
            raise OptionError(f"path must name a file, such as 'table1.docx'; got {path!r:.60}.")
        table = self._for_paper()
        word.write(table if caption is None else table._replace(title=one_line(caption)), path)

    def as_html(self) -> str:
        return markup.as_html(self._table(self._grids))

    def as_csv(self) -> str:
        return markup.as_csv(self._table(self._grids))

    def _table(self, unedited: list[Grid]) -> Table:
        """As it now stands. ``unedited`` is shown for those of its own tables that are so."""
        numbers = {id(table): number for number, table in enumerate(self._own_tables)}
        grids = []
        for position, table in enumerate(self.tables):
            number = numbers.get(id(table))
            grid = _from_table(table, None if number is None else self._grids[number])
            if position and table.title:
                grids.append(Grid(None, [[one_line(table.title)]], "w"))
            if number is not None and grid == _cleaned(self._grids[number]):
                grids += map(_cleaned, unedited[number : number + 1])
            else:
                grids.append(grid)
        # As in statsmodels, the first table's title heads the whole.
        title = one_line((self.tables and self.tables[0].title) or self._title)
        return Table(title, [grid for grid in grids if grid.align], self._note_lines())

    def _for_paper(self) -> Table:
        """Its own notes, less those that the user removed, come before the user's."""
        shown = [_NOTE_NUMBER.sub("", line) for line in self._note_lines() if line.strip()]
        own = footnotes(self._sources[text] for text in shown if text in self._sources)
        notes = _numbered([*own, *(text for text in shown if text not in self._sources)])
        return self._table(self._paper)._replace(notes=notes)

    def _note_lines(self) -> list[str]:
        return [one_line(line) for line in (self.extra_txt or "").splitlines()]


class PaperTable(MatchSummary):
    """What `te_match.table` returns. Its notes have marks of their own, in place of numbers."""

    def __init__(self, title: str, grid: Grid, notes: list[str], index: list[str]) -> None:
        super().__init__(title, [grid], [])
        self._index = index
        self.extra_txt = "\n".join(map(one_line, notes))

    def as_frame(self) -> pd.DataFrame:
        """The cells as text, before any edit. For numbers, see each result's ``summary_frame``."""
        heading, *rows = (row[1:] for row in self._grids[0].rows)
        return pd.DataFrame(rows, self._index, heading)

    def _for_paper(self) -> Table:
        return self._table(self._grids)


def _numbered(notes: Iterable[str], first: int = 1) -> list[str]:
    return [f"[{number}] {one_line(note)}" for number, note in enumerate(notes, first)]


def _cleaned(grid: Grid) -> Grid:
    return _from_table(_to_table(grid), grid)


def _to_table(grid: Grid) -> SimpleTable:
    rows = grid.flat_rows
    table = SimpleTable(rows)
    for row in table[: len(rows) - len(grid.body)]:
        row.datatype = "header"
    if grid.header:
        table[bool(grid.spanners)].dec_below = "header_dec_below"
    for row in table[: bool(grid.spanners)]:
        row.dec_below = None
    return table


def _from_table(table: SimpleTable, origin: Grid | None = None) -> Grid:
    """The table as it now stands, laid out as its ``origin`` as far as that still fits."""
    if not isinstance(table, SimpleTable):
        raise TypeError(f"A summary's tables must be SimpleTables; got a {type(table).__name__}.")
    n_columns = max(map(len, table), default=0)
    headers: list[list[str]] = []
    body: list[list[str]] = []
    for row in table:
        is_header = getattr(row, "datatype", None) == "header" and not body and len(headers) < 2
        cells = [_cell_text(cell) for cell in row]
        (headers if is_header else body).append(cells + [""] * (n_columns - len(cells)))
    align = "".join(_side([row[column] for row in body]) for column in range(n_columns))
    above = headers[0] if len(headers) == 2 else []
    spanners = tuple((text, len(list(run))) for text, run in itertools.groupby(above))
    grid = Grid(headers[-1] if headers else None, body, align, spanners)
    if origin is None or len(origin.align) != n_columns:
        return grid
    # Rows that were added at the end join the footer.
    n_footer = origin.n_footer and origin.n_footer + len(body) - len(origin.body)
    return replace(grid, align=origin.align, n_footer=n_footer)


def _cell_text(cell: Any) -> str:
    if not isinstance(cell, Cell):
        return one_line(cell)
    return one_line(cell.data if isinstance(cell.data, str) else cell.format(0, "txt").strip())


def _side(cells: list[str]) -> str:
    return "r" if all(NUMBER.fullmatch(cell.strip() or "0") for cell in cells) else "w"
