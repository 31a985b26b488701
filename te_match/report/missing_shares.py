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
from te_match.matching.balance import Variable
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
    fraction: float
    may_be_low: bool


class MissingShares(NamedTuple):
    # By term; empty if nothing is known to have been missing.
    cells: dict[str, str]
    legend: str


def missing_shares(
    samples: Sequence[Sample], rows: list[Variable], incomplete: Any = None
) -> MissingShares:
    """From the data as supplied or ``incomplete``, or from what differs between imputations."""
    known = [sample.source.original for sample in samples if sample.source is not None]
    if incomplete is not None:
        n_rows = len(known[0])
        known = [Source(incomplete)]
        if len(known[0]) != n_rows:
            raise DataError(
                f"incomplete has {len(known[0]):,} rows, and the data that were matched have "
                f"{n_rows:,}. Give the same rows, as they were before imputing."
            )
    is_imputed = len(known) > 1
    nothing = MissingShares({}, _UNKNOWN if is_imputed else "")
    if not all(source.frame.index.equals(known[0].frame.index) for source in known):
        return nothing
    shares = {}
    for term in dict.fromkeys(row.term for row in rows if not row.is_score):
        if names := _columns_of(term, known):
            shares[term] = _share(names, known)
    if not any(own.fraction for own in shares.values()):
        return nothing
    cells = {term: _cell(own) for term, own in shares.items()}
    if not is_imputed:
        return MissingShares(cells, _SUPPLIED)
    if any(own.may_be_low for own in shares.values()):
        return MissingShares(cells, f"{_DIFFERING}, so {_LOWER_BOUND} marks a lower bound.")
    return MissingShares(cells, f"{_DIFFERING}.")


def _share(names: list[str], sources: list[Source]) -> _Share:
    """The share of rows in which any of these columns is missing, or differs between sources."""
    absent = np.zeros(len(sources[0]), dtype=bool)
    repeats = False
    for name in names:
        copies = [normalised(source.named(name)) for source in sources]
        absent |= np.any([missing_rows(copy, name) for copy in copies], axis=0)
        codes = pd.factorize(pd.concat(copies))[0].reshape(len(copies), -1)
        differs = np.ptp(codes, axis=0) > 0
        absent |= differs
        # If imputed values recur, all the imputations may have drawn the same for some row.
        repeats |= bool(np.isin(codes[:, differs], codes[0, ~differs]).any())
    return _Share(float(absent.mean()), repeats)


def _cell(share: _Share) -> str:
    fraction = share.fraction
    text = f"{fraction:.1%}" if fraction >= 0.0005 else f"{100 * fraction:.1g}%"
    return text + _LOWER_BOUND if share.may_be_low else text


def _columns_of(term: str, sources: list[Source]) -> list[str]:
    """The data's columns that a term is computed from."""
    names = [term]
    if not any(source.has(term) for source in sources):
        try:
            names = [name for own in parse_terms(term) for part in own for name in part.variables]
        except MatchError:  # The name of an array, or of the row that marks a term's gaps.
            return []
    return [name for name in names if all(source.has(name) for source in sources)]
