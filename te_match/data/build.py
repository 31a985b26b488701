"""Assemble the sample: find the columns in use, drop incomplete rows, validate the rest."""

import builtins
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from te_match.arrays import Bools, Floats
from te_match.checks import check_choice, check_flag
from te_match.data.columns import as_decimals, missing_rows, normalised
from te_match.data.formula import Factor, Formula, Term, lookup, parse_terms
from te_match.data.roles import frequency_counts, strata_codes, treatment_indicator
from te_match.data.sample import MAX_REPEATED_ROWS, Description, Sample
from te_match.data.source import Source, as_table
from te_match.data.terms import Design, Evaluator
from te_match.exceptions import DataError, FormulaError, OptionError


def build_sample(
    source: Source,
    formula: Formula,
    environment: Any,
    *,
    exact: Any,
    bias_adjust: Any,
    freq_weights: Any,
    treated: Any,
    missing: str,
) -> Sample:
    check_choice("missing", missing, ("drop", "raise"))
    environment = environment.with_outer_namespace({"np": np})
    strata_columns = _option_columns(source, exact, "exact")
    count_columns = _option_columns(source, freq_weights, "freq_weights")
    if len(count_columns) > 1:
        raise OptionError("freq_weights must be a single column of counts.")
    bias_terms, bias_columns = _bias_terms(source, bias_adjust)
    if not formula.covariates and not strata_columns:
        raise FormulaError("There is nothing to match on. Add covariates after '|', or exact=.")

    columns = strata_columns | count_columns | bias_columns
    term_factors = [factor for term in (*formula.covariates, *bias_terms) for factor in term]
    factors = (formula.outcome, formula.treatment, *term_factors)
    for factor in factors:
        _add_columns(columns, factor, source, environment)
    _refuse_reuse(formula, term_factors, strata_columns, columns)

    columns = {name: normalised(column) for name, column in columns.items()}
    keep, missing_by_column = _complete_rows(columns, len(source), missing)
    n_dropped = len(source) - int(keep.sum())
    counts = np.ones(len(source) - n_dropped)
    for name in count_columns:
        counts = frequency_counts(columns[name][keep], name)
        keep[keep] = counts > 0
        counts = counts[counts > 0]
    positions = np.flatnonzero(keep)
    index = source.frame.index
    if len(positions) < len(source):
        index = index.take(positions)
        columns = {name: normalised(column.iloc[positions]) for name, column in columns.items()}
    _refuse_infinities(columns)

    evaluator = Evaluator(columns, index, environment)
    if count_columns and any(f.calls for f in factors) and counts.sum() <= MAX_REPEATED_ROWS:
        evaluator = evaluator.repeated(counts.astype(np.intp))
    outcome = np.array(evaluator.numbers(formula.outcome))
    treatment = formula.treatment.label
    is_treated = treatment_indicator(evaluator.variable(formula.treatment), treatment, treated)
    design = evaluator.design(formula.covariates)
    bias = evaluator.design(bias_terms) if bias_terms else design if bias_adjust else None
    for terms in {design, bias or design}:
        _refuse_copies(terms, {"outcome": outcome, "treatment": is_treated})
    if bias is not None and not bias.names:
        raise OptionError("bias_adjust=True needs covariates; or give it a formula such as 'age'.")
    return Sample(
        outcome=outcome,
        treated=is_treated,
        covariates=_with_decimals(design, columns),
        strata=strata_codes({name: columns[name] for name in strata_columns}),
        bias_terms=None if bias is None else bias.values,
        counts=counts,
        positions=positions,
        source=source,
        description=Description(
            outcome=formula.outcome.label,
            treatment=treatment,
            treated_level=None if treated is None else str(treated),
            covariates=design.names,
            terms=design.terms,
            exact=tuple(strata_columns),
            bias_terms=() if bias is None else tuple(dict.fromkeys(bias.terms)),
            freq_weights=next(iter(count_columns), None),
            n_dropped=n_dropped,
            missing_by_column=missing_by_column,
        ),
    )


def _option_columns(source: Source, value: Any, option: str) -> dict[str, pd.Series]:
    """The columns that an option names, or gives as values."""
    if value is None:
        return {}
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple | pd.Index) and all(isinstance(n, str) for n in names):
        is_label_per_row = len(names) == len(source) and not set(names) <= set(source.names)
        if not is_label_per_row:
            return {name: source.column(name) for name in names}
    table = as_table(value, option)
    is_pandas = isinstance(value, pd.Series | pd.DataFrame)
    columns = {}
    for number, (name, column) in enumerate(table.items(), start=1):
        # Values must not pass for the data's own column of the same name.
        if not isinstance(name, str) or name in source.names or name in columns:
            name = f"<{option}>" if table.shape[1] == 1 else f"<{option} {number}>"
        columns[name] = source.aligned(column if is_pandas else column.array, option)
    return columns


def _bias_terms(source: Source, bias_adjust: Any) -> tuple[tuple[Term, ...], dict[str, pd.Series]]:
    if isinstance(bias_adjust, str):
        if terms := parse_terms(bias_adjust):
            return terms, {}
        raise OptionError(f"bias_adjust={bias_adjust!r} has no terms.")
    if hasattr(bias_adjust, "__len__") and len(bias_adjust):
        columns = _option_columns(source, bias_adjust, "bias_adjust")
        return tuple((lookup(name),) for name in columns), columns
    check_flag("bias_adjust (unless a formula)", bias_adjust)
    return (), {}


def _add_columns(
    columns: dict[str, pd.Series], factor: Factor, source: Source, environment: Any
) -> None:
    """Add the factor's variables that have a value for each row, from the data or the caller."""
    for name in factor.variables:
        if name in columns:
            continue
        if name in source.names:
            columns[name] = source.column(name)
            continue
        value = environment.namespace.get(name)
        is_array = isinstance(value, np.ndarray | pd.Series | list) and np.ndim(value) == 1
        if is_array and len(value) == len(source):
            columns[name] = source.aligned(value, repr(name))
        elif factor.is_lookup or not (
            name in environment.namespace
            or hasattr(patsy.builtins, name)
            or hasattr(builtins, name)
        ):
            raise FormulaError(source.describe_unknown(name))


def _refuse_reuse(
    formula: Formula, factors: list[Factor], exact: Iterable[str], columns: Iterable[str]
) -> None:
    conditioned_on = {name for factor in factors for name in factor.variables} | set(exact)
    for role, factor in (("outcome", formula.outcome), ("treatment", formula.treatment)):
        # A change such as I(after - before) may be matched on one of its parts.
        parts = set(factor.variables) & set(columns)
        if parts and parts <= conditioned_on:
            raise FormulaError(
                f"The {role} {factor.label!r} is also among the covariates, strata or bias terms. "
                "Remove it there."
            )
    if formula.outcome.label == formula.treatment.label:
        raise FormulaError(f"{formula.outcome.label!r} is both the outcome and the treatment.")


def _refuse_copies(design: Design, variables: dict[str, Any]) -> None:
    for role, values in variables.items():
        for column in np.flatnonzero((design.values[:50] == values[:50, None]).all(axis=0)):
            if np.array_equal(design.values[:, column], values) and values.min() != values.max():
                raise DataError(
                    f"The term {design.names[column]!r} is a copy of the {role}. Remove it."
                )


def _complete_rows(
    columns: dict[str, pd.Series], n_rows: int, missing: str
) -> tuple[Bools, tuple[tuple[str, int], ...]]:
    keep = np.ones(n_rows, dtype=bool)
    gaps = []
    for name, column in columns.items():
        absent = missing_rows(column, name)
        if absent.any():
            keep &= ~absent
            gaps.append((name, int(absent.sum())))
    if gaps and missing == "raise":
        raise DataError(
            f"Missing values: {_by_column(gaps)}. Fill them in, or pass missing='drop'."
        )
    if not keep.any():
        cause = f"each has a missing value ({_by_column(gaps)})" if gaps else "the data are empty"
        raise DataError(f"No rows are left: {cause}.")
    return keep, tuple(gaps)


def _refuse_infinities(columns: dict[str, pd.Series]) -> None:
    floats = {name: column for name, column in columns.items() if column.dtype.kind == "f"}
    found = [(name, int(np.isinf(column.to_numpy()).sum())) for name, column in floats.items()]
    if found := [(name, number) for name, number in found if number]:
        raise DataError(
            f"Infinite values: {_by_column(found)}. Replace them, with NaN to drop their rows."
        )


def _by_column(numbers: list[tuple[str, int]]) -> str:
    return ", ".join(f"{number:,} in {name!r}" for name, number in numbers)


def _with_decimals(design: Design, columns: dict[str, pd.Series]) -> Floats:
    narrow = [
        n
        for n, name in enumerate(design.names)
        if name in columns and columns[name].dtype == np.float32
    ]
    values = design.values.copy(order="F") if narrow else design.values
    for number in narrow:
        values[:, number] = as_decimals(values[:, number])
    return values
