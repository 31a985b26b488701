"""The fit in one level of a grouping variable, and the kinds of note that only subgroups have."""

from dataclasses import dataclass

import numpy as np

from te_match.common.notes import Note
from te_match.common.statements import rows_in_words
from te_match.common.words import counted, joined
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference.cautions import VERY_FEW_UNITS, NoStandardError, ScoreTakenAsKnown
from te_match.matching.balance import FewEffectiveMatches, PoorBalance
from te_match.matching.design_notes import UnmatchedUnits
from te_match.matching.specification import ARM_NOUNS
from te_match.results.row_doubts import NoteOnSomeFits
from te_match.results.study import Fit


@dataclass(frozen=True, eq=False)
class LevelFit(Fit):
    """The fit in one level. Its value is NaN if the level cannot give the statistic."""

    # The number of its matches that are known to belong to another level.
    n_outside: float = 0.0

    @property
    def arm_figures(self) -> list[float]:
        return [np.nan, np.nan] if np.isnan(self.value) else super().arm_figures


@dataclass(frozen=True, eq=False, kw_only=True)
class RematchedFit(LevelFit):
    """The fit in a level whose units were matched again, within it."""

    # Its units that found too few matches, and those of them whose matches others took.
    n_unmatched: int
    n_crowded_out: int

    @property
    def study_remarks(self) -> tuple[Note, ...]:
        """The study's notes, with the level's own losses in place of those of all the levels.

        The notes on the balance of all the levels together go too, since each is checked alone.
        """
        about_all = UnmatchedUnits | PoorBalance | FewEffectiveMatches
        notes = [note for note in self.study.notes if not isinstance(note, about_all)]
        if self.n_unmatched and self.n_matched:
            spec = self.estimate.spec
            losses = (self.n_unmatched, round(self.n_matched), self.n_crowded_out)
            notes.append(UnmatchedInLevel(*losses, spec.min_neighbors, spec.focal_noun))
        return tuple(notes)


@dataclass(frozen=True)
class Rematched(Note):
    """The levels of some variables have matches of their own."""

    variables: tuple[str, ...]
    has_score: bool
    # The first of them that was given as a column's name, if any was.
    column: str | None

    qualifies = True
    for_paper = "Each subgroup was matched again, within itself."

    @property
    def finding(self) -> str:
        kept = "score and options" if self.has_score else "options"
        return (
            f"Units were matched again within each level of {joined(self.variables)}, with the "
            f"same {kept}."
        )

    @property
    def advice(self) -> str:
        by = "..." if self.column is None else repr(self.column)
        return f"This result's balance_table(by={by}) is for the new matches."


@dataclass(frozen=True)
class UnmatchedInLevel(UnmatchedUnits):
    """Some of a level's units found too few matches within it."""

    @property
    def kind(self) -> object:
        return UnmatchedUnits

    @property
    def finding(self) -> str:
        total = counted(self.n_unmatched + self.n_matched, self.noun)
        return f"{self.n_unmatched:,} of {total} found too few matches within the level."

    @property
    def consequence(self) -> str:
        return "They are left out, so the level's effect is that for the others."

    @property
    def advice(self) -> str:
        if self.n_crowded_out:
            return "Matching with replacement would keep those whose matches were taken."
        return "min_neighbors=1 would keep any that have a match." if self.min_neighbors > 1 else ""


@dataclass(frozen=True)
class NobodyMatched(NoStandardError):
    """No unit of a level found enough matches within it."""

    n_units: int
    noun: str

    short_label = "not estimable"
    warning = SmallSampleWarning
    consequence = "Such a level has no estimate, and any joint test leaves it out."
    advice = "Merge it with another level."

    @property
    def finding(self) -> str:
        return f"With {counted(self.n_units, self.noun)}, the level has too few eligible matches."


@dataclass(frozen=True)
class LevelUnknown(Note):
    """Some units lack the variable, and so cannot be matched within a level of it."""

    variable: str
    n_units: int

    qualifies = True

    @property
    def finding(self) -> str:
        return (
            f"The matches within the levels of {self.variable} leave out "
            f"{counted(self.n_units, 'unit')} for which it is missing."
        )


@dataclass(frozen=True)
class OnlyWithOutcome(Note):
    """Some units that the overall estimate did not use lack the outcome."""

    n_units: int

    qualifies = True

    @property
    def finding(self) -> str:
        return (
            f"The matches within the levels leave out the {counted(self.n_units, 'unit')} that the "
            "overall estimate dropped for lack of an outcome."
        )


@dataclass(frozen=True)
class MatchesCross(NoteOnSomeFits):
    """Some units were matched to units of another level."""

    variable: str
    # Of the matches' total weight.
    share: float
    can_rematch: bool

    short_label = "matches cross"
    warning = AssumptionWarning
    for_paper = "Some units were matched outside their own subgroup."

    @property
    def finding(self) -> str:
        return (
            f"{max(self.share, 0.001):.1%} of the matches cross the levels of {self.variable}, so "
            "units are not compared within their own subgroup."
        )

    @property
    def advice(self) -> str:
        if self.can_rematch:
            return "Give subgroups() rematch=True, or add the variable to exact=."
        return "Add the variable to exact=."

    def concerns(self, fit: Fit) -> bool:
        return isinstance(fit, LevelFit) and fit.n_outside > 0


@dataclass(frozen=True)
class NoMatchWithinLevel(Note):
    """No stratum has a level in both arms, as with a dose or a date of treatment."""

    variable: str

    @property
    def finding(self) -> str:
        return f"No unit has a possible match in its own level of {self.variable}."


@dataclass(frozen=True)
class SmallSubgroup(Note):
    """A level has very few units, and its test uses the normal distribution."""

    short_label = "small subgroups"
    warning = SmallSampleWarning
    finding = f"With under {VERY_FEW_UNITS} units, a level's test rejects too often."
    advice = "Use fit('sandwich')."


@dataclass(frozen=True)
class LevelsTakeScoreAsKnown(ScoreTakenAsKnown):
    """The whole fit allowed for estimating the score, which the levels cannot."""

    score: str | None = "propensity"

    finding = "These standard errors take the score as known."


@dataclass(frozen=True)
class LevelNotEstimable(NoStandardError):
    """The statistic does not exist in a level, as a hazard ratio does not without events."""

    # The matched treated units and controls, and their events if the statistic rests on any.
    n_units: tuple[float, float]
    n_events: tuple[float, float] | None
    # The error that the level would raise alone. It may name calls, so only the advice shows it.
    refusal: str

    short_label = "not estimable"
    warning = SmallSampleWarning
    consequence = "Any joint test leaves out such a level."

    @property
    def finding(self) -> str:
        arms = list(map(counted, self.n_units, ARM_NOUNS.values()))
        if self.n_events is not None:
            pairs = zip(arms, self.n_events, strict=True)
            arms = [f"{units} with {counted(events, 'event')}" for units, events in pairs]
        return f"No estimate can be made from {arms[0]} and {arms[1]}."

    @property
    def advice(self) -> str:
        where = f" for {rows_in_words(self.rows)}" if self.rows else ""
        return f"The reason{where}: {self.refusal}"


@dataclass(frozen=True)
class LevelHasNoRatio(NoStandardError):
    """A forest plot of ratios has a level in which an arm's risk or rate is not positive."""

    finding = "There is no ratio, because one arm's estimated risk or rate is not above 0."
