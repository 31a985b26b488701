"""The study of a panel, which speaks of its events and rests on parallel trends."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, ClassVar

import pandas as pd

from te_match.analyses.panel import events, remarks
from te_match.analyses.panel.balance import further_terms
from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.changes import Changes
from te_match.analyses.panel.lags import Lags
from te_match.common.notes import Note, counted
from te_match.data.sample import Columns
from te_match.report.grid import Grid
from te_match.report.methods.design import method_with_source, sample_sentences
from te_match.report.methods.words import joined
from te_match.report.variable_labels import Labels
from te_match.results.study import Study

# Why an event never reached the matching.
_LOSSES = {
    events.WINDOW: "too near an end of the panel",
    events.GAP: "with missing values",
    events.NO_WEIGHT: "with a weight of zero",
    events.NO_CANDIDATES: "without a candidate",
}
# The lines of a design's overview that mean the same for a panel.
_MATCHING_LINES = ("Metric:", "Neighbours:", "Replacement:")


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelStudy(Study):
    """Its design is on the stacked rows, and its outcome is a change over some leads."""

    rows_in_words: ClassVar[str] = "our stacked rows of events and candidates"
    balance_remarks: ClassVar[tuple[str, ...]] = (
        "A unit counts once for each period in which it has an event or is a candidate.",
    )

    events: PanelEvents
    changes: Changes | None
    panel_notes: tuple[Note, ...]
    # Each k for which the outcome at t - k is matched on or adjusted for.
    outcome_lags: tuple[int, ...]

    @property
    def outcome_name(self) -> str | None:
        return None if self.changes is None else self.changes.name

    @property
    def frame(self) -> pd.DataFrame:
        return self.events.panel.source.frame

    @property
    def design_notes(self) -> tuple[Note, ...]:
        return (*self.panel_notes, *super().design_notes)

    @property
    def design_title(self) -> str:
        return "Matched design for the events in a panel"

    @property
    def leads_matched_on(self) -> list[int]:
        return [lead for lead in self.events.window.leads if -lead in self.outcome_lags]

    def further_terms(self, terms: Any, environment: Any) -> list[Columns]:
        lags = Lags(self.events.panel, environment)
        return further_terms(self.events, self.design, lags, lags.add_option_terms(terms, "terms"))

    def overview(self, outcome: str | None) -> Grid:
        """The panel's facts beside the counts of its events."""
        facts = remarks.facts(self.events, outcome)
        counts = remarks.counts(self.events, self.design)
        left = [[f"{name}:", text] for name, text in facts.items()]
        right = [[f"{name}:", f"{count:,}"] for name, count in counts.items()]
        body = [[*one, *other] for one, other in zip_longest(left, right, fillvalue=["", ""])]
        return Grid(None, body, "lwlr")

    def details(self, lines: Mapping[str, str]) -> Grid:
        design = self.design
        matching = [row[:2] for row in super().overview(None).body if row[0] in _MATCHING_LINES]
        has_distance = design.sample.covariates.names or design.geometry.scores
        if not has_distance and design.spec.keeps_ties:
            matching = [["Neighbours:", "all candidates in the stratum"]]
        details = super().details(lines)
        return Grid(None, matching + details.body, details.align)

    def opening(self, subject: str, labels: Labels) -> Iterator[str]:
        panel = self.events.panel
        window = self.events.window
        treatment = labels.of_factor(self.events.treatment_name)
        yield (
            f"We estimated the effect of {treatment} on {labels.of_factor(str(self.outcome_name))} "
            f"by {method_with_source(self.design)}, in a panel of "
            f"{counted(len(panel.unit_labels), 'unit')} ({labels.of_factor(panel.unit_name)}) over "
            f"{counted(len(panel.periods.labels), 'period')} ({labels.of_factor(panel.time_name)})."
        )
        history = "period" if window.history == 1 else f"{window.history} periods"
        yield (
            "An event was a unit that was untreated in period t - 1 and treated in t. Its "
            f"candidates shared its treatment in the {history} before t, "
            f"and were {events.CONTROLS[window.controls]}."
        )
        yield "The outcome at a lead f was the change from t - 1 to t + f."
        if self.model_class.__name__ != "MatchPanel":
            yield f"We averaged it over the leads f = {joined(map(str, window.later_leads))}."
        if self.design.sample.covariates.names:
            yield "Covariates were read at t - 1, unless a lag is named."
        account = events.account(remarks.statuses(self.events, self.design))
        lost = joined(f"{account[s]:,} {why}" for s, why in _LOSSES.items() if account[s])
        left_out = f", of which we left out {lost}" if lost else ""
        yield f"There were {counted(sum(account.values()), 'event')} in all{left_out}."
        yield (
            "In what follows, a treated unit is an event, and a control is a candidate in one "
            "period."
        )
        yield from sample_sentences(self.design, labels)

    def assumptions(self) -> Iterator[str]:
        yield "without treatment the events and their matches would have followed parallel trends"
        yield "no unit anticipated its treatment"
        yield "the arms overlap in the covariates"
