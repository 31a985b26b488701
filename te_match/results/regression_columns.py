"""What a paper's table shows of another package's regression."""

import ast
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from te_match.common.checks import label_text, listed
from te_match.common.notes import Note
from te_match.data.formula import bare_name
from te_match.exceptions import OptionError
from te_match.matching.arms import ArmsDesign
from te_match.matching.design import MatchedDesign
from te_match.report.variable_labels import Labels, interacted_parts
from te_match.results.paper_columns import (
    EFFECT,
    USUAL_LEVELS,
    Column,
    Entry,
    InteractedTreatment,
    Line,
    Naming,
    numbered_row,
)
from te_match.results.regressions import UNKNOWN_LINK, Regression

# The user's choice of coefficients: one name, or for each row a name or several to choose from.
Term = str | Mapping[Any, str | Sequence[str]] | None

# pyfixest's i() writes a level after two colons.
_FIXEST_LEVEL = re.compile(r"::([^:]*)")
_LEVEL = re.compile(r"\[[^\[\]]*\]$|\[T\..*\]$")


class Treatment(NamedTuple):
    """The treatment of one of a table's matching analyses."""

    name: str
    # Of two arms, the treated one's level; None if it is 1 or True.
    treated_level: str | None
    # With several arms, the level that the others are compared with, and those others.
    reference: Any = None
    compared: tuple[Any, ...] = ()

    @classmethod
    def of(cls, design: MatchedDesign) -> "Treatment":
        description = design.sample.description
        if not isinstance(design, ArmsDesign):
            return cls(description.treatment, description.treated_level)
        others = list(design.arms.levels)
        reference = others.pop(design.reference)
        return cls(description.treatment, None, reference, tuple(others))


def check_term(term: Any, regressions: Sequence[Regression]) -> None:
    """Raise `OptionError` unless ``term`` is of a kind that `table` takes.

    In a dict, each row's coefficient must be in at least one of the table's ``regressions``.
    """
    if term is None or isinstance(term, str):
        return
    is_by_row = isinstance(term, Mapping) and bool(term)
    if not is_by_row or not all(isinstance(n, str) for v in term.values() for n in _choices(v)):
        raise OptionError(
            "term must be a coefficient's name, or a dict from rows to such names, as in "
            f"{{0: 'lead0', 1: 'lead1'}}; got {term!r:.60}."
        )
    names = list(dict.fromkeys(n for r in regressions if not r.is_one_effect for n in r.names))
    for row, wanted in term.items():
        if names and set(names).isdisjoint(_choices(wanted)):
            raise OptionError(
                f"No regression has the coefficient {wanted!r}, which term= gives for the row "
                f"{row!r}. They have {listed(names, 12)}."
            )


def regression_column(
    heading: Any,
    regression: Regression,
    term: Term,
    matched: list[Treatment],
    our_entries: list[Entry],
    labels: Labels,
) -> Column:
    """The column of a paper's table for one coefficient of a regression, or for several.

    Beneath the estimates stand any link function, the number of observations and the kind of
    standard error. A Cox model's coefficient is shown as a hazard ratio.

    Parameters
    ----------
    heading
        The column's name, for errors.
    term
        The user's choice of coefficients. None stands for the treatment's.
    matched, our_entries
        The treatments of the table's matching analyses, and their estimates, whose rows the
        coefficients may share.
    labels : Labels
        The user's words for variables.
    """
    names = regression.names
    remarks = []
    for treatment in matched:
        if treatment.compared and not regression.is_one_effect:
            term = _term_for_arms(heading, names, term, treatment)
    if regression.is_one_effect:
        shown = [(0, _entry(regression, 0, labels))]
    elif isinstance(term, Mapping):
        shown = [
            (place, _on_row(_entry(regression, place, labels), row, our_entries, labels))
            for row, place in _places_by_row(heading, names, term, matched).items()
        ]
    else:
        place = _place_of_term(heading, names, term, matched)
        shown = [(place, _entry(regression, place, labels))]
        treatments = [_variable_of(treatment.name) for treatment in matched]
        if matched and _variable_of(names[place].partition("[T.")[0]) not in treatments:
            remarks.append(f"The estimate is the coefficient of {labels.of_factor(names[place])}.")
    links = dict.fromkeys(regression.links[place] for place, _ in shown)
    if UNKNOWN_LINK in links:
        remarks.append("The coefficient's scale is unknown, and may not be the outcome's own.")
    n_observations = regression.n_observations
    lines: dict[Line | str, str] = {
        Line.ESTIMATE: regression.statistic,
        Line.ESTIMAND: regression.estimand,
        Line.OBSERVATIONS: "" if n_observations is None else f"{n_observations:,.0f}",
        Line.ERRORS: regression.errors,
        Line.LINK: "; ".join(filter(None, links)),
    }
    entries = [entry for _, entry in shown]
    doubts = tuple(note for entry in entries for note in entry.doubts)
    estimands = (regression.estimand,) if regression.estimand else ()
    return Column(entries, lines, doubts, tuple(remarks), estimands)


def _entry(regression: Regression, place: int, labels: Labels) -> Entry:
    """The table's entry for the coefficient at this position, on the row of a lone effect."""
    value, std_error, pvalue, *ends = regression.figures[place]
    ratio = regression.ratio
    return Entry(
        row=(ratio or EFFECT).capitalize(),
        naming=Naming.STATISTIC if ratio else Naming.PLAIN,
        subject=labels.of_factor(regression.outcome),
        ratio=ratio,
        value=value,
        std_error=std_error,
        pvalue=pvalue,
        ends=ends,
        doubts=_interaction_doubts(regression.names[place], regression.names),
    )


def _on_row(entry: Entry, row: Any, our_entries: list[Entry], labels: Labels) -> Entry:
    """The entry of a coefficient, moved to the ``row`` that the user chose for it.

    If the matching analyses have leads or quantiles, a number is one of those, as is a text such as
    "Lead 2", whether or not they have that very one. Otherwise ``row`` may be the label or the
    printed name of one of ``our_entries``, and failing that it names a new row.
    """
    for counted in dict.fromkeys(ours.numbered_by for ours in our_entries if ours.numbered_by):
        typed = re.fullmatch(rf"{re.escape(counted)} (-?\d+(\.\d+)?)", str(row), re.IGNORECASE)
        if typed or isinstance(row, Real):
            number = float(typed[1] if typed else row)
            known = [e.row for e in our_entries if (e.numbered_by, e.rank) == (counted, number)]
            name = known[0] if known else numbered_row(counted, f"{number:g}", labels)
            return entry._replace(row=name, naming=Naming.CHOSEN, rank=number)
    name = labels.of_factor(label_text(row))
    if row == entry.row:
        return entry  # It is "Effect" or "Hazard ratio", where a lone coefficient stands anyway.
    for ours in our_entries:
        if name == ours.row or (ours.naming is Naming.LABEL and row == ours.label):
            naming = ours.naming if ours.ratio == entry.ratio else Naming.CHOSEN
            return entry._replace(row=ours.row, naming=naming, rank=ours.rank)
    return entry._replace(row=name, naming=Naming.CHOSEN)


def _term_for_arms(heading: Any, names: list[str], term: Term, treatment: Treatment) -> Term:
    """The ``term`` that puts a regression's coefficients for several arms on those arms' rows.

    A ``term`` that is a dict, or that names some other coefficient, is returned as it is. If the
    arms' coefficients are wanted but are not comparisons with our reference arm, `OptionError` is
    raised, in which ``heading`` names the column. ``names`` are all the coefficients'.
    """
    variable = _variable_of(treatment.name)
    by_text = {}
    for name in names:
        factor, is_level, level = name.removesuffix("]").partition("[T.")
        if is_level and len(interacted_parts(name)) == 1 and _variable_of(factor) == variable:
            by_text[level.removesuffix(".0")] = name
    by_level = {level: by_text.get(str(level).removesuffix(".0")) for level in treatment.compared}
    wants_all = term in (None, variable, treatment.name)
    asked = (
        [name for v in term.values() for name in _choices(v)]
        if isinstance(term, Mapping)
        else [term]
    )
    if not wants_all and set(asked).isdisjoint(by_text.values()):
        return term
    # With any other base level, one of the compared arms has no coefficient, or the reference has.
    if None in by_level.values() or str(treatment.reference).removesuffix(".0") in by_text:
        raise OptionError(
            f"{heading!r} does not compare each arm with {treatment.reference!r}, as the matching "
            f"does. Write C({variable}, Treatment({treatment.reference!r})) in its formula."
        )
    chosen = {
        level: name for level, name in by_level.items() if name and (wants_all or name == term)
    }
    return chosen or term


def _choices(wanted: Any) -> list[Any]:
    """The names that a row's coefficient may have: the one that was given, or each of a list."""
    return list(wanted) if isinstance(wanted, list | tuple) else [wanted]


def _places_by_row(
    heading: Any, names: list[str], term: Mapping[Any, Any], matched: list[Treatment]
) -> dict[Any, int]:
    """For each row of ``term`` that a regression has a coefficient for, its position in ``names``.

    A regression with none of them raises `OptionError`, in which ``heading`` names the column. So
    does the coefficient of an untreated level, of a treatment that ``matched`` describes.
    """
    places = {}
    for row, wanted in term.items():
        if found := [name for name in _choices(wanted) if name in names]:
            places[row] = _place_of_term(heading, names, found[0], matched)
    if not places:
        raise OptionError(
            f"{heading!r} has none of the coefficients in term=. Its own are {listed(names, 12)}. "
            "If the regressions name a row's coefficient differently, give a list of the names."
        )
    return places


def _place_of_term(
    heading: Any, names: list[str], term: str | None, matched: list[Treatment]
) -> int:
    """The position, among a regression's coefficient ``names``, of the one that a table shows.

    ``term`` is the user's choice of a coefficient or a variable. Without it, the variable is the
    treatment of the matching analyses that ``matched`` describes. patsy names a factor's
    coefficient as in "arm[T.drug]", and such a coefficient serves only if its level is the treated
    one. Another level's would give the wrong sign, and raises `OptionError`, as does finding no
    coefficient. Interactions, whose names have a colon, are passed over unless ``term`` names one.
    ``heading`` names the column in errors.
    """
    treated_levels = {each.name: each.treated_level for each in matched if not each.compared}
    candidates = [term] if term in names else names
    if term is not None and term not in names:
        treated_levels = {term: treated_levels.get(term)}
    wrong_levels = []
    for name in candidates:
        factor, _, level = name.removesuffix("]").partition("[T.")
        for treatment, treated in treated_levels.items():
            if len(interacted_parts(name)) > 1 or _variable_of(factor) != _variable_of(treatment):
                continue
            if level == treated or {level, treated or ""} <= USUAL_LEVELS:
                return names.index(name)
            wrong_levels.append(f"{name!r} is not the effect of {treatment} = {treated or 1}")
    if wrong_levels:
        raise OptionError(
            f"In {heading!r}, {wrong_levels[0]}, which is the treated level of the matching. Fit "
            "the regression on a column that is 1 for the treated, and give its name as term=."
        )
    if term in names:
        return names.index(term)
    sought = (
        f"has no coefficient for {listed(list(treated_levels))}"
        if treated_levels
        else "needs a term"
    )
    raise OptionError(f"{heading!r} {sought}. Give term= one of its own: {listed(names, 12)}.")


def _variable_of(factor: str) -> str:
    """The variable in a factor of a formula, such as 'arm' in "C(arm, Treatment('placebo'))"."""
    return bare_name(re.sub(r"^C\(([^,]+),.*\)$", r"\1", factor))


def _interaction_doubts(name: str, names: list[str]) -> tuple[Note, ...]:
    """A warning if another of the coefficients ``names`` has all of this one's variables, and more.

    So ``train`` is interacted in ``train:age``, in ``C(train)[T.1]:age`` and in ``I(train * age)``.
    """
    own = _variables_in(name)
    is_interacted = own and any(own < _variables_in(other) for other in names)
    return (InteractedTreatment(),) if is_interacted else ()


def _variables_in(name: str) -> set[str]:
    """The variables that the column of a coefficient with this name is computed from."""
    variables = set()
    for part in interacted_parts(_FIXEST_LEVEL.sub("", name)):
        code = _LEVEL.sub("", part)
        try:
            variables |= _names_in(ast.parse(code, mode="eval").body)
        except (SyntaxError, ValueError):
            variables.add(code)  # A column of an array or frame may have any name.
    return variables


def _names_in(node: ast.AST) -> set[str]:
    """The variables in an expression, without the names of its functions and their options."""
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(str(name))]):
            return {name}
        case ast.Call(func=ast.Name(id="C"), args=[variable, *_]):
            return _names_in(variable)
        case ast.Call(func=ast.Name() | ast.Attribute(value=ast.Name(id="np" | "numpy"))):
            return set().union(*map(_names_in, node.args))
    return set().union(*map(_names_in, ast.iter_child_nodes(node)))
