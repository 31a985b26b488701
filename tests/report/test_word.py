"""Word files, read back."""

import io
import sys

import docx
import pytest
from docx.oxml.ns import qn

from te_match import OptionError
from te_match.report.grid import Grid
from te_match.report.render import MatchSummary
from tests.report.test_render import balance, named, summary


def written(table, **options):
    file = io.BytesIO()
    table.as_docx(file, **options)
    return docx.Document(file)


def cells(table):
    return [[cell.text for cell in row.cells] for row in table.rows]


def rules(row):
    borders = row._tr.findall(f".//{qn('w:tcBorders')}/*")
    return {border.tag.split("}")[1] for border in borders}


def test_a_table_has_a_journals_rules_and_repeats_its_header(tmp_path):
    spanners = (("", 1), ("After matching", 2))
    body = [["Age", "-1.25", "30 (-2 to inf)"], ["  Median", "1", "2"], ["Units", "3", "4"]]
    grid = Grid(["", "Treated", "Control"], body, "wrr", spanners, n_footer=1)
    MatchSummary("Title", [grid], ["A note."]).as_docx(tmp_path / "table.docx")
    document = docx.Document(str(tmp_path / "table.docx"))
    [table] = document.tables
    assert [paragraph.text for paragraph in document.paragraphs] == ["Title", "[1] A note."]
    assert cells(table)[2:] == [
        ["Age", "\u22121.25", "30 (\u22122\xa0to\xa0\u221e)"],
        ["Median", "1", "2"],
        ["Units", "3", "4"],
    ]
    assert table.rows[3].cells[0].paragraphs[0].paragraph_format.left_indent > 0
    assert [cell.grid_span for cell in table.rows[0]._tr.tc_lst] == [1, 2]
    assert list(map(rules, table.rows)) == [{"top"}, {"bottom"}, set(), set(), {"top", "bottom"}]
    repeats = [row._tr.trPr.find(qn("w:tblHeader")) is not None for row in table.rows]
    assert repeats == [True, True, False, False, False]
    # Word may refuse properties that are out of the order of ECMA-376.
    order = [element.tag.split("}")[1] for element in table._tbl.tblPr]
    assert order == ["tblW", "tblLayout", "tblCellMar", "tblLook"]


def test_it_shows_the_paper_version_with_edits_and_a_caption():
    found = summary(for_paper=True)
    found.tables[0][0][1].data = "salary"
    found.add_extra_txt("Mine")
    document = written(found, caption="Table 2. R&D")
    assert list(map(cells, document.tables)) == [
        [["Outcome:", "salary"]],
        [["method", "std err"], ["ai", "0.25"]],
    ]
    texts = [paragraph.text for paragraph in document.paragraphs if paragraph.text]
    assert texts == ["Table 2. R&D", "[1] Caveat", "[2] Mine"]


def test_names_stay_text():
    names = ["<w:b/> & </w:t>", "=A1", "-1", "年齢 ≥ 65 😀", r"$x_1$ \input", "1-2 to 3"]
    [table] = written(named(*names, "a\x00b\nc\ufffe\ud800d")).tables
    assert [row[0] for row in cells(table)] == [*names, "a b c  d"]


@pytest.mark.parametrize("number", ["-1.25", "-123,456,789,012.34"])
def test_a_table_fills_the_line_and_no_more(number):
    document = written(balance(["A name " * 30], number, n_columns=4))
    page = document.sections[0]
    widths = [column.width for column in document.tables[0].columns]
    assert min(widths) > 0
    line = page.page_width - page.left_margin - page.right_margin
    assert sum(widths) == pytest.approx(line, rel=0.002)


def test_bad_arguments_and_a_missing_package_are_explained(monkeypatch):
    with pytest.raises(OptionError, match="path must name a file"):
        summary().as_docx(None)
    with pytest.raises(OptionError, match="caption"):
        summary().as_docx(io.BytesIO(), caption=2)
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"\[word\] extra"):
        summary().as_docx(io.BytesIO())
