"""Cinelli and Hazlett's (2020) robustness value, in a regression with the design's weights."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.hidden_bias import explained
from te_match.common.arrays import Floats, Ints, dot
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

        ``treatment`` is its partial R² with the treatment before matching, as in R's sensemakr, and
        ``outcome`` is that with the outcome among the matched units. ``both`` is about the
        robustness value of the bias that it would have left, so compare that column with the
        value. It allows for the arms' equal weight after matching, which gives a term a larger
        share of the treatment than it has between arms of unequal size.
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
            "An observed term's share of the treatment is its partial R-squared before matching. "
            "The last column is about the robustness value that it would reach had it been left "
            "out, once matching has given the arms equal weight, so compare that column."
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
    """Each observed term's partial R² with the treatment and the outcome, and their equal share.

    Matching has balanced the terms, so their shares of the treatment are taken before it. With the
    share p treated, an imbalance of δ within-arm deviations has R² / (1 - R²) = p (1 - p) δ². The
    robustness value is for the matched arms, where p is a half, so the equal share is rescaled.
    """
    names = list(dict.fromkeys(terms.terms))
    shares = np.zeros((len(names), 3))
    if names:
        rows = np.flatnonzero(estimate.design.mass)
        weights = estimate.design.mass[rows]
        treated = estimate.sample.treated[rows].astype(float)
        of_treatment = _regress(treated, terms.values[rows], weights)
        p = np.average(treated, weights=weights)
    for row, name in enumerate(names):
        own = np.flatnonzero([term == name for term in terms.terms])
        treatment = _partial_r2(of_treatment, own)
        outcome = _partial_r2(of_outcome, own + 1)
        odds = treatment / max(1 - treatment, _NO_VARIANCE) / (4 * p * (1 - p))
        shares[row] = treatment, outcome, equal_share(math.sqrt(outcome * odds))
    return pd.DataFrame(shares, pd.Index(names, name="term"), ["treatment", "outcome", "both"])


def _partial_r2(fit: _LeastSquares, columns: Ints) -> float:
    """The share that these columns explain of the variance that the others leave."""
    own_variance = _own_part(fit.span.whitening[columns], fit.coefficients)
    return own_variance / ((own_variance + fit.residual_variance) or 1)


def _own_part(whitening: Floats, coefficients: Floats) -> float:
    """How much the sum of squared coefficients falls without the columns of these rows."""
    if not whitening.any():
        return 0.0
    along = whitening.T @ np.linalg.lstsq(whitening.T, coefficients, rcond=None)[0]
    return float(along @ along)


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"
