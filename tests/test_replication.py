import pandas as pd

from docs.replication.page import beside_published, update_pages
from docs.replication.studies import CELL_FIELDS, RATIOS, walsh_design


def cells_of(rows):
    return (
        pd.DataFrame(rows, columns=CELL_FIELDS)
        .astype({"row": str, "column": str})
        .assign(runs=2000)
    )


def test_exact_variances_equal_walsh_table_1():
    rows = [
        ("walsh 1", "variance", n_units, column, walsh_design(n_units, ratio).exact_variance, 0)
        for n_units in (100, 250, 500, 1000, 2000)
        for column, ratio in enumerate(RATIOS, 1)
    ]
    compared = beside_published(cells_of(rows))
    assert len(compared) == 40
    assert compared["value"].round(2).tolist() == compared["published"].tolist()


def test_the_page_flags_distant_cells_and_keeps_its_prose(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- ferman 1 -->\nstale\n<!-- end -->\nAfter\n")
    rows = [
        ("ferman 1", "ai", 5, column, 0.05 if column == 1 else 0.14, 0.008)
        for column in range(1, 9)
    ]
    update_pages([page], cells_of(rows))
    text = page.read_text("utf-8")
    assert "| ai, N1=5 | **0.050 ±0.008 (0.146)** | 0.140 ±0.008 (0.147) |" in text
    assert (text.count("**"), "stale" in text, text[:6], text[-6:]) == (
        2,
        False,
        "Before",
        "After\n",
    )
