"""Tell whether several samples are rows of one frame, and if so, which rows."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints
from te_match.data.columns import normalised
from te_match.data.sample import Sample
from te_match.data.source import Source
from te_match.exceptions import DataError


class _Table(NamedTuple):
    """The table behind one or more samples, and what errors call the first of them."""

    label: Any
    source: Source
    # Each of its rows' number in the one frame.
    numbers: Ints
    # The names of its columns, and of those that the sample uses for its treatment or its matching.
    names: frozenset[str]
    used: frozenset[str]

    def values(self, name: str, rows: Ints) -> pd.Series:
        return normalised(self.source.group_column(name, name).iloc[rows])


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
    tables = []
    for source, (label, sample) in by_source.items():
        used = sample.description.conditioned_on | sample.description.treatment_variables
        tables.append(
            _Table(label, source, numbers[source], frozenset(source.original.names), used)
        )
    if len(tables) > 1:
        _require_a_common_column(tables)
        for name in sorted({name for table in tables for name in table.used}):
            _require_equal_values([table for table in tables if name in table.names], name)
    return [
        numbers[sample.source][sample.own_positions] for sample in samples.values() if sample.source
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


def _require_a_common_column(tables: list[_Table]) -> None:
    """Refuse two tables that share rows, but have no column in common that either of them uses."""
    for one, other in combinations(tables, 2):
        can_be_compared = (one.used | other.used) & one.names & other.names
        if not can_be_compared and np.isin(one.numbers, other.numbers).any():
            raise _not_one_frame(one, other, "they have no treatment or covariate in common")


def _require_equal_values(tables: list[_Table], name: str) -> None:
    """Refuse two tables that differ in a row of the column ``name``, if either of them uses it.

    Each row is compared only with the first table that has the row and uses the column. Two tables
    that agree with that one agree with each other, so the pairs need not all be compared.
    """
    n_rows = 1 + max((table.numbers.max() for table in tables), default=0)
    # For each row of the frame: that first table, or -1 for none, and the row's place in it.
    first_user = np.full(n_rows, -1)
    place = np.zeros(n_rows, dtype=np.intp)
    for number, table in reversed(list(enumerate(tables))):
        if name in table.used:
            first_user[table.numbers] = number
            place[table.numbers] = np.arange(len(table.numbers))
    for number, table in enumerate(tables):
        users = first_user[table.numbers]
        for user in sorted(set(pd.unique(users)) - {-1, number}):
            rows = np.flatnonzero(users == user)
            expected = tables[user].values(name, place[table.numbers[rows]])
            if not _are_equal(expected, table.values(name, rows)):
                one, other = (tables[each] for each in sorted([user, number]))
                raise _not_one_frame(one, other, f"rows with the same label differ in {name!r}")


def _not_one_frame(one: _Table, other: _Table, problem: str) -> DataError:
    return DataError(
        f"{one.label!r} and {other.label!r} do not come from one frame: {problem}. Rows are known "
        "by their index labels, so keep those when you take part of a frame. To combine imputed "
        "frames, use te_match.pool."
    )


def _are_equal(one: pd.Series, other: pd.Series) -> bool:
    """Whether two columns have the same values, and their gaps in the same rows."""
    known = one.notna().to_numpy()
    if not np.array_equal(known, other.notna().to_numpy()):
        return False
    return bool(np.array_equal(one.to_numpy()[known], other.to_numpy()[known]))
