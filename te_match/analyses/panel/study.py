"""The study of a panel, which speaks of its events and rests on parallel trends."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from te_match.analyses.panel import events, losses, remarks
from te_match.analyses.panel.balance import further_terms
from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.changes import Changes
from te_match.analyses.panel.lags import Lags
from te_match.analyses.panel.mean import Designs, mean_design
from te_match.analyses.panel.periods import as_text
from te_match.analyses.panel.window import Window
from te_match.common.arrays import Floats
from te_match.common.notes import Note
from te_match.common.progress import slow_step
from te_match.common.words import counted, joined
from te_match.data.gap_codes import gap_code_notes
from te_match.data.sample import Columns
from te_match.report.design_summary import matching_lines
from te_match.report.flow import Headcount
from te_match.report.grid import Grid
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.design import method_with_source
from te_match.report.overview import Overview
from te_match.results.choices import Choices
from te_match.results.study import Study

_CALLAWAY = "Callaway and Sant'Anna 2021"
# The overview's line for each status of an event.
_STATUS_NAMES = {
    events.USED: "Used",
    events.WINDOW: "Outside the window",
    events.GAP: "Lost to gaps",
    events.NO_WEIGHT: "Zero weight",
    events.NO_CANDIDATES: "No candidates",
    events.TRIMMED: "Trimmed",
    events.UNMATCHED: "Unmatched",
}
_ROWS = "A unit counts once for each period in which it has an event or is a candidate."


@dataclass(frozen=True)
class RowsOutsideSubset(Note):
    """``subset=`` left out some of the panel's rows, which are neither events nor candidates."""

    n_rows: int

    @property
    def finding(self) -> str:
        rows = counted(self.n_rows, "row")
        return f"The subset left out {rows} of the data before events and candidates were found."


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelStudy(Study):
    """A matched panel: its events, its outcome, and the design of each set of leads.

    ``design`` is on the stacked rows, each an event or a candidate in one period. If leads have
    their own designs, it is their mean.
    """

    rows_in_words: ClassVar[str] = "our stacked rows of events and candidates"
    balance_remarks: ClassVar[tuple[str, ...]] = (
        _ROWS,
        "Before matching, each period's candidates are weighted by its number of events.",
    )

    events: PanelEvents
    # The outcome; None for a design without one.
    changes: Changes | None
    # For each set of leads that share matches: its design, and its rows' places in ``design``.
    lead_designs: Designs
    # What is said of the events and of each lead's matches.
    panel_notes: tuple[Note, ...] = ()
    # Each k for which lag(outcome, k) is matched on or adjusted for.
    outcome_lags: tuple[int, ...] = ()
    # A failed test of trends, which is a doubt about every estimate from these leads.
    trend_notes: tuple[Note, ...] = ()

    @slow_step("Averaging the leads' weights")
    def on_leads(self, designs: Designs) -> Self:
        """The study for only these leads, whose design is the mean of their ``designs``.

        Each design is keyed by its leads, and comes with its rows' places in the present design.
        Any bias regression is cut down to the rows that remain.
        """
        if len(designs) > 1 or len(self.lead_designs) > 1:
            design, rows, designs = mean_design(self.design, designs)
        else:
            [(leads, (design, rows))] = designs.items()
            designs = {leads: (design, np.arange(len(rows)))}
        adjustment = self.adjustment
        if adjustment is not None:
            adjustment = adjustment.on_subsample(self.design.sample, rows, design.sample)
        return replace(
            self,
            design=design,
            adjustment=adjustment,
            analysed_design=design,
            analysed_adjustment=adjustment,
            lead_designs=designs,
        )

    @slow_step("Checking the design")
    def with_notes(self) -> Self:
        """The study with its notes worked out, and with the outcome's lags that it conditions on.

        The design conditions on a lag of the outcome if that lag is among the covariates, the terms
        of the score, or the terms of the bias regression. Such lags are sought as far back as any
        lead or lagged column goes. They bring a risk of regression to the mean, and their periods
        cannot test parallel trends.
        """
        notes = remarks.design_notes(self.events, self.lead_designs, self.adjustment)
        if self.changes is None:
            return replace(self, panel_notes=tuple(notes))
        sample = self.design.sample
        bias_terms = self.adjustment.terms if self.adjustment else None
        deepest_lag = max(
            [-self.events.window.leads[0], *(lag for _, lag in self.events.conditioned_on), 1]
        )
        lags = self.changes.lags_among(
            self.events.conditioned_on,
            filter(None, (sample.covariates, sample.score_terms, bias_terms)),
            self.events.stack.rows[sample.positions],
            deepest_lag,
        )
        notes += gap_code_notes(self.changes.levels, self.changes.name)
        notes += remarks.outcome_notes(self.events, self.design, self.changes, lags)
        return replace(self, panel_notes=tuple(notes), outcome_lags=tuple(lags))

    @property
    def outcome_name(self) -> str | None:
        return None if self.changes is None else self.changes.name

    @property
    def frame(self) -> pd.DataFrame:
        return self.events.panel.source.supplied.frame

    @property
    def endog(self) -> Floats | None:
        """Each stacked row's change in the outcome since the base period, by lead in columns."""
        if self.found_estimate is not None or self.changes is None:
            return super().endog
        window = self.events.window
        rows = self.events.stack.rows[self.analysed_design.sample.positions]
        base = self.changes.at(rows, window.base)
        return np.column_stack([self.changes.at(rows, lead) - base for lead in window.leads])

    @property
    def design_choices(self) -> Choices:
        """The choices that define the design, with the window's options, the unit and the time."""
        window = self.events.window
        panel = self.events.panel
        return (
            super().design_choices
            | asdict(window)
            | {"unit": panel.unit_name, "time": panel.time_name}
        )

    @property
    def design_notes(self) -> tuple[Note, ...]:
        return self.panel_notes

    @property
    def notes(self) -> tuple[Note, ...]:
        return (*super().notes, *self.trend_notes)

    @property
    def n_lacking_outcome(self) -> int:
        """The number of units left out for want of an outcome; 0 if each lead has its own."""
        return super().n_lacking_outcome if len(self.lead_designs) == 1 else 0

    @property
    def design_title(self) -> str:
        return "Matched design for the events in a panel"

    @property
    def leads_matched_on(self) -> list[int]:
        """The leads at which the outcome is itself matched on or adjusted for."""
        offsets = set(map(self.events.panel.offset_of, self.outcome_lags))
        return [lead for lead in self.events.window.leads if lead in offsets]

    @property
    def trend_leads(self) -> list[int]:
        """The leads that can test for parallel trends: before the base, and not matched on."""
        window = self.events.window
        return [
            lead
            for lead in window.leads
            if lead < window.base and lead not in self.leads_matched_on
        ]

    @property
    def statuses(self) -> np.ndarray:
        """What became of each event, at the lead where it got furthest."""
        return losses.statuses(self.events, self.lead_designs)

    @property
    def tallies(self) -> tuple[losses.Tally, ...]:
        """The number of events with each status, for each set of leads with its own matches."""
        return losses.tallies(self.events, self.lead_designs)

    def further_terms(self, terms: Any, environment: Any) -> list[Columns]:
        lags = Lags(self.events.panel, environment)
        return further_terms(self.events, self.design, lags, lags.add_option_terms(terms, "terms"))

    def headcount(self) -> Headcount:
        """The numbers of events and possible candidates lost for each reason, and analysed.

        An event is a unit's start of treatment, and a candidate is an untreated unit in such a
        period. Each pair of numbers is (events, candidates). The losses before matching come first,
        and then the losses in the matching itself, as for any study. If leads are matched
        separately, a row is counted at the lead where it passed the most checks.
        """
        # The candidates that lack each needed value come first.
        *n_lacking, n_weightless, n_usable = self.events.stack.candidate_counts(
            self.lead_designs
        ).values()
        sample = self.design.sample
        by_status = events.count_statuses(self.statuses)
        n_candidates = len(np.unique(sample.positions[~sample.treated]))
        lost: dict[str, tuple[float, ...]] = {
            "Too near the first or last period": (by_status[events.WINDOW], 0),
            "Missing period or value": (by_status[events.GAP], sum(n_lacking)),
            "Zero weight": (by_status[events.NO_WEIGHT], n_weightless),
            "None in the other arm with the same period and history": (
                by_status[events.NO_CANDIDATES],
                n_usable - n_candidates,
            ),
        }
        matched = super().headcount()
        lost.update(matched.losses)
        source = self.events.panel.source
        n_excluded = len(source.supplied) - len(source)
        excluded = [RowsOutsideSubset(n_excluded)] if n_excluded else []
        return Headcount(
            lost, matched.analysed, (*self._headcount_legend(), *excluded, *matched.notes)
        )

    def _headcount_legend(self) -> list[str]:
        """The text under the table of losses: how rows are counted, and any counts by lead."""
        sentences = ["The treated are events, and the controls are candidates.", _ROWS]
        if len(self.lead_designs) > 1:
            sentences.append("Each is counted at the lead where it got furthest.")
        if self.design.sample.description.freq_weights:
            sentences.append(
                "Rows that reached the matching count by their frequency weights. Those left out "
                "before it count once each, since their weights may be unknown."
            )
        paragraphs = [" ".join(sentences)]
        if len(self.lead_designs) > 1:
            by_lead = self.tallies
            used = f"Events used: {losses.at_each_lead(by_lead, events.USED)}."
            paragraphs.append(" ".join([used, *losses.losses_by_lead(by_lead)]))
        return paragraphs

    def overview(self, outcome: str | None) -> Overview:
        """The first table of a summary: the panel's facts beside the counts of its events.

        ``outcome`` is the name to show for the outcome, or None for a design without one.
        """
        panel = self.events.panel
        window = self.events.window
        span = " to ".join(map(as_text, panel.periods.labels[[0, -1]]))
        facts = {
            "Outcome": outcome or "none yet",
            "Treatment": self.events.treatment_name,
            "Units": f"{panel.unit_name} ({len(panel.unit_labels):,})",
            "Periods": f"{panel.time_name}, {span}",
            "Step": panel.periods.step,
            "Leads": ", ".join(map(str, window.leads)),
            "History": counted(window.history, "period"),
            "Candidates": window.candidate_rule,
        }
        if window.anticipation:
            facts["Anticipation"] = counted(window.anticipation, "period")
        if not window.balanced:
            facts["Balanced"] = "no, matched lead by lead"
        return Overview(facts, self._event_counts())

    def _event_counts(self) -> dict[str, list[int]]:
        """The overview's lines that count events by status, with a number for each set of leads."""
        by_lead = self.tallies
        is_weighted = self.design.sample.description.freq_weights
        counts = {"Events, unweighted" if is_weighted else "Events": [by_lead[0].n_events]}
        for status, name in _STATUS_NAMES.items():
            numbers = [tally.of(status) for tally in by_lead]
            if status == events.USED and len(by_lead) > 1:
                name = "Used at a lead"
            # The rarer reasons appear only if they apply.
            if any(numbers) or status not in (events.NO_WEIGHT, events.TRIMMED):
                counts[name] = numbers
        return counts

    def details(self, lines: Mapping[str, str]) -> Grid:
        """The second table of a summary: how the events were matched, the options, and ``lines``.

        ``lines`` are further lines of text, by their labels. Other studies describe the matching in
        their first table, but a panel's first table has no room for that.
        """
        design = self.design
        matching = matching_lines(design)
        if design.has_only_strata and design.spec.keeps_ties:
            least = design.spec.min_neighbors
            needed = f", at least {least}" if least > 1 else ""
            matching = {"Neighbours": f"all candidates in the stratum{needed}"}
        details = super().details(lines)
        body = [[f"{name}:", text] for name, text in matching.items()]
        return Grid(None, body + details.body, details.align)

    def opening(self, subject: str, labels: Manuscript) -> Iterator[str]:
        """The methods paragraph's first sentences: the aim, and what an event and a candidate are.

        ``subject`` is the outcome in words. ``labels`` gives the user's names for variables, and
        records the works that are cited.
        """
        panel = self.events.panel
        window = self.events.window
        yield (
            f"We estimated the effect of {labels.of_factor(self.events.treatment_name)} on "
            f"{subject} by difference in differences "
            f"{labels.cite('Abadie 2005', _CALLAWAY)}, in a panel of "
            f"{counted(len(panel.unit_labels), 'unit')} ({labels.of_factor(panel.unit_name)}) over "
            f"{counted(len(panel.periods.labels), 'period')} ({labels.of_factor(panel.time_name)})."
        )
        base = f"t - {-window.base}"
        yield (
            "An event was a unit that was untreated in period t - 1 and treated in t, and the "
            f"outcome at lead f was the change from {base} to t + f."
        )
        past = "period" if window.shared_past == 1 else f"{window.shared_past} periods"
        yield (
            f"Following {labels.cite_in_text('Imai, Kim and Wang 2023')}, we compared each event, "
            f"by {method_with_source(self.design, labels)}, with candidates that shared its "
            f"treatment in the {past} before t and were {_untreated_when(window)}."
        )
        if self.design.sample.covariates.names:
            yield f"Covariates were read at {base}, or earlier where a lag is named."

    @classmethod
    def sample_sentences(cls, studies: Sequence[Self], labels: Manuscript) -> Iterator[str]:
        """The methods paragraph's sentences on the events left out, and on how rows are counted.

        ``studies`` has one study for each imputation, and the counts are their rounded means.
        """
        first = studies[0]
        by_lead = losses.mean_tallies([study.tallies for study in studies])
        n_events = round(np.mean([len(study.events.stack.events) for study in studies]))
        in_all = counted(n_events, "event")
        if len(by_lead) == 1:
            [tally] = by_lead
            lost = [f"{tally.of(s):,} {why}" for s, why in events.LOSSES.items() if tally.of(s)]
        else:
            yield "Each lead was matched separately."
            lost = [
                f"those {why} ({where})"
                for status, why in events.LOSSES.items()
                if (where := losses.at_each_lead(by_lead, status))
            ]
        yield f"Of the {in_all}, we left out {joined(lost) or 'none'}."
        counting = "a treated unit is an event, and a control is a candidate in one period"
        if weights := first.design.sample.description.freq_weights:
            counting += f", each counted by its frequency weight ({labels.of_factor(weights)})"
        yield f"In what follows, {counting}."
        if len(by_lead) > 1:
            yield "Either is counted if any lead used it, and balance is averaged over the leads."

    def assumptions(self) -> Iterator[str]:
        """The clauses in which a methods paragraph states what the estimates assume."""
        yield "without treatment the events and their matches would have followed parallel trends"
        ahead = self.events.window.anticipation
        by = f" by more than {counted(ahead, 'period')}" if ahead else ""
        yield f"no unit anticipated its treatment{by}"
        if self.design.sample.covariates.names:
            yield "the arms overlap in the covariates"


def _untreated_when(window: Window) -> str:
    """The periods in which a candidate must be untreated, as a paper would write them."""
    if window.controls == "never":
        return "never seen to be treated"
    if not window.untreated_through:
        return "untreated in t"
    if window.balanced or window.controls == "current":
        return f"untreated from t to t + {window.untreated_through}"
    ahead = f" + {window.anticipation}" if window.anticipation else ""
    return f"untreated in t and until t + f{ahead}"
