"""Read covariates and options from the periods before an event.

A bare name is read at t - 1, and ``lag(v, k)`` at t - k. Each becomes a column of the stacked rows,
and the terms are rewritten to name those columns.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.panel.layout import Need, Panel
from te_match.common.arrays import Ints
from te_match.data.capacity import USUAL_COPIES
from te_match.data.columns import missing_rows, normalised, refuse_infinities
from te_match.data.formula import Factor, Term, lookup, quoted, single_factor
from te_match.data.options import RequiredColumns
from te_match.data.terms import Evaluator
from te_match.exceptions import FormulaError, MatchError

_LAG_CALL = re.compile(r"(?<![\w.])lag\s*\(")
_USAGE = "Write lag(variable, k), where k is a whole number of periods, such as lag(y, 2)."


class Lags:
    """The columns that some terms and options need, and the period that each is read from.

    Add the terms and options first. `columns` then reads their values for the stacked rows (the
    events and candidates), after which `stacked` and `text` give the terms in those columns' names.
    """

    def __init__(self, panel: Panel, environment: Any) -> None:
        """Start with no columns. ``environment`` holds a formula's other names."""
        self.panel = panel
        self.required = RequiredColumns(panel.source, environment)
        # The factors that are more than a column's name.
        self._expressions: list[Factor] = []
        # For each column of the stacked rows: the panel's column, and the periods before t.
        self.origins: dict[str, tuple[str, int]] = {}
        # The factors that hold lag(), in terms of those columns.
        self._rewritten: dict[Factor, Factor] = {}
        # Those that have become columns themselves.
        self._computed: set[Factor] = set()

    def add_terms(self, terms: Iterable[Term]) -> None:
        for term in terms:
            for factor in term:
                self._add_factor(factor)

    def add_option_terms(self, value: Any, option: str) -> tuple[Term, ...]:
        """Add and return the terms of an option: a right-hand side, a list of names, or values."""
        if isinstance(value, str):
            terms = self.required.add_terms(value, option)
            self.add_terms(terms)
            return terms
        return tuple((factor,) for factor in self.add_option(value, option))

    def add_option(self, value: Any, option: str) -> list[Factor]:
        """The factors that the ``value`` of an option stands for, after adding their columns.

        A factor is one variable or expression of a formula. ``value`` is a column's name, a
        ``lag()`` of a column, values for the panel's rows, or a list of those. ``option`` is the
        option's name, for messages.
        """
        source = self.panel.source
        factors = []
        for variable in value if source.lists_variables(value) else [value]:
            if has_lag(variable) and not source.has(variable):
                factors.append(single_factor(variable, option))
            else:
                factors += map(lookup, self.required.add_option(variable, option))
        self.add_terms([tuple(factors)])
        return factors

    def needs(self) -> list[Need]:
        """The values that a row must have, taken as period t."""
        present = {
            name: ~missing_rows(normalised(self.required.columns[name]), name)
            for name, _ in self.origins.values()
        }
        origins = dict.fromkeys(self.origins.values())
        return [Need(name, present[name], self.panel.offset_of(lag)) for name, lag in origins]

    def columns(self, rows: Ints) -> dict[str, pd.Series]:
        """Every column that was added, by label, with a value for each of these rows of the panel.

        Each row is taken as the period of an event, and each column is read at its lag from that,
        with a missing value in any gap. An expression that calls ``lag()`` is also computed as a
        column of its own if it gives a single column, and is recorded in ``_computed`` so that
        `stacked` names that column. An expression that uses other rows, such as ``x.shift()``, is
        refused.
        """
        lags = {lag for _, lag in self.origins.values()}
        earlier = {lag: self.panel.shifted(rows, self.panel.offset_of(lag)) for lag in lags}
        columns = {}
        for label, (name, lag) in self.origins.items():
            column = self.required.columns[name].reset_index(drop=True)
            columns[label] = column.reindex(earlier[lag]).reset_index(drop=True)
        for factor in self._expressions:
            rewritten = self._rewritten.get(factor, factor)
            refuse_use_of_other_rows(factor, rewritten, columns, self.required.environment)
        for factor, rewritten in self._rewritten.items():
            if rewritten.is_lookup or rewritten.code.startswith("C("):
                continue
            # Computed here, a term keeps the name that the user gave it. One with several
            # columns, or with a mistake in it, is left to the model.
            with suppress(FormulaError):
                values = evaluate(rewritten, columns, len(rows), self.required.environment)
                columns[factor.code] = values
                self._computed.add(factor)
        return columns

    def stacked(self, factor: Factor) -> Factor:
        """The factor as the stacked rows know it, once `columns` has been called."""
        if factor in self._computed:
            return lookup(factor.code)
        return self._rewritten.get(factor, factor)

    def text(self, terms: Iterable[Term]) -> str:
        """These terms as a formula's right-hand side, in the names of the stacked columns."""
        return " + ".join(":".join(self.stacked(f).code for f in term) for term in terms) or "1"

    def label(self, name: Any) -> Any:
        """The model's name for a covariate that the user may have spaced differently."""
        if not has_lag(name):
            return name
        with suppress(FormulaError):
            return self.stacked(single_factor(name, "name")).label
        return name

    def _add_factor(self, factor: Factor) -> None:
        """Record in ``origins`` each column that this factor reads, with its lag.

        A factor is one variable or expression of a formula. A column that is named without
        ``lag()`` has lag 1, so it is read before the treatment starts. The time variable is the
        exception: it has lag 0, the period of the event. A factor that calls ``lag()`` is rewritten
        to name the lagged columns instead.
        """
        self.required.add_factor(factor, in_option=True)
        if not factor.is_lookup:
            self._expressions.append(factor)
        if factor.is_lookup or not has_lag(factor.code):
            for name in factor.variables:
                if name in self.required.columns:
                    lag = 0 if name == self.panel.time_name else 1
                    self.origins[name] = name, lag
            return
        tree = _Rewriter(self, factor.code).visit(ast.parse(factor.code, mode="eval").body)
        code = ast.unparse(tree)
        # I() keeps a formula from reading arithmetic, such as a - b, as its own operators.
        self._rewritten[factor] = single_factor(
            code if isinstance(tree, ast.Call) else f"I({code})", "term"
        )


class _Rewriter(ast.NodeTransformer):
    """Turns ``lag(np.log(x), 2)`` into ``np.log(Q('lag(x, 2)'))``, and registers the columns."""

    def __init__(self, lags: Lags, code: str) -> None:
        self._lags = lags
        self._code = code
        # The k of the lag(v, k) that is being visited; None outside one.
        self._lag: int | None = None

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._variable(node.id, node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """The call rewritten: ``Q('name')`` is a column, and ``lag(v, k)`` gives way to v."""
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._variable(name, node)
            case ast.Call(func=ast.Name(id="lag")):
                return self._lagged(node)
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        return ast.Call(function, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])

    def _lagged(self, call: ast.Call) -> ast.AST:
        """The syntax tree of v in a call ``lag(v, k)``, with its columns renamed to those at lag k.

        The default k is 1. A ``lag()`` inside another, or one with other arguments, is an error.
        """
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        is_plain = all(keyword.arg == "k" for keyword in call.keywords)
        if self._lag is not None or not (is_plain and call.args and len(arguments) <= 2):
            raise FormulaError(f"Cannot read {self._code!r}. {_USAGE}")
        self._lag = self._periods(arguments[1]) if len(arguments) == 2 else 1
        inner: ast.AST = self.visit(arguments[0])
        self._lag = None
        return inner

    def _periods(self, node: ast.expr) -> int:
        """The k of ``lag(v, k)``, from its syntax tree. It must be a whole number of 1 or more.

        It is evaluated in the formula's environment, so it may be one of the caller's variables.
        """
        try:
            lag = self._lags.required.environment.eval(ast.unparse(node))
        except Exception as error:
            raise FormulaError(f"Cannot read {self._code!r}. {_USAGE}") from error
        if isinstance(lag, bool) or not isinstance(lag, Integral):
            raise FormulaError(f"Cannot read {self._code!r}. {_USAGE} Each lag is a term.")
        if int(lag) < 1:
            raise FormulaError(
                f"In {self._code!r}, the lag must be 1 or more. From the period of the event on, "
                "the treatment may already have changed the variable."
            )
        return int(lag)

    def _variable(self, name: str, node: ast.AST) -> ast.AST:
        """The node that replaces a name: its lagged column inside ``lag()``, and otherwise itself.

        The nodes are those of the formula's syntax tree. A name that is not a column of the panel
        is never replaced. A name that is a column is also recorded as one to be read.
        """
        if name not in self._lags.required.columns:
            return node
        if self._lag is None:
            self._lags.add_terms([(lookup(name),)])
            return node
        label = f"lag({quoted(name)}, {self._lag})"
        self._lags.origins[label] = name, self._lag
        return ast.parse(lookup(label).code, mode="eval").body


def has_lag(text: Any) -> bool:
    return isinstance(text, str) and bool(_LAG_CALL.search(text))


def refuse_use_of_other_rows(
    given: Factor, factor: Factor, columns: Mapping[str, pd.Series], environment: Any
) -> None:
    """Refuse a term such as ``x.shift()``, which would take the wrong rows for its neighbours.

    The rows of ``columns`` are a selection from the user's frame, so their neighbours are not the
    ones that the user meant. The term is evaluated on the complete rows, forwards and backwards,
    and is refused if any row's value differs. So is any term with ``groupby``, whose groups would
    not be those of the user's frame. ``factor`` is the term in the names of ``columns``, and
    ``given`` is how the user wrote it.
    """
    inputs = pd.DataFrame(
        {name: columns[name].array for name in factor.variables if name in columns}
    )
    inputs = inputs.dropna().reset_index(drop=True)

    def values_in(rows: pd.DataFrame) -> pd.DataFrame:
        data = {name: normalised(rows[name]) for name in rows}
        evaluator = Evaluator(data, pd.RangeIndex(len(rows)), environment, USUAL_COPIES)
        try:
            values = evaluator.variable(factor).to_numpy()
        except FormulaError:
            values = evaluator.design(((factor,),)).values
        return pd.DataFrame(values, rows.index).sort_index()

    if factor.is_lookup or inputs.empty:
        return
    try:
        pd.testing.assert_frame_equal(values_in(inputs), values_in(inputs[::-1]))
    except MatchError:
        return  # the model says what is wrong with it
    except AssertionError:
        pass
    else:
        if ".groupby(" not in factor.code:
            return
    raise FormulaError(
        f"{given.code!r} takes values from other rows, and here it would not see the rows of your "
        "frame. For a covariate's earlier value, write lag(variable, k). Compute anything else as "
        "a column first."
    )


def evaluate(
    factor: Factor, columns: Mapping[str, pd.Series], n_rows: int, environment: Any
) -> pd.Series:
    """The value of a one-column factor in each of the ``n_rows`` rows of ``columns``.

    A factor is one variable or expression of a formula. The result is indexed from 0, and is
    missing wherever one of the factor's variables is missing. A variable may be infinite only if
    the factor is a condition on it, as in ``I(t >= first)``, where an infinite ``first`` means
    never treated. ``environment`` holds the names that are not columns.
    """
    inputs = {name: normalised(columns[name]) for name in factor.variables if name in columns}
    known = np.ones(n_rows, dtype=bool)
    for name, column in inputs.items():
        known &= ~missing_rows(column, name)
    index = pd.RangeIndex(n_rows)[known]
    if not known.any():
        return pd.Series(np.nan, pd.RangeIndex(n_rows))
    inputs = {name: normalised(column[known]) for name, column in inputs.items()}
    evaluator = Evaluator(inputs, index, environment, USUAL_COPIES)
    values = evaluator.variable(factor)
    if factor.is_lookup or (values.dtype.kind in "iuf" and not values.isin([0, 1]).all()):
        refuse_infinities(inputs)
    if values.dtype.kind == "f":
        evaluator.numbers(factor)  # to refuse a result that is infinite or undefined
    return values.set_axis(index).reindex(pd.RangeIndex(n_rows))
