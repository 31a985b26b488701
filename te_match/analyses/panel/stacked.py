"""The stacked rows as a table that the matching model can read."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from te_match.analyses.panel.events import Stack
from te_match.analyses.panel.layout import Panel
from te_match.data.sample import Clusters
from te_match.data.source import Source


class StackedSource(Source):
    """A row for each event and candidate, labelled by its unit and its period t.

    It holds the panel's columns as they were in the base period, and then ``columns``.
    """

    def __init__(self, panel: Panel, stack: Stack, columns: Mapping[str, Any]) -> None:
        rows = stack.rows
        self._panel = panel.source
        self._own_rows = rows
        self._rows = panel.shifted(rows, panel.offset_of(1))
        self.periods = Clusters(
            panel.time_name, stack.strata, pd.RangeIndex(stack.strata.max() + 1)
        )
        labels = panel.labels(rows)
        replaced = {*columns, *labels.names}
        frame = panel.source.frame.take(self._rows)
        levels = [name for name in frame.index.names if name not in (None, *panel.source.names)]
        frame = frame.reset_index(levels) if levels else frame
        frame = frame.loc[:, [str(name) not in replaced for name in frame.columns]]
        self._hold(frame.set_axis(labels), columns)

    @property
    def original(self) -> Source:
        return self._panel

    def with_columns(self, columns: Mapping[str, Any]) -> "StackedSource":
        """A copy that also holds these columns."""
        wider = copy.copy(self)
        wider._hold(self.frame, columns)
        return wider

    def aligned(self, values: Any, role: str) -> pd.Series:
        """Values for the panel's own rows are read in the base period, like its columns."""
        if not hasattr(values, "__len__") or len(values) == len(self):
            return super().aligned(values, role)
        return self._panel.aligned(values, role).iloc[self._rows].set_axis(self.frame.index)

    def group_column(self, groups: Any, role: str) -> pd.Series:
        """Groups are read in the period of the event, and ``lag(name)`` in the base period."""
        if isinstance(groups, str):
            if (lagged := re.fullmatch(r"lag\((.+)\)", groups)) and self._panel.has(lagged[1]):
                return self._panel.named(lagged[1]).iloc[self._rows].set_axis(self.frame.index)
            is_in_panel = self._panel.has(groups)
        else:
            is_in_panel = hasattr(groups, "__len__") and len(groups) != len(self)
        if not is_in_panel:
            return super().group_column(groups, role)
        column = self._panel.group_column(groups, role)
        return column.iloc[self._own_rows].set_axis(self.frame.index)

    def _hold(self, frame: pd.DataFrame, columns: Mapping[str, Any]) -> None:
        # These rows are already a private copy, so the snapshot that a Source takes is not needed.
        self.frame = frame.copy(deep=False)
        for name, values in columns.items():
            self.frame[name] = pd.Series(values).set_axis(frame.index)
        self.names = [str(name) for name in self.frame.columns]
