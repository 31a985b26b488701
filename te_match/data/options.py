"""Find the columns behind a formula's factors and behind options given by name or as values."""

import builtins
import re
from typing import Any

import numpy as np
import pandas as pd
import patsy

from te_match.data.formula import Factor, Term, lookup, parse_terms
from te_match.data.source import Source, as_table
from te_match.exceptions import FormulaError, OptionError

_STATA_FACTOR = re.compile(r"(c|i|i?b(?:\d+|n))\.(\w+)")


class RequiredColumns:
    """A collector of the columns that a model needs, each under a distinct name, on all rows.

    A column may come from the table, from its index, from the caller's namespace, or from values
    given to an option.
    """

    def __init__(self, source: Source, environment: Any) -> None:
        self.source = source
        self.environment = environment.with_outer_namespace({"np": np})
        self.columns: dict[str, pd.Series] = {}
        self.factors: list[Factor] = []
        # The columns that options gave as values, and those values by the name they came with.
        self.given_names: set[str] = set()
        self._given: dict[str, pd.Series] = {}

    def add_factor(self, factor: Factor, *, in_option: bool = False) -> None:
        """Record one expression of a formula, and collect the columns that it is computed from.

        A variable is looked for in the table, and then among the caller's arrays with a value for
        each row. With ``in_option``, for terms given to an option, the variable may also be a level
        of the index, or values that an earlier option gave. Other known names, such as constants,
        are left for the evaluation, and an unknown name is refused.
        """
        self.factors.append(factor)
        self._refuse_misspelling(factor)
        source = self.source
        namespace = self.environment.namespace
        for name in factor.variables:
            if name in self.columns:
                continue
            # Whether the name means a variable of the caller's. If the name stands alone or in C(),
            # only a column makes sense, so a leftover variable of that name is ignored.
            is_external = name in namespace and factor.code not in (name, f"C({name})")
            if name in source.names:
                self.columns[name] = source.column(name)
            elif self._has_rows(namespace.get(name)):
                self.columns[name] = source.aligned(namespace[name], repr(name))
            elif in_option and not is_external and source.has(name):
                self.columns[name] = source.named(name)
            elif in_option and not is_external and name in self._given:
                self.columns[name] = self._given[name]
            elif factor.is_lookup or not self._is_defined(name):
                raise FormulaError(source.describe_unknown(name))

    def add_option(self, value: Any, option: str) -> list[str]:
        """Collect the columns that an option names or gives as values, and return their names.

        ``value`` is what the user gave for ``option``: None, a name, an array or frame with a value
        for each row, or a list of those.
        """
        if value is None:
            return []
        added: list[str] = []
        for item in value if self.source.lists_variables(value) else [value]:
            if isinstance(item, str):
                added.append(self._add_named(item, option))
                continue
            is_pandas = isinstance(item, pd.Series | pd.DataFrame)
            for name, column in as_table(item, option).items():
                values = self.source.aligned(column if is_pandas else column.array, option)
                added.append(self._add_values(values, name, option, item))
        return list(dict.fromkeys(added))

    def add_single(self, value: Any, option: str) -> str | None:
        """Collect an option's one column, and return its name; None if it was not given."""
        names = self.add_option(value, option)
        if len(names) > 1:
            raise OptionError(f"{option} must be a single column.")
        return names[0] if names else None

    def add_groups(self, value: Any, option: str) -> str | None:
        """As `add_single`, for a column of groups, with advice if several were given."""
        if value is not None:
            self.source.refuse_several(value, option)
        return self.add_single(value, option)

    def add_terms(self, value: Any, option: str) -> tuple[Term, ...]:
        """The terms of an option, whose columns are collected too; none if ``value`` is None.

        ``value`` is a formula's right-hand side, or else names or values, each of which is a term.
        """
        if isinstance(value, str) and not self.source.has(value):
            terms = parse_terms(value)
        else:
            terms = tuple((lookup(name),) for name in self.add_option(value, option))
        if value is not None and not terms:
            raise OptionError(f"{option}={value!r} has no terms.")
        for term in terms:
            for factor in term:
                self.add_factor(factor, in_option=True)
        return terms

    def _add_named(self, name: str, option: str) -> str:
        """Collect the column or index level that an option names; return its key in ``columns``.

        Text such as "a + b" or "C(g)" is refused, with the names to write instead.
        """
        if meant := self.source.names_in(name):
            written = meant if len(meant) > 1 else meant[0]
            raise FormulaError(f"The data have no column {name!r}. Write {option}={written!r}.")
        column = self.source.named(name)
        # In a formula, the caller's variable of this name would come before a level of the index.
        if name not in self.source.original.names and name in self.environment.namespace:
            return self._add_values(column, name, option, None)
        self.columns[name] = column
        return name

    def _add_values(self, column: pd.Series, name: Any, option: str, given: Any) -> str:
        """Collect a column that an option gave as values, and return the name that it gets.

        The column keeps its own ``name`` only if a formula could mean nothing else by that name.
        Otherwise it is called "name (option)", and a column without a name is called "<option>". A
        number is added if the new name is taken too. ``given`` is the object that the user passed,
        which may itself be the caller's variable of that name.
        """
        label = f"<{option}>"
        if isinstance(name, str) and name:
            self._given.setdefault(name, column)
            namespace = self.environment.namespace
            is_shadowed = name in namespace and namespace[name] is not given
            is_free = not (is_shadowed or self._is_taken(name) or hasattr(patsy.builtins, name))
            label = name if is_free else f"{name} ({option})"
        stem = label
        number = 1
        while self._is_taken(label):
            number += 1
            label = f"{stem[:-1]} {number}{stem[-1]}"  # inside the closing bracket
        self.columns[label] = column
        self.given_names.add(label)
        return label

    def _is_taken(self, name: str) -> bool:
        return name in self.columns or self.source.has(name)

    def _is_defined(self, name: str) -> bool:
        is_builtin = hasattr(patsy.builtins, name) or hasattr(builtins, name)
        return is_builtin or name in self.environment.namespace

    def _has_rows(self, value: Any) -> bool:
        """Whether this is a one-dimensional array or list with a value for each row."""
        is_array = isinstance(value, np.ndarray | pd.Series | list) and np.ndim(value) == 1
        return is_array and self.source.is_row_count(len(value))

    def _refuse_misspelling(self, factor: Factor) -> None:
        """Refuse an expression that is valid Python, but was meant as the name of a column.

        Stata's ``i.g`` would be read as an attribute, and a name such as ``Income (k)`` as a call.
        """
        if factor.is_lookup:
            return
        names = self.source.names
        namespace = self.environment.namespace
        if stata := _STATA_FACTOR.fullmatch(factor.code):
            prefix, name = stata.groups()
            if name in names and prefix not in names and not hasattr(namespace.get(prefix), name):
                meant = name if prefix == "c" else f"C({name})"
                raise FormulaError(f"{factor.code!r} is Stata's notation. Write {meant}.")
        if not self._is_defined(first := re.split(r"\W", factor.code)[0]) and first not in names:
            for name in names:
                if name.replace(" ", "") == factor.code.replace(" ", ""):
                    raise FormulaError(f"For the column {name!r}, write Q({name!r}).")
