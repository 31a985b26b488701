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
from te_match.report import frame, latex, markup, text, word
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
        """Make the editable ``tables`` from the grids, and ``extra_txt`` from the notes.

        A plain string among the ``notes`` is a legend. ``paper`` holds the versions of the grids
        for LaTeX and Word, if they differ.
        """
        super().__init__()
        self._title = title
        self._grids = grids
        self._paper_grids = grids if paper is None else paper
        given = list(notes)
        self._notes = [note for note in given if isinstance(note, Note)]
        # The legends come first. Each line is kept with its source, in case the user removes some.
        self._sources: dict[str, Statement | str] = {
            **{one_line(legend): legend for legend in given if isinstance(legend, str)},
            **{one_line(statement.text): statement for statement in statements(self._notes)},
        }
        self._original_tables = [_to_simple_table(grid) for grid in grids]
        self.tables = list(self._original_tables)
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
            floats unless it is too tall for one page. In a document with two columns, it
            spans both if it must.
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

    def as_frame(self) -> pd.DataFrame:
        """The cells as text, before any edit. For numbers, see each result's ``summary_frame``.

        Returns
        -------
        DataFrame
            Indexed by the rows' names. Headings that span several columns are the first level of
            its columns. A summary's tables stand one below another, without the list of facts that
            opens it. The title and the notes are left out.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> design = MatchATET.from_formula("~ d | age", {"d": [1, 0, 0], "age": [30, 31, 51]})
        >>> design.balance_table().as_frame().loc["age", ("After matching", "Control")]
        '31.00'
        """
        return frame.as_frame(self._grids)

    def _table(self, unedited: list[Grid]) -> Table:
        """The title, grids and notes to write, with any edits that the user has made.

        The user may have changed, added or removed items of ``self.tables``, which are statsmodels'
        tables, so each is read back into a grid of text. ``unedited`` has the grids to write for
        the tables that the user left alone, such as a paper's versions, in the order of
        ``self._grids``. A table that was left alone is dropped if ``unedited`` is too short to have
        a grid for it.
        """
        numbers = {id(table): number for number, table in enumerate(self._original_tables)}
        grids = []
        for position, table in enumerate(self.tables):
            number = numbers.get(id(table))
            grid = _to_grid(table, None if number is None else self._grids[number])
            if position and table.title:
                # A later table's title becomes a grid of one cell above it.
                grids.append(Grid(None, [[one_line(table.title)]], "w"))
            if number is not None and grid == _cleaned(self._grids[number]):
                grids += map(_cleaned, unedited[number : number + 1])
            else:
                grids.append(grid)
        # As in statsmodels, the first table's title heads the whole.
        title = one_line((self.tables and self.tables[0].title) or self._title)
        with_columns = [grid for grid in grids if grid.align]
        return Table(title, with_columns, self._note_lines())

    def _for_paper(self) -> Table:
        """The table for LaTeX and Word: the paper's grids, and the notes without their advice.

        The library's notes, less any that the user removed, come before those that the user added.
        """
        shown = [_NOTE_NUMBER.sub("", line) for line in self._note_lines() if line.strip()]
        from_library = footnotes(self._sources[text] for text in shown if text in self._sources)
        from_user = [text for text in shown if text not in self._sources]
        return self._table(self._paper_grids)._replace(notes=_numbered(from_library + from_user))

    def _note_lines(self) -> list[str]:
        return [one_line(line) for line in (self.extra_txt or "").splitlines()]


class PaperTable(MatchSummary):
    """The table of several results that `te_match.table` returns, with marked footnotes."""

    def __init__(self, title: str, grid: Grid, notes: list[str], index: list[str]) -> None:
        super().__init__(title, [grid], [])
        self._index = index
        self.extra_txt = "\n".join(map(one_line, notes))

    def as_frame(self) -> pd.DataFrame:
        """The cells as text, before any edit. For numbers, see each result's ``summary_frame``."""
        # Rows that are printed without a name, such as a standard error's, have one here.
        return super().as_frame().set_axis(self._index)

    def _for_paper(self) -> Table:
        return self._table(self._grids)


def _numbered(notes: Iterable[str], first: int = 1) -> list[str]:
    return [f"[{number}] {one_line(note)}" for number, note in enumerate(notes, first)]


def _cleaned(grid: Grid) -> Grid:
    """The grid as it reads back from an unedited statsmodels table, with each cell on one line."""
    return _to_grid(_to_simple_table(grid), grid)


def _to_simple_table(grid: Grid) -> SimpleTable:
    """The grid as a statsmodels table that the user can edit, with its heading rows marked."""
    rows = grid.flat_rows
    table = SimpleTable(rows)
    for row in table[: len(rows) - len(grid.body)]:
        row.datatype = "header"
    # Statsmodels' dec_below is the rule under a row. It goes under the header, and not under the
    # row of spanners (headings of several columns) above that.
    if grid.header:
        table[1 if grid.spanners else 0].dec_below = "header_dec_below"
    if grid.spanners:
        table[0].dec_below = None
    return table


def _to_grid(table: SimpleTable, original: Grid | None = None) -> Grid:
    """A statsmodels table, which the user may have edited, as a grid of plain text.

    Up to two leading rows are headings. If there are two, each run of equal cells in the upper row
    becomes a spanner, which is one heading over those columns. If the table was made from an
    ``original`` grid and still has as many columns, it keeps that grid's alignment and footer.
    """
    if not isinstance(table, SimpleTable):
        raise TypeError(f"A summary's tables must be SimpleTables; got a {type(table).__name__}.")
    n_columns = max(map(len, table), default=0)
    headers: list[list[str]] = []
    body: list[list[str]] = []
    for row in table:
        is_header = getattr(row, "datatype", None) == "header" and not body and len(headers) < 2
        cells = [_cell_text(cell) for cell in row]
        (headers if is_header else body).append(cells + [""] * (n_columns - len(cells)))
    align = "".join(_alignment([row[column] for row in body]) for column in range(n_columns))
    above = headers[0] if len(headers) == 2 else []
    spanners = tuple((text, len(list(run))) for text, run in itertools.groupby(above))
    grid = Grid(headers[-1] if headers else None, body, align, spanners)
    if original is None or len(original.align) != n_columns:
        return grid
    # Rows that were added at the end join the footer.
    n_added = len(body) - len(original.body)
    n_footer = original.n_footer + n_added if original.n_footer else 0
    return replace(grid, align=original.align, n_footer=n_footer)


def _cell_text(cell: Any) -> str:
    if not isinstance(cell, Cell):
        return one_line(cell)
    return one_line(cell.data if isinstance(cell.data, str) else cell.format(0, "txt").strip())


def _alignment(cells: list[str]) -> str:
    """A column's alignment: right ("r") if it holds only numbers or blanks, else wrapped ("w")."""
    return "r" if all(NUMBER.fullmatch(cell.strip() or "0") for cell in cells) else "w"
