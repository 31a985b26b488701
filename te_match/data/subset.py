"""Find the rows that ``subset=`` selects, by a boolean mask or by index labels."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Ints
from te_match.common.checks import listed
from te_match.common.words import counted
from te_match.data.from_polars import polars_to_pandas
from te_match.exceptions import DataError, OptionError


def subset_positions(subset: Any, index: pd.Index) -> Ints:
    """The positions in ``index`` of the rows that ``data.loc[subset]`` gives, in that order.

    Booleans are a mask, and any other values are index labels.
    """
    values = _as_one_column(subset)
    if pd.api.types.infer_dtype(values.dropna().astype(object)) == "boolean":
        is_labelled = isinstance(subset, pd.Series)
        positions = np.flatnonzero(_mask_for(index, values, is_labelled))
    else:
        positions = _positions_of_labels(values, index)
    if not len(positions):
        raise DataError(f"No rows are left: subset selects none of the {len(index):,} rows.")
    return positions


def _as_one_column(subset: Any) -> pd.Series:
    """The mask or the labels as a Series. Anything but a sequence of values is refused."""
    if isinstance(subset, pd.Series):
        return subset
    if isinstance(subset, pd.Index):
        return pd.Series(subset.to_flat_index())
    if isinstance(subset, list | tuple | range):
        return pd.Series(list(subset), dtype=object)
    if np.ndim(subset) == 1:
        is_polars = type(subset).__module__.startswith("polars.")
        return polars_to_pandas(subset).iloc[:, 0] if is_polars else pd.Series(subset)
    hint = ""
    if isinstance(subset, str):
        hint = f" For a condition or a boolean column, write subset=data.eval({subset!r})."
    raise OptionError(
        "subset takes a boolean for each row, as in subset=data['age'] > 25, or a list of index "
        f"labels; got {type(subset).__name__}.{hint}"
    )


def _mask_for(index: pd.Index, mask: pd.Series, is_labelled: bool) -> Bools:
    """Whether each row is selected. A mask with labels is aligned by them, others by position."""
    if is_labelled and not mask.index.equals(index):
        if not (mask.index.is_unique and index.isin(mask.index).all()):
            raise DataError(
                f"The index of subset, with {counted(len(mask), 'label')}, does not hold each "
                f"label of the data's {len(index):,} rows exactly once. Compute the mask from "
                "these data, or pass .to_numpy() to pair rows by position."
            )
        mask = mask.iloc[mask.index.get_indexer(index)]
    if len(mask) != len(index):
        raise DataError(
            f"subset has {counted(len(mask), 'value')} for {len(index):,} rows. "
            "Give a boolean for each row."
        )
    _refuse_missing(mask)
    return mask.to_numpy(bool)


def _positions_of_labels(labels: pd.Series, index: pd.Index) -> Ints:
    """The positions of the rows with these labels. Each label must be known, and given once."""
    _refuse_missing(labels)
    if not all(map(pd.api.types.is_hashable, labels)):
        raise OptionError("subset must be one mask or one list of labels. Combine masks with &.")
    if labels.duplicated().any():
        advice = "Give each label once, or a boolean for each row."
        if len(labels) == len(index) and labels.isin([0, 1]).all():
            advice = "If 1 marks the rows to keep, make it boolean with == 1."
        repeated = labels[labels.duplicated()].unique()
        raise DataError(
            f"subset is not boolean, so it is read as index labels, and it repeats "
            f"{listed(repeated, 5)}. {advice}"
        )
    try:
        return pd.Series(np.arange(len(index)), index).loc[labels.tolist()].to_numpy(np.intp)
    except (KeyError, TypeError):
        unknown = [label for label in labels if label not in index]
        raise DataError(
            "subset is not boolean, so it is read as index labels, but the data's index lacks "
            f"{listed(unknown or labels, 5)}. For positions, write subset=data.index[positions]."
        ) from None


def _refuse_missing(subset: pd.Series) -> None:
    if n_missing := int(subset.isna().sum()):
        raise DataError(
            f"subset has {counted(n_missing, 'missing value')}. In a mask, say whether those rows "
            "are kept: .fillna(False) leaves them out, as does .fill_null(False) in polars."
        )
