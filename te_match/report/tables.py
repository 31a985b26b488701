"""Inference results as plain numbers, frames and text."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from te_match.estimation.estimate import Estimate
from te_match.inference.base import IGNORES_CLUSTERS, Findings, Inference
from te_match.inference.comparison import Comparison

_NUMBERS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]


def z_value(estimate: Estimate, inference: Inference) -> float:
    with np.errstate(all="ignore"):
        return float(np.float64(estimate.value - inference.null) / inference.std_error)


def brief_notes(comparison: Comparison, row: Findings) -> list[str]:
    briefs = [note.brief for note in row.remarks if note.brief]
    return list(dict.fromkeys([IGNORES_CLUSTERS] * comparison.ignores_clusters(row) + briefs))


def comparison_frame(estimate: Estimate, comparison: Comparison, alpha: float) -> pd.DataFrame:
    records = []
    for label, row in comparison.rows.items():
        if isinstance(row, Findings):
            numbers = [estimate.value, row.std_error, row.pvalue, *row.interval(alpha)]
            target, detail = row.target, " ".join(row.notes)
            note = "; ".join(brief_notes(comparison, row))
        else:
            numbers = [estimate.value, np.nan, np.nan, np.nan, np.nan]
            target, note, detail = "", str(row), str(row)
        records.append([*numbers, target, label == comparison.recommended, note, detail])
    frame = pd.DataFrame(
        records,
        pd.Index(list(comparison.rows), name="method"),
        [*_NUMBERS, "target", "recommended", "note", "detail"],
    )
    frame.attrs["advice"] = comparison.advice
    return frame


def format_pvalue(found: Findings | float) -> str:
    """As a bound if it is tiny, or if no draw was as extreme as the sample."""
    value, floor = (found.pvalue, found.pvalue_floor) if isinstance(found, Findings) else (found, 0)
    if value < 0.0005:
        return "<0.001"
    if value <= floor * (1 + 1e-9):
        return f"<{math.ceil(1000 * value - 1e-9) / 1000:.3f}"
    return "" if np.isnan(value) else f"{value:.3f}"


def number_format(scales: Iterable[float]) -> Callable[[float], str]:
    """One number of decimals for every figure, from the first of these sizes that is usable."""
    scale = next((abs(value) for value in scales if 0 < abs(value) < np.inf), 1.0)
    decimals = max(2 - math.floor(math.log10(scale)), 2 if scale >= 100 else 4)
    spec = f".{decimals}f" if decimals <= 10 and scale < 1e12 else ".4e"
    return lambda value: "" if np.isnan(value) else format(value, "z" + spec)


def bound_names(alpha: float, alternatives: set[str]) -> list[str]:
    if len(alternatives) != 1:
        return [f"[{1 - alpha:.4g}", "interval]"]
    lower = {"two-sided": alpha / 2, "greater": alpha, "less": 0}[alternatives.pop()]
    return [f"[{lower:.6g}", f"{lower + 1 - alpha:.6g}]"]


def model_infos(matched: int, found: Findings) -> dict[str, Callable[[Any], str]]:
    """The rows below the coefficients in ``summary_col``. A pure test adds its p-value."""
    rows = {"Matched": lambda _: f"{matched:,}", "Inference": lambda _: found.name}
    if np.isnan(found.std_error) and (pvalue := format_pvalue(found)):
        rows["p-value"] = lambda _: pvalue
    return rows
