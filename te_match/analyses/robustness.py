"""How strong a hidden confounder must be to explain a finding away, for any design.

The robustness value is that of Cinelli and Hazlett (2020), in a regression with the design's
weights. The E-value is that of VanderWeele and Ding (2017).
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.contrasts import contrasts
from te_match.common.arrays import Floats, dot
from te_match.common.checks import check_fraction
from te_match.common.notes import quietly
from te_match.common.span import Span, standardise
from te_match.data.outcome import LOG_HAZARD_RATIO, SURVIVAL, Outcome
from te_match.data.sample import Columns
from te_match.estimation.estimate import Estimate, estimate_effect
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Findings, apply_method
from te_match.matching.balance import moments
from te_match.matching.scores import terms_of

# VanderWeele and Ding's rule: a standardised difference d is like a risk ratio of exp(0.91 d).
LOG_RATIO_PER_DEVIATION = 0.91
# They call an event rare, so that a hazard ratio is a risk ratio, if under this share have it.
_RARE_EVENT = 0.15
# A residual variance of the treatment below this is rounding error.
_NO_VARIANCE = 1e-12


class Robustness(NamedTuple):
    value: float
    # For each observed term, strongest first: the shares of the treatment's and the outcome's
    # residual variance that it explains, and the equal share of both that gives the same bias.
    benchmarks: pd.DataFrame


class RiskRatio(NamedTuple):
    """A finding as a risk ratio, which is all that an E-value needs."""

    estimate: float
    # The estimate, or the limit of its interval that is nearer to 1; 1 if the interval holds 1.
    judged: float
    # The rule that converted the finding, in words; empty if it was a risk ratio already.
    approximation: str = ""


class _LeastSquares(NamedTuple):
    span: Span
    # On the span's uncorrelated coordinates, so that their squares add up to the variance
    # explained.
    coefficients: Floats
    residual_variance: float


def robustness(estimate: Estimate, found: Findings, alpha: float | None) -> Robustness:
    """With s_d and s_y the residual deviations of treatment and outcome, f = |t| s_d / s_y."""
    to_remove = _distance_from_null(estimate, found, alpha)
    terms = terms_of(estimate.sample) if estimate.adjustment is None else estimate.adjustment.terms
    weights = estimate.design.unit_weights * estimate.sample.counts
    rows = np.flatnonzero(weights)
    weights, treated = weights[rows], estimate.sample.treated[rows].astype(float)
    # A constant column keeps a design without covariates from being a special case.
    of_treatment = _regress(treated, np.c_[terms.values[rows], np.ones(len(rows))], weights)
    if of_treatment.residual_variance < _NO_VARIANCE:
        raise NotApplicableError(
            "Among the matched units the terms determine the treatment, so no variation is left "
            "for a confounder to explain. Use fewer terms or more neighbours."
        )
    outcome = estimate.outcome.values[rows] - estimate.level
    scale = np.abs(outcome).max() or 1.0  # squares of very large or small values would fail
    of_outcome = _regress(outcome / scale, np.c_[treated, terms.values[rows]], weights)
    bias = to_remove / scale * math.sqrt(of_treatment.residual_variance)
    deviation = math.sqrt(of_outcome.residual_variance)
    value = equal_share(bias / deviation) if deviation else float(bias > 0)
    return Robustness(value, _benchmarks(estimate, terms, of_outcome))


def equal_share(f: float) -> float:
    """(√(f⁴ + 4f²) - f²) / 2, in a form that keeps its digits when f is large."""
    return 2 * f / (f + math.hypot(f, 2))


def e_value(ratio: float) -> float:
    """r + √(r (r - 1)), with r the risk ratio or its inverse, whichever is above 1."""
    larger = max(ratio, 1 / ratio) if ratio else math.inf
    return larger + math.sqrt(larger * (larger - 1))


def risk_ratio(estimate: Estimate, found: Findings, alpha: float | None) -> RiskRatio:
    """The finding on the scale of the E-value, by the rule that suits its kind of outcome."""
    outcome = estimate.outcome
    if outcome.kind in (SURVIVAL, LOG_HAZARD_RATIO):
        return _ratio_from_survival(estimate, found, alpha)
    if outcome.statistic is not None:
        raise NotApplicableError(
            f"The E-value needs a risk ratio, and {outcome.statistic} gives none. "
            "Use robustness_value()."
        )
    if outcome.two_values is not None:
        events = (outcome.values == outcome.two_values[1]).astype(float)
        return _ratio_of_risks(estimate, found, alpha, events)
    return _ratio_from_difference(estimate, found, alpha)


def _require_no_effect_as_null(found: Findings) -> None:
    if found.null:
        raise NotApplicableError(
            f"The E-value of a risk ratio is for no effect, but this fit has null={found.null:g}. "
            "Fit again without it."
        )


def _ratio_from_survival(estimate: Estimate, found: Findings, alpha: float | None) -> RiskRatio:
    """The ratio of the risks of the event by a time, or else the hazard ratio converted."""
    outcome = estimate.outcome
    if outcome.kind == SURVIVAL:
        return _ratio_of_risks(estimate, found, alpha, None)
    _require_no_effect_as_null(found)
    logs = [
        estimate.value,
        math.copysign(_distance_from_null(estimate, found, alpha), estimate.value),
    ]
    weights = estimate.design.unit_weights * estimate.sample.counts
    assert outcome.events is not None
    rule = f"from a hazard ratio h of {math.exp(estimate.value):.3g}"
    if weights[outcome.events].sum() < _RARE_EVENT * weights.sum():
        return RiskRatio(
            math.exp(logs[0]), math.exp(logs[1]), f"{rule}: h itself, since the event is rare"
        )
    roots = np.exp(np.array(logs) / 2)
    ratio, limit = ((1 - 0.5**roots) / (1 - 0.5 ** (1 / roots))).tolist()
    return RiskRatio(ratio, limit, f"{rule}: (1 - 0.5^sqrt(h)) / (1 - 0.5^sqrt(1/h))")


def _ratio_of_risks(
    estimate: Estimate, found: Findings, alpha: float | None, events: Floats | None
) -> RiskRatio:
    """``events`` is a 0/1 outcome; None if the estimate's own means are chances of survival."""
    _require_no_effect_as_null(found)
    if events is not None and not np.array_equal(events, estimate.outcome.values):
        recoded = Outcome(estimate.outcome.name, events)
        estimate = estimate_effect(estimate.design, recoded, estimate.adjustment)
        found = found if alpha is None else apply_method(found.method, estimate)
    risks = {arm: 1 - m if events is None else m for arm, m in estimate.arm_means.items()}
    if min(risks.values()) <= estimate.rounding:
        raise NotApplicableError(
            f"The E-value needs a risk ratio, but the risks are {risks[True]:.3g} and "
            f"{risks[False]:.3g}. Use robustness_value()."
        )
    ratio = risks[True] / risks[False]
    if alpha is None:
        return RiskRatio(ratio, ratio)
    check_fraction("alpha", alpha)
    name = "risk_ratio" if events is None else "ratio"
    try:
        with quietly():  # a doubt about the odds ratio does not concern the E-value
            row = contrasts(estimate, found, alpha).loc[name].to_dict()
    except NotApplicableError as refusal:
        raise NotApplicableError(
            f"With alpha, the E-value needs the risk ratio's interval from contrasts(). {refusal}"
        ) from None
    return RiskRatio(ratio, _nearest_to(1.0, row["ci_lower"], row["ci_upper"]))


def _ratio_from_difference(estimate: Estimate, found: Findings, alpha: float | None) -> RiskRatio:
    """Cohen's d, over the root of the matched arms' mean variance, as a risk ratio."""
    sample, centred = estimate.sample, estimate.outcome.values - estimate.level
    weights, scale = estimate.design.unit_weights * sample.counts, np.abs(centred).max()
    variances = [moments(centred / scale, weights * (sample.treated == arm))[1] for arm in (0, 1)]
    if not (deviation := scale * math.sqrt(np.mean(variances))):
        raise NotApplicableError(
            "The E-value needs the outcome's standard deviation, which is 0 in both matched arms."
        )
    difference = (estimate.value - found.null) / deviation
    judged = math.copysign(_distance_from_null(estimate, found, alpha), difference) / deviation
    with np.errstate(over="ignore"):
        ratio, limit = np.exp(LOG_RATIO_PER_DEVIATION * np.array([difference, judged])).tolist()
    rule = f"exp({LOG_RATIO_PER_DEVIATION} d), from a standardised difference d of {difference:.3g}"
    return RiskRatio(ratio, limit, rule)


def _distance_from_null(estimate: Estimate, found: Findings, alpha: float | None) -> float:
    """The bias that would bring the estimate or, with ``alpha``, its interval to the null."""
    if alpha is None:
        return abs(estimate.value - found.null)
    return abs(_nearest_to(found.null, *found.interval(alpha)) - found.null)


def _nearest_to(null: float, lower: float, upper: float) -> float:
    if math.isnan(lower) or math.isnan(upper):
        raise NotApplicableError(
            "This fit has no interval, so it has no significance to lose. Leave out alpha."
        )
    return float(min(max(null, lower), upper))


def _regress(target: Floats, columns: Floats, weights: Floats) -> _LeastSquares:
    weights = weights / weights.mean()
    span = standardise(columns, weights).span
    design = span.design(columns)
    squares = np.einsum("ij,ij,i->j", design, design, weights)
    slopes = (weights * target) @ design / squares
    residuals = target - design @ slopes
    coefficients = (slopes * np.sqrt(squares / len(weights)))[1:]
    return _LeastSquares(span, coefficients, dot(weights, residuals**2) / len(weights))


def _benchmarks(estimate: Estimate, terms: Columns, of_outcome: _LeastSquares) -> pd.DataFrame:
    """Each observed term's strength, had it been the hidden confounder.

    Matching has balanced the terms, so among the matches they explain none of the treatment.
    Left out, a term would keep the part of its imbalance that the others do not account for.
    If that is δ within-arm deviations, it explains δ² / (4 + δ²) between arms of equal weight.
    """
    names = list(dict.fromkeys(terms.terms))
    shares = np.zeros((len(names), 3))
    if names:
        span, imbalance = _imbalance_before_matching(estimate, terms)
    for row, name in enumerate(names):
        own = np.flatnonzero([term == name for term in terms.terms])
        squared_gap = _own_part(span.whitening[own], imbalance)
        explained = _own_part(of_outcome.span.whitening[own + 1], of_outcome.coefficients)
        outcome = explained / ((explained + of_outcome.residual_variance) or 1)
        both = equal_share(math.sqrt(outcome * squared_gap / 4))
        shares[row] = squared_gap / (4 + squared_gap), outcome, both
    table = pd.DataFrame(shares, pd.Index(names, name="term"), ["treatment", "outcome", "both"])
    return table.sort_values("both", ascending=False, kind="stable")


def _imbalance_before_matching(estimate: Estimate, terms: Columns) -> tuple[Span, Floats]:
    """The arms' difference in means, in coordinates that are uncorrelated within the arms."""
    design = estimate.design
    rows = np.flatnonzero(design.mass * ~design.geometry.trimmed)
    values, weights, treated = terms.values[rows], design.mass[rows], design.sample.treated[rows]
    means = []
    for arm in (treated, ~treated):
        weights[arm] *= len(rows) / 2 / weights[arm].sum()
        first = values[arm][0]  # taken off first, so that a constant leaves exactly 0
        values[arm] -= first
        mean = np.average(values[arm], axis=0, weights=weights[arm])
        values[arm] -= mean
        means.append(first + mean)
    span = standardise(values, weights).span
    return span, (means[0] - means[1]) @ span.slopes


def _own_part(whitening: Floats, coefficients: Floats) -> float:
    """How much the sum of squared coefficients falls without the columns of these rows."""
    if not whitening.any():
        return 0.0
    along = whitening.T @ np.linalg.lstsq(whitening.T, coefficients, rcond=None)[0]
    return float(along @ along)
