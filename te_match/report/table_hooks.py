"""How results appear in statsmodels' ``summary_col`` and in maketables.

Neither offers a way in for what we need, so two of the results' answers depend on who asks. Should
those libraries change, their tables fall back to their ordinary look.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from te_match.inference.base import Findings
from te_match.report.tables import format_pvalue

STAT_LABELS = {"matched": "Matched units", "se_type": "Inference"}


def hide_from_maketables_probe() -> None:
    """It takes anything with a ``bse`` for statsmodels' own, and then never reads its hooks."""
    if _asked_by("maketables.extractors", "StatsmodelsExtractor.can_handle", depth=2):
        raise AttributeError("bse")


def interval_as_asked(interval: pd.DataFrame, found: Findings) -> Any:
    """In ``summary_col`` a pure test would print "(nan)"; this puts its p-value there instead."""
    if np.isnan(found.std_error) and _asked_by(
        "statsmodels.iolib.summary2", "_col_params", depth=3
    ):
        shown = format_pvalue(found)
        text = f"p {shown[0]} {shown[1:]}" if shown.startswith("<") else f"p = {shown}"
        return _WithText(interval, text if shown else "none")
    return interval


def model_infos(matched: int, found: Findings) -> dict[str, Callable[[Any], str]]:
    return {"Matched": lambda _: f"{matched:,}", "Inference": lambda _: found.name}


def _asked_by(module: str, function: str, depth: int) -> bool:
    """Whether that function is so many calls above the caller."""
    frame: Any = sys._getframe(1)
    for _ in range(depth):
        frame = frame and frame.f_back
    is_there = frame is not None and frame.f_globals.get("__name__") == module
    return is_there and frame.f_code.co_qualname.startswith(function)


class _Verbatim(str):
    """Text that stays as it is under ``float_format % text``."""

    def __rmod__(self, _: Any) -> str:
        return str(self)


class _WithText:
    """An interval that, once stacked beside the other columns, swaps the error's for text."""

    def __init__(self, interval: pd.DataFrame, text: str) -> None:
        self.interval, self.text = interval, text

    def __array_function__(self, stack: Any, _: Any, arguments: Any, __: Any) -> pd.DataFrame:
        table = pd.DataFrame(stack([arguments[0][0], self.interval]))
        table[1] = pd.Series([_Verbatim(self.text)], dtype=object)
        return table
