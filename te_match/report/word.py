"""A table as a Word file, set as a journal sets it. python-docx is imported on use."""

import math
import os
import re
from collections.abc import Callable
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
    """Save a Word document that holds the table's title in bold, its grids and its notes."""
    try:
        import docx
    except ImportError as error:
        raise ImportError(
            "Word files need python-docx: install te_match's [word] extra, or python-docx itself."
        ) from error
    document = docx.Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    page = document.sections[0]
    page.left_margin = _points(72)
    page.right_margin = _points(72)
    title = _fill(document.add_paragraph(), table.title, size=11)
    title.runs[0].bold = True
    title.paragraph_format.space_after = _points(6)
    for number, grid in enumerate(table.grids):
        if number:
            _fill(document.add_paragraph(), "", size=3)  # Word would join tables that touch.
        is_last = number == len(table.grids) - 1
        _add_grid(document, grid.without_empty_columns(), is_first=number == 0, is_last=is_last)
    for note in table.notes:
        _fill(document.add_paragraph(), note, size=9).paragraph_format.keep_with_next = False
    document.save(os.fspath(path) if isinstance(path, os.PathLike) else path)


def _add_grid(document: Any, grid: Grid, is_first: bool, is_last: bool) -> None:
    """Append a grid to a python-docx document as a table with horizontal rules only.

    A grid is a rectangle of cells of text, and a rule is a horizontal line. Several grids are
    stacked as one table, so a heavy rule goes above this one only if it ``is_first``, and below it
    only if it ``is_last``. Light rules set off the header and the footer.
    """
    size, lengths = _size_and_lengths(grid)
    table = _add_empty_table(document, [_PADDING + _CHARACTER * size * n for n in lengths])
    top_rule = _HEAVY if is_first else _LIGHT
    if grid.spanners:
        _add_spanners(table, grid, size, top_rule)
    for row, next_row in zip_longest(grid.rows, grid.rows[1:], fillvalue=[""]):
        is_header = row is grid.header
        above = top_rule if row is grid.rows[0] and not grid.spanners else 0
        below = _HEAVY if row is grid.rows[-1] and is_last else 0
        # In a table with a footer, an estimate is a named row and the unnamed rows beneath it.
        ends_estimate = grid.n_footer and not row[0] and next_row[0] and not is_header
        cells = _add_row(table, is_header)
        for cell, text, side, length in zip(cells, row, grid.align, lengths, strict=True):
            shown = _typeset(text, length) if side in "rc" and not is_header else text
            paragraph = _fill(cell.paragraphs[0], shown.removeprefix(INDENT), size, side)
            if text.startswith(INDENT):
                paragraph.paragraph_format.left_indent = _points(size)
            if ends_estimate:
                paragraph.paragraph_format.space_after = _points(size / 2)
            # A page may end only above a row that has a name.
            paragraph.paragraph_format.keep_with_next = is_header or not next_row[0]
            _add_rules(
                cell,
                top=_LIGHT if grid.starts_footer(row) else above,
                bottom=_LIGHT if is_header else below,
            )
            if is_header:
                _add_xml(cell._tc.tcPr, "vAlign", val="bottom")


def _add_empty_table(document: Any, widths: list[float]) -> Any:
    """A new table without rows at the end of the document, with these column widths in points."""
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = _points(width)
    margins = _add_xml(table._tbl.tblPr, "tblCellMar")
    margins.addnext(margins.getprevious())  # Word's schema wants the element tblLook to be last.
    for side in ("left", "right"):
        # Each side gets half the padding, in twentieths of a point ("dxa").
        _add_xml(margins, side, w=10 * _PADDING, type="dxa")
    return table


def _add_spanners(table: Any, grid: Grid, size: int, top_rule: int) -> None:
    """Add the row of headings that span several columns, each centred and underlined.

    ``size`` is the font's in points, and ``top_rule`` the thickness of the line above the row, in
    eighths of a point.
    """
    cells = _add_row(table, is_header=True)
    for text, columns in grid.spans:
        cell = cells[columns.start].merge(cells[columns.stop - 1])
        paragraph = _fill(cell.paragraphs[0], text, size, "c")
        _add_rules(cell, top=top_rule)
        if text:
            # The paragraph's rule stops short of the next spanner's, unlike the cell's.
            borders = _add_xml(paragraph._p.pPr, "pBdr")
            paragraph._p.pPr.insert(1, borders)  # Word's schema wants it just after keepNext.
            _add_xml(borders, "bottom", val="single", sz=_LIGHT, space=1)


def _size_and_lengths(grid: Grid) -> tuple[int, list[float]]:
    """The font size in points at which a grid fits the line, and its columns' widths in characters.

    Columns of text (aligned "l" or "w") may always wrap. The cells of other columns stay on one
    line if that fits in 8 points or more. Otherwise they break between words and before brackets,
    and failing that within intervals too. If nothing fits, the size is 7 points and the columns are
    squeezed.
    """
    natural = [1 + max(map(len, column)) for column in grid.columns]

    def narrowest(length_of: Callable[[str], int]) -> list[int]:
        return [
            min(length, _LEAST_WRAP) if side in "lw" else max(map(length_of, column))
            for column, length, side in zip(grid.columns, natural, grid.align, strict=True)
        ]

    unbroken = narrowest(lambda text: 1 + len(text))
    intervals_whole = narrowest(lambda text: _longest_word(text, math.inf))
    all_broken = narrowest(lambda text: _longest_word(text, 0))
    # The number of characters that the line holds, times the font size.
    room = (_LINE - _PADDING * len(natural)) / _CHARACTER
    choices = [(size, unbroken) for size in (10, 9, 8)]
    choices += [(size, intervals_whole) for size in (9, 8)]
    choices += [(size, all_broken) for size in (9, 8, 7)]
    fitting = ((size, lengths) for size, lengths in choices if size * sum(lengths) <= room)
    size, least = next(fitting, choices[-1])
    return size, _fill_line(least, natural, room / size)


def _fill_line(least: list[int], natural: list[int], total: float) -> list[float]:
    """The columns' lengths, stretched or shrunk from their ``least`` so as to sum to ``total``.

    Spare room goes mostly to the columns that fall furthest short of their ``natural`` (unwrapped)
    length, counted up to 60 characters. If room is lacking, all shrink in proportion.
    """
    spare = total - sum(least)
    claims = [min(length, 60) - low + 1 for length, low in zip(natural, least, strict=True)]
    if spare < 0:
        claims = least
    return [low + spare * claim / sum(claims) for low, claim in zip(least, claims, strict=True)]


def _longest_word(text: str, width: float) -> int:
    """The length of the longest piece that `_typeset` leaves whole, plus one for wide letters."""
    return 1 + max(map(len, _typeset(text, width).split(" ")))


def _typeset(text: str, width: float) -> str:
    """A cell of figures with true minus and infinity signs, and few places to break.

    It may break before a bracket. An interval that is too long for a column of ``width`` characters
    may also break after "to".
    """
    if not FIGURES.fullmatch(text):
        return text
    text = re.sub(r"(?<![\d%])-", "\N{MINUS SIGN}", text).replace("inf", "\N{INFINITY}")
    pieces = []
    for piece in re.split(r" (?=\()", text):
        kept_spaces = " " if len(piece) + 1 <= width else "(?<!to) "
        pieces.append(re.sub(kept_spaces, "\N{NO-BREAK SPACE}", piece))
    return " ".join(pieces)


def _add_row(table: Any, is_header: bool) -> Any:
    """The cells of a new last row. No row breaks across pages, and a header repeats on each."""
    row = table.add_row()
    _add_xml(row._tr.get_or_add_trPr(), "cantSplit")
    if is_header:
        _add_xml(row._tr.trPr, "tblHeader")
    return row.cells


def _fill(paragraph: Any, text: str, size: int, side: str = "l") -> Any:
    """The python-docx paragraph, filled with the text in Times of ``size`` points.

    ``side`` is the alignment: "l" or "w" for left, "c" for centre and "r" for right. The formats
    are set on the paragraph and not in a style, so that they survive pasting into a manuscript.
    """
    font = paragraph.add_run(text).font
    font.name = "Times New Roman"
    font.size = _points(size)
    layout = paragraph.paragraph_format
    layout.alignment = _ALIGNMENTS[side]
    layout.space_before = _points(1.5)
    layout.space_after = _points(1.5)
    layout.line_spacing = _points(1.2 * size)
    layout.keep_with_next = True
    return paragraph


def _add_rules(cell: Any, **weights: int) -> None:
    """Give a cell borders, with a weight for each side in eighths of a point; 0 draws none."""
    borders = _add_xml(cell._tc.get_or_add_tcPr(), "tcBorders")
    for side, weight in weights.items():
        if weight:
            _add_xml(borders, side, val="single", sz=weight)


def _add_xml(parent: Any, tag: str, **attributes: Any) -> Any:
    """A new last child of an element of Word's XML, for what python-docx has no method to set."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    named = {qn(f"w:{name}"): str(value) for name, value in attributes.items()}
    parent.append(OxmlElement(f"w:{tag}", named))
    return parent[-1]


def _points(number: float) -> Any:
    from docx.shared import Pt

    return Pt(number)
