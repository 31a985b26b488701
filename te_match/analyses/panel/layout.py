"""Which row of the data holds which unit in which period."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.periods import as_text, read_periods
from te_match.common.arrays import Bools, Ints
from te_match.common.checks import listed
from te_match.common.progress import slow_step
from te_match.common.words import counted
from te_match.data.columns import as_codes, normalised
from te_match.data.gaps import complete_rows
from te_match.data.source import Source
from te_match.exceptions import DataError, OptionError

# If a smaller share of the units' successive rows are one step apart, the step is an accident.
_LEAST_ADJACENT = 0.2


class Need(NamedTuple):
    """A value that an event or a candidate in period t must have in period t + ``offset``."""

    column: str
    # Which of the panel's rows have it.
    present: Bools
    offset: int


class Panel:
    """An index of the data's rows by unit and period, which finds a unit's earlier and later rows.

    Rows are known by their positions in the source.
    """

    @slow_step("Indexing the panel")
    def __init__(
        self, source: Source, unit: Any, time: Any, missing: str, anticipation: int
    ) -> None:
        """Index the rows of ``source``, and refuse data that are not a panel.

        Parameters
        ----------
        unit, time
            The names of the columns, or levels of the index, that identify a row.
        missing
            "drop" or "raise": what to do with a row that lacks its unit or its time.
        anticipation
            For how many periods units may react before their treatment starts. The base period,
            from which changes are measured, is moved back that far, and so is every lag.
        """
        for option, name in (("unit", unit), ("time", time)):
            if not isinstance(name, str):
                raise OptionError(
                    f"{option} must be the name of a column or of a level of the index; got "
                    f"{type(name).__name__}."
                )
        if unit == time:
            raise OptionError(f"unit and time must be different columns, but both are {unit!r}.")
        self.source = source
        self.unit_name = unit
        self.time_name = time
        self._anticipation = anticipation
        units = normalised(source.named(unit))
        times = source.named(time)
        complete = np.flatnonzero(
            complete_rows({unit: units, time: times}, len(source), missing)[0]
        )
        unit_codes, labels = as_codes(normalised(units.iloc[complete]), unit)
        time_codes, self.periods = read_periods(times.iloc[complete], time)
        self.unit_labels = pd.Index(labels, tupleize_cols=False)
        self.n_periods = int(self.periods.numbers[-1]) + 1

        # Each row's unit, place among the distinct times, and period; -1 if it lacks either.
        self.unit = np.full(len(source), -1)
        self._time = np.full(len(source), -1)
        self.period = np.full(len(source), -1)
        self.unit[complete] = unit_codes
        self._time[complete] = time_codes
        self.period[complete] = self.periods.numbers[time_codes]
        # One number for each unit and period, so that the unit's next period has the next number.
        keys = self.unit[complete] * self.n_periods + self.period[complete]
        order = np.argsort(keys)
        # The rows that have a unit and a period, sorted by both, and each row's place among those.
        self.rows = complete[order]
        self._sorted_keys = keys[order]
        self._place = np.full(len(source), -1)
        self._place[self.rows] = np.arange(len(self.rows))
        self._refuse_repeats()
        self._refuse_accidental_step()

    def offset_of(self, lag: int) -> int:
        """The period in which a lag is read, counted from the event. Lag 1 is the base period."""
        return -(lag + self._anticipation) if lag else 0

    def shifted(self, rows: Ints, offset: int) -> Ints:
        """For each of these rows, the same unit's row ``offset`` periods later; -1 if it has none.

        A row's key is unit * n_periods + period, so the row sought has the key + ``offset``. It is
        found among the sorted keys by a direct guess, and by binary search where that misses.
        """
        places = self._place[rows]
        keys = self._sorted_keys[places]
        period = keys % self.n_periods + offset
        exists = (period >= 0) & (period < self.n_periods)
        # Unless there is a gap on the way, the row is that many places further on.
        last = len(self.rows) - 1
        places = np.clip(places + offset, 0, last)
        sought_keys = keys + offset
        missed = np.flatnonzero(exists & (self._sorted_keys[places] != sought_keys))
        places[missed] = np.minimum(np.searchsorted(self._sorted_keys, sought_keys[missed]), last)
        exists[missed] = self._sorted_keys[places[missed]] == sought_keys[missed]
        return np.where(exists, self.rows[places], -1)

    def read(self, values: np.ndarray, rows: Ints, offset: int, absent: Any) -> np.ndarray:
        """``values`` for these rows' units, ``offset`` periods later; ``absent`` in a gap."""
        shifted = self.shifted(rows, offset)
        return np.where(shifted < 0, absent, values[shifted])

    def labels(self, rows: Ints) -> pd.MultiIndex:
        """The unit and the time of each of these rows, as the data give them."""
        return pd.MultiIndex(
            [self.unit_labels, self.periods.labels],
            [self.unit[rows], self._time[rows]],
            names=[self.unit_name, self.time_name],
            verify_integrity=False,
        )

    def describe(self, row: int) -> str:
        """A row's unit and time in words, for a message."""
        unit = self.unit_labels[self.unit[row]]
        time = self.periods.labels[self._time[row]]
        return f"{self.unit_name} {listed([unit])} in {self.time_name} {as_text(time)}"

    def _refuse_repeats(self) -> None:
        repeats = np.flatnonzero(np.diff(self._sorted_keys) == 0)
        if len(repeats):
            first = self.describe(self.rows[repeats[0]])
            extra = counted(len(repeats), "extra row")
            raise DataError(
                f"A panel has one row for each unit and period, but {first} has more than one "
                f"({extra} in all). Drop or combine the repeats, or check unit= and time=."
            )

    def _refuse_accidental_step(self) -> None:
        """Raise an error if no unit has two rows, or if few successive rows are one step apart.

        The step is the shortest distance between two times, so one stray time can make it far too
        short, and turn nearly every period into a gap.
        """
        # The number of steps from each row to the same unit's next.
        distances = np.diff(self._sorted_keys)[np.diff(self.unit[self.rows]) == 0]
        if not len(distances):
            raise DataError(
                f"Each value of {self.unit_name!r} has a single row, so these data are not a "
                "panel. Check unit=, or use MatchATET."
            )
        if (share := np.mean(distances == 1)) < _LEAST_ADJACENT:
            nearest = np.argmin(np.diff(self.periods.numbers))
            first, second = map(as_text, self.periods.labels[nearest : nearest + 2])
            raise DataError(
                f"The step of {self.time_name!r} cannot be told. From {first} to {second} is "
                f"{self.periods.step}, but only {share:.0%} of the units' successive rows are that "
                "close. Correct any stray times, or put all units on the same periods, as with "
                ".dt.to_period('M')."
            )
