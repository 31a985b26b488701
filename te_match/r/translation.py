"""Express a fit as arguments of R's ``Match``, which then scales and matches for itself."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.span import standardise
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.matching.design import MatchedDesign
from te_match.matching.metrics import (
    Genetic,
    InverseVariance,
    Mahalanobis,
    PooledMahalanobis,
    WeightMatrix,
)
from te_match.matching.pairing import split_by_group, tickets, ties_were_broken, turns
from te_match.matching.scores import PROPENSITY
from te_match.matching.search.reservoir import CALIPER_EDGE

# R always ties squared distances this close. Weights are scaled so that this is rounding error.
_R_TIE = 1e-10
_ROUNDING = 1e-12
_LEAST_ROUNDING = 1e-20
# What each place in the lottery adds to a squared distance: just more than rounding error.
_TICKET = 2e-14
# R adds a ridge to any weight below its ``tolerance``; these keep both out of sight.
_TOLERANCE = 1e-40
_NO_WEIGHT = 1e-30
# R gives up the Mahalanobis metric when the correlations have an eigenvalue near this.
_NEARLY_SINGULAR = 1e-6
_EVERYONE_TIES = 1e100


class _Block(NamedTuple):
    """Columns of X, with their weight matrix and calipers in the columns' own units."""

    x: Floats
    weights: Floats
    calipers: Floats


def match_arguments(estimate: Estimate, method: AbadieImbens) -> tuple[dict[str, Any], Ints]:
    """The arguments for an estimate on single units, and the rows that are sent, in order."""
    sample = estimate.sample
    spec = estimate.spec
    design = estimate.design
    if lacking := what_r_lacks(design):
        raise NotApplicableError(lacking)
    rows = np.arange(len(sample))
    if not spec.replace:
        # R serves units in row order.
        queue = turns(sample, spec, split_by_group(sample, design.cells), design.geometry)
        rows = np.r_[queue, np.setdiff1d(rows, queue)]
    rows = rows[~design.geometry.trimmed[rows]]
    arguments = _metric_arguments(design, rows) | {
        "Y": estimate.outcome.values[rows] - estimate.level,
        "Tr": sample.treated[rows],
        "estimand": spec.estimand.replace("ATET", "ATT"),
        "M": spec.n_neighbors or spec.min_neighbors,
        "replace": spec.replace,
        "sample": method.conditional,
        "Var.calc": 0
        if method.homoskedastic or not spec.replace
        else method.variance_neighbors or DEFAULT_NEIGHBORS,
    }
    if sample.forbidden is not None and len(forbidden := _forbidden_pairs(sample, rows)):
        arguments["restrict"] = forbidden
    if spec.n_neighbors is None:
        arguments["distance.tolerance"] = _EVERYONE_TIES
    if estimate.adjustment is not None and r_has_regression(estimate):
        terms = estimate.adjustment.terms.values[rows]
        z = standardise(terms).span.design(terms)[:, 1:]
        arguments |= {"BiasAdjust": True, "Z": z} if z.size else {}
    return arguments, rows


def r_has_regression(estimate: Estimate) -> bool:
    """Whether ``Match`` can fit the bias regression, if there is one.

    A panel's takes out each period's shock, and a statistic may adjust its pseudo-outcomes further.
    """
    adjustment = estimate.adjustment
    return adjustment is None or (
        adjustment.regression.is_least_squares
        and adjustment.on_matches
        and estimate.spec.replace
        and estimate.sample.periods is None
        and estimate.outcome.statistic is None
    )


def handed_for_matching(design: MatchedDesign, arguments: Mapping[str, Any]) -> list[str]:
    """In words, whatever R matches on that is our own work."""
    spec = design.spec
    is_weighted = not (spec.metric.score or spec.takes_whole_strata) and arguments["Weight"] == 3
    is_fitted = {PROPENSITY: design.sample.given_score is None}
    ours = {f"our {name} score": is_fitted.get(name, True) for name in design.geometry.scores} | {
        "our metric's weight matrix": is_weighted and design.sample.covariates.names,
        "our bins": spec.coarsening is not None,
        "our order of turns": not spec.replace,
        "our order among ties": ties_were_broken(design),
    }
    return [words for words, is_used in ours.items() if is_used]


def _forbidden_pairs(sample: Sample, rows: Ints) -> Floats:
    """R's ``restrict``: two rows, counted from 1, and -1 to keep them apart."""
    assert sample.forbidden is not None
    units = pd.DataFrame({"group": sample.forbidden.codes[rows], "row": np.arange(len(rows)) + 1})
    treated = sample.treated[rows]
    pairs = units[treated].merge(units[~treated], on="group")
    return np.column_stack([pairs["row_x"], pairs["row_y"], np.full(len(pairs), -1.0)])


def what_r_lacks(design: MatchedDesign) -> str:
    """Why R cannot find these matches; empty if it can."""
    spec = design.spec
    matches = design.matches
    set_sizes = matches.links.sum_at_sources(matches.count)[matches.focal]
    lacking = {
        "full matching": spec.is_full,
        "kernel but the uniform one": spec.kernel and spec.kernel.degree != 0,
        "optimal matching (assignment='greedy' can be checked)": not spec.replace
        and spec.assignment == "optimal",
        "matching in rounds (assignment='greedy' can be checked)": spec.assignment == "rounds"
        and spec.n_neighbors != 1,
        "partial sets: it drops the units that min_neighbors keeps": set_sizes.min()
        < (spec.n_neighbors or 1),
        "sampling weights; its weights= depend on their scale": design.sample.sampling_weights
        is not None,
        "way to keep units that lack the outcome": design.is_partial,
    }
    for feature, used in lacking.items():
        if used:
            return f"R's Matching has no {feature}."
    if spec.tie_tolerance and ties_were_broken(design):
        return "R's Matching has no rule for choosing among units that tie only by tie_tolerance."
    return ""


def _metric_arguments(design: MatchedDesign, rows: Ints) -> dict[str, Any]:
    """X, its calipers, and the arguments that weight it."""
    sample = design.sample
    spec = design.spec
    covariates, treated = _rows_behind_metric(design)
    blocks = _covariate_blocks(design, covariates, treated)
    blocks = [block._replace(x=block.x[: len(sample)]) for block in blocks] + _score_blocks(design)
    if sample.strata is not None and sample.strata.any():
        # Not R's exact=, which merges values that are within distance.tolerance.
        blocks.append(_column(sample.strata, caliper=0.5))
    largest = max(block.weights.max(initial=0) for block in blocks)
    size = max(largest, design.matches.pairs.distance.max() ** 2) or 1
    rounding = _rounding(design)
    if ties_were_broken(design):  # R would keep all ties, or draw its own lots
        blocks += _ticket_blocks(design, _TICKET * size)
        rounding = _LEAST_ROUNDING

    x, weights, calipers = _restandardised(blocks, rows)
    arguments: dict[str, Any] = {"X": x}
    if np.isfinite(calipers).any():
        # R's calipers are in standard deviations with ddof 0.
        arguments["caliper"] = calipers * np.sqrt(len(rows) / (len(rows) - 1))
    if len(blocks) == 1 and x.shape[1] > 1 and len(rows) == len(covariates):
        if type(spec.metric) is InverseVariance:
            return arguments | {"Weight": 1, "distance.tolerance": spec.tie_tolerance}
        if type(spec.metric) is Mahalanobis:
            # R's own Mahalanobis distance is ours times N / (N - 1).
            tolerance = spec.tie_tolerance * len(rows) / (len(rows) - 1)
            return arguments | {"Weight": 2, "distance.tolerance": tolerance}
    factor = _R_TIE / (rounding * size)
    # R takes a Cholesky factor, so a singular matrix needs a trace of ridge.
    weights = (weights + weights.T) / 2 + np.diag(4e-15 * np.diag(weights) + _NO_WEIGHT * size)
    return arguments | {
        "Weight": 3,
        "Weight.matrix": weights * factor,
        "tolerance": _TOLERANCE,
        "distance.tolerance": spec.tie_tolerance * factor,
    }


def _rounding(design: MatchedDesign) -> float:
    """Distinct propensity scores can be very close, and R must still tell them apart."""
    if design.spec.metric.score != PROPENSITY:
        return _ROUNDING
    gaps = np.diff(np.sort(design.cells.points.coordinates[:, 0]))
    closest = gaps.min(where=gaps > design.cells.points.slack.max(), initial=1)
    return float(np.clip(closest**2 / 100, _LEAST_ROUNDING, _ROUNDING))


def _rows_behind_metric(design: MatchedDesign) -> tuple[Floats, Bools]:
    """The covariates and arms of the sample's units, and then of any that were set aside."""
    samples = [design.sample]
    if design.set_aside is not None:
        samples.append(design.set_aside.take(design.set_aside.unit_rows()))
    covariates = np.vstack([sample.covariates.values for sample in samples])
    return covariates, np.concatenate([sample.treated for sample in samples])


def _covariate_blocks(design: MatchedDesign, covariates: Floats, treated: Bools) -> list[_Block]:
    """The metric is worked out afresh, so that the check does not lean on its own arithmetic."""
    metric = design.spec.metric
    calipers = design.geometry.calipers
    # R's one-pass variance loses digits far from zero, and its tolerances are absolute.
    scaled = standardise(covariates)
    varies = scaled.scale > 0
    bounded = varies & np.isfinite(calipers)
    only_bounds = _Block(
        scaled.values[:, bounded], np.diag(np.zeros(bounded.sum())), calipers[bounded]
    )
    if metric.score or design.spec.takes_whole_strata or not varies.any():
        return [only_bounds]
    if not isinstance(metric, Mahalanobis):
        weights = np.eye(len(varies))
        if isinstance(metric, Genetic) and metric.weights is not None:
            weights = np.diag(metric.weights)
        elif not isinstance(metric, InverseVariance):
            matrix = metric.matrix if isinstance(metric, WeightMatrix) else weights
            deviations = covariates.std(axis=0, ddof=1)
            weights = matrix * np.outer(deviations, deviations)
        return [_Block(scaled.values[:, varies], weights[np.ix_(varies, varies)], calipers[varies])]

    kept = list(scaled.span.kept)
    x = scaled.values[:, kept]
    centred = x - x.mean(axis=0)
    for arm in (treated, ~treated) * isinstance(metric, PooledMahalanobis):
        centred[arm] -= centred[arm].mean(axis=0)
    root = np.linalg.qr(centred, mode="r") / np.sqrt(len(x) - 1)
    inverse = np.linalg.inv(root)
    if linalg.svdvals(root).min() ** 2 > _NEARLY_SINGULAR and bounded[kept].sum() == bounded.sum():
        return [_Block(x, inverse @ inverse.T, calipers[kept])]
    # Summed column by column, so that equal rows stay equal to the last bit.
    whitened = sum(np.outer(column, row) for column, row in zip(x.T, inverse, strict=True))
    return [_Block(np.array(whitened), np.eye(len(kept)), np.full(len(kept), np.inf)), only_bounds]


def _score_blocks(design: MatchedDesign) -> list[_Block]:
    geometry = design.geometry
    own = design.spec.metric.score
    return [
        _column(
            score.measured / (geometry.scales.scores[name] or np.inf),
            weight=name == own,
            caliper=geometry.score_calipers.get(name, np.inf),
        )
        for name, score in geometry.scores.items()
        if name == own or name in geometry.score_calipers
    ]


def _ticket_blocks(design: MatchedDesign, step: float) -> list[_Block]:
    """Columns that add ``step`` times a unit's ticket to its squared distances."""
    places = tickets(design.sample, design.spec)
    treated = design.sample.treated
    if _rounding(design) < _ROUNDING:
        # Among close scores only equal ones tie, and small ranks disturb the others least.
        score = design.cells.points.coordinates[design.cells.of_row, 0]
        places = pd.Series(places).groupby([score, treated]).rank().to_numpy() - 1
    return [_column(np.sqrt(places) * (treated == arm), step) for arm in design.spec.reservoir_arms]


def _column(values: np.ndarray, weight: float = 0, caliper: float = np.inf) -> _Block:
    return _Block(values[:, None].astype(float), np.full((1, 1), float(weight)), np.r_[caliper])


def _restandardised(blocks: list[_Block], rows: Ints) -> _Block:
    """The same distances and calipers in the deviations of these rows, as R will take them."""
    x = np.hstack([block.x for block in blocks])[rows]
    varies = np.ptp(x, axis=0) > 0
    if not varies.any():
        # R needs a column that varies. One without weight leaves everyone tied.
        return _restandardised([_column(np.arange(len(blocks[0].x)))], rows)
    x = x[:, varies] - x[:, varies].mean(axis=0)
    deviations = x.std(axis=0, ddof=1)
    weights = linalg.block_diag(*(block.weights for block in blocks if block.x.size))
    calipers = np.concatenate([block.calipers for block in blocks])
    return _Block(
        x / deviations,
        weights[np.ix_(varies, varies)] * np.outer(deviations, deviations),
        # Both keep a pair at the caliper's very edge, but R allows nothing for rounding.
        calipers[varies] / deviations * CALIPER_EDGE,
    )
