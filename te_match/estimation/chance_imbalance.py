"""How much the estimated bias would vary if the arms differed only by chance."""

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.estimation.estimate import Estimate
from te_match.estimation.imbalance import imbalance, serving_arms
from te_match.estimation.trend import Trend, covariate_trend
from te_match.estimation.weighted_sums import clustered_variance, small_sample_factor
from te_match.matching.binary import odds_slope
from te_match.matching.scores import PROPENSITY, terms_of


def chance_on_pairs(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> float:
    """The variance that chance imbalance gives to the focal units' total bias, from matched sets.

    An estimated bias is judged against this variance, since even an experiment has some imbalance.
    A focal unit is one that looked for matches. Its bias is the gap between it and its matches in
    the residuals' fitted trend, times the coefficient in ``slopes`` of the matches' arm (True for
    the treated). Those gaps are centred and treated as independent, or as dependent within
    ``clusters`` if that gives a larger variance. Either variance is inflated if it rests on few
    units or clusters.
    """
    design = estimate.design
    rows = estimate.design.focal_rows
    gaps = np.zeros(len(rows))
    for arm in serving_arms(estimate):
        values = covariate_trend(estimate, arm).predictions
        served = estimate.sample.treated[rows] != arm
        gaps[served] = slopes[arm] * design.gaps_to_matches(values)[served]
    gaps -= dot(design.mass[rows], gaps) / design.n_focal
    terms = design.w[rows] * gaps
    counts = estimate.sample.counts[rows]
    variance = small_sample_factor(design.n_focal) * dot(counts, terms**2)
    if clusters is None:
        return variance
    n_clusters = len(np.unique(clusters[rows]))
    return max(
        variance,
        small_sample_factor(n_clusters) * clustered_variance(terms, counts, clusters[rows]),
    )


def chance_on_score(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> float:
    """The variance that chance gives to the focal units' total bias, after matching on a score.

    An estimated bias is judged against this variance. Focal units are those that looked for
    matches. A propensity score balances the covariates only on average, and leaves to chance the
    outcome's fitted trend less the trend's mean at that score. The variance is that of a weighted
    sum of these deviations, or the cluster-robust one if that is larger. ``slopes`` are the
    coefficients of the arms' means in the estimate (True for the treated).

    An estimated score balances its terms better than the true one. So, as in Abadie and Imbens
    (2016), c'Vc is subtracted, where V is the covariance of the score's coefficients and c comes
    from the covariance of the deviations with the score's terms.
    """
    sample = estimate.sample
    score = estimate.design.geometry.scores[PROPENSITY]
    terms = np.zeros(len(sample))
    focal_deviations = np.zeros(len(sample))
    for arm in serving_arms(estimate):
        # Each unit's weight as a focal unit less its weight as a match: positive if it is focal.
        weights = imbalance(estimate, arm)
        trend = covariate_trend(estimate, arm)
        deviations = weights * _apart_from_score(estimate, trend, served=weights > 0)
        terms -= slopes[arm] * deviations
        focal_deviations += abs(slopes[arm]) * deviations * (weights > 0)
    # Squared weights would let a few units decide the mean square, so the power is 1.5.
    weights = estimate.design.unit_weights
    counts = sample.counts
    mean_square = dot(counts, ratio(terms**2, np.sqrt(weights))) / dot(counts, weights**1.5)
    variance = dot(counts, weights**2) * mean_square
    if clusters is not None:
        variance = max(variance, clustered_variance(terms, counts, clusters))
    if score.model is None or score.index is None:
        return variance
    rows = np.flatnonzero(focal_deviations)
    rates = (counts * focal_deviations)[rows] * odds_slope(score.index[rows], estimate.spec.link)
    c = np.einsum("i,ij->j", rates, score.model.span.design(terms_of(sample).values[rows]))
    # The reduction is itself noisy, so it may remove at most half of the variance.
    return max(variance - c @ score.model.covariance @ c, variance / 2)


def _apart_from_score(estimate: Estimate, trend: Trend, served: Bools) -> Floats:
    """Each row's fitted trend less the trend's mean at its score: what a score cannot balance.

    The mean at each propensity score is a binned regression among the rows that ``served`` marks:
    those that take their matches from the trend's arm. These rows are sorted by score into at most
    100 bins of roughly 15 rows or more, and the bins' means are interpolated. Rows outside the
    trend's fit get 0.
    """
    cells = estimate.design.cells
    values = trend.fit.predictions
    score = cells.points.coordinates[cells.of_row[trend.rows], 0]
    served = served[trend.rows]
    order = np.flatnonzero(served)[np.argsort(score[served])]
    n_bins = int(np.clip(len(order) // 15, 1, 100))
    bins = np.arange(len(order)) * n_bins // len(order)
    centres = sum_by(bins, score[order]) / np.bincount(bins)
    means = sum_by(bins, values[order]) / np.bincount(bins)
    return trend.on_all_rows(values - np.interp(score, centres, means))
