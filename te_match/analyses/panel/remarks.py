"""What a panel's summaries say beyond the matching model's own: its events, and its doubts."""

from collections.abc import Sequence

import numpy as np

from te_match.analyses.panel import events
from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.events import UNKNOWN
from te_match.analyses.panel.periods import as_text
from te_match.common.arrays import Bools, Ints
from te_match.common.notes import Note, counted
from te_match.exceptions import AssumptionWarning
from te_match.matching.design import MatchedDesign

# As for the rows of any model, losing this share to missing values earns a warning.
_LARGE_SHARE = 0.3
# Starts that fall in gaps are in no count of events, so a smaller share of them does.
_MANY_HIDDEN = 0.2


def statuses(study: PanelEvents, design: MatchedDesign) -> np.ndarray:
    """What has become of each event."""
    rows, found = study.stack.rows[design.sample.positions], study.stack.statuses
    was_sought = found == events.UNMATCHED
    for status, which in (
        (events.TRIMMED, design.geometry.trimmed),
        (events.USED, design.is_focal),
    ):
        found[was_sought & np.isin(study.stack.events, rows[which])] = status
    return found


def counts(study: PanelEvents, design: MatchedDesign) -> dict[str, int]:
    """The account of the events in a summary. The rarer reasons appear only if they apply."""
    found = events.account(statuses(study, design))
    names = {events.GAP: "Lost to gaps"}
    return {"Events": sum(found.values())} | {
        names.get(status, status.capitalize()): number
        for status, number in found.items()
        if number or status not in (events.NO_WEIGHT, events.TRIMMED)
    }


def facts(study: PanelEvents, outcome: str | None) -> dict[str, str]:
    """The lines that describe the panel and the window in a summary."""
    panel, window = study.panel, study.window
    first, last = map(as_text, panel.periods.labels[[0, -1]])
    return {
        "Outcome": outcome or "none yet",
        "Treatment": study.treatment_name,
        "Units": f"{panel.unit_name} ({len(panel.unit_labels):,})",
        "Periods": f"{panel.time_name}, {first} to {last}",
        "Step": panel.periods.step,
        "Leads": ", ".join(map(str, window.leads)),
        "History": counted(window.history, "period"),
        "Candidates": events.CONTROLS[window.controls],
    }


def design_notes(study: PanelEvents, design: MatchedDesign) -> list[Note]:
    rows = study.stack.rows[design.sample.positions]
    return [
        *_loss_notes(events.account(statuses(study, design))),
        *_candidate_notes(study),
        *_data_notes(study),
        *_switching_notes(study, design, rows),
    ]


def outcome_notes(name: str, lags: Sequence[int], leads: Sequence[int]) -> list[Note]:
    """For the ``lags`` of the outcome that are matched on or adjusted for."""
    notes = []
    if 1 in lags:
        text = (
            f"The design conditions on {name} in the period before the event, which is also where "
            "each change starts. If treated units and candidates differ in their lasting levels, "
            "this picks matches that are at a passing high or low, and their regression to the "
            "mean biases every lead."
        )
        notes.append(Note("regression to the mean", text, advice="Compare the results without it."))
    if matched_on := [lead for lead in leads if -lead in lags]:
        text = (
            f"The design conditions on {name} at {describe_leads(matched_on)}, so the estimates "
            "there show balance and are no test of earlier trends. The joint test leaves them out."
        )
        notes.append(Note("leads matched on", text))
    return notes


def _loss_notes(counts: dict[str, int]) -> list[Note]:
    total, used, lost = sum(counts.values()), counts[events.USED], counts[events.GAP]
    if used == total:
        return []
    text = (
        f"The effects are for {used:,} of the {counted(total, 'event')}, the same at every lead. "
        f"Left out: {events.describe_losses(counts)}."
    )
    if lost < _LARGE_SHARE * (total - counts[events.WINDOW]):
        return [Note("events left out", text, advice="See .events.")]
    text += " They are biased if going missing depends on the outcome."
    advice = "See .events. Fewer leads or lags would lose fewer."
    return [Note("many events lost to gaps", text, AssumptionWarning, advice)]


def describe_lost_candidates(study: PanelEvents) -> str:
    """'40 with a missing period; 12 missing x'."""
    return "; ".join(
        f"{number:,} with a {name}" if name == events.ABSENT else f"{number:,} missing {name}"
        for name, number in study.stack.lost_candidates.items()
    )


def _candidate_notes(study: PanelEvents) -> list[Note]:
    panel = study.panel
    stack = study.stack
    if not (lost := sum(stack.lost_candidates.values())):
        return []
    total = lost + stack.n_weightless + stack.n_without_event + int(np.sum(~stack.is_event))
    text = (
        f"Gaps removed {lost:,} of the {counted(total, 'possible candidate')}, each a unit in one "
        f"period: {describe_lost_candidates(study)}."
    )
    n_unknown = len(panel.unit_labels) - len(np.unique(panel.unit[study.treatment != UNKNOWN]))
    if n_unknown:
        text += f" The treatment is missing in every period for {counted(n_unknown, 'unit')}."
        advice = (
            "If a blank means never treated, fill it in: the treatment with 0, or the time of the "
            "start with one after the panel's end."
        )
    elif lost >= _LARGE_SHARE * total:
        text += " The effects are biased if going missing depends on the outcome."
        advice = "Use fewer leads or lags, leave out a covariate with many gaps, or impute it."
    else:
        return [Note("candidates lost to gaps", text)]
    return [Note("many candidates lost to gaps", text, AssumptionWarning, advice)]


def n_hidden_starts(study: PanelEvents) -> int:
    """How often a unit is untreated before a gap, and treated after it."""
    rows = study.panel.rows[study.treatment[study.panel.rows] != UNKNOWN]
    switches_on = (np.diff(study.panel.unit[rows]) == 0) & (np.diff(study.treatment[rows]) == 1)
    return int(switches_on.sum()) - len(study.stack.events)


def _data_notes(study: PanelEvents) -> list[Note]:
    panel = study.panel
    sentences = []
    if unplaced := len(panel.source) - len(panel.rows):
        sentences.append(f"Dropped {counted(unplaced, 'row')} without a unit or a time.")
    if empty := panel.n_periods - len(panel.periods.labels):
        sentences.append(f"No unit is seen in {empty:,} of the {panel.n_periods:,} periods.")
    if hidden := n_hidden_starts(study):
        sentences.append(
            f"In {counted(hidden, 'case')} treatment began during a gap in the data, which is no "
            "event, because its period is unknown."
        )
    share = hidden / (hidden + len(study.stack.events))
    if share >= _MANY_HIDDEN:
        sentences.append(f"That is {share:.0%} of all starts.")
    notes = []
    if share >= _MANY_HIDDEN or empty >= _LARGE_SHARE * panel.n_periods:
        advice = (
            "To count leads in waves, whatever the time between them, number the waves with "
            f"data[{panel.time_name!r}].rank(method='dense')."
        )
        text = " ".join(sentences)
        notes.append(Note("gaps in the panel", text, AssumptionWarning, advice if empty else ""))
    elif sentences:
        notes.append(Note("gaps in the panel", " ".join(sentences)))
    known = panel.unit[study.treatment != UNKNOWN]
    if n_always := len(np.setdiff1d(known, panel.unit[study.treatment == 0])):
        text = f"Left out {counted(n_always, 'unit')} that had the treatment whenever seen."
        notes.append(Note("always treated", text))
    return notes


def _switching_notes(study: PanelEvents, design: MatchedDesign, rows: Ints) -> list[Note]:
    window, is_used = study.window, design.unit_weights > 0
    rows, is_event = rows[is_used], design.sample.treated[is_used]
    weights = (design.unit_weights * design.sample.counts)[is_used] / design.n_focal

    def ever(state: int, offsets: range) -> Bools:
        found = np.zeros(len(rows), dtype=bool)
        for offset in offsets:
            found |= study.panel.read(study.treatment, rows, offset, UNKNOWN) == state
        return found

    later, notes = range(1, window.last + 1), []
    if n_ended := len(np.unique(rows[is_event & ever(0, later)])):
        text = (
            f"In {counted(n_ended, 'event')} the treatment is switched off again by lead "
            f"{window.last}. They stay in, so each lead is the effect of starting treatment."
        )
        notes.append(Note("treatment switches off", text))
    if share := weights[~is_event & ever(1, later)].sum():
        text = (
            f"Matches with {_percent(share)} of the weight are themselves treated by lead "
            f"{window.last}, so later leads compare with partly treated units."
        )
        notes.append(Note("matches treated later", text, advice="controls='clean' avoids that."))
    if n_earlier := len(np.unique(rows[ever(1, range(window.leads[0], -window.shared_past))])):
        text = (
            f"The negative leads reach further back than the history, and in "
            f"{counted(n_earlier, 'case')} an event's unit or a match was treated then. Those "
            "leads may show the effect of that earlier treatment."
        )
        advice = (
            f"history={-window.leads[0] - window.anticipation} compares units with the same past."
        )
        notes.append(Note("earlier treatment", text, advice=advice))
    return notes


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
