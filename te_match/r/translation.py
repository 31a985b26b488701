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
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.matching.design import MatchedDesign
from te_match.matching.metrics import (
    Genetic,
    InverseVariance,
    Mahalanobis,
    Metric,
    PooledMahalanobis,
    WeightMatrix,
)
from te_match.matching.pairing import (
    serving_order,
    split_by_group,
    tie_priorities,
    ties_were_broken,
)
from te_match.matching.scores import PROPENSITY
from te_match.matching.search.reservoir import CALIPER_EDGE

# R always ties squared distances this close. Weights are scaled so that this is rounding error.
_R_TIE = 1e-10
_ROUNDING = 1e-12
_LEAST_ROUNDING = 1e-20
# What each rank of priority in a tie adds to a squared distance: just more than rounding error.
_PRIORITY_STEP = 2e-14
# R adds a ridge to any weight below its ``tolerance``; these keep both out of sight.
_TOLERANCE = 1e-40
_NO_WEIGHT = 1e-30
# R gives up the Mahalanobis metric when the correlations have an eigenvalue near this.
_NEARLY_SINGULAR = 1e-6
_EVERYONE_TIES = 1e100


class _Block(NamedTuple):
    """Columns of R's matrix X, with their weight matrix and calipers in the columns' own units."""

    x: Floats
    weights: Floats
    calipers: Floats


def match_arguments(estimate: Estimate, method: AbadieImbens) -> tuple[dict[str, Any], Ints]:
    """The arguments with which R's ``Match`` repeats an estimate, and the rows that R is sent.

    ``estimate`` must have one unit in each row, and ``method`` is the variance that R is to
    compute. The rows are positions in the sample, in the order that R gets them. Trimmed rows are
    left out. A design that R cannot express raises `NotApplicableError`.
    """
    sample = estimate.sample
    spec = estimate.spec
    design = estimate.design
    rows = np.arange(len(sample))
    if not spec.replace:
        # Without replacement R lets units choose their matches in row order, so the rows are sent
        # in the order in which our units chose.
        queue = serving_order(sample, spec, split_by_group(sample, design.cells), design.geometry)
        rows = np.r_[queue, np.setdiff1d(rows, queue)]
    rows = rows[~design.geometry.trimmed[rows]]
    has_one_variance = method.homoskedastic or not spec.replace
    arguments = _metric_arguments(design, rows) | {
        "Y": estimate.outcome.values[rows] - estimate.level,
        "Tr": sample.treated[rows],
        "estimand": spec.estimand.replace("ATET", "ATT"),
        "M": spec.n_neighbors or spec.min_neighbors,
        "replace": spec.replace,
        "sample": method.conditional,
        # The neighbours that estimate each unit's variance; 0 asks for one variance for all.
        "Var.calc": 0 if has_one_variance else method.variance_neighbors or DEFAULT_NEIGHBORS,
    }
    if sample.forbidden is not None and len(forbidden := _forbidden_pairs(sample, rows)):
        arguments["restrict"] = forbidden
    if spec.n_neighbors is None:
        arguments["distance.tolerance"] = _EVERYONE_TIES
    if estimate.adjustment is not None and r_has_regression(estimate):
        terms = estimate.adjustment.terms.values[rows]
        # Linearly independent columns, without the intercept, which R adds.
        regressors = standardise(terms).span.design(terms)[:, 1:]
        if regressors.size:
            arguments |= {"BiasAdjust": True, "Z": regressors}
    return arguments, rows


def r_has_regression(estimate: Estimate) -> bool:
    """Whether R's ``Match`` can fit the estimate's bias regression; True if there is none.

    R fits only least squares on the matches, after matching with replacement. It cannot fit a
    panel's regression, which takes out each period's common shock. Nor can it fit that of a
    statistic other than a mean, such as a quantile, which may make further adjustments to its
    pseudo-outcomes (the values by row that stand in for the outcome).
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
    """A phrase for each input to R's matching that is our own work, and so goes unchecked.

    ``arguments`` are those for R's ``Match``, in which a Weight of 3 means a given weight matrix.
    """
    spec = design.spec
    is_weighted = not (spec.metric.score or spec.takes_whole_strata) and arguments["Weight"] == 3
    fitted_scores = [
        f"our {name} score"
        for name in design.geometry.scores
        if name != PROPENSITY or design.sample.given_score is None
    ]
    others = {
        "our metric's weight matrix": is_weighted and design.sample.covariates.names,
        "our bins": spec.coarsening is not None,
        "our order of turns": not spec.replace,
        "our order among ties": ties_were_broken(design),
    }
    return fitted_scores + [words for words, is_used in others.items() if is_used]


def _forbidden_pairs(sample: Sample, rows: Ints) -> Floats:
    """R's matrix ``restrict``, with a line for each treated and control unit that may not match.

    A line has their positions in ``rows``, counted from 1, and then -1, which keeps them apart.
    """
    assert sample.forbidden is not None
    units = pd.DataFrame({"group": sample.forbidden.codes[rows], "row": np.arange(len(rows)) + 1})
    treated = sample.treated[rows]
    pairs = units[treated].merge(units[~treated], on="group")
    return np.column_stack([pairs["row_x"], pairs["row_y"], np.full(len(pairs), -1.0)])


def what_r_lacks(design: MatchedDesign) -> str:
    """A sentence that says why R's Matching cannot find these matches; empty if it can."""
    spec = design.spec
    if spec.is_crude:
        return "A crude comparison has no matches for R's Matching to find."
    matches = design.matches
    set_sizes = matches.links.sum_at_sources(matches.count)[matches.focal]
    is_optimal = not spec.replace and spec.assignment == "optimal"
    has_rounds = spec.assignment == "rounds" and spec.n_neighbors != 1
    has_partial_sets = set_sizes.min() < (spec.n_neighbors or 1)
    is_weighted = design.sample.sampling_weights is not None
    lacking = {
        "matching at the date of treatment": design.sample.spells is not None,
        "way to drop matched units that lack the outcome": design.dropped is not None,
        "full matching": spec.is_full,
        "kernel but the uniform one": spec.kernel and spec.kernel.degree != 0,
        "optimal matching (assignment='greedy' can be checked)": is_optimal,
        "matching in rounds (assignment='greedy' can be checked)": has_rounds,
        "partial sets: it drops the units that min_neighbors keeps": has_partial_sets,
        "sampling weights; its weights= depend on their scale": is_weighted,
        "way to keep units that lack the outcome": design.is_partial,
    }
    for feature, used in lacking.items():
        if used:
            return f"R's Matching has no {feature}."
    if spec.tie_tolerance and ties_were_broken(design):
        return "R's Matching has no rule for choosing among units that tie only by tie_tolerance."
    return ""


def _metric_arguments(design: MatchedDesign, rows: Ints) -> dict[str, Any]:
    """The arguments of R's ``Match`` that give our distances, calipers and ties among these rows.

    R matches on a matrix X, which is built from blocks of columns: covariates, scores, a stratum's
    number with a caliper that keeps matches within it, and priorities that break ties. Where R has
    the metric itself, as Weight 1 (inverse variance) or 2 (Mahalanobis), R computes it. Otherwise R
    is given a weight matrix (Weight 3), which is scaled up because R always ties squared distances
    within 1e-10. On that scale, so small a gap is only rounding error.
    """
    sample = design.sample
    spec = design.spec
    covariates, treated = _rows_behind_metric(design)
    blocks = _covariate_blocks(design, covariates, treated)
    blocks = [block._replace(x=block.x[: len(sample)]) for block in blocks] + _score_blocks(design)
    if sample.strata is not None and sample.strata.any():
        # Not R's exact=, which merges values that are within distance.tolerance.
        blocks.append(_column(sample.strata, caliper=0.5))
    largest = max(block.weights.max(initial=0) for block in blocks)
    # The order of magnitude of the squared distances that matter.
    size = max(largest, design.matches.pairs.distance.max() ** 2) or 1
    rounding = _relative_rounding(design)
    if ties_were_broken(design):  # R would keep all ties, or draw its own lots
        blocks += _priority_blocks(design, _PRIORITY_STEP * size)
        rounding = _LEAST_ROUNDING

    x, weights, calipers = _restandardised(blocks, rows)
    arguments: dict[str, Any] = {"X": x}
    if np.isfinite(calipers).any():
        # R's calipers are in standard deviations with the divisor N, and ours use N - 1.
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


def _relative_rounding(design: MatchedDesign) -> float:
    """The relative difference in squared distances below which R should see a tie.

    It is 1e-12, unless units are matched on a propensity score, whose distinct values can be very
    close. It is then a hundredth of the square of the smallest gap between scores that is more than
    rounding error, so that R does not tie those scores. That value is kept between 1e-20 and 1e-12.
    """
    if design.spec.metric.score != PROPENSITY:
        return _ROUNDING
    gaps = np.diff(np.sort(design.cells.points.coordinates[:, 0]))
    closest = gaps.min(where=gaps > design.cells.points.rounding.max(), initial=1)
    return float(np.clip(closest**2 / 100, _LEAST_ROUNDING, _ROUNDING))


def _rows_behind_metric(design: MatchedDesign) -> tuple[Floats, Bools]:
    """The covariates and treatment of all the units that scaled the metric.

    The sample's come first, and then those of any panel events set aside for lack of candidates.
    """
    samples = [design.sample]
    if design.set_aside is not None:
        samples.append(design.set_aside.take(design.set_aside.unit_rows()))
    covariates = np.vstack([sample.covariates.values for sample in samples])
    return covariates, np.concatenate([sample.treated for sample in samples])


def _covariate_blocks(design: MatchedDesign, covariates: Floats, treated: Bools) -> list[_Block]:
    """The standardised covariates for R's X, with the metric's weight matrix and the calipers.

    X is the matrix on which R's ``Match`` matches, and a block is some of its columns with their
    weight matrix and calipers, in standard deviations. The metric is worked out afresh from
    ``covariates`` and ``treated``, so that the check does not lean on the code that it checks. If
    the distance does not use the covariates, only those with a caliper are sent, with no weight.
    """
    metric = design.spec.metric
    calipers = design.geometry.calipers
    # R's one-pass variance loses digits far from zero, and its tolerances are absolute.
    scaled = standardise(covariates)
    varies = scaled.scale > 0
    bounded = varies & np.isfinite(calipers)
    only_calipers = _Block(
        scaled.values[:, bounded], np.diag(np.zeros(bounded.sum())), calipers[bounded]
    )
    if metric.score or design.spec.takes_whole_strata or not varies.any():
        return [only_calipers]
    if not isinstance(metric, Mahalanobis):
        weights = _weight_matrix(metric, covariates)
        return [_Block(scaled.values[:, varies], weights[np.ix_(varies, varies)], calipers[varies])]

    independent = list(scaled.span.kept)
    x = scaled.values[:, independent]
    root = _covariance_root(x, treated if isinstance(metric, PooledMahalanobis) else None)
    inverse = np.linalg.inv(root)
    is_well_conditioned = linalg.svdvals(root).min() ** 2 > _NEARLY_SINGULAR
    if is_well_conditioned and bounded[independent].sum() == bounded.sum():
        return [_Block(x, inverse @ inverse.T, calipers[independent])]
    # R could not use that matrix, or a caliper is on a collinear column. So R gets whitened
    # covariates, whose Euclidean distance is the Mahalanobis one, and the calipers apart.
    # They are summed column by column, so that equal rows stay equal to the last bit.
    whitened = sum(np.outer(column, row) for column, row in zip(x.T, inverse, strict=True))
    no_calipers = np.full(len(independent), np.inf)
    return [_Block(np.array(whitened), np.eye(len(independent)), no_calipers), only_calipers]


def _weight_matrix(metric: Metric, covariates: Floats) -> Floats:
    """The weight matrix for standardised covariates, of any metric but a Mahalanobis one."""
    identity = np.eye(covariates.shape[1])
    if isinstance(metric, Genetic) and metric.weights is not None:
        return np.diag(metric.weights)
    if isinstance(metric, InverseVariance):
        return identity
    on_raw_scale = metric.matrix if isinstance(metric, WeightMatrix) else identity
    deviations = covariates.std(axis=0, ddof=1)
    return on_raw_scale * np.outer(deviations, deviations)


def _covariance_root(x: Floats, treated: Bools | None) -> Floats:
    """A triangular R for which R'R is the covariance of x; within the arms, given ``treated``."""
    centred = x - x.mean(axis=0)
    if treated is not None:
        for arm in (treated, ~treated):
            centred[arm] -= centred[arm].mean(axis=0)
    return np.linalg.qr(centred, mode="r") / np.sqrt(len(x) - 1)


def _score_blocks(design: MatchedDesign) -> list[_Block]:
    """A standardised column of R's X for each score that is matched on or has a caliper.

    X is the matrix on which R's ``Match`` matches. Each score is divided by its standard deviation,
    the unit of its caliper, and a constant score becomes 0. Only the score that is matched on has a
    weight in the distance.
    """
    geometry = design.geometry
    matched_on = design.spec.metric.score
    return [
        _column(
            score.measured / (geometry.scales.scores[name] or np.inf),
            weight=name == matched_on,
            caliper=geometry.score_calipers.get(name, np.inf),
        )
        for name, score in geometry.scores.items()
        if name == matched_on or name in geometry.score_calipers
    ]


def _priority_blocks(design: MatchedDesign, step: float) -> list[_Block]:
    """Columns of R's X that make it break ties as we do, in favour of the lowest rank of priority.

    X is the matrix on which R's ``Match`` matches, and it gains a column for each arm that supplies
    matches. The column holds the square root of the rank for that arm's units, and 0 for the other
    arm's. With the weight ``step``, it adds ``step`` times a unit's rank to every squared distance
    to that unit. So ``step`` must be tiny, or it would reorder units that are not tied.
    """
    priority = tie_priorities(design.sample, design.spec)
    treated = design.sample.treated
    if _relative_rounding(design) < _ROUNDING:
        # Some propensity scores are so close that a large rank could reorder them. Only equal
        # scores tie, so the ranks are kept small by counting afresh within each score and arm.
        score = design.cells.points.coordinates[design.cells.of_row, 0]
        priority = pd.Series(priority).groupby([score, treated]).rank().to_numpy() - 1
    return [
        _column(np.sqrt(priority) * (treated == arm), step) for arm in design.spec.reservoir_arms
    ]


def _column(values: np.ndarray, weight: float = 0, caliper: float = np.inf) -> _Block:
    """A block of one column, by default with no weight in the distance and no caliper."""
    return _Block(values[:, None].astype(float), np.full((1, 1), float(weight)), np.r_[caliper])


def _restandardised(blocks: list[_Block], rows: Ints) -> _Block:
    """The blocks joined into one, for just these rows, with every column standardised on them.

    A block is some columns of the matrix X on which R's ``Match`` matches, with their weight matrix
    and calipers. R standardises the X that it is sent. So the columns are standardised here first,
    and the weights and calipers are rescaled so that distances and calipers mean what they did.
    Constant columns are dropped.
    """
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
        # Both programs keep a pair at the caliper's very edge, but R allows nothing for rounding
        # error, so its calipers are widened by our own tiny margin.
        calipers[varies] / deviations * CALIPER_EDGE,
    )
