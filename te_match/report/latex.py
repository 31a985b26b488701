"""Grids as LaTeX tables that stay on the page, with no package but booktabs.

Without tabularx and longtable, widths and heights are estimated here, in ems and lines.
"""

import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace

from te_match.report.grid import NUMBER, Grid
from te_match.report.latex_characters import FALLBACK, FALLBACK_DEFINITION, characters, spell

# The shortest line of the article class, at 10 to 12 points.
_LINE_EMS = {"small": 35.5, "footnotesize": 38.5, "scriptsize": 42.0, "tiny": 48.5}
_PAGE_LINES = 36
_CELL_LINES = 12
_GAP_EMS = 0.8
_LEAST_WRAP_EMS = 7.5
_WIDEST_UNWRAPPED_EMS = 12.0
# As in "-0.25 (1.10)" and "12 (4.5%)".
_NUMBER_PAIR = re.compile(r"(-?\d[\d,.]*) \((\d[\d,.]*%?)\)", re.ASCII)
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
    stacks_header: bool = False

    @property
    def spare(self) -> float:
        return _LINE_EMS[self.size] - sum(self.widths) - _GAP_EMS * (len(self.widths) - 1)


def document(
    title: str,
    grids: list[Grid],
    notes: list[str],
    caption: str | None = None,
    label: str | None = None,
) -> str:
    """With a caption or a label, a numbered table; the caption then stands in for the title."""
    line = _LINE_EMS["small"]
    grids = [grid.without_empty_columns() for grid in grids]
    heading = _escape(title if caption is None else caption, 0.8 * line)
    opening, closing = [r"\begin{center}"], r"\end{center}"
    lines = [rf"\textbf{{{heading}}}\par\nopagebreak\smallskip"]
    if caption is not None or label is not None:
        lines = [rf"\caption{{{heading}}}" + rf"\label{{{label}}}" * (label is not None)]
        lines.append(r"\nopagebreak\smallskip")
        if _n_lines_in_all(grids, [caption or title, *notes]) <= _PAGE_LINES:
            opening, closing = [r"\begin{table}[htbp]", r"\centering"], r"\end{table}"
        else:
            # A float cannot break across pages, so a tall table is numbered where it stands.
            opening.append(r"\expandafter\def\csname @captype\endcsname{table}")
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
        yield from (_row(row, grid, layout) for row in part)
        if (is_end and is_last) or (grid.header and not is_end):
            yield r"\bottomrule"
        yield r"\end{tabular*}}\par" + r"\medskip" * (bool(grid.header) and not is_end)


def _layout(grid: Grid) -> _Layout:
    """The largest type in which the table fits, with its text wrapped if need be."""
    natural = _natural_widths(grid)
    whole = _Layout("small", natural, [False] * len(natural))
    if whole.spare >= 0 and grid.align != "lw":
        return whole
    stacked = _natural_widths(grid, stacks_header=True)
    wraps = [
        side == "w" or (side == "l" and width > _WIDEST_UNWRAPPED_EMS)
        for side, width in zip(grid.align, stacked, strict=True)
    ]
    least = [min(w, _LEAST_WRAP_EMS) if wrap else w for w, wrap in zip(stacked, wraps, strict=True)]
    for size in list(_LINE_EMS)[bool(grid.header) :]:
        layout = _Layout(size, least, wraps, stacks_header=True)
        if layout.spare >= 0:
            return _fill_line(layout, stacked)
    return _fill_line(_Layout("tiny", [0] * len(least), [True] * len(least)), least)


def _natural_widths(grid: Grid, stacks_header: bool = False) -> list[float]:
    rows = grid.rows
    if grid.header and stacks_header:
        rows = [[max(_halves(cell), key=_ems) for cell in grid.header], *grid.body]
    widths = [max(0.5, *map(_ems, column)) for column in zip(*rows, strict=True)]
    for text, columns in grid.spans:
        # TeX gives the last column what a spanner lacks.
        widths[columns.stop - 1] += max(_ems(text) + _GAP_EMS - sum(widths[columns]), 0)
    return widths


def _fill_line(layout: _Layout, natural: list[float]) -> _Layout:
    """Share the spare width among the wrapped columns, most to those with the most text."""
    needs = [min(width, 40) * wraps for width, wraps in zip(natural, layout.wraps, strict=True)]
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
        if used + height / 2 > even * len(parts) and parts[-1]:
            parts.append([])
        parts[-1].append(row)
        used += height
    return parts


def _pieces(row: list[str], layout: _Layout) -> list[list[str]]:
    """A row, continued in further rows if it is very tall, since no page can end inside one."""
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
    lines, used = 0, 0.0
    for word in map(_ems, text.split()):
        if used and used + word > width + 1e-6:
            lines, used = lines + 1, 0.0
        full = max(math.ceil(word / width - 1e-6) - 1, 0)
        lines, used = lines + full, used + word - full * width + _ems(" ")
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
    for text, side, width, wraps in zip(row, grid.align, layout.widths, layout.wraps, strict=True):
        if wraps:
            style = r"\raggedleft " if side == "r" else r"\raggedright "
            # An indent tells the rest of a row's name from the next row's.
            cells.append(style + r"\hangindent=1em " * (not cells) + _escape(text, width - 1))
        elif row is grid.header and layout.stacks_header and _ems(text) > width:
            halves = r"\\".join(map(_escape, _halves(text)))
            cells.append(rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{halves}\end{{tabular}}")
        elif side == "r" and NUMBER.fullmatch(text) and "e" not in text:
            cells.append(_number(text))
        elif side == "r" and (pair := _NUMBER_PAIR.fullmatch(text)):
            cells.append(f"{_number(pair[1])} ({_number(pair[2])})")
        else:
            cells.append(_escape(text))
    return " & ".join(cells) + r" \tabularnewline"


def _number(text: str) -> str:
    return "$" + text.replace("inf", r"\infty").replace(",", "{,}").replace("%", r"\%") + "$"


def _halves(text: str) -> list[str]:
    """The text on two lines as even as its spaces allow."""
    splits = [[text[:at], text[at + 1 :]] for at, letter in enumerate(text) if letter == " "]
    return min(splits, key=lambda lines: max(map(_ems, lines)), default=[text])


def _escape(text: str, width: float = math.inf) -> str:
    """The text as typed. A word that is wider than ``width`` may break."""
    words = []
    for word in text.split(" "):
        pieces = re.split(r"(?<=[-_.:/=(\[])(?=.)", word) if _ems(word) > width else [word]
        words.append(
            r"\allowbreak{}".join(
                (r"\allowbreak{}" * (_ems(piece) > width)).join(map(spell, characters(piece)))
                for piece in pieces
            )
        )
    # TeX would join these into dashes and low quotation marks.
    return re.sub(r"([-,])(?=\1)", r"\1{}", " ".join(words))


def _ems(text: str) -> float:
    """A little more than the text's width in Computer Modern."""
    return sum(
        _CHARACTER_EMS.get(character, 0.8) + 4.4 * spell(character).count(FALLBACK)
        for character in characters(text)
    )
