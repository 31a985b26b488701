"""Turn one column of any dtype into numbers or labels, or say why not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import listed
from te_match.data.labels import is_blank, refuse_disguised_numbers, refuse_near_duplicates
from te_match.exceptions import DataError

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_SHORT_DIGITS = 5
# What pandas' read_sas makes of a 0 in a SAS transport file: about 5.4e-79.
_SAS_ZERO = 16.0**-65


def normalised(column: pd.Series) -> pd.Series:
    """The column as numpy numbers, booleans or times, or else as a categorical or objects."""
    return _with_true_zeros(_with_plain_dtype(column))


def _with_true_zeros(column: pd.Series) -> pd.Series:
    """The column with 0 in place of 5.4e-79, which is how pandas reads a 0 from a SAS file.

    In a categorical, that level is replaced too, and merged with any true 0.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if levels.dtype == np.float64 and _SAS_ZERO in levels:
            zeros = levels.where(levels != _SAS_ZERO, 0.0).unique()
            values = _with_true_zeros(column.astype(float))
            return values.astype(pd.CategoricalDtype(zeros, column.cat.ordered))
    elif column.dtype == np.float64 and (is_zero := column.to_numpy() == _SAS_ZERO).any():
        return column.mask(is_zero, 0.0)
    return column


def _with_plain_dtype(column: pd.Series) -> pd.Series:
    """The column as numpy numbers, booleans or times if its values allow, and else as objects.

    Categoricals and times with a zone stay as they are, and periods become their start times.
    Nullable, Arrow and object columns are converted by what they hold, with NaN for a missing
    value. Complex numbers are refused.
    """
    dtype = column.dtype
    if dtype.kind == "c":
        raise DataError(f"{column.name!r} holds complex numbers. Use its real part or modulus.")
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return column
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return column
    if dtype.kind in "biuf":
        return _as_numpy(column, {"b": bool, "i": np.int64, "u": np.uint64, "f": float}[dtype.kind])
    objects = pd.Series(column.to_numpy(object, na_value=np.nan), column.index, dtype=object)
    kind = pd.api.types.infer_dtype(objects, skipna=True)
    # read_stata(convert_missing=True) puts objects for ".", ".a" and so on among the values.
    if kind.startswith("mixed") and StataMissingValue in set(map(type, objects)):
        return normalised(_without_stata_codes(objects))
    if kind.startswith("mixed") and all(_is_number(value) for value in objects):
        kind = "floating"
    if kind in _NUMBER_KINDS:
        return _as_numpy(objects, {"boolean": bool, "integer": np.int64}.get(kind, float))
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(objects, utc=True).dt.tz_localize(None)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(objects)
    return objects


def missing_rows(column: pd.Series, name: str) -> Bools:
    """Whether each row of a normalised column has no value. Blank text is missing, as in Stata.

    A normalised column is one that has been through `normalised`. A column that holds lists or
    other containers is refused, and the error calls it ``name``.
    """
    if column.dtype.kind != "O":
        values = column.to_numpy()
        return np.isnan(values) if values.dtype.kind == "f" else np.asarray(pd.isna(values))
    try:
        codes, levels = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"{name!r} holds lists or other containers, not single values.") from error
    # A missing value has the code -1, which picks the True at the end.
    return np.array([*map(is_blank, levels), True])[codes]


def refuse_infinities(columns: Mapping[str, pd.Series]) -> None:
    """Refuse columns that hold infinite values, and say how many each has."""
    floats = {name: column for name, column in columns.items() if column.dtype.kind == "f"}
    counts = [(name, int(np.isinf(column.to_numpy()).sum())) for name, column in floats.items()]
    if infinite := [(name, count) for name, count in counts if count]:
        raise DataError(
            f"Infinite values: {by_column(infinite)}. Replace them, with NaN to drop their rows."
        )


def by_column(numbers: list[tuple[str, int]]) -> str:
    """Counts by column as text, such as ``3 in 'age', 1 in 'wage'``."""
    return ", ".join(f"{number:,} in {name!r}" for name, number in numbers)


def is_labels(column: pd.Series) -> bool:
    """Whether a normalised column holds text or categories, and not numbers or times."""
    return column.dtype.kind == "O"


def first_date(column: pd.Series) -> pd.Timestamp | None:
    """The date from which `as_numbers` counts a column's days; None if it holds no dates."""
    return column.min() if column.dtype.kind == "M" else None


def as_numbers(column: pd.Series, name: str) -> Floats:
    """A column from `normalised` as float64. Text is refused; the error calls the column ``name``.

    Durations become days, and dates the days since the earliest of them.
    """
    if column.dtype.kind in "mM":
        start = first_date(column)
        elapsed = column if start is None else column - start
        return (elapsed / pd.Timedelta(days=1)).to_numpy(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = normalised(column.astype(object))
    if is_labels(column):
        refuse_disguised_numbers(column, name, offer_labels=False)
        raise DataError(
            f"{name!r} must be numeric, but holds {listed(column.unique(), 5)}. Convert it first."
        )
    return column.to_numpy(float)


def as_decimals(values: Floats) -> Floats:
    """Values widened from float32, as the decimals of at most five digits that they stand for.

    When float32 values such as 0.1, 0.2 and 0.3 are cast to float64, they are not evenly spaced, so
    distances that should tie in matching do not. The digits are counted on the largest value. The
    values are returned unchanged unless every rounded value gives the same float32 back.
    """
    largest = np.abs(values).max()
    if not 0 < largest < 10**_SHORT_DIGITS:
        return values
    n_decimals = _SHORT_DIGITS - 1 - int(np.floor(np.log10(largest)))
    rounded = values.round(n_decimals)
    return rounded if np.array_equal(rounded.astype(np.float32), values) else values


def as_codes(column: pd.Series, name: str) -> tuple[Ints, list[Any]]:
    """Each row's level number, or -1 if missing, and the levels in use, sorted if they can be.

    Labels that differ only by case, spaces or the like are refused, and the error calls the column
    ``name``.
    """
    try:
        codes, uniques = pd.factorize(column, sort=True)
    except TypeError:
        codes, uniques = pd.factorize(column)
    levels = list(uniques.tolist())
    if is_labels(column):
        refuse_near_duplicates(levels, name)
    return codes, levels


def _without_stata_codes(objects: pd.Series) -> pd.Series:
    """The column with NaN in place of Stata's missing-value objects.

    If the other values are all numbers it becomes floats: float32 where that loses nothing, as
    ``read_stata`` gives without ``convert_missing=True``.
    """
    numbers = objects.mask([isinstance(value, StataMissingValue) for value in objects])
    if not all(map(_is_number, numbers)):
        return numbers
    wide = numbers.astype(float)
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.float32)
    return narrow if narrow.astype(float).equals(wide) else wide


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str | complex | np.ndarray)


def _as_numpy(column: pd.Series, dtype: Any) -> pd.Series:
    """A nullable or object column of numbers as the numpy ``dtype``, where that can hold them.

    A column with missing values, or with integers too large for ``dtype``, becomes floats instead,
    with NaN where a value is missing. If floats would round its integers, it becomes objects.
    """
    missing = column.isna().to_numpy()
    if not missing.any():
        try:
            return pd.Series(column.to_numpy(dtype), column.index)
        except OverflowError:
            pass
    values = column.to_numpy(float, na_value=np.nan)
    # Floats would merge long identifiers, so those stay Python integers until their gaps are gone.
    if dtype is not float and np.abs(values[~missing]).max(initial=0) > 2**53:
        return pd.Series(column.to_numpy(object, na_value=np.nan), column.index, dtype=object)
    return pd.Series(values, column.index)
