"""The fits of an event study in one frame: for each lead, and for their mean."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from te_match.analyses.panel.build import refuse_split_units
from te_match.analyses.panel.changes import Change, Changes, describe_leads
from te_match.analyses.panel.mean import Designs, mean_estimate
from te_match.analyses.panel.study import PanelStudy
from te_match.analyses.panel.trends import (
    TrendTest,
    drift_notes,
    trend_notes,
    trend_sentence,
    trend_test,
)
from te_match.common.arrays import Ints
from te_match.common.notes import Label, Note, Row, across_rows
from te_match.common.progress import Progress
from te_match.estimation.estimate import AveragedEstimate
from te_match.exceptions import NotApplicableError
from te_match.inference.base import (
    Clustered,
    Findings,
    Method,
    Refusal,
    SharedDraws,
    apply_method,
    clusters_for,
    with_remarks,
)
from te_match.inference.cautions import ScoreTakenAsKnown
from te_match.inference.following import for_several, is_test
from te_match.inference.references import Normal
from te_match.inference.registry import Auto
from te_match.report.grid import Grid
from te_match.results import summary
from te_match.results.call import Step
from te_match.results.fits import Fits, FitSet, FollowedBy, MethodFor
from te_match.results.joining import join
from te_match.results.result import Result, fits_of
from te_match.results.study import Fit, LoneUnit, NoTestPossible

# It reads on from a method's name.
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
    # It shows the stacked rows as a cross-section, which an average's model is.
    stacked_class: type


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedFits(Fits):
    """Fits that were made from those of the leads."""

    leads: LeadFits


def lead_fits(study: PanelStudy, method: Method, stacked_class: type) -> LeadFits:
    """The fit at each lead by this method, or by the one that it stands for in a panel."""
    method = _for_panel(method, study)
    if (changes := study.changes) is None:
        study.estimate  # noqa: B018 (a design says that it needs an outcome)
    assert changes is not None
    clusters = clusters_for(method, study.design.sample)
    assert clusters is not None
    refuse_split_units(study.events, study.design.sample.positions, clusters.codes, clusters.name)
    leads = study.events.window.leads
    with Progress("Leads", 2 * len(leads)) as bar:
        studies, rows = zip(*_advancing(bar, _lead_studies(study, changes)), strict=True)
        shared = method._shared_draws(study.design.sample)
        findings = _findings(_advancing(bar, studies), method, len(leads), shared)
    fits = {}
    for lead, own in zip(leads, studies, strict=True):
        fits[lead] = as_shown(Fit(own, findings[own]), lead in study.leads_matched_on)
    distribution = join(fits)
    sizes = np.array([fit.n_matched for fit in fits.values()])
    doubts = trend_notes(trend_test(study, distribution)) or drift_notes(study, distribution, sizes)
    return LeadFits(
        fits=tuple(
            Fit(replace(own, trend_notes=tuple(doubts)), fit.found)
            for own, fit in zip(studies, fits.values(), strict=True)
        ),
        index=pd.Index(leads, name="lead"),
        title=study_title(study, "lead"),
        quantity=f"Effect on {changes.name}",
        steps=study.call.to_result(method),
        remarks=(*_matched_on_notes(study, leads), *_score_at_some_leads(fits)),
        known_distribution=distribution,
        study=study,
        rows=rows,
        stacked_class=stacked_class,
        repeat=partial(_leads_by_method, study, method, stacked_class),
    )


def _leads_by_method(
    study: PanelStudy, fitted: Method, stacked_class: type, method_for: MethodFor
) -> LeadFits:
    return lead_fits(study, method_for(fitted), stacked_class)


def _for_panel(method: Method, study: PanelStudy) -> Method:
    """The one method for all leads. It must allow for a unit's repeated rows, or check them."""
    method = for_several(method)
    if isinstance(method, Auto):
        return method.candidates()["sandwich"]
    if not (isinstance(method, Clustered) or method._checks_clusters(study.design.sample)):
        raise Refusal(
            method.name,
            "ignores that a panel's rows are clustered by unit. Use fit('sandwich'), the bootstrap "
            "'wild' or the test 'permutation-t'.",
        )
    return method


def study_title(study: PanelStudy, rows: str) -> str:
    """The title of an event study whose estimates are by these ``rows``, such as "lead"."""
    return f"Effect of {study.events.treatment_name} on {study.outcome_name} by {rows}, by matching"


def _advancing(bar: Progress, items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        yield item
        bar.advance()


def as_shown(fit: Fit, is_matched_on: bool) -> Fit:
    """The fit without its doubts, if its lead was matched on and so only shows balance."""
    if not (is_matched_on and fit.has_interval):
        return fit
    routine = tuple(note for note in fit.found.remarks if not note.is_doubt)
    return replace(fit, found=replace(fit.found, remarks=routine))


def _score_notes(notes: Iterable[Note]) -> list[Note]:
    """Those that say that a standard error takes the score as known."""
    return [note for note in notes if isinstance(note, ScoreTakenAsKnown)]


def _score_at_some_leads(fits: Mapping[int, Fit]) -> list[Note]:
    """That note, if only some leads have it. A summary would otherwise drop it as routine."""
    by_row: dict[Row, list[Note]] = {
        (Label("lead", lead),): _score_notes(fit.found.remarks) for lead, fit in fits.items()
    }
    return [note for note in across_rows(by_row) if note.rows]


def _lead_studies(study: PanelStudy, changes: Changes) -> Iterator[tuple[PanelStudy, Ints]]:
    """The estimate at each lead, and its rows: those of its design that lack no value."""
    stacked = study.events.stack.rows[study.design.sample.positions]
    base = changes.at(stacked, study.events.window.base)
    for leads, (design, rows) in study.lead_designs.items():
        values = np.array([changes.at(stacked[rows], lead) - base[rows] for lead in leads])
        lacks = np.isnan(values.sum(axis=0))
        adjustment = study.adjustment
        if adjustment is not None:
            lacks |= np.isnan(adjustment.terms.values.sum(axis=1))[rows]
        kept = np.flatnonzero(~lacks)
        analysed = rows[kept] if lacks.any() else rows
        complete = design.on_rows(kept)
        if adjustment is not None:
            adjustment = adjustment.on_subsample(study.design.sample, analysed, complete.sample)
        own = replace(study, analysed_design=complete, analysed_adjustment=adjustment)
        for lead, change in zip(leads, values, strict=True):
            statistic = Change(changes.outcome(lead, change[kept]), changes.name, (lead,))
            # A regression that holds the change itself would hide the matches' gap.
            regression = None if lead in study.leads_matched_on else adjustment
            estimate = statistic.estimate(complete, regression)
            yield replace(own, chosen_statistic=statistic, found_estimate=estimate), analysed


def _findings(
    studies: Iterable[PanelStudy], method: Method, n_leads: int, shared: SharedDraws | None
) -> dict[PanelStudy, Findings]:
    """A lead with too few events for a standard error keeps its estimate, if another has one."""
    found = {}
    refused = {}
    for study in studies:
        try:
            found[study] = apply_method(method, study.estimate, n_leads, shared)
        except Refusal as refusal:
            refused[study] = refusal
    if not found:
        study, first = next(iter(refused.items()))
        if is_test(method) or study.estimate.design.n_focal > 1:
            raise first
        raise Refusal(method.name, _ONE_EVENT)
    usual = next(iter(found.values()))
    for study, reason in refused.items():
        unknown = Normal(study.estimate.value, np.nan)
        note = NoTestPossible(str(reason)) if is_test(method) else LoneUnit()
        own = usual.restated(unknown, [note])
        found[study] = replace(own, clusters=clusters_for(method, study.estimate.sample))
    return found


def _matched_on_notes(study: PanelStudy, among: Sequence[int]) -> tuple[Note, ...]:
    if not (leads := tuple(lead for lead in study.leads_matched_on if lead in among)):
        return ()
    return (LeadsMatchedOn(str(study.outcome_name), leads, study.adjustment is not None),)


def average_fits(whole: LeadFits, leads: Sequence[int], step: Step) -> DerivedFits:
    """``step`` is the call that asked for the mean over these leads."""
    places = {lead: whole.index.get_loc(lead) for lead in leads}
    fits = {lead: whole.fits[place] for lead, place in places.items()}
    if lone := [lead for lead, fit in fits.items() if np.isnan(fit.found.pvalue)]:
        others = [lead for lead in leads if lead not in lone]
        advice = f"Use average(leads={others})." if others else "Choose other leads."
        reason = "the test does not apply"
        if whole.has_covariance:
            reason = "one unit or cluster gives no standard error"
        raise NotApplicableError(f"At {describe_leads(lone)}, {reason}. {advice}")
    first = fits[leads[0]]
    study = cast(PanelStudy, first.study)
    changes = cast(Changes, study.changes)
    parts = [
        AveragedEstimate(fit.estimate, np.arange(len(fit.estimate.sample))) for fit in fits.values()
    ]
    if len(study.lead_designs) > 1:
        designs: Designs = {
            (lead,): (fit.estimate.design, whole.rows[places[lead]]) for lead, fit in fits.items()
        }
        study = study.on_leads(designs).with_notes()
        parts = [
            AveragedEstimate(fit.estimate, study.lead_designs[lead,][1])
            for lead, fit in fits.items()
        ]
    is_adjusted = any(part.estimate.adjustment is not None for part in parts)
    adjustment = study.analysed_adjustment if is_adjusted else None
    estimate = first.estimate
    if len(fits) > 1 or estimate.design is not study.analysed_design:
        estimate = mean_estimate(study.analysed_design, parts, changes.label(leads), adjustment)
    found = apply_method(first.found.method, estimate, shared=first.found.shared)
    if carried := _doubts_of_leads(
        fits, [*study.notes, *estimate.regression_notes, *found.remarks]
    ):
        # As doubts about the outcome, they stay with any other method of inference.
        estimate = replace(estimate, outcome=replace(estimate.outcome, notes=carried))
        found = with_remarks(found, carried)
    study = replace(
        study,
        model_class=whole.stacked_class,
        analysed_adjustment=adjustment,
        chosen_statistic=Change(estimate.outcome, changes.name, tuple(leads)),
        found_estimate=estimate,
    ).fitted_by(Step("effects", ".fit"), step)
    single = Fits.single(Fit(study, found))
    repeat = FollowedBy(whole, average_fits, (leads, step))
    single = replace(single, remarks=_matched_on_notes(whole.study, leads), repeat=repeat)
    return DerivedFits(**vars(single), leads=whole)


def _doubts_of_leads(fits: Mapping[int, Fit], own: Iterable[Note]) -> tuple[Note, ...]:
    """The leads' doubts, except for those of a kind that their mean has among its ``own`` notes."""
    known = {note.kind for note in own if note.is_doubt}
    doubts: dict[Row, list[Note]] = {}
    for lead, fit in fits.items():
        notes = (*fit.estimate.regression_notes, *fit.found.remarks)
        doubts[Label("lead", lead),] = [n for n in notes if n.is_doubt and n.kind not in known]
    # A lead's figures are not the mean's, so even a doubt that all leads share must name them.
    doubts[()] = []
    return tuple(across_rows(doubts))


def leads_behind(result: Result[Fits]) -> tuple[LeadFits, ...]:
    return tuple(cast(DerivedFits, fits).leads for fits in fits_of(result).imputations)


def panel_heading(imputations: tuple[LeadFits, ...], yname: str | None) -> list[Grid]:
    studies = [fits.study for fits in imputations]
    return summary.heading(studies, yname or studies[0].outcome_name, {})


def trend_sentence_of(imputations: tuple[LeadFits, ...]) -> str:
    """What a methods paragraph says of the trends before the events."""
    first = imputations[0]
    if first.study.trend_leads and not first.has_covariance:
        return "The leads before the events were tested one by one, with no joint test of trends."
    return trend_sentence(pooled_trend_test(imputations))


def pooled_trend_test(imputations: tuple[LeadFits, ...]) -> TrendTest | None:
    return trend_test(imputations[0].study, FitSet(imputations).distribution)
