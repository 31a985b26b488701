"""The fits of an event study in one frame: for each lead, for their mean, and for each group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.panel.build import refuse_split_units
from te_match.analyses.panel.changes import Change, describe_leads
from te_match.analyses.panel.mean import mean_estimate
from te_match.analyses.panel.study import PanelStudy
from te_match.analyses.subgroups.levels import level_fits
from te_match.common.arrays import Ints
from te_match.common.notes import Note
from te_match.common.progress import Progress
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Part
from te_match.exceptions import AssumptionWarning, NotApplicableError, SmallSampleWarning
from te_match.inference.base import Findings, Method, Refusal, apply_method, clusters_for
from te_match.inference.joint_distribution import JointDistribution
from te_match.inference.references import Normal
from te_match.report.methods.words import pvalue_clause
from te_match.report.tables import format_pvalue
from te_match.results.call import Step, chained
from te_match.results.fits import Fits
from te_match.results.study import NO_STANDARD_ERROR, Fit

FAILED_TRENDS = "trends not parallel"
_TREND_LEVEL = 0.05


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
    if study.changes is None:
        study.estimate  # noqa: B018 (a design says that it needs an outcome)
    clusters = clusters_for(method, study.design.sample)
    assert study.changes is not None and clusters is not None
    refuse_split_units(study.events, study.design.sample.positions, clusters.codes, clusters.name)
    leads = study.events.window.leads
    studies, rows = zip(*_lead_studies(study), strict=True)
    fits = []
    for lead, own, found in zip(leads, studies, _findings(studies, method), strict=True):
        # Doubts about a lead's bias are beside the point if it only shows balance.
        fits.append(
            Fit(own, replace(found, remarks=()) if lead in study.leads_matched_on else found)
        )
    name = study.changes.name
    found_fits = LeadFits(
        fits=tuple(fits),
        index=pd.Index(leads, name="lead"),
        title=f"Effect of {study.events.treatment_name} on {name} by lead, by matching",
        quantity=f"Effect on {name}",
        steps=study.call.to_result(method),
        remarks=tuple(_matched_on_notes(study)),
        study=study,
        rows=rows,
        stacked_class=stacked_class,
    )
    distribution = found_fits.distribution
    doubts = tuple(trend_notes(*trend_test(study, distribution)))
    return replace(
        found_fits,
        fits=tuple(
            Fit(replace(own, outcome_notes=doubts), fit.found)
            for own, fit in zip(studies, fits, strict=True)
        ),
        known_distribution=distribution,
    )


def _lead_studies(study: PanelStudy) -> list[tuple[PanelStudy, Ints]]:
    """The estimate at each lead, on the rows of its design that have the outcome and bias terms."""
    changes = study.changes
    assert changes is not None
    found = []
    with Progress("Leads", len(study.events.window.leads)) as bar:
        for leads, (design, rows) in study.lead_designs.items():
            stacked = study.events.stack.rows[design.sample.positions]
            values = {lead: changes.mean_over(stacked, [lead]) for lead in leads}
            lacks = np.isnan(sum(values.values()))
            adjustment = study.adjustment
            if adjustment is not None:
                lacks |= np.isnan(adjustment.terms.values.sum(axis=1))[rows]
            kept = np.flatnonzero(~lacks)
            if adjustment is not None and len(kept) < len(study.design.sample):
                adjustment = adjustment.take(rows[kept])
            own = replace(
                study, analysed_design=design.on_rows(kept), analysed_adjustment=adjustment
            )
            for lead in leads:
                change = Change(
                    Outcome(changes.label([lead]), values[lead][kept]), changes.name, (lead,)
                )
                # A regression that holds the change itself would hide the matches' gap.
                is_raw = lead in study.leads_matched_on
                analysed = replace(own, analysed_adjustment=None) if is_raw else own
                estimated = analysed.estimating(change)
                found.append((replace(estimated, analysed_adjustment=adjustment), rows[kept]))
                bar.advance()
    return found


def _findings(studies: Sequence[PanelStudy], method: Method) -> list[Findings]:
    """A lead with too few events for a standard error keeps its estimate, if another has one."""
    found = {}
    refusals = []
    for study in studies:
        try:
            found[study] = apply_method(method, study.estimate)
        except Refusal as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[0]
    usual = next(iter(found.values()))
    note = Note(
        NO_STANDARD_ERROR, "One unit or cluster gives no standard error.", SmallSampleWarning
    )
    for study in set(studies) - set(found):
        own = usual.restated(Normal(study.estimate.value, np.nan), [note])
        found[study] = replace(own, clusters=clusters_for(method, study.estimate.sample))
    return [found[study] for study in studies]


def _matched_on_notes(study: PanelStudy) -> list[Note]:
    if not (leads := study.leads_matched_on):
        return []
    text = (
        f"The design conditions on {study.outcome_name} at {describe_leads(leads)}, so those are "
        "no test of earlier trends. They show the gaps that the matches leave"
    )
    if study.adjustment is not None:
        text += ", without the regression, which could make them 0 by construction"
    return [Note("leads matched on", f"{text}.")]


def trend_test(study: PanelStudy, distribution: JointDistribution) -> tuple[list[int], float]:
    """The leads before the base period that can test for parallel trends, and the p-value."""
    window = study.events.window
    leads = np.array(window.leads)
    is_test = (leads < window.base) & ~np.isin(leads, study.leads_matched_on)
    rows = np.flatnonzero(is_test & (distribution.std_errors > 0))
    if not len(rows):
        return [], np.nan
    try:
        pvalue = distribution.take(rows).wald(np.eye(len(rows)), np.zeros(len(rows))).pvalue
    except NotApplicableError:
        pvalue = np.nan
    return leads[rows].tolist(), pvalue


def trend_notes(leads: Sequence[int], pvalue: float) -> list[Note]:
    if not pvalue < _TREND_LEVEL:
        return []
    text = (
        f"The test at {describe_leads(leads)} rejects parallel trends "
        f"({pvalue_clause(format_pvalue(pvalue))}), so the effects may be biased."
    )
    advice = "See plot(). If units act before the event, set anticipation."
    return [Note(FAILED_TRENDS, text, AssumptionWarning, advice)]


def average_fits(whole: LeadFits, leads: Sequence[int], step: Step) -> DerivedFits:
    """``step`` is the call that asked for the mean over these leads."""
    places = [whole.index.get_loc(lead) for lead in leads]
    fits = [whole.fits[place] for place in places]
    if known := [
        lead for lead, fit in zip(leads, fits, strict=True) if not np.isnan(fit.found.std_error)
    ]:
        advice = f"Use average(leads={known})."
    else:
        advice = "Choose other leads."
    if len(known) < len(leads):
        lone = describe_leads([lead for lead in leads if lead not in known])
        raise NotApplicableError(f"Too few events give no standard error at {lone}. {advice}")
    study = fits[0].study
    assert isinstance(study, PanelStudy) and study.changes is not None
    changes = study.changes
    placed = [(fit.estimate.design, whole.rows[n]) for fit, n in zip(fits, places, strict=True)]
    parts = [Part(fit.estimate, np.arange(len(fit.estimate.sample))) for fit in fits]
    if not study.events.window.balanced:
        study = study.on_leads({(lead,): own for lead, own in zip(leads, placed, strict=True)})
        study = study.with_notes()
        parts = [
            Part(fit.estimate, study.lead_designs[lead,][1])
            for lead, fit in zip(leads, fits, strict=True)
        ]
    is_adjusted = any(fit.estimate.adjustment is not None for fit in fits)
    adjustment = study.analysed_adjustment if is_adjusted else None
    estimate = fits[0].estimate
    if len(fits) > 1:
        estimate = mean_estimate(study.analysed_design, parts, changes.label(leads), adjustment)
    study = replace(
        study,
        model_class=whole.stacked_class,
        analysed_adjustment=adjustment,
        chosen_statistic=Change(estimate.outcome, changes.name, tuple(leads)),
        found_estimate=estimate,
    ).fitted_by(Step("effects", ".fit"), step)
    single = Fits.single(Fit(study, apply_method(fits[0].found.method, estimate)))
    return DerivedFits(**vars(single), leads=whole)


def group_fits(whole: LeadFits, by: Any) -> DerivedFits:
    """Each lead's fit among each level's events, with the same matches."""
    fits = {}
    remarks = {note.brief: note for note in whole.remarks}
    for lead, fit in zip(whole.index, whole.fits, strict=True):
        # A lead without a standard error still has levels, each of which says that it has none.
        found = replace(fit.found, std_error=float(np.nan_to_num(fit.found.std_error)))
        levels = level_fits(Fits.single(Fit(fit.study, found)), by)
        for level, own in zip(levels.index, levels.fits, strict=True):
            is_raw = lead in whole.study.leads_matched_on and own.found.std_error > 0
            fits[level, lead] = (
                replace(own, found=replace(own.found, remarks=())) if is_raw else own
            )
        remarks |= {note.brief: note for note in levels.remarks}
    sample = whole.study.design.sample
    assert sample.source is not None
    _, order = sample.source.groups(by, sample.positions[whole.study.design.focal_rows], "by")
    labels = sorted(fits, key=lambda label: order.index(label[0]))
    return DerivedFits(
        fits=tuple(fits[label] for label in labels),
        index=pd.MultiIndex.from_tuples(labels, names=[levels.index.name, "lead"]),
        title=whole.title.replace("by lead", f"by {levels.index.name} and lead"),
        quantity=whole.quantity,
        steps=chained(whole.steps, Step.of("res", ".subgroups", [by])),
        remarks=tuple(remarks.values()),
        leads=whole,
    )
