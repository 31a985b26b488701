"""A quick stable sort of numbers within groups."""

import numpy as np

from te_match.common.arrays import Floats, Ints


def order_within_groups(values: Floats, group: Ints) -> tuple[Ints, Ints]:
    """The order of the rows by group, then by value, and then as given. No value may be NaN.

    This is ``np.lexsort((values, group))``, which takes several times as long. numpy sorts numbers
    far faster than it finds their order, so each row becomes one whole number that holds, from the
    top: its group, as many of its value's leading bits as fit, and its position. Only the rows that
    those leading bits fail to tell apart are then sorted in full.

    The second result lists the places in the order whose row has the same group and leading bits as
    the row before. They include every repeat of a value within a group.
    """
    position_bits = np.uint64(len(values).bit_length())
    group_bits = np.uint64(max(1, int(group.max()).bit_length()))
    keys = _ascending_bits(values)
    keys >>= group_bits + position_bits
    keys <<= position_bits
    keys |= group.astype(np.uint64) << (np.uint64(64) - group_bits)
    keys |= np.arange(len(values), dtype=np.uint64)
    keys.sort()
    order = (keys & ((np.uint64(1) << position_bits) - np.uint64(1))).astype(np.intp)

    keys >>= position_bits
    ties_with_next = keys[:-1] == keys[1:]
    tied = np.flatnonzero(np.r_[ties_with_next, False] | np.r_[False, ties_with_next])
    tied_values = values[order[tied]]
    if (ties_with_next[tied[:-1]] & (tied_values[:-1] > tied_values[1:])).any():
        order[tied] = order[tied[np.lexsort((tied_values, keys[tied]))]]
    return order, np.flatnonzero(ties_with_next) + 1


def _ascending_bits(values: Floats) -> np.ndarray:
    """The values' bits as unsigned whole numbers, changed so that they sort as the values do."""
    bits = (values + 0.0).view(np.int64)  # adding zero turns -0.0 into 0.0
    # The sign bit is flipped, and a negative value's other bits too, since they grow as it falls.
    bits ^= (bits >> 63) | np.iinfo(np.int64).min
    return bits.view(np.uint64)
