"""Checks on the estimate that no method of inference can make up for."""

import numpy as np

from te_match.common.arrays import Floats, dot
from te_match.common.notes import Note, counted
from te_match.estimation.bias import matching_bias
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.matching.overlap import overlap_notes
from te_match.matching.specification import ARM_NOUNS

# A bias of this many standard errors takes a 95% interval's coverage to 93%.
MATERIAL_BIAS = 0.4
# Multiples of its noise that a bias must pass: more if the residuals show no clear trend, because
# it was then found by searching many curves.
_BEYOND_NOISE, _BEYOND_SEARCH = 1.75, 2.5
_FEW_EVENTS = 8


def diagnose(estimate: Estimate, std_error: float, allowance: float) -> list[Note]:
    """``allowance`` is the bias that the method's interval has already made room for."""
    return [
        *_bias_notes(estimate, std_error, allowance),
        *overlap_notes(estimate.design),
        *_event_notes(estimate),
    ]


def rough_std_error(estimate: Estimate) -> float:
    """As if all outcomes had one variance, told from the effects. NaN for a single unit."""
    design, counts = estimate.design, estimate.sample.counts
    if design.n_focal < 2:
        return np.nan
    squares = dot(counts[design.focal_rows], (estimate.effects - estimate.value) ** 2)
    variance = squares / (design.n_focal - 1) / (1 + 1 / design.spec.min_neighbors)
    return float(np.sqrt(variance * dot(counts, design.unit_weights**2)) / design.n_focal)


def _bias_notes(estimate: Estimate, std_error: float, allowance: float) -> list[Note]:
    value, noise, chance, is_expected = matching_bias(estimate)
    # The standard error has chance imbalance in it, so that can be no larger.
    noise = np.hypot(noise, min(chance, std_error))
    noise *= _BEYOND_NOISE if is_expected else _BEYOND_SEARCH
    excess = np.sqrt(max(value**2 - allowance**2, 0))
    if not excess > np.max([MATERIAL_BIAS * std_error, noise, estimate.rounding]):
        return []
    size = f"{abs(value) / std_error:.1f} standard errors" if std_error else "more than any noise"
    text = (
        f"Inexact matches leave a bias of about {value:.3g} in the estimate, or {size}, so the "
        "interval may well miss the effect."
    )
    adjustment = estimate.adjustment
    advice = "Remove it with bias_model='flexible' on the model, then fit('auto')."
    if adjustment is not None and not adjustment.covers(estimate.sample):
        advice = "Remove it with bias_adjust=True, bias_model='flexible', then fit('auto')."
    elif adjustment is not None and adjustment.regression.judges_own_bias:
        advice = "fit('sandwich') allows for it."
    return [Note("matching bias", text, AssumptionWarning, advice, disqualifies=True)]


def _event_notes(estimate: Estimate) -> list[Note]:
    if not estimate.outcome.is_binary:
        return []
    sample, outcome = estimate.sample, estimate.outcome.values
    used: Floats = sample.counts * (estimate.design.unit_weights > 0)
    number, arm, value = min(
        (used[(sample.treated == arm) & (outcome == value)].sum(), arm, value)
        for arm in (False, True)
        for value in (1, 0)
    )
    if number >= _FEW_EVENTS:
        return []
    text = (
        f"There are too few events: the outcome is {value} for only "
        f"{counted(number, 'matched ' + ARM_NOUNS[arm])}, so no interval here is reliable."
    )
    advice = "More neighbours, or a commoner outcome, would give more."
    return [Note("few events", text, SmallSampleWarning, advice, disqualifies=True)]
