"""Let maketables' ``ETable`` read every kind of result.

It takes anything with ``params`` for a statsmodels result, before it looks for a plug-in. It then
fails on labels that are numbers, and prints ``nobs`` as a Series. So a reader of ours goes first.
"""

import sys
from typing import Any

import pandas as pd

# The intervals that maketables knows, by their level in per cent.
_INTERVALS = {95: 0.05, 90: 0.1}


def offer_to_maketables(kind: type) -> None:
    """It does nothing unless the user has imported maketables."""
    extractors = sys.modules.get("maketables.extractors")
    readers = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    if extractors is None or not readers or isinstance(readers[0], _Reader):
        return
    reader = type("MatchReader", (_Reader, extractors.StatsmodelsExtractor), {"kind": kind})
    readers.insert(0, reader())


class _Reader:
    """What differs from maketables' own reader for statsmodels."""

    kind: type

    def can_handle(self, result: Any) -> bool:
        return isinstance(result, self.kind)

    def coef_table(self, result: Any) -> pd.DataFrame:
        table = pd.DataFrame(
            {"b": result.params, "se": result.bse, "t": result.tvalues, "p": result.pvalues}
        )
        for level, alpha in _INTERVALS.items():
            table[[f"ci{level}l", f"ci{level}u"]] = result.conf_int(alpha).to_numpy()
        names = result.model.exog_names[: len(table)]
        return table.set_axis(pd.Index(names, name="Coefficient"))

    def stat(self, result: Any, key: str) -> Any:
        if key == "N":
            return result._n_observations
        return super().stat(result, key)  # type: ignore[misc]
