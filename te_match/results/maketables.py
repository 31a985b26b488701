"""Let maketables' ``ETable`` read every kind of result.

It takes anything with ``params`` for a statsmodels result, before it looks for a plug-in. It then
fails on labels that are numbers, and prints ``nobs`` as a Series. So a reader of ours goes first.
"""

import sys
from collections.abc import Callable
from typing import Any

import pandas as pd

# The intervals that maketables knows, by their level in per cent.
_INTERVALS = {95: 0.05, 90: 0.1}


def offer_to_maketables(kind: type, count_observations: Callable[[Any], int | None]) -> None:
    """Put a reader for results of the class ``kind`` first in maketables' list of readers.

    ``count_observations`` gives a result's N. Nothing is done if the reader is there already, or if
    the user has not imported maketables.
    """
    extractors = sys.modules.get("maketables.extractors")
    readers = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    if extractors is None or not readers or isinstance(readers[0], _Reader):
        return
    reader = type("MatchReader", (_Reader, extractors.StatsmodelsExtractor), {})
    readers.insert(0, reader(kind, count_observations))


class _Reader:
    """What differs from maketables' own reader for statsmodels."""

    def __init__(self, kind: type, count_observations: Callable[[Any], int | None]) -> None:
        self.kind = kind
        self.count_observations = count_observations

    def can_handle(self, result: Any) -> bool:
        return isinstance(result, self.kind)

    def coef_table(self, result: Any) -> pd.DataFrame:
        """The estimates, errors, tests and intervals, under the names that maketables reads."""
        table = pd.DataFrame(
            {"b": result.params, "se": result.bse, "t": result.tvalues, "p": result.pvalues}
        )
        for level, alpha in _INTERVALS.items():
            table[[f"ci{level}l", f"ci{level}u"]] = result.conf_int(alpha).to_numpy()
        names = result.model.exog_names[: len(table)]
        return table.set_axis(pd.Index(names, name="Coefficient"))

    def stat(self, result: Any, key: str) -> Any:
        """The figure for a line beneath maketables' table, such as "N"."""
        if key == "N":
            return self.count_observations(result)
        return super().stat(result, key)  # type: ignore[misc]
