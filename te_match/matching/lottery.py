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
    if labels.dtype == object and not isinstance(labels, pd.MultiIndex):
        labels = labels.infer_objects()
        labels = labels.map(str) if labels.inferred_type.startswith("mixed") else labels
    if labels.dtype.kind == "i":
        labels = labels.astype(np.int64)  # a negative label's bits depend on its width
    keys = pd.util.hash_pandas_object(labels, index=False).to_numpy()
    return np.asarray(pd.util.hash_array(keys ^ np.uint64(seed)))


def ranks(values: np.ndarray) -> Ints:
    """Each value's place in ascending order; equal ones stay in the order given."""
    places = np.empty(len(values), dtype=np.intp)
    places[np.argsort(values, kind="stable")] = np.arange(len(values))
    return places
