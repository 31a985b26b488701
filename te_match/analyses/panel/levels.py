"""What a panel adds to the subgroups of one estimate: their timing, and the leads of each."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import cast

from te_match.analyses.panel.changes import Change, describe_leads
from te_match.analyses.subgroups.notes import MatchesCross
from te_match.common.checks import label_text
from te_match.common.notes import Label, Note
from te_match.exceptions import AssumptionWarning
from te_match.inference.base import with_remarks
from te_match.inference.diagnosis import FewEvents, diagnose, rough_std_error
from te_match.results.fits import Fits
from te_match.results.study import Fit


@dataclass(frozen=True)
class DifferentLeads(Note):
    """Some levels of a variable have no events at some of the leads that are averaged."""

    short_label = "different leads"
    qualifies = True
    is_doubt = True
    advice = "subgroups() on the whole event study compares them lead by lead."

    variable: str
    # Each such level, with the leads that it has.
    leads_by_level: tuple[tuple[Hashable, tuple[int, ...]], ...]

    @property
    def finding(self) -> str:
        short = "; ".join(
            f"{describe_leads(leads)} for {self.variable} = {label_text(level)}"
            for level, leads in self.leads_by_level
        )
        return (
            f"Each level is averaged over the leads that it has: only {short}. A difference "
            "between levels, and its test, may therefore be one between leads."
        )


@dataclass(frozen=True)
class GroupsChangeAtEvent(Note):
    """Matches cross the levels of a variable that changes between the base period and the event."""

    short_label = "groups change at the event"
    warning = AssumptionWarning

    variable: str

    @property
    def finding(self) -> str:
        return (
            f"The levels of {self.variable} are read in the period of the event, when the "
            "treatment may already have changed them."
        )

    @property
    def advice(self) -> str:
        name = self.variable
        return f"For those of the base period, use subgroups('lag({name})') with exact={name!r}."


def with_panel_notes(levels: Fits) -> Fits:
    """The fits for the levels of one variable, with the notes that only a panel needs.

    ``levels`` are the subgroups of the effect at one lead, or of a mean over leads. The notes say
    that a level has few changes in a binary outcome, that the variable changes at the event (the
    start of treatment), or that some levels have events at only some of the averaged leads.
    """
    levels = replace(levels, fits=tuple(map(_with_few_events, levels.fits)))
    remarks = (*levels.remarks, *_timing_notes(levels))
    if any(isinstance(note, FewEvents) for fit in levels.fits for note in fit.found.remarks):
        # The levels' own counts replace those that they would inherit from the whole.
        remarks = tuple(note for note in remarks if not isinstance(note, FewEvents))
    first = levels.fits[0]
    change = cast(Change, first.study.statistic)
    # This is empty for a single lead, which averages nothing.
    lead_estimates = dict(zip(change.leads, first.estimate.averaged, strict=False))
    lacking_leads = []
    for level, fit in zip(levels.index, levels.fits, strict=True):
        seen = tuple(
            lead
            for lead, lead_estimate in lead_estimates.items()
            if lead_estimate.has_any(fit.members)
        )
        if len(seen) < len(lead_estimates):
            lacking_leads.append((level, seen))
    if not lacking_leads:
        return replace(levels, remarks=remarks)
    study = replace(first.study, chosen_statistic=replace(change, varies_by_level=True))
    return replace(
        levels,
        fits=tuple(replace(fit, study=study) for fit in levels.fits),
        remarks=(*remarks, DifferentLeads(str(levels.index.name), tuple(lacking_leads))),
    )


def _with_few_events(level: Fit) -> Fit:
    """A level's fit of a mean over leads, with a warning if a binary outcome rarely changes.

    "Events" are here the outcome's changes, and not the starts of treatment. The mean change over
    leads is not binary, so the usual check for few events does not apply to it. Each lead is
    therefore checked among the level's rows, and the warning of the lead with the fewest changes is
    added.
    """
    findings = level.found
    if not level.has_interval or any(isinstance(note, FewEvents) for note in findings.remarks):
        return level
    leads = cast(Change, level.study.statistic).leads
    shortages = []
    for lead, lead_estimate in zip(leads, level.estimate.averaged, strict=False):
        members = lead_estimate.focal_among(level.rows)
        if members is None or not members.any() or not lead_estimate.estimate.outcome.possibly_rare:
            continue
        clusters = findings.cluster_codes
        if clusters is not None:
            clusters = clusters[lead_estimate.rows]
        at_lead = lead_estimate.estimate.among(members)
        std_error = findings.std_error if findings.std_error > 0 else rough_std_error(at_lead)
        notes = diagnose(at_lead, std_error, 0.0, clusters, len(leads))
        shortages += [n.about(Label("lead", lead)) for n in notes if isinstance(n, FewEvents)]
    if not shortages:
        return level
    fewest = min(shortages, key=lambda note: note.number)
    return replace(level, found=with_remarks(findings, [fewest]))


def _timing_notes(levels: Fits) -> list[Note]:
    """The warning, if matches cross the levels of a variable that changes at the event.

    ``levels`` are the fits for that variable's subgroups. A unit's subgroup is read in the period
    of the event, when the treatment starts. The option ``exact`` reads the variable in the earlier
    base period, so it cannot keep the matches within subgroups if the variable changes in between.
    """
    name = str(levels.index.name)
    design = levels.fits[0].estimate.design
    source = design.sample.source
    assert source is not None
    do_cross = any(isinstance(note, MatchesCross) for note in levels.remarks)
    if not do_cross or not source.original.has(name):
        return []
    rows = design.sample.positions[design.unit_weights > 0]
    at_event = source.group_column(name, "by").iloc[rows]
    at_base = source.group_column(f"lag({name})", "by").iloc[rows]
    return [] if at_event.equals(at_base) else [GroupsChangeAtEvent(name)]
