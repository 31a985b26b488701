"""The residuals that the studentised test shuffles, and the weights that stay in place.

For the null δ, take δ from the treated outcomes, and regress them on the covariates and strata
among the units with a weight. That regression is blind to the arm, so under a sharp null it keeps
like units exchangeable (Freedman and Lane 1983). Its residuals are linear in δ.

They understate the estimate's error in three ways that shuffling them does not repeat: by their
leverage, by the part of a varying effect that the regression absorbs, and by any bias that a
flexible regression expects to have left. Each of these enlarges only the sample's own variance, so
none can make the test reject more often.
"""

from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by
from te_match.common.span import standardise
from te_match.data.sample import Clusters
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.estimation.imbalance import serving_arms
from te_match.estimation.regression import mean_by
from te_match.estimation.trend import all_covariates, matched_trend
from te_match.inference.analytic.linearisation import Linearisation
from te_match.inference.influence import Units
from te_match.matching.graph import GroupMoments

# A unit that a regression fits exactly has no residual to scale up.
_MOST_LEVERAGE = 0.9
# No regression is fitted with fewer units than this for each coefficient.
_UNITS_A_COEFFICIENT = 3
# A weight or a direction below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Residuals:
    """One entry for each unit with a weight in the estimate."""

    treated: Bools
    # The estimate is the sum of these signed weights times the outcomes.
    weights: Floats
    # The sets within which residuals are shuffled.
    component: Ints
    # Two rows. Under the null ``estimate + u`` the residuals are the first less u times the second.
    values: Floats
    units: Units
    # What the sample's own terms are multiplied by, for their leverage.
    inflation: Floats
    # The bias that the sample's own variance allows for, and the variance that it gains because the
    # effect varies.
    allowance: float
    absorbed: float = 0.0


def blind_residuals(estimate: Estimate, clusters: Clusters | None) -> Residuals:
    """The estimate's weights and residuals, with each row repeated by its count."""
    sample = estimate.sample
    codes = None if clusters is None else clusters.codes
    influence = Linearisation(estimate, codes).influence(DIFFERENCE)
    sizes = np.abs(influence.weights)
    rows = sample.unit_rows()
    rows = rows[sizes[rows] > _NEGLIGIBLE * sizes.max()]
    treated = sample.treated[rows]
    weights = influence.weights[rows]
    strata = _renumbered(sample.stratum[rows])
    units = _independent_units(clusters, rows)
    component = _shuffled_together(estimate, rows, strata, units)

    terms = _terms(estimate, rows)
    is_fitted = len(rows) - strata.max() > _UNITS_A_COEFFICIENT * terms.shape[1]
    basis = _orthonormal(terms if is_fitted else terms[:, :0], strata)
    outcome, own_leverage = _outcome_less_own_fit(estimate, codes, is_fitted)
    values = np.array([outcome[rows] - estimate.value * treated, treated])
    for column in values:
        column -= _fitted(column, basis, strata, np.ones(len(rows), dtype=bool))
    leverage = _leverage_within(basis, component, units) + own_leverage[rows]
    inflation = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
    focal_weights = (estimate.design.is_focal * estimate.design.w)[rows] / estimate.design.n_focal
    allowance = influence.allowance
    found = Residuals(treated, weights, component, values, units, inflation, allowance)
    return replace(found, absorbed=_absorbed_variance(found, basis, strata, focal_weights))


def _renumbered(labels: Ints) -> Ints:
    """The same groups, numbered from 0 in the order in which they first appear."""
    _, first, number = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def _independent_units(clusters: Clusters | None, rows: Ints) -> Units:
    """The clusters of these rows, unless each has only one of them and no survey's stratum."""
    ones = np.ones(len(rows))
    if clusters is None:
        return Units(ones)
    if clusters.stratum is not None:
        return Units(ones, clusters.codes[rows], are_clusters=True, strata=clusters.stratum)
    group = _renumbered(clusters.codes[rows])
    return Units(ones) if group.max() + 1 == len(rows) else Units(ones, group, are_clusters=True)


def _shuffled_together(estimate: Estimate, rows: Ints, strata: Ints, units: Units) -> Ints:
    """The components, with one more for the units that only a regression weights; or the strata.

    If a component holds two units of one cluster, its mean holds their shared shock. That would
    stay in each shuffle's variance but cancel from its numerator, and the test would reject far too
    often. A stratum's mean has been taken out, so the strata then serve instead.
    """
    is_matched = estimate.design.unit_weights[rows] > 0
    component = _renumbered(np.where(is_matched, estimate.design.component[rows], -1))
    if units.group is None:
        return component
    pairs = (units.group * (component.max() + 1) + component)[is_matched]
    return component if len(np.unique(pairs)) == len(pairs) else strata


def _terms(estimate: Estimate, rows: Ints) -> Floats:
    """For these rows, all that was matched on and any further terms of the bias regression."""
    terms = all_covariates(estimate.sample)[rows]
    if estimate.adjustment is None:
        return terms
    own = estimate.adjustment.terms
    is_new = ~np.isin(own.names, estimate.sample.covariates.names)
    return np.column_stack([terms, own.values[:, is_new][rows]])


def _orthonormal(terms: Floats, strata: Ints) -> Floats:
    """Orthonormal columns that span the terms' deviations from their strata's means."""
    if not terms.shape[1]:
        return terms
    columns = standardise(terms).span.design(terms)[:, 1:]
    for column in columns.T:
        column -= mean_by(strata, column, np.ones(len(column)))
    sizes, directions = np.linalg.eigh(columns.T @ columns)
    varies = sizes > _NEGLIGIBLE * len(columns)
    return np.asarray(columns @ (directions[:, varies] / np.sqrt(sizes[varies])))


def _fitted(values: Floats, basis: Floats, strata: Ints, among: Bools) -> Floats:
    """Every unit's prediction from least squares on the basis and strata ``among`` some."""
    centred = basis.copy(order="F")
    for column in centred.T:
        column -= mean_by(strata, column, among)
    levels = mean_by(strata, values, among)
    known = centred[among]
    slopes = np.linalg.lstsq(known.T @ known, known.T @ (values - levels)[among], _NEGLIGIBLE)[0]
    return np.asarray(levels + centred @ slopes)


def _outcome_less_own_fit(
    estimate: Estimate, clusters: Ints | None, is_refitted: bool
) -> tuple[Floats, Floats]:
    """Each row's outcome less the curves that are known to be in it, and its leverage on those.

    A linear regression that ``is_refitted`` blind to the arm leaves no trace, and has no leverage.
    """
    adjustment = estimate.adjustment
    is_covered = adjustment is not None and adjustment.covers(estimate.sample)
    is_undone = adjustment is not None and adjustment.regression.is_least_squares and is_refitted
    arms = serving_arms(estimate)
    outcome = np.zeros(len(estimate.sample))
    leverage = np.zeros(len(outcome))
    for arm in arms:
        outcome += estimate.residuals[arm]
        if arm in estimate.fits and not is_undone:
            leverage += estimate.fits[arm].leverage(clusters)
        if not (is_covered or estimate.design.matches.links.are_exact()):
            trend = matched_trend(estimate, arm, estimate.copies(clusters))
            if trend.is_curved:
                outcome -= trend.predictions
                leverage += trend.leverage(clusters)
    if len(arms) > 1:
        leverage /= len(arms)
    return outcome / len(arms), leverage


def _leverage_within(basis: Floats, component: Ints, units: Units) -> Floats:
    """Each unit's leverage, or its cluster's, from the terms' variation within components.

    What the regression takes from whole components, it takes from every shuffle alike.
    """
    ones = np.ones(len(basis))
    leverage = np.zeros(len(basis))
    for column in basis.T:
        within = column - mean_by(component, column, ones)
        if units.group is None:
            leverage += within**2
        else:
            leverage += ratio(units.totals(within) ** 2, units.totals(ones))[units.group]
    return leverage


def _absorbed_variance(
    found: Residuals, basis: Floats, strata: Ints, focal_weights: Floats
) -> float:
    """The variance that the residuals lack, if the effect clearly varies with the terms or strata.

    A blind regression splits such an effect between the arms, whose parts then count as if they
    were independent. The whole of it belongs to the focal units. Shuffles within small components
    lose as much as the sample does, so only the rest is added.
    """
    residuals = found.values[0]
    treated = found.treated
    weights = found.weights
    n_slopes = basis.shape[1] + strata.max()
    arms = (~treated, treated)
    if not n_slopes or min(arm.sum() for arm in arms) < _UNITS_A_COEFFICIENT * (n_slopes + 1):
        return 0.0
    trends = [_fitted(residuals, basis, strata, arm) for arm in arms]
    own = np.where(treated, trends[1], trends[0])
    explained = sum(own[arm].var() * arm.sum() for arm in arms)
    noise = max(np.sum((residuals - own)[arm] ** 2) / (arm.sum() - n_slopes - 1) for arm in arms)
    # The interactions' F statistic must pass 1 by four of its standard deviations.
    if explained <= noise * (n_slopes + 4 * np.sqrt(2 * n_slopes)):
        return 0.0
    effects = trends[1] - trends[0]
    effects -= dot(focal_weights, effects)
    own -= mean_by(treated.astype(np.intp), own, weights)
    ones = np.ones(len(own))
    squares = [GroupMoments.of_rows(found.component, v, ones).squares for v in (weights, own)]
    # Hoeffding's variance of a sum of shuffled products.
    shuffled = ratio(squares[0] * squares[1], sum_by(found.component, ones) - 1).sum()
    counted = max(float(shuffled), found.units.variance(weights * own))
    return max(found.units.variance(focal_weights * effects) - counted, 0.0)
