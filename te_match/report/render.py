"""The summary as text, LaTeX, HTML and CSV.

Statsmodels' own writers escape neither notes nor, in every format, cells; hence these.
"""

import csv
import html
import io
import itertools
import re
import textwrap
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_TEXT_WIDTH = 78
_LEAST_WRAP = 30
_GAP = 2
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True)
class Grid:
    """Cells of plain text. Each column is left-aligned (l), right-aligned (r) or wrapped (w)."""

    header: list[str] | None
    body: list[list[str]]
    align: str

    @property
    def rows(self) -> list[list[str]]:
        return [self.header, *self.body] if self.header else self.body

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.rows, strict=True)]


class MatchSummary(Summary):
    """A statsmodels ``Summary`` in which names and notes stay text in every format."""

    def __init__(self, title: str, grids: list[Grid], notes: list[str]) -> None:
        super().__init__()
        self._title, self._grids, self._notes = title, grids, notes
        self.tables = [SimpleTable(grid.body, grid.header) for grid in grids]
        self.extra_txt = "\n".join(f"[{n}] {note}" for n, note in enumerate(notes, 1)) or None

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes of your own below the others."""
        MatchSummary.__init__(self, self._title, self._grids, [*self._notes, *etext])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        width = max(_TEXT_WIDTH, *map(_least_width, self._grids))
        lines = [self._title.center(width)]
        for number, grid in enumerate(self._grids):
            lines.append(("=" if grid.header or not number else "-") * width)
            for row_number, row in enumerate(_text_rows(grid, width)):
                lines += row + ["-" * width] * (bool(grid.header) and row_number == 0)
        lines.append("=" * width)
        for note in self._note_lines():
            lines += textwrap.wrap(note, width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(line.rstrip() for line in lines)

    def as_latex(self) -> str:
        """Tables as wide as the line. They need the booktabs package."""
        lines = [r"\begin{center}", r"\small", rf"\textbf{{{_latex(self._title)}}}\par\smallskip"]
        for number, grid in enumerate(self._grids):
            wrap = {2: 0.8, 4: 0.36}.get(len(grid.align), 0.2)
            columns = "".join(
                rf"p{{{wrap}\linewidth}}" if side == "w" else side for side in grid.align
            )
            lines += [
                r"{\footnotesize\setlength{\tabcolsep}{3pt}"
                if grid.header and "w" in grid.align
                else "{",
                rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}",
                r"\midrule" if number else r"\toprule",
            ]
            for row_number, row in enumerate(grid.rows):
                cells = map(_latex_cell, row, grid.align)
                lines.append(" & ".join(cells) + r" \tabularnewline")
                lines += [r"\midrule"] * (bool(grid.header) and row_number == 0)
            lines += [r"\bottomrule"] * (grid is self._grids[-1])
            lines.append(r"\end{tabular*}}\par")
        if self._notes:
            lines.append(r"\smallskip\begin{minipage}{\linewidth}\footnotesize\raggedright")
            lines += [_latex(note) + r"\par" for note in self._note_lines()]
            lines.append(r"\end{minipage}")
        return "\n".join([*lines, r"\end{center}"])

    def as_html(self) -> str:
        lines = ['<div style="max-width:56em">', f"<p><b>{html.escape(self._title)}</b></p>"]
        for grid in self._grids:
            lines.append(
                '<table class="simpletable" style="width:100%;table-layout:auto;'
                'border-collapse:collapse;border-top:1px solid;margin-bottom:0.5em">'
            )
            for row in grid.rows:
                tag = "th" if row is grid.header else "td"
                cells = [
                    f'<{tag} style="padding:0.15em 0.5em;vertical-align:top;'
                    f"text-align:{'right' if side == 'r' else 'left'}"
                    f'{"" if side == "w" else ";white-space:nowrap"}">{html.escape(cell)}</{tag}>'
                    for cell, side in zip(row, grid.align, strict=True)
                ]
                lines.append(f"<tr>{''.join(cells)}</tr>")
            lines.append("</table>")
        lines += [f"<small>{html.escape(note)}</small><br>" for note in self._note_lines()]
        return "\n".join([*lines, "</div>"])

    def as_csv(self) -> str:
        rows = [[self._title], *(row for grid in self._grids for row in (*grid.rows, []))]
        rows += [[note] for note in self._note_lines()]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
        return text.getvalue()

    def _note_lines(self) -> list[str]:
        return [f"[{number}] {note}" for number, note in enumerate(self._notes, 1)]


def _least_width(grid: Grid) -> int:
    widths = zip(grid.widths, grid.align, strict=True)
    return sum(_GAP + (min(w, _LEAST_WRAP) if side == "w" else w) for w, side in widths) - _GAP


def _text_rows(grid: Grid, total: int) -> list[list[str]]:
    """Each row's lines, stretched or wrapped to the total width."""
    widths = grid.widths
    if grid.body[0][0].endswith(":"):
        widths[0] = max(widths[0], len("Tie tolerance:"))
    spare = total - sum(widths) - _GAP * (len(widths) - 1)
    flexible = [grid.align.index("w")] if "w" in grid.align else range(1, len(widths))
    for turn, column in enumerate(flexible):
        widths[column] += (spare + turn) // len(flexible)
    rows = []
    for row in grid.rows:
        cells = [
            textwrap.wrap(cell, width, break_on_hyphens=False) if side == "w" else [cell]
            for cell, width, side in zip(row, widths, grid.align, strict=True)
        ]
        rows.append(
            [
                (" " * _GAP).join(
                    part.rjust(width) if side == "r" else part.ljust(width)
                    for part, width, side in zip(parts, widths, grid.align, strict=True)
                )
                for parts in itertools.zip_longest(*cells, fillvalue="")
            ]
        )
    return rows


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in text)
    return re.sub(r"(?<![\w'])'(?=\w)", "`", escaped)


def _latex_cell(text: str, side: str) -> str:
    if side == "r" and re.fullmatch(r"-?(inf|[\d.]+)", text):
        return "$" + text.replace("inf", r"\infty") + "$"
    return (r"\raggedright " if side == "w" else "") + _latex(text)


def _csv_cell(text: str) -> str:
    """A spreadsheet would run a name that starts like a formula; a leading space stops it."""
    is_number = re.fullmatch(r"-(inf|[\d.]+(e[-+]\d+)?)", text)
    return " " + text if text[:1] in ("=", "+", "-", "@") and not is_number else text
