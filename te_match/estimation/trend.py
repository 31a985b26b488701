"""The trend in a model's residuals: a quick flexible regression of them on the covariates.

It has two uses. The trend's imbalance between focal units and their matches is the bias that the
model leaves. The rest of the trend cancels within matched sets, so it adds nothing to the variance.
"""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, dot
from te_match.common.cache import fingerprint
from te_match.data.sample import Sample
from te_match.estimation.adjustment import problem_in
from te_match.estimation.copies import FitWithCopies, without_copies
from te_match.estimation.estimate import Estimate
from te_match.estimation.flexible.fit import Flexible, with_unmatched_units
from te_match.estimation.regression import Problem, RegressionFit
from te_match.matching.graph import GroupMoments

# With fewer matches than this, and this many for each term, the whole arm is fitted instead.
_FEW_MATCHES = 25
_MATCHES_A_TERM = 5
# With fewer matches than this, the unmatched units near them join the fit.
_AMPLE_MATCHES = 2000
# A sum of squares, in residual variances, that curves fitted to pure noise seldom explain.
CLEAR_CURVATURE = 40.0


class Trend(NamedTuple):
    """A flexible regression on those of the sample's rows that have a weight or are predicted."""

    rows: Ints
    fit: RegressionFit
    # The number of rows in the whole sample.
    n_rows: int
    # One for each of ``rows``, scaled up for the fit's degrees of freedom.
    own_residuals: Floats
    # Whether the fit explains clearly more than noise would, and whether its curves alone do.
    is_clear: bool
    is_curved: bool

    def on_all_rows(self, values: Floats) -> Floats:
        """Place values for the fit's rows in an array for all rows, with 0 elsewhere."""
        everywhere = np.zeros(self.n_rows)
        everywhere[self.rows] = values
        return everywhere

    @property
    def predictions(self) -> Floats:
        return self.on_all_rows(self.fit.predictions)

    @property
    def residuals(self) -> Floats:
        return self.on_all_rows(self.own_residuals)

    def leverage(self, group: Ints | None) -> Floats:
        return self.on_all_rows(self.fit.leverage(None if group is None else group[self.rows]))


def covariate_trend(estimate: Estimate, arm: bool, in_detail: bool = False) -> Trend:
    """The trend of an arm's residuals in all covariates; ``in_detail``, with steps and jumps."""
    return _trend(estimate, arm, _model_copies(estimate), on_score=False, in_detail=in_detail)


def matched_trend(estimate: Estimate, arm: bool, copies: Floats | None) -> Trend:
    """The trend in what was matched on: the covariates, only a score, or only the strata.

    ``copies`` are those of `Estimate.copies`, for the clusters of the inference.
    """
    return _trend(estimate, arm, copies, on_score=not estimate.spec.metric.measures_covariates)


def focal_trend(
    estimate: Estimate, arm: bool, values: Floats, strata: Ints | None, copies: Floats | None
) -> Trend:
    """A quick flexible regression of ``values`` among one arm's focal units.

    Focal units are those that looked for matches. The standard error uses this regression to
    separate the trend in their unit-level effects from noise. The regression is on the covariates
    if the matching or a bias regression balances them, and otherwise on the score that was matched
    on. With too few units for the terms it fits only means.

    ``arm`` is True for the treated, and ``values`` has an entry for every row. Each of any
    ``strata`` gets an intercept. ``copies`` says for each row how many units are duplicates of one
    observation.
    """
    design = estimate.design
    adjustment = estimate.adjustment
    is_adjusted = adjustment is not None and adjustment.covers(estimate.sample)
    is_on_score = not (design.spec.metric.measures_covariates or is_adjusted)
    terms = _matched_score(estimate) if is_on_score else all_covariates(estimate.sample)
    weights = (design.is_focal & (estimate.sample.treated == arm)) * design.w
    problem = problem_in(design, arm, terms, values, estimate.outcome.values)
    # The focal units take the matches' usual roles: they are fitted, and they are predicted for.
    problem = problem._replace(
        weights=weights, targets=weights, reservoir=weights > 0, strata=strata
    )
    problem = without_copies(problem, copies)
    if problem.counts[problem.reservoir].sum() < _MATCHES_A_TERM * terms.shape[1]:
        problem = problem._replace(terms=terms[:, :0])
    return _fit_trend(problem, copies, in_detail=False)


def trend_on(estimate: Estimate, arm: bool, rows: Ints) -> Floats:
    """The fitted values of a quick flexible regression of an arm's residuals on all covariates.

    The check of near against far neighbours subtracts this trend, whose bias is reported
    separately. The regression is fitted to just these ``rows`` of the arm (True for the treated),
    with equal weights, and has a value for each of them. All are 0 if the units are too few for the
    covariates.
    """
    terms = all_covariates(estimate.sample)
    residuals = estimate.residuals_to_regress(arm)
    problem = problem_in(estimate.design, arm, terms, residuals, estimate.outcome.values)
    problem = without_copies(problem, _model_copies(estimate)).take(rows)
    if problem.counts.sum() < _MATCHES_A_TERM * terms.shape[1]:
        return np.zeros(len(rows))
    alike = np.ones(len(rows))
    return Flexible(in_detail=False).fit(problem._replace(weights=alike, targets=alike)).predictions


def all_covariates(sample: Sample) -> Floats:
    """A matrix of the covariates, any further terms of a score, and any score that was given."""
    terms = sample.covariates.values
    if sample.score_terms is not None:
        new = ~np.isin(sample.score_terms.names, sample.covariates.names)
        terms = np.column_stack([terms, sample.score_terms.values[:, new]])
    if sample.given_score is not None:
        terms = np.column_stack([terms, sample.given_score])
    return terms


def _matched_score(estimate: Estimate) -> Floats:
    """Each row's position in the space that was matched in, such as its propensity score."""
    cells = estimate.design.cells
    return cells.points.coordinates[cells.of_row]


def _model_copies(estimate: Estimate) -> Floats | None:
    """For each row, how many units are duplicates within the model's own clusters, if any are."""
    clusters = estimate.sample.clusters
    return estimate.copies(None if clusters is None else clusters.codes)


def _trend(
    estimate: Estimate, arm: bool, copies: Floats | None, *, on_score: bool, in_detail: bool = False
) -> Trend:
    """The flexible regression of an arm's residuals, which is fitted once and then cached.

    The fitted trend shows how the residuals still depend on the covariates, for the checks for bias
    and for the variance. The regression is on the score that was matched on if ``on_score``, and
    otherwise on all covariates. ``in_detail`` adds steps and jumps. ``copies`` says for each row
    how many units are duplicates of one observation.
    """

    def fit() -> Trend:
        terms = _matched_score(estimate) if on_score else all_covariates(estimate.sample)
        return _fit_trend(_trend_problem(estimate, arm, terms, copies), copies, in_detail)

    key = ("trend", arm, on_score, in_detail, None if copies is None else fingerprint(copies))
    return estimate.cache.get_or_compute(key, fit)


def _trend_problem(estimate: Estimate, arm: bool, terms: Floats, copies: Floats | None) -> Problem:
    """The data for regressing the residuals of one arm's matches on ``terms``.

    The fewer the matches, the more of the arm joins in: first the unmatched units within the
    matches' range of the terms, and then the whole arm with equal weights. If units are still too
    few, the terms are dropped and only means are fitted. ``copies`` says for each row how many
    units are duplicates of one observation, which count once.
    """
    residuals = estimate.residuals_to_regress(arm)
    problem = problem_in(estimate.design, arm, terms, residuals, estimate.outcome.values)
    problem = without_copies(problem, copies)
    if estimate.design.is_subgroup and problem.strata is not None:
        # A subgroup that has strata of its own learns nothing from the others.
        is_near = np.isin(problem.strata, problem.strata[estimate.design.members])
        problem = problem._replace(reservoir=problem.reservoir & is_near)
    n_terms = terms.shape[1]
    n_matches = problem.n_fitted
    if n_matches < _FEW_MATCHES + _MATCHES_A_TERM * n_terms:
        problem = problem._replace(weights=problem.reservoir.astype(float))
    elif n_matches < _AMPLE_MATCHES:
        problem = with_unmatched_units(problem)
    if problem.n_fitted < 2 * n_terms + 2:
        problem = problem._replace(terms=terms[:, :0])
    return problem


def _fit_trend(problem: Problem, copies: Floats | None, in_detail: bool) -> Trend:
    """The flexible regression for this problem, with its residuals and whether it beats noise.

    Only rows that are fitted or predicted are kept. The trend ``is_clear`` if its F statistic is
    well above 1. It ``is_curved`` if the columns beyond the linear ones explain a sum of squares of
    many times the residual variance. ``in_detail`` adds steps and jumps. The problem already counts
    duplicates of an observation once; ``copies`` gives their number in each row, so that the fit's
    implied weights can refer to the units as they were given. The residuals are scaled up for the
    degrees of freedom that the fit uses.
    """
    n_rows = len(problem.counts)
    rows = np.flatnonzero((problem.weights > 0) | (problem.targets > 0))
    problem = problem.take(rows)
    fit: RegressionFit = Flexible(in_detail=in_detail).fit(problem)
    if copies is not None:
        fit = FitWithCopies.of(fit, copies[rows])
    residuals = problem.outcome - fit.predictions

    fitted = problem.fitted_rows
    counts = problem.counts[fitted]
    strata = np.zeros_like(fitted) if problem.strata is None else problem.strata[fitted]
    # Without strata, one of the effective coefficients is the constant.
    n_slopes = max(fit.edf - (problem.strata is None), 1)
    df_resid = max(counts.sum() - np.count_nonzero(np.bincount(strata)) - n_slopes, 0.5)
    total = GroupMoments.of_rows(strata, problem.outcome[fitted], counts).squares.sum()
    unexplained = dot(counts, residuals[fitted] ** 2)
    # The F statistic must exceed 1 by four of its standard deviations, √(2 / slopes).
    critical = n_slopes + 4 * np.sqrt(2 * n_slopes)
    is_clear = (total - unexplained) * df_resid > critical * unexplained
    is_curved = fit.curvature * df_resid > CLEAR_CURVATURE * unexplained

    residuals *= np.sqrt(counts.sum() / df_resid)
    return Trend(rows, fit, n_rows, residuals, bool(is_clear), bool(is_curved))
