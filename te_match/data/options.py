"""Find the columns behind a formula's factors and behind options given by name or as values."""

import builtins
from typing import Any

import numpy as np
import pandas as pd
import patsy

from te_match.data.formula import Factor, Term, lookup, parse_terms
from te_match.data.source import Source, as_table
from te_match.exceptions import FormulaError, OptionError


class Wanted:
    """The columns that a model needs, each under a name of its own, on all the source's rows."""

    def __init__(self, source: Source, environment: Any) -> None:
        self.source = source
        self.environment = environment.with_outer_namespace({"np": np})
        self.columns: dict[str, pd.Series] = {}
        self.factors: list[Factor] = []

    def add_factor(self, factor: Factor) -> None:
        """Add its variables that have a value for each row, from the data or the caller."""
        self.factors.append(factor)
        source, namespace = self.source, self.environment.namespace
        for name in factor.variables:
            if name in self.columns:
                continue
            if name in source.names:
                self.columns[name] = source.column(name)
                continue
            value = namespace.get(name)
            is_array = isinstance(value, np.ndarray | pd.Series | list) and np.ndim(value) == 1
            if is_array and len(value) == len(source):
                self.columns[name] = source.aligned(value, repr(name))
            elif factor.is_lookup or not (
                name in namespace or hasattr(patsy.builtins, name) or hasattr(builtins, name)
            ):
                raise FormulaError(source.describe_unknown(name))

    def add_option(self, value: Any, option: str) -> list[str]:
        """Add the columns that an option names, or gives as values, and return their names."""
        source = self.source
        if value is None:
            return []
        names = [value] if isinstance(value, str) else value
        if isinstance(names, list | tuple | pd.Index) and all(isinstance(n, str) for n in names):
            is_label_per_row = len(names) == len(source) and not set(names) <= set(source.names)
            if not is_label_per_row:
                self.columns |= {name: source.column(name) for name in names}
                return list(dict.fromkeys(names))
        table = as_table(value, option)
        is_pandas = isinstance(value, pd.Series | pd.DataFrame)
        added = []
        for number, (name, column) in enumerate(table.items(), start=1):
            # Values must not pass for another column of the same name.
            if not isinstance(name, str) or name in source.names or name in self.columns:
                name = f"<{option}>" if table.shape[1] == 1 else f"<{option} {number}>"
            self.columns[name] = source.aligned(column if is_pandas else column.array, option)
            added.append(name)
        return added

    def add_single(self, value: Any, option: str) -> str | None:
        names = self.add_option(value, option)
        if len(names) > 1:
            raise OptionError(f"{option} must be a single column.")
        return names[0] if names else None

    def add_terms(self, value: Any, option: str) -> tuple[Term, ...]:
        """Add an option that is a formula's right-hand side, a list of names, or values."""
        if isinstance(value, str) and value not in self.source.names:
            terms = parse_terms(value)
        else:
            terms = tuple((lookup(name),) for name in self.add_option(value, option))
        if value is not None and not terms:
            raise OptionError(f"{option}={value!r} has no terms.")
        for term in terms:
            for factor in term:
                self.add_factor(factor)
        return terms
