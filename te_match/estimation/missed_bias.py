"""The bias that no regression can follow, found by setting near neighbours against far ones."""

import numpy as np

from te_match.common.arrays import Floats, Ints, dot, effective_size, nonzero_rows, ratio, sum_by
from te_match.common.cache import fingerprint
from te_match.common.progress import slow_step
from te_match.data.sample import Sample
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.estimation.imbalance import Bias, has_exact_matches, judges_own_bias, serving_arms
from te_match.estimation.near_and_far import near_against_far
from te_match.estimation.trend import CLEAR_CURVATURE, trend_on
from te_match.estimation.weighted_sums import small_sample_factor, variance_of_sum
from te_match.matching.graph import GroupMoments

# Beyond this many standard errors, the bias is measured again without the residuals' trend.
_CLEAR_BIAS = 2.0
# A regression's own gap between near and far neighbours is clear beyond this many standard errors.
_CLEAR_GAP = 4.0


def missed_bias(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float] = DIFFERENCE
) -> Bias:
    """The matching bias that regressions miss, from comparing near neighbours with far ones.

    If the model is right, a unit's near and far neighbours in the other arm have the same mean
    residual. The bias is that of a linear combination of the arms' means, whose coefficients are
    ``slopes`` (True for the treated). ``clusters`` has each row's cluster, for the standard error
    (``noise``). Exact matches have no bias. If a bias shows, and the model has no flexible
    regression on every covariate, the bias is measured again without the residuals' smooth trend,
    whose bias `matching_bias` reports already. The result is cached.
    """
    if (parts := estimate.imputed_parts(slopes)) is not None:
        return Bias.of_several_arms(parts, lambda part, own: missed_bias(part, clusters, own))
    key = ("missed", None if clusters is None else fingerprint(clusters), *sorted(slopes.items()))

    def compute() -> Bias:
        """The bias from near against far neighbours; for a mean of estimates, their mean bias."""
        if estimate.averaged and not estimate.fits:
            # Each of those, such as a panel's leads, has its own matches. Their mean is no
            # noisier than they are.
            biases = [
                missed_bias(each, None if clusters is None else clusters[rows], slopes)
                for each, rows in estimate.averaged
            ]
            return Bias(*np.mean([(bias.value, bias.noise) for bias in biases], axis=0))
        bias = _missed_bias(estimate, clusters, slopes, less_trend=False)
        if judges_own_bias(estimate) or abs(bias.value) <= _CLEAR_BIAS * bias.noise:
            return bias
        # A smooth trend also makes near and far neighbours differ; its bias is reported separately.
        return _missed_bias(estimate, clusters, slopes, less_trend=True)

    return Bias(0.0, 0.0) if _skips_check(estimate) else estimate.cache.get_or_compute(key, compute)


def _skips_check(estimate: Estimate) -> bool:
    """Whether near and far neighbours can show no bias, as with exact matches or in a cohort.

    A cohort's neighbours belong to other dates, and the nearest is often the treated person's own
    row as a control, which cannot have ended in the event.
    """
    return has_exact_matches(estimate) or estimate.sample.spells is not None


def unchecked_share(estimate: Estimate) -> float:
    """The larger of the arms' shares of focal units of whom `missed_bias` can say nothing."""
    if (parts := estimate.imputed_parts(DIFFERENCE)) is not None:
        return max(unchecked_share(part) for part, _ in parts)
    arms = [] if _skips_check(estimate) else serving_arms(estimate)
    return max((near_against_far(estimate.design, arm).unchecked for arm in arms), default=0.0)


@slow_step("Checking for bias")
def _missed_bias(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float], *, less_trend: bool
) -> Bias:
    """The bias that shows as a gap in residuals between the focal units' near and far neighbours.

    Focal units are those that looked for matches, and their nearest units in the other arm are
    weighted by rank, near against far. A residual is the outcome less any bias regression. If that
    regression misses nothing, near and far neighbours have the same mean residual.

    In each arm that supplies matches, the gap is a weighted sum of residuals, centred within
    strata. The arms are combined by ``slopes``, the coefficients of their means in the estimate
    (True for the treated). With ``less_trend``, a smooth trend in the covariates is first taken out
    of the residuals.

    In the result, ``noise`` is the standard error, which allows for any ``clusters``.
    ``is_expected`` is True if a curved bias regression has already removed a clear gap of the same
    sign.
    """
    value = 0.0
    variance = 0.0
    # The same gap in the predictions of a bias regression that is clearly curved.
    removed = 0.0
    for arm in serving_arms(estimate):
        contrast = near_against_far(estimate.design, arm)
        rows = contrast.rows
        if not len(rows) or not slopes[arm]:
            continue
        counts = estimate.sample.counts[rows]
        weights = -slopes[arm] * contrast.weights / estimate.design.n_focal
        residuals = estimate.residuals_to_regress(arm)[rows]
        if less_trend:
            residuals = residuals - trend_on(estimate, arm, rows)
        residuals = _centred_in_strata(estimate.sample, rows, residuals)
        value += dot(counts * weights, residuals)
        in_arm = _variance_of_contrast(estimate.sample, rows, weights, residuals, clusters)
        fit = estimate.fits.get(arm)
        if fit and judges_own_bias(estimate):
            in_arm = max(in_arm, _variance_with_regression(estimate, arm, rows, weights, clusters))
        variance += in_arm
        # The curvature is the sum of squares that the fit explains beyond its linear terms.
        if fit and fit.curvature > CLEAR_CURVATURE * np.average(residuals**2, weights=counts):
            removed += dot(counts * weights, fit.predictions[rows])
    # A regression that had to bend to remove a gap is likely to have left some of the same sign.
    noise = float(np.sqrt(variance))
    return Bias(value, noise, is_expected=bool(np.sign(value) * removed > _CLEAR_GAP * noise))


def _centred_in_strata(sample: Sample, rows: Ints, values: Floats) -> Floats:
    """These rows' values less their stratum's mean, scaled up for the variance that it takes."""
    strata = np.zeros_like(rows) if sample.strata is None else sample.strata[rows]
    moments = GroupMoments.of_rows(strata, values, sample.counts[rows])
    sizes = moments.count[strata]
    return (values - moments.mean[strata]) * np.sqrt(ratio(sizes, sizes - 1))


def _variance_with_regression(
    estimate: Estimate, arm: bool, rows: Ints, weights: Floats, clusters: Ints | None
) -> float:
    """The variance of a weighted sum of an arm's residuals, with the regression's error in them.

    ``weights`` are those of the units in ``rows``. The predictions are linear in the outcomes, so
    the sum is too: an outcome counts with its unit's entry in ``weights``, less the weight that the
    outcome has in the sum of the predictions.

    The sum compares near neighbours with far ones, to check for matching bias. A regression on few
    matches has noisy slopes, which make those neighbours' residuals differ. The estimate's standard
    error already allows for that noise, so the noise must not be mistaken for a bias.
    """
    sample = estimate.sample
    outcome_weights = sum_by(rows, weights, len(sample))
    outcome_weights -= estimate.fits[arm].implied_weights(sample.counts * outcome_weights)
    rows = nonzero_rows(outcome_weights)
    residuals = _centred_in_strata(sample, rows, estimate.residuals_to_regress(arm)[rows])
    return _variance_of_contrast(sample, rows, outcome_weights[rows], residuals, clusters)


def _variance_of_contrast(
    sample: Sample, rows: Ints, weights: Floats, residuals: Floats, clusters: Ints | None
) -> float:
    """The variance of Σ weights * residuals over the units in ``rows``, erring on the large side.

    The sum is an estimate of matching bias, and ``weights`` and ``residuals`` have an entry for
    each of ``rows``. The result is the larger of the variance for independent units and, if there
    are ``clusters``, the cluster-robust variance. For the latter, each cluster's total is first
    centred on its share of the whole sum, in proportion to its squared weights, so that a real bias
    is not mistaken for noise. The cluster-robust variance is then inflated if a few clusters hold
    most of the weight.
    """
    counts = sample.counts[rows]
    variance = variance_of_sum(weights, residuals, counts)
    if clusters is None:
        return variance
    totals = sum_by(clusters[rows], counts * weights * residuals)
    sizes = sum_by(clusters[rows], counts * weights**2)
    totals -= totals.sum() * sizes / sizes.sum()
    return max(variance, small_sample_factor(round(effective_size(sizes))) * dot(totals, totals))
