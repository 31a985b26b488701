"""Conditions that several methods share: when to refuse, and when to add a note."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from te_match.common.arrays import effective_size
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference.base import Refusal
from te_match.matching.balance import effective_matches
from te_match.matching.specification import ARM_NOUNS

# Large-sample tests reject somewhat too often below the first size, and clearly below the second.
FEW_UNITS = 50
VERY_FEW_UNITS = 25
# A component is a set of units linked by shared matches. Fewer than this many are few.
FEW_COMPONENTS = 20
# With fewer degrees of freedom, a 95% interval extends over 3.2 standard errors to each side.
_FEW_DEGREES = 3


@dataclass(frozen=True)
class NoStandardError(Note):
    """The base class of the notes that say why a standard error is NaN."""

    short_label = "no standard error"


@dataclass(frozen=True)
class OnlyOneUnit(NoStandardError):
    """No variance can be estimated, because an arm or the matched focal units are one unit."""

    # The arm with a single unit; None if only one focal unit was matched.
    arm: bool | None
    # What a unit that looks for matches is called.
    focal_noun: str
    # Whether the permutation test may be advised instead.
    can_permute: bool

    warning = SmallSampleWarning

    @property
    def reason(self) -> str:
        """The clause that says what there is only one of, for this note or for a refusal."""
        noun = f"matched {self.focal_noun}" if self.arm is None else ARM_NOUNS[self.arm]
        return f"there is only one {noun}."

    @property
    def finding(self) -> str:
        return f"No standard error: {self.reason}"

    @property
    def advice(self) -> str:
        """The advice to use a permutation test, if it suits the data.

        The lone unit must be the one that looks for matches, so the model to use is named too if a
        whole arm is one unit.
        """
        if not self.can_permute:
            return ""
        test = "'permutation' and 20 neighbours or more"
        if self.arm is None:
            return f"Use {test}."
        return f"Use {'MatchATET' if self.arm else 'MatchATC'} with {test}."


@dataclass(frozen=True)
class ScoreTakenAsKnown(Note):
    """Units were matched on an estimated score, and the method does not allow for its error."""

    # "propensity" or "prognostic"; None for a score that the user gave.
    score: str | None

    short_label = "score taken as known"
    for_paper = "The standard error takes the estimated score as known."

    @property
    def finding(self) -> str:
        which = "the score that was given" if self.score is None else f"the {self.score} score"
        return f"This method ignores the estimation error of {which}."


@dataclass(frozen=True)
class FewComponents(Note):
    """A method takes components as its observations, and they are few or a few are large."""

    n_focal: float
    focal_noun: str
    n_components: int
    # The number of focal units in the largest.
    largest: float

    @property
    def short_label(self) -> str:
        are_few = self.n_components < FEW_COMPONENTS
        return "few components" if are_few else "large components dominate"

    @property
    def _counts(self) -> str:
        """The opening of the note, which counts the units and the components that they form.

        If the components are many, the trouble is their uneven size, so it gives the largest.
        """
        counts = (
            f"The {counted(self.n_focal, self.focal_noun)} form "
            f"{counted(self.n_components, 'component')} (sets linked by shared matches)"
        )
        if self.n_components < FEW_COMPONENTS:
            return counts
        return f"{counts}, and the largest holds {self.largest:,.0f}"


@dataclass(frozen=True)
class FewComponentsToResample(FewComponents):
    """The wild bootstrap over components has too few, and gives Student's interval instead."""

    warning = SmallSampleWarning

    @property
    def finding(self) -> str:
        return f"{self._counts}, so the interval is Student's, and wide."


@dataclass(frozen=True)
class FewComponentsToFlip(FewComponents):
    """The sign-change test has few components. It stays valid, so this is no warning."""

    @property
    def finding(self) -> str:
        return f"{self._counts}, so the test has little power."


@dataclass(frozen=True)
class FewUnits(Note):
    """A large-sample method has fewer than `FEW_UNITS` units in an arm."""

    n_units: float
    can_permute: bool

    # The arm that is small.
    arm: ClassVar[bool]

    @property
    def finding(self) -> str:
        units = counted(self.n_units, ARM_NOUNS[self.arm])
        return f"With only {units}, large-sample tests reject too often."

    @property
    def warning(self) -> type[SmallSampleWarning] | None:
        return SmallSampleWarning if self.n_units < VERY_FEW_UNITS else None

    @property
    def advice(self) -> str:
        if self.can_permute:
            return "Use fit('sandwich') or fit('permutation')."
        return "Use fit('sandwich')."


@dataclass(frozen=True)
class FewTreated(FewUnits):
    """The small arm is the treated."""

    arm = True
    short_label = "few treated"
    for_paper = "There are too few treated units for the interval to be reliable."


@dataclass(frozen=True)
class FewControls(FewUnits):
    """The small arm is the controls."""

    arm = False
    short_label = "few controls"
    for_paper = "There are too few controls for the interval to be reliable."


@dataclass(frozen=True)
class HeavilySharedMatches(Note):
    """A large-sample method has a large arm, but a handful of its units are all the matches."""

    arm: bool
    effective_size: float
    # Whether the design has a number of neighbours to raise.
    has_neighbors: bool

    short_label = "heavily shared matches"
    warning = SmallSampleWarning
    for_paper = "Matches are reused so often that the interval may be too short."

    @property
    def finding(self) -> str:
        units = counted(self.effective_size, ARM_NOUNS[self.arm])
        return (
            f"Matches are reused so heavily that their effective sample size is only {units}, so "
            "large-sample tests may reject too often."
        )

    @property
    def advice(self) -> str:
        if self.has_neighbors:
            return "Check the overlap, raise n_neighbors, or use fit('sandwich')."
        return "Check the overlap, or use fit('sandwich')."


@dataclass(frozen=True)
class ConstantEffects(Note):
    """Every unit-level effect is the same."""

    is_adjusted: bool

    short_label = "no variation"
    warning = AssumptionWarning
    finding = "All unit-level effects are equal, so the data say little about their variance."

    @property
    def advice(self) -> str:
        if not self.is_adjusted:
            return ""
        return "Check that no covariate was measured after treatment, or computed from the outcome."


@dataclass(frozen=True)
class FewDegreesOfFreedom(Note):
    """Student's interval has under three degrees of freedom."""

    df: float

    short_label = "few degrees of freedom"
    is_doubt = True
    qualifies = True
    consequence = "Very few units or clusters carry the weight, so the interval is very wide."
    for_paper = "The interval rests on fewer than three degrees of freedom, so it is very wide."

    @property
    def finding(self) -> str:
        return f"The standard error has only {self.df:.2f} degrees of freedom."


def require_one_focal_arm(estimate: Estimate, name: str) -> None:
    """Raise `Refusal` for the method with this name if the estimand is the ATE."""
    if estimate.spec.estimand == "ATE":
        raise Refusal(name, "covers the ATET and ATC only. For the ATE use 'ai' or 'wild'.")


def require_variation(estimate: Estimate, name: str) -> None:
    """Refuse the method with this name if no variance can be estimated."""
    if note := lone_unit(estimate):
        reason = " ".join(filter(None, [note.reason, note.advice]))
        raise Refusal(name, f"has no variance to estimate: {reason}")


def lone_unit(estimate: Estimate) -> OnlyOneUnit | None:
    """The note that no variance can be estimated from a single unit; None if there are more.

    The single unit may be the only focal unit (one that looks for matches) that was matched, or the
    whole of an arm. The note advises the permutation test only where that applies.
    """
    spec = estimate.spec
    can_permute = _suits_permutation(estimate)
    if estimate.design.n_focal < 2:
        return OnlyOneUnit(None, spec.focal_noun, can_permute and spec.estimand != "ATE")
    for arm in (True, False):
        if estimate.sample.arm_size(arm) < 2:
            return OnlyOneUnit(arm, spec.focal_noun, can_permute)
    return None


def large_sample_notes(estimate: Estimate, *, score_adjusted: bool = False) -> list[Note]:
    """The notes that every large-sample method shares: on few units, equal effects and scores.

    ``score_adjusted`` says that the method allows for the estimation of any score that was matched
    on, so that no note on it is due.
    """
    return [
        *_few_unit_notes(estimate),
        *constant_effects(estimate),
        *matching_notes(estimate, score_adjusted=score_adjusted),
    ]


def matching_notes(estimate: Estimate, *, score_adjusted: bool = False) -> list[Note]:
    """A note if units were matched on an estimated score that the method takes as known.

    ``score_adjusted`` says that the method allows for the score's estimation.
    """
    score = estimate.spec.matched_score
    if score is None or score_adjusted:
        return []
    is_given = (
        estimate.design.geometry.scores[score].model is None and not estimate.spec.fits_hazard
    )
    return [ScoreTakenAsKnown(None if is_given else score)]


def degrees_of_freedom_notes(df: float) -> list[Note]:
    """A note if an interval is very wide for lack of degrees of freedom."""
    return [FewDegreesOfFreedom(float(df))] if df < _FEW_DEGREES else []


def few_component_notes(estimate: Estimate, kind: type[FewComponents]) -> list[Note]:
    """A note of this ``kind`` if the components (units linked by shared matches) are too few.

    It serves the methods that take each component as one observation. The components are also too
    few if their sizes s are so uneven that Kish's effective number, (Σs)² / Σs², is small.
    """
    design = estimate.design
    sizes = design.component_sizes
    if len(sizes) >= FEW_COMPONENTS and effective_size(sizes) >= FEW_COMPONENTS:
        return []
    return [kind(design.n_focal, estimate.spec.focal_noun, len(sizes), float(sizes.max()))]


def _few_unit_notes(estimate: Estimate) -> list[Note]:
    """A note if either arm has too few units for a large-sample method.

    For an ATET or ATC, the matched focal units (those that look for matches) are counted first.
    Only if they are too few may the note advise a permutation test instead. If they are enough, or
    for an ATE, the smaller arm is counted. If there are enough units, a few may still serve as all
    the matches, so that is checked last.
    """
    spec = estimate.spec
    if spec.estimand != "ATE" and estimate.design.n_focal < FEW_UNITS:
        arm = spec.focal_arms[0]
        size = estimate.design.n_focal
        can_permute = _can_permute(estimate)
    else:
        arm = min((True, False), key=estimate.sample.arm_size)
        size = estimate.sample.arm_size(arm)
        can_permute = False
    if size >= FEW_UNITS:
        return shared_match_notes(estimate)
    kind = FewTreated if arm else FewControls
    return [kind(size, can_permute)]


def _suits_permutation(estimate: Estimate) -> bool:
    """Whether the permutation test takes this outcome, and would ignore nothing in the design."""
    sample = estimate.sample
    is_plain = sample.sampling_weights is None and sample.clusters is None
    return is_plain and estimate.outcome.statistic is None and not estimate.spec.is_crude


def _can_permute(estimate: Estimate) -> bool:
    """Whether the permutation test suits the data, and surely has enough arrangements to reject.

    The test shuffles outcomes within components, the sets of units linked by shared matches. Each
    component has at least as many arrangements as units, so the product of the components' sizes is
    a lower bound on the number of arrangements. That number must exceed 2 / 0.05 = 40 for a
    two-sided test at 5%.
    """
    component = estimate.design.component
    counts = estimate.sample.counts
    sizes = np.bincount(component[component >= 0], counts[component >= 0])
    return _suits_permutation(estimate) and bool(np.log(sizes).sum() > np.log(40))


def shared_match_notes(estimate: Estimate) -> list[Note]:
    """A warning for each arm in which a handful of reused units serve as all the matches.

    Large-sample tests may then reject too often. The matches are counted by Kish's effective sample
    size, (Σw)² / Σw² for their weights w. That size must be under `FEW_COMPONENTS`, and also under
    a quarter of the number of focal units, which look for the matches.
    """
    min_effective_size = min(FEW_COMPONENTS, estimate.design.n_focal / 4)
    sizes = effective_matches(estimate.design)
    has_neighbors = estimate.spec.n_neighbors is not None
    return [
        HeavilySharedMatches(arm, size, has_neighbors)
        for arm, size in sizes.items()
        if size < min_effective_size
    ]


def constant_effects(estimate: Estimate) -> list[Note]:
    """A warning if the unit-level effects differ only by rounding."""
    if np.ptp(estimate.effects) > estimate.rounding:
        return []
    # In a crude comparison the effects show only the treated's spread, and the controls' may do.
    if estimate.spec.is_crude and np.ptp(estimate.outcome.values[~estimate.sample.treated]):
        return []
    return [ConstantEffects(is_adjusted=estimate.adjustment is not None)]
