"""Estimate the bias that inexact matches leave, and how far that figure can be trusted.

Let r be the outcome less any bias regression, and g a flexible fit of r on the covariates among
the matches. With f_i = 1 for a focal unit and K_j a match's weight, the bias of the ATET is

    B = (Σ f_i g(x_i) - Σ K_j g(x_j)) / F

which is the matching estimate for g. B is not 0 even in an experiment, for two reasons: g is
estimated, and the arms differ by chance. Each gets a standard deviation of its own.

F is the number of focal units. ``chance_imbalance.py`` gives the second standard deviation, and
``missed_bias.py`` seeks what no such fit can follow.
"""

from functools import partial

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot
from te_match.common.cache import fingerprint
from te_match.common.progress import slow_step
from te_match.estimation.chance_imbalance import chance_on_pairs, chance_on_score
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.estimation.imbalance import (
    Bias,
    has_exact_matches,
    imbalance,
    judges_own_bias,
    serving_arms,
)
from te_match.estimation.trend import Trend, covariate_trend
from te_match.estimation.weighted_sums import clustered_variance, variance_of_sum
from te_match.matching.scores import PROPENSITY

# A bias between these two z scores is undecided, so g may be fitted again in more detail.
_UNDECIDED_FROM = 1.2
_UNDECIDED_UP_TO = 2.0
# With more focal units the detailed fit takes seconds, and the quick fit already shows most of the
# bias that a jump in the outcome causes.
_MANY_FOCAL_UNITS = 3_000
# Residuals are divided by one minus the leverage, so it is capped.
_MOST_LEVERAGE = 0.9


def matching_bias(
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float] = DIFFERENCE
) -> Bias:
    """The bias in a linear combination of the arms' means, whose coefficients are ``slopes``."""
    if (parts := estimate.imputed_parts(slopes)) is not None:
        return Bias.of_several_arms(parts, lambda part, own: matching_bias(part, clusters, own))
    key = ("bias", None if clusters is None else fingerprint(clusters), slopes[True], slopes[False])
    return estimate.cache.get_or_compute(key, lambda: _matching_bias(estimate, clusters, slopes))


def remainder_bias(
    estimate: Estimate, slopes: dict[bool, float], members: Bools | None = None
) -> Bias:
    """The bias that a flexible bias regression expects to have left, as a total over focal units.

    Focal units are those that looked for matches; divide by their total weight to get the bias of a
    mean. The estimate is a linear combination of the arms' means, whose coefficients are ``slopes``
    (True for the treated), among all focal rows or only the ``members``.

    The result holds the bias, its standard error (``noise``), and the size that it would have if
    the units' contributions had random signs (``chance``). The arms' biases are added, and so are
    their variances.
    """

    def in_arm(arm: bool) -> Floats:
        # Each unit's weight as a focal unit less its weight as a match.
        gaps = imbalance(estimate, arm, members)
        residuals = estimate.residuals_to_regress(arm)
        return np.array(estimate.fits[arm].unresolved(gaps, estimate.sample.counts, residuals))

    totals = np.zeros(3)
    for arm in estimate.fits:
        key = ("remainder", arm, None if members is None else fingerprint(members))
        value_and_variances = estimate.cache.get_or_compute(key, partial(in_arm, arm))
        # An arm's mean is imputed from its matches, so its error is matches less focal units.
        totals += value_and_variances * [-slopes[arm], slopes[arm] ** 2, slopes[arm] ** 2]
    value, noise_variance, chance_variance = totals
    return Bias(value, np.sqrt(noise_variance), np.sqrt(chance_variance))


def bias_allowance(
    estimate: Estimate, slopes: dict[bool, float], members: Bools | None = None
) -> float:
    """The size of the remaining bias, whose square is added to a flexible model's variance.

    With B the bias that the regression expects to have left, and ``noise`` the standard error of B,
    the result is √(B² - noise²), which removes the estimation error from B². The units'
    contributions to B may cancel by luck, so the result is never less than their root sum of
    squares (``chance``). ``slopes`` are the coefficients of the arms' means in the estimate (True
    for the treated). ``members`` marks the rows of a subgroup, if the estimate is for one.
    """
    design = estimate.design
    total = design.n_focal if members is None else design.mass[members].sum()
    return float(allowance_for(remainder_bias(estimate, slopes, members)) / total)


def allowance_for(bias: Bias) -> float:
    """The size of a bias without its estimation error, but no less than chance would leave."""
    return float(np.sqrt(max(bias.value**2 - bias.noise**2, bias.chance**2)))


@slow_step("Checking for bias")
def _matching_bias(estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float]) -> Bias:
    """The bias that inexact matches leave in a combination of the arms' means, with its noise.

    ``slopes`` are that combination's coefficients (True for the treated), and ``clusters`` has each
    row's cluster, for the standard errors. A flexible bias regression on every covariate estimates
    its own bias, and exact matches have none. Otherwise the residuals get a quick flexible
    regression on the covariates, and the bias comes from the difference in its fitted values
    between units and their matches. If the quick fit is inconclusive, a slower one with steps and
    jumps replaces it.
    """
    design = estimate.design
    if judges_own_bias(estimate):
        value, noise, *_ = remainder_bias(estimate, slopes)
        return Bias(value / design.n_focal, noise / design.n_focal)
    if has_exact_matches(estimate):
        return Bias(0.0, 0.0)
    bias = _bias_in_trends(estimate, clusters, slopes, in_detail=False)
    if _needs_a_closer_look(estimate, bias):
        return _bias_in_trends(estimate, clusters, slopes, in_detail=True)
    return bias


def _needs_a_closer_look(estimate: Estimate, bias: Bias) -> bool:
    """Whether a slow fit, with steps and jumps, may find a bias that the quick fit missed.

    ``bias`` is the quick fit's estimate. There is no need to refit if the residuals show no trend
    in the covariates, or if the bias is clear already. Otherwise there are two grounds: a
    borderline bias in a model that removes linear bias, or a curved trend in a sample that is small
    enough to refit quickly.
    """
    # The bias in standard deviations, from both estimation error and chance imbalance.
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
    estimate: Estimate, clusters: Ints | None, slopes: dict[bool, float], *, in_detail: bool
) -> Bias:
    """The matching bias as a flexible regression predicts it, with its two standard deviations.

    In each arm that supplies matches, the residuals are regressed on the covariates, with steps and
    jumps if ``in_detail``. The arm's bias is that trend's mean among the matches less its mean
    among the focal units (those that looked for matches). The arms are combined by ``slopes``, the
    coefficients of their means in the estimate (True for the treated).

    In the result, ``noise`` is the standard error from estimating the trend, and ``chance`` is the
    standard deviation that the bias would have if the arms differed only at random. Both allow for
    any ``clusters``. ``is_expected`` says whether some arm's trend is clearly more than noise.
    """
    design = estimate.design
    counts = estimate.sample.counts
    value = 0.0
    noise_variance = 0.0
    for arm in serving_arms(estimate):
        trend = covariate_trend(estimate, arm, in_detail)
        weights = imbalance(estimate, arm)
        value -= slopes[arm] * dot(counts * weights, trend.predictions)
        variance = _variance_from_trend(estimate, arm, trend, weights, clusters)
        noise_variance += slopes[arm] ** 2 * variance
    if estimate.spec.metric.score == PROPENSITY:
        chance_variance = chance_on_score(estimate, clusters, slopes)
    else:
        chance_variance = chance_on_pairs(estimate, clusters, slopes)
    totals = np.array([value, np.sqrt(noise_variance), np.sqrt(chance_variance)])
    value, noise, chance = totals / design.n_focal
    is_clear = any(covariate_trend(estimate, arm).is_clear for arm in serving_arms(estimate))
    return Bias(value, noise, chance, is_expected=is_clear)


def _variance_from_trend(
    estimate: Estimate, arm: bool, trend: Trend, weights: Floats, clusters: Ints | None
) -> float:
    """The variance of Σ weights * predictions that comes from estimating an arm's trend.

    ``weights`` has each unit's weight as a focal unit less its weight as a match, so the sum
    measures the matching bias. The ``trend`` is a regression of the residuals of any bias
    regression, and both regressions are linear in the outcomes y. So the sum is Σ b y for some
    implied weights b, and its variance is the sandwich Σ b² e², with the trend's residuals e. The
    homoskedastic variance, or with ``clusters`` the cluster-robust one, is used instead if it is
    larger.
    """
    counts = estimate.sample.counts
    implied = trend.on_all_rows(trend.fit.implied_weights((counts * weights)[trend.rows]))
    if arm in estimate.fits:
        implied -= estimate.fits[arm].implied_weights(counts * implied)
    variance = variance_of_sum(implied, trend.residuals, counts)
    if clusters is None:
        return variance
    # The fit takes some of a cluster's shock for a trend, so its residuals are scaled up.
    unabsorbed = 1 - np.minimum(trend.leverage(clusters), _MOST_LEVERAGE)
    terms = implied * trend.residuals / unabsorbed
    return max(variance, clustered_variance(terms, counts, clusters))
