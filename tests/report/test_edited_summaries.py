"""Summaries whose tables the user has replaced."""

import pytest
from statsmodels.iolib.table import SimpleTable

from tests.helpers import fit, ignores_doubts, simulated

pytestmark = ignores_doubts


def test_a_blank_table_keeps_its_headings_in_latex():
    summary = fit(simulated()).summary()
    summary.tables.append(SimpleTable([["", ""]], headers=["Checked", "Signed"]))
    [line] = [line for line in summary.as_latex().splitlines() if "Checked" in line]
    assert "Signed" in line


def test_a_frame_among_the_tables_is_refused():
    res = fit(simulated())
    summary = res.summary()
    summary.tables.append(res.summary_frame())
    with pytest.raises(TypeError, match="must be SimpleTables; got a DataFrame"):
        summary.as_latex()
