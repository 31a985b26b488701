"""From a panel, a formula and options to the stacked rows, and the model's call on those."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.changes import Changes, describe_leads, read_variable
from te_match.analyses.panel.events import (
    UNKNOWN,
    UNMATCHED,
    Selection,
    Stack,
    Window,
    stack_events,
)
from te_match.analyses.panel.lags import Lags
from te_match.analyses.panel.layout import Need, Panel
from te_match.analyses.panel.mean import Designs, Placed
from te_match.analyses.panel.stacked import StackedSource
from te_match.analyses.panel.start_codes import StartOfZero, start_of_zero
from te_match.common.arrays import Bools, Floats, Ints, ratio, sum_by
from te_match.common.cores import threads
from te_match.common.statements import note_texts
from te_match.data.columns import normalised
from te_match.data.formula import Factor, Formula, Term, lookup, parse_terms
from te_match.data.gaps import complete_rows
from te_match.data.options import RequiredColumns
from te_match.data.outcome import refuse_reuse
from te_match.data.roles import frequency_counts, survey_weights, treatment_indicator
from te_match.estimation.near_and_far import near_against_far
from te_match.estimation.regression import mean_by
from te_match.exceptions import DataError, FormulaError
from te_match.matching.design import MatchedDesign
from te_match.matching.match import match
from te_match.matching.scores import PROGNOSTIC

HISTORY = "treatment history"

_TERM_OPTIONS = ("score_terms", "bias_adjust")
_WEIGHTS = {"freq_weights": frequency_counts, "sampling_weights": survey_weights}
# Their keys are covariates' names.
_KEYED_OPTIONS = ("caliper", "coarsen")
# Each search holds a lead's coordinates and trees, so more at once would raise the peak of memory.
_LEADS_AT_ONCE = 2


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
    # They were asked for, and are not in the window.
    leads_without_events: tuple[int, ...]
    start_of_zero: StartOfZero | None
    # These were asked for too, and were left out because their matching was refused.
    leads_not_matched: tuple[int, ...] = ()

    @cached_property
    def has_reversals(self) -> bool:
        """Whether any unit is untreated after it has been treated."""
        rows = self.panel.rows[self.treatment[self.panel.rows] != UNKNOWN]
        is_same_unit = np.diff(self.panel.unit[rows]) == 0
        return bool(np.any(is_same_unit & (np.diff(self.treatment[rows]) < 0)))


class Call(NamedTuple):
    """What `MatchATET` is built from."""

    source: StackedSource
    formula: Formula
    options: dict[str, Any]


def prepare(
    panel: Panel, window: Window, formula: Formula, environment: Any, given: Mapping[str, Any]
) -> tuple[PanelEvents, Changes | None, Call]:
    """The panel's events, the outcome's changes, and the call that matches the stacked rows."""
    roles = RequiredColumns(panel.source, environment)
    treatment = _read_treatment(panel, formula.treatment, roles, given.get("treated"))
    zero = None if formula.treatment.is_lookup else start_of_zero(panel, treatment, roles.columns)
    changes = Changes.of(panel, formula.outcome, roles) if formula.outcome else None
    if changes and changes.name == formula.treatment.label:
        raise FormulaError(f"{changes.name!r} is both the outcome and the treatment.")

    lags = Lags(panel, environment)
    lags.add_terms(formula.covariates)
    terms = {
        o: lags.add_option_terms(given[o], o) for o in _TERM_OPTIONS if has_terms(given.get(o))
    }
    named = {option: lags.add_option(given.get(option), option) for option in ("exact", "score")}
    conditioned_on = frozenset(lags.origins.values())
    named |= {
        o: lags.add_option(given.get(o), o)
        for o in (*_WEIGHTS, "cluster", "survey_strata", "forbid")
    }
    label = formula.treatment.label
    refuse_reuse("treatment", label, {label}, set(lags.origins))
    if given.get("missing") == "raise":
        used = roles.columns | lags.wanted.columns
        complete_rows({n: normalised(c) for n, c in used.items()}, len(panel.source), "raise")

    def has_weight(rows: Ints) -> Bools:
        positive = np.ones(len(rows), dtype=bool)
        weights = [(factor, read) for o, read in _WEIGHTS.items() for factor in named[o]]
        columns = lags.columns(rows) if weights and len(rows) else {}
        for factor, read in weights if columns else ():
            positive &= read(normalised(columns[lags.stacked(factor).label]), factor.label) > 0
        return positive

    levels = Need(changes.name, ~np.isnan(changes.levels), 0) if changes else None
    try:
        stack = stack_events(panel, treatment, label, window, lags.needs(), levels, has_weight)
    except DataError as error:
        if zero is None:
            raise
        raise DataError(" ".join([str(error), *note_texts([zero])])) from None
    columns: dict[str, Any] = {**lags.columns(stack.rows), label: stack.is_event.astype(np.int8)}
    strata = [panel.time_name]
    if len(stack.histories.categories) > 1:
        columns[HISTORY] = stack.histories
        strata.append(HISTORY)
    outcome = None
    if changes and isinstance(given.get("metric"), str) and given["metric"] == PROGNOSTIC:
        outcome = lookup(changes.label(window.later_leads or window.leads))
        columns[outcome.label] = _to_predict(changes, stack, window)

    options = {name: value for name, value in given.items() if name != "treated"}
    options |= {option: lags.text(own) for option, own in terms.items()}
    for option, factors in named.items():
        names = [lags.stacked(factor).label for factor in factors]
        if option == "exact":
            options[option] = list(dict.fromkeys([*strata, *names]))
        elif names:
            options[option] = names if len(names) > 1 else names[0]
    if not named["cluster"]:
        options["cluster"] = panel.unit_name
    for option in _KEYED_OPTIONS:
        if isinstance(options.get(option), Mapping):
            options[option] = {lags.label(key): value for key, value in options[option].items()}

    kept = tuple(lead for selection in stack.selections for lead in selection.leads)
    absent = tuple(lead for lead in window.leads if lead not in kept)
    window = replace(window, leads=kept)
    study = PanelEvents(
        panel, window, treatment, label, stack, formula.covariates, conditioned_on, absent, zero
    )
    stacked_formula = Formula(outcome, lookup(label), parse_terms(lags.text(formula.covariates)))
    return study, changes, Call(StackedSource(panel, stack, columns), stacked_formula, options)


def match_leads(stack: Stack, whole: MatchedDesign) -> tuple[Designs, tuple[int, ...]]:
    """The design of each set of leads, and the leads whose matching is refused.

    Each design comes with its rows among those of ``whole``, which has all. If no lead can be
    matched, the first one's refusal is raised.
    """

    def attempt(selection: Selection) -> Placed | DataError:
        try:
            return _match_selection(stack, whole, selection)
        except DataError as error:
            return error

    selections = [selection for selection in stack.selections if selection.leads]
    designs = {}
    refusals = {}
    with threads(_LEADS_AT_ONCE) as spread:
        for selection, found in zip(selections, spread(attempt, selections), strict=True):
            if isinstance(found, DataError):
                refusals[selection.leads] = found
            else:
                designs[selection.leads] = found
    if not designs:
        leads, error = next(iter(refusals.items()))
        raise DataError(f"No lead can be matched. At {describe_leads(leads)}: {error}")
    return designs, tuple(lead for leads in refusals for lead in leads)


def _match_selection(stack: Stack, whole: MatchedDesign, selection: Selection) -> Placed:
    """The design of one set of leads, and its rows among those of ``whole``."""
    statuses = selection.statuses
    design = whole
    rows = np.flatnonzero(selection.chosen[whole.sample.positions])
    if len(rows) < len(whole.sample):
        design = match(whole.sample.take(rows, whole.sample.counts[rows]), whole.spec)
    # Events without candidates have their own line in every count, so they leave the design.
    is_sought = ~stack.is_event
    is_sought[np.isin(stack.rows, stack.events[statuses == UNMATCHED])] = True
    kept = np.flatnonzero(is_sought[design.sample.positions])
    if len(kept) < len(rows):
        design = _on_rows(design, kept)
        rows = rows[kept]
    if len(stack.selections) > 1:
        design = _lightened(design, whole, rows)
    return design, rows


def _on_rows(design: MatchedDesign, rows: Ints) -> MatchedDesign:
    others = np.delete(np.arange(len(design.sample)), rows)
    set_aside = design.sample.take(others, design.sample.counts[others])
    design = replace(design.on_rows(rows), set_aside=set_aside)
    events = design.sample.counts * design.sample.treated
    n_trimmed = round(events[design.geometry.trimmed].sum())
    n_unmatched = round(events.sum()) - design.n_focal - n_trimmed
    return replace(design, n_trimmed=n_trimmed, n_unmatched=n_unmatched, is_partial=False)


def _lightened(design: MatchedDesign, whole: MatchedDesign, rows: Ints) -> MatchedDesign:
    """A lead's design without its own coordinates and search tree, which are a third of it.

    Only checks search it again, and for them the whole's nearly equal coordinates will do. The
    order of turns and of ties needs the exact ones.
    """
    if design.spec.metric.score or not design.spec.keeps_ties:
        return design
    near_against_far(design, False)  # it is remembered, and quick while the tree is there
    of_row = whole.cells.of_row[rows]
    count = sum_by(of_row, design.sample.counts, len(whole.cells))
    points = replace(whole.cells.points, count=count)
    return replace(design, cells=replace(whole.cells, of_row=of_row, points=points))


def _to_predict(changes: Changes, stack: Stack, window: Window) -> Floats:
    """For a prognostic score: each row's mean change, less that of its period's candidates."""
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


def refuse_split_units(study: PanelEvents, positions: Ints, clusters: Ints, name: str) -> None:
    """``clusters`` are those of the stacked rows at these ``positions``."""
    rows = study.stack.rows[positions]
    units = study.panel.unit[rows]
    # The stacked rows are sorted by unit.
    moves = np.flatnonzero((np.diff(units) == 0) & (np.diff(clusters) != 0))
    if len(moves):
        raise DataError(
            f"A unit's rows are dependent, so each unit must stay in one cluster, but {name!r} "
            f"changes for {study.panel.describe(rows[moves[0] + 1])}. Cluster on the unit, which "
            "is the default, or on groups of whole units."
        )


def _read_treatment(panel: Panel, factor: Factor, wanted: RequiredColumns, treated: Any) -> Ints:
    values: pd.Series = read_variable(factor, wanted, "treatment")
    known = values.notna().to_numpy() & (panel.unit >= 0)
    treatment = np.full(len(values), UNKNOWN, dtype=np.intp)
    treatment[known] = treatment_indicator(normalised(values[known]), factor.label, treated)
    return treatment
