"""The summary as text, LaTeX, HTML and CSV.

Statsmodels' own writers escape neither notes nor, in every format, cells; hence these.
"""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from te_match.common.checks import check_text
from te_match.exceptions import OptionError
from te_match.report import latex, text
from te_match.report.grid import NUMBER, Grid, from_table, one_line, to_table

__all__ = ["Grid", "MatchSummary"]

_NOTE_NUMBER = re.compile(r"^\[\d+\] ")
_LATEX_LABEL = re.compile(r"[^\\{}%#~^$&\x00-\x1f]+")
_FORMULA_STARTS = tuple("=+-@|%\N{MINUS SIGN}")


class MatchSummary(Summary):
    """A statsmodels ``Summary`` in which names and notes stay text in every format.

    Every format shows ``tables`` and ``extra_txt`` as they stand, edits included. LaTeX shows
    the grids and notes of ``paper`` in place of those that the user has left alone.
    """

    def __init__(
        self,
        title: str,
        grids: list[Grid],
        notes: list[str],
        *,
        paper: tuple[list[Grid], list[str]] | None = None,
    ) -> None:
        super().__init__()
        self._title, self._grids, self._notes, self._paper = title, grids, notes, paper
        self._own_tables = [to_table(grid) for grid in grids]
        self.tables = list(self._own_tables)
        self.extra_txt: str | None = None
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add a note, or several, below the others."""
        lines = self._note_lines()
        first = 1 + sum(bool(_NOTE_NUMBER.match(line)) for line in lines)
        lines += _numbered([etext] if isinstance(etext, str) else etext, first)
        self.extra_txt = "\n".join(lines) or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        return text.document(self._shown_title(), self._shown_grids(), self._note_lines())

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
        if self._paper is None:
            grids, notes = self._shown_grids(), self._note_lines()
        else:
            grids, notes = self._paper_grids(self._paper[0]), self._paper_notes(self._paper[1])
        caption = None if caption is None else one_line(caption)
        return latex.document(self._shown_title(), grids, notes, caption, label)

    def as_html(self) -> str:
        title = html.escape(self._shown_title())
        lines = ['<div style="max-width:56em;overflow-x:auto">', f"<p><b>{title}</b></p>"]
        lines += map(_html_table, self._shown_grids())
        lines += [f"<small>{html.escape(note)}</small><br>" for note in self._note_lines()]
        return "\n".join([*lines, "</div>"])

    def as_csv(self) -> str:
        rows = [[self._shown_title()]]
        rows += [row for grid in self._shown_grids() for row in (*grid.flat_rows, [])]
        rows += [[note] for note in self._note_lines()]
        written = io.StringIO()
        csv.writer(written, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
        return written.getvalue()

    def _shown_title(self) -> str:
        """As in statsmodels, the first table's title heads the whole."""
        given = getattr(self.tables[0], "title", "") if self.tables else ""
        return one_line(given or self._title)

    def _shown_grids(self, stand_ins: dict[int, list[Grid]] | None = None) -> list[Grid]:
        """``stand_ins`` replace the summary's own tables, by number, unless those were edited."""
        grids = []
        for position, table in enumerate(self.tables):
            number = self._number_of(table)
            grid = from_table(table, "" if number is None else self._grids[number].align)
            if position and table.title:
                grids.append(Grid(None, [[one_line(table.title)]], "w"))
            if stand_ins and number is not None and grid == _cleaned(self._grids[number]):
                grids += map(_cleaned, stand_ins[number])
            else:
                grids.append(grid)
        return [grid for grid in grids if grid.align]

    def _number_of(self, table: SimpleTable) -> int | None:
        return next((n for n, own in enumerate(self._own_tables) if own is table), None)

    def _paper_grids(self, paper: list[Grid]) -> list[Grid]:
        """Each grid of the paper stands in for the next table that begins with the same cell."""
        stand_ins: dict[int, list[Grid]] = {number: [] for number in range(len(self._grids))}
        number = -1
        for grid in paper:
            later = range(number + 1, len(self._grids))
            alike = (n for n in later if self._grids[n].rows[0][0] == grid.rows[0][0])
            number = next(alike, later[0] if later else number)
            stand_ins[number].append(grid)
        return self._shown_grids(stand_ins)

    def _paper_notes(self, paper: list[str]) -> list[str]:
        """The paper's notes, less those that the user removed, and then the user's own."""
        own = list(map(one_line, self._notes))
        shown = [_NOTE_NUMBER.sub("", line) for line in self._note_lines() if line.strip()]
        removed = set(own) - set(shown)
        is_cleared = bool(own) and removed == set(own)
        kept = [] if is_cleared else [note for note in paper if one_line(note) not in removed]
        return _numbered([*kept, *(note for note in shown if note not in own)])

    def _note_lines(self) -> list[str]:
        return [one_line(line) for line in (self.extra_txt or "").splitlines()]


def _numbered(notes: Iterable[str], first: int = 1) -> list[str]:
    return [f"[{number}] {one_line(note)}" for number, note in enumerate(notes, first)]


def _cleaned(grid: Grid) -> Grid:
    return from_table(to_table(grid), grid.align)


def _html_table(grid: Grid) -> str:
    styles = {
        "l": "text-align:left;white-space:nowrap",
        "r": "text-align:right;white-space:nowrap",
        "w": "text-align:left;overflow-wrap:anywhere;min-width:10em",
    }
    spanners = [
        f'<th colspan="{size}" style="padding:0.15em 0.5em"><div style="text-align:center'
        f'{";border-bottom:1px solid" * bool(title)}">{html.escape(title)}</div></th>'
        for title, size in grid.spanners
    ]
    rows = [spanners] if spanners else []
    for row in grid.rows:
        tag = "th" if row is grid.header else "td"
        rows.append(
            [
                f'<{tag} style="padding:0.15em 0.5em;vertical-align:top;{styles[side]}">'
                f"{html.escape(cell)}</{tag}>"
                for cell, side in zip(row, grid.align, strict=True)
            ]
        )
    opening = (
        '<table class="simpletable" style="width:100%;table-layout:auto;'
        'border-collapse:collapse;border-top:1px solid;margin-bottom:0.5em">'
    )
    return "\n".join([opening, *(f"<tr>{''.join(cells)}</tr>" for cells in rows), "</table>"])


def _csv_cell(cell: str) -> str:
    """A spreadsheet would run a name that starts like a formula; a leading space stops it."""
    # Spreadsheets read full-width signs as plain ones, and skip what cannot be seen.
    visible = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", cell))).lstrip()
    could_run = visible.startswith(_FORMULA_STARTS) and not NUMBER.fullmatch(cell)
    return " " + cell if could_run and not cell.startswith(" ") else cell
