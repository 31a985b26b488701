"""Express a fit as arguments of R's ``Match``, which then scales and matches for itself."""

from typing import Any

import numpy as np

from te_match.arrays import Bools, Floats, Ints
from te_match.estimation.estimate import Estimate
from te_match.estimation.regression import Linear
from te_match.exceptions import NotApplicableError
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.matching.metrics import InverseVariance, Mahalanobis, PooledMahalanobis, WeightMatrix
from te_match.matching.pairing import turns
from te_match.matching.scores import PROPENSITY
from te_match.span import Standardised, standardise

# R always ties squared distances this close. Weights are scaled so that this is rounding error.
_R_TIE = 1e-10
_ROUNDING, _SCORE_ROUNDING = 1e-12, 1e-20
# R adds a ridge to any weight below its ``tolerance``; these keep both out of sight.
_TOLERANCE, _NO_WEIGHT = 1e-40, 1e-30


def match_arguments(estimate: Estimate, method: AbadieImbens) -> tuple[dict[str, Any], Ints]:
    """The arguments for an estimate on single units, and the order in which rows are sent."""
    sample, spec = estimate.sample, estimate.spec
    _refuse_what_r_lacks(estimate)
    order = np.arange(len(sample))
    if not spec.replace:
        # R serves units in row order.
        queue = turns(sample, spec, estimate.design.cells, estimate.design.geometry)
        order = np.r_[queue, np.setdiff1d(order, queue)]
    x, calipers, arguments = _metric_arguments(estimate)
    arguments |= {
        "Y": estimate.outcome.values[order] - estimate.level,
        "Tr": sample.treated[order],
        "X": x[order],
        "estimand": spec.estimand.replace("ATET", "ATT"),
        "M": spec.n_neighbors,
        "replace": spec.replace,
        "sample": method.conditional,
        "Var.calc": 0
        if method.homoskedastic or not spec.replace
        else method.variance_neighbors or DEFAULT_NEIGHBORS,
    }
    if np.isfinite(calipers).any():
        # R's calipers are in standard deviations with ddof 0.
        arguments["caliper"] = calipers * np.sqrt(len(sample) / (len(sample) - 1))
    if sample.strata is not None and sample.strata.any():
        arguments["exact"] = np.arange(x.shape[1]) == x.shape[1] - 1
    if estimate.adjustment is not None:
        terms = estimate.adjustment.terms.values
        arguments |= {"BiasAdjust": True, "Z": standardise(terms).span.design(terms[order])[:, 1:]}
    return arguments, order


def _refuse_what_r_lacks(estimate: Estimate) -> None:
    spec, design, adjustment = estimate.spec, estimate.design, estimate.adjustment
    lacking = {
        "bias_sample='all'": adjustment and not adjustment.on_matches,
        "bias model but the linear one": adjustment
        and not isinstance(adjustment.regression, Linear),
        "optimal matching (assignment='greedy' can be checked)": not spec.replace
        and spec.assignment == "optimal",
        "matching in rounds": spec.assignment == "rounds" and spec.n_neighbors != 1,
        "bias adjustment without replacement": not spec.replace and adjustment,
        "radius matching": spec.n_neighbors is None,
        "partial sets (min_neighbors)": spec.min_neighbors != spec.n_neighbors,
        "way to choose among ties as we do": spec.replace and not spec.keeps_ties,
        "trimming on a score that leaves the scales alone": design.geometry.trimmed.any(),
        "sampling weights; its weights= depend on their scale": estimate.sample.sampling_weights
        is not None,
        "way to keep units that lack the outcome": design.is_partial,
    }
    for feature, used in lacking.items():
        if used:
            raise NotApplicableError(f"R's Matching has no {feature}.")


def _metric_arguments(estimate: Estimate) -> tuple[Floats, Floats, dict[str, Any]]:
    """The columns of X, their calipers, and the arguments that weight them."""
    sample, spec, geometry = estimate.sample, estimate.spec, estimate.design.geometry
    scaled, metric = standardise(sample.covariates.values), spec.metric
    calipers = geometry.calipers
    kept = scaled.scale > 0
    if metric.score:
        kept &= np.isfinite(calipers)
    elif isinstance(metric, Mahalanobis):
        kept &= np.isin(np.arange(len(kept)), scaled.span.kept) | np.isfinite(calipers)
    # R's one-pass variance loses digits far from zero, and its tolerances are absolute.
    x, calipers = scaled.values[:, kept], calipers[kept]
    weights = _standardised_weights(estimate, scaled, kept)
    scores = [name for name in geometry.scores if name in (metric.score, *geometry.score_calipers)]
    for name in scores:
        column = geometry.scores[name].measured
        width = geometry.score_calipers.get(name, np.inf)
        # R measures the caliper in the column's own deviation, separated units included.
        width *= geometry.scales.scores[name] / column.std(ddof=1)
        x, calipers = np.column_stack([x, column]), np.r_[calipers, width]
        weights = np.pad(weights, (0, 1))
        weights[-1, -1] = 1 if name == metric.score else _NO_WEIGHT * (weights.max() or 1)
    has_strata = sample.strata is not None and sample.strata.any()
    if x.shape[1] > 1 and not has_strata and not scores:
        if isinstance(metric, InverseVariance):
            return x, calipers, {"Weight": 1, "distance.tolerance": spec.tie_tolerance}
        if type(metric) is Mahalanobis and kept.sum() == len(scaled.span.kept):
            # R's own Mahalanobis distance is ours times N / (N - 1).
            tolerance = spec.tie_tolerance * len(sample) / (len(sample) - 1)
            return x, calipers, {"Weight": 2, "distance.tolerance": tolerance}
    # Equal covariates give equal scores, and distinct propensity scores can be very close.
    rounding = _SCORE_ROUNDING if metric.score == PROPENSITY else _ROUNDING
    size = max(weights.max(initial=0), estimate.design.matches.pairs.distance.max() ** 2) or 1
    factor = _R_TIE / (rounding * size)
    weights = weights * factor
    if has_strata:
        x, calipers = np.column_stack([x, sample.strata]), np.r_[calipers, np.inf]  # type: ignore[list-item]
        weights = np.pad(weights, (0, 1))
        weights[-1, -1] = 1
    arguments = {"Weight": 3, "Weight.matrix": weights, "tolerance": _TOLERANCE}
    return x, calipers, arguments | {"distance.tolerance": spec.tie_tolerance * factor}


def _standardised_weights(estimate: Estimate, scaled: Standardised, kept: Bools) -> Floats:
    """The metric's matrix for the standardised covariates that R will see.

    It is worked out afresh, so that the check does not lean on the metric's own arithmetic.
    """
    sample, metric, x = estimate.sample, estimate.spec.metric, scaled.values[:, kept]
    if metric.score or isinstance(metric, InverseVariance) or not kept.any():
        return np.eye(kept.sum()) * (_NO_WEIGHT if metric.score else 1)
    if isinstance(metric, Mahalanobis):
        for rows in (sample.treated, ~sample.treated) * isinstance(metric, PooledMahalanobis):
            x[rows] -= x[rows].mean(axis=0)
        weights = np.linalg.pinv(np.atleast_2d(np.cov(x.T)), 1e-12, hermitian=True)
    else:
        matrix = metric.matrix if isinstance(metric, WeightMatrix) else np.eye(len(kept))
        deviations = sample.covariates.values.std(axis=0, ddof=1)
        weights = (matrix * np.outer(deviations, deviations))[np.ix_(kept, kept)]
    # R takes a Cholesky factor, so a singular matrix needs a trace of ridge.
    return (weights + weights.T) / 2 + np.diag(
        4e-15 * np.diag(weights) + _NO_WEIGHT * weights.max()
    )
