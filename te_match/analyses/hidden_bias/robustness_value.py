"""Cinelli and Hazlett's (2020) robustness value, in a regression with the design's weights."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.hidden_bias import explained
from te_match.common.arrays import Floats, dot
from te_match.common.span import Span, standardise
from te_match.data.sample import Columns
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError
from te_match.matching.scores import terms_of
from te_match.results.fits import FitSet

# A residual variance of the treatment below this is rounding error.
_NO_VARIANCE = 1e-12
_BENCHMARKS_SHOWN = 3


class RobustnessValue(explained.Explained):
    """The share of residual variance that a hidden confounder must explain, as a float."""

    _benchmarks: pd.DataFrame

    @property
    def benchmarks(self) -> pd.DataFrame:
        """For each observed term, strongest first, what it would explain had it been hidden.

        ``treatment`` and ``outcome`` are its shares of their residual variances. ``both`` is the
        equal share of the two that causes the same bias: compare it with the robustness value.
        """
        return self._benchmarks.copy()


class _Residuals(NamedTuple):
    """What the observed terms leave unexplained in one frame, as standard deviations."""

    of_treatment: float
    of_outcome: float
    benchmarks: pd.DataFrame


class _LeastSquares(NamedTuple):
    span: Span
    # On the span's uncorrelated coordinates, so that their squares add up to the variance
    # explained.
    coefficients: Floats
    residual_variance: float


def robustness_value(fits: FitSet, alpha: float | None) -> RobustnessValue:
    """With s_d and s_y the residual deviations of treatment and outcome, f = |t| s_d / s_y.

    Both deviations and the benchmarks are averaged over any imputations.
    """
    to_remove = explained.distance_from_null(fits, alpha)
    of_treatment, of_outcome, tables = zip(
        *(_residuals(fit.estimate) for fit in fits.by_label[0]), strict=True
    )
    bias = to_remove * float(np.mean(of_treatment))
    deviation = float(np.mean(of_outcome))
    value = equal_share(bias / deviation) if deviation else float(bias > 0)
    benchmarks = pd.concat(tables).groupby(level=0, sort=False).mean()
    benchmarks = benchmarks.sort_values("both", ascending=False, kind="stable")
    strongest = benchmarks.head(_BENCHMARKS_SHOWN)
    rows = [
        ["Share of residual variance explained", "treatment", "outcome", "equivalent"],
        ["A hidden confounder would need", *[_percent(value)] * 3],
        *([f"Observed: {name}", *map(_percent, row)] for name, row in strongest.iterrows()),
    ]
    meaning = (
        f"To {explained.goal(fits, alpha)}, a hidden confounder must explain {_percent(value)} of "
        "the residual variance of both the treatment and the outcome (Cinelli and Hazlett 2020)."
    )
    sentences = [meaning if value else explained.nothing_to_lose(fits, alpha)]
    if len(strongest):
        sentences.append(
            "Each of the strongest observed terms is shown as if it had been left out. Its "
            "share of the treatment is approximated from its imbalance before matching, and "
            "the last column is the robustness value that it would just reach."
        )
    title = f"Robustness value for {explained.subject(fits, alpha)}: {value:.4f}"
    number = RobustnessValue.explaining(value, fits, title, rows, sentences)
    number._benchmarks = benchmarks
    return number


def _residuals(estimate: Estimate) -> _Residuals:
    terms = terms_of(estimate.sample) if estimate.adjustment is None else estimate.adjustment.terms
    weights = estimate.design.unit_weights * estimate.sample.counts
    rows = np.flatnonzero(weights)
    weights = weights[rows]
    treated = estimate.sample.treated[rows].astype(float)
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
    return _Residuals(
        math.sqrt(of_treatment.residual_variance),
        scale * math.sqrt(of_outcome.residual_variance),
        _benchmarks(estimate, terms, of_outcome),
    )


def equal_share(f: float) -> float:
    """(√(f⁴ + 4f²) - f²) / 2, in a form that keeps its digits when f is large."""
    return 2 * f / (f + math.hypot(f, 2))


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
        own_variance = _own_part(of_outcome.span.whitening[own + 1], of_outcome.coefficients)
        outcome = own_variance / ((own_variance + of_outcome.residual_variance) or 1)
        both = equal_share(math.sqrt(outcome * squared_gap / 4))
        shares[row] = squared_gap / (4 + squared_gap), outcome, both
    return pd.DataFrame(shares, pd.Index(names, name="term"), ["treatment", "outcome", "both"])


def _imbalance_before_matching(estimate: Estimate, terms: Columns) -> tuple[Span, Floats]:
    """The arms' difference in means, in coordinates that are uncorrelated within the arms."""
    design = estimate.design
    rows = np.flatnonzero(design.mass * ~design.geometry.trimmed)
    values = terms.values[rows]
    weights = design.mass[rows]
    treated = design.sample.treated[rows]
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


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"
