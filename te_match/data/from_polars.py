"""A polars frame as pandas, the same with and without pyarrow."""

from typing import Any

import pandas as pd


def polars_to_pandas(data: Any) -> pd.DataFrame:
    """A polars frame or Series as a pandas frame, whether or not pyarrow is installed."""
    table = data.to_frame() if hasattr(data, "to_frame") else data
    try:
        frame = table.to_pandas()
    except ImportError:
        frame = pd.DataFrame({column.name: _without_pyarrow(column) for column in table})
    for column in table:
        # A gap makes integers floats, which would merge long identifiers.
        has_gaps = column.dtype.is_integer() and column.null_count()
        if has_gaps and frame[column.name].abs().max() >= 2**53:
            frame[column.name] = pd.Series(column.to_list(), dtype=object)
    return frame


def _without_pyarrow(column: Any) -> Any:
    """A polars column as pandas or numpy values, like those that pyarrow would convert it to.

    Categories keep their order and times their zone. Integers become floats if some are missing, or
    if they have 128 bits, since numpy has no such type.
    """
    dtype = column.dtype
    kind = type(dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        levels = column.drop_nulls().unique(maintain_order=True)
        return pd.Categorical(column.to_list(), levels.to_list())
    if dtype.is_nested() or kind == "Null":
        return pd.Series(column.to_list(), dtype=object)
    if kind == "Datetime" and dtype.time_zone:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() and (column.null_count() or kind.endswith("128")):
        return column.cast(float).to_numpy()
    return column.to_numpy()
