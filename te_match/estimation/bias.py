"""Estimate the matching bias that a model leaves, and how far that figure can be trusted."""

from functools import partial
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, dot, ratio, sum_by
from te_match.common.memory import fingerprint
from te_match.estimation.estimate import Estimate
from te_match.estimation.trend import Trend, covariate_trend
from te_match.matching.binary import odds_slope
from te_match.matching.scores import PROPENSITY, terms_of

# The estimate, as multiples of the arms' means.
DIFFERENCE = {True: 1.0, False: -1.0}
# A bias in multiples of its noise: where it is nearly, and clearly, more than that.
_NEAR, _SETTLED = 1.2, 2.0
# With more, a closer look takes seconds, and the blurred part of a jump's bias mostly stands out.
_AMPLE_FOCAL_UNITS = 3_000


class Bias(NamedTuple):
    """The estimate's error that is due to imbalance."""

    value: float
    # The standard error of ``value``, and the imbalance that chance alone would give.
    noise: float
    chance: float = 0.0
    # Whether the residuals clearly vary with the covariates, so that some bias is to be expected.
    is_expected: bool = False


def imbalance(estimate: Estimate, arm: bool, members: Bools | None = None) -> Floats:
    """Each unit's weight among the focal units that this arm serves, less its K as their match."""
    design = estimate.design
    served = (design.is_focal if members is None else members) & (estimate.sample.treated != arm)
    usage = design.usage if members is None else design.usage_by(members)
    return served * design.w - (estimate.sample.treated == arm) * usage


def serving_arms(estimate: Estimate) -> list[bool]:
    focal = estimate.sample.treated[estimate.design.focal_rows]
    return [arm for arm in estimate.spec.pool_arms if (focal != arm).any()]


def matching_bias(estimate: Estimate) -> Bias:
    return estimate.memory.recall("bias", lambda: _matching_bias(estimate))


def remainder_bias(
    estimate: Estimate, slopes: dict[bool, float], members: Bools | None = None
) -> Bias:
    """What the bias regression expects to have left in a sum of means, times the total weight."""

    def in_arm(arm: bool) -> Floats:
        gaps, residuals = imbalance(estimate, arm, members), estimate.residuals[arm]
        return np.array(estimate.fits[arm].unresolved(gaps, estimate.sample.counts, residuals))

    totals = np.zeros(3)
    for arm in estimate.fits:
        key = ("remainder", arm, None if members is None else fingerprint(members))
        own = estimate.memory.recall(key, partial(in_arm, arm))
        totals += own * [-slopes[arm], slopes[arm] ** 2, slopes[arm] ** 2]
    return Bias(totals[0], *np.sqrt(totals[1:]))


def _matching_bias(estimate: Estimate) -> Bias:
    design, adjustment = estimate.design, estimate.adjustment
    if adjustment and adjustment.regression.judges_own_bias and adjustment.covers(estimate.sample):
        value, noise, *_ = remainder_bias(estimate, DIFFERENCE)
        return Bias(value / design.n_focal, noise / design.n_focal)
    is_exact = estimate.spec.metric.is_definite and not design.matches.pairs.distance.any()
    if is_exact and estimate.sample.score_terms is None:
        return Bias(0.0, 0.0)
    bias = _bias_in_trends(estimate, closely=False)
    return _bias_in_trends(estimate, closely=True) if _needs_a_closer_look(estimate, bias) else bias


def _needs_a_closer_look(estimate: Estimate, bias: Bias) -> bool:
    """Whether fine detail, which takes long to fit, may settle what the quick fit leaves open."""
    evidence = abs(bias.value) / (np.hypot(bias.noise, bias.chance) or np.inf)
    if not bias.is_expected or evidence >= _SETTLED:
        return False
    # What a regression or a score leaves lies in fine detail.
    is_fine = estimate.adjustment is not None or estimate.spec.metric.score == PROPENSITY
    if is_fine and evidence > _NEAR:
        return True
    # Curves may be blurring a jump. Matches on one term are too close for that to matter.
    is_loose = is_fine or estimate.sample.covariates.values.shape[1] > 1
    is_curved = any(covariate_trend(estimate, arm).is_curved for arm in serving_arms(estimate))
    return is_loose and is_curved and estimate.design.n_focal <= _AMPLE_FOCAL_UNITS


def _bias_in_trends(estimate: Estimate, *, closely: bool) -> Bias:
    design, counts = estimate.design, estimate.sample.counts
    value = noise = 0.0
    for arm in serving_arms(estimate):
        trend, weights = covariate_trend(estimate, arm, closely), imbalance(estimate, arm)
        predictions = trend.predictions
        value += (-1 if arm else 1) * dot(counts * weights, predictions)
        implied = trend.spread(trend.fit.implied_weights((counts * weights)[trend.rows]))
        if arm in estimate.fits:
            implied -= estimate.fits[arm].implied_weights(counts * implied)
        noise += _variance_of_sum(implied, trend.residuals, counts)
    is_on_propensity = estimate.spec.metric.score == PROPENSITY
    chance = (_chance_on_score if is_on_propensity else _chance_on_pairs)(estimate)
    value, noise, chance = np.array([value, np.sqrt(noise), np.sqrt(chance)]) / design.n_focal
    is_clear = any(covariate_trend(estimate, arm).is_clear for arm in serving_arms(estimate))
    return Bias(value, noise, chance, is_clear)


def _variance_of_sum(weights: Floats, residuals: Floats, counts: Floats) -> float:
    """A fit bends towards the units at its edge, so theirs count as at least the usual residual."""
    used = counts * (weights != 0)
    usual = dot(used, residuals**2) / (used.sum() or 1)
    return max(dot(counts, (weights * residuals) ** 2), usual * dot(counts, weights**2))


def _chance_on_pairs(estimate: Estimate) -> float:
    """The variance of the total gap in predictions between the focal units and their matches."""
    design, rows = estimate.design, estimate.design.focal_rows
    gaps = np.zeros(len(rows))
    for arm in serving_arms(estimate):
        values = covariate_trend(estimate, arm).predictions
        served = estimate.sample.treated[rows] != arm
        gaps[served] = (-1 if arm else 1) * (values - design.imputed(values))[rows[served]]
    gaps -= dot(design.mass[rows], gaps) / design.n_focal
    # As for Student's t, which has heavy tails when the units are few.
    inflation = (design.n_focal + 2) / max(design.n_focal - 2, 1)
    return inflation * dot(estimate.sample.counts[rows], (design.w[rows] * gaps) ** 2)


def _chance_on_score(estimate: Estimate) -> float:
    """A propensity score balances covariates only on average, though better if it was fitted."""
    sample, score = estimate.sample, estimate.design.geometry.scores[PROPENSITY]
    terms, served = np.zeros((2, len(sample)))
    for arm in serving_arms(estimate):
        weights = imbalance(estimate, arm)
        apart = weights * _apart_from_score(estimate, covariate_trend(estimate, arm), weights > 0)
        terms += -apart if arm else apart
        served += apart * (weights > 0)
    # The mean square is weighted by less than the squares, which would leave it to a few units.
    weights, counts = estimate.design.unit_weights, sample.counts
    mean_square = dot(counts, ratio(terms**2, np.sqrt(weights))) / dot(counts, weights**1.5)
    variance = dot(counts, weights**2) * mean_square
    if score.model is None or score.index is None:
        return variance
    rows = np.flatnonzero(served)
    slopes = (sample.counts * served)[rows] * odds_slope(score.index[rows], estimate.spec.link)
    shift = np.einsum("i,ij->j", slopes, score.model.span.design(terms_of(sample).values[rows]))
    # The reduction is a noisy figure, so no more than half is believed.
    return max(variance - shift @ score.model.covariance @ shift, variance / 2)


def _apart_from_score(estimate: Estimate, trend: Trend, served: Bools) -> Floats:
    """The predictions less their mean among the units served that have a like score."""
    cells, values = estimate.design.cells, trend.fit.predictions
    score, served = cells.points.coordinates[cells.of_row[trend.rows], 0], served[trend.rows]
    order = np.flatnonzero(served)[np.argsort(score[served])]
    n_slices = int(np.clip(len(order) // 15, 1, 100))
    slices = np.arange(len(order)) * n_slices // len(order)
    centres, means = (sum_by(slices, v[order]) / np.bincount(slices) for v in (score, values))
    return trend.spread(values - np.interp(score, centres, means))
