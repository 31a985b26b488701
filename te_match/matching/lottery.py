"""Tickets that break ties. Only the seed and the rows' labels enter them."""

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints


def lottery(labels: pd.Index, seed: int) -> Ints:
    """Each row's rank by a hash of the seed, its label and its turn among equal labels."""
    tickets = label_keys(labels, seed)
    if not labels.is_unique:
        turns = pd.Series(tickets).groupby(tickets, sort=False).cumcount().to_numpy(np.uint64)
        tickets = np.where(turns == 0, tickets, pd.util.hash_array(tickets + turns))
    return ranks(tickets)


def label_keys(labels: pd.Index, seed: int) -> np.ndarray:
    """Uniform 64-bit numbers, equal for equal labels."""
    keys = pd.util.hash_pandas_object(_canonical(labels), index=False).to_numpy()
    return np.asarray(pd.util.hash_array(keys ^ np.uint64(seed)))


def _canonical(labels: pd.Index) -> pd.Index:
    """The labels in a form whose bits do not depend on how they are stored."""
    if isinstance(labels, pd.MultiIndex):
        return labels.set_levels([_without_time_unit(level) for level in labels.levels])
    if labels.dtype == object:
        labels = labels.infer_objects()
        labels = labels.map(str) if labels.inferred_type.startswith("mixed") else labels
    if labels.dtype.kind == "i":
        # A negative label's bits depend on its width. A missing one takes the lowest integer.
        return pd.Index(labels.to_numpy(np.int64, na_value=np.iinfo(np.int64).min))
    return _without_time_unit(labels)


def _without_time_unit(labels: pd.Index) -> pd.Index:
    """Dates and durations as counts of nanoseconds; any other labels as they are."""
    if isinstance(labels, pd.CategoricalIndex):
        return labels.rename_categories(_without_time_unit(labels.categories))
    if labels.dtype.kind not in "mM":
        return labels
    times = (pd.DatetimeIndex if labels.dtype.kind == "M" else pd.TimedeltaIndex)(labels)
    # A date too remote for nanoseconds wraps round, to the same number from every unit.
    nanoseconds = times.asi8 * (np.timedelta64(1, times.unit) // np.timedelta64(1, "ns"))
    return pd.Index(np.where(times.isna(), times.asi8, nanoseconds))


def ranks(values: np.ndarray) -> Ints:
    """Each value's place in ascending order; equal ones stay in the order given."""
    places = np.empty(len(values), dtype=np.intp)
    places[np.argsort(values, kind="stable")] = np.arange(len(values))
    return places
