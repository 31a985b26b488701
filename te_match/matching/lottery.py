"""Random priorities that break ties. Only the seed and the rows' labels enter them."""

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints


def lottery(labels: pd.Index, seed: int) -> Ints:
    """Each row's random priority: its place, from 0, in a seeded random order of the rows.

    The priorities break ties between equally near matches, and draw subsamples. The order is that
    of a hash of the seed and the row's index label, so it does not change when the rows are
    shuffled or others are dropped. Rows with the same label also hash their occurrence (first,
    second and so on), so that they get different keys.
    """
    keys = label_keys(labels, seed)
    if not labels.is_unique:
        occurrence = pd.Series(keys).groupby(keys, sort=False).cumcount().to_numpy(np.uint64)
        keys = np.where(occurrence == 0, keys, pd.util.hash_array(keys + occurrence))
    return ranks(keys)


def label_keys(labels: pd.Index, seed: int) -> np.ndarray:
    """A pseudo-random 64-bit hash of each label and the seed, equal for equal labels."""
    keys = pd.util.hash_pandas_object(_canonical(labels), index=False).to_numpy()
    return np.asarray(pd.util.hash_array(keys ^ np.uint64(seed)))


def _canonical(labels: pd.Index) -> pd.Index:
    """The index labels in a standard dtype, so that their hashes ignore how they are stored.

    pandas hashes a value's bits. So integers become int64, dates and durations become nanoseconds,
    and objects of mixed types become text.
    """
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
    """Index labels with dates and durations as counts of nanoseconds, and others as they are.

    The labels are to be hashed. Equal times then have equal bits, and so equal hashes, whether
    stored in seconds or finer units.
    """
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
