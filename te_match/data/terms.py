"""Evaluate a formula's factors and code its terms as design columns."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from te_match.common.arrays import Floats, Ints
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.capacity import USUAL_COPIES, check_capacity
from te_match.data.columns import (
    as_codes,
    as_numbers,
    first_date,
    is_labels,
    normalised,
    refuse_infinities,
)
from te_match.data.formula import Factor, Term
from te_match.data.labels import refuse_disguised_numbers, scale_notes
from te_match.data.sample import MAX_REPEATED_ROWS, Columns, Levels
from te_match.exceptions import DataError, FormulaError, LimitError

MAX_LEVELS = 500

_VALUES_AT_ONCE = 2**20
_NO_NAMES = patsy.EvalEnvironment([])
_R_FUNCTIONS = {name: f". Write np.{name}()." for name in ("log", "exp", "sqrt")} | {
    "factor": ". Write C().",
    "Surv": ". Leave the outcome out of the formula, and call .survival(time, event) on the model.",
}


class _Coded(NamedTuple):
    """A factor's values, as floats or as patsy's categorical."""

    values: Any
    n_columns: int
    # Whether they were dates or durations.
    in_days: bool = False
    # If they were dates, the one from which the days are counted.
    first_date: pd.Timestamp | None = None


@dataclass(frozen=True, eq=False)
class Evaluator:
    """An evaluator of a formula's expressions and terms, on complete and normalised columns."""

    columns: Mapping[str, pd.Series]
    # The caller's labels, so that a Series from outside the data lines up with the columns.
    index: pd.Index
    environment: Any
    # How many copies of a design there must be memory for.
    copies: float
    # When the columns hold repeated rows: the first copy of each, which is all that is returned.
    firsts: Ints | None = None

    @classmethod
    def on(
        cls,
        columns: Mapping[str, pd.Series],
        index: pd.Index,
        environment: Any,
        factors: Iterable[Factor],
        counts: Floats | None,
        copies: float = USUAL_COPIES,
    ) -> "Evaluator":
        """An evaluator on these columns, whose functions see each row as often as its frequency.

        A function such as ``center`` looks at the whole column, so it must see the frequency
        weights. If any of the ``factors`` (the formula's expressions) calls a function, each row is
        repeated by its entry in ``counts``, and results are later cut back to each row's first
        copy. The rows are not repeated if that would make more than `MAX_REPEATED_ROWS`. Infinite
        values are refused.

        Parameters
        ----------
        index : Index
            The rows' labels.
        environment : patsy.EvalEnvironment
            Where names that are not columns are looked up.
        copies : float
            How many copies of a design matrix there must be memory for.
        """
        refuse_infinities(columns)
        if counts is None or not any(f.calls for f in factors) or counts.sum() > MAX_REPEATED_ROWS:
            return cls(columns, index, environment, copies)
        repeats = counts.astype(np.intp)
        rows = np.repeat(np.arange(len(index)), repeats)
        columns = {name: column.iloc[rows] for name, column in columns.items()}
        return cls(columns, index.take(rows), environment, copies, np.cumsum(repeats) - repeats)

    @property
    def n_rows(self) -> int:
        return len(self.index)

    def variable(self, factor: Factor) -> pd.Series:
        """A factor that must be a single column, such as the outcome."""
        value = self._evaluate(factor)
        value = value.data if _is_marked_categorical(value) else value
        if np.ndim(value) != 1:
            raise FormulaError(f"{factor.label!r} must be a single column.")
        column = normalised(pd.Series(value))
        return column if self.firsts is None else column.iloc[self.firsts]

    def numbers(self, factor: Factor) -> Floats:
        """A factor that must be a single column of numbers; an expression's must be finite."""
        return _finite(as_numbers(self.variable(factor), factor.label), factor)

    def columns_behind(self, factor: Factor) -> dict[str, pd.Series]:
        """The columns that a factor is computed from, by name."""
        rows = slice(None) if self.firsts is None else self.firsts
        return {n: self.columns[n].iloc[rows] for n in factor.variables if n in self.columns}

    def design(self, terms: tuple[Term, ...]) -> Columns:
        """The design matrix of these terms, without an intercept."""
        design = self._design(terms)
        return design if self.firsts is None else design.take(self.firsts)

    def scale_notes(self, factors: Iterable[Factor], *designs: Columns) -> list[Note]:
        """The warnings on columns that were coded as dummies without C(), but look like scales."""
        coded = {name for design in designs for name in design.factors}
        names = sorted(coded & {factor.label for factor in factors if factor.is_lookup})
        return [note for name in names for note in scale_notes(self.columns[name], name)]

    def _design(self, terms: tuple[Term, ...]) -> Columns:
        """The design matrix of these terms on all the rows held, including any repeated ones.

        A term is a product of factors, each of which is a Python expression. Rows are repeated if
        frequency weights called for that (see `on`). Each distinct factor is evaluated once, and
        the matrix's size is checked against the free memory before it is built. Patsy builds the
        matrix if there are interactions or categories, or if a factor has several columns.
        """
        factors = dict.fromkeys(factor for term in terms for factor in term)
        coded = {factor: self._code(factor) for factor in factors}
        n_columns = sum(math.prod(coded[factor].n_columns for factor in term) for term in terms)
        n_kept = self.n_rows if self.firsts is None else len(self.firsts)
        # With repeated rows, the long matrix may be what takes the most memory.
        check_capacity(n_kept, n_columns, max(self.copies, 2 * self.n_rows / n_kept))
        values = {factor: coded[factor].values for factor in coded}
        in_days = frozenset(factor.label for factor in coded if coded[factor].in_days)
        first_dates = {f.label: c.first_date for f, c in coded.items() if c.first_date is not None}
        if any(len(term) > 1 or getattr(values[term[0]], "ndim", 0) != 1 for term in terms):
            by_patsy = _patsy_design(terms, values, self.n_rows)
            return replace(by_patsy, in_days=in_days, first_dates=first_dates)
        # Plain numeric terms need no coding, and patsy would be most of a small fit's time.
        design = np.empty((self.n_rows, len(terms)), order="F")
        for position, (factor,) in enumerate(terms):
            design[:, position] = values[factor]
        labels = tuple(factor.label for (factor,) in terms)
        return Columns(design, labels, labels, in_days=in_days, first_dates=first_dates)

    def _code(self, factor: Factor) -> _Coded:
        """A factor's values, ready for the design matrix, with their number of columns.

        A factor is one Python expression of a formula. Text, and anything in C(), becomes patsy's
        categorical. Anything else becomes floats: a matrix, as from a spline, or one column, with
        times in days.
        """
        value = self._evaluate(factor)
        if _is_marked_categorical(value):
            column = normalised(pd.Series(value.data))
            return self._categorical(column, factor, value.contrast, value.levels)
        if np.ndim(value) == 2:
            matrix = _finite(np.asarray(value, dtype=float), factor)
            return _Coded(matrix, matrix.shape[1])
        column = value if factor.is_lookup else normalised(pd.Series(value))
        if is_labels(column):
            refuse_disguised_numbers(column, factor.label)
            return self._categorical(column, factor, None, None)
        numbers = _finite(as_numbers(column, factor.label), factor)
        return _Coded(numbers, 1, in_days=column.dtype.kind in "mM", first_date=first_date(column))

    def _categorical(self, column: pd.Series, factor: Factor, contrast: Any, order: Any) -> _Coded:
        """A column as patsy's categorical with the levels that occur, and their number.

        ``contrast`` and ``order`` are the coding and the levels given to C(), or None. A column
        with missing values, or with so many levels that it may be an identifier, is refused.
        """
        if column.isna().any():
            raise DataError(
                f"{factor.label!r} is undefined in {counted(column.isna().sum(), 'row')}."
            )
        n_levels = column.nunique()
        if n_levels > MAX_LEVELS or n_levels > max(20, 0.9 * self.n_rows):
            raise LimitError(
                f"{factor.label!r} has {n_levels:,} levels in {self.n_rows:,} rows. A factor may "
                f"have up to {MAX_LEVELS}, and cannot be an identifier. Leave it out, make it "
                "numeric, or use it in exact=."
            )
        codes, levels = as_codes(column, factor.label)
        categories = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
        return _Coded(patsy.builtins.C(categories, contrast, order), n_levels)

    def _evaluate(self, factor: Factor) -> Any:
        """The value of one expression of a formula, which must have an entry for each row.

        A bare name gives its column. Anything else is run by patsy, on copies of its columns, and
        may give a Series, an array, a matrix or the result of C(). An expression that fails, or
        whose result does not line up with the rows, is refused.
        """
        if factor.is_lookup:
            return self.columns[factor.variables[0]]
        data = {
            name: _widened(self.columns[name], factor).set_axis(self.index)
            for name in factor.variables
            if name in self.columns
        }
        expression = patsy.EvalFactor(factor.code)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):
                # Stateful transforms, such as center(), first learn from passes over the data.
                for number in range(expression.memorize_passes_needed(state, self.environment)):
                    expression.memorize_chunk(state, number, data)
                    expression.memorize_finish(state, number)
                value = expression.eval(state, data)
        except Exception as error:
            # Numbers stored as text are a likely cause, and have a more helpful error.
            for name, column in data.items():
                if is_labels(column):
                    refuse_disguised_numbers(column, name)
            cause = getattr(error, "message", error)
            hint = _R_FUNCTIONS.get(factor.code.partition("(")[0], "")
            raise FormulaError(f"Cannot compute {factor.code!r}. {cause}{hint}") from error
        shape = np.shape(value.data if _is_marked_categorical(value) else value)
        if shape[:1] != (self.n_rows,):
            raise FormulaError(f"{factor.code!r} does not give one value for each row.")
        if isinstance(value, pd.Series) and not value.index.equals(self.index):
            raise FormulaError(f"{factor.code!r} does not have the data's index.")
        return value


def _patsy_design(terms: tuple[Term, ...], values: Mapping[Factor, Any], n_rows: int) -> Columns:
    """The design matrix that patsy codes for these terms, with its columns in the order written.

    ``values`` holds the value of each factor (an expression in a term), in numbers or as patsy's
    categorical. The terms are coded together with an intercept, so that each categorical drops a
    reference level. The intercept is then left out of the result.
    """
    data = {factor.label: value for factor, value in values.items()}
    patsy_terms = [patsy.Term([patsy.LookupFactor(f.label) for f in term]) for term in terms]
    nothing_missing = patsy.NAAction(NA_types=[])
    try:
        [info] = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *patsy_terms]], lambda: [data], _NO_NAMES, nothing_missing
        )
        # Patsy puts categorical terms first, but a weight matrix for the distance refers to the
        # columns in the order that the user wrote.
        term_of_column = {
            column: term.name()
            for term in patsy_terms
            for column in range(len(info.column_names))[info.term_slices[term]]
        }
        design = np.empty((n_rows, len(term_of_column)), order="F")
        # In blocks, so that patsy's own copies stay small.
        block_size = _VALUES_AT_ONCE // len(info.column_names)
        for rows in (slice(start, start + block_size) for start in range(0, n_rows, block_size)):
            block = {label: _rows_of(value, rows) for label, value in data.items()}
            [matrix] = patsy.build_design_matrices([info], block, nothing_missing)
            design[rows] = np.asarray(matrix)[:, list(term_of_column)]
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot code the covariates: {error.message}") from error
    return Columns(
        design,
        tuple(info.column_names[column] for column in term_of_column),
        tuple(term_of_column.values()),
        {
            label: Levels(value.data.codes.astype(np.intp), tuple(map(str, value.data.categories)))
            for label, value in data.items()
            if _is_marked_categorical(value)
        },
    )


def _rows_of(value: Any, rows: slice) -> Any:
    """These rows of an evaluated factor, in a form that patsy can code."""
    if not _is_marked_categorical(value):
        return value[rows]
    # Patsy takes a categorical's codes at once, but only if its levels are the design's.
    return value.data[rows] if value.levels is None else np.asarray(value.data[rows])


def _is_marked_categorical(value: Any) -> bool:
    """Whether this is what patsy's C() returns, whose class is private."""
    return hasattr(value, "contrast") and hasattr(value, "levels")


def _widened(column: pd.Series, factor: Factor) -> pd.Series:
    """A copy of a column for a formula to work on, with its numbers in 64 bits.

    The formula's code then neither overflows nor edits the data. Booleans and integers become
    floats, unless the ``factor`` (the expression to be evaluated) needs booleans, as a mask does,
    or integers, as C() does.
    """
    kind = column.dtype.kind
    if kind not in "biuf" or (kind == "b" and factor.keeps_booleans):
        return column.copy()
    if kind == "f" or not factor.keeps_integers:
        return column.astype(float)
    return column.astype(np.int64 if column.dtype.itemsize < 8 else column.dtype)


def _finite(values: Floats, factor: Factor) -> Floats:
    """The values, which are refused if an expression made any infinite or undefined."""
    if not factor.is_lookup and not np.isfinite(values).all():
        n_rows = (~np.isfinite(values)).reshape(len(values), -1).any(axis=1).sum()
        raise DataError(
            f"{factor.label!r} is infinite or undefined in {counted(n_rows, 'row')}. "
            "Change the transformation, or drop those rows first."
        )
    return values
