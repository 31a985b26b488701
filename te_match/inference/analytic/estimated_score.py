"""How estimating the propensity score changes the variance (Abadie and Imbens 2016)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

import numpy as np

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.common.memory import Memory
from te_match.common.notes import Note
from te_match.common.span import standardise
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.matching.binary import density
from te_match.matching.metrics import Euclidean, Variables
from te_match.matching.scores import terms_of
from te_match.matching.search.cells import Cells, collapse
from te_match.matching.search.points import Pairs, Points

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
    PARTIAL_OUTCOME = "an outcome that unmatched units lack"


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
    """The first obstacle that this model has, if it has any."""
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
    """The amount to add to ``variance``, which takes the score as known."""
    sample = estimate.sample
    spec = estimate.spec
    score = estimate.design.geometry.score
    assert score and score.model and score.index is not None
    design = score.model.span.design(terms_of(sample).values)
    covariance = score.model.covariance
    outcome = estimate.residuals[spec.reservoir_arms[0]]
    weights = sample.counts * density(score.index, spec.link) / estimate.design.n_focal
    # The arms' probabilities; a score that rounds to 0 or 1 has a density of nearly 0.
    chance = {True: np.maximum(score.values, 1e-300), False: np.maximum(1 - score.values, 1e-16)}
    near = _Neighborhoods(estimate.design.cells, estimate.design.memory, sample.counts, outcome)

    if spec.estimand == "ATE":
        c = sum(near.covariances(design, arm, group_size, weights / chance[arm]) for arm in chance)
        return float(-c @ covariance @ c)

    focal = spec.focal_arms[0]
    odds = chance[focal] / chance[not focal]
    local_effect = near.means_of_others(True, group_size) - near.means_of_others(False, group_size)
    c = (
        np.einsum("i,ij->j", weights * (local_effect - estimate.value), design)
        # Mirrored for the ATC, the first term changes sign twice and these once.
        + (1 if focal else -1) * near.covariances(design, focal, group_size, weights)
        + (1 if focal else -1) * near.covariances(design, not focal, group_size, weights * odds)
    )
    gain = c @ covariance @ c
    d = _slope_of_effect(estimate, design, covariance, weights, variance - gain)
    return float(d @ covariance @ d - gain)


class _Neighborhoods:
    """Statistics of the outcome over the units of one arm that are nearest to each row."""

    def __init__(self, cells: Cells, memory: Memory, counts: Floats, outcome: Floats) -> None:
        self.cells, self.memory, self.counts, self.outcome = cells, memory, counts, outcome
        self.totals = sum_by(cells.of_row, counts * outcome)
        self._found: dict[tuple[bool, bool, int], tuple[Pairs, Floats, Floats]] = {}

    def means(self, own_arm: bool, arm: bool, size: int) -> tuple[Pairs, Floats, Floats]:
        """For the cells of ``own_arm``: their neighbours in ``arm``, how many, and their mean."""
        key = (own_arm, arm, size)
        if key not in self._found:
            sources = self.cells.of_arm(own_arm)
            pairs = self.memory.recall(key, lambda: self.cells.neighbors(sources, arm, size))
            count = sum_by(pairs.source, self.cells.points.count[pairs.target], len(sources))
            total = sum_by(pairs.source, self.totals[pairs.target], len(sources))
            self._found[key] = pairs, count, total / count
        return self._found[key]

    def means_of_others(self, arm: bool, size: int) -> Floats:
        """For each row, the mean over ``size`` units of the arm other than the row's own unit."""
        parts = [self.means(own, arm, size + (own == arm))[1:] for own in (False, True)]
        count, mean = (
            np.concatenate(field)[self.cells.of_row] for field in zip(*parts, strict=True)
        )
        includes_self = self.cells.treated[self.cells.of_row] == arm
        return (count * mean - includes_self * self.outcome) / (count - includes_self)

    def covariances(self, design: Floats, arm: bool, size: int, weights: Floats) -> Floats:
        """The weighted sum over rows of cov(design, outcome) among their nearest in the arm.

        It is linear in the design's rows, so each row's multiplier is gathered first.
        """
        cell_weights = sum_by(self.cells.of_row, weights)
        on_outcome, on_constant = np.zeros((2, len(self.cells)))
        for own in (False, True):
            (source, target, _), count, mean = self.means(own, arm, size)
            scaled = cell_weights[self.cells.span(own)] / (count - 1)
            on_outcome += sum_by(target, scaled[source], len(self.cells))
            on_constant += sum_by(target, (scaled * mean)[source], len(self.cells))
        cell: Ints = self.cells.of_row
        multiplier = self.counts * (on_outcome[cell] * self.outcome - on_constant[cell])
        return np.einsum("i,ij->j", multiplier, design)


def _slope_of_effect(
    estimate: Estimate, design: Floats, covariance: Floats, weights: Floats, other_variance: float
) -> Floats:
    """d: the weighted sum of the design's rows times their effects, less the estimate.

    A row's effect comes from its matches by the Euclidean distance on the score's raw terms. To
    find them all takes a time that grows with the square of the rows, so large data match only a
    sample, which doubles until its error hardly moves the whole variance.
    """
    sample = estimate.sample
    outcome = estimate.residuals[estimate.spec.reservoir_arms[0]]
    # Repeating rows by their counts renumbers the rows, so the cells are not shared with that.
    raw = estimate.design.memory.recall(("raw", len(sample)), lambda: _RawMatches(estimate))
    sign = np.where(sample.treated, 1, -1)
    own_part = (weights * (sign * outcome - estimate.value)) @ design
    cell_weights = sum_by(raw.cells.of_row, weights * sign)
    cell_design = design[raw.row]

    for chance, drawn, imputed in raw.samples(sample.counts * outcome):
        if (chance == 1).all():
            break
        # A regression stands in for every cell's matches, and the cells drawn correct it.
        guess = np.empty(len(raw.cells))
        for arm in (False, True):
            known = drawn[raw.cells.treated[drawn] == arm]
            slopes = np.linalg.lstsq(cell_design[known], imputed[known], rcond=None)[0]
            guess[raw.cells.span(arm)] = cell_design[raw.cells.span(arm)] @ slopes
        corrections = (cell_weights * (imputed - guess))[drawn] / chance[drawn]
        terms = corrections[:, None] * cell_design[drawn]
        d = own_part - (cell_weights * guess) @ cell_design - terms.sum(axis=0)
        # The sample's error in d adds both noise and a bias to d'Wd.
        error = (terms.T * (1 - chance[drawn])) @ terms
        noise = 2 * np.sqrt(abs(d @ covariance @ error @ covariance @ d))
        bias = np.trace(covariance @ error)
        if noise + bias <= _SAMPLING_ERROR * abs(other_variance + d @ covariance @ d):
            return d
    return own_part - (cell_weights * imputed) @ cell_design


class _RawMatches:
    """Matches on the raw terms, for ever larger samples of the cells. No outcome enters."""

    def __init__(self, estimate: Estimate) -> None:
        score = estimate.design.geometry.score
        assert score and score.index is not None and estimate.spec.n_neighbors is not None
        self.n_neighbors = estimate.spec.n_neighbors
        self.cells = _raw_cells(estimate.sample)
        # One row of each cell.
        self.row = np.empty(len(self.cells), dtype=np.intp)
        self.row[self.cells.of_row] = np.arange(len(estimate.sample))
        index = score.index[self.row]
        weight = self.cells.points.count * density(index, estimate.spec.link)
        self._share = weight / weight.sum()
        # Dealt in the order of the score, the tickets do not depend on the order of the rows.
        self._ticket = np.empty(len(self.cells))
        order = np.lexsort((index, self.cells.treated))
        self._ticket[order] = np.random.default_rng(0).random(len(order))
        self._searches = Memory()

    def samples(self, weighted_outcome: Floats) -> Iterator[tuple[Floats, Ints, Floats]]:
        """Each cell's chance to be in the sample, those in it, and their matches' mean outcome.

        Each sample holds the one before, and the last has every cell.
        """
        totals = sum_by(self.cells.of_row, weighted_outcome)
        n_cells = len(self.cells)
        size = _FIRST_SAMPLE if n_cells > _ALL_MATCHED_UP_TO else n_cells
        imputed = np.zeros(n_cells)
        was_drawn = np.zeros(n_cells, dtype=bool)
        while not was_drawn.all():
            chance = np.minimum(1, size * self._share) if size < n_cells else np.ones(n_cells)
            is_drawn = self._ticket < chance
            for arm in (False, True):
                new = np.flatnonzero(is_drawn & ~was_drawn & (self.cells.treated == arm))
                search = partial(self.cells.neighbors, new, not arm, self.n_neighbors)
                source, target, _ = self._searches.recall((size, arm), search)
                count = sum_by(source, self.cells.points.count[target])
                imputed[new] = sum_by(source, totals[target]) / count
            yield chance, np.flatnonzero(is_drawn), imputed
            was_drawn = is_drawn
            size *= 2


def _raw_cells(sample: Sample) -> Cells:
    sample = replace(sample, covariates=terms_of(sample))
    scaled = standardise(sample.covariates.values, sample.counts if sample.has_counts else None)
    placed = Euclidean().place(
        Variables(sample, scaled, np.full(len(scaled.scale), np.inf), {}, {}, {})
    )
    points = Points(placed.coordinates, None, sample.counts, placed.slack, None)
    return collapse(points, sample.treated, 0.0, np.inf)
