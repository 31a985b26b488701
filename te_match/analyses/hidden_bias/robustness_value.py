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
        """How strong a confounder each observed term would be, as a yardstick for a hidden one.

        The frame has a row for each term, strongest first, and three columns of shares from 0 to 1.
        ``treatment`` is the term's partial R² with the treatment before matching, as in R's
        sensemakr. ``outcome`` is its partial R² with the outcome among the matched units.

        ``both`` is the column to compare with the robustness value. It is approximately the one
        share of both variances that would cause as much bias as leaving the term out. If ``both``
        exceeds the robustness value, a hidden confounder as strong as that term could remove the
        finding. In computing ``both``, the share of the treatment is rescaled to arms of equal
        weight, as matching makes them. That raises the share if the arms differed in size.
        """
        return self._benchmarks.copy()


class _Unexplained(NamedTuple):
    """What the observed terms leave unexplained in one imputation, and their benchmarks."""

    # The residual standard deviations.
    of_treatment: float
    of_outcome: float
    benchmarks: pd.DataFrame


class _LeastSquares(NamedTuple):
    """A weighted least-squares fit, in uncorrelated coordinates for its columns."""

    span: Span
    # On the span's uncorrelated coordinates, so that their squares add up to the variance
    # explained.
    coefficients: Floats
    residual_variance: float


def robustness_value(fits: FitSet, alpha: float | None) -> RobustnessValue:
    """The share of residual variance that a hidden confounder must explain to remove the finding.

    This is Cinelli and Hazlett's robustness value: the confounder is taken to explain the same
    share of the treatment as of the outcome. That share follows from the partial Cohen's f = b s_d
    / s_y. Here b is the bias that brings the estimate (with ``alpha``, its interval) to the null,
    and s_d and s_y are the residual standard deviations of treatment and outcome, given the
    observed terms. The two standard deviations are averaged over any imputations. So are the
    benchmarks: the shares that each observed term explains, which are shown for comparison.
    """
    if fits.first.fits[0].estimate.sample.spells is not None:
        raise NotApplicableError(
            "The robustness value needs the share of the treatment that the covariates explain, "
            "which in a cohort differs by date. Use e_value()."
        )
    bias = explained.distance_from_null(fits, alpha)
    [imputations] = fits.by_label  # the result has one estimate, with a fit for each imputation
    treatment_deviations, outcome_deviations, tables = zip(
        *(_unexplained(fit.estimate) for fit in imputations), strict=True
    )
    scaled_bias = bias * float(np.mean(treatment_deviations))
    deviation = float(np.mean(outcome_deviations))
    # As the outcome's residuals vanish, the share tends to 1 for any bias but 0.
    value = equal_share(scaled_bias / deviation) if deviation else float(scaled_bias > 0)
    benchmarks = pd.concat(tables).groupby(level=0, sort=False).mean()
    # The column "both" is the robustness value of the bias that leaving the term out would cause.
    benchmarks = benchmarks.sort_values("both", ascending=False, kind="stable")
    return _with_explanation(value, benchmarks, fits, alpha)


def _with_explanation(
    value: float, benchmarks: pd.DataFrame, fits: FitSet, alpha: float | None
) -> RobustnessValue:
    """The robustness ``value`` of these fits, as a float that prints with a table and its meaning.

    ``benchmarks`` has a row for each observed term, strongest first, with the shares of variance
    that it explains. The table shows the first few beneath what a hidden confounder would need.
    With ``alpha`` the value is for the interval, and otherwise for the estimate.
    """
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


def _unexplained(estimate: Estimate) -> _Unexplained:
    """The residual standard deviations of treatment and outcome, and the terms' benchmarks.

    The standard deviations come from least squares among the matched units, with the matching
    weights: the treatment on the observed terms, and the outcome on the treatment and those terms.
    The terms are those of the bias regression if there is one, and else the covariates. A term's
    benchmarks are its partial R² with the treatment and with the outcome, to compare with the
    robustness value. It is an error if the terms leave none of the treatment unexplained.
    """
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
    outcome = estimate.outcome.values[rows] - estimate.level  # less a typical value
    scale = np.abs(outcome).max() or 1.0  # squares of very large or small values would fail
    of_outcome = _regress(outcome / scale, np.c_[treated, terms.values[rows]], weights)
    return _Unexplained(
        math.sqrt(of_treatment.residual_variance),
        scale * math.sqrt(of_outcome.residual_variance),
        _benchmarks(estimate, terms, of_outcome),
    )


def equal_share(f: float) -> float:
    """The robustness value for a partial Cohen's f, which is (√(f⁴ + 4f²) - f²) / 2.

    It is written in a form that keeps its digits when f is large.
    """
    return 2 * f / (f + math.hypot(f, 2))


def _regress(target: Floats, columns: Floats, weights: Floats) -> _LeastSquares:
    """The weighted least-squares regression of ``target`` on the ``columns`` and a constant.

    The columns are first turned into coordinates that are uncorrelated under the weights, so each
    slope is that of a simple regression. The coefficients leave out the constant, and are scaled
    so that each one's square is the variance that its coordinate explains.
    """
    weights = weights / weights.mean()
    span = standardise(columns, weights).span
    design = span.design(columns)
    sums_of_squares = np.einsum("ij,ij,i->j", design, design, weights)
    slopes = (weights * target) @ design / sums_of_squares
    residuals = target - design @ slopes
    coefficients = (slopes * np.sqrt(sums_of_squares / len(weights)))[1:]
    return _LeastSquares(span, coefficients, dot(weights, residuals**2) / len(weights))


def _benchmarks(estimate: Estimate, terms: Columns, of_outcome: _LeastSquares) -> pd.DataFrame:
    """A table of each observed term's strength as a confounder, to set beside a robustness value.

    The columns "treatment" and "outcome" are the term's partial R² with those two variables. "both"
    is the one share of both variances that would give the same bias. ``of_outcome`` is the matched
    units' regression of the outcome on the treatment and then the ``terms``, where a term may have
    several columns.

    Matching has balanced the terms, so their shares of the treatment are measured before matching.
    With the share p treated, an imbalance of δ within-arm standard deviations has R² / (1 - R²) = p
    (1 - p) δ². The robustness value is for the matched arms, where p is a half, so for "both" that
    ratio is divided by 4 p (1 - p).
    """
    names = list(dict.fromkeys(terms.terms))
    shares = np.zeros((len(names), 3))
    if names:
        rows = np.flatnonzero(estimate.design.mass)
        weights = estimate.design.mass[rows]  # counts times sampling weights, before matching
        treated = estimate.sample.treated[rows].astype(float)
        of_treatment = _regress(treated, terms.values[rows], weights)
        p = np.average(treated, weights=weights)
    for row, name in enumerate(names):
        columns = np.flatnonzero([term == name for term in terms.terms])
        treatment_r2 = _partial_r2(of_treatment, columns)
        outcome_r2 = _partial_r2(of_outcome, columns + 1)  # the treatment is column 0
        r2_odds = treatment_r2 / max(1 - treatment_r2, _NO_VARIANCE) / (4 * p * (1 - p))
        shares[row] = treatment_r2, outcome_r2, equal_share(math.sqrt(outcome_r2 * r2_odds))
    return pd.DataFrame(shares, pd.Index(names, name="term"), ["treatment", "outcome", "both"])


def _partial_r2(fit: _LeastSquares, columns: Ints) -> float:
    """The share that these columns explain of the variance that the others leave."""
    added_variance = _variance_lost_without(fit.span.whitening[columns], fit.coefficients)
    return added_variance / ((added_variance + fit.residual_variance) or 1)


def _variance_lost_without(whitening: Floats, coefficients: Floats) -> float:
    """How much less variance a regression would explain without some of its columns.

    This gives a partial R² without fitting the regression again. The ``coefficients`` are on
    uncorrelated coordinates, so their squares sum to the variance explained. ``whitening`` has a
    row for each column to be left out, and that row times the coefficients is the column's slope.
    Setting those slopes to 0 takes away the coefficients' projection on the rows, so the variance
    lost is that projection's squared length.
    """
    if not whitening.any():
        return 0.0
    projection = whitening.T @ np.linalg.lstsq(whitening.T, coefficients, rcond=None)[0]
    return float(projection @ projection)


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"
