"""Assemble the sample: find the columns in use, drop incomplete rows, validate the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, one_of_each
from te_match.common.checks import check_choice, listed
from te_match.common.notes import Note
from te_match.common.progress import slow_step
from te_match.data.columns import as_decimals
from te_match.data.excluded import count_excluded
from te_match.data.formula import Formula, factors_of
from te_match.data.gap_codes import covariate_code_notes, outcome_code_notes
from te_match.data.gaps import blank_group_notes, loss_notes, refuse_lost_arm
from te_match.data.imputed import stacking_notes
from te_match.data.in_use import ColumnsInUse, DataOptions, columns_in_use
from te_match.data.kept_rows import KeptRows, arms_of_all_rows, kept_rows
from te_match.data.outcome import Outcome, refuse_copies
from te_match.data.roles import (
    EACH_ROW,
    are_all_treated,
    clusters_among,
    clusters_within,
    each_row,
    identifier_notes,
    strata_codes,
    treatment_indicator,
)
from te_match.data.sample import Clusters, Columns, Description, Excluded, Sample
from te_match.data.source import Source
from te_match.data.terms import Evaluator
from te_match.exceptions import DataError


class Data(NamedTuple):
    """What a model reads from the data: the sample to match, and what is used after matching."""

    sample: Sample
    outcome: Outcome | None
    # None unless bias_adjust asks for some.
    bias_terms: Columns | None


class _Treatment(NamedTuple):
    """The treatment in the kept rows: its values as the formula gives them, and who is treated."""

    values: pd.Series
    is_treated: Bools

    @property
    def levels(self) -> tuple[Any, Any]:
        """The value that marks the treated, and the one that marks the controls, if any."""
        untreated = self.values[~self.is_treated]
        return self.values[self.is_treated].iloc[0], untreated.iloc[0] if len(untreated) else None


class _Terms(NamedTuple):
    """What is matched on or adjusted for, as numbers in the kept rows."""

    covariates: Columns
    score_terms: Columns | None
    bias_terms: Columns | None
    given_score: Floats | None


@slow_step("Reading the data")
def read_data(
    source: Source,
    formula: Formula,
    environment: Any,
    options: DataOptions,
    working_copies: Callable[[Floats | None], float],
    needs_terms: bool = True,
    *,
    needs_controls: bool = True,
) -> Data:
    """The sample that a formula and a model's options select, with any outcome and bias terms.

    The columns in use are found, and the rows that lack one of them or have a weight of 0 are
    dropped. The formula is evaluated on the other rows. Any doubts about the data are recorded as
    notes in the sample's description.

    Parameters
    ----------
    source : Source
        The user's table.
    environment : patsy.EvalEnvironment
        Where names that are not columns are looked up.
    working_copies : callable
        Takes the rows' frequencies, if any, and says how many copies of the covariates matching
        will hold, so that a model too large for the memory is refused before it is built.
    needs_terms : bool
        Whether to refuse a model that has nothing to match on.
    needs_controls : bool
        False for a cohort, in which everyone may be treated in the end.
    """
    check_choice("missing", options.missing, ("drop", "raise"))
    in_use = columns_in_use(source, formula, environment, options, needs_terms)
    kept = kept_rows(in_use, options.missing)
    counts = kept.numbers(in_use.freq_weights)
    required = in_use.required
    copies = working_copies(counts)
    evaluator = Evaluator.on(
        kept.columns, kept.labels, required.environment, required.factors, counts, copies
    )
    treatment = _read_treatment(in_use, kept, evaluator, options.treated, needs_controls)
    outcome = _read_outcome(formula, evaluator)
    terms = _read_terms(in_use, kept, evaluator, treatment, outcome)
    notes = _column_notes(in_use, kept, evaluator, terms)
    description = _description(in_use, kept, treatment, options, notes)
    sample = _sample(in_use, kept, treatment, terms, counts, description)
    return Data(sample, outcome, terms.bias_terms)


def _read_treatment(
    in_use: ColumnsInUse,
    kept: KeptRows,
    evaluator: Evaluator,
    treated_level: Any,
    needs_controls: bool,
) -> _Treatment:
    """The treatment in the kept rows. If one arm is left, the error says what removed the other.

    ``in_use`` names the model's columns, ``kept`` holds the complete rows with a positive weight,
    and ``evaluator`` computes expressions on those rows. ``treated_level`` is the value that marks
    the treated; None stands for 1 or True. Unless it ``needs_controls``, all may be treated.
    """
    factor = in_use.formula.treatment
    values = evaluator.variable(factor)
    if not needs_controls and are_all_treated(values, treated_level):
        return _Treatment(values, np.ones(len(values), dtype=bool))
    has_subset = in_use.required.source.has_subset
    if (has_subset or not kept.are_all) and values.nunique() == 1:
        level = values.iloc[0]
        if not kept.are_all:
            weights = [in_use.freq_weights, in_use.sampling_weights]
            refuse_lost_arm(factor, level, kept.all_columns, weights)
        if has_subset:
            raise DataError(
                f"subset leaves only one arm: {factor.label!r} is {listed([level])} in all of its "
                "rows. Choose rows from both arms."
            )
    return _Treatment(values, treatment_indicator(values, factor.label, treated_level))


def _read_outcome(formula: Formula, evaluator: Evaluator) -> Outcome | None:
    """The formula's outcome in the kept rows; None if it has none."""
    if formula.outcome is None:
        return None
    values = np.array(evaluator.numbers(formula.outcome))
    notes = outcome_code_notes(values, evaluator.columns_behind(formula.outcome))
    return Outcome(formula.outcome.label, values, notes=notes)


def _read_terms(
    in_use: ColumnsInUse,
    kept: KeptRows,
    evaluator: Evaluator,
    treatment: _Treatment,
    outcome: Outcome | None,
) -> _Terms:
    """The design matrices of the covariates, the score and the bias regression, and a given score.

    The score is the one that is estimated from ``score_terms``, and a given score is a column of
    the user's own scores. Each part but the covariates is None if the model has no such part.
    ``treatment`` and ``outcome`` are used only to refuse a column that is a copy of either.
    """
    not_terms: dict[str, Any] = {} if outcome is None else {"outcome": outcome.values}
    not_terms["treatment"] = treatment.is_treated
    covariates = evaluator.design(in_use.formula.covariates)
    score_terms = evaluator.design(in_use.score_terms) if in_use.score_terms else None
    bias_terms = evaluator.design(in_use.bias_terms) if in_use.bias_terms else None
    for matrix in filter(None, (covariates, score_terms, bias_terms)):
        refuse_copies(matrix, not_terms)
    if (given_score := kept.numbers(in_use.score)) is not None:
        refuse_copies(Columns(given_score[:, None], (str(in_use.score),), ("",)), not_terms)
    return _Terms(covariates, score_terms, bias_terms, given_score)


def _column_notes(
    in_use: ColumnsInUse, kept: KeptRows, evaluator: Evaluator, terms: _Terms
) -> list[Note]:
    """The warnings that the data may have been misread from their file.

    The warnings concern numeric scales read as factors, codes such as -9 for a missing value,
    imputations stacked in one frame, and identifiers stored with too few digits.
    """
    required = in_use.required
    matrices = filter(None, (terms.covariates, terms.score_terms, terms.bias_terms))
    factors = factors_of(in_use.formula.covariates + in_use.score_terms + in_use.bias_terms)
    identifiers = filter(None, [*in_use.exact, in_use.cluster, in_use.survey_strata, in_use.forbid])
    return [
        *evaluator.scale_notes(required.factors, *matrices),
        *covariate_code_notes(factors, kept.columns),
        *stacking_notes(required.source, kept.positions),
        *identifier_notes({name: required.columns[name] for name in identifiers}),
    ]


def _description(
    in_use: ColumnsInUse,
    kept: KeptRows,
    treatment: _Treatment,
    options: DataOptions,
    column_notes: list[Note],
) -> Description:
    """The names that reports print, and each arm's count of the units that were left out.

    Units are left out for a missing value or a weight of 0, or by ``subset=``. The description's
    notes are the ``column_notes``, and then any warnings about the rows that missing values
    removed.
    """
    # Masks of the treated rows and of the controls, including those that were dropped.
    arms = {} if kept.are_all else arms_of_all_rows(in_use, kept, treatment.levels)
    notes = list(column_notes)
    if kept.n_incomplete:
        worst_column = max(kept.missing_by_column, key=lambda entry: entry[1])[0]
        notes += loss_notes(kept.is_complete, arms, worst_column, in_use.optional_groups)
        notes += blank_group_notes(kept.missing_by_column, in_use.forbid)
    sizes = kept.sizes_of_all(in_use.freq_weights)

    def units_by_arm(rows: Bools) -> tuple[int, int]:
        totals = [round(sizes[rows & in_arm].sum()) for in_arm in arms.values()]
        return (totals[0], totals[1]) if totals else (0, 0)

    return Description(
        treatment=in_use.formula.treatment.label,
        treated_level=None if options.treated is None else str(options.treated),
        treatment_variables=in_use.behind([in_use.formula.treatment]),
        conditioned_on=in_use.conditioned_on,
        score=in_use.score,
        freq_weights=in_use.freq_weights,
        sampling_weights=in_use.sampling_weights,
        n_dropped=kept.n_incomplete,
        missing_by_column=kept.missing_by_column,
        notes=tuple(notes),
        n_incomplete=units_by_arm(~kept.is_complete),
        n_weightless=units_by_arm(kept.is_complete & ~kept.is_kept),
        # The dropped rows whose arm is unknown.
        n_unassigned=int(np.sum(~np.any([kept.is_kept, *arms.values()], axis=0))),
        excluded=_excluded(in_use, kept, treatment, options.freq_weights),
    )


def _excluded(
    in_use: ColumnsInUse, kept: KeptRows, treatment: _Treatment, freq_weights: Any
) -> Excluded:
    """The counts, by arm, of the rows that ``subset=`` left out; all 0 without that option.

    The ``treatment`` in the ``kept`` rows, which are those analysed, tells which value marks each
    arm. ``freq_weights`` is the model's option as the user gave it.
    """
    required = in_use.required
    if not required.source.has_subset:
        return Excluded()
    analysed = treatment.values.set_axis(kept.positions)
    factor = in_use.formula.treatment
    return count_excluded(
        required.source, required.environment, factor, analysed, treatment.levels, freq_weights
    )


def _sample(
    in_use: ColumnsInUse,
    kept: KeptRows,
    treatment: _Treatment,
    terms: _Terms,
    counts: Floats | None,
    description: Description,
) -> Sample:
    """The kept rows as the arrays that matching needs, with their strata, weights and clusters.

    ``in_use`` names the column that plays each role, and ``kept`` holds those columns in the
    complete rows with a positive weight. ``counts`` are the rows' frequency weights, or None if
    each row is one unit.
    """
    source = in_use.required.source
    strata = strata_codes({name: kept.columns[name] for name in in_use.exact})
    one_row_per_stratum = kept.positions[:0] if strata is None else one_of_each(strata)
    return Sample(
        treated=treatment.is_treated,
        covariates=_with_decimals(terms.covariates, kept.columns),
        strata=strata,
        exact={name: kept.columns[name].iloc[one_row_per_stratum] for name in in_use.exact},
        counts=np.ones(len(kept.positions)) if counts is None else counts,
        sampling_weights=kept.numbers(in_use.sampling_weights),
        clusters=_clusters(in_use, kept),
        forbidden=kept.groups(in_use.forbid),
        given_score=terms.given_score,
        score_terms=terms.score_terms,
        score_outcome=None,
        positions=kept.positions,
        labels=kept.labels,
        source=source,
        periods=source.periods and source.periods.take(kept.positions),
        description=description,
    )


def _clusters(in_use: ColumnsInUse, kept: KeptRows) -> Clusters | None:
    """The kept rows' clusters; None if the model has neither clusters nor a survey's strata.

    In a stratified survey the clusters are numbered within the strata. A cluster whose rows were
    all dropped keeps its label, because it was still sampled and so counts in the variance. If the
    survey has no clusters, each row is a cluster.
    """
    if in_use.survey_strata is None:
        return kept.groups(in_use.cluster)
    # A row with a frequency of 0 was never sampled. A row with a missing value, or with a sampling
    # weight of 0, was sampled.
    was_sampled = kept.sizes_of_all(in_use.freq_weights) > 0
    strata_column = kept.all_columns[in_use.survey_strata]
    strata = clusters_among(strata_column, in_use.survey_strata, was_sampled)
    if in_use.cluster is None:
        return clusters_within(strata, each_row(in_use.required.source), EACH_ROW, kept.positions)
    return clusters_within(strata, kept.all_columns[in_use.cluster], in_use.cluster, kept.positions)


def _with_decimals(covariates: Columns, columns: dict[str, pd.Series]) -> Columns:
    """The covariates, in which float32 columns are changed in place to the decimals they mean."""
    for position, name in enumerate(covariates.names):
        if name in columns and columns[name].dtype == np.float32:
            covariates.values[:, position] = as_decimals(covariates.values[:, position])
    return covariates
