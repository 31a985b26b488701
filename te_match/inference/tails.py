"""The warning for a long tail, which skews the estimate and then acts like a bias."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import Floats, Ints, dot
from te_match.common.notes import Note
from te_match.estimation.bias import matching_bias
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.estimation.imbalance import serving_arms
from te_match.exceptions import AssumptionWarning
from te_match.matching.specification import ARM_NOUNS

# An estimate with the skewness g misses on one side as if it had a bias of g (2 z² + 1) / 6
# standard errors (the Edgeworth expansion of a t statistic). This is that factor for z = 1.96.
_BIAS_PER_SKEWNESS = 1.45
# The least shift, in standard errors, that the tail must cause. It is low because the samples that
# miss are those that drew little of the tail.
_LEAST_SHIFT = 0.2
# A tail in the effects must have this z score, and the matches' arm must be less skewed than this.
_BEYOND_NOISE = 2.0
_NO_TAIL = 1.0
# If the matches' arm has the tail too, the focal units' residuals must be this many times as wide.
_MUCH_WIDER = 1.5
# A unit with this share of the effects' sum of squares is an outlier, and not yet a tail.
_LONE_OUTLIER = 0.6
# If the effects' spread alone gives this many times the variance, the interval is for the sample's
# own effect and the covariates explain the spread. Its tail is then no error.
_UNCOUNTED_SPREAD = 1.6
# For a tail in both arms: the skewness of each, and the shift together with the bias. These were
# chosen to tell the 401(k) data from the hard designs. Wealth and medical costs are this skewed.
_LONG_TAIL = 3.0
_SOME_TAIL = 2.0
_SHIFT_WITH_BIAS = 0.45


@dataclass(frozen=True)
class SkewedOutcome(Note):
    """A long tail skews the estimate, so that the interval misses too often on one side."""

    # The arm whose unit-level effects have the tail; None if both arms' outcomes have it.
    arm: bool | None
    is_too_high: bool
    has_few_neighbors: bool
    is_panel: bool
    has_quantiles: bool = True

    short_label = "skewed outcome"
    warning = AssumptionWarning
    disqualifies = True
    for_paper = "The outcome is so skewed that the interval may not cover."

    @property
    def finding(self) -> str:
        cause = "The outcome has a long tail and some units carry much of the weight"
        if self.arm is not None:
            cause = f"The unit-level effects of the {ARM_NOUNS[self.arm]}s have a long tail"
        side = "high" if self.is_too_high else "low"
        return f"{cause}, so the interval lies too {side} more often than it should."

    @property
    def advice(self) -> str:
        """What may lessen the skew: in a panel, with uneven weights, or otherwise."""
        if self.is_panel:
            return (
                "average(leads=...).effects shows which events stand out. If the outcome is "
                "skewed, its logarithm may have no such tail, but changes the estimand."
            )
        if self.arm is None and self.has_few_neighbors:
            return "More neighbours would spread the weight, as in preset='recommended'."
        if not self.has_quantiles:
            return "Cap the outcome, or take its logarithm; either changes the estimand."
        return "Cap the outcome, or compare medians with quantiles(); either changes the estimand."


def tail_notes(
    estimate: Estimate,
    std_error: float,
    clusters: Ints | None,
    rough_std_error: float,
    n_together: int,
) -> list[Note]:
    """A warning, in a list, if a long tail makes the interval miss too often on one side.

    By the Edgeworth expansion, a skewed estimate acts as if it were shifted by some standard
    errors. Two causes are tried in turn. A tail in both arms' outcomes counts if its shift is not
    negligible, and reaches `_SHIFT_WITH_BIAS` once the bias from inexact matches is added. Failing
    that, a tail in the unit-level effects counts by itself. Two-valued outcomes are not checked,
    nor are statistics other than a mean, such as a quantile.

    Parameters
    ----------
    std_error, clusters
        The method's standard error, and each row's cluster or None.
    rough_std_error
        A standard error that ignores the ``clusters``. Its ratio to ``std_error`` tells how much of
        the noise is the units' own.
    n_together
        The number of estimates that are checked in one go, as a panel's leads are. The more there
        are, the stronger the evidence of a tail in the effects must be.
    """
    outcome = estimate.outcome
    if outcome.two_values or outcome.statistic or not std_error > estimate.rounding:
        return []
    shift = _shift_from_both_arms(estimate)
    if shift and clusters is not None:
        shift *= min(rough_std_error / std_error, 1) ** 3  # shared shocks dilute it
    with_bias = shift + matching_bias(estimate, clusters).value / std_error
    if abs(shift) >= _LEAST_SHIFT and with_bias * np.sign(shift) >= _SHIFT_WITH_BIAS:
        arm = None
    else:
        tails = [_tail_in_effects(estimate, arm, std_error) for arm in serving_arms(estimate)]
        # The evidence takes most of the time, and is not needed for tails too slight to matter.
        if sum(abs(tail.shift) for tail in tails) < _LEAST_SHIFT:
            return []
        # By Bonferroni's rule, chance shows a tail in any of the estimates as seldom as in one.
        least_z = -float(special.ndtri(special.ndtr(-_BEYOND_NOISE) / n_together))
        # By the arm of the units whose effects they are, which is not the arm of their matches.
        shifts = {
            not tail.match_arm: tail.shift if _is_real(estimate, tail, least_z) else 0.0
            for tail in tails
        }
        shift = sum(shifts.values())
        arm = max(shifts, key=lambda arm: abs(shifts[arm]))
    if abs(shift) < _LEAST_SHIFT:
        return []
    has_few_neighbors = (estimate.spec.n_neighbors or 4) < 4
    is_panel = estimate.sample.periods is not None
    has_two_arms = estimate.imputed_parts(DIFFERENCE) is None
    return [SkewedOutcome(arm, bool(shift > 0), has_few_neighbors, is_panel, has_two_arms)]


class _Tail(NamedTuple):
    """The skew in the unit-level effects of the ``rows`` whose matches come from one arm."""

    match_arm: bool
    rows: Ints
    # The effects less the estimate, in standard errors.
    effects: Floats
    skewness: float
    # How far it would shift the interval, in standard errors. Positive if that lies too high.
    shift: float


def _tail_in_effects(estimate: Estimate, arm: bool, std_error: float) -> _Tail:
    """The skew in the unit-level effects of the units whose matches come from ``arm``.

    Its shift is how far the skew displaces the interval, in standard errors. That is the Edgeworth
    term: a constant times the effects' third moment times the sum of their cubed weights, which
    include any weight as a match. The shift is 0 if ``std_error`` leaves out the effects' spread.
    """
    design = estimate.design
    sample = estimate.sample
    is_served = sample.treated[design.focal_rows] != arm
    rows = design.focal_rows[is_served]
    counts = sample.counts[rows]
    effects = (estimate.effects[is_served] - estimate.value) / std_error
    squares = effects**2
    skewness = _skewness(effects, counts)
    # If the effects' spread alone, with their sampling weights, gives far more than the variance,
    # then the interval is for the sample's own effect, and their skew does not displace it.
    if dot(counts * (design.w[rows] / design.n_focal) ** 2, squares) > _UNCOUNTED_SPREAD:
        return _Tail(arm, rows, effects, skewness, shift=0.0)
    weights = design.unit_weights[rows] / design.n_focal
    third_moment = skewness * np.average(squares, weights=counts) ** 1.5
    shift = float(-_BIAS_PER_SKEWNESS * third_moment * dot(counts, weights**3))
    return _Tail(arm, rows, effects, skewness, shift)


def _is_real(estimate: Estimate, tail: _Tail, least_z: float) -> bool:
    """Whether a tail in the effects is more than chance, and is not cancelled by the matches' own.

    It is cancelled if the residuals of the matches' arm have the same tail at a like scale. If that
    arm has no such tail, the effects' skewness must be ``least_z`` standard errors beyond chance.
    """
    arm, rows, effects, skewness, _ = tail
    sample = estimate.sample
    in_arm = np.flatnonzero(sample.treated == arm)
    arm_counts = sample.counts[in_arm]
    arm_residuals = _standardised(estimate.residuals[arm][in_arm], arm_counts)
    cubes = arm_residuals**2 * arm_residuals
    # The side of the focal units' tail in the outcome. A control's effect reverses the sign.
    side = np.sign(skewness) * (-1 if arm else 1)
    if side * np.average(cubes, weights=arm_counts) > _NO_TAIL:
        # This arm shows that the tail is real, even if the focal units drew little of it.
        return _are_much_wider(estimate, rows, arm)
    # The skewness of n symmetric values has this variance over n. It is 6 if they are normal.
    variance = max(np.average((cubes - 3 * arm_residuals) ** 2, weights=arm_counts), 6)
    # A lone outlier widens the interval by about as much as it moves the estimate.
    counts = sample.counts[rows]
    is_outlier = effects**2 > _LONE_OUTLIER * dot(counts, effects**2)
    evidence = np.sign(skewness) * _skewness(effects[~is_outlier], counts[~is_outlier])
    return bool(evidence >= least_z * np.sqrt(variance / counts.sum()))


def _are_much_wider(estimate: Estimate, rows: Ints, arm: bool) -> bool:
    """Whether the residuals of these rows spread much wider than those of ``arm``, their matches'.

    ``rows`` are units whose matches come from ``arm``. A tail that both have cancels only if it is
    of a like scale in both. Noise often grows with the covariates, so the arm's spread is measured
    twice, over all its units and with each unit weighted by its use as a match. The larger of those
    two spreads is used.
    """
    counts = estimate.sample.counts
    in_arm = estimate.sample.treated == arm
    residuals = estimate.residuals[arm]
    weightings = (counts[in_arm], counts[in_arm] * estimate.design.usage[in_arm])
    arm_spread = max(_mean_deviation(residuals[in_arm], weights) for weights in weightings)
    return _mean_deviation(residuals[rows], counts[rows]) > _MUCH_WIDER * arm_spread


def _shift_from_both_arms(estimate: Estimate) -> float:
    """The interval's shift, in standard errors, from a long tail that both arms' outcomes share.

    It is 0 unless the residuals of the focal units (those that look for matches) are very skewed,
    and those of the other arm are skewed the same way. Write a for a unit's weight in the estimate,
    which is negative for a control. The estimate's skewness is then the residuals' skewness times
    Σa³ / (Σa²)^1.5, and the Edgeworth expansion turns that into a shift. So the tails cancel if
    both arms are weighted alike.
    """
    design = estimate.design
    sample = estimate.sample
    arm = design.spec.reservoir_arms[0]
    in_arm = sample.treated == arm
    served = np.flatnonzero(design.is_focal & ~in_arm)
    residuals = estimate.residuals[arm]
    skewness = _skewness(residuals[served], sample.counts[served])
    if abs(skewness) < _LONG_TAIL:
        return 0.0
    if np.sign(skewness) * _skewness(residuals[in_arm], sample.counts[in_arm]) < _SOME_TAIL:
        return 0.0
    weights = np.where(sample.treated, 1, -1) * design.unit_weights
    shift = -_BIAS_PER_SKEWNESS * skewness * dot(sample.counts, weights**3)
    return float(shift / dot(sample.counts, weights**2) ** 1.5)


def _mean_deviation(values: Floats, counts: Floats) -> float:
    """The mean distance from the median, which a tail sways less than the standard deviation."""
    order = np.argsort(values)
    median = values[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]]
    return float(np.average(np.abs(values - median), weights=counts))


def _skewness(values: Floats, counts: Floats) -> float:
    values = _standardised(values, counts)
    return dot(counts, values**2 * values) / (counts.sum() or 1)


def _standardised(values: Floats, counts: Floats) -> Floats:
    """The values with a weighted mean of 0 and a variance of 1; all 0 if they do not vary."""
    if len(values) < 2 or not (extent := np.ptp(values)):
        return np.zeros(len(values))
    values = (values - np.average(values, weights=counts)) / extent
    return np.asarray(values / np.sqrt(np.average(values**2, weights=counts)))
