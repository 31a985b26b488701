"""How estimating the propensity score changes the variance (Abadie and Imbens 2016)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.common.cache import Cache
from te_match.common.notes import Note
from te_match.common.span import standardise
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.matching.binary import density
from te_match.matching.metrics import Euclidean, Variables
from te_match.matching.scores import terms_of
from te_match.matching.search.cells import Cells, collapse
from te_match.matching.search.points import Pairs, Points

# With more cells than the first of these, a sample of them is matched, at first of the second size.
_ALL_MATCHED_UP_TO = 100_000
_FIRST_SAMPLE = 2**13
# The typical error that sampling may leave in the variance: 0.1% of the standard error.
_SAMPLING_ERROR = 0.002


class Obstacle(Enum):
    """What can put a model outside the theory, which is for matching on the score alone."""

    NO_REPLACEMENT = "matching without replacement"
    COARSENING = "coarsened strata"
    STRATA = "exact strata"
    ADJUSTMENT = "bias adjustment"
    COVARIATE_CALIPERS = "calipers on covariates"
    UNMATCHED = "a caliper that leaves units unmatched"
    TRIMMING = "trimming"
    NO_FIXED_NUMBER = "no fixed number of neighbours"
    FORBIDDEN = "forbidden pairs"
    WEIGHTS = "sampling weights"
    PARTIAL_OUTCOME = "an outcome that some units lack"


@dataclass(frozen=True)
class NoScoreCorrection(Note):
    """The model is outside the theory of the correction for an estimated propensity score."""

    obstacle: Obstacle
    # The name of the matching method, which is the obstacle if it has no fixed number of matches.
    method_name: str

    @property
    def finding(self) -> str:
        is_method = self.obstacle is Obstacle.NO_FIXED_NUMBER
        obstacle = self.method_name if is_method else self.obstacle.value
        return f"With {obstacle}, no correction for estimating the score is available."


def adjustment_obstacle(estimate: Estimate) -> Obstacle | None:
    """The first feature of the model that rules out the correction for an estimated score.

    Abadie and Imbens (2016) cover only plain matching on the propensity score, with replacement and
    a fixed number of neighbours. For such a model this is None.
    """
    spec = estimate.spec
    design = estimate.design
    obstacles = {
        Obstacle.NO_REPLACEMENT: not spec.replace,
        Obstacle.COARSENING: spec.coarsening is not None,
        Obstacle.STRATA: estimate.sample.strata is not None,
        Obstacle.ADJUSTMENT: estimate.adjustment is not None,
        Obstacle.COVARIATE_CALIPERS: bool(spec.covariate_calipers),
        Obstacle.UNMATCHED: design.n_unmatched > 0,
        Obstacle.TRIMMING: design.geometry.trimmed.any(),
        Obstacle.NO_FIXED_NUMBER: spec.n_neighbors is None,
        Obstacle.FORBIDDEN: estimate.sample.forbidden is not None,
        Obstacle.WEIGHTS: estimate.sample.sampling_weights is not None,
        Obstacle.PARTIAL_OUTCOME: design.is_partial,
    }
    return next((name for name, present in obstacles.items() if present), None)


def score_adjustment(estimate: Estimate, group_size: int, variance: float) -> float:
    """The amount to add to ``variance``, which takes the propensity score as known.

    This is the correction of Abadie and Imbens (2016). With W the covariance of the score's
    coefficients, it is -c'Wc for the ATE, and d'Wd - c'Wc for the ATET or ATC. Here c is the
    estimate's covariance with the gradient of the score's log likelihood, and d the derivative of
    the target effect with respect to those coefficients. The formula for c needs the outcome's mean
    given the score, and the outcome's covariance with the score's regressors given the score. Both
    are estimated among the ``group_size`` units of an arm that are nearest on the score.
    """
    sample = estimate.sample
    spec = estimate.spec
    score = estimate.design.geometry.score
    assert score and score.model and score.index is not None
    regressors = score.model.span.design(terms_of(sample).values)
    covariance = score.model.covariance
    outcome = estimate.residuals[spec.reservoir_arms[0]]
    weights = sample.counts * density(score.index, spec.link) / estimate.design.n_focal
    # The arms' probabilities; a score that rounds to 0 or 1 has a density of nearly 0.
    chance = {True: np.maximum(score.values, 1e-300), False: np.maximum(1 - score.values, 1e-16)}
    near = _Neighborhoods(estimate.design.cells, estimate.design.cache, sample.counts, outcome)

    if spec.estimand == "ATE":
        c = sum(
            near.covariances(regressors, arm, group_size, weights / chance[arm]) for arm in chance
        )
        return float(-c @ covariance @ c)

    focal = spec.focal_arms[0]
    odds = chance[focal] / chance[not focal]
    local_effect = near.means_of_others(True, group_size) - near.means_of_others(False, group_size)
    # Mirrored for the ATC, the first term of c changes sign twice and the others once.
    sign = 1 if focal else -1
    c = (
        np.einsum("i,ij->j", weights * (local_effect - estimate.value), regressors)
        + sign * near.covariances(regressors, focal, group_size, weights)
        + sign * near.covariances(regressors, not focal, group_size, weights * odds)
    )
    reduction = c @ covariance @ c
    d = _derivative_of_effect(estimate, regressors, covariance, weights, variance - reduction)
    return float(d @ covariance @ d - reduction)


class _Neighbors(NamedTuple):
    """The links from some cells to their nearest cells, and what those neighbours hold."""

    pairs: Pairs
    # For each source cell: its neighbours' number of units, and their mean outcome.
    n_units: Floats
    mean: Floats


class _Neighborhoods:
    """Statistics of the outcome over the units of one arm that are nearest to each row."""

    def __init__(self, cells: Cells, cache: Cache, counts: Floats, outcome: Floats) -> None:
        self.cells = cells
        self.cache = cache
        self.counts = counts
        self.outcome = outcome
        self.totals = sum_by(cells.of_row, counts * outcome)
        self._known: dict[tuple[bool, bool, int], _Neighbors] = {}

    def neighbors(self, source_arm: bool, arm: bool, size: int) -> _Neighbors:
        """The ``size`` nearest units in ``arm`` to each cell of ``source_arm``, and their mean.

        A cell is a set of identical rows. The result has the pairs of a cell and a neighbouring
        cell, and for each cell of ``source_arm`` its neighbours' number of units (ties included)
        and mean outcome. The search is cached for all outcomes, and the means for this outcome.
        """
        key = (source_arm, arm, size)
        if key not in self._known:
            sources = self.cells.of_arm(source_arm)
            pairs = self.cache.get_or_compute(key, lambda: self.cells.neighbors(sources, arm, size))
            count = sum_by(pairs.source, self.cells.points.count[pairs.target], len(sources))
            total = sum_by(pairs.source, self.totals[pairs.target], len(sources))
            self._known[key] = _Neighbors(pairs, count, total / count)
        return self._known[key]

    def means_of_others(self, arm: bool, size: int) -> Floats:
        """For each row, the mean outcome of the ``size`` nearest other units of ``arm``.

        A unit of that arm finds itself, so it seeks one more, and its own outcome is taken out.
        """
        # The controls' cells are numbered first.
        by_arm = [self.neighbors(source, arm, size + (source == arm)) for source in (False, True)]
        count = np.concatenate([neighbors.n_units for neighbors in by_arm])[self.cells.of_row]
        mean = np.concatenate([neighbors.mean for neighbors in by_arm])[self.cells.of_row]
        includes_self = self.cells.treated[self.cells.of_row] == arm
        return (count * mean - includes_self * self.outcome) / (count - includes_self)

    def covariances(self, regressors: Floats, arm: bool, size: int, weights: Floats) -> Floats:
        """For each regressor, a weighted sum over rows of its local covariance with the outcome.

        These sums enter the variance's correction for an estimated score. Row i has the weight
        ``weights[i]``, and its covariance is Σ x_j (y_j - m_i) / (n_i - 1), over the n_i units j of
        ``arm`` that are nearest to it (``size``, and any ties), whose mean outcome is m_i. That is
        linear in the regressors x_j, so no covariance is formed. Instead each cell of identical
        rows gathers, from all the neighbourhoods that it is in, the coefficients of x_j y_j
        (``on_outcome``) and of -x_j (``on_constant``).
        """
        cell_weights = sum_by(self.cells.of_row, weights)
        on_outcome, on_constant = np.zeros((2, len(self.cells)))
        for source_arm in (False, True):
            (source, target, _), count, mean = self.neighbors(source_arm, arm, size)
            scaled = cell_weights[self.cells.span(source_arm)] / (count - 1)
            on_outcome += sum_by(target, scaled[source], len(self.cells))
            on_constant += sum_by(target, (scaled * mean)[source], len(self.cells))
        cell: Ints = self.cells.of_row
        multiplier = self.counts * (on_outcome[cell] * self.outcome - on_constant[cell])
        return np.einsum("i,ij->j", multiplier, regressors)


def _derivative_of_effect(
    estimate: Estimate,
    regressors: Floats,
    covariance: Floats,
    weights: Floats,
    other_variance: float,
) -> Floats:
    """The derivative d of the ATET or ATC with respect to the propensity score's coefficients.

    It is Σ weight * (effect - estimate) * regressors over the rows (Abadie and Imbens 2016). A
    row's effect comes from its matches by the Euclidean distance on the score's raw terms. To find
    all those matches takes a time that grows with the square of the rows, so large data match only
    a sample of the cells (sets of identical rows), and estimate the sum by the regression estimator
    of survey sampling. The sample doubles until its error hardly moves the whole variance.

    Parameters
    ----------
    regressors, covariance
        The score's design matrix, and the covariance W of its coefficients.
    weights
        Each row's count times the link's density at its score, divided by the number of units that
        look for matches.
    other_variance
        The estimate's variance apart from d'Wd. It serves only to judge when the sample of cells is
        large enough.
    """
    sample = estimate.sample
    outcome = estimate.residuals[estimate.spec.reservoir_arms[0]]
    # Repeating rows by their counts renumbers the rows, so the cells are not shared with that.
    raw = estimate.design.cache.get_or_compute(("raw", len(sample)), lambda: _RawMatches(estimate))
    # An effect is sign * (the unit's outcome - its matches' mean), and only the second is costly.
    sign = np.where(sample.treated, 1, -1)
    from_own_outcomes = (weights * (sign * outcome - estimate.value)) @ regressors
    cell_weights = sum_by(raw.cells.of_row, weights * sign)
    cell_regressors = regressors[raw.row_of_cell]

    for chance, drawn, imputed in raw.samples(sample.counts * outcome):
        if (chance == 1).all():
            break
        # A regression stands in for every cell's matches, and the cells drawn correct it.
        predicted = _predicted_means(raw.cells, cell_regressors, drawn, imputed)
        corrections = (cell_weights * (imputed - predicted))[drawn] / chance[drawn]
        terms = corrections[:, None] * cell_regressors[drawn]
        d = from_own_outcomes - (cell_weights * predicted) @ cell_regressors - terms.sum(axis=0)
        # The sample's error in d adds both noise and a bias to d'Wd.
        covariance_of_d = (terms.T * (1 - chance[drawn])) @ terms
        noise = 2 * np.sqrt(abs(d @ covariance @ covariance_of_d @ covariance @ d))
        bias = np.trace(covariance @ covariance_of_d)
        if noise + bias <= _SAMPLING_ERROR * abs(other_variance + d @ covariance @ d):
            return d
    return from_own_outcomes - (cell_weights * imputed) @ cell_regressors


def _predicted_means(cells: Cells, regressors: Floats, drawn: Ints, imputed: Floats) -> Floats:
    """For every cell, its matches' mean outcome as least squares within its arm predicts it.

    A cell is a set of identical rows, and the prediction saves searching for every cell's matches.
    ``regressors`` has a row for each cell. ``imputed`` has the true means, but only for the cells
    numbered in ``drawn``, so the regression is fitted to those.
    """
    predicted = np.empty(len(cells))
    for arm in (False, True):
        known = drawn[cells.treated[drawn] == arm]
        slopes = np.linalg.lstsq(regressors[known], imputed[known], rcond=None)[0]
        predicted[cells.span(arm)] = regressors[cells.span(arm)] @ slopes
    return predicted


class _CellSample(NamedTuple):
    """A random sample of the cells, whose matches have been found."""

    # Each cell's chance to be drawn, and the numbers of those that were.
    chance: Floats
    drawn: Ints
    # For each cell, its matches' mean outcome; 0 if it was not drawn.
    imputed: Floats


class _RawMatches:
    """Matches on the score's raw terms, for ever larger samples of cells. No outcome enters."""

    def __init__(self, estimate: Estimate) -> None:
        """Group identical rows into cells, and prepare to sample the cells at random.

        A cell is sampled if its priority, a fixed uniform random number, is below its share times
        the sample's size. The share is in proportion to the cell's weight in the variance's
        correction for an estimated score: its count times the link's density at its score. Nothing
        is searched until a sample is asked for.
        """
        score = estimate.design.geometry.score
        assert score and score.index is not None and estimate.spec.n_neighbors is not None
        self.n_neighbors = estimate.spec.n_neighbors
        self.cells = _raw_cells(estimate.sample)
        self.row_of_cell = np.empty(len(self.cells), dtype=np.intp)
        self.row_of_cell[self.cells.of_row] = np.arange(len(estimate.sample))
        index = score.index[self.row_of_cell]
        weight = self.cells.points.count * density(index, estimate.spec.link)
        self._share = weight / weight.sum()
        # Dealt in the order of the score, the priorities do not depend on the rows' order.
        self._priority = np.empty(len(self.cells))
        order = np.lexsort((index, self.cells.treated))
        self._priority[order] = np.random.default_rng(0).random(len(order))
        self._searches = Cache()

    def samples(self, weighted_outcome: Floats) -> Iterator[_CellSample]:
        """Samples of the cells that double in size, with the mean outcome of each cell's matches.

        This is Poisson sampling with permanent random numbers: a cell (a set of identical rows) is
        drawn if its fixed random priority is below its chance. So each sample holds the one before,
        and only the new cells need a search in the other arm. The last sample has every cell, and
        for small data it is the only one. ``weighted_outcome`` is each row's outcome times its
        count. Each sample gives every cell's chance to be drawn, the numbers of the cells drawn,
        and every cell's matches' mean outcome, which is 0 if the cell was not drawn.
        """
        totals = sum_by(self.cells.of_row, weighted_outcome)
        n_cells = len(self.cells)
        size = _FIRST_SAMPLE if n_cells > _ALL_MATCHED_UP_TO else n_cells
        imputed = np.zeros(n_cells)
        was_drawn = np.zeros(n_cells, dtype=bool)
        while not was_drawn.all():
            chance = np.minimum(1, size * self._share) if size < n_cells else np.ones(n_cells)
            is_drawn = self._priority < chance
            for arm in (False, True):
                new = np.flatnonzero(is_drawn & ~was_drawn & (self.cells.treated == arm))
                search = partial(self.cells.neighbors, new, not arm, self.n_neighbors)
                source, target, _ = self._searches.get_or_compute((size, arm), search)
                count = sum_by(source, self.cells.points.count[target])
                imputed[new] = sum_by(source, totals[target]) / count
            yield _CellSample(chance, np.flatnonzero(is_drawn), imputed)
            was_drawn = is_drawn
            size *= 2


def _raw_cells(sample: Sample) -> Cells:
    """The rows grouped by arm and the score's terms, placed for the plain Euclidean distance."""
    sample = replace(sample, covariates=terms_of(sample))
    scaled = standardise(sample.covariates.values, sample.counts if sample.has_counts else None)
    placed = Euclidean().place(
        Variables(sample, scaled, np.full(len(scaled.scale), np.inf), {}, {}, {})
    )
    points = Points(placed.coordinates, None, sample.counts, placed.rounding, None)
    return collapse(points, sample.treated, 0.0, np.inf)
