"""Checks on an estimate that no method of inference can make up for.

Each takes an estimate, which may be that among some of the focal units, and the clusters.
"""

import itertools

import numpy as np

from te_match.common.arrays import Ints, dot, sum_by
from te_match.common.notes import Note, TextNote
from te_match.common.words import counted
from te_match.estimation.bias import Bias, matching_bias, missed_bias, unchecked_share
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference.tails import tail_notes
from te_match.matching.overlap import overlap_notes
from te_match.matching.specification import ARM_NOUNS

# A bias of this many standard errors takes a 95% interval's coverage to 93%.
MATERIAL_BIAS = 0.4
# The z score that a bias must pass. It is higher if the residuals show no clear trend, because the
# bias was then found by searching many curves.
_BEYOND_NOISE, _BEYOND_SEARCH = 1.75, 2.5
_FEW_EVENTS = 8
# The flexible regression gains no knots as the sample grows, so its bias does not shrink. With more
# matches than this in an arm, an allowance above this share of the standard error may be too small.
_MANY_MATCHES, _LARGE_ALLOWANCE = 1000, 0.55


def diagnose(
    estimate: Estimate, std_error: float, allowance: float, clusters: Ints | None, n_together: int
) -> list[Note]:
    """``allowance`` is the bias that the method's interval has already made room for.

    ``n_together`` counts the estimates that are checked in one go, as a panel's leads are.
    """
    notes = bias_notes(estimate, std_error, allowance, clusters)
    if not notes:
        notes += tail_notes(estimate, std_error, clusters, rough_std_error(estimate), n_together)
        notes += _unchecked_notes(estimate)
    notes += _range_notes(estimate)
    return [*notes, *overlap_notes(estimate.design, clusters), *_event_notes(estimate, clusters)]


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
    least = np.max([MATERIAL_BIAS * std_error, estimate.rounding * max(map(abs, slopes.values()))])
    bias = matching_bias(estimate, clusters, slopes)
    if _stands_out(bias, std_error, allowance, least):
        errors = abs(bias.value) / (std_error or np.inf)
        size = f"{errors:.1f} standard errors" if std_error else "more than any noise"
        text = (
            f"A regression suggests that inexact matches leave a bias of about {bias.value:.3g} in "
            f"{subject}, or {size}, so the interval may well miss the effect."
        )
        advice = _remedy(estimate)
    # The allowance is for what the regression knows that it has left, so it does not count here.
    elif _stands_out(bias := missed_bias(estimate, clusters, slopes), std_error, 0.0, least):
        text = (
            "Near and far neighbours differ in their residuals "
            f"(z = {abs(bias.value) / bias.noise:.1f}), so the outcome has a pattern that no "
            f"regression here follows. Inexact matches then leave {subject} too "
            f"{'high' if bias.value > 0 else 'low'}, and the interval may well miss the effect."
        )
        advice = (
            "If a rule or a threshold in the covariates affects both treatment and outcome, add it "
            "to the formula, as in I(x1 * x2 > 0)."
        )
    else:
        return []
    return [TextNote("matching bias", text, AssumptionWarning, advice, disqualifies=True)]


def _stands_out(bias: Bias, std_error: float, allowance: float, least: float) -> bool:
    """Whether the bias beyond the allowance exceeds both its own noise and ``least``."""
    # Chance imbalance is one part of the standard error, so it cannot be the larger of the two.
    noise = np.hypot(bias.noise, min(bias.chance, std_error))
    noise *= _BEYOND_NOISE if bias.is_expected else _BEYOND_SEARCH
    return bool(np.sqrt(max(bias.value**2 - allowance**2, 0)) > np.max([noise, least]))


def _unchecked_notes(estimate: Estimate) -> list[Note]:
    if unchecked_share(estimate) <= 0.5:
        return []
    text = (
        "The check of near against far neighbours did not run for most units, because all of "
        "their possible matches are equally far."
    )
    return [TextNote("", text)]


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
        return [TextNote("allows for bias", text)]
    text += " In a sample this large, the bias may be several times that."
    advice = "Try covariates on which the outcome is smoother, or a bias_model of your own."
    return [TextNote("matching bias", text, AssumptionWarning, advice, disqualifies=True)]


def _range_notes(estimate: Estimate) -> list[Note]:
    """A regression can take a risk or a rate to a value that none can have."""
    limits = estimate.outcome.limits
    if limits is None or estimate.adjustment is None:
        return []
    for arm, mean in estimate.arm_means.items():
        if not limits[0] - estimate.rounding <= mean <= limits[1] + estimate.rounding:
            text = (
                f"The bias adjustment takes the figure {'with' if arm else 'without'} treatment to "
                f"{mean:.3g}, which is impossible, so the estimate is an extrapolation."
            )
            advice = "Compare it with the estimate without bias adjustment."
            return [TextNote("impossible figure", text, AssumptionWarning, advice)]
    return []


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
    return [TextNote("few events", text, SmallSampleWarning, advice, disqualifies=True)]
