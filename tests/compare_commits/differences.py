"""How two records of one statement differ."""

from itertools import zip_longest

import numpy as np


def differences(before, after, tolerance=0.0, text=True):
    """A line for each difference between two of the records that `run.run` gives.

    Numbers may differ by `tolerance` times the largest finite magnitude in their array, or times
    1 if that is larger. Without `text`, prose is left out.
    """
    if before.get("error") != after.get("error"):
        return [f"{_ending(before)} -> {_ending(after)}"]
    lines = []
    for label in before | after:
        if label.startswith("text") and not text:
            continue
        if label not in before or label not in after:
            lines.append(f"{label}: only {'before' if label in before else 'after'}")
        elif change := _change(before[label], after[label], tolerance):
            lines.append(f"{label}: {change}")
    return lines


def _ending(record):
    if "error" not in record:
        return "no error"
    return f"{record['error'][0]} ({record['text of the error'][0]})"


def _change(before, after, tolerance):
    """The first difference between two lists of strings or two arrays, or None."""
    if isinstance(before, list) or isinstance(after, list):
        pairs = zip_longest(np.ravel(before).tolist(), np.ravel(after).tolist())
        return next((f"{old!r} -> {new!r}" for old, new in pairs if old != new), None)
    if before.shape != after.shape:
        return f"shape {before.shape} -> {after.shape}"
    scale = np.abs(before[np.isfinite(before)]).max(initial=1)
    differs = ~np.isclose(before, after, rtol=0, atol=tolerance * scale, equal_nan=True)
    if not differs.any():
        return None
    old = float(before[differs][0])
    new = float(after[differs][0])
    return f"{old!r} -> {new!r} ({differs.sum()} of {differs.size} differ)"
