"""Checks on an estimate that no method of inference can make up for.

Each takes an estimate, which may be that among some of the focal units, and the clusters.
"""

import itertools

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.common.notes import Note, counted
from te_match.estimation.bias import matching_bias
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.matching.overlap import overlap_notes
from te_match.matching.specification import ARM_NOUNS

# A bias of this many standard errors takes a 95% interval's coverage to 93%.
MATERIAL_BIAS = 0.4
# The z score that a bias must pass. It is higher if the residuals show no clear trend, because the
# bias was then found by searching many curves.
_BEYOND_NOISE, _BEYOND_SEARCH = 1.75, 2.5
_FEW_EVENTS = 8
# An estimate with the skewness g misses on one side as if it had a bias of g (2 z² + 1) / 6
# standard errors (the Edgeworth expansion of a t statistic). This is that factor for z = 1.96.
_BIAS_PER_SKEWNESS = 1.45
# The three thresholds below were chosen to tell the 401(k) data from the hard designs. A skewness
# this large is typical of wealth or medical costs.
_LONG_TAIL, _SOME_TAIL = 3.0, 2.0
# The shift in standard errors that skewness must cause alone, and together with the bias.
_LEAST_FROM_SKEW, _MATERIAL_WITH_SKEW = 0.2, 0.45
# The flexible regression gains no knots as the sample grows, so its bias does not shrink. With more
# matches than this in an arm, an allowance above this share of the standard error may be too small.
_MANY_MATCHES, _LARGE_ALLOWANCE = 1000, 0.55


def diagnose(
    estimate: Estimate, std_error: float, allowance: float, clusters: Ints | None
) -> list[Note]:
    """``allowance`` is the bias that the method's interval has already made room for."""
    return [
        *(
            bias_notes(estimate, std_error, allowance, clusters)
            or _skew_notes(estimate, std_error, clusters)
        ),
        *overlap_notes(estimate.design, clusters),
        *_event_notes(estimate, clusters),
    ]


def rough_std_error(estimate: Estimate) -> float:
    """A standard error that assumes one variance for all outcomes. NaN for a single unit."""
    design, counts = estimate.design, estimate.sample.counts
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
    subject: str = "the estimate",
) -> list[Note]:
    """Warn of bias in a linear combination of the arms' means, which is called ``subject``."""
    value, noise, chance, is_expected = matching_bias(estimate, clusters, slopes)
    # Chance imbalance is one part of the standard error, so it cannot be the larger of the two.
    noise = np.hypot(noise, min(chance, std_error))
    noise *= _BEYOND_NOISE if is_expected else _BEYOND_SEARCH
    excess = np.sqrt(max(value**2 - allowance**2, 0))
    rounding = estimate.rounding * max(map(abs, slopes.values()))
    if not excess > np.max([MATERIAL_BIAS * std_error, noise, rounding]):
        return []
    size = f"{abs(value) / std_error:.1f} standard errors" if std_error else "more than any noise"
    text = (
        f"A regression suggests that inexact matches leave a bias of about {value:.3g} in "
        f"{subject}, or {size}, so the interval may well miss the effect."
    )
    return [Note("matching bias", text, AssumptionWarning, _remedy(estimate), disqualifies=True)]


def _skew_notes(estimate: Estimate, std_error: float, clusters: Ints | None) -> list[Note]:
    """A long tail and heavily used matches skew the estimate, and a small bias then matters."""
    design, sample, outcome = estimate.design, estimate.sample, estimate.outcome
    if outcome.two_values or outcome.statistic or not std_error > 0:
        return []
    arm = design.spec.reservoir_arms[0]
    in_reservoir, residuals = sample.treated == arm, estimate.residuals[arm]
    skewness = _skewness(residuals, sample.counts, design.is_focal & ~in_reservoir)
    if abs(skewness) < _LONG_TAIL:
        return []
    # A tail that the other arm lacks lies in the effects, and heavy matches cannot magnify it.
    if np.sign(skewness) * _skewness(residuals, sample.counts, in_reservoir) < _SOME_TAIL:
        return []
    weights = np.where(sample.treated, 1, -1) * design.unit_weights
    shift = -_BIAS_PER_SKEWNESS * skewness * dot(sample.counts, weights**3)
    shift /= dot(sample.counts, weights**2) ** 1.5
    if clusters is not None:
        shift *= min(rough_std_error(estimate) / std_error, 1) ** 3  # shared shocks dilute it
    with_bias = shift + matching_bias(estimate, clusters).value / std_error
    if abs(shift) < _LEAST_FROM_SKEW or with_bias * np.sign(shift) < _MATERIAL_WITH_SKEW:
        return []
    text = (
        f"The outcome has a long tail (a skewness of {skewness:.1f}) and some matches carry much "
        "weight, so the interval misses the effect more often than it should."
    )
    advice = "More neighbours would spread the weight, as in preset='recommended'."
    if (design.spec.n_neighbors or 4) >= 4:
        advice = "More neighbours would spread the weight; or analyse a less skewed outcome."
    return [Note("skewed outcome", text, AssumptionWarning, advice, disqualifies=True)]


def _skewness(values: Floats, counts: Floats, rows: Bools) -> float:
    values, counts = values[rows], counts[rows]
    if len(values) < 2 or not np.ptp(values):
        return 0.0
    shares = counts / counts.sum()
    values = (values - dot(shares, values)) / np.ptp(values)
    return float(dot(shares, values**3) / dot(shares, values**2) ** 1.5)


def _remedy(estimate: Estimate) -> str:
    adjustment = estimate.adjustment
    if adjustment is not None and not adjustment.covers(estimate.sample):
        return "To reduce it, give the model preset='recommended', and adjust for every covariate."
    if adjustment is not None and adjustment.regression.judges_own_bias:
        return "fit('sandwich') allows for it."
    return "To reduce it, give the model preset='recommended', or just bias_model='flexible'."


def allowance_notes(estimate: Estimate, std_error: float, allowance: float) -> list[Note]:
    """Say so if much of the standard error is an allowance for the regression's bias."""
    if not allowance > std_error / 3:
        return []
    text = (
        "The regression may not have removed all of the matching bias, so the standard error "
        f"includes an allowance of {allowance:.3g} for the rest."
    )
    sample = estimate.sample
    n_matches = sum_by(1 * sample.treated, sample.counts * (estimate.design.usage > 0)).max()
    if n_matches <= _MANY_MATCHES or allowance < _LARGE_ALLOWANCE * std_error:
        return [Note("allows for bias", text)]
    text += " In a sample this large, the bias may be several times that."
    advice = "Try covariates on which the outcome is smoother, or a bias_model of your own."
    return [Note("matching bias", text, AssumptionWarning, advice, disqualifies=True)]


def _event_notes(estimate: Estimate, clusters: Ints | None) -> list[Note]:
    """Warn of few events. Either value of a two-valued outcome may be the rare one."""
    sample, used = estimate.sample, estimate.design.unit_weights > 0
    shortages = []
    for arm, (result, has_it) in itertools.product(
        (False, True), estimate.outcome.possibly_rare.items()
    ):
        in_arm, noun = used & (sample.treated == arm), f"matched {ARM_NOUNS[arm]}"
        rows = in_arm & has_it
        if (number := sample.counts[rows].sum()) < _FEW_EVENTS:
            shortages.append((number, f"{result} for only {counted(number, noun)}", arm))
        elif clusters is not None:
            # Events that come in a few outbreaks are as few as those outbreaks.
            number, n_clusters = (len(np.unique(clusters[some])) for some in (rows, in_arm))
            if number < min(_FEW_EVENTS, n_clusters / 2):
                where = f"{noun}s in only {counted(number, 'cluster')}"
                shortages.append((number, f"{result} for {where}", arm))
    if not shortages:
        return []
    _, shortage, arm = min(shortages)
    text = f"There are too few events: {shortage}, so no interval here is reliable."
    advice = "A more common outcome would give more."
    if arm not in estimate.spec.focal_arms:
        advice = "More neighbours, or a more common outcome, would give more."
    return [Note("few events", text, SmallSampleWarning, advice, disqualifies=True)]
