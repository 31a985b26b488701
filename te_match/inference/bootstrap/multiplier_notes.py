"""Doubts about the multiplier bootstraps."""

from dataclasses import dataclass

from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.exceptions import AssumptionWarning, MatchWarning, SmallSampleWarning
from te_match.inference.cautions import FEW_UNITS, VERY_FEW_UNITS
from te_match.matching.specification import ARM_NOUNS

# A standard error this many times the analytic one is more than chance.
_MISFIT = 1.5


@dataclass(frozen=True)
class _FewMultipliers(Note):
    """The base of the notes that too few groups have a multiplier of their own."""

    # The effective number of independent terms.
    number: float

    @property
    def warning(self) -> type[MatchWarning] | None:
        return SmallSampleWarning if self.number < VERY_FEW_UNITS else None

    def _finding_for(self, noun: str) -> str:
        return (
            f"The {noun} each share one multiplier, which leaves in effect only {self.number:.0f} "
            "independent terms, so the test may reject too often."
        )


@dataclass(frozen=True)
class FewClusterMultipliers(_FewMultipliers):
    """The clusters are in effect fewer than 50. It warns if they are fewer than 25."""

    short_label = "few clusters"
    for_paper = "There are too few clusters for the interval to be reliable."

    @property
    def finding(self) -> str:
        return self._finding_for("clusters")


@dataclass(frozen=True)
class FewStratumMultipliers(_FewMultipliers):
    """Small strata, whose units share a multiplier, leave in effect fewer than 50 terms."""

    short_label = "few small strata"

    @property
    def finding(self) -> str:
        return self._finding_for("small strata")


@dataclass(frozen=True)
class _FewInOneArm(Note):
    """The base of the notes that one arm's weight rests on too few independent terms."""

    warning = SmallSampleWarning
    advice = "Use fit('sandwich')."

    arm: bool
    # Kish's effective number, from the weights in the estimate.
    number: float


@dataclass(frozen=True)
class FewClustersInOneArm(_FewInOneArm):
    """The clusters are enough in all, but one arm's weight lies in effect in fewer than 25."""

    short_label = "few clusters"
    for_paper = "There are too few clusters for the interval to be reliable."

    @property
    def finding(self) -> str:
        return (
            f"The weight of the matched {ARM_NOUNS[self.arm]}s lies in effect in only "
            f"{counted(int(self.number), 'cluster')}, so the test may reject too often."
        )


@dataclass(frozen=True)
class UnevenWeights(_FewInOneArm):
    """With sampling weights, one arm's effective sample size is under 25."""

    short_label = "uneven weights"
    for_paper = "The weights are too uneven for the interval to be reliable."

    @property
    def finding(self) -> str:
        return (
            "The weights leave an effective sample size of only "
            f"{counted(int(self.number), ARM_NOUNS[self.arm])}, so the test may reject too often."
        )


@dataclass(frozen=True)
class SmallStrataCrossClusters(Note):
    """In a cross-section, most weight is in small strata whose units have different multipliers."""

    short_label = "small strata cross the clusters"
    finding = (
        "Most matched units are in small strata that cross the clusters. Each stratum's level is "
        "estimated from a few units, so the bootstrap's interval may be too short."
    )
    warning = AssumptionWarning
    advice = "Use fit('sandwich')."


@dataclass(frozen=True)
class NeedsBiasAdjustment(Note):
    """The regression behind the draws would move the estimate by over half a standard error."""

    short_label = "needs bias adjustment"
    advice = "Use bias_adjust=True."
    demotes = True

    correction: float

    @property
    def finding(self) -> str:
        return (
            "The draws describe a regression-adjusted estimate, which differs from this one by "
            f"{self.correction:.3g}, over half a standard error."
        )


@dataclass(frozen=True)
class PoorRegressionWidensDraws(Note):
    """What the regression misses cancels between matches, but counts as noise in the draws."""

    short_label = "too wide"
    advice = "Use bias_model='flexible', or 'ai'."
    demotes = True

    # The standard error over that of Abadie and Imbens.
    ratio: float

    @property
    def finding(self) -> str:
        return (
            f"The standard error is {self.ratio:.1f} times that of Abadie and Imbens, because the "
            "regression behind the draws fits the outcome poorly."
        )


def few_group_notes(number: float, are_clusters: bool, n_focal: int) -> list[Note]:
    """A note, in a list, if the bootstrap rests on too few independent groups; else no note.

    In each draw, the bootstrap gives all the units of a group the same random factor
    (a multiplier), so with few groups its test may reject too often. ``number`` is Kish's effective
    number of groups: how many equally weighted groups would be as informative. If ``are_clusters``,
    the groups come from the user's clusters. Otherwise each small exact-matching stratum is a
    group, and so is each unit outside those strata.

    ``n_focal`` is the number of units whose effects are averaged. The note blames the strata only
    if the groups number under half of those units, and not if the sample is merely small.
    """
    if number >= FEW_UNITS:
        return []
    if are_clusters:
        return [FewClusterMultipliers(number)]
    return [FewStratumMultipliers(number)] if number < n_focal / 2 else []


def misfit_notes(std_error: float, analytic: float) -> list[Note]:
    """The doubt if the draws' standard error is far above the ``analytic`` one."""
    if std_error > _MISFIT * analytic > 0:
        return [PoorRegressionWidensDraws(std_error / analytic)]
    return []
