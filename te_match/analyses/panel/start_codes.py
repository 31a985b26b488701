"""Notice a start of 0, which R's did and Stata's csdid give to units that are never treated."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from te_match.analyses.panel.events import UNKNOWN
from te_match.analyses.panel.layout import Panel
from te_match.common.arrays import Ints
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.exceptions import AssumptionWarning


@dataclass(frozen=True)
class StartOfZero(Note):
    """The treatment is computed from a time of start, and a start of 0 makes units treated."""

    column: str
    n_units: int

    short_label = "start of 0"
    warning = AssumptionWarning
    for_paper = "Units with a start of 0 were taken as always treated, and left out."
    advice = "If 0 means never treated, as it does in did and csdid, replace it with np.inf."

    @property
    def finding(self) -> str:
        return (
            f"A start of 0 in {self.column!r} makes {counted(self.n_units, 'unit')} treated in "
            "every period, and such a unit cannot be a candidate."
        )


def start_of_zero(
    panel: Panel, treatment: Ints, columns: Mapping[str, pd.Series]
) -> StartOfZero | None:
    """The note that a start time of 0 has made some units always treated; None if it has not.

    With a treatment such as ``I(year >= first)``, a ``first`` of 0 that was meant as "never" makes
    the unit treated in every period. ``treatment`` is 0, 1 or UNKNOWN in each of the panel's rows,
    and ``columns`` are the columns that the treatment is computed from. A column counts as the
    start time if, wherever a unit switches into treatment, its value lies between the previous time
    and the time of the switch.
    """
    if panel.periods.labels.dtype.kind not in "iuf":
        return None
    times = panel.periods.labels.to_numpy(float)
    rows = panel.rows[treatment[panel.rows] != UNKNOWN]
    is_treated = treatment[rows] == 1
    # If 0 is a period and other units are never treated, it is a start like any other.
    has_never_treated = not np.isin(panel.unit[rows], panel.unit[rows[is_treated]]).all()
    if times[0] <= 0 and has_never_treated:
        return None
    is_always_treated = ~np.isin(panel.unit[rows], panel.unit[rows[~is_treated]])
    event_rows = rows[is_treated & (panel.read(treatment, rows, -1, UNKNOWN) == 0)]
    place = panel.periods.numbers.searchsorted(panel.period[event_rows])
    for name, column in columns.items():
        if name == panel.time_name or column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(float, na_value=np.nan)
        dates_events = (times[place - 1] <= values[event_rows]) & (
            values[event_rows] <= times[place]
        )
        zeros = rows[is_always_treated & (values[rows] == 0)]
        if len(event_rows) and dates_events.all() and len(zeros):
            return StartOfZero(name, len(np.unique(panel.unit[zeros])))
    return None
