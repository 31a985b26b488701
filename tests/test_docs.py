"""Run the manual's examples. With TE_MATCH_UPDATE_DOCS set, rewrite their output and figures."""

import inspect
import os
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import te_match
from te_match.inference.registry import METHODS, option_names
from tests.helpers import ignores_doubts
from tests.printed_output import disagreements
from tests.test_docstrings import RETURNED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These pages repeat other programs' analyses. Every other example must run without a warning.
OTHER_TOOLS = ("matchit-and-psmatch2.md", "r-and-stata.md")
MARKS = dict.fromkeys(OTHER_TOOLS, ignores_doubts) | {"simulation.md": pytest.mark.slow}
# A block of code, and the block of output that follows it at once, if any.
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```(?:\n\n```text\n(?P<output>.*?)```)?", re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=MARKS.get(page.name, ()))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_examples_print_what_the_page_shows(page, request, tmp_path, monkeypatch, capsys):
    updating = bool(os.environ.get("TE_MATCH_UPDATE_DOCS"))
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}

    def run(example):
        if "cross_check" in example["code"]:
            request.getfixturevalue("live_r")
        exec(example["code"], namespace)
        printed = "".join(line.rstrip() + "\n" for line in capsys.readouterr().out.splitlines())
        if example["output"] is None:
            return example[0]
        if not updating:
            assert disagreements(example["code"], example["output"], printed) == []
        return f"```python\n{example['code']}```\n\n```text\n{printed}```"

    text = EXAMPLE.sub(run, page.read_text("utf-8"))
    pyplot.close("all")
    if updating:
        page.write_text(text, "utf-8", newline="\n")
        for figure in tmp_path.glob("*.png"):
            (ROOT / "docs" / "figures" / figure.name).write_bytes(figure.read_bytes())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_reference_names_everything_public():
    names = {
        *te_match.__all__,
        *te_match.inference.__all__,
        *te_match.simulation.__all__,
        *te_match.r.__all__,
    }
    models = (te_match.MatchATET, te_match.MatchPanel)
    for owner in (*models, te_match.MatchResults, te_match.inference.Inference, *RETURNED):
        names |= {name for name in dir(owner) if not name.startswith("_")}
    for function in (te_match.MatchATET, te_match.simulation.monte_carlo):
        names |= set(inspect.signature(function).parameters) - {"unknown"}
    names |= {option for method in METHODS.values() for option in option_names(method)}
    assert names - set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8"))) == set()


def test_the_site_has_the_docstring_of_every_top_level_name_and_returned_class():
    page = (ROOT / "docs" / "docstrings.rst").read_text("utf-8")
    returned = {f"{kind.__module__}.{kind.__name__}".replace("te_match.", "~") for kind in RETURNED}
    assert {*te_match.__all__, *returned} - set(page.split()) == set()


def test_only_the_tests_of_the_manual_import_from_it():
    files = [*(ROOT / "tests").rglob("*.py"), *(ROOT / "r_validation").rglob("*.py")]
    imports_docs = re.compile(r"^\s*(from|import) docs\b", re.M)
    importers = {path.name for path in files if imports_docs.search(path.read_text("utf-8"))}
    assert importers <= {"test_replication.py"}
