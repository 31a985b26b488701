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
from te_match.common.progress import slow_step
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
    """The residuals to shuffle and their fixed weights, for each unit with a weight."""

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


@slow_step("Finding the residuals")
def blind_residuals(estimate: Estimate, clusters: Clusters | None) -> Residuals:
    """The residuals that a studentised permutation test shuffles, with their fixed weights.

    There is an entry for each unit that has a weight in the estimate. Following Freedman and Lane
    (1983), the null effect is taken from the treated outcomes, which are then regressed on the
    covariates and strata without regard to the arm. With too few units, only the strata's means are
    removed. The residuals are linear in the null, so two rows serve for every null: those of the
    outcome less the estimated effect, and those of the treatment indicator.

    The result also has what enlarges the unshuffled sample's variance: a factor 1 / (1 - leverage)
    for each unit, the bias that a flexible regression expects to have left (``allowance``), and the
    variance due to a varying effect, which the regression takes out of the residuals
    (``absorbed``).
    """
    sample = estimate.sample
    codes = None if clusters is None else clusters.codes
    influence = Linearisation(estimate, codes).influence(DIFFERENCE)
    absolute_weights = np.abs(influence.weights)
    rows = sample.unit_rows()
    rows = rows[absolute_weights[rows] > _NEGLIGIBLE * absolute_weights.max()]
    treated = sample.treated[rows]
    weights = influence.weights[rows]
    strata = _renumbered(sample.stratum[rows])
    units = _independent_units(clusters, rows)
    component = _shuffled_together(estimate, rows, strata, units)

    regressors = _regressors(estimate, rows)
    is_fitted = len(rows) - strata.max() > _UNITS_A_COEFFICIENT * regressors.shape[1]
    basis = _orthonormal(regressors if is_fitted else regressors[:, :0], strata)
    outcome, curve_leverage = _outcome_less_curves(estimate, codes, is_fitted)
    values = np.array([outcome[rows] - estimate.value * treated, treated])
    for column in values:
        column -= _fitted(column, basis, strata, np.ones(len(rows), dtype=bool))
    leverage = _leverage_within(basis, component, units) + curve_leverage[rows]
    inflation = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
    focal_weights = (estimate.design.is_focal * estimate.design.w)[rows] / estimate.design.n_focal
    allowance = influence.allowance
    residuals = Residuals(treated, weights, component, values, units, inflation, allowance)
    return replace(residuals, absorbed=_absorbed_variance(residuals, basis, strata, focal_weights))


def _renumbered(labels: Ints) -> Ints:
    """The same groups, numbered from 0 in the order in which they first appear."""
    _, first, number = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def _independent_units(clusters: Clusters | None, rows: Ints) -> Units:
    """The independent groups among the units in ``rows``: their clusters, or else single units.

    The clusters are ignored if each holds only one of these units and there are no survey strata,
    since they then change nothing.
    """
    ones = np.ones(len(rows))
    if clusters is None:
        return Units(ones)
    if clusters.stratum is not None:
        return Units(ones, clusters.codes[rows], are_clusters=True, strata=clusters.stratum)
    group = _renumbered(clusters.codes[rows])
    return Units(ones) if group.max() + 1 == len(rows) else Units(ones, group, are_clusters=True)


def _shuffled_together(estimate: Estimate, rows: Ints, strata: Ints, units: Units) -> Ints:
    """For each unit in ``rows``, the number of the set within which its residual is shuffled.

    The sets are the components (units linked by shared matches), with one more set for the
    unmatched units, which have a weight only through a regression. But if a component holds two
    units of one cluster in ``units``, the component's mean holds their shared shock. That shock
    would stay in each shuffle's variance but cancel from its numerator, and the test would reject
    far too often. The exact-matching ``strata``, whose means have been taken out, then serve as the
    sets instead.
    """
    is_matched = estimate.design.unit_weights[rows] > 0
    component = _renumbered(np.where(is_matched, estimate.design.component[rows], -1))
    if units.group is None:
        return component
    pairs = (units.group * (component.max() + 1) + component)[is_matched]
    return component if len(np.unique(pairs)) == len(pairs) else strata


def _regressors(estimate: Estimate, rows: Ints) -> Floats:
    """A column for all that was matched on and each further bias-regression term, at ``rows``."""
    covariates = all_covariates(estimate.sample)[rows]
    if estimate.adjustment is None:
        return covariates
    bias_terms = estimate.adjustment.terms
    is_new = ~np.isin(bias_terms.names, estimate.sample.covariates.names)
    return np.column_stack([covariates, bias_terms.values[:, is_new][rows]])


def _orthonormal(terms: Floats, strata: Ints) -> Floats:
    """Orthonormal columns that span the regressors' deviations from their strata's means.

    ``terms`` has a column for each regressor, and ``strata`` numbers each row's stratum. The result
    is their principal components, scaled to length 1, without those that do not vary.
    """
    if not terms.shape[1]:
        return terms
    # The design's first column is the intercept.
    columns = standardise(terms).span.design(terms)[:, 1:]
    for column in columns.T:
        column -= mean_by(strata, column, np.ones(len(column)))
    eigenvalues, directions = np.linalg.eigh(columns.T @ columns)
    varies = eigenvalues > _NEGLIGIBLE * len(columns)
    return np.asarray(columns @ (directions[:, varies] / np.sqrt(eigenvalues[varies])))


def _fitted(values: Floats, basis: Floats, strata: Ints, among: Bools) -> Floats:
    """Every unit's prediction of ``values`` by least squares, with an intercept for each stratum.

    The regressors are the columns of ``basis``, and only the units marked in ``among`` are fitted.
    The intercepts are absorbed by subtracting those units' stratum means.
    """
    centred = basis.copy(order="F")
    for column in centred.T:
        column -= mean_by(strata, column, among)
    levels = mean_by(strata, values, among)
    known = centred[among]
    slopes = np.linalg.lstsq(known.T @ known, known.T @ (values - levels)[among], _NEGLIGIBLE)[0]
    return np.asarray(levels + centred @ slopes)


def _outcome_less_curves(
    estimate: Estimate, clusters: Ints | None, is_refitted: bool
) -> tuple[Floats, Floats]:
    """Each row's outcome less the curves already fitted to it, and its leverage in those fits.

    The curves are the bias regression, and a trend along the matching variables if that trend is
    curved. The trend is not needed if the regression covers every covariate or the matches are
    exact. Both results are averaged over the arms that supply matches.

    The permutation test makes its residuals from this outcome. ``clusters`` numbers each row's
    cluster. ``is_refitted`` says whether the caller will regress the result linearly on the same
    terms. That undoes a least-squares bias regression, whose leverage then does not count.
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
    """Each unit's leverage, or its cluster's, from the regressors' variation within components.

    ``basis`` has the orthonormal regressors, and ``component`` numbers the sets within which
    residuals are shuffled. The leverage serves to enlarge the unshuffled sample's variance. What
    the regression takes from whole components, it takes from every shuffle alike, so the
    components' means are first removed from the regressors. If ``units`` has clusters, each unit
    gets the leverage of its cluster's mean. That is the sum, over the columns, of the cluster's
    squared total divided by its number of units.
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
    blind: Residuals, basis: Floats, strata: Ints, focal_weights: Floats
) -> float:
    """The variance that the residuals lack because the effect varies; 0 unless it clearly does.

    A regression that is blind to the arm splits a varying effect between the arms' residuals, where
    the two halves count as independent. In truth the whole variation in the effect belongs to the
    focal units, whose effects are averaged. So each arm's residuals are regressed again, and the
    gap between the two trends estimates the effect. The result is the variance of that gap's mean
    over the focal units, less what is already counted. The part already counted is what the trends
    add to the sample's variance or to the shuffles' variance, whichever is larger.

    Parameters
    ----------
    blind : Residuals
        The residuals of the regression that is blind to the arm.
    basis, strata : array
        That regression's columns, and each unit's stratum.
    focal_weights : array
        Each unit's weight in the mean effect. They sum to 1, and are 0 unless it is focal.
    """
    residuals = blind.values[0]
    treated = blind.treated
    weights = blind.weights
    n_slopes = basis.shape[1] + strata.max()
    arms = (~treated, treated)
    if not n_slopes or min(arm.sum() for arm in arms) < _UNITS_A_COEFFICIENT * (n_slopes + 1):
        return 0.0
    control_trend, treated_trend = (_fitted(residuals, basis, strata, arm) for arm in arms)
    trend = np.where(treated, treated_trend, control_trend)
    explained = sum(trend[arm].var() * arm.sum() for arm in arms)
    noise = max(np.sum((residuals - trend)[arm] ** 2) / (arm.sum() - n_slopes - 1) for arm in arms)
    # The interactions' F statistic must pass 1 by four of its standard deviations.
    if explained <= noise * (n_slopes + 4 * np.sqrt(2 * n_slopes)):
        return 0.0
    effects = treated_trend - control_trend
    effects -= dot(focal_weights, effects)
    trend -= mean_by(treated.astype(np.intp), trend, weights)
    in_shuffles = _permutation_variance(weights, trend, blind.component)
    counted = max(in_shuffles, blind.units.variance(weights * trend))
    return max(blind.units.variance(focal_weights * effects) - counted, 0.0)


def _permutation_variance(weights: Floats, values: Floats, component: Ints) -> float:
    """The variance of the weighted sum of values that are shuffled within each component.

    By Hoeffding's formula, a component of n units adds the product of the weights' and the values'
    sums of squared deviations, over n - 1.
    """
    ones = np.ones(len(values))
    weight_squares = GroupMoments.of_rows(component, weights, ones).squares
    value_squares = GroupMoments.of_rows(component, values, ones).squares
    return float(ratio(weight_squares * value_squares, sum_by(component, ones) - 1).sum())
