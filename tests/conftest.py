import os
import re
import shutil
import subprocess
from collections import Counter

import matplotlib
import pytest
from hypothesis import settings

from te_match.r import session

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def live_r():
    """Skip without R, unless TE_MATCH_REQUIRE_R is set."""
    try:
        session.connect()
    except ImportError as error:
        if os.environ.get("TE_MATCH_REQUIRE_R"):
            pytest.fail(f"The live R tests are required. {error}")
        pytest.skip(
            "the live R tests need R, Matching and rpy2 (`make with-r`); "
            "the comparison with R's frozen output does not"
        )


@pytest.fixture
def typeset(tmp_path):
    """Compile with booktabs alone, check that all is on the page, and count the pages."""
    if not shutil.which("pdflatex") and not os.environ.get("TE_MATCH_REQUIRE_LATEX"):
        pytest.skip("needs pdflatex")

    def run(latex, points=10, columns="onecolumn", settings=""):
        preamble = rf"\documentclass[{points}pt,{columns}]{{article}}\usepackage{{booktabs}}"
        preamble += settings + r"\begin{document}"
        (tmp_path / "table.tex").write_text(preamble + latex + r"\end{document}", "utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        log = (tmp_path / "table.log").read_text(errors="replace")
        assert done.returncode == 0, log[-2000:]
        assert not re.findall(r"(?:Overfull|Missing character|Float too large).*", log)
        return int(re.search(r"\((\d+) page", log)[1])

    return run


def pytest_terminal_summary(terminalreporter):
    """One line for each reason to skip, however many tests have it."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    for reason, count in reasons.most_common():
        terminalreporter.write_line(f"SKIPPED {count}: {reason}", yellow=True, bold=True)
