"""Find numbers such as -9 or 999 that a file may use in place of a missing value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints
from te_match.common.notes import Note
from te_match.common.words import counted, joined
from te_match.data.formula import Factor
from te_match.exceptions import AssumptionWarning

# Surveys write 99, 999 and so on, count down from those for further reasons, or repeat a 7 or an 8.
_LONG_CODES = [
    *(
        code
        for ones in (10**digits // 9 for digits in range(2, 11))
        for code in (7 * ones, 8 * ones, *range(9 * ones - 3, 9 * ones + 1))
    ),
    *(99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
]
# Stata stores its missing values at the top of each type, and some readers pass them on.
_STATA_CODES = [
    *range(32741, 32768),
    *range(2147483621, 2147483648),
    *(2.0**power * (1 + number / 4096) for power in (127, 1023) for number in range(27)),
]
_CODES = np.array([*range(-9, 0), 7, 8, 9, *_LONG_CODES, *np.negative(_LONG_CODES), *_STATA_CODES])
# Real values often equal a short code. So one below each size must be in so many rows.
_LEAST_ROWS = ((10, 5), (100, 3))
# Codes must lie beyond the other values by these multiples of those values' range: the first if
# they are in one or two rows, and else the second.
_LONE_DISTANCE = 3
_REPEATED_DISTANCE = 0.5
# They must also lie this far beyond, and be this many times the nearest value. Otherwise a scale of
# -1, 0 and 1, or the years 92, 95 and 99, would seem to end in a code.
_LEAST_STEP = 4
_LEAST_RATIO = 1.5
# Below values that are never negative, codes from this one down are far enough.
_CLEARLY_NEGATIVE = -7


@dataclass(frozen=True)
class PossibleGapCodes(Note):
    """A variable's most extreme values are usual codes for a gap, and lie apart from the rest."""

    name: str
    codes: tuple[float, ...]
    n_rows: int
    # The range of the other values.
    lowest: float
    highest: float

    short_label = "possible code for a gap"
    for_paper = "Some values that were analysed as numbers may be codes for missing values."
    warning = AssumptionWarning

    @property
    def kind(self) -> object:
        return (type(self), self.name)

    @property
    def finding(self) -> str:
        meaning = "That may be a code for a missing value, but it is analysed as a number."
        if len(self.codes) > 1:
            meaning = "Those may be codes for missing values, but they are analysed as numbers."
        return (
            f"{self.name!r} holds {joined(self._written)} in {counted(self.n_rows, 'row')}, while "
            f"its other values run from {self.lowest:.6g} to {self.highest:.6g}. {meaning}"
        )

    @property
    def advice(self) -> str:
        return f"If so, recode the column with .replace([{', '.join(self._written)}], np.nan)."

    @property
    def _written(self) -> list[str]:
        return [
            f"{code:.0f}" if code % 1 == 0 and code < 1e15 else repr(code) for code in self.codes
        ]


def gap_code_notes(values: Floats, name: str) -> list[PossibleGapCodes]:
    """A warning if a variable's extreme values look like missing-value codes, such as -9 or 999.

    The extreme values must be among the usual codes, and lie far from the other values. NaN is
    ignored. There is no warning unless more than half of the rows hold other values, and at least
    two of those values are distinct. ``name`` is the variable's name, for the warning.
    """
    if np.fmin.reduce(values) not in _CODES and np.fmax.reduce(values) not in _CODES:
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    # Codes at the top must not widen the range against which those at the bottom are judged.
    without_high_codes = distinct[(distinct < 10) | ~np.isin(distinct, _CODES)]
    if not len(without_high_codes):
        return []
    # Negating the values turns the search at the bottom into one at the top.
    n_low = _n_codes_at_top(-distinct[::-1], counts[::-1], -without_high_codes[-1], sign=-1)
    n_high = _n_codes_at_top(distinct[n_low:], counts[n_low:], distinct[n_low], sign=1)
    is_code = np.ones(len(distinct), dtype=bool)
    is_code[n_low : len(distinct) - n_high] = False
    n_rows = int(counts[is_code].sum())
    others = distinct[~is_code].tolist()
    if not n_rows or 2 * n_rows >= counts.sum() or len(others) < 2:
        return []
    return [
        PossibleGapCodes(name, tuple(distinct[is_code].tolist()), n_rows, others[0], others[-1])
    ]


def outcome_code_notes(outcome: Floats, columns: Mapping[str, pd.Series]) -> tuple[Note, ...]:
    """Warnings that the ``columns`` behind an outcome hold missing-value codes, such as 999.

    The ``outcome`` is computed from those columns. A warning is kept only if some row with the code
    has an outcome beyond the range of the other rows' outcomes. So there is no warning if the
    formula has already dealt with the codes, by recoding them or by applying a threshold.
    """
    notes: list[Note] = []
    for name, column in columns.items():
        if column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(float)
        for note in gap_code_notes(values, name):
            has_code = np.isin(values, note.codes)
            others = outcome[~has_code]
            if ((outcome < others.min()) | (outcome > others.max()))[has_code].any():
                notes.append(note)
    return tuple(notes)


def covariate_code_notes(factors: Iterable[Factor], columns: Mapping[str, pd.Series]) -> list[Note]:
    """The warnings of codes for a gap, in the numeric columns that are terms as they stand."""
    names = dict.fromkeys(factor.variables[0] for factor in factors if factor.is_lookup)
    numeric = (name for name in names if columns[name].dtype.kind in "iuf")
    return [n for name in numeric for n in gap_code_notes(columns[name].to_numpy(float), name)]


def _n_codes_at_top(rising: Floats, counts: Ints, start: float, sign: int) -> int:
    """How many of a variable's highest distinct values are missing-value codes, such as 999.

    The search walks down from the highest value for as long as the values are usual codes. It finds
    the lowest such code that lies far above the next value down, and that enough rows reach. That
    code and all values above it are counted. The result is 0 if there is no such code.

    Parameters
    ----------
    rising, counts : arrays
        The distinct values in ascending order, and the number of rows with each.
    start : float
        The bottom of the real values' range, which sets the scale for "far".
    sign : {1, -1}
        -1 if the values were negated in order to search the variable's lowest values.
    """
    # Without a 9 above it, a 7 or an 8 is more often a count, such as of cylinders.
    if sign > 0 and rising[-1] < 9:
        return 0
    n_codes = 0
    for number in range(1, len(rising) - 1):
        code = rising[-number]
        # A code is far from zero, so the lowest values are codes only if they are negative.
        if code <= 0 or sign * code not in _CODES:
            break
        nearest = rising[-number - 1]
        n_rows = counts[-number:].sum()
        # Real values often equal a code of one or two digits, so such a code needs more rows.
        least_rows = next((least for limit, least in _LEAST_ROWS if code < limit), 1)
        distance = _REPEATED_DISTANCE if n_rows > 2 else _LONE_DISTANCE
        is_far = (
            code - nearest > distance * (nearest - start) > 0
            and code - nearest >= _LEAST_STEP
            and code >= _LEAST_RATIO * nearest
        )
        # A code such as -9 below values that are never negative need not be far from them.
        is_only_negative = sign < 0 and -code <= _CLEARLY_NEGATIVE and nearest <= 0 and n_rows > 2
        if n_rows >= least_rows and (is_far or is_only_negative):
            n_codes = number
    return n_codes
