"""From a panel, a formula and options to the stacked rows, and the model's call on those."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.changes import Changes, read_variable
from te_match.analyses.panel.events import (
    UNKNOWN,
    Stack,
    stack_events,
)
from te_match.analyses.panel.lags import Lags
from te_match.analyses.panel.layout import Need, Panel
from te_match.analyses.panel.stacked import StackedSource
from te_match.analyses.panel.start_codes import StartOfZero, start_of_zero
from te_match.analyses.panel.window import Window
from te_match.common.arrays import Bools, Floats, Ints, ratio
from te_match.common.progress import slow_step
from te_match.common.statements import note_texts
from te_match.data.columns import normalised
from te_match.data.formula import Factor, Formula, Term, lookup, parse_terms
from te_match.data.gaps import complete_rows
from te_match.data.options import RequiredColumns
from te_match.data.outcome import refuse_reuse
from te_match.data.roles import frequency_counts, survey_weights, treatment_indicator
from te_match.estimation.regression import mean_by
from te_match.exceptions import DataError, FormulaError
from te_match.matching.scores import PROGNOSTIC

HISTORY = "treatment history"

_TERM_OPTIONS = ("score_terms", "bias_adjust")
_WEIGHTS = {"freq_weights": frequency_counts, "sampling_weights": survey_weights}
# Their keys are covariates' names.
_KEYED_OPTIONS = ("caliper", "coarsen")


@dataclass(frozen=True, eq=False)
class PanelEvents:
    """All that is known of a panel's events before any matching."""

    panel: Panel
    window: Window
    # For each of the panel's rows: 0, 1 or UNKNOWN.
    treatment: Ints
    treatment_name: str
    stack: Stack
    covariates: tuple[Term, ...]
    # The columns, each with its lag, that are matched on or adjusted for.
    conditioned_on: frozenset[tuple[str, int]]
    # The leads that were asked for, but at which no event has a candidate. The window lacks them.
    leads_without_events: tuple[int, ...]
    # The note, if a time of start of 0 has made some units treated throughout.
    start_of_zero: StartOfZero | None
    # These were asked for too, and were left out because their matching was refused.
    leads_not_matched: tuple[int, ...] = ()

    @cached_property
    def has_reversals(self) -> bool:
        """Whether any unit is untreated after it has been treated."""
        rows = self.panel.rows[self.treatment[self.panel.rows] != UNKNOWN]
        is_same_unit = np.diff(self.panel.unit[rows]) == 0
        return bool(np.any(is_same_unit & (np.diff(self.treatment[rows]) < 0)))


class StackedInputs(NamedTuple):
    """The data, formula and options with which `MatchATET` matches the stacked rows."""

    source: StackedSource
    formula: Formula
    options: dict[str, Any]


class _OptionVariables(NamedTuple):
    """The variables that the model's options name, by option."""

    # For the options that take a formula's right-hand side, if they were given one.
    terms: dict[str, tuple[Term, ...]]
    # For the options that name columns. The list is empty if the option names none.
    factors: dict[str, list[Factor]]
    # The columns, each with its lag, that the covariates and options match on or adjust for.
    conditioned_on: frozenset[tuple[str, int]]


@slow_step("Finding the events")
def prepare(
    panel: Panel, window: Window, formula: Formula, environment: Any, given: Mapping[str, Any]
) -> tuple[PanelEvents, Changes | None, StackedInputs]:
    """The panel's events, its outcome (None for a design), and the inputs that match the events.

    Each event (a unit in the period when it starts the treatment) and each of its candidates (the
    untreated units that it may be matched to) becomes one stacked row, with its earlier values as
    columns. The formula and the options are rewritten to name those columns, so that the rows can
    be matched as a cross-section.

    Parameters
    ----------
    window
        The leads (the periods, counted from the event, at which effects are wanted), the number of
        earlier periods in which a candidate must share the event's treatment, and the rule for how
        long a candidate must stay untreated.
    environment
        Where the names in a formula that are not columns are looked up.
    given
        The user's options for the matching model.
    """
    roles = RequiredColumns(panel.source, environment)
    treatment = _read_treatment(panel, formula.treatment, roles, given.get("treated"))
    treatment_name = formula.treatment.label
    zero_note = None
    if not formula.treatment.is_lookup:
        zero_note = start_of_zero(panel, treatment, roles.columns)
    changes = Changes.of(panel, formula.outcome, roles) if formula.outcome else None
    if changes and changes.name == treatment_name:
        raise FormulaError(f"{changes.name!r} is both the outcome and the treatment.")

    lags = Lags(panel, environment)
    lags.add_terms(formula.covariates)
    variables = _add_option_variables(lags, given)
    refuse_reuse("treatment", treatment_name, {treatment_name}, set(lags.origins))
    if given.get("missing") == "raise":
        used = roles.columns | lags.required.columns
        complete_rows({n: normalised(c) for n, c in used.items()}, len(panel.source), "raise")

    outcome_need = Need(changes.name, ~np.isnan(changes.levels), 0) if changes else None
    has_weight = partial(_has_weight, lags, variables.factors)
    try:
        stack = stack_events(
            panel, treatment, treatment_name, window, lags.needs(), outcome_need, has_weight
        )
    except DataError as error:
        if zero_note is None:
            raise
        # A start of 0 that was meant as "never" may be why no event has a candidate.
        raise DataError(" ".join([str(error), *note_texts([zero_note])])) from None

    columns: dict[str, Any] = {
        **lags.columns(stack.rows),
        treatment_name: stack.is_event.astype(np.int8),
    }
    strata = [panel.time_name]
    if len(stack.histories.categories) > 1:
        columns[HISTORY] = stack.histories
        strata.append(HISTORY)
    # The matching needs an outcome only to fit a prognostic score.
    outcome = None
    if changes and isinstance(given.get("metric"), str) and given["metric"] == PROGNOSTIC:
        outcome = lookup(changes.label(window.later_leads or window.leads))
        columns[outcome.label] = _prognostic_outcome(changes, stack, window)
    options = _stacked_options(given, variables, lags, strata)

    kept = tuple(lead for selection in stack.selections for lead in selection.leads)
    panel_events = PanelEvents(
        panel=panel,
        window=replace(window, leads=kept),
        treatment=treatment,
        treatment_name=treatment_name,
        stack=stack,
        covariates=formula.covariates,
        conditioned_on=variables.conditioned_on,
        leads_without_events=tuple(lead for lead in window.leads if lead not in kept),
        start_of_zero=zero_note,
    )
    covariates = parse_terms(lags.text(formula.covariates))
    stacked_formula = Formula(outcome, lookup(treatment_name), covariates)
    inputs = StackedInputs(StackedSource(panel, stack, columns), stacked_formula, options)
    return panel_events, changes, inputs


def _add_option_variables(lags: Lags, given: Mapping[str, Any]) -> _OptionVariables:
    """The variables that the ``given`` options name, which are also added to ``lags``.

    ``lags`` gathers the columns to be read before each event, and already holds the covariates.
    """
    terms = {
        option: lags.add_option_terms(given[option], option)
        for option in _TERM_OPTIONS
        if has_terms(given.get(option))
    }
    factors = {option: lags.add_option(given.get(option), option) for option in ("exact", "score")}
    # The remaining options' columns are read, but the design does not condition on them.
    conditioned_on = frozenset(lags.origins.values())
    for option in (*_WEIGHTS, "cluster", "survey_strata", "forbid"):
        factors[option] = lags.add_option(given.get(option), option)
    return _OptionVariables(terms, factors, conditioned_on)


def _has_weight(lags: Lags, factors: Mapping[str, list[Factor]], rows: Ints) -> Bools:
    """Whether the frequency and sampling weights, if any, are above 0 for each of these rows.

    ``factors`` are the variables that each option names. ``rows`` are the panel's, each taken as
    the period of an event, and ``lags`` reads their weights from the periods before it.
    """
    is_positive = np.ones(len(rows), dtype=bool)
    weights = [(factor, read) for option, read in _WEIGHTS.items() for factor in factors[option]]
    if not (weights and len(rows)):
        return is_positive
    columns = lags.columns(rows)
    for factor, read in weights:
        is_positive &= read(normalised(columns[lags.stacked(factor).label]), factor.label) > 0
    return is_positive


def _stacked_options(
    given: Mapping[str, Any], variables: _OptionVariables, lags: Lags, strata: list[str]
) -> dict[str, Any]:
    """The user's options, with their ``variables`` renamed as columns of the stacked rows.

    The stacked rows are the events and candidates as one cross-section, and ``lags`` knows the
    names of their columns. The columns in ``strata``, the period and any history of treatment, are
    added to ``exact``. A unit may have several stacked rows, so the unit is the cluster unless
    another cluster was given.
    """
    # The stacked treatment is already 0 or 1, so no level of it needs naming.
    options = {name: value for name, value in given.items() if name != "treated"}
    options |= {option: lags.text(terms) for option, terms in variables.terms.items()}
    for option, factors in variables.factors.items():
        names = [lags.stacked(factor).label for factor in factors]
        if option == "exact":
            options[option] = list(dict.fromkeys([*strata, *names]))
        elif names:
            options[option] = names if len(names) > 1 else names[0]
    if not variables.factors["cluster"]:
        options["cluster"] = lags.panel.unit_name
    for option in _KEYED_OPTIONS:
        if isinstance(options.get(option), Mapping):
            options[option] = {lags.label(key): value for key, value in options[option].items()}
    return options


def _prognostic_outcome(changes: Changes, stack: Stack, window: Window) -> Floats:
    """The outcome that a prognostic score predicts, for each stacked event and candidate.

    An event is a unit that starts the treatment, and its candidates are the untreated units that it
    may be matched to. At each lead, take the row's change in the outcome since the base period.
    Subtract the mean change of the candidates with the same period and history of treatment, so
    that the score does not predict shocks that they all share. The result is the mean of those
    differences over the leads at which the row is used. Only the leads from 0 on count, unless all
    the leads are negative.
    """
    totals = np.zeros(len(stack.rows))
    n_leads = np.zeros(len(stack.rows))
    for leads, chosen, *_ in stack.selections:
        for lead in set(leads) & set(window.later_leads or window.leads):
            change = np.where(chosen, changes.mean_over(stack.rows, [lead]), 0)
            totals += chosen * (change - mean_by(stack.strata, change, chosen * ~stack.is_event))
            n_leads += chosen
    return ratio(totals, n_leads)


def has_terms(value: Any) -> bool:
    """Whether an option names terms or gives their values, and is not just a flag."""
    return hasattr(value, "__len__") and len(value) > 0


def refuse_split_units(
    panel_events: PanelEvents, positions: Ints, clusters: Ints, name: str
) -> None:
    """Raise an error if any unit's rows are in more than one cluster.

    ``positions`` pick some of the stacked events and candidates, in order. ``clusters`` are their
    codes in the cluster variable called ``name``.
    """
    rows = panel_events.stack.rows[positions]
    units = panel_events.panel.unit[rows]
    # The stacked rows are sorted by unit.
    moves = np.flatnonzero((np.diff(units) == 0) & (np.diff(clusters) != 0))
    if len(moves):
        where = panel_events.panel.describe(rows[moves[0] + 1])
        raise DataError(
            f"A unit's rows are dependent, so each unit must stay in one cluster, but {name!r} "
            f"changes for {where}. Cluster on the unit, which is the default, or on "
            "groups of whole units."
        )


def _read_treatment(panel: Panel, factor: Factor, required: RequiredColumns, treated: Any) -> Ints:
    """Each row's treatment as 0, 1 or UNKNOWN. ``treated`` names the level that is 1, if given."""
    values: pd.Series = read_variable(factor, required, "treatment")
    known = values.notna().to_numpy() & (panel.unit >= 0)
    treatment = np.full(len(values), UNKNOWN, dtype=np.intp)
    treatment[known] = treatment_indicator(normalised(values[known]), factor.label, treated)
    return treatment
