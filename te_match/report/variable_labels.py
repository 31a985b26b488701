"""What tables and figures call a variable, and which of a factor's levels they show."""

import ast
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Any

import numpy as np

from te_match.common.notes import Note
from te_match.common.statements import raise_warnings
from te_match.data.formula import bare_name
from te_match.exceptions import MatchWarning, OptionError
from te_match.matching.balance import Variable

# How alike a key and a name must be to suggest a slip: one wrong letter in four just qualifies.
_LEAST_LIKENESS = 0.75


@dataclass(frozen=True)
class MisspeltLabel(Note):
    """A key of the user's labels names nothing, but is close to a name that has no label."""

    key: str
    nearest: str

    warning = MatchWarning

    @property
    def finding(self) -> str:
        return f"labels has the key {self.key!r}, which names nothing here."

    @property
    def advice(self) -> str:
        return f"Did you mean {self.nearest!r}?"


class Labels:
    """The user's ``labels``. A key is a name in formula notation, or as a table prints it."""

    def __init__(self, given: Any = None) -> None:
        if not isinstance(given, Mapping | None):
            raise OptionError("labels must be a dict from names to the text to show.")
        self._texts = {str(key): str(text) for key, text in (given or {}).items()}

    def of(self, variable: Variable) -> str:
        """The user's label for a variable or its factor, or else a name without notation."""
        if (own := self.own(variable)) is not None:
            return own
        return self._within(variable.name) if variable.level is None else self._keys(variable)[0]

    def own(self, variable: Variable) -> str | None:
        """The label given to this very row, and not to its factor."""
        return self._first(self._keys(variable))

    def of_factor(self, term: str) -> str:
        """The user's label for a term or for the variables in it, or else its bare name."""
        found = self._first([term, bare_name(term)])
        return self._within(bare_name(term)) if found is None else found

    def shown_rows(self, rows: list[Variable]) -> list[int]:
        """The positions of the rows to show, with a factor's levels together and in their order.

        One level of two says everything, so the first is left out unless only it has a label.
        """
        by_term = defaultdict(list)
        for position, row in enumerate(rows):
            by_term[row.is_score, row.term].append(position)
        shown = []
        for key in sorted(by_term, key=lambda key: key[0]):
            own = sorted(by_term[key], key=lambda position: rows[position].level_number)
            if len(own) == 2 and all(rows[position].level is not None for position in own):
                own = [p for p in own if self.own(rows[p]) is not None][-1:] or own[-1:]
            shown += own
        return shown

    def warn_of_slips(self, rows: Iterable[Variable], columns: Collection[str]) -> None:
        """Warn of each unused key that is close to a name without a label.

        One dictionary may serve many tables, so other unused keys pass in silence, as do the
        names of the data's ``columns``.
        """
        known = set(columns)
        unlabelled = []
        for row in rows:
            factor = [] if row.level is None else [bare_name(row.term), row.term]
            for keys in (self._keys(row), factor):
                known.update(keys)
                unlabelled += keys if self._first(keys) is None else []
        used = set(map(_unspaced, known))
        notes = []
        for key in self._texts:
            if _unspaced(key) in used or bare_name(key) in known or not unlabelled:
                continue
            likeness = {name: _likeness(key, name) for name in unlabelled}
            if likeness[nearest := max(likeness, key=likeness.__getitem__)] >= _LEAST_LIKENESS:
                notes.append(MisspeltLabel(key, nearest))
        raise_warnings(notes)

    def _within(self, term: str) -> str:
        """A term such as ``np.log(creat)`` with its variables' labels, as in "log(Creatinine)"."""
        if not self._texts:
            return term
        try:
            call = ast.parse(term, mode="eval").body
        except (SyntaxError, ValueError):
            return term
        if not isinstance(call, ast.Call):
            return term
        names = [n for argument in call.args for n in ast.walk(argument) if isinstance(n, ast.Name)]
        labelled = [name for name in names if name.id in self._texts]
        if not labelled:
            return term
        for name in labelled:
            name.id = self._texts[name.id]
        if isinstance(call.func, ast.Attribute) and ast.unparse(call.func.value) in ("np", "numpy"):
            call.func = ast.Name(call.func.attr)
        return ast.unparse(call.args[0] if ast.unparse(call.func) == "I" else call)

    def _keys(self, variable: Variable) -> list[str]:
        """Every name for the row, beginning with the one that is printed."""
        if variable.level is None:
            return [variable.name]
        term = variable.term
        level = variable.level
        factors = (self.of_factor(term), bare_name(term), term)
        return [*(f"{name}: {level}" for name in factors), variable.name, f"{term}[{level}]"]

    def _first(self, keys: list[str]) -> str | None:
        # Patsy respaces a term, so that I(age**2) is printed as I(age ** 2).
        unspaced = {_unspaced(key): text for key, text in self._texts.items()}
        found = [self._texts.get(key) for key in keys] + [unspaced.get(_unspaced(k)) for k in keys]
        return next((text for text in found if text is not None), None)


def level_row(name: str, level: Any) -> Variable:
    """A level as if it were a factor's row, so that it takes labels in the same way."""
    return Variable(f"{name}[T.{level}]", np.empty(0), name, str(level))


def _unspaced(name: str) -> str:
    """Without the spaces beside signs and brackets."""
    return re.sub(r" *([^\w ]) *", r"\1", name)


def _likeness(key: str, name: str) -> float:
    key = key.casefold()
    name = name.casefold()
    if key != name and re.sub(r"\d", "", key) == re.sub(r"\d", "", name):
        return 0.0  # another wave or year of the same variable
    is_shuffled = sorted(key) == sorted(name)
    return max(SequenceMatcher(None, key, name).ratio(), _LEAST_LIKENESS * is_shuffled)
