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
from te_match.matching.balance_variables import Variable
from te_match.matching.specification import ARM_NAMES

# How alike a key and a name must be to suggest a slip: one wrong letter in four just qualifies.
_LEAST_LIKENESS = 0.75
# It ends the name of a balance table's row for the units that lack a variable.
_IS_MISSING = " is missing"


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
    """The text that the user wants shown for each variable, factor or level.

    A key of ``given`` is a name in formula notation, or as a table prints it.
    """

    def __init__(self, given: Any = None) -> None:
        if not isinstance(given, Mapping | None):
            raise OptionError("labels must be a dict from names to the text to show.")
        self._texts = {str(key): str(text) for key, text in (given or {}).items()}

    def of(self, variable: Variable) -> str:
        """The user's label for a variable or its factor, or else a name without notation."""
        if (label := self.given(variable)) is not None:
            return label
        return (
            self._with_labels_inside(variable.name)
            if variable.level is None
            else self._keys(variable)[0]
        )

    def given(self, variable: Variable) -> str | None:
        """The label given to this very row, and not to its factor."""
        return self._first_label(self._keys(variable))

    def of_factor(self, term: str) -> str:
        """The user's label for a term or for the variables in it, or else its bare name."""
        label = self._first_label([term, bare_name(term)])
        return self._with_labels_inside(bare_name(term)) if label is None else label

    def of_arm(self, arm: bool, default: str | None = None) -> str:
        """The user's label for "treated" or "control", or else ``default`` or the arm's name."""
        name = ARM_NAMES[arm]
        label = self._first_label([name, name.capitalize()])
        return (default or name.capitalize()) if label is None else label

    def shown_rows(self, rows: list[Variable]) -> list[int]:
        """The positions of the rows that a balance table shows, in the order in which it does.

        Each row is a numeric variable, a factor's level or a score. A factor's levels stand
        together in their order, and scores come last. If a factor has two levels, either level's
        share determines the other's. So only the second level is shown, or the first if the user
        labelled that one alone.
        """
        by_term = defaultdict(list)
        for position, row in enumerate(rows):
            by_term[row.is_score, row.term].append(position)
        shown = []
        scores_last = sorted(by_term, key=lambda key: key[0])
        for key in scores_last:
            positions = sorted(by_term[key], key=lambda position: rows[position].level_number)
            if len(positions) == 2 and all(rows[p].level is not None for p in positions):
                labelled = [p for p in positions if self.given(rows[p]) is not None]
                positions = [(labelled or positions)[-1]]
            shown += positions
        return shown

    def warn_of_slips(self, rows: Iterable[Variable], columns: Collection[str]) -> None:
        """Warn of each key of the user's labels that looks like a misspelling.

        Such a key names none of the table's ``rows``, but is close to the name of a row that has no
        label. One dictionary may serve many tables, so any other unused key raises no warning. Nor
        does a key that is among the data's ``columns``.
        """
        known = {*columns, *ARM_NAMES.values(), *map(str.capitalize, ARM_NAMES.values())}
        unlabelled = []
        for row in rows:
            factor = [] if row.level is None else [bare_name(row.term), row.term]
            for keys in (self._keys(row), factor):
                known.update(keys)
                if self._first_label(keys) is None:
                    unlabelled += keys
        used = set(map(_unspaced, known))
        notes = []
        for key in self._texts:
            if _unspaced(key) in used or bare_name(key) in known or not unlabelled:
                continue
            likeness = {name: _likeness(key, name) for name in unlabelled}
            nearest = max(likeness, key=likeness.__getitem__)
            if likeness[nearest] >= _LEAST_LIKENESS:
                notes.append(MisspeltLabel(key, nearest))
        raise_warnings(notes)

    def _with_labels_inside(self, term: str) -> str:
        """A term with its variables' labels in place of their names; unchanged if they have none.

        So ``np.log(creat)`` becomes "log(Creatinine)" and ``lag(y, 2)`` becomes "Earnings, lag 2".
        The parts of an interaction are labelled one by one, and joined by a multiplication sign.
        """
        if not self._texts:
            return term
        if term.endswith(_IS_MISSING) and (name := term.removesuffix(_IS_MISSING)):
            return self.of_factor(name) + _IS_MISSING
        parts = interacted_parts(term)
        if len(parts) == 1:
            return self._expression(term)
        shown = [self._part(part) for part in parts]
        is_labelled = shown != [Labels()._part(part) for part in parts]
        return " \N{MULTIPLICATION SIGN} ".join(shown) if is_labelled else term

    def _part(self, part: str) -> str:
        """One part of an interaction, which is a variable or a factor's level, with its label."""
        factor, is_level, level = part.removesuffix("]").partition("[T.")
        return self.of(level_row(factor, level)) if is_level else self.of_factor(part)

    def _expression(self, code: str) -> str:
        """A call such as ``np.log(creat)`` with its variables' labels, less any ``np.`` or ``I()``.

        Anything that is no call, or that has no labelled variable, is unchanged.
        """
        try:
            tree = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError):
            return code
        # A spline's columns are numbered, as in bs(age, df=3)[0].
        if not isinstance(tree.value if isinstance(tree, ast.Subscript) else tree, ast.Call):
            return code
        relabeller = _Relabeller(self._texts)
        match tree := relabeller.visit(tree):
            case _ if not relabeller.has_labelled:
                return code
            case ast.Call(func=ast.Name(id="lag"), args=[variable, *rest], keywords=keywords):
                periods = [*rest, *(keyword.value for keyword in keywords), ast.Constant(1)][0]
                return f"{ast.unparse(variable)}, lag {ast.unparse(periods)}"
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return ast.unparse(inner)
        return ast.unparse(tree)

    def _keys(self, variable: Variable) -> list[str]:
        """Every key by which the user may label this variable or level, the printed name first."""
        if variable.level is None:
            return [variable.name]
        term = variable.term
        level = variable.level
        factors = (self.of_factor(term), bare_name(term), term)
        return [*(f"{name}: {level}" for name in factors), variable.name, f"{term}[{level}]"]

    def _first_label(self, keys: list[str]) -> str | None:
        """The label of the first key that has one, or failing that when spaces are ignored."""
        # Patsy respaces a term, so that I(age**2) is printed as I(age ** 2).
        unspaced = {_unspaced(key): text for key, text in self._texts.items()}
        texts = [self._texts.get(key) for key in keys] + [unspaced.get(_unspaced(k)) for k in keys]
        return next((text for text in texts if text is not None), None)


class _Relabeller(ast.NodeTransformer):
    """Puts labels in place of the variables in an expression, and drops ``np.`` from functions."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        self._texts = texts
        self.has_labelled = False

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._labelled(node.id, node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """The call with labels in its arguments. ``Q('name')`` is itself a variable."""
        function: Any = node.func
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._labelled(name, node)
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name)):
                function = ast.Name(name)
        return ast.Call(function, [*map(self.visit, node.args)], node.keywords)

    def _labelled(self, name: str, node: ast.AST) -> ast.AST:
        self.has_labelled |= name in self._texts
        return ast.Name(self._texts[name]) if name in self._texts else node


def interacted_parts(name: str) -> list[str]:
    """The parts of a coefficient's name between its colons, other than colons within brackets."""
    parts = [""]
    depth = 0
    for character in name:
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def level_row(name: str, level: Any) -> Variable:
    """A level as if it were a factor's row, so that it takes labels in the same way."""
    return Variable(f"{name}[T.{level}]", np.empty(0), name, str(level))


def _unspaced(name: str) -> str:
    """The name without the spaces beside its signs and brackets."""
    return re.sub(r" *([^\w ]) *", r"\1", name)


def _likeness(key: str, name: str) -> float:
    """How likely a key is to be a slip for a name, from 0 to 1: difflib's ratio, ignoring case.

    A key with the name's letters in another order scores at least ``_LEAST_LIKENESS``, the
    threshold for a warning. Names that differ only in their digits score 0.
    """
    key = key.casefold()
    name = name.casefold()
    if key != name and re.sub(r"\d", "", key) == re.sub(r"\d", "", name):
        return 0.0  # another wave or year of the same variable
    likeness = SequenceMatcher(None, key, name).ratio()
    is_shuffled = sorted(key) == sorted(name)
    return max(likeness, _LEAST_LIKENESS) if is_shuffled else likeness
