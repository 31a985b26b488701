"""How estimating the propensity score changes the variance (Abadie and Imbens 2016)."""

from dataclasses import replace

import numpy as np

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.common.memory import Memory
from te_match.common.span import standardise
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.matching.binary import density
from te_match.matching.metrics import Euclidean, Variables
from te_match.matching.scores import terms_of
from te_match.matching.search.cells import Cells, collapse
from te_match.matching.search.points import Pairs, Points


def adjustment_obstacle(estimate: Estimate) -> str | None:
    """What puts this model outside the theory, which is for matching on the score alone."""
    spec, design = estimate.spec, estimate.design
    obstacles = {
        "matching without replacement": not spec.replace,
        "coarsened strata": spec.coarsening is not None,
        "exact strata": estimate.sample.strata is not None,
        "bias adjustment": estimate.adjustment is not None,
        "calipers on covariates": bool(spec.covariate_calipers),
        "a caliper that leaves units unmatched": design.n_unmatched > 0,
        "trimming": design.geometry.trimmed.any(),
        spec.method_name: spec.n_neighbors is None,
        "forbidden pairs": estimate.sample.forbidden is not None,
        "sampling weights": estimate.sample.sampling_weights is not None,
        "an outcome that unmatched units lack": design.is_partial,
    }
    return next((name for name, present in obstacles.items() if present), None)


def score_adjustment(estimate: Estimate, group_size: int) -> float:
    """The amount to add to the variance that takes the score as known."""
    sample, spec, score = estimate.sample, estimate.spec, estimate.design.geometry.score
    assert score and score.model and score.index is not None
    design, covariance = score.model.span.design(terms_of(sample).values), score.model.covariance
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
    d = np.einsum("i,ij->j", weights * (_effects_by_covariates(estimate) - estimate.value), design)
    return float(d @ covariance @ d - c @ covariance @ c)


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


def _effects_by_covariates(estimate: Estimate) -> Floats:
    """Each row's effect when matched by the Euclidean distance on the score's raw terms."""
    sample, spec, memory = estimate.sample, estimate.spec, estimate.design.memory
    assert spec.n_neighbors is not None
    # Repeating rows by their counts renumbers the rows, so the cells are not shared with that.
    cells, searches = memory.recall(("raw", len(sample)), lambda: (_raw_cells(sample), Memory()))
    outcome = estimate.residuals[spec.reservoir_arms[0]]
    near = _Neighborhoods(cells, searches, sample.counts, outcome)
    imputed = np.concatenate(
        [near.means(arm, not arm, spec.n_neighbors)[2] for arm in (False, True)]
    )
    return np.where(sample.treated, 1, -1) * (outcome - imputed[cells.of_row])


def _raw_cells(sample: Sample) -> Cells:
    sample = replace(sample, covariates=terms_of(sample))
    scaled = standardise(sample.covariates.values, sample.counts if sample.has_counts else None)
    placed = Euclidean().place(
        Variables(sample, scaled, np.full(len(scaled.scale), np.inf), {}, {}, {})
    )
    points = Points(placed.coordinates, None, sample.counts, placed.slack, None)
    return collapse(points, sample.treated, 0.0, np.inf)
