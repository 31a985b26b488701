"""The fit at each lead of an event study, in one frame of data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from te_match.analyses.panel.build import PanelEvents, refuse_split_units
from te_match.analyses.panel.changes import Change, Changes, describe_leads
from te_match.analyses.panel.stored_estimates import stored_estimate, stored_outcome
from te_match.analyses.panel.study import PanelStudy
from te_match.analyses.panel.trends import (
    TrendTest,
    drift_notes,
    trend_notes,
    trend_sentence,
    trend_test,
)
from te_match.common.arrays import Floats, Ints
from te_match.common.notes import Label, Note, Row, across_rows
from te_match.common.progress import Progress, slow_step
from te_match.data.sample import Sample
from te_match.inference.base import (
    Findings,
    Method,
    Refusal,
    SharedDraws,
    answers_for_clusters,
    apply_method,
    clusters_for,
    new_shared_draws,
)
from te_match.inference.cautions import ScoreTakenAsKnown
from te_match.inference.following import for_several, is_test
from te_match.inference.references import Normal
from te_match.inference.registry import Auto
from te_match.report.grid import Grid
from te_match.results import summary
from te_match.results.fits import Fits, FitSet, MethodFor
from te_match.results.internals import fits_of
from te_match.results.joining import join
from te_match.results.result import Result
from te_match.results.study import Fit, LoneUnit, NoTestPossible

# The reason for a refusal, which follows the method's name.
_ONE_EVENT = (
    "has no variance to estimate from one event. Use fit('permutation-t'), which ranks the event "
    "among its matches. To reject at 5% it needs 19 or more: raise n_neighbors, or take all "
    "candidates with a formula such as 'y ~ d | 1'."
)


@dataclass(frozen=True)
class LeadsMatchedOn(Note):
    """The design conditions on the outcome at some of the leads that are reported."""

    short_label = "leads matched on"
    qualifies = True
    is_doubt = True
    for_paper = "The leads that were matched on show balance, and are no test of trends."

    outcome: str
    leads: tuple[int, ...]
    # Whether the other leads have a bias regression.
    is_adjusted: bool

    @property
    def finding(self) -> str:
        text = (
            f"At {describe_leads(self.leads)} the design conditions on {self.outcome}, so the "
            "estimates there are no test of earlier trends. They show the gaps that the matches "
            "leave"
        )
        if self.is_adjusted:
            text += ", without the regression, which could make them 0 by construction"
        return f"{text}."


@dataclass(frozen=True, eq=False, kw_only=True)
class LeadFits(Fits):
    """The fit at each lead, with the study that they came from."""

    study: PanelStudy
    # Where each fit's rows are among those of the study's design.
    rows: tuple[Ints, ...]
    # The class of an average's model, which shows the stacked rows as a cross-section.
    stacked_class: type


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedFits(Fits):
    """Fits that were made from those of the leads."""

    leads: LeadFits


def lead_fits(study: PanelStudy, method: Method, stacked_class: type) -> LeadFits:
    """The effect at each lead of a matched panel, with its inference and the leads' covariance.

    A lead is a number of periods since an event, which is a unit's start of treatment. Each lead's
    estimate compares the events' changes in the outcome with their matches' changes. The method of
    inference is applied to each lead, with any random draws shared, and the leads before the events
    are then tested for parallel trends. A failed test becomes a doubt about every lead.

    ``stacked_class`` is kept for a later average over leads, as the class of its model.
    """
    method = _panel_method(method, study)
    if (changes := study.changes) is None:
        study.estimate  # noqa: B018 (a design says that it needs an outcome)
    assert changes is not None
    clusters = clusters_for(method, study.design.sample)
    assert clusters is not None
    refuse_split_units(study.events, study.design.sample.positions, clusters.codes, clusters.name)
    leads = study.events.window.leads
    with Progress("Leads", 2 * len(leads)) as bar:
        studies, rows = zip(*_with_progress(bar, _lead_studies(study, changes)), strict=True)
        shared = new_shared_draws(method, study.design.sample)
        findings = _findings(_with_progress(bar, studies), method, len(leads), shared)
    fits = {}
    for lead, lead_study in zip(leads, studies, strict=True):
        fits[lead] = without_doubts_if_matched_on(
            Fit(lead_study, findings[lead_study]), lead in study.leads_matched_on
        )
    with slow_step("Finding the leads' covariance"):
        distribution = join(fits)
    sizes = np.array([fit.n_matched for fit in fits.values()])
    doubts = trend_notes(trend_test(study, distribution)) or drift_notes(study, distribution, sizes)
    return LeadFits(
        fits=tuple(
            Fit(replace(lead_study, trend_notes=tuple(doubts)), fit.found)
            for lead_study, fit in zip(studies, fits.values(), strict=True)
        ),
        index=pd.Index(leads, name="lead"),
        title=study_title(study, "lead"),
        quantity=f"Effect on {changes.name}",
        steps=study.call.to_result(method),
        remarks=(*matched_on_notes(study, leads), *_score_at_some_leads(fits)),
        known_distribution=distribution,
        study=study,
        rows=rows,
        stacked_class=stacked_class,
        repeat=partial(_leads_by_method, study, method, stacked_class),
    )


def _leads_by_method(
    study: PanelStudy, fitted: Method, stacked_class: type, method_for: MethodFor
) -> LeadFits:
    """The leads fitted again, by the method that ``method_for`` puts in place of ``fitted``."""
    return lead_fits(study, method_for(fitted), stacked_class)


def _panel_method(method: Method, study: PanelStudy) -> Method:
    """The one method of inference for all leads, where "auto" stands for the sandwich.

    A unit has many rows, so a method is refused unless it allows for clusters, or checks for itself
    whether they matter.
    """
    method = for_several(method)
    if isinstance(method, Auto):
        return method.candidates()["sandwich"]
    if not answers_for_clusters(method, study.design.sample):
        raise Refusal(
            method.name,
            "ignores that a panel's rows are clustered by unit. Use fit('sandwich'), the bootstrap "
            "'wild' or the test 'permutation-t'.",
        )
    return method


def study_title(study: PanelStudy, rows: str) -> str:
    """The title of an event study whose estimates are by these ``rows``, such as "lead"."""
    return f"Effect of {study.events.treatment_name} on {study.outcome_name} by {rows}, by matching"


def _with_progress(bar: Progress, items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        yield item
        bar.advance()


def without_doubts_if_matched_on(fit: Fit, is_matched_on: bool) -> Fit:
    """The fit without its doubts, if its lead was matched on and so only shows balance."""
    if not (is_matched_on and fit.has_interval):
        return fit
    routine = tuple(note for note in fit.found.remarks if not note.is_doubt)
    return replace(fit, found=replace(fit.found, remarks=routine))


def _score_notes(notes: Iterable[Note]) -> list[Note]:
    """Those that say that a standard error takes the score as known."""
    return [note for note in notes if isinstance(note, ScoreTakenAsKnown)]


def _score_at_some_leads(fits: Mapping[int, Fit]) -> list[Note]:
    """The note that a standard error takes the score as known, if only some leads' fits have it.

    It names those leads. A summary would otherwise drop it as routine.
    """
    by_row: dict[Row, list[Note]] = {
        (Label("lead", lead),): _score_notes(fit.found.remarks) for lead, fit in fits.items()
    }
    return [note for note in across_rows(by_row) if note.rows]


def _lead_studies(study: PanelStudy, changes: Changes) -> Iterator[tuple[PanelStudy, Ints]]:
    """For each lead in order, the study with that lead's estimate, and the rows that it uses.

    The estimate is the matching estimate for the change in the outcome from the base period to the
    lead. The estimate uses the rows of the lead's design that have both the change and every term
    of the bias regression. The rows that lack either are in no match, so dropping them alters no
    match. The rows are given by their places in ``study.design``, which has the rows of all leads.
    """
    panel_rows = study.events.stack.rows[study.design.sample.positions]
    base = changes.at(panel_rows, study.events.window.base)
    # Leads that are matched separately would together take too much memory.
    is_stored = len(study.lead_designs) > 1
    for leads, (design, rows) in study.lead_designs.items():
        values = np.array([changes.at(panel_rows[rows], lead) - base[rows] for lead in leads])
        lacks = np.isnan(values.sum(axis=0))
        adjustment = study.adjustment
        if adjustment is not None:
            lacks |= np.isnan(adjustment.terms.values.sum(axis=1))[rows]
        kept = np.flatnonzero(~lacks)
        analysed = rows[kept] if lacks.any() else rows
        complete = design.on_rows(kept)
        if adjustment is not None:
            adjustment = adjustment.on_subsample(study.design.sample, analysed, complete.sample)
        analysed_study = replace(study, analysed_design=complete, analysed_adjustment=adjustment)
        for lead, change in zip(leads, values, strict=True):
            outcome = changes.outcome(lead, change[kept])
            if is_stored:
                make_values = partial(_changes_in, complete.sample, study.events, changes, lead)
                outcome = stored_outcome(outcome, make_values)
            statistic = Change(outcome, changes.name, (lead,))
            # A regression that holds the change itself would hide the matches' gap.
            regression = None if lead in study.leads_matched_on else adjustment
            estimate = statistic.estimate(complete, regression)
            if is_stored:
                estimate = stored_estimate(estimate)
            yield (
                replace(analysed_study, chosen_statistic=statistic, found_estimate=estimate),
                analysed,
            )


def _changes_in(sample: Sample, events: PanelEvents, changes: Changes, lead: int) -> Floats:
    """The change from the base period to this lead, in each of the sample's stacked rows."""
    rows = events.stack.rows[sample.positions]
    return changes.at(rows, lead) - changes.at(rows, events.window.base)


def _findings(
    studies: Iterable[PanelStudy], method: Method, n_leads: int, shared: SharedDraws | None
) -> dict[PanelStudy, Findings]:
    """The findings of the method of inference (its standard error or test) for each lead's study.

    A lead that the method refuses, as for too few events, keeps its estimate with a note and no
    standard error. If the method refuses every lead, a refusal is raised. ``n_leads`` is the number
    of leads, for a Bonferroni correction in the check for long tails. ``shared`` are any random
    draws that all the leads use.
    """
    findings = {}
    refused = {}
    for study in studies:
        try:
            findings[study] = apply_method(method, study.estimate, n_leads, shared)
        except Refusal as refusal:
            refused[study] = refusal
    if not findings:
        study, first = next(iter(refused.items()))
        if is_test(method) or study.estimate.design.n_focal > 1:
            raise first
        raise Refusal(method.name, _ONE_EVENT)
    template = next(iter(findings.values()))
    for study, reason in refused.items():
        unknown = Normal(study.estimate.value, np.nan)
        note = NoTestPossible(str(reason)) if is_test(method) else LoneUnit()
        without_error = template.restated(unknown, [note])
        findings[study] = replace(
            without_error, clusters=clusters_for(method, study.estimate.sample)
        )
    return findings


def matched_on_notes(study: PanelStudy, among: Sequence[int]) -> tuple[Note, ...]:
    """The note, if the design conditions on the outcome at any of the leads in ``among``."""
    if not (leads := tuple(lead for lead in study.leads_matched_on if lead in among)):
        return ()
    return (LeadsMatchedOn(str(study.outcome_name), leads, study.adjustment is not None),)


def leads_behind(result: Result[Fits]) -> tuple[LeadFits, ...]:
    """The fits by lead, one set for each imputation, that an average or subgroups came from."""
    return tuple(cast(DerivedFits, fits).leads for fits in fits_of(result).imputations)


def panel_heading(imputations: tuple[LeadFits, ...], yname: str | None) -> list[Grid]:
    """The tables that open an event study's summary. ``yname`` replaces the outcome's name."""
    studies = [fits.study for fits in imputations]
    return summary.heading(studies, yname or studies[0].outcome_name, {})


def trend_sentence_of(imputations: tuple[LeadFits, ...]) -> str:
    """What a methods paragraph says of the trends before the events."""
    first = imputations[0]
    if first.study.trend_leads and not first.has_covariance:
        return "The leads before the events were tested one by one, with no joint test of trends."
    return trend_sentence(pooled_trend_test(imputations))


def pooled_trend_test(imputations: tuple[LeadFits, ...]) -> TrendTest | None:
    """Wald's test of parallel trends, pooled over any imputations; None if no lead tests them."""
    return trend_test(imputations[0].study, FitSet(imputations).distribution)
