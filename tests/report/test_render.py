import csv
import io
import pickle
import re
from dataclasses import dataclass

import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.table import SimpleTable

from te_match import AssumptionWarning, OptionError
from te_match.common.notes import Note
from te_match.report.grid import Grid
from te_match.report.render import MatchSummary
from tests.helpers import simulated

FORMATS = ["as_text", "as_latex", "as_html", "as_csv"]
DETAILS = Grid(None, [["Outcome:", "wage"]], "lw")
METHODS = Grid(["method", "std err", "note"], [["ai", "0.25", "ADVICE"]], "lrw")
BARE_METHODS = Grid(["method", "std err"], [["ai", "0.25"]], "lr")


@dataclass(frozen=True)
class Remark(Note):
    finding: str = ""
    advice: str = ""
    warning: type | None = None


def summary(for_paper=False):
    if not for_paper:
        return MatchSummary("Title", [DETAILS, METHODS], ["Advice", "Caveat"])
    notes = [Remark(advice="Advice"), Remark("Caveat")]
    return MatchSummary("Title", [DETAILS, METHODS], notes, paper=[DETAILS, BARE_METHODS])


def named(*names):
    return MatchSummary("Title", [Grid(None, [[name, "-1.5"] for name in names], "wr")], [])


def balance(names, number="-1.25", n_columns=3):
    header = ["", *["Treated", "Control", "Std. diff.", "Variance ratio"][:n_columns] * 2]
    body = [[name, *[number] * 2 * n_columns] for name in names]
    spanners = (("", 1), ("Before matching", n_columns), ("After matching", n_columns))
    return MatchSummary("Balance", [Grid(header, body, "w" + "rr" * n_columns, spanners)], [])


def test_added_text_is_one_note_or_a_note_for_each_item():
    found = summary()
    found.add_extra_txt("hello")
    found.add_extra_txt(["R&D", "two\nlines"])
    assert found.extra_txt == "[1] Advice\n[2] Caveat\n[3] hello\n[4] R&D\n[5] two lines"
    assert found.as_text().endswith(found.extra_txt)
    assert r"R\&D" in found.as_latex()
    assert "R&amp;D" in found._repr_html_()


@pytest.mark.parametrize("for_paper", [False, True])
@pytest.mark.parametrize("form", FORMATS)
def test_edits_show_in_every_format(form, for_paper):
    found = pickle.loads(pickle.dumps(summary(for_paper)))
    found.tables[0].title = "Heading"
    found.tables[0][0][1].data = "salary"
    found.tables[1][0][1] = "precision"
    found.tables.append(SimpleTable([[1.23456]], ["Bonus"], ["stub"], "More", data_fmts=["%.2f"]))
    found.extra_txt = found.extra_txt.replace("Caveat", "Reworded") + "\nAppended"
    found.add_extra_txt("Added")
    written = getattr(found, form)()
    in_tables = ["Heading", "salary", "precision", "Bonus", "stub", "More", "1.23"]
    for word in [*in_tables, "Reworded", "Appended", "Added"]:
        assert written.count(word) == 1, word
    for word in ["Title", "wage", "std err", "1.234", "Caveat"]:
        assert word not in written


@pytest.mark.parametrize("for_paper", [False, True])
@pytest.mark.parametrize("form", FORMATS)
def test_removed_tables_and_notes_are_gone(form, for_paper):
    found = summary(for_paper)
    del found.tables[0]
    found.extra_txt = None
    written = getattr(found, form)()
    assert "0.25" in written
    assert not any(word in written for word in ["wage", "Advice", "Caveat"])
    found.tables = []
    assert "0.25" not in getattr(found, form)()


def test_only_latex_shows_the_paper_version():
    found = summary(for_paper=True)
    found.tables[0][0][1].data = "salary"
    found.add_extra_txt("Mine")
    latex = found.as_latex()
    assert "advice" not in latex.lower()
    assert "{[}1{]} Caveat\\par\n{[}2{]} Mine" in latex
    for written in found.as_text(), found.as_html(), found.as_csv():
        assert "ADVICE" in written
        assert "Advice" in written


def test_a_paper_has_at_most_four_footnotes_and_loses_no_finding():
    remarks = [Remark(f"Remark {n}.") for n in range(3)]
    doubts = [Remark(f"Doubt {n}.", "Advice.", AssumptionWarning) for n in range(5)]
    found = MatchSummary("Title", [DETAILS], [*doubts, *remarks, *doubts])
    found.extra_txt = found.extra_txt.replace("[1] Doubt 0. Advice.\n", "")
    assert re.findall(r"\{\]\} (.*)\\par", found.as_latex()) == [
        "Remark 0. Remark 1. Remark 2.",
        "Doubt 1.",
        "Doubt 2.",
        "Doubt 3. Doubt 4.",
    ]


def test_tables_from_statsmodels_can_be_appended(typeset):
    found, ols = summary(), smf.ols("y ~ a", simulated()).fit()
    found.tables += ols.summary().tables
    assert f"{ols.params['a']:.4f}" in found.as_text()
    typeset(found.as_latex())


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("≥65 \N{GREEK SMALL LETTER ALPHA}", r"$\geq$65 $\alpha$"),
        ("Δ m² CO₂", r"$\Delta$ m\textsuperscript{2} CO\textsubscript{2}"),
        ("5 \N{MICRO SIGN}g", r"5 $\mu$g"),
        ("Łódź", r"\L{}ód\'{z}"),
        ("a--b---c", "a-{}-b-{}-{}-c"),
        ("'a' `b", r"\textquotesingle{}a\textquotesingle{} \textasciigrave{}b"),
        ('"a', r"\texttt{\char34}a"),
        ("年", r"\textcodepoint{年}{5E74}"),
    ],
)
def test_latex_keeps_what_was_typed(name, latex):
    assert latex in named(name).as_latex()


def test_any_character_compiles(typeset):
    codes = [*range(0x530), *range(0x1D00, 0x2300), *range(0x2300, 0x20000, 97), 0x1F600, 0xFE0F]
    names = ["".join(map(chr, codes[start : start + 8])) for start in range(0, len(codes), 8)]
    marked = [base + chr(mark) for base in "a_ß≥π年" for mark in range(0x300, 0x330)]
    typeset(named(*names, *marked).as_latex())


@pytest.mark.parametrize("start", [*"=+-@|%", "\t=", "\r=", "\n@", "\u200b=", "\uff1d", "\uff0b"])
def test_no_csv_cell_starts_a_formula(start):
    rows = list(csv.reader(io.StringIO(named(start + "A1", "x\r=A1").as_csv(), newline="")))
    assert rows[1][0].startswith(" ")
    assert rows[1][0].endswith(start[-1] + "A1")
    assert rows[2] == ["x =A1", "-1.5"]


def test_spanners():
    found = balance(["age"])
    assert found.as_text().splitlines()[2:7] == [
        "           Before matching                After matching",
        "     ----------------------------  ----------------------------",
        "     Treated  Control  Std. diff.  Treated  Control  Std. diff.",
        "---------------------------------------------------------------",
        "age    -1.25    -1.25       -1.25    -1.25    -1.25       -1.25",
    ]
    assert r"\multicolumn{3}{c}{After matching}" in found.as_latex()
    assert r"\cmidrule(lr){2-4}\cmidrule(l){5-7}" in found.as_latex()
    assert found.as_html().count('colspan="3"') == 2
    assert found.as_csv().splitlines()[1] == ",Before matching" * 3 + ",After matching" * 3


@pytest.mark.parametrize("number", ["-1.25", "-12,345.67", "-123,456,789,012.34"])
def test_a_tall_table_breaks_across_pages_under_its_header(typeset, number):
    names = [f"Household income before the programme, wave {n}" for n in range(70)]
    latex = balance(names, number, n_columns=4).as_latex()
    assert typeset(latex) > 1
    assert latex.count("Before matching") == latex.count(r"\begin{tabular*}")
    assert latex.count("wave") == 70


def test_latex_takes_a_caption_and_a_label(typeset, tmp_path):
    latex = summary().as_latex(caption="50% of R&D", label="tab:main_1")
    assert latex.startswith(r"\begin{table*}")
    assert r"\caption{50\% of R\&D}\label{tab:main_1}" in latex
    assert "Title" not in latex
    assert r"\caption{Title}\label{other}" in summary().as_latex(label="other")
    assert r"\label" not in summary().as_latex(caption="Alone")
    assert typeset(latex) == 1
    assert r"\newlabel{tab:main_1}{{1}" in (tmp_path / "table.aux").read_text()


@pytest.mark.parametrize("n_rows", [32, 33, 90])
def test_a_tall_table_with_a_caption_stays_on_its_pages(typeset, tmp_path, n_rows):
    latex = balance([f"wave {n}" for n in range(n_rows)]).as_latex("Tall", "tall")
    assert typeset(latex, points=12) >= n_rows / 45
    assert "Float too large" not in (tmp_path / "table.log").read_text(errors="replace")
    assert r"\newlabel{tall}{{1}" in (tmp_path / "table.aux").read_text()


@pytest.mark.parametrize("options", [{"caption": 3}, {"label": "a}b"}, {"label": ""}])
def test_a_caption_or_label_that_cannot_compile_is_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        summary().as_latex(**options)


def test_latex_drops_an_empty_column(typeset):
    spanners = (("", 1), ("Kept", 2), ("Gone", 1))
    grid = Grid(["method", "error", "p", "note"], [["ai", "", "0.5", ""]], "lrrw", spanners)
    found = MatchSummary("Title", [grid], [])
    latex = found.as_latex()
    assert r"method & p \tabularnewline" in latex
    assert r"\multicolumn{1}{c}{Kept} \tabularnewline" in latex
    assert "note" in found.as_text()
    typeset(latex)


def test_a_footer_an_indent_and_centred_columns_reach_every_format(typeset):
    body = [["Effect", "-0.25**"], ["  Interval", "(-inf to 1,200)"], ["Units", "30"]]
    found = MatchSummary("Title", [Grid(["", "Pairs"], body, "wc", n_footer=1)], [])
    assert set(found.as_text().splitlines()[-3]) == {"-"}
    assert found.as_html().count('border-top:1px solid">') == 2
    assert "&emsp;" in found.as_html()
    latex = found.as_latex()
    assert r"$-0.25$\rlap{{*}{*}}" in latex
    assert "\\quad   Interval & ($-\\infty$ to $1{,}200$) \\tabularnewline\n\\midrule" in latex
    typeset(latex)


def test_wide_cells_go_on_two_lines_before_the_type_gets_tiny(typeset):
    latex = balance(["Earnings"], "-13,743.25 (9,476.50)").as_latex()
    assert r"$-13{,}743.25$\\($9{,}476.50$)" in latex
    assert r"\tiny" not in latex
    typeset(latex)
