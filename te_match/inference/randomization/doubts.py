"""The doubts about a randomization test, each with the check that raises it."""

from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import effective_size, sum_by
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Clusters, Sample
from te_match.estimation.estimate import Estimate
from te_match.estimation.regression import mean_by
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.matching.graph import GroupMoments
from te_match.matching.specification import ARM_NOUNS

_LEAST_FOR_SPREAD = 4
# With fewer independent units than this in an arm, studentising does not make up for unequal noise.
_LEAST_TO_STUDENTISE = 8
# With fewer events than this, a panel is told what its permutation tests assume.
_FEW_EVENTS = 20
# Shuffles that lack this share of the variance make a 5% test reject 7.5% of the time.
_MATERIAL_SHORTFALL = 0.175


@dataclass(frozen=True)
class TiesBrokenAtRandom(Note):
    """The test was asked for with ``randomized=True``."""

    finding = "Ties are broken at random, so the p-value and interval depend on the seed."


@dataclass(frozen=True)
class CannotReject(Note):
    """The arrangements, or the draws, are too few for any p-value to reach 5%."""

    smallest_pvalue: float
    is_exact: bool

    warning = SmallSampleWarning

    @property
    def short_label(self) -> str:
        return f"p is never below {self.smallest_pvalue:.3f}"

    @property
    def finding(self) -> str:
        return (
            f"The smallest attainable p-value is {self.smallest_pvalue:.3g}, so the test cannot "
            "reject at 5% and its 95% interval is infinite."
        )

    @property
    def advice(self) -> str:
        if self.is_exact:
            return "Try more neighbours or randomized=True."
        return "Try more draws, more neighbours or randomized=True."


@dataclass(frozen=True)
class SpreadsDiffer(Note):
    """The matched arms' variances contradict the sharp null."""

    short_label = "spreads differ"
    warning = AssumptionWarning
    demotes = True
    finding = (
        "The outcome's spread differs between the matched arms, so this test may reject even if "
        "the average effect equals the null."
    )
    advice = "'permutation-t' and 'sandwich' allow for that."


def spread_notes(estimate: Estimate) -> list[Note]:
    """The note if the outcome's variance clearly differs between the matched arms.

    Under the sharp null of one effect for all, which a permutation test assumes, the variances are
    equal. If they differ, the test may reject even when the average effect equals the null. The
    variances use the matching weights, and the outcome less any bias regression. Their ratio must
    exceed 2, and its log must exceed three standard errors, at the arms' effective sample sizes
    (Kish's). An arm whose effective size is under `_LEAST_FOR_SPREAD` is too small to judge, and
    gives no note.
    """
    treated = estimate.sample.treated
    weights = estimate.design.unit_weights
    outcome = estimate.residuals[estimate.spec.reservoir_arms[0]]
    arms = GroupMoments.of_rows(treated.astype(np.intp), outcome, weights)
    sizes = np.array([effective_size(weights[treated == arm]) for arm in (False, True)])
    if sizes.min() < _LEAST_FOR_SPREAD:
        return []
    smaller, larger = np.sort(arms.squares / arms.count)
    # Twice the variance, and three standard errors of a log ratio for normal outcomes.
    if larger <= smaller * max(2, np.exp(3 * np.sqrt(np.sum(2 / (sizes - 1))))):
        return []
    return [SpreadsDiffer()]


@dataclass(frozen=True)
class OneComponentDominates(Note):
    """One component holds ten focal units or more, and a quarter of them all."""

    size: float
    focal_noun: str

    short_label = "one component dominates"
    advice = "Fewer neighbours would help."

    @property
    def finding(self) -> str:
        return (
            f"Shared matches link {counted(self.size, self.focal_noun)} into one component, so "
            "outcomes are shuffled between units that may not be alike."
        )


def large_component_notes(estimate: Estimate) -> list[Note]:
    """The note if the shuffles mix many units that only a chain of matches links."""
    largest = float(estimate.design.component_sizes.max())
    if largest < 10 or largest < estimate.design.n_focal / 4:
        return []
    return [OneComponentDominates(largest, estimate.spec.focal_noun)]


def are_panel_units(sample: Sample, clusters: Clusters) -> bool:
    """Whether the sample is a panel's, and no cluster has two units in one period."""
    if sample.periods is None or sample.has_counts:
        return False
    pairs = clusters.codes * (sample.periods.codes.max() + 1) + sample.periods.codes
    return len(np.unique(pairs)) == len(pairs)


@dataclass(frozen=True)
class FewEventsMustBeAlike(Note):
    """A panel has so few events that a permutation test leans on the other units' noise."""

    # Whether they are too few for a studentised test, which is what the user then relies on.
    is_serious: bool

    short_label = "units must be equally noisy"
    is_doubt = True
    qualifies = True
    finding = (
        "With so few events, the test needs the units to be about equally noisy, which states of "
        "very different sizes are not. It rejects too often if the treated are the noisier."
    )
    for_paper = "With so few events, the test assumes that all units are about equally noisy."
    advice = "Match on size, or leave out the units that are much larger than the treated."

    @property
    def warning(self) -> type[SmallSampleWarning] | None:
        return SmallSampleWarning if self.is_serious else None


@dataclass(frozen=True)
class TooFewToStudentise(Note):
    """So few units or clusters carry an arm's weight that they say little of its variance."""

    arm: bool
    effective_size: float
    are_clusters: bool

    warning = SmallSampleWarning
    for_paper = "Too few units or clusters carry the weight for the interval to be reliable."

    @property
    def short_label(self) -> str:
        if self.are_clusters:
            return "few clusters"
        return "few treated" if self.arm else "few controls"

    @property
    def finding(self) -> str:
        noun = ARM_NOUNS[self.arm]
        if self.are_clusters:
            return (
                f"The {noun}s count as only {counted(self.effective_size, 'cluster')}, so the test "
                "may reject too often if the units of a cluster share shocks."
            )
        return (
            f"The weight rests on the equivalent of only {counted(self.effective_size, noun)}, so "
            f"the test rejects too often if {noun}s are noisier than the others."
        )

    @property
    def advice(self) -> str:
        if self.are_clusters:
            return "If whole clusters were treated, take each one's means, and match those."
        return ""


def few_unit_notes(estimate: Estimate, clusters: Clusters | None) -> list[Note]:
    """The note if an arm has too few units or clusters for a studentised test to learn its noise.

    Each arm's clusters, or else its units, are counted by Kish's effective number, (Σw)² / Σw² for
    their weights w. The note is given if the smaller count is under `_LEAST_TO_STUDENTISE`. The
    note speaks of clusters only if some cluster holds several of that arm's matched units. In a
    panel clustered by unit, if the treated are the fewer, the note speaks of events (starts of
    treatment) instead, and is also given if there are fewer than `_FEW_EVENTS` events.
    """
    sample = estimate.sample
    sizes = {}
    are_clusters = {}
    for arm in (True, False):
        weights = estimate.design.unit_weights * (sample.treated == arm)
        sizes[arm] = effective_size(weights, sample.counts)
        are_clusters[arm] = False
        if clusters is not None:
            totals = sum_by(clusters.codes, weights * sample.counts)
            sizes[arm] = effective_size(totals)
            are_clusters[arm] = bool(np.count_nonzero(totals) < sample.counts[weights > 0].sum())
    arm = min(sizes, key=sizes.__getitem__)
    is_serious = round(sizes[arm]) < _LEAST_TO_STUDENTISE
    if clusters is not None and are_panel_units(sample, clusters) and arm:
        are_few = is_serious or estimate.design.n_focal < _FEW_EVENTS
        return [FewEventsMustBeAlike(is_serious)] if are_few else []
    return [TooFewToStudentise(arm, round(sizes[arm]), are_clusters[arm])] if is_serious else []


@dataclass(frozen=True)
class UnitsRecur(Note):
    """A panel's units serve in several periods, and shuffles within periods miss what that adds."""

    # The share of the estimate's variance that the shuffles lack.
    shortfall: float

    short_label = "units recur"
    warning = AssumptionWarning
    demotes = True
    consequence = "The test may therefore reject too often."
    for_paper = "The test ignores that units serve in several periods, and may reject too often."
    advice = "'permutation-t' and 'sandwich' allow for that."

    @property
    def finding(self) -> str:
        return (
            "The same units serve in several periods, so shuffles within each period miss about "
            f"{self.shortfall:.0%} of the estimate's variance."
        )


def panel_notes(estimate: Estimate) -> list[Note]:
    """The notes on a plain permutation test in a panel whose clusters are its units.

    The first note is given if there are few events (starts of treatment), since the test then needs
    the units to be equally noisy. The second note is given if the shuffles miss a material share of
    the estimate's variance. The shuffles stay within components (units linked by shared matches, in
    one period), so they lack the covariance between one unit's terms in different periods. A row's
    term is its signed weight times its residual. That residual is the outcome, less the estimated
    effect if the row is treated, and less the component's mean.
    """
    design = estimate.design
    sample = estimate.sample
    assert sample.clusters is not None
    notes: list[Note] = [FewEventsMustBeAlike(False)] if design.n_focal < _FEW_EVENTS else []
    rows = np.flatnonzero(design.component >= 0)
    treated = sample.treated[rows]
    outcome = estimate.residuals[False][rows] - estimate.value * treated
    outcome -= mean_by(design.component[rows], outcome, np.ones(len(rows)))
    weights = np.where(treated, 1, -1) * design.unit_weights[rows]
    terms = weights * outcome
    # The clustered variance less the unclustered one.
    covariance = np.sum(sum_by(sample.clusters.codes[rows], terms) ** 2) - np.sum(terms**2)
    shuffled_variance = np.sum(
        weights**2 * mean_by(design.component[rows], outcome**2, np.ones(len(rows)))
    )
    variance = shuffled_variance + covariance
    if covariance > _MATERIAL_SHORTFALL * variance > 0:
        notes.append(UnitsRecur(float(covariance / variance)))
    return notes
