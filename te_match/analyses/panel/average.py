"""The fit of the mean over some leads of an event study."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from te_match.analyses.panel.changes import Change, Changes, describe_leads
from te_match.analyses.panel.fits import DerivedFits, LeadFits, matched_on_notes
from te_match.analyses.panel.mean import Designs, mean_estimate
from te_match.analyses.panel.study import PanelStudy
from te_match.common.notes import Label, Note, Row, across_rows
from te_match.common.progress import slow_step
from te_match.estimation.estimate import AveragedEstimate
from te_match.exceptions import NotApplicableError
from te_match.inference.base import apply_method, with_remarks
from te_match.results.call import Step
from te_match.results.fits import Fits, FollowedBy
from te_match.results.study import Fit


@slow_step("Averaging the leads")
def average_fits(whole: LeadFits, leads: Sequence[int], step: Step) -> DerivedFits:
    """The fit of the plain mean of the effects at these leads.

    A lead is a number of periods since the treatment began. ``whole`` has the fit at every lead,
    and ``step`` is the user's call that asked for the mean, for the result to print. The mean is
    made into one estimate on one design, so that it can be analysed like any other estimate. If the
    leads were matched separately, that design averages their weights. The leads' method of
    inference is applied to the mean with the same random draws, and the doubts about the leads are
    repeated for the mean.
    """
    places = {lead: whole.index.get_loc(lead) for lead in leads}
    fits = {lead: whole.fits[place] for lead, place in places.items()}
    _refuse_leads_without_inference(fits, leads, whole.has_covariance)
    first = fits[leads[0]]
    study = cast(PanelStudy, first.study)
    changes = cast(Changes, study.changes)
    lead_estimates = [
        AveragedEstimate(fit.estimate, np.arange(len(fit.estimate.sample))) for fit in fits.values()
    ]
    if len(study.lead_designs) > 1:
        # Each lead has its own rows, which must be placed among those of the mean design.
        designs: Designs = {
            (lead,): (fit.estimate.design, whole.rows[places[lead]]) for lead, fit in fits.items()
        }
        study = study.on_leads(designs).with_notes()
        lead_estimates = [
            AveragedEstimate(fit.estimate, study.lead_designs[lead,][1])
            for lead, fit in fits.items()
        ]
    is_adjusted = any(averaged.estimate.adjustment is not None for averaged in lead_estimates)
    adjustment = study.analysed_adjustment if is_adjusted else None
    estimate = first.estimate
    if len(fits) > 1 or estimate.design is not study.analysed_design:
        estimate = mean_estimate(
            study.analysed_design, lead_estimates, changes.label(leads), adjustment
        )
    findings = apply_method(first.found.method, estimate, shared=first.found.shared)
    notes_of_mean = [*study.notes, *estimate.regression_notes, *findings.remarks]
    if carried := _doubts_of_leads(fits, notes_of_mean):
        # As doubts about the outcome, they stay with any other method of inference.
        estimate = replace(estimate, outcome=replace(estimate.outcome, notes=carried))
        findings = with_remarks(findings, carried)
    study = replace(
        study,
        model_class=whole.stacked_class,
        analysed_adjustment=adjustment,
        chosen_statistic=Change(estimate.outcome, changes.name, tuple(leads)),
        found_estimate=estimate,
    ).fitted_by(Step("effects", ".fit"), step)
    single = Fits.single(Fit(study, findings))
    repeat = FollowedBy(whole, average_fits, (leads, step))
    single = replace(single, remarks=matched_on_notes(whole.study, leads), repeat=repeat)
    return DerivedFits(**vars(single), leads=whole)


def _refuse_leads_without_inference(
    fits: Mapping[int, Fit], leads: Sequence[int], has_covariance: bool
) -> None:
    """Raise an error if any of the leads to be averaged has no p-value, and name those that do.

    ``has_covariance`` is True for a method that gives standard errors, and False for a
    randomization test. It decides the reason that the message gives.
    """
    if lone := [lead for lead, fit in fits.items() if np.isnan(fit.found.pvalue)]:
        others = [lead for lead in leads if lead not in lone]
        advice = f"Use average(leads={others})." if others else "Choose other leads."
        reason = "the test does not apply"
        if has_covariance:
            reason = "one unit or cluster gives no standard error"
        raise NotApplicableError(f"At {describe_leads(lone)}, {reason}. {advice}")


def _doubts_of_leads(fits: Mapping[int, Fit], notes_of_mean: Iterable[Note]) -> tuple[Note, ...]:
    """The doubts about the leads' fits that their mean should repeat, each naming its leads.

    A doubt is left out if one of its kind is already among ``notes_of_mean``.
    """
    known = {note.kind for note in notes_of_mean if note.is_doubt}
    doubts: dict[Row, list[Note]] = {}
    for lead, fit in fits.items():
        notes = (*fit.estimate.regression_notes, *fit.found.remarks)
        doubts[Label("lead", lead),] = [n for n in notes if n.is_doubt and n.kind not in known]
    # A lead's figures are not the mean's, so even a doubt that all leads share must name them.
    # A row without notes ensures that, since only notes that every row has go unnamed.
    doubts[()] = []
    return tuple(across_rows(doubts))
