"""How results appear in statsmodels' ``summary_col`` and in maketables.

Neither offers a way in for what we need, so two of the results' answers depend on who asks. Should
those libraries change, their tables fall back to their ordinary look.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from te_match.inference.base import Findings
from te_match.report.tables import format_pvalue

STAT_LABELS = {"matched": "Matched units", "se_type": "Inference"}


def hide_from_maketables_probe() -> None:
    """It takes anything with a ``bse`` for statsmodels' own, and then never reads its hooks."""
    if _asked_by("maketables.extractors", "StatsmodelsExtractor.can_handle", depth=2):
        raise AttributeError("bse")


def model_infos(matched: int, found: Findings) -> dict[str, Callable[[Any], str]]:
    """The rows below the coefficients. A test without a standard error adds its p-value."""
    rows = {"Matched": lambda _: f"{matched:,}", "Inference": lambda _: found.name}
    if np.isnan(found.std_error) and (pvalue := format_pvalue(found)):
        rows["p-value"] = lambda _: pvalue
    return rows


def _asked_by(module: str, function: str, depth: int) -> bool:
    """Whether that function is so many calls above the caller."""
    frame: Any = sys._getframe(1)
    for _ in range(depth):
        frame = frame and frame.f_back
    is_there = frame is not None and frame.f_globals.get("__name__") == module
    return is_there and frame.f_code.co_qualname.startswith(function)
