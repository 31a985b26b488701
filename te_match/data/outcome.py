"""The outcome, and whatever else is read from the data once the matches are fixed."""

import copy
from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.checks import check_flag, listed
from te_match.common.notes import Note
from te_match.common.statements import raise_warnings
from te_match.data.columns import by_column, missing_rows, normalised
from te_match.data.formula import Factor, Term, lookup, single_factor
from te_match.data.gap_codes import outcome_code_notes
from te_match.data.options import Wanted
from te_match.data.sample import Columns, Sample
from te_match.data.terms import Evaluator
from te_match.exceptions import DataError, FormulaError, OptionError

Read = TypeVar("Read")


@dataclass(frozen=True, eq=False)
class Outcome:
    name: str
    values: Floats
    # For a pseudo-outcome, what the difference between the arms' weighted means is, in words.
    statistic: str | None = None
    # Doubts about the outcome itself, which every fit repeats.
    notes: tuple[Note, ...] = ()
    # For a pseudo-outcome: the rows whose events count towards it, if it rests on events, and the
    # values that an arm's figure must lie between, if it is a risk or a rate.
    events: Bools | None = None
    bounds: tuple[float, float] | None = None
    # What one more event would add to a unit's value, unless that is the width of the limits.
    event_size: float | None = None

    @cached_property
    def two_values(self) -> tuple[float, float] | None:
        """The lower and the higher, if it takes no others; (0, 1) even if only one is seen."""
        if self.statistic is not None:
            return None
        if self.is_binary:
            return (0.0, 1.0)
        low = self.values.min()
        high = self.values.max()
        is_two_valued = low < high and ((self.values == low) | (self.values == high)).all()
        return (float(low), float(high)) if is_two_valued else None

    @property
    def limits(self) -> tuple[float, float] | None:
        """The values that a mean must lie between, if it is a risk or a rate."""
        return self.bounds or self.two_values

    @property
    def possibly_rare(self) -> dict[str, Bools]:
        """The rows with each result of which an arm may have too few, by its description."""
        if self.events is not None:
            return {"the event is seen": self.events}
        return {f"the outcome is {v:g}": self.values == v for v in self.two_values or ()}

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())

    def take(self, rows: Ints) -> "Outcome":
        events = None if self.events is None else self.events[rows]
        return replace(self, values=self.values[rows], events=events)


class Reading(NamedTuple, Generic[Read]):
    """An outcome and any bias terms, on the sample's ``rows`` that have both."""

    outcome: Read
    rows: Ints
    terms: Columns | None
    # The terms for a later outcome, with NaN in the rows that lack them.
    terms_for_all_rows: Columns | None


class Variables(NamedTuple):
    """The variables that make up an outcome, by their roles."""

    evaluator: Evaluator
    factors: dict[str, Factor]
    labels: dict[str, str]

    def column(self, role: str) -> pd.Series:
        return self.evaluator.variable(self.factors[role])

    def numbers(self, role: str) -> Floats:
        return np.array(self.evaluator.numbers(self.factors[role]))

    def code_notes(self, role: str) -> tuple[Note, ...]:
        """The warnings that this variable's columns may hold codes for a gap."""
        factor = self.factors[role]
        columns = self.evaluator.columns_behind(factor)
        if factor.is_lookup:
            columns = {self.labels[role]: columns[factor.variables[0]]}
        return outcome_code_notes(self.numbers(role), columns)


def read_outcome(
    sample: Sample, given: Any, bias_adjust: Any, environment: Any, needed: Bools
) -> Reading[Outcome]:
    """The outcome that is ``given`` by name, as an expression or as values, with its bias terms.

    The ``needed`` rows may have no gaps. ``bias_adjust`` may be columns that were read earlier.
    """
    found = read_variables(sample, {"outcome": given}, bias_adjust, environment, needed)
    variables = found.outcome
    notes = variables.code_notes("outcome")
    outcome = Outcome(variables.labels["outcome"], variables.numbers("outcome"), notes=notes)
    refuse_copies_among_terms(sample, found, {"outcome": outcome.values})
    return Reading(outcome, *found[1:])


def read_variables(
    sample: Sample,
    given: Mapping[str, Any],
    bias_adjust: Any,
    environment: Any,
    needed: Bools,
    known_at_baseline: Collection[str] = (),
    if_missing: Mapping[str, str] | None = None,
) -> Reading[Variables]:
    """As `read_outcome`, by role. Only the roles ``known_at_baseline`` may also be covariates.

    ``if_missing`` has advice for the roles whose gaps the usual advice does not suit.
    """
    assert sample.source is not None
    wanted = Wanted(sample.source, environment)
    names = sample.description
    factors = {role: _add_variable(wanted, value, role) for role, value in given.items()}
    columns_of = {
        role: set(factor.variables) & set(wanted.columns)
        for role, factor in factors.items()
        if role not in known_at_baseline
    }
    is_read = isinstance(bias_adjust, Columns | None)
    terms = () if is_read else bias_terms_of(wanted, bias_adjust)
    in_terms = {name for term in terms for part in term for name in part.variables}
    for role, own in columns_of.items():
        refuse_reuse(role, factors[role].label, own, names.conditioned_on | in_terms)
    refuse_reuse("treatment", names.treatment, names.treatment_variables, in_terms)
    for role, factor in factors.items():
        if factor.label == names.treatment:
            raise FormulaError(f"{factor.label!r} is both the {role} and the treatment.")

    gaps = _gaps(sample, wanted)
    if isinstance(bias_adjust, Columns):
        gaps["the bias terms"] = np.isnan(bias_adjust.values).sum(axis=1) > 0
    if lacking := [(name, n) for name, gap in gaps.items() if (n := int((gap & needed).sum()))]:
        own_advice = [
            text
            for role, text in (if_missing or {}).items()
            if role in factors and dict(lacking).keys() & factors[role].variables
        ]
        advice = " ".join(own_advice) or "Fill them in, or drop them from the data and match again."
        raise DataError(
            f"Matched rows have missing values: {by_column(lacking)}. Leaving them out would "
            f"change the matches. {advice}"
        )
    rows = np.flatnonzero(~np.any([np.zeros(len(sample), bool), *gaps.values()], axis=0))
    evaluator = _evaluator(sample, wanted, rows)
    labels = {
        role: factors[role].label if isinstance(value, str) else _own_name(value, role)
        for role, value in given.items()
    }
    bias_terms = evaluator.design(terms) if terms else None
    if bias_terms is not None:
        raise_warnings(evaluator.scale_notes(wanted.factors, bias_terms))
    for_all_rows = bias_terms
    if isinstance(bias_adjust, Columns):
        bias_terms = bias_adjust.take(rows)
        for_all_rows = bias_adjust
    elif terms and len(rows) < len(sample):
        for_all_rows = _with_gaps(sample, wanted, terms)[0]
    return Reading(Variables(evaluator, factors, labels), rows, bias_terms, for_all_rows)


def refuse_copies_among_terms(
    sample: Sample, found: Reading[Variables], values: Mapping[str, Floats]
) -> None:
    """Neither a covariate nor a bias term may repeat these variables."""
    rows = found.rows
    if found.terms is not None:
        refuse_copies(found.terms, {**values, "treatment": sample.treated[rows]})
    covariates = sample.covariates if len(rows) == len(sample) else sample.covariates.take(rows)
    refuse_copies(covariates, values)


def _add_variable(wanted: Wanted, given: Any, role: str) -> Factor:
    if isinstance(given, str):
        factor = lookup(given) if given in wanted.source.names else single_factor(given, role)
    elif name := wanted.add_single(given, role):
        factor = lookup(name)
    else:
        raise OptionError(f"The {role} must be a column's name, an expression or values.")
    wanted.add_factor(factor)
    return factor


def read_terms(sample: Sample, given: Any, environment: Any) -> list[Columns]:
    """Each further term's columns: NaN where it is missing, and then a column that marks those."""
    assert sample.source is not None
    every = Wanted(sample.source, environment)
    found = []
    for term in every.add_terms(given, "terms"):
        columns, gap = _with_gaps(sample, every, (term,))
        found.append(columns)
        if gap.any():
            marker = (f"{_label(term)} is missing",)
            found.append(Columns(gap[:, None].astype(float), marker, marker))
    return found


def _with_gaps(sample: Sample, every: Wanted, terms: tuple[Term, ...]) -> tuple[Columns, Bools]:
    """These terms in all the sample's rows, NaN where one is missing; and which rows those are."""
    wanted = copy.copy(every)
    wanted.factors = [factor for term in terms for factor in term]
    used = {name for factor in wanted.factors for name in factor.variables}
    wanted.columns = {name: column for name, column in every.columns.items() if name in used}
    gap = np.any([np.zeros(len(sample), bool), *_gaps(sample, wanted).values()], axis=0)
    if gap.all():
        raise DataError(f"{_label(terms[0])!r} is missing in every row of the sample.")
    columns = _evaluator(sample, wanted, np.flatnonzero(~gap)).design(terms)
    if gap.any():
        columns = columns.take(np.maximum(np.cumsum(~gap) - 1, 0))
        columns.values[gap] = np.nan
        for levels in columns.factors.values():
            levels.codes[gap] = -1
    return columns, gap


def _label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def bias_terms_of(wanted: Wanted, bias_adjust: Any) -> tuple[Term, ...]:
    """The terms that ``bias_adjust`` names; none if it is a flag."""
    if isinstance(bias_adjust, str) or (hasattr(bias_adjust, "__len__") and len(bias_adjust)):
        return wanted.add_terms(bias_adjust, "bias_adjust")
    check_flag("bias_adjust (unless a formula)", bias_adjust)
    return ()


def refuse_reuse(role: str, label: str, parts: Set[str], conditioned_on: Set[str]) -> None:
    # A change such as I(after - before) may be matched on one of its parts.
    if not parts or not parts <= conditioned_on:
        return
    where = "among the covariates, strata, score or bias terms"
    if label in parts:
        raise FormulaError(f"The {role} {label!r} is also {where}. Remove it there.")
    raise FormulaError(
        f"The {role} {label!r} is computed only from variables that are {where} "
        f"({listed(sorted(parts))}), so matching would make the arms alike in it by construction. "
        f"Remove {'one of them' if len(parts) > 1 else 'that variable'} there."
    )


def refuse_copies(design: Columns, variables: Mapping[str, Any]) -> None:
    for role, values in variables.items():
        for column in np.flatnonzero((design.values[:50] == values[:50, None]).all(axis=0)):
            if np.array_equal(design.values[:, column], values) and values.min() != values.max():
                raise DataError(
                    f"The term {design.names[column]!r} is a copy of the {role}. Remove it."
                )


def _own_name(values: Any, role: str) -> str:
    if isinstance(name := getattr(values, "name", None), str) and name:
        return name
    return "y" if role == "outcome" else role


def _gaps(sample: Sample, wanted: Wanted) -> dict[str, Bools]:
    return {
        name: missing_rows(normalised(column.iloc[sample.positions]), name)
        for name, column in wanted.columns.items()
    }


def _evaluator(sample: Sample, wanted: Wanted, rows: Ints) -> Evaluator:
    positions = sample.positions[rows]
    columns = {name: normalised(column.iloc[positions]) for name, column in wanted.columns.items()}
    counts = sample.counts[rows] if sample.has_counts else None
    return Evaluator.on(
        columns, sample.labels.take(rows), wanted.environment, wanted.factors, counts
    )
