"""Let maketables' ``ETable`` read results with several estimates.

It takes anything with ``params`` for a statsmodels result, before it looks for a plug-in. It then
fails on labels that are numbers, and prints ``nobs`` as a Series. So a reader of ours goes first.
"""

import sys
from typing import Any

import pandas as pd

from te_match.common.words import joined
from te_match.report.variable_labels import Labels
from te_match.results.result import fits_of

_COLUMNS = {
    "estimate": "b",
    "std_err": "se",
    "pvalue": "p",
    "ci_lower": "ci95l",
    "ci_upper": "ci95u",
}


def offer_to_maketables(kind: type) -> None:
    """It does nothing unless the user has imported maketables."""
    extractors = sys.modules.get("maketables.extractors")
    readers = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    if extractors is None or not readers or isinstance(readers[0], _Reader):
        return
    reader = type("EffectsReader", (_Reader, extractors.StatsmodelsExtractor), {"kind": kind})
    readers.insert(0, reader())


class _Reader:
    """What differs from maketables' own reader for statsmodels."""

    kind: type

    def can_handle(self, result: Any) -> bool:
        return isinstance(result, self.kind)

    def coef_table(self, result: Any) -> pd.DataFrame:
        table = result.summary_frame().rename(columns=_COLUMNS).assign(t=result.tvalues)
        fits = fits_of(result).first
        names = [fits.row_name(row, Labels()) for row in range(len(table))]
        return table.set_axis(pd.Index(names, name="Coefficient"))

    def depvar(self, result: Any) -> str:
        return joined(str(fit.study.outcome_name) for fit in fits_of(result).first.fits)

    def stat(self, result: Any, key: str) -> int | str | None:
        sizes = {fit.study.design.sample.n_units for fit in fits_of(result).first.fits}
        return {"N": sizes.pop() if len(sizes) == 1 else None, "se_type": result.cov_type}.get(key)
