"""The variables whose balance is judged: covariates, scores and the indicators of levels."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.data.columns import as_codes, as_numbers, first_date, is_labels
from te_match.data.sample import Columns, Levels
from te_match.matching.design import MatchedDesign

_MOST_EXACT_LEVELS = 100


class Variable(NamedTuple):
    """One row of a balance table: a covariate, a score, or the indicator of a factor's level."""

    name: str
    # NaN where it is missing.
    values: Floats
    # The formula's term, and for a factor's indicator its level.
    term: str
    level: str | None = None
    level_number: int = 0
    is_score: bool = False
    # Whether the values are days: of a duration, or since ``first_date`` if there is one.
    in_days: bool = False
    first_date: pd.Timestamp | None = None


def variables(design: MatchedDesign, further: Iterable[Columns] = ()) -> Iterator[Variable]:
    """Yield each variable of a balance table once.

    First come those that were matched on (covariates, scores, factors' omitted levels and the
    score's terms), then the exact variables, and then the ``further`` columns.
    """
    seen = set()
    for group in (
        matched_on(design),
        _exact_variables(design),
        *map(_columns_and_omitted_levels, further),
    ):
        for variable in group:
            key = variable.name if variable.level is None else (variable.term, variable.level)
            if key not in seen:
                seen.add(key)
                yield variable


def score_variables(design: MatchedDesign) -> dict[str, Variable]:
    """Each score as a variable, by its own name."""
    return {
        name: Variable(f"{name} score", score.values, f"{name} score", is_score=True)
        for name, score in design.geometry.scores.items()
    }


def matched_on(design: MatchedDesign) -> Iterator[Variable]:
    """Yield the covariates, the scores, factors' omitted levels, and the score's other terms."""
    sample = design.sample
    yield from _columns(sample.covariates)
    yield from score_variables(design).values()
    yield from _omitted_levels(sample.covariates)
    if sample.score_terms is not None:
        yield from (
            v
            for v in _columns_and_omitted_levels(sample.score_terms)
            if v.term not in sample.covariates.terms
        )


def _columns_and_omitted_levels(columns: Columns) -> Iterator[Variable]:
    yield from _columns(columns)
    yield from _omitted_levels(columns)


def _columns(columns: Columns) -> Iterator[Variable]:
    indicators = _indicator_names(columns)
    for name, term, values in zip(columns.names, columns.terms, columns.values.T, strict=True):
        variable = Variable(name, values, term, *indicators.get(name, (None, 0)))
        first = columns.first_dates.get(name)
        yield variable._replace(in_days=name in columns.in_days, first_date=first)


def _indicator_names(columns: Columns) -> dict[str, tuple[str, int]]:
    """The level, and its number, behind each name that patsy might give to a level's own column."""
    return {
        name: (level, number)
        for factor, levels in columns.factors.items()
        for number, level in enumerate(levels.names)
        for name in (f"{factor}[T.{level}]", f"{factor}[{level}]")
    }


def _omitted_levels(columns: Columns) -> Iterator[Variable]:
    """Yield an indicator for each level of a factor that has no column, such as the reference."""
    shown = set(columns.names)
    for factor, levels in columns.factors.items():
        for number, level in enumerate(levels.names):
            if not {f"{factor}[T.{level}]", f"{factor}[{level}]"} & shown:
                yield _indicator(factor, levels, number)


def _indicator(factor: str, levels: Levels, number: int) -> Variable:
    values = np.where(levels.codes < 0, np.nan, levels.codes == number)
    level = levels.names[number]
    return Variable(f"{factor}[T.{level}]", values, factor, level, number)


def _exact_variables(design: MatchedDesign) -> Iterator[Variable]:
    """Yield the variables that were matched exactly, as rows of a balance table.

    A numeric variable is yielded as it is. Any other variable gives an indicator for each of its
    levels, or for only the commonest if it has more than ``_MOST_EXACT_LEVELS``. A panel's period,
    which is always matched exactly, is left out.
    """
    periods = design.sample.periods
    for name in design.sample.exact:
        if periods is not None and name == periods.name:
            continue
        column = design.sample.exact_values(name)
        if not is_labels(column):
            values = as_numbers(column, name)
            in_days = column.dtype.kind in "mM"
            yield Variable(name, values, name, in_days=in_days, first_date=first_date(column))
            continue
        codes, names = as_codes(column, name)
        levels = Levels(codes, tuple(map(str, names)))
        sizes = np.bincount(codes[codes >= 0])  # a subgroup matched again may have gaps
        commonest = np.argsort(-sizes, kind="stable")[:_MOST_EXACT_LEVELS]
        yield from (_indicator(name, levels, number) for number in np.sort(commonest))
