"""Assemble the sample: find the columns in use, drop incomplete rows, validate the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, one_of_each
from te_match.common.checks import check_choice
from te_match.data.columns import as_decimals, as_numbers, missing_rows, normalised
from te_match.data.formula import Factor, Formula, Term, lookup, missing_bar
from te_match.data.gap_codes import covariate_code_notes, outcome_code_notes
from te_match.data.gaps import blank_group_notes, complete_rows, loss_notes, refuse_lost_arm
from te_match.data.imputed import stacking_notes
from te_match.data.options import Wanted
from te_match.data.outcome import Outcome, bias_terms_of, refuse_copies, refuse_reuse
from te_match.data.roles import (
    EACH_ROW,
    clusters_among,
    clusters_of,
    clusters_within,
    each_row,
    frequency_counts,
    identifier_notes,
    strata_codes,
    survey_weights,
    treatment_indicator,
)
from te_match.data.sample import Clusters, Columns, Description, Sample
from te_match.data.source import Source
from te_match.data.terms import Evaluator
from te_match.exceptions import FormulaError, MatchError, OptionError


class Data(NamedTuple):
    sample: Sample
    outcome: Outcome | None
    # None unless bias_adjust asks for some.
    bias_terms: Columns | None


def read_data(
    source: Source,
    formula: Formula,
    environment: Any,
    *,
    exact: Any,
    bias_adjust: Any,
    score: Any,
    score_terms: Any,
    freq_weights: Any,
    sampling_weights: Any,
    treated: Any,
    missing: str,
    cluster: Any,
    survey_strata: Any,
    forbid: Any,
    working_copies: Callable[[Floats | None], float],
) -> Data:
    """The sample that a formula and a model's options select, with any outcome and bias terms.

    It finds the columns in use, drops the rows that lack one of them or have a weight of 0,
    evaluates the formula on the rest, and records its doubts about the data as notes.

    The options are the model's own. ``working_copies`` takes the rows' frequencies, if any, and
    says how many copies of the covariates matching will hold, so that a model too large for the
    memory is refused before it is built.
    """
    check_choice("missing", missing, ("drop", "raise"))
    if formula.without_bar is not None:
        raise missing_bar(formula.without_bar, _may_be_binary(formula.treatment, source))
    wanted = Wanted(source, environment)
    roles = [factor for factor in (formula.outcome, formula.treatment) if factor]
    for factor in (*roles, *_factors(formula.covariates)):
        wanted.add_factor(factor)
    strata_names = wanted.add_option(exact, "exact")
    count_name = wanted.add_single(freq_weights, "freq_weights")
    weight_name = wanted.add_single(sampling_weights, "sampling_weights")
    cluster_name = wanted.add_groups(cluster, "cluster")
    survey_name = wanted.add_groups(survey_strata, "survey_strata")
    if survey_name and count_name and not cluster_name:
        raise OptionError(
            "With freq_weights, survey_strata needs cluster=, to say which units were sampled "
            "together. If they were sampled one by one, repeat the rows instead."
        )
    forbid_name = wanted.add_groups(forbid, "forbid")
    score_name = wanted.add_single(score, "score")
    model_terms = wanted.add_terms(score_terms, "score_terms")
    bias_terms = bias_terms_of(wanted, bias_adjust)
    if not (formula.covariates or strata_names or score_name or model_terms):
        raise FormulaError("There is nothing to match on. Add covariates after '|', or exact=.")

    def variables(*factors: Factor) -> frozenset[str]:
        # An option's values are nobody else's, whatever name they came with.
        shared = wanted.columns.keys() - wanted.given_names
        return frozenset(name for f in factors for name in f.variables if name in shared)

    plain = map(lookup, [*strata_names, *filter(None, [score_name])])
    conditioned_on = variables(*_factors(formula.covariates + model_terms), *plain)
    for role, own in (("outcome", formula.outcome), ("treatment", formula.treatment)):
        if own is not None:
            used = conditioned_on | variables(*_factors(bias_terms))
            refuse_reuse(role, own.label, variables(own), used)
    if formula.outcome and formula.outcome.label == formula.treatment.label:
        raise FormulaError(f"{formula.outcome.label!r} is both the outcome and the treatment.")

    columns = whole = {name: normalised(column) for name, column in wanted.columns.items()}
    # A blank in these may mean that the unit is in no group.
    group_names = (None if survey_name else cluster_name, forbid_name)
    complete, missing_by_column = complete_rows(columns, len(source), missing, group_names)
    keep = complete.copy()
    n_dropped = len(source) - int(keep.sum())
    for name, read in ((count_name, frequency_counts), (weight_name, survey_weights)):
        if name is not None:
            keep[keep] = read(columns[name][keep], name) > 0
    positions = np.flatnonzero(keep)
    index = source.frame.index
    if len(positions) < len(source):
        index = index.take(positions)
        columns = {name: normalised(column.iloc[positions]) for name, column in columns.items()}

    def numbers(name: str | None) -> Floats | None:
        if name is None:
            return None
        values = np.array(as_numbers(columns[name], name))
        return as_decimals(values) if columns[name].dtype == np.float32 else values

    def groups(name: str | None) -> Clusters | None:
        return None if name is None else clusters_of(columns[name], name)

    counts = numbers(count_name)
    copies = working_copies(counts)
    evaluator = Evaluator.on(columns, index, wanted.environment, wanted.factors, counts, copies)
    treatment = formula.treatment.label
    arms = evaluator.variable(formula.treatment)
    if len(positions) < len(source) and arms.nunique() == 1:
        refuse_lost_arm(formula.treatment, arms.iloc[0], whole, [count_name, weight_name])
    is_treated = treatment_indicator(arms, treatment, treated)
    not_terms: dict[str, Any] = {"treatment": is_treated}
    outcome = None
    if formula.outcome is not None:
        values = np.array(evaluator.numbers(formula.outcome))
        behind = evaluator.columns_behind(formula.outcome)
        outcome = Outcome(formula.outcome.label, values, notes=outcome_code_notes(values, behind))
        not_terms = {"outcome": outcome.values} | not_terms
    covariates = evaluator.design(formula.covariates)
    for_score, for_bias = (evaluator.design(t) if t else None for t in (model_terms, bias_terms))
    designs = list(filter(None, (covariates, for_score, for_bias)))
    for design in designs:
        refuse_copies(design, not_terms)
    if (given_score := numbers(score_name)) is not None:
        refuse_copies(Columns(given_score[:, None], (str(score_name),), ("",)), not_terms)
    notes = evaluator.scale_notes(wanted.factors, *designs)
    notes += covariate_code_notes(_factors(formula.covariates + model_terms + bias_terms), columns)
    notes += stacking_notes(source, positions)
    identifiers = filter(None, [*strata_names, cluster_name, survey_name, forbid_name])
    notes += identifier_notes({name: wanted.columns[name] for name in identifiers})
    all_arms: dict[str, Bools] = {}
    if len(positions) < len(source):
        levels = arms[is_treated].iloc[0], arms[~is_treated].iloc[0]
        all_arms = _arms_in_all_rows(formula.treatment, levels, whole, wanted)
    if n_dropped:
        worst = max(missing_by_column, key=lambda gap: gap[1])[0]
        notes += loss_notes(complete, all_arms, worst, group_names)
        notes += blank_group_notes(missing_by_column, forbid_name)
    # A row whose frequency is missing counts once.
    sizes = np.ones(len(source))
    if count_name is not None:
        sizes = np.nan_to_num(as_numbers(whole[count_name], count_name), nan=1, posinf=1, neginf=1)

    def units_by_arm(rows: Bools) -> tuple[int, int]:
        found = [round(sizes[rows & arm].sum()) for arm in all_arms.values()]
        return (found[0], found[1]) if found else (0, 0)

    def clusters() -> Clusters | None:
        if survey_name is None:
            return groups(cluster_name)
        # A row with a count of 0 stands for nobody, unlike one with a gap or a weight of 0.
        strata = clusters_among(whole[survey_name], survey_name, sizes > 0)
        column = whole[cluster_name] if cluster_name else each_row(source.frame.index)
        return clusters_within(strata, column, cluster_name or EACH_ROW, positions)

    strata = strata_codes({name: columns[name] for name in strata_names})
    members = positions[:0] if strata is None else one_of_each(strata)
    sample = Sample(
        treated=is_treated,
        covariates=_with_decimals(covariates, columns),
        strata=strata,
        exact={name: columns[name].iloc[members] for name in strata_names},
        counts=np.ones(len(positions)) if counts is None else counts,
        sampling_weights=numbers(weight_name),
        clusters=clusters(),
        forbidden=groups(forbid_name),
        given_score=given_score,
        score_terms=for_score,
        score_outcome=None,
        positions=positions,
        labels=index,
        source=source,
        periods=source.periods and source.periods.take(positions),
        description=Description(
            treatment=treatment,
            treated_level=None if treated is None else str(treated),
            treatment_variables=variables(formula.treatment),
            conditioned_on=conditioned_on,
            score=score_name,
            freq_weights=count_name,
            sampling_weights=weight_name,
            n_dropped=n_dropped,
            missing_by_column=missing_by_column,
            notes=tuple(notes),
            n_incomplete=units_by_arm(~complete),
            n_weightless=units_by_arm(complete & ~keep),
            n_unassigned=int(np.sum(~np.any([keep, *all_arms.values()], axis=0))),
        ),
    )
    return Data(sample, outcome, for_bias)


def _factors(terms: tuple[Term, ...]) -> list[Factor]:
    return [factor for term in terms for factor in term]


def _may_be_binary(factor: Factor, source: Source) -> bool:
    if not factor.is_lookup or factor.label not in source.names:
        return True
    column = normalised(source.column(factor.label))
    return bool(column[~missing_rows(column, factor.label)].nunique() == 2)


def _arms_in_all_rows(
    treatment: Factor, levels: tuple[Any, Any], columns: dict[str, pd.Series], wanted: Wanted
) -> dict[str, Bools]:
    """Each arm's rows before any were dropped; nothing if the treatment cannot be told there."""
    own = {name: columns[name] for name in treatment.variables if name in columns}
    index = wanted.source.frame.index
    known = complete_rows(own, len(index), "drop")[0]
    own = {name: normalised(column[known]) for name, column in own.items()}
    try:
        values = Evaluator.on(own, index[known], wanted.environment, [], None).variable(treatment)
    except MatchError:
        return {}
    arms = {name: known.copy() for name in ("treated units", "controls")}
    for rows, level in zip(arms.values(), levels, strict=True):
        rows[known] = (values == level).to_numpy()
    return arms if all(rows.any() for rows in arms.values()) else {}


def _with_decimals(design: Columns, columns: dict[str, pd.Series]) -> Columns:
    narrow = [
        n
        for n, name in enumerate(design.names)
        if name in columns and columns[name].dtype == np.float32
    ]
    for number in narrow:
        design.values[:, number] = as_decimals(design.values[:, number])
    return design
