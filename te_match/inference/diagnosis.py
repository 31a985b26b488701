"""Checks on an estimate that no method of inference can make up for.

Each takes an estimate, which may be that among some of the focal units, and the clusters.
"""

import itertools
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from te_match.common.arrays import Ints, dot, sum_by
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.bias import matching_bias
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.estimation.imbalance import Bias
from te_match.estimation.missed_bias import missed_bias, unchecked_share
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference.tails import tail_notes
from te_match.matching.design_notes import NoteOnArm
from te_match.matching.overlap import overlap_notes
from te_match.matching.specification import ARM_NAMES

# A bias of this many standard errors takes a 95% interval's coverage to 93%.
MATERIAL_BIAS = 0.4
# The z score that a bias must pass. It is higher if the residuals show no clear trend, because the
# bias was then found by searching many curves.
_BEYOND_NOISE = 1.75
_BEYOND_SEARCH = 2.5
FEW_EVENTS = 8
# The flexible regression gains no knots as the sample grows, so its bias does not shrink. With more
# matches than this in an arm, an allowance above this share of the standard error may be too small.
_MANY_MATCHES = 1000
_LARGE_ALLOWANCE = 0.55


class Regressed(Enum):
    """How far a model's bias regression already goes, which decides the advice on its bias."""

    RIGIDLY_OR_NOT = "no regression, or one that does not judge its own bias"
    IN_PART = "on only some of the covariates"
    FLEXIBLY = "on every covariate, by a regression that judges its own bias"


@dataclass(frozen=True)
class MatchingBias(Note):
    """The base class of the signs that inexact matches leave a bias. They count as one kind."""

    short_label = "matching bias"
    warning = AssumptionWarning
    disqualifies = True
    for_paper = "Inexact matches may have left a bias that the interval does not allow for."

    @property
    def kind(self) -> object:
        return MatchingBias


@dataclass(frozen=True)
class PredictedBias(MatchingBias):
    """A regression predicts a bias that is large for the standard error."""

    bias: float
    std_error: float
    # The biased row of the contrasts, such as "odds_ratio"; None for the estimate itself.
    contrast: str | None
    regressed: Regressed

    @property
    def finding(self) -> str:
        size = "more than any noise"
        if self.std_error:
            size = f"{abs(self.bias) / self.std_error:.1f} standard errors"
        return (
            f"A regression suggests that inexact matches leave a bias of about {self.bias:.3g} in "
            f"{_subject(self.contrast)}, or {size}, so the interval may well miss the effect."
        )

    @property
    def advice(self) -> str:
        """The next step against the bias, given how far the model's regression already goes."""
        if self.regressed is Regressed.IN_PART:
            return (
                "To reduce it, give the model preset='recommended', and adjust for every covariate."
            )
        if self.regressed is Regressed.FLEXIBLY:
            return "fit('sandwich') allows for it."
        return "To reduce it, give the model preset='recommended', or just bias_model='flexible'."


@dataclass(frozen=True)
class MissedPattern(MatchingBias):
    """Near and far neighbours differ in their residuals, so the regression misses a pattern."""

    # Positive if the estimate is too high.
    z: float
    contrast: str | None

    advice = (
        "If a rule or a threshold in the covariates affects both treatment and outcome, add it to "
        "the formula, as in I(x1 * x2 > 0)."
    )

    @property
    def finding(self) -> str:
        return (
            f"Near and far neighbours differ in their residuals (z = {abs(self.z):.1f}), so the "
            "outcome has a pattern that no regression here follows. Inexact matches then leave "
            f"{_subject(self.contrast)} too {'high' if self.z > 0 else 'low'}, and the interval "
            "may well miss the effect."
        )


@dataclass(frozen=True)
class BiasAllowance(Note):
    """The allowance for the regression's bias is over a third of the standard error."""

    allowance: float

    short_label = "allows for bias"
    qualifies = True
    for_paper = "The standard error includes an allowance for leftover bias."

    @property
    def finding(self) -> str:
        return (
            "The regression may not have removed all of the matching bias, so the standard error "
            f"includes an allowance of {self.allowance:.3g} for the rest."
        )


@dataclass(frozen=True)
class AllowanceTooSmall(MatchingBias):
    """The allowance is much of the standard error, in a sample so large that it may fall short."""

    allowance: float

    advice = "Try covariates on which the outcome is smoother, or a bias_model of your own."

    @property
    def finding(self) -> str:
        allowed = BiasAllowance(self.allowance).finding
        return f"{allowed} In a sample this large, the bias may be several times that."


@dataclass(frozen=True)
class NeighborsUnchecked(Note):
    """Most focal units have no near and far neighbours to compare."""

    finding = (
        "The check of near against far neighbours did not run for most units, because all of "
        "their possible matches are equally far."
    )


@dataclass(frozen=True)
class ImpossibleFigure(Note):
    """The bias adjustment takes an arm's risk or rate outside its possible range."""

    arm: bool
    mean: float

    short_label = "impossible figure"
    warning = AssumptionWarning
    advice = "Compare it with the estimate without bias adjustment."

    @property
    def finding(self) -> str:
        return (
            f"The bias adjustment takes the figure {'with' if self.arm else 'without'} treatment "
            f"to {self.mean:.3g}, which is impossible, so the estimate is an extrapolation."
        )


@dataclass(frozen=True)
class FewEvents(NoteOnArm):
    """An arm has few matched units, or few clusters, with the rarer of two outcomes."""

    # The name of what is rare, as the outcome gives it.
    event: str
    arm: bool
    number: float
    counts_clusters: bool
    # Whether more neighbours could bring in unused units that have the event.
    has_more_to_match: bool

    short_label = "few events"
    warning = SmallSampleWarning
    disqualifies = True
    for_paper = "There are too few events for the interval to be reliable."

    @property
    def finding(self) -> str:
        noun = self.noun(self.arm)
        who = f"only {counted(self.number, noun)}"
        if self.number == 0:
            who = f"no {noun}"
        elif self.counts_clusters:
            who = f"{noun}s in only {counted(self.number, 'cluster')}"
        return f"There are too few events: {self.event} for {who}, so no interval here is reliable."

    @property
    def advice(self) -> str:
        if self.has_more_to_match:
            return "More neighbours, or a more common outcome, would give more."
        return "A more common outcome would give more."


def _subject(contrast: str | None) -> str:
    """A row of the contrasts, as it reads within a sentence."""
    if contrast is None:
        return "the estimate"
    if contrast in ARM_NAMES.values():
        return f"the {contrast} mean"
    return f"the log {contrast.replace('_', ' ')}"


def diagnose(
    estimate: Estimate, std_error: float, allowance: float, clusters: Ints | None, n_together: int
) -> list[Note]:
    """The notes on an estimate's bias, tails, range, overlap and number of events.

    A sign of bias already says that the interval may miss the effect. So two notes are given only
    if there is no such sign: that the outcome has a long tail, and that the check for bias could
    not run for most units.

    Parameters
    ----------
    std_error
        The estimate's standard error, against which a bias or a tail is judged.
    allowance
        The bias that the method's interval has already made room for.
    clusters
        Each row's cluster, if there are any.
    n_together
        The number of estimates that are checked in one go, as a panel's leads are. The more there
        are, the stronger the evidence of a tail must be.
    """
    notes = bias_notes(estimate, std_error, allowance, clusters)
    if not notes:
        notes += tail_notes(estimate, std_error, clusters, rough_std_error(estimate), n_together)
        notes += _unchecked_notes(estimate)
    notes += _range_notes(estimate)
    # Where each arm has a design of its own, the overlap is judged in each of those instead.
    if estimate.imputed_parts(DIFFERENCE) is None:
        notes += overlap_notes(estimate.design, clusters)
    return [*notes, *_event_notes(estimate, clusters)]


def rough_std_error(estimate: Estimate) -> float:
    """A quick standard error that assumes one variance for all outcomes. NaN for a single unit.

    It is a yardstick for the checks on bias and tails. A unit-level effect is one outcome less the
    mean of M matches, so its variance is (1 + 1 / M) times the outcome's. The effects' variance
    over that factor thus estimates the outcome's variance. The estimate is a weighted sum of
    outcomes, so its variance is the outcome's times the sum of the squared weights.
    """
    design = estimate.design
    counts = estimate.sample.counts
    if design.n_focal < 2:
        return np.nan
    squares = dot(counts[design.focal_rows], (estimate.effects - estimate.value) ** 2)
    variance = squares / (design.n_focal - 1) / (1 + 1 / design.spec.min_neighbors)
    return float(np.sqrt(variance * dot(counts, design.unit_weights**2)) / design.n_focal)


def bias_notes(
    estimate: Estimate,
    std_error: float,
    allowance: float,
    clusters: Ints | None,
    slopes: dict[bool, float] = DIFFERENCE,
    contrast: str | None = None,
) -> list[Note]:
    """A warning, in a list, if inexact matches seem to leave a bias that matters; else no note.

    Two checks are tried in turn. The first regresses the residuals (the outcomes less any bias
    regression) on the covariates, and predicts the bias from the gaps between units and their
    matches. The second looks for a bias that no regression follows: the near and the far neighbours
    of the units that look for matches should have the same mean residual.

    A bias is reported only if it is statistically clear, is more than rounding error, and exceeds
    `MATERIAL_BIAS` standard errors, at which a 95% interval covers only 93% of the time.

    Parameters
    ----------
    std_error
        The standard error of the quantity checked, which is by default the estimate.
    allowance
        The size of bias for which the method has already widened its interval, on the scale of
        ``std_error``. The first check counts only the bias beyond it.
    clusters
        Each row's cluster, or None. The standard error of the bias allows for the clusters.
    slopes
        The coefficients of the treated (True) and untreated (False) mean in the quantity checked.
        They are 1 and -1 for the estimate, and otherwise the derivatives of a contrast such as a
        log odds ratio.
    contrast
        That quantity's name, such as "odds_ratio"; None for the estimate itself.
    """
    least_material = np.max(
        [MATERIAL_BIAS * std_error, estimate.rounding * max(map(abs, slopes.values()))]
    )
    bias = matching_bias(estimate, clusters, slopes)
    if _stands_out(bias, std_error, allowance, least_material):
        return [PredictedBias(float(bias.value), float(std_error), contrast, _regressed(estimate))]
    missed = missed_bias(estimate, clusters, slopes)
    # The allowance is for what the regression knows that it has left, so it does not count here.
    if _stands_out(missed, std_error, 0.0, least_material):
        return [MissedPattern(float(missed.value / missed.noise), contrast)]
    return []


def _stands_out(bias: Bias, std_error: float, allowance: float, least_material: float) -> bool:
    """Whether the bias beyond the allowance is both statistically clear and large enough to matter.

    ``allowance`` is the size of bias for which the interval has already been widened, so the bias
    that counts is √(bias² - allowance²). That must exceed ``least_material``, the smallest bias
    that matters, and also a critical z times the bias's own standard deviation. The critical z is
    higher if no clear trend gave reason to expect a bias, which was then found by searching many
    curves. ``std_error`` is the estimate's, and caps the spread due to chance imbalance.
    """
    # Chance imbalance is one part of the standard error, so it cannot be the larger of the two.
    noise = np.hypot(bias.noise, min(bias.chance, std_error))
    noise *= _BEYOND_NOISE if bias.is_expected else _BEYOND_SEARCH
    return bool(np.sqrt(max(bias.value**2 - allowance**2, 0)) > np.max([noise, least_material]))


def _unchecked_notes(estimate: Estimate) -> list[Note]:
    return [NeighborsUnchecked()] if unchecked_share(estimate) > 0.5 else []


def _regressed(estimate: Estimate) -> Regressed:
    adjustment = estimate.adjustment
    if adjustment is not None and not adjustment.covers(estimate.sample):
        return Regressed.IN_PART
    if adjustment is not None and adjustment.regression.judges_own_bias:
        return Regressed.FLEXIBLY
    return Regressed.RIGIDLY_OR_NOT


def allowance_notes(estimate: Estimate, std_error: float, allowance: float) -> list[Note]:
    """A note if over a third of ``std_error`` is an ``allowance`` for leftover bias.

    The allowance is the size of the bias that the regression expects to have left, whose square was
    added to the variance. The note becomes a warning if the allowance is most of the standard error
    and an arm has very many matches. The regression's bias does not shrink as the sample grows, so
    that bias may then exceed the allowance.
    """
    if not allowance > std_error / 3:
        return []
    sample = estimate.sample
    n_matches = sum_by(1 * sample.treated, sample.counts * (estimate.design.usage > 0)).max()
    if n_matches <= _MANY_MATCHES or allowance < _LARGE_ALLOWANCE * std_error:
        return [BiasAllowance(float(allowance))]
    return [AllowanceTooSmall(float(allowance))]


def _range_notes(estimate: Estimate) -> list[Note]:
    """A warning if the bias regression takes an arm's risk or rate beyond its possible limits.

    Without a regression an arm's figure is a mean of outcomes, so it is not checked.
    """
    limits = estimate.outcome.limits
    if limits is None or estimate.adjustment is None:
        return []
    for arm, mean in estimate.arm_means.items():
        if not limits[0] - estimate.rounding <= mean <= limits[1] + estimate.rounding:
            return [ImpossibleFigure(arm, mean)]
    return []


def _event_notes(estimate: Estimate, clusters: Ints | None) -> list[Note]:
    """A warning for the worst shortage of events among an arm's matched units, if there is one.

    Either value of a two-valued outcome may be the rare one, so each is counted in each arm. An arm
    is short of events if fewer than `FEW_EVENTS` of its matched units have the event. It is also
    short if the units with the event lie in fewer than that many clusters, and in under half of the
    arm's clusters. No interval is then reliable. ``clusters`` numbers each row's cluster.
    """
    sample = estimate.sample
    spec = estimate.spec
    is_matched = estimate.design.unit_weights > 0
    shortages = []
    for arm, (event, has_event) in itertools.product(
        (False, True), estimate.outcome.possibly_rare.items()
    ):
        in_arm = is_matched & (sample.treated == arm)
        rows = in_arm & has_event
        takes_neighbors = spec.n_neighbors is not None and arm not in spec.focal_arms
        has_more_to_match = takes_neighbors and bool(
            (~is_matched & (sample.treated == arm) & has_event).any()
        )
        shortage = partial(FewEvents, event, arm, has_more_to_match=has_more_to_match)
        if (n_units := sample.n_units_in(rows)) < FEW_EVENTS:
            shortages.append(shortage(n_units, counts_clusters=False))
        elif clusters is not None:
            # Events that come in a few outbreaks are as few as those outbreaks.
            n_clusters = len(np.unique(clusters[rows]))
            if n_clusters < min(FEW_EVENTS, len(np.unique(clusters[in_arm])) / 2):
                shortages.append(shortage(n_clusters, counts_clusters=True))
    if not shortages:
        return []
    return estimate.design.worded([min(shortages, key=lambda note: (note.number, note.event))])
