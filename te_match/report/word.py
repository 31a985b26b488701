"""A table as a Word file, set as a journal sets it. python-docx is imported on use."""

import os
import re
from itertools import zip_longest
from typing import IO, Any

from te_match.report.grid import FIGURES, INDENT, Grid, Table

# In points: a line of letter paper within one-inch margins, and a cell's margins.
_LINE = 468
_PADDING = 8
# The mean width of a character of Times, as a share of the font's size.
_CHARACTER = 0.48
# A column of text is never squeezed below so many characters.
_LEAST_WRAP = 20
# Rules, in eighths of a point.
_HEAVY = 8
_LIGHT = 4
# Word's numbers for the alignments.
_ALIGNMENTS = {"l": 0, "w": 0, "c": 1, "r": 2}


def write(table: Table, path: str | os.PathLike[str] | IO[bytes]) -> None:
    try:
        import docx
    except ImportError as error:
        raise ImportError(
            "Word files need python-docx: install te_match's [word] extra, or python-docx itself."
        ) from error
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    page = document.sections[0]
    page.left_margin = page.right_margin = _points(72)
    title = _fill(document.add_paragraph(), table.title, 11)
    title.runs[0].bold = True
    title.paragraph_format.space_after = _points(6)
    for number, grid in enumerate(table.grids):
        if number:
            _fill(document.add_paragraph(), "", 3)  # Word would join tables that touch.
        _add_grid(document, grid.without_empty_columns(), number, len(table.grids))
    for note in table.notes:
        _fill(document.add_paragraph(), note, 9).paragraph_format.keep_with_next = False
    document.save(os.fspath(path) if isinstance(path, os.PathLike) else path)


def _add_grid(document: Any, grid: Grid, number: int, n_grids: int) -> None:
    size, widths = _layout(grid)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = _points(width)
    margins = _add(table._tbl.tblPr, "tblCellMar")
    margins.addnext(margins.getprevious())  # The standard puts the table's look last.
    for side in ("left", "right"):
        _add(margins, side, w=10 * _PADDING, type="dxa")
    top = _LIGHT if number else _HEAVY
    if grid.spanners:
        cells = _add_row(table, is_header=True)
        for text, columns in grid.spans:
            cell = cells[columns.start].merge(cells[columns.stop - 1])
            paragraph = _fill(cell.paragraphs[0], text, size, "c")
            _rule(cell, top=top)
            if text:
                # The paragraph's rule stops short of the next spanner's, unlike the cell's.
                borders = _add(paragraph._p.pPr, "pBdr")
                paragraph._p.pPr.insert(1, borders)  # The standard puts it after keepNext.
                _add(borders, "bottom", val="single", sz=_LIGHT, space=1)
    for row, following in zip_longest(grid.rows, grid.rows[1:], fillvalue=[""]):
        is_header = row is grid.header
        above = top if row is grid.rows[0] and not grid.spanners else 0
        below = _HEAVY if row is grid.rows[-1] and number == n_grids - 1 else 0
        for cell, text, side in zip(_add_row(table, is_header), row, grid.align, strict=True):
            shown = _typeset(text) if side in "rc" and not is_header else text
            paragraph = _fill(cell.paragraphs[0], shown.removeprefix(INDENT), size, side)
            if text.startswith(INDENT):
                paragraph.paragraph_format.left_indent = _points(size)
            if grid.n_footer and not row[0] and following[0] and not is_header:
                paragraph.paragraph_format.space_after = _points(size / 2)  # An estimate ends.
            # A page may end only above a row that has a name.
            paragraph.paragraph_format.keep_with_next = is_header or not following[0]
            _rule(
                cell,
                top=_LIGHT if grid.starts_footer(row) else above,
                bottom=_LIGHT if is_header else below,
            )
            if is_header:
                _add(cell._tc.tcPr, "vAlign", val="bottom")


def _layout(grid: Grid) -> tuple[int, list[float]]:
    """The type's size, and the columns' widths in points. Only small type breaks a cell."""
    whole = [1 + max(map(len, column)) for column in grid.columns]
    least = [
        min(length, _LEAST_WRAP) if side in "lw" else max(map(_unbroken_length, column))
        for column, length, side in zip(grid.columns, whole, grid.align, strict=True)
    ]
    unbroken = [
        low if side in "lw" else length
        for low, length, side in zip(least, whole, grid.align, strict=True)
    ]
    room = (_LINE - _PADDING * len(least)) / _CHARACTER
    choices = [(10, unbroken), (9, unbroken), (8, unbroken), (9, least), (8, least), (7, least)]
    size, least = next((c for c in choices if c[0] * sum(c[1]) <= room), choices[-1])
    spare = room / size - sum(least)
    wants = [min(length, 60) - low + 1 for length, low in zip(whole, least, strict=True)]
    if spare < 0:
        wants = least
    lengths = [low + spare * want / sum(wants) for low, want in zip(least, wants, strict=True)]
    return size, [_PADDING + _CHARACTER * size * length for length in lengths]


def _unbroken_length(text: str) -> int:
    """With one character to spare, since a short word can be wider than the mean."""
    return 1 + max(map(len, _typeset(text).split(" ")))


def _typeset(text: str) -> str:
    """Figures get a true minus sign, and break only before a bracket."""
    if not FIGURES.fullmatch(text):
        return text
    text = re.sub(r"(?<!\d)-", "\N{MINUS SIGN}", text).replace("inf", "\N{INFINITY}")
    return re.sub(r" (?!\()", "\N{NO-BREAK SPACE}", text)


def _add_row(table: Any, is_header: bool) -> Any:
    """Its cells. No row breaks across pages, and a header repeats on each."""
    row = table.add_row()
    _add(row._tr.get_or_add_trPr(), "cantSplit")
    if is_header:
        _add(row._tr.trPr, "tblHeader")
    return row.cells


def _fill(paragraph: Any, text: str, size: int, side: str = "l") -> Any:
    """The formats are the paragraph's own, so they survive pasting into a manuscript."""
    font = paragraph.add_run(text).font
    font.name = "Times New Roman"
    font.size = _points(size)
    form = paragraph.paragraph_format
    form.alignment = _ALIGNMENTS[side]
    form.space_before = form.space_after = _points(1.5)
    form.line_spacing = _points(1.2 * size)
    form.keep_with_next = True
    return paragraph


def _rule(cell: Any, **weights: int) -> None:
    borders = _add(cell._tc.get_or_add_tcPr(), "tcBorders")
    for side, weight in weights.items():
        if weight:
            _add(borders, side, val="single", sz=weight)


def _add(parent: Any, tag: str, **attributes: Any) -> Any:
    """Append an element for which python-docx has no method."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    named = {qn(f"w:{name}"): str(value) for name, value in attributes.items()}
    parent.append(OxmlElement(f"w:{tag}", named))
    return parent[-1]


def _points(number: float) -> Any:
    from docx.shared import Pt

    return Pt(number)
