"""Inference results as plain numbers and frames."""

import numpy as np
import pandas as pd

from te_match.estimation import Estimate
from te_match.inference.base import Inference
from te_match.inference.comparison import Comparison

_NUMBERS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]


def z_value(estimate: Estimate, inference: Inference, null: float) -> float:
    with np.errstate(all="ignore"):
        return float(np.float64(estimate.value - null) / inference.std_error)


def brief_notes(inference: Inference) -> list[str]:
    return [note.brief for note in inference._notes if note.brief]


def comparison_frame(estimate: Estimate, comparison: Comparison, alpha: float) -> pd.DataFrame:
    records = []
    for label, row in comparison.rows.items():
        if isinstance(row, str):
            numbers = [estimate.value, np.nan, np.nan, np.nan, np.nan]
            target, note, detail = "", row, row
        else:
            numbers = [estimate.value, row.std_error, row.pvalue, *row.interval(alpha)]
            target, note, detail = row.target, "; ".join(brief_notes(row)), " ".join(row.notes)
        records.append([*numbers, target, label == comparison.recommended, note, detail])
    frame = pd.DataFrame(
        records,
        pd.Index(list(comparison.rows), name="method"),
        [*_NUMBERS, "target", "recommended", "note", "detail"],
    )
    frame.attrs["advice"] = comparison.advice
    return frame
