"""Estimate the matching bias that a model leaves, and how far that figure can be trusted."""

from functools import partial
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.common.memory import fingerprint
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.estimation.trend import Trend, covariate_trend
from te_match.matching.binary import odds_slope
from te_match.matching.scores import PROPENSITY, terms_of

# A bias in multiples of its noise: where it is nearly, and clearly, more than that.
_NEAR, _SETTLED = 1.2, 2.0
# With more, a closer look takes seconds, and the blurred part of a jump's bias mostly stands out.
_AMPLE_FOCAL_UNITS = 3_000
_MOST_LEVERAGE = 0.9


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


def matching_bias(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float] = DIFFERENCE
) -> Bias:
    """The bias in the sum of the arms' means times these slopes."""
    key = ("bias", None if clusters is None else fingerprint(clusters), slopes[True], slopes[False])
    return estimate.memory.recall(key, lambda: _matching_bias(estimate, clusters, slopes))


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


def bias_allowance(
    estimate: Estimate, slopes: dict[bool, float], members: Bools | None = None
) -> float:
    """The bias that a flexible regression expects to have left, beyond that figure's noise.

    Its parts may cancel by luck, so it is never taken to be less than their usual sum.
    """
    design = estimate.design
    value, noise, chance, _ = remainder_bias(estimate, slopes, members)
    total = design.n_focal if members is None else design.mass[members].sum()
    return float(np.sqrt(max(value**2 - noise**2, chance**2)) / total)


def _matching_bias(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> Bias:
    design, adjustment = estimate.design, estimate.adjustment
    if adjustment and adjustment.regression.judges_own_bias and adjustment.covers(estimate.sample):
        value, noise, *_ = remainder_bias(estimate, slopes)
        return Bias(value / design.n_focal, noise / design.n_focal)
    is_exact = estimate.spec.metric.is_definite and design.matches.links.are_exact()
    if is_exact and estimate.sample.score_terms is None:
        return Bias(0.0, 0.0)
    bias = _bias_in_trends(estimate, clusters, slopes, closely=False)
    if _needs_a_closer_look(estimate, bias):
        return _bias_in_trends(estimate, clusters, slopes, closely=True)
    return bias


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


def _bias_in_trends(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float], *, closely: bool
) -> Bias:
    """The matching estimate for the residuals' fitted trend in the covariates."""
    design, counts = estimate.design, estimate.sample.counts
    value = noise = 0.0
    for arm in serving_arms(estimate):
        trend, weights = covariate_trend(estimate, arm, closely), imbalance(estimate, arm)
        value -= slopes[arm] * dot(counts * weights, trend.predictions)
        implied = trend.spread(trend.fit.implied_weights((counts * weights)[trend.rows]))
        if arm in estimate.fits:
            implied -= estimate.fits[arm].implied_weights(counts * implied)
        variance = _variance_of_sum(implied, trend.residuals, counts)
        if clusters is not None:
            # The fit takes part of a cluster's shock for a trend, so its residuals are scaled up.
            kept = 1 - np.minimum(trend.leverage(clusters), _MOST_LEVERAGE)
            variance = max(variance, _clustered(implied * trend.residuals / kept, counts, clusters))
        noise += slopes[arm] ** 2 * variance
    is_on_propensity = estimate.spec.metric.score == PROPENSITY
    chance = (_chance_on_score if is_on_propensity else _chance_on_pairs)(
        estimate, clusters, slopes
    )
    value, noise, chance = np.array([value, np.sqrt(noise), np.sqrt(chance)]) / design.n_focal
    is_clear = any(covariate_trend(estimate, arm).is_clear for arm in serving_arms(estimate))
    return Bias(value, noise, chance, is_clear)


def _clustered(terms: Floats, counts: Floats, clusters: Ints) -> float:
    """The variance of a sum of terms that are dependent within clusters."""
    totals = sum_by(clusters, counts * terms)
    return dot(totals, totals)


def _variance_of_sum(weights: Floats, residuals: Floats, counts: Floats) -> float:
    """A fit bends towards the units at its edge, so theirs count as at least the usual residual."""
    used = counts * (weights != 0)
    usual = dot(used, residuals**2) / (used.sum() or 1)
    return max(dot(counts, (weights * residuals) ** 2), usual * dot(counts, weights**2))


def _chance_on_pairs(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> float:
    """The variance of the total gap in predictions between the focal units and their matches."""
    design, rows = estimate.design, estimate.design.focal_rows
    gaps = np.zeros(len(rows))
    for arm in serving_arms(estimate):
        values = covariate_trend(estimate, arm).predictions
        served = estimate.sample.treated[rows] != arm
        gaps[served] = slopes[arm] * (values - design.imputed(values))[rows[served]]
    gaps -= dot(design.mass[rows], gaps) / design.n_focal
    terms, counts = design.w[rows] * gaps, estimate.sample.counts[rows]
    variance = _heavy_tails(design.n_focal) * dot(counts, terms**2)
    if clusters is None:
        return variance
    n_clusters = len(np.unique(clusters[rows]))
    return max(variance, _heavy_tails(n_clusters) * _clustered(terms, counts, clusters[rows]))


def _heavy_tails(n_independent: int) -> float:
    """A factor for a variance from so few observations, as for Student's t."""
    return (n_independent + 2) / max(n_independent - 2, 1)


def _chance_on_score(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> float:
    """A propensity score balances covariates only on average, though better if it was fitted."""
    sample, score = estimate.sample, estimate.design.geometry.scores[PROPENSITY]
    terms, served = np.zeros((2, len(sample)))
    for arm in serving_arms(estimate):
        weights = imbalance(estimate, arm)
        apart = weights * _apart_from_score(estimate, covariate_trend(estimate, arm), weights > 0)
        terms -= slopes[arm] * apart
        served += abs(slopes[arm]) * apart * (weights > 0)
    # The mean square is weighted by less than the squares, which would leave it to a few units.
    weights, counts = estimate.design.unit_weights, sample.counts
    mean_square = dot(counts, ratio(terms**2, np.sqrt(weights))) / dot(counts, weights**1.5)
    variance = dot(counts, weights**2) * mean_square
    if clusters is not None:
        variance = max(variance, _clustered(terms, counts, clusters))
    if score.model is None or score.index is None:
        return variance
    rows = np.flatnonzero(served)
    rates = (sample.counts * served)[rows] * odds_slope(score.index[rows], estimate.spec.link)
    shift = np.einsum("i,ij->j", rates, score.model.span.design(terms_of(sample).values[rows]))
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
