"""Tell whether several samples are rows of one frame, and if so, which rows."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints
from te_match.data.columns import normalised
from te_match.data.sample import Sample
from te_match.data.source import Source
from te_match.exceptions import DataError


def rows_in_one_frame(samples: Mapping[Any, Sample]) -> list[Ints]:
    """For each sample, its rows' numbers in the frame that all come from.

    Rows are known by their index labels, so a sample may come from a part of the frame.
    """
    # Outcomes on one design share a source, which then needs no comparing.
    firsts: dict[Source, tuple[Any, Sample]] = {}
    for label, sample in samples.items():
        assert sample.source is not None
        firsts.setdefault(sample.source, (label, sample))
    supplied = _numbered([source.supplied.frame.index for source in firsts])
    numbers = {
        source: of_supplied[source.supplied_positions]
        for source, of_supplied in zip(firsts, supplied, strict=True)
    }
    for one, other in combinations(firsts, 2):
        _, rows, other_rows = np.intersect1d(numbers[one], numbers[other], return_indices=True)
        if len(rows) and (
            problem := _difference(firsts[one][1], rows, firsts[other][1], other_rows)
        ):
            raise DataError(
                f"{firsts[one][0]!r} and {firsts[other][0]!r} do not come from one frame: "
                f"{problem}. Rows are known by their index labels, so keep those when you take "
                "part of a frame. To combine imputed frames, use te_match.pool."
            )
    return [
        numbers[sample.source][sample.positions] for sample in samples.values() if sample.source
    ]


def _numbered(indexes: list[pd.Index]) -> list[Ints]:
    first, *others = indexes
    if all(first.equals(other) for other in others):
        return [np.arange(len(first))] * len(indexes)
    if not all(index.is_unique for index in indexes):
        raise DataError(
            "These results come from different sets of rows, and the index repeats some labels, so "
            "their rows cannot be paired. Call reset_index() on the whole frame first."
        )
    codes = pd.factorize(first.append(others).to_flat_index(), use_na_sentinel=False)[0]
    return np.split(codes, np.cumsum([len(index) for index in indexes[:-1]]))


def _difference(one: Sample, rows: Ints, other: Sample, other_rows: Ints) -> str:
    """What shows that rows with the same labels are not the same rows, if anything does."""
    assert one.source is not None and other.source is not None
    used = {
        name
        for names in (one.description, other.description)
        for name in names.conditioned_on | names.treatment_variables
    }
    shared = sorted(used & {*one.source.original.names} & {*other.source.original.names})
    for name in shared:
        ours = normalised(one.source.group_column(name, name).iloc[rows])
        theirs = normalised(other.source.group_column(name, name).iloc[other_rows])
        if not _are_equal(ours, theirs):
            return f"rows with the same label differ in {name!r}"
    return "" if shared else "they have no treatment or covariate in common"


def _are_equal(one: pd.Series, other: pd.Series) -> bool:
    """A value that only one of them has, as when a gap was filled in, is a difference too."""
    known = one.notna().to_numpy()
    if not np.array_equal(known, other.notna().to_numpy()):
        return False
    return bool(np.array_equal(one.to_numpy()[known], other.to_numpy()[known]))
