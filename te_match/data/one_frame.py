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
    """For each sample, its rows' numbers in the one frame that all the samples come from.

    The numbers show which units several results have in common. Rows are identified by their index
    labels, so a sample may come from a part of the frame. Samples whose shared labels hold
    different data are refused, and the error names those samples by their keys in ``samples``.
    """
    # Outcomes on one design share a source, which then needs no comparing.
    by_source: dict[Source, tuple[Any, Sample]] = {}
    for label, sample in samples.items():
        assert sample.source is not None
        by_source.setdefault(sample.source, (label, sample))
    # Numbering all the rows supplied pairs two subsets of one frame even if its labels repeat.
    supplied = _numbered([source.supplied.frame.index for source in by_source])
    numbers = {
        source: of_supplied[source.supplied_positions]
        for source, of_supplied in zip(by_source, supplied, strict=True)
    }
    for one, other in combinations(by_source, 2):
        label, sample = by_source[one]
        other_label, other_sample = by_source[other]
        _, rows, other_rows = np.intersect1d(numbers[one], numbers[other], return_indices=True)
        if len(rows) and (problem := _difference(sample, rows, other_sample, other_rows)):
            raise DataError(
                f"{label!r} and {other_label!r} do not come from one frame: "
                f"{problem}. Rows are known by their index labels, so keep those when you take "
                "part of a frame. To combine imputed frames, use te_match.pool."
            )
    return [
        numbers[sample.source][sample.positions] for sample in samples.values() if sample.source
    ]


def _numbered(indexes: list[pd.Index]) -> list[Ints]:
    """For each index, a number for each of its rows. A label has the same number in every index.

    If all the indexes are equal, rows are numbered by position, and labels may repeat. Otherwise a
    label that repeats within an index is an error.
    """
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
    """Words that say why two samples cannot come from one frame; empty if nothing shows that.

    ``rows`` and ``other_rows`` are the positions, in each sample's table, of the labels that both
    have. Those rows are compared in each column that both tables have and that either sample uses
    for its treatment or its matching.
    """
    assert one.source is not None and other.source is not None
    used = {
        name
        for description in (one.description, other.description)
        for name in description.conditioned_on | description.treatment_variables
    }
    shared = sorted(used & {*one.source.original.names} & {*other.source.original.names})
    for name in shared:
        ours = normalised(one.source.group_column(name, name).iloc[rows])
        theirs = normalised(other.source.group_column(name, name).iloc[other_rows])
        if not _are_equal(ours, theirs):
            return f"rows with the same label differ in {name!r}"
    return "" if shared else "they have no treatment or covariate in common"


def _are_equal(one: pd.Series, other: pd.Series) -> bool:
    """Whether two columns have the same values, and their gaps in the same rows."""
    known = one.notna().to_numpy()
    if not np.array_equal(known, other.notna().to_numpy()):
        return False
    return bool(np.array_equal(one.to_numpy()[known], other.to_numpy()[known]))
