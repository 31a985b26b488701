"""The fit in one level of a grouping variable, and the kinds of note that only subgroups have."""

from dataclasses import dataclass

import numpy as np

from te_match.common.notes import Note
from te_match.common.statements import rows_in_words
from te_match.common.words import counted
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference.cautions import VERY_FEW_UNITS, NoStandardError, ScoreTakenAsKnown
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


@dataclass(frozen=True)
class MatchesCross(NoteOnSomeFits):
    """Some units were matched to units of another level."""

    variable: str
    # Of the matches' total weight.
    share: float

    short_label = "matches cross"
    warning = AssumptionWarning
    advice = "Add the variable to exact=."
    for_paper = "Some units were matched outside their own subgroup."

    @property
    def finding(self) -> str:
        return (
            f"{max(self.share, 0.001):.1%} of the matches cross the levels of {self.variable}, so "
            "units are not compared within their own subgroup."
        )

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
