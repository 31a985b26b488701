"""The share of each variable that was missing, for Table 1."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.data.columns import missing_rows, normalised
from te_match.data.formula import parse_terms
from te_match.data.sample import Sample
from te_match.data.source import Source
from te_match.exceptions import DataError, MatchError
from te_match.matching.balance_variables import Variable
from te_match.report.grid import MARKS

_SUPPLIED = "Missing is the share of all the rows supplied that lacked the variable."
_DIFFERING = (
    "Missing is the share of all rows in which the variable differs between the imputed data "
    "sets. A value that was imputed alike in all of them cannot be told from an observed one"
)
_UNKNOWN = "The share that was missing cannot be told from the imputed data sets."
# A console on Windows has the marks of footnotes, but no sign for "at least".
_LOWER_BOUND = MARKS[0]


class _Share(NamedTuple):
    """The share of rows that lacked a variable, and whether it is only a lower bound."""

    fraction: float
    may_be_low: bool


class MissingShares(NamedTuple):
    """The cells of Table 1's column "Missing", and the sentence that explains them."""

    # By term; empty if nothing is known to have been missing.
    cells: dict[str, str]
    legend: str


def missing_shares(
    samples: Sequence[Sample], rows: list[Variable], incomplete: Any = None
) -> MissingShares:
    """The share of the data's rows that lacked each term of a balance table, as text with a legend.

    With one data set, its missing values are counted. With several imputed ones, a value that
    differs between them counts as missing. There are no cells if nothing was missing, or if the
    data sets have different rows.

    Parameters
    ----------
    samples : sequence of Sample
        One for each imputed data set, or just one.
    rows : list of Variable
        The rows of the balance table.
    incomplete : DataFrame, optional
        The data before imputation. If given, its missing values are counted instead.
    """
    sources = [sample.source.original for sample in samples if sample.source is not None]
    if incomplete is not None:
        matched = sources[0]
        n_rows = len(matched)
        same_rows = all(source.frame.index.equals(matched.frame.index) for source in sources)
        sources = [Source(incomplete)]
        if matched.has_subset and same_rows and len(sources[0]) == len(matched.supplied):
            sources = [Source(sources[0].frame.take(matched.supplied_positions))]
        if len(sources[0]) != n_rows:
            raise DataError(
                f"incomplete has {len(sources[0]):,} rows, and the data that were matched have "
                f"{n_rows:,}. Give the same rows, as they were before imputing."
            )
    is_imputed = len(sources) > 1
    nothing = MissingShares({}, _UNKNOWN if is_imputed else "")
    if not all(source.frame.index.equals(sources[0].frame.index) for source in sources):
        return nothing
    shares = {}
    for term in dict.fromkeys(row.term for row in rows if not row.is_score):
        if names := _columns_of(term, sources):
            shares[term] = _share(names, sources)
    if not any(share.fraction for share in shares.values()):
        return nothing
    cells = {term: _cell(share) for term, share in shares.items()}
    if not is_imputed:
        return MissingShares(cells, _SUPPLIED)
    if any(share.may_be_low for share in shares.values()):
        return MissingShares(cells, f"{_DIFFERING}, so {_LOWER_BOUND} marks a lower bound.")
    return MissingShares(cells, f"{_DIFFERING}.")


def _share(names: list[str], sources: list[Source]) -> _Share:
    """The share of rows in which any of the named columns is missing or was imputed.

    ``sources`` holds the data, or each imputed copy of them. A value that differs between the
    copies must have been imputed. A value that was imputed alike in all the copies cannot be told
    from an observed one, so the result also says whether the share may be too low.
    """
    absent = np.zeros(len(sources[0]), dtype=bool)
    may_be_low = False
    for name in names:
        copies = [normalised(source.named(name)) for source in sources]
        absent |= np.any([missing_rows(copy, name) for copy in copies], axis=0)
        codes = pd.factorize(pd.concat(copies))[0].reshape(len(copies), -1)
        differs = np.ptp(codes, axis=0) > 0
        absent |= differs
        # If an imputed value also occurs where the copies agree, as a category would, then all
        # the imputations may have drawn the same value for some row.
        may_be_low |= bool(np.isin(codes[:, differs], codes[0, ~differs]).any())
    return _Share(float(absent.mean()), may_be_low)


def _cell(share: _Share) -> str:
    fraction = share.fraction
    text = f"{fraction:.1%}" if fraction >= 0.0005 else f"{100 * fraction:.1g}%"
    return text + _LOWER_BOUND if share.may_be_low else text


def _columns_of(term: str, sources: list[Source]) -> list[str]:
    """The names of the columns that a term is computed from, among those that every source has.

    Each source is the data, or an imputed copy of them. The list is empty if ``term`` is neither a
    column's name nor a term that can be parsed.
    """
    names = [term]
    if not any(source.has(term) for source in sources):
        try:
            names = [
                name
                for parsed in parse_terms(term)
                for factor in parsed
                for name in factor.variables
            ]
        except MatchError:  # The name of an array, or of the row that marks a term's gaps.
            return []
    return [name for name in names if all(source.has(name) for source in sources)]
