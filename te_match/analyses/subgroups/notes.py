"""The kinds of note that only subgroups have."""

from dataclasses import dataclass

from te_match.common.notes import Note
from te_match.common.statements import rows_in_words
from te_match.common.words import counted
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference.cautions import VERY_FEW_UNITS
from te_match.results.study import NoStandardError


@dataclass(frozen=True)
class MatchesCross(Note):
    """Some units were matched to units of another level."""

    variable: str
    # Of the matches' total weight.
    share: float

    brief = "matches cross"
    warning = AssumptionWarning
    advice = "Add the variable to exact=."
    for_paper = "Some units were matched outside their own subgroup."

    @property
    def finding(self) -> str:
        return (
            f"{max(self.share, 0.001):.1%} of the matches cross the levels of {self.variable}, so "
            "units are not compared within their own subgroup."
        )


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

    brief = "small subgroups"
    warning = SmallSampleWarning
    finding = f"With under {VERY_FEW_UNITS} units, a level's test rejects too often."
    advice = "Use fit('sandwich')."


@dataclass(frozen=True)
class LevelsTakeScoreAsKnown(Note):
    """The whole fit allowed for estimating the score, which the levels cannot."""

    finding = "These standard errors take the score as known."


@dataclass(frozen=True)
class LevelNotEstimable(NoStandardError):
    """The statistic does not exist in a level, as a hazard ratio does not without events."""

    n_treated: float
    n_controls: float
    # The error that the level would raise alone. It may name calls, so only the advice shows it.
    refusal: str

    brief = "not estimable"
    warning = SmallSampleWarning
    consequence = "Any joint test leaves out such a level."
    for_paper = "There are too few events or too little follow-up for an estimate."

    @property
    def finding(self) -> str:
        return (
            f"With {counted(self.n_treated, 'treated unit')} and "
            f"{counted(self.n_controls, 'control')} matched, there are too few events or too "
            "little follow-up for an estimate."
        )

    @property
    def advice(self) -> str:
        where = f" for {rows_in_words(self.rows)}" if self.rows else ""
        return f"The reason{where}: {self.refusal}"


@dataclass(frozen=True)
class LevelHasNoRatio(NoStandardError):
    """A forest plot of ratios has a level in which an arm's risk or rate is not positive."""

    finding = "There is no ratio, because one arm's estimated risk or rate is not above 0."
