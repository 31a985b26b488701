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
        """Turn the panel's events and candidates into a cross-section that can be matched.

        An event is a unit in the period t when it starts the treatment. A candidate is an untreated
        unit in such a period, which may serve as a match. ``stack.rows`` has the position in
        ``panel`` of each one's row for period t, and each becomes one row of the new table, indexed
        by the unit and t.

        The row's values are copied from the unit's base period (the one that changes are measured
        from, usually t - 1), so that they predate the treatment. ``columns`` are further columns by
        name, such as lagged covariates and the indicator of an event. Each has a value for each of
        ``stack.rows``, and replaces any column of the panel with the same name.
        """
        rows = stack.rows
        self._panel = panel.source
        self._event_period_rows = rows
        self._base_rows = panel.shifted(rows, panel.offset_of(1))
        # The strata within which events are matched: rows share a code if they have the same period
        # and history of treatment. `Clusters` only holds the grouping's name, codes and labels.
        self.periods = Clusters(
            panel.time_name, stack.strata, pd.RangeIndex(stack.strata.max() + 1)
        )
        labels = panel.labels(rows)
        replaced = {*columns, *labels.names}
        frame = panel.source.frame.take(self._base_rows)
        # Named levels of the user's index become columns, since the labels replace that index.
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
        """The values by stacked row. Those for the panel's rows are read in the base period."""
        if not hasattr(values, "__len__") or len(values) == len(self):
            return super().aligned(values, role)
        return self._panel.aligned(values, role).iloc[self._base_rows].set_axis(self.frame.index)

    def group_column(self, groups: Any, role: str) -> pd.Series:
        """Each stacked row's group, from a column's name or from values.

        A stacked row is a unit in the period of an event (a start of treatment). If ``groups``
        names a column of the panel, or has a value for each of the panel's rows, it is read in the
        period of the event. ``"lag(name)"`` reads that column in the earlier base period, from
        which changes are measured. Anything else is taken to be a column of the stacked rows, or a
        value for each of them. ``role`` names the argument, for messages.
        """
        if isinstance(groups, str):
            if (lagged := re.fullmatch(r"lag\((.+)\)", groups)) and self._panel.has(lagged[1]):
                return self._panel.named(lagged[1]).iloc[self._base_rows].set_axis(self.frame.index)
            is_in_panel = self._panel.has(groups)
        else:
            is_in_panel = hasattr(groups, "__len__") and len(groups) != len(self)
        if not is_in_panel:
            return super().group_column(groups, role)
        column = self._panel.group_column(groups, role)
        return column.iloc[self._event_period_rows].set_axis(self.frame.index)

    def _hold(self, frame: pd.DataFrame, columns: Mapping[str, Any]) -> None:
        """Make ``frame``, with these further columns, the source's table."""
        # These rows are already a private copy, so the snapshot that a Source takes is not needed.
        self.frame = frame.copy(deep=False)
        for name, values in columns.items():
            self.frame[name] = pd.Series(values).set_axis(frame.index)
        self.names = [str(name) for name in self.frame.columns]
