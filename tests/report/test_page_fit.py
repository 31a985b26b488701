"""Tables stay on the page in two columns, in double spacing, and with many wide intervals."""

import pytest

from te_match.report.grid import Grid
from te_match.report.render import MatchSummary
from tests.report.test_render import balance, named
from tests.report.test_word import cells, written


def row_of(cell, n_columns, heading="A"):
    grid = Grid(
        ["", *[heading] * n_columns],
        [["Effect of the programme", *[cell] * n_columns]],
        "w" + "c" * n_columns,
    )
    return MatchSummary("Title", [grid], [])


@pytest.mark.parametrize("points", [10, 12])
def test_numbered_tables_of_any_size_fit_a_page_of_two_columns(typeset, points):
    tables = [balance([f"wave {n}" for n in range(n_rows)]) for n_rows in (3, 33, 70)]
    tables += [row_of("-1.25", n_columns) for n_columns in range(1, 8)]
    # The text after each table fails to compile unless the two columns have been restored.
    check = r"\csname if@twocolumn\endcsname Text.\else\notrestored\fi"
    typeset("".join(table.as_latex("Caption") + check for table in tables), points, "twocolumn")


def test_a_narrow_table_stays_in_its_column():
    assert row_of("-1.25", 2).as_latex("Caption").startswith(r"\begin{table}")
    assert "onecolumn" not in named(*"abcdefghij" * 6).as_latex("Caption")


def test_a_wide_and_tall_table_leaves_one_column_as_it_is(typeset):
    latex = balance([f"wave {n}" for n in range(70)]).as_latex("Caption")
    typeset(latex + r"\csname if@twocolumn\endcsname\changed\fi")


@pytest.mark.parametrize("caption", [None, "Caption"])
def test_double_spacing_does_not_stretch_a_table(typeset, caption):
    for n_rows in (30, 70):
        latex = balance([f"wave {n}" for n in range(n_rows)]).as_latex(caption)
        assert typeset(latex, 12, settings=r"\linespread{2}") == typeset(latex, 12)


def test_latex_keeps_a_minus_sign_with_its_number_when_every_column_wraps(typeset):
    latex = row_of("[-12,403 to -8,282]", 7, "Conventional").as_latex()
    assert latex.count(r"\centering {[}$-12{,}403$ to $-8{,}282${]}") == 7
    typeset(latex)


@pytest.mark.parametrize(("n_columns", "space"), [(3, "\xa0"), (7, " ")])
def test_word_breaks_an_interval_after_to_only_if_it_must(n_columns, space):
    [table] = written(row_of("[-12,403 to -8,282]", n_columns)).tables
    assert cells(table)[1][1] == f"[\u221212,403\xa0to{space}\u22128,282]"
    # In Times, a digit is half as wide as the type is high.
    size = table.rows[1].cells[1].paragraphs[0].runs[0].font.size
    assert table.columns[1].width > size / 2 * max(map(len, cells(table)[1][1].split(" ")))


def test_a_date_is_not_broken():
    table = row_of("14 Mar 2012 (270)", 6)
    assert cells(written(table).tables[0])[1][1] == "14\xa0Mar\xa02012 (270)"
    assert r"$14$ Mar $2012$\\($270$)" in table.as_latex()
