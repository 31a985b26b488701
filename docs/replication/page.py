"""Write the cells into the pages, between their ``<!-- name -->`` and ``<!-- end -->``."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from docs.replication.figures import save_histograms
from docs.replication.studies import FERMAN_COLUMNS, RATIOS

PUBLISHED_RUNS = 10_000
FLAG_AT = 4

_COLUMNS = {
    "walsh": [f"{ratio:.3g}" for ratio in RATIOS],
    "ferman": [f"M={neighbors}, N0={controls}" for neighbors, controls in FERMAN_COLUMNS],
}
_CORNERS = {
    "recommended": "Design",
    "other models": "Design",
    "variants": "Model",
    "papers": "Design",
    "followups": "Interval",
    "crossed": "Data",
    "joint": "Data",
    "outcomes": "Interval",
    "other designs": "Design",
    "panels": "Panel",
    "arms": "Design",
    "permutations": "Design",
    "subgroups": "Case",
    "treatment dates": "Design",
    "yardsticks": "Case",
}
_KEYS = ["table", "panel", "row", "column"]


def update_pages(pages: Iterable[Path], cells: pd.DataFrame) -> None:
    """Rewrite the blocks that these cells cover, and leave the others."""
    blocks = _paper_blocks(cells) | _coverage_blocks(cells)
    for panel, rows in cells[cells["table"] == "de luna"].groupby("panel"):
        blocks[f"de luna {panel}"] = _grid(rows, "Design", "{value:.3f} ±{error:.3f}")
    for panel, rows in cells[cells["table"] == "methods"].groupby("panel"):
        blocks[f"methods {panel}"] = _grid(rows.assign(value=100 * rows["value"]), "Design")
    if len(variances := cells[cells["table"] == "figures"]):
        save_histograms(variances, Path(__file__).parent)

    def fill(found: re.Match[str]) -> str:
        name = found[1]
        return f"<!-- {name} -->\n{blocks[name]}\n<!-- end -->" if name in blocks else found[0]

    for page in pages:
        text = page.read_text("utf-8")
        page.write_text(
            re.sub(r"<!-- ([^>]+) -->\n.*?<!-- end -->", fill, text, flags=re.S), "utf-8"
        )


def _paper_blocks(cells: pd.DataFrame) -> dict[str, str]:
    compared = beside_published(cells)
    blocks = {name: _comparison(rows) for name, rows in compared.groupby("table")}
    if "ferman 1" in blocks and len(variants := cells[cells["table"].str.contains("/")]):
        blocks["departures"] = _departures(variants, compared)
    if {"ferman 1", "walsh 1"} <= set(blocks):
        blocks["agreement"] = _agreement(compared)
    return blocks


def _coverage_blocks(cells: pd.DataFrame) -> dict[str, str]:
    return {
        f"{table} {panel}".strip(): _grid(rows, _CORNERS[table])
        for (table, panel), rows in cells[cells["table"].isin(_CORNERS)].groupby(["table", "panel"])
    }


def beside_published(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells with a published value, and the gap in standard errors of the difference."""
    published = pd.read_csv(Path(__file__).with_name("published.csv"), dtype={"row": str})
    published = published.melt(_KEYS[:3], var_name="column", value_name="published").dropna()
    both = cells.merge(published, on=_KEYS)
    # Ferman prints the bias without its sign.
    both["value"] = both["value"].where(both["panel"] != "bias", both["value"].abs())
    is_rate = both["table"].str.startswith("ferman") & ~both["panel"].isin(["bias", "mse"])
    share = both["runs"] / PUBLISHED_RUNS
    # A pooled rate, so that a cell with no rejections still has an error.
    pooled = ((both["value"] * share + both["published"]) / (1 + share)).where(is_rate)
    error = both["error"].where(~is_rate, np.sqrt(pooled * (1 - pooled) / both["runs"]))
    rounding = np.where(is_rate, 0.0005, 0.005)
    gap = np.maximum((both["value"] - both["published"]).abs() - rounding, 0)
    with np.errstate(all="ignore"):
        distance = np.where(gap > 1e-12, gap / (error * np.sqrt(1 + share)), 0)
    return both.assign(distance=distance, decimals=np.where(is_rate, 3, 2))


def _comparison(rows: pd.DataFrame) -> str:
    def cell(row: pd.Series) -> str:
        form = f".{row['decimals']}f"
        error = f" ±{row['error']:{form}}" if row["error"] else ""
        text = f"{row['value']:{form}}{error} ({row['published']:{form}})"
        return f"**{text}**" if row["distance"] > FLAG_AT else text

    paper = rows["table"].iloc[0].split()[0]
    label = rows["row"] if paper == "walsh" else rows["panel"] + ", N1=" + rows["row"]
    panels = list(dict.fromkeys(rows["panel"]))
    rows = rows.assign(text=rows.apply(cell, axis=1), label=label)
    rows = rows.sort_values("panel", key=lambda names: names.map(panels.index), kind="stable")
    table = rows.pivot(index="label", columns="column", values="text").loc[rows["label"].unique()]
    return _markdown(table.set_axis(_COLUMNS[paper], axis=1), "")


def _departures(variants: pd.DataFrame, compared: pd.DataFrame) -> str:
    parts = variants["table"].str.split("/", expand=True)
    rows = variants.assign(table=parts[0].array, variant=parts[1].array)
    rows = rows.merge(compared, on=_KEYS, suffixes=("", "_library"))
    columns = [_COLUMNS["ferman"][int(column) - 1] for column in rows["column"]]
    table = pd.DataFrame(
        {
            "Cell": "Table "
            + rows["table"].str[-1]
            + ", "
            + rows["panel"]
            + ", N1="
            + rows["row"]
            + ", "
            + columns,
            "Library": rows["value_library"].map("{:.3f}".format),
            "With the variant": rows["value"].map("{:.3f} ±".format)
            + rows["error"].map("{:.3f}".format),
            "Published": rows["published"].map("{:.3f}".format),
        }
    )
    return _markdown(table.set_axis(rows["variant"]), "Variant")


def _grid(rows: pd.DataFrame, corner: str, form: str = "{value:.1f}") -> str:
    def cell(row: pd.Series) -> str:
        if row["column"].endswith(("±", "RMSE", "length")) and np.isfinite(row["value"]):
            return f"{row['value']:,.0f}" if row["value"] >= 100 else f"{row['value']:#.3g}"
        return "" if np.isnan(row["value"]) else form.format(**row).removesuffix(" ±0.000")

    table = rows.assign(text=rows.apply(cell, axis=1)).pivot(
        index="row", columns="column", values="text"
    )
    table = table.loc[rows["row"].unique(), rows["column"].unique()]
    if rows["panel"].iloc[0].startswith("acic"):  # these samples are given, not drawn
        return _markdown(table, "")
    return _markdown(table, f"{corner} ({rows['runs'].iloc[0]:,} runs)")


def _agreement(compared: pd.DataFrame) -> str:
    tables = compared.groupby(compared["table"].str.title())
    summary = pd.DataFrame(
        {
            "Runs": tables["runs"].first(),
            "Cells": tables.size(),
            "Within 2 standard errors": tables["distance"].agg(lambda gaps: (gaps <= 2).sum()),
            f"More than {FLAG_AT} off": tables["distance"].agg(lambda gaps: (gaps > FLAG_AT).sum()),
        }
    )
    return _markdown(summary.apply(lambda column: column.map("{:,}".format)), "Table")


def _markdown(table: pd.DataFrame, corner: str) -> str:
    lines = [[corner, *table.columns], ["---", *["--:"] * table.shape[1]]]
    lines += [[label, *row.fillna("")] for label, row in table.iterrows()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
