"""Estimate the bias that inexact matches leave, and how far that figure can be trusted.

Let r be the outcome less any bias regression, and g a flexible fit of r on the covariates among
the matches. With f_i = 1 for a focal unit and K_j a match's weight, the bias of the ATET is

    B = (Σ f_i g(x_i) - Σ K_j g(x_j)) / F

which is the matching estimate for g. B is not 0 even in an experiment, for two reasons: g is
estimated, and the arms differ by chance. Each gets a standard deviation of its own.

What no such fit can follow, `missed_bias` seeks by setting near neighbours against far ones.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, effective_size, ratio, sum_by
from te_match.common.memory import fingerprint
from te_match.common.progress import slow_step
from te_match.data.sample import Sample
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.estimation.near_and_far import near_against_far
from te_match.estimation.trend import CLEAR_CURVATURE, Trend, covariate_trend, trend_on
from te_match.matching.binary import odds_slope
from te_match.matching.graph import GroupMoments
from te_match.matching.scores import PROPENSITY, terms_of

# A bias between these two z scores is undecided, so g may be fitted again in more detail.
_UNDECIDED_FROM, _UNDECIDED_UP_TO = 1.2, 2.0
# With more focal units the detailed fit takes seconds, and the quick fit already shows most of the
# bias that a jump in the outcome causes.
_MANY_FOCAL_UNITS = 3_000
# Residuals are divided by one minus the leverage, so it is capped.
_MOST_LEVERAGE = 0.9
# A regression's own gap between near and far neighbours is clear beyond this many standard errors.
_CLEAR_GAP = 4.0


class Bias(NamedTuple):
    """The estimate's error that is due to imbalance."""

    value: float
    # The standard error of ``value`` that comes from estimating g.
    noise: float
    # Its standard deviation if the arms differed only by chance.
    chance: float = 0.0
    # Whether the residuals clearly vary with the covariates, so that some bias is to be expected.
    is_expected: bool = False


def imbalance(estimate: Estimate, arm: bool, members: Bools | None = None) -> Floats:
    """The weights f - K, which contrast focal units with their matches in this arm."""
    design = estimate.design
    served = (design.is_focal if members is None else members) & (estimate.sample.treated != arm)
    usage = design.usage if members is None else design.usage_by(members)
    return served * design.w - (estimate.sample.treated == arm) * usage


def serving_arms(estimate: Estimate) -> list[bool]:
    """The arms that supply at least one match."""
    focal = estimate.sample.treated[estimate.design.focal_rows]
    return [arm for arm in estimate.spec.reservoir_arms if (focal != arm).any()]


def matching_bias(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float] = DIFFERENCE
) -> Bias:
    """The bias in a linear combination of the arms' means, whose coefficients are ``slopes``."""
    key = ("bias", None if clusters is None else fingerprint(clusters), slopes[True], slopes[False])
    return estimate.memory.recall(key, lambda: _matching_bias(estimate, clusters, slopes))


def missed_bias(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float] = DIFFERENCE
) -> Bias:
    """The bias that no regression sees, from the residuals of near against far neighbours."""
    key = ("missed", None if clusters is None else fingerprint(clusters), *sorted(slopes.items()))

    def work() -> Bias:
        if estimate.parts and not estimate.fits:
            # Each part has its own matches. Their mean is no noisier than they are.
            parts = [
                missed_bias(own, None if clusters is None else clusters[rows], slopes)
                for own, rows in estimate.parts
            ]
            return Bias(*np.mean([(part.value, part.noise) for part in parts], axis=0))
        bias = _missed_bias(estimate, clusters, slopes, less_trend=False)
        if judges_own_bias(estimate) or abs(bias.value) <= _UNDECIDED_UP_TO * bias.noise:
            return bias
        # A smooth trend parts near from far too, and `matching_bias` has sized its bias already.
        return _missed_bias(estimate, clusters, slopes, less_trend=True)

    return Bias(0.0, 0.0) if _is_exact(estimate) else estimate.memory.recall(key, work)


def unchecked_share(estimate: Estimate) -> float:
    """The larger of the arms' shares of focal units of whom `missed_bias` can say nothing."""
    arms = [] if _is_exact(estimate) else serving_arms(estimate)
    return max((near_against_far(estimate.design, arm).unchecked for arm in arms), default=0.0)


def judges_own_bias(estimate: Estimate) -> bool:
    """Whether the regression is a flexible one on every covariate."""
    adjustment = estimate.adjustment
    if adjustment is None:
        return False
    return adjustment.regression.judges_own_bias and adjustment.covers(estimate.sample)


def remainder_bias(
    estimate: Estimate, slopes: dict[bool, float], members: Bools | None = None
) -> Bias:
    """F times the bias that the flexible regression itself expects to have left."""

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
    """The bias for which the standard error of a flexible model makes room.

    It is √(B² - noise²), which removes the estimation error from B². The units' parts of B may
    cancel by luck, so it is never less than their root sum of squares.
    """
    design = estimate.design
    value, noise, chance, _ = remainder_bias(estimate, slopes, members)
    total = design.n_focal if members is None else design.mass[members].sum()
    return float(np.sqrt(max(value**2 - noise**2, chance**2)) / total)


@slow_step("Checking for bias")
def _matching_bias(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> Bias:
    design = estimate.design
    if judges_own_bias(estimate):
        value, noise, *_ = remainder_bias(estimate, slopes)
        return Bias(value / design.n_focal, noise / design.n_focal)
    if _is_exact(estimate):
        return Bias(0.0, 0.0)
    bias = _bias_in_trends(estimate, clusters, slopes, closely=False)
    if _needs_a_closer_look(estimate, bias):
        return _bias_in_trends(estimate, clusters, slopes, closely=True)
    return bias


def _is_exact(estimate: Estimate) -> bool:
    if not estimate.spec.metric.is_definite or estimate.sample.score_terms is not None:
        return False
    return estimate.design.matches.links.are_exact()


@slow_step("Checking for bias")
def _missed_bias(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float], *, less_trend: bool
) -> Bias:
    value = removed = variance = 0.0
    for arm in serving_arms(estimate):
        contrast = near_against_far(estimate.design, arm)
        rows = contrast.rows
        if not len(rows) or not slopes[arm]:
            continue
        counts = estimate.sample.counts[rows]
        weights = -slopes[arm] * contrast.weights / estimate.design.n_focal
        residuals = estimate.residuals[arm][rows]
        residuals = _less_levels(
            estimate.sample, rows, residuals - (trend_on(estimate, arm, rows) if less_trend else 0)
        )
        value += dot(counts * weights, residuals)
        own = _variance_of_contrast(estimate.sample, rows, weights, residuals, clusters)
        fit = estimate.fits.get(arm)
        if fit and judges_own_bias(estimate):
            own = max(own, _variance_with_regression(estimate, arm, rows, weights, clusters))
        variance += own
        if fit and fit.curvature > CLEAR_CURVATURE * np.average(residuals**2, weights=counts):
            removed += dot(counts * weights, fit.predictions[rows])
    # A regression that had to bend to remove a gap is likely to have left some of the same sign.
    noise = float(np.sqrt(variance))
    return Bias(value, noise, is_expected=bool(np.sign(value) * removed > _CLEAR_GAP * noise))


def _less_levels(sample: Sample, rows: Ints, values: Floats) -> Floats:
    """These rows' values less their stratum's mean, scaled up for the variance that it takes."""
    strata = np.zeros_like(rows) if sample.strata is None else sample.strata[rows]
    moments = GroupMoments.of_rows(strata, values, sample.counts[rows])
    sizes = moments.count[strata]
    return (values - moments.mean[strata]) * np.sqrt(ratio(sizes, sizes - 1))


def _variance_with_regression(
    estimate: Estimate, arm: bool, rows: Ints, weights: Floats, clusters: Ints | None
) -> float:
    """That of a weighted sum of residuals, with the error that the regression puts into them.

    A regression on few matches has noisy slopes, which part near from far among the many other
    units of the arm. The standard error allows for that noise, so it is no missed bias.
    """
    sample = estimate.sample
    in_all = sum_by(rows, weights, len(sample))
    in_all -= estimate.fits[arm].implied_weights(sample.counts * in_all)
    rows = np.flatnonzero(in_all)
    residuals = _less_levels(sample, rows, estimate.residuals[arm][rows])
    return _variance_of_contrast(sample, rows, in_all[rows], residuals, clusters)


def _variance_of_contrast(
    sample: Sample, rows: Ints, weights: Floats, residuals: Floats, clusters: Ints | None
) -> float:
    """That of Σ weights * residuals; or, if it is larger, that from how clusters disagree."""
    counts = sample.counts[rows]
    variance = _variance_of_sum(weights, residuals, counts)
    if clusters is None:
        return variance
    totals = sum_by(clusters[rows], counts * weights * residuals)
    sizes = sum_by(clusters[rows], counts * weights**2)
    totals -= totals.sum() * sizes / sizes.sum()
    return max(variance, _heavy_tails(round(effective_size(sizes))) * dot(totals, totals))


def _needs_a_closer_look(estimate: Estimate, bias: Bias) -> bool:
    """Whether the slow fit, with steps and jumps, may find a bias that the quick fit missed."""
    z = abs(bias.value) / (np.hypot(bias.noise, bias.chance) or np.inf)
    if not bias.is_expected or z >= _UNDECIDED_UP_TO:
        return False
    # A regression or a propensity score removes the linear bias, so the rest lies in the details.
    removes_linear_bias = (
        estimate.adjustment is not None or estimate.spec.metric.score == PROPENSITY
    )
    if removes_linear_bias and z > _UNDECIDED_FROM:
        return True
    # A curve may be a blurred jump. Matches on one covariate are too close for that to matter.
    may_be_far = removes_linear_bias or estimate.sample.covariates.values.shape[1] > 1
    is_curved = any(covariate_trend(estimate, arm).is_curved for arm in serving_arms(estimate))
    return may_be_far and is_curved and estimate.design.n_focal <= _MANY_FOCAL_UNITS


def _bias_in_trends(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float], *, closely: bool
) -> Bias:
    """B and its two standard deviations. B is Σ b_j r_j for some weights b, so var B = Σ b² e²."""
    design, counts = estimate.design, estimate.sample.counts
    value = noise = 0.0
    for arm in serving_arms(estimate):
        trend, weights = covariate_trend(estimate, arm, closely), imbalance(estimate, arm)
        value -= slopes[arm] * dot(counts * weights, trend.predictions)
        implied = trend.on_all_rows(trend.fit.implied_weights((counts * weights)[trend.rows]))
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
    """Σ b² e², or the same with one pooled e² if that is larger.

    The largest weights b are at the edge of the data, where the fit shrinks the residuals e.
    """
    used = counts * (weights != 0)
    usual = dot(used, residuals**2) / (used.sum() or 1)
    return max(dot(counts, (weights * residuals) ** 2), usual * dot(counts, weights**2))


def _chance_on_pairs(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> float:
    """The variance of F B, from how the gap in g varies between matched sets."""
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
    """Inflate a variance that rests on few observations, much as Student's t does."""
    return (n_independent + 2) / max(n_independent - 2, 1)


def _chance_on_score(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> float:
    """The variance of F B after matching on a propensity score, which balances only on average.

    Fitting the score balances its terms better than the true score would, which lowers this.
    """
    sample, score = estimate.sample, estimate.design.geometry.scores[PROPENSITY]
    terms, served = np.zeros((2, len(sample)))
    for arm in serving_arms(estimate):
        weights = imbalance(estimate, arm)
        apart = weights * _apart_from_score(estimate, covariate_trend(estimate, arm), weights > 0)
        terms -= slopes[arm] * apart
        served += abs(slopes[arm]) * apart * (weights > 0)
    # Squared weights would let a few units decide the mean square, so the power is 1.5.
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
    # The reduction is itself noisy, so it may remove at most half of the variance.
    return max(variance - shift @ score.model.covariance @ shift, variance / 2)


def _apart_from_score(estimate: Estimate, trend: Trend, served: Bools) -> Floats:
    """g - E[g | score] among the focal units: the part of g that the score cannot balance."""
    cells, values = estimate.design.cells, trend.fit.predictions
    score, served = cells.points.coordinates[cells.of_row[trend.rows], 0], served[trend.rows]
    order = np.flatnonzero(served)[np.argsort(score[served])]
    n_slices = int(np.clip(len(order) // 15, 1, 100))
    slices = np.arange(len(order)) * n_slices // len(order)
    centres, means = (sum_by(slices, v[order]) / np.bincount(slices) for v in (score, values))
    return trend.on_all_rows(values - np.interp(score, centres, means))
