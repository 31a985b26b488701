"""Grids as LaTeX tables that stay on the page, with no package but booktabs.

Without tabularx and longtable, widths and heights are estimated here, in ems and lines.
"""

import math
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from te_match.report.grid import FIGURES, INDENT, MARKS, NUMBER, Grid, Table
from te_match.report.latex_characters import FALLBACK, FALLBACK_DEFINITION, characters, spell

# The shortest line of the article class, at 10 to 12 points.
_LINE_EMS = {"small": 35.5, "footnotesize": 38.5, "scriptsize": 42.0, "tiny": 48.5}
_PAGE_LINES = 36
_CELL_LINES = 12
_GAP_EMS = 0.8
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
    wraps: list[bool]
    # Whether a cell that is wider than its column is set on several lines.
    stacks: bool = False

    @property
    def spare(self) -> float:
        return _LINE_EMS[self.size] - sum(self.widths) - _GAP_EMS * (len(self.widths) - 1)


def document(table: Table, caption: str | None, label: str | None) -> str:
    """With a caption or a label, a numbered table; the caption then stands in for the title."""
    title, grids, notes = table
    line = _LINE_EMS["small"]
    grids = [grid.without_empty_columns() for grid in grids]
    heading = _escape(title if caption is None else caption, 0.8 * line)
    opening = [r"\begin{center}"]
    closing = r"\end{center}"
    lines = [rf"\textbf{{{heading}}}\par\nopagebreak\smallskip"]
    if caption is not None or label is not None:
        key = "" if label is None else rf"\label{{{label}}}"
        lines = [rf"\caption{{{heading}}}{key}", r"\nopagebreak\smallskip"]
        if _n_lines_in_all(grids, [caption or title, *notes]) <= _PAGE_LINES:
            opening = [r"\begin{table}[htbp]", r"\centering"]
            closing = r"\end{table}"
        else:
            # A float cannot break across pages, so a tall table is numbered where it stands.
            opening.append(r"\expandafter\def\csname @captype\endcsname{table}")
            # In a box, the caption cannot be left behind at the foot of a page.
            lines[0] = rf"\parbox{{\linewidth}}{{{lines[0]}}}\par"
    for number, grid in enumerate(grids):
        lines += _tables(grid, is_first=number == 0, is_last=number == len(grids) - 1)
    if notes:
        lines.append(r"\nopagebreak\smallskip{\footnotesize\raggedright")
        lines += [_escape(note, line) + r"\par" for note in notes]
        lines.append("}")
    if any(FALLBACK in line for line in lines):
        lines.insert(0, FALLBACK_DEFINITION)
    return "\n".join([*opening, r"\small", *lines, closing])


def _n_lines_in_all(grids: list[Grid], texts: list[str]) -> int:
    n_lines = sum(_n_lines(text, _LINE_EMS["small"]) for text in texts)
    for grid in grids:
        widths = _layout(grid).widths
        n_lines += 1 + bool(grid.spanners) + sum(max(map(_n_lines, r, widths)) for r in grid.rows)
    return n_lines


def _tables(grid: Grid, is_first: bool, is_last: bool) -> Iterator[str]:
    """One table, or several under the same header if one would be taller than a page."""
    layout = _layout(grid)
    parts = _parts(grid, layout)
    columns = _columns(grid, layout)
    for number, part in enumerate(parts):
        is_end = number == len(parts) - 1
        yield rf"{{\{layout.size}\setlength{{\tabcolsep}}{{{_GAP_EMS / 2}em}}%"
        yield rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"
        if grid.header or not number:
            yield r"\toprule" if is_first else r"\midrule"
        yield from _heading(grid, layout)
        for above, row in zip(part[:1] + part, part, strict=False):
            if grid.starts_footer(row):
                yield r"\midrule"
            elif grid.n_footer and row[0] and not above[0]:
                yield r"\addlinespace"
            yield _row(row, grid, layout)
        if (is_end and is_last) or (grid.header and not is_end):
            yield r"\bottomrule"
        yield r"\end{tabular*}}\par"
        if grid.header and not is_end:
            yield r"\medskip"


def _layout(grid: Grid) -> _Layout:
    """The largest type in which the table fits, with its text wrapped or stacked if need be."""
    natural = _widths(grid, lambda cell: False)
    whole = _Layout("small", natural, [False] * len(natural))
    if whole.spare >= 0 and grid.align != "lw":
        return whole
    sizes = list(_LINE_EMS)[bool(grid.header) : -1]
    in_words = _widths(grid, lambda cell: not FIGURES.fullmatch(cell))
    in_all = _widths(grid, lambda cell: True)
    # Figures are stacked only to escape the smallest type.
    choices = [(size, widths) for widths in (in_words, in_all) for size in sizes]
    for size, stacked in [*choices, ("tiny", in_words), ("tiny", in_all)]:
        wraps = [
            side == "w" or (side == "l" and width > _WIDEST_UNWRAPPED_EMS)
            for side, width in zip(grid.align, stacked, strict=True)
        ]
        least = [
            min(width, _LEAST_WRAP_EMS) if wrap else width
            for width, wrap in zip(stacked, wraps, strict=True)
        ]
        layout = _Layout(size, least, wraps, stacks=True)
        if layout.spare >= 0:
            return _fill_line(layout, natural)
    return _fill_line(_Layout("tiny", [0] * len(least), [True] * len(least)), least)


def _widths(grid: Grid, may_stack: Callable[[str], bool]) -> list[float]:
    """Each column's width, if these cells may take several lines. Text columns wrap instead."""
    rows = [
        [
            max(_stack(cell, 0), key=_ems) if side in "rc" and may_stack(cell) else cell
            for cell, side in zip(row, grid.align, strict=True)
        ]
        for row in grid.rows
    ]
    widths = [max(0.5, *map(_ems, column)) for column in zip(*rows, strict=True)]
    for text, columns in grid.spans:
        # TeX gives the last column what a spanner lacks.
        widths[columns.stop - 1] += max(_ems(text) + _GAP_EMS - sum(widths[columns]), 0)
    return widths


def _fill_line(layout: _Layout, natural: list[float]) -> _Layout:
    """Share the spare width among the columns, most to those that lack the most."""
    needs = [
        max(min(whole, 40) - width, 0) + (1 if wraps else 0)
        for whole, width, wraps in zip(natural, layout.widths, layout.wraps, strict=True)
    ]
    share = layout.spare / (sum(needs) or 1)
    widths = [width + share * need for width, need in zip(layout.widths, needs, strict=True)]
    return replace(layout, widths=widths)


def _columns(grid: Grid, layout: _Layout) -> str:
    """Wrapped columns divide what the others leave of the real line."""
    wrapped = sum(width for width, wraps in zip(layout.widths, layout.wraps, strict=True) if wraps)
    rest = rf"\dimexpr\linewidth-{_LINE_EMS[layout.size] - wrapped + 0.05:.1f}em\relax"
    return "".join(
        rf"p{{{math.floor(1000 * width / wrapped) / 1000:g}{rest}}}"
        if wraps
        else side.replace("w", "l")
        for side, width, wraps in zip(grid.align, layout.widths, layout.wraps, strict=True)
    )


def _parts(grid: Grid, layout: _Layout) -> list[list[list[str]]]:
    rows = [piece for row in grid.body for piece in _pieces(row, layout)]
    heights = [max(map(_n_lines, row, layout.widths)) for row in rows]
    # Without a header to repeat, small parts cost nothing and fill pages better.
    most = _PAGE_LINES if grid.header else _CELL_LINES
    even = sum(heights) / max(math.ceil(sum(heights) / most), 1)
    parts: list[list[list[str]]] = [[]]
    used = 0
    for row, height in zip(rows, heights, strict=True):
        # Above a footer, a row without a name belongs to an estimate, and stays with it.
        if used + height / 2 > even * len(parts) and parts[-1] and (row[0] or not grid.n_footer):
            parts.append([])
        parts[-1].append(row)
        used += height
    return parts


def _pieces(row: list[str], layout: _Layout) -> list[list[str]]:
    """A row, continued in further rows if it is very tall, since no page can end inside one."""
    if max(map(_n_lines, row, layout.widths)) <= _CELL_LINES:
        return [row]
    cells = []
    for cell, width in zip(row, layout.widths, strict=True):
        length = math.ceil(len(cell) * _CELL_LINES / _n_lines(cell, width))
        is_tall = length < len(cell)
        cells.append(textwrap.wrap(cell, length, break_on_hyphens=False) if is_tall else [cell])
    return [
        [cell[number] if number < len(cell) else "" for cell in cells]
        for number in range(max(map(len, cells)))
    ]


def _n_lines(text: str, width: float) -> int:
    lines = 0
    used = 0.0
    for word in map(_ems, text.split()):
        if used and used + word > width + 1e-6:
            lines += 1
            used = 0.0
        full = max(math.ceil(word / width - 1e-6) - 1, 0)
        lines += full
        used += word - full * width + _ems(" ")
    return lines + 1


def _heading(grid: Grid, layout: _Layout) -> Iterator[str]:
    if grid.spanners:
        cells = (rf"\multicolumn{{{n}}}{{c}}{{{_escape(text)}}}" for text, n in grid.spanners)
        yield " & ".join(cells) + r" \tabularnewline"
        yield "".join(
            rf"\cmidrule({'l' if c.stop == len(grid.align) else 'lr'}){{{c.start + 1}-{c.stop}}}"
            for text, c in grid.spans
            if text
        )
    if grid.header:
        yield _row(grid.header, grid, layout)
        yield r"\midrule"


def _row(row: list[str], grid: Grid, layout: _Layout) -> str:
    cells: list[str] = []
    is_header = row is grid.header
    for text, side, width, wraps in zip(row, grid.align, layout.widths, layout.wraps, strict=True):
        write = _figures if side in "rc" and not is_header and FIGURES.fullmatch(text) else _escape
        indent = r"\quad " if text.startswith(INDENT) and not cells else ""
        if wraps:
            # An indent tells the rest of a row's name from the next row's.
            hanging = "" if cells else r"\hangindent=1em "
            cells.append(rf"\{_ALIGNMENTS[side]} {hanging}{indent}{_escape(text, width - 1)}")
        elif layout.stacks and _ems(text) > width:
            lines = r"\\".join(map(write, _stack(text, width)))
            place = "b" if is_header else "t"
            cells.append(rf"\begin{{tabular}}[{place}]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}")
        else:
            cells.append(indent + write(text))
    return " & ".join(cells) + r" \tabularnewline"


def _figures(text: str) -> str:
    """Numbers are set as mathematics, for its minus sign. Marks hang, so that digits line up."""
    written = []
    for piece in re.findall(rf"-?inf|-?\d+(?:[,.]\d+)*%?|[*{MARKS}]+|.", text):
        if NUMBER.fullmatch(piece):
            number = piece.replace("inf", r"\infty").replace(",", "{,}").replace("%", r"\%")
            written.append(f"${number}$")
        elif piece[0] in f"*{MARKS}":
            written.append(rf"\rlap{{{_escape(piece)}}}")
        else:
            written.append(spell(piece))
    return "".join(written)


def _stack(text: str, width: float) -> list[str]:
    """The text in lines of this width. Figures break only before a bracket or after "to"."""
    breaks = r"(?<= )(?=\()|(?<=to )" if FIGURES.fullmatch(text) else r"(?<= )|(?<=[a-z]-)"
    lines = [""]
    for piece in re.split(breaks, text):
        if lines[-1] and _ems((lines[-1] + piece).strip()) > width:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def _escape(text: str, width: float = math.inf) -> str:
    """The text as typed. A word that is wider than ``width`` may break."""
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
    """A little more than the text's width in Computer Modern."""
    return sum(
        _CHARACTER_EMS.get(character, 0.8) + 4.4 * spell(character).count(FALLBACK)
        for character in characters(text)
    )
