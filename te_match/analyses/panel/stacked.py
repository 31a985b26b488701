"""The stacked rows as a table that the matching model can read."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from te_match.analyses.panel.layout import Panel
from te_match.common.arrays import Ints
from te_match.data.source import Source


class StackedSource(Source):
    """A row for each event and candidate, labelled by its unit and its period t.

    It holds the panel's columns as they were at t - 1, and then ``columns``.
    """

    def __init__(self, panel: Panel, rows: Ints, columns: Mapping[str, Any]) -> None:
        self._panel, self._rows = panel.source, panel.shifted(rows, -1)
        labels = panel.labels(rows)
        replaced = {*columns, *labels.names}
        frame = panel.source.frame.take(self._rows)
        levels = [name for name in frame.index.names if name not in (None, *panel.source.names)]
        frame = frame.reset_index(levels) if levels else frame
        frame = frame.loc[:, [str(name) not in replaced for name in frame.columns]]
        self._hold(frame.set_axis(labels), columns)

    def with_columns(self, columns: Mapping[str, Any]) -> "StackedSource":
        """A copy that also holds these columns."""
        wider = StackedSource.__new__(StackedSource)
        wider._panel, wider._rows = self._panel, self._rows
        wider._hold(self.frame, columns)
        return wider

    def aligned(self, values: Any, role: str) -> pd.Series:
        """Values for the panel's own rows are read at t - 1, like its columns."""
        if not hasattr(values, "__len__") or len(values) == len(self):
            return super().aligned(values, role)
        return self._panel.aligned(values, role).iloc[self._rows].set_axis(self.frame.index)

    def _hold(self, frame: pd.DataFrame, columns: Mapping[str, Any]) -> None:
        # These rows are already a private copy, so the snapshot that a Source takes is not needed.
        self.frame = frame.copy(deep=False)
        for name, values in columns.items():
            self.frame[name] = pd.Series(values).set_axis(frame.index)
        self.names = [str(name) for name in self.frame.columns]
