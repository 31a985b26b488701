"""A table as HTML or CSV."""

import csv
import html
import io
import unicodedata

from te_match.report.grid import INDENT, NUMBER, Grid, Table

_FORMULA_STARTS = tuple("=+-@|%\N{MINUS SIGN}")
_STYLES = {
    "l": "text-align:left;white-space:nowrap",
    "r": "text-align:right;white-space:nowrap",
    "c": "text-align:center;white-space:nowrap",
    "w": "text-align:left;overflow-wrap:anywhere;min-width:10em",
}


def as_html(table: Table) -> str:
    title = html.escape(table.title)
    lines = ['<div style="max-width:56em;overflow-x:auto">', f"<p><b>{title}</b></p>"]
    lines += map(_html_grid, table.grids)
    lines += [f"<small>{html.escape(note)}</small><br>" for note in table.notes]
    return "\n".join([*lines, "</div>"])


def as_csv(table: Table) -> str:
    rows = [[table.title]]
    rows += [row for grid in table.grids for row in (*grid.flat_rows, [])]
    rows += [[note] for note in table.notes]
    written = io.StringIO()
    csv.writer(written, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return written.getvalue()


def _html_grid(grid: Grid) -> str:
    """One grid as an HTML table, with its styles inline so that it needs no style sheet.

    Any spanners (headings over several columns) form the first row, and a rule sets off the footer.
    """
    spanners = [
        f'<th colspan="{size}" style="padding:0.15em 0.5em"><div style="text-align:center'
        f'{";border-bottom:1px solid" if title else ""}">{html.escape(title)}</div></th>'
        for title, size in grid.spanners
    ]
    rows = [spanners] if spanners else []
    for row in grid.rows:
        tag = "th" if row is grid.header else "td"
        rule = ";border-top:1px solid" if grid.starts_footer(row) else ""
        rows.append(
            [
                f'<{tag} style="padding:0.15em 0.5em;vertical-align:top;{_STYLES[side]}{rule}">'
                f"{'&emsp;' if cell.startswith(INDENT) else ''}{html.escape(cell)}</{tag}>"
                for cell, side in zip(row, grid.align, strict=True)
            ]
        )
    opening = (
        '<table class="simpletable" style="width:100%;table-layout:auto;'
        'border-collapse:collapse;border-top:1px solid;margin-bottom:0.5em">'
    )
    return "\n".join([opening, *(f"<tr>{''.join(cells)}</tr>" for cells in rows), "</table>"])


def _csv_cell(cell: str) -> str:
    """The cell's text, after a space if a spreadsheet would otherwise run it as a formula."""
    # Spreadsheets read full-width signs as plain ones, and skip what cannot be seen.
    visible = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", cell))).lstrip()
    could_run = visible.startswith(_FORMULA_STARTS) and not NUMBER.fullmatch(cell)
    return " " + cell if could_run and not cell.startswith(" ") else cell
