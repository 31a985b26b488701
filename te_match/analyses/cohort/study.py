"""The study of a cohort, whose counts are of people and whose controls may be treated later."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from te_match.analyses.cohort.timeline import Timeline
from te_match.analyses.survival.clock import Clock
from te_match.common.arrays import Bools
from te_match.common.notes import Note
from te_match.common.words import counted, joined
from te_match.report.design_summary import matching_lines
from te_match.report.flow import Headcount, UnknownTreatment, subset_notes
from te_match.report.grid import Grid
from te_match.report.methods.citations import Manuscript
from te_match.report.overview import Overview
from te_match.results.choices import Choices
from te_match.results.study import Study


class _Crossover(NamedTuple):
    """A rule for a control that is treated later: in brief, and as a paper gives it."""

    brief: str
    method: str
    # What the control arm then stands for, and what that assumes.
    estimand: str
    assumption: str


_NEVER = "had they never been treated"
_CROSSOVERS = {
    "replace": _Crossover(
        "a control that is treated is replaced by its own matches",
        "A control that was treated later left then, and its own matches at that date entered with "
        "its weight; if it had none, it was censored. Support for this rule comes from "
        "simulations, not from a theorem.",
        _NEVER,
        "the covariates also account for which controls were treated later, and when",
    ),
    "censor": _Crossover(
        "when a control is treated, both members of its pair are censored",
        "When a control was treated later, both members of that pair were censored.",
        _NEVER,
        "a control's later treatment is unrelated to its pair's risk of the event",
    ),
    "ignore": _Crossover(
        "a control that is treated stays a control",
        "A control that was treated later stayed in the control arm.",
        "had they not been treated on that date, but perhaps later",
        "they would then have been treated later as often as their controls were",
    ),
}
# Each reason for which the treated are left out: its row in `flow`, and its words in a paper.
_LOSSES = {
    "Never at risk": "never at risk",
    "Treated before entry": "treated before entry",
    "Treated at or after exit": "treated at or after exit",
    "Missing values or zero weight": "with a missing value or a weight of zero",
    "No candidate on the date": "with no candidate on their date",
    "Trimmed": "by trimming",
    "Too few eligible matches": "with too few eligible matches",
    "Matches taken by others": "whose matches went to others",
}
# The rows of `flow`, with the reasons that concern only controls.
_FLOW = (
    "Outside the subset",
    "Never at risk",
    "Treated before entry",
    "Treated at entry",
    "Treated at or after exit",
    "Missing values or zero weight",
    "No candidate on the date",
    "Never a candidate",
    "Trimmed",
    "Too few eligible matches",
    "Matches taken by others",
    "Not used as a match",
)


def _people(number: float) -> str:
    return "1 person" if number == 1 else f"{number:,.0f} people"


@dataclass(frozen=True)
class EmptyRows(Note):
    """Some rows end when they begin, and so are never at risk."""

    n_rows: int

    @property
    def finding(self) -> str:
        return f"Left out {counted(self.n_rows, 'row')} of no length, whose exit is the entry."


@dataclass(frozen=True)
class TreatmentStops(Note):
    """Some people have untreated rows after their treatment has started."""

    n_people: int

    @property
    def finding(self) -> str:
        return (
            f"Treatment stops for {_people(self.n_people)}. They still count as treated, so the "
            "effect is that of starting it."
        )


@dataclass(frozen=True)
class ControlsTreatedLater(Note):
    """Some of the matches are people whose own treatment started afterwards."""

    n_later: int
    n_controls: int
    # Those of them who were also matched as treated.
    n_in_both_arms: int

    @property
    def finding(self) -> str:
        return (
            f"Of the {_people(self.n_controls)} who served as controls, {self.n_later:,} had the "
            f"treatment later. Both columns count {self.n_in_both_arms:,} of them as analysed."
        )


@dataclass(frozen=True)
class UnitsOutsideSubset(Note):
    """``subset=`` left out some units' start-stop rows, which were not read."""

    n_rows: int

    @property
    def finding(self) -> str:
        rows = counted(self.n_rows, "row")
        return f"Neither column holds the people of the {rows} outside the subset."


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortStudy(Study):
    """A cohort that is matched at the dates of treatment, with any rules for its follow-up.

    ``design`` has a treated row for each start of treatment, and a control for each of the user's
    rows that is a candidate on some date. In a survival analysis, ``analysed_design`` is on the
    rows of follow-up instead.
    """

    balance_remarks: ClassVar[tuple[str, ...]] = (
        "The counts are of people, and one who is treated after entry may be in both arms.",
        "Before matching, each date's candidates are weighted by its number of treated.",
    )

    timeline: Timeline
    # Which of the source's rows are complete and have a weight.
    is_usable: Bools
    # None until a survival time is analysed.
    crossover: str | None = None
    induction: float = 0.0

    @property
    def n_lacking_outcome(self) -> int:
        return 0

    @property
    def n_observations(self) -> float:
        """The number of people who have a complete row, matched or not."""
        return int(self.timeline.people_in(self.is_usable).sum())

    @property
    def design_title(self) -> str:
        return "Matched design for a cohort, at the dates of treatment"

    @property
    def design_choices(self) -> Choices:
        """The choices that define the design, with the cohort's clock and rules of follow-up."""
        timeline = self.timeline
        return super().design_choices | {
            "entry": timeline.entry_name,
            "exit": timeline.calendar.exit.name,
            "treated_at": timeline.start.name,
            "unit": timeline.unit_name,
            "crossover": self.crossover,
            "induction": self.induction,
        }

    @property
    def design_notes(self) -> tuple[Note, ...]:
        return (*self._timeline_notes, *super().design_notes)

    @property
    def _timeline_notes(self) -> list[Note]:
        notes: list[Note] = []
        if n_empty := int(np.sum(~self.timeline.has_length)):
            notes.append(EmptyRows(n_empty))
        if self.timeline.n_stopped:
            notes.append(TreatmentStops(self.timeline.n_stopped))
        return notes

    def _people_in(self, rows: Bools) -> Bools:
        """Which people have any of these rows of the design."""
        return self.timeline.people_in(self.design.sample.positions[rows])

    @cached_property
    def _controls(self) -> ControlsTreatedLater:
        is_control = self._people_in(self.design.usage > 0)
        n_later = np.isfinite(self.timeline.treated_at[is_control]).sum()
        n_in_both_arms = np.sum(is_control & self._people_in(self.design.is_focal))
        return ControlsTreatedLater(int(n_later), int(is_control.sum()), int(n_in_both_arms))

    @cached_property
    def _treated_left(self) -> list[int]:
        """The number of treated people at first, and then after each reason in `_LOSSES`."""
        timeline = self.timeline
        design = self.design
        sample = design.sample
        assert sample.spells is not None
        n_candidates = sample.spells.total_by_date((~sample.treated).astype(float))
        has_candidate = sample.treated & (np.r_[n_candidates, 0][sample.spells.stop] > 0)
        is_treated = np.isfinite(timeline.treated_at)
        stages = [
            is_treated,
            is_treated & timeline.people_in(timeline.has_length),
            is_treated & timeline.people_in(timeline.has_begun),
            timeline.starts_treatment,
            sample.treated,
            has_candidate,
            has_candidate & ~design.geometry.trimmed,
        ]
        sizes = [int(stage.sum()) for stage in stages]
        return [*sizes, design.n_focal + design.n_crowded_out, design.n_focal]

    def _controls_left(self) -> dict[str, int]:
        """The number of people who may yet be controls: at first, and then after each reason."""
        timeline = self.timeline
        design = self.design
        treated_at = timeline.treated_at[timeline.person]
        is_known = ~np.isnan(treated_at)
        is_untreated = timeline.has_length & (timeline.entry < treated_at)
        is_candidate = ~design.sample.treated
        stages = {
            "Supplied": timeline.people_in(is_known),
            "Never at risk": timeline.people_in(is_known & timeline.has_length),
            "Treated before entry": timeline.people_in(timeline.has_begun),
            "Treated at entry": timeline.people_in(is_untreated),
            "Missing values or zero weight": timeline.people_in(is_untreated & self.is_usable),
            "Never a candidate": self._people_in(is_candidate),
            "Trimmed": self._people_in(is_candidate & ~design.geometry.trimmed),
            "Not used as a match": self._people_in(design.usage > 0),
        }
        return {reason: int(people.sum()) for reason, people in stages.items()}

    def headcount(self) -> Headcount:
        """What became of the treated, and of everyone as a possible control."""
        timeline = self.timeline
        sample = self.design.sample
        left = self._controls_left()
        treated = dict(zip(_LOSSES, (-np.diff(self._treated_left)).tolist(), strict=True))
        controls = dict(zip(list(left)[1:], (-np.diff([*left.values()])).tolist(), strict=True))
        losses = {reason: (treated.get(reason, 0), controls.get(reason, 0)) for reason in _FLOW}
        legend = (
            "The counts are of people. Anyone may be a control until treated, so that column "
            "starts from the whole cohort."
        )
        notes: list[Note | str] = [legend, self._controls, *self._timeline_notes]
        assert sample.source is not None
        if timeline.unit_name is None:
            outside = sample.description.excluded.n_units
            losses["Outside the subset"] = (outside[0], sum(outside))
            notes += subset_notes(sample.description.excluded)
        elif n_outside := len(sample.source.supplied) - len(sample.source):
            notes.append(UnitsOutsideSubset(n_outside))
        if n_unknown := int(np.isnan(timeline.treated_at).sum()):
            notes.append(UnknownTreatment(n_unknown))
        return Headcount(losses, (self.design.n_focal, self._controls.n_controls), tuple(notes))

    def overview(self, outcome: str | None) -> Overview:
        """The first table of a summary: how the cohort was matched, beside its counts."""
        sample = self.design.sample
        assert sample.spells is not None
        names = sample.description
        level = "" if names.treated_level is None else f" = {names.treated_level}"
        facts = {
            "Outcome": outcome or "none yet",
            "Treatment": names.treatment + level,
            **matching_lines(self.design),
        }
        counts = {
            "People": self.timeline.n_people,
            "People treated": self._treated_left[0],
            "People matched": self.design.n_focal,
            "People used as controls": self._controls.n_controls,
            "Of those, treated later": self._controls.n_later,
            "Dates of treatment": len(sample.spells.dates),
        }
        rows = {"Rows of data": [len(self.timeline.person)], "Rows dropped": [names.n_dropped]}
        return Overview(facts, {name: [count] for name, count in counts.items()}, rows)

    def details(self, lines: Mapping[str, str]) -> Grid:
        """The second table of a summary: the options, the cohort's clock, and these ``lines``."""
        timeline = self.timeline
        start = timeline.start.name
        if timeline.unit_name is not None:
            start += f", in the first treated row of each {timeline.unit_name}"
        own = {
            "At risk": f"from {timeline.entry_name} until {timeline.calendar.exit.name}",
            "Treated at": start,
            "Crossover": _CROSSOVERS[self.crossover].brief if self.crossover else "",
            "Induction": self._clock.text(self.induction) if self.induction else "",
        }
        return super().details({**own, **lines})

    @property
    def _clock(self) -> Clock:
        return Clock("", self.timeline.calendar.is_in_days)

    def opening(self, subject: str, labels: Manuscript) -> Iterator[str]:
        """The paragraph's first sentences: the aim, the candidates, and the rule for crossover."""
        assert self.crossover is not None
        rule = _CROSSOVERS[self.crossover]
        yield from super().opening(subject, labels)
        yield (
            "Each treated person was matched on the date when their treatment started, among those "
            "then at risk and not yet treated, and both were followed from that date."
        )
        if self.timeline.unit_name is not None:
            yield "Covariates had the values in force on that date."
        yield rule.method
        yield f"The control arm thus estimates the outcome of the treated {rule.estimand}."
        if self.induction:
            start = self._clock.for_paper(self.induction)
            yield f"Follow-up until {start} after the match was left out, as an induction period."

    @classmethod
    def sample_sentences(cls, studies: Sequence[Self], labels: Manuscript) -> Iterator[str]:
        """The sentences that count the people, as means over the imputations' ``studies``."""
        timeline = studies[0].timeline
        left = np.mean([study._treated_left for study in studies], axis=0).round()
        rows = "" if timeline.unit_name is None else f" in {counted(len(timeline.person), 'row')}"
        yield (
            f"The cohort held {_people(timeline.n_people)}{rows}, of whom {left[0]:,.0f} were "
            "treated at some time."
        )
        lost = zip(-np.diff(left), _LOSSES.values(), strict=True)
        if reasons := joined(f"{number:,.0f} {why}" for number, why in lost if number):
            yield f"Of those we left out {reasons}, so the effect is for the other {left[-1]:,.0f}."
        n_later = np.mean([study._controls.n_later for study in studies])
        yield f"Among the controls, {_people(round(n_later))} had the treatment later."

    def assumptions(self) -> Iterator[str]:
        """The clauses in which a methods paragraph states what the estimates assume."""
        yield "there is no unmeasured confounding of who starts treatment on each date"
        yield "the arms overlap in the covariates"
        if self.crossover is not None:
            yield _CROSSOVERS[self.crossover].assumption
        if self.induction:
            yield "treatment does not change who has the event in the induction period"
