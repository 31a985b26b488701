"""Express a fit as arguments of R's ``Match``, which then scales and matches for itself."""

from typing import Any

import numpy as np

from te_match.arrays import Floats, Ints
from te_match.estimation import Estimate
from te_match.exceptions import NotApplicableError
from te_match.inference.analytic.abadie_imbens import AbadieImbens
from te_match.matching.metrics import weight_matrix
from te_match.matching.moments import standardise
from te_match.matching.pairing import greedy_turns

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
        turns = greedy_turns(sample, spec, estimate.cells)
        order = np.r_[turns, np.setdiff1d(order, turns)]
    x, calipers, arguments = _metric_arguments(estimate)
    arguments |= {
        "Y": sample.outcome[order],
        "Tr": sample.treated[order],
        "X": x[order],
        "estimand": spec.estimand.replace("ATET", "ATT"),
        "M": spec.n_neighbors,
        "replace": spec.replace,
        "sample": method.conditional,
        "Var.calc": 0 if method.homoskedastic or not spec.replace else method._neighbors,
    }
    if np.isfinite(calipers).any():
        # R's calipers are in standard deviations with ddof 0.
        arguments["caliper"] = calipers * np.sqrt(len(sample) / (len(sample) - 1))
    if sample.strata is not None and sample.strata.any():
        arguments["exact"] = np.arange(x.shape[1]) == x.shape[1] - 1
    if sample.bias_terms is not None:
        terms = standardise(sample.bias_terms)
        arguments |= {"BiasAdjust": True, "Z": terms.values[order][:, terms.independent_columns()]}
    return arguments, order


def _refuse_what_r_lacks(estimate: Estimate) -> None:
    spec = estimate.spec
    lacking = {
        "bias_sample='all'": spec.bias_sample == "all",
        "optimal matching (assignment='greedy' can be checked)": not spec.replace
        and spec.assignment == "optimal",
        "bias adjustment without replacement": not spec.replace and spec.bias_adjust,
    }
    for feature, used in lacking.items():
        if used:
            raise NotApplicableError(f"R's Matching has no {feature}.")


def _metric_arguments(estimate: Estimate) -> tuple[Floats, Floats, dict[str, Any]]:
    """The columns of X, their calipers, and the arguments that weight them."""
    sample, spec, geometry = estimate.sample, estimate.spec, estimate.geometry
    scaled = standardise(sample.covariates)
    calipers = geometry.calipers[:-1]
    kept = scaled.scale > 0
    if spec.uses_score:
        kept &= np.isfinite(calipers)
    elif spec.metric_name == "mahalanobis":
        kept &= np.isin(np.arange(len(kept)), scaled.independent_columns()) | np.isfinite(calipers)
    # R's one-pass variance loses digits far from zero, and its tolerances are absolute.
    x, calipers = scaled.values[:, kept], calipers[kept]
    weights = _standardised_weights(estimate, x, kept)
    if geometry.score is not None:
        x, calipers = (
            np.column_stack([x, geometry.score.values]),
            np.r_[calipers, geometry.calipers[-1]],
        )
        weights = np.diag(np.r_[np.full(kept.sum(), _NO_WEIGHT), 1])
    has_strata = sample.strata is not None and sample.strata.any()
    if x.shape[1] > 1 and not has_strata:
        if spec.metric_name == "inverse-variance":
            return x, calipers, {"Weight": 1, "distance.tolerance": spec.tie_tolerance}
        if spec.metric_name == "mahalanobis" and kept.sum() == len(scaled.independent_columns()):
            # R's own Mahalanobis distance is ours times N / (N - 1).
            tolerance = spec.tie_tolerance * len(sample) / (len(sample) - 1)
            return x, calipers, {"Weight": 2, "distance.tolerance": tolerance}
    # Equal covariates give equal scores, and distinct propensity scores can be very close.
    rounding = _SCORE_ROUNDING if spec.metric_name == "propensity" else _ROUNDING
    size = max(weights.max(initial=0), estimate.matches.pairs.distance.max() ** 2) or 1
    factor = _R_TIE / (rounding * size)
    weights = weights * factor
    if has_strata:
        x, calipers = np.column_stack([x, sample.strata]), np.r_[calipers, np.inf]  # type: ignore[list-item]
        weights = np.pad(weights, (0, 1))
        weights[-1, -1] = 1
    arguments = {"Weight": 3, "Weight.matrix": weights, "tolerance": _TOLERANCE}
    return x, calipers, arguments | {"distance.tolerance": spec.tie_tolerance * factor}


def _standardised_weights(estimate: Estimate, x: Floats, kept: np.ndarray) -> Floats:
    """The metric's matrix for the standardised columns that R will see."""
    spec, raw = estimate.spec, estimate.sample.covariates
    if spec.uses_score or spec.metric_name == "inverse-variance" or not kept.any():
        return np.eye(kept.sum())
    if spec.metric_name == "mahalanobis":
        weights = np.linalg.pinv(np.atleast_2d(np.corrcoef(x.T)), 1e-12, hermitian=True)
    else:
        matrix = np.eye(len(kept))
        if spec.metric_name == "matrix":
            matrix = weight_matrix(spec.metric, estimate.sample.description.covariates)
        deviations = raw.std(axis=0, ddof=1)
        weights = (matrix * np.outer(deviations, deviations))[np.ix_(kept, kept)]
    # R takes a Cholesky factor, so a singular matrix needs a trace of ridge.
    return (weights + weights.T) / 2 + np.diag(
        4e-15 * np.diag(weights) + _NO_WEIGHT * weights.max()
    )
