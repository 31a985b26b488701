import os
import re
import shutil
import subprocess

import pytest


@pytest.fixture
def typeset(tmp_path):
    """Compile with booktabs alone, check that all is on the page, and count the pages."""
    if not shutil.which("pdflatex") and not os.environ.get("TE_MATCH_REQUIRE_LATEX"):
        pytest.skip("needs pdflatex")

    def run(latex, points=10):
        preamble = (
            rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
        )
        (tmp_path / "table.tex").write_text(preamble + latex + r"\end{document}", "utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        log = (tmp_path / "table.log").read_text(errors="replace")
        assert done.returncode == 0, log[-2000:]
        assert not re.findall(r"(?:Overfull|Missing character).*", log)
        return int(re.search(r"\((\d+) page", log)[1])

    return run
