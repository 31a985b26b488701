"""Grids as LaTeX tables that stay on the page, with no package but booktabs.

Without tabularx and longtable, widths and heights are estimated here, in ems and lines.
"""

import math
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

from te_match.report.grid import FIGURES, INDENT, MARKS, NUMBER, Grid, Table
from te_match.report.latex_characters import FALLBACK, FALLBACK_DEFINITION, characters, spell

# The line's width in ems of each font size: the least in the article class at 10 to 12 points.
_LINE_EMS = {"small": 35.5, "footnotesize": 38.5, "scriptsize": 42.0, "tiny": 48.5}
# The same for one column of two, in small type.
_COLUMN_EMS = 20.5
_PAGE_LINES = 36
# A row that is taller than this is continued in further rows.
_CELL_LINES = 12
# The space between two columns.
_GAP_EMS = 0.8
# In a document of two columns, these give a table pages of its own and then restore the columns.
_ONE_COLUMN = (
    r"\csname if@twocolumn\endcsname\onecolumn\def\tematchcolumns{\twocolumn\relax}"
    r"\else\def\tematchcolumns{}\fi"
)
_COLUMNS_AGAIN = r"\tematchcolumns{}"
_BREAK = r"\allowbreak{}"
_LEAST_WRAP_EMS = 7.5
_WIDEST_UNWRAPPED_EMS = 12.0
_ALIGNMENTS = {"l": "raggedright", "w": "raggedright", "r": "raggedleft", "c": "centering"}
_CHARACTER_EMS = {
    **dict.fromkeys("abcdeghknopqsuvxyz", 0.53),
    **dict.fromkeys("0123456789_$/", 0.51),
    **dict.fromkeys("frtI()'", 0.4),
    **dict.fromkeys("ijl .,:;![]|", 0.33),
    **dict.fromkeys("mMW%", 1.0),
}


@dataclass(frozen=True)
class _Layout:
    """A font size, and each column's width in ems at that size."""

    size: str
    widths: list[float]
    # For each column, whether it is a paragraph column, in which TeX breaks the lines.
    wraps: list[bool]
    # Whether a cell that is too wide for any other column is stacked: broken into lines here.
    stacks: bool = False

    @property
    def spare(self) -> float:
        """The ems of the line that the columns and their gaps leave; negative if they overflow."""
        return _LINE_EMS[self.size] - sum(self.widths) - _GAP_EMS * (len(self.widths) - 1)


def document(table: Table, caption: str | None, label: str | None) -> str:
    r"""The LaTeX for a whole table: its heading, its grids one above another, and its notes.

    With a ``caption``, which replaces the title, or a ``label`` for ``\ref``, it is numbered.
    """
    grids = [grid.without_empty_columns() for grid in table.grids]
    environment = _environment(table._replace(grids=grids), caption, label)
    lines = list(environment.heading)
    for number, grid in enumerate(grids):
        lines += _tabulars(grid, is_first=number == 0, is_last=number == len(grids) - 1)
    if table.notes:
        lines.append(r"\nopagebreak\smallskip{\footnotesize\raggedright")
        lines += [_escape(note, _LINE_EMS["small"]) + r"\par" for note in table.notes]
        lines.append("}")
    if any(FALLBACK in line for line in lines):
        # Some character has no LaTeX spelling, so define the command that stands in for it.
        lines.insert(0, FALLBACK_DEFINITION)
    # The heights are estimated for single spacing, whatever that of the manuscript is.
    font = r"\renewcommand{\baselinestretch}{1}\small"
    return "\n".join([*environment.opening, font, *lines, environment.closing])


class _Environment(NamedTuple):
    """The lines of LaTeX that open a table, give its title or caption, and close it."""

    opening: list[str]
    heading: list[str]
    closing: str


def _environment(table: Table, caption: str | None, label: str | None) -> _Environment:
    """The LaTeX that surrounds a table's grids and notes.

    A table with neither caption nor label is centred under a bold title. Any other is numbered, and
    floats if it fits on one page. If it is too wide for one column of two, it takes the whole
    page's width, which changes nothing in a document of one column. The result has the opening
    lines, the lines of the title or caption, and the closing line.
    """
    title = _escape(table.title if caption is None else caption, 0.8 * _LINE_EMS["small"])
    if caption is None and label is None:
        heading = [rf"\textbf{{{title}}}\par\nopagebreak\smallskip"]
        return _Environment([r"\begin{center}"], heading, r"\end{center}")
    key = "" if label is None else rf"\label{{{label}}}"
    numbered = rf"\caption{{{title}}}{key}"
    gap = r"\nopagebreak\smallskip"
    is_narrow = all(map(_fits_a_column, table.grids))
    if _n_lines_in_all(table.grids, [caption or table.title, *table.notes]) <= _PAGE_LINES:
        name = "table" if is_narrow else "table*"
        opening = [rf"\begin{{{name}}}[htbp]", r"\centering"]
        return _Environment(opening, [numbered, gap], rf"\end{{{name}}}")
    # A float cannot break across pages, so a tall table is numbered where it stands.
    opening = [r"\begin{center}", r"\expandafter\def\csname @captype\endcsname{table}"]
    # A page that must reach its foot would be stretched beneath the caption.
    opening.append(r"\raggedbottom")
    # In a box, the caption cannot be left behind at the foot of a page.
    boxed = rf"\parbox{{\linewidth}}{{{numbered}}}\par"
    if is_narrow:
        return _Environment(opening, [boxed, gap], r"\end{center}")
    return _Environment([_ONE_COLUMN, *opening], [boxed, gap], r"\end{center}" + _COLUMNS_AGAIN)


def _fits_a_column(grid: Grid) -> bool:
    """Whether the grid, as it is laid out, fits one column of a page that has two."""
    layout = _layout(grid)
    is_natural = not layout.stacks and not any(layout.wraps)
    return is_natural and _LINE_EMS[layout.size] - layout.spare <= _COLUMN_EMS


def _n_lines_in_all(grids: list[Grid], texts: list[str]) -> int:
    """The estimated height, in lines, of these grids and of paragraphs as wide as the page."""
    n_lines = sum(_n_lines(text, _LINE_EMS["small"]) for text in texts)
    for grid in grids:
        widths = _layout(grid).widths
        n_lines += 1 + bool(grid.spanners) + sum(_row_height(row, widths) for row in grid.rows)
    return n_lines


def _row_height(row: list[str], widths: list[float]) -> int:
    """The number of lines in the row's tallest cell, in columns of these widths in ems."""
    return max(map(_n_lines, row, widths))


def _tabulars(grid: Grid, is_first: bool, is_last: bool) -> Iterator[str]:
    """The lines of LaTeX for a grid: a ``tabular*`` for each block of rows that fits on a page.

    Each block repeats the header. ``is_first`` and ``is_last`` give the grid's place among those
    that are stacked as one table, whose top and bottom get booktabs' heavy rules.
    """
    layout = _layout(grid)
    blocks = _page_blocks(grid, layout)
    columns = _column_specification(grid, layout)
    for number, block in enumerate(blocks):
        is_last_block = number == len(blocks) - 1
        yield rf"{{\{layout.size}\setlength{{\tabcolsep}}{{{_GAP_EMS / 2}em}}%"
        yield rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"
        if grid.header or not number:
            yield r"\toprule" if is_first else r"\midrule"
        yield from _heading(grid, layout)
        for above, row in zip(block[:1] + block, block, strict=False):
            if grid.starts_footer(row):
                yield r"\midrule"
            elif grid.n_footer and row[0] and not above[0]:
                # A named row after an unnamed one starts the next estimate.
                yield r"\addlinespace"
            yield _row(row, grid, layout)
        if (is_last_block and is_last) or (grid.header and not is_last_block):
            yield r"\bottomrule"
        yield r"\end{tabular*}}\par"
        if grid.header and not is_last_block:
            yield r"\medskip"


def _layout(grid: Grid) -> _Layout:
    """The font size and column widths at which a grid fits the line.

    Widths are in ems. A column's natural width is that of its widest cell on one line, and a grid
    that fits in small type keeps those widths. Otherwise long columns of text wrap, and other cells
    may be stacked (broken into lines). The first choice that fits is taken. The choices are ever
    smaller type with only cells of words stacked, then the same sizes with cells of numbers broken
    before their brackets, then within their intervals too, and last tiny type.
    """
    natural = _widths(grid, lambda cell: [cell])
    unwrapped = _Layout("small", natural, [False] * len(natural))
    # A list of names and texts ("lw") always wraps, so that its texts start beside the names.
    if unwrapped.spare >= 0 and grid.align != "lw":
        return unwrapped
    sizes = ["footnotesize", "scriptsize"]
    if not grid.header:
        sizes.insert(0, "small")
    stages = [
        _widths(grid, lambda cell: [cell] if FIGURES.fullmatch(cell) else _pieces(cell, 0)),
        _widths(grid, lambda cell: _pieces(cell, math.inf)),
        _widths(grid, lambda cell: _pieces(cell, 0)),
    ]
    choices = [(size, widths) for widths in stages for size in sizes]
    for size, widths in [*choices, *(("tiny", widths) for widths in stages)]:
        layout = _narrowest_layout(grid.align, size, widths)
        if layout.spare >= 0:
            return _fill_line(layout, natural)
    # Nothing fits, so every column wraps, and they divide the line by their least widths.
    return _fill_line(_Layout("tiny", [0] * len(natural), [True] * len(natural)), layout.widths)


def _narrowest_layout(align: str, size: str, widths: list[float]) -> _Layout:
    """A layout with these widths in ems, but with the columns that can wrap at their narrowest.

    ``size`` is LaTeX's name for the font size, and ``align`` has a letter for each column. A "w"
    (wrapped) column wraps, and so does a wide "l" (left-aligned) one. The layout serves to test
    whether a grid can fit the line at this size.
    """
    wraps = [
        side == "w" or (side == "l" and width > _WIDEST_UNWRAPPED_EMS)
        for side, width in zip(align, widths, strict=True)
    ]
    least = [
        min(width, _LEAST_WRAP_EMS) if wrap else width
        for width, wrap in zip(widths, wraps, strict=True)
    ]
    return _Layout(size, least, wraps, stacks=True)


def _widths(grid: Grid, pieces_of: Callable[[str], list[str]]) -> list[float]:
    """Each column's width in ems: that of its widest cell, or more under a wide spanner.

    In a right-aligned or centred column, a cell can be broken into the lines that ``pieces_of``
    gives, and so counts as the widest of those. A spanner is a heading over several columns.
    """
    rows = [
        [
            max(map(str.strip, pieces_of(cell)), key=_ems) if side in "rc" else cell
            for cell, side in zip(row, grid.align, strict=True)
        ]
        for row in grid.rows
    ]
    widths = [max(0.5, *map(_ems, column)) for column in zip(*rows, strict=True)]
    for text, columns in grid.spans:
        # If a spanner is wider than its columns, TeX widens the last of them.
        widths[columns.stop - 1] += max(_ems(text) + _GAP_EMS - sum(widths[columns]), 0)
    return widths


def _fill_line(layout: _Layout, natural: list[float]) -> _Layout:
    """The layout with its columns widened to fill the line.

    The spare width is shared in proportion to how far each column falls short of its ``natural``
    (unwrapped) width, which is capped at 40 ems. A column that wraps counts as one em further
    short, so that it always gets a share.
    """
    needs = [
        max(min(whole, 40) - width, 0) + (1 if wraps else 0)
        for whole, width, wraps in zip(natural, layout.widths, layout.wraps, strict=True)
    ]
    share = layout.spare / (sum(needs) or 1)
    widths = [width + share * need for width, need in zip(layout.widths, needs, strict=True)]
    return replace(layout, widths=widths)


def _column_specification(grid: Grid, layout: _Layout) -> str:
    """The columns' argument to ``tabular*``: ``p{width}`` for those that wrap, else l, r or c.

    The document's line width is unknown here. So a wrapped column's width is written as its share
    of what the other columns and the gaps leave of that line.
    """
    wrapped = sum(width for width, wraps in zip(layout.widths, layout.wraps, strict=True) if wraps)
    rest = rf"\dimexpr\linewidth-{_LINE_EMS[layout.size] - wrapped + 0.05:.1f}em\relax"
    columns = []
    for side, width, wraps in zip(grid.align, layout.widths, layout.wraps, strict=True):
        if wraps:
            share = math.floor(1000 * width / wrapped) / 1000  # Rounded up, they could overflow.
            columns.append(f"p{{{share:g}{rest}}}")
        else:
            columns.append("l" if side == "w" else side)
    return "".join(columns)


def _page_blocks(grid: Grid, layout: _Layout) -> list[list[list[str]]]:
    """The rows of the grid's body, in blocks of about equal height that each fit on a page.

    Each block becomes a ``tabular*`` of its own, since LaTeX cannot break a page inside one.
    Heights are estimated in lines, from the columns' widths in ``layout``.
    """
    rows = [piece for row in grid.body for piece in _split_tall_row(row, layout)]
    heights = [_row_height(row, layout.widths) for row in rows]
    # Without a header to repeat, small blocks cost nothing and fill pages better.
    most_lines = _PAGE_LINES if grid.header else _CELL_LINES
    block_height = sum(heights) / max(math.ceil(sum(heights) / most_lines), 1)
    blocks: list[list[list[str]]] = [[]]
    lines_so_far = 0
    for row, height in zip(rows, heights, strict=True):
        is_past_block = lines_so_far + height / 2 > block_height * len(blocks)
        # In a table with a footer, a row without a name, such as a standard error's, belongs to the
        # estimate above it and must stay with it.
        may_start_block = row[0] or not grid.n_footer
        # A row with nothing but a name heads the indented rows below it.
        is_under_heading = row[0].startswith(INDENT) and blocks[-1] and not any(blocks[-1][-1][1:])
        if is_past_block and blocks[-1] and may_start_block and not is_under_heading:
            blocks.append([])
        blocks[-1].append(row)
        lines_so_far += height
    return blocks


def _split_tall_row(row: list[str], layout: _Layout) -> list[list[str]]:
    """The row as one or more rows of about ``_CELL_LINES`` lines at most.

    No page can end inside a row, so the text of a very tall cell continues in further rows.
    """
    if _row_height(row, layout.widths) <= _CELL_LINES:
        return [row]
    pieces_by_cell = []
    for cell, width in zip(row, layout.widths, strict=True):
        # The number of this cell's characters that fill the lines allowed.
        length = math.ceil(len(cell) * _CELL_LINES / _n_lines(cell, width))
        is_tall = length < len(cell)
        pieces = textwrap.wrap(cell, length, break_on_hyphens=False) if is_tall else [cell]
        pieces_by_cell.append(pieces)
    return [list(cells) for cells in zip_longest(*pieces_by_cell, fillvalue="")]


def _n_lines(text: str, width: float) -> int:
    """The number of lines that the text takes in a column ``width`` ems wide, by greedy wrapping.

    A word that is wider than the column is broken across lines.
    """
    n_breaks = 0
    used = 0.0
    for word_width in map(_ems, text.split()):
        if used and used + word_width > width + 1e-6:
            n_breaks += 1
            used = 0.0
        n_breaks_in_word = max(math.ceil(word_width / width - 1e-6) - 1, 0)
        n_breaks += n_breaks_in_word
        used += word_width - n_breaks_in_word * width + _ems(" ")
    return n_breaks + 1


def _heading(grid: Grid, layout: _Layout) -> Iterator[str]:
    """The lines of LaTeX above the body: any headings that span columns, and the header row."""
    if grid.spanners:
        cells = (rf"\multicolumn{{{n}}}{{c}}{{{_escape(text)}}}" for text, n in grid.spanners)
        yield " & ".join(cells) + r" \tabularnewline"
        rules = []
        for text, columns in grid.spans:
            if text:
                # Each underline is trimmed at both ends, except at the table's right edge.
                trim = "l" if columns.stop == len(grid.align) else "lr"
                rules.append(rf"\cmidrule({trim}){{{columns.start + 1}-{columns.stop}}}")
        yield "".join(rules)
    if grid.header:
        yield _row(grid.header, grid, layout)
        yield r"\midrule"


def _row(row: list[str], grid: Grid, layout: _Layout) -> str:
    """One row of the grid as a line of LaTeX.

    A cell in a column that wraps is set as a paragraph. Any other cell that is too wide for its
    column is stacked (broken into lines, as a nested table of one column), if the ``layout``
    allows. Numbers in a right-aligned ("r") or centred ("c") column of the body are set as
    mathematics.
    """
    cells: list[str] = []
    is_header = row is grid.header
    for text, side, width, wraps in zip(row, grid.align, layout.widths, layout.wraps, strict=True):
        write = _figures if side in "rc" and not is_header and FIGURES.fullmatch(text) else _escape
        indent = r"\quad " if text.startswith(INDENT) and not cells else ""
        if wraps:
            # If a row's name wraps, its further lines are indented, so as not to look like new
            # rows.
            hanging = "" if cells else r"\hangindent=1em "
            room = width if cells else width - 1
            # Figures stay whole if they can, so that no minus sign is parted from its number.
            are_whole = write is _figures and max(map(_ems, text.split())) <= room
            paragraph = _figures(text) if are_whole else _escape(text, room)
            cells.append(rf"\{_ALIGNMENTS[side]} {hanging}{indent}{paragraph}")
        elif layout.stacks and _ems(text) > width:
            lines = r"\\".join(map(write, _stack(text, width)))
            place = "b" if is_header else "t"
            cells.append(rf"\begin{{tabular}}[{place}]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}")
        else:
            cells.append(indent + write(text))
    return " & ".join(cells) + r" \tabularnewline"


def _figures(text: str) -> str:
    """The LaTeX for a cell of figures, such as "-0.25**" or "(1.2 to 3.4)".

    Numbers are set as mathematics, so that they get a true minus sign, which the hyphen of
    "2001-2010" is not. Stars and footnote marks take no width, so that a column's digits line up.
    """
    written = []
    for piece in re.findall(rf"-?inf|(?:(?<![\d%])-)?\d+(?:[,.]\d+)*%?|[*{MARKS}]+|.", text):
        if NUMBER.fullmatch(piece):
            number = piece.replace("inf", r"\infty").replace(",", "{,}").replace("%", r"\%")
            written.append(f"${number}$")
        elif piece[0] in f"*{MARKS}":
            written.append(rf"\rlap{{{_escape(piece)}}}")
        else:
            written.append(spell(piece))
    return "".join(written)


def _pieces(text: str, width: float) -> list[str]:
    """The pieces between which a cell may be broken into lines.

    A cell of numbers, such as "1.5 (1.2 to 3.4)", breaks before a bracket, and after "to" only if
    the interval is wider than ``width`` ems. Other text breaks after a space or a hyphen.
    """
    if not FIGURES.fullmatch(text):
        return re.split(r"(?<= )|(?<=[a-z]-)", text)
    pieces = []
    for piece in re.split(r"(?<= )(?=\()", text):
        pieces += re.split(r"(?<=to )", piece) if _ems(piece.strip()) > width else [piece]
    return pieces


def _stack(text: str, width: float) -> list[str]:
    """The text in lines of at most ``width`` ems, as far as it can be broken."""
    lines = [""]
    for piece in _pieces(text, width):
        if lines[-1] and _ems((lines[-1] + piece).strip()) > width:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def _escape(text: str, width: float = math.inf) -> str:
    """The LaTeX that prints the text just as it is typed.

    A word that is wider than ``width`` ems may break after its punctuation. A piece that is still
    too wide may break between any two characters.
    """
    words = []
    for word in text.split(" "):
        pieces = re.split(r"(?<=[-_.:/=(\[])(?=.)", word) if _ems(word) > width else [word]
        spelt = [
            (_BREAK if _ems(piece) > width else "").join(map(spell, characters(piece)))
            for piece in pieces
        ]
        words.append(_BREAK.join(spelt))
    # TeX would join these into dashes and low quotation marks.
    return re.sub(r"([-,])(?=\1)", r"\1{}", " ".join(words))


def _ems(text: str) -> float:
    """A little more than the text's width in ems, in Computer Modern."""
    # A character that is printed as its code point, such as [U+4E2D], takes 4.4 ems more.
    return sum(
        _CHARACTER_EMS.get(character, 0.8) + 4.4 * spell(character).count(FALLBACK)
        for character in characters(text)
    )
