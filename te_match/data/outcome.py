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
from te_match.data.formula import Factor, Term, factors_of, lookup, single_factor
from te_match.data.gap_codes import outcome_code_notes
from te_match.data.options import RequiredColumns
from te_match.data.sample import Columns, Description, Sample
from te_match.data.terms import Evaluator
from te_match.exceptions import DataError, FormulaError, OptionError

Read = TypeVar("Read")

_DROP_OR_IMPUTE = (
    "Impute them, or give missing='drop' to leave out those units and any that lose all their "
    "matches."
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome's value in each row of the sample.

    It may be a pseudo-outcome: values made so that their weighted mean in an arm stands for another
    statistic, such as a risk by some time or a rate.
    """

    name: str
    values: Floats
    # For a pseudo-outcome, the name of what is estimated, such as "difference in rates".
    statistic: str | None = None
    # Doubts about the outcome itself, which every fit repeats.
    notes: tuple[Note, ...] = ()
    # For a pseudo-outcome: the rows whose events count towards it, if it rests on events, and the
    # values that an arm's figure must lie between, if it is a risk or a rate.
    events: Bools | None = None
    bounds: tuple[float, float] | None = None
    # What one more event would add to a unit's value, unless that is the width of the limits.
    event_size: float | None = None
    # In a cohort, the rows that are not at risk while events count, and so have no noise.
    is_idle: Bools | None = None
    # For a pseudo-outcome whose influences sum to 0 only over both arms together, as a Cox model's
    # do: the treated's and the controls' value without any influence.
    centres: tuple[float, float] | None = None

    @cached_property
    def two_values(self) -> tuple[float, float] | None:
        """The outcome's lower and higher value if it takes just two, and otherwise None.

        An outcome that is all 0 or all 1 gives (0, 1). A pseudo-outcome, whose values are
        constructed so that their mean is another ``statistic``, such as a risk, always gives None.
        """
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
        """For each result of which an arm may have too few, its description and its rows."""
        if self.events is not None:
            return {"the event is seen": self.events}
        return {f"the outcome is {v:g}": self.values == v for v in self.two_values or ()}

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())

    def take(self, rows: Ints) -> "Outcome":
        events = None if self.events is None else self.events[rows]
        is_idle = None if self.is_idle is None else self.is_idle[rows]
        return replace(self, values=self.values[rows], events=events, is_idle=is_idle)


class Reading(NamedTuple, Generic[Read]):
    """An outcome and any bias terms, on the sample's ``rows`` that have both."""

    outcome: Read
    rows: Ints
    terms: Columns | None
    # The terms for a later outcome, with NaN in the rows that lack them.
    terms_for_all_rows: Columns | None


class Variables(NamedTuple):
    """The variables that make up an outcome, by their roles, such as "time" and "event"."""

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
    sample: Sample,
    given: Any,
    bias_adjust: Any,
    environment: Any,
    needed: Bools,
    missing: str | None,
) -> Reading[Outcome]:
    """An outcome for a sample that is matched already, with the terms of its bias regression.

    The result holds the outcome and the terms in the sample's rows that have both, and the numbers
    of those rows. It also holds the terms in all rows, with NaN where they are missing, for reuse
    with a later outcome.

    Parameters
    ----------
    given : str or array_like
        The outcome: a column's name, an expression, or a value for each row.
    bias_adjust : object
        The user's option of that name, or terms that were read for an earlier outcome, or None.
    environment : patsy.EvalEnvironment
        Where names that are not columns are looked up.
    needed : array of bool
        The sample's rows that the matches use, in which a missing value is an error.
    missing : {"raise", "drop"}
        With "drop", even those rows may lack the outcome.
    """
    reading = read_variables(
        sample, {"outcome": given}, bias_adjust, environment, needed, missing=missing
    )
    variables = reading.outcome
    notes = variables.code_notes("outcome")
    outcome = Outcome(variables.labels["outcome"], variables.numbers("outcome"), notes=notes)
    refuse_copies_among_terms(sample, reading, {"outcome": outcome.values})
    return Reading(outcome, reading.rows, reading.terms, reading.terms_for_all_rows)


def read_variables(
    sample: Sample,
    given: Mapping[str, Any],
    bias_adjust: Any,
    environment: Any,
    needed: Bools,
    known_at_baseline: Collection[str] = (),
    if_missing: Mapping[str, str] | None = None,
    missing: str | None = None,
) -> Reading[Variables]:
    """An outcome's variables and bias terms, on those rows of a matched sample that have them all.

    An outcome may be made of several variables, such as a time and an event. The result holds those
    variables, the numbers of the complete rows, and the bias regression's terms in those rows. It
    also holds the terms in all rows, with NaN where they are missing, for reuse with a later
    outcome. Both sets of terms are None if ``bias_adjust`` names none.

    Parameters
    ----------
    given : dict
        For each role, such as "time" or "event": a column's name, an expression, or values.
    bias_adjust : object
        The user's option of that name, or terms that were read for an earlier outcome, or None.
    environment : patsy.EvalEnvironment
        Where names that are not columns are looked up.
    needed : array of bool
        The sample's rows that the matches use, in which a missing value is an error.
    known_at_baseline : collection of str
        The roles that precede the treatment, and so may be covariates too.
    if_missing : dict, optional
        That error's advice, for the roles that the usual advice does not suit.
    missing : {"raise", "drop"}, optional
        The user's option, if the caller has it. With "drop", ``needed`` rows may lack the outcome.
    """
    assert sample.source is not None
    required = RequiredColumns(sample.source, environment)
    factors = {role: add_variable(required, value, role) for role, value in given.items()}
    after_baseline = {
        role: set(factor.variables) & set(required.columns)
        for role, factor in factors.items()
        if role not in known_at_baseline
    }
    terms = () if isinstance(bias_adjust, Columns | None) else bias_terms_of(required, bias_adjust)
    _refuse_two_roles(sample.description, factors, after_baseline, terms)

    gaps = _gaps(sample, required)
    if isinstance(bias_adjust, Columns):
        gaps["the bias terms"] = np.isnan(bias_adjust.values).sum(axis=1) > 0
    if missing == "drop":
        in_outcome = {name for factor in factors.values() for name in factor.variables}
        needed = needed & ~_has_any_gap(sample, {n: gaps[n] for n in in_outcome & gaps.keys()})
    elif missing == "raise":
        if_missing = dict.fromkeys(given, _DROP_OR_IMPUTE)
    _refuse_gaps_in_matches(gaps, needed, factors, if_missing or {})
    rows = np.flatnonzero(~_has_any_gap(sample, gaps))
    if not len(rows):
        raise DataError("The outcome is missing in every row of the sample.")
    evaluator = _evaluator(sample, required, rows)
    labels = {
        role: factors[role].label if isinstance(value, str) else _name_of_values(value, role)
        for role, value in given.items()
    }
    variables = Variables(evaluator, factors, labels)
    if isinstance(bias_adjust, Columns):
        return Reading(variables, rows, bias_adjust.take(rows), bias_adjust)
    if not terms:
        return Reading(variables, rows, None, None)
    bias_terms = evaluator.design(terms)
    raise_warnings(evaluator.scale_notes(required.factors, bias_terms))
    for_all_rows = _with_gaps(sample, required, terms)[0] if len(rows) < len(sample) else bias_terms
    return Reading(variables, rows, bias_terms, for_all_rows)


def _refuse_two_roles(
    description: Description,
    factors: Mapping[str, Factor],
    after_baseline: Mapping[str, Set[str]],
    bias_terms: tuple[Term, ...],
) -> None:
    """Refuse an outcome's variable that is also conditioned on, or is the treatment.

    ``description`` names the model's treatment and the columns that were matched on. A variable is
    conditioned on if all its columns are matched on or are in the ``bias_terms``. The treatment is
    refused among the bias terms too. ``factors`` are the outcome's variables by role, such as
    "time". ``after_baseline`` has the columns behind each variable that the treatment may affect;
    the other variables may be conditioned on.
    """
    in_terms = {name for factor in factors_of(bias_terms) for name in factor.variables}
    for role, columns in after_baseline.items():
        refuse_reuse(role, factors[role].label, columns, description.conditioned_on | in_terms)
    refuse_reuse("treatment", description.treatment, description.treatment_variables, in_terms)
    for role, factor in factors.items():
        if factor.label == description.treatment:
            raise FormulaError(f"{factor.label!r} is both the {role} and the treatment.")


def _refuse_gaps_in_matches(
    gaps: Mapping[str, Bools],
    needed: Bools,
    factors: Mapping[str, Factor],
    if_missing: Mapping[str, str],
) -> None:
    """Refuse missing values in the ``needed`` rows, which are those that the matches use.

    ``gaps`` marks each column's missing rows. ``factors`` are the outcome's variables by role, such
    as "time". ``if_missing`` has advice for some roles, which the error gives if one of that role's
    columns has the missing values.
    """
    lacking = {name: n for name, gap in gaps.items() if (n := int((gap & needed).sum()))}
    if not lacking:
        return
    for_roles = dict.fromkeys(
        text
        for role, text in if_missing.items()
        if role in factors and lacking.keys() & factors[role].variables
    )
    advice = " ".join(for_roles) or "Fill them in, or drop them from the data and match again."
    raise DataError(
        f"Matched rows have missing values: {by_column(list(lacking.items()))}. Leaving them out "
        f"would change the matches. {advice}"
    )


def refuse_copies_among_terms(
    sample: Sample, reading: Reading[Variables], values: Mapping[str, Floats]
) -> None:
    """Refuse a covariate or a bias term that is a copy of one of an outcome's variables.

    ``values`` holds the outcome's variables by role, such as "time". ``reading`` holds the bias
    terms, and the sample's rows that both the terms and ``values`` cover. Nor may a bias term be a
    copy of the treatment.
    """
    rows = reading.rows
    if reading.terms is not None:
        refuse_copies(reading.terms, {**values, "treatment": sample.treated[rows]})
    covariates = sample.covariates if len(rows) == len(sample) else sample.covariates.take(rows)
    refuse_copies(covariates, values)


def add_variable(required: RequiredColumns, given: Any, role: str) -> Factor:
    """One variable of an outcome, as the expression of a formula that computes it.

    The variable is ``given`` as a column's name, as an expression, or as a value for each row. The
    columns behind it are added to ``required``, the collection of those to be read. ``role``, such
    as "time", names the variable in errors.
    """
    if isinstance(given, str):
        factor = lookup(given) if given in required.source.names else single_factor(given, role)
    elif name := required.add_single(given, role):
        factor = lookup(name)
    else:
        raise OptionError(f"The {role} must be a column's name, an expression or values.")
    required.add_factor(factor)
    return factor


def read_terms(sample: Sample, given: Any, environment: Any) -> list[Columns]:
    """The design columns of each further term that is ``given``, for a table of balance.

    ``given`` is a formula's right-hand side, names or values. A term has NaN in the sample's rows
    that lack it, and is then followed by a 0/1 column that marks those rows. Names that are not
    columns are looked up in ``environment``.
    """
    assert sample.source is not None
    required = RequiredColumns(sample.source, environment)
    by_term = []
    for term in required.add_terms(given, "terms"):
        columns, gap = _with_gaps(sample, required, (term,))
        by_term.append(columns)
        if gap.any():
            marker = (f"{_label(term)} is missing",)
            by_term.append(Columns(gap[:, None].astype(float), marker, marker))
    return by_term


def _with_gaps(
    sample: Sample, required: RequiredColumns, terms: tuple[Term, ...]
) -> tuple[Columns, Bools]:
    """These terms' design columns in all the sample's rows, and which rows lack any of them.

    The rows that lack a term hold NaN, and have the level -1 in any categorical variable.
    ``required`` holds the data's columns behind these terms, and perhaps other columns, whose
    missing values are ignored. It is an error if no row is complete.
    """
    for_terms = copy.copy(required)
    for_terms.factors = factors_of(terms)
    used = {name for factor in for_terms.factors for name in factor.variables}
    for_terms.columns = {name: column for name, column in required.columns.items() if name in used}
    has_gap = _has_any_gap(sample, _gaps(sample, for_terms))
    if has_gap.all():
        raise DataError(f"{_label(terms[0])!r} is missing in every row of the sample.")
    columns = _evaluator(sample, for_terms, np.flatnonzero(~has_gap)).design(terms)
    if has_gap.any():
        # To regain the full length, each incomplete row borrows a complete one, and is blanked.
        columns = columns.take(np.maximum(np.cumsum(~has_gap) - 1, 0))
        columns.values[has_gap] = np.nan
        for levels in columns.factors.values():
            levels.codes[has_gap] = -1
    return columns, has_gap


def _has_any_gap(sample: Sample, gaps: Mapping[str, Bools]) -> Bools:
    return np.asarray(np.any([np.zeros(len(sample), bool), *gaps.values()], axis=0))


def _label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def bias_terms_of(required: RequiredColumns, bias_adjust: Any) -> tuple[Term, ...]:
    """The terms that ``bias_adjust`` names, whose columns join ``required``; none for a flag."""
    if isinstance(bias_adjust, str) or (hasattr(bias_adjust, "__len__") and len(bias_adjust)):
        return required.add_terms(bias_adjust, "bias_adjust")
    check_flag("bias_adjust (unless a formula)", bias_adjust)
    return ()


def refuse_reuse(role: str, label: str, variables: Set[str], conditioned_on: Set[str]) -> None:
    """Refuse an outcome or a treatment if all the columns behind it are conditioned on.

    Matching would then make the arms alike in that variable by construction. ``role`` (such as
    "outcome") and ``label`` name the variable in the error, and ``variables`` are the columns that
    it is computed from. ``conditioned_on`` are the columns behind the covariates, strata, score and
    bias terms.
    """
    # A change such as I(after - before) may be matched on one of its variables.
    if not variables or not variables <= conditioned_on:
        return
    where = "among the covariates, strata, score or bias terms"
    if label in variables:
        raise FormulaError(f"The {role} {label!r} is also {where}. Remove it there.")
    raise FormulaError(
        f"The {role} {label!r} is computed only from variables that are {where} "
        f"({listed(sorted(variables))}), so matching would make the arms alike in it by "
        f"construction. Remove {'one of them' if len(variables) > 1 else 'that variable'} there."
    )


def refuse_copies(design: Columns, variables: Mapping[str, Any]) -> None:
    """Refuse a design column that equals one of these variables, which are keyed by role."""
    for role, values in variables.items():
        # The first rows rule out nearly every column at little cost.
        for column in np.flatnonzero((design.values[:50] == values[:50, None]).all(axis=0)):
            if np.array_equal(design.values[:, column], values) and values.min() != values.max():
                raise DataError(
                    f"The term {design.names[column]!r} is a copy of the {role}. Remove it."
                )


def _name_of_values(values: Any, role: str) -> str:
    if isinstance(name := getattr(values, "name", None), str) and name:
        return name
    return "y" if role == "outcome" else role


def _gaps(sample: Sample, required: RequiredColumns) -> dict[str, Bools]:
    """For each required column, whether each of the sample's rows lacks it."""
    return {
        name: missing_rows(normalised(column.iloc[sample.positions]), name)
        for name, column in required.columns.items()
    }


def _evaluator(sample: Sample, required: RequiredColumns, rows: Ints) -> Evaluator:
    """An evaluator of formulas on the required columns, in these rows of the sample."""
    positions = sample.positions[rows]
    columns = {
        name: normalised(column.iloc[positions]) for name, column in required.columns.items()
    }
    counts = sample.counts[rows] if sample.has_counts else None
    return Evaluator.on(
        columns, sample.labels.take(rows), required.environment, required.factors, counts
    )
