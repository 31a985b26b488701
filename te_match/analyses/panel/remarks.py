"""What a panel's summaries say beyond the matching model's own: its events, and its doubts."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from te_match.analyses.panel import events
from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.changes import Changes, describe_leads
from te_match.analyses.panel.events import UNKNOWN
from te_match.analyses.panel.mean import Designs
from te_match.common.arrays import Bools, dot, sum_by
from te_match.common.notes import Label, Note, TextNote, across_rows
from te_match.common.words import counted
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.estimate import model_notes
from te_match.estimation.regression import mean_by
from te_match.exceptions import AssumptionWarning, UnmatchedWarning
from te_match.matching.balance import weights_before
from te_match.matching.design import MatchedDesign

# As for the rows of any model, losing this share to missing values earns a warning.
_LARGE_SHARE = 0.3
# Starts that fall in gaps are in no count of events, so a smaller share of them does.
_MANY_HIDDEN = 0.2
# A gap in the outcome's levels of this many standard errors makes matching on them a warning.
_CLEAR_GAP = 1.645
_SEE_EVENTS = "The model's .events lists them."
_IF_NOT_AT_RANDOM = "The effects are biased if going missing depends on the outcome."


def statuses(study: PanelEvents, designs: Designs) -> np.ndarray:
    """What has become of each event, at the lead where it got furthest."""
    stack = study.stack
    by_leads = []
    for selection in stack.selected(designs):
        found = selection.statuses.copy()
        if selection.leads:
            design, _ = designs[selection.leads]
            for status, which in (
                (events.TRIMMED, design.geometry.trimmed),
                (events.USED, design.is_focal),
            ):
                found[np.isin(stack.events, stack.rows[design.sample.positions[which]])] = status
        by_leads.append(found)
    return events.furthest(by_leads)


def design_notes(study: PanelEvents, designs: Designs, adjustment: Adjustment | None) -> list[Note]:
    """What is said of the events, the candidates and the matches of these leads."""
    counts = events.account(statuses(study, designs))
    leads = sorted(designs)
    notes = []
    if study.leads_without_events:
        absent = describe_leads(study.leads_without_events)
        text = f"No event can be used at {absent}, so there is no estimate."
        notes.append(TextNote("leads without events", text, UnmatchedWarning))
    if ahead := study.window.anticipation:
        text = (
            f"Each change is measured from lead {study.window.base}, to allow for "
            f"{counted(ahead, 'period')} of anticipation."
        )
        notes.append(TextNote("anticipation", text))
    by_lead = {key[0]: model_notes(own, adjustment, None) for key, (own, _) in designs.items()}
    for key, _, before, _ in study.stack.selections:
        if key in designs and len(designs) > 1 and _has_many_gaps(own := events.account(before)):
            text = f"Gaps removed {counted(own[events.GAP], 'event')}. {_IF_NOT_AT_RANDOM}"
            by_lead[key[0]].append(TextNote("many events lost to gaps", text, AssumptionWarning))
    return [
        *notes,
        *_loss_notes(study, counts),
        *_mix_notes(counts[events.USED], [_n_events(design) for design, _ in designs.values()]),
        *_candidate_notes(study, study.stack.candidates(designs)),
        *_data_notes(study),
        *_switching_notes(study, designs[leads[-1]][0], leads[-1][-1]),
        *_earlier_spell_notes(study, designs[leads[0]][0], leads[0][0]),
        *across_leads(by_lead),
    ]


def across_leads(by_lead: Mapping[int, Sequence[Note]]) -> list[Note]:
    """The notes that every lead has, and then the warnings that only some have."""
    merged = across_rows({(Label("lead", lead),): notes for lead, notes in by_lead.items()})
    return [note for note in merged if note.warning or not note.rows]


def _n_events(design: MatchedDesign) -> int:
    """Without any frequency weights, like the other counts of events."""
    return len(np.unique(design.sample.positions[design.focal_rows]))


def _mix_notes(n_used: int, sizes: list[int]) -> list[Note]:
    if min(sizes) == max(sizes) >= n_used:
        return []
    text = (
        f"The number of events at a lead runs from {min(sizes):,} to {max(sizes):,}. The mix of "
        "events changes from lead to lead, and that alone can change the effect."
    )
    advice = "balanced=True keeps the same events, and subgroups by the time shows each cohort."
    return [TextNote("mix of events", text, advice=advice)]


def outcome_notes(
    study: PanelEvents, design: MatchedDesign, changes: Changes, lags: Sequence[int]
) -> list[Note]:
    """For the ``lags`` of the outcome that are matched on or adjusted for."""
    if not lags:
        return []
    text = (
        f"The design conditions on past values of {changes.name}. If treated units and candidates "
        "differ in their lasting levels, this picks matches that are at a passing high or low, "
        "and their regression to the mean biases every lead."
    )
    advice = "Compare the results without those terms."
    gap, error = _gap_in_levels(study, design, changes, lags)
    if not abs(gap) > _CLEAR_GAP * error:
        return [TextNote("regression to the mean", text, advice=advice)] if 1 in lags else []
    text += f" Before matching, their levels differ by {gap:.3g} (standard error {error:.3g})."
    return [TextNote("regression to the mean", text, AssumptionWarning, advice)]


def _gap_in_levels(
    study: PanelEvents, design: MatchedDesign, changes: Changes, lags: Sequence[int]
) -> tuple[float, float]:
    """How far the events' past outcomes are above their candidates', and the error of that."""
    sample = design.sample
    assert sample.periods is not None
    panel = study.panel
    rows = study.stack.rows[sample.positions]
    past = [panel.read(changes.levels, rows, panel.offset_of(lag), np.nan) for lag in lags]
    levels = np.mean(past, axis=0)
    weights = weights_before(design, ~np.isnan(levels)) * sample.counts
    weights /= weights[sample.treated].sum()
    levels = np.nan_to_num(levels)
    levels -= mean_by(sample.periods.codes, levels, weights * ~sample.treated)
    gap = dot(weights * sample.treated, levels)
    terms = weights * np.where(sample.treated, levels - gap, -levels)
    return gap, float(np.linalg.norm(sum_by(panel.unit[rows], terms)))


def _has_many_gaps(counts: dict[str, int]) -> bool:
    return counts[events.GAP] >= _LARGE_SHARE * (sum(counts.values()) - counts[events.WINDOW])


def _loss_notes(study: PanelEvents, counts: dict[str, int]) -> list[Note]:
    total = sum(counts.values())
    used = counts[events.USED]
    if used == total:
        return []
    which = "the same at every lead" if study.window.balanced else "each at one lead or more"
    text = (
        f"The effects are for {used:,} of the {counted(total, 'event')}, {which}. "
        f"Left out: {events.describe_losses(counts)}."
    )
    if not _has_many_gaps(counts):
        warning = UnmatchedWarning if counts[events.NO_CANDIDATES] else None
        return [TextNote("events left out", text, warning, _SEE_EVENTS)]
    text += f" {_IF_NOT_AT_RANDOM}"
    advice = f"{_SEE_EVENTS} Fewer leads or lags would lose fewer."
    return [TextNote("many events lost to gaps", text, AssumptionWarning, advice)]


def _candidate_notes(study: PanelEvents, counts: dict[str, int]) -> list[Note]:
    panel = study.panel
    total = sum(counts.values())
    by_column = Counter({name: counts[name] for name in study.stack.fates[:-2] if counts[name]})
    if not (lost := by_column.total()):
        return []
    reasons = "; ".join(
        f"{number:,} with a {name}" if name == events.ABSENT else f"{number:,} missing {name}"
        for name, number in by_column.most_common()
    )
    text = (
        f"Gaps removed {lost:,} of the {counted(total, 'possible candidate')}, each a unit in one "
        f"period: {reasons}."
    )
    n_unknown = len(panel.unit_labels) - len(np.unique(panel.unit[study.treatment != UNKNOWN]))
    if n_unknown:
        text += f" The treatment is missing in every period for {counted(n_unknown, 'unit')}."
        advice = (
            "If a blank means never treated, fill it in: the treatment with 0, or the time of the "
            "start with one after the panel's end."
        )
    elif lost >= _LARGE_SHARE * total:
        text += f" {_IF_NOT_AT_RANDOM}"
        advice = "Use fewer leads or lags, leave out a covariate with many gaps, or impute it."
    else:
        return [TextNote("candidates lost to gaps", text)]
    return [TextNote("many candidates lost to gaps", text, AssumptionWarning, advice)]


def _data_notes(study: PanelEvents) -> list[Note]:
    panel = study.panel
    sentences = []
    if unplaced := len(panel.source) - len(panel.rows):
        sentences.append(f"Dropped {counted(unplaced, 'row')} without a unit or a time.")
    if empty := panel.n_periods - len(panel.periods.labels):
        sentences.append(f"No unit is seen in {empty:,} of the {panel.n_periods:,} periods.")
    rows = panel.rows[study.treatment[panel.rows] != UNKNOWN]
    switches_on = (np.diff(panel.unit[rows]) == 0) & (np.diff(study.treatment[rows]) == 1)
    if hidden := int(switches_on.sum()) - len(study.stack.events):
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
        notes.append(
            TextNote("gaps in the panel", text, AssumptionWarning, advice if empty else "")
        )
    elif sentences:
        notes.append(TextNote("gaps in the panel", " ".join(sentences)))
    is_treated = study.treatment[rows] == 1
    n_seen, n_treated = (np.bincount(panel.unit[rows], some) for some in (None, is_treated))
    if n_always := int(np.sum((n_treated == n_seen) & (n_seen > 0))):
        text = f"We left out {counted(n_always, 'unit')} that had the treatment throughout."
        notes.append(TextNote("always treated", text))
    return notes


def _ever(study: PanelEvents, design: MatchedDesign, state: int, leads: range) -> Bools:
    """The events and matches whose treatment is in this state at any of these leads."""
    used = np.flatnonzero(design.unit_weights)
    rows = study.stack.rows[design.sample.positions[used]]
    found = np.zeros(len(design.sample), dtype=bool)
    for lead in leads:
        found[used] |= study.panel.read(study.treatment, rows, lead, UNKNOWN) == state
    return found


def _switching_notes(study: PanelEvents, design: MatchedDesign, last: int) -> list[Note]:
    sample = design.sample
    later = range(1, last + 1)
    notes = []
    has_ended = sample.treated & _ever(study, design, 0, later)
    if n_ended := len(np.unique(sample.positions[has_ended])):
        text = (
            f"In {counted(n_ended, 'event')} the treatment is switched off again by lead "
            f"{last}. They stay in, so each lead is the effect of starting treatment."
        )
        notes.append(TextNote("treatment switches off", text))
    if share := dot(design.usage * _ever(study, design, 1, later), sample.counts) / design.n_focal:
        percent = f"{share:.0%}" if share >= 0.01 else "under 1%"
        text = (
            f"Matches with {percent} of the weight are themselves treated by lead {last}, so "
            "later leads compare with partly treated units."
        )
        notes.append(
            TextNote("matches treated later", text, advice="controls='clean' avoids that.")
        )
    return notes


def _earlier_spell_notes(study: PanelEvents, design: MatchedDesign, first: int) -> list[Note]:
    was_treated = _ever(study, design, 1, range(first, -study.window.shared_past))
    if not (n_cases := len(np.unique(design.sample.positions[was_treated]))):
        return []
    text = (
        f"The negative leads reach further back than the history, and in "
        f"{counted(n_cases, 'case')} an event's unit or a match was treated then. Those "
        "leads may show the effect of that earlier treatment."
    )
    advice = f"history={-first - study.window.anticipation} compares units with the same past."
    return [TextNote("earlier treatment", text, advice=advice)]
